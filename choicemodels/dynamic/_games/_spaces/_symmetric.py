"""The states of a game whose players are alike, as one of them sees it.

A lag is the player's own state and the number of its rivals in each own state (Ericson and Pakes
1995). A rival in the own state ``g`` sees the same market from its side: its own state is ``g``,
and its counts have this player in place of itself. It chooses with the probabilities of that state,
so the rivals' actions, and their next own states, are counts of independent draws.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from choicemodels.core._frames import show
from choicemodels.dynamic._games._spaces._base import (
    Beliefs,
    GameSpace,
    Situation,
    rows_first,
    weighted,
)
from choicemodels.dynamic._games._spaces._board import Board, Columns, RuleVariable, Variable
from choicemodels.dynamic._games._spaces._counts import counts_of, n_ways
from choicemodels.dynamic._games._spaces._exchange import Exchange, own_variables, stem
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.dynamic._games._spaces._points import Points
from choicemodels.numerics._types import FloatArray, IntArray


def symmetric_size(board: Board, n_markets: int, paired: bool) -> tuple[int, float]:
    """Return a `SymmetricSpace`'s states and roughly its memory, without building it."""
    n = len(board.players)
    m = math.prod(len(v.grid) for v in board.variables.values() if v.mover == 0)
    common = math.prod(len(v.grid) for v in board.variables.values() if v.mover is None)
    size = n_markets * common * m * n_ways(n - 1, m)
    outcomes = n_ways(n - 1, m) + n_ways(n - 1, board.n_own * (m if paired else 1))
    return size, 8.0 * size * (3 * (m + 2) * outcomes + 200 * board.n_own)


