"""Whether a game's players are alike.

The user's functions name the players, so they are tried on random markets with the players in
different seats. A swap and a rotation generate every order of the first player's rivals, and each
other player is then compared with the first.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from choicemodels.dynamic._games._spaces._board import (
    MARKET,
    Board,
    ChainVariable,
    RuleVariable,
    Variable,
)
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.dynamic._space._description import GameDescription
from choicemodels.numerics._types import IntArray

Terms = Callable[[dict[str, np.ndarray], Any, dict[str, np.ndarray], str], Mapping[str, Any]]

_DRAWS = 2000
_REMEDY = "Write it alike for all the players, or set symmetric=False."


def stem(variable: Variable, board: Board) -> str:
    """Return the name of a player's own variable, without the player's."""
    player = re.escape(board.players[variable.mover or 0])
    for pattern in (rf"(?<![^\W_]){player}(?![^\W_])", player):
        name, found = re.subn(pattern, "", variable.name, count=1)
        if found:
            return name.strip("_ .-[]") or "state"
    return variable.name


def own_variables(board: Board) -> list[list[Variable]]:
    """Return each kind of own state as a list by player; raise unless the players' are alike.

    They are paired by name if the names allow it, and otherwise in the order given.
    """
    if any(own != board.actions[0] for own in board.actions):
        raise ValueError(f"The game is not symmetric: the players' actions differ. {_REMEDY}")
    variables = board.variables.values()
    owned = [[v for v in variables if v.mover == j] for j in range(len(board.players))]
    stems = [stem(variable, board) for variable in owned[0]]
    for player, own in zip(board.players, owned, strict=True):
        if len(own) != len(stems):
            raise ValueError(
                f"The game is not symmetric: {board.players[0]!r} moves the states "
                f"{[v.name for v in owned[0]]}, but {player!r} moves {[v.name for v in own]}. Give "
                "each player the same kinds of state, or set symmetric=False."
            )
        if sorted(stem(variable, board) for variable in own) == sorted(stems):
            own.sort(key=lambda variable: stems.index(stem(variable, board)))
        for first, other in zip(owned[0], own, strict=True):
            if not _same_state(first, other):
                raise ValueError(
                    f"The game is not symmetric: the states {first.name!r} and {other.name!r} "
                    f"differ in their grid or their transition. {_REMEDY}"
                )
    return [list(group) for group in zip(*owned, strict=True)]


def _same_state(first: Variable, other: Variable) -> bool:
    if type(first) is not type(other) or not np.array_equal(first.grid, other.grid):
        return False
    if not isinstance(first, ChainVariable) or first.state is other.state:
        return True
    if first.state._estimated or other.state._estimated:
        return all(
            getattr(first.state, name, None) == getattr(other.state, name, None)
            for name in ("_estimated", "by_action", "reset")
        )
    axes = first.axis({}), other.axis({})
    return all(
        abs(sparse.csr_array(axes[0].factors(a)[0] - axes[1].factors(a)[0])).max() <= 1e-12
        for a in range(len(first.actions))
    )


class Exchange:
    """Random markets, in which the players can change seats."""

    def __init__(self, board: Board, markets: Markets) -> None:
        self.board = board
        self.markets = markets
        self.groups = own_variables(board)
        self._rng = np.random.default_rng(0)
        common = (v for v in board.variables.values() if v.mover is None)
        self._common = {v.name: self._rng.integers(len(v.grid), size=_DRAWS) for v in common}
        self._common[MARKET] = self._rng.permutation(max(markets.size, _DRAWS))[:_DRAWS]
        self._common[MARKET] %= markets.size
        self._own = [group[0].grid[self._draw(len(group[0].grid))] for group in self.groups]
        self._actions = board.labels[0][self._draw(board.n_own)]

    def _draw(self, n_values: int) -> IntArray:
        """Draw a value for each seat. Markets differ in how far the seats agree."""
        shape = (len(self.board.players), _DRAWS)
        agrees = self._rng.random(shape) < 1.2 * self._rng.random(_DRAWS)
        favourite = self._rng.integers(n_values, size=_DRAWS)
        return np.where(agrees, favourite, self._rng.integers(n_values, size=shape))

    def _rival_orders(self) -> Iterator[list[int]]:
        seats = list(range(len(self.board.players)))
        if len(seats) > 2:
            yield [0, 2, 1, *seats[3:]]
            yield [0, *seats[2:], 1]

    def _evaluate(self, terms: Terms, seats: list[int], acting: list[int]) -> dict[Any, Any]:
        """Return the terms of the player in seat 0, by action and name.

        Each player has the states of its place in ``seats``, and the action of that in ``acting``.
        """
        board = self.board
        s = board.frame(self.markets, self._common)
        for group, values in zip(self.groups, self._own, strict=True):
            s |= {variable.name: values[seat] for variable, seat in zip(group, seats, strict=True)}
        rivals = {p: self._actions[k] for p, k in zip(board.players, acting, strict=True) if k}
        player = board.players[seats.index(0)]
        with np.errstate(all="ignore"):
            by_action = [terms(dict(s), a, dict(rivals), player) for a in board.actions[0]]
        return {(a, name): x for a, found in enumerate(by_action) for name, x in found.items()}

    def check(self, terms: Terms) -> bool:
        """Raise unless the terms, whose keys say what they are, treat all the players alike.

        Return whether it matters which rival, by its own state, takes which action.
        """
        players = self.board.players
        seats = list(range(len(players)))
        first = self._evaluate(terms, seats, seats)
        for order in [*(seats[k:] + seats[:k] for k in seats[:0:-1]), *self._rival_orders()]:
            if name := _differing(first, self._evaluate(terms, order, order)):
                player = players[order.index(0)]
                how = f"differs between {players[0]!r} and {player!r}"
                if player == players[0]:
                    how = f"tells the rivals of {player!r} apart by name"
                raise ValueError(f"The game is not symmetric: {name} {how}. {_REMEDY}")
        return any(
            _differing(first, self._evaluate(terms, seats, order)) for order in self._rival_orders()
        )

    def check_model(self, model: GameDescription) -> bool:
        """`check` all of a game's functions."""
        # Parameters that start equal would hide a difference between the players' own.
        values = np.array(model._start) * self._rng.uniform(0.9, 1.0, len(model._start))
        values += 0.01 * self._rng.random(len(values))
        params = dict(zip(model.parameter_names, values.tolist(), strict=True))
        rules = [group for group in self.groups if isinstance(group[0], RuleVariable)]

        def terms(s: dict[str, Any], a: Any, rivals: dict[str, Any], player: str) -> dict[str, Any]:
            if model.utility is None:
                features = model.features(s, a, rivals, player).items()
                found = {f"the feature {name!r}": term for name, term in features}
            else:
                found = {"the utility": model.utility(s, a, rivals, player, dict(params))}
            if model.available is not None:
                found["available="] = model.available(s, a, player)
            for group in rules:
                own = group[self.board.players.index(player)]
                found[f"the move of {group[0].name!r}"] = np.hstack(
                    own.state._next(own.name, s, (a,), None)
                )
            return found

        return self.check(terms)


def _differing(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> str:
    """Return the name of a term that differs, or nothing. One that is absent counts as zero."""
    for key in {**first, **second}:
        one, other = (np.asarray(terms.get(key, 0.0), dtype=float) for terms in (first, second))
        with np.errstate(invalid="ignore"):
            size = np.abs(one[np.isfinite(one)]).max(initial=0.0)
            if (np.abs(one - other) > 1e-10 * size).any() or (
                np.isnan(one) != np.isnan(other)
            ).any():
                return str(key[1])
    return ""
