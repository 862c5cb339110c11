"""Where an iteration starts: at given values, or from the data.

From the data it takes three steps. One type is fitted to first-stage choice probabilities; the
units are grouped by their scores under that fit; and each group's type is fitted in turn.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._equations import Equations
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._partition import from_partition, partition, spread_over_types
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.numerics._types import FloatArray

GIVEN = "given"


@dataclass(frozen=True)
class Guess:
    """The parameters and each type's equations, ready for the loop.

    If reaching them was a whole iteration, ``linear_values`` and ``inner_residual`` describe it,
    and it is the first row of the history. ``one_type`` holds the parameters with which all types
    are alike, and the pseudo-likelihood there.
    """

    theta: FloatArray
    equations: Sequence[Equations]
    linear_values: list[LinearValues] | None = None
    inner_residual: float = 0.0
    one_type: tuple[FloatArray, float] | None = None


class FirstStage(ABC):
    """The part of one start that depends on the kind of model. ``init`` names the start."""

    rng: np.random.Generator

    def __init__(self, plan: Plan, solver: InnerSolver, init: str) -> None:
        self.plan = plan
        self.solver = solver
        self.init = init

    @abstractmethod
    def at(self, theta: FloatArray) -> tuple[Guess, LinearValues]:
        """Start every type at given values; also return any type's choice values."""

    @abstractmethod
    def pooled(self) -> tuple[FloatArray, LinearValues]:
        """Return a rough estimate of one type for all the units, and its choice values."""

    def n_groupings(self, pooled: LinearValues) -> int:
        """Return how many groupings of the units ``init="auto"`` can afford to try."""
        return 1

    def grouped(
        self, posterior: FloatArray, pooled: LinearValues
    ) -> tuple[FloatArray, list[LinearValues]]:
        """Return a grouping, perhaps refined, and each group's choice values."""
        return posterior, [pooled] * len(posterior)

    @abstractmethod
    def separate(
        self,
        mixture: Mixture,
        alike: FloatArray,
        apart: FloatArray,
        linear_values: list[LinearValues],
    ) -> Guess:
        """Give each type its own equations, after `pooled`.

        In ``alike`` the types have the pooled estimate, and in ``apart`` they fit their groups.
        """


def make_guess(first: FirstStage, rng: np.random.Generator) -> tuple[Mixture, Guess]:
    """Return the mixture, whose metric a start sets, and the point to iterate from."""
    plan = first.plan
    types = plan.types
    first.rng = rng
    if first.init == GIVEN:
        theta = plan.given
        if not types.has_covariates:
            theta = types.with_shares(theta, types.shares(theta), plan.free)
        guess, linear = first.at(theta)
        return plan.mixture(linear), guess

    pooled, linear = first.pooled()
    mixture = plan.mixture(linear)
    alike = spread_over_types(mixture, pooled, plan.given)
    if types.n == 1:
        return mixture, first.separate(mixture, alike, alike, [linear])
    apart, linear_values = _split(first, mixture, pooled, linear, rng)
    guess = first.separate(mixture, alike, apart, linear_values)
    value = mixture.e_step([linear] * types.n, alike)[1]
    return mixture, replace(guess, one_type=(alike, value))


def _split(
    first: FirstStage,
    mixture: Mixture,
    pooled: FloatArray,
    linear: LinearValues,
    rng: np.random.Generator,
) -> tuple[FloatArray, list[LinearValues]]:
    """Group the units, and return the parameters that fit the best grouping."""
    tried = []
    for attempt in range(first.n_groupings(linear) if first.init == "auto" else 1):
        how = "random" if first.init == "random" or attempt > 1 else "kmeans"
        posterior = partition(mixture, linear, pooled, how, rng)
        posterior, linear_values = first.grouped(posterior, linear)
        tried.append(from_partition(mixture, linear_values, pooled, first.plan.given, posterior))
    if len(tried) == 1:
        return tried[0], linear_values
    climbed = [mixture.improve(linear_values, theta, max_iter=10, tol=1) for theta in tried]
    best = max(climbed, key=lambda theta: mixture.e_step(linear_values, theta)[1])
    return best, linear_values
