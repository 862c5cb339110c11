"""The likelihood without fixed effects, summed over blocks of rows.

A large sample is never copied whole: each pass reads its blocks from the user's frame again.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from choicemodels.binary._model import Covariates, cell_log_weights, cell_probabilities
from choicemodels.core._problem import Problem, Sample
from choicemodels.numerics._jit import map_chunks
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._types import FloatArray, IntArray

R = TypeVar("R")
Rows = slice | IntArray

_BLOCK = 32768  # Rows read at once: enough to hide the cost of going through pandas.
_PIECE = 4096  # Rows computed on at once: few enough to stay in the processor's cache.
_KEPT_BYTES = 2**27
_PILOT_ROWS = 8192


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


class PooledSample(Sample):
    """Rows that are independent given their covariates and lags.

    Parameters
    ----------
    read : callable
        Returns the covariates of some rows.
    cell, lag : ndarray
        Each row's cell and lagged cell.
    unit_of_row : ndarray or None
        Each row's unit in a panel.
    """

    def __init__(
        self,
        read: Callable[[Rows], Covariates],
        cell: IntArray,
        lag: IntArray,
        unit_of_row: IntArray | None,
    ) -> None:
        self.read, self.cell, self.lag, self.unit_of_row = read, cell, lag, unit_of_row
        self.n_units = len(cell) if unit_of_row is None else int(unit_of_row.max()) + 1
        head = read(slice(0, _BLOCK))
        self.where = head.where
        one_row = head.take(slice(0, 1)).equations(lag[:1])
        edges = np.cumsum([0, *(z.shape[1] for z in one_row)])
        self.parts = [slice(edges[j], edges[j + 1]) for j in range(3)]
        if len(cell) <= _BLOCK:
            self.read = head.take
        elif 8 * len(cell) * sum(m.shape[1] for m in head.matrices()) <= _KEPT_BYTES:
            self.read = read(slice(None)).take

    def _map(self, function: Callable[[int, int], R]) -> list[R]:
        if len(self.cell) <= _BLOCK:
            return [function(0, len(self.cell))]
        with _thread_pools().limit(limits=1, user_api="blas"):
            return map_chunks(function, len(self.cell), _BLOCK)

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[slice, list[FloatArray]]]:
        block = self.read(slice(start, stop))
        for first in range(start, stop, _PIECE):
            rows = slice(first, min(first + _PIECE, stop))
            piece = block.take(slice(first - start, rows.stop - start))
            yield rows, piece.equations(self.lag[rows])

    def _index(self, designs: list[FloatArray], theta: FloatArray) -> FloatArray:
        return np.stack([z @ theta[part] for z, part in zip(designs, self.parts, strict=True)])

    def row_weights(self, weights: FloatArray, rows: Rows = slice(None)) -> FloatArray:
        """Return the weights of some rows, given those of the units."""
        return weights[rows if self.unit_of_row is None else self.unit_of_row[rows]]

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        values = np.empty(len(self.cell))

        def fill(start: int, stop: int) -> None:
            for rows, designs in self._pieces(start, stop):
                logs = cell_log_weights(self._index(designs, theta))
                values[rows] = _chosen(logs, self.cell[rows]) - np.log(np.exp(logs).sum(axis=0))

        self._map(fill)
        return values if self.unit_of_row is None else np.bincount(self.unit_of_row, values)

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        def block(start: int, stop: int) -> tuple[float, FloatArray, FloatArray]:
            value, gradient, hessian = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
            for rows, designs in self._pieces(start, stop):
                w, cell = self.row_weights(weights, rows), self.cell[rows]
                logs = cell_log_weights(self._index(designs, theta))
                p = np.exp(logs)
                total = p.sum(axis=0)
                p /= total
                value += w @ (_chosen(logs, cell) - np.log(total))
                for z, part, error in zip(designs, self.parts, _errors(p, cell), strict=True):
                    gradient[part] += (w * error) @ z
                pairs = combinations_with_replacement(range(3), 2)
                for (a, b), covariance in zip(pairs, _covariances(p), strict=True):
                    product = _weighted_product(designs[a], designs[b], w * covariance, a == b)
                    hessian[self.parts[a], self.parts[b]] += product
            return value, gradient, hessian

        values, gradients, hessians = zip(*self._map(block), strict=True)
        upper = np.triu(sum(hessians))
        return Derivatives(float(sum(values)), sum(gradients), upper + np.triu(upper, 1).T, True)

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        def block(start: int, stop: int) -> list[Any]:
            totals: list[Any] = [0.0, 0.0, 0.0]
            for rows, designs in self._pieces(start, stop):
                w, distinct = self.row_weights(weights, rows), {id(z): z for z in designs}
                done = {key: _weighted_product(z, z, w, True) for key, z in distinct.items()}
                totals = [total + done[id(z)] for total, z in zip(totals, designs, strict=True)]
            return totals

        sums, count = zip(*self._map(block), strict=True), self.row_weights(weights).sum()
        names = ("equation_1", "equation_2", "rho")
        return {name: sum(parts) / count for name, parts in zip(names, sums, strict=True)}

    def score_products(
        self, theta: FloatArray, weights: FloatArray, clusters: IntArray | None
    ) -> FloatArray:
        group = np.arange(len(self.cell)) if self.unit_of_row is None else self.unit_of_row
        factor = self.row_weights(np.sqrt(weights) if clusters is None else weights)
        group = group if clusters is None else clusters[group]
        order = None if (group[1:] >= group[:-1]).all() else np.argsort(group, kind="stable")

        def block(start: int, stop: int) -> tuple[FloatArray, IntArray, FloatArray]:
            rows = slice(start, stop) if order is None else order[start:stop]
            designs, mine = self.read(rows).equations(self.lag[rows]), group[rows]
            errors = _errors(cell_probabilities(self._index(designs, theta)), self.cell[rows])
            starts = np.flatnonzero(np.concatenate(([True], mine[1:] != mine[:-1], [True])))
            sums = np.hstack(
                [
                    sparse.csr_array((error * factor[rows], np.arange(len(mine)), starts)) @ z
                    for z, error in zip(designs, errors, strict=True)
                ]
            )
            # The groups at the two ends may go on in other blocks.
            ends = np.unique([0, len(sums) - 1])
            return sums[1:-1].T @ sums[1:-1], mine[starts[ends]], sums[ends]

        inner, groups, pieces = zip(*self._map(block), strict=True)
        starts = np.unique(np.concatenate(groups), return_index=True)[1]
        joined = np.add.reduceat(np.concatenate(pieces), starts)
        return sum(inner) + joined.T @ joined


def starting_values(problem: Problem, given: FloatArray) -> FloatArray:
    """Return zeros; or, in a large sample, a rough maximum on a small part of it."""
    sample, start = problem.sample, np.nan_to_num(given)
    n = len(sample.cell)
    if n < 4 * _PILOT_ROWS:
        return start
    rows = np.sort(np.random.default_rng(0).integers(n, size=max(_PILOT_ROWS, n // 30)))
    pilot = PooledSample(sample.read(rows).take, sample.cell[rows], sample.lag[rows], None)
    weights = sample.row_weights(problem.weights, rows)
    weights = weights / weights.mean()
    # Stopping early keeps a rare dummy, which may separate these rows, from running away.
    return maximize(
        lambda theta: pilot.derivatives(theta, weights), start, problem.box, max_iter=10, tol=1.0
    ).theta


def _chosen(values: FloatArray, cell: IntArray) -> FloatArray:
    return values[cell, np.arange(len(cell))]


def _errors(p: FloatArray, cell: IntArray) -> list[FloatArray]:
    """Return ``y1``, ``y2`` and ``y1 y2`` less their means."""
    return [(cell >> 1) - (p[2] + p[3]), (cell & 1) - (p[1] + p[3]), (cell == 3) - p[3]]


def _covariances(p: FloatArray) -> list[FloatArray]:
    """Return the upper triangle of the covariance of ``y1, y2, y1 y2``, without cancellation."""
    not_1, not_2 = p[0] + p[1], p[0] + p[2]
    return [
        not_1 * (p[2] + p[3]),
        p[0] * p[3] - p[1] * p[2],
        not_1 * p[3],
        not_2 * (p[1] + p[3]),
        not_2 * p[3],
        (not_1 + p[2]) * p[3],
    ]


def _weighted_product(a: FloatArray, b: FloatArray, w: FloatArray, square: bool) -> FloatArray:
    """Return ``a' diag(w) b``; a wide ``square`` one takes BLAS half the work."""
    if square and a.shape[1] > 24:
        scaled = a.T * np.sqrt(w)
        return scaled @ scaled.T
    return (a.T * w) @ b if a.shape[1] <= b.shape[1] else a.T @ (b.T * w).T
