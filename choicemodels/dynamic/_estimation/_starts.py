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
from choicemodels.dynamic._estimation._partition import (
    Grouper,
    from_partition,
    not_given,
    spread_over_types,
)
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._short_runs import ShortRuns
from choicemodels.numerics._types import FloatArray

GIVEN = "given"

_MOST_GUESSES = 4
# Short runs rank maxima to within about this many times the root of the log-likelihood.
_CLOSE = 0.25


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
        """Return how many groupings of the units a start can afford; several get short runs."""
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


def make_guesses(first: FirstStage, rng: np.random.Generator) -> tuple[Mixture, list[Guess]]:
    """Return the mixture, whose metric a start sets, and the points worth iterating from."""
    plan = first.plan
    types = plan.types
    first.rng = rng
    if first.init == GIVEN:
        theta = plan.given
        if not types.has_covariates:
            theta = types.with_shares(theta, types.shares(theta), plan.free)
        guess, linear = first.at(theta)
        return plan.mixture(linear), [guess]

    pooled, linear = first.pooled()
    mixture = plan.mixture(linear)
    alike = spread_over_types(mixture, pooled, plan.given)
    if types.n == 1:
        return mixture, [first.separate(mixture, alike, alike, [linear])]

    grouper = Grouper(mixture, linear, pooled, rng)
    n_groupings = first.n_groupings(linear) if first.init in ("auto", "random") else 1
    if n_groupings == 1:
        posterior = grouper.partition("random" if first.init == "random" else "kmeans")
        posterior, linear_values = first.grouped(posterior, linear)
        starts = [from_partition(mixture, linear_values, pooled, plan.given, posterior)]
    else:
        linear_values = [linear] * types.n
        starts = _after_short_runs(first, mixture, linear, alike, grouper, n_groupings)
    one_type = (alike, mixture.e_step([linear] * types.n, alike)[1])
    guesses = (first.separate(mixture, alike, apart, linear_values) for apart in starts)
    return mixture, [replace(guess, one_type=one_type) for guess in guesses]


def _after_short_runs(
    first: FirstStage,
    mixture: Mixture,
    linear: LinearValues,
    alike: FloatArray,
    grouper: Grouper,
    n_groupings: int,
) -> list[FloatArray]:
    """Return the ends of the best short runs; for a random start, of its one run."""
    short = ShortRuns(mixture, linear, alike, not_given(mixture, first.plan.given))
    if first.init == "random":
        runs = short.from_groupings([grouper.partition("random")])
        return short.starts(short.advance(runs.theta, runs.posterior, 10))
    # Two types have few maxima. Each further type multiplies them, and makes a round cost more.
    n_types = mixture.types.n
    n_runs = min(4 * (n_types - 1) ** 2, 5 * n_groupings)
    n_rounds = min(2 * n_types - 1, max(28 // n_types, 3))
    runs = short.search(grouper, n_runs, n_rounds, min(n_types, _MOST_GUESSES))
    close = runs.value >= runs.value[0] - _CLOSE * np.sqrt(abs(runs.value[0]))
    return short.starts(runs.take(close))
