from choicemodels import HDPRetirementSEM
from choicemodels.datasets import make_bargaining_couples
from tests.contract import Case


def couples(n, **design):
    X, y = make_bargaining_couples(n, params={"tau": 1.0}, random_state=0, **design)
    return X[["a_1", "a_2"]], y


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
]
