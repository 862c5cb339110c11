"""The likelihood of one couple as a product, which does not cancel as a rectangle sum does.

Let the times be known to lie in ``(l1, u1]`` and ``(l2, u2]``, let ``f`` be the spouse with the
earlier upper bound and ``s`` the other, and let ``L = max(l1, l2)``. Conditioning on when the
couple's latent duration ends gives, with ``G(z) = 1 - exp(-z)``,

    P = exp(-z0) [G(z1) + exp(-z1) G(z2) G(z3)]

    z0 = H1(0, l1] + H2(0, l2] + H3(0, L]     nothing has ended by the lower bounds
    z1 = H3(L, uf]                            the couple hazard ends both spells
    z2 = Hf(lf, uf]                           or the own hazard of f ends the first spell
    z3 = Hs(ls, us] + H3(max(L, uf), us]      and either hazard ends the second

At an exact time ``G(z)`` becomes the hazard rate, and for a censored spell it is one. So every
observation is seven integrals of a hazard, each over one *span* of time.
"""

from dataclasses import dataclass

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray

# How a factor G(z) is read.
INTERVAL, EXACT, CENSORED = 0, 1, 2

# The spans of each hazard. The first is its part of z0.
SPANS = (slice(0, 2), slice(2, 4), slice(4, 7))

EMPTY = -np.inf
"""The stop of a span that adds nothing."""


@dataclass(frozen=True)
class Cells:
    """Each couple's spans: seven with the couple hazard, four without.

    Attributes
    ----------
    start, stop : ndarray of shape (n, n_spans)
        Calendar times. They are equal for a rate at one time. A start of ``-inf`` is time zero on
        the hazard's clock, which is before entry.
    code : ndarray of shape (n, 4)
        The spouse ``f``, then how the factors in ``z1``, ``z2`` and ``z3`` are read.
    """

    start: FloatArray
    stop: FloatArray
    code: IntArray


def make_cells(lower: FloatArray, upper: FloatArray, joint: bool, since: float = 0.0) -> Cells:
    """Turn bounds on the two calendar times into spans, with ``z0`` counted from ``since``."""
    l1, l2 = lower.T
    u1, u2 = upper.T
    exact_1 = l1 == u1
    exact_2 = l2 == u2
    tied = exact_1 & exact_2 & (l1 == l2)
    swap = (u2 < u1) | ((u2 == u1) & exact_2 & ~exact_1)
    uf, us = np.minimum(u1, u2), np.maximum(u1, u2)
    exact_f, exact_s = np.where(swap, exact_2, exact_1), np.where(swap, exact_1, exact_2)
    seen_f, seen_s = uf < np.inf, us < np.inf

    start, stop = np.empty((2, 7 if joint else 4, len(l1)))

    def span(j: int, low: FloatArray | float, high: FloatArray, used: np.ndarray) -> None:
        start[j] = low
        stop[j] = np.where(used, high, EMPTY)

    span(0, since, l1, l1 > since)
    span(1, l1, u1, (u1 < np.inf) & ~tied)
    span(2, since, l2, l2 > since)
    span(3, l2, u2, (u2 < np.inf) & ~tied)
    if joint:
        latest = np.maximum(l1, l2)
        after = np.maximum(latest, uf)
        span(4, since, latest, latest > since)
        span(5, latest, uf, seen_f & ((np.where(swap, l1, l2) < uf) | tied))
        span(6, after, us, seen_s & ~tied & ((after < us) | exact_s))

    code = np.empty((len(l1), 4), np.int8)
    code[:, 0] = swap
    code[:, 1] = EXACT * exact_f
    code[:, 2] = EXACT * exact_f + CENSORED * ~seen_f
    code[:, 3] = EXACT * exact_s + CENSORED * ~seen_s
    return Cells(start.T, stop.T, code)
