"""The fit of a dynamic model or game."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.dynamic import EMNPL, DynamicGame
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
    players: Any = None,
    bins: int = 12,
) -> Any:
    """Compare how often actions are taken, along one column, in the data and in the model.

    The model's line averages its probabilities over the same rows, with each unit's posterior
    types. The bars are 95% intervals for the difference, if the model is right.

    Parameters
    ----------
    model : EMNPL
        A fitted model or game, or a pipeline or a search that ends in one.
    X, y : DataFrame or array
        Data laid out as for `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    by : str, optional
        A column of ``X``; by default the first state.
    actions : list, optional
        The actions to show; by default the second of two, or all of more.
    players : list of str, optional
        In a game, the players to show; by default all.
    bins : int, default=12
        A numeric column with more values than this is cut into bins of about equal counts.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    check_number("bins", bins, at_least=1, integer=True)
    model, X = unwrap(model, X)
    if not isinstance(model, EMNPL):
        raise ValueError(f"This plot needs an EMNPL, not {model!r}.")
    frame, outcomes = model._read_data(X, y)
    sample: Any = model._make_sample(frame, outcomes)
    labels = list(model.model.actions)
    shown = _frames.as_list(actions) or (labels[1:] if len(labels) == 2 else labels)
    if any(action not in labels for action in shown):
        raise ValueError(f"actions={shown} must be among the model's, {labels}.")
    everyone = list(model.model.players) if isinstance(model.model, DynamicGame) else []
    players = _frames.as_list(players) or everyone
    if any(player not in everyone for player in players):
        raise ValueError(f"players={players} must be among the model's, {everyone}.")
    posterior = model.posterior_types(frame, outcomes).to_numpy()
    p = model._engine.predict_proba(frame, posterior[sample.unit_of_row])
    game = bool(everyone)
    if game:
        taken = sample.actions
        agents = [([who], taken[everyone.index(who)], p[everyone.index(who)]) for who in players]
    else:
        agents = [([], sample.action, p)]

    column = _frames.get_column(frame, by or model._engine.layout.names[0])
    _frames.require_present(column)
    group, places = pd.factorize(column, sort=True)
    if column.dtype.kind in "iuf" and len(places) > bins:
        values = column.to_numpy(dtype=float)
        edges = np.quantile(values, np.linspace(0, 1, bins + 1)[1:-1])
        group = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        places = np.bincount(group, values) / np.bincount(group)
    ax = get_axes(ax)
    count = np.bincount(group)
    for colour, ((who, chosen, p), action) in enumerate(product(agents, shown)):
        a = labels.index(action)
        seen, fitted, variance = (
            np.bincount(group, rows) / count
            for rows in (chosen == a, p[:, a], p[:, a] * (1 - p[:, a]))
        )
        name = ", ".join(who + [str(action)] * (len(shown) > 1))
        prefix = f"{name}: " if name else ""
        ax.plot(places, fitted, label=name if game else f"{prefix}model", color=f"C{colour}")
        half = 1.96 * np.sqrt(variance / count)
        label = None if game else f"{prefix}data"
        ax.errorbar(places, seen, half, fmt="o", ms=4, color=f"C{colour}", label=label)
    outcome = "action" if game else outcomes.columns[0]
    what = "Probability" if len(shown) > 1 else f"Probability of {outcome} = {shown[0]}"
    ax.set(xlabel=column.name, ylabel=what, ylim=(0, None))
    title, ncols = ("lines: model; points: data", 4) if game else (None, max(2, len(shown)))
    ax.legend(title=title, frameon=False, ncols=ncols, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
