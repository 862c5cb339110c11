"""Quadrature over the normal variables behind log-normal frailties.

A `Rule` here is the number of nodes along each variable, then a radius in tenths of a standard
deviation. A radius of zero stands for Gauss-Hermite nodes.
"""

from functools import lru_cache

import numpy as np
from scipy.special import lambertw

from choicemodels.duration._bmph._frailties._base import Rule
from choicemodels.numerics._normal_rules import hermite_grid
from choicemodels.numerics._types import FloatArray

# By the number of dimensions, since fewer can afford a finer rule: a factor on the number of
# nodes, the depth in the tail that Hermite nodes serve, and the largest radius beyond that.
_EFFORT = {1: 6.0, 2: 2.0, 3: 1.0}
_HERMITE_DEPTH = {1: 4.0, 2: 4.0, 3: 4.0}
_MAX_RADIUS = {1: 60.0, 2: 14.0, 3: 9.0}


def choose_rule(factor: FloatArray, effort: float, reach: float) -> Rule:
    """Return the rule for log frailties that are ``factor`` times standard normals.

    A couple's likelihood is a bump of width about one in each log frailty, and Hermite nodes are
    about ``pi / sqrt(n)`` apart, so the count must grow with the square of the loading.
    Hazards that load on the same normal sharpen the bump together.
    """
    loading = np.linalg.norm(factor, 4, axis=0)
    dimensions = len(loading)
    counts = 3 + effort * _EFFORT[dimensions] * (5 * loading + 9 * loading**2)

    # The couple that outlasted ``reach`` has its bump this many standard deviations below zero.
    sd = max(float(np.linalg.norm(factor, axis=1).max()), 1e-8)
    sharpening = float(lambertw(sd**2 * min(reach, 1e30)).real)
    depth = sharpening / sd
    if depth <= _HERMITE_DEPTH[dimensions]:
        along = depth * np.minimum(loading / sd, 1.0)
        counts = np.maximum(counts, min(effort, 1.0) * along**2 * (3 - 0.6 * dimensions))
        return (*np.rint(counts).astype(int).tolist(), 0)
    counts = np.maximum(counts, (14 - 3 * dimensions) * (1 + sharpening))
    radius = min(depth + 7 - dimensions, _MAX_RADIUS[dimensions])
    return (*np.rint(counts).astype(int).tolist(), int(10 * radius))


@lru_cache(maxsize=8)
def normal_grid(rule: Rule) -> tuple[FloatArray, FloatArray]:
    """Return nodes of shape (n_dimensions, n_nodes) and their weights. Do not write to them."""
    *counts, tenths = rule
    if not tenths:
        return hermite_grid(tuple(counts))
    # Evenly spaced nodes are as accurate far out in the tail as at the centre.
    radius = tenths / 10
    nodes = np.zeros((0, 1))
    for count in counts:
        step = np.pi / np.sqrt(count)
        line = step * np.arange(-(radius // step), radius // step + 1)
        old, new = np.nonzero((nodes**2).sum(axis=0)[:, None] + line**2 <= radius**2)
        nodes = np.vstack([nodes[:, old], line[new]])
    weights = np.exp(-(nodes**2).sum(axis=0) / 2)
    return nodes, weights / weights.sum()
