"""The dynamic model's likelihood, conditional on a sufficient statistic for the effects.

The statistic is the initial cell, the count of each cell before the last period, and the last cell
or, under a household effect, its number of ones: (7) and (8) of Honoré, Hu, Kyriazidou and Weidner
(2022). Given it, the model is an exponential family in the counts of ``y_k * lag_m``, which the
gammas multiply, and in the last ``y2``, which kappa does. Rho drops out.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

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
# Each cell with its two outcomes swapped.
_MIRROR = np.array([0, 2, 1, 3])

# Where each entry of the statistics' covariance is in a node's triangle.
_IN_TRIANGLE = np.zeros((4, 4), int)
_IN_TRIANGLE[np.tril_indices(4)] = np.arange(10)
_IN_TRIANGLE = np.maximum(_IN_TRIANGLE, _IN_TRIANGLE.T)


class Peers(NamedTuple):
    """By spell, the histories with its statistic: log-weight, and the statistics' moments."""

    log_weights: FloatArray
    means: FloatArray
    covariances: FloatArray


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
        self._initial = spells.initial[order]
        self._counts = counts[order].astype(np.int64)
        self._most = np.maximum.reduceat(self._counts, self._groups[:-1])
        self._endings = np.column_stack([last, _MIRROR[last]])[order]
        self._are_short = histories.lengths.max() <= 8
        self._latest: tuple[FloatArray, FloatArray] | None = None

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

    def _recurse(self, coefficients: FloatArray) -> FloatArray:
        """Return the nodes of each spell's counts with its own last cell, and with the mirror."""
        if self._latest is not None and np.array_equal(self._latest[0], coefficients):
            return self._latest[1]
        nodes = np.empty((2, len(coefficients), NODE))
        data = (self._initial, self._counts, self._endings, coefficients)

        def fill(first: int, stop: int) -> None:
            most = self._most[first:stop]
            table = np.empty((4 * (most[:, 1:] + 1).prod(axis=1).max(), NODE))
            work = np.empty((8, NODE))
            dynamic_conditional(self._groups[first : stop + 1], *data, most, table, work, nodes)

        n_groups = len(self._most)
        map_chunks(fill, n_groups, 16 if n_groups <= 16 and self._are_short else n_groups // 16 + 1)
        self._latest = coefficients, nodes
        return nodes

    def peers(self, coefficients: FloatArray, household: bool) -> Peers:
        """Describe the histories that share each spell's sufficient statistic."""
        nodes = self._recurse(coefficients)
        last_y2 = outcomes_of(self._endings.T)[1]
        logs = nodes[..., LOG_WEIGHT] + coefficients[:, KAPPA] * last_y2
        means = np.concatenate([nodes[..., MEANS], last_y2[..., None]], axis=2)
        covariances = np.zeros((len(coefficients), 5, 5))
        if not household:
            covariances[:, :4, :4] = nodes[0, :, TRIANGLE][:, _IN_TRIANGLE]
            return Peers(logs[0], means[0], covariances)

        # A household effect cannot tell which spouse was the last period's one.
        logs[1, last_y2[0] == last_y2[1]] = -np.inf
        log_weights = np.logaddexp(*logs)
        own, mirrored = np.exp(logs - log_weights)[..., None]
        triangles = own * nodes[0, :, TRIANGLE] + mirrored * nodes[1, :, TRIANGLE]
        covariances[:, :4, :4] = triangles[:, _IN_TRIANGLE]
        gap = means[1] - means[0]
        covariances += (own * mirrored * gap)[:, :, None] * gap[:, None]
        return Peers(log_weights, means[0] + mirrored * gap, covariances)

    def scores(self, peers: Peers, n_parameters: int) -> FloatArray:
        """Return each history's score: its statistics less their means, times the covariates."""
        errors = self.observed - peers.means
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


class DynamicSample(FixedEffectsSample):
    """A panel with lags and no other time-varying covariates: a product over its spells."""

    def __init__(self, units: Histories, panel: Panel, effect_kind: EffectKind) -> None:
        super().__init__(units, panel, effect_kind)
        self.spells = Spells(self.histories)
        self._household = self.histories.covariates.has_kappa

    @cached_property
    def informative(self) -> BoolArray:
        """Whether each history's conditional likelihood depends on the parameters."""
        peers = self.spells.peers(np.zeros_like(self.spells.observed), self._household)
        return self.spells.by_history @ np.trace(peers.covariances, axis1=1, axis2=2) > 1e-12

    def evaluate(self, theta: FloatArray, weights: FloatArray) -> Evaluation:
        spells = self.spells
        coefficients = spells.coefficients(theta)
        peers = spells.peers(coefficients, self._household)
        own_weight = np.einsum("ij,ij->i", coefficients, spells.observed)
        return Evaluation(
            spells.by_history @ np.minimum(own_weight - peers.log_weights, 0.0),
            spells.scores(peers, len(theta)),
            spells.information(peers.covariances, weights, len(theta)),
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
