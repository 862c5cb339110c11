"""A single agent's problem with known transitions, and its full solution.

The optimal policy is the logit ``P(a | x) = exp(v(x, a)) / sum_b exp(v(x, b))`` in the choice
values ``v(x, a) = u(x, a) + discount * E[V(x') | x, a]`` (Rust 1987).
"""

import copy
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from choicemodels.dynamic._agent._bellman import Bellman, Normalisation
from choicemodels.dynamic._agent._payoffs import Payoffs, Terms
from choicemodels.dynamic._space._description import Description
from choicemodels.dynamic._space._long_run import LongRun
from choicemodels.dynamic._space._product import Cells, StateSpace
from choicemodels.dynamic._space._solve import solve_fully
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray

# The numbers that are worked on together, so that they stay in the core's own cache.
_BLOCK = 2**16


class Process:
    """A `DynamicModel` on its grid. ``learned`` holds the transitions that `fit` estimated."""

    def __init__(self, model: Description, learned: Any = None) -> None:
        self.model = model
        self.discount = model.discount
        self.names = list(model.parameter_names)
        self.actions = list(model.actions)
        self.space = StateSpace(model.states, model.actions, learned)

    def at(self, discount: float) -> "Process":
        """Return the problem of an agent with another discount factor."""
        if discount == self.discount:
            return self
        if not 0 <= discount <= 1:
            raise ValueError(f"The discount factor must be between 0 and 1, not {discount:g}.")
        other = copy.copy(self)
        other.discount = discount
        other.payoffs = self.payoffs
        other.relative = self.relative.at(discount)
        other.normalisation = self.normalisation.at(discount)
        return other

    def with_transitions(self, learned: Any) -> "Process":
        """Return the problem with other estimated transitions."""
        other = Process(self.model, learned)
        other.discount = self.discount
        return other

    @cached_property
    def payoffs(self) -> Payoffs:
        """The payoffs at every state of the grid."""
        return Payoffs(self.model, self.space.columns(), self.space.n_lags)

    @cached_property
    def relative(self) -> Normalisation:
        return Normalisation(self.space, self.discount, None)

    @cached_property
    def normalisation(self) -> Normalisation:
        """The smallest form of the unknowns: differenced under finite dependence."""
        base = self.space.renewing_action
        return self.relative if base is None else Normalisation(self.space, self.discount, base)

    def utility(
        self, theta: FloatArray, columns: Mapping[str, np.ndarray] | None = None
    ) -> FloatArray:
        """Return one type's flow utility, of shape (actions, states), on the grid or on columns."""
        payoffs = self.payoffs if columns is None else Payoffs(self.model, columns)
        return payoffs.utility(theta).reshape(len(self.actions), -1)

    def solve(self, utility: FloatArray, start: "Solution | None" = None) -> "Solution":
        """Solve the Bellman equation for a flow utility on the grid."""
        utility = utility.reshape(len(self.actions), self.space.n_lags, -1)
        y = np.zeros((1, self.normalisation.size)) if start is None else start.unknowns
        return Solution(self, utility, solve_fully(Bellman(self.normalisation, utility), y).x)


class Solution:
    """The optimal policy for one flow utility. In its values, shocks have mean zero."""

    def __init__(self, process: Process, utility: FloatArray, unknowns: FloatArray) -> None:
        self.process = process
        self.utility = utility
        self.unknowns = unknowns

    @property
    def continuation(self) -> FloatArray:
        """The discounted values after each action, up to a constant at each point."""
        return self.process.normalisation.expand(self.unknowns[0])

    @property
    def probabilities(self) -> FloatArray:
        """The choice probabilities, of shape (actions, states)."""
        return softmax(self.utility + self.continuation[:, None])[0].reshape(len(self.utility), -1)

    @cached_property
    def residual(self) -> float:
        """The largest error in the Bellman equation."""
        equation = Bellman(self.process.normalisation, self.utility)
        return float(np.abs(equation.residual(self.unknowns)).max(initial=0.0))

    @cached_property
    def _levels(self) -> FloatArray:
        """The discounted values after each action, in levels."""
        process = self.process
        if process.discount == 1:
            raise ValueError(
                "With a discount factor of 1 the values of an infinite horizon are not finite, "
                "although the choices are well defined. Use with_params({'discount': 0.999}), or "
                "fit with a given discount factor."
            )
        normalisation = self.process.relative
        start = self.continuation.reshape(1, -1)
        y = solve_fully(Bellman(normalisation, self.utility), start - start.mean()).x[0]
        surplus = normalisation.logit(self.utility, y)[1]
        # Relative values leave out a constant gain in each period, whose present value is added.
        gain = process.discount * process.space.expect(surplus[None]).mean() - y.mean()
        return normalisation.expand(y) + gain / (1 - process.discount)

    @property
    def values(self) -> FloatArray:
        """The value of each state of the grid, before the shocks are seen."""
        return softmax(self.utility + self._levels[:, None])[1].ravel()

    @cached_property
    def stationary(self) -> FloatArray:
        """The long-run distribution over the states of the grid."""
        p = self.probabilities.reshape(self.utility.shape)
        return LongRun(self.process.space, p).distribution().ravel()

    def choice_values(self, cells: Cells, utility: FloatArray) -> FloatArray:
        """Return the choice values at cells, given their flow utility, up to a constant in each."""
        return utility + cells.interpolate(self.continuation)

    def values_at(self, cells: Cells, utility: FloatArray) -> FloatArray:
        """Return the value of each cell, given its flow utility."""
        return softmax(utility + cells.interpolate(self._levels))[1]


def log_probability_slopes(p: FloatArray, terms: Terms, slopes: FloatArray) -> Iterator[FloatArray]:
    """Yield, for each action, the derivatives of its log probability: (parameters, lags, points).

    ``slopes`` holds those of the post-decision values: (parameters, actions, points).
    """
    mean = terms.average(p) + np.einsum("alz,kaz->klz", p, slopes)
    for a in range(len(p)):
        centred = slopes[:, a, None] - mean
        for k, values in terms.of_action(a):
            centred[k] += values
        yield centred


def score_products(p: FloatArray, terms: Terms, slopes: FloatArray, mass: FloatArray) -> FloatArray:
    """Sum the outer products of `log_probability_slopes`, with weights laid out like ``p``."""
    total = np.zeros((len(slopes), len(slopes)))
    n_points = max(_BLOCK // (len(slopes) * p.shape[1]), 1)
    for start in range(0, p.shape[2], n_points):
        part = slice(start, start + n_points)
        by_action = log_probability_slopes(p[..., part], terms.at_points(part), slopes[..., part])
        for weight, centred in zip(mass[..., part], by_action, strict=True):
            weighted = (centred * weight).reshape(len(slopes), -1)
            total += weighted @ centred.reshape(len(slopes), -1).T
    return total
