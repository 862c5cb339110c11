"""Backward induction through the layers of a graph, for values and for their derivatives.

With logit shocks of mean zero (Rust 1987; Keane and Wolpin 1997),

    v(x, a) = u(x, a) + discount * E[V(x') | x, a],    V(x) = log sum_a exp(v(x, a)),

and ``V`` is zero after the last age and after a terminal action. With ``z`` the derivatives of the
flow utility, or ``E[V(x')]`` for the discount factor,

    dv(x, a) = z(x, a) + discount * E[dV(x') | x, a],    dV(x) = sum_a P(a | x) dv(x, a).
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from choicemodels.dynamic._life_cycle._graph import Graph
from choicemodels.dynamic._life_cycle._payoffs import Features
from choicemodels.dynamic._life_cycle._recurrent import Recurrence, less_first, limit, solve_bellman
from choicemodels.dynamic._life_cycle._transition import Transition
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray


class Preferences(NamedTuple):
    """Each layer's flow utility, as a new array of shape (actions, states), and the discount."""

    utility: Callable[[int], FloatArray]
    discount: float

    @classmethod
    def at(cls, graph: Graph, theta: FloatArray) -> "Preferences":
        """Return the model's own. One type's ``theta`` may end in its discount factor."""
        payoff, discount = split_discount(graph, theta)
        return cls(lambda i: graph.layers[i].payoffs.utility(payoff), discount)


def split_discount(graph: Graph, theta: FloatArray) -> tuple[FloatArray, float]:
    """Return one type's payoff parameters, and its discount factor."""
    model = graph.numbering.model
    n = len(model.parameter_names)
    return theta[:n], float(theta[n]) if len(theta) > n else model.discount


class Slopes(NamedTuple):
    """A layer's derivatives: of its flow utility, of its values, and of the next layer's values.

    The last two have the shape (states, parameters). ``own`` is ``sum_a P dv`` itself, without the
    normalisation of relative values.
    """

    position: int
    features: Features
    own: FloatArray
    following: FloatArray


