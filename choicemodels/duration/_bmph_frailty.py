"""Distributions of the frailties, each reduced to points with masses.

Estimates often land where a variance or a mass is zero or a correlation is one, and the natural
parameters are awkward there. So the optimiser moves *working* parameters, one for each natural
one, in which the likelihood is smooth everywhere. The functions of working parameters accept
complex numbers, which gives their derivatives to full precision.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, permutations, product
from typing import Any

import numpy as np

from choicemodels.core import Parameter
from choicemodels.numerics._box import Box
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._normal_rules import hermite_grid, quasi_random_normals
from choicemodels.numerics._types import BoolArray, FloatArray

# Fewer dimensions can afford a finer rule.
_EFFORT = {1: 6.0, 2: 2.0, 3: 1.0}

MAX_SD = 5.0
"""The largest standard deviation of a log frailty; the cost of a rule grows with its cube."""

Rule = tuple[int, ...]
"""The number of quadrature nodes in each dimension; empty where the points are not a choice."""


class Frailty:
    """No frailty; the base class of the distributions.

    ``labels`` names the hazards, and ``fixed`` holds the values that the user fixed, by name.
    """

    def __init__(self, labels: Sequence[str], fixed: Mapping[str, float]) -> None:
        self.labels, self.fixed = list(labels), fixed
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

    def to_natural(self, working: Any) -> Any:
        """Return the natural parameters."""
        return working

    def mean_log(self, working: Any) -> Any:
        """Return the mean of each hazard's log frailty at the `points`."""
        return np.zeros(len(self.labels))

    def rule(self, working: FloatArray, effort: float = 1.0) -> Rule:
        """Choose a quadrature rule that is fine enough for these values."""
        return ()

    def points(self, working: Any, rule: Rule) -> Any:
        """Return an array of shape (4, n_points): three log frailties, then the mass."""
        return np.array([[0.0], [0.0], [0.0], [1.0]])

    def curvature(self, working: FloatArray, rule: Rule, pull: FloatArray) -> FloatArray:
        """Return the Hessian of ``sum(pull * points)`` in the parameters that are not fixed."""
        return np.zeros((0, 0))

    def marginal_points(
        self, working: FloatArray, hazards: Sequence[int], effort: float = 1.0
    ) -> FloatArray:
        """Return `points` that need only be right for some of the hazards."""
        return self.points(working, self.rule(working))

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

    def tidy(self, working: FloatArray) -> FloatArray:
        """Return working parameters of the same distribution that suit the optimiser."""
        return working

    def nearby_bounds(self, working: FloatArray) -> list[tuple[int, float]]:
        """List working parameters that are close to a bound of the model, with that bound."""
        return []

    def statuses(self, working: FloatArray) -> tuple[BoolArray, BoolArray]:
        """Return the parameters that are on a bound, and those that have no effect there."""
        return np.zeros(len(working), bool), np.zeros(len(working), bool)


