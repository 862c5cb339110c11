"""Jobs that start and end between two interviews.

``k`` jobs in a row last as long as one job that starts from ``k omega``. So if they fill a gap
between two jobs that were seen, their number ``K >= 1`` has probabilities proportional to the
density of the gap from that start.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._passage import density_jet, log_density, normalise, sum_jet

_SIZES = np.array([4, 8, 16, 32, 64, 256])


def _counts(
    gap: FloatArray, omega: FloatArray, pi: FloatArray
) -> Iterator[tuple[IntArray, FloatArray, FloatArray]]:
    """Yield groups of gaps: their positions, the counts that matter, and the counts' spacing.

    The spacing is one unless over 256 counts matter, and then the terms vary slowly.
    """
    centre, reach = np.maximum(-pi * gap, 0.0), 7 * np.sqrt(gap)
    first = np.maximum(np.floor((centre - reach) / omega), 1.0)
    needed = (centre + reach) / omega + 2 - first
    group = np.minimum(np.searchsorted(_SIZES, needed), len(_SIZES) - 1)
    for j, size in enumerate(_SIZES):
        members = np.flatnonzero(group == j)
        for start in range(0, len(members), 32768 // size):
            index = members[start : start + 32768 // size]
            spacing = np.maximum(needed[index, None] / size, 1.0)
            yield index, first[index, None] + spacing * np.arange(size), spacing


def count_moments(gap: FloatArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
    """Return the mean and the variance of the number of jobs in each positive gap."""
    result = np.empty((2, len(gap)))
    for i, k, _ in _counts(gap, omega, pi):
        share = normalise(log_density(gap[i, None], k * omega[i, None], pi[i, None]))[1]
        mean = np.sum(share * k, axis=1)
        result[:, i] = mean, np.sum(share * (k - mean[:, None]) ** 2, axis=1)
    return result


def gap_jet(gap: Any, omega: FloatArray, pi: FloatArray) -> FloatArray:
    """Return the jet of the density with which some number of jobs fills each gap."""
    shape = omega.shape
    gap, omega, pi = np.broadcast_to(gap, shape).ravel(), omega.ravel(), pi.ravel()
    result = np.empty((6, len(gap)))
    for i, k, spacing in _counts(gap, omega, pi):
        jets = density_jet(gap[i, None], k * omega[i, None], pi[i, None])
        result[:, i] = sum_jet(jets, np.log(spacing))
    return result.reshape(6, *shape)
