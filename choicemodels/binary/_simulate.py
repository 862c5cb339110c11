"""Rolling the dynamic model forward."""

import numpy as np

from choicemodels.binary._model import add_lag_effects, draw_cells
from choicemodels.core._panel import Panel
from choicemodels.numerics._types import FloatArray, IntArray

_LONGEST_GAP = 100


def roll_forward(
    panel: Panel, base: FloatArray, gamma: FloatArray, initial: IntArray, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Return the cell and the lagged cell of each sorted row, from each unit's initial cell.

    The periods in a gap are drawn too, with the covariates of the row that ends it.
    """
    cell, lag = np.empty(len(panel.unit), np.int8), np.empty(len(panel.unit), np.int8)
    rows, state = panel.starts[:-1], initial.copy()
    missed = np.minimum(np.diff(panel.time, prepend=0) - 1, _LONGEST_GAP)
    missed[rows] = 0

    def draw(rows: IntArray, state: IntArray) -> IntArray:
        return draw_cells(add_lag_effects(base[:, rows], gamma[:, rows], state), rng)

    while len(rows):
        for period in range(missed[rows].max()):
            away = missed[rows] > period
            state[away] = draw(rows[away], state[away])
        lag[rows], cell[rows] = state, draw(rows, state)
        rows = rows[rows + 1 < panel.starts[panel.unit[rows] + 1]]
        rows, state = rows + 1, cell[rows]
    return cell, lag
