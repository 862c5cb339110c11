"""A single agent's problem with known transitions, and its full solution."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from choicemodels.dynamic._equations import Bellman, Form, solve_fully
from choicemodels.dynamic._logit import softmax
from choicemodels.dynamic._payoffs import Payoffs, Terms
from choicemodels.dynamic._space import Cells, StateSpace
from choicemodels.numerics._fixed_point import Affine, solve
from choicemodels.numerics._types import FloatArray


class Process:
    """A `DynamicModel` on its grid. ``learned`` holds the transitions that `fit` estimated."""

    def __init__(self, model: Any, learned: Any = None) -> None:
        self.model, self.discount = model, model.discount
        self.names, self.actions = list(model.parameter_names), list(model.actions)
        self.space = StateSpace(model.states, model.actions, learned)

    @cached_property
    def payoffs(self) -> Payoffs:
        """The payoffs at every state of the grid."""
        return Payoffs(self.model, self.space.columns(), self.space.n_lags)

    @cached_property
    def relative(self) -> Form:
        return Form(self.space, self.discount, None)

    @cached_property
    def form(self) -> Form:
        """The smallest form of the unknowns: differenced under finite dependence."""
        base = self.space.renewing_action
        return self.relative if base is None else Form(self.space, self.discount, base)

    def utility(
        self, theta: FloatArray, columns: Mapping[str, np.ndarray] | None = None
    ) -> FloatArray:
        """Return one type's flow utility, of shape (actions, states), on the grid or on columns."""
        payoffs = self.payoffs if columns is None else Payoffs(self.model, columns)
        return payoffs.utility(theta).reshape(len(self.actions), -1)

    def solve(self, utility: FloatArray, start: "Solution | None" = None) -> "Solution":
        """Solve the Bellman equation for a flow utility on the grid."""
        utility = utility.reshape(len(self.actions), self.space.n_lags, -1)
        y = np.zeros((1, self.form.size)) if start is None else start.unknowns
        return Solution(self, utility, solve_fully(Bellman(self.form, utility), y).x)


class Solution:
    """The optimal policy for one flow utility. In its values, shocks have mean zero."""

    def __init__(self, process: Process, utility: FloatArray, unknowns: FloatArray) -> None:
        self.process, self.utility, self.unknowns = process, utility, unknowns

    @property
    def continuation(self) -> FloatArray:
        """The discounted values after each action, up to a constant at each point."""
        return self.process.form.expand(self.unknowns[0])

    @property
    def probabilities(self) -> FloatArray:
        """The choice probabilities, of shape (actions, states)."""
        return softmax(self.utility + self.continuation[:, None])[0].reshape(len(self.utility), -1)

    @cached_property
    def _levels(self) -> FloatArray:
        """The discounted values after each action, in levels."""
        process, form = self.process, self.process.relative
        start = self.continuation.reshape(1, -1)
        y = solve_fully(Bellman(form, self.utility), start - start.mean()).x[0]
        surplus = softmax(form.choice_values(self.utility, y))[1]
        gain = process.discount * process.space.expect(surplus[None]).mean() - y.mean()
        return form.expand(y) + gain / (1 - process.discount)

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


class LongRun:
    """The chain of states under choice probabilities of shape (actions, lags, points).

    If it has several closed classes, the distribution is the one reached from an even start.
    """

    def __init__(self, space: StateSpace, p: FloatArray) -> None:
        self.space, self.p = space, p

    def _step(self, mass: FloatArray) -> FloatArray:
        chosen = np.einsum("alz,klz->kaz", self.p, mass.reshape(len(mass), *self.p.shape[1:]))
        return self.space.advance(chosen).reshape(mass.shape)

    def _step_back(self, values: FloatArray) -> FloatArray:
        """Apply the transpose of `_step`: next period's expected values."""
        expected = self.space.expect(values.reshape(len(values), *self.p.shape[1:]))
        return np.einsum("alz,kaz->klz", self.p, expected).reshape(values.shape)

    def _balance(
        self, inflow: FloatArray, start: FloatArray, scale: Any, *, back: bool = False
    ) -> FloatArray:
        """Solve ``x = inflow + step(x)`` for an inflow that sums to zero, keeping the start's sum.

        The system is singular, but Krylov steps never leave the start's class of solutions.
        With ``back`` it is the transposed system, whose solution matters only up to a constant.
        """
        step = self._step_back if back else self._step

        def product(mass: FloatArray) -> FloatArray:
            return step(mass) - mass.mean(axis=1, keepdims=True)

        cost = sum(operator.cost for operator in self.space.operators)
        problem = Affine(inflow + start.mean(axis=1, keepdims=True), product, cost, scale)
        found = solve(problem, start, "gmres", None, 1e-13)
        return found.x if found.after <= 1e-11 else solve_fully(problem, found.x).x

    def distribution(self, start: FloatArray | None = None) -> FloatArray:
        """Return the stationary distribution, of shape (lags, points)."""
        n = self.space.size
        mass = np.full((1, n), 1 / n) if start is None else start.reshape(1, n)
        mass = np.maximum(self._balance(np.zeros((1, n)), mass, 1 / n), 0.0)
        for _ in range(5):  # Sums of positive terms restore the digits of the smallest masses.
            mass = self._step(mass)
        return (mass / mass.sum()).reshape(self.p.shape[1:])

    def slopes(
        self, mass: FloatArray, centred: Iterator[FloatArray], scale: FloatArray, start: Any = None
    ) -> FloatArray:
        """Return the distribution's derivatives, given those of each action's log probability."""
        chosen = [
            np.einsum("lz,klz->kz", mass * p, z) for p, z in zip(self.p, centred, strict=True)
        ]
        inflow = self.space.advance(np.stack(chosen, axis=1)).reshape(len(scale), -1)
        start = np.zeros_like(inflow) if start is None else start.reshape(inflow.shape)
        return self._balance(inflow, start, scale / mass.size).reshape(-1, *mass.shape)

    def advantages(self, reward: FloatArray) -> FloatArray:
        """Return what each action adds to the undiscounted sum of a reward on future states.

        It is relative to the policy's average, with the shape (actions, lags, points).
        """
        reward = reward.reshape(1, -1)
        zero, size = np.zeros_like(reward), reward.std() + 1e-300
        # Each closed class has a long-run average of its own, which must come off first.
        excess = reward - self._balance(zero, reward, size, back=True)
        sums = self._balance(excess, zero, size, back=True)
        after = self.space.expect(sums.reshape(1, *self.p.shape[1:]))[0][:, None]
        return after - (self.p * after).sum(axis=0)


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
