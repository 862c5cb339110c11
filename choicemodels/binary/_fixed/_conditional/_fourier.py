"""The static conditional likelihood of a long history, by inverting a characteristic function.

For any effects, the likelihood is the history's probability over that of its totals ``n``, and

    P(n) = mean over frequencies w of  exp(-i w'n) * product over periods of phi_t(w),

where ``phi_t`` is the characteristic function of one period's outcomes. Take the effects under
which ``n`` is the expected total. Then ``P(n)`` is not small, and only some hundreds of frequencies
are above rounding, however long the history is.
"""

import numpy as np

from choicemodels.binary._model._cells import STATISTICS, cell_log_weights
from choicemodels.binary._model._effects import posterior_modes
from choicemodels.numerics._types import FloatArray, IntArray

_OUTCOMES = STATISTICS[:, :2]
_FLAT_PRIOR = 1e3 * np.eye(2)
_NEGLIGIBLE = np.log(1e-18)
# Below this probability of the totals, cancellation would cost too many digits.
_SMALLEST_PROBABILITY = 1e-6


def invert_totals(
    index: FloatArray, cell: IntArray, design: FloatArray, edges: IntArray
) -> tuple[float, FloatArray, FloatArray, FloatArray] | None:
    """Return one history's log-likelihood, score, information and expected cells.

    The arguments are those of `static_conditional`. The result is None where it would be inexact.
    """
    effects = _FLAT_PRIOR @ posterior_modes(index.T[:, None], cell[None], _FLAT_PRIOR)[0][0]
    logs = cell_log_weights(index.T + np.append(effects, 0.0)[:, None])
    logs -= np.log(np.exp(logs).sum(axis=0))
    p = np.exp(logs).T

    frequencies, shares = _frequencies(p)
    phases = np.exp(1j * _OUTCOMES @ frequencies)
    inverse = 1 / (p @ phases)
    terms = shares * np.exp(-1j * _OUTCOMES[cell].sum(axis=0) @ frequencies) / inverse.prod(axis=0)
    probability = terms.sum().real
    if not probability > _SMALLEST_PROBABILITY:
        return None

    # The terms act as the weights of a mixture. In each component the periods are independent, with
    # the complex "probabilities" p * phases * inverse, so the law of total variance applies.
    terms /= probability
    expected = p * (inverse @ (terms * phases).T).real
    pairs = (terms * phases[:, None] * phases).reshape(16, -1)
    products = p[:, :, None] * p[:, None] * (inverse**2 @ pairs.T).real.reshape(-1, 4, 4)
    covariances = expected[:, :, None] * np.eye(4) - products

    # By period, cell and parameter: the statistic that the cell would add, less the observed one.
    equation = np.repeat(np.arange(3), np.diff(edges))
    changes = (STATISTICS - STATISTICS[cell][:, None])[:, :, equation] * design[:, None]
    by_cell = np.tensordot(p[:, :, None] * changes, inverse, (0, 0))
    means = (by_cell * phases[:, None]).sum(axis=0)
    mean = (means @ terms).real
    within = np.tensordot(changes, covariances @ changes, ((0, 1), (0, 1)))
    between = ((means * terms) @ means.T).real - np.outer(mean, mean)
    value = logs[cell, np.arange(len(cell))].sum() - np.log(probability)
    return value, -mean, within + between, expected


def _frequencies(p: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the frequencies that matter, one of each conjugate pair, and their weights."""
    means = p @ _OUTCOMES
    sd = np.sqrt(np.maximum(means * (1 - means), 0.0).sum(axis=0))
    # With m frequencies on an axis, totals that are m apart are confused. An odd m avoids pi,
    # where a characteristic function can vanish.
    m1, m2 = (np.ceil(9 * sd).astype(int) + 12) | 1
    first, second = np.meshgrid(np.arange(m1 // 2 + 1) / m1, np.arange(m2) / m2)
    frequencies = 2 * np.pi * np.stack([first.ravel(), second.ravel()])
    shares = np.where(frequencies[0] > 0, 2.0, 1.0) / (m1 * m2)

    # |phi|^2 = 1 - 2 sum over pairs of cells of p_c p_d (1 - cos w'(c - d)) bounds the product.
    c, d = np.triu_indices(4, 1)
    log_bound = (p.T @ p)[c, d] @ (np.cos((_OUTCOMES[c] - _OUTCOMES[d]) @ frequencies) - 1)
    matter = log_bound > _NEGLIGIBLE
    return frequencies[:, matter], shares[matter]
