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

from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._types import FloatArray, IntArray

# How a factor G(z) is read.
INTERVAL, EXACT, CENSORED = 0, 1, 2

# Hazard k owns the spans from FIRST_SPAN[k] up to FIRST_SPAN[k + 1]; the first is its part of z0.
FIRST_SPAN = (0, 2, 4, 7)


@dataclass(frozen=True)
class Cells:
    """Each couple's spans: seven with the couple hazard, four without.

    Attributes
    ----------
    start, stop : ndarray of shape (n, n_spans)
        Log times. They are equal for a rate at one time; an empty span stops at ``-inf``.
    code : ndarray of shape (n, 4)
        The spouse ``f``, then how the factors in ``z1``, ``z2`` and ``z3`` are read.
    """

    start: FloatArray
    stop: FloatArray
    code: IntArray

    def take(self, rows: IntArray) -> "Cells":
        """Return the cells of some couples."""
        return Cells(self.start[rows], self.stop[rows], self.code[rows])

    def of_hazard(self, k: int) -> tuple[FloatArray, FloatArray]:
        """Return the starts and stops of one hazard's spans."""
        spans = slice(FIRST_SPAN[k], FIRST_SPAN[k + 1])
        return self.start[:, spans], self.stop[:, spans]


def make_cells(durations: Durations, joint: bool) -> Cells:
    """Turn bounds on the two times into spans."""
    with np.errstate(divide="ignore"):
        (l1, l2), (u1, u2) = np.log(durations.lower.T), np.log(durations.upper.T)
    exact_1, exact_2 = durations.exact.T
    swap = (u2 < u1) | ((u2 == u1) & exact_2 & ~exact_1)
    uf, us, latest = np.minimum(u1, u2), np.maximum(u1, u2), np.maximum(l1, l2)
    exact_f, exact_s = np.where(swap, exact_2, exact_1), np.where(swap, exact_1, exact_2)
    tied, seen_f, seen_s = durations.tied, uf < np.inf, us < np.inf
    overlap = seen_f & ((np.where(swap, l1, l2) < uf) | tied)

    start = np.full((len(l1), 7 if joint else 4), -np.inf)
    stop = start.copy()
    stop[:, 0], stop[:, 2] = l1, l2
    for j, low, high in ((1, l1, u1), (3, l2, u2)):
        start[:, j], stop[:, j] = low, np.where((high < np.inf) & ~tied, high, -np.inf)
    if joint:
        after = np.maximum(latest, uf)
        stop[:, 4] = latest
        start[:, 5], stop[:, 5] = latest, np.where(overlap, uf, -np.inf)
        later = seen_s & ~tied & ((after < us) | exact_s)
        start[:, 6], stop[:, 6] = after, np.where(later, us, -np.inf)

    code = np.empty((len(l1), 4), np.int8)
    code[:, 0] = swap
    code[:, 1] = EXACT * exact_f
    code[:, 2] = EXACT * exact_f + CENSORED * ~seen_f
    code[:, 3] = EXACT * exact_s + CENSORED * ~seen_s
    return Cells(start, stop, code)
