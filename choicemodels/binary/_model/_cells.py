"""The simultaneous logit of Schmidt and Strauss (1975), with lags.

A pair of binary outcomes is coded as the *cell* ``2 y1 + y2``. Its probability is proportional to

    exp(y1 z1 + y2 z2 + y1 y2 rho),

where each index ``z`` is a *base* (covariates, and kappa) plus the effects of the lagged pair: see
Honoré, Hu, Kyriazidou and Weidner (2022). An array called ``index`` has the rows ``z1, z2, rho``.

A single outcome is the first of a pair whose second never occurs. That leaves the cells 0 and 2,
and the equation is the ordinary logit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray

BETAS = ("beta_1", "beta_2")
GAMMAS = ("gamma_11", "gamma_12", "gamma_21", "gamma_22")
BLOCKS = ("beta_1", "gamma_11", "gamma_12", "beta_2", "gamma_21", "gamma_22", "kappa", "rho")

# For each cell, the values of y1, y2 and y1 y2, which multiply the three rows of an index.
STATISTICS = np.array([[0.0, 0.0, 0.0], [0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [1.0, 1.0, 1.0]])
# The index of an outcome that never occurs. Its exponential is exactly zero.
NEVER = -1000.0


def possible_cells(n_outcomes: int) -> IntArray:
    """Return the cells that can occur, in the order of ``classes_``."""
    return np.arange(4) if n_outcomes == 2 else np.array([0, 2])


def outcomes_of(cell: IntArray) -> tuple[IntArray, IntArray]:
    """Return ``y1`` and ``y2``."""
    return cell >> 1, cell & 1


def cell_log_weights(index: FloatArray) -> FloatArray:
    """Return a row of log-weights for each cell, the largest zero."""
    logs = np.zeros((4, *index.shape[1:]))
    logs[1] = index[1]
    logs[2] = index[0]
    np.sum(index, axis=0, out=logs[3])
    logs -= logs.max(axis=0)
    return logs


def cell_odds(index: FloatArray) -> FloatArray:
    """Return the cells' weights, kept large enough that their products do not vanish."""
    return np.exp(np.maximum(cell_log_weights(index), -100.0))


def cell_probabilities(index: FloatArray) -> FloatArray:
    """Return a row of probabilities for each cell."""
    weights = np.exp(cell_log_weights(index))
    return weights / weights.sum(axis=0)


def draw_cells(index: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draw a cell for each column of an index."""
    cumulative = np.cumsum(cell_probabilities(index)[:3], axis=0)
    return (rng.random(index.shape[1]) >= cumulative).sum(axis=0)


def add_lag_effects(index: FloatArray, gamma: FloatArray, lag: IntArray) -> FloatArray:
    """Return ``index`` plus the effects of the lagged cell, given the rows of the four gammas."""
    lag_1, lag_2 = outcomes_of(lag)
    result = index.copy()
    result[:2] += gamma[::2] * lag_1 + gamma[1::2] * lag_2
    return result


@dataclass(frozen=True)
class Covariates:
    """The design matrices of some rows.

    Attributes
    ----------
    x1, x2, x_rho : ndarray
        The covariates of the two equations and of rho.
    x_gamma : ndarray
        Those of each gamma and of kappa. A static model has none, not even an intercept.
    where : dict
        The positions in ``theta`` of each of `BLOCKS`; empty for a block that the model lacks.
    n_outcomes : int
        One or two.
    """

    x1: FloatArray
    x2: FloatArray
    x_gamma: FloatArray
    x_rho: FloatArray
    where: Mapping[str, IntArray]
    n_outcomes: int

    @property
    def has_x(self) -> bool:
        """Whether either equation has covariates of its own."""
        return self.x1.shape[1] + self.x2.shape[1] > 0

    @property
    def has_kappa(self) -> bool:
        """Whether ``x_gamma`` also enters the second equation directly."""
        return len(self.where["kappa"]) > 0

    def _all(self) -> tuple[FloatArray, ...]:
        return self.x1, self.x2, self.x_gamma, self.x_rho

    def matrices(self) -> list[FloatArray]:
        """Return the matrices, each once even if it serves several blocks."""
        return list({id(matrix): matrix for matrix in self._all()}.values())

    def take(self, rows: IntArray | slice) -> Self:
        """Return some rows."""
        taken = {id(matrix): matrix[rows] for matrix in self.matrices()}
        x1, x2, x_gamma, x_rho = (taken[id(matrix)] for matrix in self._all())
        return replace(self, x1=x1, x2=x2, x_gamma=x_gamma, x_rho=x_rho)

    def base(self, theta: FloatArray) -> FloatArray:
        """Return the index when both lagged outcomes are zero."""
        z1 = self.x1 @ theta[self.where["beta_1"]]
        z2 = self.x2 @ theta[self.where["beta_2"]]
        if self.has_kappa:
            z2 += self.x_gamma @ theta[self.where["kappa"]]
        if self.n_outcomes == 1:
            z2 += NEVER
        return np.stack([z1, z2, self.x_rho @ theta[self.where["rho"]]])

    def gamma(self, theta: FloatArray) -> FloatArray:
        """Return the rows ``gamma_11, gamma_12, gamma_21, gamma_22``."""
        coefficients = np.zeros((4, self.x_gamma.shape[1]))
        for row, block in zip(coefficients, GAMMAS, strict=True):
            if len(self.where[block]):
                row[:] = theta[self.where[block]]
        return coefficients @ self.x_gamma.T
