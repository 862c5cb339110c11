"""A change to a fitted model, and each kind of model's response to it."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._parameters import unknown_name
from choicemodels.dynamic._equations import Bellman
from choicemodels.dynamic._equilibrium import Play, continued
from choicemodels.dynamic._game_engine import GameEngine
from choicemodels.dynamic._game_payoffs import Flows, GamePayoffs
from choicemodels.dynamic._game_space import Beliefs
from choicemodels.dynamic._logit import softmax
from choicemodels.dynamic._payoffs import Payoffs
from choicemodels.dynamic._process import Solution
from choicemodels.dynamic._space import StateSpace
from choicemodels.dynamic._types import Types
from choicemodels.numerics._types import FloatArray


@dataclass(frozen=True)
class Scenario:
    """New parameters, new values of the states, and an addition to the payoffs; all optional."""

    params: Mapping[str, Any] = field(default_factory=dict)
    states: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    payoffs: Callable[..., Any] | None = None

    @classmethod
    def read(cls, economy: "Economy", params: Any, states: Any, payoffs: Any) -> "Scenario":
        """Validate a user's arguments."""
        for name, value in {"params": params, "states": states}.items():
            if value is not None and not isinstance(value, Mapping | pd.Series):
                raise ValueError(f"{name} must be a dict by name, not {value!r}.")
        params, states = (dict({} if given is None else given) for given in (params, states))
        types = economy.types
        names = list(dict.fromkeys(types.names + [p.name for p in types.parameters]))
        for name, value in params.items():
            if name not in names:
                raise ValueError(unknown_name(name, names, "params"))
            if name in [types.parameters[j].name for j in types.share_index]:
                raise ValueError(f"{name} is not a payoff. Change the shares with with_params.")
            if not callable(value):
                check_number(f"params[{name!r}]", value)
        for name, function in states.items():
            economy.check_state(name, "states")
            if not callable(function):
                raise ValueError(
                    f"states[{name!r}] must be a function of the old values: lambda x: x + 1."
                )
        if payoffs is not None and not callable(payoffs):
            raise ValueError("payoffs must be a function, with the arguments of the model's own.")
        return cls(params, states, None if payoffs is None else partial(_added, payoffs))

    def __bool__(self) -> bool:
        return bool(self.params or self.states or self.payoffs)

    def parameters(self, types: Types, theta: FloatArray) -> FloatArray:
        """Return each type's new parameters; a name with its type's prefix outranks a bare one."""
        rows = theta[types.index]
        for m, k in np.ndindex(rows.shape):
            own = types.parameters[types.index[m, k]].name
            if (change := self.params.get(own, self.params.get(types.names[k]))) is not None:
                value = change(rows[m, k]) if callable(change) else change
                check_number(f"The new value of {own}", value)
                rows[m, k] = value
        return rows

    def columns(self, space: StateSpace) -> dict[str, np.ndarray]:
        """Return the states of the grid as the payoffs now see them."""
        columns = space.columns()
        for name, function in self.states.items():
            values = np.asarray(function(columns[name].copy()))
            if values.shape not in ((), (space.size,)):
                raise ValueError(f"states[{name!r}] must return one value for each that it gets.")
            columns[name] = np.broadcast_to(values, space.size)
        return columns


def _added(payoffs: Callable[..., Any], *arguments: Any) -> Any:
    if (values := payoffs(*arguments)) is None or isinstance(values, Mapping):
        raise ValueError(
            "payoffs must return the amount to add, as a number or an array, but returned "
            f"{'None' if values is None else 'a dict'}. To change a coefficient, use params=."
        )
    return values


