"""The players' flow payoffs, from the user's functions to compact arrays."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.dynamic._errors import NonFinitePayoffError
from choicemodels.dynamic._games._space import Beliefs, GameSpace
from choicemodels.dynamic._space._description import GameDescription
from choicemodels.numerics._differences import relative_steps
from choicemodels.numerics._types import BoolArray, FloatArray


@dataclass(frozen=True)
class Flows:
    """Some flow payoffs: one for each parameter's feature, or a single one for the utility.

    Attributes
    ----------
    direct : ndarray of shape (k, players, actions, states)
        The terms that do not depend on the rivals' actions.
    strategic : dict
        The others, by (k, player), with the shape (points, own actions, rivals' profiles, lags).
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

    The functions see arrays that broadcast to the shape (points, rivals' profiles, lags).

    Attributes
    ----------
    mask : ndarray of shape (players, actions, states)
        ``-inf`` where an action is unavailable, else zero.
    """

    def __init__(
        self,
        model: GameDescription,
        space: GameSpace,
        columns: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.model = model
        self.space = space
        self.linear = model.utility is None
        self.shape = (space.n_points, space.profiles.shape[2], space.n_lags)
        self.columns = {}
        for name, values in (space.columns() if columns is None else columns).items():
            table = np.asarray(values).reshape(space.n_points, 1, space.n_lags)
            self.columns[name] = np.array(table[:1] if name in space.lag_names else table[..., :1])
            self.columns[name].flags.writeable = False
        self.mask = np.zeros(space.by_player)
        if model.available is not None:
            for j, a, (s, action, _, player) in self._situations():
                allowed = self._array(model.available(s, action, player), "available")
                self.mask[j, a] = np.where(self._by_state(allowed) != 0, 0.0, -np.inf)
            for player, mask in zip(space.players, self.mask, strict=True):
                if (stuck := mask.max(axis=0) < 0).any():
                    raise ValueError(
                        f"No action is available to {player!r} in the state "
                        f"{self._describe(stuck)}. Every state of the grid needs one, even if it "
                        "is never reached."
                    )
        if self.linear:
            self._features = self._tabulate(model.features, model.parameter_names, "The feature")

    def _situations(self) -> Iterator[tuple[int, int, tuple[Any, ...]]]:
        """Yield each player's and action's positions, and the arguments of the user's function."""
        space = self.space
        for j, player in enumerate(space.players):
            labels = space.own_labels[space.digits[:, space.profiles[j, 0]]][:, None, :, None]
            for a, action in enumerate(space.own_actions):
                rivals = {p: labels[k].copy() for k, p in enumerate(space.players) if k != j}
                yield j, a, (dict(self.columns), action, rivals, player)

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
        where = (self._by_state(np.sum(1.0 * bad, axis=1, keepdims=True)) > 0) & (
            self.mask[j, a] == 0
        )
        if where.any():
            raise NonFinitePayoffError(
                f"{what} is not finite for the action {self.space.own_actions[a]!r} of "
                f"{self.space.players[j]!r} in the state {self._describe(where)}. Mend the "
                "function, or rule the action out with available=."
            )
        return np.where(bad, 0.0, array)

    def _tabulate(self, function: Callable[..., Any], names: Any, what: str) -> Flows:
        position = {name: k for k, name in enumerate(names)}
        direct = np.zeros((len(names), *self.space.by_player))
        parts: dict[tuple[int, int], dict[int, FloatArray]] = {}
        for j, a, arguments in self._situations():
            with np.errstate(all="ignore"):
                terms = function(*arguments)
            for name, values in terms.items():
                array = self._finite(values, j, a, f"{what} {name!r}" if name else what)
                if (array == array[:, :1]).all():
                    direct[position[name], j, a] = self._by_state(array)
                else:
                    parts.setdefault((position[name], j), {})[a] = array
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
