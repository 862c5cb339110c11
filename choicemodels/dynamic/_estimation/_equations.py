"""What the loop asks of a model: one latent type's equations.

All that the loop sees of them is a logit whose choice values are linear in the parameters,
``v(x, a) = features(x, a) @ theta + offset(x, a)``, on the cells of the observed `Choices`. How
the states are arranged, and whether there is an inner iteration at all, is the equations' affair.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._fixed_point import Product, Solved
from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._types import FloatArray

T = TypeVar("T")


class Equations(ABC):
    """One type's parameters ``theta``, and its inner solution as far as that has been found.

    Methods replace arrays and never write to them, so a shallow copy is a snapshot.
    """

    theta: FloatArray

    @property
    def is_large(self) -> bool:
        """Whether each type's work is worth a thread of its own."""
        return False

    def choose_solver(self, solver: InnerSolver) -> None:  # noqa: B027
        """Settle ``solver="auto"``, before the types' threads share the solver."""

    @abstractmethod
    def step(self, solver: InnerSolver, tol: float) -> list[Solved]:
        """Take ``q`` inner steps, and return each solve's residuals; none if nothing iterates."""

    def polish(self, tol: float) -> float | None:
        """Solve the model fully at ``theta`` and return the residual; None to decline.

        The loop asks before it declares convergence, and checks the gradient again.
        """
        return None

    @abstractmethod
    def linear_values(self) -> LinearValues:
        """Return the choice values at the cells, which are exact at ``theta`` once solved."""

    @abstractmethod
    def trusts(self, theta: FloatArray) -> bool:
        """Return whether the flow utility at ``theta`` is close to its linear approximation."""

    @abstractmethod
    def moved_to(self, theta: FloatArray) -> Self:
        """Return a copy at other parameters, with its solution extrapolated as a warm start."""

    @abstractmethod
    def log_likelihood(self, tol: float) -> FloatArray:
        """Return each unit's true log-likelihood at ``theta``, leaving this object as it is."""

    def missing_curvature(
        self, linear: LinearValues, weights: FloatArray, tol: float
    ) -> FloatArray:
        """Return minus the likelihood's Hessian less the logit's information, if that is known."""
        return np.zeros((len(self.theta), len(self.theta)))


class StrategicEquations(Equations):
    """Equations that also hold beliefs: the probabilities ``p`` that players expect of each other.

    The actions are on the last axis but one of ``p``. One that cannot be taken has probability 0.
    """

    p: FloatArray

    @abstractmethod
    def best_response(self, theta: FloatArray) -> FloatArray:
        """Return the probabilities that the linear values give at other parameters."""

    @abstractmethod
    def with_beliefs(self, p: FloatArray, length: float) -> Self:
        """Return a copy that believes ``p``, which is ``length`` of the way to a best response."""

    @abstractmethod
    def reaction_map(self) -> Product:
        """Return the map that adds the rivals' reactions within a period to a change in ``p``."""


def each_type(function: Callable[[int], T], equations: Sequence[Equations]) -> list[T]:
    """Apply a function to each type's number, on threads if that pays."""
    return map_threads(function, range(len(equations)), pays=equations[0].is_large)


def trusted_part(equations: Sequence[Equations], targets: FloatArray) -> float:
    """Return how much of the way to its target every type's linearised utility holds."""
    part = 1.0
    for own, target in zip(equations, targets, strict=True):
        while part > 1e-12 and not own.trusts(own.theta + part * (target - own.theta)):
            part /= 2
    return part


def trusted(
    equations: Sequence[Equations], types: Types, theta: FloatArray, target: FloatArray
) -> FloatArray:
    """Return ``target``, or a point on the way from ``theta`` if the utility bends too much."""
    part = trusted_part(equations, target[types.index])
    return target if part == 1 else theta + part * (target - theta)