class SharedFrailty(Frailty):
    """One log-normal frailty for all hazards. The working standard deviation has a sign."""

    def __init__(
        self, labels: Sequence[str], fixed: Mapping[str, float], n_draws: int | None = None
    ) -> None:
        super().__init__(labels, fixed)
        self.n_draws = n_draws

    def parameters(self) -> list[Parameter]:
        return [Parameter("frailty_sd", 0.0, MAX_SD, closed=True)]

    def factor(self, working: Any) -> Any:
        """Return ``L``, with three rows, such that the log frailties are ``L`` times normals."""
        return np.outer(np.arange(3) < len(self.labels), working)

    def to_natural(self, working: Any) -> Any:
        return working * _sign(working)

    def rule(self, working: FloatArray, effort: float = 1.0) -> Rule:
        return () if self.n_draws else _choose_rule(self.factor(working), effort)

    def _normals(self, rule: Rule) -> tuple[FloatArray, FloatArray]:
        if self.n_draws:
            return quasi_random_normals(min(len(self.names), len(self.labels)), self.n_draws)
        return hermite_grid(rule)

    def points(self, working: Any, rule: Rule) -> Any:
        normals, mass = self._normals(rule)
        return np.vstack([self.factor(working) @ normals, mass])

    def curvature(self, working: FloatArray, rule: Rule, pull: FloatArray) -> FloatArray:
        on_factor = pull[:3] @ self._normals(rule)[0].T

        def slope(point: FloatArray) -> FloatArray:
            return complex_step(lambda at: np.vdot(on_factor, self.factor(at)), point)

        steps = 1e-5 * np.eye(len(working))
        return np.array([slope(working + h) - slope(working - h) for h in steps]) / 2e-5

    def marginal_points(
        self, working: FloatArray, hazards: Sequence[int], effort: float = 1.0
    ) -> FloatArray:
        part = self.factor(working) * np.isin(np.arange(3), hazards)[:, None]
        left, size, _ = np.linalg.svd(part, full_matrices=False)
        factor = (left * size)[:, : max(1, int(np.sum(size > 1e-8)))]
        normals, mass = hermite_grid(_choose_rule(factor, effort))
        return np.vstack([factor @ normals, mass])

    def draw(self, working: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
        factor = self.factor(working)
        return factor @ rng.standard_normal((factor.shape[1], n))

    def box(self, working: FloatArray, natural: Box) -> Box:
        limit = np.where(natural.lower == 0, MAX_SD, np.inf)
        return replace(natural, lower=-limit, upper=limit, closed=np.isfinite(limit))

    def start(self, given: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        # Zero is a stationary point, whatever the data.
        unset = self.free & ~(given > 0)
        return np.where(unset, 0.7 if rng is None else rng.uniform(0.3, 2.0), given)

    def nearby_bounds(self, working: FloatArray) -> list[tuple[int, float]]:
        return [(0, 0.0)] * bool(abs(working[0]) < 0.05)

    def statuses(self, working: FloatArray) -> tuple[BoolArray, BoolArray]:
        return np.isin(np.abs(working), (0, MAX_SD)), np.zeros(1, bool)


class LogNormalFrailty(SharedFrailty):
    """A log-normal frailty for each hazard.

    The working parameters are signed standard deviations and angles. With a pivot hazard ``p``,
    ``corr(p, x) = cos a``, ``corr(p, y) = cos b`` and ``cos c`` is the partial correlation of
    ``x`` and ``y``. The pivot is chosen so that a fixed correlation is a fixed angle.
    """

    def __init__(
        self, labels: Sequence[str], fixed: Mapping[str, float], n_draws: int | None = None
    ) -> None:
        super().__init__(labels, fixed, n_draws)
        self.n = len(labels)
        self.pairs = list(combinations(range(self.n), 2))

        def place(*pair: int) -> int:
            return self.n + self.pairs.index((min(pair), max(pair)))

        def fault(order: tuple[int, ...]) -> tuple[bool, bool]:
            partial = self.n == 3 and not self.free[place(*order[1:])]
            return partial, fixed.get(self.names[order[0]]) == 0

        self.order = min(permutations(range(self.n)), key=fault)
        self.angles = [place(*pair) for pair in combinations(self.order, 2)]

    def parameters(self) -> list[Parameter]:
        spreads = [Parameter(f"frailty_sd_{k}", 0.0, MAX_SD, closed=True) for k in self.labels]
        return spreads + [
            Parameter(f"frailty_corr_{j}_{k}", -1.0, 1.0, closed=True)
            for j, k in combinations(self.labels, 2)
        ]

    def check(self, values: FloatArray) -> None:
        r = values[self.n :]
        if self.n == 3 and 1 + 2 * r.prod() - r @ r < -1e-6:
            raise ValueError(
                f"The frailty correlations {np.round(r, 4).tolist()} are impossible together: "
                "their matrix is not positive semi-definite."
            )

    def to_working(self, values: FloatArray) -> FloatArray:
        working = np.concatenate([values[: self.n], np.arccos(values[self.n :])])
        if self.n == 3:
            ra, rb, rc = values[self.angles]
            room = np.sqrt((1 - ra**2) * (1 - rb**2))
            partial = np.clip((rc - ra * rb) / room, -1, 1) if room > 0 else 1.0
            working[self.angles[2]] = np.arccos(partial)
        return working

    def _directions(self, working: Any) -> Any:
        cos, sin = np.cos(working[self.angles]), np.sin(working[self.angles])
        unit = np.zeros((3, self.n), dtype=working.dtype)
        unit[self.order[0], 0] = 1
        unit[self.order[1], :2] = cos[0], sin[0]
        if self.n == 3:
            unit[self.order[2]] = cos[1], sin[1] * cos[2], sin[1] * sin[2]
        return unit

    def factor(self, working: Any) -> Any:
        return self._directions(working) * np.append(working[: self.n], [0] * (3 - self.n))[:, None]

    def to_natural(self, working: Any) -> Any:
        sign = _sign(working[: self.n])
        unit = self._directions(working)[: self.n] * sign[:, None]
        return np.append(working[: self.n] * sign, [unit[j] @ unit[k] for j, k in self.pairs])

    def box(self, working: FloatArray, natural: Box) -> Box:
        box = super().box(working, natural).holding(self.statuses(working)[1])
        # A change of sign would reverse a fixed correlation.
        tied = [k for j, pair in enumerate(self.pairs) if not self.free[self.n + j] for k in pair]
        return replace(box, lower=np.where(np.isin(np.arange(len(working)), tied), 0.0, box.lower))

    def start(self, given: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        n, spread = self.n, np.arange(len(given)) < self.n
        default = np.where(spread, 0.7, 0.3)
        if rng is not None:
            default = np.append(rng.uniform(0.3, 2.0, n), rng.uniform(-0.9, 0.9, len(given) - n))
        values = np.where(np.isnan(given) | (self.free & spread & (given == 0)), default, given)
        # The bounds are stationary points, so free angles start a little inside them.
        working = self.to_working(values)
        inside = np.where(self.free & ~spread, np.clip(working, 0.2, np.pi - 0.2), working)
        if not self.free[n:].any():
            self.check(values)
        return np.where(self.free, self.to_natural(inside), given)

    def nearby_bounds(self, working: FloatArray) -> list[tuple[int, float]]:
        bounds = np.where(np.arange(len(working)) < self.n, 0.0, np.pi * np.rint(working / np.pi))
        return [(int(j), bounds[j]) for j in np.flatnonzero(np.abs(working - bounds) < 0.05)]

    def statuses(self, working: FloatArray) -> tuple[BoolArray, BoolArray]:
        zero = working[: self.n] == 0
        idle = np.append(np.zeros(self.n, bool), [zero[j] | zero[k] for j, k in self.pairs])
        bound = np.append(
            zero | (np.abs(working[: self.n]) == MAX_SD), np.abs(np.sin(working[self.n :])) < 1e-12
        )
        if self.n == 3:
            bound[self.angles[2]] |= bound[self.angles[:2]].any()
        return bound & ~idle, idle


class DiscreteFrailty(Frailty):
    """A low and a high value for each hazard, with a mass on each combination.

    The working masses are relative to the largest. The high log frailty is zero at the `points`,
    so that a low value can go to minus infinity without dragging the intercept along; the hazards
    in ``centred``, whose level the user fixed, have a mean of zero as the natural ones do.
    """

    def __init__(
        self, labels: Sequence[str], fixed: Mapping[str, float], centred: Sequence[bool]
    ) -> None:
        self.n = len(labels)
        self.low = np.array(list(product((1.0, 0.0), repeat=self.n))).T
        super().__init__(labels, fixed)
        self.centred = np.array(centred)

    def parameters(self) -> list[Parameter]:
        gaps = [Parameter(f"frailty_gap_{k}", lower=0.0, closed=True) for k in self.labels]
        names = [f"frailty_prob_{''.join(point)}" for point in product("12", repeat=self.n)]
        last = [name for name in names if name not in self.fixed][-1:]
        return gaps + [Parameter(n, 0.0, 1.0, closed=True, derived=n in last) for n in names]

    def check(self, values: FloatArray) -> None:
        if abs((total := values[self.n :].sum()) - 1) > 1e-6:
            raise ValueError(
                f"The values of frailty_prob_* sum to {total:.7g}. They must sum to 1."
            )

    def to_natural(self, working: Any) -> Any:
        mass, free = working[self.n :], self.free[self.n :]
        if (total := mass[free].sum()).real > 0:
            mass = np.where(free, mass / total * (1 - mass[~free].sum()), mass)
        return np.append(working[: self.n], mass)

    def mean_log(self, working: Any) -> Any:
        return ~self.centred * self._uncentred_mean(working)

    def _uncentred_mean(self, working: Any) -> Any:
        return -working[: self.n] * (self.low @ self.to_natural(working)[self.n :])

    def points(self, working: Any, rule: Rule) -> Any:
        mean = self.centred * self._uncentred_mean(working)
        logs = -working[: self.n, None] * self.low - mean[:, None]
        absent = np.zeros((3 - self.n, logs.shape[1]))
        return np.vstack([logs, absent, self.to_natural(working)[self.n :]])

    def curvature(self, working: FloatArray, rule: Rule, pull: FloatArray) -> FloatArray:
        n, free = self.n, self.free[self.n :]
        hessian, total = np.zeros((len(working), len(working))), working[n:][free].sum()
        if total > 0:
            rate = (1 - working[n:][~free].sum()) / total
            slopes = rate * free[:, None] * (np.eye(len(free)) - working[n:] * free / total)
            by_gap = (self.centred * pull[:n].sum(axis=1))[:, None] * self.low @ slopes.T
            by_mass = slopes @ pull[3] + working[:n] @ by_gap
            hessian[:n, n:], hessian[n:, :n] = by_gap, by_gap.T
            hessian[n:, n:] = -(by_mass[:, None] + by_mass) / total
        return hessian

    def draw(self, working: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
        points = self.points(working, ())
        return points[:3, rng.choice(points.shape[1], n, p=points[3] / points[3].sum())]

    def box(self, working: FloatArray, natural: Box) -> Box:
        mass = np.where(self.free & (np.arange(len(working)) >= self.n), working, -1.0)
        largest = (np.arange(len(working)) == np.argmax(mass)) & (mass >= 0)
        metric = np.diag(np.where(np.arange(len(working)) < self.n, 1.0, 25.0))
        upper = np.full(len(working), np.inf)
        return replace(natural, upper=upper, metric=metric).holding(largest)

    def start(self, given: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        n, count = self.n, self.low.shape[1]
        if (total := given[n:][~self.free[n:]].sum()) > 1 + 1e-6 or not self.free[n:].any():
            self.check(np.append(given[:n], total))
        alike = (self.low == self.low[0]).all(axis=0)
        gaps, mass = np.full(n, 1.5), (1.0 + 2 * alike) / (count + 4)
        if rng is not None:
            gaps, mass = rng.uniform(0.5, 4.0, n), rng.dirichlet(np.ones(count))
        left = max(1 - np.nansum(given[n:]), 0.01)
        values = np.where(np.isnan(given), np.append(gaps, left * mass), given)
        return self.to_natural(values)

    def vanished(self) -> FloatArray:
        return np.append(np.zeros(self.n), np.full(self.low.shape[1], 1 / self.low.shape[1]))

    def tidy(self, working: FloatArray) -> FloatArray:
        return self.to_natural(working)

    def statuses(self, working: FloatArray) -> tuple[BoolArray, BoolArray]:
        idle = (np.arange(len(working)) >= self.n) & ~working[: self.n].any()
        return (working == 0) & ~idle, idle


def _sign(values: Any) -> FloatArray:
    return np.where(np.real(values) < 0, -1.0, 1.0)


def _choose_rule(factor: FloatArray, effort: float) -> Rule:
    """Return the nodes needed along each column of ``factor``.

    A couple's likelihood is a bump of width about one in each log frailty, and Hermite nodes are
    about ``pi / sqrt(n)`` apart, so the count must grow with the square of the loading.
    Hazards that load on the same normal sharpen the bump together.
    """
    loading = np.linalg.norm(factor, 4, axis=0)
    counts = 3 + effort * _EFFORT[len(loading)] * (5 * loading + 9 * loading**2)
    return tuple(int(count) for count in np.rint(counts))
