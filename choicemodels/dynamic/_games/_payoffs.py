"""The players' flow payoffs, from the user's functions to compact arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.dynamic._errors import NonFinitePayoffError
from choicemodels.dynamic._games._spaces._base import Beliefs, GameSpace
from choicemodels.dynamic._games._spaces._board import Columns
from choicemodels.dynamic._space._description import GameDescription
from choicemodels.numerics._differences import relative_steps
from choicemodels.numerics._types import BoolArray, FloatArray


@dataclass(frozen=True)
class Flows:
    """Some flow payoffs: one for each parameter's feature, or a single one for the utility.

    Attributes
    ----------
    direct : ndarray of shape (k, roles, actions, states)
        The terms that do not depend on the rivals' actions.
    strategic : dict
        The others, by (k, role), with the shape (points, own actions, cases, lags).
        They have length one for the points and for the lags where they do not depend on those.
    """

    direct: FloatArray
    strategic: dict[tuple[int, int], FloatArray]

    def expected(self, beliefs: Beliefs) -> FloatArray:
        """Average over the rivals' actions."""
        out = self.direct.copy()
        for (k, j), table in self.strategic.items():
            out[k, j] += beliefs.average(j, table)
        return out

    def dot(self, weights: FloatArray) -> "Flows":
        """Return a weighted sum of the payoffs."""
        strategic: dict[tuple[int, int], Any] = {}
        for (k, j), table in self.strategic.items():
            strategic[0, j] = strategic.get((0, j), 0.0) + weights[k] * table
        return Flows(np.tensordot(weights, self.direct, 1)[None], strategic)

    def size(self) -> float:
        """Return the typical absolute payoff."""
        strategic = sum(np.abs(table).mean() for table in self.strategic.values())
        return float(np.abs(self.direct).mean() + strategic / self.direct.shape[1])

    @staticmethod
    def stack(*flows: "Flows") -> "Flows":
        """Join single payoffs into one object."""
        strategic = {(k, j): t for k, f in enumerate(flows) for (_, j), t in f.strategic.items()}
        return Flows(np.concatenate([f.direct for f in flows]), strategic)


