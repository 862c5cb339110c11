"""The inner fixed-point solver of a sequential estimator."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_memory, check_number, check_option
from choicemodels.core._problem import Estimate, Problem
from choicemodels.numerics._fixed_point import (
    METHODS,
    MOST_STEPS,
    SMALL,
    FixedPoint,
    FunctionEquation,
    Solved,
    solve,
)
from choicemodels.numerics._types import FloatArray


@dataclass
class InnerSolver:
    """One fit's solver: a method, and a number of steps that grows if they gain too little.

    Attributes
    ----------
    name : str
        The method; ``"auto"`` until the first equation that needs solving.
    q : int or None
        The steps in each call of `run`. None solves to convergence.
    operations : dict
        What each candidate needed, if the method was chosen; infinite if it was abandoned.
    stalled, decomposed : bool
        Whether ``q`` was raised, and whether a direct solve then stood in for GMRES's steps.
    """

    name: str
    q: int | None
    operations: dict[str, float] = field(default_factory=dict)
    stalled: bool = False
    decomposed: bool = False

    def choose(self, problem: FixedPoint, x: FloatArray) -> None:
        """If the method is open, take the one that solves this equation in the fewest operations.

        A candidate is abandoned once it has spent more than the best so far. An equation that one
        plain step solves decides nothing.
        """
        if self.name != "auto" or solve(problem, x, "successive", 1).after <= 1e-8:
            return
        counts: dict[str, float] = {}
        for method in ("gmres", "anderson", "successive") + ("newton",) * (not problem.linear):
            found = solve(problem, x, method, None, 1e-8, min(counts.values(), default=np.inf))
            counts[method] = found.operations if found.after <= 1e-8 else np.inf
        counts["direct"], n_bytes = problem.factorization_cost()
        if n_bytes > 2**30:
            counts["direct"] = np.inf
        elif not problem.linear and counts["direct"] < min(counts["gmres"], counts["newton"]):
            counts["direct"] = solve(problem, x, "direct", None, 1e-8).operations
        elif not problem.linear:
            counts["direct"] = np.inf
        self.name, self.operations = min(counts, key=counts.__getitem__), counts

    def run(
        self, problem: FixedPoint, x: FloatArray, *, full: bool = False, tol: float = 1e-12
    ) -> Solved:
        """Take ``q`` steps from ``x``, or with ``full`` as many as ``tol`` needs."""
        self.choose(problem, x)
        if self.name == "direct":
            what = f"solver='direct' on {problem.size:,} unknowns"
            check_memory(problem.factorization_cost()[1], what, "Use solver='gmres'.")
        method = "gmres" if self.name == "auto" else self.name
        small = method == "gmres" and problem.linear and problem.size <= SMALL
        if small and full and self.q is not None:
            return solve(problem, x, "direct", None, tol)  # A start, which is not a step.
        steps_cost = (self.q or 0) * len(x) * problem.cost
        if small and self.stalled and steps_cost > problem.factorization_cost()[0]:
            self.decomposed = True
            return solve(problem, x, "direct", 1, tol)
        return solve(problem, x, method, None if full else self.q, tol)

    def fixed_point(
        self, function: Callable[[FloatArray], FloatArray], start: FloatArray, *, full: bool = True
    ) -> FloatArray:
        """Solve ``x = function(x)`` for a vector ``x``.

        Parameters
        ----------
        function : callable
            Maps a vector to one of the same length.
        start : ndarray
            The first guess.
        full : bool, default=True
            False takes only ``q`` steps, as one iteration of a sequential estimator does.

        Returns
        -------
        ndarray
            The solution; all NaN if ``full`` and none was found, so that an optimiser steps back.
        """
        x = np.array(start, dtype=float)[None]
        found = self.run(FunctionEquation(function, x.shape[1]), x, full=full)
        if not full:
            self.adapt([found])
        elif not found.after <= 1e-9:
            return np.full(x.shape[1], np.nan)
        return found.x[0]

    def adapt(self, results: Iterable[Solved]) -> None:
        """Raise ``q`` if one of an iteration's truncated solves did not halve its residual.

        The new value is meant to gain two digits, and is at most 16 times the old.
        """
        worst = max((r.after / r.before for r in results if r.after > 1e-11), default=0.0)
        if self.q is not None and worst > 0.5 and self.name not in ("newton", "direct"):
            factor = np.log(0.01) / np.log(min(worst, 0.75))
            self.q = min(round(self.q * factor), max(self.q, MOST_STEPS // 50))
            self.stalled = True


@dataclass(init=False, repr=False, eq=False, kw_only=True)
class InnerSolverMixin:
    """Gives an estimator the arguments ``solver`` and ``q``, and a solver that follows them.

    List it before `StructuralEstimator`. ``_inner_solver()`` returns a new `InnerSolver`. After a
    fit the attributes describe the last one that was made, or the one that the estimator passed to
    ``_record_inner_solver``.

    Attributes
    ----------
    solver_ : str
        The solver that was used.
    q_ : int or None
        The inner steps in the last iteration: more than ``q`` if those gained too little.
    solver_operations_ : pandas.Series
        With ``solver="auto"``, the floating-point operations that each candidate needed on the
        first equation; infinite for one that was abandoned as dominated. Otherwise empty.
    """

    solver: str = "gmres"
    q: int | None = 4

    def _check_arguments(self) -> None:
        super()._check_arguments()  # type: ignore[misc]
        self._check_inner_solver()

    def _check_inner_solver(self) -> None:
        check_option("solver", self.solver, (*METHODS, "auto"))
        check_number("q", self.q, at_least=1, integer=True, optional=True)

    def _inner_solver(self) -> InnerSolver:
        """Return a new solver with the estimator's ``solver`` and ``q``."""
        solver = InnerSolver(self.solver, None if self.q is None else int(self.q))
        if not hasattr(self, "params_"):
            self._cached_solver = solver
        return solver

    def _record(self, problem: Problem, estimate: Estimate) -> Problem:
        used = vars(self).pop("_cached_solver", None)
        if used is not None and not hasattr(self, "solver_"):
            estimate.facts |= self._record_inner_solver(used)
        return super()._record(problem, estimate)  # type: ignore[misc]

    def _record_inner_solver(self, used: InnerSolver) -> dict[str, str]:
        """Set the attributes, and return a line for the summary."""
        self.solver_ = "successive" if used.name == "auto" else used.name
        self.q_ = used.q
        self.solver_operations_ = pd.Series(used.operations, name="operations", dtype=float)
        text = self.solver_
        if self.solver == "auto":
            text += " (fewest operations)"
        text += ", to convergence" if used.q is None else f", q = {self.q}"
        if used.q != self.q:
            text += f", raised to {used.q} after stalling"
        if used.decomposed:
            text += ", and then solved directly"
        return {"Inner solver": text}
