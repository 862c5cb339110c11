"""Logarithms that carry their derivatives.

A *jet* stacks the logarithm of a probability or a density, and its derivatives in
``a = log(omega)`` and ``pi``, on a new first axis. The order is: value, a, pi, a a, a pi, pi pi.
The jet of a product is the sum of the factors' jets.
"""

import numpy as np

from choicemodels.numerics._types import FloatArray

JET_SIZE = 6

Values = FloatArray | float


def make_jet(*rows: Values) -> FloatArray:
    """Stack a logarithm and its five derivatives, which broadcast."""
    return np.stack(np.broadcast_arrays(*rows))


def log_jet(value: FloatArray, relative: FloatArray) -> FloatArray:
    """Return the jet of ``p``, from ``log p`` and the five derivatives of ``p`` over ``p``."""
    a, pi, a_a, a_pi, pi_pi = relative
    return make_jet(value, a, pi, a_a - a * a, a_pi - a * pi, pi_pi - pi * pi)


def normalise(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the logarithm of the sum of ``exp(logs)`` on the last axis, and each term's share."""
    top = np.maximum(logs.max(axis=-1, keepdims=True), -np.finfo(float).max)
    terms = np.exp(logs - top)
    total = terms.sum(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (top + np.log(total))[..., 0], terms / total


def sum_jet(jets: FloatArray, log_weights: Values) -> FloatArray:
    """Return the jet of a weighted sum over the last axis, from the jets of its terms."""
    value, share = normalise(jets[0] + log_weights)
    mean = np.einsum("k...j,...j->k...", jets[1:], share)
    # The second derivatives gain the covariance of the terms' first derivatives.
    a, pi = jets[1:3] - mean[:2, ..., None]
    for k, (left, right) in enumerate([(a, a), (a, pi), (pi, pi)]):
        mean[2 + k] += np.einsum("...j,...j,...j->...", left, right, share)
    return np.concatenate([value[None], mean])
