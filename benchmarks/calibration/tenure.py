"""Job lengths and wage growth."""

from functools import partial

import numpy as np

from benchmarks.specs import CheckStudy, Design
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
        replications=100,
    ),
    design(
        "tenure-wages",
        TenureWageFGNLS(features=["schooling"], wage_features=[]),
        make_careers,
        replications=100,
        check_start=False,
    ),
    design(
        "tenure-intervals",
        FirstPassageTenure(entry="entry", unit="worker"),
        partial(make_jobs, interval=0.5),
    ),
    design(
        "tenure-unseen",
        TenureWageFGNLS(features=["schooling"], wage_features=[], length=None, job=None),
        partial(make_careers, 4000, years=6),
        replications=100,
        check_start=False,
    ),
]


def jobs(n, seed, **options):
    return make_jobs(n, random_state=seed, **options)


def unlike_workers(n, seed, **options):
    return jobs(n, seed, params={"sigma_omega": 1.0, "sigma_pi": 0.5}, **options)


def exponential_lengths(n, seed):
    X, y = jobs(n, seed)
    further = np.random.default_rng(seed).exponential(3.0, len(X))
    return X, y.assign(length=X["entry"] + np.minimum(further, 12), completed=further < 12)


def careers(n, seed):
    return make_careers(n, years=6, random_state=seed)


def layoffs(n, seed):
    X, y = careers(n, seed)
    laid_off = (X.groupby("worker")["job"].diff() > 0) & (X["tenure"].shift() > 3)
    return X, y - 0.1 * laid_off.groupby(X["worker"]).cumsum()


_JOBS = FirstPassageTenure(entry="entry", features=["schooling"])
_WAGES = {"features": ["schooling"], "wage_features": []}
_LAYOFFS = "wages fall by a tenth after jobs of over three years"

CHECK_STUDIES = [
    CheckStudy("tenure-jobs", _JOBS, jobs, unlike_workers, "workers have effects"),
    CheckStudy(
        "tenure-intervals",
        _JOBS,
        partial(jobs, interval=0.25),
        partial(unlike_workers, interval=0.25),
        "workers have effects",
    ),
    CheckStudy(
        "tenure-effects",
        FirstPassageTenure(entry="entry", unit="worker", random_effects=True, n_nodes=10),
        partial(jobs, params={"sigma_omega": 0.4, "sigma_pi": 0.3}),
        exponential_lengths,
        "the hazard is constant",
        sizes=(100, 400),
    ),
    CheckStudy("tenure-wages", TenureWageFGNLS(**_WAGES), careers, layoffs, _LAYOFFS, (200, 2000)),
    CheckStudy(
        "tenure-unseen",
        TenureWageFGNLS(**_WAGES, length=None, job=None),
        careers,
        layoffs,
        _LAYOFFS,
        sizes=(200, 2000),
    ),
]
