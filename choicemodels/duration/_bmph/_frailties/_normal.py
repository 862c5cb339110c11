"""Log-normal frailties: ``log v = L e``, with ``e`` standard normal."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np

from choicemodels.core import Parameter
from choicemodels.duration._bmph._frailties._base import (
    MAX_SD,
    ContinuousFrailty,
    Rule,
    Values,
    sign,
)
from choicemodels.duration._bmph._frailties._rules import choose_rule, normal_grid
from choicemodels.numerics._box import Box
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._normal_rules import quasi_random_normals
from choicemodels.numerics._types import BoolArray, FloatArray


class SharedFrailty(ContinuousFrailty):
    """One log-normal frailty for all hazards."""

    def __init__(
        self, labels: Sequence[str], fixed: Mapping[str, float], n_draws: int | None = None
    ) -> None:
        super().__init__(labels, fixed)
        self.n_draws = n_draws

    def parameters(self) -> list[Parameter]:
        return [Parameter("frailty_sd", 0.0, MAX_SD, closed=True)]

    def factor(self, working: Values) -> Values:
        """Return ``L``, with three rows, such that the log frailties are ``L`` times normals."""
        return np.outer(np.arange(3) < len(self.labels), working)

    def to_natural(self, working: Values) -> Values:
        return working * sign(working)

    def rule(self, working: FloatArray, effort: float = 1.0, reach: float = 0.0) -> Rule:
        return () if self.n_draws else choose_rule(self.factor(working), effort, reach)

    def _normals(self, rule: Rule) -> tuple[FloatArray, FloatArray]:
        if self.n_draws:
            return quasi_random_normals(min(len(self.names), len(self.labels)), self.n_draws)
        return normal_grid(rule)

    def points(self, working: Values, rule: Rule) -> Values:
        normals, mass = self._normals(rule)
        return np.vstack([self.factor(working) @ normals, mass])

    def curvature(self, working: FloatArray, rule: Rule, pull: FloatArray) -> FloatArray:
        on_factor = pull[:3] @ self._normals(rule)[0].T

        def slope(point: FloatArray) -> FloatArray:
            return complex_step(lambda at: np.vdot(on_factor, self.factor(at)), point)

        steps = 1e-5 * np.eye(len(working))
        return np.array([slope(working + h) - slope(working - h) for h in steps]) / 2e-5

    def marginal_points(
        self, working: FloatArray, hazards: Sequence[int], effort: float = 1.0, reach: float = 0.0
    ) -> FloatArray:
        part = self.factor(working) * np.isin(np.arange(3), hazards)[:, None]
        left, size, _ = np.linalg.svd(part, full_matrices=False)
        factor = (left * size)[:, : max(1, int(np.sum(size > 1e-8)))]
        normals, mass = normal_grid(choose_rule(factor, effort, reach))
        return np.vstack([factor @ normals, mass])

    def draw(self, working: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
        factor = self.factor(working)
        return factor @ rng.standard_normal((factor.shape[1], n))


class LogNormalFrailty(SharedFrailty):
    """A log-normal frailty for each hazard.

    The working parameters are signed standard deviations and angles. With a pivot hazard ``p``,
    ``corr(p, x) = cos a``, ``corr(p, y) = cos b`` and ``cos c`` is the partial correlation of
    ``x`` and ``y``. The pivot is chosen so that a correlation that is fixed, or is among those
    ``tied`` to another, has an angle of its own.
    """

    def __init__(
        self,
        labels: Sequence[str],
        fixed: Mapping[str, float],
        n_draws: int | None = None,
        tied: Collection[str] = (),
    ) -> None:
        super().__init__(labels, fixed, n_draws)
        self.restricted = ~self.free | np.isin(self.names, list(tied))
        self.n = len(labels)
        self.pairs = list(combinations(range(self.n), 2))

        def place(*pair: int) -> int:
            return self.n + self.pairs.index((min(pair), max(pair)))

        def fault(order: tuple[int, ...]) -> tuple[bool, bool]:
            partial = self.n == 3 and bool(self.restricted[place(*order[1:])])
            return partial, fixed.get(self.names[order[0]]) == 0

        self.order = min(permutations(range(self.n)), key=fault)
        self.angles = [place(*pair) for pair in combinations(self.order, 2)]

    def parameters(self) -> list[Parameter]:
        spreads = [Parameter(f"frailty_sd_{k}", 0.0, MAX_SD, closed=True) for k in self.labels]
        return spreads + [
            Parameter(f"frailty_corr_{j}_{k}", -1.0, 1.0, closed=True)
            for j, k in combinations(self.labels, 2)
        ]

    def alike(self, sd: float, correlation: float) -> FloatArray:
        """Return natural values that are the same for all the hazards."""
        return np.repeat([sd, correlation], [self.n, len(self.pairs)])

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

    def _directions(self, working: Values) -> Values:
        cos, sin = np.cos(working[self.angles]), np.sin(working[self.angles])
        unit = np.zeros((3, self.n), dtype=working.dtype)
        unit[self.order[0], 0] = 1
        unit[self.order[1], :2] = cos[0], sin[0]
        if self.n == 3:
            unit[self.order[2]] = cos[1], sin[1] * cos[2], sin[1] * sin[2]
        return unit

    def factor(self, working: Values) -> Values:
        return self._directions(working) * np.append(working[: self.n], [0] * (3 - self.n))[:, None]

    def to_natural(self, working: Values) -> Values:
        signs = sign(working[: self.n])
        unit = self._directions(working)[: self.n] * signs[:, None]
        return np.append(working[: self.n] * signs, [unit[j] @ unit[k] for j, k in self.pairs])

    def box(self, working: FloatArray, natural: Box) -> Box:
        box = super().box(working, natural).holding(self.statuses(working)[1])
        # A change of sign would reverse a correlation that is fixed or tied.
        lower = box.lower.copy()
        for pair, restricted in zip(self.pairs, self.restricted[self.n :], strict=True):
            if restricted:
                lower[list(pair)] = 0.0
        return replace(box, lower=np.where(box.pooled(1.0 * (lower == 0)) > 0, 0.0, lower))

    def at_limit(self, working: FloatArray) -> BoolArray:
        return super().at_limit(working) & (np.arange(len(working)) < self.n)

    def start(self, given: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        n = self.n
        spread = np.arange(len(given)) < n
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
