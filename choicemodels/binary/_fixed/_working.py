"""The working distribution of the fixed effects: normal, with a mean for each initial cell.

No estimate needs it to be right. It gives the projected score its instruments, and predictions and
simulations their effects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from choicemodels.binary._fixed._sample import EffectKind
from choicemodels.binary._model._cells import add_lag_effects, cell_odds, outcomes_of
from choicemodels.binary._model._effects import EffectsGrid
from choicemodels.binary._model._effects_kernels import mix_histories
from choicemodels.binary._model._histories import Histories
from choicemodels.core._design import gram
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

_LARGEST_LOADING = 10.0
# A faint pull to the starting values keeps the fit finite where some initial cell never moves.
_PULL = 0.02


@dataclass(frozen=True)
class WorkingDistribution:
    """The pair of effects ``mean[initial cell] + root @ e``, for standard normal ``e``."""

    mean: FloatArray
    root: FloatArray

    @classmethod
    def standard(cls, kind: EffectKind) -> "WorkingDistribution":
        """Return standard normal effects."""
        return cls(np.zeros((4, 2)), kind.loadings.copy())

    def grid(self, size: int | None = None) -> EffectsGrid:
        """Return a grid with ``size`` points along each axis."""
        n_shocks = self.root.shape[1]
        axis = np.linspace(-4.2, 4.2, size or (31 if n_shocks == 1 else 13))
        return EffectsGrid.on_axes(self.root, [axis] * n_shocks, radius=4.3)

    def describe(self) -> pd.DataFrame:
        """Return the means, standard deviations and correlation, for each initial cell."""
        covariance = self.root @ self.root.T
        sd = np.sqrt(np.diag(covariance))
        table = pd.DataFrame(self.mean, columns=["mean_1", "mean_2"])
        correlation = covariance[0, 1] / sd.prod() if sd.prod() > 0 else 0.0
        return table.assign(sd_1=sd[0], sd_2=sd[1], correlation=correlation)


@dataclass(frozen=True)
class WorkingModel:
    """The likelihood of some histories under a working distribution.

    Its vector of parameters is ``theta``, then the effects' means for each initial cell that
    occurs, then the entries of the root.

    Attributes
    ----------
    histories, weights, kind
        The data, and the kind of their effects.
    centred : bool
        Whether the effects also absorb each history's mean index.
    """

    histories: Histories
    weights: FloatArray
    kind: EffectKind
    centred: bool = False

    def fit(self, theta: FloatArray, box: Box) -> tuple[WorkingDistribution, FloatArray]:
        """Fit the distribution, and the parameters that are free in ``box``."""
        n_theta = len(theta)
        index = self._index(theta)
        start = np.concatenate([theta, *self._starting_values(index)])
        wide = self._widen(box, len(start))
        pull = _PULL * wide.metric

        def derivatives(point: FloatArray) -> Derivatives:
            moved = self._index(point[:n_theta]) if box.free.any() else index.copy()
            values, scores = self._scores(moved, self._distribution(point[n_theta:]), box)
            gap = point - start
            gradient = -pull @ gap
            gradient[wide.free] += self.weights @ scores
            curvature = pull.copy()
            curvature[np.ix_(wide.free, wide.free)] += gram(scores, self.weights)
            value = self.weights @ values - gap @ pull @ gap / 2
            return Derivatives(float(value), gradient, curvature)

        point = maximize(derivatives, start, wide, max_iter=60, tol=0.05).theta
        return self._distribution(point[n_theta:]), point[:n_theta]

    def _index(self, theta: FloatArray) -> FloatArray:
        histories = self.histories
        base = histories.covariates.base(theta)
        if self.centred:
            base = histories.centre(base, self.kind.loadings)
        return add_lag_effects(base, histories.covariates.gamma(theta), histories.lag)

    @cached_property
    def _initial_cells(self) -> tuple[IntArray, IntArray]:
        """The initial cells that occur, and each history's place among them."""
        return np.unique(self.histories.initial, return_inverse=True)

    def _starting_values(self, index: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return means that offset the average index, and the entries of a standard root."""
        loadings = self.kind.loadings
        row_weights = self.weights[self.histories.owner]
        level = -(index[:2] + index[2] / 2) @ row_weights / row_weights.sum()
        means = np.tile(level @ loadings / loadings.sum(axis=0), len(self._initial_cells[0]))
        return means, (self.kind.root_basis * loadings).max(axis=(1, 2))

    def _widen(self, box: Box, size: int) -> Box:
        """Return the box of the whole vector."""
        n_added = size - len(box.free)
        limit = np.full(size, np.inf)
        limit[-len(self.kind.root_basis) :] = _LARGEST_LOADING
        free = np.append(box.free, np.ones(n_added, bool))
        metric = block_diag(box.metric, np.eye(n_added))
        leader = None
        if box.leader is not None:
            leader = np.append(box.leader, np.arange(len(box.free), size))
        return Box(-limit, limit, np.isfinite(limit), free, metric, leader)

    def _distribution(self, values: FloatArray) -> WorkingDistribution:
        kind = self.kind
        present = self._initial_cells[0]
        levels, entries = np.split(values, [len(present) * kind.n_effects])
        means = levels.reshape(len(present), -1) @ kind.loadings.T
        mean = np.tile(means.mean(axis=0), (4, 1))
        mean[present] = means
        return WorkingDistribution(mean, np.tensordot(entries, kind.root_basis, 1))

    def _scores(
        self, index: FloatArray, distribution: WorkingDistribution, box: Box
    ) -> tuple[FloatArray, FloatArray]:
        """Return each history's log-likelihood, and its derivatives by the free parameters."""
        histories = self.histories
        kind = self.kind
        n = len(histories)
        index[:2] += distribution.mean[histories.initial[histories.owner]].T
        grid = distribution.grid()
        data = (histories.cell, cell_odds(index), grid.factors, grid.prior, grid.shocks)
        values = np.empty(n)
        by_index = np.empty_like(index)
        by_root = np.empty((n, 2, 2))

        def fill(first: int, stop: int) -> None:
            starts = histories.starts[first : stop + 1]
            work = np.empty((np.diff(starts).max() + 1, len(grid.prior)))
            mix_histories(starts, *data, values[first:stop], by_index, by_root[first:stop], work)

        map_chunks(fill, n, 4096)
        present, place = self._initial_cells
        by_mean = histories.sums(by_index[:2].T) @ kind.loadings
        basis = kind.root_basis.reshape(len(kind.root_basis), -1)
        parts: list[FloatArray] = [
            (np.eye(len(present))[place][:, :, None] * by_mean[:, None]).reshape(n, -1),
            by_root[:, :, : kind.n_effects].reshape(n, -1) @ basis.T,
        ]
        if box.free.any():
            by_gamma = (by_index[:2, None] * np.stack(outcomes_of(histories.lag))).reshape(4, -1)
            by_base = histories.centre(by_index, kind.loadings) if self.centred else by_index
            parts.insert(0, histories.by_parameter(by_base, by_gamma, len(box.free))[:, box.free])
        return values, np.hstack(parts)
