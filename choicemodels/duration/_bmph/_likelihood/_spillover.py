"""The likelihood when one exit shifts the other spouse's hazard (Freund 1961).

Given the time ``tau`` of the first exit, the shift is a time-varying covariate, and the product of
`_cells` holds. So a couple's probability is a sum over the *paths* that fit its data:

    P = sum over f of  integral of P(f's own hazard ends f at tau, the other ends as seen) dtau
        + integral of P(the couple hazard ends both at tau) dtau
        + P(both outlast the later censoring time), if neither is seen to end.

An exact time leaves one value of ``tau``. Otherwise each integral is taken by Gauss-Legendre
quadrature, on panels in which no hazard jumps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import roots_legendre

from choicemodels.core._design import gram
from choicemodels.duration._bmph._frailties import Rule
from choicemodels.duration._bmph._hazards import COUPLE, MixedHazards
from choicemodels.duration._bmph._likelihood._cells import make_cells
from choicemodels.duration._bmph._likelihood._product import Evaluation, ProductLikelihood
from choicemodels.duration._bmph._likelihood._segments import cut
from choicemodels.numerics._types import FloatArray, IntArray

# The numbers of nodes in a panel, tried in turn until a couple's log-likelihood settles.
_NODES = np.array([3, 5, 8, 13, 21, 34, 55, 89, 144])


@dataclass(frozen=True)
class FirstExits:
    """Ranges of the calendar time of the first exit; a single time where the limits are equal.

    ``cause`` is the hazard that brings it about.
    """

    couple: IntArray
    cause: IntArray
    low: FloatArray
    high: FloatArray


def first_exits(model: MixedHazards, lower: FloatArray, upper: FloatArray) -> FirstExits:
    """List when and how each couple's first exit can have come."""
    parts = [
        (np.flatnonzero(fits), np.full(np.count_nonzero(fits), cause), low[fits], high[fits])
        for cause, low, high, fits in _ranges(lower, upper, len(model.hazards) > COUPLE)
    ]
    couple, cause, low, high = map(np.concatenate, zip(*parts, strict=True))
    for hazard in model.hazards:
        origin = hazard.clock(np.zeros(model.n_couples))
        for ends, shift in ((hazard.ends, 0 * origin), (hazard.baseline.breaks, origin)):
            if len(ends) > 1:
                parent, _, start, stop = cut(low + shift[couple], high + shift[couple], ends)
                couple, cause = couple[parent], cause[parent]
                # Only the new limits come back through the clock, which would round the others.
                first = np.diff(parent, prepend=-1) > 0
                last = np.diff(parent, append=len(low)) > 0
                low = np.where(first, low[parent], start - shift[couple])
                high = np.where(last, high[parent], stop - shift[couple])
    return FirstExits(couple, cause, low, high)


def _ranges(
    lower: FloatArray, upper: FloatArray, joint: bool
) -> Iterator[tuple[int, FloatArray, FloatArray, np.ndarray]]:
    """Yield a cause, the limits of ``tau``, and the couples whose data fit them."""
    exact = lower == upper
    latest = np.maximum(lower[:, 0], lower[:, 1])
    earliest = np.minimum(upper[:, 0], upper[:, 1])
    open_to_both = (latest < earliest) & np.isfinite(earliest)
    for f in range(2):
        start = lower[:, f]
        yield f, start, start, exact[:, f] & (start < upper[:, 1 - f])
        # While the other is known to be running; and then while either may end.
        stop = np.minimum(upper[:, f], lower[:, 1 - f])
        yield f, start, stop, start < stop
        yield f, latest, earliest, open_to_both
    if joint:
        at_exact_time = exact.any(axis=1) & (latest == earliest)
        at_exact_time &= (exact | (lower < latest[:, None])).all(axis=1)
        yield COUPLE, latest, earliest, open_to_both | at_exact_time


@cache
def _rule(count: int, from_zero: bool) -> tuple[FloatArray, FloatArray]:
    """Return nodes and weights on (0, 1), for a smooth function or one that is a power at zero."""
    nodes, weights = roots_legendre(count)
    nodes = (nodes + 1) / 2
    if not from_zero:
        return nodes, weights / 2
    # Any power of tau is smooth in this function of log tau.
    depth = np.minimum(2 * (1 - nodes) / nodes, 200.0)
    return np.exp(-depth), weights * np.exp(-depth) / nodes**2 * (depth < 200)


