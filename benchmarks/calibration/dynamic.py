"""Monte Carlo designs for single-agent EM-NPL."""

from functools import partial

from benchmarks.specs import Design
from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice, make_bus_replacement, make_entry_exit
from choicemodels.dynamic import brand_choice, bus_replacement, entry_exit


def design(name, estimator, make, **options):
    truth = make(1, **options, return_params=True)[2]
    return Design(name, estimator, partial(make, **options), truth)


FIRMS = {"unit": "firm", "time": "year"}
HOUSEHOLDS = {"unit": "household", "time": "trip", "n_types": 2, "common": ["loyalty"]}

DESIGNS = [
    design("emnpl-bus", EMNPL(bus_replacement(), unit="bus", time="month"), make_bus_replacement),
    design("emnpl-one-type", EMNPL(entry_exit(), **FIRMS), make_entry_exit, n_types=1),
    design("emnpl-three-types", EMNPL(entry_exit(), **FIRMS, n_types=3), make_entry_exit),
    design(
        "emnpl-brands",
        EMNPL(brand_choice(["a", "b", "c"], process="var"), **HOUSEHOLDS),
        make_brand_choice,
        n_types=2,
        process="var",
    ),
]
