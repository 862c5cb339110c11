"""Maximum likelihood for mixed proportional hazards: starts, restarts and bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from choicemodels.core._parallel import as_generator, run_tasks
from choicemodels.core._parameters import make_box
from choicemodels.duration._bmph_frailty import Frailty, LogNormalFrailty, SharedFrailty
from choicemodels.duration._bmph_increments import Increments
from choicemodels.duration._bmph_sample import BMPHSample, Likelihood, to_natural, to_working
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum, maximize, newton_step
from choicemodels.numerics._types import FloatArray

# The iterations between checks on the quadrature rule and on vanishing increments.
_STAGE = 10
_APPROACH = 3
# The share of the quadrature nodes in each direction that a rough climb uses.
_ROUGH = 0.25


def default_start(sample: BMPHSample, weights: FloatArray, given: FloatArray) -> FloatArray:
    """Complete the hazards' parameters: no covariate effects, and levels that fit the events."""
    likelihood, d = sample.working, sample.durations
    event = d.event
    times = np.where(event, (d.lower + d.upper) / 2, d.lower)
    events = weights @ event
    if len(likelihood.hazards) == 3:
        overlap = event.all(axis=1) & (d.lower.max(axis=1) < d.upper.min(axis=1))
        together = max(weights @ (d.tied + 0.6 * overlap), 0.05 * events.min())
        events = np.append(np.maximum(events - together, 0.1 * events), together)
    theta = given.copy()
    for k, hazard in enumerate(likelihood.hazards):
        own = theta[likelihood.offsets[k] : likelihood.offsets[k + 1]]
        exposure = times[:, k] if k < 2 else np.maximum(times[:, 0], times[:, 1])
        unset = hazard.levels[np.isnan(own[hazard.levels])]
        if hazard.n_alpha and np.isnan(own[0]):
            own[0] = 1.0
        own[np.isnan(own)] = 0.0
        alpha, _, beta = hazard.split(own)
        with np.errstate(divide="ignore"):
            log_mass = alpha * np.log(exposure)
        n_x = hazard.x.shape[1]
        if beta.any():
            log_mass += hazard.x @ beta[:n_x] + hazard.z[:, 0] @ beta[n_x:]
        top = log_mass.max()
        level = np.log(events[k] / (weights @ np.exp(log_mass - top))) - top
        own[unset] = level + (hazard.log_widths[unset] if hazard.n_gamma else 0.0)
    return theta


@dataclass
class _Objective:
    """The derivatives for the optimiser, with up to ``cheap`` outer products to begin with.

    Far from the maximum the couple hazard makes the Hessian indefinite, and BHHH steps do better.
    """

    likelihood: Likelihood
    weights: FloatArray
    box: Box
    cheap: int

    def __call__(self, theta: FloatArray) -> Derivatives:
        if self.cheap > 0:
            self.cheap -= 1
            at = self.likelihood.outer_product(theta, self.weights)
            if not at.finite() or newton_step(theta, at.gradient, at.curvature, self.box)[1] > 10:
                return at
            self.cheap = 0
        return self.likelihood.derivatives(theta, self.weights)


@dataclass(frozen=True)
class Climb:
    """Where a climb ended, in working parameters, with the likelihood and box of its last stage."""

    found: Maximum
    likelihood: Likelihood
    box: Box

    def natural(self, working: Any) -> Any:
        """Return the natural parameters."""
        return to_natural(self.likelihood.hazards, self.likelihood.frailty, working)


