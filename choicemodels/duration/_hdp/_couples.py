"""From the vector of parameters to each couple's bargain, and back for derivatives.

A taste is ``k = kappa exp(x'beta) / rho^alpha``, so the covariates enter only through the *rate*
``k / kappa``.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from choicemodels.core._parameters import Positions
from choicemodels.duration._hdp._bargain import Bargain
from choicemodels.duration._hdp._pieces import Pieces
from choicemodels.duration._hdp._quadrature import (
    BY_ALPHA,
    BY_DELTA,
    BY_RATE,
    BY_TAU,
    TOLERANCE,
    Integral,
    integrate,
)
from choicemodels.duration._hdp._scale import DeltaScale, NaturalScale
from choicemodels.numerics._types import FloatArray, IntArray

BLOCKS = ("beta_1", "beta_2")


@dataclass(frozen=True)
class Places:
    """Where each parameter is in ``theta``. Pairs have an entry for each spouse."""

    alpha: IntArray
    beta: tuple[IntArray, IntArray]
    delta: int
    tau: int
    size: int

    @classmethod
    def of(cls, positions: Positions) -> Self:
        """Look the parameters up by name."""
        alpha = positions.of(["alpha_1", "alpha_2"])
        first, second = map(positions.block, BLOCKS)
        return cls(alpha, (first, second), positions["delta"], positions["tau"], len(positions))

    def own(self, k: int) -> IntArray:
        """Return the places of the shape and then the coefficients of spouse ``k``."""
        return np.r_[self.alpha[k], self.beta[k]]

    def intercept(self, k: int) -> int:
        """Return the place of the intercept of spouse ``k``."""
        return int(self.beta[k][0])


@dataclass(frozen=True)
class Couples:
    """The couples' covariates and the model's two constants. Spouses are counted from zero.

    Attributes
    ----------
    rho, share : float
        The discount rate and the threat share.
    scale : DeltaScale
        What ``theta`` holds in the place of ``delta``.
    """

    x: tuple[FloatArray, FloatArray]
    rho: float
    share: float
    places: Places
    scale: DeltaScale = field(default_factory=NaturalScale)

    def __len__(self) -> int:
        return len(self.x[0])

    def take(self, rows: IntArray | slice) -> Self:
        """Return the couples at these positions."""
        return replace(self, x=(self.x[0][rows], self.x[1][rows]))

    def log_rate(self, theta: FloatArray) -> FloatArray:
        """Return ``log(k / kappa) = x'beta - alpha log(rho)`` for each spouse."""
        at = self.places
        index = np.column_stack([x @ theta[beta] for x, beta in zip(self.x, at.beta, strict=True)])
        return index - theta[at.alpha] * np.log(self.rho)

    def bargain(self, theta: FloatArray) -> Bargain:
        """Return the bargain at ``theta``."""
        alpha = theta[self.places.alpha]
        return Bargain.of(alpha, self.scale.premium(alpha, theta[self.places.delta]), self.share)

    def integrate(
        self,
        pieces: Pieces,
        theta: FloatArray,
        *,
        uniform: FloatArray | None = None,
        position: FloatArray | None = None,
        tolerance: float = TOLERANCE,
    ) -> Integral:
        """Return the mass of each couple's pieces at ``theta``."""
        return integrate(
            pieces,
            self.bargain(theta),
            theta[self.places.tau],
            self.log_rate(theta),
            uniform=uniform,
            position=position,
            tolerance=tolerance,
        )

    def chain_rule(self, slopes: FloatArray, theta: FloatArray) -> FloatArray:
        """Turn the derivatives of `integrate` at ``theta`` into derivatives by ``theta``."""
        at = self.places
        by_alpha, by_coordinate = self.scale.slopes(theta[at.alpha], theta[at.delta])
        by_delta = slopes[:, BY_DELTA]
        scores = np.empty((at.size, len(slopes)))
        for k, x in enumerate(self.x):
            by_rate = slopes[:, BY_RATE + k]
            through_rate = np.log(self.rho) * by_rate
            scores[at.alpha[k]] = slopes[:, BY_ALPHA + k] - through_rate + by_alpha[k] * by_delta
            scores[at.beta[k]] = x.T * by_rate
        scores[at.delta] = by_coordinate * by_delta
        scores[at.tau] = slopes[:, BY_TAU]
        return scores.T

    def natural(self, point: FloatArray) -> FloatArray:
        """Return the parameters for which a point on this scale stands."""
        at, theta = self.places, point.copy()
        theta[at.delta] = 1.0 + self.scale.premium(point[at.alpha], point[at.delta])
        return theta

    def rescaled(self, theta: FloatArray) -> FloatArray:
        """Return the inverse of `natural`."""
        at, point = self.places, theta.copy()
        point[at.delta] = self.scale.coordinate(theta[at.alpha], theta[at.delta] - 1.0)
        return point

    def jacobian(self, point: FloatArray) -> FloatArray:
        """Return the derivative of `natural`."""
        at = self.places
        by_alpha, by_coordinate = self.scale.slopes(point[at.alpha], point[at.delta])
        matrix = np.eye(at.size)
        matrix[at.delta, at.alpha] = by_alpha
        matrix[at.delta, at.delta] = by_coordinate
        return matrix
