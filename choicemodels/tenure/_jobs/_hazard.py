"""The endings seen in bands of tenure, against those that the model expects.

With ``H = -log S`` the cumulative hazard, a job that is at risk from ``s`` to ``t`` is expected to
end ``H(t) - H(s)`` times. The difference from its endings is a martingale residual, which allows
for censoring and delayed entry. Where a length is only known to lie in an interval, both terms are
averaged over that interval under the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._jobs._effects import NO_EFFECTS, hermite_rule
from choicemodels.tenure._jobs._lengths import Lengths
from choicemodels.tenure._jobs._likelihood import JobSample
from choicemodels.tenure._process._endings import Ends
from choicemodels.tenure._process._passage import unit_rule

_LEAST_IN_BAND = 30
_SLOPE_ROWS = 1200
_STEP = 1e-5


def cut_points(values: FloatArray, weights: FloatArray, most_bands: int = 5) -> FloatArray:
    """Return the values that divide the weight about equally, into bands of a useful size."""
    n_bands = int(min(weights.sum() // _LEAST_IN_BAND, most_bands))
    if n_bands < 2:
        return np.zeros(0)
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    cuts = values[order[np.searchsorted(total, total[-1] * np.arange(1, n_bands) / n_bands)]]
    return np.unique(cuts[cuts < values[order[-1]]])


def band_names(cuts: FloatArray) -> list[str]:
    """Name the bands of tenure below, between and above some cut points."""
    if not len(cuts):
        return ["any tenure"]
    for digits in range(2, 18):
        shown = [np.format_float_positional(c, digits, fractional=False, trim="-") for c in cuts]
        if len(set(shown)) == len(shown):
            break
    middle = [f"tenure {low} to {high}" for low, high in pairwise(shown)]
    return [f"tenure up to {shown[0]}", *middle, f"tenure over {shown[-1]}"]


class Endings(NamedTuple):
    """For each spell: its job's endings in the band, and their expectation."""

    observed: FloatArray
    expected: FloatArray


