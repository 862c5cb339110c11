"""A couple's Nash bargain over retirement times (Honoré and de Paula 2018), as kernels.

Times are ``u = rho t`` and tastes for work are ``kappa = k rho^alpha / exp(x'beta)``, which takes
the covariates and the discount rate out of the bargain. With ``c`` the threat share::

    H(u) = u^alpha      D(u) = 1 - exp(-u)      G(u) = Gamma(alpha + 1, u)
    u0 = kappa^(1 / alpha)                      the time at which one would retire alone
    M = kappa D(u0) + G(u0)                     the utility of doing so
    W = kappa D(u) + delta G(u) - c M           the surplus from retiring at u, last or jointly
    W = (1 - c) M + (delta - 1) G(u)            and from retiring at u0, before a spouse does at u

The *leader* ``f`` is the spouse with the smaller ``(kappa / delta)^(1 / alpha)``, and the other is
the *follower* ``s``. The follower retires at the time ``u`` that solves the first-order condition::

    kappa_s - delta H_s(u) = lambda W_s,    lambda = (delta H_f(u) - max(kappa_f, H_f(u))) / W_f

and the leader at the earlier of ``u`` and ``u0``. Solved for ``kappa_s``, this is the *boundary*
``K(kappa_f, u)``: the follower works past ``u`` if and only if ``kappa_s > K``. It increases in
``u``, and is infinite beyond a ceiling that falls with ``delta``.

Where the two shapes differ, ``lambda W_s`` can outweigh ``H_s`` though ``delta`` is within 1e-10
of 1. So the kernels take the *premium* ``delta - 1``, and never subtract two numbers that differ
only by it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gamma

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN, subroutine
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

Triple = tuple[float, float, float]
Quadruple = tuple[float, float, float, float]
Spouse = Triple
"""``alpha``, then ``Gamma(alpha + 1)`` and its derivative."""
Date = tuple[Triple, Triple, Triple]
"""``(u, log u, exp(-u))``, then ``(H, G, dG/dalpha)`` for the leader and for the follower."""
Taste = tuple[float, float, float, float, float]
"""The leader's ``kappa`` as a sum: ``H`` at some time and its derivative by ``alpha``, then an
offset from it and its derivatives by ``alpha`` and ``delta``."""

_CHUNK = 8192


class Bargain(NamedTuple):
    """All that the bargain depends on. Its fields are the last arguments of the kernels."""

    spouses: tuple[Spouse, Spouse]
    premium: float
    share: float

    @classmethod
    def of(cls, alpha: FloatArray, premium: float, share: float) -> "Bargain":
        """Return the bargain with these two shapes, ``delta - 1`` and threat share."""
        first, second = (
            (float(a), float(gamma(a + 1)), float(gamma(a + 1) * digamma(a + 1))) for a in alpha
        )
        return cls((first, second), float(premium), float(share))

    @property
    def delta(self) -> float:
        """The factor by which joint leisure is enjoyed more."""
        return 1.0 + self.premium

    def solve(self, kappa: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return the times that couples with tastes of shape (n, 2) choose, and their leaders."""
        kappa = np.ascontiguousarray(kappa)
        times = np.empty(kappa.shape)
        leader = np.empty(len(kappa), np.intp)
        map_chunks(
            lambda a, b: _solve(kappa[a:b], times[a:b], leader[a:b], *self), len(kappa), _CHUNK
        )
        return times, leader

    def boundary(self, leader: IntArray, kappa: FloatArray, u: FloatArray) -> FloatArray:
        """Return ``K(kappa, u)`` for each leader, counted from zero."""
        f = np.ascontiguousarray(leader)
        kappa = np.ascontiguousarray(kappa)
        u = np.ascontiguousarray(u)
        out = np.empty(len(u))
        map_chunks(
            lambda a, b: _boundaries(f[a:b], kappa[a:b], u[a:b], out[a:b], *self), len(u), _CHUNK
        )
        return out


@subroutine
def _upper_gamma(spouse: Spouse, u: float, log_u: float, front: float) -> tuple[float, float]:
    """Return ``G(u)`` and ``dG/dalpha``, given ``front = u^(alpha + 1) exp(-u)``.

    Every surplus is at least of the order of ``Gamma(alpha + 1)``, so an error that is small
    beside that is enough, and the power series serves for all ``u``.
    """
    alpha, whole, whole_slope = spouse
    a = alpha + 1.0
    if not front > 1e-18 * whole:
        return (whole, whole_slope) if u < a else (0.0, 0.0)
    term = harmonic = total = 1.0 / a
    slope = term * harmonic
    while term > 1e-16 * total:
        a += 1.0
        inverse = 1.0 / a
        term *= u * inverse
        harmonic += inverse
        total += term
        slope += term * harmonic
    return whole - front * total, whole_slope - front * (total * log_u - slope)


