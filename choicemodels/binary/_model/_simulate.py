"""Rolling the dynamic model forward."""

import numpy as np

from choicemodels.binary._model._cells import add_lag_effects, draw_cells
from choicemodels.core._panel import Panel
from choicemodels.numerics._types import FloatArray, IntArray

_LONGEST_GAP = 100


def roll_forward(
    panel: Panel, base: FloatArray, gamma: FloatArray, initial: IntArray, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Return the cell and the lagged cell of each sorted row, from each unit's initial cell.

    The periods in a gap are drawn too, with the covariates of the row that ends it.
    """
    cell = np.empty(len(panel.unit), np.int8)
    lag = np.empty(len(panel.unit), np.int8)
    rows = panel.starts[:-1]
    state = initial.copy()
    missed = np.minimum(np.diff(panel.time, prepend=0) - 1, _LONGEST_GAP)
    missed[rows] = 0

    def draw(rows: IntArray, state: IntArray) -> IntArray:
        return draw_cells(add_lag_effects(base[:, rows], gamma[:, rows], state), rng)

    while len(rows):
        for period in range(missed[rows].max()):
            away = missed[rows] > period
            state[away] = draw(rows[away], state[away])
        lag[rows] = state
        cell[rows] = draw(rows, state)
        going_on = rows[rows + 1 < panel.starts[panel.unit[rows] + 1]]
        state = cell[going_on]
        rows = going_on + 1
    return cell, lag
