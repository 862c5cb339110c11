"""The integral of a history's probability over its normal effects, with two derivatives.

The effects are ``root @ e`` for standard normal shocks ``e``. The quadrature is adaptive (Liu and
Pierce 1994): each history's nodes are centred on the mode of its posterior of ``e``, and scaled by
the curvature there. The score is the posterior mean of the score given ``e``. The information is
the posterior mean of the information given ``e``, less the variance of that score (Louis 1982).
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from choicemodels.binary._model._cells import STATISTICS, cell_log_weights, possible_cells
from choicemodels.binary._model._histories import Evaluation
from choicemodels.numerics._normal_rules import hermite_grid
from choicemodels.numerics._types import FloatArray, IntArray

# Rules of rising accuracy, by their nodes on an axis. The first are Gauss-Hermite. Where the
# effects are large, a posterior is a normal curve cut off by a steep edge, and an even grid does
# far better. Those rules also have the distance that they reach.
_GAUSS_HERMITE = (1, 6, 9, 13, 18, 25)
_EVEN = ((36, 13.0), (52, 17.0), (76, 22.0), (110, 28.0), (160, 36.0), (240, 40.0))
N_RULES = len(_GAUSS_HERMITE) + len(_EVEN)
# The coarsest rule that is tried, by the number of effects. For one, an even grid costs little.
FIRST_RULE = {1: len(_GAUSS_HERMITE), 2: 1}
# Effects this far from their mode have made every outcome certain.
_SATURATED = 150.0


def nodes_per_axis(level: int) -> int:
    """Return the size of a rule."""
    return (*_GAUSS_HERMITE, *(count for count, _ in _EVEN))[level]


@cache
def rule(level: int, n_shocks: int) -> tuple[FloatArray, FloatArray]:
    """Return nodes ``z``, and log-weights for a function that is already times exp(-z'z / 2)."""
    if level < len(_GAUSS_HERMITE):
        nodes, weights = hermite_grid((_GAUSS_HERMITE[level],) * n_shocks)
        return nodes, np.log(weights) + (nodes**2).sum(axis=0) / 2
    count, reach = _EVEN[level - len(_GAUSS_HERMITE)]
    # The grid is even in u, where z = 2 sinh(u), so that it thins out in the tails.
    axis, step = np.linspace(-np.arcsinh(reach / 2), np.arcsinh(reach / 2), count, retstep=True)
    u = np.stack([mesh.ravel() for mesh in np.meshgrid(*[axis] * n_shocks)])
    u = u[:, (np.sinh(u) ** 2).sum(axis=0) <= (reach / 2 + 0.1) ** 2]
    return 2 * np.sinh(u), np.log(2 * np.cosh(u) * step / np.sqrt(2 * np.pi)).sum(axis=0)


def root_entries(n_shocks: int) -> list[tuple[int, int]]:
    """Return the places in the lower triangle of the root, as (equation, shock)."""
    return [(k, m) for k in range(n_shocks) for m in range(k + 1)]


@dataclass(frozen=True)
class Batch:
    """Histories of one length, with one rule. Arrays are by history, then period.

    Attributes
    ----------
    index : ndarray
        ``z1, z2, rho`` with the effects at their means.
    cell : ndarray
        The outcomes.
    modes, scales : ndarray
        The shocks at a node ``z`` are ``mode + scale @ z``; a scale is lower triangular.
    level : int
        The rule.
    """

    index: FloatArray
    cell: IntArray
    modes: FloatArray
    scales: FloatArray
    level: int


class Posterior:
    """The weights of a batch's nodes, given the histories.

    Attributes
    ----------
    values : ndarray
        Each history's log-likelihood.
    shares : ndarray
        By history and node: the posterior weight.
    shocks : ndarray
        By history, shock and node.
    """

    def __init__(self, batch: Batch, root: FloatArray) -> None:
        n_shocks = root.shape[1]
        cells = possible_cells(n_shocks)
        nodes, log_weights = rule(batch.level, n_shocks)
        n, length = batch.cell.shape
        # One outcome has the statistic y1, and two have y1, y2 and y1 y2.
        self.statistics = STATISTICS[cells, : 2 * n_shocks - 1]
        self.observed = STATISTICS[batch.cell, : 2 * n_shocks - 1]

        # Odds are taken at the mode, and each node multiplies them by a factor.
        at_mode = batch.index.copy()
        at_mode[:2] += (root @ batch.modes.T)[:, :, None]
        logs = cell_log_weights(at_mode)
        self.odds = np.ascontiguousarray(np.exp(logs[cells]).transpose(1, 2, 0))
        offsets = (batch.scales.reshape(-1, n_shocks) @ nodes).reshape(n, n_shocks, -1)
        self.shocks = offsets + batch.modes[:, :, None]
        changes = np.clip(root[:n_shocks] @ offsets, -_SATURATED, _SATURATED)
        self.factors = np.empty((n, len(cells), len(log_weights)))
        self.factors[:, 0] = 1.0
        np.exp(changes[:, ::-1], out=self.factors[:, 1 : 1 + n_shocks])
        if n_shocks == 2:
            np.multiply(self.factors[:, 1], self.factors[:, 2], out=self.factors[:, 3])
        self.totals = self.odds @ self.factors

        joint = (self.observed[:, :, :n_shocks].sum(axis=1)[:, None] @ changes)[:, 0]
        joint += log_weights - np.einsum("nmq,nmq->nq", self.shocks, self.shocks) / 2
        # Logarithms are slow, so as many periods are multiplied first as cannot overflow.
        stride = int(650 // (n_shocks * max(changes.max(), -changes.min()) + 2))
        for first in range(0, length, stride):
            joint -= np.log(self.totals[:, first : first + stride].prod(axis=1))
        top = joint.max(axis=1)
        self.shares = np.exp(joint - top[:, None])
        mass = self.shares.sum(axis=1)
        self.shares /= mass[:, None]
        chosen = np.take_along_axis(logs, batch.cell[None].astype(np.intp), 0)[0].sum(axis=1)
        volume = np.log(np.diagonal(batch.scales, axis1=1, axis2=2)).sum(axis=1)
        self.values = chosen + volume + top + np.log(mass)

    def derivatives(self, designs: list[FloatArray], weights: FloatArray) -> Evaluation:
        """Differentiate by the coefficients of each index in turn, then by the root's entries.

        ``designs`` has each index's covariates, by history, period and coefficient.
        """
        n, length, n_nodes = self.totals.shape
        scaled = self.odds[:, None] * self.statistics.T[:, None]
        means = scaled.reshape(n, -1, scaled.shape[-1]) @ self.factors
        means = means.reshape(n, -1, length, n_nodes)
        means *= np.reciprocal(self.totals)[:, None]
        scores, between = self._score_moments(means, designs, weights)
        within = self._mean_information(means, designs, weights)
        return Evaluation(self.values, scores, within - between)

    def _score_moments(
        self, means: FloatArray, designs: list[FloatArray], weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the posterior mean of each history's score, and the sum of its variances."""
        n, n_shocks, n_nodes = self.shocks.shape
        entries = root_entries(n_shocks)
        edges = np.cumsum([0, *(design.shape[2] for design in designs)])
        # By parameter, history and node: what the score subtracts from the observed statistics.
        fitted = np.empty((edges[-1] + len(entries), n, n_nodes))
        seen = np.zeros((len(fitted), n))
        for j, design in enumerate(designs):
            block = slice(edges[j], edges[j + 1])
            np.matmul(design.transpose(0, 2, 1), means[:, j], out=fitted[block].transpose(1, 0, 2))
            seen[block] = np.einsum("ntk,nt->kn", design, self.observed[:, :, j])
        excess = means[:, :n_shocks].sum(axis=2) - self.observed.sum(axis=1)[:, :n_shocks, None]
        for row, (k, m) in zip(fitted[edges[-1] :], entries, strict=True):
            np.multiply(excess[:, k], self.shocks[:, m], out=row)

        average = np.einsum("knq,nq->kn", fitted, self.shares)
        fitted -= average[:, :, None]
        fitted *= np.sqrt(self.shares * weights[:, None])
        flat = fitted.reshape(len(fitted), -1)
        return (seen - average).T, flat @ flat.T

    def _mean_information(
        self, means: FloatArray, designs: list[FloatArray], weights: FloatArray
    ) -> FloatArray:
        """Return the sum over histories of the posterior mean of the information given ``e``."""
        n, n_shocks, n_nodes = self.shocks.shape
        # The root's entries have a shock as their covariate, so each covariance of two statistics
        # is averaged with the weights times 1, times each shock, and times their products.
        moments = list(combinations_with_replacement(range(n_shocks + 1), 2))
        weighted = np.empty((n, len(moments), n_nodes))
        np.multiply(self.shares, weights[:, None], out=weighted[:, 0])
        for place, (a, b) in list(enumerate(moments))[1:]:
            np.multiply(weighted[:, a], self.shocks[:, b - 1], out=weighted[:, place])
        pairs = list(combinations_with_replacement(range(len(designs)), 2))
        stacked = np.empty((n, len(pairs), *means.shape[2:]))
        for place, (j, k) in enumerate(pairs):
            # A statistic is its own square, and the product of two others is y1 y2.
            np.multiply(means[:, j], means[:, k], out=stacked[:, place])
            np.subtract(means[:, j if j == k else 2], stacked[:, place], out=stacked[:, place])
        averaged = stacked.reshape(n, -1, n_nodes) @ weighted.transpose(0, 2, 1)
        averaged = averaged.reshape(n, len(pairs), -1, len(moments))
        covariance = {}
        for place, (j, k) in enumerate(pairs):
            covariance[j, k] = covariance[k, j] = averaged[:, place].reshape(-1, len(moments))

        entries = root_entries(n_shocks)
        rows = [design.reshape(n * design.shape[1], -1) for design in designs]
        blocks = []
        for j, x in enumerate(rows):
            with_others = [(x.T * covariance[j, k][:, 0]) @ other for k, other in enumerate(rows)]
            with_root = x.T @ np.column_stack([covariance[j, k][:, 1 + m] for k, m in entries])
            blocks.append(np.hstack([*with_others, with_root]))
        upper = np.vstack(blocks)
        corner = [
            [
                covariance[j, k][:, moments.index((1 + min(a, b), 1 + max(a, b)))].sum()
                for k, b in entries
            ]
            for j, a in entries
        ]
        return np.vstack([upper, np.hstack([upper[:, -len(entries) :].T, corner])])
