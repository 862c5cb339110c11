"""Checks of fit for the kink model: the share of reports in some intervals, and heaps.

A very large sample is checked on an even selection of its rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from choicemodels.core import CheckData, FitCheck
from choicemodels.core._fit_checks import Totals
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise._kink._data import Reports, is_multiple
from choicemodels.piecewise._kink._fit._general import Parameters
from choicemodels.piecewise._kink._histogram import Histogram, rows_to_compare
from choicemodels.piecewise._kink._model._incomes import IncomeModel, just_below
from choicemodels.piecewise._shared import distinct_rows, even_selection, weighted_quantiles

_MOST_ROWS = 20_000

_SHAPE = "Try ability='series', a higher degree, or a narrower truncation."
_NEAR = "Try scatter='bunchers' or 'shifted', a wider window, or at a notch inert=True."
_SHORT = "If the data hold only part of the distribution, give that range as truncation."
_HEAPS = "List the numbers that people round to in round_numbers."


@dataclass(frozen=True)
class _Cell:
    """Some intervals whose shares are added, with the gap that matters given the expected share."""

    name: str
    lower: FloatArray
    upper: FloatArray
    tolerance: Callable[[float], float]
    advice: str


def kink_checks(
    data: CheckData, model: IncomeModel, parameters: Parameters, reports: Reports
) -> list[FitCheck]:
    """Compare the histogram, overall and around each kink, and look for heaps."""
    weights = data.problem.weights
    rows = rows_to_compare(reports, weights, max(_MOST_ROWS, len(weights) // 60))
    histogram = Histogram(model, parameters, data.theta, reports.take(rows), weights[rows])
    cells = [*_overall(histogram), *_around_kinks(histogram, data.theta), *_round_bins(histogram)]
    cells = [cell for cell in cells if (cell.upper > cell.lower).any()]
    if not cells:
        return []
    lower = np.vstack([cell.lower for cell in cells])
    upper = np.vstack([cell.upper for cell in cells])
    starts = np.cumsum([0, *(len(np.atleast_2d(cell.lower)) for cell in cells)])

    def chances(theta: FloatArray) -> FloatArray:
        by_interval = histogram.expected(histogram.incomes(theta), lower, upper)
        return np.add.reduceat(by_interval, starts[:-1])

    expected = np.clip(chances(data.theta), 0.0, 1.0)
    seen = np.zeros((len(cells), len(rows)), bool)
    for c in range(len(cells)):
        for interval in range(starts[c], starts[c + 1]):
            seen[c] |= histogram.holds(lower[interval], upper[interval])
    shares = expected @ histogram.kind_weights / histogram.total
    tolerances = [cell.tolerance(share) for cell, share in zip(cells, shares, strict=True)]
    totals = _totals(data, rows, seen, expected, histogram.kind, np.array(tolerances))
    tested = data.test(
        [cell.name for cell in cells],
        totals,
        lambda theta: chances(theta) @ histogram.kind_weights,
        min_effect=1.0,
    )
    advised = [replace(row, advice=cell.advice) for row, cell in zip(tested, cells, strict=True)]
    return advised + list(_heaps(data, rows, histogram))


def _totals(
    data: CheckData,
    rows: IntArray,
    seen: BoolArray,
    expected: FloatArray,
    kind: IntArray,
    tolerance: FloatArray,
) -> Totals:
    """Sum each cell's indicators (rows of ``seen``) and its probabilities by kind of row."""
    problem = data.problem
    weights = problem.weights[rows]
    repeats = weights**2 if problem.sampling else weights
    by_kind = np.bincount(kind, repeats, expected.shape[1])
    hits = [np.flatnonzero(row) for row in seen]
    observed = np.array([weights[hit].sum() for hit in hits])

    # The larger of the model's variance and the sample's is safe in both tails.
    crossed = [repeats[hit] @ (1 - 2 * p[kind[hit]]) for hit, p in zip(hits, expected, strict=True)]
    variance = np.maximum((expected * (1 - expected)) @ by_kind, expected**2 @ by_kind + crossed)
    df = np.inf
    if problem.clusters is not None:
        cluster = distinct_rows([problem.clusters[rows]], len(rows))[1]
        df = max(float(cluster.max()), 1.0)
        for c, probability in enumerate(expected):
            residual = seen[c] - probability[kind]
            sums = np.bincount(
                cluster, weights * (residual - np.average(residual, weights=weights))
            )
            variance[c] = max(variance[c], (sums @ sums) * (df + 1) / df)
    predicted = expected @ np.bincount(kind, weights, expected.shape[1])
    return Totals(observed, predicted, np.full(len(seen), weights.sum()), variance, tolerance, df)


