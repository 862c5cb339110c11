"""The states of a symmetric game, once for each player who looks at them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from choicemodels.dynamic._games._spaces._board import Columns
from choicemodels.dynamic._games._spaces._symmetric import SymmetricSpace
from choicemodels.dynamic._space._base import Space
from choicemodels.numerics._types import FloatArray

# An outcome is tried with the rivals in this many random orders.
_ORDERS = 8


class Viewpoints(Space):
    """Each player's copy of a `SymmetricSpace`, the players changing slowest."""

    def __init__(self, space: SymmetricSpace) -> None:
        self.space = space
        self.names = space.names
        self.n_players = len(space.role_of)
        self.size = self.n_players * space.size

    def columns(self) -> dict[str, np.ndarray]:
        return {name: np.tile(v, self.n_players) for name, v in self.space.columns().items()}

    def variables(self) -> dict[str, np.dtype]:
        return self.space.variables()

    def action_index(self) -> pd.Index:
        return self.space.action_index()

    def player_index(self) -> pd.Index:
        return self.space.player_index()

    def outcome(self, evaluate: Callable[[Columns], FloatArray]) -> FloatArray:
        """Return values whose mean over the viewpoints is that of a function of a market's states.

        A player's viewpoint serves if the function does not tell that player's rivals apart.
        """
        space = self.space
        rng = np.random.default_rng(0)
        flat = np.arange(space.size)
        counted = space.columns()
        frames = [space.named_columns()]
        frames += [
            space.board.frame(space.markets, space.states_at(flat, rng)) for _ in range(_ORDERS)
        ]
        values = np.zeros((self.n_players, space.size))
        serves = np.zeros(self.n_players, dtype=bool)
        for j in range(self.n_players):
            first, *others = (evaluate(counted | self._seated(j, frame)) for frame in frames)
            serves[j] = np.allclose(first, others, rtol=1e-10, atol=0, equal_nan=True)
            values[j] = first if serves[j] else 0.0
        if not serves.any():
            raise ValueError(
                "With symmetric=True an outcome can single out one player at most, since the "
                "others are only counted. Treat the rest alike, or set symmetric=False."
            )
        return values.ravel() / serves.mean()

    def _seated(self, j: int, columns: Columns) -> dict[str, np.ndarray]:
        """Exchange the first player's columns with those of player ``j``."""
        seated = dict(columns)
        for group in self.space.groups:
            if len(group) > 1:
                seated[group[j].name] = columns[group[0].name]
                seated[group[0].name] = columns[group[j].name]
        return seated