class SpilloverLikelihood:
    """Each couple's log-likelihood as a sum over paths.

    ``level`` is each couple's position in the list of quadrature rules.
    """

    def __init__(
        self,
        model: MixedHazards,
        lower: FloatArray,
        upper: FloatArray,
        since: float,
        level: IntArray,
    ) -> None:
        exits = first_exits(model, lower, upper)
        panel, tau, weight = _nodes(model, exits, level)
        couple, cause = exits.couple[panel], exits.cause[panel]
        ends = np.column_stack([cause != 1, cause != 0])
        tau = tau[:, None]
        path_lower = np.where(ends, tau, np.maximum(lower[couple], tau))
        path_upper = np.where(ends, tau, upper[couple])
        switch = np.where(ends, np.inf, tau)

        lasting = np.flatnonzero(np.isinf(upper).all(axis=1))
        never = np.full((len(lasting), 2), np.inf)
        latest = np.tile(lower[lasting].max(axis=1, keepdims=True), 2)
        self.couple = np.append(couple, lasting)
        self.log_weight = np.append(np.log(weight), np.zeros(len(lasting)))
        self.n_couples = len(lower)
        joint = len(model.hazards) > COUPLE
        cells = make_cells(
            np.vstack([path_lower, latest]), np.vstack([path_upper, never]), joint, since
        )
        self.paths = ProductLikelihood(model, cells, self.couple, np.vstack([switch, never]))
        self.one_each = bool((np.bincount(self.couple, minlength=len(lower)) == 1).all())

    def reach(self, theta: FloatArray) -> float:
        """Return the largest integrated hazard that a path outlasts."""
        return self.paths.reach(theta)

    def log_likelihood(self, theta: FloatArray, rule: Rule) -> FloatArray:
        """Return each couple's log-likelihood."""
        return self._add_up(self.paths.log_likelihood(theta, rule))[0]

    def evaluate(self, theta: FloatArray, rule: Rule, weights: FloatArray | None) -> Evaluation:
        """Return the values and derivatives, as `ProductLikelihood.evaluate` does."""
        path_weights = None
        if weights is not None:
            path_weights = weights[self.couple]
            if not self.one_each:
                path_weights = (
                    path_weights * self._add_up(self.paths.log_likelihood(theta, rule))[1]
                )
        paths = self.paths.evaluate(theta, rule, path_weights)
        values, shares = self._add_up(paths.values)
        scores = self._average(paths.scores, shares)
        hessian = paths.hessian
        if weights is not None and not self.one_each:
            # Not knowing the path adds the variance of its score.
            hessian = hessian + gram(paths.scores - scores[self.couple], path_weights)
        return Evaluation(values, scores, hessian)

    def posterior_means(self, theta: FloatArray, rule: Rule) -> FloatArray:
        """Return each couple's expected frailties given its durations, with shape (n, 3)."""
        shares = self._add_up(self.paths.log_likelihood(theta, rule))[1]
        return self._average(self.paths.posterior_means(theta, rule), shares)

    def _add_up(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the couples' log-likelihoods, and each path's share of its couple's."""
        values = values + self.log_weight
        top = np.full(self.n_couples, -1e300)
        np.maximum.at(top, self.couple, values)
        scaled = np.exp(values - top[self.couple])
        total = np.bincount(self.couple, scaled, self.n_couples)
        with np.errstate(divide="ignore"):
            return top + np.log(total), scaled / np.maximum(total, 1.0)[self.couple]

    def _average(self, values: FloatArray, shares: FloatArray) -> FloatArray:
        n = len(shares)
        return (
            sparse.csc_array((shares, self.couple, np.arange(n + 1)), (self.n_couples, n)) @ values
        )


def _nodes(
    model: MixedHazards, exits: FirstExits, level: IntArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the panel, the time and the weight of each node."""
    width = exits.high - exits.low
    near_zero = np.zeros(len(width), bool)
    for hazard in model.hazards:
        if hazard.baseline.singular:
            origin = hazard.clock(np.zeros(model.n_couples))[exits.couple]
            near_zero |= origin + exits.low < 0.01 * width
    counts = np.where(width > 0, _NODES[level[exits.couple]], 0)
    single = np.flatnonzero(width == 0)
    parts = [(single, exits.low[single], np.ones(len(single)))]
    for kind in np.unique((2 * counts + near_zero)[width > 0]).tolist():
        panels = np.flatnonzero(2 * counts + near_zero == kind)
        nodes, weights = _rule(kind // 2, bool(kind % 2))
        tau = exits.low[panels, None] + np.outer(width[panels], nodes[weights > 0])
        weight = np.outer(width[panels], weights[weights > 0])
        parts.append((np.repeat(panels, tau.shape[1]), tau.ravel(), weight.ravel()))
    panel, tau, weight = map(np.concatenate, zip(*parts, strict=True))
    # Rounding must not put a node on a limit, where it would count as a tie or as time zero.
    inside = np.clip(
        tau, np.nextafter(exits.low[panel], np.inf), np.nextafter(exits.high[panel], 0)
    )
    return panel, np.where(width[panel] > 0, inside, tau), weight


def needed_levels(
    model: MixedHazards,
    lower: FloatArray,
    upper: FloatArray,
    since: float,
    theta: FloatArray,
    rule: Rule,
    tolerance: float,
) -> IntArray:
    """Return each couple's coarsest rule that the next one confirms to within ``tolerance``."""
    level = np.zeros(len(lower), int)
    exits = first_exits(model, lower, upper)
    rows = np.unique(exits.couple[exits.low < exits.high])
    before = None
    for trial in range(len(_NODES)):
        if not len(rows):
            break
        levels = np.full(len(rows), trial)
        finer = SpilloverLikelihood(model.take(rows), lower[rows], upper[rows], since, levels)
        values = np.maximum(finer.log_likelihood(theta, rule), -1e300)
        if before is not None:
            unsettled = np.abs(values - before) > tolerance * np.maximum(1, -values / 100)
            rows, values = rows[unsettled], values[unsettled]
            level[rows] = trial
        before = values
    return level
