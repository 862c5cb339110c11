"""Patterson's (1968) nested rules of 3, 7 and 15 nodes on (-1, 1), and draws from a panel."""

import numpy as np
from numpy.polynomial import legendre, polynomial

from choicemodels.numerics._types import FloatArray, IntArray

_ABSCISSAS = [
    0.7745966692414834,
    0.4342437493468026,
    0.9604912687080203,
    0.2233866864289669,
    0.6211029467372264,
    0.8884592328722570,
    0.9938319632127550,
    1 - 1e-12,
]
NODES = np.r_[0.0, np.outer(_ABSCISSAS, [-1, 1]).ravel()]
"""In the order in which the rules add them. The last two are the ends, which no rule uses."""
COARSE, FINE, WITH_ENDS = 7, 15, 17
"""The numbers of nodes at which a panel may stop."""

WEIGHTS = np.zeros((3, FINE))
"""For each rule, the weights that give a function's mean."""
_MONOMIALS = np.zeros((3, FINE, FINE))
"""For each rule, the matrix that turns values into the coefficients of their interpolant."""
for _rule, _size in enumerate((3, COARSE, FINE)):
    WEIGHTS[_rule, :_size] = np.linalg.inv(legendre.legvander(NODES[:_size], _size - 1))[0]
    _MONOMIALS[_rule, :_size, :_size] = np.linalg.inv(
        polynomial.polyvander(NODES[:_size], _size - 1)
    )

_EDGES = np.linspace(-1, 1, 33)
_DEGREES = np.arange(1, FINE + 1)
_HALF_INVERSES = 0.5 / _DEGREES
_AREAS = (_EDGES[:, None] ** _DEGREES - (-1.0) ** _DEGREES) * _HALF_INVERSES
"""Half the integral of each power of ``x`` from -1 to each edge."""


def quantiles(values: FloatArray, rule: IntArray, uniform: FloatArray) -> FloatArray:
    """Return for each panel the point of (-1, 1) with the share ``uniform`` of its mass below.

    A row of ``values`` is the density at the nodes of ``rule``. Rule 0 stands for a flat one.
    """
    points = 2 * uniform - 1
    for number, size in ((1, COARSE), (2, FINE)):
        rows = np.flatnonzero(rule == number)
        if not len(rows):
            continue
        at_nodes = values[rows, :size]
        masses = at_nodes * WEIGHTS[number, :size]
        mean = masses.sum(axis=1)

        # An interpolant could reach where there is no mass. The rule's own nodes cannot, and a
        # draw among them has the same moments.
        rough = at_nodes.min(axis=1) < 1e-4 * mean
        below = np.cumsum(masses[rough], axis=1)
        chosen = np.argmax(below > uniform[rows[rough], None] * below[:, -1:], axis=1)
        points[rows[rough]] = NODES[chosen]
        smooth = rows[~rough]
        density = _MONOMIALS[number, :size, :size] @ at_nodes[~rough].T / mean[~rough]
        points[smooth] = _invert(density, uniform[smooth])
    return points


def _invert(density: FloatArray, uniform: FloatArray) -> FloatArray:
    """Return a quantile of each polynomial density, whose coefficients are a column."""
    size, n = density.shape
    # The distribution function is exact at the edges of narrow bins, which gives a close guess.
    below = _AREAS[:, :size] @ density
    bins = np.count_nonzero(below[1:-1] <= uniform, axis=0)
    left, right = below[[bins, bins + 1], np.arange(n)]
    x = _EDGES[bins] + (uniform - left) / (right - left) * (_EDGES[1] - _EDGES[0])

    # One step of Newton's method then leaves an error of about 1e-6.
    powers = np.ones((size, n))
    for j in range(1, size):
        np.multiply(powers[j - 1], x, out=powers[j])
    terms = density * powers
    area = x * (_HALF_INVERSES[:size] @ terms) + _AREAS[len(_EDGES) // 2, :size] @ density
    x -= 2 * (area - uniform) / terms.sum(axis=0)
    return np.clip(x, _EDGES[bins], _EDGES[bins + 1])
