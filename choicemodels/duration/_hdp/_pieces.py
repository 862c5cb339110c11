"""The tastes that agree with what is seen of a couple, cut into smooth pieces.

In a piece the leader's taste is one point or runs over a range, and the follower's is integrated
out in closed form. The cuts fall at the kinks of the boundary ``K``. No piece depends on the
parameters or the covariates, so couples with the same times share theirs.

In a piece, a record of type `PIECE`, the leader's taste runs from ``max(H(t0), delta H(t1))`` to
``min(H(t2), delta H(t3))``. The piece is empty where these cross. If ``t0 == t2`` the leader is
seen to retire at that exact time. The kinds are below.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

BAND = 0
"""The follower retires in ``(early, late]``."""
DENSITY = 1
"""The follower retires at exactly ``early``."""
CORNER = 2
"""Both tastes exceed ``delta H(early)``, so that neither spouse would retire by then."""
AFTER = 3
"""The follower retires strictly after the leader. It has no valid derivatives by ``alpha``."""

_TIMES = {"t0": 0.0, "t1": 0.0, "t2": np.inf, "t3": np.inf, "early": 0.0, "late": np.inf}
PIECE = np.dtype([("leader", np.intp), ("kind", np.intp), *((name, float) for name in _TIMES)])
MAX_PIECES = 16
NEGLIGIBLE = 32.0
"""A chance of ``exp(-NEGLIGIBLE)`` counts as none."""


@dataclass(frozen=True)
class Pieces:
    """The pieces of ``n`` couples: those of group ``g`` are ``table[offsets[g]:offsets[g + 1]]``.

    Attributes
    ----------
    order, group : ndarray of shape (n,)
        The couples sorted by group, and the group of each in that order.
    """

    table: NDArray[np.void]
    offsets: IntArray
    order: IntArray
    group: IntArray


def _table(n: int, leader: int, kind: int, **times: FloatArray) -> NDArray[np.void]:
    """Return ``n`` pieces. A time that is not given does not bind."""
    table = np.empty(n, PIECE)
    table["leader"] = leader
    table["kind"] = kind
    for name, default in _TIMES.items():
        table[name] = times.get(name, default)
    return table


def beyond(times: FloatArray) -> Pieces:
    """Return the pieces of couples who both work past their scaled times, of shape (n, 2)."""
    return observed(times, np.full(times.shape, np.inf))


def observed(lower: FloatArray, upper: FloatArray) -> Pieces:
    """Return the pieces of couples whose scaled times lie in ``(lower, upper]`` or equal both."""
    bounds = np.column_stack([lower, upper])
    order = np.lexsort(bounds.T)
    bounds = bounds[order]
    new = np.r_[True, (bounds[1:] != bounds[:-1]).any(axis=1)]
    lower, upper = bounds[new, :2], bounds[new, 2:]
    exact = lower == upper
    # The two intervals share (left, right], if anything.
    left, right = lower.max(axis=1), upper.min(axis=1)
    inexact = ~exact.any(axis=1)
    groups, rows = [], []

    def add(where: BoolArray, leader: int, kind: int, **times: FloatArray) -> None:
        index = np.flatnonzero(where)
        groups.append(index)
        rows.append(_table(len(index), leader, kind, **{n: t[index] for n, t in times.items()}))

    add(np.isinf(right), 0, CORNER, t1=left, early=left)
    overlap = inexact & (left < right)
    closed = overlap & np.isfinite(right)
    inside = (lower[:, ::-1] < lower) & (lower <= upper[:, ::-1])
    can_tie = (exact & inside).any(axis=1) | (exact.all(axis=1) & (left == right))
    for f in range(2):
        a_f, b_f = lower[:, f], upper[:, f]
        a_s, b_s = lower[:, 1 - f], upper[:, 1 - f]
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
        # A leader who would work past the shared interval alone may still retire jointly in it.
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
    low = np.log(0.5) - log_rate.max()
    high = np.log(NEGLIGIBLE) - log_rate.min()
    rungs = int(min(np.ceil((high - low) / 1.6) + 1, MAX_PIECES))
    times = np.r_[0.0, np.exp(np.linspace(low, high, rungs) / alpha)]
    table = _table(rungs, leader, AFTER, t0=times[:-1], t2=times[1:])
    n = len(log_rate)
    return Pieces(table, np.array([0, rungs]), np.arange(n), np.zeros(n, np.intp))


def retiring_first_after(
    leader: int, alpha: float, log_rate: FloatArray, entry: FloatArray, log_chance: FloatArray
) -> Pieces:
    """Return the pieces in which ``leader`` retires strictly first, and after ``entry``.

    Each couple has a ladder of its own. It ends where the leader's taste is negligible beside
    ``log_chance``, the log probability that the couple is still at work at entry.
    """
    least = np.exp(log_rate) * entry**alpha
    steps = np.outer(NEGLIGIBLE - log_chance - least, [0.0, 1 / 16, 1 / 4, 1.0])
    times = np.exp((np.log(least[:, None] + steps[:, 1:]) - log_rate[:, None]) / alpha)
    times = np.column_stack([entry, times])
    n, rungs = len(entry), steps.shape[1] - 1
    table = _table(n * rungs, leader, AFTER, t0=times[:, :-1].ravel(), t2=times[:, 1:].ravel())
    return Pieces(table, rungs * np.arange(n + 1), np.arange(n), np.arange(n))