@subroutine
def date(u: float, leader: Spouse, follower: Spouse) -> Date:
    """Return what the boundary needs to know of a time."""
    log_u = math.log(u)
    decay = math.exp(-u)
    h_f = math.exp(leader[0] * log_u)
    h_s = math.exp(follower[0] * log_u)
    g_f, ga_f = _upper_gamma(leader, u, log_u, h_f * u * decay)
    g_s, ga_s = _upper_gamma(follower, u, log_u, h_s * u * decay)
    return (u, log_u, decay), (h_f, g_f, ga_f), (h_s, g_s, ga_s)


@subroutine
def alone(kappa: float, spouse: Spouse) -> tuple[Triple, Triple]:
    """Return ``(M, dM/dkappa, dM/dalpha)`` and ``(u0, log u0, exp(-u0))``."""
    log_u = math.log(kappa) / spouse[0]
    if log_u > 50.0:
        log_u = 50.0
    u = math.exp(log_u)
    decay = math.exp(-u)
    g, g_alpha = _upper_gamma(spouse, u, log_u, kappa * (u * decay))
    return (kappa * (1.0 - decay) + g, 1.0 - decay, g_alpha), (u, log_u, decay)


@subroutine
def diagonal(taste: Taste, alpha_f: float, alpha_s: float, delta: float) -> Quadruple:
    """Return the least ``kappa_s`` that leaves the leader the leader, laid out as `boundary`'s."""
    base, base_a, offset, offset_a, kappa_d = taste
    kappa = base + offset
    if kappa == 0.0:
        return 0.0, 0.0, 0.0, 0.0
    log_u = math.log(kappa / delta) / alpha_f
    power = alpha_s / alpha_f
    k = delta * math.exp(alpha_s * log_u)
    k_a = k * power * ((base_a + offset_a) / kappa - log_u)
    k_d = k * (power * kappa_d / kappa + (1.0 - power) / delta)
    return k, k_a, k * log_u, k_d


