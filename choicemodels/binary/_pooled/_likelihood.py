"""The likelihood without unit effects, summed over pieces of the rows.

The model is an exponential family in ``(y1, y2, y1 y2)``. The score is each covariate times one of
these less its mean, and the information weights the covariates by their covariances. No design
matrix is ever whole in memory: each piece is copied from the user's own columns.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.binary._model._cells import (
    NEVER,
    STATISTICS,
    cell_log_weights,
    cell_probabilities,
    outcomes_of,
)
from choicemodels.binary._pooled._kernels import group_scores, three_grams
from choicemodels.core import _frames
from choicemodels.core._design import INTERCEPT
from choicemodels.core._problem import Sample
from choicemodels.core._ties import share_values
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._threads import map_chunks, one_blas_thread
from choicemodels.numerics._types import FloatArray, IntArray

_CACHED_VALUES = 2**17  # A piece has about this many, to stay in the processor's cache.
_DESIGN_VALUES = 2**22
_PILOT_ROWS = 8192
# Which of the six covariances of y1, y2 and y1 y2 belongs to a pair of equations.
_PAIR = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])

Sums = tuple[Any, ...]


def read_columns(
    X: pd.DataFrame,
    terms: Sequence[str],
    design: Callable[[pd.DataFrame, Sequence[str]], FloatArray],
) -> dict[str, np.ndarray]:
    """Return each term's checked values: a view of a column of plain numbers, a dummy as bytes."""
    columns: dict[str, np.ndarray] = {}
    derived: dict[str, list[np.ndarray]] = {}
    for term in dict.fromkeys(terms):
        if term == INTERCEPT:
            columns[term] = np.broadcast_to(np.True_, len(X))
        elif term in X.columns:
            values = _frames.numeric(X, term)
            dtype = X[term].dtype
            plain = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
            columns[term] = X[term].to_numpy() if plain else values
        else:
            derived[term] = []
    if derived:
        size = max(_DESIGN_VALUES // len(derived), 4096)
        for start in range(0, len(X), size):
            matrix = design(X.iloc[start : start + size], list(derived))
            for pieces, values in zip(derived.values(), matrix.T, strict=True):
                as_bytes = values == 1
                pieces.append(as_bytes if (as_bytes == values).all() else values.copy())
    return columns | {term: np.concatenate(derived.pop(term)) for term in list(derived)}


class PooledSample(Sample):
    """Rows that are independent given their covariates and lags.

    Parameters
    ----------
    equations : three lists of ndarray
        The covariates of ``z1``, ``z2`` and rho; only the first has any if there is one outcome.
        One that they share should be the same object.
    cell : ndarray
        Each row's cell.
    unit_of_row : ndarray or None
        Each row's unit in a panel.
    """

    def __init__(
        self, equations: list[list[np.ndarray]], cell: IntArray, unit_of_row: IntArray | None
    ) -> None:
        self.equations = equations
        self.cell = cell
        self.unit_of_row = unit_of_row
        self.n_units = len(cell) if unit_of_row is None else int(unit_of_row.max()) + 1
        # Rho's covariates come first, as only they need all six covariances.
        self._columns = list({id(x): x for xs in equations[::-1] for x in xs}.values())
        place = {id(x): j for j, x in enumerate(self._columns)}
        # For each parameter, the column that it multiplies and the equation that it enters.
        self._column = np.array([place[id(x)] for xs in equations for x in xs])
        self._equation = np.repeat(np.arange(3), [len(xs) for xs in equations])

    def _sum(self, function: Callable[[slice], Sums]) -> Sums:
        """Add up what ``function`` returns for each piece of the rows."""
        n = len(self.cell)
        size = max(_CACHED_VALUES // (len(self._columns) + 10), 512)

        def add(a: Sums, b: Sums) -> Sums:
            return tuple(x + y for x, y in zip(a, b, strict=True))

        def block(start: int, stop: int) -> Sums:
            return reduce(add, (function(slice(at, at + size)) for at in range(start, stop, size)))

        if n <= 4 * size:
            return block(0, n)
        with one_blas_thread():
            return reduce(add, map_chunks(block, n, size * (n // (32 * size) + 1)))

    def _read(self, rows: slice | IntArray) -> FloatArray:
        return np.array([column[rows] for column in self._columns], dtype=float)

    def _index(self, theta: FloatArray, values: FloatArray) -> FloatArray:
        coefficients = np.zeros((3, len(self._columns)))
        coefficients[self._equation, self._column] = theta
        index = coefficients @ values
        if not self.equations[2]:
            index[1] = NEVER
        return index

    def _row_weights(self, weights: FloatArray, rows: slice | IntArray) -> FloatArray:
        """Return the weights of some rows, given those of the units."""
        return weights[rows if self.unit_of_row is None else self.unit_of_row[rows]]

    def probabilities(self, theta: FloatArray) -> FloatArray:
        """Return the four cells' probabilities in each row."""
        result = np.empty((len(self.cell), 4))

        def fill(rows: slice) -> Sums:
            result[rows] = cell_probabilities(self._index(theta, self._read(rows))).T
            return ()

        self._sum(fill)
        return result

    def probability_slopes(self, theta: FloatArray, cell: int, rows: slice) -> FloatArray:
        """Return the derivatives of one cell's probability by ``theta``, in some rows."""
        values = self._read(rows)
        p = cell_probabilities(self._index(theta, values))
        by_index = p[cell] * (STATISTICS[cell][:, None] - STATISTICS.T @ p)
        return (by_index[self._equation] * values[self._column]).T

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        values = np.empty(len(self.cell))

        def fill(rows: slice) -> Sums:
            logs = cell_log_weights(self._index(theta, self._read(rows)))
            values[rows] = _chosen(logs, self.cell[rows]) - np.log(np.exp(logs).sum(axis=0))
            return ()

        self._sum(fill)
        if self.unit_of_row is None:
            return values
        return np.bincount(self.unit_of_row, values).astype(float, copy=False)

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        size = len(self._columns)

        def piece(rows: slice) -> tuple[float, FloatArray, FloatArray]:
            values = self._read(rows)
            w = self._row_weights(weights, rows)
            cell = self.cell[rows]
            logs = cell_log_weights(self._index(theta, values))
            p = np.exp(logs)
            total = p.sum(axis=0)
            p /= total
            covariances = w * _covariances(p)
            grams = np.zeros((6, size, size))
            three_grams(values, covariances[:3], size, grams[:3])
            three_grams(values, covariances[3:], len(self.equations[2]), grams[3:])
            loglik = w @ (_chosen(logs, cell) - np.log(total))
            return loglik, (w * _errors(p, cell)) @ values.T, grams

        loglik, slopes, grams = self._sum(piece)
        column = self._column
        equation = self._equation
        lower_triangle = (np.maximum.outer(column, column), np.minimum.outer(column, column))
        information = grams[_PAIR[np.ix_(equation, equation)], *lower_triangle]
        return Derivatives(float(loglik), slopes[equation, column], information, True)

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        def piece(rows: slice) -> tuple[FloatArray, float]:
            w = self._row_weights(weights, rows)
            scaled = self._read(rows) * np.sqrt(w)
            return scaled @ scaled.T, w.sum()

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
        factors = np.sqrt(weights) if clusters is None else weights

        def piece(part: slice) -> tuple[FloatArray, list[int], list[FloatArray]]:
            rows = part if order is None else order[part]
            values = self._read(rows)
            errors = _errors(cell_probabilities(self._index(theta, values)), self.cell[rows])
            errors *= self._row_weights(factors, rows)
            mine = group[rows]
            starts = np.flatnonzero(np.concatenate(([True], mine[1:] != mine[:-1], [True])))
            sums = np.empty((len(theta), len(starts) - 1))
            group_scores(values, errors, self._column, self._equation, starts, sums)
            # The groups at the two ends may go on in other pieces.
            ends = np.unique([0, len(starts) - 2])
            inner = sums[:, 1:-1]
            return inner @ inner.T, list(mine[starts[ends]]), list(sums.T[ends])

        inner, groups, ends = self._sum(piece)
        joined = np.add.reduceat(np.array(ends), np.unique(groups, return_index=True)[1])
        return inner + joined.T @ joined

    def rough_maximum(self, start: FloatArray, weights: FloatArray, box: Box) -> FloatArray:
        """Return ``start``; or, in a large sample, a rough maximum on a small part of it."""
        n = len(self.cell)
        if n < 4 * _PILOT_ROWS:
            return start
        rows = np.sort(np.random.default_rng(0).integers(n, size=max(_PILOT_ROWS, n // 30)))
        taken = {id(x): x[rows] for x in self._columns}
        equations = [[taken[id(x)] for x in xs] for xs in self.equations]
        pilot = PooledSample(equations, self.cell[rows], None)
        pilot_weights = self._row_weights(weights / weights.mean(), rows)
        # Stopping early keeps a rare dummy, which may separate these rows, from running away.
        return maximize(
            lambda theta: pilot.derivatives(theta, pilot_weights),
            share_values(start, box.leader),
            box,
            max_iter=10,
            tol=1.0,
        ).theta


def _chosen(values: FloatArray, cell: IntArray) -> FloatArray:
    return values[cell, np.arange(len(cell))]


def _errors(p: FloatArray, cell: IntArray) -> FloatArray:
    """Return ``y1``, ``y2`` and ``y1 y2`` less their means."""
    y1, y2 = outcomes_of(cell)
    return np.array([y1 - (p[2] + p[3]), y2 - (p[1] + p[3]), (cell == 3) - p[3]])


def _covariances(p: FloatArray) -> FloatArray:
    """Return the covariances of ``y1, y2, y1 y2`` in the order of `_PAIR`, without cancellation."""
    not_1 = p[0] + p[1]
    not_2 = p[0] + p[2]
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
