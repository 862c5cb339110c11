"""Monte Carlo designs for `BMPHRegressor`. Its paper has none, so these are `make_bmph`'s."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.specs import CheckStudy, Design
from choicemodels import BMPHRegressor
from choicemodels.datasets import make_bmph

AGES = ("age_1", "age_2")


def design(name, n, replications=400, n_features=2, n_varying=0, censor_at_first=False, **model):
    model = {"interval": 1.0, **model}
    generate = partial(make_bmph, n, n_features=n_features, n_varying=n_varying, **model)
    paths = {f"z{j + 1}": [f"z{j + 1}_t{p}" for p in range(1, 11)] for j in range(n_varying)}
    estimator = BMPHRegressor(time_varying=paths, censor_at_first=censor_at_first, **model)
    truth = generate(random_state=0, return_params=True)[2]
    return Design(name, estimator, generate, truth, replications)


DESIGNS = [
    design("bmph", 1000),
    design("bmph-exact", 1000, interval=None),
    design("bmph-censor-at-first", 2000, censor_at_first=True),
    design("bmph-piecewise", 5000, n_varying=1, baseline="piecewise"),
    design("bmph-shared", 2000, frailty="shared"),
    design("bmph-lognormal", 5000, 100, n_features=1, n_varying=2, frailty="lognormal"),
    design("bmph-discrete", 5000, 100, n_features=1, n_varying=2, frailty="discrete", joint=False),
    design(
        "bmph-entry-frailty-spillover",
        3000,
        entry=AGES,
        baseline="gompertz",
        frailty="gamma",
        spillover=True,
        interval=None,
    ),
    design("bmph-entry-spillover-grouped", 1000, entry=AGES, spillover=True),
]


def couples(n, seed, **model):
    return make_bmph(n, random_state=seed, **model)


def inspected(n, seed, **model):
    """Couples seen only at visits, which come at random times for each couple."""
    X, y = couples(n, seed, interval=None, **model)
    gaps = np.random.default_rng([seed, 1]).uniform(0.3, 2.5, (n, 34))
    visits = np.minimum(np.cumsum(np.c_[np.zeros(n), gaps], axis=1), 10)
    bounds = {}
    for k in (1, 2):
        time, ended = y[[f"time_{k}"]].to_numpy(), y[f"event_{k}"] == 1
        bounds[f"lower_{k}"] = np.where(ended, np.where(visits < time, visits, 0).max(axis=1), 10)
        after = np.where(visits >= time, visits, np.inf).min(axis=1)
        bounds[f"upper_{k}"] = np.where(ended, after, np.inf)
    return X, pd.DataFrame(bounds)


LATE = {"entry": AGES, "interval": None, "joint": False, "baseline": "gompertz"}

CHECK_STUDIES = [
    CheckStudy(
        "bmph",
        BMPHRegressor(interval=1),
        couples,
        partial(couples, baseline="piecewise"),
        "the hazards double in the seventh period",
    ),
    CheckStudy(
        "bmph-entry",
        BMPHRegressor(**LATE),
        partial(couples, **LATE),
        partial(couples, spillover=True, frailty="shared", **LATE),
        "the spouses share a frailty, and one exit hastens the other",
    ),
    CheckStudy(
        "bmph-visits",
        BMPHRegressor(joint=False),
        partial(inspected, joint=False),
        inspected,
        "a couple hazard ends both spells",
    ),
]
