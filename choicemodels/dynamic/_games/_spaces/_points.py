"""The product of the markets and some state variables, and how it moves under each profile.

Given the players' actions the variables move independently. Those with transition matrices make a
Kronecker product. Those that a function moves are then looked up, through a sparse matrix.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from choicemodels.dynamic._games._spaces._board import (
    MARKET,
    Board,
    Columns,
    RuleVariable,
    Variable,
)
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.numerics._kronecker import Kronecker
from choicemodels.numerics._types import FloatArray, IntArray

# Up to this many points in a market, one dense matrix is faster than its factors.
_DENSE = 64


class Points:
    """The combinations of a market, which changes slowest, and values of ``variables``.

    ``profiles`` holds each player's action in each profile: (players, profiles).
    """

    def __init__(
        self,
        board: Board,
        variables: Sequence[Variable],
        markets: Markets,
        learned: Mapping[str, Any],
        profiles: IntArray,
    ) -> None:
        self.board = board
        self.variables = list(variables)
        self.markets = markets
        self.learned = learned
        self.profiles = profiles
        self.shape = (markets.size, *(len(variable.grid) for variable in variables))
        self.size = math.prod(self.shape)
        self._keys = [MARKET, *(variable.name for variable in variables)]
        self._rules = [variable for variable in variables if isinstance(variable, RuleVariable)]

    def position(self, points: Columns) -> IntArray:
        """Return the flat position of each row."""
        return np.asarray(np.ravel_multi_index([points[key] for key in self._keys], self.shape))

    def at(self, flat: IntArray) -> dict[str, IntArray]:
        """Return the market and each variable's place on its grid, at flat positions."""
        return dict(zip(self._keys, np.unravel_index(flat, self.shape), strict=True))

    def columns(self) -> dict[str, np.ndarray]:
        """Return the user's columns at every point."""
        return self.board.frame(self.markets, self.at(np.arange(self.size)))

    @cached_property
    def _operators(self) -> list[Kronecker]:
        """A market's transition under each profile; just one if the actions do not matter."""
        axes = [variable.axis(self.learned) for variable in self.variables]
        seen = [variable.seen(self.profiles) for variable in self.variables]
        exogenous = all(axis.exogenous for axis in axes)
        return [
            Kronecker([f for axis, a in zip(axes, seen, strict=True) for f in axis.factors(a[k])])
            for k in range(1 if exogenous else self.profiles.shape[1])
        ]

    @cached_property
    def matrix(self) -> FloatArray | None:
        """The transition in a market, where one small matrix is all there is to it."""
        n = self.size // self.markets.size
        if len(self._operators) > 1 or self._rules or n > _DENSE:
            return None
        return self._operators[0].T(np.eye(n))

    @cached_property
    def _lookup(self) -> sparse.csr_array:
        """From (profile, point) to the same with the rules' variables at their next values."""
        here = self.at(np.arange(self.size))
        s = self.board.frame(self.markets, here)
        n = self.profiles.shape[1] * self.size
        target = np.arange(n)[:, None]
        weight = np.ones((n, 1))
        for rule in self._rules:
            stride = math.prod(self.shape[self._keys.index(rule.name) + 1 :])
            positions, chances = rule.outcomes(s)
            action = rule.seen(self.profiles)
            steps = stride * (positions - here[rule.name][:, None])
            target = (target[:, :, None] + steps[action].reshape(n, 1, -1)).reshape(n, -1)
            weight = (weight[:, :, None] * chances[action].reshape(n, 1, -1)).reshape(n, -1)
        starts = np.arange(n + 1) * target.shape[1]
        return sparse.csr_array((weight.ravel(), target.ravel(), starts), shape=(n, n))

    @cached_property
    def cost(self) -> float:
        """The operations that moving one function of the points takes."""
        return self.markets.size * sum(operator.cost for operator in self._operators)

    def _apply(self, values: FloatArray, *, forwards: bool) -> FloatArray:
        """Multiply (k, profiles, points) by each profile's Kronecker product, or its transpose."""
        operators = [operator.T if forwards else operator for operator in self._operators]
        if len(operators) == 1:
            return operators[0](values)
        return np.stack([move(values[:, k]) for k, move in enumerate(operators)], axis=1)

    def expect(self, values: FloatArray) -> FloatArray:
        """Return next period's expectations. Both have the shape (k, points, profiles).

        ``values[k, z, a]`` is the worth of reaching ``z`` after the profile ``a``.
        """
        if self.matrix is not None:
            by_market = values.reshape(-1, len(self.matrix), values.shape[-1])
            return (self.matrix.astype(values.dtype) @ by_market).reshape(values.shape)
        out = self._apply(values.swapaxes(1, 2).astype(float, copy=False), forwards=False)
        if self._rules:
            out = (self._lookup @ out.reshape(-1, self._lookup.shape[0]).T).T.reshape(out.shape)
        return np.ascontiguousarray(out.swapaxes(1, 2))

    def advance(self, mass: FloatArray) -> FloatArray:
        """Move mass on a period: the transpose of `expect`."""
        if self.matrix is not None:
            by_market = mass.reshape(-1, len(self.matrix), mass.shape[-1])
            return (self.matrix.T @ by_market).reshape(mass.shape)
        mass = mass.swapaxes(1, 2)
        if self._rules:
            mass = (mass.reshape(-1, self._lookup.shape[0]) @ self._lookup).reshape(mass.shape)
        return self._apply(mass, forwards=True).swapaxes(1, 2)
