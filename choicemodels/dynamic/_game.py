"""The description of a dynamic game, and its equilibria."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_memory, check_number
from choicemodels.core._parallel import as_generator
from choicemodels.core._parameters import Parameter, read_values
from choicemodels.dynamic._games._equilibrium import (
    Game,
    Strategies,
    continued,
    follow,
    from_indifference,
    require_solved,
    settle,
)
from choicemodels.dynamic._games._space import GameSpace
from choicemodels.dynamic._model import check_discount, check_functions, find_parameters
from choicemodels.dynamic._results import Equilibrium, tabulate
from choicemodels.dynamic._space._description import GameDescription
from choicemodels.dynamic._states import LaggedAction, Markov
from choicemodels.numerics._types import FloatArray


class DynamicGame(GameDescription):
    """An infinite-horizon game in which the players choose at once and have private logit shocks.

    Each function is called for one ``player`` and one of that player's actions ``a``. ``s`` is a
    dict from column name to an array of states, and ``rivals`` a dict from each other player to an
    array of actions. These arrays broadcast against each other: combine them element by element.

    Parameters
    ----------
    players : sequence of str
        Their names. ``y`` has a column of actions for each.
    actions : sequence
        The labels of the actions, which are the same for every player.
    states : dict
        From column of ``X`` to `Markov`, `tauchen` or `LaggedAction`. A `Markov` that a player's
        action moves names that ``player``. Give ``LaggedAction(player)`` for all players or none.
    features : callable, optional
        ``features(s, a, rivals, player)`` gives a dict from parameter name to the term that it
        multiplies in the player's flow payoff. A name that is omitted counts as zero.
    utility : callable, optional
        ``utility(s, a, rivals, player, params)`` gives the flow payoff, where it is not linear in
        the parameters. Give this or ``features``.
    parameters : dict or list, optional
        With ``utility``: the parameters' names, or a dict of their starting values. By default
        they are the names that ``utility`` looks up, and start at 0.5.
    available : callable, optional
        ``available(s, a, player)`` is false where the player cannot take the action.
    discount : float
        The discount factor, from 0 up to but not including 1.

    Examples
    --------
    >>> from choicemodels.dynamic import DynamicGame, LaggedAction
    >>> game = DynamicGame(
    ...     players=["north", "south"],
    ...     actions=[0, 1],
    ...     states={"north_lag": LaggedAction("north"), "south_lag": LaggedAction("south")},
    ...     features=lambda s, a, rivals, player: {
    ...         "profit": a,
    ...         "competition": -a * sum(rivals.values()),
    ...         "entry_cost": -a * (1 - s[f"{player}_lag"]),
    ...     },
    ...     discount=0.9,
    ... )
    >>> found = game.equilibrium({"profit": 0.5, "competition": 1.0, "entry_cost": 1.0})
    >>> found.probabilities.shape, found.residual < 1e-9
    ((4, 4), True)
    """

    def __init__(
        self,
        players: Sequence[str],
        actions: Sequence[Any],
        states: Mapping[str, Any],
        features: Callable[..., Mapping[str, Any]] | None = None,
        *,
        discount: float,
        utility: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | Sequence[str] | None = None,
        available: Callable[..., Any] | None = None,
    ) -> None:
        check_discount(discount)
        players = _check_players(players)
        actions = check_functions(actions, features, utility, parameters, available)
        space = _check_states(states, players, actions)
        example = dict.fromkeys(space.lag_names, space.own_labels[[0, -1]])
        for name, chain in space.chains.items():
            example |= chain._example(name)
        ends = space.own_labels[[0, -1]]
        calls = [
            (action, {rival: ends for rival in players if rival != player}, player)
            for player in players
            for action in actions
        ]
        start = find_parameters(example, calls, features, utility, parameters)
        self._set(players=tuple(players), actions=tuple(actions), _states=dict(states))
        self._set(features=features, utility=utility, available=available, n_states=space.size)
        self._set(parameter_names=tuple(start), _start=tuple(start.values()))
        self._set(discount=float(discount))
        self._built_by(
            "DynamicGame",
            players=players,
            actions=actions,
            states=dict(states),
            features=features,
            discount=discount,
            utility=utility,
            parameters=None if utility is None else start,
            available=available,
        )

    def _read(self, params: Any) -> FloatArray:
        theta = read_values(params, [Parameter(name) for name in self.parameter_names], "params")
        if missing := [n for n, v in zip(self.parameter_names, theta, strict=True) if np.isnan(v)]:
            raise ValueError(f"params lacks a value for {missing}.")
        return theta

    def equilibrium(self, params: Mapping[str, float], *, start: Any = None) -> Equilibrium:
        """Find a Markov perfect equilibrium.

        Parameters
        ----------
        params : dict or pandas.Series
            A value for every parameter.
        start : Equilibrium or DataFrame, optional
            Choice probabilities, laid out as in `Equilibrium`, near which to look. By default the
            players adjust gradually from equal probabilities.

        Returns
        -------
        Equilibrium
            Its ``residual`` says how well the equations hold.

        Raises
        ------
        ValueError
            If none is found.
        """
        game = Game(self)
        utility = game.payoffs.utility(self._read(params))
        if start is None:
            return tabulate(game.space, [from_indifference(game, utility)])
        p = _read_probabilities(game, getattr(start, "probabilities", start))
        strategies = continued(Strategies(game, utility, game.values_of(utility, p)), utility)[0]
        return tabulate(game.space, [strategies])

    def equilibria(
        self, params: Mapping[str, float], *, n_starts: int = 20, random_state: Any = None
    ) -> list[Equilibrium]:
        """Look for equilibria from several starts. No search can prove that it has found all.

        From each start the players adjust gradually, which leads to stable equilibria, and
        Newton's method follows a path, which also leads to unstable ones.

        Parameters
        ----------
        params : dict or pandas.Series
            A value for every parameter.
        n_starts : int, default=20
            The first has equal probabilities, and the others are random.
        random_state : int or Generator, optional
            The seed.

        Returns
        -------
        list of Equilibrium
            The distinct ones, in the order found.

        Raises
        ------
        ValueError
            If none is found.
        """
        check_number("n_starts", n_starts, at_least=1, integer=True)
        game = Game(self)
        rng = as_generator(random_state)
        utility = game.payoffs.utility(self._read(params))
        shape = game.space.by_player
        found: list[Strategies] = []
        for count in range(n_starts):
            values = 2 * rng.normal(size=(*shape[:2], 1)) + rng.normal(size=shape)
            p = game.logit(values * (count > 0))[0]
            start = Strategies(game, utility, game.values_of(utility, p) * (count > 0))
            settled = settle(start)
            for strategies in (settled, follow(start, utility)):
                if strategies is None or not strategies.acceptable:
                    continue
                gaps = (
                    np.abs(strategies.probabilities - other.probabilities).max() for other in found
                )
                if min(gaps, default=1.0) > 1e-6:
                    found.append(strategies)
        return [
            tabulate(game.space, [strategies]) for strategies in found or [require_solved(settled)]
        ]


def _check_players(players: Any) -> list[str]:
    names = [] if isinstance(players, str) or not np.iterable(players) else list(players)
    if not names or not all(isinstance(p, str) for p in names) or len(set(names)) < len(names):
        raise ValueError(f"players={players!r} must list one or more distinct names, as strings.")
    return [str(name) for name in names]


def _check_states(states: Any, players: list[str], actions: list[Any]) -> GameSpace:
    if not isinstance(states, Mapping) or not states:
        raise ValueError("states must be a dict from column name to a state variable.")
    alone = len(players) == 1
    points = 1.0
    lagged = []
    for name, state in states.items():
        if not isinstance(name, str) or not isinstance(state, Markov | LaggedAction):
            raise ValueError(
                f"states[{name!r}] must have a column's name as its key, and be a Markov, a "
                "tauchen or a LaggedAction(player)."
            )
        player = players[0] if alone and state.player is None else state.player
        if player is not None and player not in players:
            raise ValueError(f"The state {name!r} names {player!r}, who is not among {players}.")
        if isinstance(state, LaggedAction):
            lagged.append(player)
            continue
        points *= len(state.grid)
        if player is not None:
            state._check_actions(name, actions)
        elif isinstance(state.transition, dict) or type(state) is not Markov:
            raise ValueError(
                f"The state {name!r} depends on an action, so say whose: "
                "Markov(grid, {action: matrix}, player=...)."
            )
    if lagged and (len(lagged) != len(players) or set(lagged) != set(players)):
        raise ValueError(
            f"The lagged actions are those of {lagged}. Give one LaggedAction(player) for each of "
            f"{players}, or none."
        )
    profiles = float(len(actions)) ** len(players)
    size = points * (profiles if lagged else 1)
    check_memory(
        8.0
        * size
        * (4 * len(players) * profiles / len(actions) + 200 * len(players) * len(actions)),
        f"A game of {len(players)} players with {size:,.0f} states",
        "Use fewer players, or coarser grids.",
    )
    return GameSpace(states, players, actions)


def _read_probabilities(game: Game, table: Any) -> FloatArray:
    space = game.space
    columns = pd.MultiIndex.from_product([space.players, space.own_actions])
    if isinstance(table, pd.DataFrame) and table.shape == (space.size, len(columns)):
        p = table.reindex(index=space.index(), columns=columns).to_numpy(dtype=float)
        p = p.T.reshape(space.by_player)
        if (p >= 0).all() and np.allclose(p.sum(axis=1), 1):
            return game.logit(np.log(np.maximum(p, 1e-12)))[0]
    raise ValueError(
        "start must be an Equilibrium of a game with these states, or probabilities laid out like "
        "its own: a row for each state, and a column for each (player, action)."
    )


def _entry_features(
    s: Mapping[str, Any], a: int, rivals: Mapping[str, Any], player: str
) -> dict[str, Any]:
    return {
        "market_size": a * s["size"],
        "competition": -a * np.log1p(sum(rivals.values())),
        "entry_cost": -a * (1 - s[f"{player}_lag"]),
        f"fixed_cost[{player}]": -a,
    }


def entry_game(
    players: Sequence[str], sizes: Sequence[float], size_transition: Any, discount: float = 0.95
) -> DynamicGame:
    """The game of entry and exit of Aguirregabiria and Mira (2007).

    An active firm (action 1) earns ``market_size * size - competition * log(1 + active rivals) -
    fixed_cost[<player>]``, less ``entry_cost`` if it was inactive last period. An inactive one
    earns nothing. ``X`` has the columns ``size`` and ``<player>_lag``.

    Parameters
    ----------
    players : sequence of str
        The firms' names.
    sizes : sequence of float
        The values of the market's size.
    size_transition : matrix or None
        Row ``i`` gives next period's distribution from ``sizes[i]``. None has `fit` estimate it.
    discount : float, default=0.95
        The discount factor.

    Returns
    -------
    DynamicGame
        With the parameters ``market_size``, ``competition``, ``entry_cost`` and
        ``fixed_cost[<player>]``. Costs are positive.
    """
    players = _check_players(players)
    size = Markov(sizes, size_transition, by_action=False)
    states = {"size": size, **{f"{player}_lag": LaggedAction(player) for player in players}}
    return DynamicGame(players, [0, 1], states, _entry_features, discount=discount)._built_by(
        "entry_game",
        players=players,
        sizes=size.grid,
        size_transition=size.transition,
        discount=discount,
    )
