"""Warnings for durations that do not look as if they were recorded the way they are read."""

import re

import numpy as np
import pandas as pd

from choicemodels.core._frames import check_event_name, show
from choicemodels.core._warnings import warn
from choicemodels.duration._outcomes import BOUND_COLUMNS, Durations, has_bounds, snap, time_columns
from choicemodels.numerics._types import BoolArray, FloatArray

# Rounding to a lattice with more steps than this is too fine to matter.
_FINE_LATTICE = 5000

_STATUS = re.compile(r"status|event|censor", re.IGNORECASE)
_ONE_SPELL = [{"lower", "upper"}, {"start", "stop"}, {"tstart", "tstop"}, {"entry", "exit"}]


def check_recording(y: pd.DataFrame, durations: Durations, interval: float | None) -> None:
    """Issue the warnings about the columns of ``y`` and the rounding of its times."""
    used = BOUND_COLUMNS if has_bounds(y) else time_columns(y)
    if ignored := [name for name in y.columns if name not in used]:
        warn(
            f"y has {len(ignored)} columns that are not read: {', '.join(map(repr, ignored))}. "
            "Covariates belong in X. So do the times at which the couples were first seen, named "
            "in entry=; without it, every spell is taken as observed from time zero."
        )
    if not has_bounds(y):
        for name in used[2:]:
            check_event_name(name)
    if len(used) == 2 and _check_two_spouses(used, durations):
        return
    if interval is None:
        _check_exact(durations)
    elif not has_bounds(y) and not grouped_from_entry(durations, interval):
        ends = durations.upper[durations.event]
        if (off := snap(ends, interval) % 1 != 0).any():
            warn(
                f"{off.sum():,} event times, such as {ends[off][0]:.8g}, are not multiples of "
                f"interval={interval:.8g}. Each is read as the end of a period of that length. "
                "Check interval=, or use interval=None for exact times."
            )


def _check_two_spouses(names: list[str], durations: Durations) -> bool:
    """Warn, and return True, if two columns of times seem to describe a single spell."""
    counts = [len(pd.unique(times[:10_000])) for times in durations.upper.T]
    code = int(np.argmin(counts))
    named = _STATUS.search(names[code]) and not _STATUS.search(names[1 - code])
    if (counts[code] <= 2 and counts[1 - code] >= 10) or (named and counts[code] <= 5):
        seen = f"Column {names[code]!r} has only {counts[code]} values and looks like an event code"
    elif {name.lower() for name in names} in _ONE_SPELL:
        seen = f"Columns {names[0]!r} and {names[1]!r} look like the two ends of one spell"
    else:
        return False
    warn(
        f"{seen}, but the two columns of y are read as two spouses' times, in all "
        f"{len(durations.lower):,} rows from row {show(durations.index[0])} on. The model needs "
        "two spells in a row: give time_1, time_2, event_1 and event_2."
    )
    return True


def _check_exact(durations: Durations) -> None:
    step = lattice_step(durations.upper[durations.exact])
    if step is None and durations.entry is not None:
        waits = durations.calendar[1][durations.exact]
        # Days since entry are a lattice too, but one that makes few ties.
        step = lattice_step(waits) if len(np.unique(waits[:1000].round(6))) < 100 else None
    if step is not None:
        warn(
            f"The times lie on a lattice of spacing {step:.6g}, yet interval=None treats them "
            "as exact. Rounding makes ties, which then pass for joint retirement. If the "
            f"times are rounded up, set interval={step:.6g}."
        )


def lattice_step(times: FloatArray) -> float | None:
    """Return the spacing of a coarse lattice that holds all the times, if there is one."""
    if len(times) > 4 * _FINE_LATTICE and len(np.unique(times[: 4 * _FINE_LATTICE])) > (
        _FINE_LATTICE + 1
    ):
        return None
    values = np.unique(times)
    if len(values) < 2 or (len(values) < 5 and len(times) < 10):
        return None
    span = values[-1] - values[0]
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-7 * values[-1]]
    for divisor in range(1, 13) if len(gaps) else ():
        count = np.rint(divisor * span / gaps.min())
        steps = (values - values[0]) / span * count
        if count <= _FINE_LATTICE and np.abs(steps - np.rint(steps)).max() < 2e-3:
            return float(span / count)
    return None


def grouped_from_entry(durations: Durations, interval: float | None) -> bool:
    """Return whether the periods are counted from each couple's entry, as survey waves are."""
    if interval is None or durations.entry is None:
        return False
    waits = durations.calendar[1][durations.event] / interval
    return bool((np.abs(waits - np.rint(waits)) < 1e-4).all())


def stopped_by_other(
    durations: Durations, k: int, at_least: int = 10, share: float = 0.9
) -> BoolArray | None:
    """Return where the other's exit censors spell ``k``, if it does in a ``share`` of cases."""
    lower, upper = durations.calendar
    rows = np.flatnonzero(upper[:, 1 - k] <= lower[:, k])
    other = upper[rows, 1 - k]
    running = upper[rows, k] > other
    # At the end of a study, everyone is censored at the time of the last exits.
    early = running & (other < lower.max())
    stopped = running & (lower[rows, k] == other) & np.isinf(upper[rows, k])
    if np.sum(stopped & early) < max(at_least, share * early.sum()):
        return None
    marked = np.zeros(len(lower), bool)
    marked[rows[stopped]] = True
    return marked


def check_follow_up(durations: Durations) -> None:
    """Warn if one spell is not followed once the other has ended, as in competing risks."""
    found = {k: rows for k in range(2) if (rows := stopped_by_other(durations, k)) is not None}
    if not found:
        return
    rows = np.any(list(found.values()), axis=0)
    k = next(iter(found))
    what = f"spell {k + 1} is censored just when spell {2 - k} ends"
    if len(found) == 2:
        what = "one spell is censored just when the other ends"
    warn(
        f"In {rows.sum():,} couples, first at row {show(durations.index[np.argmax(rows)])}, "
        f"{what}, and it is seldom or never followed further. If that exit ends both, as death "
        "does, these are competing risks: a spell's own survival and median then describe a world "
        "without the other exit, and overstate how many are seen to end. Use "
        "joint_survival(X, t, t) and predict_proba, which concern the first exit."
    )
