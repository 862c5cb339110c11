"""A change to a fitted model: to its parameters, its states or its payoffs."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._parameters import unknown_name
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._space._base import Space
from choicemodels.numerics._types import FloatArray


@dataclass(frozen=True)
class Scenario:
    """New parameters, new values of the states, and an addition to the payoffs; all optional."""

    params: Mapping[str, Any] = field(default_factory=dict)
    states: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    payoffs: Callable[..., Any] | None = None

    @classmethod
    def read(cls, types: Types, space: Space, params: Any, states: Any, payoffs: Any) -> "Scenario":
        """Validate a user's arguments."""
        for name, value in {"params": params, "states": states}.items():
            if value is not None and not isinstance(value, Mapping | pd.Series):
                raise ValueError(f"{name} must be a dict by name, not {value!r}.")
        params, states = (dict({} if given is None else given) for given in (params, states))
        names = list(dict.fromkeys(types.names + [p.name for p in types.parameters]))
        for name, value in params.items():
            if name not in names:
                raise ValueError(unknown_name(name, names, "params"))
            if name in [types.parameters[j].name for j in types.mixing_index]:
                raise ValueError(f"{name} is not a payoff. Change the shares with with_params.")
            if not callable(value):
                check_number(f"params[{name!r}]", value)
        for name, function in states.items():
            check_variable(space, name)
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
                if k >= types.n_payoffs and not 0 <= value <= 1:
                    raise ValueError(f"The new discount factor {value:g} must be from 0 to 1.")
                rows[m, k] = value
        return rows

    def columns(self, space: Space) -> dict[str, np.ndarray]:
        """Return the states of the grid as the payoffs now see them."""
        return self.seen(space.columns())

    def seen(self, states: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return some states as the payoffs now see them."""
        columns = dict(states)
        for name, function in self.states.items():
            values = np.asarray(function(columns[name].copy()))
            if values.shape not in ((), states[name].shape):
                raise ValueError(f"states[{name!r}] must return one value for each that it gets.")
            columns[name] = np.broadcast_to(values, states[name].shape)
        return columns


def _added(payoffs: Callable[..., Any], *arguments: Any) -> Any:
    if (values := payoffs(*arguments)) is None or isinstance(values, Mapping):
        raise ValueError(
            "payoffs must return the amount to add, as a number or an array, but returned "
            f"{'None' if values is None else 'a dict'}. To change a coefficient, use params=."
        )
    return values


def check_variable(space: Space, name: Any) -> None:
    """Raise unless ``name`` is a column of states that a counterfactual may change."""
    names = list(space.variables())
    if name not in names:
        close = difflib.get_close_matches(str(name), names, n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"states names {name!r}, but can change only {names}.{guess}")
