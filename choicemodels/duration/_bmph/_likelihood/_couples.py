"""The likelihood of couples who are seen only if both spells last until their entry.

    L = E_v P(data | v) / E_v exp(-v_1 H_1(entry_1) - v_2 H_2(entry_2) - v_3 H_3(entry_3))

The frailties have their stated law at time zero, so they are integrated out of both parts. Without
them the ratio is simply the likelihood with every hazard integrated from entry.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from choicemodels.core import Sample
from choicemodels.core._design import gram
from choicemodels.duration._bmph._frailties import Frailty, Rule
from choicemodels.duration._bmph._hazards import COUPLE, MixedHazards, hazard_moments
from choicemodels.duration._bmph._likelihood._cells import make_cells
from choicemodels.duration._bmph._likelihood._product import Evaluation, ProductLikelihood
from choicemodels.duration._bmph._likelihood._separate import SeparateHazards
from choicemodels.duration._bmph._likelihood._spillover import SpilloverLikelihood, needed_levels
from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import FloatArray, IntArray

# The error allowed in a couple's log-likelihood from integrating over the first exit.
_PATH_TOLERANCE = 3e-8
_ROUGH_PATH_TOLERANCE = 1e-4


class Likelihood(Sample):
    """The likelihood of bounds in calendar time, in the working parameters.

    Attributes
    ----------
    rule, levels : Rule, ndarray
        The quadrature over the frailties, and over each couple's first exit. They are held while
        the optimiser runs, so that it climbs a smooth function; `suited_to` changes them.
    spills : bool
        False if there is no spillover, or if it is taken as zero.
    """

    def __init__(
        self, model: MixedHazards, lower: FloatArray, upper: FloatArray, spills: bool = True
    ) -> None:
        self.model = model
        self.lower = lower
        self.upper = upper
        self.n_units = len(lower)
        self.spills = spills and len(model.spillovers) > 0
        self.rule: Rule = ()
        self.levels: IntArray = np.zeros(self.n_units, int)
        self._truncated = model.has_entry and bool(model.frailty.names)
        self._since = -np.inf if self._truncated else 0.0

    @cached_property
    def _data(self) -> ProductLikelihood | SpilloverLikelihood:
        if self.spills:
            return SpilloverLikelihood(self.model, self.lower, self.upper, self._since, self.levels)
        return self._product(self.lower, self.upper)

    @cached_property
    def _entry(self) -> ProductLikelihood:
        return self._product(np.zeros(self.lower.shape), np.full(self.lower.shape, np.inf))

    @cached_property
    def _separate(self) -> SeparateHazards | None:
        if SeparateHazards.applies(self.model, self.lower, self.upper):
            return SeparateHazards(self.model, self.lower, self.upper)
        return None

    def _product(self, lower: FloatArray, upper: FloatArray) -> ProductLikelihood:
        joint = len(self.model.hazards) > COUPLE
        return ProductLikelihood(self.model, make_cells(lower, upper, joint, self._since))

    def take(self, rows: IntArray) -> "Likelihood":
        """Return the likelihood of some couples."""
        return Likelihood(self.model.take(rows), self.lower[rows], self.upper[rows], self.spills)

    def simpler(self, frailty: Frailty, spills: bool) -> "Likelihood":
        """Return the likelihood with another frailty, and perhaps without the spillover."""
        return Likelihood(replace(self.model, frailty=frailty), self.lower, self.upper, spills)

    def suited_to(self, theta: FloatArray, effort: float = 1.0) -> Self:
        """Return a copy with the quadrature rules that these values need."""
        frailty = self.model.frailty
        working = theta[self.model.frailty_block]
        rule = frailty.rule(working, effort)
        if rule:
            rule = frailty.rule(working, effort, self._data.reach(theta))
        levels = self.levels
        if self.spills:
            tolerance = _PATH_TOLERANCE if effort >= 1 else _ROUGH_PATH_TOLERANCE
            # A rough rule for the frailty shows as well how smooth the first exit's density is.
            rough = frailty.rule(working, min(effort, 0.25))
            bounds = (self.lower, self.upper, self._since)
            levels = needed_levels(self.model, *bounds, theta, rough, tolerance)
        return self.with_rules(rule, levels)

    def with_rules(self, rule: Rule, levels: IntArray) -> Self:
        """Return a copy with other quadrature rules."""
        same_levels = levels is self.levels or np.array_equal(levels, self.levels)
        if rule == self.rule and same_levels:
            return self
        other = copy.copy(self)
        other.rule = rule
        if not same_levels:
            other.levels = levels
            vars(other).pop("_data", None)
        return other

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        values = self._data.log_likelihood(theta, self.rule)
        if self._truncated:
            values -= self._entry.log_likelihood(theta, self.rule)
        return values

    def _evaluate(self, theta: FloatArray, weights: FloatArray | None) -> Evaluation:
        data = self._data.evaluate(theta, self.rule, weights)
        if not self._truncated:
            return data
        return Evaluation(*map(np.subtract, data, self._entry.evaluate(theta, self.rule, weights)))

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, scores, _ = self._evaluate(theta, None)
        return values, scores

    def outer_product(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        """Return `derivatives` with the scores' outer product in place of the Hessian."""
        values, scores = self.scores(theta)
        return Derivatives(float(weights @ values), weights @ scores, gram(scores, weights))

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        if self._separate is not None:
            return self._separate.derivatives(theta, weights)
        values, scores, hessian = self._evaluate(theta, weights)
        return Derivatives(float(weights @ values), weights @ scores, -hessian, exact=True)

    def posterior_means(self, theta: FloatArray) -> FloatArray:
        """Return each couple's expected frailties given its durations; NaN if it is impossible."""
        means = self._data.posterior_means(theta, self.rule)
        means[~np.isfinite(self.log_likelihood(theta))] = np.nan
        return means

    def is_separate(self) -> bool:
        """Return whether the shortcut for two separate regressions applies."""
        return self._separate is not None

    def followed_until(self, k: int) -> FloatArray:
        """Return the calendar time up to which each couple's data depend on hazard ``k``."""
        last = np.where(np.isfinite(self.upper), self.upper, self.lower)
        return np.maximum(last[:, 0], last[:, 1]) if k == COUPLE else last[:, k]


