"""Job lengths and wage growth."""

from functools import partial

from benchmarks.specs import Design
from choicemodels import FirstPassageTenure, TenureWageFGNLS
from choicemodels.datasets import make_careers, make_jobs


def design(name, estimator, generate, **options):
    truth = generate(random_state=0, return_params=True)[2]
    return Design(name, estimator, generate, truth, **options)


DESIGNS = [
    design("tenure-jobs", FirstPassageTenure(entry="entry", unit="worker"), make_jobs),
    design(
        "tenure-effects",
        FirstPassageTenure(entry="entry", unit="worker", random_effects=True),
        partial(make_jobs, 500, jobs_per_worker=4, params={"sigma_omega": 0.4, "sigma_pi": 0.3}),
    ),
    design(
        "tenure-wages",
        TenureWageFGNLS(features=["schooling"], wage_features=[]),
        make_careers,
        check_start=False,
    ),
]
