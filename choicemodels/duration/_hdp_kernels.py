"""The likelihood of the bargaining model: adaptive quadrature over each couple's pieces.

A *position* in (0, 1) places the leader's taste within a piece. One kernel integrates over the
position, draws it from its posterior, or holds it at a given value. Panels take Patterson's nested
rules of 3, 7 and 15 nodes, and are halved until the last two rules agree. The boundaries at the
nodes are kept for the next couple with the same times.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from choicemodels.duration._bargain import (
    Bargain,
    Spouse,
    Triple,
    alone,
    boundary,
    date,
    diagonal,
)
from choicemodels.duration._hdp_copula import excess_with_slopes
from choicemodels.duration._hdp_pieces import (
    AFTER,
    CORNER,
    DENSITY,
    EARLY,
    KIND,
    LATE,
    LEADER,
    MAX_PIECES,
    T0,
    T1,
    T2,
    T3,
    Pieces,
)
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

# Patterson (1968), on (-1, 1), in the order in which the nested rules add them.
_ABSCISSAS = [
    0.7745966692414834,
    0.4342437493468026,
    0.9604912687080203,
    0.2233866864289669,
    0.6211029467372264,
    0.8884592328722570,
    0.9938319632127550,
]
NODES = np.r_[0.0, np.outer(_ABSCISSAS, [-1, 1]).ravel()]
WEIGHTS = np.zeros((3, 15))
"""For each rule, the weights that give a function's mean."""
_MONOMIALS = np.zeros((3, 15, 15))
"""For each rule, the matrix that turns values into the coefficients of their interpolant."""
for _rule, _size in enumerate((3, 7, 15)):
    WEIGHTS[_rule, :_size] = np.linalg.inv(legendre.legvander(NODES[:_size], _size - 1))[0]
    _MONOMIALS[_rule, :_size, :_size] = np.linalg.inv(
        polynomial.polyvander(NODES[:_size], _size - 1)
    )

TOLERANCE = 1e-6
"""The relative gap allowed between two rules. The finer one's error is far smaller."""
_KEPT_PANELS = 16
_MAX_DEPTH = 48
_MAX_PANELS = 1000
_INTEGRATE, _DRAW, _HOLD = range(3)


class Integral(NamedTuple):
    """The result of `integrate`, with a row for each couple.

    Attributes
    ----------
    value : ndarray
        The log of the probability, or of the density in scaled time.
    slopes : ndarray
        Its derivatives by ``alpha_1, alpha_2, delta, tau`` and the two log rates.
    position, kappa, piece : ndarray
        If drawn: the position, the leader's taste there, and the row of the piece.
    """

    value: FloatArray
    slopes: FloatArray
    position: FloatArray
    kappa: FloatArray
    piece: IntArray


