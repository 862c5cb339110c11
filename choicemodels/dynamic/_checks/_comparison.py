"""Sums of observed and expected outcomes over groups of rows, and their tests.

Given all that came before, an outcome less its expectation has mean zero under the model. So these
gaps are uncorrelated within a unit, and the variance of their sum is the sum of their variances.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from choicemodels.core._fit_checks import CheckData, FitCheck, Totals
from choicemodels.core._problem import Problem
from choicemodels.numerics._types import FloatArray, IntArray


class Grouping(NamedTuple):
    """Each observation's group, by its place in ``labels``; the place after them leaves it out."""

    labels: Sequence[str]
    group: IntArray


class Comparison(NamedTuple):
    """Some outcomes, compared within the groups of each of some groupings.

    ``observed``, ``expected`` and ``variance`` have a row for each of ``outcomes``, and a column
    for each observation, whose unit is in ``unit``. Without ``variance`` the outcomes are 0 or 1.
    """

    outcomes: Sequence[str]
    observed: np.ndarray
    expected: FloatArray
    unit: IntArray
    groupings: Sequence[tuple[Grouping, str]]
    variance: FloatArray | None = None


class _Table(NamedTuple):
    names: list[str]
    advice: list[str]
    totals: FloatArray  # a row for each field of `Totals`


def _tabulate(comparison: Comparison, problem: Problem) -> _Table:
    w = problem.weights[comparison.unit]
    expected = comparison.expected
    gaps = comparison.observed - expected
    variance = expected * (1 - expected) if comparison.variance is None else comparison.variance
    # A frequency weight repeats an observation, and a sampling weight scales it.
    repeats = w**2 if problem.sampling else w
    parts = [w * gaps, w * expected, repeats * gaps**2, repeats * variance, [w], [repeats]]
    by_row = np.ascontiguousarray(np.concatenate(parts).T)
    n = len(gaps)
    ones = np.ones(len(w))
    pointers = np.arange(len(w) + 1)

    names: list[str] = []
    advice: list[str] = []
    totals = []
    for (labels, group), remedy in comparison.groupings:
        members = sparse.csc_array((ones, group, pointers), shape=(len(labels) + 1, len(w)))
        sums = (members @ by_row)[:-1].T
        gap, mean, squares, modelled = sums[:-2].reshape(4, n, -1)
        exposure = sums[-2] + 0 * gap
        size = np.maximum(exposure, 1e-300)
        if comparison.variance is None:
            middle = np.clip((mean + gap / 2) / size, 0.0, 1.0)
            spread = np.sqrt(middle * (1 - middle))
        else:
            spread = np.sqrt(np.maximum(squares, modelled) / np.maximum(sums[-1], 1e-300))
        # The sample's variance is too small where a rare outcome happens to be absent, and the
        # model's where it happens to be frequent.
        noise = np.maximum(squares, modelled)
        df = np.full(gap.shape, np.inf)
        if problem.clusters is not None:
            between = _between_clusters(w * gaps, group, len(labels), comparison.unit, problem)
            noise = np.maximum(noise, between)
            df[:] = problem.n_clusters - 1
        names += [f"{outcome}{label}" for outcome in comparison.outcomes for label in labels]
        advice += [remedy] * gap.size
        totals.append(np.reshape([mean + gap, mean, exposure, noise, spread, df], (6, -1)))
    return _Table(names, advice, np.hstack([np.zeros((6, 0)), *totals]))


def _between_clusters(
    gaps: FloatArray, group: IntArray, n_groups: int, unit: IntArray, problem: Problem
) -> FloatArray:
    """Return the variance of each outcome's summed gap in each group, from its sums by cluster."""
    cluster = np.asarray(problem.clusters)[unit]
    shape = (cluster.max(initial=0) + 1, n_groups + 1)
    cell = cluster * shape[1] + group
    sums = np.array([np.bincount(cell, row, shape[0] * shape[1]).reshape(shape) for row in gaps])
    count = problem.n_clusters
    squares = (sums**2).sum(axis=1) - sums.sum(axis=1) ** 2 / count
    return squares[:, :-1] * count / max(count - 1, 1)


def run_tests(
    data: CheckData, compare: Callable[[FloatArray], Sequence[Comparison]], *, training: bool
) -> list[FitCheck]:
    """Test the comparisons that ``compare`` makes at the model's parameters.

    On new data the estimates' error adds to the variance of a gap. On the training data it takes
    away from it, and the tests stay conservative rather than solve the model for each parameter.
    """

    def table_at(theta: FloatArray) -> _Table:
        tables = [_tabulate(comparison, data.problem) for comparison in compare(theta)]
        return _Table(
            [name for table in tables for name in table.names],
            [text for table in tables for text in table.advice],
            np.hstack([np.zeros((6, 0)), *(table.totals for table in tables)]),
        )

    def minus_gaps(theta: FloatArray) -> FloatArray:
        observed, expected = table_at(theta).totals[:2]
        return expected - observed

    table = table_at(data.theta)
    checks = data.test(table.names, Totals(*table.totals), None if training else minus_gaps)
    advice = dict(zip(table.names, table.advice, strict=True))
    return [replace(check, advice=advice[check.name]) for check in checks]
