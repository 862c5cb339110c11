"""Simulated panels from the ready-made single-agent dynamic models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number, check_option
from choicemodels.core._parallel import as_generator, spawn_seeds
from choicemodels.dynamic import EMNPL, brand_choice, bus_replacement, career_choice, entry_exit

_ENTRY_TYPES = (
    (1.5, 1.5, -0.3, -0.3, -0.2, -0.3, -1.0),
    (0.2, 0.2, -0.2, -3.5, -2.0, -0.5, -3.0),
    (0.8, 0.8, -1.0, -1.5, -0.8, -3.0, -1.0),
)

_CAREER = {
    "school": 0.3,
    "college": -1.5,
    "school_age": -0.25,
    "school_entry": -2.0,
    "work": -0.8,
    "work_schooling": 0.15,
    "work_experience": 0.1,
    "work_entry": -1.0,
}
# The intercepts of a second type, which likes school more and work less.
_STUDIOUS = {"school": 2.5, "work": -1.8}


def _with_types(types: Sequence[Mapping[str, float]], sizes: Any) -> dict[str, float]:
    """Name each type's values, with shares proportional to ``sizes``."""
    if len(types) == 1:
        return {name: float(value) for name, value in types[0].items()}
    return {
        f"type_{m + 1}:{name}": float(value)
        for m, own in enumerate(types)
        for name, value in {**own, "share": sizes[m] / sum(sizes)}.items()
    }