class SymmetricSpace(GameSpace):
    """The common variables, a player's own state, and its rivals' counts.

    With ``paired`` the payoffs see how many rivals in each own state take each action, and
    otherwise only how many take each action.

    Attributes
    ----------
    n_kinds : int
        The number of own states.
    own, counts : ndarray
        Each lag's own state, and its rivals' counts: (lags, kinds).
    views : ndarray of shape (kinds, lags)
        The lag that a rival in each own state sees, where there is such a rival.
    """

    def __init__(
        self, board: Board, markets: Markets, learned: Mapping[str, Any], paired: bool
    ) -> None:
        n = len(board.players)
        self.paired = paired
        self._own_groups = own_variables(board)
        self._own_shape = tuple(len(group[0].grid) for group in self._own_groups)
        self.n_kinds = m = math.prod(self._own_shape)
        self.rivals = counts_of(n - 1, m)
        self.cases = counts_of(n - 1, board.n_own * (m if paired else 1))
        self.n_cases = self.cases.size
        common = [variable for variable in board.variables.values() if variable.mover is None]
        points = Points(board, common, markets, learned, np.zeros((n, 1), dtype=np.int64))
        super().__init__(board, points, m * self.rivals.size, np.zeros(n, dtype=np.int64))

        self.own, ranks = np.divmod(np.arange(self.n_lags), self.rivals.size)
        self.counts = self.rivals.counts[ranks]
        one = np.eye(m, dtype=np.int64)
        self._everyone = self.counts + one[self.own]
        kinds = np.arange(m)[:, None]
        seen = np.where((self.counts.T > 0)[:, :, None], self._everyone - one[:, None], 0)
        self.views = kinds * self.rivals.size + self.rivals.rank(seen)
        # The own state of each player in a market that stands for the lag: (players, lags).
        self._lineup = np.vstack([self.own, self.rivals.members[:, ranks]])

    @property
    def cost(self) -> float:
        return 2.0 * self.size * self.n_lags + self.points.cost * self.n_lags

    @property
    def groups(self) -> list[list[Variable]]:
        return [[variable] for variable in self.points.variables] + self._own_groups

    @cached_property
    def rival_views(self) -> IntArray:
        """The lag that each rival sees: (rivals, lags)."""
        return self.views[self._lineup[1:], np.arange(self.n_lags)]

    @cached_property
    def views_but_one(self) -> IntArray:
        """`rival_views` without one rival of each kind: (rivals - 1, kinds * lags)."""
        first_of_kind = (np.cumsum(self.counts, axis=1) - self.counts).T
        kept = np.arange(len(self.rival_views) - 1)[:, None, None]
        views = self.rival_views[kept + (kept >= first_of_kind), np.arange(self.n_lags)]
        return views.reshape(len(kept), self.n_kinds * self.n_lags)

    @cached_property
    def own_moves(self) -> FloatArray:
        """The distribution of the next own state: (actions, kinds, points or one, lags)."""
        moves = np.ones((self.n_own, 1, 1, self.n_lags))
        for group, place in zip(self._own_groups, self._places(self.own), strict=True):
            law = self._law(group[0], place)
            moves = moves[:, :, None] * law[:, None]
            moves = moves.reshape(self.n_own, -1, *moves.shape[-2:])
        return moves

    def _law(self, variable: Variable, place: IntArray) -> FloatArray:
        """Return one own variable's next distribution, laid out like `own_moves`."""
        if isinstance(variable, RuleVariable):
            positions, chances = variable.outcomes(self.named_columns())
            law = np.zeros((*positions.shape[:2], len(variable.grid)))
            np.put_along_axis(law, positions, chances, axis=2)
            return law.swapaxes(1, 2).reshape(self.n_own, -1, self.n_points, self.n_lags)
        axis = variable.axis(self.points.learned)
        matrices = [sparse.csr_array(axis.factors(a)[0]).toarray() for a in range(self.n_own)]
        return np.array(matrices)[:, place].swapaxes(1, 2)[:, :, None]

    @cached_property
    def case_given_action(self) -> FloatArray:
        """The category that a rival's action puts it in, laid out like `own_moves`."""
        category = np.arange(self.n_own)[:, None] + self.paired * self.n_own * self.own
        return 1.0 * (category[:, None, None] == np.arange(self.cases.k)[:, None, None])

    def beliefs(self, p: FloatArray) -> "SymmetricBeliefs":
        return SymmetricBeliefs(self, p)

    def require_alike(self, function: Callable[..., Any], what: str) -> None:
        exchange = Exchange(self.board, self.markets)
        if exchange.check(lambda *arguments: {what: function(*arguments)}) and not self.paired:
            raise ValueError(
                f"With symmetric=True, {what} cannot depend on which rival, by its own state, "
                "takes an action, unless the game's payoffs do. Add it to the features, hold its "
                "coefficient at 0 with fixed=, and change that with params=."
            )

    def _places(self, kinds: IntArray) -> tuple[IntArray, ...]:
        """Split own states into each own variable's position on its grid."""
        return np.unravel_index(kinds, self._own_shape) if self._own_shape else ()

    def _named(self, lineup: IntArray) -> dict[str, IntArray]:
        """Return the positions of the players' variables, given each player's own state."""
        return {
            variable.name: place
            for group, places in zip(self._own_groups, self._places(lineup), strict=True)
            for variable, place in zip(group, places, strict=True)
        }

    def named_columns(self) -> dict[str, np.ndarray]:
        """Return the user's columns in a market that stands for each state."""
        point, lag = np.divmod(np.arange(self.size), self.n_lags)
        points = self.points.at(point) | self._named(self._lineup[:, lag])
        return self.board.frame(self.markets, points)

    def states_at(self, flat: IntArray, rng: np.random.Generator) -> dict[str, IntArray]:
        point, lag = np.divmod(flat, self.n_lags)
        lineup = self._lineup[:, lag]
        lineup[1:] = rng.permuted(lineup[1:], axis=0)
        return self.points.at(point) | self._named(lineup)

    def seats(self, points: Columns) -> IntArray:
        point = self.points.position(points)
        own = np.zeros((len(self.role_of), len(point)), dtype=np.int64)
        for group in self._own_groups:
            own = own * len(group[0].grid) + np.array([points[v.name] for v in group])
        counts = np.stack([(own[1:] == kind).sum(axis=0) for kind in range(self.n_kinds)], axis=1)
        first = own[0] * self.rivals.size + self.rivals.rank(counts)
        return point * self.n_lags + np.vstack([first, self.views[own[1:], first]])

    def log_arrangements(self, flat: IntArray) -> FloatArray:
        counts = self.counts[flat % self.n_lags]
        return np.asarray(gammaln(self.rivals.n + 1) - gammaln(counts + 1).sum(axis=1))

    def columns(self) -> dict[str, np.ndarray]:
        """Label the states; the count of rivals in the first own state is what is left."""
        columns = {n: np.repeat(v, self.n_lags) for n, v in self.points.columns().items()}
        firsts = [group[0] for group in self._own_groups]
        places = self._places(np.arange(self.n_kinds))
        values = {stem(v, self.board): v.grid[at] for v, at in zip(firsts, places, strict=True)}
        for name, by_kind in values.items():
            columns[f"own_{name}"] = np.tile(by_kind[self.own], self.n_points)
        for kind in range(1, self.n_kinds):
            label = ", ".join(f"{name}={show(by_kind[kind])}" for name, by_kind in values.items())
            columns[f"rivals[{label}]"] = np.tile(self.counts[:, kind], self.n_points)
        return columns

    def situations(self, columns: Columns) -> Iterator[Situation]:
        board = self.board
        s = {n: np.array(columns[n][:: self.n_lags])[:, None, None] for n in self.variables()}
        for name, place in self._named(self._lineup).items():
            s[name] = board.variables[name].grid[place][None, None]
        # A case lists the rivals by own state, as the lineup does. Others have no probability.
        actions = board.labels[0][self.cases.members % self.n_own][:, None, :, None]
        yield Situation(s, dict(zip(board.players[1:], actions, strict=True)), board.players[0])

    def regressors(self) -> tuple[dict[str, np.ndarray], FloatArray]:
        return self.columns(), np.zeros((0, 1, self.size))

    @cached_property
    def _blocks(self) -> tuple[IntArray, IntArray]:
        """Each lag's block, which is the counts of all the players, and each block's lags.

        A kind that a block lacks gets lag 0, on which nothing there depends.
        """
        everyone = counts_of(len(self.role_of), self.n_kinds)
        block = everyone.rank(self._everyone)
        lags = np.zeros((self.n_kinds, everyone.size), dtype=np.int64)
        lags[self.own, block] = np.arange(self.n_lags)
        return block, lags

    def to_blocks(self, values: FloatArray) -> FloatArray:
        split = values.reshape(len(values), -1, self.n_points, self.n_lags)[..., self._blocks[1]]
        return split.transpose(0, 3, 1, 2, 4).reshape(len(values), self.n_kinds, split.shape[1], -1)

    def from_blocks(self, values: FloatArray) -> FloatArray:
        split = values.reshape(*values.shape[:3], self.n_points, -1).transpose(0, 2, 3, 1, 4)
        return split[..., self.own, self._blocks[0]].reshape(len(values), 1, -1, self.size)

    def present(self) -> np.ndarray:
        """Return whether each block has a player of each kind: (kinds, blocks)."""
        everyone = counts_of(len(self.role_of), self.n_kinds)
        return np.tile(everyone.counts.T > 0, self.n_points)


