"""The dynamic model's likelihood, conditional on a sufficient statistic for the effects.

The statistic is the initial cell, the count of each cell before the last period, and the last cell
or, under a household effect, its number of ones: (7) and (8) of Honoré, Hu, Kyriazidou and Weidner
(2022). Given it, the model is an exponential family in the counts of ``y_k * lag_m``, which the
gammas multiply, and in the last ``y2``, which kappa does. Rho drops out.
"""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from choicemodels.binary._fixed._conditional._kernels import (
    LOG_WEIGHT,
    MEANS,
    NODE,
    TRIANGLE,
    dynamic_conditional,
)
from choicemodels.binary._fixed._sample import EffectKind, FixedEffectsSample
from choicemodels.binary._model._cells import GAMMAS, outcomes_of
from choicemodels.binary._model._histories import Evaluation, Histories, distinct
from choicemodels.core._checks import check_memory
from choicemodels.core._panel import Panel
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

LONG_SPELL = 50
SPLIT_SPELLS = (
    f"Cut the spells into parts of at most {LONG_SPELL} rows, each with its own unit id. The "
    "parts' scores are uncorrelated, so the standard errors stay valid."
)
# The blocks that multiply the five statistics.
STATISTIC_BLOCKS = (*GAMMAS, "kappa")
KAPPA = 4

# Where each entry of the statistics' covariance is in a node's triangle.
_IN_TRIANGLE = np.zeros((5, 5), int)
_IN_TRIANGLE[np.tril_indices(5)] = np.arange(15)
_IN_TRIANGLE = np.maximum(_IN_TRIANGLE, _IN_TRIANGLE.T)


class Spells:
    """The runs of consecutive periods in some histories, each reduced to its statistics.

    Attributes
    ----------
    observed : ndarray
        Each spell's five statistics.
    x_gamma : ndarray
        Its covariates.
    owner : ndarray
        Its history.
    long_work : float
        The steps of the recursion that spells over ``LONG_SPELL`` rows add to each evaluation.
    """

    def __init__(self, histories: Histories) -> None:
        spells, owner = histories.spells()
        last = spells.cell[spells.starts[1:] - 1]
        counts = spells.sums(spells.cell[:, None] == np.arange(4)) - (last[:, None] == np.arange(4))
        pairs = [y & lag for y in outcomes_of(spells.cell) for lag in outcomes_of(spells.lag)]
        observed = np.column_stack([spells.sums(np.column_stack(pairs)), outcomes_of(last)[1]])
        x_gamma = spells.covariates.x_gamma[spells.starts[:-1]]

        # Spells with the same start and covariates share a table of the recursion.
        group = _share_tables(distinct([spells.initial, *x_gamma.T], len(spells)), counts)
        long = spells.lengths > LONG_SPELL
        self.long_work = 0.0
        if long.any():
            self.long_work = _tables(group[long], counts[long])[1][np.unique(group[long])].sum()
        order = np.lexsort((spells.lengths, group))
        self._groups = np.append(np.unique(group[order], return_index=True)[1], len(order))
        self._sufficient = (spells.initial[order], counts[order].astype(np.int64), last[order])
        self._are_short = histories.lengths.max() <= 8
        self._latest: dict[bool, tuple[FloatArray, FloatArray]] = {}

        self.observed = observed[order]
        self.x_gamma = x_gamma[order]
        self.owner = owner[order]
        self._where = histories.covariates.where
        entries = (np.ones(len(order)), (self.owner, np.arange(len(order))))
        self.by_history = sparse.csr_array(entries, shape=(len(histories), len(order)))

    def _blocks(self) -> list[tuple[int, IntArray]]:
        """Return each statistic that the model has, with its parameters' positions."""
        places = enumerate(self._where[block] for block in STATISTIC_BLOCKS)
        return [(k, positions) for k, positions in places if len(positions)]

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """Return each spell's gammas and kappa."""
        result = np.zeros((len(self.x_gamma), 5))
        for k, positions in self._blocks():
            result[:, k] = self.x_gamma @ theta[positions]
        return result

    def nodes(self, coefficients: FloatArray, household: bool) -> FloatArray:
        """Describe the histories that share each spell's sufficient statistic; see `NODE`."""
        latest = self._latest.get(household)
        if latest is not None and np.array_equal(latest[0], coefficients):
            return latest[1]
        nodes = np.empty((len(coefficients), NODE))
        data = (*self._sufficient, coefficients, household, nodes)
        n_groups = len(self._groups) - 1
        map_chunks(
            lambda first, stop: dynamic_conditional(self._groups[first : stop + 1], *data),
            n_groups,
            16 if n_groups <= 16 and self._are_short else max(n_groups // 16, 1),
        )
        self._latest[household] = coefficients, nodes
        return nodes

    def scores(self, nodes: FloatArray, n_parameters: int) -> FloatArray:
        """Return each history's score: its statistics less their means, times the covariates."""
        errors = self.observed - nodes[:, MEANS]
        result = np.zeros((len(errors), n_parameters))
        for k, positions in self._blocks():
            result[:, positions] = errors[:, k, None] * self.x_gamma
        return self.by_history @ result

    def information(
        self, covariances: FloatArray, weights: FloatArray, n_parameters: int
    ) -> FloatArray:
        """Add up each spell's five-by-five matrix, as a matrix over the parameters."""
        weighted = self.x_gamma.T * weights[self.owner]
        result = np.zeros((n_parameters, n_parameters))
        for (k, rows), (m, columns) in combinations_with_replacement(self._blocks(), 2):
            product = (weighted * covariances[:, k, m]) @ self.x_gamma
            result[rows[:, None], columns] = result[columns[:, None], rows] = product
        return result


def covariances_of(nodes: FloatArray) -> FloatArray:
    """Return the covariance of the five statistics in each node."""
    return nodes[:, TRIANGLE][:, _IN_TRIANGLE]


class DynamicSample(FixedEffectsSample):
    """A panel with lags and no other time-varying covariates: a product over its spells."""

    def __init__(self, units: Histories, panel: Panel, effect_kind: EffectKind) -> None:
        super().__init__(units, panel, effect_kind)
        self.spells = Spells(self.histories)
        self._household = self.histories.covariates.has_kappa

    @cached_property
    def informative(self) -> BoolArray:
        """Whether each history's conditional likelihood depends on the parameters."""
        nodes = self.spells.nodes(np.zeros_like(self.spells.observed), self._household)
        return self.spells.by_history @ np.abs(nodes[:, TRIANGLE]).max(axis=1) > 1e-12

    def evaluate(self, theta: FloatArray, weights: FloatArray) -> Evaluation:
        spells = self.spells
        coefficients = spells.coefficients(theta)
        nodes = spells.nodes(coefficients, self._household)
        own_weight = np.einsum("ij,ij->i", coefficients, spells.observed)
        return Evaluation(
            spells.by_history @ np.minimum(own_weight - nodes[:, LOG_WEIGHT], 0.0),
            spells.scores(nodes, len(theta)),
            spells.information(covariances_of(nodes), weights, len(theta)),
        )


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
