"""The starts of a fit: from the data, from the simpler models that it nests, and at random."""

from dataclasses import dataclass, field, replace

import numpy as np

from choicemodels.core._parallel import run_tasks
from choicemodels.core._starts import (
    DEFAULT,
    RANDOM,
    SAME_MAXIMUM,
    YOURS,
    Ranking,
    Start,
    StartResult,
    random_start,
    rank_starts,
)
from choicemodels.core._ties import share_values
from choicemodels.duration._bmph._baselines import Exponential, Piecewise
from choicemodels.duration._bmph._fitting._climb import Climb, Fitter
from choicemodels.duration._bmph._frailties import Frailty, LogNormalFrailty, SharedFrailty
from choicemodels.duration._bmph._hazards import COUPLE
from choicemodels.duration._bmph._likelihood import BMPHSample
from choicemodels.numerics._types import FloatArray

NESTED = "nested"


def default_start(sample: BMPHSample, weights: FloatArray, given: FloatArray) -> FloatArray:
    """Complete the hazards' parameters: constant hazards with levels that fit the events.

    Those of the frailty stay NaN.
    """
    model, durations = sample.model, sample.durations
    lower, upper = durations.calendar
    waits = np.where(durations.event, (lower + upper) / 2, lower)
    events = weights @ durations.event
    if len(model.hazards) > COUPLE:
        share = np.where(durations.tied, 1.0, 0.6 * durations.overlapping)
        together = max(weights @ share, 0.05 * events.min())
        events = np.append(np.maximum(events - together, 0.1 * events), together)
        waits = np.column_stack([waits, np.maximum(waits[:, 0], waits[:, 1])])
    theta = given.copy()
    for k, (hazard, block) in enumerate(zip(model.hazards, model.blocks, strict=True)):
        own = theta[block]
        baseline = hazard.baseline
        unset = hazard.levels[np.isnan(own[hazard.levels])]
        if baseline.flat_shape is not None and np.isnan(own[0]):
            own[0] = baseline.flat_shape
        own[np.isnan(own)] = 0.0
        values = hazard.split(own)
        curve = Exponential() if isinstance(baseline, Piecewise) else baseline
        with np.errstate(all="ignore"):
            low = np.log(hazard.clock(np.zeros(1)))
            high = np.log(hazard.clock(waits[:, k]))
            log_mass = curve.log_growth(values.baseline, np.zeros(1, int), low, high)
        log_mass[high <= low] = -np.inf
        if values.constant.any() or values.varying.any():
            log_mass += hazard.x @ values.constant + hazard.z[:, 0] @ values.varying
        top = log_mass.max()
        own[unset] = np.log(events[k] / (weights @ np.exp(log_mass - top))) - top
        if isinstance(baseline, Piecewise):
            own[unset] += baseline.log_widths[unset]
    return theta


@dataclass(frozen=True)
class Attempt:
    """One start and where it led; ``climb`` is None if the data are impossible at the start."""

    origin: str
    climb: Climb | None
    loglik: float = -np.inf
    rough: bool = False

    @property
    def merit(self) -> tuple[bool, float]:
        """What attempts are ordered by: any maximum beats a spike."""
        return self.climb is not None and self.climb.spike is None, self.loglik


def _attempt(fitter: Fitter, start: Start, rough: bool = False, compared: bool = True) -> Attempt:
    try:
        climb = fitter.rough(start.theta) if rough else fitter.climb(start.theta)
    except FloatingPointError:
        return Attempt(start.origin, None)
    loglik = climb.loglik
    if rough and compared:
        theta = climb.found.theta
        loglik = float(fitter.weights @ climb.likelihood.suited_to(theta).log_likelihood(theta))
    return Attempt(start.origin, climb, loglik, rough)


