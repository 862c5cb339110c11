"""The inner fixed-point solver of a sequential estimator."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_memory, check_number, check_option
from choicemodels.numerics._fixed_point import (
    METHODS,
    MOST_STEPS,
    SMALL,
    FixedPoint,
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
        small = self.stalled and method == "gmres" and problem.linear and problem.size <= SMALL
        if small and (self.q or 0) * len(x) * problem.cost > problem.factorization_cost()[0]:
            self.decomposed = True
            return solve(problem, x, "direct", 1, tol)
        return solve(problem, x, method, None if full else self.q, tol)

    def adapt(self, results: Iterable[Solved]) -> None:
        """Raise ``q`` if one of an iteration's truncated solves did not halve its residual.

        The new value is meant to gain two digits, and is at most 16 times the old.
        """
        worst = max((r.after / r.before for r in results if r.after > 1e-11), default=0.0)
        if self.q is not None and worst > 0.5 and self.name not in ("newton", "direct"):
            factor = np.log(0.01) / np.log(min(worst, 0.75))
            self.q = min(round(self.q * factor), max(self.q, MOST_STEPS // 50))
            self.stalled = True


class InnerSolverMixin:
    """Chooses a fixed-point solver, and runs ``q`` warm-started steps of it.

    An estimator with the arguments ``solver`` and ``q`` calls ``_check_inner_solver()`` among its
    checks, takes a new solver from ``_inner_solver()`` for each start, and passes the one that it
    keeps to ``_record_inner_solver``. Only the estimator's own residual shows convergence.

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

    solver: str
    q: int | None

    def _check_inner_solver(self) -> None:
        check_option("solver", self.solver, (*METHODS, "auto"))
        check_number("q", self.q, at_least=1, integer=True, optional=True)

    def _inner_solver(self) -> InnerSolver:
        return InnerSolver(self.solver, None if self.q is None else int(self.q))

    def _record_inner_solver(self, used: InnerSolver) -> dict[str, str]:
        """Set the attributes, and return a line for the summary."""
        self.solver_, self.q_ = "successive" if used.name == "auto" else used.name, used.q
        self.solver_operations_ = pd.Series(used.operations, name="operations", dtype=float)
        text = self.solver_ + " (fewest operations)" * (self.solver == "auto")
        text += ", to convergence" if used.q is None else f", q = {self.q}"
        text += f", raised to {used.q} after stalling" * (used.q != self.q)
        return {"Inner solver": text + ", and then solved directly" * used.decomposed}
