"""Keeping the likelihood from falling as the parameters move.

A step maximises the pseudo-likelihood, which has the likelihood's gradient but not its shape. The
inner steps after it show how well the shape held. If they leave most of the promised gain, the step
stands. Otherwise the model is solved in full at both ends, and a step that lost is taken again
within a shrinking trust region. From then on every point is solved in full.
"""

import numpy as np

from choicemodels.core._starts import START_FAILURES
from choicemodels.dynamic._estimation._loop import Loop, Position, Stage, Step
from choicemodels.numerics._types import FloatArray

# The part of the promised gain by which the inner steps may change the value.
_MISS = 0.7
# A miss below this, in the log-likelihood, is put down to the truncated solves.
_NOISE = 0.01
# Over a step that moves the choice values by less than this, they are as good as linear.
_SHORT_STEP = 0.05
_SHORTEST_STEP = 1e-7


class Safeguard:
    """The judge of one stage's steps.

    Attributes
    ----------
    careful : bool
        Whether a step has lost, so that every point is now solved in full.
    stuck : bool
        Whether even the shortest step lost.
    reach : float
        The longest Newton step to propose. It grows while steps use it all, as they do along a
        ridge or towards infinity.
    """

    def __init__(self) -> None:
        self.careful = False
        self.stuck = False
        self.reach = 1.0
        self._origin: Position | None = None
        self._gain = 0.0
        self._radius = np.inf

    def leave(self, loop: Loop, step: FloatArray, gain: float) -> FloatArray:
        """Note where a step starts and what it promises, and cut it to the trust region."""
        self._origin = loop.position()
        self._gain = gain
        length = _length(loop, step)
        if 0.7 * self.reach < length < 1.5 * self.reach:
            self.reach *= 2
        return step if length <= self._radius else step * (self._radius / length)

    def arrive(self, loop: Loop, stage: Stage) -> None:
        """Evaluate the loop's new point, and go back if the likelihood is lower there."""
        origin = self._origin
        if origin is None:
            loop.refresh(stage)
            return
        if not self.careful and self._kept_its_promise(loop, stage, origin):
            return
        value = _solved_value(loop, stage)
        end = loop.position()
        if not origin.is_solved:
            loop.return_to(origin)
            loop.solve(stage)
            origin = loop.position()
            loop.history[-1]["loglik"] = origin.found.at.value
        if value >= _floor(origin):
            loop.return_to(end)
            self._radius *= 3
            return
        self.careful = True
        self.reach = 1.0
        loop.return_to(origin)
        loop.measure()
        self._retry(loop, stage, origin, _length(loop, end.theta - origin.theta))

    def _kept_its_promise(self, loop: Loop, stage: Stage, origin: Position) -> bool:
        warm = loop.position()
        try:
            with np.errstate(all="ignore"):
                # The last point is solved in full anyway, which makes its inner steps needless.
                evaluate = loop.solve if loop.is_about_to_settle else loop.refresh
                evaluate(stage)
            at = loop.found.at
            miss = abs(at.value - origin.found.at.value - self._gain)
            if at.finite() and loop.is_solved and origin.is_solved:
                return at.value >= _floor(origin)
            if at.finite():
                short = _length(loop, loop.theta - origin.theta) < _SHORT_STEP
                return short or miss <= _MISS * self._gain + _NOISE
        except START_FAILURES:
            pass
        loop.return_to(warm)
        return False

    def _retry(self, loop: Loop, stage: Stage, origin: Position, radius: float) -> None:
        """Take ever shorter Newton steps from ``origin`` until one gains."""
        while radius > _SHORTEST_STEP:
            loop.return_to(origin)
            theta, gain = loop.mixture.step(origin.theta, origin.found.at, radius / 4)
            radius = min(radius / 4, _length(loop, theta - origin.theta))
            loop.take(Step(theta))
            if _solved_value(loop, stage) >= _floor(origin) + 0.01 * gain:
                self._radius = 2 * radius
                return
        loop.return_to(origin)
        self.stuck = True


def _length(loop: Loop, step: FloatArray) -> float:
    return float(np.sqrt(step @ loop.mixture.box.metric @ step))


def _floor(origin: Position) -> float:
    """Return the lowest value that is no loss, given rounding."""
    value = origin.found.at.value
    return value - 1e-7 - 1e-10 * abs(value)


def _solved_value(loop: Loop, stage: Stage) -> float:
    """Return the likelihood at the loop's parameters; ``-inf`` if the model has no solution."""
    try:
        with np.errstate(all="ignore"):
            loop.solve(stage)
    except START_FAILURES:
        return -np.inf
    return loop.found.at.value if loop.found.at.finite() else -np.inf
