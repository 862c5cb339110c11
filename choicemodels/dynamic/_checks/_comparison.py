"""Sums of observed and expected outcomes over groups of rows, and their tests.

Given all that came before, an outcome less its expectation has mean zero under the model. So these
gaps are uncorrelated within a unit, and the variance of their sum is the sum of their variances.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from choicemodels.core._fit_checks import CheckData, FitCheck, Totals
from choicemodels.core._problem import Problem
from choicemodels.numerics._types import FloatArray, IntArray

_MOST_CELLS = 2_000


class Grouping(NamedTuple):
    """Each observation's group, by its place in ``labels``."""

    labels: Sequence[str]
    group: np.ndarray


class Comparison(NamedTuple):
    """Some outcomes, compared within the groups of each of some groupings.

    ``observed``, ``expected`` and ``variance`` have a row for each of ``outcomes``, and a column
    for each observation, whose unit is in ``unit``. Without ``variance`` the outcomes are 0 or 1.
    With ``kind``, observations that are alike share the column that it gives them.
    """

    outcomes: Sequence[str]
    observed: np.ndarray
    expected: FloatArray
    unit: IntArray
    groupings: Sequence[tuple[Grouping, str]]
    variance: FloatArray | None = None
    kind: IntArray | None = None


class _Table(NamedTuple):
    names: list[str]
    advice: list[str]
    totals: FloatArray  # a row for each field of `Totals`


def _sums_by_group(
    rows: Sequence[FloatArray], groupings: Sequence[Grouping]
) -> Iterator[FloatArray]:
    """Yield the sums of each row in each grouping's groups, several groupings to a pass."""
    first = 0
    while first < len(groupings):
        shape = [len(groupings[first].labels)]
        joint = groupings[first].group.astype(np.intp)
        for labels, group in groupings[first + 1 :]:
            if math.prod(shape) * len(labels) > _MOST_CELLS:
                break
            shape.append(len(labels))
            joint *= len(labels)
            joint += group
        size = math.prod(shape)
        cells = [np.bincount(joint, row, size) if size > 1 else row.sum() for row in rows]
        table = np.reshape(cells, (len(rows), *shape))
        for axis, length in enumerate(shape, 1):
            yield table.swapaxes(1, axis).reshape(len(rows), length, -1).sum(axis=2)
        first += len(shape)


def _tabulate(comparison: Comparison, problem: Problem) -> _Table:
    expected = comparison.expected
    gaps = comparison.observed - expected
    variance = expected * (1 - expected) if comparison.variance is None else comparison.variance
    by_observation = problem.weights[comparison.unit]

    def by_column(weights: FloatArray) -> FloatArray:
        kind = comparison.kind
        return weights if kind is None else np.bincount(kind, weights, gaps.shape[1]).astype(float)

    w = by_column(by_observation)
    # A frequency weight repeats an observation, and a sampling weight scales it.
    repeats = by_column(by_observation**2) if problem.sampling else w
    rows = [*(w * gaps), *(w * expected), *(repeats * gaps**2), *(repeats * variance), w]
    rows += [repeats] if problem.sampling else []
    n = len(gaps)

    groupings = [grouping for grouping, _ in comparison.groupings]
    sums = np.hstack(list(_sums_by_group(rows, groupings)))
    labels = [label for grouping in groupings for label in grouping.labels]
    remedies = [text for grouping, text in comparison.groupings for _ in grouping.labels]
    names = [f"{outcome}{label}" for outcome in comparison.outcomes for label in labels]

    gap, mean, squares, modelled = sums[: 4 * n].reshape(4, n, -1)
    exposure = sums[4 * n] + 0 * gap
    # The sample's variance is too small where a rare outcome happens to be absent, and the model's
    # where it happens to be frequent.
    noise = np.maximum(squares, modelled)
    if comparison.variance is None:
        middle = np.clip((mean + gap / 2) / np.maximum(exposure, 1e-300), 0.0, 1.0)
        spread = np.sqrt(middle * (1 - middle))
    else:
        spread = np.sqrt(noise / np.maximum(sums[-1], 1e-300))
    df = np.full(gap.shape, np.inf)
    if problem.clusters is not None:
        kind = slice(None) if comparison.kind is None else comparison.kind
        weighted = by_observation * gaps[:, kind]
        between = [
            _between_clusters(weighted, group[kind], len(labels), comparison.unit, problem)
            for labels, group in groupings
        ]
        noise = np.maximum(noise, np.hstack(between))
        df[:] = problem.n_clusters - 1
    return _Table(
        names, remedies * n, np.reshape([mean + gap, mean, exposure, noise, spread, df], (6, -1))
    )


def _between_clusters(
    gaps: FloatArray, group: IntArray, n_groups: int, unit: IntArray, problem: Problem
) -> FloatArray:
    """Return the variance of each outcome's summed gap in each group, from its sums by cluster."""
    cluster = np.asarray(problem.clusters)[unit]
    shape = (cluster.max(initial=0) + 1, n_groups)
    cell = cluster * shape[1] + group
    sums = np.array([np.bincount(cell, row, shape[0] * shape[1]).reshape(shape) for row in gaps])
    count = problem.n_clusters
    squares = (sums**2).sum(axis=1) - sums.sum(axis=1) ** 2 / count
    return squares * count / max(count - 1, 1)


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
