"""The equations of a layer that leads to itself, as it does under an infinite horizon.

Under probabilities ``P`` with the transition ``F``, values solve ``x = b + discount F x``, and
Newton's method for the Bellman equation solves a sequence of these (Rust 1987).

If no action is terminal, choices do not depend on the level of a block's values. Each block's
first value is then subtracted from it, which keeps the equation regular up to a discount factor of
one. After a terminal action the value is zero, so there the level matters and stays.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from choicemodels.dynamic._life_cycle._transition import Transition
from choicemodels.dynamic._space._long_run import limit_from
from choicemodels.dynamic._space._solve import solve_fully
from choicemodels.numerics._fixed_point import Affine
from choicemodels.numerics._kronecker import Triangular
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray

# Blocks up to this size are solved as dense matrices, and a few larger ones too.
_DENSE = 24
_FEW_DENSE = 400
# A sparse decomposition is used up to this many entries in a row, or states in a block.
_SPARSE_ROW = 100
_SPARSE_BLOCK = 20_000
_MOST_NEWTON_STEPS = 200
# An average over this horizon forgets all but the slowest moves, and its equation keeps ten digits.
_HORIZON = 1e6
_MOST_AVERAGES = 100


class Recurrence:
    """The equation ``x = b + discount F x`` for blocks of ``block`` states, and its transpose.

    With ``relative``, ``F`` applies to each block's values less its first.
    """

    def __init__(
        self, transition: Transition, p: FloatArray, discount: float, block: int, relative: bool
    ) -> None:
        self.transition = transition
        self.discount = discount
        self.block = block
        self.relative = relative
        self.size = p.shape[1]
        self._averaged = transition.under(p)

    def solve(self, b: FloatArray, *, transposed: bool = False) -> FloatArray:
        """Return the solution for each column of ``b``."""
        columns = b.reshape(self.size, -1)
        try:
            if self.block <= _DENSE or self.size <= _FEW_DENSE:
                x = self._solve_dense(columns, transposed)
            elif self.is_direct:
                x = self._decomposition(columns, "T" if transposed else "N")
            else:
                x = self._solve_iteratively(columns, transposed)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            raise ValueError(
                f"The values are not finite at the discount factor {self.discount:g}. Lower it."
            ) from error
        return x.reshape(b.shape)

    @cached_property
    def is_direct(self) -> bool:
        """Whether a decomposition is cheap, so that nothing iterates."""
        if self.block <= _FEW_DENSE:
            return not self._is_triangular or self.block <= _DENSE or self.size <= _FEW_DENSE
        if self._is_triangular or self.block > _SPARSE_BLOCK:
            return False
        per_row = self._averaged.nnz / self.size
        for operator in self.transition.operators[:1]:
            per_row *= np.prod([float((f != 0).sum()) / f.shape[0] for f in operator.factors])
        return per_row <= _SPARSE_ROW

    @property
    def _is_triangular(self) -> bool:
        factors = (f for operator in self.transition.operators for f in operator.factors)
        return any(isinstance(factor, Triangular) for factor in factors)

    def _apply(self, x: FloatArray) -> FloatArray:
        x = less_first(x, self.block) if self.relative else x
        return self.discount * (self._averaged @ self.transition.over_points(x))

    def _apply_transposed(self, x: FloatArray) -> FloatArray:
        mass = self.discount * self.transition.to_points(self._averaged.T @ x)
        if self.relative:
            mass[:: self.block] -= mass.reshape(-1, self.block, x.shape[1]).sum(axis=1)
        return mass

    @cached_property
    def _dense(self) -> FloatArray:
        """The blocks never meet, so one product with stacked identities gives every matrix."""
        identities = np.tile(np.eye(self.block), (self.size // self.block, 1))
        return (identities - self._apply(identities)).reshape(-1, self.block, self.block)

    def _solve_dense(self, b: FloatArray, transposed: bool) -> FloatArray:
        matrices = self._dense.swapaxes(1, 2) if transposed else self._dense
        return np.linalg.solve(matrices, b.reshape(len(matrices), self.block, -1))

    @cached_property
    def _decomposition(self) -> Callable[[FloatArray, str], FloatArray]:
        from scipy.sparse.linalg import splu

        matrix = self._averaged
        if operators := self.transition.operators:
            nodes = sparse.eye_array(self.size // operators[0].size)
            over_points = [reduce(sparse.kron, operator.factors, nodes) for operator in operators]
            matrix = matrix @ sparse.vstack(over_points, format="csr")
        if self.relative:
            states = np.arange(self.size)
            to_first = (np.ones(self.size), (states, states - states % self.block))
            matrix = matrix - sparse.csr_array(to_first, shape=matrix.shape)
        return splu((sparse.eye_array(self.size) - self.discount * matrix).tocsc()).solve

    def _solve_iteratively(self, b: FloatArray, transposed: bool) -> FloatArray:
        apply = self._apply_transposed if transposed else self._apply
        rows = np.ascontiguousarray(b.T)
        cost = 2.0 * self._averaged.nnz
        cost += sum(op.cost * self.size / op.size for op in self.transition.operators)
        scale = np.sqrt(np.mean(rows**2, axis=1)) + 1e-300
        equation = Affine(rows, lambda x: np.ascontiguousarray(apply(x.T).T), cost, scale)
        return solve_fully(equation, rows).x.T


def less_first(x: FloatArray, block: int) -> FloatArray:
    """Subtract from each block of rows its first."""
    return x - np.repeat(x[::block], block, axis=0)


def solve_bellman(
    transition: Transition,
    utility: FloatArray,
    discount: float,
    start: FloatArray,
    *,
    block: int,
    relative: bool,
) -> tuple[FloatArray, FloatArray, float]:
    """Return the probabilities, the values and the residual, by Newton's method from ``start``.

    Relative values solve ``x = logsumexp(u + discount E[x - x_first])``.
    """
    values = start
    last = np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        following = less_first(values, block) if relative else values
        p, image = softmax(utility + discount * transition.expect(following).T)
        residual = float(np.abs(image - values).max())
        size = 1 + np.abs(image).max()
        # Once a step no longer helps, only rounding is left.
        if residual <= 1e-14 * size or 1e-10 * size >= residual > last / 2:
            return p, image, residual
        values = values + Recurrence(transition, p, discount, block, relative).solve(image - values)
        last = residual
    raise ValueError(
        f"The dynamic programme could not be solved: its residual stays at {residual:.1e}. "
        "Look for extreme parameters or features, or lower the discount factor."
    )


def limit(transition: Transition, p: FloatArray, start: FloatArray, block: int) -> FloatArray:
    """Return one layer's long run, by averaging over a long horizon again and again."""
    if not (total := start.sum()):
        return start
    average = Recurrence(transition, p, 1 - 1 / _HORIZON, block, relative=False)
    if not average.is_direct:
        return total * limit_from(start / total, lambda mass: transition.advance(p * mass))
    mass = start
    for _ in range(_MOST_AVERAGES):
        last = mass
        mass = np.maximum(average.solve(mass, transposed=True), 0.0)
        mass *= total / mass.sum()
        if np.abs(mass - last).sum() <= 1e-9 * total:
            return mass
    raise ValueError(
        "The states do not settle within a hundred million periods, so the long run says nothing "
        "about the data. Use forecast(X, n_periods), which follows the rows of X."
    )
