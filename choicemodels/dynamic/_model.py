"""The description of a single agent's problem."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from choicemodels.core._checks import check_number
from choicemodels.dynamic._space._description import Description
from choicemodels.dynamic._space._product import as_labels
from choicemodels.dynamic._space._variables import Chain, Clock, Covariate, StateVariable
from choicemodels.dynamic._states import LaggedAction

_DEFAULT_START = 0.5
_MOST_GUESSES = 4**6


class DynamicModel(Description):
    """A dynamic discrete choice problem with logit shocks.

    The horizon is infinite, unless a state is an `Age`. Each function is called with ``s``, a
    dict from column name to an array of states, and one action's label ``a``. It returns arrays of
    the same length, or scalars.

    Parameters
    ----------
    actions : sequence
        The labels that ``y`` holds: numbers or strings.
    states : dict
        From column of ``X`` to `Markov`, `tauchen`, `Renewal`, `Autoregression`, `LaggedAction`,
        `Age`, `Deterministic` or `Permanent`. They move independently given the present state and
        the action.
    features : callable, optional
        ``features(s, a)`` gives a dict from parameter name to the term that it multiplies in the
        flow utility. A name that an action omits counts as zero.
    utility : callable, optional
        ``utility(s, a, params)`` gives the flow utility, where it is not linear in the parameters.
        ``params`` maps names to values. Give this or ``features``.
    parameters : dict or list, optional
        With ``utility``: the parameters' names, or a dict of their starting values. By default
        they are the names that ``utility`` looks up, and start at 0.5.
    available : callable, optional
        ``available(s, a)`` is false where the action cannot be taken.
    terminal : callable, optional
        ``terminal(s, a)`` is true where the action ends the problem: nothing follows it, and the
        unit leaves the data.
    discount : float
        The discount factor, from 0 up to 1. Only a model with an `Age` may have 1 itself.

    Examples
    --------
    >>> from choicemodels.dynamic import DynamicModel, LaggedAction, tauchen
    >>> model = DynamicModel(
    ...     actions=[0, 1],
    ...     states={"z": tauchen(rho=0.6, sigma=1.0, n=6), "a_prev": LaggedAction()},
    ...     features=lambda s, a: {"profit": a * s["z"], "entry_cost": -a * (1 - s["a_prev"])},
    ...     discount=0.95,
    ... )
    >>> model.parameter_names, model.n_states
    (('profit', 'entry_cost'), 12)
    """

    def __init__(
        self,
        actions: Sequence[Any],
        states: Mapping[str, Any],
        features: Callable[..., Mapping[str, Any]] | None = None,
        *,
        discount: float,
        utility: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | Sequence[str] | None = None,
        available: Callable[..., Any] | None = None,
        terminal: Callable[..., Any] | None = None,
    ) -> None:
        actions = check_functions(actions, features, utility, parameters, available)
        _check_states(states, actions)
        if terminal is not None and not callable(terminal):
            raise ValueError("terminal must be a function of the states s and an action a.")
        if any(isinstance(state, Clock) for state in states.values()) and discount == 1:
            check_number("discount", discount)
        else:
            check_discount(discount)
        example: dict[str, np.ndarray] = {}
        for name, state in states.items():
            is_lag = isinstance(state, LaggedAction)
            example |= {name: as_labels(actions)[[0, -1]]} if is_lag else state._example(name)
        permanent = [name for name, state in states.items() if isinstance(state, Covariate)]
        calls = [(a,) for a in actions]
        start = find_parameters(example, calls, features, utility, parameters, permanent)
        self._set(actions=tuple(actions), _states=dict(states), discount=float(discount))
        self._set(features=features, utility=utility, available=available, terminal=terminal)
        self._set(n_states=math.prod(_n_values(state, actions) for state in states.values()))
        self._set(parameter_names=tuple(start), _start=tuple(start.values()))
        self._built_by(
            "DynamicModel",
            actions=actions,
            states=dict(states),
            features=features,
            discount=discount,
            utility=utility,
            parameters=None if utility is None else start,
            available=available,
            **({} if terminal is None else {"terminal": terminal}),
        )


def _n_values(state: StateVariable, actions: Sequence[Any]) -> int:
    """Count a variable's grid. A permanent column counts as one, since the data give its values."""
    if isinstance(state, Clock):
        return state.last - state.first + 1
    return len(actions) if isinstance(state, LaggedAction) else getattr(state, "_size", 1)


