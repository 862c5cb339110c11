"""The likelihood without fixed effects, summed over pieces of the rows.

No design matrix is ever whole in memory: each piece is copied from the user's own columns.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from choicemodels.binary._model import cell_log_weights, cell_probabilities
from choicemodels.binary._pooled_kernels import group_scores, three_grams
from choicemodels.core import _frames
from choicemodels.core._design import INTERCEPT, design_matrix
from choicemodels.core._problem import Problem, Sample
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

_CACHED_VALUES = 2**17  # A piece has about this many, to stay in the processor's cache.
_PILOT_ROWS = 8192
# Which of the six covariances of y1, y2 and y1 y2 belongs to a pair of equations.
_PAIR = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])


def read_columns(
    X: pd.DataFrame, terms: Sequence[str], levels: Mapping[str, Sequence[str]]
) -> dict[str, np.ndarray]:
    """Return each term's checked values: a view of a column of plain numbers, a dummy as bytes."""
    columns: dict[str, np.ndarray] = {}
    dummies = []
    for term in dict.fromkeys(terms):
        if term == INTERCEPT:
            columns[term] = np.broadcast_to(np.True_, len(X))
        elif term in X.columns:
            values, dtype = _frames.numeric(X, term), X[term].dtype
            plain = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
            columns[term] = X[term].to_numpy() if plain else values
        else:
            dummies.append(term)
    if dummies:
        table = np.empty((len(dummies), len(X)), bool)
        for start in range(0, len(X), 2**17):
            rows = slice(start, start + 2**17)
            table[:, rows] = design_matrix(X.iloc[rows], dummies, levels).T
        columns |= dict(zip(dummies, table, strict=True))
    return columns


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


