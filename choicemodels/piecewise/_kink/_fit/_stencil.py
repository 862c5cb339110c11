"""Gradients and Hessians of log probabilities, from one call on a batch of nearby points.

The probabilities themselves are differenced, not their logs. By the information identity their
second derivatives nearly cancel over a sample, and so do the errors of those differences, which
makes one extra point enough for each pair of parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from choicemodels.numerics._types import FloatArray


class Local(NamedTuple):
    """Log probabilities and their derivatives, with the rows on the last axis."""

    value: FloatArray
    gradient: FloatArray
    hessian: FloatArray


@dataclass(frozen=True)
class Stencil:
    """Two offsets for each coordinate that moves; ``second`` asks for the Hessian too.

    The offsets have opposite signs, except beside a bound.
    """

    names: list[str]
    near: FloatArray
    far: FloatArray
    second: bool = False

    def offsets(self) -> FloatArray:
        """Return a row for each point: the centre, each offset, and the pairs of near offsets."""
        near = np.diag(self.near)
        points = [np.zeros((1, len(near))), near, np.diag(self.far)]
        if self.second:
            first, other = np.triu_indices(len(near), 1)
            points.append(near[first] + near[other])
        return np.vstack(points)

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
        if not self.second:
            return Local(np.log(probabilities[0]), gradient, np.empty((0, 0, change.shape[1])))
        hessian = np.empty((count, *gradient.shape))
        first, other = np.triu_indices(count, 1)
        mixed = (at_pairs - at_near[first] - at_near[other]) / (near[first] * near[other])
        hessian[first, other] = mixed
        hessian[other, first] = mixed
        hessian[np.arange(count), np.arange(count)] = 2 * bend
        return Local(np.log(probabilities[0]), gradient, hessian - gradient * gradient[:, None])


VALUES_ONLY = Stencil([], np.empty(0), np.empty(0))
