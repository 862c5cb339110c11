"""Permanent columns cut the states into blocks that never meet: one for each distinct row."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.numerics._types import IntArray


def distinct_rows(
    columns: Mapping[str, np.ndarray], n_rows: int
) -> tuple[IntArray, dict[str, np.ndarray]]:
    """Return each row's rank among the distinct rows, and those rows, in sorted order."""
    block: IntArray = np.zeros(n_rows, np.int64)
    for values in columns.values():
        codes, levels = pd.factorize(values, sort=True)
        block = pd.factorize(block * len(levels) + codes, sort=True)[0]
    example = np.empty(block.max() + 1, np.int64)
    example[block] = np.arange(n_rows)
    return block, {name: values[example] for name, values in columns.items()}


def require_constant(X: pd.DataFrame, name: str, values: np.ndarray, panel: Panel) -> None:
    """Raise if a permanent column, whose ``values`` are in row order, changes within a unit."""
    first = values[panel.order[panel.starts[:-1]]]
    _frames.require(
        _frames.get_column(X, name),
        values == first[panel.unit_of_row],
        "is Permanent, but changes within a unit",
        "Give all of a unit's rows its first value, or make the column a Markov state.",
    )
