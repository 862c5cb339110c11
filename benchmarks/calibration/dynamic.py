"""Monte Carlo designs for single-agent EM-NPL."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.specs import CheckStudy, Design
from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice, make_bus_replacement, make_entry_exit
from choicemodels.dynamic import (
    DynamicModel,
    LaggedAction,
    brand_choice,
    bus_replacement,
    entry_exit,
    tauchen,
)


def design(name, estimator, make, replications=400, **options):
    truth = make(1, **options, return_params=True)[2]
    return Design(name, estimator, partial(make, **options), truth, replications)


FIRMS = {"unit": "firm", "time": "year"}
HOUSEHOLDS = {"unit": "household", "time": "trip", "n_types": 2, "common": ["loyalty"]}
BUSES = {"unit": "bus", "time": "month"}
COSTS = {"replacement_cost": 5.0, "maintenance_cost": 60.0}


def few_moves(random_state):
    """Many buses, of which only a hundred are seen in two consecutive months."""
    world = EMNPL.from_params(COSTS, bus_replacement(40, 0.95, [0.3, 0.5, 0.2]), **BUSES)
    X, y = world.simulate(n_units=20_000, n_periods=2, random_state=random_state)
    return X.assign(month=X["month"].where(X["bus"] < 100, 2 * X["month"])), y


def shop_features(s, a):
    return {"profit": a * s["z"], "rent": -a, "entry": -a * (1 - s["last"])}


SHOPS = DynamicModel(
    [0, 1], {"z": tauchen(0.6, 1.0, 6), "last": LaggedAction()}, shop_features, discount=0.95
)
VARYING = FIRMS | {"n_types": 2, "common": ["entry"], "type_features": ["size"]}
SHOP_TYPES = {
    **{"type_1:profit": 1.2, "type_1:rent": -0.4, "type_2:profit": 0.4, "type_2:rent": 0.9},
    **{"type_2:share[intercept]": -1.0, "type_2:share[size]": 1.5, "entry": 1.5},
}


def varying_shares(random_state):
    rng = np.random.default_rng(random_state)
    first = pd.DataFrame({"firm": range(1000), "year": 0, "z": 0.0, "last": 0})
    first["size"] = rng.normal(size=1000)
    world = EMNPL.from_params(SHOP_TYPES, SHOPS, **VARYING)
    return world.simulate(first, n_periods=12, random_state=rng)


def firms(n_types, n, seed, trend=False):
    X, y = make_entry_exit(n, n_types=n_types, n_grid=3, random_state=seed)
    if trend:
        late = X["year"] > X["year"].max() - 5
        y = y.mask(late & (np.random.default_rng(seed).random(len(y)) < 1 / 3), 0)
        X["a_prev"] = y.groupby(X["firm"]).shift().fillna(X["a_prev"]).astype(int)
    return X, y


DESIGNS = [
    design("emnpl-bus", EMNPL(bus_replacement(), unit="bus", time="month"), make_bus_replacement),
    design("emnpl-one-type", EMNPL(entry_exit(), **FIRMS), make_entry_exit, n_types=1),
    design("emnpl-three-types", EMNPL(entry_exit(), **FIRMS, n_types=3), make_entry_exit),
    design(
        "emnpl-brands",
        EMNPL(brand_choice(["a", "b", "c"], process="var"), **HOUSEHOLDS),
        make_brand_choice,
        replications=100,
        n_types=2,
        process="var",
    ),
    Design("emnpl-few-moves", EMNPL(bus_replacement(40, 0.95), **BUSES), few_moves, COSTS),
    Design(
        "emnpl-discount",
        EMNPL(bus_replacement(40), **BUSES, estimate_discount=True),
        partial(make_bus_replacement, 1000, n_states=40, discount=0.85, **COSTS),
        COSTS | {"discount": 0.85},
    ),
    Design("emnpl-type-features", EMNPL(SHOPS, **VARYING), varying_shares, SHOP_TYPES),
]

CHECK_STUDIES = [
    CheckStudy(
        "emnpl-agent",
        EMNPL(entry_exit(n_grid=3), **FIRMS),
        partial(firms, 1),
        partial(firms, 3),
        "three types, fitted as one",
        sizes=(100, 1000, 10_000),
    ),
    CheckStudy(
        "emnpl-types",
        EMNPL(entry_exit(n_grid=3), **FIRMS, n_types=2),
        partial(firms, 2),
        partial(firms, 2, trend=True),
        "a third of active firms shut in the last five years",
        sizes=(300, 3000),
    ),
]
