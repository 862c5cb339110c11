"""The description of a dynamic game, and its equilibria."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._parallel import as_generator
from choicemodels.core._parameters import Parameter, read_values
from choicemodels.dynamic._games._arguments import (
    as_tuples,
    check_keys,
    check_players,
    check_states,
    example_calls,
)
from choicemodels.dynamic._games._equilibrium import Strategies, continued, from_indifference
from choicemodels.dynamic._games._multiplicity import from_random_starts
from choicemodels.dynamic._games._rules import Game, count_states
from choicemodels.dynamic._games._selection import GameSolution
from choicemodels.dynamic._games._spaces._board import Board
from choicemodels.dynamic._games._spaces._exchange import Exchange
from choicemodels.dynamic._model import check_discount, check_functions, find_parameters
from choicemodels.dynamic._results import Equilibrium, tabulate
from choicemodels.dynamic._space._description import GameDescription
from choicemodels.dynamic._states import LaggedAction, Markov
from choicemodels.numerics._threads import one_blas_thread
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
    actions : sequence or dict
        The labels of the actions. A dict gives each player a list of its own.
    states : dict
        From column of ``X`` to `Markov`, `tauchen`, `Deterministic`, `Permanent` or
        `LaggedAction`. A state that a player's action moves names that ``player``. Give
        ``LaggedAction(player)`` for all players or none.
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
        The discount factor, from 0 up to but not including 1. At 0 the game is static.
    symmetric : bool, default=False
        Whether the players are alike and play a symmetric equilibrium. A player's state is then
        its own and the counts of its rivals', which allows many more players. Functions and data
        are written as before, and a game that treats some player differently is refused.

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
        actions: Sequence[Any] | Mapping[str, Sequence[Any]],
        states: Mapping[str, Any],
        features: Callable[..., Mapping[str, Any]] | None = None,
        *,
        discount: float,
        utility: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | Sequence[str] | None = None,
        available: Callable[..., Any] | None = None,
        symmetric: bool = False,
    ) -> None:
        check_discount(discount)
        players = check_players(players)
        check_option("symmetric", symmetric, (True, False))
        checked = partial(
            check_functions,
            features=features,
            utility=utility,
            parameters=parameters,
            available=available,
        )
        if isinstance(actions, Mapping):
            check_keys(actions, players)
            actions = {player: checked(actions[player]) for player in players}
        else:
            actions = checked(actions)
        board = check_states(states, players, actions)
        start = find_parameters(
            *example_calls(board), features, utility, parameters, list(board.permanent)
        )
        self._set(players=tuple(players), _states=dict(states), actions=as_tuples(actions))
        self._set(features=features, utility=utility, available=available)
        self._set(parameter_names=tuple(start), _start=tuple(start.values()))
        self._set(discount=float(discount), symmetric=bool(symmetric))
        if symmetric:
            exchange = Exchange(board, board.example_markets())
            # Made-up markets may hold the wrong kind of value. The real ones are tried later.
            with suppress(*((TypeError, IndexError) if board.permanent else ())):
                self._set(_paired=exchange.check_model(self))
        self._set(n_states=count_states(self, board, 1, self._paired))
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
            **({"symmetric": True} if symmetric else {}),
        )

    def _read(self, params: Any) -> FloatArray:
        theta = read_values(params, [Parameter(name) for name in self.parameter_names], "params")
        if missing := [n for n, v in zip(self.parameter_names, theta, strict=True) if np.isnan(v)]:
            raise ValueError(f"params lacks a value for {missing}.")
        return theta

    def _game(self, markets: Any) -> Game:
        """Return the game in the distinct markets of a table."""
        board = Board(self.states, self.players, self.actions)
        for variable in board.variables.values():
            variable.axis({})  # This refuses a transition that is left to be estimated.
        if not board.permanent:
            if markets is not None:
                raise ValueError("markets= is for Permanent states, and this game has none.")
            return Game(self)
        if markets is None:
            raise ValueError(
                f"The equilibrium depends on the Permanent states {list(board.permanent)}. Give "
                "their values in markets=, a table with a row for each market."
            )
        return Game(self, markets=board.read_markets(_frames.as_frame(markets, "markets"))[0])

    def equilibrium(
        self, params: Mapping[str, float], *, start: Any = None, markets: Any = None
    ) -> Equilibrium:
        """Find a Markov perfect equilibrium.

        Parameters
        ----------
        params : dict or pandas.Series
            A value for every parameter.
        start : Equilibrium or DataFrame, optional
            Choice probabilities, laid out as in `Equilibrium`, near which to look. By default the
            players adjust gradually from equal probabilities.
        markets : DataFrame, optional
            The values of the `Permanent` states, if there are any. In the long-run distribution
            each distinct row has the same weight.

        Returns
        -------
        Equilibrium
            Its ``residual`` says how well the equations hold.

        Raises
        ------
        ValueError
            If none is found.
        """
        game = self._game(markets)
        utility = game.payoffs.utility(self._read(params))
        with one_blas_thread():
            if start is None:
                return _tabulate(from_indifference(game, utility))
            p = _read_probabilities(game, getattr(start, "probabilities", start))
            return _tabulate(continued(Strategies.playing(game, utility, p), utility)[0])

    def equilibria(
        self,
        params: Mapping[str, float],
        *,
        n_starts: int = 20,
        random_state: Any = None,
        markets: Any = None,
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
        markets : DataFrame, optional
            The values of the `Permanent` states in one market, if there are any.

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
        game = self._game(markets)
        if game.space.markets.size > 1:
            raise ValueError("Each market has equilibria of its own. Give one row in markets=.")
        rng = as_generator(random_state)
        utility = game.payoffs.utility(self._read(params))
        with one_blas_thread():
            return [_tabulate(one) for one in from_random_starts(game, utility, n_starts, rng)]


def _tabulate(strategies: Strategies) -> Equilibrium:
    return tabulate(strategies.space, [GameSolution(strategies)])


def _read_probabilities(game: Game, table: Any) -> FloatArray:
    space = game.space
    columns = space.action_index()
    if isinstance(table, pd.DataFrame) and table.shape == (space.size, len(columns)):
        p = np.zeros((*space.board.real.shape, space.size))
        p[space.board.real] = table.reindex(space.index(), columns=columns).to_numpy(dtype=float).T
        if (p >= 0).all() and np.allclose(p.sum(axis=1), 1):
            return game.logit(np.log(np.maximum(p[: space.n_roles], 1e-12)))[0]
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


def _symmetric_entry_features(
    s: Mapping[str, Any], a: int, rivals: Mapping[str, Any], player: str
) -> dict[str, Any]:
    features = _entry_features(s, a, rivals, player)
    features["fixed_cost"] = features.pop(f"fixed_cost[{player}]")
    return features


def entry_game(
    players: Sequence[str],
    sizes: Sequence[float],
    size_transition: Any,
    discount: float = 0.95,
    *,
    symmetric: bool = False,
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
    symmetric : bool, default=False
        Whether the firms are alike, with one ``fixed_cost``. A hundred firms are then feasible.

    Returns
    -------
    DynamicGame
        With the parameters ``market_size``, ``competition``, ``entry_cost`` and
        ``fixed_cost[<player>]`` or ``fixed_cost``. Costs are positive.
    """
    players = check_players(players)
    size = Markov(sizes, size_transition, by_action=False)
    states = {"size": size, **{f"{player}_lag": LaggedAction(player) for player in players}}
    features = _symmetric_entry_features if symmetric else _entry_features
    game = DynamicGame(players, [0, 1], states, features, discount=discount, symmetric=symmetric)
    return game._built_by(
        "entry_game",
        players=players,
        sizes=size.grid,
        size_transition=size.transition,
        discount=discount,
        **({"symmetric": True} if symmetric else {}),
    )
