"""The description of a single agent's problem."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from choicemodels.core._checks import check_number
from choicemodels.dynamic._space._description import Description
from choicemodels.dynamic._space._product import StateSpace
from choicemodels.dynamic._space._variables import Chain
from choicemodels.dynamic._states import LaggedAction

_DEFAULT_START = 0.5


class DynamicModel(Description):
    """An infinite-horizon discrete choice problem with logit shocks.

    Each function is called with ``s``, a dict from column name to an array of states, and one
    action's label ``a``. It returns arrays of the same length, or scalars.

    Parameters
    ----------
    actions : sequence
        The labels that ``y`` holds: numbers or strings.
    states : dict
        From column of ``X`` to `Markov`, `tauchen`, `Renewal`, `Autoregression` or `LaggedAction`.
        They move independently given the action, and their transitions are never multiplied out.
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
    discount : float
        The discount factor, from 0 up to but not including 1.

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
    ) -> None:
        check_discount(discount)
        actions = check_functions(actions, features, utility, parameters, available)
        space = _check_states(states, actions)
        example = {} if space.lag_name is None else {space.lag_name: space.labels[[0, -1]]}
        for name, chain in space.chains.items():
            example |= chain._example(name)
        start = find_parameters(example, [(a,) for a in actions], features, utility, parameters)
        self._set(actions=tuple(actions), _states=dict(states), discount=float(discount))
        self._set(features=features, utility=utility, available=available, n_states=space.size)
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
        )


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


def _check_states(states: Any, actions: list[Any]) -> StateSpace:
    if not isinstance(states, Mapping) or not states:
        raise ValueError("states must be a dict from column name to a state variable.")
    for name, state in states.items():
        if not isinstance(name, str) or not isinstance(state, Chain | LaggedAction):
            raise ValueError(
                f"states[{name!r}] must have a column's name as its key, and be a Markov, tauchen, "
                "Renewal, Autoregression or LaggedAction()."
            )
        if state.player is not None:
            raise ValueError(f"The state {name!r} names a player. Use DynamicGame for games.")
        if isinstance(state, Chain):
            state._check_actions(name, actions)
    if sum(isinstance(state, LaggedAction) for state in states.values()) > 1:
        raise ValueError("A model can have only one LaggedAction.")
    space = StateSpace(states, actions)
    if len(set(space.names)) < len(space.names):
        raise ValueError(f"A column belongs to two state variables: {space.names}.")
    return space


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
) -> dict[str, float]:
    """Return the parameters' names and starting values, by trying the functions on some states.

    Each of ``calls`` holds the arguments that follow the states.
    """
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
