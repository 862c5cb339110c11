"""A solved model, as labelled tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.dynamic._space._base import SolvedModel, Space
from choicemodels.numerics._types import FloatArray


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium:
    """A game's equilibrium, or a single agent's optimal policy.

    The tables have a row for each state of the grid. With several latent types their index starts
    with the level ``type``.

    Attributes
    ----------
    probabilities : pandas.DataFrame
        The choice probabilities, with a column for each action, or in a game each (player, action).
    values : pandas.DataFrame
        The expected discounted payoff, with a column for each player, or the column ``value``.
    distribution : pandas.Series
        The long-run probability of each state, given the type.
    residual : float
        The largest error in the equations that define it, in units of payoff.
    """

    probabilities: pd.DataFrame
    values: pd.DataFrame
    distribution: pd.Series
    residual: float

    def __repr__(self) -> str:
        return f"<Equilibrium with {len(self.values):,} rows and residual {self.residual:.1e}>"


def tabulate(
    space: Space,
    solved: Sequence[SolvedModel],
    labels: Sequence[str] = (),
    distributions: Sequence[FloatArray] | None = None,
) -> Equilibrium:
    """Label each type's solution. ``distributions`` replace their own long-run ones."""
    states = space.index()
    players = space.player_index()
    if distributions is None:
        distributions = [one.stationary for one in solved]

    def table(by_type: Sequence[FloatArray], columns: Any) -> pd.DataFrame:
        arrays = (np.reshape(array, (-1, space.size)).T for array in by_type)
        frames = [pd.DataFrame(array, states, columns, copy=True) for array in arrays]
        return frames[0] if len(frames) == 1 else pd.concat(frames, keys=labels, names=["type"])

    return Equilibrium(
        table([one.probabilities for one in solved], space.action_index()),
        table([one.values for one in solved], ["value"] if players is None else players),
        table(distributions, ["probability"])["probability"],
        max(one.residual for one in solved),
    )
