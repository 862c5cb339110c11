"""A unit's first state as a draw from its type's long run, given its permanent columns.

In each block the long run solves ``m = m F_P`` and sums to one. Its derivative in the parameters
solves the same equation with an inflow, ``dm = m dF_P + dm F_P``, and sums to zero.
"""

import numpy as np

from choicemodels.dynamic._life_cycle._graph import Graph
from choicemodels.dynamic._life_cycle._recurrent import Recurrence
from choicemodels.dynamic._life_cycle._solution import Solution
from choicemodels.dynamic._space._long_run import NEGLIGIBLE
from choicemodels.numerics._types import FloatArray, IntArray


def nearest_states(graph: Graph, sites: IntArray) -> IntArray:
    """Return the state of the grid that is closest to each of some sites."""
    assert graph.sites is not None
    corners = graph.placed_sites().indices.reshape(graph.sites.corners.shape)
    return corners[sites, graph.sites.weights[sites].argmax(axis=1)].astype(np.int64)


def _balance(solution: Solution, i: int) -> tuple[Recurrence, FloatArray]:
    """Return a layer's undiscounted equation, and its long run in each block."""
    layer = solution.graph.layers[i]
    equation = Recurrence(layer.transition, solution.p[i], 1.0, solution.block, relative=True)
    sums = np.zeros(layer.size)
    sums[:: solution.block] = 1.0
    return equation, equation.solve(sums, transposed=True)


def log_masses(solution: Solution, states: IntArray) -> FloatArray:
    """Return the log long-run probability of some states; ``-inf`` where it is negligible."""
    mass = np.concatenate([_balance(solution, i)[1] for i in range(len(solution.p))])[states]
    with np.errstate(divide="ignore"):
        return np.log(np.where(mass > NEGLIGIBLE / solution.block, mass, 0.0))


def log_mass_slopes(
    solution: Solution, theta: FloatArray, states: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return those log probabilities, above a floor, and their derivatives, a row for each."""
    graph = solution.graph
    masses = np.empty(graph.size)
    changes = np.empty((graph.size, len(theta)))
    for i, features, mean, following in solution.slopes(theta):
        layer = graph.layers[i]
        transition = layer.transition
        equation, mass = _balance(solution, i)
        scores = transition.expect(solution.discount * following) - mean[:, None]
        for a in range(transition.n_actions):
            features.add_to(scores[:, a], a, np.arange(layer.size))
        if len(theta) > features.constant.shape[1]:
            scores[:, :, -1] += transition.expect(solution.following(i))
        scores *= (solution.p[i] * mass).T[:, :, None]
        inflow = transition.to_points(transition.matrix.T @ scores.reshape(-1, len(theta)))
        own = slice(graph.starts[i], graph.starts[i + 1])
        masses[own] = mass
        changes[own] = equation.solve(inflow, transposed=True)
    floor = NEGLIGIBLE / solution.block
    mass = np.maximum(masses[states], floor)
    return np.log(mass), changes[states] * ((mass > floor) / mass)[:, None]
