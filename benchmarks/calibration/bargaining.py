"""Monte Carlos of the bargaining model, on the design of Rosá and Wei's appendix C.2."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.specs import CheckStudy, Design
from choicemodels import HDPRetirementSEM
from choicemodels.datasets import make_bargaining_couples

TRUTH = make_bargaining_couples(1, return_params=True)[2]
OWN = {"features_1": ["a_1", "b_1"], "features_2": ["a_2", "b_2"]}
# Spouse 1's retirement is timed by both shapes, though delta is within 1e-9 of 1.
TINY = {
    "alpha_1": 6.5,
    "alpha_2": 0.8,
    "beta_1[intercept]": -19.0,
    "beta_2[intercept]": -2.0,
    "delta": 1 + 1e-10,
    "tau": 0.4,
}


def design(name, replications=400, interval=None, **arguments):
    model = HDPRetirementSEM(interval=interval, **OWN, **arguments)
    generate = partial(make_bargaining_couples, 1000, interval=interval)
    return Design(name, model, generate, TRUTH, replications, check_start=model.method == "mle")


def late_entrants(random_state):
    """Simulate from time zero, and keep the couples who both work at month 0, 18 or 36."""
    rng = np.random.default_rng(random_state)
    X, y = make_bargaining_couples(2000, random_state=rng)
    X["entry"] = rng.choice([0.0, 18.0, 36.0], len(X))
    seen = y[["time_1", "time_2"]].min(axis=1) > X["entry"]
    return X[seen], y[seen]


def tiny_premium(random_state):
    model = HDPRetirementSEM.from_params(TINY, interval=2)
    return model.simulate(pd.DataFrame(index=range(1000)), random_state=random_state)


def monthly(n, seed):
    return make_bargaining_couples(n, interval=1, random_state=seed)


def exact(n, seed):
    return make_bargaining_couples(n, random_state=seed)


def pension_age(generate, n, seed):
    """Half of the wives who would work past month 30 retire in the half year before."""
    X, y = generate(n, seed)
    rng = np.random.default_rng([seed, 1])
    moved = (y["time_1"] > 30) & (rng.random(n) < 0.5)
    times = rng.uniform(24, 30, moved.sum())
    y.loc[moved, "time_1"] = np.ceil(times) if generate is monthly else times
    y.loc[moved, "event_1"] = 1
    return X, y


CHECK_STUDIES = [
    CheckStudy(
        f"bargaining-{generate.__name__}",
        HDPRetirementSEM(method="mle", interval=interval, **OWN),
        generate,
        partial(pension_age, generate),
        "a jump in one spouse's hazard at a pension age",
        sizes=(200, 1000, 5000),
    )
    for generate, interval in [(exact, None), (monthly, 1)]
]

DESIGNS = [
    design("bargaining"),
    design("bargaining-mle", method="mle"),
    design("bargaining-monthly-mle", interval=1, method="mle"),
    design("bargaining-augmented", 100, m_step="augmented"),
    Design("bargaining-entry", HDPRetirementSEM(entry="entry", **OWN), late_entrants, TRUTH),
    Design("bargaining-tiny-premium", HDPRetirementSEM(interval=2), tiny_premium, TINY),
]
