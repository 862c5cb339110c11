"""One type's logit on grouped choices: what the E-step and the M-step are made of.

With choice values ``v = z theta + offset``, a choice adds ``v_a - log sum_b exp(v_b)`` to the
log-likelihood and ``z_a - sum_b P_b z_b`` to its gradient. The information is the variance of
``z`` under ``P`` (McFadden 1974).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray, IntArray

# The rows that are multiplied together, so that they stay in the core's own cache.
_BLOCK = 4096


@dataclass(frozen=True)
class Choices:
    """Observed choices, sorted by unit. Choices made in the same situation share a cell.

    Unit ``i`` made those from ``starts[i]`` up to ``starts[i + 1]``. All arrays are int64.
    """

    starts: IntArray
    cell: IntArray
    action: IntArray
    n_cells: int
    _chosen: dict[int, IntArray] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_units(self) -> int:
        return len(self.starts) - 1

    def chosen(self, n_actions: int) -> IntArray:
        """Return each choice's flat position in a table of shape (n_cells, n_actions)."""
        if n_actions not in self._chosen:
            self._chosen[n_actions] = self.cell * n_actions + self.action
        return self._chosen[n_actions]

    def total(self, table: FloatArray) -> FloatArray:
        """Sum a table of shape (n_cells, n_actions) over each unit's choices."""
        return np.add.reduceat(table.take(self.chosen(table.shape[1])), self.starts[:-1])

    def counts(self, weights: FloatArray, n_actions: int) -> FloatArray:
        """Return the weight on each action in each cell, given each unit's."""
        counts = np.zeros(n_actions * self.n_cells)
        _spread(self.starts, self.chosen(n_actions), np.ascontiguousarray(weights), counts)
        return counts.reshape(-1, n_actions).T

    def mass(self, weights: FloatArray) -> FloatArray:
        """Return the weight in each cell, given each unit's."""
        mass = np.zeros(self.n_cells)
        _spread(self.starts, self.cell, np.ascontiguousarray(weights), mass)
        return mass


class Quadratic(NamedTuple):
    """A further term in each unit's log-likelihood: ``value + slope d - d' curvature d / 2``.

    Here ``d = theta - centre``. ``value`` and ``slope`` have a row for each unit, or are zero.
    """

    centre: FloatArray
    value: FloatArray | float
    slope: FloatArray | float
    curvature: FloatArray


class LinearValues(NamedTuple):
    """One type's choice values, ``features @ theta + offset``, by cell and action.

    Both arrays are C-contiguous. An unavailable action has an offset of ``-inf``.
    """

    features: FloatArray
    offset: FloatArray
    extra: Quadratic | None = None

    def at(self, theta: FloatArray) -> FloatArray:
        """Return the choice values, of shape (actions, cells)."""
        values = (self.features.reshape(-1, len(theta)) @ theta).reshape(self.offset.shape)
        return np.add(values.T, self.offset.T, order="C")

    def spread(self, mass: FloatArray) -> FloatArray:
        """Return the features' second moments about their means over the available actions.

        ``mass`` weights the cells. A feature without any spread gets its size, or else one.
        """
        available = np.isfinite(self.offset)
        even = available / available.sum(axis=1, keepdims=True)
        weights = (even * (mass / mass.sum())[:, None]).ravel()
        mean = even[:, None] @ self.features
        centred = (self.features - mean).reshape(len(weights), -1)
        moments = (centred.T * weights) @ centred
        spread = moments.diagonal()
        size = spread + mass @ mean[:, 0] ** 2 / mass.sum()
        if (still := spread <= 1e-16 * size).any():
            moments[still] = moments[:, still] = 0.0
            moments[still, still] = np.where(size > 0, size, 1.0)[still]
        return moments

    def with_curvature(self, theta: FloatArray, curvature: FloatArray) -> "LinearValues":
        """Add a curvature for each unit of weight, leaving the gradient at ``theta`` as it is."""
        extra = self.extra or Quadratic(theta, 0.0, 0.0, 0 * curvature)
        return self._replace(extra=extra._replace(curvature=extra.curvature + curvature))


@kernel(**LEAN)
def _spread(starts: IntArray, cell: IntArray, weights: FloatArray, mass: FloatArray) -> None:
    for i in range(len(weights)):
        weight, mine = weights[i], cell[starts[i] : starts[i + 1]]
        for row in range(len(mine)):
            mass[np.uint64(mine[row])] += weight


@kernel(fastmath={"contract"}, **LEAN)
def _tabulate(features: FloatArray, p: FloatArray, log_p: FloatArray, out: FloatArray) -> None:
    """Write each choice's score, and then its log probability, along the last axis."""
    n_cells, n_actions, n = features.shape
    for c in range(n_cells):
        for a in range(n_actions):
            out[c, a, n] = max(log_p[a, c], -1e100)
        if n_actions == 2:
            p0, p1 = p[0, c], p[1, c]
            for k in range(n):
                gap = features[c, 1, k] - features[c, 0, k]
                out[c, 0, k], out[c, 1, k] = -p1 * gap, p0 * gap
            continue
        for k in range(n):
            mean = 0.0
            for a in range(n_actions):
                mean += p[a, c] * features[c, a, k]
            for a in range(n_actions):
                out[c, a, k] = features[c, a, k] - mean


