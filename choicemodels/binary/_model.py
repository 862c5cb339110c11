"""The simultaneous logit of Schmidt and Strauss (1975), with lags.

A pair of binary outcomes is coded as the *cell* ``2 y1 + y2``. Its probability is proportional to

    exp(y1 z1 + y2 z2 + y1 y2 rho),

where each index ``z`` is a *base* (covariates, and kappa) plus the effects of the lagged pair. The
parameter vector runs through the equations in turn: ``beta_1, gamma_11, gamma_12``, then
``beta_2, gamma_21, gamma_22, kappa``, then ``rho``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray

GAMMAS = ("gamma_11", "gamma_12", "gamma_21", "gamma_22")
BLOCKS = ("beta_1", "gamma_11", "gamma_12", "beta_2", "gamma_21", "gamma_22", "kappa", "rho")


def cell_log_weights(index: FloatArray) -> FloatArray:
    """Return the cells' log-weights, the largest zero, from the rows ``z1, z2, rho``."""
    logs = np.zeros((4, index.shape[1]))
    logs[1], logs[2] = index[1], index[0]
    np.sum(index, axis=0, out=logs[3])
    logs -= logs.max(axis=0)
    return logs


def cell_probabilities(index: FloatArray) -> FloatArray:
    """Return a row of probabilities for each cell, from the rows ``z1, z2, rho``."""
    weights = np.exp(cell_log_weights(index))
    return weights / weights.sum(axis=0)


def draw_cells(index: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw a cell for each column of ``z1, z2, rho``."""
    cumulative = np.cumsum(cell_probabilities(index)[:3], axis=0)
    return (rng.random(index.shape[1]) >= cumulative).sum(axis=0)


def add_lag_effects(index: FloatArray, gamma: FloatArray, lag: IntArray) -> FloatArray:
    """Return ``index`` plus the effects of the lagged cell, given the rows of the four gammas."""
    result = index.copy()
    result[:2] += gamma[::2] * (lag >> 1) + gamma[1::2] * (lag & 1)
    return result


@dataclass(frozen=True)
class Covariates:
    """The design matrices of some rows.

    Attributes
    ----------
    x1, x2, r : ndarray
        The covariates of the two equations and of rho.
    g : ndarray
        Those of each gamma. A static model has none, not even an intercept.
    has_kappa : bool
        Whether ``g`` also enters the second equation directly.
    """

    x1: FloatArray
    x2: FloatArray
    g: FloatArray
    r: FloatArray
    has_kappa: bool = False

    @cached_property
    def where(self) -> dict[str, slice]:
        """The place of each block in the parameter vector."""
        k1, k2, kg, kr = (m.shape[1] for m in (self.x1, self.x2, self.g, self.r))
        edges = np.cumsum([0, k1, kg, kg, k2, kg, kg, kg * self.has_kappa, kr]).tolist()
        return {block: slice(edges[j], edges[j + 1]) for j, block in enumerate(BLOCKS)}

    @property
    def n_parameters(self) -> int:
        """The length of the parameter vector."""
        return self.where["rho"].stop

    @property
    def has_x(self) -> bool:
        """Whether either equation has covariates of its own."""
        return self.x1.shape[1] + self.x2.shape[1] > 0

    def matrices(self) -> list[FloatArray]:
        """Return the matrices, each once even if it serves several blocks."""
        return list({id(m): m for m in (self.x1, self.x2, self.g, self.r)}.values())

    def take(self, rows: IntArray | slice) -> Self:
        """Return some rows."""
        new = {id(m): m[rows] for m in self.matrices()}
        x1, x2, g, r = (new[id(m)] for m in (self.x1, self.x2, self.g, self.r))
        return replace(self, x1=x1, x2=x2, g=g, r=r)

    def base(self, theta: FloatArray) -> FloatArray:
        """Return the rows ``z1, z2, rho`` when both lagged outcomes are zero."""
        at = self.where
        z2 = self.x2 @ theta[at["beta_2"]]
        if self.has_kappa:
            z2 += self.g @ theta[at["kappa"]]
        return np.stack([self.x1 @ theta[at["beta_1"]], z2, self.r @ theta[at["rho"]]])

    def gamma(self, theta: FloatArray) -> FloatArray:
        """Return the rows ``gamma_11, gamma_12, gamma_21, gamma_22``."""
        return np.stack([theta[self.where[block]] for block in GAMMAS]) @ self.g.T
