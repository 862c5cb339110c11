"""One gamma frailty with mean one and variance ``theta``, for all the hazards.

    E exp(-v H) = (1 + theta H)^(-1 / theta)

Predictions use that form. The likelihood of grouped times would be a difference of such terms,
which cancels, so it sums over points as for the other distributions.
"""

import numpy as np

from choicemodels.core import Parameter
from choicemodels.duration._bmph._frailties._base import (
    MAX_SD,
    ContinuousFrailty,
    Rule,
    Values,
    sign,
)
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._types import FloatArray


class GammaFrailty(ContinuousFrailty):
    """The working parameter is the standard deviation ``s``, and the points are ``log v = s u``.

    The density of ``u`` is in proportion to ``exp((s u + 1 - exp(s u)) / s^2)``, which is standard
    normal at ``s = 0``. The trapezoid rule on it has an error that falls exponentially. A `Rule`
    counts the nodes in ten units of ``u``, then those above zero, those below zero, and those
    further down, which are spread ever wider to cover the long lower tail.
    """

    def parameters(self) -> list[Parameter]:
        return [Parameter("frailty_variance", 0.0, MAX_SD**2, closed=True)]

    def to_working(self, values: FloatArray) -> FloatArray:
        return np.sqrt(values)

    def to_natural(self, working: Values) -> Values:
        return working**2

    def rule(self, working: FloatArray, effort: float = 1.0, reach: float = 0.0) -> Rule:
        sd = max(abs(working[0]), 1e-8)
        # Two exits narrow the bump of a couple's likelihood to this width.
        width = 1 / np.sqrt(1 + 3 * sd**2)
        density = np.ceil(10 / (0.6 * width) * max(effort, 0.5))
        step = 10 / density
        above = np.log1p(8 * sd + 32 * sd**2) / sd
        below = np.log1p(sd**2 * np.clip(reach, 20, 1e30)) / sd + 4 * width
        tail = 3 * np.log1p((25 * sd + 8) / (3 * step))
        return tuple(np.ceil([density, above / step, min(below / step, 600), tail]).astype(int))

    def points(self, working: Values, rule: Rule) -> Values:
        density, above, below, tail = rule
        sd = (working * sign(working))[0]
        position = np.arange(-below - tail, above + 1)
        stretch = np.exp(-(position + below) / 3)
        u = (position - 3 * stretch) * 10 / density
        logs = sd * u
        mass = np.exp(-(u**2) * _curve(logs)) * (1 + stretch)
        return np.vstack([logs, logs, logs * (len(self.labels) == 3), mass / mass.sum()])

    def curvature(self, working: FloatArray, rule: Rule, pull: FloatArray) -> FloatArray:
        def slope(point: FloatArray) -> FloatArray:
            return complex_step(lambda at: np.sum(pull * self.points(at, rule)), point)

        # The points are even in the working value, so the difference stays on one side of zero.
        centre = np.maximum(np.abs(working), 2e-5)
        return np.atleast_2d((slope(centre + 1e-5) - slope(centre - 1e-5)) / 2e-5)

    def laplace(self, working: FloatArray, totals: FloatArray, points: FloatArray) -> FloatArray:
        variance = max(working[0] ** 2, 1e-100)
        log_base = np.log1p(variance * totals @ np.ones((3, 1)))
        return -log_base * (1 / variance + np.array([1, 1, 1, 0]))

    def draw(self, working: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
        variance = max(working[0] ** 2, 1e-100)
        return np.tile(np.log(np.maximum(rng.gamma(1 / variance, variance, n), 1e-300)), (3, 1))


def _curve(x: Values) -> Values:
    """Return ``(exp(x) - 1 - x) / x^2``."""
    small = np.abs(x.real) < 0.01
    safe = np.where(small, 1.0, np.where(x.real > 100, 100.0, x))
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))
    return np.where(small, series, (np.exp(safe) - 1 - safe) / safe**2)