class Economy:
    """A fitted model of either kind, as the counterfactuals need it.

    A solution has ``probabilities`` and ``values`` with the states last, and ``stationary``.

    Attributes
    ----------
    jumps : int
        The number of equilibria so far that could not be reached continuously.
    """

    space: StateSpace

    def __init__(self, engine: Any) -> None:
        self.types, self.jumps = engine.types, 0

    def check_state(self, name: Any, argument: str) -> None:
        """Raise unless ``name`` is a column of states that the last actions do not set."""
        names = self.variables
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{argument} names {name!r}, but can change only {names}.{guess}")

    @property
    def variables(self) -> list[str]:
        """The columns of states, without the lagged actions."""
        return [c for name, chain in self.space.chains.items() for c in chain._columns(name)]

    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Any]:
        """Return the map from one type's parameters to its flow utility."""
        raise NotImplementedError

    def entries(self, utility: Any) -> FloatArray:
        """Return a flow utility's numbers, with ``-inf`` for an unavailable action."""
        return utility

    def solve(self, utility: Any, start: Any) -> Any:
        """Return the solution after a permanent change from ``start``."""
        raise NotImplementedError

    def surprise(self, utility: Any, start: Any) -> FloatArray:
        """Return the probabilities in the period of a change that lasts for that period alone."""
        raise NotImplementedError


class _Policy(Solution):
    """A single agent's solution, which can say how well it is solved."""

    @cached_property
    def residual(self) -> float:
        equation = Bellman(self.process.form, self.utility)
        return float(np.abs(equation.residual(self.unknowns)).max(initial=0.0))


class _Agents(Economy):
    def __init__(self, engine: Any) -> None:
        super().__init__(engine)
        self.process, self.space = engine.process, engine.process.space

    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Any]:
        payoffs, model, lags = self.process.payoffs, self.process.model, self.space.n_lags
        if scenario.states:
            payoffs = Payoffs(model, scenario.columns(self.space), lags)
        if scenario.payoffs is None:
            return payoffs.utility
        extra = Payoffs(_Addition(model, scenario.payoffs), scenario.columns(self.space), lags)
        added = extra.flow(np.ones(1))
        return lambda theta: payoffs.utility(theta) + added

    def solve(self, utility: Any, start: Any) -> Any:
        found = self.process.solve(utility, start)
        return _Policy(self.process, found.utility, found.unknowns)

    def surprise(self, utility: Any, start: Any) -> FloatArray:
        return softmax(utility + start.continuation[:, None])[0]


class _Addition:
    """Presents a user's addition to the payoffs as a model with one feature."""

    parameter_names, utility = ("payoffs",), None

    def __init__(self, model: Any, function: Callable[..., Any]) -> None:
        self.actions, self.available, self._function = model.actions, model.available, function

    def features(self, *arguments: Any) -> dict[str, Any]:
        return {"payoffs": self._function(*arguments)}


class _Markets(Economy):
    def __init__(self, engine: GameEngine) -> None:
        super().__init__(engine)
        self.game, self.space = engine.game, engine.game.space

    def utilities(self, scenario: Scenario) -> Callable[[FloatArray], Any]:
        payoffs = self.game.payoffs
        if scenario.states:
            payoffs = GamePayoffs(self.game.model, self.game.space, scenario.columns(self.space))
            if not np.array_equal(payoffs.mask, self.game.payoffs.mask):
                raise ValueError(
                    "This change of the states makes other actions available, so no equilibrium "
                    "leads continuously to the new game. Build that game, and call its equilibrium."
                )
        if scenario.payoffs is None:
            return payoffs.utility
        added = payoffs.of(scenario.payoffs, "The function in payoffs=")
        return lambda theta: Flows.stack(payoffs.utility(theta), added).dot(np.ones(2))

    def entries(self, utility: Any) -> FloatArray:
        space = self.game.space
        return utility.expected(Beliefs(space, np.full(space.by_player, 1 / space.n_own)))

    def solve(self, utility: Any, start: Any) -> Any:
        play, followed = continued(start, utility)
        self.jumps += not followed
        return play

    def surprise(self, utility: Any, start: Any) -> FloatArray:
        once = Play(self.game, start.utility, start.choice_values, future=start.surplus)
        return self.solve(utility, once).probabilities


def economy_of(engine: Any) -> Economy:
    """Return the economy of an estimator's engine."""
    return _Markets(engine) if isinstance(engine, GameEngine) else _Agents(engine)
