"""Starting values of the bargaining model: the default, and rivals that may lead higher."""

from collections.abc import Iterator

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._design import gram
from choicemodels.core._starts import Start
from choicemodels.duration._hdp._sample import BargainSample
from choicemodels.duration._hdp._scale import StretchedScale
from choicemodels.duration._hdp._search import (
    HOPELESS,
    is_delta,
    moves_alone,
    off_the_bound_if_tied,
    on_search_scale,
)
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._types import BoolArray, FloatArray

_EVEN_STRETCH = 4.0
"""Up to this stretch the two shapes count as alike."""
_SMALL_PREMIUM = 0.02
_FEW_COUPLES = 200


def starting_values(problem: Problem[BargainSample], given: FloatArray) -> FloatArray:
    """Return two Weibull fits, and a ``delta`` that would make most of the ties."""
    sample, w = problem.sample, problem.weights
    places = sample.couples.places
    times = sample.rough_times
    theta = np.zeros(places.size)
    for k, x in enumerate(sample.couples.x):
        own = places.own(k)
        seen = times[:, k] > sample.entry
        spells = _Spells(times[seen, k], sample.entry[seen], x[seen])
        event = sample.durations.event[seen, k]
        theta[own] = spells.fit(event, w[seen], given[own], problem.box.metric[np.ix_(own, own)])
    theta[places.tau] = 0.2

    # With unequal shapes a far smaller premium has as much effect.
    stretch = sample.stretched_scale(w).stretch(theta[places.alpha])
    premium = _premium_for_ties(problem) * min(_EVEN_STRETCH / stretch, 1.0)
    theta[places.delta] = 1 + premium
    # Complementarity scales up the hazard of a spouse who does not retire first.
    for k in range(2):
        theta[places.intercept(k)] -= np.log(theta[places.delta]) / 2
    theta[is_delta(problem)] = theta[places.delta]

    # Beside unequal shapes, a fixed delta can put the data absurdly far into the tails.
    theta = np.where(np.isnan(given), theta, given)
    if (theta[places.delta] - 1) * stretch > 100:
        return max(_suited_to_delta(problem, theta), key=problem.log_likelihood, default=theta)
    return theta


def _premium_for_ties(problem: Problem[BargainSample]) -> float:
    """Return roughly the ``delta - 1`` that would make the couples' ties, if shapes were equal."""
    sample, w = problem.sample, problem.weights
    d = sample.durations
    share = float(w @ sample.coincide / (w @ d.event.any(axis=1)))
    # Grouping makes about half of the ties that are not exact.
    return _SMALL_PREMIUM + (1.5 if d.tied.any() else 0.75) * min(share, 0.5)


class _Spells:
    """One spouse's spells, taken as exact, for a Weibull proportional hazard."""

    def __init__(self, times: FloatArray, entry: FloatArray, x: FloatArray) -> None:
        # The log integrated hazard is a row of these times (alpha, beta).
        self.at_end = np.column_stack([np.log(times), x])
        self.late = entry > 0
        self.at_entry = np.column_stack([np.log(entry[self.late]), x[self.late]])

    def fit(
        self, event: BoolArray, w: FloatArray, given: FloatArray, metric: FloatArray
    ) -> FloatArray:
        """Return rough values of ``alpha``, the intercept and the slopes, with those ``given``."""
        events = w * event
        count = events.sum()
        free = np.isnan(given)
        start = np.where(free, np.eye(len(given))[0], given)
        if free[1]:
            index = self.at_end @ start
            exposure = w @ np.exp(index - index.max())
            exposure -= w[self.late] @ np.exp(self.at_entry @ start - index.max())
            start[1] = np.log(count / exposure) - index.max()

        def derivatives(point: FloatArray) -> Derivatives:
            index = self.at_end @ point
            hazard = w * np.exp(index)
            unseen = w[self.late] * np.exp(self.at_entry @ point)
            value = count * np.log(point[0]) + events @ index - hazard.sum() + unseen.sum()
            gradient = (events - hazard) @ self.at_end + unseen @ self.at_entry
            gradient[0] += count / point[0]
            curvature = gram(self.at_end, hazard) - (self.at_entry.T * unseen) @ self.at_entry
            curvature[0, 0] += count / point[0] ** 2
            return Derivatives(float(value), gradient, curvature, exact=True)

        lower = np.full(len(given), -np.inf)
        upper = np.full(len(given), np.inf)
        lower[0], upper[0] = 0.0, max(20.0, 2 * start[0])
        box = Box(lower, upper, np.zeros(len(given), bool), free, metric)
        try:
            return maximize(derivatives, start, box, max_iter=15, tol=0.5).theta
        except FloatingPointError:
            return start


