"""Simulated markets from the game of entry and exit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from choicemodels.core._checks import check_number
from choicemodels.core._parallel import as_generator
from choicemodels.dynamic import EMNPL, DynamicGame, entry_game


def make_entry_game(
    n: int = 1600,
    *,
    n_periods: int = 1,
    market_size: float = 1.0,
    competition: float = 2.4,
    entry_cost: float = 1.0,
    fixed_costs: Sequence[float] = (1.9, 1.8, 1.7, 1.6, 1.5, 1.4, 1.3),
    discount: float = 0.95,
    symmetric: bool = False,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate markets in equilibrium, as in section 6.2 of Chen, Kasahara and Shimotsu (2026).

    The game is `entry_game` for the firms ``firm_1``, ``firm_2``, and so on. The size is 1 to 5,
    and moves to each neighbouring value with probability 0.2. Markets start from the long-run
    distribution.

    Parameters
    ----------
    n, n_periods : int
        The numbers of markets and years.
    market_size, competition, entry_cost : float
        The true parameters. The paper's designs have a ``competition`` of 2.4 and 4.
    fixed_costs : sequence of float
        One for each firm, which sets their number.
    discount : float, default=0.95
        The discount factor.
    symmetric : bool, default=False
        Whether the game is the symmetric one, which allows many firms. All ``fixed_costs`` must
        then be equal, as in ``[1.6] * 20``.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        Columns ``market``, ``year``, ``size`` and ``<firm>_lag``.
    y : pandas.DataFrame
        A column for each firm: 1 where it is active.
    params : dict
        Only with ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    if symmetric and len(set(fixed_costs)) > 1:
        raise ValueError("symmetric=True needs equal fixed_costs, such as [1.6] * 20 for 20 firms.")
    game = paper_game(len(fixed_costs), discount, symmetric=symmetric)
    costs = list(fixed_costs)[:1] if symmetric else fixed_costs
    values = (market_size, competition, entry_cost, *costs)
    params = dict(zip(game.parameter_names, values, strict=True))
    truth = EMNPL.from_params(params, game, unit="market", time="year")
    X, y = truth.simulate(n_units=n, n_periods=n_periods, random_state=as_generator(random_state))
    return (X, y, params) if return_params else (X, y)


def paper_game(n_firms: int, discount: float = 0.95, *, symmetric: bool = False) -> DynamicGame:
    """Return the game that `make_entry_game` draws from."""
    moves = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
    firms = [f"firm_{j + 1}" for j in range(n_firms)]
    moves += np.diag(1 - moves.sum(axis=1))
    return entry_game(firms, [1, 2, 3, 4, 5], moves, discount, symmetric=symmetric)
