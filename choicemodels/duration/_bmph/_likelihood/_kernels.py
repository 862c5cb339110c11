"""Kernels for the likelihood in `_cells`, with its first and second derivatives.

`integrate` gives the integral ``q`` of each span and its gradient. `without_frailty` or
`with_frailty` gives the log-likelihood ``l``, ``slope[j] = q_j dl/dq_j`` and
``bend[j, j'] = q_j q_j' d2l/dq_j dq_j'``. `accumulate` joins the two by the chain rule. Each
writes into zeroed arrays, and skips the derivatives if their arrays have no rows. Unsigned indices
spare the innermost loops a check for negative ones.
"""

import math

import numpy as np

from choicemodels.duration._bmph._likelihood._cells import CENSORED, EXACT
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN, subroutine
from choicemodels.numerics._types import FloatArray, IntArray

_HAZARD_OF_SPAN = np.array([0, 0, 1, 1, 2, 2, 2])
# The z that each span adds to, if spouse 1 is f and if spouse 2 is.
_Z_OF_SPAN = np.array([[0, 2, 0, 3, 0, 1, 3], [0, 3, 0, 2, 0, 1, 3]])


@kernel(**LEAN)
def integrate(
    row: IntArray,
    span: IntArray,
    stretch: IntArray,
    mass: FloatArray,
    piece: IntArray,
    slope: FloatArray,
    x: FloatArray,
    z: FloatArray,
    n_base: int,
    q: FloatArray,
    gradients: FloatArray,
) -> None:
    """Add up one hazard's segments, which come span by span, in ``q``.

    ``gradients`` gets that of ``log q`` in the hazard's parameters: ``n_base`` of the baseline,
    then those of ``x`` and of ``z``. A segment's log ``mass`` has the derivative ``slope[stretch]``
    in the baseline's parameter ``piece[stretch]``.
    """
    n_x = x.shape[1]
    first = 0
    while first < len(mass):
        i, j = np.uint64(row[first]), np.uint64(span[first])
        total = 0.0
        stop = first
        while stop < len(mass) and row[stop] == row[first] and span[stop] == span[first]:
            total += mass[stop]
            stop += 1
        if total > 1e-280:
            q[i, j] = total
        if total > 1e-280 and len(gradients):
            scale = 1 / total
            for c in range(n_x):
                gradients[i, j, np.uint64(n_base + c)] = x[i, c]
            for s in range(np.uint64(first), np.uint64(stop)):
                share = mass[s] * scale
                if n_base:
                    at = np.uint64(stretch[s])
                    gradients[i, j, np.uint64(piece[at])] += share * slope[at]
                for c in range(z.shape[1]):
                    gradients[i, j, np.uint64(n_base + n_x + c)] += share * z[s, c]
        first = stop


@subroutine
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


@subroutine
def _bracket(z1: float, z2: float, z3: float, k1: int, k2: int, k3: int) -> tuple[float, ...]:
    """Return ``Q = P exp(z0)`` and its derivatives 1, 2, 3, 11, 12, 13, 22, 23 and 33."""
    g1, e, _ = _factor(z1, k1)
    g2, d2, dd2 = _factor(z2, k2)
    g3, d3, dd3 = _factor(z3, k3)
    falls = 0.0 if k1 == EXACT else 1.0
    q1, q2, q3 = e * (1 - falls * g2 * g3), e * d2 * g3, e * g2 * d3
    q22, q23, q33 = e * dd2 * g3, e * d2 * d3, e * g2 * dd3
    return g1 + e * g2 * g3, q1, q2, q3, -falls * q1, -falls * q2, -falls * q3, q22, q23, q33


@kernel(**LEAN)
def without_frailty(
    q: FloatArray,
    code: IntArray,
    z: FloatArray,
    bracket: FloatArray,
    values: FloatArray,
    slope: FloatArray,
    bend: FloatArray,
) -> None:
    """Compute each couple's log-likelihood and its derivatives in the spans.

    The work space ``z`` has four entries, and ``bracket`` four by four: for its first derivatives
    in ``z`` in row 0, and its second derivatives below.
    """
    n_spans = q.shape[1]
    for i in range(len(q)):
        f = code[i, 0]
        z[0] = z[1] = z[2] = z[3] = 0.0
        for j in range(n_spans):
            z[_Z_OF_SPAN[f, j]] += q[i, j]
        total, q1, q2, q3, q11, q12, q13, q22, q23, q33 = _bracket(
            z[1], z[2], z[3], code[i, 1], code[i, 2], code[i, 3]
        )
        values[i] = math.log(total) - z[0] if total > 0 else -np.inf
        if len(slope) == 0 or not total > 0:
            continue
        bracket[0, 1], bracket[0, 2], bracket[0, 3] = q1, q2, q3
        bracket[1, 1], bracket[2, 2], bracket[3, 3] = q11, q22, q33
        bracket[1, 2] = bracket[2, 1] = q12
        bracket[1, 3] = bracket[3, 1] = q13
        bracket[2, 3] = bracket[3, 2] = q23
        for j in range(n_spans):
            a = _Z_OF_SPAN[f, j]
            if a == 0 or q[i, j] == 0:
                slope[i, j] = -q[i, j]
                continue
            ratio = q[i, j] / total
            slope[i, j] = ratio * bracket[0, a]
            for k in range(1, j + 1):
                b = _Z_OF_SPAN[f, k]
                if b > 0:
                    value = ratio * q[i, k] * bracket[a, b] - slope[i, j] * slope[i, k]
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
    n_spans = q.shape[1]
    n_points = len(mass)
    base = np.zeros(n_points)
    # At each point: P, minus its derivatives in z (row 0), and its second derivatives.
    m = np.zeros((4, 4, n_points))
    flat = np.zeros((8, 4 * n_points))
    terms = flat.reshape((8, 4, n_points))
    for i in range(len(q)):
        f, k1, k2, k3 = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        c0, c1, c2 = (q[i, 4], q[i, 5], q[i, 6]) if n_spans == 7 else (0.0, 0.0, 0.0)
        own, other = q[i, 1 + 2 * f], q[i, 3 - 2 * f]
        # The smallest z0 is taken out, so that a long spell's probability does not underflow.
        least = np.inf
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
        if len(slope) == 0 or not total > 0:
            continue

        flat[:] = 0.0
        for j in range(n_spans):
            if q[i, j] == 0:
                continue
            a = _Z_OF_SPAN[f, j]
            h = _HAZARD_OF_SPAN[j]
            ratio = q[i, j] / total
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
                b = _Z_OF_SPAN[f, k]
                c = _HAZARD_OF_SPAN[k]
                scale = ratio * q[i, k]
                mean = 0.0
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


@kernel(**LEAN)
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