def integrate(
    pieces: Pieces,
    bargain: Bargain,
    tau: float,
    log_rate: FloatArray,
    *,
    uniform: FloatArray | None = None,
    position: FloatArray | None = None,
    tolerance: float = TOLERANCE,
) -> Integral:
    """Return the mass of each couple's pieces, where tastes are ``k = kappa exp(log_rate)``.

    With ``uniform``, also draw a piece and a position in proportion to their mass. With
    ``position``, return the density at that position in place of the integral over all of them.
    """
    n = len(log_rate)
    mode = _HOLD if position is not None else _INTEGRATE if uniform is None else _DRAW
    given = position if position is not None else np.zeros(n) if uniform is None else uniform
    out = Integral(np.empty(n), np.empty((n, 6)), np.array(given), np.empty(n), np.zeros(n, int))
    shared = (pieces.table, pieces.offsets, np.ascontiguousarray(log_rate), float(tau), tolerance)

    def run(start: int, stop: int) -> None:
        order, group = pieces.order[start:stop], pieces.group[start:stop]
        _integrate(mode, order, group, *shared, *out, *_workspace(), *bargain)

    map_chunks(run, n, max(512, n // 64))
    return out


def _workspace() -> tuple[FloatArray, IntArray, FloatArray, FloatArray, IntArray]:
    slots = MAX_PIECES * _KEPT_PANELS
    curves, filled = np.empty((slots, 15, 12)), np.full((slots, 2), -1)
    return curves, filled, np.empty((MAX_PIECES, 6)), np.empty((15, 10)), np.empty(64, int)


@kernel
def _power(t: float, alpha: float, delta: float, scaled: bool) -> Triple:
    """Return ``H(t)``, or ``delta H(t)`` if ``scaled``, and its slopes in ``alpha, delta``."""
    if t == 0.0 or t == math.inf:
        return t, 0.0, 0.0
    log_t = math.log(t)
    h = math.exp(alpha * log_t)
    return (delta * h, delta * h * log_t, h) if scaled else (h, h * log_t, 0.0)


@kernel
def _set_range(
    ends: FloatArray, slot: int, table: FloatArray, p: int, alpha: float, delta: float
) -> None:
    """Store where piece ``p`` starts and how wide it is, each with two derivatives."""
    low, other = _power(table[p, T0], alpha, delta, False), _power(table[p, T1], alpha, delta, True)
    if other[0] > low[0]:
        low = other
    high, top = _power(table[p, T2], alpha, delta, False), _power(table[p, T3], alpha, delta, True)
    if top[0] <= high[0]:
        high = top
    width = (high[0] - low[0], high[1] - low[1], high[2] - low[2])
    if table[p, KIND] == CORNER:
        width = (1.0, 0.0, 0.0)
    elif table[p, T0] == table[p, T2]:
        # An exact time has the Jacobian H'(t) in place of a width.
        t = table[p, T0]
        width = (alpha * low[0] / t, (low[0] + alpha * low[1]) / t, 0.0)
    elif width[0] == 0.0 and table[p, T3] < table[p, T0]:
        # Two pieces vanish where delta H(t3) = H(t0). Only one may add to the derivatives.
        width = (-1.0, 0.0, 0.0)
    for j in range(3):
        ends[slot, j], ends[slot, 3 + j] = low[j], width[j]


@kernel
def _integrand(
    kind: int, k1: float, k2: float, k3: float, tau: float
) -> tuple[float, float, float, float, float, float]:
    """Return ``x`` and ``f`` of the integrand ``f exp(x)``, and its derivatives over ``exp(x)``.

    These are by ``k1, k2, k3, tau``: the leader's taste, the follower's at the early time, and
    either the follower's at the late time or, for a density, its rate of change.
    """
    if not k1 + k2 < 1e100:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    e, e_1, e_2, e_tau = excess_with_slopes(k1, k2, tau)
    if kind == CORNER:
        return -k1 - e, 1.0, -1.0 - e_1, -e_2, 0.0, -e_tau
    one = 1.0 + tau
    if kind == DENSITY:
        f, two = one * k3, one + tau
        by_tau = k3 + f * (k2 - k1 - 2.0 * e - two * e_tau)
        x = tau * (k2 - k1) - k1 - two * e
        return x, f, -f * (one + two * e_1), f * (tau - two * e_2), one, by_tau
    f, by_1, by_3, by_tau = 1.0, -one * e_1, 0.0, -e - one * e_tau
    if k3 < 1e100:
        late, late_1, late_2, late_tau = excess_with_slopes(k1, k3, tau)
        f = max(-math.expm1(one * (e - late)), 0.0)
        by_1, by_3 = by_1 + (1.0 - f) * one * late_1, (1.0 - f) * one * late_2
        by_tau += (1.0 - f) * (late + one * late_tau)
    return -k1 - one * e, f, by_1 - f, -one * e_2, by_3, by_tau


@kernel
def _quantile(nodes: FloatArray, rule: int, uniform: float) -> float:
    """Return the point of (-1, 1) with this share of a panel's mass to its left.

    The panel's values are the last column of ``nodes``, and its first two are overwritten.
    """
    size = 7 if rule == 1 else 15
    mean, least = 0.0, math.inf
    for i in range(size):
        mean, least = mean + WEIGHTS[rule, i] * nodes[i, 9], min(least, nodes[i, 9])
    if least < 1e-4 * mean:
        # An interpolant could reach where there is no mass. The rule's own nodes cannot, and a
        # draw among them has the same moments.
        rest, found = uniform * mean, 0.0
        for i in range(size):
            if rest >= 0.0 and nodes[i, 9] > 0.0:
                rest, found = rest - WEIGHTS[rule, i] * nodes[i, 9], NODES[i]
        return found
    target = 2.0 * uniform * mean
    for j in range(size):
        total = 0.0
        for i in range(size):
            total += _MONOMIALS[rule, j, i] * nodes[i, 9]
        nodes[j, 0], nodes[j, 1] = total, total / (j + 1)
        target += nodes[j, 1] if j % 2 else -nodes[j, 1]
    low, high, x = -1.0, 1.0, 2.0 * uniform - 1.0
    for _ in range(50):
        density = area = 0.0
        for j in range(size - 1, -1, -1):
            density, area = density * x + nodes[j, 0], (area + nodes[j, 1]) * x
        if abs(area - target) < 1e-7 * mean:
            break
        low, high = (x, high) if area < target else (low, x)
        x -= (area - target) / density
        if not low < x < high:
            x = 0.5 * (low + high)
    return x


@kernel
def _integrate(
    mode: int,
    order: IntArray,
    group: IntArray,
    table: FloatArray,
    offsets: IntArray,
    log_rate: FloatArray,
    tau: float,
    tolerance: float,
    value: FloatArray,
    slopes: FloatArray,
    position: FloatArray,
    kappa: FloatArray,
    piece: IntArray,
    curves: FloatArray,
    filled: IntArray,
    ends: FloatArray,
    nodes: FloatArray,
    stack: IntArray,
    spouses: tuple[Spouse, Spouse],
    delta: float,
    c: float,
) -> None:
    """Sum over panels in units of ``exp(scale)``. Panel ``j`` has the halves ``2j`` and ``2j + 1``.

    ``curves`` holds, for each node of a kept panel: the leader's taste with two derivatives, the
    position's Jacobian, and the two quadruples of `boundary` that `_integrand` needs.
    """
    early = late = date(1.0, spouses[0], spouses[1])
    dated = -1
    for row in range(len(order)):
        i, g = order[row], group[row]
        rates = (math.exp(log_rate[i, 0]), math.exp(log_rate[i, 1]))
        total, scale, given, budget = 0.0, -math.inf, position[i], _MAX_PANELS
        chosen = (0, 0.0, 0.0, 0.0, 0.0)
        for j in range(6):
            slopes[i, j] = 0.0
        for p in range(offsets[g], offsets[g + 1]):
            f, kind, own = int(table[p, LEADER]), int(table[p, KIND]), p - offsets[g]
            leader, follower, r_f, r_s = spouses[f], spouses[1 - f], rates[f], rates[1 - f]
            if row == 0 or g != group[row - 1]:
                _set_range(ends, own, table, p, leader[0], delta)
            low, width = ends[own, 0], ends[own, 3]
            if width < 0.0 or (kind == AFTER and low * r_f > 32.0):
                continue
            point = kind == CORNER or table[p, T0] == table[p, T2]
            single = point or mode == _HOLD
            stack[0], depth = 1, 1
            while depth > 0:
                depth, budget = depth - 1, budget - 1
                panel = stack[depth]
                length = 1.0
                while panel * length >= 2.0:
                    length *= 0.5
                centre = (panel + 0.5) * length - 1.0
                slot = own * _KEPT_PANELS + (panel if panel < _KEPT_PANELS else 0)
                if filled[slot, 0] != g or panel >= _KEPT_PANELS or (single and not point):
                    filled[slot, 0], filled[slot, 1] = g, 0
                done, accepted, rule, mean, unit = 0, False, 0, 0.0, 0.0
                while not accepted and rule < 2:
                    rule += 1
                    size = 1 if single else 7 if rule == 1 else 15
                    if filled[slot, 1] < size:
                        if dated != p:
                            dated, early = p, date(table[p, EARLY], leader, follower)
                            if table[p, LATE] < math.inf:
                                late = date(table[p, LATE], leader, follower)
                        for n in range(filled[slot, 1], size):
                            q = given if single else centre + 0.5 * length * NODES[n]
                            # Squaring smooths the power of kappa that starts at zero.
                            q, jacobian = (q * q, 2.0 * q) if low == 0.0 else (q, 1.0)
                            q, jacobian = (0.0, 1.0) if point else (q, jacobian)
                            at = low + q * width
                            at_a, at_d = q * ends[own, 4], q * ends[own, 5]
                            taste = (at, ends[own, 1] + at_a, ends[own, 2] + at_d)
                            second = (math.inf, 0.0, 0.0, 0.0)
                            if kind == CORNER:
                                first = diagonal(taste, leader[0], follower[0], delta)
                            else:
                                best, solo = alone(at, leader)
                                if kind == AFTER:
                                    early = date(solo[0], leader, follower)
                                    taste = (min(at, early[1][0]), taste[1], taste[2])
                                rest = (leader[0], follower, delta, c)
                                first, speed = boundary(taste, best, early, *rest)
                                if kind == DENSITY:
                                    second = speed
                                elif table[p, LATE] < math.inf:
                                    second = boundary(taste, best, late, *rest)[0]
                            for j in range(4):
                                curves[slot, n, j] = taste[j] if j < 3 else jacobian
                                curves[slot, n, 4 + j], curves[slot, n, 8 + j] = first[j], second[j]
                        filled[slot, 1] = size

                    top = scale
                    for n in range(done, size):
                        k1, k2 = r_f * curves[slot, n, 0], r_s * curves[slot, n, 4]
                        k3 = r_s * curves[slot, n, 8]
                        x, height, by_1, by_2, by_3, by_tau = _integrand(kind, k1, k2, k3, tau)
                        top = max(top, x)
                        nodes[n, 6], nodes[n, 7] = x, height
                        for j in range(3):
                            moved = by_2 * curves[slot, n, 5 + j] + by_3 * curves[slot, n, 9 + j]
                            nodes[n, j] = r_s * moved
                        nodes[n, 0] += by_1 * r_f * curves[slot, n, 1]
                        nodes[n, 2] += by_1 * r_f * curves[slot, n, 2]
                        nodes[n, 3] = by_tau
                        nodes[n, 4] = by_1 * k1 + (0.0 if kind == CORNER else height)
                        nodes[n, 5] = by_2 * k2 + (0.0 if by_3 == 0.0 else by_3 * k3)
                    done = size
                    if top > scale:
                        shrink, scale = math.exp(scale - top), top
                        total *= shrink
                        for j in range(6):
                            slopes[i, j] *= shrink
                    mean = coarse = 0.0
                    for n in range(size):
                        x = nodes[n, 6]
                        nodes[n, 8] = 0.0 if x == -math.inf else math.exp(x - scale)
                        nodes[n, 8] *= curves[slot, n, 3]
                        mean += (1.0 if single else WEIGHTS[rule, n]) * nodes[n, 8] * nodes[n, 7]
                        coarse += WEIGHTS[rule - 1, n] * nodes[n, 8] * nodes[n, 7]
                    unit = 1.0 if kind == CORNER else r_f * length
                    # A piece without width still adds to the derivative by delta.
                    span = unit * max(width, 0.01 * ends[own, 5])
                    allowed = tolerance * (total + span * mean)
                    accepted = single or not span * abs(mean - coarse) >= allowed
                    accepted = accepted or (rule == 2 and mean == 0.0)

                if not accepted and budget > 0 and panel < 2**_MAX_DEPTH:
                    stack[depth], stack[depth + 1] = 2 * panel + 1, 2 * panel
                    depth += 2
                    continue
                mass = unit * width * mean
                total += mass
                columns = (f, 1 - f, 2, 3, 4 + f, 5 - f)
                for n in range(done):
                    if nodes[n, 8] > 0.0:
                        weight = unit * width * (1.0 if single else WEIGHTS[rule, n]) * nodes[n, 8]
                        for j in range(6):
                            slopes[i, columns[j]] += weight * nodes[n, j]
                slopes[i, f] += unit * ends[own, 4] * mean
                slopes[i, 2] += unit * ends[own, 5] * mean
                if mode == _DRAW and mass > 0.0:
                    # Each panel takes over the draw with its share of the mass so far, and what
                    # is left of the uniform is uniform again.
                    share = mass / total
                    if given < share:
                        given, piece[i] = given / share, p
                        chosen = (0 if point else rule, centre, length, low, width)
                        for n in range(done):
                            nodes[n, 9] = nodes[n, 8] * nodes[n, 7]
                    else:
                        given = (given - share) / (1.0 - share)
        if mode == _DRAW:
            rule, centre, length, low, width = chosen
            q = given if rule == 0 else centre + 0.5 * length * _quantile(nodes, rule, given)
            position[i] = q
            kappa[i] = low if rule == 0 else low + width * (q * q if low == 0.0 else q)
        value[i] = math.log(total) + scale if 0.0 < total < math.inf else -math.inf
        for j in range(6):
            slopes[i, j] = slopes[i, j] / total if value[i] > -math.inf else 0.0
