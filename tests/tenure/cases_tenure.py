from functools import partial

from choicemodels import FirstPassageTenure, TenureWageFGNLS
from choicemodels.datasets import make_careers, make_jobs
from tests.contract import Case

EFFECTS = {"sigma_omega": 0.4, "sigma_pi": 0.3}

CASES = [
    Case(
        "tenure-jobs",
        FirstPassageTenure(entry="entry", features=["schooling"]),
        partial(make_jobs, 200, random_state=0),
        covariate="schooling",
        by_position=FirstPassageTenure(entry=1, features=[2]),
        lag="entry",
    ),
    Case(
        "tenure-effects",
        FirstPassageTenure(entry="entry", unit="worker", random_effects=True, n_nodes=9),
        partial(make_jobs, 100, params=EFFECTS, random_state=0),
        covariate="schooling",
        by_position=FirstPassageTenure(entry=1, unit=0, random_effects=True, n_nodes=9),
    ),
    Case(
        "tenure-wages",
        TenureWageFGNLS(features=["schooling"], wage_features=["experience"]),
        partial(make_careers, 300, years=6, random_state=0),
        covariate="schooling",
        by_position=TenureWageFGNLS(
            unit=0, time=1, job=2, tenure=3, length=4, completed=5, features=[6], wage_features=[7]
        ),
        lag="tenure",
    ),
    Case(
        "tenure-unseen",
        TenureWageFGNLS(features=["schooling"], wage_features=[], length=None, job=None),
        partial(make_careers, 200, years=4, params={"omega[intercept]": -0.5}, random_state=0),
        covariate="schooling",
        by_position=TenureWageFGNLS(
            unit=0, time=1, job=None, tenure=3, length=None, features=[6], wage_features=[]
        ),
        lag="tenure",
    ),
]