class Tally:
    """The rivals' counts in some categories, which each enters at random given its action.

    ``given`` holds those probabilities, laid out like `SymmetricSpace.own_moves`.
    """

    def __init__(self, space: SymmetricSpace, p: FloatArray, given: FloatArray) -> None:
        self.space = space
        self.p = p
        self.given = given
        self.counts = counts_of(space.rivals.n, given.shape[1])
        self.chances = (p[:, None] * given).sum(axis=0)

    @cached_property
    def distribution(self) -> FloatArray:
        """The counts' probabilities: (points, counts, lags)."""
        return self.counts.distribution(self.chances, self.space.rival_views)

    @cached_property
    def but_one(self) -> list[FloatArray]:
        """`distribution` without one rival of each kind, times the number of such rivals."""
        space = self.space
        mass = self.counts.distribution(self.chances, space.views_but_one)
        mass *= space.counts.T.ravel()
        return np.split(mass, space.n_kinds, axis=2)

    def effects(self, table: FloatArray) -> FloatArray:
        """Return the derivatives of a table's mean in the choice values of each kind of rival.

        (points, k, counts, lags) gives (k, kinds, actions, points, lags).
        """
        space = self.space
        # The table as a function of one rival's category and the counts of the others.
        split = table[:, :, self.counts.joined]
        split = split.reshape(len(table), -1, *split.shape[3:])
        shifts = self.p[:, None] * (self.given - self.chances)
        effects = []
        for mass, view in zip(self.but_one, space.views, strict=True):
            means = weighted(split, mass).reshape(space.n_points, table.shape[1], -1, space.n_lags)
            effects.append(np.einsum("zkcl,aczl->kazl", means, shifts[..., view]))
        return np.stack(effects, axis=1)


