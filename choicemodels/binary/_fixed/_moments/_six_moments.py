"""The moment conditions in the appendix of Honoré, Hu, Kyriazidou and Weidner (2022).

There are six for each initial cell, for a household effect and three periods. Each involves five
histories and is linear in ``P = exp(rho)``. Two misprints are corrected: a ``Gamma_12`` in ``m_2``
of the first two conditions is squared, and ``m_3`` of the second has another leading factor.
"""

import numpy as np
from scipy import sparse

from choicemodels.binary._model._cells import GAMMAS
from choicemodels.binary._model._histories import Histories
from choicemodels.numerics._types import FloatArray, IntArray

RHO_RANGE = (-2.0, 4.0)

# The first outcome in periods 1 to 3, then the second.
_HISTORIES = (
    ("001 010", "001 011", "010 010", "010 110", "011 010"),
    ("001 100", "001 101", "010 011", "100 100", "100 110"),
    ("011 101", "011 111", "100 111", "111 010", "111 011"),
    ("100 101", "101 001", "101 101", "110 100", "110 101"),
    ("000 010", "000 011", "010 000", "010 001", "010 100"),
    ("000 101", "010 101", "011 000", "011 001", "100 010"),
)
_CELLS = np.array(
    [[[2 * int(h[t]) + int(h[4 + t]) for t in range(3)] for h in row] for row in _HISTORIES]
)


def _coefficients(levels: FloatArray, P: float, a: IntArray, b: IntArray) -> FloatArray:
    """Return ``m[condition, history, window]``, given the initial outcomes ``a`` and ``b``.

    ``levels`` are the exponentials of ``gamma_11, gamma_12, gamma_21, gamma_22`` and ``kappa``.
    """
    # The appendix's Gamma_11, Gamma_12, Gamma_21, Gamma_22 and B. The letters u to x name the
    # polynomials in conditions 1 and 2, 3, 4, and 5 and 6.
    p, q, r, s, B = levels
    C = B + 1
    u1 = q * (-B * r * s**2 + C * s + p * (r * s * (B * s - C) + 1) - 1)
    u1 += (B + p * q**2) * (r - 1) * s
    u2 = B**2 * (r - 1) * s**2 + q**2 * (B * s**2 * P * (p * r - 1) + (1 - p) * (C * s - 1))
    u2 += B * s * q * (C * s - r * (C * s - 1) + p * (1 - r * P) + P - 2)
    tail = B * s * (q * (r - P) - B * (r - 1) * r * s)
    u3 = p * ((r - 1) * (B**2 * r * s**2 - q**2) + B * s * q * (2 * r * (P - 2) + r**2 + 1))
    u3 += q * p**2 * (B * r * s * (1 - r * P) + q * (r - 1)) + tail
    u4 = p**2 * q**2 * (-B * r**2 * s**2 * P + C * r * s - 1) + tail
    u4 += p * q * B * s * (r * (-C * s + P - 2) + C * s * r**2 + 1)
    u4 += p * q**2 * (r * s * (B * s * P - C) + 1)

    v1 = p * ((r - s) * (B**2 * r * s - q**2) + B * q * (2 * s * r * (P - 2) + r**2 + s**2))
    v1 += p**2 * (B * r * (s - r * P) + q * (r - s))
    v1 += B * q * s * (B * r * (s - r) + q * (r - s * P))
    v2 = p * ((r - s) * q * (B * r * s + 1) - (r - 1) * s * (B * r + q**2))
    v2 += q * r * (s - 1) * (B * s + p**2)
    v3 = p * (B**2 * (r - 1) * r * s**2 + q**2 * (r * (B * s**2 * P - B * s - 1) + s))
    v3 += p * B * s * q * (r * (-s + P - 2) + r**2 + s)
    v3 += q * p**2 * (B * r * s * (1 - r * P) + q * (r - s))
    v3 += B * q * s * (q * (r - s * P) - B * (r - 1) * r * s)
    v4 = B**2 * q * r**2 * (s - 1) * s + p**2 * q * (B * s * r**2 * P + r * (1 - B * s) - s)
    v4 += p**2 * (B * r * (s - r * P) + (s - r) * q**2)
    v4 += B * r * p * (-B * r * (s - 1) * s + q**2 * (s - s**2 * P))
    v4 += B * r * p * q * (s * (s + P - 2) - r * (s - 1))

    w1 = p * (-r * (C**2 + B * q * (1 - s * P) + B * s - B * P) + B * C * s * r**2 + C)
    w1 += q * p**2 * (-B * s * r**2 * P + C * r - 1) + B * (-B * s * r**2 + C * r - P)
    w2 = p * (-r * (B**2 - 2 * B * P + 4 * B + 1) + B * C * r**2 + C)
    w2 += p**2 * (-B * r**2 * P + C * r - 1) + B * (-B * r**2 + C * r - P)
    w3 = p * (-B * s * r**2 + C * r + q * (B * s * r**2 - C * s * r + 1) - 1)
    w3 += r * (s - 1) * (B + q * p**2)
    w4 = B**2 * (s - 1) * r**2 / p + B * r * (-C * r * (s - 1) + q * (1 - s * P) + s + P - 2)
    w4 += p * (-B * r**2 * P + q * (B * s * r**2 * P - C * r + 1) + C * r - 1)

    x1 = B * (s - r) + q * (s * (B * r - C) + 1) + p * (r * (-B * s + C - q) + q * s - 1)
    x2 = B**2 * s * (s - r) + B * q * (r * (C * s - 1) - s * (C * s + P - 2))
    x2 += q**2 * (B * s**2 * P - C * s + 1) + p * (B * (r * P - s) + q * (s * (C - B * r * P) - 1))
    x3 = p**2 * (-B * r**2 * P + C * r - 1) + B * (B * r * (s - r) + q * (r - s * P))
    x3 += p * (B * (r * (-C * s + P - 2) + C * r**2 + s) + q * (r * (B * s * P - C) + 1))
    x4 = -q * (-s * (B**2 - 2 * B * P + 4 * B + 1) + B * C * s**2 + C)
    x4 += q**2 * (B * s**2 * P - C * s + 1) + B * (B * s**2 - C * s + P)
    x5 = q * (B * s * P + p * (s * (C - B * r * P) - 1) - C**2 * s + B * r * (C * s - 1) + C)
    x5 += B * (s * (C - B * r) + p * (r * P - s) - P)

    e, f = p**a * q**b, r**a * s**b
    return np.array(
        [
            [B * p * s * P * u1, p * u2, -B * p * q * s * u1, -p * q * s / f * u3, B * s * u4],
            [-B * r * P * e * u1, -r * e * u2, -e * f / s * u4, B * r * u1, q * u3],
            [
                -B * p * s * e / f * v1,
                -B * p * e / f * v2,
                p**2 * q / (f * s) * v3,
                B**2 * s * v4,
                B**2 * p * v2,
            ],
            [q * w1, -B * q * f * w2, -B * q * w3, B * w4, B * P * w3],
            [B * q * f * x1, q * f / s * x2, -(B**2) * q * f * x1, -B * q * f / r * x3, B * v1],
            [
                r * e / f * x4,
                -B * P * s * e / f * x1,
                B**2 * r * e / p * x5,
                B**2 * e / p * x1,
                -B * x2,
            ],
        ]
    )


