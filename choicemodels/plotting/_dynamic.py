"""The fit of a single agent's dynamic model."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.dynamic import DynamicModel
from choicemodels.plotting._axes import get_axes
from choicemodels.workflow._unwrap import unwrap


def plot_choice_probabilities(
    model: Any,
    X: Any,
    y: Any,
    *,
    ax: Any = None,
    by: str | None = None,
    actions: Any = None,
    bins: int = 12,
) -> Any:
    """Compare how often actions are taken, along one column, in the data and in the model.

    The model's line averages its probabilities over the same rows, with each unit's posterior
    types. The bars are 95% intervals for the difference, if the model is right.

    Parameters
    ----------
    model : EMNPL
        A fitted single-agent model, or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    by : str, optional
        A column of ``X``; by default the first state.
    actions : list, optional
        The actions to show; by default the second of two, or all of more.
    bins : int, default=12
        A numeric column with more values than this is cut into bins of about equal counts.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    check_number("bins", bins, at_least=1, integer=True)
    model, X = unwrap(model, X)
    if not isinstance(getattr(model, "model", None), DynamicModel):
        raise ValueError(f"This plot needs an EMNPL with a DynamicModel, not {model!r}.")
    frame, outcomes = model._read_data(X, y)
    sample, labels = model._make_sample(frame, outcomes), list(model.model.actions)
    shown = _frames.as_list(actions) or (labels[1:] if len(labels) == 2 else labels)
    if any(action not in labels for action in shown):
        raise ValueError(f"actions={shown} must be among the model's, {labels}.")
    posterior = model.posterior_types(frame, outcomes).to_numpy()
    p = model._engine.predict_proba(frame, posterior[sample.unit_of_row])

    column = _frames.get_column(frame, by or model._engine.layout.names[0])
    _frames.require_present(column)
    group, places = pd.factorize(column, sort=True)
    if column.dtype.kind in "iuf" and len(places) > bins:
        values = column.to_numpy(dtype=float)
        edges = np.quantile(values, np.linspace(0, 1, bins + 1)[1:-1])
        group = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        places = np.bincount(group, values) / np.bincount(group)
    ax, count = get_axes(ax), np.bincount(group)
    for colour, action in enumerate(shown):
        a = labels.index(action)
        seen, fitted, variance = (
            np.bincount(group, rows) / count
            for rows in (sample.action == a, p[:, a], p[:, a] * (1 - p[:, a]))
        )
        name = f"{action}: " * (len(shown) > 1)
        ax.plot(places, fitted, color=f"C{colour}", label=f"{name}model")
        half = 1.96 * np.sqrt(variance / count)
        ax.errorbar(places, seen, half, fmt="o", ms=4, color=f"C{colour}", label=f"{name}data")
    what = "Probability" if len(shown) > 1 else f"Probability of {outcomes.columns[0]} = {shown[0]}"
    ax.set(xlabel=column.name, ylabel=what, ylim=(0, None))
    ax.legend(frameon=False, ncols=max(2, len(shown)), loc="lower left", bbox_to_anchor=(0, 1))
    return ax