def check_discount(discount: Any) -> None:
    """Raise unless the discount factor makes an infinite horizon's value finite."""
    check_number("discount", discount, at_least=0)
    if discount >= 1:
        raise ValueError(
            f"discount={discount!r} must be below 1, or the value of an infinite horizon is not "
            "finite. For a very patient agent use 0.9999."
        )


def check_functions(
    actions: Any, features: Any, utility: Any, parameters: Any, available: Any
) -> list[Any]:
    """Check the arguments that describe the payoffs, and return the actions as a list."""
    actions = [a.item() if isinstance(a, np.generic) else a for a in actions]
    if len(actions) < 2 or len(set(actions)) < len(actions):
        raise ValueError(f"actions={actions} must list two or more distinct labels.")
    if (features is None) == (utility is None):
        raise ValueError("Give either features=, if utility is linear, or utility=.")
    if utility is None and parameters is not None:
        raise ValueError("parameters= goes with utility=. The keys of features name them.")
    functions = {"features": features, "utility": utility, "available": available}
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function of the states s and an action a.")
    return actions


def _check_states(states: Any, actions: list[Any]) -> None:
    if not isinstance(states, Mapping) or not states:
        raise ValueError("states must be a dict from column name to a state variable.")
    for name, state in states.items():
        if not isinstance(name, str) or not isinstance(state, StateVariable):
            raise ValueError(
                f"states[{name!r}] must have a column's name as its key, and be a Markov, tauchen, "
                "Renewal, Autoregression, LaggedAction(), Age, Deterministic or Permanent()."
            )
        if state.player is not None:
            raise ValueError(f"The state {name!r} names a player. Use DynamicGame for games.")
        if isinstance(state, Chain):
            state._check_actions(name, actions)
    if sum(isinstance(state, LaggedAction) for state in states.values()) > 1:
        raise ValueError("A model can have only one LaggedAction.")
    if sum(isinstance(state, Clock) for state in states.values()) > 1:
        raise ValueError("A model can have only one Age. Make another count a Deterministic.")
    names = [column for name, state in states.items() for column in state._columns(name)]
    if len(set(names)) < len(names):
        raise ValueError(f"A column belongs to two state variables: {names}.")


class _Recorder(Mapping[str, float]):
    """Stands in for the parameters, and notes which ones are looked up."""

    def __init__(self) -> None:
        self.seen: dict[str, float] = {}

    def __getitem__(self, name: str) -> float:
        return self.seen.setdefault(name, _DEFAULT_START)

    def __iter__(self) -> Iterator[str]:
        return iter(self.seen)

    def __len__(self) -> int:
        return len(self.seen)


def find_parameters(
    example: dict[str, np.ndarray],
    calls: Sequence[tuple[Any, ...]],
    features: Any,
    utility: Any,
    given: Any,
    permanent: Sequence[str] = (),
) -> dict[str, float]:
    """Return the parameters' names and starting values, by trying the functions on some states.

    Each of ``calls`` holds the arguments that follow the states. What the ``permanent`` columns
    hold is not yet known, so each kind of value is tried in them until the functions accept one.
    """
    kinds = itertools.product((float, int, bool, str), repeat=len(permanent))
    failures = []
    for choice in itertools.islice(kinds, _MOST_GUESSES):
        pairs = zip(permanent, choice, strict=True)
        guess: dict[str, np.ndarray] = {name: np.array([0, 1]).astype(kind) for name, kind in pairs}
        try:
            return _try_functions(example | guess, calls, features, utility, given)
        except (TypeError, IndexError) as error:
            failures.append(error)
    raise failures[0]


def _try_functions(
    example: dict[str, np.ndarray],
    calls: Sequence[tuple[Any, ...]],
    features: Any,
    utility: Any,
    given: Any,
) -> dict[str, float]:
    recorder = _Recorder()
    if given is not None:
        start = dict(given) if isinstance(given, Mapping) else dict.fromkeys(given, _DEFAULT_START)
        for name, value in start.items():
            check_number(f"parameters[{name!r}]", value)
    else:
        start = recorder.seen
    try:
        with np.errstate(all="ignore"):
            for call in calls:
                if utility is not None:
                    utility(dict(example), *call, recorder if given is None else dict(start))
                elif isinstance(terms := features(dict(example), *call), Mapping):
                    start |= dict.fromkeys(terms, 0.0)
                else:
                    raise ValueError("features must return a dict from parameter name to term.")
    except KeyError as error:
        raise ValueError(
            f"The model's function looks up {error}, but the states are {list(example)}"
            + (f" and the parameters are {list(start)}." if given is not None else ".")
        ) from error
    if not start or not all(isinstance(name, str) for name in start):
        raise ValueError("The model needs at least one parameter, and their names must be strings.")
    return start
