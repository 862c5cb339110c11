"""The nonparametric survivor function of spells that are censored in any way and enter late.

Turnbull (1976) puts mass on the *innermost intervals*, those between a lower bound and the next
upper bound. Here each has a hazard in place of a mass, so that entry only changes who is at risk.
EM alternates between spreading each event over its interval and dividing events by those at risk.
With exact or right-censored times one step gives Kaplan and Meier's estimate.
"""

import numpy as np

from choicemodels.numerics._types import FloatArray

_MAX_ITER = 3000
_TOLERANCE = 1e-6


def turnbull(
    lower: FloatArray, upper: FloatArray, weights: FloatArray, entry: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Return the times at which the estimate falls, and the survivor function just after each.

    A spell ended in ``(lower, upper]``, at ``upper`` if they are equal. The data do not say where
    in an innermost interval the fall comes, so it is put at the end. With ``entry``, survival is
    given the earliest entry.
    """
    event = np.isfinite(upper) & (weights > 0)
    exact = lower == upper
    ends = np.unique(upper[event])
    # Mass moves to an earlier end unless a lower bound or an entry lies between them.
    opening = lower[~exact] if entry is None else np.append(lower[~exact], entry)
    innermost = np.append(
        np.searchsorted(ends, opening, "right"), np.searchsorted(ends, upper[exact & event])
    )
    ends = ends[np.unique(innermost[innermost < len(ends)])]
    entered = np.zeros(len(lower), int) if entry is None else np.searchsorted(ends, entry, "right")
    # A spell outlasts the ends before its ``first``, and stops at one of those before ``stop``.
    first = np.where(exact, np.searchsorted(ends, lower), np.searchsorted(ends, lower, "right"))
    stop = np.searchsorted(ends, upper[event], "right")
    size = len(ends) + 1
    joining = np.bincount(entered, weights, size)
    present = np.cumsum(joining - np.bincount(first[~event], weights[~event], size))[:-1]
    first = first[event]

    hazard = 1 / np.arange(size, 1, -1)
    pairs, kind = np.unique(first * size + stop, return_inverse=True)
    first, stop = np.divmod(pairs, size)
    count = np.bincount(kind, weights[event])

    survivor = np.ones(size)
    for _ in range(_MAX_ITER):
        # A hazard of one would cut off the spells that enter after it.
        alive = np.append(1.0, np.cumprod(1 - np.minimum(hazard, 1 - 1e-9)))
        mass = np.maximum(-np.diff(alive), 0.0)
        single = stop == first + 1
        share = np.where(single, 0.0, count / np.maximum(alive[first] - alive[stop], 1e-300))
        reach = np.cumsum(np.bincount(first, share, size) - np.bincount(stop, share, size))[:-1]
        ending = mass * np.maximum(reach, 0.0) + np.bincount(first, count * single, size)[:-1]
        at_risk = present - (np.cumsum(ending) - ending)
        hazard = np.clip(ending / np.maximum(at_risk, 1e-300), 0.0, 1.0)
        before = survivor
        survivor = np.append(1.0, np.cumprod(1 - hazard))
        if np.abs(survivor - before).max() < _TOLERANCE:
            break
    return ends, survivor[1:]
