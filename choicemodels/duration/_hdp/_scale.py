"""The scale on which ``delta`` is searched for.

Early on, the boundary of `_bargain` is ``K = H_s + (delta - 1) H_f Gamma_s / Gamma_f`` or so, with
``Gamma = Gamma(alpha + 1)``. Complementarity thus moves the follower's time in proportion to
``(delta - 1) exp(g_f - g_s)``, where ``g = log(H / Gamma)``. With unequal shapes and little
discounting that factor can be 1e10, and all that the data say of ``delta`` is within 1e-9 of 1.
The likelihood is regular in::

    z = log(1 + (delta - 1) stretch),       stretch = cosh(g_1 - g_2) at a typical time

This is ``log(delta)`` for equal shapes, follows ``log(delta - 1)`` where that matters, and keeps
``delta = 1`` as the ordinary bound ``z = 0``.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from choicemodels.numerics._types import FloatArray


class DeltaScale(ABC):
    """A coordinate that stands for the premium ``delta - 1``, given the two shapes ``alpha``."""

    @abstractmethod
    def premium(self, alpha: FloatArray, coordinate: float) -> float:
        """Return ``delta - 1``."""

    @abstractmethod
    def coordinate(self, alpha: FloatArray, premium: float) -> float:
        """Return the inverse of `premium`."""

    @abstractmethod
    def slopes(self, alpha: FloatArray, coordinate: float) -> tuple[FloatArray, float]:
        """Return the derivatives of `premium` by the shapes and by the coordinate."""


class NaturalScale(DeltaScale):
    """The coordinate is ``delta`` itself."""

    def premium(self, alpha: FloatArray, coordinate: float) -> float:
        return coordinate - 1.0

    def coordinate(self, alpha: FloatArray, premium: float) -> float:
        return 1.0 + premium

    def slopes(self, alpha: FloatArray, coordinate: float) -> tuple[FloatArray, float]:
        return np.zeros(2), 1.0


@dataclass(frozen=True)
class StretchedScale(DeltaScale):
    """The coordinate is ``z``, where ``log_time`` is the log of a typical time ``u = rho t``."""

    log_time: float

    def imbalance(self, alpha: FloatArray) -> float:
        """Return ``g_1 - g_2``. If it is positive, complementarity moves spouse 2 the more."""
        first, second = (a * self.log_time - math.lgamma(a + 1) for a in alpha.tolist())
        return float(min(max(first - second, -600.0), 600.0))

    def stretch(self, alpha: FloatArray) -> float:
        """Return how much more a small premium matters than it would with equal shapes."""
        return math.cosh(self.imbalance(alpha))

    def log_stretch_slopes(self, alpha: FloatArray) -> FloatArray:
        """Return the derivatives of the log of `stretch` by the shapes."""
        by_own = self.log_time - digamma(alpha + 1)
        return np.tanh(self.imbalance(alpha)) * by_own * [1, -1]

    def premium(self, alpha: FloatArray, coordinate: float) -> float:
        return float(np.expm1(coordinate)) / self.stretch(alpha)

    def coordinate(self, alpha: FloatArray, premium: float) -> float:
        return float(np.log1p(premium * self.stretch(alpha)))

    def slopes(self, alpha: FloatArray, coordinate: float) -> tuple[FloatArray, float]:
        by_alpha = -self.premium(alpha, coordinate) * self.log_stretch_slopes(alpha)
        return by_alpha, float(np.exp(coordinate)) / self.stretch(alpha)

    def interval(
        self, alpha: FloatArray, premium: float, cov: FloatArray, critical: float
    ) -> tuple[float, float]:
        """Return a confidence interval for a premium, given the covariance of it after ``alpha``.

        The interval is symmetric in logs. If ``z`` may be zero it starts at zero, and its upper
        end allows for the errors of both ``z`` and the stretch.
        """
        z = self.coordinate(alpha, premium)
        by_alpha, by_z = self.slopes(alpha, z)
        to_z = np.r_[-by_alpha, 1.0] / by_z
        reach = critical * np.sqrt(max(to_z @ cov @ to_z, 0.0))
        with np.errstate(over="ignore"):
            if z > reach:
                factor = float(np.exp(critical * np.sqrt(cov[2, 2]) / premium))
                return premium / factor, premium * factor
            slopes = self.log_stretch_slopes(alpha)
            factor = float(np.exp(critical * np.sqrt(slopes @ cov[:2, :2] @ slopes)))
            return 0.0, self.premium(alpha, z + reach) * factor
