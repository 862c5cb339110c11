from functools import partial

from choicemodels import EMNPL
from choicemodels.datasets import make_career_choice
from choicemodels.dynamic import career_choice
from tests.contract import Case

CASES = [
    Case(
        "emnpl-careers",
        EMNPL(career_choice(24), unit="person", time="age"),
        partial(make_career_choice, 200, n_periods=7, last_age=24, random_state=0),
        None,
        None,
        "last",
    ),
]
