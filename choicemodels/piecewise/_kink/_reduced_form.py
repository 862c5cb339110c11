"""Two estimates from the histogram alone, which need no law of ability.

Both work on bins. The *window* is the bin that holds the kink, and all whose midpoints are within
``window`` of it. Below, ``s = log(1 - t_1) - log(1 - t_2)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from scipy.special import ndtri

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory, check_number
from choicemodels.core._weights import read_weights
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._kink import _data, _faults
from choicemodels.piecewise._kink._data import Reports
from choicemodels.piecewise._kink._model._schedule import Schedule
from choicemodels.piecewise._shared import ROUNDING, distinct_rows

_SIDE_BINS = 5


@dataclass(frozen=True)
class _Bins:
    """Adjoining bins ``(lower, upper]`` in rising order, with their counts."""

    lower: FloatArray
    upper: FloatArray
    count: FloatArray

    @property
    def middle(self) -> FloatArray:
        return (self.lower + self.upper) / 2

    def window(self, kink: float, distances: tuple[float, float]) -> BoolArray:
        """Mark the bins of the window."""
        slack = ROUNDING * kink
        holds = (self.lower + slack < kink) & (kink <= self.upper + slack)
        distance = self.middle - kink
        return holds | (distance >= -distances[0] - slack) & (distance <= distances[1] + slack)


def _read(
    y: Any, kink: float, tax_rates: Sequence[float], truncation: Any, sample_weight: Any
) -> tuple[Reports, FloatArray, float]:
    """Return the reports in the range, their weights and ``s``."""
    check_number("kink", kink, above=0)
    rates = _frames.as_list(tax_rates)
    for entry in rates + [end for end in _frames.as_list(truncation) if isinstance(end, str)]:
        check_number("Each of tax_rates and truncation", entry)
    schedule = Schedule.read(None, [kink], rates)
    if not schedule.rates[0] < schedule.rates[1] < 1:
        raise ValueError(
            f"tax_rates={tax_rates!r} must rise at the kink, and stay below 1. KinkSEM fits "
            "notches and falling rates."
        )
    frame = _frames.as_frame(y, "y")
    is_labelled = isinstance(y, pd.DataFrame | pd.Series)
    given = read_weights(frame if is_labelled else frame.to_numpy(), sample_weight)
    weights = np.ones(len(frame)) if given is None else given.to_numpy()
    lower, upper = _data.read_incomes(frame)
    binned = frame.shape[1] == 2
    if binned and truncation is None:
        truncation = lower.min(), upper.max()
    limits = _data.read_limits(None, truncation)
    reports = Reports(np.empty((len(frame), 0)), lower, upper, binned, schedule, (0, 0), limits)
    if binned:
        _faults.check_bins_whole(reports, frame.index)
        _faults.check_bins_tile(reports, frame.index, counted=given is not None)
        _faults.check_kinks_in_range(reports, frame.index)
    rows = np.flatnonzero(reports.inside & (binned | (weights > 0)))
    if not binned and not upper[rows].min(initial=np.inf) < kink < upper[rows].max(initial=0):
        raise ValueError(
            f"The kink {kink:.10g} is outside the range of the incomes. Give both in the same "
            "units, and in levels."
        )
    return reports.take(rows), weights[rows], float(schedule.log_net[0] - schedule.log_net[1])


def _own_bins(reports: Reports, weights: FloatArray) -> _Bins:
    """Add up the rows of each bin, and fill any gaps with empty bins of the usual width."""
    first, kind = distinct_rows([reports.upper], len(weights))
    lower = reports.lower[first]
    upper = reports.upper[first]
    edges = [lower[:1]]
    for before, start, end in zip([lower[0], *upper[:-1]], lower, upper, strict=True):
        missing = round((start - before) / np.median(upper - lower))
        edges += [np.linspace(before, start, missing + 1)[1:], np.array([end])]
    filled = np.concatenate(edges)
    count = np.bincount(np.searchsorted(filled, upper)[kind] - 1, weights, len(filled) - 1)
    return _Bins(filled[:-1], filled[1:], count.astype(float))


def _even_bins(income: FloatArray, weights: FloatArray, kink: float, width: float) -> _Bins:
    """Centre a bin on the kink, and drop the two outermost, which are partly empty."""
    number = np.ceil(np.round((income - kink) / width - 0.5, 9))
    check_memory(200.0 * np.ptp(number), "The histogram", "Widen bin_width, or give truncation.")
    count = np.bincount((number - number.min()).astype(np.intp), weights)
    middle = kink + width * (number.min() + np.arange(len(count)))
    return _Bins(middle[1:-1] - width / 2, middle[1:-1] + width / 2, count[1:-1].astype(float))


def polynomial_bunching(
    y: Any,
    kink: float,
    tax_rates: Sequence[float],
    *,
    window: float | Sequence[float],
    degree: int = 7,
    bin_width: float | None = None,
    truncation: Sequence[float | None] | None = None,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Estimate the excess mass at a kink against a polynomial through the other bins.

    This follows Chetty, Friedman, Olsen and Pistaferri (2011), without their upward shift of the
    counts above the window. Over the window's bins, of width ``w``, the excess mass is
    ``sum(count - fitted) / mean(fitted)`` and the elasticity is
    ``log(1 + excess_mass * w / kink) / log((1 - t_1) / (1 - t_2))``.

    Parameters
    ----------
    y : Series, DataFrame or array
        Incomes, or bins of one width in the columns ``lower`` and ``upper``.
    kink : float
        The income at which the rate rises.
    tax_rates : pair of float
        The marginal rates below and above it.
    window : float or pair of float
        The bin that holds the kink, and all whose midpoints are this close to it, are left out of
        the polynomial's fit. A pair gives the distances below and above.
    degree : int, default=7
        The polynomial's degree.
    bin_width : float, optional
        The width of the bins that exact incomes are put in. One is centred on the kink, and the
        two outermost are dropped.
    truncation : pair of float or None, optional
        Use only the incomes or bins in this range.
    sample_weight : array of shape (n_rows,), optional
        The count of each row.

    Returns
    -------
    pandas.DataFrame
        The rows ``excess_mass`` and ``elasticity``, with ``estimate``, ``std_error`` and the ends
        ``lower`` and ``upper`` of a 95% interval. The errors are by the delta method, with
        independent counts whose variance is the count.
    """
    check_number("degree", degree, at_least=0, integer=True)
    check_number("bin_width", bin_width, above=0, optional=True)
    distances = _data.read_window(window)
    reports, weights, drop = _read(y, kink, tax_rates, truncation, sample_weight)
    if reports.binned:
        bins = _own_bins(reports, weights)
        width = _one_width(bins, bin_width)
    elif bin_width is None:
        raise ValueError("Exact incomes need bin_width, the width of the histogram's bins.")
    else:
        bins = _even_bins(reports.upper, weights, kink, bin_width)
        width = bin_width
    inside = bins.window(kink, distances)
    if not inside.any() or inside[0] or inside[-1] or np.count_nonzero(~inside) <= degree:
        raise ValueError(
            f"There are {np.count_nonzero(~inside)} bins outside the window. A polynomial of "
            f"degree {degree} needs {degree + 1}, with some on each side. Narrow window or the "
            "bins, widen the range, or lower degree."
        )

    # The fitted total of the window is a weighted sum of the counts outside it.
    scaled = 2 * (bins.middle - bins.middle[0]) / np.ptp(bins.middle) - 1
    basis = legvander(scaled, degree)
    loading = basis[inside].sum(axis=0) @ np.linalg.pinv(basis[~inside])
    fitted = loading @ bins.count[~inside]
    seen = bins.count[inside].sum()
    if not fitted > 0:
        raise ValueError(
            f"The polynomial puts {fitted:.4g} people in the window, so there is no excess mass to "
            "measure against it. Lower degree, narrow window, or give truncation."
        )
    excess = inside.sum() * (seen / fitted - 1)
    variance = seen + (seen / fitted) ** 2 * (loading**2 @ bins.count[~inside])
    error = inside.sum() * np.sqrt(variance) / fitted
    rise = excess * width / kink
    estimates = np.array([excess, np.log1p(rise) / drop if rise > -1 else np.nan])
    errors = np.array([error, error * width / kink / (1 + rise) / drop])
    half = ndtri(0.975) * errors
    table = {"estimate": estimates, "std_error": errors}
    table |= {"lower": estimates - half, "upper": estimates + half}
    return pd.DataFrame(table, ["excess_mass", "elasticity"])


