"""Nodes and weights for expectations over independent standard normal variables."""

from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from choicemodels.numerics._types import FloatArray

# Nodes further than this from the origin are dropped, by the number of dimensions.
_RADIUS = {1: 9.0, 2: 7.0, 3: 5.8}


@lru_cache(maxsize=8)
def hermite_grid(counts: tuple[int, ...]) -> tuple[FloatArray, FloatArray]:
    """Return a product of up to three Gauss-Hermite rules, without its negligible corners.

    The nodes have shape (len(counts), n_nodes), and the weights sum to one. Do not write to them.
    """
    nodes, weights = np.zeros((0, 1)), np.ones(1)
    for count in counts:
        x, w = roots_hermitenorm(count)
        old, new = np.nonzero((nodes**2).sum(axis=0)[:, None] + x**2 <= _RADIUS[len(counts)] ** 2)
        nodes, weights = np.vstack([nodes[:, old], x[new]]), weights[old] * w[new]
    return nodes, weights / weights.sum()


@lru_cache(maxsize=8)
def quasi_random_normals(n_dimensions: int, n_draws: int) -> tuple[FloatArray, FloatArray]:
    """Return at least ``n_draws`` fixed draws in up to three dimensions, with equal weights.

    They are a Kronecker sequence in one orthant and its mirror images, with unit variance. The
    symmetry keeps an expectation even in each variable's loading. Do not write to them.
    """
    signs = np.array(list(product((1.0, -1.0), repeat=n_dimensions))).T
    count = -(-n_draws // signs.shape[1])
    ranks = [np.arange(count)]
    # Counting from the largest draw and starting at a half keeps the extremes from coinciding.
    for step in ((5**0.5 - 1) / 2, 2**0.5)[: n_dimensions - 1]:
        ranks.append(np.argsort(np.argsort((0.5 + step * ranks[0][::-1]) % 1)))
    # Each size is the root mean square of the normal over its stratum, which keeps the variance.
    edges = ndtri(0.5 + np.arange(count) / count / 2)
    tails = np.append(edges * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), 0.0)
    sizes = np.sqrt(1 - 2 * count * np.diff(tails))[np.array(ranks)]
    draws = (sizes[:, :, None] * signs[:, None, :]).reshape(n_dimensions, -1)
    return draws, np.full(draws.shape[1], 1 / draws.shape[1])
