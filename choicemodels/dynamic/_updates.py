"""How a game's iteration moves, given the gap between its probabilities and their best response."""

from collections.abc import Callable

import numpy as np

from choicemodels.numerics._fixed_point import Product
from choicemodels.numerics._types import FloatArray

_RELAXED = 0.5
# Longer spectral steps leave the simplex, and shorter ones stall.
_SHORTEST, _LONGEST = 0.1, 1.0
# Extrapolation starts below this largest gap, and remembers this many iterations.
_NEAR, _MEMORY = 0.1, 20
# The reactions are worked out anew after these numbers of extrapolations in a row.
_REFRESH = (1, 5)
_FIRST_PAUSE = 4


class Update:
    """One of the rules ``"plain"``, ``"relaxed"``, ``"spectral"`` and ``"auto"``.

    The spectral step is Barzilai and Borwein's, as in Aguirregabiria and Marcoux (2021). "auto"
    takes it too, and near a fixed point adds Anderson's (1965) extrapolation, which also damps the
    directions that no step length can. Each setback suspends that for twice as long as the last.

    ``echo()`` gives the map that adds the rivals' reactions within a period to a change in the
    probabilities. Until the first setback it preconditions the extrapolation, which then need not
    learn those reactions. That saves a third of the iterations under strong competition.
    """

    _echoed: Product

    def __init__(self, rule: str, echo: Callable[[], Product]) -> None:
        self.rule, self._echo = rule, echo
        self._last: tuple[FloatArray, FloatArray] | None = None
        self._moves: list[FloatArray] = []
        self._falls: list[FloatArray] = []
        self._best, self._idle, self._pause, self._penalty = np.inf, 0, 0, _FIRST_PAUSE

    def step(self, p: FloatArray, gap: FloatArray) -> tuple[float, FloatArray]:
        """Return the step length, and the next probabilities; the actions' axis is last but one."""
        length = 1.0 if self.rule == "plain" else _RELAXED
        last, self._last = self._last, (p, gap)
        if last is None or self.rule in ("plain", "relaxed"):
            return length, p + length * gap
        move, fall = (p - last[0]).ravel(), (last[1] - gap).ravel()
        if self.rule == "auto" and self._may_extrapolate(gap):
            self._moves, self._falls = (
                [*self._moves, move][-_MEMORY:],
                [*self._falls, fall][-_MEMORY:],
            )
            return _RELAXED, self._extrapolate(p, gap)
        self._moves, self._falls = [], []
        if (slope := move @ fall) > 0:
            length = float(np.clip(move @ move / slope, _SHORTEST, _LONGEST))
        return length, p + length * gap

    def _may_extrapolate(self, gap: FloatArray) -> bool:
        size = float(np.linalg.norm(gap))
        gained = size < 0.9 * self._best or not self._moves
        self._best, self._idle = (size, 0) if gained else (self._best, self._idle + 1)
        if size > 5 * self._best or self._idle > 8:
            self._pause, self._penalty = self._penalty, 2 * self._penalty
        self._pause -= 1
        return self._pause < 0 and np.abs(gap).max() < _NEAR

    def _extrapolate(self, p: FloatArray, gap: FloatArray) -> FloatArray:
        falls = np.array(self._falls)
        gram = falls @ falls.T
        gram[np.diag_indices_from(gram)] = np.diag(gram) * (1 + 1e-8) + 1e-300
        mix = np.linalg.solve(gram, falls @ gap.ravel())
        left = gap - (mix @ falls).reshape(p.shape)
        if self._penalty > _FIRST_PAUSE:
            left *= _RELAXED
        else:
            if len(falls) in _REFRESH:
                self._echoed = self._echo()
            left = self._echoed(left)
        point, relaxed = (
            p + (mix @ np.array(self._moves)).reshape(p.shape) + left,
            p + _RELAXED * gap,
        )
        point = np.clip(point, relaxed / 4, 4 * relaxed)
        return point / point.sum(axis=-2, keepdims=True)
