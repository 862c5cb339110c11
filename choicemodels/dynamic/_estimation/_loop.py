"""The outer iteration of EM-NPL(q) (Chen, Kasahara and Shimotsu 2026, Algorithm 1).

Each iteration

1. takes ``q`` warm-started steps on every type's inner equation, which makes its choice values
   linear in the parameters;
2. evaluates the mixture of those logits, ``sum_i log sum_m share_m prod_t P_m(a_it | x_it)``;
3. stops if the gradient puts the maximum within ``tol`` standard errors and every residual is
   within ``tol`` too, and otherwise moves towards the maximum as an `Update` proposes.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._diagnostics import pinned
from choicemodels.dynamic._estimation._equations import Equations, each_type
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._pseudo_likelihood import Evaluation, posterior_types
from choicemodels.dynamic._estimation._starts import Guess
from choicemodels.numerics._types import FloatArray


@dataclass
class Step:
    """A move to ``theta``, with the columns that it adds to the history.

    ``hopeless`` ends the stage: no move gains anything.
    """

    theta: FloatArray
    diagnostics: dict[str, float] = field(default_factory=dict)
    hopeless: bool = False

    def move(self, m: int, equations: Any, theta: FloatArray) -> Equations:
        """Return the equations of type ``m`` after the move, given its new parameters."""
        return equations.moved_to(theta)


class Update(ABC):
    """A rule for the next move. It may remember earlier ones, so each stage has its own."""

    @abstractmethod
    def propose(self, loop: "Loop") -> Step:
        """Return the move from the point that the loop has just evaluated."""

    def arrive(self, loop: "Loop", stage: "Stage") -> None:
        """Evaluate the point that the loop has moved to. A rule may put a better one there."""
        loop.refresh(stage)


@dataclass(frozen=True)
class Stage:
    """A run of iterations under one update rule and one stopping rule.

    Attributes
    ----------
    limits : dict
        It succeeds when these columns of the history are all within their limits.
    until : int
        It fails when the history has this many rows, ...
    give_up : dict
        ... or when one of these columns is above its limit.
    inner_tol : float
        The inner steps end early at this residual.
    retry_stalls : bool
        Whether inner steps that stall are followed at once by more, with the raised ``q``.
    labels : dict
        Constant columns for the history.
    """

    update: Update
    limits: Mapping[str, float]
    until: int
    give_up: Mapping[str, float] = field(default_factory=dict)
    inner_tol: float = 1e-12
    retry_stalls: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)


class Position(NamedTuple):
    """What a `Loop` needs to come back to a point."""

    theta: FloatArray
    equations: list[Equations]
    linear_values: list[LinearValues]
    found: Evaluation
    distance: float
    inner_residual: float
    is_solved: bool


class Loop:
    """The state of one start.

    Attributes
    ----------
    theta, equations
        The parameters, and each type's `Equations` there.
    linear_values, found, distance, inner_residual
        The last evaluation: each type's logit, the mixture, the standard errors from its maximum,
        and the largest residual of the inner equations.
    is_solved : bool
        Whether that evaluation is at ``theta`` and of the likelihood itself.
    history, path : list
        Each iteration's diagnostics, and its parameters.
    proposed : Step or None
        The move that was not taken because the stage had ended.
    """

    linear_values: list[LinearValues]
    found: Evaluation
    distance: float

    def __init__(
        self,
        plan: Plan,
        solver: InnerSolver,
        mixture: Mixture,
        guess: Guess,
        tick: Callable[[], object],
    ) -> None:
        self.plan = plan
        self.solver = solver
        self.mixture = mixture
        self.theta = guess.theta
        self.equations = list(guess.equations)
        self.inner_residual = guess.inner_residual
        self.is_solved = False
        self.history: list[dict[str, Any]] = []
        self.path: list[FloatArray] = []
        self.proposed: Step | None = None
        self._tick = tick
        if guess.linear_values is not None:
            self._evaluate(guess.linear_values)
            self._record({}, {})

    def iterate(self, stage: Stage) -> bool:
        """Iterate until the stage ends, and return whether its limits were met."""
        while len(self.history) < stage.until:
            stage.update.arrive(self, stage)
            if self.is_settled:
                # Truncated solves can hide a gradient, and so can a metric from far away.
                if not self.is_solved:
                    self.polish()
                self.measure()
            self.proposed = stage.update.propose(self)
            row = self._record(stage.labels, self.proposed.diagnostics)
            self._tick()
            if all(row[column] <= limit for column, limit in stage.limits.items()):
                return True
            lost = any(row[column] > limit for column, limit in stage.give_up.items())
            if lost or self.proposed.hopeless or len(self.history) == stage.until:
                break
            self.take(self.proposed)
        return False

    @property
    def is_settled(self) -> bool:
        """Whether the gradient and the inner residuals are within the tolerance."""
        return self.distance <= self.plan.tol and self.inner_residual <= self.plan.tol

    @property
    def is_about_to_settle(self) -> bool:
        """Whether the last iteration's rate of progress would bring the next within tolerance."""
        if len(self.history) < 2 or self.inner_residual > self.plan.tol:
            return False
        return self.distance**2 <= self.plan.tol * min(self.history[-2]["distance"], 1.0)

    @property
    def q(self) -> float:
        """The number of inner steps; infinite for full solves."""
        return np.inf if self.solver.q is None else self.solver.q

    def take(self, step: Step) -> None:
        """Move the parameters and every type's equations."""
        self.theta = step.theta
        for m, own in enumerate(self.plan.types.index):
            self.equations[m] = step.move(m, self.equations[m], step.theta[own])
        self.proposed = None
        self.is_solved = False

    def position(self) -> Position:
        """Return a snapshot. It leaves out large equations that are only a warm start."""
        worth_keeping = self.is_solved or not self.equations[0].is_large
        equations = [copy.copy(own) for own in self.equations] if worth_keeping else []
        last = (list(self.linear_values), self.found, self.distance, self.inner_residual)
        return Position(self.theta, equations, *last, self.is_solved)

    def return_to(self, position: Position) -> None:
        """Go back to a snapshot."""
        if position.equations:
            self.theta = position.theta
            self.equations = [copy.copy(own) for own in position.equations]
        else:
            self.take(Step(position.theta))
        self.linear_values = list(position.linear_values)
        self.found = position.found
        self.distance = position.distance
        self.inner_residual = position.inner_residual
        self.is_solved = position.is_solved

    def refresh(self, stage: Stage) -> None:
        """Take the inner steps at the present parameters, and evaluate the mixture."""
        self._take_inner_steps(stage)
        self._evaluate()

    def solve(self, stage: Stage) -> None:
        """Evaluate the likelihood itself at the present parameters."""
        if not self.is_solved:
            self.polish()
        if not self.is_solved:
            self.refresh(stage)

    def polish(self) -> None:
        """Solve fully the equations that offer it, and evaluate the mixture again."""
        accuracy = self.plan.accuracy
        results = each_type(lambda m: self.equations[m].polish(accuracy), self.equations)
        if residuals := [residual for residual in results if residual is not None]:
            self.inner_residual = max(residuals)
            self._evaluate()
            self.is_solved = True

    def measure(self) -> None:
        """Take the metric from the present choice values, which should be accurate."""
        if self.found.at.finite():
            self.mixture = self.mixture.measured_by(self.linear_values, self.inner_residual)
            self._judge()

    def log_likelihood(self) -> float:
        """Return the true log-likelihood, which a pseudo-likelihood flatters off a fixed point."""
        plan = self.plan
        by_type = each_type(
            lambda m: self.equations[m].log_likelihood(plan.accuracy), self.equations
        )
        by_unit = posterior_types(np.array(by_type), self.mixture.shares(self.theta))[1]
        return float(plan.weights @ by_unit)

    def use_exact_hessian(self, tol: float) -> None:
        """Give the logits, and their evaluation, the curvature of the likelihood itself."""
        found = self.found
        weights = found.posterior * self.plan.weights
        missing = each_type(
            lambda m: self.equations[m].missing_curvature(self.linear_values[m], weights[m], tol),
            self.equations,
        )
        curvature = found.at.curvature.copy()
        for m, own in enumerate(self.plan.types.index):
            curvature[np.ix_(own, own)] += missing[m]
            per_unit = missing[m] / max(weights[m].sum(), 1e-300)
            self.linear_values[m] = self.linear_values[m].with_curvature(self.theta[own], per_unit)
        self.found = found._replace(at=found.at._replace(curvature=curvature))

    def _take_inner_steps(self, stage: Stage) -> None:
        """Take ``q`` steps for each type, and raise ``q`` if they gain too little."""
        solver = self.solver
        equations = self.equations
        equations[0].choose_solver(solver)
        for _ in range(2 if stage.retry_stalls else 1):
            q = solver.q
            by_type = each_type(lambda m: equations[m].step(solver, stage.inner_tol), equations)
            solves = [solved for results in by_type for solved in results]
            solver.adapt([solved for solved in solves if solved.after > stage.inner_tol])
            if solver.q == q:
                break
        self.inner_residual = max((solved.after for solved in solves), default=0.0)
        self.is_solved = not solves

    def _evaluate(self, linear_values: list[LinearValues] | None = None) -> None:
        if linear_values is None:
            linear_values = each_type(lambda m: self.equations[m].linear_values(), self.equations)
        self.linear_values = list(linear_values)
        self.found = self.mixture.evaluate(self.linear_values, self.theta)
        self._judge()

    def _judge(self) -> None:
        at = self.found.at
        self.distance = self.mixture.distance(at, pinned(self.mixture, self.theta, at.gradient))

    def _record(
        self, labels: Mapping[str, str], diagnostics: Mapping[str, float]
    ) -> dict[str, Any]:
        row = {
            **labels,
            "loglik": self.found.at.value,
            "distance": self.distance,
            **diagnostics,
            "inner_residual": self.inner_residual,
            "q": self.q,
        }
        self.history.append(row)
        self.path.append(self.theta.copy())
        return row
