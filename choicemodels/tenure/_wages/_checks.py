"""Checks of fit for a panel: when jobs end, and how the wages of stayers and movers change."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.tenure._jobs._hazard import (
    band_names,
    cut_points,
    evenly_spaced,
    hazard_checks,
    slope_of_sums,
)
from choicemodels.tenure._jobs._lengths import Lengths
from choicemodels.tenure._jobs._likelihood import JobSample
from choicemodels.tenure._wages._equations import MEAN_D, MEAN_J
from choicemodels.tenure._wages._parameters import (
    IN_MEAN,
    LOADINGS,
    NOISE,
    WALK,
    to_coefficients,
)
from choicemodels.tenure._wages._sample import CareerSample

# Squares are so skewed that a test of their mean needs this many.
_LEAST_SQUARES = 300

_STAYERS = "Wage growth often falls with age: put experience and its square in wage_features."
_MOVERS = "Layoffs and time out of work are outside the model: leave them out with use_move=."
_VARIANCE = "Look for outliers in y, and leave out moves through unemployment with use_move=."


def checked_rows(sample: CareerSample) -> BoolArray:
    """Mark the interviews of the jobs whose law is known from their covariates and entry.

    With worker effects these are first jobs, since those who go on to others are a selected group.
    """
    c = sample.careers
    if sample.jobs.rule is None:
        return np.ones(len(c.stay), bool)
    job = np.cumsum(~c.stay)
    return job == job[c.panel.starts[c.panel.unit]]


def jobs_as_seen(sample: CareerSample, rows: BoolArray) -> JobSample:
    """Return the jobs of some interviews, each followed from the tenure when it was first seen."""
    c = sample.careers
    first = np.flatnonzero(rows & ~c.stay)
    worker = c.panel.unit[first]
    x = {block: sample.designs[block][worker] for block in ("omega", "pi")}
    return JobSample(x, c.ends[first], c.tenure[first], worker, sample.jobs.rule)


@dataclass(frozen=True)
class Separations:
    """Interviews that have a next one: the ``job``, its tenure now and then, and if it has gone."""

    job: IntArray
    tenures: FloatArray
    left: BoolArray

    @classmethod
    def read(cls, sample: CareerSample, rows: BoolArray) -> "Separations":
        """Take the interviews ``rows``, and number their jobs as `jobs_as_seen` does."""
        c = sample.careers
        until_next = np.roll(c.elapsed, -1)
        i = np.flatnonzero(rows & (until_next > 0))
        job = np.cumsum(rows & ~c.stay)[i] - 1
        return cls(job, np.c_[c.tenure[i], c.tenure[i] + until_next[i]], ~c.stay[i + 1])

    def __getitem__(self, rows: IntArray) -> "Separations":
        return Separations(self.job[rows], self.tenures[rows], self.left[rows])

    def expected(self, lengths: Lengths) -> FloatArray:
        """Return the probability that each job ends before the next interview."""
        return -np.expm1(np.diff(lengths[self.job].log_survivor(self.tenures))[:, 0])


def _separation_checks(data: CheckData, rows: BoolArray, advice: str) -> list[FitCheck]:
    """Compare the share that have left by the next interview, which needs no end dates."""
    jobs = jobs_as_seen(data.problem.sample, rows)
    seen = Separations.read(data.problem.sample, rows)
    if not len(seen.job):
        return []
    worker = jobs.unit[seen.job]
    weights = data.problem.weights[worker]
    tenure = seen.tenures[:, 0]
    cuts = cut_points(tenure[seen.left], weights[seen.left])
    band = np.searchsorted(cuts, tenure)
    lengths = Lengths.at(data.theta, jobs.designs, jobs.entry, jobs.rule)
    expected = seen.expected(lengths)

    def slope() -> FloatArray:
        some = evenly_spaced(len(band))
        in_band = band[some] == np.arange(len(cuts) + 1)[:, None]
        sums = in_band * weights[some] * (weights.sum() / weights[some].sum())
        few = seen[some]
        return slope_of_sums(few.expected, sums, jobs, few.job, lengths, len(data.theta))

    names = [f"jobs ending by the next interview, {name}" for name in band_names(cuts)]
    observed = seen.left.astype(float)
    return data.compare(
        names, observed, lambda _: expected, cell=band, unit=worker, advice=advice, slope=slope
    )


class _WageChecks:
    """The mean and the variance of wage changes, against the model's."""

    def __init__(self, data: CheckData[CareerSample], *, first_step_error: bool) -> None:
        self.data = data
        self.first_step_error = first_step_error
        self.sample = sample = data.problem.sample
        self.weights = data.problem.weights[sample.worker]
        self.terms = sample.terms(data.theta)
        self.coefficients, self.chain = to_coefficients(data.theta[sample.second])
        self.mean, self.variance = sample.predict(data.theta)

    def growth(self, group: str, rows: IntArray, advice: str) -> list[FitCheck]:
        """Compare mean changes, by the tenure at the earlier of their two interviews."""
        careers = self.sample.careers
        tenure = careers.tenure[careers.changes[rows] - 1]
        cuts = cut_points(tenure, self.weights[rows], most_bands=4)
        band = np.searchsorted(cuts, tenure)
        sums = (band == np.arange(len(cuts) + 1)[:, None]) * self.weights[rows]
        return self.data.compare(
            [f"wage growth of {group}, {name}" for name in band_names(cuts)],
            self.sample.change[rows],
            lambda _: self.mean[rows],
            cell=band,
            unit=self.sample.worker[rows],
            shares=False,
            advice=advice,
            slope=lambda: self._mean_slope(rows, sums),
        )

    def _mean_slope(self, rows: IntArray, sums: FloatArray) -> FloatArray:
        sample = self.sample
        regressors = self.terms.regressors
        slope = np.zeros((len(sums), len(self.data.theta)))
        slope[:, sample.second] = sums @ regressors.level[:, rows].T @ self.chain[IN_MEAN]
        if self.first_step_error:
            # Worker effects are held, so only the coefficients of the two indices count.
            inside, outside = self.coefficients[LOADINGS]
            blocks = sample.jobs.blocks
            for block, part, by_index in zip(
                ("omega", "pi"), (blocks.omega, blocks.pi), self.terms.slopes, strict=True
            ):
                by_mean = inside * by_index[:, MEAN_D, rows] + outside * by_index[:, MEAN_J, rows]
                x = sample.designs[block][sample.worker[rows]]
                slope[:, part] = (sums * by_mean.mean(axis=0)) @ x
            # The trend has a term in the drift's covariates, though not in its intercept.
            by_trend = (sums * outside * regressors.elapsed[rows]) @ x
            by_trend[:, 0] = 0.0
            slope[:, blocks.pi] += by_trend
        return slope

    def spread(self, group: str, rows: IntArray) -> list[FitCheck]:
        """Compare the variance of the changes around their means."""

        def slope() -> FloatArray:
            regressors = self.terms.regressors
            weights = self.weights[rows]
            inside, outside = self.coefficients[LOADINGS]
            dd, dj, jj = regressors.spread[:, rows] @ weights
            by_coefficient = np.zeros(len(self.coefficients))
            by_coefficient[LOADINGS] = (
                2 * inside * dd + outside * dj,
                inside * dj + 2 * outside * jj,
            )
            by_coefficient[WALK] = regressors.elapsed[rows] @ weights
            by_coefficient[NOISE] = 2 * weights.sum()
            total = np.zeros((1, len(self.data.theta)))
            total[0, self.sample.second] = by_coefficient @ self.chain
            return total

        if self.weights[rows].sum() < _LEAST_SQUARES:
            return []
        return self.data.compare(
            [f"variance of wage growth of {group}"],
            (self.sample.change - self.mean)[rows] ** 2,
            lambda _: self.variance[rows],
            cell=np.zeros(len(rows), np.intp),
            unit=self.sample.worker[rows],
            shares=False,
            advice=_VARIANCE,
            slope=slope,
        )


def career_checks(
    data: CheckData[CareerSample], *, ends_seen: bool, first_step_error: bool
) -> Iterator[FitCheck]:
    """Yield the checks of the job lengths, and then those of the wages."""
    sample = data.problem.sample
    advice = "Add features: the hazard falls with tenure as those who are likely to leave do."
    if sample.jobs.rule is None:
        advice = "If workers differ, set tenure_model=FirstPassageTenure(random_effects=True)."
    rows = checked_rows(sample)
    if ends_seen:
        advice = f"If end dates are imputed or rounded, set length=None. {advice}"
        yield from hazard_checks(data, jobs_as_seen(sample, rows), advice)
    else:
        yield from _separation_checks(data, rows, advice)

    wages = _WageChecks(data, first_step_error=first_step_error)
    groups = (("stayers", ~sample.moved, _STAYERS), ("movers", sample.moved, _MOVERS))
    for group, members, remedy in groups:
        if members.any():
            yield from wages.growth(group, np.flatnonzero(members), remedy)
            yield from wages.spread(group, np.flatnonzero(members))