@dataclass(frozen=True)
class Spells:
    """Each job's passage through each band in which it may have been at risk, sorted by job."""

    job: IntArray
    band: IntArray
    start: FloatArray
    stop: FloatArray
    ends: Ends

    @classmethod
    def cut(cls, entry: FloatArray, ends: Ends, cuts: FloatArray) -> "Spells":
        """Split jobs at ``cuts``. A band includes its upper edge."""
        last = np.searchsorted(cuts, ends.latest)
        first = np.minimum(np.searchsorted(cuts, entry, side="right"), last)
        counts = np.where(ends.ended | (ends.latest > entry), last - first + 1, 0)
        job = np.repeat(np.arange(len(entry)), counts)
        band = np.arange(len(job)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        edges = np.r_[0.0, cuts, np.inf]
        start = np.maximum(edges[band], entry[job])
        return cls(job, band, start, np.minimum(edges[band + 1], ends.latest[job]), ends)

    def endings(self, lengths: Lengths) -> Endings:
        """Return the endings seen and expected, for jobs whose distributions are ``lengths``."""
        at_stop = lengths.cumulative_hazard(self.job, self.stop)
        is_first = np.diff(self.job, prepend=-1) > 0
        is_last = np.roll(is_first, -1)
        at_start = np.where(is_first, 0.0, np.roll(at_stop, 1))
        observed = (self.ends.ended[self.job] & is_last).astype(float)
        expected = at_stop - at_start
        if not self.ends.span.any():
            return Endings(observed, expected)

        # From the start of its interval, a job's H at its end is a truncated exponential.
        ends = self.ends[self.job]
        i = np.flatnonzero((ends.span > 0) & (self.stop > ends.reached))
        at_lower = lengths.cumulative_hazard(self.job[i], ends.reached[i])
        at_upper = at_stop[np.flatnonzero(is_last)[np.cumsum(is_first)[i] - 1]]
        wide = at_upper - at_lower > 1e-8
        i, at_lower, at_upper = i[wide], at_lower[wide], at_upper[wide]
        low = np.maximum(at_start[i] - at_lower, 0.0)
        high = at_stop[i] - at_lower
        width = at_upper - at_lower
        total = -np.expm1(-width)
        observed[i] = -np.exp(-low) * np.expm1(low - high) / total
        surely_at_risk = np.maximum(at_lower - at_start[i], 0.0)
        expected[i] = surely_at_risk + observed[i] - (high - low) * np.exp(-width) / total
        return Endings(observed, expected)

    def time_at_risk(self, lengths: Lengths) -> FloatArray:
        """Return each spell's duration; where the end is not seen, its mean under the model."""
        ends = self.ends[self.job]
        time = np.maximum(np.minimum(self.stop, ends.reached) - self.start, 0.0)
        i = np.flatnonzero((ends.span > 0) & (self.stop > ends.reached))
        x, w = unit_rule(12)
        low = np.maximum(self.start, ends.reached)[i]
        width = self.stop[i] - low
        nodes = low[:, None] + width[:, None] * x**2
        logs = lengths[self.job[i]].log_survivor(np.c_[ends.reached[i], ends.latest[i], nodes])
        # The probability of lasting to each node, given an end in the interval.
        ended = np.expm1(logs[:, 1:] - logs[:, :1])
        lasts = 1 - ended[:, 1:] / np.minimum(ended[:, :1], -1e-300)
        time[i] += width * (lasts @ (2 * w * x))
        return time


def hazard_checks(data: CheckData, jobs: JobSample, advice: str) -> list[FitCheck]:
    """Compare the share of jobs at risk that end, in bands with about equally many endings."""
    weights = data.problem.weights[jobs.unit]
    ended = jobs.ends.ended
    cuts = cut_points(jobs.ends.latest[ended], weights[ended])
    spells = Spells.cut(jobs.entry, jobs.ends, cuts)
    if not len(spells.job):
        return []
    lengths = Lengths.at(data.theta, jobs.designs, jobs.entry, jobs.rule)
    observed, expected = spells.endings(lengths)

    def slope() -> FloatArray:
        some = evenly_spaced(len(weights))
        few = Spells.cut(jobs.entry[some], jobs.ends[some], cuts)
        rows = some[few.job]

        def gap(at: Lengths) -> FloatArray:
            observed, expected = few.endings(at)
            return expected - observed

        in_band = few.band == np.arange(len(cuts) + 1)[:, None]
        sums = in_band * weights[rows] * (weights.sum() / weights[some].sum())
        return slope_of_sums(gap, sums, jobs, rows, lengths[some], len(data.theta))

    return data.compare(
        [f"jobs ending, {name}" for name in band_names(cuts)],
        observed,
        lambda _: expected,
        cell=spells.band,
        unit=jobs.unit[spells.job],
        advice=advice,
        slope=slope,
    )


def evenly_spaced(n: int) -> IntArray:
    """Return enough of ``n`` positions to estimate the derivative of a total."""
    return np.arange(0, n, -(-n // _SLOPE_ROWS))


def slope_of_sums(
    function: Callable[[Lengths], FloatArray],
    sums: FloatArray,
    jobs: JobSample,
    rows: IntArray,
    lengths: Lengths,
    n_parameters: int,
) -> FloatArray:
    """Differentiate ``sums @ function(lengths)``, whose values belong to the jobs ``rows``.

    The coefficients act through two indices, so two differences serve any number of them.
    """
    has_effects = lengths.rule is not NO_EFFECTS
    base = replace(lengths, rule=hermite_rule(4)) if has_effects else lengths
    at_base = function(base)
    blocks = jobs.blocks
    step_pi = _STEP / np.sqrt(jobs.ends.latest.mean())
    by_omega = (function(replace(base, log_omega=base.log_omega + _STEP)) - at_base) / _STEP
    by_pi = (function(replace(base, pi=base.pi + step_pi)) - at_base) / step_pi
    slope = np.zeros((len(sums), n_parameters))
    slope[:, blocks.omega] = (sums * by_omega) @ jobs.designs["omega"][rows]
    slope[:, blocks.pi] = (sums * by_pi) @ jobs.designs["pi"][rows]
    if has_effects:
        positions = (blocks.sigma_omega, blocks.sigma_pi)
        for j, step in zip(positions, np.diag([_STEP, step_pi]), strict=True):
            change = function(replace(base, sigmas=base.sigmas + step)) - at_base
            slope[:, j] = sums @ change / step.sum()
    return slope
