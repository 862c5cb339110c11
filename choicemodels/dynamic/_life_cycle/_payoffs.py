"""A layer's flow utility, packed so that each pass over its states is one matrix product."""

from typing import NamedTuple

import numpy as np

from choicemodels.dynamic._agent._payoffs import Payoffs, Terms
from choicemodels.dynamic._life_cycle._transition import Transition
from choicemodels.dynamic._life_cycle._variables import Columns
from choicemodels.dynamic._space._description import Description
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray, IntArray


class Features(NamedTuple):
    """The derivatives of the flow utility, as those that vary over the states and the rest.

    ``constant`` has the shape (actions, parameters). Row ``j`` of ``varying`` belongs to
    ``action[j]`` and ``parameter[j]``.
    """

    constant: FloatArray
    varying: FloatArray
    action: IntArray
    parameter: IntArray

    @classmethod
    def pack(cls, terms: Terms) -> "Features":
        n_parameters, n_actions, _, n_states = terms.shape
        constant = np.zeros((n_actions, n_parameters))
        varying = [(k, a, values) for k, a, values in terms.slices if values.size > 1]
        for k, a, values in terms.slices:
            if values.size == 1:
                constant[a, k] = values.item()
        return cls(
            constant,
            np.array([values for _, _, values in varying]).reshape(-1, n_states),
            np.array([a for _, a, _ in varying], np.int64),
            np.array([k for k, _, _ in varying], np.int64),
        )

    def dot(self, theta: FloatArray) -> FloatArray:
        """Sum over the parameters, which gives the shape (actions, states)."""
        coefficients = np.zeros((len(self.constant), len(self.action)))
        coefficients[self.action, np.arange(len(self.action))] = theta[self.parameter]
        total = coefficients @ self.varying
        total += (self.constant @ theta)[:, None]
        return total

    def add_to(self, table: FloatArray, action: int, states: IntArray) -> None:
        """Add one action's features at some states to a table of shape (states, parameters)."""
        table[:, : self.constant.shape[1]] += self.constant[action]
        for j in np.flatnonzero(self.action == action):
            table[:, self.parameter[j]] += self.varying[j].take(states)

    def average(
        self, p: FloatArray, transition: Transition, following: FloatArray, discount: float
    ) -> FloatArray:
        """Return ``sum_a P_a (z_a + discount E[following])``, of shape (states, parameters)."""
        matrix = transition.matrix
        weights = np.empty(matrix.nnz)
        _weigh(matrix.indptr, matrix.data, p, discount, weights)
        total = transition.by_state(weights) @ transition.over_points(following)
        _add_features(self.constant, self.varying, self.action, self.parameter, p, total)
        return total


@kernel(**LEAN)
def _weigh(
    starts: IntArray, probabilities: FloatArray, p: FloatArray, discount: float, out: FloatArray
) -> None:
    """Multiply each entry of a transition by the discounted probability of its action."""
    n_actions, n_states = p.shape
    for x in range(n_states):
        for a in range(n_actions):
            row = np.uint64(x * n_actions + a)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                out[entry] = discount * p[a, x] * probabilities[entry]


@kernel(fastmath={"contract"}, **LEAN)
def _add_features(
    constant: FloatArray,
    varying: FloatArray,
    action: IntArray,
    parameter: IntArray,
    p: FloatArray,
    out: FloatArray,
) -> None:
    """Add the features times their actions' probabilities, to rows that stay in the cache."""
    for start in range(0, len(out), 128):
        states = range(np.uint64(start), np.uint64(min(start + 128, len(out))))
        for j in range(len(action)):
            a = np.uint64(action[j])
            column = np.uint64(parameter[j])
            for x in states:
                out[x, column] += p[a, x] * varying[j, x]
        for b in range(constant.shape[0]):
            for k in range(constant.shape[1]):
                if constant[b, k] != 0:
                    for x in states:
                        out[x, k] += p[b, x] * constant[b, k]


class LayerPayoffs:
    """The user's functions on a layer's states. Linear utility keeps only its features."""

    def __init__(self, model: Description, columns: Columns) -> None:
        payoffs = Payoffs(model, columns)
        available = payoffs.available
        self._closed = np.empty(0, np.int64) if available is None else np.flatnonzero(~available)
        self._source: Features | Payoffs = payoffs
        if payoffs.linear:
            self._source = Features.pack(payoffs.terms(np.array(model._start)))

    def utility(self, theta: FloatArray) -> FloatArray:
        """Return a new array of shape (actions, states), with ``-inf`` for what is unavailable."""
        source = self._source
        flow = source.dot(theta) if isinstance(source, Features) else source.flow(theta)[:, 0]
        flow.put(self._closed, -np.inf)
        return flow

    def features(self, theta: FloatArray) -> Features:
        source = self._source
        return source if isinstance(source, Features) else Features.pack(source.terms(theta))

    def second_derivatives(self, theta: FloatArray, weights: FloatArray) -> FloatArray | float:
        """Return the Hessian of the flow utilities, summed with weights: (actions, states)."""
        if isinstance(self._source, Features):
            return 0.0
        return self._source.second_derivatives(theta, weights[:, None])
