"""The intervals on which piecewise baselines and time-varying covariates are constant."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np

from choicemodels.core._frames import as_list, show
from choicemodels.duration._outcomes import Durations, snap
from choicemodels.numerics._types import FloatArray

_MAX_PIECES = 500


def check_grid(time_varying: Any, breaks: Any, interval: float | None, apart: bool) -> None:
    """Raise unless the arguments describe one set of intervals, or two if they are ``apart``."""
    counts = {}
    if breaks is not None:
        try:
            ends = np.asarray(breaks, dtype=float)
        except (TypeError, ValueError):
            ends = np.zeros(0)
        if (
            ends.ndim != 1
            or not len(ends)
            or not np.isfinite(ends).all()
            or (np.diff(ends, prepend=0.0) <= 0).any()
        ):
            raise ValueError(
                f"breaks={breaks!r} must list the ends of the intervals: finite, positive and "
                "increasing. The first interval starts at zero."
            )
        if not apart:
            counts["breaks"] = len(ends)
    if time_varying is None:
        return
    if not isinstance(time_varying, Mapping) or not all(
        isinstance(name, str) and not isinstance(columns, str) and hasattr(columns, "__len__")
        for name, columns in time_varying.items()
    ):
        raise ValueError(
            "time_varying must be a dict from a covariate's name to a list of its columns, one "
            f"for each interval, not {time_varying!r}."
        )
    if "intercept" in time_varying:
        raise ValueError("Rename 'intercept' in time_varying: intercepts are added for you.")
    counts |= {f"time_varying[{name!r}]": len(as_list(c)) for name, c in time_varying.items()}
    if len(set(counts.values())) > 1 or 0 in counts.values():
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"Each needs one entry for each interval, but {listed}.")
    if time_varying and interval is None and breaks is None:
        raise ValueError(
            "time_varying needs interval= or breaks=, to say when each column applies."
        )


def given_breaks(
    time_varying: Mapping[str, Sized] | None,
    breaks: Sequence[float] | None,
    interval: float | None,
    piecewise: bool,
) -> FloatArray:
    """Return the ends that the arguments set; none if the data must, or if nothing uses them."""
    if breaks is not None and (piecewise or time_varying):
        ends = np.array(breaks, dtype=float)
        return ends if interval is None else snap(ends, interval) * interval
    if time_varying and interval is not None:
        return np.arange(1.0, len(next(iter(time_varying.values()))) + 1) * interval
    return np.zeros(0)


def require_within(durations: Durations, breaks: FloatArray, remedy: str, calendar: bool) -> None:
    """Raise if a spell is followed beyond the last interval, of the ``calendar`` or its clock."""
    since = " since entry" if calendar and durations.entry is not None else ""
    times = durations.last - durations.origin if calendar else durations.last
    if (beyond := times > breaks[-1] * (1 + 1e-9)).any():
        row, k = np.argwhere(beyond)[0]
        raise ValueError(
            f"Spouse {k + 1} at row {show(durations.index[row])} has a time of {times[row, k]:g}"
            f"{since}, beyond the last of the {len(breaks)} intervals, which ends at "
            f"{breaks[-1]:g}. {remedy}"
        )


def breaks_for(durations: Durations, given: FloatArray, interval: float | None) -> FloatArray:
    """Return the ends of a piecewise baseline's intervals, which must cover the data."""
    if len(given):
        remedy = "Extend breaks or time_varying, or censor the spells there."
        require_within(durations, given, remedy, calendar=False)
        return given
    if interval is not None:
        count = int(np.ceil(snap(durations.last.max(), interval)))
        ends = np.arange(1.0, min(count, _MAX_PIECES + 1) + 1) * interval
    elif durations.exact.any():
        raise ValueError(
            "baseline='piecewise' needs intervals. Set interval= if the times are grouped, or "
            "give the intervals' ends in breaks=."
        )
    else:
        ends = np.unique(np.append(durations.lower, durations.upper))
        ends = ends[(ends > 0) & np.isfinite(ends)]
    if len(ends) > _MAX_PIECES:
        raise ValueError(
            f"A piecewise baseline would have over {_MAX_PIECES} increments for each hazard. Give "
            "the ends of longer intervals in breaks=."
        )
    return ends
