"""What every distribution of the frailties does: it reduces itself to points with masses.

Estimates often land where a variance or a mass is zero or a correlation is one, and the natural
parameters are awkward there. So the optimiser moves *working* parameters, one for each natural
one, in which the likelihood is smooth everywhere. The functions of working parameters accept
complex numbers, which gives their derivatives to full precision.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from choicemodels.core import Parameter
from choicemodels.numerics._box import Box
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import BoolArray, FloatArray

MAX_SD = 5.0
"""The largest standard deviation of a frailty or its log; a rule's cost grows with its cube."""

Values = NDArray[Any]
"""An array of real or complex numbers."""

Rule = tuple[int, ...]
"""Numbers that choose a quadrature rule, each larger for a finer one; empty without a choice."""


def as_factors(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the frailties and the masses of `Frailty.points`."""
    return np.exp(np.minimum(points[:3], 100.0)), np.array(points[3])


def sign(values: Values) -> FloatArray:
    """Return the sign of the real part, and one for zero."""
    return np.where(np.real(values) < 0, -1.0, 1.0)


class Frailty:
    """No frailty; the base class of the distributions.

    ``labels`` names the hazards, and ``fixed`` holds the values that the user fixed, by name.
    """

    def __init__(self, labels: Sequence[str], fixed: Mapping[str, float]) -> None:
        self.labels = list(labels)
        self.fixed = fixed
        self.names = [p.name for p in self.parameters()]
        self.free = np.array([name not in fixed for name in self.names], dtype=bool)

    def parameters(self) -> list[Parameter]:
        """List the natural parameters."""
        return []

    def check(self, values: FloatArray) -> None:
        """Raise if values that are each within their bounds do not go together."""

    def to_working(self, values: FloatArray) -> FloatArray:
        """Return the working parameters."""
        return values

    def to_natural(self, working: Values) -> Values:
        """Return the natural parameters."""
        return working

    def mean_log(self, working: Values) -> Values:
        """Return the mean of each hazard's log frailty at the `points`."""
        return np.zeros(len(self.labels))

    def rule(self, working: FloatArray, effort: float = 1.0, reach: float = 0.0) -> Rule:
        """Choose a quadrature rule that is fine enough for these values.

        ``reach`` is the largest integrated hazard that a couple has outlasted. Such a couple's
        frailty is far out in the lower tail, which the rule must cover.
        """
        return ()

    def points(self, working: Values, rule: Rule) -> Values:
        """Return an array of shape (4, n_points): three log frailties, then the mass."""
        return np.array([[0.0], [0.0], [0.0], [1.0]])

    def curvature(self, working: FloatArray, rule: Rule, pull: FloatArray) -> FloatArray:
        """Return the Hessian of ``sum(pull * points)`` in the parameters that are not fixed."""
        return np.zeros((0, 0))

    def marginal_points(
        self, working: FloatArray, hazards: Sequence[int], effort: float = 1.0, reach: float = 0.0
    ) -> FloatArray:
        """Return `points` that need only be right for some of the hazards."""
        return self.points(working, self.rule(working, 1.0, reach))

    def laplace(self, working: FloatArray, totals: FloatArray, points: FloatArray) -> FloatArray:
        """Return ``log E v_k exp(-v'H)`` for each ``k``, then ``log E exp(-v'H)``, by row ``H``.

        ``points`` are from `marginal_points`.
        """
        if points.shape[1] == 1:
            return np.broadcast_to(-totals @ np.ones((3, 1)), (len(totals), 4))
        v, mass = as_factors(points[:, points[3] > 0])
        moments = (np.vstack([v, np.ones(len(mass))]) * mass).T

        def logs(start: int, stop: int) -> FloatArray:
            exponent = totals[start:stop] @ v
            least = exponent.min(axis=1, keepdims=True)
            means = np.exp(np.maximum(least - exponent, -600.0)) @ moments
            return np.log(np.maximum(means, 1e-300)) - least

        parts = map_chunks(logs, len(totals), max(2**16 // len(mass), 16))
        return np.vstack([np.zeros((0, 4)), *parts])

    def draw(self, working: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw log frailties, with shape (3, n)."""
        return np.zeros((3, n))

    def box(self, working: FloatArray, natural: Box) -> Box:
        """Return where the working parameters may move, given the natural ones' box."""
        return natural

    def start(self, given: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        """Complete natural starting values, at random if there is a generator."""
        return given

    def vanished(self) -> FloatArray:
        """Return natural values at which there is no frailty."""
        return np.zeros(len(self.names))

    def spread_of(self, label: str) -> list[int]:
        """Return the position of the parameter, if any, by which one hazard alone varies."""
        own = (f"frailty_sd_{label}", f"frailty_gap_{label}")
        return [j for j, name in enumerate(self.names) if name in own]

    def at_limit(self, working: FloatArray) -> BoolArray:
        """Return the parameters that have stopped at the largest spread that is allowed."""
        return np.zeros(len(working), bool)

    def tidy(self, working: FloatArray) -> FloatArray:
        """Return working parameters of the same distribution that suit the optimiser."""
        return working

    def nearby_bounds(self, working: FloatArray) -> list[tuple[int, float]]:
        """List working parameters that are close to a bound of the model, with that bound."""
        return []

    def statuses(self, working: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Return the parameters that are on a bound, and those that have no effect there."""
        return np.zeros(len(working), bool), np.zeros(len(working), bool)


class ContinuousFrailty(Frailty):
    """A distribution whose working standard deviations have a sign, so that zero is no edge."""

    def box(self, working: FloatArray, natural: Box) -> Box:
        limit = np.where(natural.lower == 0, MAX_SD, np.inf)
        return replace(natural, lower=-limit, upper=limit, closed=np.isfinite(limit))

    def start(self, given: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        # Zero is a stationary point, whatever the data.
        unset = self.free & ~(given > 0)
        return np.where(unset, 0.7 if rng is None else rng.uniform(0.3, 2.0), given)

    def at_limit(self, working: FloatArray) -> BoolArray:
        return np.abs(working) == MAX_SD

    def nearby_bounds(self, working: FloatArray) -> list[tuple[int, float]]:
        return [(0, 0.0)] if abs(working[0]) < 0.05 else []

    def statuses(self, working: FloatArray) -> tuple[BoolArray, BoolArray]:
        return (working == 0) | self.at_limit(working), np.zeros(1, bool)