@subroutine
def boundary(
    taste: Taste, best: Triple, when: Date, alpha_f: float, other: Spouse, premium: float, c: float
) -> tuple[Quadruple, Quadruple]:
    """Return ``K`` and ``dK/du``, each with its derivatives by ``alpha_f, alpha_s, delta``.

    ``best`` is the leader's ``M`` from `alone`. Below, the suffixes a, b and d mark the three
    derivatives, and k one by a spouse's own taste.
    """
    (u, log_u, decay), (h_f, g_f, ga_f), (h_s, g_s, ga_s) = when
    base, base_a, offset, offset_a, kappa_d = taste
    alpha_s = other[0]
    delta = 1.0 + premium
    worked = 1.0 - decay
    never = (math.inf, 0.0, 0.0, 0.0)
    if u == math.inf:
        return never, never

    # The leader's gain from the follower's retiring now: delta H_f - max(kappa, H_f).
    gain = premium * h_f
    gain_a = gain * log_u
    gain_d = h_f
    above = (base - h_f) + offset
    if above > gain:
        return diagonal(taste, alpha_f, alpha_s, delta), (0.0, 0.0, 0.0, 0.0)
    if above < 0.0:
        # The leader has retired. These are the weights of kappa D, G and M in W_f.
        joint, m, own = 0.0, premium, 1.0 - c
    else:
        joint, m, own = 1.0, delta, -c
        gain -= above
        gain_a -= (base_a - h_f * log_u) + offset_a
        gain_d -= kappa_d
    w_f = joint * (base + offset) * worked + m * g_f + own * best[0]
    lam = gain / w_f
    if not lam * (worked - c) < 1.0:
        return never, never

    # The condition is convex in K, so Newton's method falls monotonically from an upper bound.
    # M >= K gives one such bound, and M >= Gamma(alpha + 1) another.
    k = delta * (h_s + lam * g_s) / (1.0 - lam * (worked - c))
    nearer = (delta * (h_s + lam * g_s) - lam * c * other[1]) / (1.0 - lam * worked)
    if lam * worked < 1.0 and nearer < k:
        k = nearer
    steps = 0.0
    while True:
        (m_s, mk_s, ma_s), (u_s, log_u_s, decay_s) = alone(k, other)
        w_s = k * worked + delta * g_s - c * m_s
        wk_s = worked - c * mk_s
        step = (lam * w_s + delta * h_s - k) / (1.0 - lam * wk_s)
        k += step
        steps += 1.0
        if not abs(step) > 1e-7 * k or steps == 60.0:
            break
    # Carry W_s and its slope over the last step, which saves another gamma function.
    bend = c * decay_s * u_s / alpha_s
    w_s += wk_s * step
    wk_s -= bend * step / k
    slope = 1.0 - lam * wk_s

    # The derivatives of K, by the implicit function theorem.
    wk_f = joint * worked + own * best[1]
    wa_f = wk_f * (base_a + offset_a) + own * best[2] + m * ga_f
    wd_f = wk_f * kappa_d + g_f
    lam_a = (gain_a - lam * wa_f) / w_f
    lam_d = (gain_d - lam * wd_f) / w_f
    wb_s = delta * ga_s - c * ma_s
    k_a = lam_a * w_s / slope
    k_b = (delta * h_s * log_u + lam * wb_s) / slope
    k_d = (h_s + lam_d * w_s + lam * g_s) / slope

    # dK/du = (delta H_s' + W_s pull) / slope, and its derivatives.
    rise_f = alpha_f * h_f / (u * w_f)
    rise_s = alpha_s * h_s / u
    pull = m * rise_f + 2.0 * lam * lam * decay
    pull_a = m * rise_f * (1.0 / alpha_f + log_u - wa_f / w_f) + 4.0 * lam * lam_a * decay
    pull_d = rise_f * (1.0 - m * wd_f / w_f) + 4.0 * lam * lam_d * decay
    speed = (delta * rise_s + w_s * pull) / slope
    through_k = wk_s * pull - speed * lam * bend / k
    speed_a = w_s * pull_a + speed * lam_a * wk_s + through_k * k_a
    speed_b = delta * rise_s * (1.0 / alpha_s + log_u) + wb_s * pull + through_k * k_b
    speed_b += speed * lam * bend * log_u_s
    speed_d = rise_s + g_s * pull + w_s * pull_d + speed * lam_d * wk_s + through_k * k_d
    return (k, k_a, k_b, k_d), (speed, speed_a / slope, speed_b / slope, speed_d / slope)


@kernel(**LEAN)
def _boundaries(
    leader: IntArray,
    kappa: FloatArray,
    u: FloatArray,
    out: FloatArray,
    spouses: tuple[Spouse, Spouse],
    premium: float,
    c: float,
) -> None:
    for i in range(len(out)):
        f, s = spouses[leader[i]], spouses[1 - leader[i]]
        taste = (kappa[i], 0.0, 0.0, 0.0, 0.0)
        best = alone(kappa[i], f)[0]
        out[i] = boundary(taste, best, date(u[i], f, s), f[0], s, premium, c)[0][0]


@kernel(**LEAN)
def _solve(
    kappa: FloatArray,
    times: FloatArray,
    leader: IntArray,
    spouses: tuple[Spouse, Spouse],
    premium: float,
    c: float,
) -> None:
    """Invert the boundary in logs by Newton's method, kept between the two preferred times."""
    for i in range(len(kappa)):
        one = math.log(kappa[i, 0] / (1.0 + premium)) / spouses[0][0]
        two = math.log(kappa[i, 1] / (1.0 + premium)) / spouses[1][0]
        j = 1 if two < one else 0
        f, s = spouses[j], spouses[1 - j]
        low, high = min(one, two), max(one, two)
        taste = (kappa[i, j], 0.0, 0.0, 0.0, 0.0)
        best, own = alone(kappa[i, j], f)
        point = high
        for _ in range(200 if premium > 0.0 else 0):
            when = date(math.exp(point), f, s)
            k, speed = boundary(taste, best, when, f[0], s, premium, c)
            gap = math.log(k[0] / kappa[i, 1 - j])
            if gap < 0.0:
                low = point
            else:
                high = point
            point -= gap * k[0] / (speed[0] * when[0][0])
            if not low <= point <= high:
                point = 0.5 * (low + high)
            elif abs(gap) < 1e-9:
                break
            if not high - low > 1e-13:
                break
        times[i, 1 - j] = math.exp(point)
        times[i, j] = min(own[0], times[i, 1 - j])
        leader[i] = j
