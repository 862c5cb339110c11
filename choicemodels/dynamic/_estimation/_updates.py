"""How far each iteration moves towards the maximum of the pseudo-likelihood.

A single agent's iteration is a map of the parameters alone, and a game's also of the players'
beliefs. The spectral step length for either is Barzilai and Borwein's (1988): the last move
divided by the fall that it caused in the gap to the fixed point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from choicemodels.dynamic._estimation._equations import Equations, StrategicEquations, trusted
from choicemodels.dynamic._estimation._loop import Loop, Stage, Step, Update
from choicemodels.dynamic._estimation._safeguard import Safeguard
from choicemodels.numerics._fixed_point import Product
from choicemodels.numerics._optimize import take_step
from choicemodels.numerics._types import FloatArray

_RELAXED = 0.5
# Longer spectral steps leave the simplex, and shorter ones stall.
_SHORTEST = 0.1
_LONGEST = 1.0
# Extrapolation starts below this largest gap, and remembers this many iterations.
_NEAR = 0.1
_MEMORY = 20
# The reactions are worked out anew after these numbers of extrapolations in a row.
_REFRESH = (1, 5)
_FIRST_PAUSE = 4


class ParameterUpdate(Update):
    """The rules for equations without beliefs.

    "auto" shortens steps that overshoot, and turns to Newton's method where progress is slow.
    Under every rule a `Safeguard` takes back a step that lowers the likelihood.
    """

    def __init__(self, rule: str) -> None:
        self.rule = rule
        self._newton = False
        self._guard = Safeguard()
        self._last: tuple[FloatArray, FloatArray] | None = None  # the parameters, and their step

    def arrive(self, loop: Loop, stage: Stage) -> None:
        self._guard.arrive(loop, stage)

    def propose(self, loop: Loop) -> Step:
        theta = loop.theta
        guard = self._guard
        if loop.is_settled or guard.stuck:
            return Step(theta, hopeless=guard.stuck)
        bends = guard.careful and loop.plan.types.n == 1
        if not self._newton and self.rule == "auto" and (bends or _is_slow(loop)):
            self._newton = True
            self._last = None
            loop.measure()
        if self._newton and loop.distance < 3:
            loop.use_exact_hessian(1e-3)
        target, value = loop.mixture.climb(loop.linear_values, theta, loop.found, reach=guard.reach)
        length = self._length(theta, target - theta, loop.found.at.curvature)
        # On a parabola a step of this length has this part of the whole gain.
        gain = length * (2 - length) * (value - loop.found.at.value)
        step = guard.leave(loop, length * (target - theta), gain)
        box = loop.mixture.box
        target = take_step(theta, step, box)
        return Step(trusted(loop.equations, loop.plan.types, theta, target))

    def _length(self, theta: FloatArray, step: FloatArray, curvature: FloatArray) -> float:
        last = self._last
        self._last = (theta, step)
        if self.rule == "relaxed":
            return _RELAXED
        if self.rule == "plain" or last is None:
            return 1.0
        move = theta - last[0]
        forward = move @ curvature @ move
        back = move @ curvature @ (last[1] - step)
        if not (forward > 0 and back > 0):
            return 1.0
        length = float(np.clip(forward / back, _SHORTEST, _LONGEST))
        return length if self.rule == "spectral" or length < 0.7 else 1.0


def _is_slow(loop: Loop) -> bool:
    """Return whether the last iterations gained little, although their solves were good."""
    earlier = [row["distance"] for row in loop.history[1:] if row["q"] == loop.q]
    slow = len(earlier) >= 3 and loop.distance > 0.05 * earlier[-2]
    return slow and loop.distance < 3 and loop.inner_residual < 1e-3


@dataclass(kw_only=True)
class BeliefStep(Step):
    """A move that also gives each type new beliefs."""

    beliefs: FloatArray
    length: float

    def move(self, m: int, equations: StrategicEquations, theta: FloatArray) -> Equations:
        return equations.with_beliefs(self.beliefs[m], self.length).moved_to(theta)


class BeliefUpdate(Update):
    """One of the rules ``"plain"``, ``"relaxed"``, ``"spectral"`` and ``"auto"``.

    The spectral step is Barzilai and Borwein's, as in Aguirregabiria and Marcoux (2021). "auto"
    takes it too, and near a fixed point adds Anderson's (1965) extrapolation, which also damps the
    directions that no step length can. Each setback suspends that for twice as long as the last.

    Until the first setback the rivals' reactions within a period precondition the extrapolation,
    which then need not learn them. That saves a third of the iterations under strong competition.

    The parameters go all the way to their maximum, or with ``damps_parameters`` only as far as
    the beliefs.
    """

    _with_reactions: list[Product]

    def __init__(self, rule: str, *, damps_parameters: bool = False) -> None:
        self.rule = rule
        self.damps_parameters = damps_parameters
        self._last_size = np.nan
        self._last: tuple[FloatArray, FloatArray] | None = None
        self._moves: list[FloatArray] = []
        self._falls: list[FloatArray] = []
        self._best = np.inf  # the smallest gap in this run of extrapolations
        self._idle = 0  # the iterations since that fell
        self._pause = 0  # the iterations left without extrapolation
        self._penalty = _FIRST_PAUSE  # the next pause

    def propose(self, loop: Loop) -> Step:
        types = loop.plan.types
        equations = cast(list[StrategicEquations], loop.equations)
        target = loop.mixture.improve(loop.linear_values, loop.theta, loop.found)
        target = trusted(equations, types, loop.theta, target)
        pairs = zip(equations, target[types.index], strict=True)
        beliefs = np.array([own.p for own in equations])
        gap = np.array([own.best_response(theta) for own, theta in pairs]) - beliefs
        length, beliefs = self._next_beliefs(equations, beliefs, gap)

        size = float(np.linalg.norm(gap))
        diagnostics = {
            "residual": float(np.abs(gap).max()),
            "contraction_rate": size / self._last_size if self._last_size > 0 else np.nan,
            "step": length,
        }
        self._last_size = size
        if self.damps_parameters:
            target = loop.theta + length * (target - loop.theta)
        return BeliefStep(target, diagnostics, beliefs=beliefs, length=length)

    def _next_beliefs(
        self, equations: Sequence[StrategicEquations], p: FloatArray, gap: FloatArray
    ) -> tuple[float, FloatArray]:
        """Return the step length, and the next probabilities; the actions' axis is last but one."""
        length = 1.0 if self.rule == "plain" else _RELAXED
        last = self._last
        self._last = (p, gap)
        if last is None or self.rule in ("plain", "relaxed"):
            return length, p + length * gap
        move = (p - last[0]).ravel()
        fall = (last[1] - gap).ravel()
        if self.rule == "auto" and self._may_extrapolate(gap):
            self._moves = [*self._moves, move][-_MEMORY:]
            self._falls = [*self._falls, fall][-_MEMORY:]
            return _RELAXED, self._extrapolate(equations, p, gap)
        self._moves = []
        self._falls = []
        if (slope := move @ fall) > 0:
            length = float(np.clip(move @ move / slope, _SHORTEST, _LONGEST))
        return length, p + length * gap

    def _may_extrapolate(self, gap: FloatArray) -> bool:
        size = float(np.linalg.norm(gap))
        gained = size < 0.9 * self._best or not self._moves
        self._best, self._idle = (size, 0) if gained else (self._best, self._idle + 1)
        if size > 5 * self._best or self._idle > 8:
            self._pause = self._penalty
            self._penalty = 2 * self._penalty
        self._pause -= 1
        return self._pause < 0 and np.abs(gap).max() < _NEAR

    def _extrapolate(
        self, equations: Sequence[StrategicEquations], p: FloatArray, gap: FloatArray
    ) -> FloatArray:
        # Mix the last moves so that the falls in the gap which they caused cancel the present gap.
        falls = np.array(self._falls)
        gram = falls @ falls.T
        gram[np.diag_indices_from(gram)] = np.diag(gram) * (1 + 1e-8) + 1e-300
        mix = np.linalg.solve(gram, falls @ gap.ravel())
        left = gap - (mix @ falls).reshape(p.shape)
        if self._penalty > _FIRST_PAUSE:
            left *= _RELAXED
        else:
            if len(falls) in _REFRESH:
                self._with_reactions = [own.reaction_map() for own in equations]
            left = np.array(
                [react(own) for react, own in zip(self._with_reactions, left, strict=True)]
            )
        point = p + (mix @ np.array(self._moves)).reshape(p.shape) + left
        relaxed = p + _RELAXED * gap
        # Staying within a factor of the relaxed step keeps the probabilities positive.
        point = np.clip(point, relaxed / 4, 4 * relaxed)
        return point / point.sum(axis=-2, keepdims=True)
