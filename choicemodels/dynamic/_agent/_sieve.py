"""First-stage choice probabilities that do not use the model's utility."""

import numpy as np

from choicemodels.dynamic._agent._stationary import AgentData
from choicemodels.dynamic._estimation._pseudo_likelihood import posterior_types
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray, IntArray

_RIDGE = 1e-2
_EM_STEPS = 12


class Sieve:
    """A logit on a quadratic in the states and dummies for the lagged action, for each type.

    With several types it takes EM steps from ``posterior``, and updates that.
    """

    def __init__(self, data: AgentData, weights: FloatArray, posterior: FloatArray) -> None:
        self.data = data
        self.weights = weights
        self.posterior = posterior
        self.space = data.process.space
        cells = data.cells
        values = self._values(cells.lag, cells.nearest)
        if self.space.continuous:
            for j, name in enumerate(n for n in self.space.names if n != self.space.lag_name):
                if cells.columns[name].dtype.kind == "f":
                    values[j] = cells.columns[name]
        self._mean = values.mean(axis=1)
        self._scale = values.std(axis=1)
        self._scale[self._scale <= 1e-9 * np.abs(self._mean)] = np.inf
        self._basis = self._expand(cells.lag, values)
        available = data.payoffs.available
        self._mask = 0.0 if available is None else np.where(available[:, 0], 0.0, -np.inf)
        shape = (len(self.space.actions) - 1, len(self._basis))
        self.coefficients = np.zeros((len(posterior), *shape))
        for step in range(1 if len(posterior) == 1 else _EM_STEPS):
            logs = [self._fit(m, 2 if step else 30) for m in range(len(posterior))]
            by_type = np.array([data.choices.total(log_p.T) for log_p in logs])
            shares = np.maximum(self.posterior @ weights / weights.sum(), 1e-12)
            self.posterior = posterior_types(by_type, shares)[0]

    def _values(self, lag: IntArray, z: IntArray) -> FloatArray:
        """Return the states as numbers, a row for each column; labels count by their position."""
        points = self.space.at(lag, z).points
        rows = []
        for name, axis in self.space.axes.items():
            columns = axis.columns(points[name]).values()
            rows += [v if v.dtype.kind in "iuf" else points[name] for v in columns]
        return np.array(rows, dtype=float).reshape(len(rows), len(z))

    def _expand(self, lag: IntArray, values: FloatArray) -> FloatArray:
        x = (values - self._mean[:, None]) / self._scale[:, None]
        i, j = np.triu_indices(len(x))
        return np.vstack([lag == np.arange(self.space.n_lags)[:, None], x, x[i] * x[j]]) * 1.0

    def _counts(self, m: int, cell: IntArray, n: int) -> FloatArray:
        choices = self.data.choices
        w = np.repeat(self.weights * self.posterior[m], np.diff(choices.starts))
        counts = np.bincount(choices.action * n + cell, w, len(self.space.actions) * n)
        return counts.astype(float, copy=False).reshape(-1, n)

    def _fit(self, m: int, max_iter: int) -> FloatArray:
        """Improve one type's coefficients, and return its log probabilities at the cells."""
        basis = self._basis
        shape = self.coefficients[m].shape
        counts = self._counts(m, self.data.choices.cell, basis.shape[1])
        mass = counts.sum(axis=0)

        def log_probabilities(point: FloatArray) -> FloatArray:
            values = np.vstack([0 * mass, point.reshape(shape) @ basis]) + self._mask
            return values - softmax(values)[1]

        def derivatives(point: FloatArray) -> Derivatives:
            log_p = log_probabilities(point)
            p = np.exp(log_p[1:])
            curvature = np.empty(shape + shape)
            for a, b in zip(*np.triu_indices(len(p)), strict=True):
                block = (basis * (mass * p[a] * ((a == b) - p[b]))) @ basis.T
                curvature[a, :, b] = curvature[b, :, a] = block
            value = counts[counts > 0] @ log_p[counts > 0] - _RIDGE * point @ point / 2
            gradient = ((counts[1:] - mass * p) @ basis.T).ravel() - _RIDGE * point
            curvature = curvature.reshape(len(point), -1) + _RIDGE * np.eye(len(point))
            return Derivatives(float(value), gradient, curvature, True)

        found = maximize(derivatives, self.coefficients[m].ravel(), max_iter=max_iter, tol=1e-4)
        self.coefficients[m] = found.theta.reshape(shape)
        return log_probabilities(found.theta)

    def probabilities(self, m: int, *, frequency: bool) -> FloatArray:
        """Return a type's probabilities on the grid: the logit's, or the observed frequencies.

        A state in which some available action was never seen adds one observation's worth of the
        logit's probabilities to its counts.
        """
        space = self.space
        cells = self.data.cells
        values = np.zeros((len(space.actions), space.size))
        for start in range(0, space.size, 2**14):
            lag, z = np.divmod(np.arange(start, min(start + 2**14, space.size)), space.n_points)
            basis = self._expand(lag, self._values(lag, z))
            values[1:, start : start + len(z)] = self.coefficients[m] @ basis
        available = self.data.process.payoffs.available
        allowed = np.array(True) if available is None else available.reshape(values.shape)
        p = softmax(np.where(allowed, values, -np.inf))[0]
        if frequency:
            state = (cells.lag * space.n_points + cells.nearest)[self.data.choices.cell]
            counts = self._counts(m, state, space.size) * allowed
            p = counts + p * ((counts < 1e-8) & allowed).any(axis=0)
            p /= p.sum(axis=0)
        return p.reshape(len(p), space.n_lags, -1)
