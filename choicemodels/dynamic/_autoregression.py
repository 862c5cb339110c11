"""Continuous states, such as prices, that follow a Gaussian first-order autoregression.

Independent AR(1)s give a Kronecker product on a grid. A full VAR does not, but after whitening
its shocks and rotating to the real Schur form of its coefficients, each coordinate depends only on
itself and later ones (in pairs, for complex roots). A grid in those coordinates has a `Triangular`
transition, which is as cheap to apply.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import comb

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.dynamic._frozen import read_only
from choicemodels.dynamic._space._axes import Axis
from choicemodels.dynamic._space._variables import Chain, Moves
from choicemodels.numerics._kronecker import Triangular
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

_PARTS = ("intercept", "coefficients", "covariance")


class Autoregression(Chain):
    """Continuous columns that follow ``x' = intercept + coefficients @ x + normal shock``.

    Flow utility uses the observed values. Only the continuation value is computed on a grid, and
    interpolated; beyond the grid it is that of the nearest edge. Choices do not move these columns.

    Parameters
    ----------
    columns : list of str
        The columns of ``X``. The state's key in ``states`` is only a label.
    n_grid : int, default=5
        The points in each dimension. They reach ``sqrt(n_grid - 1)`` long-run standard deviations
        from the mean.
    process : {"ar", "var"} or dict, default="ar"
        What `fit` estimates by least squares: independent AR(1)s, or a full VAR(1) with correlated
        shocks. A dict with the keys ``intercept``, ``coefficients`` and ``covariance`` gives the
        process instead.
    """

    columns: tuple[str, ...]
    n_grid: int
    process: Any

    def __init__(
        self, columns: Sequence[str], n_grid: int = 5, process: str | Mapping[str, Any] = "ar"
    ) -> None:
        names = [str(column) for column in _frames.as_list(columns)]
        if not names:
            raise ValueError("An Autoregression needs at least one column.")
        check_number("n_grid", n_grid, at_least=2, integer=True)
        if isinstance(process, Mapping):
            process = _check_process(process, names)
        else:
            check_option("process", process, ("ar", "var"))
        self._set(columns=tuple(names), n_grid=n_grid, process=process)
        self._set(_size=int(n_grid) ** len(names), _estimated=isinstance(process, str))
        self._built_by("Autoregression", columns=names, n_grid=n_grid, process=process)

    def _columns(self, name: str) -> list[str]:
        return list(self.columns)

    def _example(self, name: str) -> dict[str, np.ndarray]:
        return {column: np.array([1.0, 2.0]) for column in self.columns}

    def _read(self, X: pd.DataFrame, name: str) -> np.ndarray:
        return np.column_stack([_frames.numeric(X, column) for column in self.columns])

    def _frame(self, name: str, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, np.ascontiguousarray(points.T), strict=True))

    def _learn(self, name: str, moves: Moves, actions: Sequence[Any]) -> Any:
        w = moves.weight / moves.weight.sum()
        before = moves.before - w @ moves.before
        after = moves.after - w @ moves.after
        # A column that never changes gets a negligible shock, so that its grid is one point.
        constant = np.ptp(np.vstack([moves.before, moves.after]), axis=0) == 0
        before[:, constant] = after[:, constant] = 0.0
        # Independent AR(1)s keep only the diagonals of the least-squares equations.
        keep = np.eye(len(constant)) if self.process == "ar" else 1.0
        scale = np.sqrt(w @ before**2)
        scale[scale == 0] = 1.0
        x = before / scale
        gram = keep * ((x.T * w) @ x)
        cross = keep * ((x.T * w) @ after)
        coefficients = keep * (np.linalg.pinv(gram, hermitian=True) @ cross).T / scale
        shocks = after - before @ coefficients.T
        covariance = keep * ((shocks.T * w) @ shocks)
        covariance += np.diag(constant * 1e-12 * np.where(moves.before[0], moves.before[0], 1) ** 2)
        intercept = w @ moves.after - coefficients @ (w @ moves.before)
        parts = dict(zip(_PARTS, (intercept, coefficients, covariance), strict=True))
        return _check_process(parts, self.columns)

    def _axis(self, name: str, actions: Sequence[Any], learned: Any) -> Axis:
        return GaussianAxis(self.columns, self.n_grid, learned if self._estimated else self.process)

    def _describe(self, learned: Any) -> str:
        if learned is None:
            return "a given autoregression"
        return "independent AR(1)s, estimated" if self.process == "ar" else "full VAR(1), estimated"


def _check_process(process: Mapping[str, Any], names: Sequence[str]) -> dict[str, FloatArray]:
    if set(process) != set(_PARTS):
        raise ValueError(f"process must have the keys {list(_PARTS)}, not {list(process)}.")
    d = len(names)
    parts = {key: read_only(process[key], float) for key in _PARTS}
    for key, shape in zip(_PARTS, [(d,), (d, d), (d, d)], strict=True):
        if parts[key].shape != shape or not np.isfinite(parts[key]).all():
            raise ValueError(f"process[{key!r}] must be a finite array of shape {shape}.")
    if (root := np.abs(np.linalg.eigvals(parts["coefficients"])).max()) >= 1:
        raise ValueError(
            f"The process of {list(names)} is not stationary: its largest root is {root:.4f}. "
            "Deflate or detrend the columns."
        )
    covariance = parts["covariance"]
    size = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / size / size[:, None]
    if np.linalg.eigvalsh(correlation)[0] < 1e-10 or not np.allclose(correlation, correlation.T):
        raise ValueError(
            f"The covariance of the shocks to {list(names)} is not positive definite. If two "
            "columns move in step, or there are few consecutive periods, use process='ar'."
        )
    return parts


def matched_distribution(mean: FloatArray, variance: float, n: int) -> FloatArray:
    """Return probabilities on 0 to ``n - 1``, in a new last axis, with a given mean and variance.

    They mix the two neighbours of the mean, which have the least variance, with a binomial. Where
    the moments cannot be reached, the mean is matched first.
    """
    points = np.arange(n)
    mean = np.clip(mean, 0, n - 1)[..., None]
    p = mean / (n - 1)
    fraction = mean % 1
    neighbours = np.maximum(1 - np.abs(points - mean), 0.0)
    binomial = comb(n - 1, points) * p**points * (1 - p) ** (n - 1 - points)
    least = fraction * (1 - fraction)
    most = mean * (1 - p)
    # The mixture's variance is linear in the binomial's weight.
    weight = np.clip((variance - least) / np.maximum(most - least, 1e-12), 0.0, 1.0)
    return weight * binomial + (1 - weight) * neighbours


def _schur_near(slopes: FloatArray, near: Any) -> tuple[FloatArray, FloatArray]:
    """Return the real Schur form whose vectors are close to those of the nearby process ``near``.

    A new decomposition may order its roots differently, and the grid would then jump.
    """
    root = np.linalg.cholesky(near["covariance"])
    inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    form, rotation = linalg.schur(inverse @ near["coefficients"] @ root)
    rows, columns = np.tril_indices(len(form), -1)
    paired = form[rows, columns] != 0

    def defects(matrix: FloatArray) -> FloatArray:
        # The form is zero below its diagonal, but for complex pairs, whose diagonals are equal.
        gaps = matrix[rows, rows] - matrix[columns, columns]
        return np.where(paired, gaps, matrix[rows, columns])

    # One Newton step on the angles of a further rotation.
    turns = np.zeros((len(rows), *form.shape))
    turns[np.arange(len(rows)), rows, columns] = 1.0
    turns -= turns.swapaxes(1, 2).copy()
    effects = np.transpose([defects(form @ turn - turn @ form) for turn in turns])
    angles = np.linalg.lstsq(effects, -defects(rotation.T @ slopes @ rotation), rcond=None)[0]
    rotation = rotation @ linalg.expm(np.tensordot(angles, turns, 1))
    moved = rotation.T @ slopes @ rotation
    moved[rows[~paired], columns[~paired]] = 0.0
    return moved, rotation


class GaussianAxis(Axis):
    """The grid of an autoregression, in coordinates whose shocks are independent."""

    continuous = True

    def __init__(self, names: Sequence[str], n: int, process: Mapping[str, FloatArray]) -> None:
        self.names = list(names)
        self.n = n
        d = len(names)
        self.size = n**d
        self._shape = (n,) * d
        self.intercept = process["intercept"]
        self.coefficients = process["coefficients"]
        covariance = process["covariance"]
        # Whiten the shocks, and then rotate so that the slopes are block triangular.
        self._root = np.linalg.cholesky(covariance)
        inverse = linalg.solve_triangular(self._root, np.eye(d), lower=True)
        slopes = inverse @ self.coefficients @ self._root
        rotation: FloatArray = np.eye(d)
        self.independent = not any((m - np.diag(np.diag(m))).any() for m in (slopes, covariance))
        if not self.independent and "near" in process:
            slopes, rotation = _schur_near(slopes, process["near"])
        elif not self.independent:
            slopes, rotation = linalg.schur(slopes)
        # One step of the grid, in standard deviations of a shock.
        step = 2 * np.sqrt(np.diag(linalg.solve_discrete_lyapunov(slopes, np.eye(d))) / (n - 1))
        self._mean = np.linalg.solve(np.eye(d) - self.coefficients, self.intercept)
        self._to_grid = rotation.T @ inverse / step[:, None]
        self._from_grid = self._root @ rotation * step
        self._factors = self._discretise(slopes * step / step[:, None], 1 / step**2)

    def _discretise(self, slopes: FloatArray, variances: FloatArray) -> list[Any]:
        """Return the factors of the transition, given the process in steps of the grid."""
        n = self.n
        d = len(slopes)
        middle = (self.n - 1) / 2
        if self.independent:
            means = middle + np.diag(slopes)[:, None] * (np.arange(n) - middle)
            return [matched_distribution(m, v, n) for m, v in zip(means, variances, strict=True)]
        tables = []
        first = 0
        while first < d:
            # A complex pair of roots ties two coordinates, which then share one table.
            width = 2 if first + 1 < d and slopes[first + 1, first] != 0 else 1
            now = np.indices((n,) * (d - first)).reshape(d - first, n**width, -1) - middle
            table: FloatArray = np.ones((*now.shape[1:], 1))
            for i in range(first, first + width):
                mean = middle + np.tensordot(slopes[i, first:], now, 1)
                moves = matched_distribution(mean, variances[i], n)
                table = (table[..., None] * moves[..., None, :]).reshape(*now.shape[1:], -1)
            tables.append(table.transpose(0, 2, 1))
            first += width
        return [Triangular(tables)]

    def factors(self, action: int) -> list[Any]:
        return self._factors

    def point(self, position: IntArray) -> np.ndarray:
        steps = np.column_stack(np.unravel_index(position, self._shape)) - (self.n - 1) / 2
        return self._mean + steps @ self._from_grid.T

    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, np.ascontiguousarray(points.T), strict=True))

    def corners(self, points: np.ndarray) -> tuple[IntArray, FloatArray, BoolArray]:
        """Interpolate linearly on the simplex around each point: d + 1 corners, not 2^d."""
        top = self.n - 1
        position = (points - self._mean) @ self._to_grid.T + top / 2
        outside = ((position < -1e-9) | (position > top + 1e-9)).any(axis=1)
        position = np.clip(position, 0, top)
        base = np.minimum(position.astype(np.int64), top - 1)
        # From the base corner, step along each axis in the order of falling fractions.
        order = np.argsort(base - position, axis=1, kind="stable")
        fractions = np.take_along_axis(position - base, order, axis=1)
        strides = self.n ** np.arange(len(self.names) - 1, -1, -1)
        corners = np.cumsum(np.column_stack([base @ strides, strides[order]]), axis=1)
        return corners, -np.diff(fractions, axis=1, prepend=1.0, append=0.0), outside

    def draw(self, points: np.ndarray, action: IntArray, rng: np.random.Generator) -> np.ndarray:
        shocks = rng.standard_normal(points.shape) @ self._root.T
        return self.intercept + points @ self.coefficients.T + shocks