def possible_start(problem: Problem[BargainSample], start: FloatArray) -> FloatArray:
    """Move a free ``delta`` off 1 if there are ties, and down until no couple is impossible."""
    sample = problem.sample
    delta = sample.couples.places.delta
    theta = start.copy()
    if not problem.box.free[delta]:
        return theta
    floor = problem.box.lower[delta]
    if theta[delta] == floor and sample.durations.tied.any():
        theta[is_delta(problem)] += _SMALL_PREMIUM
    for tries in range(60):
        worst = sample.log_likelihood(theta).min()
        possible = worst > (HOPELESS if theta[delta] > floor + 1 else -np.inf)
        if possible and tries == 0:
            break
        # One more halving follows, since the slope just under a ceiling says nothing useful.
        theta[is_delta(problem)] = floor + (theta[delta] - floor) / 2
        if possible:
            break
    return theta


def rival_starts(
    problem: Problem[BargainSample],
    default: FloatArray,
    best: FloatArray,
    to_beat: float,
    max_iter: int,
) -> list[Start]:
    """Climb roughly from other places, and return the highest point if it is above ``to_beat``.

    ``default`` is the default start, and ``best`` the best estimate so far.
    """
    searched = off_the_bound_if_tied(on_search_scale(problem))
    couples = searched.sample.couples
    starts = []
    for origin, point, held in _rivals(searched, couples.rescaled(default), couples.rescaled(best)):
        if not searched.sample.log_likelihood(point).min() > 10 * HOPELESS:
            continue
        try:
            point, value = _climb(searched, point, held, to_beat, max_iter)
        except FloatingPointError:
            continue
        theta = np.where(problem.box.free, couples.natural(point), default)
        lost_in_rounding = theta[couples.places.delta] == 1 and point[couples.places.delta] > 0
        if value > to_beat and not lost_in_rounding:
            starts = [Start(origin, theta)]
            to_beat = value
    return starts


def _rivals(
    problem: Problem[BargainSample], default: FloatArray, best: FloatArray
) -> Iterator[tuple[str, FloatArray, BoolArray | None]]:
    """Yield a name, a point, and the parameters to hold there in a simpler model."""
    couples, box = problem.sample.couples, problem.box
    places, scale = couples.places, couples.scale
    if not isinstance(scale, StretchedScale):
        for point in _suited_to_delta(problem, default):
            yield "suited to delta", point, None
        return
    if box.closed[places.delta]:
        yield "delta = 1", np.where(is_delta(problem), 0.0, default), is_delta(problem)
    if problem.weights.sum() <= _FEW_COUPLES:
        for k in range(2):
            if _can_reshape(problem, k):
                yield f"steep alpha_{k + 1}", _steeper(problem, scale, default, k), None
    if max(scale.stretch(point[places.alpha]) for point in (default, best)) <= _EVEN_STRETCH:
        return

    # With unequal shapes, one spouse's retirement may be timed by the other's shape. The
    # likelihood then has maxima that differ in how far that is so, and in the role left to tau.
    alpha = default[places.alpha]
    moved = _moved_intercept(problem, scale, alpha)
    for z in (3.0, scale.coordinate(alpha, _premium_for_ties(problem))):
        point = default.copy()
        point[places.delta] = z
        if moves_alone(box, moved):
            point[moved] -= z
        yield "strong complementarity", possible_start(problem, point), None
    is_tau = np.arange(places.size) == places.tau
    if moves_alone(box, places.tau):
        yield "tau = 0", np.where(is_tau, 0.0, best), is_tau


