"""Kernels for the likelihood in `_bmph_cells`, with its first and second derivatives.

`integrate` gives the integral ``q`` of each span and its gradient. `without_frailty` or
`with_frailty` gives the log-likelihood ``l``, ``slope[j] = q_j dl/dq_j`` and
``bend[j, j'] = q_j q_j' d2l/dq_j dq_j'``. `accumulate` joins the two by the chain rule. Each
writes into zeroed arrays, and skips the derivatives if their arrays have no rows. Unsigned indices
spare the innermost loops a check for negative ones.
"""

import math

import numpy as np

from choicemodels.duration._bmph_cells import CENSORED, EXACT
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import FloatArray, IntArray

# Beyond this log hazard every probability is zero or one, and squares must not overflow.
_LOG_CAP = 200.0

_HAZARD_OF_SPAN = np.array([0, 0, 1, 1, 2, 2, 2])
# The z that each span adds to, if spouse 1 is f and if spouse 2 is.
_Z_OF_SPAN = np.array([[0, 2, 0, 3, 0, 1, 3], [0, 3, 0, 2, 0, 1, 3]])


@kernel
def _segment(alpha: float, low: float, high: float) -> tuple[float, float, float, float]:
    """Write the growth of ``t^alpha`` between two log times as ``part * exp(power)``.

    Returns ``part``, ``power``, and the growth's two derivatives in ``alpha`` over the growth.
    """
    if low == high:
        return alpha, (alpha - 1) * high, high + 1 / alpha, high * (high + 2 / alpha)
    if low == -np.inf:
        return 1.0, alpha * high, high, high * high
    part = -math.expm1(alpha * (low - high))
    tilt = (high - low) * (1 - part) / part
    return part, alpha * high, high + tilt, high * high + tilt * (low + high)


@kernel
def integrate(
    x: FloatArray,
    z: FloatArray,
    beta: FloatArray,
    alpha: float,
    level: FloatArray,
    edges: FloatArray,
    n_alpha: int,
    n_gamma: int,
    start: FloatArray,
    stop: FloatArray,
    first: int,
    last: int,
    q: FloatArray,
    rows: FloatArray,
    second: FloatArray,
    shares: FloatArray,
) -> None:
    """Integrate one hazard over its spans, from ``first`` up to ``last``.

    In piece ``p`` the integrated hazard grows as ``exp(level[p] + x'b + z[p]'d) t^alpha``.
    ``rows`` gets the gradient of ``log q``, ``second`` gets ``(d2q/dalpha2) / q``, and ``shares``
    gets each piece's part of ``q`` and of ``dq/dalpha``.
    """
    n_x, n_z, derive = x.shape[1], z.shape[2], len(rows) > 0
    at_x = n_alpha + n_gamma
    at_z = at_x + n_x
    whole = np.zeros((len(level), 4))
    for k in range(len(level) - 1):
        whole[k, 0], whole[k, 1], whole[k, 2], whole[k, 3] = _segment(alpha, edges[k], edges[k + 1])
    for i in range(len(x)):
        index = 0.0
        for c in range(n_x):
            index += x[i, c] * beta[c]
        for j in range(first, last):
            a, b = start[i, j], stop[i, j]
            if b == -np.inf:
                continue
            begin = 0
            while edges[begin + 1] < b and edges[begin + 1] <= a:
                begin += 1
            total = d1 = d2 = 0.0
            end = begin
            while edges[end] < b:
                p, end = np.uint64(end), end + 1
                low, high = edges[p], edges[end]
                if a <= low and high <= b:
                    part, power, one, two = whole[p, 0], whole[p, 1], whole[p, 2], whole[p, 3]
                else:
                    part, power, one, two = _segment(alpha, max(a, low), min(b, high))
                power += index + level[p]
                for c in range(n_z):
                    power += z[i, p, c] * beta[np.uint64(n_x + c)]
                mass = part * math.exp(power if power < _LOG_CAP else _LOG_CAP)
                total, d1, d2 = total + mass, d1 + mass * one, d2 + mass * two
                if derive:
                    shares[i, j, p, 0], shares[i, j, p, 1] = mass, mass * one
            if total < 1e-280:
                continue
            q[i, j] = total
            if derive:
                scale = 1 / total
                second[i, j] = d2 * scale
                if n_alpha:
                    rows[i, j, 0] = d1 * scale
                for piece in range(begin, end if n_gamma else 0):
                    rows[i, j, piece] = shares[i, j, piece, 0] * scale
                for c in range(n_x):
                    rows[i, j, np.uint64(at_x + c)] = x[i, c]
                for c in range(n_z):
                    mean = 0.0
                    for piece in range(begin, end):
                        mean += shares[i, j, np.uint64(piece), 0] * z[i, np.uint64(piece), c]
                    rows[i, j, np.uint64(at_z + c)] = mean * scale