def _overall(histogram: Histogram) -> Iterator[_Cell]:
    """Yield about tenths of the reports, and the stretches of the range beyond all of them."""
    reports = histogram.reports
    low, high = histogram.snapped(np.array([[-1.0], [np.inf]]))
    some = even_selection(np.arange(len(reports.upper)), 5000)
    tenths = weighted_quantiles(histogram.income[some], histogram.weights[some], np.r_[1:10] / 10)
    tenths = np.unique(tenths[np.isfinite(tenths)])
    edges = [low, *histogram.snapped(tenths[:, None]), high]
    words = [f"{edge:.6g}" for edge in tenths]
    for k in range(len(edges) - 1 if words else 0):
        if k == 0:
            name = f"share up to {words[0]}"
        elif k == len(words):
            name = f"share above {words[-1]}"
        else:
            name = f"share from {words[k - 1]} to {words[k]}"
        yield _Cell(name, edges[k], edges[k + 1], lambda share: 0.1 * share, _SHAPE)
    least = reports.lower.min()
    bottom = histogram.snapped(least if reports.binned else just_below(least), upward=False)
    top = histogram.snapped(histogram.income.max())
    yield _Cell("share below the lowest income", low, bottom, lambda share: 0.01, _SHORT)
    yield _Cell("share above the highest income", top, high, lambda share: 0.01, _SHORT)


def _around_kinks(histogram: Histogram, theta: FloatArray) -> Iterator[_Cell]:
    """Yield each kink's own interval, and two on each side of it."""
    incomes = histogram.incomes(theta)
    scatter = incomes.scatter
    spread = histogram.log_spread
    in_range = histogram.in_range(incomes)
    windows = histogram.by_group.schedule.windows(histogram.reports.window)
    for k, (first, last) in enumerate(windows):
        atom = incomes.atoms[k]
        mass = atom.share * incomes.ability.mass(atom.low, atom.high) / in_range
        bunching = min(float(np.sum(mass * histogram.kind_weights)) / histogram.total, 1.0)

        def tolerance(share: float, bunching: float = bunching) -> float:
            return max(0.1 * bunching, 0.05 * share)

        below = [
            histogram.snapped(just_below(first) * np.exp(scatter.mean - scatter.sd), upward=False)
        ]
        above = [histogram.snapped(last * np.exp(scatter.mean + scatter.sd))]
        for width in (0.04 * spread, 0.16 * spread):
            below.append(histogram.snapped(below[-1] * np.exp(-width), upward=False))
            above.append(histogram.snapped(above[-1] * np.exp(width)))
        edges = below[::-1] + above
        for j, place in enumerate(("below", "just below", "at", "just above", "above")):
            yield _Cell(f"share {place} kink {k + 1}", edges[j], edges[j + 1], tolerance, _NEAR)


def _round_numbers(histogram: Histogram) -> list[float]:
    """Return the round numbers to look for, which are small beside the spread of incomes."""
    middle = np.exp(histogram.mean_log)
    spread = middle * min(histogram.log_spread, 1.0)
    power = 10.0 ** np.floor(np.log10(spread / 2))
    return [power / 10, power, 5 * power]


def _round_bins(histogram: Histogram) -> Iterator[_Cell]:
    """Yield the bins that hold a multiple of a round number, but no kink."""
    reports = histogram.reports
    if not reports.binned or len(histogram.by_group.upper) > 1:
        return
    rows = distinct_rows([reports.upper], len(reports.upper))[0]
    lower, upper = (end[rows] for end in histogram.cells)
    # Only the bins that have people are known, so the cell is fair only if none is empty.
    if (lower[1:] > upper[:-1] * (1 + 1e-6)).any():
        return
    for multiple in _round_numbers(histogram):
        held = np.floor(upper / multiple * (1 + 1e-12)) > np.floor(lower / multiple * (1 + 1e-12))
        for kink in histogram.by_group.schedule.kinks:
            held &= ~((lower < kink) & (kink <= upper))
        if 2 <= held.sum() <= len(held) / 2:
            name = f"share in bins that hold a multiple of {multiple:.10g}"
            yield _Cell(name, lower[held, None], upper[held, None], lambda s: 0.05 * s, _HEAPS)


def _heaps(data: CheckData, rows: IntArray, histogram: Histogram) -> Iterator[FitCheck]:
    """Compare the share of exact incomes at round numbers with chance.

    Reports that the model already heaps are left out: bunchers, and multiples of ``round_numbers``.
    """
    reports = histogram.reports
    if reports.binned:
        return
    lower, upper = histogram.cells
    plain = np.flatnonzero(lower == upper)
    income = upper[plain]
    if len(plain) == 0:
        return
    # Incomes in whole units, or in cents, are round by chance.
    units = (unit for unit in (1.0, 0.1, 0.01, 1e-3) if is_multiple(income, unit).all())
    resolution = histogram.step or (next(units, 0.0) if is_multiple(income[0], 1e-3) else 0.0)
    for multiple in _round_numbers(histogram):
        is_known = any(is_multiple(multiple, m) for m in histogram.model.round_numbers)
        if is_known or multiple < 2 * resolution:
            continue
        chance = 0.0
        if resolution and is_multiple(np.float64(multiple), float(f"{resolution:.6g}")):
            chance = resolution / multiple
        elif resolution:
            continue
        name = f"share at multiples of {multiple:.10g}"
        seen = is_multiple(income, multiple)[None]
        if chance == 0 and not seen.any():
            yield FitCheck(name, 0.0, 0.0, 1.0, False, _HEAPS)
            continue
        tolerance = np.array([max(0.01, chance)])
        kind = np.zeros(len(plain), int)
        totals = _totals(data, rows[plain], seen, np.array([[chance]]), kind, tolerance)
        yield from data.test([name], totals, advice=_HEAPS, min_effect=1.0)
