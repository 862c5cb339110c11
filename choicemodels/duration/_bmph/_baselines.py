"""Baseline hazards: how a hazard depends on the time on its clock.

Times are given as logarithms, so that zero is ``-inf`` and no power overflows. A *stretch*
``(low, high]`` lies within one ``piece`` of the baseline, and depends on one parameter at most:
that piece's. ``theta`` holds the baseline's own parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from choicemodels.core import Parameter
from choicemodels.numerics._types import FloatArray, IntArray

Slopes = tuple[FloatArray, FloatArray]
"""The first and second derivatives of a logarithm in the piece's parameter."""


class Baseline(ABC):
    """A baseline hazard.

    Attributes
    ----------
    breaks : ndarray
        The ends of the pieces; empty if there is one. The last piece goes on beyond its end.
    size : int
        The number of parameters.
    flat_shape : float or None
        The value of the shape parameter at which the hazard is constant; None if it has none.
    least_shape : float or None
        The smallest shape that a fit may reach, if there is a limit.
    singular : bool
        Whether the hazard may be infinite, or not smooth, at time zero.
    """

    breaks: FloatArray = np.zeros(0)
    size = 0
    flat_shape: float | None = None
    least_shape: float | None = None
    singular = False

    @abstractmethod
    def parameters(self, label: str) -> list[Parameter]:
        """List the parameters of the hazard that ``label`` names."""

    @abstractmethod
    def log_rate(self, theta: FloatArray, piece: IntArray, at: FloatArray) -> FloatArray:
        """Return the log of the hazard."""

    @abstractmethod
    def log_growth(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, high: FloatArray
    ) -> FloatArray:
        """Return the log of the hazard's integral over stretches with ``low < high``."""

    @abstractmethod
    def advance(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, log_growth: FloatArray
    ) -> FloatArray:
        """Return the ``high`` at which `log_growth` reaches a value; infinite if it never does."""

    @abstractmethod
    def rate_slopes(self, theta: FloatArray, at: FloatArray) -> Slopes:
        """Differentiate `log_rate`."""

    @abstractmethod
    def growth_slopes(self, theta: FloatArray, low: FloatArray, high: FloatArray) -> Slopes:
        """Differentiate `log_growth`."""

    def shape_moments(self, times: FloatArray, weights: FloatArray) -> tuple[float, float]:
        """Return the mean and variance, with a floor, of what the shape multiplies at ``times``."""
        return 0.0, 1.0

    def landmarks(self, theta: FloatArray) -> FloatArray:
        """Return waits at which to cut an integral over time, where the hazard dies out."""
        return np.zeros(0)


class Exponential(Baseline):
    """A constant hazard of one."""

    def parameters(self, label: str) -> list[Parameter]:
        return []

    def _level(self, theta: FloatArray, piece: IntArray) -> FloatArray | float:
        return 0.0

    def log_rate(self, theta: FloatArray, piece: IntArray, at: FloatArray) -> FloatArray:
        return np.zeros(at.shape) + self._level(theta, piece)

    def log_growth(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, high: FloatArray
    ) -> FloatArray:
        return self._level(theta, piece) + _log_difference(low, high)

    def advance(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, log_growth: FloatArray
    ) -> FloatArray:
        return np.logaddexp(low, log_growth - self._level(theta, piece))

    def rate_slopes(self, theta: FloatArray, at: FloatArray) -> Slopes:
        return np.ones(at.shape), np.zeros(at.shape)

    def growth_slopes(self, theta: FloatArray, low: FloatArray, high: FloatArray) -> Slopes:
        return np.ones(high.shape), np.zeros(high.shape)


class Piecewise(Exponential):
    """A hazard that is constant in each piece ``q``, where its integral is ``exp(gamma[q])``."""

    def __init__(self, breaks: FloatArray) -> None:
        self.breaks = breaks
        self.size = len(breaks)
        self.log_widths = np.log(np.diff(breaks, prepend=0.0))

    def parameters(self, label: str) -> list[Parameter]:
        return [Parameter(f"gamma_{label}[{q + 1}]") for q in range(self.size)]

    def _level(self, theta: FloatArray, piece: IntArray) -> FloatArray:
        return (theta - self.log_widths)[piece]