@kernel
def _factor(z: float, kind: int) -> tuple[float, float, float]:
    """Return ``G(z)`` and its first two derivatives."""
    if kind == CENSORED:
        return 1.0, 0.0, 0.0
    if kind == EXACT:
        return z, 1.0, 0.0
    if z < 0.004:
        g = z * (1 - z * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120))))
        return g, 1 - g, g - 1
    e = math.exp(-z)
    return 1 - e, e, -e


@kernel
def _bracket(z1: float, z2: float, z3: float, k1: int, k2: int, k3: int) -> tuple[float, ...]:
    """Return ``Q = P exp(z0)`` and its derivatives 1, 2, 3, 11, 12, 13, 22, 23 and 33."""
    g1, e, _ = _factor(z1, k1)
    g2, d2, dd2 = _factor(z2, k2)
    g3, d3, dd3 = _factor(z3, k3)
    falls = 0.0 if k1 == EXACT else 1.0
    q1, q2, q3 = e * (1 - falls * g2 * g3), e * d2 * g3, e * g2 * d3
    q22, q23, q33 = e * dd2 * g3, e * d2 * d3, e * g2 * dd3
    return g1 + e * g2 * g3, q1, q2, q3, -falls * q1, -falls * q2, -falls * q3, q22, q23, q33


@kernel
def without_frailty(
    q: FloatArray, code: IntArray, values: FloatArray, slope: FloatArray, bend: FloatArray
) -> None:
    """Compute each couple's log-likelihood and its derivatives in the spans."""
    n_spans = q.shape[1]
    z, one, two = np.zeros(4), np.zeros(4), np.zeros((4, 4))
    for i in range(len(q)):
        f = code[i, 0]
        z[0] = z[1] = z[2] = z[3] = 0.0
        for j in range(n_spans):
            z[_Z_OF_SPAN[f, j]] += q[i, j]
        total, q1, q2, q3, q11, q12, q13, q22, q23, q33 = _bracket(
            z[1], z[2], z[3], code[i, 1], code[i, 2], code[i, 3]
        )
        values[i] = math.log(total) - z[0] if total > 0 else -np.inf
        if len(slope) == 0:
            continue
        one[1], one[2], one[3] = q1, q2, q3
        two[1, 1], two[2, 2], two[3, 3] = q11, q22, q33
        two[1, 2] = two[2, 1] = q12
        two[1, 3] = two[3, 1] = q13
        two[2, 3] = two[3, 2] = q23
        for j in range(n_spans):
            a = _Z_OF_SPAN[f, j]
            if a == 0 or q[i, j] == 0:
                slope[i, j] = -q[i, j]
                continue
            ratio = q[i, j] / total
            slope[i, j] = ratio * one[a]
            for k in range(1, j + 1):
                b = _Z_OF_SPAN[f, k]
                if b > 0:
                    value = ratio * q[i, k] * two[a, b] - slope[i, j] * slope[i, k]
                    bend[i, j, k] = bend[i, k, j] = value