class SymmetricBeliefs(Beliefs):
    """The distribution of the rivals' actions, and of everybody's next own states."""

    space: SymmetricSpace

    def __init__(self, space: SymmetricSpace, p: FloatArray) -> None:
        super().__init__(space, p)
        split = p.reshape(space.n_own, space.n_points, space.n_lags)
        self._acting = Tally(space, split, space.case_given_action)
        # In an entry game a firm's next own state is its action.
        same = np.array_equal(space.own_moves, space.case_given_action)
        self._moving = self._acting if same else Tally(space, split, space.own_moves)

    def average(self, role: int, table: FloatArray) -> FloatArray:
        return rows_first(weighted(table, self._acting.distribution))

    def _after(self, values: FloatArray) -> FloatArray:
        """Average over the common variables' moves: (points, k * next own states, next counts)."""
        space = self.space
        expected = space.points.expect(values.reshape(-1, space.n_points, space.n_lags))
        return expected.swapaxes(0, 1).reshape(space.n_points, -1, space.rivals.size)

    def _by_next_own(self, values: FloatArray) -> FloatArray:
        """Return expectations given the next own state: (points, k, kinds, lags)."""
        means = self._after(values) @ self._moving.distribution
        return means.reshape(len(means), len(values), self.space.n_kinds, -1)

    def continuation(self, values: FloatArray) -> FloatArray:
        out = np.einsum("zkol,aozl->kazl", self._by_next_own(values), self.space.own_moves)
        return out.reshape(len(values), *self.space.by_role)

    def transition(self, values: FloatArray) -> FloatArray:
        out = np.einsum("zkol,ozl->kzl", self._by_next_own(values), self._moving.chances)
        return out.reshape(values.shape)

    def _spread(self, mass: FloatArray, counts: FloatArray) -> FloatArray:
        """Sum (k, kinds, points, lags) over the lags, times counts: (k, points, kinds, counts)."""
        split = mass.transpose(2, 0, 1, 3)
        moved = split.reshape(len(split), -1, split.shape[-1]) @ counts.swapaxes(1, 2)
        return moved.reshape(*split.shape[:3], -1).swapaxes(0, 1)

    def _onward(self, mass: FloatArray) -> FloatArray:
        space = self.space
        moved = space.points.advance(mass.reshape(len(mass), space.n_points, space.n_lags))
        return moved.reshape(len(mass), space.size)

    def advance(self, mass: FloatArray) -> FloatArray:
        split = mass.reshape(len(mass), 1, self.space.n_points, -1) * self._moving.chances
        return self._onward(self._spread(split, self._moving.distribution))

    def inflow(self, mass: FloatArray, changes: FloatArray) -> FloatArray:
        space = self.space
        tally = self._moving
        mass = mass.reshape(space.n_points, space.n_lags)
        changes = changes.reshape(len(changes), *tally.p.shape) * tally.p
        shifts = np.einsum("kazl,aozl->kozl", changes, space.own_moves)
        moved = self._spread(mass * shifts, tally.distribution)
        # Each rival's own move changes too, while the others move as before.
        for others, view in zip(tally.but_one, space.views, strict=True):
            for kind, joined in enumerate(tally.counts.joined):
                flow = mass * tally.chances * shifts[:, kind][..., view][:, None]
                moved[..., joined] += self._spread(flow, others)
        return self._onward(moved)

    def reactions(self, tables: Mapping[int, FloatArray], future: FloatArray | None) -> FloatArray:
        space = self.space
        effects = np.zeros((space.n_own, space.n_kinds, space.n_own, space.n_points, space.n_lags))
        if tables:
            effects += self._acting.effects(tables[0])
        if future is not None:
            by_next_own = self._moving.effects(self._after(future)[..., None])
            effects += np.einsum("ogbzl,aozl->agbzl", by_next_own, space.own_moves)
        blocks = space.to_blocks(effects[:, :, 1:].reshape(1, 1, -1, space.size))[0]
        blocks *= space.present()[:, None]
        return blocks.reshape(space.n_kinds, space.n_own, -1, blocks.shape[-1])
