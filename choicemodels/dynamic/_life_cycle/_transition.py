"""The transition from some states to those of the next layer.

It has two stages. A sparse matrix takes a state and an action to the next node, at the present
point. The independent variables' Kronecker product then moves the point. A terminal action has an
empty row, so what follows it is worth zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from choicemodels.numerics._kronecker import Kronecker
from choicemodels.numerics._types import FloatArray


@dataclass(frozen=True)
class Transition:
    """Arrays over the next layer have its states on their first axis, and any number of columns.

    Attributes
    ----------
    matrix : sparse array
        Row ``state * n_actions + action`` has the probabilities of the columns
        ``operator * n_next + next state``.
    operators : list of Kronecker
        The moves of the point: one for each action, one for all, or none if there is no point.
    """

    matrix: sparse.csr_array
    operators: Sequence[Kronecker]
    n_actions: int

    @property
    def n_next(self) -> int:
        return self.matrix.shape[1] // max(len(self.operators), 1)

    def over_points(self, values: FloatArray) -> FloatArray:
        """Average over the next point, which gives a row for each column of the matrix."""
        if not self.operators or not len(values):
            return values
        return np.concatenate([_along_points(operator, values) for operator in self.operators])

    def to_points(self, mass: FloatArray) -> FloatArray:
        """Apply the transpose of `over_points`."""
        if not self.operators or not len(mass):
            return mass
        parts = zip(self.operators, np.split(mass, len(self.operators)), strict=True)
        return np.sum([_along_points(operator.T, part) for operator, part in parts], axis=0)

    def expect(self, values: FloatArray) -> FloatArray:
        """Return next period's expected values, with the shape (states, actions, ...)."""
        expected = self.matrix @ self.over_points(values)
        return expected.reshape(-1, self.n_actions, *values.shape[1:])

    def advance(self, mass: FloatArray) -> FloatArray:
        """Move on a mass of shape (actions, states)."""
        return self.to_points(self.matrix.T @ mass.T.ravel())

    def under(self, p: FloatArray) -> sparse.csr_array:
        """Return the matrix with each state's actions averaged by ``p``: (actions, states)."""
        return self.by_state(self.matrix.data * np.repeat(p.T.ravel(), np.diff(self.matrix.indptr)))

    def by_state(self, entries: FloatArray) -> sparse.csr_array:
        """Return the matrix with other entries, and with each state's rows added up."""
        starts = np.ascontiguousarray(self.matrix.indptr[:: self.n_actions])
        shape = (len(starts) - 1, self.matrix.shape[1])
        return sparse.csr_array((entries, self.matrix.indices, starts), shape)


def _along_points(operator: Kronecker, values: FloatArray) -> FloatArray:
    by_node = values.reshape(len(values) // operator.size, operator.size, -1)
    return operator(by_node.swapaxes(1, 2)).swapaxes(1, 2).reshape(values.shape)
