"""Likelihoods conditional on a sufficient statistic for the fixed effects.

The equation numbers are those of Honoré, Hu, Kyriazidou and Weidner (2022). In the static model,
(4) and (5), the statistic is each outcome's total. In the dynamic one it is the initial cell, the
count of each cell before the last period, and the last cell (7) or its number of ones (8).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from choicemodels.binary._conditional_kernels import NODE, dynamic_conditional, static_conditional
from choicemodels.binary._histories import Histories, distinct
from choicemodels.core._checks import check_memory
from choicemodels.core._design import gram
from choicemodels.core._problem import Sample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

NO_LIKELIHOOD = (
    "With lags, fixed effects and time-varying covariates together, no statistic is sufficient for "
    "the effects, so there is no conditional likelihood to score. The estimates come from moment "
    "conditions: test them with wald_test, or set features_1=() and features_2=()."
)
LONG_SPELL = 50
SPLIT_SPELLS = (
    f"Cut the spells into parts of at most {LONG_SPELL} rows, each with its own unit id. The "
    "parts' scores are uncorrelated, so the standard errors stay valid."
)


class EffectsSample(Sample):
    """A panel with fixed effects, held as its distinct histories. Subclasses have a likelihood.

    Attributes
    ----------
    histories : Histories
        The distinct histories.
    kind : ndarray
        Each unit's place among them.
    n_effects : int
        One for a household effect, two for individual ones.
    """

    def __init__(self, units: Histories, unit_of_row: IntArray, n_effects: int) -> None:
        self.n_units, self.unit_of_row, self.n_effects = len(units), unit_of_row, n_effects
        self.histories, self.kind = units.collapse()
        self.where = self.histories.covariates.where

    def by_kind(self, weights: FloatArray) -> FloatArray:
        """Return the total weight of the units that have each history."""
        return np.bincount(self.kind, weights, len(self.histories)).astype(float, copy=False)

    @property
    def informative(self) -> BoolArray:
        """Whether each history's conditional likelihood depends on the parameters."""
        raise NotImplementedError

    def evaluate(
        self, theta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each history's log-likelihood and score, and their weighted information."""
        raise ValueError(NO_LIKELIHOOD)

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self.evaluate(theta, np.zeros(len(self.histories)))[0][self.kind]

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, scores, _ = self.evaluate(theta, np.zeros(len(self.histories)))
        return values[self.kind], scores[self.kind]

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        w = self.by_kind(weights)
        values, scores, information = self.evaluate(theta, w)
        return Derivatives(float(w @ values), w @ scores, information, True)

    def within(self, x: FloatArray) -> FloatArray:
        """Return covariates less their means in each history."""
        return x - self.histories.means(x)[self.histories.owner]

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        """Return second moments of what the effects leave of the covariates."""
        h, c = self.histories, self.histories.covariates
        w = self.by_kind(weights)[h.owner]
        w = w / w.sum()
        base = block_diag(gram(self.within(c.x1), w), gram(self.within(c.x2), w))
        if c.has_kappa:
            # A household effect leaves the difference between the two equations' levels.
            levels = h.means(np.hstack([-c.x1, c.x2, c.g]))
            base = np.pad(base, (0, c.g.shape[1])) + gram(levels, h.sums(w))
        lags = gram(np.hstack([c.g * (h.lag >> 1)[:, None], c.g * (h.lag & 1)[:, None]]), w)
        return {"base": base, "lags_1": lags, "lags_2": lags, "rho": gram(c.r, w)}


class StaticSample(EffectsSample):
    """The conditional likelihood of the static model with individual effects."""

    @cached_property
    def informative(self) -> BoolArray:
        h = self.histories
        return h.sums(h.cell != h.cell[h.starts[h.owner]]) > 0

    @cached_property
    def _movers(self) -> tuple[Histories, FloatArray, IntArray]:
        c = self.histories.covariates
        parts = [self.within(c.x1), self.within(c.x2), c.r]
        design = np.ascontiguousarray(np.hstack(parts)[self.informative[self.histories.owner]])
        movers = self.histories.take(np.flatnonzero(self.informative))
        longest = float(movers.lengths.max(initial=0))
        check_memory(40 * longest**3, "The conditional likelihood", "Split the longest units.")
        return movers, design, np.cumsum([0, *(part.shape[1] for part in parts)])

    def evaluate(
        self, theta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        movers, design, edges = self._movers
        parts = [slice(edges[j], edges[j + 1]) for j in range(3)]
        index = np.column_stack([design[:, part] @ theta[part] for part in parts])
        w = weights[self.informative]
        values, scores = np.empty(len(movers)), np.empty((len(movers), len(theta)))

        def chunk(start: int, stop: int) -> FloatArray:
            total, mine = np.zeros((len(theta), len(theta))), slice(start, stop)
            data = (movers.starts[start : stop + 1], movers.cell, index, design, edges)
            static_conditional(*data, w[mine], values[mine], scores[mine], total)
            return total

        information = sum(map_chunks(chunk, len(movers), 2048), np.zeros((len(theta),) * 2))
        all_values, all_scores = np.zeros(len(weights)), np.zeros((len(weights), len(theta)))
        all_values[self.informative], all_scores[self.informative] = values, scores
        return all_values, all_scores, (information + information.T) / 2


class DynamicSample(EffectsSample):
    """The conditional likelihood of the dynamic model: a product over spells between gaps.

    Attributes
    ----------
    long_work : float
        The steps of the recursion that spells over ``LONG_SPELL`` rows add to each evaluation.
    """

    def __init__(self, units: Histories, unit_of_row: IntArray, n_effects: int) -> None:
        super().__init__(units, unit_of_row, n_effects)
        spells, owner = self.histories.spells()
        cell, lag, last = spells.cell, spells.lag, spells.cell[spells.starts[1:] - 1]
        counts = spells.sums(cell[:, None] == np.arange(4)) - (last[:, None] == np.arange(4))
        pairs = [y & x for y in (cell >> 1, cell & 1) for x in (lag >> 1, lag & 1)]
        observed = np.column_stack([spells.sums(np.column_stack(pairs)), last & 1])
        g = spells.covariates.g[spells.starts[:-1]]
        group = _share_tables(distinct([spells.initial, *g.T], len(spells)), counts)
        long = spells.lengths > LONG_SPELL
        self.long_work = 0.0
        if long.any():
            self.long_work = _tables(group[long], counts[long])[1][np.unique(group[long])].sum()
        order = np.lexsort((spells.lengths, group))
        self._groups = np.append(np.unique(group[order], return_index=True)[1], len(order))
        self._statistic = (spells.initial[order], counts[order].astype(np.int64), last[order])
        self._observed, self._g, self._owner = observed[order], g[order], owner[order]
        entries = (np.ones(len(order)), (self._owner, np.arange(len(order))))
        self._by_history = sparse.csr_array(entries, shape=(len(self.histories), len(order)))
        self._n_statistics = 5 if n_effects == 1 else 4
        self._latest: tuple[FloatArray, FloatArray] | None = None

    def _nodes(self, coefficients: FloatArray) -> FloatArray:
        if self._latest is not None and np.array_equal(self._latest[0], coefficients):
            return self._latest[1]
        nodes = np.empty((len(coefficients), NODE))
        data = (*self._statistic, coefficients, self.n_effects == 1, nodes)
        n_groups = len(self._groups) - 1
        small = n_groups <= 16 and self.histories.lengths.max() <= 8
        map_chunks(
            lambda start, stop: dynamic_conditional(self._groups[start : stop + 1], *data),
            n_groups,
            16 if small else max(n_groups // 16, 1),
        )
        self._latest = coefficients, nodes
        return nodes

    @cached_property
    def informative(self) -> BoolArray:
        spread = np.abs(self._nodes(np.zeros((len(self._g), 5)))[:, 6:]).max(axis=1)
        return self._by_history @ spread > 1e-12

    def evaluate(
        self, theta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        g, n, width = self._g, self._n_statistics, self._g.shape[1]
        coefficients = np.zeros((len(g), 5))
        coefficients[:, :n] = g @ theta[: n * width].reshape(n, width).T
        nodes = self._nodes(coefficients)
        values = np.minimum(np.einsum("ij,ij->i", coefficients, self._observed) - nodes[:, 0], 0.0)
        errors, w = self._observed - nodes[:, 1:6], weights[self._owner]
        scores, information = np.zeros((len(g), len(theta))), np.zeros((len(theta), len(theta)))
        parts = [slice(k * width, (k + 1) * width) for k in range(n)]
        for k, part in enumerate(parts):
            scores[:, part] = errors[:, k, None] * g
            for m, other in enumerate(parts[: k + 1]):
                product = (g.T * (w * nodes[:, 6 + k * (k + 1) // 2 + m])) @ g
                information[part, other] = information[other, part] = product
        return self._by_history @ values, self._by_history @ scores, information


def _tables(group: IntArray, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each group's largest counts, and the steps that fill one table for all its spells."""
    most = np.zeros((group.max() + 1, 4))
    np.maximum.at(most, group, counts)
    return most, np.minimum(np.prod(most + 1, axis=1), (counts.sum(axis=1).max() + 3) ** 4 / 24)


def _share_tables(group: IntArray, counts: FloatArray) -> IntArray:
    """Split the groups of spells for which one table each is less work than a common one."""
    most, common = _tables(group, counts)
    split = (np.bincount(group, np.prod(counts + 1, axis=1)) < common)[group]
    largest = np.prod(np.where(split[:, None], counts, most[group])[:, 1:] + 1, axis=1).max()
    check_memory(2 * 32.0 * NODE * largest, "The conditional likelihood", SPLIT_SPELLS)
    return np.where(split, len(most) + np.arange(len(group)), group)