@dataclass(frozen=True)
class Fitter:
    """Climbs one model's likelihood. ``box`` is that of the natural parameters."""

    likelihood: Likelihood
    weights: FloatArray
    box: Box
    max_iter: int
    tol: float
    callback: Callable[[], object] | None = None

    def fit(
        self, start: FloatArray, n_init: int, random_state: Any, n_jobs: int | None
    ) -> tuple[Climb, list[float]]:
        """Return the best climb, and the rough log-likelihood that each start reached.

        Frailty parameters that are NaN in ``start`` take their defaults. Unless the user gave one,
        the models nested in this one are fitted first: they supply the starts, and are the answer
        if nothing better is found.
        """
        frailty, end = self.likelihood.frailty, self.likelihood.offsets[-1]
        if not frailty.names:
            return self.climb(start), []
        given = start[end:]
        if not frailty.free.any() or not np.isnan(given[frailty.free]).all():
            return self._refine(self._rough(np.append(start[:end], frailty.start(given)))), []

        plain = self._nested(Frailty(frailty.labels, {})).climb(start[:end]).found
        nested, floor = np.append(plain.theta, frailty.vanished()), plain.at.value
        starts = [np.append(plain.theta, frailty.start(given))]
        if isinstance(frailty, LogNormalFrailty) and frailty.free.all():
            one = SharedFrailty(frailty.labels, {}, frailty.n_draws)
            shared = self._nested(one).climb(np.append(plain.theta, 0.7)).found
            if shared.at.value > floor + 1e-6:
                spread, n = abs(shared.theta[-1]), frailty.n
                nested = np.r_[shared.theta[:end], [spread] * n, [1.0] * (len(given) - n)]
                floor = shared.at.value
                guess = np.r_[[max(spread, 0.7)] * n, [0.7] * (len(given) - n)]
                starts = [np.append(shared.theta[:end], guess)]
        rng = as_generator(0 if random_state is None else random_state)
        starts += [np.append(plain.theta, frailty.start(given, rng)) for _ in range(n_init - 1)]

        quiet = replace(self, callback=None) if n_init > 1 else self
        rough = run_tasks(quiet._rough, [(theta,) for theta in starts], n_jobs=n_jobs)
        values = [climb.found.at.value for climb in rough]
        best = self._refine(rough[int(np.argmax(values))])
        if frailty.free.all() and best.found.at.value < floor + 1e-7:
            # From the nested model itself the climb may see no slope, so try beside it too.
            near = self._refine(self._rough(np.append(nested[:end], frailty.start(nested[end:]))))
            best = near if near.found.at.value > floor + 1e-7 else self.climb(nested)
        return best, values

    def _nested(self, frailty: Frailty) -> "Fitter":
        likelihood = replace(self.likelihood, frailty=frailty)
        box = self._with_frailty_box(make_box(frailty.parameters()))
        return replace(self, likelihood=likelihood, box=box, max_iter=300, tol=1e-5, callback=None)

    def _with_frailty_box(self, last: Box) -> Box:
        end, box = self.likelihood.offsets[-1], self.box
        parts = [
            np.append(getattr(box, name)[:end], getattr(last, name))
            for name in ("lower", "upper", "closed", "free")
        ]
        return Box(*parts, block_diag(box.metric[:end, :end], last.metric))  # type: ignore[call-arg]

    def _rough(self, start: FloatArray) -> Climb:
        """Climb most of the way with a coarse rule."""
        return replace(self, tol=0.02, max_iter=self.max_iter // 3).climb(start, _ROUGH)

    def _refine(self, rough: Climb) -> Climb:
        before = rough.found.path
        rest = replace(self, max_iter=self.max_iter - len(before))
        climb = rest.climb(rough.natural(rough.found.theta))
        return replace(climb, found=replace(climb.found, path=before + climb.found.path))

    def climb(self, start: FloatArray, effort: float = 1.0) -> Climb:
        """Climb from natural values, in stages that each have a fixed rule and box."""
        likelihood, box = self.likelihood, self.box
        hazards, frailty, end = likelihood.hazards, likelihood.frailty, likelihood.offsets[-1]
        natural_box = Box(
            box.lower[end:],
            box.upper[end:],
            box.closed[end:],
            box.free[end:],
            box.metric[end:, end:],
        )
        increments = Increments(likelihood, self.weights, box.free)
        theta = increments.prepare(to_working(hazards, frailty, start))
        staged = bool(frailty.names or hazards[0].n_gamma)
        path: list[tuple[FloatArray, float, float]] = []
        used = 0
        while True:
            theta[end:] = frailty.tidy(theta[end:])
            likelihood = likelihood.suited_to(theta, effort)
            stage_box = self._with_frailty_box(frailty.box(theta[end:], natural_box))
            stage_box = stage_box.holding(increments.held(theta))
            far = used == 0 and len(hazards) == 3 and not frailty.names
            derivatives = _Objective(likelihood, self.weights, stage_box, _APPROACH * far)
            length = min(self.max_iter - used, _STAGE + used // 4 if staged else self.max_iter)
            found = maximize(
                derivatives, theta, stage_box, max_iter=length, tol=self.tol, callback=self.callback
            )
            path += found.path
            used += max(len(found.path), 1)
            stalled = not found.converged and len(found.path) < length
            theta = increments.revise(likelihood, found).copy()
            needed = frailty.rule(theta[end:], effort)
            coarse = any(n > 1.2 * m + 1 for n, m in zip(needed, likelihood.rule, strict=True))
            unfinished = coarse or (theta != found.theta).any()
            if used >= self.max_iter or ((found.converged or stalled) and not unfinished):
                break
        found = replace(found, path=path, converged=found.converged and not unfinished)
        if not found.at.exact:
            found.at = likelihood.derivatives(found.theta, self.weights)
        if found.converged and effort == 1 and frailty.names:
            found = self._settle(likelihood, found, stage_box)
        return Climb(found, likelihood, stage_box)

    def _settle(self, likelihood: Likelihood, found: Maximum, box: Box) -> Maximum:
        """Put frailty parameters on the bounds that they approach without reaching."""
        end, theta = likelihood.offsets[-1], found.theta
        for j, bound in likelihood.frailty.nearby_bounds(theta[end:]):
            point = theta.copy()
            point[end + j] = bound
            close = abs(bound - theta[end + j]) < 1e-6
            if box.free[end + j] and (
                close or self.weights @ likelihood.log_likelihood(point) >= found.at.value - 1e-7
            ):
                theta = point
        if np.abs(theta - found.theta).max() < 1e-6:
            return replace(found, theta=theta)
        return replace(found, theta=theta, at=likelihood.derivatives(theta, self.weights))
