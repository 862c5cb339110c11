"""Solving a fixed-point equation on the states to full accuracy."""

import numpy as np

from choicemodels.core._checks import ProblemTooLargeError, check_memory
from choicemodels.numerics._fixed_point import SMALL, FixedPoint, Solved, solve
from choicemodels.numerics._types import FloatArray

ACCURATE = 1e-9
"""The largest relative residual of what counts as a solution."""


def solve_fully(problem: FixedPoint, x: FloatArray, tol: float = 1e-12) -> Solved:
    """Solve by Newton's method, or directly if that stalls; raise rather than return a guess."""
    operations, n_bytes = problem.factorization_cost()
    budget = 50 * operations if n_bytes < 2**28 and problem.size > SMALL else np.inf
    found = solve(problem, x, "newton", None, tol, budget)
    if not found.after <= max(ACCURATE, tol):
        try:
            check_memory(n_bytes, "A direct solve", "")
            found = solve(problem, found.x if np.isfinite(found.after) else x, "direct", None, tol)
        except ProblemTooLargeError:
            pass
    if not found.after <= max(ACCURATE, tol):
        raise ValueError(
            f"The dynamic programme could not be solved: its residual stays at {found.after:.1e}. "
            "Look for extreme parameters or features, or lower the discount factor."
        )
    return found
