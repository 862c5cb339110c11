"""The long-run distribution of the states under a policy.

It solves ``m = m F_P``, where ``F_P(x, x') = sum_a P(a | x) f(x' | x, a)``. Its derivative in the
parameters solves the same equation with an inflow: ``dm = m dF_P + dm F_P``.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from choicemodels.core._checks import check_memory
from choicemodels.dynamic._space._product import StateSpace
from choicemodels.dynamic._space._solve import solve_fully
from choicemodels.numerics._fixed_point import Affine, solve
from choicemodels.numerics._types import FloatArray, IntArray

NEGLIGIBLE = 1e-12
"""A stationary probability below this part of the average one cannot be told from zero."""


def log_mass(distribution: FloatArray, states: IntArray) -> FloatArray:
    """Return the log probability of some states; ``-inf`` where it is negligible."""
    mass = distribution[states]
    with np.errstate(divide="ignore"):
        return np.log(mass * (mass > NEGLIGIBLE / len(distribution)))


def limit_from(start: FloatArray, step: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """Return the limit of the average distribution under a transition that keeps the mass.

    The equation ``m = step(m)`` is singular, but every Krylov step is a combination of changes
    ``step(m) - m``, which move no mass between closed classes. So the solution is the start's.
    """
    n = len(start)
    problem = Affine(np.zeros((1, n)), lambda rows: np.array([*map(step, rows)]), scale=1 / n)
    # A decomposition would lose the start, so only Krylov steps are taken.
    found = solve(problem, start[None], "gmres", None, 1e-13)
    mass = found.x[0] if found.after <= 1e-10 else _limit_by_squaring(start, step)
    mass = np.maximum(mass, 0.0)
    return mass / mass.sum()


def _limit_by_squaring(start: FloatArray, step: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """Square the transition of a chain that stays put half the time, and so has no cycles."""
    n = len(start)
    check_memory(32.0 * n * n, "The long run of states that mix this slowly", "Use forecast.")
    matrix = (np.array([*map(step, np.eye(n))]) + np.eye(n)) / 2
    for _ in range(60):
        last = matrix
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
        if np.abs(matrix - last).max() < 1e-14:
            break
    return start @ matrix


class LongRun:
    """The chain of states under choice probabilities of shape (actions, lags, points).

    If it has several closed classes, the distribution is the one reached from an even start.
    """

    def __init__(self, space: StateSpace, p: FloatArray) -> None:
        self.space = space
        self.p = p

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

        # Taking off the mean, and adding the start's, moves the unit root to zero.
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
        zero = np.zeros_like(reward)
        size = reward.std() + 1e-300
        # Each closed class has a long-run average of its own, which must come off first.
        excess = reward - self._balance(zero, reward, size, back=True)
        sums = self._balance(excess, zero, size, back=True)
        after = self.space.expect(sums.reshape(1, *self.p.shape[1:]))[0][:, None]
        return after - (self.p * after).sum(axis=0)
