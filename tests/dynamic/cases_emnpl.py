from functools import partial

from sklearn.base import clone

from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice, make_bus_replacement, make_entry_exit
from choicemodels.dynamic import brand_choice, bus_replacement, entry_exit
from tests.contract import Case


def case(name, estimator, data, lag):
    return Case(name, estimator, data, None, clone(estimator).set_params(unit=0, time=1), lag)


CASES = [
    case(
        "emnpl-bus",
        EMNPL(bus_replacement(30), unit="bus", time="month"),
        partial(
            make_bus_replacement,
            60,
            n_periods=40,
            n_states=30,
            replacement_cost=5,
            maintenance_cost=30,
            random_state=0,
        ),
        "state",
    ),
    case(
        "emnpl-discount",
        EMNPL(bus_replacement(12, 0.5), unit="bus", time="month", estimate_discount=True),
        partial(
            make_bus_replacement,
            1000,
            n_periods=50,
            n_states=12,
            replacement_cost=6,
            maintenance_cost=400,
            discount=0.75,
            random_state=0,
        ),
        "state",
    ),
    case(
        "emnpl-types",
        EMNPL(
            entry_exit(n_grid=3),
            unit="firm",
            time="year",
            n_types=2,
            common=["vp_2"],
            random_state=0,
        ),
        partial(make_entry_exit, 600, n_periods=12, n_types=2, n_grid=3, random_state=0),
        "a_prev",
    ),
    case(
        "emnpl-type-features",
        EMNPL(
            entry_exit(n_grid=2),
            unit="firm",
            time="year",
            n_types=2,
            common=["vp_1", "vp_2", "fc_1", "ec_1"],
            type_features=["z3"],
            random_state=0,
        ),
        partial(make_entry_exit, 500, n_periods=10, n_types=2, n_grid=2, random_state=0),
        "a_prev",
    ),
    case(
        "emnpl-brands",
        EMNPL(brand_choice([0, 1, 2], process="var"), unit="household", time="trip"),
        partial(
            make_brand_choice, 80, n_periods=12, brands=[0, 1, 2], process="var", random_state=0
        ),
        "previous",
    ),
]
