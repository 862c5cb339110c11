"""Ready-made single-agent models, written with the public interface alone."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from choicemodels.core._checks import check_number, check_option
from choicemodels.dynamic._autoregression import Autoregression
from choicemodels.dynamic._life_states import Age, Deterministic
from choicemodels.dynamic._model import DynamicModel
from choicemodels.dynamic._states import LaggedAction, Renewal, tauchen


def _bus_features(s: Mapping[str, Any], a: int) -> dict[str, Any]:
    return {"replacement_cost": -a, "maintenance_cost": -0.001 * (1 - a) * s["state"]}


def bus_replacement(
    n_states: int = 90, discount: float = 0.9999, increments: Any = None
) -> DynamicModel:
    """Rust's (1987) model of replacing a bus's engine.

    Keeping it (action 0) yields ``-0.001 * maintenance_cost * state``, and replacing it (action 1)
    yields ``-replacement_cost``. ``X`` has the column ``state``, the bin of mileage since the last
    replacement.

    Parameters
    ----------
    n_states : int, default=90
        The number of bins. Overflow stays in the last.
    discount : float, default=0.9999
        The discount factor.
    increments : sequence of float, optional
        The probabilities of moving 0, 1, 2, ... bins in a period. None has `fit` estimate them.

    Returns
    -------
    DynamicModel
        With the parameters ``replacement_cost`` and ``maintenance_cost``.
    """
    state = Renewal(n_states, reset=1, increments=increments)
    model = DynamicModel([0, 1], {"state": state}, _bus_features, discount=discount)
    return model._built_by(
        "bus_replacement", n_states=n_states, discount=discount, increments=state.increments
    )


def _entry_features(s: Mapping[str, Any], a: int) -> dict[str, Any]:
    if a == 0:
        return {}
    productivity = np.exp(s["w"])
    entering = 1 - s["a_prev"]
    return {
        "vp_0": productivity,
        "vp_1": s["z1"] * productivity,
        "vp_2": s["z2"] * productivity,
        "fc_0": 1.0,
        "fc_1": s["z3"],
        "ec_0": entering,
        "ec_1": entering * s["z4"],
    }


def entry_exit(
    discount: float = 0.95, finite_dependence: bool = True, *, n_grid: int = 6
) -> DynamicModel:
    """A firm's entry and exit, as in section 6.1 of Chen, Kasahara and Shimotsu (2026).

    An active firm (action 1) earns ``(vp_0 + vp_1 z1 + vp_2 z2) exp(w) + fc_0 + fc_1 z3 +
    (1 - a_prev) (ec_0 + ec_1 z4)``, so costs are negative. Each of ``w`` and ``z1`` to ``z4`` is an
    AR(1) with persistence 0.6 and standard normal shocks; ``w`` has an intercept of 0.2.

    Parameters
    ----------
    discount : float, default=0.95
        The discount factor.
    finite_dependence : bool, default=True
        If false, being active adds 0.3 to next period's ``w``.
    n_grid : int, default=6
        The points for each AR(1). Six give 15,552 states.

    Returns
    -------
    DynamicModel
        With the parameters ``vp_0`` to ``vp_2``, ``fc_0``, ``fc_1``, ``ec_0`` and ``ec_1``.
    """
    check_option("finite_dependence", finite_dependence, (True, False))
    states = {
        "w": tauchen(0.6, 1.0, n_grid, intercept=0.2 if finite_dependence else {0: 0.2, 1: 0.5}),
        **dict.fromkeys(["z1", "z2", "z3", "z4"], tauchen(0.6, 1.0, n_grid)),
        "a_prev": LaggedAction(),
    }
    return DynamicModel([0, 1], states, _entry_features, discount=discount)._built_by(
        "entry_exit", discount=discount, finite_dependence=finite_dependence, n_grid=n_grid
    )


def _brand_features(brands: tuple[Any, ...], s: Mapping[str, Any], a: Any) -> dict[str, Any]:
    intercepts = {f"brand[{brand}]": float(brand == a) for brand in brands[1:]}
    return intercepts | {"price": s[f"price_{a}"], "loyalty": s["previous"] == a}


def brand_choice(
    brands: Sequence[Any],
    n_grid: int = 5,
    discount: float = 0.99,
    *,
    process: str | Mapping[str, Any] = "ar",
) -> DynamicModel:
    """A household's repeated choice of brand, with loyalty and changing prices.

    Buying a brand yields its intercept, plus ``price`` times its price, plus ``loyalty`` if it was
    also the last one bought. ``X`` has the columns ``price_<brand>`` and ``previous``. With
    ``discount=0`` this is exactly a conditional logit.

    Parameters
    ----------
    brands : sequence
        The labels in ``y`` and ``previous``. The first is the base.
    n_grid : int, default=5
        The points for each price on which continuation values are computed.
    discount : float, default=0.99
        The discount factor from one purchase to the next.
    process : {"ar", "var"} or dict, default="ar"
        The prices' process, as in `Autoregression`: independent AR(1)s or a full VAR(1) for `fit`
        to estimate, or a known one.

    Returns
    -------
    DynamicModel
        With the parameters ``brand[<brand>]`` for all but the base, ``price`` and ``loyalty``.
    """
    if isinstance(brands, str):
        raise ValueError(f"brands must list the brands, not be the single string {brands!r}.")
    brands = [b.item() if isinstance(b, np.generic) else b for b in brands]
    prices = Autoregression([f"price_{brand}" for brand in brands], n_grid, process)
    states = {"prices": prices, "previous": LaggedAction()}
    model = DynamicModel(brands, states, partial(_brand_features, tuple(brands)), discount=discount)
    return model._built_by(
        "brand_choice", brands=brands, n_grid=n_grid, discount=discount, process=prices.process
    )


def _career_features(names: Mapping[Any, str], s: Mapping[str, Any], a: Any) -> dict[str, Any]:
    if names[a] == "school":
        return {
            "school": 1.0,
            "college": s["schooling"] >= 12,
            "school_age": s["age"] - 16,
            "school_entry": s["last"] != a,
        }
    if names[a] == "work":
        return {
            "work": 1.0,
            "work_schooling": s["schooling"] - 10,
            "work_experience": s["experience"],
            "work_entry": s["last"] != a,
        }
    return {}


def _rises_with(column: str, action: Any, s: Mapping[str, Any], a: Any) -> Any:
    return s[column] + (a == action)


def _career_available(school: Any, s: Mapping[str, Any], a: Any) -> Any:
    return (a != school) | (s["schooling"] < 20)


_CAREER_ACTIONS = ("home", "school", "work")


def career_choice(
    last_age: int = 65, discount: float = 0.95, *, actions: Sequence[Any] = _CAREER_ACTIONS
) -> DynamicModel:
    """A choice of home, school or work at each age from 16, after Keane and Wolpin (1997).

    Home yields 0. School yields ``school + college 1[schooling >= 12] + school_age (age - 16)``,
    and is open until 20 years are complete. Work yields ``work + work_schooling (schooling - 10) +
    work_experience experience``. Either adds its ``_entry`` if it was not the last action.

    ``X`` has the columns ``age``, ``schooling`` (7 to 20), ``experience`` (counted up to 10) and
    ``last``, all as they stand before the choice.

    Parameters
    ----------
    last_age : int, default=65
        The last age at which a choice is made.
    discount : float, default=0.95
        The discount factor.
    actions : sequence, default=("home", "school", "work")
        The labels of those three in ``y`` and ``last``.

    Returns
    -------
    DynamicModel
        With the eight parameters above.
    """
    check_number("last_age", last_age, at_least=16, integer=True)
    actions = [a.item() if isinstance(a, np.generic) else a for a in actions]
    if len(actions) != 3:
        raise ValueError(f"actions={actions} must label home, school and work, in that order.")
    _, school, work = actions
    states = {
        "age": Age(16, last_age),
        "schooling": Deterministic(range(7, 21), partial(_rises_with, "schooling", school)),
        "experience": Deterministic(range(11), partial(_rises_with, "experience", work)),
        "last": LaggedAction(),
    }
    features = partial(_career_features, dict(zip(actions, _CAREER_ACTIONS, strict=True)))
    available = partial(_career_available, school)
    model = DynamicModel(actions, states, features, available=available, discount=discount)
    return model._built_by("career_choice", last_age=last_age, discount=discount, actions=actions)