class GamePayoffs:
    """A game's functions on its grid. ``columns`` replaces the values of some state variables.

    The functions see arrays that broadcast to the shape (points, cases, lags), in which a
    case is something that the rivals can do.

    Attributes
    ----------
    mask : ndarray of shape (roles, actions, states)
        ``-inf`` where an action is unavailable, else zero.
    """

    def __init__(
        self, model: GameDescription, space: GameSpace, columns: Columns | None = None
    ) -> None:
        self.model = model
        self.space = space
        self.linear = model.utility is None
        self.shape = space.table_shape
        self._by_role = list(space.situations(space.columns() if columns is None else columns))
        for situation in self._by_role:
            for values in situation.s.values():
                values.flags.writeable = False
        self.mask = self._availability()
        if self.linear:
            self._features = self._tabulate(model.features, model.parameter_names, "The feature")

    def _situations(self) -> Iterator[tuple[int, int, tuple[Any, ...]]]:
        """Yield each role's and action's positions, and the arguments of the user's function."""
        for j, (s, rivals, player) in enumerate(self._by_role):
            for a, action in enumerate(self.space.board.actions[j]):
                copies = {rival: actions.copy() for rival, actions in rivals.items()}
                yield j, a, (dict(s), action, copies, player)

    def _availability(self) -> FloatArray:
        mask = np.zeros(self.space.by_role)
        mask[~self.space.board.real[: len(mask)]] = -np.inf
        if self.model.available is None:
            return mask
        for j, a, (s, action, _, player) in self._situations():
            allowed = self._array(self.model.available(s, action, player), "available")
            mask[j, a] = np.where(self._by_state(allowed) != 0, 0.0, -np.inf)
        for situation, own in zip(self._by_role, mask, strict=True):
            if (stuck := own.max(axis=0) < 0).any():
                raise ValueError(
                    f"No action is available to {situation.player!r} in the state "
                    f"{self._describe(stuck)}. Every state of the grid needs one, even if it is "
                    "never reached."
                )
        return mask

    def _describe(self, where: BoolArray) -> str:
        columns = self.space.columns().items()
        return ", ".join(f"{name}={_frames.show(v[np.argmax(where)])}" for name, v in columns)

    def _array(self, values: Any, what: str) -> FloatArray:
        array = np.asarray(values, dtype=float)
        array = array.reshape(1, 1, 1) if array.ndim == 0 else array
        fits = (n in (1, full) for n, full in zip(array.shape, self.shape, strict=False))
        if array.ndim != 3 or not all(fits):
            raise ValueError(
                f"{what} gave shape {array.shape}. Return a scalar, or combine the arrays in s and "
                "rivals element by element, so that they keep their shapes."
            )
        return array

    def _by_state(self, array: FloatArray) -> FloatArray:
        return np.broadcast_to(array[:, 0], self.shape[::2]).ravel()

    def _finite(self, values: Any, j: int, a: int, what: str) -> FloatArray:
        """Return a function's values, which count as zero if not finite and not available."""
        array = self._array(values, what)
        bad = ~np.isfinite(array)
        if not bad.any():
            return array
        in_some_case = self._by_state(np.sum(1.0 * bad, axis=1, keepdims=True)) > 0
        where = in_some_case & (self.mask[j, a] == 0)
        if where.any():
            raise NonFinitePayoffError(
                f"{what} is not finite for the action {self.space.board.actions[j][a]!r} of "
                f"{self.space.board.players[j]!r} in the state {self._describe(where)}. Mend the "
                "function, or rule the action out with available=."
            )
        return np.where(bad, 0.0, array)

    def _tabulate(self, function: Callable[..., Any], names: Sequence[str], what: str) -> Flows:
        position = {name: k for k, name in enumerate(names)}
        direct = np.zeros((len(names), *self.space.by_role))
        parts: dict[tuple[int, int], dict[int, FloatArray]] = {}
        for j, a, arguments in self._situations():
            with np.errstate(all="ignore"):
                terms = function(*arguments)
            for name, values in terms.items():
                array = self._finite(values, j, a, f"{what} {name!r}" if name else what)
                if (array == array[:, :1]).all():  # The rivals' actions do not matter.
                    direct[position[name], j, a] = self._by_state(array)
                else:
                    parts.setdefault((position[name], j), {})[a] = array
        # Each table is as small as the largest of its actions' arrays allows.
        strategic: dict[tuple[int, int], FloatArray] = {}
        for key, arrays in parts.items():
            points, rivals, lags = np.broadcast_shapes(*(x.shape for x in arrays.values()))
            shape = (points, self.space.n_own, rivals, lags)
            n_bytes = 8.0 * len(parts) * float(np.prod(shape))
            check_memory(n_bytes, "The game's payoffs", "Use fewer players or states.")
            strategic[key] = np.zeros(shape)
            for a, array in arrays.items():
                strategic[key][:, a] = array
        return Flows(direct, strategic)

    def of(self, function: Callable[..., Any], what: str) -> Flows:
        """Return the payoff that ``function(s, a, rivals, player)`` describes."""
        return self._tabulate(lambda *arguments: {"": function(*arguments)}, [""], what)

    def utility(self, theta: FloatArray) -> Flows:
        """Return the flow utility."""
        if self.linear:
            return self._features.dot(theta)
        params = dict(zip(self.model.parameter_names, map(float, theta), strict=True))
        what = f"The utility at {params}"
        return self.of(lambda *arguments: self.model.utility(*arguments, dict(params)), what)

    def terms(self, theta: FloatArray) -> Flows:
        """Return the derivatives of the flow utility; central differences if it is not linear."""
        if self.linear:
            return self._features
        slopes = []
        for k, step in enumerate(relative_steps(theta, 1e-5)):
            pair = Flows.stack(self.utility(theta + step), self.utility(theta - step))
            slopes.append(pair.dot(np.array([0.5, -0.5]) / step[k]))
        return Flows.stack(*slopes)

    def is_nearly_linear(self, start: FloatArray, end: FloatArray) -> bool:
        """Return whether the utility at ``end`` is close to its linearisation at ``start``."""
        if self.linear:
            return True
        expected = self.terms(start).dot(end - start)
        try:
            self.terms(end)
            flows = Flows.stack(self.utility(end), self.utility(start), expected)
        except NonFinitePayoffError:
            return False
        return flows.dot(np.array([1.0, -1.0, -1.0])).size() <= 0.25 * expected.size() + 1e-9
