"""Reading stocks and directions, and naming what is wrong with them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from choicemodels.core import Positions, _frames
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._shared import ROUNDING, scaler_signature
from choicemodels.piecewise._ss._model._rule import Rows

# The direction in which a stock moves when it crosses each threshold.
MOVES = {"lower": (1, "upward"), "upper": (-1, "downward")}


@dataclass(frozen=True)
class Decisions:
    """Each row's covariates by block, its stock before and after, its direction and its unit."""

    designs: dict[str, FloatArray]
    lag: FloatArray
    stock: FloatArray
    direction: IntArray
    unit_of_row: IntArray | None

    def take(self, rows: IntArray) -> "Decisions":
        """Return some of the rows, each as a unit of its own."""
        designs = {block: matrix[rows] for block, matrix in self.designs.items()}
        return Decisions(designs, self.lag[rows], self.stock[rows], self.direction[rows], None)

    def rows(self, positions: Positions, rows: IntArray) -> Rows:
        """Return what is known of some rows before they decide."""
        x, z, *_ = self.designs.values()
        return Rows(x[rows], z[rows], self.lag[rows], positions)


def outcome_columns(y: pd.DataFrame) -> list[str]:
    """Return the names of the stock and, if there is one, the direction."""
    if y.shape[1] not in (1, 2):
        raise ValueError(
            f"y must be the stock, or the stock and a direction, but it has {y.shape[1]} columns."
        )
    return sorted(y.columns, key=lambda name: name == "direction")


def read_direction(
    y: pd.DataFrame, stock: FloatArray, lag: FloatArray, lagged: str | int | None
) -> IntArray:
    change = np.sign(stock - lag)
    if y.shape[1] == 1:
        return (change * (np.abs(stock - lag) > ROUNDING * np.abs(lag))).astype(np.int64)
    name = outcome_columns(y)[1]
    direction = _frames.numeric(y, name)
    remedy = "y is the stock and then its direction: 1 for up, -1 for down, 0 for no adjustment."
    _frames.require(y[name], np.isin(direction, (-1, 0, 1)), "is not a direction", remedy)
    _frames.require(
        y[name],
        (direction == 0) | (direction == change),
        "gives a direction that contradicts the stocks",
        f"With 1 the stock must be above column {lagged!r}, and with -1 below it. Recode the row, "
        f"or give the lagged stock net of depreciation. {_frames.SCALER_HINT}",
    )
    return direction.astype(np.int64)


def check_enough_to_fit(
    data: Decisions, thresholds: list[str], lagged: str | int | None, *, free_adjustment: bool
) -> None:
    """Raise if the decisions cannot show the target and each threshold, or contradict ``sides``."""
    n_moved = np.count_nonzero(data.direction)
    if n_moved == 0:
        raise ValueError(
            "There are no adjusters: no unit adjusts its stock, so no target is ever seen. "
            f"Check that y is the stock after the period and {lagged!r} the one before."
        )
    if n_moved == len(data.direction):
        raise ValueError(
            "Every unit adjusts, so there is no inaction to estimate the bands from. If stocks "
            "depreciate, add a direction column to y (-1, 0 or 1). Otherwise a unit that stays "
            f"must have the stock in column {lagged!r}. {_frames.SCALER_HINT}"
        )
    for side, (sign, word) in MOVES.items():
        rows = np.flatnonzero(data.direction == sign)
        other = "upper" if side == "lower" else "lower"
        if side not in thresholds and len(rows) and not free_adjustment:
            raise ValueError(
                f"sides={other!r} rules out {word} adjustment, but {len(rows):,} units "
                f"adjust {word}, the first at position {rows[0]}. Use sides='both' or "
                "free_adjustment=True; or, if "
                "these stocks changed on their own, add a direction column to y."
            )
        if side in thresholds and not len(rows):
            raise ValueError(
                f"No unit adjusts {word}, so the {side} threshold cannot be estimated. Use "
                f"sides={other!r}."
            )
    if n_moved <= (needed := data.designs["beta"].shape[1] + 1):
        raise ValueError(
            f"There are only {n_moved} adjusters, too few to estimate the {needed} "
            "parameters of the target. Use fewer target_features, or more data."
        )


def notice_scaled_lag(data: Decisions, lagged: str | int | None) -> None:
    """Warn if the initial stock looks scaled, and the rows that stay end far from it."""
    stayed = data.direction == 0
    distance = np.abs(data.stock - data.lag)[stayed]
    if (signature := scaler_signature(data.lag)) and not scaler_signature(data.stock):
        far = distance > 0.5 * np.abs(data.lag[stayed])
        if far.mean() > 0.5:
            warn(
                f"Column {lagged!r}, the initial stock, {signature}, and {far.sum():,} rows that "
                f"do not adjust end far from it, the first at position "
                f"{np.flatnonzero(stayed)[np.argmax(far)]}. {_frames.SCALER_HINT}"
            )