class Solution:
    """A policy and its values, by layer. Use `optimal`, `myopic` or `earlier` to make one.

    Where a layer leads to itself and nobody leaves, ``by_layer`` holds values up to a constant in
    each block.
    """

    def __init__(self, graph: Graph, discount: float) -> None:
        numbering = graph.numbering
        self.graph = graph
        self.discount = discount
        self.block = numbering.n_codes * numbering.n_points
        self.relative = numbering.model._why_units_leave() is None
        self.p: list[FloatArray] = [np.empty(0)] * len(graph.layers)
        self.by_layer: list[FloatArray] = [np.empty(0)] * len(graph.layers)
        self.residual = 0.0

    @classmethod
    def optimal(
        cls, graph: Graph, preferences: Preferences, start: "Solution | None" = None
    ) -> "Solution":
        """Solve the Bellman equation. ``start`` saves steps under an infinite horizon."""
        solution = cls(graph, preferences.discount)
        for i, layer in reversed(list(enumerate(graph.layers))):
            utility = preferences.utility(i)
            if layer.following != i:
                utility += solution.continuation(i, layer.transition)
                solution.p[i], solution.by_layer[i] = softmax(utility)
                continue
            solution.p[i], solution.by_layer[i], residual = solve_bellman(
                layer.transition,
                utility,
                preferences.discount,
                np.zeros(layer.size) if start is None else start.by_layer[i],
                block=solution.block,
                relative=solution.relative,
            )
            solution.residual = max(solution.residual, residual)
        return solution

    @classmethod
    def myopic(cls, graph: Graph, preferences: Preferences) -> "Solution":
        """Value the policy of someone who ignores the future (Hotz and Miller 1993)."""
        solution = cls(graph, preferences.discount)
        for i, layer in reversed(list(enumerate(graph.layers))):
            solution.p[i], flow = softmax(preferences.utility(i))
            if layer.following == i:
                solution.by_layer[i] = solution.recurrence(i).solve(flow)
            else:
                later = solution.p[i] * solution.continuation(i, layer.transition)
                solution.by_layer[i] = flow + later.sum(axis=0)
        return solution

    def earlier(self, preferences: Preferences) -> "Solution":
        """Return the solution one period before this one holds."""
        solution = Solution(self.graph, preferences.discount)
        for i, layer in enumerate(self.graph.layers):
            later = preferences.discount * layer.transition.expect(self.following(i)).T
            solution.p[i], solution.by_layer[i] = softmax(preferences.utility(i) + later)
        return solution

    def following(self, i: int) -> FloatArray:
        """Return the values of the layer after layer ``i``, as far as they affect choices."""
        position = self.graph.layers[i].following
        if position is None:
            return np.empty(0)
        values = self.by_layer[position]
        return less_first(values, self.block) if self.relative else values

    def continuation(self, i: int, transition: Transition) -> FloatArray:
        """Return the discounted values after each action, from layer ``i`` or from its sites."""
        return transition.expect(self.discount * self.following(i)).T

    def recurrence(self, i: int) -> Recurrence:
        transition = self.graph.layers[i].transition
        return Recurrence(transition, self.p[i], self.discount, self.block, self.relative)

    def level(self, i: int) -> FloatArray:
        """Return what each state's value lacks: the present value of its block's constant gain."""
        if not self.relative:
            return np.zeros(self.graph.layers[i].size)
        if self.discount >= 1:
            raise ValueError(
                "At a discount factor of 1 the value of an infinite horizon is not finite. Hold "
                "it below 1, with fixed={'discount': 0.9999}."
            )
        gain = self.by_layer[i][:: self.block]
        return np.repeat(gain, self.block) * self.discount / (1 - self.discount)

    def at_sites(self, utility: FloatArray, visited: Graph | None = None) -> FloatArray:
        """Return the choice values at the sites, given their flow utility.

        ``visited`` is the same graph with other sites.
        """
        values = utility.copy()
        for i, layer in enumerate((visited or self.graph).layers):
            if layer.visit is not None:
                values[:, layer.visit.sites] += self.continuation(i, layer.visit.transition)
        return values

    def values_at_sites(self, utility: FloatArray) -> FloatArray:
        """Return the value of each site, given its flow utility."""
        values = softmax(self.at_sites(utility))[1]
        for i, layer in enumerate(self.graph.layers):
            if layer.visit is not None:
                values[layer.visit.sites] += self.level(i)[layer.visit.states[:, 0]]
        return values

    @cached_property
    def probabilities(self) -> FloatArray:
        """The choice probabilities, of shape (actions, states)."""
        return np.concatenate(self.p, axis=1)

    @property
    def values(self) -> FloatArray:
        """The value of each state, before the shocks are seen."""
        return np.concatenate([own + self.level(i) for i, own in enumerate(self.by_layer)])

    @cached_property
    def stationary(self) -> FloatArray:
        """The long-run distribution from an even spread over the states."""
        return self.long_run(np.full(self.graph.size, 1 / self.graph.size))

    def long_run(self, start: FloatArray) -> FloatArray:
        """Return the limit of the average distribution of the states, if nobody leaves."""
        by_layer = zip(self.graph.layers, self.p, self.graph.split(start), strict=True)
        return np.concatenate([limit(one.transition, p, m, self.block) for one, p, m in by_layer])

    def has_one_long_run(self) -> bool:
        """Return whether, in each block, a very uneven start has the limit of an even one."""
        start = np.random.default_rng(0).random((self.graph.size // self.block, self.block)) ** 8
        start /= start.sum(axis=1, keepdims=True) * len(start)
        return bool(np.abs(self.long_run(start.ravel()) - self.stationary).sum() < 1e-6)

    def advance(self, mass: FloatArray) -> FloatArray:
        """Return next period's mass on the states."""
        moved = np.zeros_like(mass)
        targets = self.graph.split(moved)
        for layer, p, own in zip(self.graph.layers, self.p, self.graph.split(mass), strict=True):
            if layer.following is not None and own.any():
                targets[layer.following] += layer.transition.advance(p * own)
        return moved

    def slopes(self, theta: FloatArray) -> Iterator[Slopes]:
        """Yield the derivatives in one type's parameters, from the last layer to the first."""
        payoff = split_discount(self.graph, theta)[0]
        slopes: FloatArray = np.empty((0, len(theta)))
        for i, layer in reversed(list(enumerate(self.graph.layers))):
            transition = layer.transition
            features = layer.payoffs.features(payoff)
            p = self.p[i]
            recurs = layer.following == i
            if recurs or layer.following is None:
                following: FloatArray = np.zeros((transition.n_next, len(theta)))
            else:
                following = slopes
            slopes = features.average(p, transition, following, self.discount)
            if len(theta) > len(payoff):
                slopes[:, -1] += (p * transition.expect(self.following(i)).T).sum(axis=0)
            if recurs:
                slopes = self.recurrence(i).solve(slopes)
                following = less_first(slopes, self.block) if self.relative else slopes
            yield Slopes(i, features, slopes, following)
