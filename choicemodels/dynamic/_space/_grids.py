"""Grids of values: how data map to them, and how a user's function moves a state along them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.dynamic._frozen import read_only
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


def check_grid(grid: Any) -> np.ndarray:
    """Return a read-only grid. Numbers get 64 bits, so that their powers do not overflow."""
    points = np.asarray(grid)
    if points.ndim != 1 or not len(points) or pd.Index(points.tolist()).has_duplicates:
        raise ValueError("A grid must be a flat sequence of distinct values.")
    if points.dtype.kind == "f" and not np.isfinite(points).all():
        raise ValueError("A grid must hold finite numbers.")
    wide = {"i": np.int64, "u": np.int64, "f": np.float64}
    return read_only(points, wide.get(points.dtype.kind))


def is_numeric(grid: np.ndarray) -> bool:
    return grid.dtype.kind in "biuf"


def nearest(grid: np.ndarray, values: np.ndarray) -> IntArray:
    """Return the position of the point that is closest to each value."""
    order = np.argsort(grid)
    points = grid[order].astype(float)
    steps = np.diff(points)
    if len(steps) and np.ptp(steps) <= 1e-12 * steps[0]:
        position = np.clip((values - points[0]) / steps[0] + 0.5, 0, len(steps))
        return order.take(position.astype(np.int64))
    return order[np.searchsorted(points[:-1] + steps / 2, values, side="right")]


def describe_state(s: Mapping[str, np.ndarray], where: BoolArray) -> str:
    """Write the first of the states that ``where`` marks."""
    first = np.argmax(where)
    return ", ".join(f"{name}={_frames.show(values[first])}" for name, values in s.items())


def call(function: Any, what: str, s: Mapping[str, np.ndarray], arguments: tuple[Any, ...]) -> Any:
    """Call a user's function on states that it cannot change."""
    views = {name: values.view() for name, values in s.items()}
    for values in views.values():
        values.flags.writeable = False
    try:
        with np.errstate(all="ignore"):
            return function(views, *arguments)
    except KeyError as error:
        raise ValueError(f"{what} looks up {error}, but the states are {list(s)}.") from error


def by_state(values: Any, what: str, s: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a function's result with a value for each state."""
    n = len(next(iter(s.values())))
    if values is None or isinstance(values, Mapping):
        found = "None" if values is None else "a dict"
        raise ValueError(f"{what} returned {found}. Return a value for each state in s.")
    array = np.asarray(values)
    if array.shape not in ((), (n,)):
        raise ValueError(
            f"{what} gave shape {array.shape} for {n:,} states. Return a scalar, or an array with "
            "a value for each state in s."
        )
    return np.broadcast_to(array, n)


def positions_after(
    grid: np.ndarray, values: Any, what: str, s: Mapping[str, np.ndarray], needed: BoolArray | None
) -> IntArray:
    """Return the positions of a move's next values, which must be on the grid or past its ends."""
    values = by_state(values, what, s)
    if grid.dtype.kind == "i" and values.dtype.kind == "i" and (np.diff(grid) == 1).all():
        return np.clip(values - grid[0], 0, len(grid) - 1)
    if is_numeric(grid) and is_numeric(values):
        points = grid.astype(float)
        inside = np.clip(values, points.min(), points.max())
        missing = np.isnan(inside)
        positions = nearest(grid, np.where(missing, points[0], inside))
        step = np.diff(np.sort(points)).min(initial=1.0)
        wrong = missing | (np.abs(points[positions] - inside) > 1e-6 * step)
    else:
        positions = pd.Index(grid.tolist(), dtype=object).get_indexer(values.astype(object))
        wrong = positions < 0
    if needed is not None:
        wrong &= needed
    if wrong.any():
        raise ValueError(
            f"{what} gave {_frames.show(values[np.argmax(wrong)])} in the state "
            f"{describe_state(s, wrong)}, which is not on its grid. Round the result to the grid, "
            "or use a Markov whose function shares the probability among the nearest points."
        )
    return np.maximum(positions, 0)


def distribution_after(
    size: int, values: Any, what: str, s: Mapping[str, np.ndarray], needed: BoolArray | None
) -> FloatArray:
    """Return a function's probabilities of the next value, with the shape (states, grid)."""
    n = len(next(iter(s.values())))
    try:
        p = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must return an array of probabilities, with the grid on the last axis: use "
            "numpy.column_stack."
        ) from error
    if p.shape not in ((size,), (1, size), (n, size)):
        raise ValueError(
            f"{what} gave shape {p.shape} for {n:,} states. Return the shape ({n}, {size}), with "
            "the grid on the last axis, as numpy.column_stack gives it."
        )
    p = np.broadcast_to(p, (n, size))
    if needed is not None:
        p = np.where(needed[:, None], p, 1 / size)
    # One minus the other probabilities can fall below zero by rounding.
    wrong = np.asarray(~(p >= -1e-12).all(axis=1))
    if wrong.any():
        raise ValueError(
            f"{what} gave a negative or missing probability in the state "
            f"{describe_state(s, wrong)}. Keep the probabilities between 0 and 1."
        )
    p = np.maximum(p, 0.0)
    sums = p.sum(axis=1)
    if (wrong := np.abs(sums - 1) > 1e-6).any():
        raise ValueError(
            f"{what} gave probabilities that do not sum to one in the state "
            f"{describe_state(s, wrong)}: they sum to {sums[np.argmax(wrong)]:.8g}. Divide them by "
            "their sum."
        )
    return p / sums[:, None]