@kernel(fastmath={"reassoc", "contract"})
def with_frailty(
    q: FloatArray,
    code: IntArray,
    v: FloatArray,
    mass: FloatArray,
    moves: FloatArray,
    weights: FloatArray,
    values: FloatArray,
    slope: FloatArray,
    bend: FloatArray,
    cross: FloatArray,
    table: FloatArray,
) -> None:
    """Do the same for a mixture over points ``v`` of shape (3, n_points) with masses ``mass``.

    A point has four coordinates: three log frailties and its mass. ``moves[a, c * n_points + s]``
    is the derivative of coordinate ``c`` of point ``s`` in frailty parameter ``a``, times the mass
    if ``c < 3``. ``cross[i, 7]`` gets the score of those parameters, and ``cross[i, j]`` the
    derivative of ``q_j dP/dq_j`` in them, over ``P``. ``table[k, c * n_points + s]`` sums over
    couples a point's ``P`` over the couple's, differentiated in ``log v_k`` if ``k < 3`` and in
    ``log v_c`` if ``c < 3``.
    """
    n_spans, n_points = q.shape[1], len(mass)
    base, m = np.zeros(n_points), np.zeros((4, 4, n_points))
    flat = np.zeros((8, 4 * n_points))
    terms = flat.reshape((8, 4, n_points))
    for i in range(len(q)):
        f, k1, k2, k3 = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        c0, c1, c2 = (q[i, 4], q[i, 5], q[i, 6]) if n_spans == 7 else (0.0, 0.0, 0.0)
        own, other, least = q[i, 1 + 2 * f], q[i, 3 - 2 * f], np.inf
        for s in range(n_points):
            base[s] = v[0, s] * q[i, 0] + v[1, s] * q[i, 2] + v[2, s] * c0
            if mass[s] > 0 and base[s] < least:
                least = base[s]
        total = 0.0
        for s in range(n_points):
            e = math.exp(min(least - base[s], 100.0))
            p, q1, q2, q3, q11, q12, q13, q22, q23, q33 = _bracket(
                v[2, s] * c1, v[f, s] * own, v[1 - f, s] * other + v[2, s] * c2, k1, k2, k3
            )
            total += mass[s] * e * p
            m[0, 0, s], m[0, 1, s], m[0, 2, s], m[0, 3, s] = e * p, -e * q1, -e * q2, -e * q3
            m[1, 1, s], m[1, 2, s], m[1, 3, s] = e * q11, e * q12, e * q13
            m[2, 2, s], m[2, 3, s], m[3, 3, s] = e * q22, e * q23, e * q33
        values[i] = math.log(total) - least if total > 0 else -np.inf
        if len(slope) == 0:
            continue

        flat[:] = 0.0
        for j in range(n_spans):
            if q[i, j] == 0:
                continue
            a, h, ratio = _Z_OF_SPAN[f, j], _HAZARD_OF_SPAN[j], q[i, j] / total
            mean = 0.0
            for s in range(n_points):
                terms[j, 3, s] = -ratio * v[h, s] * m[0, a, s]
                mean += mass[s] * terms[j, 3, s]
            slope[i, j] = mean
            for s in range(n_points):
                terms[j, h, s] = terms[j, 3, s]
            for s in range(n_points):
                terms[7, h, s] += terms[j, 3, s]
            for k in range(n_spans):
                if q[i, k] == 0:
                    continue
                b, c, scale, mean = _Z_OF_SPAN[f, k], _HAZARD_OF_SPAN[k], ratio * q[i, k], 0.0
                low, high = min(a, b), max(a, b)
                for s in range(n_points):
                    term = scale * v[h, s] * v[c, s] * m[low, high, s]
                    terms[j, c, s] += term
                    mean += mass[s] * term
                bend[i, j, k] = mean
            for s in range(4 * n_points):
                table[h, s] += weights[i] * flat[j, s]
        for s in range(n_points):
            terms[7, 3, s] = m[0, 0, s] / total
            table[3, 3 * n_points + s] += weights[i] * terms[7, 3, s]
        np.dot(flat, moves.T, cross[i])
        for j in range(n_spans):
            for k in range(n_spans):
                bend[i, j, k] -= slope[i, j] * slope[i, k]


