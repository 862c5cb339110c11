"""One latent type during estimation. Its model is solved exactly at every iteration.

The logit that the loop sees has the features ``dv``, so its gradient is the likelihood's. Its
information lacks the choices' residuals times the second derivatives of the choice values,

    d2v = d2u + discount * E[d2V'],    d2V = sum_a P_a d2v_a + Var_P(dv),

to which an estimated discount factor adds ``E[dV']`` in its row and column. One forward pass of the
residuals gives the weight on each state's variance, whatever the number of parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._errors import NonFinitePayoffError
from choicemodels.dynamic._estimation._equations import Equations
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Quadratic
from choicemodels.dynamic._life_cycle._graph import Graph
from choicemodels.dynamic._life_cycle._initial import log_mass_slopes, log_masses
from choicemodels.dynamic._life_cycle._solution import Preferences, Slopes, Solution, split_discount
from choicemodels.numerics._differences import relative_steps
from choicemodels.numerics._fixed_point import Solved
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray, IntArray

# Weights fall over many orders of magnitude, so those below a limit average far less than it.
_NEGLIGIBLE = 10
# A rough curvature, good to this tolerance, serves again within this many standard errors.
_ROUGH = 1e-4
_NEAR = 0.1


@dataclass(frozen=True)
class LifeData:
    """What all the types share: the states, and the payoffs and choices at the graph's sites.

    ``first`` holds each unit's first state, if the likelihood includes it.
    """

    graph: Graph
    payoffs: Payoffs
    choices: Choices
    first: IntArray | None = None

    def utility(self, theta: FloatArray) -> FloatArray:
        """Return one type's flow utility, of shape (actions, sites)."""
        return self.payoffs.utility(split_discount(self.graph, theta)[0])[:, 0]

    def features(self, theta: FloatArray) -> FloatArray:
        """Return a new array of its derivatives, of shape (sites, actions, parameters)."""
        terms = self.payoffs.terms(split_discount(self.graph, theta)[0])
        features = np.zeros((terms.shape[-1], terms.shape[1], len(theta)))
        for k, a, values in terms.slices:
            features[:, a, k] = values[0]
        return features

    def myopic_values(self, theta: FloatArray) -> LinearValues:
        """Return the logit of someone who ignores the future."""
        return _linearise(self.features(theta), self.utility(theta), theta)

    def linear_values(self, solution: Solution, theta: FloatArray) -> LinearValues:
        """Return the choice values under a policy, as a linear function of the parameters."""
        features = self.features(theta)
        has_discount = len(theta) > len(self.payoffs.model.parameter_names)
        for i, _, _, following in solution.slopes(theta):
            if (visit := self.graph.layers[i].visit) is None:
                continue
            features[visit.sites] += solution.discount * visit.transition.expect(following)
            if has_discount:
                features[visit.sites, :, -1] += visit.transition.expect(solution.following(i))
        return _linearise(features, solution.at_sites(self.utility(theta)), theta)

    def trusts(self, theta: FloatArray, target: FloatArray) -> bool:
        """Return whether the flow utility at ``target`` is close to its linear approximation."""
        payoffs = self.payoffs
        if payoffs.linear:
            return True
        old, new = (split_discount(self.graph, point)[0] for point in (theta, target))
        expected = payoffs.terms(old).dot(new - old)
        try:
            error = payoffs.flow(new) - payoffs.flow(old) - expected
            for layer in self.graph.layers:
                layer.payoffs.utility(new)
        except NonFinitePayoffError:
            return False
        return bool(np.abs(error).mean() <= 0.25 * np.abs(expected).mean() + 1e-9)


def _linearise(features: FloatArray, values: FloatArray, theta: FloatArray) -> LinearValues:
    linear = (features.reshape(-1, len(theta)) @ theta).reshape(features.shape[:2])
    return LinearValues(features, np.ascontiguousarray(values.T - linear))


