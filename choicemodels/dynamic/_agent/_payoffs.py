"""A model's flow utility on a set of states, and its derivatives in the parameters.

With ``features`` the utility is ``u(x, a) = sum_k theta_k z_k(x, a)``, and the derivatives are the
features ``z``. With ``utility`` they are central differences.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from choicemodels.core import _frames
from choicemodels.dynamic._errors import NonFinitePayoffError
from choicemodels.numerics._differences import relative_steps
from choicemodels.numerics._types import BoolArray, FloatArray


class Terms:
    """An array of shape (parameters, actions, lags, points), kept as its non-zero slices.

    A slice keeps length one along an axis on which it is constant, so features such as a brand's
    own price take a small part of the memory of the whole.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.slices: list[tuple[int, int, FloatArray]] = []

    def add(self, k: int, a: int, values: FloatArray) -> None:
        if values.any():
            values = values[:1] if (values == values[:1]).all() else values
            values = values[:, :1] if (values == values[:, :1]).all() else values
            self.slices.append((k, a, values.copy()))

    @cached_property
    def with_discount(self) -> "Terms":
        """The same terms with one more parameter, which does not enter the flow utility."""
        terms = Terms((self.shape[0] + 1, *self.shape[1:]))
        terms.slices = self.slices
        return terms

    def at_points(self, part: slice) -> "Terms":
        """Return the terms at a range of the points."""
        terms = Terms((*self.shape[:3], len(range(self.shape[3])[part])))
        for k, a, values in self.slices:
            terms.slices.append((k, a, values if values.shape[1] == 1 else values[:, part]))
        return terms

    def dot(self, theta: FloatArray) -> FloatArray:
        """Sum over the parameters."""
        out = np.zeros(self.shape[1:])
        for k, a, values in self.slices:
            out[a] += theta[k] * values
        return out

    def average(self, p: FloatArray) -> FloatArray:
        """Sum over the actions, with weights of shape (actions, lags, points)."""
        out = np.zeros((self.shape[0], *self.shape[2:]))
        for k, a, values in self.slices:
            out[k] += p[a] * values
        return out

    def of_action(self, action: int) -> Iterator[tuple[int, FloatArray]]:
        return ((k, values) for k, a, values in self.slices if a == action)

    @cached_property
    def by_state(self) -> FloatArray:
        """The whole array, with the shape (states, actions, parameters)."""
        out = np.zeros((*self.shape[2:], self.shape[1], self.shape[0]))
        for k, a, values in self.slices:
            out[:, :, a, k] = values
        return out.reshape(-1, *out.shape[2:])

    @cached_property
    def sizes(self) -> FloatArray:
        """Each parameter's largest term, as a root mean square over states; one if all are zero."""
        sizes = np.zeros(self.shape[0])
        for k, _, values in self.slices:
            sizes[k] = max(sizes[k], np.sqrt(np.mean(values**2)))
        return np.where(sizes > 0, sizes, 1.0)


class Payoffs:
    """The user's functions on some states. Results have the shape (actions, lags, points).

    A ``theta`` may end in a discount factor, besides the model's parameters.
    """

    def __init__(self, model: Any, columns: Mapping[str, np.ndarray], n_lags: int = 1) -> None:
        self.model = model
        self.linear = model.utility is None
        self.columns = {name: np.asarray(values).view() for name, values in columns.items()}
        for values in self.columns.values():
            values.flags.writeable = False
        self._n = len(next(iter(columns.values())))
        self.shape = (len(model.actions), n_lags, self._n // n_lags)
        self.available: BoolArray | None = None
        if model.available is not None:
            masks = [self._call(model.available, a) for a in model.actions]
            allowed = np.array([self._by_state(mask, "available") != 0 for mask in masks])
            if not (some := allowed.any(axis=0).ravel()).all():
                raise ValueError(
                    f"No action is available in the state {self._describe(~some)}. Every state of "
                    "the grid needs one, even if it is never reached."
                )
            self.available = allowed
        if self.linear:
            self._terms = self._features()
            self.columns = {}

    def _call(self, function: Any, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(dict(self.columns), *arguments)

    def _describe(self, where: BoolArray) -> str:
        first = np.argmax(where)
        return ", ".join(f"{n}={_frames.show(v[first])}" for n, v in self.columns.items())

    def _by_state(self, values: Any, what: str) -> FloatArray:
        array = np.asarray(values, dtype=float)
        if array.shape not in ((), (self._n,)):
            raise ValueError(
                f"{what} gave shape {array.shape} for {self._n:,} states. Return a scalar, or an "
                "array with a value for each state in s."
            )
        return array.reshape(self.shape[1:]) if array.ndim else np.full(self.shape[1:], array)

    def _finite(self, values: Any, a: int, what: str) -> FloatArray:
        """Return a function's values, with zeros where the action is unavailable."""
        values = self._by_state(values, what)
        if self.available is not None:
            values = np.where(self.available[a], values, 0.0)
        if not np.isfinite(values).all():
            raise NonFinitePayoffError(
                f"{what} is not finite for the action {self.model.actions[a]!r} in the state "
                f"{self._describe(~np.isfinite(values).ravel())}. Mend the function, or rule the "
                "action out with available=."
            )
        return values

    def _features(self) -> Terms:
        position = {name: k for k, name in enumerate(self.model.parameter_names)}
        terms = Terms((len(position), *self.shape))
        for a, action in enumerate(self.model.actions):
            for name, values in self._call(self.model.features, action).items():
                terms.add(position[name], a, self._finite(values, a, f"The feature {name!r}"))
        return terms

    def flow(self, theta: FloatArray) -> FloatArray:
        """Return the flow utility, with zeros where an action is unavailable."""
        if self.linear:
            return self._terms.dot(theta)
        params = dict(zip(self.model.parameter_names, theta, strict=False))
        what = f"The utility at { {name: float(value) for name, value in params.items()} }"
        return np.array(
            [
                self._finite(self._call(self.model.utility, action, dict(params)), a, what)
                for a, action in enumerate(self.model.actions)
            ]
        )

    def utility(self, theta: FloatArray) -> FloatArray:
        """Return the flow utility, with ``-inf`` where an action is unavailable."""
        flow = self.flow(theta)
        return flow if self.available is None else np.where(self.available, flow, -np.inf)

    def terms(self, theta: FloatArray) -> Terms:
        """Return the derivatives of the flow utility; central differences if it is not linear."""
        if self.linear:
            return self._terms if len(theta) == self._terms.shape[0] else self._terms.with_discount
        terms = Terms((len(theta), *self.shape))
        for k, step in enumerate(relative_steps(theta, 1e-5)):
            slope = (self.flow(theta + step) - self.flow(theta - step)) / (2 * step[k])
            for a, values in enumerate(slope):
                terms.add(k, a, values)
        return terms

    def second_derivatives(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the Hessian of a weighted sum of flow utilities."""
        hessian = np.zeros((len(theta), len(theta)))
        for k, step in enumerate([] if self.linear else relative_steps(theta, 1e-3)):
            up, down = (self.terms(theta + d).average(weights) for d in (step, -step))
            hessian[k] = (up - down).sum(axis=(1, 2)) / (2 * step[k])
        return (hessian + hessian.T) / 2
