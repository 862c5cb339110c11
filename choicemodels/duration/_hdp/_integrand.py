"""What is integrated over the leader's taste, at the nodes of one panel.

With ``S`` the survivor function of the tastes, ``S_1 = -dS/dk_f`` and ``p`` their density, the
integrand of each kind of piece is::

    BAND, AFTER     S_1(k_f, K(early)) - S_1(k_f, K(late))
    DENSITY         p(k_f, K(early)) dK/du
    CORNER          S(k_f, K(early)), at one point

`trace_curves` finds the boundaries ``K``, which couples with the same times share, and
`evaluate_nodes` the integrand of one couple. The suffixes a, b and d mark derivatives by the
leader's ``alpha``, the follower's ``alpha`` and ``delta``.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from choicemodels.duration._hdp._bargain import (
    Spouse,
    Taste,
    Triple,
    alone,
    boundary,
    date,
    diagonal,
)
from choicemodels.duration._hdp._copula import excess_with_slopes
from choicemodels.duration._hdp._pieces import AFTER, CORNER, DENSITY
from choicemodels.duration._hdp._rules import NODES
from choicemodels.numerics._subroutine import subroutine

Records: TypeAlias = NDArray[np.void]
Record: TypeAlias = Any
"""One element of `Records`, whose fields numba reads as attributes."""


def _record(fields: str) -> np.dtype[np.void]:
    return np.dtype([(name, float) for name in fields.split()])


SPAN = _record("base base_a offset offset_a offset_d width width_a width_d")
"""Where the leader's taste starts in a piece, as a `Taste`, and how far it runs."""
CURVE = _record("kappa kappa_a kappa_d jacobian low low_a low_b low_d high high_a high_b high_d")
"""At a node: the leader's taste, ``K(early)``, and ``K(late)`` or, for a density, ``dK/du``."""
NODE = _record("k1 k2 k3 exponent height factor by_a by_b by_d by_tau by_rate_f by_rate_s")
"""At a node: those three times the couple's rates, the integrand ``height exp(exponent)``, and
its derivatives over ``exp(exponent)``."""

_INFINITE = 1e100


@subroutine
def _end(t: float, alpha: float, premium: float, scaled: float) -> Taste:
    """Return the taste ``H(t)`` if ``scaled`` is 0, and ``delta H(t)`` if it is 1."""
    if t == 0.0 or t == math.inf:
        return t, 0.0, 0.0, 0.0, 0.0
    log_t = math.log(t)
    h = math.exp(alpha * log_t)
    offset = scaled * premium * h
    return h, h * log_t, offset, offset * log_t, scaled * h


@subroutine
def _minus(one: Taste, two: Taste) -> Triple:
    """Return ``one - two`` and its two derivatives, exactly where they have the same base."""
    by_alpha = (one[1] - two[1]) + (one[3] - two[3])
    return (one[0] - two[0]) + (one[2] - two[2]), by_alpha, one[4] - two[4]


@subroutine
def set_span(span: Record, piece: Record, alpha: float, premium: float) -> None:
    """Store where the leader's taste starts in a piece, and its width; negative if it is empty."""
    low = _end(piece.t0, alpha, premium, 0.0)
    other = _end(piece.t1, alpha, premium, 1.0)
    if _minus(other, low)[0] > 0.0:
        low = other
    high = _end(piece.t2, alpha, premium, 0.0)
    other = _end(piece.t3, alpha, premium, 1.0)
    if _minus(other, high)[0] <= 0.0:
        high = other
    width = _minus(high, low)
    if piece.kind == CORNER:
        width = (1.0, 0.0, 0.0)
    elif piece.t0 == piece.t2:
        # An exact time has the Jacobian H'(t) in place of a width.
        width = (alpha * low[0] / piece.t0, (low[0] + alpha * low[1]) / piece.t0, 0.0)
    elif width[0] == 0.0 and piece.t3 < piece.t0:
        # Two pieces vanish where delta H(t3) = H(t0). Only one may add to the derivatives.
        width = (-1.0, 0.0, 0.0)
    span.base, span.base_a, span.offset, span.offset_a, span.offset_d = low
    span.width, span.width_a, span.width_d = width


