import numpy as np
import pandas as pd

from choicemodels import HDPRetirementSEM
from choicemodels.datasets import make_bargaining_couples
from tests.contract import Case


def couples(n, **design):
    X, y = make_bargaining_couples(n, params={"tau": 1.0}, random_state=0, **design)
    return X[["a_1", "a_2"]], y


def late_entrants(n, params, rng, follow_up=120):
    """Draw couples from time zero, and discard those who are not both at work at their entry."""
    X = pd.DataFrame(rng.standard_normal((n, 4)), columns=["a_1", "b_1", "a_2", "b_2"])
    X["entry"] = rng.choice([0.0, 12.0, 24.0, 36.0], n)
    model = HDPRetirementSEM.from_params(params)
    y = model.simulate(X, random_state=rng, censoring=X["entry"] + follow_up)[1]
    seen = y[["time_1", "time_2"]].min(axis=1) > X["entry"]
    return X[seen].reset_index(drop=True), y[seen].reset_index(drop=True)


def entrants(n):
    params = make_bargaining_couples(1, params={"tau": 1.0}, return_params=True)[2]
    X, y = late_entrants(n, params, np.random.default_rng(0))
    return X[["a_1", "a_2", "entry"]], y


OWN = {"features_1": ["a_1"], "features_2": ["a_2"]}

CASES = [
    Case(
        "bargaining",
        HDPRetirementSEM(random_state=0),
        lambda: couples(300),
        covariate="a_1",
    ),
    Case(
        "bargaining-grouped",
        HDPRetirementSEM(interval=6, method="mle", **OWN),
        lambda: couples(300, interval=6),
        covariate="a_2",
        by_position=HDPRetirementSEM(interval=6, method="mle", features_1=[0], features_2=[1]),
    ),
    Case(
        "bargaining-entry",
        HDPRetirementSEM(entry="entry", **OWN),
        lambda: entrants(400),
        covariate="a_1",
        by_position=HDPRetirementSEM(entry=2, features_1=[0], features_2=[1]),
    ),
]
