"""The table of checks of fit, as a picture."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.plotting._axes import get_axes
from choicemodels.workflow._unwrap import unwrap


def plot_fit_checks(
    model: Any, X: Any = None, y: Any = None, *, sample_weight: Any = None, ax: Any = None
) -> Any:
    """Plot each check's observed and expected value, with the flagged ones in red.

    A row's bar is its gap as a share of the larger of the two values, since the rows have
    different units. The numbers themselves stand beside it.

    Parameters
    ----------
    model : estimator, pipeline, search or pandas.DataFrame
        Fitted; or a table from ``check_fit``.
    X, y : DataFrame or array, optional
        The data to check the model on. By default ``fit_checks_`` is drawn.
    sample_weight : array of shape (n_rows,), optional
        As for ``check_fit``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = model if isinstance(model, pd.DataFrame) else _table(model, X, y, sample_weight)
    if table.empty:
        raise ValueError("There are no checks to draw. Fit with checks=True, or give X and y.")
    observed = table["observed"].to_numpy()
    expected = table["expected"].to_numpy()
    size = np.maximum(np.maximum(np.abs(observed), np.abs(expected)), 1e-300)
    rows = np.arange(len(table))
    flagged = table["flagged"].to_numpy(dtype=bool)

    ax = get_axes(ax, size=(8.0, 1.3 + 0.22 * len(table)))
    gap = 100 * (observed - expected) / size
    for chosen, colour, label in ((~flagged, "0.7", "not flagged"), (flagged, "C3", "flagged")):
        if chosen.any():
            ax.barh(rows[chosen], gap[chosen], height=0.7, color=colour, label=label)
    ax.axvline(0, color="0.3", lw=0.8)
    ax.set_yticks(rows, table.index, parse_math=False, fontsize="small")
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="Observed less expected, % of the larger")
    numbers = [f"{a:.3g} / {b:.3g}" for a, b in zip(observed, expected, strict=True)]
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, numbers, fontsize="small")
    right.set_ylabel("Observed / expected")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _table(model: Any, X: Any, y: Any, sample_weight: Any) -> pd.DataFrame:
    if (X is None) != (y is None):
        raise ValueError("Give both X and y, or neither.")
    model, X = unwrap(model, X)
    model._require_values()
    return model.fit_checks_ if X is None else model.check_fit(X, y, sample_weight)
