"""Data that contradict the model's description, named before the fit."""

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._kink._data import Reports, grid_step
from choicemodels.piecewise._kink._model._ability import SeriesLaw
from choicemodels.piecewise._kink._model._choice import ability_cuts
from choicemodels.piecewise._kink._model._incomes import IncomeModel
from choicemodels.piecewise._kink._model._schedule import take
from choicemodels.piecewise._shared import ROUNDING, distinct_rows, scaler_signature

WINDOW_HINT = (
    "If people bunch near a kink rather than exactly on it, set window= to the distance within "
    "which an income counts as bunching, or scatter='bunchers'. Check too that income and kinks "
    "are in the same units."
)

# A table of counts lists a bin once, or once for each of a few groups.
_MANY_LISTINGS = 10


def _refuse(reports: Reports, index: pd.Index, bad: BoolArray, fault: str, remedy: str) -> None:
    """Raise for the first row that is ``bad``."""
    if not bad.any():
        return
    row = int(np.argmax(bad))
    what = f"income {reports.upper[row]:.10g}"
    if reports.binned:
        what = f"bin ({reports.lower[row]:.10g}, {reports.upper[row]:.10g}]"
    others = f" So it is in {bad.sum() - 1:,} more rows." if bad.sum() > 1 else ""
    raise ValueError(f"The {what} at row {_frames.show(index[row])} {fault}.{others} {remedy}")


def check_bins_whole(reports: Reports, index: pd.Index) -> None:
    """Raise if an end of the range cuts through a bin."""
    low, high = reports.limits or (0.0, np.inf)
    meets = (reports.upper > low * (1 + ROUNDING)) & (reports.lower < high * (1 - ROUNDING))
    remedy = "Put truncation on the bins' edges."
    _refuse(reports, index, meets & ~reports.inside, "is cut by an end of truncation", remedy)


def check_bins_tile(reports: Reports, index: pd.Index, *, counted: bool) -> None:
    """Raise if the bins of rows with one schedule and range overlap, or leave a gap in it.

    Where rows are people and not ``counted`` bins, a gap is just a bin that nobody is in. Counted
    rows are people too if each bin is listed many times.
    """
    group = reports.groups[1]
    rows = distinct_rows([group, reports.lower, reports.upper], len(group))[0]
    are_people = len(group) > len(rows) * (_MANY_LISTINGS if counted else 1)
    rows = rows[reports.inside[rows]]
    if len(rows) == 0:
        return
    lower = reports.lower[rows]
    upper = reports.upper[rows]
    low, high = (take(end, rows) for end in reports.limits or (0.0, np.inf))
    opens = np.append(True, group[rows[1:]] != group[rows[:-1]])
    expected = np.where(opens, low, np.roll(upper, 1))

    def refuse(bad: BoolArray, fault: str, remedy: str) -> None:
        _refuse(reports, index, np.isin(np.arange(len(group)), rows[bad]), fault, remedy)

    remedy = "A bin is (lower, upper], and starts where the one below it ends."
    refuse(lower < expected * (1 - ROUNDING), "overlaps the bin below it", remedy)
    if are_people:
        return
    fill = "List an empty bin with a sample_weight of 0, or narrow truncation."
    refuse(lower > expected * (1 + ROUNDING), "leaves a gap below it", f"{remedy} {fill}")
    ends_early = np.roll(opens, -1) & (upper < high * (1 - ROUNDING))
    refuse(ends_early, "leaves a gap up to the top of the range", fill)


def check_kinks_in_range(reports: Reports, index: pd.Index) -> None:
    """Raise if a row's bins hold none of its kinks, and warn if they leave one out."""
    low, high = reports.range
    rows = np.zeros(len(index), bool)
    held = [rows | (low < kink) & (kink < high) for kink in reports.schedule.kinks]
    for kink, inside in zip(reports.schedule.kinks, held, strict=True):
        if inside.all():
            continue
        row = int(np.argmin(inside))
        at, first, last = (float(np.broadcast_to(a, rows.shape)[row]) for a in (kink, low, high))
        message = (
            f"The kink {at:.10g} at row {_frames.show(index[row])} is outside the range of the "
            f"bins, {first:.10g} to {last:.10g}."
        )
        if not any(other[row] for other in held):
            raise ValueError(f"{message} Give kinks and bins in the same units, and in levels.")
        warn(f"{message} No bunching is seen there; leave it out of kinks unless it is close.")