@dataclass
class Search:
    """Tries the starts of one fit.

    A model with frailty is climbed roughly from each, and finished from the best. ``floors`` are
    the maxima of simpler models, as values of this one, which the result must not fall below.
    """

    fitter: Fitter
    attempts: list[Attempt] = field(default_factory=list)
    floors: list[tuple[float, FloatArray]] = field(default_factory=list)

    @property
    def best(self) -> Attempt:
        """The best attempt so far."""
        return max(self.attempts, key=lambda attempt: attempt.merit)

    def run(
        self,
        yours: FloatArray | None,
        default: FloatArray | None,
        n_init: int = 1,
        rng: np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> None:
        """Climb from ``n_init`` starts. Frailty parameters that are NaN take their defaults."""
        starts = [] if yours is None else [Start(YOURS, self.completed(yours))]
        if default is not None:
            centre = self._from_simpler_models(default)
            starts.append(Start(DEFAULT, centre))
            while rng is not None and len(starts) < n_init:
                starts.append(Start(RANDOM, self._random(centre, default, rng)))
        several = len(starts) > 1
        fitter = replace(self.fitter, callback=None) if several else self.fitter
        rough = bool(fitter.model.frailty.names)
        tasks = [(fitter, start, rough, several) for start in starts]
        self.attempts += run_tasks(_attempt, tasks, n_jobs=n_jobs)
        self._refine_best()
        self._reach_floors()
        self._try_without_couple_hazard()

    def rank(self) -> tuple[Climb, Ranking]:
        """Return the climb to report, and the table of starts."""
        while True:
            ranking = rank_starts([self._result(attempt) for attempt in self.attempts])
            kept = self.attempts[ranking.kept]
            assert kept.climb is not None
            if not kept.rough:
                return kept.climb, ranking
            self._refine(kept)

    def _result(self, attempt: Attempt) -> StartResult:
        if attempt.climb is None:
            return StartResult(attempt.origin, failure="The likelihood is not finite at the start.")
        found = attempt.climb.found
        best = self.best
        converged = found.converged
        if attempt.rough and best.climb is not None and attempt.loglik > best.loglik - SAME_MAXIMUM:
            converged = converged and best.climb.found.converged
        unbounded = attempt.climb.spike is not None
        return StartResult(
            attempt.origin, attempt.loglik, converged, len(found.path), "", unbounded
        )

    def completed(self, theta: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        """Fill in the frailty's values that are NaN, at random if there is a generator."""
        model = self.fitter.model
        frailty = model.frailty.start(theta[model.frailty_block], rng)
        return share_values(np.append(theta[model.hazards_block], frailty), self.fitter.box.leader)

    def _random(
        self, centre: FloatArray, default: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        model = self.fitter.model
        if model.frailty.free.any():
            given = np.append(centre[model.hazards_block], default[model.frailty_block])
            return self.completed(given, rng)
        return random_start(centre, self.fitter.box, rng)

    def _from_simpler_models(self, default: FloatArray) -> FloatArray:
        """Fit the models without spillover and without frailty; return a start and set `floors`."""
        fitter = self.fitter
        model = fitter.model
        frailty = model.frailty
        none = Frailty(frailty.labels, {})
        hazards = default[model.hazards_block]
        unset = default[model.frailty_block]

        if fitter.likelihood.spills:
            still = hazards.copy()
            still[model.spillovers] = 0.0
            nests = not hazards[model.spillovers].any()
            if plain := _best_climb(fitter.simpler(none, spills=False), still):
                still = self._revived(plain.theta, hazards)
                if nests and not frailty.names:
                    self.floors.append((plain.loglik, plain.theta))
                if nests and frailty.names:
                    self._add_rough_floor(np.append(still, unset))
                still[model.spillovers] = hazards[model.spillovers]
                hazards = still
        if not frailty.names or not (plain := _best_climb(fitter.simpler(none), hazards)):
            return self.completed(np.append(hazards, unset))

        hazards = self._revived(plain.theta, hazards)
        if frailty.free.all():
            self.floors.append((plain.loglik, np.append(plain.theta, frailty.vanished())))
        if isinstance(frailty, LogNormalFrailty) and frailty.free.all():
            one = fitter.simpler(SharedFrailty(frailty.labels, {}, frailty.n_draws))
            shared = _attempt(one, Start(NESTED, np.append(hazards, 0.7))).climb
            if shared and shared.spike is None and shared.loglik > plain.loglik + 1e-6:
                values, sd = shared.theta[model.hazards_block], shared.theta[-1]
                self.floors.append((shared.loglik, np.append(values, frailty.alike(sd, 1.0))))
                return np.append(self._revived(values, hazards), frailty.alike(max(sd, 0.7), 0.7))
        return self.completed(np.append(hazards, unset))

    def _add_rough_floor(self, start: FloatArray) -> None:
        """Add the model with frailty and no spillover, which is a rival account of the data."""
        rival = self.fitter.simpler(self.fitter.model.frailty, spills=False)
        attempt = _attempt(rival, Start(NESTED, self.completed(start)), True, False)
        if attempt.climb is not None and attempt.climb.spike is None:
            # The margin covers what a rough climb may be short of.
            self.floors.append((attempt.loglik + 0.5, attempt.climb.theta))

    def _revived(self, hazards: FloatArray, default: FloatArray) -> FloatArray:
        """Give back a couple hazard that a simpler model did without, as this one may need it."""
        edge = self.fitter.couple_hazard
        theta = np.append(hazards, self.fitter.model.frailty.vanished())
        return np.where(edge.held(theta)[: len(hazards)], default, hazards)

    def _refine(self, attempt: Attempt) -> None:
        assert attempt.climb is not None
        climb = self.fitter.refine(attempt.climb)
        place = [other is attempt for other in self.attempts].index(True)
        self.attempts[place] = Attempt(attempt.origin, climb, climb.loglik)

    def _refine_best(self) -> None:
        while self.best.rough:
            self._refine(self.best)

    def _reach_floors(self) -> None:
        for floor, theta in sorted(self.floors, key=lambda pair: -pair[0]):
            if self.best.merit > (True, floor + 1e-7):
                return
            # From the simpler model itself the climb may see no slope, so try beside it too.
            beside = self.completed(theta)
            if not np.allclose(beside, theta):
                self.attempts.append(_attempt(self.fitter, Start(NESTED, beside), rough=True))
                self._refine_best()
            if not self.best.merit > (True, floor + 1e-7):
                self._add_nested(theta)

    def _try_without_couple_hazard(self) -> None:
        edge = self.fitter.couple_hazard
        climb = self.best.climb
        if climb is not None and edge.is_doubtful(climb.found):
            self._add_nested(edge.switch_off(climb.theta))

    def _add_nested(self, theta: FloatArray) -> None:
        attempt = _attempt(self.fitter, Start(NESTED, theta))
        if attempt.climb is not None:
            # Among equal maxima the first is kept, and the simpler one reads better.
            as_good = attempt.merit > (self.best.merit[0], self.best.loglik - 1e-7)
            self.attempts.insert(0 if as_good else len(self.attempts), attempt)


def _best_climb(fitter: Fitter, start: FloatArray) -> Climb | None:
    """Return the maximum of a simpler model from one start, if it has one."""
    search = Search(fitter)
    search.run(start, None)
    return search.best.climb if search.best.merit[0] else None