@subroutine
def trace_curves(
    curves: Records,
    nodes: tuple[int, int],
    panel: tuple[float, float],
    piece: Record,
    span: Record,
    leader: Spouse,
    follower: Spouse,
    premium: float,
    c: float,
) -> None:
    """Fill a range of ``nodes`` of the ``panel`` with a given centre and length."""
    centre, length = panel
    early = late = date(piece.early, leader, follower)
    if piece.late < math.inf:
        late = date(piece.late, leader, follower)
    for n in range(nodes[0], nodes[1]):
        curve = curves[n]
        q = centre + 0.5 * length * NODES[n]
        curve.jacobian = 1.0
        if piece.kind == CORNER or piece.t0 == piece.t2:
            q = 0.0
        elif span.base == 0.0:
            # Squaring smooths the power of kappa that starts at zero.
            curve.jacobian = 2.0 * q
            q *= q
        offset = span.offset + q * span.width
        offset_a = span.offset_a + q * span.width_a
        curve.kappa = span.base + offset
        curve.kappa_a = span.base_a + offset_a
        curve.kappa_d = span.offset_d + q * span.width_d
        taste = (span.base, span.base_a, offset, offset_a, curve.kappa_d)

        high = (math.inf, 0.0, 0.0, 0.0)
        if piece.kind == CORNER:
            low = diagonal(taste, leader[0], follower[0], 1.0 + premium)
        else:
            best, solo = alone(curve.kappa, leader)
            if piece.kind == AFTER:
                # The follower works past the leader's own time, at which kappa = H.
                early = date(solo[0], leader, follower)
                taste = (early[1][0], 0.0, 0.0, 0.0, 0.0)
            low, speed = boundary(taste, best, early, leader[0], follower, premium, c)
            if piece.kind == DENSITY:
                high = speed
            elif piece.late < math.inf:
                high = boundary(taste, best, late, leader[0], follower, premium, c)[0]
        curve.low, curve.low_a, curve.low_b, curve.low_d = low
        curve.high, curve.high_a, curve.high_b, curve.high_d = high


@subroutine
def _integrand(
    kind: int, k1: float, k2: float, k3: float, tau: float
) -> tuple[float, float, float, float, float, float]:
    """Return ``x`` and ``f`` of the integrand ``f exp(x)``, and its derivatives over ``exp(x)``.

    These are by ``k1, k2, k3, tau``: the leader's taste, the follower's at the early time, and
    either the follower's at the late time or, for a density, its rate of change.
    """
    if not k1 + k2 < _INFINITE:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    e, e_1, e_2, e_tau = excess_with_slopes(k1, k2, tau)
    if kind == CORNER:
        return -k1 - e, 1.0, -1.0 - e_1, -e_2, 0.0, -e_tau
    one = 1.0 + tau
    if kind == DENSITY:
        two = one + tau
        f = one * k3
        by_tau = k3 + f * (k2 - k1 - 2.0 * e - two * e_tau)
        x = tau * (k2 - k1) - k1 - two * e
        return x, f, -f * (one + two * e_1), f * (tau - two * e_2), one, by_tau
    f = 1.0
    by_1 = -one * e_1
    by_3 = 0.0
    by_tau = -e - one * e_tau
    if k3 < _INFINITE:
        late, late_1, late_2, late_tau = excess_with_slopes(k1, k3, tau)
        f = -math.expm1(one * (e - late)) if late > e else 0.0
        by_1 += (1.0 - f) * one * late_1
        by_3 = (1.0 - f) * one * late_2
        by_tau += (1.0 - f) * (late + one * late_tau)
    return -k1 - one * e, f, by_1 - f, -one * e_2, by_3, by_tau


@subroutine
def evaluate_nodes(
    out: Records,
    nodes: tuple[int, int],
    curves: Records,
    kind: int,
    rate_f: float,
    rate_s: float,
    tau: float,
) -> tuple[float, float]:
    """Fill a range of ``nodes`` for one couple. Return the highest exponent, and where it is."""
    top = -math.inf
    where = 0.0
    for n in range(nodes[0], nodes[1]):
        curve, node = curves[n], out[n]
        node.k1 = rate_f * curve.kappa
        node.k2 = rate_s * curve.low
        node.k3 = rate_s * curve.high
        found = _integrand(kind, node.k1, node.k2, node.k3, tau)
        node.exponent, node.height, by_1, by_2, by_3, node.by_tau = found
        node.by_a = rate_s * (by_2 * curve.low_a + by_3 * curve.high_a)
        node.by_a += rate_f * by_1 * curve.kappa_a
        node.by_b = rate_s * (by_2 * curve.low_b + by_3 * curve.high_b)
        node.by_d = rate_s * (by_2 * curve.low_d + by_3 * curve.high_d)
        node.by_d += rate_f * by_1 * curve.kappa_d
        # An integral over kappa has the leader's rate as a factor.
        node.by_rate_f = by_1 * node.k1 + (0.0 if kind == CORNER else node.height)
        node.by_rate_s = by_2 * node.k2 + (0.0 if by_3 == 0.0 else by_3 * node.k3)
        if node.exponent > top:
            top = node.exponent
            where = NODES[n]
    return top, where


@subroutine
def highest_exponent(least: float, most: float, k2: float, tau: float) -> float:
    """Bound ``log S_1`` over the leader's tastes in a range, and the follower's above ``k2``."""
    if not least + k2 < _INFINITE:
        return -math.inf
    # The logarithm falls in the follower's taste, and is concave in the leader's with this peak.
    k1 = k2 + math.log(-tau * math.expm1(-tau * k2)) / tau
    if not k1 > least:
        k1 = least
    elif k1 > most:
        k1 = most
    return -k1 - (1.0 + tau) * excess_with_slopes(k1, k2, tau)[0]
