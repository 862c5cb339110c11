from sklearn.base import clone

from choicemodels import EMNPL
from choicemodels.datasets import make_career_choice
from choicemodels.dynamic import career_choice
from tests.contract import Case

CODES = {"home": 0, "school": 1, "work": 2}


def coded_careers():
    X, y = make_career_choice(200, n_periods=7, last_age=24, random_state=0)
    X.insert(1, "year", X["age"] - 16)
    return X.assign(last=X["last"].map(CODES)), y.map(CODES)


CAREERS = EMNPL(career_choice(24, actions=[0, 1, 2]), unit="person", time="year")
CASES = [
    Case(
        "emnpl-careers",
        CAREERS,
        coded_careers,
        None,
        clone(CAREERS).set_params(unit=0, time=1),
        "last",
    ),
]