def check_choosable(reports: Reports, model: IncomeModel, index: pd.Index) -> None:
    """Raise for reports that nobody would choose at any elasticity, and no option explains."""
    schedule = reports.schedule
    if schedule.is_convex or model.inert or model.scatter.parameters:
        return
    lower, upper = reports.cells(model)
    for multiple in model.round_numbers:
        rounded = np.floor(upper / multiple) > np.floor(lower / multiple)
        lower = np.where(rounded, lower - multiple / 2, lower)
        upper = np.where(rounded, upper + multiple / 2, upper)
    # Holes are narrowest at an elasticity of zero, where income is ability.
    cuts = [np.exp(cut) for cut in ability_cuts(schedule, 0.0)]
    possible = ~reports.inside
    for k in range(len(schedule.rates)):
        first, last = cuts[2 * k], cuts[2 * k + 1]
        possible |= (upper >= first) & (lower <= last) & (first < last)
    for k, kink in enumerate(schedule.kinks):
        possible |= (lower < kink) & (kink <= upper)
        falls = (schedule.rates[k + 1] < schedule.rates[k]) & ~schedule.attracts[k]
        _refuse(
            reports,
            index,
            reports.inside & falls & (lower == upper) & (np.abs(upper - kink) <= ROUNDING * kink),
            "is exactly at a kink where the rate falls",
            "Falling rates leave a hole there instead of bunching. Check the order of tax_rates; "
            "or set inert=True, or round_numbers if the kink is one.",
        )
    _refuse(
        reports,
        index,
        ~possible,
        "leaves less after tax than a lower income does, so nobody would choose it",
        "Set inert=True for people who do not respond, or scatter='everyone'. Check too that "
        f"tax_rates are fractions, and below 1 where people earn. {_frames.SCALER_HINT}",
    )


def check_enough_to_fit(reports: Reports, model: IncomeModel, estimates_elasticity: bool) -> None:
    """Raise if nothing in the data bears on the elasticity, or on the law of ability."""
    schedule = reports.schedule
    is_sharp = not reports.binned and not model.scatter.parameters
    bunchers = sum(int(bunches.sum()) for bunches in reports.in_windows) if is_sharp else 0
    if estimates_elasticity and schedule.is_convex and bunchers == 0:
        if not np.any(schedule.rates[-1] > schedule.rates[0]):
            raise ValueError("tax_rates never rise, so there is no kink at which to bunch.")
        if is_sharp and not model.round_numbers:
            where = "" if reports.limits is None else " within truncation"
            raise ValueError(
                f"Nobody is at a kink{where}, so there is no bunching to estimate the elasticity "
                f"from. {WINDOW_HINT}"
            )
    if isinstance(model.law, SeriesLaw) and np.any(schedule.rates[-1] >= 1):
        raise ValueError(
            "With a top rate of 100% or more, all the ablest are at the last kink, and "
            "ability='series' says nothing of how many they are. Use ability='lognormal'."
        )
    needed = len(model.law.parameters()) + reports.x.shape[1] + 1
    count = int(reports.inside.sum()) - bunchers
    if reports.binned and count <= needed:
        raise ValueError(
            f"Only {count} bins have anyone in them, too few to estimate the elasticity and the "
            "distribution of ability. Use narrower bins, a wider range or a lower degree."
        )
    if count < needed:
        raise ValueError(
            f"Only {count} incomes are away from the kinks, too few to estimate the "
            "distribution of ability. Narrow window, widen truncation, or add data."
        )


def notice_scaled(X: pd.DataFrame, names: list[str]) -> None:
    """Warn if a column of the schedule or the range looks as if a scaler had changed it."""
    for name in dict.fromkeys(names):
        if signature := scaler_signature(_frames.numeric(X, name)):
            warn(
                f"Column {name!r} is part of the schedule or of truncation, but it {signature}. "
                f"{_frames.SCALER_HINT}"
            )


def notice_midpoints(reports: Reports, weights: FloatArray) -> None:
    """Warn if incomes are the midpoints of bins, and a window or the range ends inside a bin."""
    if reports.schedule.columns or (step := grid_step(reports.upper)) is None:
        return
    income = reports.upper
    advice = (
        "Give y the columns 'lower' and 'upper' with the counts as sample_weight, and no window."
    )
    opening = f"The incomes lie on a grid of {step:.6g}, like the midpoints of bins"
    windows = reports.schedule.windows(reports.window)
    for (first, last), bunches in zip(windows, reports.in_windows, strict=True):
        if not bunches.any():
            continue
        low = income[bunches].min() - step / 2
        high = income[bunches].max() + step / 2
        around = (income > low - 2 * step) & (income < high + 2 * step) & ~bunches
        density = weights[around].sum() / (4 * step)
        excess = weights[bunches].sum() - density * (high - low)
        if density * abs((last - first) - (high - low)) > 0.02 * abs(excess) + 1e-9:
            warn(
                f"{opening}. The window runs from {first:.10g} to {last:.10g}, but its "
                f"{bunches.sum():,} rows, the first at position {np.argmax(bunches)}, stand for "
                f"{low:.10g} to {high:.10g}, which biases the elasticity. {advice}"
            )
            return
    if reports.limits is None or np.ptp(income[reports.inside]) > 100 * step:
        return
    for end in reports.limits:
        if np.ndim(end) == 0 and np.abs(income - end).min() < 0.25 * step:
            warn(f"{opening}, and truncation ends inside one, at {end:.10g}. {advice}")
            return