@kernel(**LEAN)
def _by_unit(starts: IntArray, chosen: IntArray, table: FloatArray, out: FloatArray) -> None:
    """Sum each unit's rows of a table, four columns at a time to keep the sums in registers."""
    for i in range(len(out)):
        mine = chosen[starts[i] : starts[i + 1]]
        for block in range(table.shape[1]):
            s0 = s1 = s2 = s3 = 0.0
            for j in range(len(mine)):
                row = np.uint64(mine[j])
                s0 += table[row, block, 0]
                s1 += table[row, block, 1]
                s2 += table[row, block, 2]
                s3 += table[row, block, 3]
            out[i, block, 0], out[i, block, 1], out[i, block, 2], out[i, block, 3] = s0, s1, s2, s3


class Logit:
    """`LinearValues` at one parameter vector: each unit's log-likelihood and its gradient."""

    def __init__(self, choices: Choices, linear: LinearValues, theta: FloatArray) -> None:
        self.choices = choices
        self.extra = linear.extra
        self.theta = theta
        n = len(theta)
        values = linear.at(theta)
        self.p, surplus = softmax(values)
        values -= surplus
        table = np.zeros((*linear.offset.shape, 4 * (n // 4 + 1)))
        _tabulate(linear.features, self.p, values, table)
        self._table = table.reshape(-1, table.shape[2])

    def _add_extra(self, totals: FloatArray) -> FloatArray:
        """Add the further term to rows, one for each unit, that are laid out like the table's."""
        if (extra := self.extra) is not None:
            n = len(self.theta)
            d = self.theta - extra.centre
            totals[:, n] += extra.value + np.sum(extra.slope * d, -1) - d @ extra.curvature @ d / 2
            totals[:, :n] += extra.slope - extra.curvature @ d
        return totals

    @cached_property
    def _totals(self) -> FloatArray:
        choices = self.choices
        blocks = self._table.reshape(len(self._table), -1, 4)
        sums = np.empty((choices.n_units, *blocks.shape[1:]))
        _by_unit(choices.starts, choices.chosen(len(self.p)), blocks, sums)
        return self._add_extra(sums.reshape(len(sums), -1))

    @property
    def values(self) -> FloatArray:
        return self._totals[:, len(self.theta)]

    @property
    def scores(self) -> FloatArray:
        return self._totals[:, : len(self.theta)]

    def summed(self, weights: FloatArray, counts: FloatArray) -> Derivatives:
        """Return the weighted sum over units from their `Choices.counts`, without the rows."""
        n = len(self.theta)
        total = counts.T.ravel() @ self._table
        information = self._variance(counts.sum(axis=0))
        if self.extra is not None:
            total += weights @ self._add_extra(np.zeros((len(weights), len(total))))
            information += weights.sum() * self.extra.curvature
        return Derivatives(float(total[n]), total[:n], information, True)

    def _variance(self, mass: FloatArray) -> FloatArray:
        """Sum the variance of the scores over the cells, with weights."""
        if len(self.p) != 2:
            return self._gram(self.p * mass)
        # The two scores are -P_1 and P_0 times one vector, so their product is minus its variance.
        total = self._sum_products(self._table[::2], self._table[1::2], mass)
        return -(total + total.T) / 2

    def _gram(self, mass: FloatArray) -> FloatArray:
        """Sum the scores' outer products, with weights of shape (actions, cells)."""
        return self._sum_products(self._table, self._table, mass.T.ravel())

    def _sum_products(self, left: FloatArray, right: FloatArray, mass: FloatArray) -> FloatArray:
        n = len(self.theta)
        total = np.zeros((n, left.shape[1]))
        for start in range(0, len(mass), _BLOCK):
            rows = slice(start, start + _BLOCK)
            total += np.multiply(left[rows, :n].T, mass[rows], order="C") @ right[rows]
        return total[:, :n]

    def products(self, weights: FloatArray) -> FloatArray:
        """Return the weighted sum of the outer products of the single choices' scores."""
        total = self._gram(self.choices.counts(weights, len(self.p)))
        if self.extra is not None and isinstance(slope := self.extra.slope, np.ndarray):
            total += (slope.T * weights) @ slope
        return total

    def cross_information(
        self, weights: FloatArray, slopes: FloatArray, first: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the information between these features and others, and the others' scores by unit.

        ``slopes`` is laid out like the features, and ``first`` like the further term's slope.
        """
        choices = self.choices
        centred = slopes - np.einsum("ac,cak->ck", self.p, slopes)[:, None]
        centred = centred.reshape(len(self._table), -1)
        mass = (self.p * choices.mass(weights)).T.reshape(-1, 1)
        information = (self._table[:, : len(self.theta)] * mass).T @ centred
        chosen = choices.chosen(len(self.p))
        shape = (choices.n_units, len(centred))
        scores = sparse.csr_array((np.ones(len(chosen)), chosen, choices.starts), shape) @ centred
        if first is not None and self.extra is not None:
            information += (np.transpose(self.extra.slope) * weights) @ first
            scores += first
        return information, scores

    def information(self, weights: FloatArray) -> FloatArray:
        """Return minus the Hessian of the weighted sum over units."""
        total = self._variance(self.choices.mass(weights))
        return total if self.extra is None else total + weights.sum() * self.extra.curvature