class Weibull(Baseline):
    """The hazard whose integral is ``t^alpha``."""

    size = 1
    flat_shape = 1.0
    least_shape = 1e-4
    singular = True

    def parameters(self, label: str) -> list[Parameter]:
        return [Parameter(f"alpha_{label}", lower=0.0)]

    def log_rate(self, theta: FloatArray, piece: IntArray, at: FloatArray) -> FloatArray:
        (alpha,) = theta
        return np.log(alpha) + (alpha - 1) * at

    def log_growth(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, high: FloatArray
    ) -> FloatArray:
        (alpha,) = theta
        return alpha * high if _from_zero(low) else _log_difference(alpha * low, alpha * high)

    def advance(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, log_growth: FloatArray
    ) -> FloatArray:
        (alpha,) = theta
        return np.logaddexp(alpha * low, log_growth) / alpha

    def rate_slopes(self, theta: FloatArray, at: FloatArray) -> Slopes:
        (alpha,) = theta
        return at + 1 / alpha, np.full(at.shape, -1 / alpha**2)

    def growth_slopes(self, theta: FloatArray, low: FloatArray, high: FloatArray) -> Slopes:
        if _from_zero(low):
            return high, np.zeros(high.shape)
        (alpha,) = theta
        width = np.minimum(high - low, 600 / alpha)
        tilt = width / np.expm1(alpha * width)
        return high + tilt, -tilt * (tilt + width)

    def shape_moments(self, times: FloatArray, weights: FloatArray) -> tuple[float, float]:
        mean, variance = _moments(np.log(times), weights)
        return mean, variance + 0.01


class Gompertz(Baseline):
    """The hazard ``exp(growth * t)``. If ``growth`` is negative, some spells never end."""

    size = 1
    flat_shape = 0.0

    def parameters(self, label: str) -> list[Parameter]:
        return [Parameter(f"growth_{label}")]

    def log_rate(self, theta: FloatArray, piece: IntArray, at: FloatArray) -> FloatArray:
        (growth,) = theta
        return growth * _time(at)

    def log_growth(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, high: FloatArray
    ) -> FloatArray:
        (growth,) = theta
        if growth == 0:
            return _log_difference(low, high)
        start, stop = _time(low), _time(high)
        part = -np.expm1(-abs(growth) * (stop - start)) / abs(growth)
        return growth * (stop if growth > 0 else start) + np.log(part)

    def advance(
        self, theta: FloatArray, piece: IntArray, low: FloatArray, log_growth: FloatArray
    ) -> FloatArray:
        (growth,) = theta
        if growth == 0:
            return np.logaddexp(low, log_growth)
        start = _time(low)
        # The wait w solves exp(growth * w) = 1 + sign(growth) * exp(needed).
        needed = log_growth + np.log(abs(growth)) - growth * start
        if growth > 0:
            return np.log(start + np.logaddexp(0.0, needed) / growth)
        return np.log(start + np.log1p(-np.exp(np.minimum(needed, 0.0))) / growth)

    def rate_slopes(self, theta: FloatArray, at: FloatArray) -> Slopes:
        return _time(at), np.zeros(at.shape)

    def growth_slopes(self, theta: FloatArray, low: FloatArray, high: FloatArray) -> Slopes:
        # They are the mean and variance of time under a density in proportion to the hazard.
        (growth,) = theta
        start, stop = _time(low), _time(high)
        width = stop - start
        decay = abs(growth) * width
        large = np.maximum(decay, 0.01)
        inverse = 1 / large
        tail = 1 / np.expm1(np.minimum(large, 600.0))
        mean = inverse - tail
        variance = inverse**2 - tail * (1 + tail)
        if (small := decay < 0.01).any():
            slight = decay[small]
            mean[small] = 1 / 2 - slight * (1 / 12 - slight**2 / 720)
            variance[small] = 1 / 12 - slight**2 / 240
        centre = stop - width * mean if growth > 0 else start + width * mean
        return centre, width**2 * variance

    def shape_moments(self, times: FloatArray, weights: FloatArray) -> tuple[float, float]:
        mean, variance = _moments(times, weights)
        return mean, variance + 0.01 * mean**2

    def landmarks(self, theta: FloatArray) -> FloatArray:
        (growth,) = theta
        return np.array([0.25, 0.5, 1, 2, 4, 8, 14, 22]) / -growth if growth < 0 else np.zeros(0)


SMOOTH_BASELINES: dict[str, Callable[[], Baseline]] = {
    "weibull": Weibull,
    "exponential": Exponential,
    "gompertz": Gompertz,
}


def _time(log_time: FloatArray) -> FloatArray:
    return np.exp(np.minimum(log_time, 300.0))


def _from_zero(low: FloatArray) -> bool:
    return bool(low.max(initial=-np.inf) == -np.inf)


def _log_difference(low: FloatArray, high: FloatArray) -> FloatArray:
    """Return ``log(exp(high) - exp(low))``."""
    return high + np.log(-np.expm1(low - high))


def _moments(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    mean = weights @ values / weights.sum()
    return float(mean), float(weights @ (values - mean) ** 2 / weights.sum())
