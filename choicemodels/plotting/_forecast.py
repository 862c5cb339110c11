"""A dynamic model's forecast, with and without a change."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from choicemodels.core import _frames
from choicemodels.dynamic import EMNPL
from choicemodels.plotting._axes import get_axes
from choicemodels.workflow._unwrap import unwrap


def plot_forecast(
    model: Any,
    X: Any,
    n_periods: int,
    *,
    ax: Any = None,
    params: Mapping[str, Any] | None = None,
    states: Mapping[str, Callable[..., Any]] | None = None,
    payoffs: Callable[..., Any] | None = None,
    during: tuple[int, int] | None = None,
    outcome: Callable[..., Any] | None = None,
    actions: Any = None,
    players: Any = None,
    types: pd.DataFrame | None = None,
    sample_weight: Any = None,
    n_draws: int = 0,
    random_state: Any = None,
) -> Any:
    """Draw `EMNPL.forecast` by period: the baseline dashed, and the change as a full line.

    Parameters
    ----------
    model : EMNPL
        A fitted model or game, or a pipeline or a search that ends in one.
    X, n_periods
        The states in period 0, and the number of periods.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    params, states, payoffs, during, outcome, types, sample_weight
        As in `EMNPL.forecast`. Without a change, only the baseline is drawn.
    actions : list, optional
        The actions to show; by default the second of two, or all of more.
    players : list of str, optional
        In a game, the players to show; by default all.
    n_draws, random_state
        With draws, a band gives the 95% interval of the gap between the lines, around the change.
        Without a change, it is the baseline's own.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.
    """
    model, X = unwrap(model, X)
    if not isinstance(model, EMNPL):
        raise ValueError(f"This plot needs an EMNPL, not {model!r}.")
    if outcome is not None and not (actions is None and players is None):
        raise ValueError("Give outcome=, or actions= and players=, not both.")
    whom: dict[str, Any] = {"outcome": outcome, "types": types, "sample_weight": sample_weight}
    draws = {"n_draws": n_draws, "random_state": random_state}
    change: dict[str, Any] = {
        "params": params,
        "states": states,
        "payoffs": payoffs,
        "during": during,
    }
    changes = any(value is not None for value in change.values())
    table = model.forecast(X, n_periods, **whom, **({} if changes else draws))
    baseline = _lines(table["estimate"], actions, players)
    path = baseline
    if changes:
        table = model.forecast(X, n_periods, difference=True, **whom, **change, **draws)
        path = baseline + _lines(table["estimate"], actions, players)

    ax = get_axes(ax)
    alone = path.shape[1] == 1
    for j, name in enumerate(path):
        colour = f"C{j}"
        if changes:
            label = "baseline" if alone else None
            ax.plot(baseline.index, baseline[name], "--", color=colour, label=label)
        label = "with the change" if changes and alone else name
        ax.plot(path.index, path[name], color=colour, label=label)
        if n_draws:
            half = 1.96 * _lines(table["std_error"], actions, players)[name]
            ends = (path[name] - half, path[name] + half)
            ax.fill_between(path.index, *ends, color=colour, alpha=0.2, linewidth=0)
    if during is not None:
        ax.axvspan(during[0] - 0.5, min(during[1], n_periods - 1) + 0.5, color="0.93", zorder=0)
    if outcome is not None:
        ax.set_ylabel("Mean outcome")
    else:
        ax.set_ylabel(f"Share choosing {path.columns[0]}" if alone else "Share")
    ax.set_xlabel("Period")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if changes or not alone:
        title = "dashed: baseline; solid: with the change" if changes and not alone else None
        ax.legend(title=title, frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _lines(values: pd.Series, actions: Any, players: Any) -> pd.DataFrame:
    """Return a forecast with a row for each period, and a named column for each line."""
    levels = values.index.names[1:]
    if players is not None and "player" not in levels:
        raise ValueError("players= is for a game.")
    if not levels:
        return values.to_frame("outcome")
    for level, wanted in (("player", players), ("action", actions)):
        if level not in levels:
            continue
        labels = values.index.get_level_values(level)
        known = labels.unique().tolist()
        default = known[1:] if level == "action" and len(known) == 2 else known
        shown = _frames.as_list(wanted) or default
        if any(label not in known for label in shown):
            raise ValueError(f"{level}s={shown} must be among the model's, {known}.")
        values = values[labels.isin(shown)]
    lines = values.groupby(level=levels if len(levels) > 1 else levels[0], sort=False)
    named = {
        ", ".join(map(str, key)) if len(levels) > 1 else str(key): line.droplevel(levels)
        for key, line in lines
    }
    return pd.DataFrame(named)
