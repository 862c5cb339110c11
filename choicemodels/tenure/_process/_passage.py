"""The time at which a Brownian motion with drift first reaches zero.

The surplus of a job is ``X_t = omega + pi t + W_t``, and the job ends when it reaches zero (Buhai
and Teulings 2013). With ``u = (pi t + omega) / sqrt(t)`` and ``v = (pi t - omega) / sqrt(t)``, its
length has

    density     f(t) = omega t^(-3/2) phi(u)
    survivor    S(t) = Phi(u) - exp(-2 omega pi) Phi(v)

A job with drift ``pi > 0`` ends with probability ``exp(-2 omega pi)``, and is then like one with
drift ``-pi``. Arguments broadcast.
"""

from functools import cache

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._process._jets import Values, log_jet, make_jet, sum_jet

ROOT_HALF = np.sqrt(0.5)


@cache
def unit_rule(n_nodes: int) -> tuple[FloatArray, FloatArray]:
    """Return Gauss-Legendre nodes on (0, 1) and weights that sum to one. Do not write to them."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (nodes + 1) / 2, weights / 2


def log_density(t: Values, omega: Values, pi: Values) -> FloatArray:
    """Return ``log f(t)`` for positive and finite ``t``."""
    return np.log(omega) - 1.5 * np.log(t) - (omega + pi * t) ** 2 / (2 * t) - LOG_ROOT_TWO_PI


@np.errstate(all="ignore")
def log_survivor(t: Values, omega: Values, pi: Values) -> FloatArray:
    """Return ``log S(t)`` for finite ``t >= 0``; the arguments broadcast to at least one axis."""
    root = np.sqrt(t)
    centre, half = np.broadcast_arrays(pi * root, omega / root)
    u = centre + half
    v = centre - half
    # Both terms share the factor phi(u), so neither exp(-2 omega pi) nor a far tail is formed.
    spread = erfcx(-ROOT_HALF * u) - erfcx(-ROOT_HALF * v)
    if (close := half < 1e-6).any():
        # The difference cancels, so use the derivative at its middle.
        m = centre[close]
        spread[close] = 2 * half[close] * (np.sqrt(2 / np.pi) + m * erfcx(-ROOT_HALF * m))
    result = np.log(0.5 * spread) - 0.5 * u * u
    if (safe := u > 5).any():
        # Here erfcx would overflow, so go by the probability of having ended.
        exponent = np.broadcast_to(-2 * omega * pi, u.shape)[safe]
        ended = np.logaddexp(log_ndtr(-u[safe]), exponent + log_ndtr(v[safe]))
        result[safe] = np.where(ended < -1, np.log1p(-np.exp(ended)), np.log(-np.expm1(ended)))
    return result


@np.errstate(all="ignore")
def quick_log_survivor(t: FloatArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
    """Return `log_survivor` for columns ``t`` and ``pi``, by the plain formula where it is safe."""
    root = np.sqrt(t)
    centre = pi * root
    half = omega / root
    plain = ndtr(centre + half) - np.exp(-2 * pi * omega) * ndtr(centre - half)
    result = np.log(plain)
    i, j = np.nonzero(~(plain > 1e-4))  # The difference has cancelled or overflowed.
    result[i, j] = log_survivor(t[i, 0], omega[i, j], pi[i, 0])
    return result


@np.errstate(divide="ignore")
def log_never_ends(omega: Values, pi: Values) -> FloatArray:
    """Return the logarithm of the survivor's limit, which is zero unless the drift is positive."""
    return np.log(-np.expm1(-2 * omega * np.maximum(pi, 0.0)))


def _log_ended(t: Values, omega: Values, pi: Values) -> FloatArray:
    """Return ``log(1 - S(t))``."""
    root = np.sqrt(t)
    image = log_ndtr(pi * root - omega / root) - 2 * omega * pi
    return np.logaddexp(log_ndtr(-pi * root - omega / root), image)


@np.errstate(all="ignore")
def log_interval(lower: Values, upper: Values, omega: Values, pi: Values) -> FloatArray:
    """Return ``log(S(lower) - S(upper))`` for finite bounds, accurately in both tails."""
    # With the falling drift, the jobs that never end do not swamp the difference.
    lower, upper, omega, falling = np.broadcast_arrays(lower, upper, omega, -np.abs(pi))
    larger = log_survivor(lower, omega, falling)
    smaller = log_survivor(upper, omega, falling)
    if (early := smaller > -0.01).any():
        larger[early] = _log_ended(upper[early], omega[early], falling[early])
        smaller[early] = _log_ended(lower[early], omega[early], falling[early])
    return larger + np.log(-np.expm1(smaller - larger)) - 2 * omega * np.maximum(pi, 0.0)