class PooledSample(Sample):
    """Rows that are independent given their covariates and lags.

    Parameters
    ----------
    equations : three lists of ndarray
        The covariates of ``z1``, ``z2`` and rho. One that they share should be the same object.
    cell : ndarray
        Each row's cell.
    unit_of_row : ndarray or None
        Each row's unit in a panel.
    """

    def __init__(
        self, equations: list[list[np.ndarray]], cell: IntArray, unit_of_row: IntArray | None
    ) -> None:
        self.equations, self.cell, self.unit_of_row = equations, cell, unit_of_row
        self.n_units = len(cell) if unit_of_row is None else int(unit_of_row.max()) + 1
        # Rho's covariates come first, as only they need all six covariances.
        self._columns = list({id(x): x for xs in equations[::-1] for x in xs}.values())
        place = {id(x): j for j, x in enumerate(self._columns)}
        self._column = np.array([place[id(x)] for xs in equations for x in xs])
        self._equation = np.repeat(np.arange(3), [len(xs) for xs in equations])

    def _sum(self, function: Callable[[slice], tuple[Any, ...]]) -> tuple[Any, ...]:
        """Add up what ``function`` returns for each piece of the rows."""

        def add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(x + y for x, y in zip(a, b, strict=True))

        def block(start: int, stop: int) -> tuple[Any, ...]:
            return reduce(add, (function(slice(at, at + size)) for at in range(start, stop, size)))

        n, size = len(self.cell), max(_CACHED_VALUES // (len(self._columns) + 10), 512)
        if n <= 4 * size:
            return block(0, n)
        with _thread_pools().limit(limits=1, user_api="blas"):
            return reduce(add, map_chunks(block, n, size * (n // (32 * size) + 1)))

    def _read(self, rows: slice | IntArray) -> FloatArray:
        return np.array([column[rows] for column in self._columns], dtype=float)

    def _loadings(self, theta: FloatArray) -> FloatArray:
        loadings = np.zeros((3, len(self._columns)))
        loadings[self._equation, self._column] = theta
        return loadings

    def row_weights(self, weights: FloatArray, rows: slice | IntArray) -> FloatArray:
        """Return the weights of some rows, given those of the units."""
        return weights[rows if self.unit_of_row is None else self.unit_of_row[rows]]

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        values, loadings = np.empty(len(self.cell)), self._loadings(theta)

        def fill(rows: slice) -> tuple[()]:
            logs = cell_log_weights(loadings @ self._read(rows))
            values[rows] = _chosen(logs, self.cell[rows]) - np.log(np.exp(logs).sum(axis=0))
            return ()

        self._sum(fill)
        if self.unit_of_row is None:
            return values
        return np.bincount(self.unit_of_row, values).astype(float, copy=False)

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        loadings, size = self._loadings(theta), len(self._columns)

        def piece(rows: slice) -> tuple[float, FloatArray, FloatArray]:
            z, w, cell = self._read(rows), self.row_weights(weights, rows), self.cell[rows]
            logs = cell_log_weights(loadings @ z)
            p = np.exp(logs)
            total = p.sum(axis=0)
            p /= total
            covariances, grams = w * _covariances(p), np.zeros((6, size, size))
            three_grams(z, covariances[:3], size, grams[:3])
            three_grams(z, covariances[3:], len(self.equations[2]), grams[3:])
            return w @ (_chosen(logs, cell) - np.log(total)), (w * _errors(p, cell)) @ z.T, grams

        value, slopes, grams = self._sum(piece)
        column, equation = self._column, self._equation
        lower = (np.maximum.outer(column, column), np.minimum.outer(column, column))
        hessian = grams[_PAIR[np.ix_(equation, equation)], *lower]
        return Derivatives(float(value), slopes[equation, column], hessian, True)

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        def piece(rows: slice) -> tuple[FloatArray, float]:
            w = self.row_weights(weights, rows)
            z = self._read(rows) * np.sqrt(w)
            return z @ z.T, w.sum()

        gram, count = self._sum(piece)
        places = [self._column[self._equation == k] for k in range(3)]
        blocks = [gram[np.ix_(place, place)] / count for place in places]
        return dict(zip(("equation_1", "equation_2", "rho"), blocks, strict=True))

    def score_products(
        self, theta: FloatArray, weights: FloatArray, clusters: IntArray | None
    ) -> FloatArray:
        group = np.arange(len(self.cell)) if self.unit_of_row is None else self.unit_of_row
        group = group if clusters is None else clusters[group]
        order = None if (group[1:] >= group[:-1]).all() else np.argsort(group, kind="stable")
        factors, loadings = np.sqrt(weights) if clusters is None else weights, self._loadings(theta)

        def piece(part: slice) -> tuple[FloatArray, list[int], list[FloatArray]]:
            rows = part if order is None else order[part]
            z, mine = self._read(rows), group[rows]
            errors = _errors(cell_probabilities(loadings @ z), self.cell[rows])
            errors *= self.row_weights(factors, rows)
            starts = np.flatnonzero(np.concatenate(([True], mine[1:] != mine[:-1], [True])))
            sums = np.empty((len(theta), len(starts) - 1))
            group_scores(z, errors, self._column, self._equation, starts, sums)
            # The groups at the two ends may go on in other pieces.
            ends, inner = np.unique([0, len(starts) - 2]), sums[:, 1:-1]
            return inner @ inner.T, list(mine[starts[ends]]), list(sums.T[ends])

        inner, groups, ends = self._sum(piece)
        joined = np.add.reduceat(np.array(ends), np.unique(groups, return_index=True)[1])
        return inner + joined.T @ joined


def starting_values(problem: Problem, given: FloatArray) -> FloatArray:
    """Return zeros; or, in a large sample, a rough maximum on a small part of it."""
    sample, start = problem.sample, np.nan_to_num(given)
    n = len(sample.cell)
    if n < 4 * _PILOT_ROWS:
        return start
    rows = np.sort(np.random.default_rng(0).integers(n, size=max(_PILOT_ROWS, n // 30)))
    taken = {id(x): x[rows] for x in sample._columns}
    equations = [[taken[id(x)] for x in xs] for xs in sample.equations]
    pilot, weights = PooledSample(equations, sample.cell[rows], None), problem.weights
    weights = sample.row_weights(weights / weights.mean(), rows)
    # Stopping early keeps a rare dummy, which may separate these rows, from running away.
    return maximize(
        lambda theta: pilot.derivatives(theta, weights), start, problem.box, max_iter=10, tol=1.0
    ).theta


def _chosen(values: FloatArray, cell: IntArray) -> FloatArray:
    return values[cell, np.arange(len(cell))]


def _errors(p: FloatArray, cell: IntArray) -> FloatArray:
    """Return ``y1``, ``y2`` and ``y1 y2`` less their means."""
    return np.array([(cell >> 1) - (p[2] + p[3]), (cell & 1) - (p[1] + p[3]), (cell == 3) - p[3]])


def _covariances(p: FloatArray) -> FloatArray:
    """Return the covariances of ``y1, y2, y1 y2`` in the order of `_PAIR`, without cancellation."""
    not_1, not_2 = p[0] + p[1], p[0] + p[2]
    return np.array(
        [
            not_1 * (p[2] + p[3]),
            p[0] * p[3] - p[1] * p[2],
            not_2 * (p[1] + p[3]),
            not_1 * p[3],
            not_2 * p[3],
            (not_1 + p[2]) * p[3],
        ]
    )
