"""Grouping weighted rows along a plot's horizontal axis."""

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray


def equal_groups(
    values: FloatArray, weights: FloatArray, bins: int, *, keep_few: bool = False
) -> IntArray:
    """Return groups of about equal weight that keep equal values together.

    With ``keep_few``, up to ``bins`` distinct values get a group each.
    """
    level = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(level, weights)
    if keep_few and len(mass) <= bins:
        return level
    return (bins * (np.cumsum(mass) - mass / 2) / mass.sum()).astype(int)[level]


def group_means(values: np.ndarray, group: IntArray, weights: FloatArray) -> FloatArray:
    """Return the weighted mean in each group that has any weight."""
    totals = np.bincount(group, weights)
    return np.bincount(group, weights * values)[totals > 0] / totals[totals > 0]
