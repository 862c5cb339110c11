"""Normal unit effects: ``root @ e`` is added to ``z1, z2``, for standard normal shocks ``e``.

They are the model under random effects, and a working assumption under fixed effects.
"""

from dataclasses import dataclass

import numpy as np

from choicemodels.binary._model._cells import STATISTICS, cell_log_weights, cell_odds
from choicemodels.binary._model._effects_kernels import predict_rows
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

# Marks a row whose outcome the rows after it may not condition on.
HIDDEN = -1


@dataclass(frozen=True)
class EffectsGrid:
    """Values of the effects at which an integral over them is evaluated.

    Attributes
    ----------
    factors : ndarray
        By cell and point: what the effects multiply the cell's odds by.
    prior : ndarray
        The points' weights.
    shocks : ndarray
        Their two coordinates; the second is zero if there is one shock.
    """

    factors: FloatArray
    prior: FloatArray
    shocks: FloatArray

    @classmethod
    def on_axes(cls, root: FloatArray, axes: list[FloatArray], radius: float) -> "EffectsGrid":
        """Return the points of an even grid that lie in a disc; it copes with narrow posteriors."""
        second = axes[1] if len(axes) == 2 else np.zeros(1)
        shocks = np.stack([mesh.ravel() for mesh in np.meshgrid(axes[0], second)])
        shocks = np.ascontiguousarray(shocks[:, (shocks**2).sum(axis=0) < radius**2])
        density = np.exp(-0.5 * (shocks**2).sum(axis=0))
        logs = STATISTICS[:, :2] @ root @ shocks[: len(axes)]
        return cls(np.exp(np.clip(logs, -300, 300)), density / density.sum(), shocks)

    def probabilities(self, index: FloatArray, starts: IntArray, revealed: IntArray) -> FloatArray:
        """Return each row's cell probabilities, given the cells revealed in its unit's past."""
        result = np.empty((index.shape[1], 4))
        odds = cell_odds(index)

        def fill(first: int, stop: int) -> None:
            mine = starts[first : stop + 1]
            work = np.empty((2, len(self.prior)))
            predict_rows(mine, revealed, odds, self.factors, self.prior, work, result)

        map_chunks(fill, len(starts) - 1, 8192)
        return result

    def average(self, index: FloatArray) -> FloatArray:
        """Return each row's cell probabilities, with nothing learnt about its effects."""
        result = cell_odds(index).T.copy()
        weighted = (self.factors * self.prior).T

        def fill(first: int, stop: int) -> None:
            odds = result[first:stop]
            odds *= np.reciprocal(odds @ self.factors) @ weighted

        map_chunks(fill, len(result), max(2**16 // len(self.prior), 1))
        return result


def posterior_modes(
    index: FloatArray, cell: IntArray, root: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each history's most likely shocks, and minus the Hessian of their log-density there.

    ``cell`` has a row for each history and a column for each period, and so has each row of
    ``index``. The density is log-concave, so Newton's method with halved steps finds the mode.
    """
    n_shocks = root.shape[1]
    loadings = STATISTICS[:, :2] @ root
    products = (loadings[:, :, None] * loadings[:, None]).reshape(4, -1)
    totals = loadings[cell].sum(axis=1)
    logs = cell_log_weights(index)

    def density(which: IntArray, shocks: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log-density up to a constant, and the cells' probabilities."""
        shifted = logs[:, which] + (loadings @ shocks.T)[:, :, None]
        top = shifted.max(axis=0)
        weights = np.exp(shifted - top)
        total = weights.sum(axis=0)
        prior_and_data = ((totals[which] - shocks / 2) * shocks).sum(axis=1)
        return prior_and_data - (top + np.log(total)).sum(axis=1), weights / total

    modes = np.zeros((len(cell), n_shocks))
    curvatures = np.empty((len(cell), n_shocks, n_shocks))
    active = np.arange(len(cell))
    value, p = density(active, modes)
    for _ in range(200):
        means = np.tensordot(p, loadings, (0, 0))
        second = (p.sum(axis=2).T @ products).reshape(-1, n_shocks, n_shocks)
        curvatures[active] = second - means.transpose(0, 2, 1) @ means + np.eye(n_shocks)
        gradient = totals[active] - means.sum(axis=1) - modes[active]
        step = np.linalg.solve(curvatures[active], gradient[:, :, None])[:, :, 0]
        unfinished = (gradient * step).sum(axis=1) > 1e-8
        if not unfinished.any():
            break
        active = active[unfinished]
        step = step[unfinished]
        before = value[unfinished]
        value, p = density(active, modes[active] + step)
        for _ in range(60):
            worse = np.flatnonzero(value < before)
            if not len(worse):
                break
            step[worse] /= 2
            value[worse], p[:, worse] = density(active[worse], modes[active[worse]] + step[worse])
        modes[active] += step
    return modes, curvatures
