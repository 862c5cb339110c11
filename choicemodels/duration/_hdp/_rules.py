"""Patterson's (1968) nested rules of 3, 7 and 15 nodes on (-1, 1), and draws from a panel."""

import numpy as np
from numpy.polynomial import legendre, polynomial

from choicemodels.numerics._jit import kernel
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


def quantiles(values: FloatArray, rule: IntArray, uniform: FloatArray) -> FloatArray:
    """Return for each panel the point of (-1, 1) with the share ``uniform`` of its mass below.

    A row of ``values`` is the density at the nodes of ``rule``. Rule 0 stands for a flat one.
    """
    points = 2 * uniform - 1
    for number, size in ((1, COARSE), (2, FINE)):
        rows = np.flatnonzero(rule == number)
        at_nodes = values[rows, :size]
        masses = at_nodes * WEIGHTS[number, :size]
        mean = masses.sum(axis=1)
        found = points[rows]
        _invert(at_nodes @ _MONOMIALS[number, :size, :size].T, mean, found)

        # An interpolant could reach where there is no mass. The rule's own nodes cannot, and a
        # draw among them has the same moments.
        rough = at_nodes.min(axis=1) < 1e-4 * mean
        below = np.cumsum(masses[rough], axis=1)
        found[rough] = NODES[np.argmax(below > uniform[rows[rough], None] * below[:, -1:], axis=1)]
        points[rows] = found
    return points


@kernel(_nrt=False, no_cfunc_wrapper=True)
def _invert(coefficients: FloatArray, mean: FloatArray, points: FloatArray) -> None:
    """Move each point from a quantile of the flat density to that of a polynomial one."""
    size = coefficients.shape[1]
    for i in range(len(points)):
        x = points[i]
        # The area is measured from zero, so the target includes the area from zero to -1.
        target = (x + 1.0) * mean[i]
        sign = -1.0
        for j in range(size):
            target += sign * coefficients[i, j] / (j + 1)
            sign = -sign
        low, high = -1.0, 1.0
        for _ in range(50):
            density = area = 0.0
            for back in range(size):
                term = coefficients[i, size - 1 - back]
                density = density * x + term
                area = (area + term / (size - back)) * x
            if abs(area - target) < 1e-7 * mean[i]:
                break
            low, high = (x, high) if area < target else (low, x)
            x -= (area - target) / density
            if not low < x < high:
                x = 0.5 * (low + high)
        points[i] = x
