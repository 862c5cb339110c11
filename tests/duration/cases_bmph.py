from functools import partial

from choicemodels import BMPHRegressor
from choicemodels.datasets import make_bmph
from tests.contract import Case

PIECEWISE = {"baseline": "piecewise", "joint": False, "frailty": "shared"}
LATE = {"baseline": "gompertz", "joint": False, "spillover": True, "frailty": "gamma"}

CASES = [
    Case("bmph", BMPHRegressor(interval=1), partial(make_bmph, 500, random_state=0), "x1"),
    Case(
        "bmph-piecewise-frailty",
        BMPHRegressor(
            interval=1, time_varying={"z1": [f"z1_t{p}" for p in range(1, 11)]}, **PIECEWISE
        ),
        partial(make_bmph, 600, n_varying=1, random_state=0, **PIECEWISE),
        "x1",
        BMPHRegressor(interval=1, time_varying={"z1": list(range(2, 12))}, **PIECEWISE),
    ),
    Case(
        "bmph-entry-spillover",
        BMPHRegressor(entry=("age_1", "age_2"), **LATE),
        partial(make_bmph, 500, entry=("age_1", "age_2"), interval=None, random_state=0, **LATE),
        "x1",
        BMPHRegressor(entry=(2, 3), **LATE),
    ),
]
