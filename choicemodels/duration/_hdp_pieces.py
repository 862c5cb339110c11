"""The tastes that agree with what is seen of a couple, cut into smooth pieces.

In a piece the leader's taste is one point or runs over a range, and the follower's is integrated
out in closed form. The cuts fall at the kinks of the boundary ``K``. No piece depends on the
parameters or the covariates, so couples with the same times share theirs.

A piece is a row ``(leader, kind, t0, t1, t2, t3, early, late)``. The leader's taste runs from
``max(H(t0), delta H(t1))`` to ``min(H(t2), delta H(t3))``, and the piece is empty where these
cross. If ``t0 == t2`` the leader is seen to retire at that exact time. The kinds are below.
"""

from dataclasses import dataclass

import numpy as np

from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

BAND = 0
"""The follower retires in ``(early, late]``."""
DENSITY = 1
"""The follower retires at exactly ``early``."""
CORNER = 2
"""Both tastes exceed ``delta H(early)``, so that neither spouse would retire by then."""
AFTER = 3
"""The follower retires strictly after the leader. It has no valid derivatives by ``alpha``."""

LEADER, KIND, T0, T1, T2, T3, EARLY, LATE = range(8)
MAX_PIECES = 16


@dataclass(frozen=True)
class Pieces:
    """The pieces of ``n`` couples: those of group ``g`` are ``table[offsets[g]:offsets[g + 1]]``.

    Attributes
    ----------
    order, group : ndarray of shape (n,)
        The couples sorted by group, and the group of each in that order.
    """

    table: FloatArray
    offsets: IntArray
    order: IntArray
    group: IntArray


def observed(lower: FloatArray, upper: FloatArray) -> Pieces:
    """Return the pieces of couples whose scaled times lie in ``(lower, upper]`` or equal both."""
    bounds = np.column_stack([lower, upper])
    order = np.lexsort(bounds.T)
    bounds = bounds[order]
    new = np.r_[True, (bounds[1:] != bounds[:-1]).any(axis=1)]
    lower, upper = bounds[new, :2], bounds[new, 2:]
    exact = lower == upper
    left, right = lower.max(axis=1), upper.min(axis=1)
    inexact = ~exact.any(axis=1)
    groups, rows = [], []

    def add(where: BoolArray, leader: int, kind: int, **times: FloatArray) -> None:
        index = np.flatnonzero(where)
        row = np.tile([leader, kind, 0.0, 0.0, np.inf, np.inf, 0.0, np.inf], (len(index), 1))
        for column, name in enumerate(["t0", "t1", "t2", "t3", "early", "late"], T0):
            if name in times:
                row[:, column] = times[name][index]
        groups.append(index)
        rows.append(row)

    add(np.isinf(right), 0, CORNER, t1=left, early=left)
    overlap = inexact & (left < right)
    closed = overlap & np.isfinite(right)
    inside = (lower[:, ::-1] < lower) & (lower <= upper[:, ::-1])
    can_tie = (exact & inside).any(axis=1) | (exact.all(axis=1) & (left == right))
    for f in range(2):
        a_f, b_f, a_s, b_s = lower[:, f], upper[:, f], lower[:, 1 - f], upper[:, 1 - f]
        before = np.minimum(b_f, a_s)
        # The leader's time is exact, or the follower's, or both.
        add(exact.all(axis=1) & (a_f < a_s), f, DENSITY, t0=a_f, t2=a_f, early=a_s)
        only_leader = exact[:, f] & ~exact[:, 1 - f] & (a_f < b_s)
        add(only_leader, f, BAND, t0=a_f, t2=a_f, early=left, late=b_s)
        add(~exact[:, f] & exact[:, 1 - f] & (a_f < a_s), f, DENSITY, t0=a_f, t2=before, early=a_s)
        add(can_tie, f, DENSITY, t0=left, t3=left, early=left)
        # Neither is. The leader retires before the follower's interval opens, or within it.
        add(inexact & (a_f < a_s), f, BAND, t0=a_f, t2=before, early=left, late=b_s)
        add(overlap & (left > 0), f, BAND, t0=left, t2=right, t3=left, early=left, late=b_s)
        add(closed, f, BAND, t1=left, t2=right, early=left, late=b_s)
        add(closed & (left > 0), f, BAND, t0=right, t3=left, early=left, late=right)
        add(closed, f, BAND, t0=right, t1=left, t3=right, early=left, late=right)

    owner = np.concatenate(groups)
    offsets = np.r_[0, np.cumsum(np.bincount(owner, minlength=len(lower)))]
    table = np.concatenate(rows)[np.argsort(owner, kind="stable")]
    return Pieces(table, offsets, order, np.cumsum(new) - 1)


def retiring_first(leader: int, alpha: float, log_rate: FloatArray) -> Pieces:
    """Return the pieces in which ``leader`` retires strictly first, one set for all couples.

    They form a geometric ladder over the tastes of couples with ``k = kappa exp(log_rate)``.
    """
    low, high = np.log(0.5) - log_rate.max(), np.log(32.0) - log_rate.min()
    rungs = int(min(np.ceil((high - low) / 1.6) + 1, MAX_PIECES))
    times = np.r_[0.0, np.exp(np.linspace(low, high, rungs) / alpha)]
    table = np.tile([leader, AFTER, 0.0, 0.0, np.inf, np.inf, 0.0, np.inf], (rungs, 1))
    table[:, T0], table[:, T2] = times[:-1], times[1:]
    n = len(log_rate)
    return Pieces(table, np.array([0, rungs]), np.arange(n), np.zeros(n, np.intp))