@kernel
def accumulate(
    rows: FloatArray,
    slope: FloatArray,
    bend: FloatArray,
    weights: FloatArray,
    offsets: IntArray,
    scores: FloatArray,
    hessian: FloatArray,
) -> None:
    """Add up the scores, and the part of the Hessian that comes from ``bend``.

    Hazard ``k`` has the parameters from ``offsets[k]`` up to ``offsets[k + 1]``. Only the blocks
    on and above the diagonal are filled.
    """
    n_spans = slope.shape[1]
    for i in range(len(slope)):
        for j in range(n_spans):
            h = _HAZARD_OF_SPAN[j]
            at, size = offsets[h], offsets[h + 1] - offsets[h]
            for a in range(size if slope[i, j] != 0 else 0):
                scores[i, at + a] += slope[i, j] * rows[i, j, a]
            for k in range(2 * h, n_spans):
                scale = weights[i] * bend[i, j, k]
                if scale == 0:
                    continue
                c = _HAZARD_OF_SPAN[k]
                to, width = offsets[c], offsets[c + 1] - offsets[c]
                for a in range(size):
                    left = scale * rows[i, j, a]
                    for b in range(width if left != 0 else 0):
                        hessian[np.uint64(at + a), np.uint64(to + b)] += left * rows[i, k, b]


@kernel
def pull_pieces(
    z: FloatArray,
    rates: FloatArray,
    shares: FloatArray,
    first: int,
    last: int,
    plain: FloatArray,
    pulls: FloatArray,
    pieces: IntArray,
) -> int:
    """List the pieces of couples' time that one hazard's spans touch, and return their number.

    A column of ``plain`` gets a piece's ``z``. One of ``pulls`` gets the derivative of the
    likelihood in its log hazard, and that derivative's own in ``alpha``; ``rates`` is ``dl/dq``.
    """
    count, own = 0, np.uint64(first)
    # A hazard has two spans or three; a third of weight zero keeps the loop free of branches.
    middle, final, third = own + np.uint64(1), np.uint64(last - 1), last - first - 2
    for i in range(len(z)):
        a, b, c = rates[i, own], rates[i, middle], third * rates[i, final]
        for p in range(z.shape[1]):
            pull = (
                a * shares[i, own, p, 0] + b * shares[i, middle, p, 0] + c * shares[i, final, p, 0]
            )
            tilt = (
                a * shares[i, own, p, 1] + b * shares[i, middle, p, 1] + c * shares[i, final, p, 1]
            )
            if pull != 0 or tilt != 0:
                at = np.uint64(count)
                pulls[0, at], pulls[1, at], pieces[at] = pull, tilt, p
                for k in range(z.shape[2]):
                    plain[k, at] = z[i, p, k]
                count += 1
    return count


@kernel
def laplace(hazards: FloatArray, v: FloatArray, mass: FloatArray, out: FloatArray) -> None:
    """Put ``E exp(-v'H)`` in ``out[i, 3]`` and ``E v_k exp(-v'H)`` in ``out[i, k]``."""
    for i in range(len(hazards)):
        m0 = m1 = m2 = total = 0.0
        for s in range(len(mass)):
            z = v[0, s] * hazards[i, 0] + v[1, s] * hazards[i, 1] + v[2, s] * hazards[i, 2]
            if z < 700:
                e = mass[s] * math.exp(-z)
                m0, m1, m2, total = m0 + e * v[0, s], m1 + e * v[1, s], m2 + e * v[2, s], total + e
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = m0, m1, m2, total