def density_jet(t: Values, omega: Values, pi: Values) -> FloatArray:
    """Return the jet of the density."""
    end = omega + pi * t
    by_a = 1 - omega * end / t
    by_a_a = -omega * (omega + end) / t
    return make_jet(log_density(t, omega, pi), by_a, -end, by_a_a, -omega, -t)


def _survivor_derivatives(t: Values, omega: Values, pi: Values, scale: FloatArray) -> FloatArray:
    """Return the five derivatives of ``S(t)`` over ``exp(scale)``, for positive ``t``."""
    root = np.sqrt(t)
    u = pi * root + omega / root
    edge = np.exp(-0.5 * u * u - LOG_ROOT_TWO_PI - scale) / root
    image = np.exp(log_ndtr(pi * root - omega / root) - 2 * omega * pi - scale)
    by_a = 2 * omega * (edge + pi * image)
    by_pi = 2 * omega * image
    fall = 2 * omega**2 * (2 * pi * image + edge)
    by_a_a = by_a - 2 * omega**2 * edge * u / root - pi * fall
    return np.stack([by_a, by_pi, by_a_a, by_pi - fall, 2 * omega * (t * edge - by_pi)])


def survivor_jet(t: Values, omega: Values, pi: Values) -> FloatArray:
    """Return the jet of the survivor, for positive ``t``."""
    value = log_survivor(t, omega, pi)
    return log_jet(value, _survivor_derivatives(t, omega, pi, value))


def interval_jet(lower: Values, upper: Values, omega: Values, pi: Values) -> FloatArray:
    """Return the jet of ``S(lower) - S(upper)``, for finite bounds."""
    lower, upper, omega, pi = np.broadcast_arrays(lower, upper, omega, pi)
    lower = np.maximum(lower, 1e-30 * upper)
    falling = -np.abs(pi)
    value = log_interval(lower, upper, omega, falling)
    at_lower = _survivor_derivatives(lower, omega, falling, value)
    jet = log_jet(value, at_lower - _survivor_derivatives(upper, omega, falling, value))
    if (rising := pi > 0).any():
        # Turn the drift back, and multiply by the probability of ending at all.
        by_pi = -2 * omega[rising]
        ends = by_pi * pi[rising]
        signs = np.array([1, 1, -1, 1, -1, 1])[:, None]
        jet[:, rising] = signs * jet[:, rising] + make_jet(ends, ends, by_pi, ends, by_pi, 0.0)
    if (narrow := upper - lower < 1e-5 * upper).any():
        # The difference cancels, so integrate the density instead.
        x, w = unit_rule(3)
        width = (upper - lower)[narrow, None]
        jets = density_jet(lower[narrow, None] + width * x, omega[narrow, None], pi[narrow, None])
        jet[:, narrow] = sum_jet(jets, np.log(width * w))
    return jet


def mean_survivor_jet(window: FloatArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
    """Return the jet of the survivor's mean over ``(0, window)``."""
    x, w = unit_rule(32)  # The nodes are for the root of time, in which the early fall is smooth.
    jets = survivor_jet(window[..., None] * x**2, omega[..., None], pi[..., None])
    return sum_jet(jets, np.log(2 * w * x))


def draw_lengths(omega: FloatArray, pi: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw job lengths exactly; those of jobs that never end are infinite.

    Given that it ends, a job's length is inverse Gaussian with drift ``-|pi|``. This is the method
    of Michael, Schucany and Haas, in a form that holds as the drift goes to zero.
    """
    speed = np.abs(pi)
    y = rng.standard_normal(omega.shape) ** 2
    pull = omega * speed
    short = omega**2 / (pull + y / 2 + np.sqrt(y * pull + y * y / 4))
    with np.errstate(divide="ignore", over="ignore"):
        long = omega**2 / (speed**2 * short)
    length = np.where(rng.random(omega.shape) * (omega + speed * short) <= omega, short, long)
    return np.where(rng.random(omega.shape) < np.exp(log_never_ends(omega, pi)), np.inf, length)
