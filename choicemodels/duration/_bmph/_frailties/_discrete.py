"""Frailties with two values each (An, Christensen and Datta Gupta 2004, Table VI)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from choicemodels.core import Parameter
from choicemodels.duration._bmph._frailties._base import Frailty, Rule, Values
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import BoolArray, FloatArray


class DiscreteFrailty(Frailty):
    """A low and a high value for each hazard, with a mass on each combination.

    The working masses are relative to the largest. The high log frailty is zero at the `points`,
    so that a low value can go to minus infinity without dragging the intercept along; the hazards
    in ``centred``, whose level is fixed or tied, have a mean of zero as the natural ones do.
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

    def to_natural(self, working: Values) -> Values:
        mass = working[self.n :]
        free = self.free[self.n :]
        if (total := mass[free].sum()).real > 0:
            mass = np.where(free, mass / total * (1 - mass[~free].sum()), mass)
        return np.append(working[: self.n], mass)

    def mean_log(self, working: Values) -> Values:
        return ~self.centred * self._uncentred_mean(working)

    def _uncentred_mean(self, working: Values) -> Values:
        return -working[: self.n] * (self.low @ self.to_natural(working)[self.n :])

    def points(self, working: Values, rule: Rule) -> Values:
        mean = self.centred * self._uncentred_mean(working)
        logs = -working[: self.n, None] * self.low - mean[:, None]
        absent = np.zeros((3 - self.n, logs.shape[1]))
        return np.vstack([logs, absent, self.to_natural(working)[self.n :]])

    def support(self, values: FloatArray) -> pd.DataFrame:
        """Return each point's log frailties, which have mean zero, and its probability."""
        points = self.points(values, ())
        logs = points[: self.n] - self.mean_log(values)[:, None]
        columns = {f"log_frailty_{k}": row for k, row in zip(self.labels, logs, strict=True)}
        index = [name.rpartition("_")[2] for name in self.names[self.n :]]
        return pd.DataFrame({**columns, "probability": points[3]}, index)

    def curvature(self, working: FloatArray, rule: Rule, pull: FloatArray) -> FloatArray:
        n = self.n
        free = self.free[n:]
        total = working[n:][free].sum()
        hessian = np.zeros((len(working), len(working)))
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
        n: int = self.n
        count: int = self.low.shape[1]
        if (total := given[n:][~self.free[n:]].sum()) > 1 + 1e-6 or not self.free[n:].any():
            self.check(np.append(given[:n], total))
        alike = (self.low == self.low[0]).all(axis=0)
        gaps: FloatArray = np.full(n, 1.5)
        mass = (1.0 + 2 * alike) / (count + 4)
        if rng is not None:
            gaps = rng.uniform(0.5, 4.0, n)
            mass = rng.dirichlet(np.ones(count))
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