def make_bus_replacement(
    n: int = 100,
    *,
    n_periods: int = 120,
    replacement_cost: float = 10.0,
    maintenance_cost: float = 2.3,
    n_states: int = 90,
    discount: float = 0.9999,
    increments: Sequence[float] = (0.39, 0.595, 0.015),
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate a fleet of buses that start with new engines, near Rust's (1987) estimates.

    Parameters
    ----------
    n, n_periods : int
        The numbers of buses and months.
    replacement_cost, maintenance_cost : float
        The true parameters.
    n_states, discount, increments
        As in `bus_replacement`.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        Columns ``bus``, ``month`` and ``state``.
    y : pandas.Series
        1 where the engine is replaced.
    params : dict
        Only with ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    params = {"replacement_cost": replacement_cost, "maintenance_cost": maintenance_cost}
    model = bus_replacement(n_states, discount, increments)
    truth = EMNPL.from_params(params, model, unit="bus", time="month")
    first = pd.DataFrame({"bus": np.arange(n), "month": 0, "state": 0})
    rng = as_generator(spawn_seeds(random_state, 1)[0])
    X, y = truth.simulate(first, n_periods=n_periods, random_state=rng)
    return (X, y.rename("replace"), params)[: 2 + return_params]


def make_entry_exit(
    n: int = 5000,
    *,
    n_periods: int = 20,
    n_types: int = 3,
    discount: float = 0.95,
    finite_dependence: bool = True,
    n_grid: int = 6,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate the firms of section 6.1 of Chen, Kasahara and Shimotsu (2026).

    Each firm starts from its type's stationary distribution.

    Parameters
    ----------
    n, n_periods : int
        The numbers of firms and years.
    n_types : {1, 2, 3}, default=3
        How many of the paper's types to use. Their shares are proportional to 0.5, 0.3 and 0.2.
    discount, finite_dependence, n_grid
        As in `entry_exit`.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        Columns ``firm``, ``year``, ``w``, ``z1`` to ``z4`` and ``a_prev``.
    y : pandas.Series
        1 where the firm is active.
    params : dict
        Only with ``return_params``.
    """
    check_number("n_types", n_types, at_least=1, below=4, integer=True)
    model = entry_exit(discount, finite_dependence, n_grid=n_grid)
    types = [dict(zip(model.parameter_names, own, strict=True)) for own in _ENTRY_TYPES[:n_types]]
    params = _with_types(types, (0.5, 0.3, 0.2)[:n_types])
    truth = EMNPL.from_params(params, model, unit="firm", time="year", n_types=n_types)
    X, y = truth.simulate(n_units=n, n_periods=n_periods, random_state=as_generator(random_state))
    return (X, y.rename("active"), params)[: 2 + return_params]


def make_brand_choice(
    n: int = 500,
    *,
    n_periods: int = 50,
    brands: Sequence[Any] = ("a", "b", "c"),
    n_types: int = 1,
    n_grid: int = 5,
    discount: float = 0.99,
    process: str = "ar",
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate households that differ in their favourite brands and in their response to prices.

    ``loyalty`` is 1 for every type, and is named as a ``common`` parameter.

    Parameters
    ----------
    n, n_periods : int
        The numbers of households and of purchases by each.
    brands, n_grid, discount
        As in `brand_choice`.
    n_types : int, default=1
        The number of types.
    process : {"ar", "var"}, default="ar"
        Whether prices are independent, or respond to each other and have correlated shocks.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        Columns ``household``, ``trip``, ``price_<brand>`` and ``previous``.
    y : pandas.Series
        The brand bought.
    params : dict
        Only with ``return_params``.
    """
    check_number("n_types", n_types, at_least=1, integer=True)
    check_option("process", process, ("ar", "var"))
    d = len(brands)
    coefficients = np.diag(np.linspace(0.4, 0.7, d))
    covariance = 0.04 * np.eye(d)
    if process == "var":
        coefficients = coefficients + 0.15 * np.roll(np.eye(d), 1, 1)
        covariance = covariance + 0.02
    intercept = (np.eye(d) - coefficients) @ np.linspace(1.0, 1.3, d)
    prices = {"intercept": intercept, "coefficients": coefficients, "covariance": covariance}
    model = brand_choice(brands, n_grid, discount, process=prices)
    types = []
    for m in range(n_types):
        # Once every brand has had its devotees, the next types like two.
        taste = 1.2 * (np.arange(d) == m % d) + (m >= d) * (np.arange(d) == (m + m // d) % d)
        values = [*(taste[1:] - taste[0]), -1.5 - m % 3]
        types.append(dict(zip(model.parameter_names[:-1], values, strict=True)))
    params = _with_types(types, np.linspace(2.0, 1.0, n_types)) | {"loyalty": 1.0}
    roles = {"unit": "household", "time": "trip", "n_types": n_types, "common": ["loyalty"]}
    truth = EMNPL.from_params(params, model, **roles)
    X, y = truth.simulate(n_units=n, n_periods=n_periods, random_state=as_generator(random_state))
    return (X, y.rename("brand"), params)[: 2 + return_params]


def make_career_choice(
    n: int = 1000,
    *,
    n_periods: int = 15,
    n_types: int = 1,
    last_age: int = 65,
    discount: float = 0.95,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate people who choose home, school or work from age 16, as in `career_choice`.

    Each starts in school, with 9, 10 or 11 years of it and no experience.

    Parameters
    ----------
    n, n_periods : int
        The number of people, and of years for which each is followed, up to ``last_age``.
    n_types : {1, 2}, default=1
        With two, 40% like school more and work less. The types differ in the intercepts ``school``
        and ``work``; the other parameters are named as ``common`` ones.
    last_age, discount
        As in `career_choice`.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        Columns ``person``, ``age``, ``schooling``, ``experience`` and ``last``.
    y : pandas.Series
        The choice: "home", "school" or "work".
    params : dict
        Only with ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    check_number("n_types", n_types, at_least=1, below=3, integer=True)
    common = {name: value for name, value in _CAREER.items() if name not in _STUDIOUS}
    types = [{name: _CAREER[name] for name in _STUDIOUS}, _STUDIOUS][:n_types]
    params = _with_types(types, (0.6, 0.4)) | common
    roles = {"unit": "person", "time": "age", "n_types": n_types, "common": list(common)}
    truth = EMNPL.from_params(params, career_choice(last_age, discount), **roles)
    rng = as_generator(spawn_seeds(random_state, 1)[0])
    schooling = rng.choice([9, 10, 11], n, p=[0.25, 0.65, 0.1])
    first = {"age": 16, "schooling": schooling, "experience": 0, "last": "school"}
    people = pd.DataFrame({"person": np.arange(n), **first})
    X, y = truth.simulate(people, n_periods=n_periods, random_state=rng)
    return (X, y.rename("choice"), params)[: 2 + return_params]