class BMPHSample(Sample):
    """The couples' data, with the log-likelihood in the natural parameters.

    Attributes
    ----------
    working : Likelihood
        The same in the working parameters, with derivatives.
    distinct, copies : Likelihood, ndarray
        The distinct couples, where merging them pays, and each couple's position among them.
    """

    def __init__(self, model: MixedHazards, durations: Durations) -> None:
        self.model = model
        self.durations = durations
        self.n_units = model.n_couples
        self.working = Likelihood(model, *durations.calendar)
        self.distinct = self.working
        self.copies: IntArray = np.arange(self.n_units)
        if model.frailty.names or self.working.spills:
            rows, copies = model.distinct(*durations.calendar)
            if len(rows) < 0.9 * self.n_units:
                self.distinct = self.working.take(rows)
                self.copies = copies

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        working = self.model.to_working(theta)
        return self.distinct.suited_to(working).log_likelihood(working)[self.copies]

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        working = self.model.to_working(theta)
        values, scores = self.distinct.suited_to(working).scores(working)
        if self.model.frailty.names:
            # Where the change of scale is singular, the natural parameter is on a bound.
            jacobian = complex_step(self.model.to_natural, working).T
            scores = scores @ np.linalg.pinv(jacobian, 1e-10)
        return values[self.copies], scores[self.copies]

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        return {
            f"hazard {k}": hazard_moments(hazard, self.working.followed_until(k), weights)
            for k, hazard in enumerate(self.model.hazards)
        }
