"""The fit of a dynamic model or game."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.dynamic import EMNPL, DynamicGame
from choicemodels.dynamic._estimation._sample import Decisions
from choicemodels.numerics._types import IntArray
from choicemodels.plotting._axes import get_axes
from choicemodels.plotting._inputs import on_complete_rows
from choicemodels.workflow._unwrap import unwrap


@on_complete_rows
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
        In a game, the players to show; by default all. In a symmetric game the default is one
        line for all of them together.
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
    sample = model._make_sample(frame, outcomes)
    agents = sample.decisions(model._theta)
    rows = np.arange(len(frame))
    if getattr(model.model, "symmetric", False) and players is None:
        rows = np.tile(rows, len(agents))
        agents = [_together(agents)]
    lines = _lines(agents, players, actions)
    posterior = model.posterior_types(frame, outcomes).to_numpy()[sample.panel.unit_of_row[rows]]
    column = _frames.get_column(frame, by or model._engine.layout.names[0])
    group, places = _groups(column, bins)
    group = group[rows]
    count = np.bincount(group)
    shown = list(dict.fromkeys(action for _, action in lines))
    game = isinstance(model.model, DynamicGame)

    ax = get_axes(ax)
    for colour, (agent, action) in enumerate(lines):
        a = list(agent.labels).index(action)
        p = np.einsum("rm,mr->r", posterior, agent.p[:, a][:, agent.cell])
        seen = np.bincount(group, agent.action == a) / count
        half = 1.96 * np.sqrt(np.bincount(group, p * (1 - p))) / count
        parts = [agent.player, str(action) if len(shown) > 1 else None]
        name = ", ".join(part for part in parts if part is not None)
        prefix = f"{name}: " if name else ""
        label = name if game else f"{prefix}model"
        ax.plot(places, np.bincount(group, p) / count, label=label, color=f"C{colour}")
        data_label = None if game else f"{prefix}data"
        ax.errorbar(places, seen, half, fmt="o", ms=4, color=f"C{colour}", label=data_label)
    outcome = "action" if game else outcomes.columns[0]
    what = "Probability" if len(shown) > 1 else f"Probability of {outcome} = {shown[0]}"
    ax.set(xlabel=column.name, ylabel=what, ylim=(0, None))
    title, ncols = ("lines: model; points: data", 4) if game else (None, max(2, len(shown)))
    ax.legend(title=title, frameon=False, ncols=ncols, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _together(agents: list[Decisions]) -> Decisions:
    """Stack the choices of players who share their probabilities."""
    action = np.concatenate([agent.action for agent in agents])
    cell = np.concatenate([agent.cell for agent in agents])
    return agents[0]._replace(player="all players", action=action, cell=cell)


def _lines(agents: list[Decisions], players: Any, actions: Any) -> list[tuple[Decisions, Any]]:
    """Return the decision maker and the action of each line."""
    by_name = {agent.player: agent for agent in agents if agent.player is not None}
    players = _frames.as_list(players)
    if any(player not in by_name for player in players):
        raise ValueError(f"players={players} must be among the model's, {list(by_name)}.")
    agents = [by_name[player] for player in players] or agents
    actions = _frames.as_list(actions)
    known = list(dict.fromkeys(label for agent in agents for label in agent.labels))
    if any(action not in known for action in actions):
        raise ValueError(f"actions={actions} must be among the model's, {known}.")
    lines = []
    for agent in agents:
        default = agent.labels[1:] if len(agent.labels) == 2 else agent.labels
        lines += [(agent, action) for action in actions or default if action in agent.labels]
    return lines


def _groups(column: pd.Series, bins: int) -> tuple[IntArray, Any]:
    """Return each row's group, and the groups' places on the axis."""
    _frames.require_present(column)
    group, places = pd.factorize(column, sort=True)
    if column.dtype.kind not in "iuf" or len(places) <= bins:
        return group, places
    values = column.to_numpy(dtype=float)
    edges = np.quantile(values, np.linspace(0, 1, bins + 1)[1:-1])
    group = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    return group, np.bincount(group, values) / np.bincount(group)
