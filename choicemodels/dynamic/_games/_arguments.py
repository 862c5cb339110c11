"""The checks of a game's players, actions and states, made when it is described."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from choicemodels.dynamic._games._spaces._board import Board
from choicemodels.dynamic._life_states import Deterministic, Permanent
from choicemodels.dynamic._states import LaggedAction, Markov


def check_players(players: Any) -> list[str]:
    """Return the players' names."""
    names = [] if isinstance(players, str) or not np.iterable(players) else list(players)
    if not names or not all(isinstance(p, str) for p in names) or len(set(names)) < len(names):
        raise ValueError(f"players={players!r} must list one or more distinct names, as strings.")
    return [str(name) for name in names]


def check_keys(actions: Mapping[str, Any], players: list[str]) -> None:
    """Raise unless a dict lists some actions for each player."""
    if set(actions) != set(players):
        raise ValueError(
            f"actions has the keys {list(actions)}. As a dict it must give a list of actions for "
            f"each of the players {players}."
        )
    for player, own in actions.items():
        if isinstance(own, str) or not np.iterable(own):
            raise ValueError(f"actions[{player!r}] must list that player's actions, not {own!r}.")


def as_tuples(actions: Any) -> Any:
    """Return the actions as a tuple, or as a tuple for each player."""
    if isinstance(actions, Mapping):
        return {player: tuple(own) for player, own in actions.items()}
    return tuple(actions)


def check_states(states: Any, players: list[str], actions: Any) -> Board:
    """Return the board, if the states suit a game with these players."""
    if not isinstance(states, Mapping) or not states:
        raise ValueError("states must be a dict from column name to a state variable.")
    kinds = Markov | LaggedAction | Deterministic | Permanent
    for name, state in states.items():
        if not isinstance(name, str) or not isinstance(state, kinds):
            raise ValueError(
                f"states[{name!r}] must have a column's name as its key, and be a Markov, a "
                "tauchen, a Deterministic, a Permanent or a LaggedAction(player). A game has no "
                "Age or Autoregression."
            )
        if state.player is not None and state.player not in players:
            raise ValueError(
                f"The state {name!r} names {state.player!r}, who is not among {players}."
            )
    board = Board(states, players, actions)
    for name, variable in board.variables.items():
        state = variable.state
        if not isinstance(state, Markov):
            continue
        if variable.mover is not None:
            state._check_actions(name, variable.actions)
        elif isinstance(state.transition, dict) or type(state) is not Markov:
            raise ValueError(
                f"The state {name!r} depends on an action, so say whose: "
                "Markov(grid, {action: matrix}, player=...)."
            )
    lagged = [None if lag.mover is None else players[lag.mover] for lag in board.lags]
    if lagged and lagged != players:
        raise ValueError(
            f"The lagged actions are those of {lagged}. Give one LaggedAction(player) for each of "
            f"{players}, or none."
        )
    return board


def example_calls(board: Board) -> tuple[dict[str, np.ndarray], list[tuple[Any, ...]]]:
    """Return two states, and the other arguments of each call of the payoff's function."""
    s = {name: variable.grid[[0, -1]] for name, variable in board.variables.items()}
    ends = {player: own[[0, -1]] for player, own in zip(board.players, board.labels, strict=True)}
    calls = [
        (action, {rival: ends[rival] for rival in board.players if rival != player}, player)
        for player, actions in zip(board.players, board.actions, strict=True)
        for action in actions
    ]
    return s | board.example_markets().columns, calls
