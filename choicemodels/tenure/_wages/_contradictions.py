"""Job histories that can be fitted, though they contradict the model's description."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from choicemodels.core._frames import describe_rows
from choicemodels.numerics._types import BoolArray
from choicemodels.tenure._wages._careers import Careers, lag

# Months and years differ in their number of days.
_CALENDAR_ERROR = 0.01


def _rises_too_fast(careers: Careers, tolerance: float) -> BoolArray:
    """Mark the stays over which tenure rose by more than the time that passed."""
    excess = careers.tenure - lag(careers.tenure) - careers.elapsed
    return careers.stay & (excess > np.maximum(tolerance, _CALENDAR_ERROR * careers.elapsed))


def panel_facts(careers: Careers, tolerance: float) -> dict[str, str]:
    """Return the summary's lines about the wage changes."""
    facts = {
        "Wage changes": f"{careers.stay.sum():,} within jobs and {careers.move.sum():,} between; "
        f"{careers.n_unused_moves:,} moves left out"
    }
    if fast := int(_rises_too_fast(careers, tolerance).sum()):
        facts["Tenure rises faster than time"] = f"in {fast:,} stays"
    return facts


def contradictions(
    careers: Careers, X: pd.DataFrame, names: Mapping[str, str], tolerance: float
) -> Iterator[str]:
    """Yield a warning for each kind of contradiction, with its count and its first row."""
    tenure = X[names["tenure"]]
    unsort = careers.panel.unsort
    if (fast := _rises_too_fast(careers, tolerance)).any():
        excess = (careers.tenure - lag(careers.tenure) - careers.elapsed)[fast]
        yield (
            f"In {fast.sum():,} of {careers.stay.sum():,} stays tenure rises faster than time, by "
            f"up to {excess.max():.3g}. {describe_rows(tenure, unsort(fast), 'does so')} Both "
            f"tenures are used as given. If {names['time']!r} is only the wave, give the "
            "interviews' dates; if tenure is rounded, raise gap_tolerance; otherwise correct it."
        )
    if "length" not in names:
        if (early := careers.move & (careers.tenure > careers.elapsed + tolerance)).any():
            yield (
                f"In {early.sum():,} moves the new job began before the previous interview. "
                f"{describe_rows(tenure, unsort(early), 'says so')} The old job is taken to have "
                "ended between the two interviews. Correct the tenures, or leave these moves out "
                "with use_move=."
            )
        return
    if (overlaps := careers.gap < 0).any():
        yield (
            f"In {overlaps.sum():,} moves the new job starts before the old one ends, by up to "
            f"{-careers.gap.min():.3g}. {describe_rows(tenure, unsort(overlaps), 'says so')} They "
            "are taken to adjoin. If this is rounding, raise gap_tolerance; otherwise correct the "
            "lengths, or leave these moves out with use_move=."
        )
    if (halfway := _ends_halfway(careers)).sum() > max(10, careers.move.sum() / 2):
        rows = describe_rows(X[names["length"]], unsort(np.roll(halfway, -1)), "is so")
        yield (
            f"In {halfway.sum():,} of {careers.move.sum():,} moves the old job ends just halfway "
            f"to the next job or interview, so the lengths look imputed. {rows} That biases omega, "
            "sigma_bar and gamma. Set length=None, which needs no end dates."
        )


def _ends_halfway(careers: Careers) -> BoolArray:
    """Mark the moves whose old job ends midway to the new job's start or the next interview."""
    further = lag(careers.ends.reached - careers.tenure)
    to_start = np.isclose(2 * further, careers.elapsed - careers.tenure, rtol=1e-4)
    to_interview = np.isclose(2 * further, careers.elapsed, rtol=1e-4)
    return careers.move & (further > 0) & (to_start | to_interview)