class SixMoments:
    """The 24 moments of each history, summed over its windows of three periods."""

    def __init__(self, histories: Histories) -> None:
        windows, counts = histories.windows(3)
        matches = (windows.cell.reshape(-1, 1, 1, 3) == _CELLS).all(axis=3)
        used = np.flatnonzero(matches.any(axis=(1, 2)))
        self.matches = matches[used]
        self.counts = sparse.csr_array(counts[:, used])
        self.initial = windows.initial[used]
        self.x_gamma = windows.covariates.x_gamma[windows.starts[used]]
        self.positions = np.array([windows.covariates.where[b] for b in (*GAMMAS, "kappa")])

    def __call__(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the intercepts and slopes of the moments in ``exp(rho)``, at these gammas."""
        n = len(self.x_gamma)
        levels = np.exp(np.clip(theta[self.positions] @ self.x_gamma.T, -25, 25))
        at = np.zeros((2, n, 4, 6))
        for P in (0, 1):
            m = _coefficients(levels, P, self.initial >> 1, self.initial & 1)
            at[P, np.arange(n), self.initial] = np.einsum("khi,ikh->ik", m, self.matches)
        return self.counts @ at[0].reshape(n, 24), self.counts @ (at[1] - at[0]).reshape(n, 24)


def solve_rho(
    intercepts: FloatArray, slopes: FloatArray, weights: FloatArray
) -> tuple[float, FloatArray]:
    """Return GMM's rho, NaN if it has none, and the combination of moments that it sets to zero.

    Each moment is weighted by the inverse of its variance at ``rho = 0``, unless that is zero.
    """
    share = weights / weights.sum()
    at_zero = intercepts + slopes
    variance = share @ (at_zero - share @ at_zero) ** 2
    combination = np.divide(share @ slopes, variance, out=np.zeros(24), where=variance > 1e-24)
    curvature = combination @ (share @ slopes)
    if not curvature > 0:
        return np.nan, combination
    level = -combination @ (share @ intercepts) / curvature
    rho = np.log(level) if level > 0 else -np.inf
    return float(np.clip(rho, *RHO_RANGE)), -combination
