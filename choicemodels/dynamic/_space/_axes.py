"""A state variable once its transition is known: one axis of the state space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from choicemodels.numerics._fixed_point import SMALL
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class Axis(ABC):
    """A grid, how it moves, and how observed points relate to it.

    A point is what the state's ``_read`` gives: a position on the grid, or continuous values.
    """

    size: int
    continuous: bool = False
    exogenous: bool = True

    @abstractmethod
    def factors(self, action: int) -> list[Any]:
        """Return the Kronecker factors of the transition."""

    def renews(self, action: int) -> bool:
        """Return whether taking ``action`` now erases the effect of last period's action."""
        return self.exogenous

    def point(self, position: IntArray) -> np.ndarray:
        """Return the points at positions on the grid."""
        return position

    @abstractmethod
    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return points as the user sees them."""

    def corners(self, points: np.ndarray) -> tuple[IntArray, FloatArray, BoolArray]:
        """Return the positions and weights that interpolate each point, and if it is outside."""
        return points[:, None], np.ones((len(points), 1)), np.zeros(len(points), bool)

    @abstractmethod
    def draw(self, points: np.ndarray, action: IntArray, rng: np.random.Generator) -> np.ndarray:
        """Draw next period's points."""


class GridAxis(Axis):
    """A finite grid with a matrix for each action."""

    def __init__(self, name: str, grid: np.ndarray, matrices: Sequence[Any]) -> None:
        self.name = name
        self.grid = grid
        self.size = len(grid)
        small = self.size <= SMALL
        self.matrices = [m.toarray() if small and sparse.issparse(m) else m for m in matrices]
        self.exogenous = all(
            m is matrices[0] or abs(mine - self.matrices[0]).max() == 0
            for m, mine in zip(matrices, self.matrices, strict=True)
        )

    def factors(self, action: int) -> list[Any]:
        return [self.matrices[action]]

    def renews(self, action: int) -> bool:
        if self.exogenous:
            return True
        # Matrices that agree on a few generic vectors are equal.
        then = self.matrices[action] @ np.random.default_rng(0).random((self.size, 3))
        return bool(np.ptp([matrix @ then for matrix in self.matrices], axis=0).max() < 1e-13)

    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {self.name: self.grid[points]}

    @cached_property
    def _stacked(self) -> tuple[Any, FloatArray]:
        stacked = sparse.vstack([sparse.csr_array(m) for m in self.matrices], format="csr")
        stacked.eliminate_zeros()
        return stacked, np.concatenate(([0.0], np.cumsum(stacked.data)))

    def draw(self, points: np.ndarray, action: IntArray, rng: np.random.Generator) -> np.ndarray:
        stacked, cumulative = self._stacked
        row = action * self.size + points
        first = stacked.indptr[row]
        last = stacked.indptr[row + 1] - 1
        entry = np.searchsorted(cumulative, cumulative[first] + rng.random(len(row)), "right") - 1
        return stacked.indices[np.clip(entry, first, last)].astype(np.int64)
