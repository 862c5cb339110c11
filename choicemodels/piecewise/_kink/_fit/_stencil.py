"""Gradients and Hessians of log probabilities, from one call on a batch of nearby points.

The probabilities themselves are differenced, not their logs. By the information identity their
second derivatives nearly cancel over a sample, and so do the errors of those differences, which
makes one extra point enough for each pair of parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray


class Local(NamedTuple):
    """Log probabilities and their derivatives, with the rows on the last axis."""

    value: FloatArray
    gradient: FloatArray
    hessian: FloatArray


@dataclass(frozen=True)
class Stencil:
    """Two offsets for each coordinate that moves; ``second`` asks for the Hessian too.

    The offsets have opposite signs, except beside a bound. They are along the columns of
    ``directions``, but the derivatives are returned in the coordinates that ``names`` lists.
    """

    names: list[str]
    near: FloatArray
    far: FloatArray
    directions: FloatArray
    second: bool = False

    @cached_property
    def _back(self) -> FloatArray:
        return np.linalg.inv(self.directions).T

    @cached_property
    def _pairs(self) -> tuple[IntArray, ...]:
        return np.triu_indices(len(self.names), 1)

    def offsets(self) -> FloatArray:
        """Return a row for each point: the centre, each offset, and the pairs of near offsets."""
        near = np.diag(self.near)
        points = [np.zeros((1, len(near))), near, np.diag(self.far)]
        if self.second:
            first, other = self._pairs
            points.append(near[first] + near[other])
        return np.vstack(points) @ self.directions.T

    def differentiate(self, probabilities: FloatArray) -> Local:
        """Return the derivatives of the logs, given a row of probabilities for each point."""
        count = len(self.names)
        near = self.near[:, None]
        far = self.far[:, None]
        change = (probabilities[1:] - probabilities[0]) / probabilities[0]
        at_near, at_far, at_pairs = np.split(change, [count, 2 * count])

        # The parabola through the centre and a coordinate's two offsets.
        bend = (at_near / near - at_far / far) / (near - far)
        gradient = at_near / near - bend * near
        value = np.log(probabilities[0])
        back = self._back
        if not self.second:
            return Local(value, back @ gradient, np.empty((0, 0, len(value))))
        hessian = np.empty((count, *gradient.shape))
        first, other = self._pairs
        mixed = (at_pairs - at_near[first] - at_near[other]) / (near[first] * near[other])
        hessian[first, other] = mixed
        hessian[other, first] = mixed
        hessian[np.arange(count), np.arange(count)] = 2 * bend
        hessian -= gradient * gradient[:, None]
        return Local(value, back @ gradient, back @ np.tensordot(back, hessian, 1))


VALUES_ONLY = Stencil([], np.empty(0), np.empty(0), np.eye(0))
