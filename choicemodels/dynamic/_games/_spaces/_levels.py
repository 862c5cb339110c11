"""The part of a value function that no choice depends on, which the solvers leave out.

A constant added to all the values of a market changes no choice. Nor does a function of the point,
if the points move on their own. These are the directions in which iterations converge most slowly,
and one small linear solve gives them afterwards.
"""

import numpy as np

from choicemodels.dynamic._games._spaces._points import Points
from choicemodels.numerics._types import FloatArray


class Levels:
    """The means of a function of the states: at each point, or else in each market."""

    def __init__(self, points: Points, n_lags: int) -> None:
        self._matrix = points.matrix
        self._n_markets = points.markets.size
        by_market = points.size // self._n_markets * n_lags
        self._length = by_market if self._matrix is None else n_lags

    def _means(self, values: FloatArray) -> FloatArray:
        return np.asarray(values.reshape(-1, self._length).mean(axis=1))

    def of(self, values: FloatArray) -> FloatArray:
        """Return the level in each state. The states, or one market's, are on the last axis."""
        return np.repeat(self._means(values), self._length).reshape(values.shape)

    def removed(self, values: FloatArray) -> FloatArray:
        """Return a new array without the levels.

        It has full precision, since no later step could remove what rounding left of them.
        """
        groups = values.astype(float, order="C").reshape(-1, self._length)
        groups -= groups.mean(axis=1, keepdims=True)
        return groups.reshape(values.shape)

    def later(self, flows: FloatArray, discount: FloatArray | float) -> FloatArray:
        """Return what the levels of ``flows`` are worth from next period on, in each state.

        A constant in each market is left open. ``discount`` is one number, or one for each market.
        """
        if self._matrix is None:
            return np.zeros_like(flows)
        n = len(self._matrix)
        moves = np.reshape(discount, (-1, 1, 1)) * (self._matrix - self._matrix.mean(axis=0))
        total = np.linalg.solve(np.eye(n) - moves, moves)
        means = self._means(flows).reshape(-1, self._n_markets, n)
        later = (total @ means.transpose(1, 2, 0)).transpose(2, 0, 1)
        return np.repeat(later, self._length).reshape(flows.shape)