def _steeper(
    problem: Problem[BargainSample], scale: StretchedScale, default: FloatArray, k: int
) -> FloatArray:
    """Return a point where spouse ``k`` has a steep shape, and is mostly timed by the other's.

    A small sample can have its maximum there though the two spouses' times look alike.
    """
    places = problem.sample.couples.places
    point = _with_shape(problem, scale, default, k, 4 * default[places.alpha[k]])
    point[places.delta] = 4.0
    point[places.intercept(k)] -= 4.0
    return possible_start(problem, point)


def is_fixed_and_idle(problem: Problem[BargainSample], theta: FloatArray) -> bool:
    """Return whether ``delta`` is fixed above 1, yet does next to nothing beside these shapes."""
    places = problem.sample.couples.places
    if problem.box.free[places.delta]:
        return False
    scale = problem.sample.stretched_scale(problem.weights)
    return 0 < scale.coordinate(theta[places.alpha], theta[places.delta] - 1) < 0.01


def _suited_to_delta(problem: Problem[BargainSample], default: FloatArray) -> Iterator[FloatArray]:
    """Yield points at which a fixed ``delta`` has a moderate effect, or an intercept offsets it."""
    places = problem.sample.couples.places
    scale = problem.sample.stretched_scale(problem.weights)
    alpha = default[places.alpha]
    premium = default[places.delta] - 1
    if problem.box.free[places.delta] or premium == 0:
        return
    if premium > 1e-3 and scale.stretch(alpha) <= _EVEN_STRETCH:
        return
    moved = _moved_intercept(problem, scale, alpha)
    if moves_alone(problem.box, moved):
        point = default.copy()
        point[moved] -= scale.coordinate(alpha, premium)
        yield point
    # A tiny premium that is given too little effect soon loses it all, and the shapes fall back.
    effect = 20 if premium < 1e-3 else 3
    target = np.copysign(np.arccosh(max(effect / premium, 1.0)), scale.imbalance(alpha))
    shapes = np.geomspace(0.1, 100, 300)
    for k in range(2):
        if _can_reshape(problem, k):
            gaps = [scale.imbalance(np.where(np.arange(2) == k, a, alpha)) - target for a in shapes]
            yield _with_shape(problem, scale, default, k, shapes[np.argmin(np.abs(gaps))])


def _moved_intercept(
    problem: Problem[BargainSample], scale: StretchedScale, alpha: FloatArray
) -> int:
    """Return the place of the intercept of the spouse whom complementarity moves the more."""
    return problem.sample.couples.places.intercept(1 if scale.imbalance(alpha) > 0 else 0)


def _can_reshape(problem: Problem[BargainSample], k: int) -> bool:
    box, places = problem.box, problem.sample.couples.places
    return moves_alone(box, places.alpha[k]) and moves_alone(box, places.intercept(k))


def _with_shape(
    problem: Problem[BargainSample], scale: StretchedScale, point: FloatArray, k: int, shape: float
) -> FloatArray:
    """Change the shape of spouse ``k``, and keep that spouse's taste at a typical time."""
    couples = problem.sample.couples
    places = couples.places
    moved = point.copy()
    moved[places.alpha[k]] = shape
    rise = shape - point[places.alpha[k]]
    moved[places.intercept(k)] -= rise * (scale.log_time - np.log(couples.rho))
    return moved


def _climb(
    problem: Problem[BargainSample],
    point: FloatArray,
    held: BoolArray | None,
    to_beat: float,
    max_iter: int,
) -> tuple[FloatArray, float]:
    """Return a rough maximum and its value. A simpler model that is far behind is given up."""
    box = problem.box if held is None else problem.box.holding(held)
    if held is not None:
        first = maximize(problem.derivatives, point, box, max_iter=1)
        # The remaining gain is about distance^2 / 2; ten times that, and 10, is ample.
        if first.at.value + 5 * first.distance**2 + 10 < to_beat:
            return first.theta, first.at.value
        point = first.theta
    found = maximize(problem.derivatives, point, box, max_iter=max_iter, tol=0.02)
    return found.theta, found.at.value
