"""The time at which a Brownian motion with drift first reaches zero.

The surplus of a job is ``X_t = omega + pi t + W_t``, and the job ends when it reaches zero. With
``u = (pi t + omega) / sqrt(t)`` and ``v = (pi t - omega) / sqrt(t)``, its length has

    density     f(t) = omega t^(-3/2) phi(u)
    survivor    S(t) = Phi(u) - exp(-2 omega pi) Phi(v)

Arguments broadcast. A *jet* stacks a logarithm and its derivatives in ``a = log(omega)`` and
``pi`` on a new first axis, in the order: value, a, pi, a a, a pi, pi pi.
"""

from typing import Any

import numpy as np
from scipy.special import erfcx, log_ndtr

from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI
from choicemodels.numerics._types import FloatArray

ROOT_HALF = np.sqrt(0.5)


def log_density(t: Any, omega: Any, pi: Any) -> FloatArray:
    """Return ``log f(t)`` for positive and finite ``t``."""
    return np.log(omega) - 1.5 * np.log(t) - (omega + pi * t) ** 2 / (2 * t) - LOG_ROOT_TWO_PI


@np.errstate(all="ignore")
def log_survivor(t: Any, omega: Any, pi: Any) -> FloatArray:
    """Return ``log S(t)`` for finite ``t >= 0``; the arguments broadcast to at least one axis."""
    root = np.sqrt(t)
    centre, half = np.broadcast_arrays(pi * root, omega / root)
    u, v = centre + half, centre - half
    # Both terms share the factor phi(u), so neither exp(-2 omega pi) nor a far tail is formed.
    spread = erfcx(-ROOT_HALF * u) - erfcx(-ROOT_HALF * v)
    if (close := half < 1e-6).any():
        m = centre[close]
        spread[close] = 2 * half[close] * (np.sqrt(2 / np.pi) + m * erfcx(-ROOT_HALF * m))
    result = np.log(0.5 * spread) - 0.5 * u * u
    if (safe := u > 5).any():
        exponent = np.broadcast_to(-2 * omega * pi, u.shape)[safe]
        ended = np.logaddexp(log_ndtr(-u[safe]), exponent + log_ndtr(v[safe]))
        result[safe] = np.where(ended < -1, np.log1p(-np.exp(ended)), np.log(-np.expm1(ended)))
    return result


@np.errstate(divide="ignore")
def log_never_ends(omega: Any, pi: Any) -> FloatArray:
    """Return the logarithm of the survivor's limit, which is zero unless the drift is positive."""
    return np.log(-np.expm1(-2 * omega * np.maximum(pi, 0.0)))


def density_jet(t: Any, omega: Any, pi: Any) -> FloatArray:
    """Return the jet of the density."""
    end = omega + pi * t
    second = (-omega * (omega + end) / t, -omega, -t)
    return np.stack(
        np.broadcast_arrays(log_density(t, omega, pi), 1 - omega * end / t, -end, *second)
    )


def survivor_jet(t: Any, omega: Any, pi: Any) -> FloatArray:
    """Return the jet of the survivor, for positive ``t``."""
    root, value = np.sqrt(t), log_survivor(t, omega, pi)
    u = pi * root + omega / root
    edge = np.exp(-0.5 * u * u - LOG_ROOT_TWO_PI - value) / root
    image = np.exp(log_ndtr(pi * root - omega / root) - 2 * omega * pi - value)
    by_a, by_pi = 2 * omega * (edge + pi * image), 2 * omega * image
    fall = 2 * omega**2 * (2 * pi * image + edge)
    return np.stack(
        [
            value,
            by_a,
            by_pi,
            by_a * (1 - by_a) - 2 * omega**2 * edge * u / root - pi * fall,
            by_pi * (1 - by_a) - fall,
            2 * omega * (t * edge - by_pi) - by_pi**2,
        ]
    )


def normalise(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the logarithm of the sum of ``exp(logs)`` on the last axis, and each term's share."""
    top = np.maximum(logs.max(axis=-1, keepdims=True), -np.finfo(float).max)
    terms = np.exp(logs - top)
    total = terms.sum(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (top + np.log(total))[..., 0], terms / total


def sum_jet(jets: FloatArray, log_weights: Any) -> FloatArray:
    """Return the jet of a weighted sum over the last axis, from the jets of its terms."""
    value, share = normalise(jets[0] + log_weights)
    mean = np.einsum("k...j,...j->k...", jets[1:], share)
    a, pi = jets[1:3] - mean[:2, ..., None]
    for k, (left, right) in enumerate([(a, a), (a, pi), (pi, pi)]):
        mean[2 + k] += np.einsum("...j,...j,...j->...", left, right, share)
    return np.concatenate([value[None], mean])


def mean_survivor_jet(window: Any, omega: Any, pi: Any) -> FloatArray:
    """Return the jet of the survivor's mean over ``(0, window)``."""
    x, w = np.polynomial.legendre.leggauss(32)
    x = (x + 1) / 2  # The nodes are for the root of time, in which the early fall is smooth.
    jets = survivor_jet(window[..., None] * x**2, omega[..., None], pi[..., None])
    return sum_jet(jets, np.log(w * x))


def draw_lengths(omega: FloatArray, pi: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw job lengths exactly; those of jobs that never end are infinite.

    Given that it ends, a job's length is inverse Gaussian with drift ``-|pi|``. This is the method
    of Michael, Schucany and Haas, in a form that holds as the drift goes to zero.
    """
    speed, y = np.abs(pi), rng.standard_normal(omega.shape) ** 2
    pull = omega * speed
    short = omega**2 / (pull + y / 2 + np.sqrt(y * pull + y * y / 4))
    with np.errstate(divide="ignore", over="ignore"):
        long = omega**2 / (speed**2 * short)
    length = np.where(rng.random(omega.shape) * (omega + speed * short) <= omega, short, long)
    return np.where(rng.random(omega.shape) < np.exp(log_never_ends(omega, pi)), np.inf, length)
