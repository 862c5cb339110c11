"""The way to the maximum of the random-effects likelihood.

Newton's method runs in three stages: on a few histories with a coarse rule, then on all of them
with checked rules, and at last with the nodes frozen, so that the derivatives are exactly those of
the value. The last two are repeated until the rules are still accurate where the search ended.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from choicemodels.binary._random._likelihood import INEXACT, TOLERANCE, Nodes, RandomEffectsSample
from choicemodels.binary._random._quadrature import nodes_per_axis
from choicemodels.core._likelihood import as_estimate, impossible_start
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._starts import SAME_MAXIMUM
from choicemodels.core._ties import share_values
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum, maximize
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# Effects that spread further than this make nearly every unit's outcome certain.
LARGEST_SD = 25.0
_ZERO_SD = 1e-4
_PILOT_HISTORIES = 3000
_PILOT_LEVEL = 2
# Nodes are frozen within this many standard errors of the maximum.
_NEAR = 0.2
_ROUNDS = 5
# A lead this large over the nested model, on the pilot's histories, needs no closer look.
_FAR_ABOVE = 10.0


def _pilot(problem: Problem[RandomEffectsSample]) -> tuple[IntArray, FloatArray]:
    """Return histories at even steps of the cumulative weight, and how many steps each has."""
    weights = problem.sample.by_kind(problem.weights)
    if len(weights) <= 2 * _PILOT_HISTORIES:
        return np.arange(len(weights)), weights
    marks = (np.arange(_PILOT_HISTORIES) + 0.5) / _PILOT_HISTORIES * weights.sum()
    chosen, counts = np.unique(np.searchsorted(np.cumsum(weights), marks), return_counts=True)
    return chosen, counts.astype(float)


def pooled_maximum(
    problem: Problem[RandomEffectsSample], given: FloatArray, *, rough: bool
) -> Maximum:
    """Return the maximum of the nested model, whose effects are at their means."""
    sample = problem.sample
    weights = sample.by_kind(problem.weights)
    chosen, weights = _pilot(problem) if rough else (np.arange(len(weights)), weights)
    is_spread = np.isin(np.arange(len(given)), sample.spread)
    start = np.where(is_spread, 0.0, share_values(np.nan_to_num(given), problem.box.leader))
    # Without a spread, one node is exact.
    n, n_shocks = len(chosen), sample.n_shocks
    scales = np.broadcast_to(np.eye(n_shocks), (n, n_shocks, n_shocks))
    nodes = Nodes(chosen, np.zeros(n, int), np.zeros((n, n_shocks)), scales)
    try:
        return maximize(
            lambda theta: sample.derivatives_at(theta, nodes, weights),
            start,
            problem.box.holding(is_spread),
            max_iter=15,
            tol=0.5 if rough else 0.1,
        )
    except FloatingPointError:
        raise impossible_start(problem, start) from None


@dataclass
class Climb:
    """The search on one problem, with the estimator's limits and its progress bar."""

    problem: Problem[RandomEffectsSample]
    max_iter: int
    tol: float
    callback: Callable[[], object]

    def __post_init__(self) -> None:
        self.sample = self.problem.sample
        self.weights = self.sample.by_kind(self.problem.weights)
        self.sds = self.sample.spread[: self.sample.n_shocks]
        self.corr = self.sample.spread[self.sample.n_shocks :]
        self.box = self._search_box()
        self._latest: tuple[FloatArray, Nodes, Derivatives] | None = None

    def _search_box(self) -> Box:
        """Let a standard deviation pass through zero, where that only flips the correlation.

        A bound there would trap a search that came with the wrong sign of the correlation.
        """
        box = self.problem.box
        lower = box.lower.copy()
        upper = box.upper.copy()
        is_sd = np.zeros(len(lower))
        is_sd[self.sds] = 1.0
        upper[(box.pooled(is_sd) > 0) & box.free] = LARGEST_SD
        group_size = box.pooled(np.ones(len(lower)))
        tied_to_others = (group_size > box.pooled(is_sd))[self.sds].any()
        if box.free[self.corr].all() and (group_size[self.corr] == 1).all() and not tied_to_others:
            lower[self.sds] = -LARGEST_SD
        return replace(box, lower=lower, upper=upper)

    def run(self, start: FloatArray) -> Estimate:
        """Climb from ``start``, and past a zero spread that is not the maximum."""
        try:
            best = self._climb(np.minimum(start, self.box.upper))
        except FloatingPointError:
            raise impossible_start(self.problem, start) from None
        free = self.problem.box.free
        if len(self.corr) and free[self.corr].all() and not best.theta[self.sds].any():
            # With no spread the correlation has no gradient, so both extremes must be tried.
            for corr in (-0.95, 0.95) if free[self.sds].all() else ():
                best = self._better(best, self._with_spread(best.theta, 0.2, corr))
        return best

    def not_below_pooling(self, best: Estimate) -> Estimate:
        """Climb again from the nested model's maximum, if that is higher."""
        if not self.problem.box.free[self.sds].all() or best.loglik is None:
            return best
        rough = pooled_maximum(self.problem, best.theta, rough=True)
        chosen, weights = _pilot(self.problem)
        if weights @ self.sample.check(best.theta).values[chosen] > rough.at.value + _FAR_ABOVE:
            return best
        nested = pooled_maximum(self.problem, rough.theta, rough=False)
        if nested.at.value <= best.loglik + SAME_MAXIMUM:
            return best
        held = np.where(self.problem.box.free, nested.theta, best.theta)
        return self._better(best, self._with_spread(held, 0.02, 0.0))

    def _with_spread(self, theta: FloatArray, sd: float, corr: float) -> FloatArray:
        moved = theta.copy()
        moved[self.sds] = sd
        moved[self.corr] = corr
        return share_values(np.where(self.box.free, moved, theta), self.box.leader)

    def _better(self, best: Estimate, start: FloatArray) -> Estimate:
        other = self._climb(start)
        assert other.loglik is not None and best.loglik is not None
        return other if other.loglik > best.loglik + 1e-6 else best

    def _climb(self, start: FloatArray) -> Estimate:
        sample = self.sample
        chosen, weights = _pilot(self.problem)
        coarse = np.full(len(chosen), _PILOT_LEVEL)
        path: list[tuple[FloatArray, float, float]] = []

        def stage(
            derivatives: Callable[[FloatArray], Derivatives],
            theta: FloatArray,
            tol: float,
            most: int,
        ) -> Maximum:
            steps = min(most, self.max_iter - len(path))
            found = maximize(
                derivatives, theta, self.box, max_iter=steps, tol=tol, callback=self.callback
            )
            path.extend(found.path)
            return found

        def on_pilot(theta: FloatArray) -> Derivatives:
            return sample.derivatives_at(theta, sample.adapt(theta, chosen, coarse), weights)

        found = stage(on_pilot, start, 1.0, 30)
        for _ in range(_ROUNDS):
            nodes = sample.check(found.theta).nodes
            self._latest = None
            found = stage(self._adapting(nodes, found.theta), found.theta, _NEAR, self.max_iter)
            found = stage(self._frozen(found.theta, nodes), found.theta, self.tol, 50)
            found = self._tidy(found)
            checked = sample.check(found.theta)
            loglik = float(self.weights @ checked.values)
            settled = abs(loglik - found.at.value) <= TOLERANCE * self.weights.sum()
            if (settled and found.converged) or len(path) >= self.max_iter:
                break
        estimate = as_estimate(replace(found, path=path), self.problem.names, self.max_iter)
        estimate.loglik = loglik
        estimate.method = "maximum likelihood, by adaptive quadrature"
        estimate.converged = found.converged and settled
        self._describe(estimate)
        return estimate

    def _adapting(self, nodes: Nodes, origin: FloatArray) -> Callable[[FloatArray], Derivatives]:
        """Return the objective whose nodes follow ``theta``, from ``nodes`` at ``origin``."""

        def derivatives(theta: FloatArray) -> Derivatives:
            same = np.array_equal(theta, origin)
            moved = nodes if same else self.sample.adapt(theta, nodes.chosen, nodes.levels)
            self._latest = theta, moved, self.sample.derivatives_at(theta, moved, self.weights)
            return self._latest[2]

        return derivatives

    def _frozen(self, origin: FloatArray, nodes: Nodes) -> Callable[[FloatArray], Derivatives]:
        """Return the objective whose nodes stay where ``origin`` puts them."""
        assert self._latest is not None
        if not np.array_equal(self._latest[0], origin):
            self._adapting(nodes, np.full_like(origin, np.nan))(origin)
        _, frozen, at_origin = self._latest

        def derivatives(theta: FloatArray) -> Derivatives:
            if np.array_equal(theta, origin):
                return at_origin
            return self.sample.derivatives_at(theta, frozen, self.weights)

        return derivatives

    def _tidy(self, found: Maximum) -> Maximum:
        """Make the standard deviations positive, and zero where they nearly are."""
        signs = np.ones(len(found.theta))
        signs[self.sds] = np.where(found.theta[self.sds] < 0, -1.0, 1.0)
        signs[self.corr] = signs[self.sds].prod()
        theta = signs * found.theta
        vanishing = self.sds[self.box.free[self.sds] & (theta[self.sds] < _ZERO_SD)]
        theta[vanishing] = 0.0
        at = found.at._replace(
            gradient=signs * found.at.gradient,
            curvature=found.at.curvature * np.outer(signs, signs),
        )
        return replace(found, theta=share_values(theta, self.box.leader), at=at)

    def _describe(self, estimate: Estimate) -> None:
        """Report the quadrature's accuracy, and the edges of the parameter space."""
        theta = estimate.theta
        checked = self.sample.check(theta)
        sizes = sorted({nodes_per_axis(level) for level in np.unique(checked.nodes.levels)})
        count = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else f"{sizes[0]}"
        error = float(self.weights @ checked.errors)
        estimate.facts["Quadrature"] = (
            f"{count} nodes per effect; finer rules move the log-likelihood by {error:.0e} or less"
        )
        if len(self.corr) and self.box.free[self.corr].all() and not theta[self.sds].all():
            estimate.unidentified = self._mask(self.corr)
            estimate.notes.append("With a standard deviation of zero, effect_corr has no meaning.")
        endless = self.box.free[self.sds] & (theta[self.sds] >= LARGEST_SD)
        if endless.any() or checked.errors.max() > INEXACT:
            estimate.converged = False
            name = self.problem.names[self.sds[np.argmax(theta[self.sds])]]
            estimate.advice = (
                f"{name} reached {theta[self.sds].max():.3g}, where the effects alone decide "
                "nearly every unit's outcomes. Too few units change state, or the covariates "
                "explain every change. Use fewer covariates or a longer panel, or hold it with "
                "fixed=."
            )

    def _mask(self, positions: IntArray) -> BoolArray:
        return np.isin(np.arange(len(self.problem.names)), positions)
