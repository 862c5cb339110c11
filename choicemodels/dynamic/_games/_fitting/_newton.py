"""Newton's method on the parameters and the equilibrium together.

Damping cures an iteration that overshoots, but none reaches a fixed point where the Jacobian has an
eigenvalue with a real part above one (Pesendorfer and Schmidt-Dengler 2010). Newton's method needs
no stability, only a start nearby. Both estimators solve

    v = Phi(theta, v)    and    g(theta, v) = 0,

where ``g`` sums the logits' scores. To first order the first equation gives ``dv = correction +
slopes d``, and with that the second is linear in the step ``d`` of the parameters.
"""

import copy
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._equations import Equations, trusted_part
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._loop import Loop, Step, Update
from choicemodels.dynamic._games._fitting._mappings import Efficient, GameEquations, PolicyValuation
from choicemodels.numerics._fixed_point import Solved
from choicemodels.numerics._types import FloatArray

# A step is shortened until it moves no probability further than this.
_LONGEST_MOVE = 0.1
# The linear equations are solved to this accuracy, whatever the estimator's q.
_ACCURACY = 1e-4


class Linearised(GameEquations):
    """One type's choice values where they stand, and their Newton step towards an equilibrium.

    The scores are those of ``valuation``'s slopes, as in NPL, or without it of the equilibrium's.
    """

    def __init__(self, start: PolicyValuation, *, efficient: bool) -> None:
        super().__init__(start.data, start.theta, start.p)
        self.newton = Efficient(start)
        self.valuation = None if efficient else copy.copy(start)

    def step(self, solver: InnerSolver, tol: float, full: bool = False) -> list[Solved]:
        # Each solve starts from the last, and gains two more digits than the gap has.
        tol = max(tol, min(_ACCURACY, 0.01 * self.newton.residual))
        solves = self.newton.step(solver, tol, full=True)
        self.values = self.newton.point
        self.slopes = self.newton.slopes
        if self.valuation is not None:
            solves += self.valuation.step(solver, tol, full=True)
            self.slopes = self.valuation.slopes
        return [solved._replace(before=np.inf) for solved in solves]  # These say nothing about q.

    def changes(self) -> LinearValues:
        """Return a logit whose features are the equilibrium's slopes, and last the correction."""
        columns = np.concatenate([self.newton.slopes, [self.newton.values - self.values]])
        return self.data.linear_values(np.append(self.theta, 0.0), self.values, columns)

    def with_beliefs(self, p: FloatArray, length: float) -> Self:
        """Take ``length`` of the correction."""
        return self._with(self.newton.with_beliefs(p, length))

    def moved_to(self, theta: FloatArray) -> Self:
        return self._with(self.newton.moved_to(theta))

    def _with(self, newton: Efficient) -> Self:
        other = copy.copy(self)
        other.newton = newton
        other.theta = newton.theta
        other.p = newton.p
        if self.valuation is not None:
            other.valuation = self.valuation.moved_to(newton.theta).with_beliefs(newton.p, 1.0)
        return other

    def finished(self) -> GameEquations:
        """Return the estimator's own equations at this point."""
        return self.valuation or self.newton


@dataclass(kw_only=True)
class _NewtonStep(Step):
    equations: list[Linearised]

    def move(self, m: int, equations: Equations, theta: FloatArray) -> Equations:
        return self.equations[m]


class NewtonUpdate(Update):
    """Newton's step, with the scores' derivative in expectation, shortened where it is long."""

    def propose(self, loop: Loop) -> Step:
        types = loop.plan.types
        equations = cast(list[Linearised], loop.equations)
        step = self._direction(loop, equations)
        length = trusted_part(equations, (loop.theta + step)[types.index])
        residual = 0.0
        for _ in range(40):
            theta = loop.theta + length * step
            pairs = zip(equations, theta[types.index], strict=True)
            moved = [own.with_beliefs(own.p, length).moved_to(values) for own, values in pairs]
            move = max(np.abs(a.p - b.p).max() for a, b in zip(moved, equations, strict=True))
            residual = residual or float(move)
            if move <= _LONGEST_MOVE and (theta[types.share_index] > 0).all():
                break
            length /= 2
        diagnostics = {"residual": residual, "contraction_rate": np.nan, "step": length}
        return _NewtonStep(theta, diagnostics, equations=moved)

    def _direction(self, loop: Loop, equations: list[Linearised]) -> FloatArray:
        mixture = loop.mixture
        at = loop.found.at
        changes = [own.changes() for own in equations]
        slopes = [linear.features for linear in changes]
        firsts = [None if c.extra is None else np.asarray(c.extra.slope) for c in changes]
        cross = mixture.cross_information(loop.linear_values, loop.theta, slopes, firsts)
        derivative = at.curvature.copy()
        derivative[:, mixture.types.index] = 0.0
        for m, own in enumerate(mixture.types.index):
            derivative[:, own] += cross[:, m, :-1]
        gradient = at.gradient - cross[:, :, -1].sum(axis=1)
        basis = mixture.directions(at.curvature)[0]
        projected = basis.T @ derivative @ basis
        return basis @ np.linalg.lstsq(projected, basis.T @ gradient, rcond=None)[0]
