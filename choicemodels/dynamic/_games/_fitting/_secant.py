"""EPL's steps where the information is a poor guide to the likelihood's curvature.

EPL's own step is Fisher's scoring. In a misspecified or weakly identified game the Hessian can be
twice the information in some direction, and the step then overshoots for ever. Once progress is
slow, the BFGS formula corrects the information by the last changes in the gradient.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from choicemodels.dynamic._estimation._equations import trusted
from choicemodels.dynamic._estimation._loop import Loop, Step
from choicemodels.dynamic._estimation._updates import BeliefUpdate
from choicemodels.numerics._types import FloatArray

# Progress is slow if two iterations leave more than this part of the distance to the maximum.
_SLOW = 0.1
# The correction starts within this many standard errors of the maximum, and remembers these moves.
_NEAR = 3.0
_MEMORY = 4


class SecantUpdate(BeliefUpdate):
    """The plain step until it proves slow, and then a quasi-Newton step in a trust region."""

    def __init__(self) -> None:
        super().__init__("plain", damps_parameters=True)
        self._points: list[tuple[FloatArray, FloatArray, float]] = []
        self._distances: list[float] = []
        self._corrects = False
        self._radius = 1.0  # in standard errors
        self._length = np.inf  # of the last step, likewise

    def propose(self, loop: Loop) -> Step:
        plain = super().propose(loop)
        at = loop.found.at
        self._points = [*self._points[-_MEMORY:], (loop.theta, at.gradient, at.value)]
        self._distances.append(loop.distance)
        if len(self._distances) > 3 and _SLOW * self._distances[-3] < loop.distance < _NEAR:
            self._corrects = True
        if not self._corrects or (step := self._corrected_step(loop)) is None:
            return plain
        types = loop.plan.types
        theta = trusted(loop.equations, types, loop.theta, loop.theta + step)
        return replace(plain, theta=theta) if (theta[types.share_index] > 0).all() else plain

    def _corrected_step(self, loop: Loop) -> FloatArray | None:
        """Return the step, or None where the mixture is not concave."""
        at = loop.found.at
        basis = loop.mixture.directions(at.curvature)[0]
        values, vectors = np.linalg.eigh(basis.T @ at.curvature @ basis)
        if not len(values) or values[0] <= 0:
            return None
        # In these coordinates the information is the identity.
        basis = basis @ (vectors / np.sqrt(values))
        curvature = np.eye(len(values))
        for before, after in pairwise(self._points):
            move = basis.T @ at.curvature @ (after[0] - before[0])
            fall = basis.T @ (before[1] - after[1])
            image = curvature @ move
            if move @ fall > 0.01 * (move @ move):
                curvature += np.outer(fall, fall) / (move @ fall)
                curvature -= np.outer(image, image) / (move @ image)
        step = np.linalg.solve(curvature, basis.T @ at.gradient)

        # Short steps change the likelihood by less than the error in its value.
        fell = self._length > 0.03 and at.value < self._points[-2][2]
        self._radius = min(self._radius, self._length) / 2 if fell else min(1.5 * self._radius, 2.0)
        length = float(np.linalg.norm(step))
        self._length = min(length, self._radius)
        return basis @ step * (self._length / max(length, 1e-300))