def _one_width(bins: _Bins, given: float | None) -> float:
    widths = bins.upper - bins.lower
    width = float(np.median(widths)) if given is None else given
    if (odd := ~(np.abs(widths - width) <= 1e-6 * width + ROUNDING * bins.lower)).any():
        first = np.argmax(odd)
        raise ValueError(
            f"The bins must have one width, {width:.10g}, but one runs from "
            f"{bins.lower[first]:.10g} to {bins.upper[first]:.10g}. Leave it out with truncation, "
            "and give bin_width only for exact incomes."
        )
    return width


def elasticity_bounds(
    y: Any,
    kink: float,
    tax_rates: Sequence[float],
    *,
    max_slope: float,
    window: float | Sequence[float] = 0,
    sample_weight: Any = None,
) -> tuple[float, float]:
    """Bound the elasticity, given only a limit on the slope of log ability's density.

    This follows Bertanha, McCallum and Seegert (2023). The density on each side of the window is
    read from a line through the five bins next to it. The bounds have no sampling error in them.

    Parameters
    ----------
    y : Series, DataFrame or array
        Incomes, or bins in the columns ``lower`` and ``upper``.
    kink : float
        The income at which the rate rises.
    tax_rates : pair of float
        The marginal rates below and above it.
    max_slope : float
        The largest size of that slope. Densities are of all the data given, so the same belief
        means a larger value for data that cover a narrow range.
    window : float or pair of float, default=0
        Incomes, or bins with midpoints, this close to the kink count as bunching. A pair gives the
        distances below and above.
    sample_weight : array of shape (n_rows,), optional
        The count of each row.

    Returns
    -------
    lower, upper : float
        The least and the greatest elasticity that fit. ``upper`` is infinite if the density could
        fall to zero among the bunchers.
    """
    check_number("max_slope", max_slope, above=0)
    distances = _data.read_window(window)
    reports, weights, drop = _read(y, kink, tax_rates, None, sample_weight)
    if reports.binned:
        bins = _bins_beside_window(_own_bins(reports, weights), kink, distances)
    else:
        bins = _incomes_beside_window(reports.upper, weights, kink, distances)
    shares = bins.count / weights.sum()
    log_lower = np.log(bins.lower)
    log_upper = np.log(bins.upper)

    def density_at(log_edge: float, side: slice) -> float:
        heights = shares[side] / (log_upper - log_lower)[side]
        line = np.polyfit((log_lower + log_upper)[side] / 2 - log_edge, heights, 1)
        return max(float(line[-1]), 0.0)

    below = density_at(log_lower[_SIDE_BINS], slice(_SIDE_BINS))
    above = density_at(log_upper[_SIDE_BINS], slice(_SIDE_BINS + 1, None))
    bunching = shares[_SIDE_BINS]
    width = log_upper[_SIDE_BINS] - log_lower[_SIDE_BINS]
    if bunching == 0:
        raise ValueError(
            "Nobody is at the kink. Set window= to the distance by which they miss it."
        )
    if max_slope < (least := abs(above**2 - below**2) / (2 * bunching)):
        raise ValueError(
            f"No density with a slope of at most max_slope={max_slope:g} joins {below:.4g} below "
            f"the window to {above:.4g} above it. The smallest slope that does is {least:.6g}."
        )

    # The window's abilities span least if the density rises to a peak among them as fast as it
    # may, and most if it falls to a trough.
    squares = (below**2 + above**2) / 2
    area = max_slope * bunching
    shortest = (2 * np.sqrt(squares + area) - below - above) / max_slope
    longest = np.inf
    if area < squares:
        longest = (below + above - 2 * np.sqrt(squares - area)) / max_slope
    return float(max(shortest - width, 0) / drop), float(max(longest - width, 0) / drop)