class LifeEquations(Equations):
    """One type's parameters. It is solved when first asked, from the solution ``start``."""

    def __init__(self, data: LifeData, theta: FloatArray, start: Solution | None = None) -> None:
        self.data = data
        self.theta = theta
        self._start = start
        # Copies share this, so that a point is solved once whichever of them asks.
        self._solved: list[Solution] = []
        self._last_curvature: tuple[FloatArray, FloatArray] | None = None

    @property
    def solution(self) -> Solution:
        if not self._solved:
            graph = self.data.graph
            self._solved.append(
                Solution.optimal(graph, Preferences.at(graph, self.theta), self._start)
            )
        self._start = None
        return self._solved[0]

    def moved_to(self, theta: FloatArray) -> Self:
        if np.array_equal(theta, self.theta):
            return self
        start = self._solved[0] if self._solved else self._start
        other = type(self)(self.data, theta, None if self.data.graph.numbering.clock else start)
        other._last_curvature = self._last_curvature
        return other

    def step(self, solver: InnerSolver, tol: float) -> list[Solved]:
        return []

    @cached_property
    def _linear_values(self) -> LinearValues:
        linear = self.data.linear_values(self.solution, self.theta)
        if self.data.first is None:
            return linear
        values, scores = log_mass_slopes(self.solution, self.theta, self.data.first)
        curvature = scores.T @ scores / len(scores)
        return linear._replace(extra=Quadratic(self.theta, values, scores, curvature))

    def linear_values(self) -> LinearValues:
        return self._linear_values

    def trusts(self, theta: FloatArray) -> bool:
        return self.data.trusts(self.theta, theta)

    def _choice_values(self) -> FloatArray:
        return self.solution.at_sites(self.data.utility(self.theta))

    def log_likelihood(self, tol: float) -> FloatArray:
        values = self._choice_values()
        total = self.data.choices.total((values - softmax(values)[1]).T)
        first = self.data.first
        return total if first is None else total + log_masses(self.solution, first)

    def missing_curvature(
        self, linear: LinearValues, weights: FloatArray, tol: float
    ) -> FloatArray:
        p = softmax(self._choice_values())[0]
        counts = self.data.choices.counts(weights, len(p))
        expected = p * counts.sum(axis=0)
        if tol >= _ROUGH and self._last_curvature is not None:
            theta, curvature = self._last_curvature
            change = (linear.features @ (self.theta - theta)).T
            if (expected * (change - (p * change).sum(axis=0)) ** 2).sum() < _NEAR**2:
                return curvature
        curvature = -self._second_derivatives(counts - expected, tol)
        if self.data.first is not None:
            curvature += self._initial_curvature(self.data.first, weights)
        self._last_curvature = (self.theta, curvature)
        return curvature

    def _initial_curvature(self, first: IntArray, weights: FloatArray) -> FloatArray:
        """Return what the first states' term lacks, by central differences of its scores."""
        rows = []
        for k, step in enumerate(relative_steps(self.theta, 1e-5)):
            ends = (self.moved_to(self.theta + move) for move in (step, -step))
            up, down = (log_mass_slopes(end.solution, end.theta, first)[1] for end in ends)
            rows.append(weights @ (down - up) / (2 * step[k]))
        assumed = self._linear_values.extra
        assert assumed is not None
        return (np.array(rows) + np.transpose(rows)) / 2 - weights.sum() * assumed.curvature

    def _second_derivatives(self, residuals: FloatArray, tol: float) -> FloatArray:
        """Return the Hessian of the sites' choice values, summed with the residuals as weights."""
        data = self.data
        solution = self.solution
        payoff = split_discount(data.graph, self.theta)[0]
        n = len(payoff)
        total = np.zeros((len(self.theta), len(self.theta)))
        total[:n, :n] = data.payoffs.second_derivatives(payoff, residuals[:, None])
        inflows = self._inflows(residuals)
        for slopes in solution.slopes(self.theta):
            i = slopes.position
            layer = data.graph.layers[i]
            mass = solution.discount * inflows[i] * solution.p[i]
            total[:n, :n] += layer.payoffs.second_derivatives(payoff, mass)
            total += self._weighted_variance(slopes, mass, tol)
            if len(self.theta) > n and layer.following is not None:
                cross = inflows[layer.following] @ slopes.following
                total[-1] += cross
                total[:, -1] += cross
        return total

    def _inflows(self, residuals: FloatArray) -> list[FloatArray]:
        """Carry the residuals forward, and return what arrives in each state, undiscounted."""
        solution = self.solution
        layers = self.data.graph.layers
        inflows: list[FloatArray] = [np.zeros(layer.size) for layer in layers]
        for i, layer in enumerate(layers):
            if layer.following is None:
                continue
            if layer.visit is not None:
                own = residuals[:, layer.visit.sites]
                inflows[layer.following] += layer.visit.transition.advance(own)
            if layer.following == i:
                inflows[i] = solution.recurrence(i).solve(inflows[i], transposed=True)
            else:
                mass = solution.discount * inflows[i] * solution.p[i]
                inflows[layer.following] += layer.transition.advance(mass)
        return inflows

    def _weighted_variance(self, slopes: Slopes, mass: FloatArray, tol: float) -> FloatArray:
        """Sum the outer products of a layer's scores, with weights of shape (actions, states).

        Most states are seldom reached. Those left out have about ``tol`` of the weight together.
        """
        solution = self.solution
        i, features, mean, following = slopes
        transition = self.data.graph.layers[i].transition
        size = np.abs(mass)
        action, state = np.nonzero(size > _NEGLIGIBLE * tol * size.mean())
        moves = transition.matrix[state * len(mass) + action]
        scores = moves @ transition.over_points(following)
        scores *= solution.discount
        if len(self.theta) > features.constant.shape[1]:
            scores[:, -1] += moves @ transition.over_points(solution.following(i))
        ends = np.searchsorted(action, np.arange(len(mass) + 1))
        for a, (first, last) in enumerate(pairwise(ends)):
            features.add_to(scores[first:last], a, state[first:last])
        scores -= mean.take(state, axis=0)
        return (scores * mass[action, state][:, None]).T @ scores
