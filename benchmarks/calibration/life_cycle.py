"""Monte Carlo designs for life cycles and stopping."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.specs import CheckStudy, Design
from choicemodels import EMNPL
from choicemodels.datasets import make_career_choice
from choicemodels.dynamic import DynamicModel, Permanent, career_choice, tauchen

LAST_AGE = 40
PEOPLE = {"unit": "person", "time": "age"}
HOUSEHOLDS = {"unit": "household", "time": "year"}
SOLAR = {"adopt": 4.0, "sun": 1.0, "price": -1.5}

careers = partial(make_career_choice, last_age=LAST_AGE)
TWO_TYPES = careers(1, n_types=2, return_params=True)[2]
COMMON = [name for name in TWO_TYPES if ":" not in name]


def _solar_features(s, a, bend=0.0):
    return {"adopt": a, "sun": a * (s["sun"] + bend * s["sun"] ** 2), "price": a * s["price"]}


def _adopts(s, a):
    return a == 1


def solar(bend=0.0):
    """Households that wait for a low price, and adopt once."""
    states = {"price": tauchen(0.9, 0.4, 9, intercept=0.3), "sun": Permanent()}
    features = partial(_solar_features, bend=bend)
    return DynamicModel([0, 1], states, features, terminal=_adopts, discount=0.9)


def adopters(n, random_state, bend=0.0):
    rng = np.random.default_rng(random_state)
    states = {"price": rng.uniform(2, 5.5, n), "sun": rng.normal(size=n).round(1)}
    first = pd.DataFrame({"household": range(n), "year": 0, **states})
    world = EMNPL.from_params(SOLAR, solar(bend), **HOUSEHOLDS)
    return world.simulate(first, n_periods=12, random_state=rng)


def _people(n, seed):
    return careers(n, random_state=seed)


def _drafted(n, seed):
    """People to whom work pays more at 20 and 21 than at any other age."""
    plain = career_choice(LAST_AGE)

    def features(s, a):
        return plain.features(s, a) | {"bonus": (a == "work") * np.isin(s["age"], [20, 21])}

    shared = {"available": plain.available, "discount": plain.discount}
    model = DynamicModel(plain.actions, plain.states, features, **shared)
    X, _, truth = careers(n, n_periods=1, random_state=seed, return_params=True)
    world = EMNPL.from_params(truth | {"bonus": 1.0}, model, **PEOPLE)
    return world.simulate(X, n_periods=15, random_state=seed)


DESIGNS = [
    Design(
        "life-cycle-types",
        EMNPL(career_choice(LAST_AGE), n_types=2, common=COMMON, **PEOPLE),
        partial(careers, 2000, n_types=2),
        TWO_TYPES,
    ),
    Design(
        "life-cycle-discount",
        EMNPL(career_choice(LAST_AGE), estimate_discount=True, **PEOPLE),
        partial(careers, 2000, discount=0.85),
        careers(1, return_params=True)[2] | {"discount": 0.85},
    ),
    Design("stopping", EMNPL(solar(), **HOUSEHOLDS), partial(adopters, 2000), SOLAR),
]

CHECK_STUDIES = [
    CheckStudy(
        "life-cycle",
        EMNPL(career_choice(LAST_AGE), **PEOPLE),
        _people,
        _drafted,
        "work pays more at two ages",
    ),
    CheckStudy(
        "stopping",
        EMNPL(solar(), **HOUSEHOLDS),
        adopters,
        partial(adopters, bend=2.0),
        "the payoff bends in the permanent covariate",
    ),
]