def _bins_beside_window(bins: _Bins, kink: float, distances: tuple[float, float]) -> _Bins:
    """Return the window as one bin, between the five on each side of it."""
    first, last = np.flatnonzero(bins.window(kink, distances))[[0, -1]]
    usable = np.flatnonzero((bins.lower > 0) & np.isfinite(bins.upper))
    if first - usable[0] < _SIDE_BINS or usable[-1] - last < _SIDE_BINS:
        raise ValueError(
            f"The bounds need {_SIDE_BINS} bins on each side of the window, and there are "
            f"{max(first - usable[0], 0)} below it and {max(usable[-1] - last, 0)} above. Narrow "
            "window, or give more bins."
        )
    starts = np.r_[first - _SIDE_BINS : first + 1, last + 1 : last + 1 + _SIDE_BINS]
    ends = np.append(starts[1:], starts[-1] + 1)
    count = np.add.reduceat(bins.count[: ends[-1]], starts)
    return _Bins(bins.lower[starts], bins.upper[ends - 1], count)


def _incomes_beside_window(
    income: FloatArray, weights: FloatArray, kink: float, distances: tuple[float, float]
) -> _Bins:
    """Return the window and five bins on each side, each ``0.4 sd N^(-1/5)`` wide in logs."""
    if (income <= 0).any():
        raise ValueError(
            f"y has {np.count_nonzero(income <= 0):,} incomes of zero or below. Incomes must be "
            "positive and in levels, not logs."
        )
    first = kink - distances[0]
    last = kink + distances[1]
    if first <= 0:
        raise ValueError("window reaches zero income. Narrow it; it is in units of income.")
    spread = np.sqrt(np.cov(np.log(income), aweights=weights, ddof=0))
    steps = 0.4 * spread * weights.sum() ** -0.2 * np.arange(_SIDE_BINS + 1)
    edges = np.concatenate([first * np.exp(-steps[::-1]), last * np.exp(steps)])
    cell = np.searchsorted(edges, income)
    cell[(income >= first * (1 - ROUNDING)) & (income <= last * (1 + ROUNDING))] = _SIDE_BINS + 1
    count = np.bincount(cell, weights, len(edges) + 1)[1:-1]
    return _Bins(edges[:-1], edges[1:], count.astype(float))
