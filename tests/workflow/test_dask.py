"""Parallel work runs unchanged on a Dask cluster of worker processes, which the tests start."""

import os
import signal
from functools import partial

import joblib
import pytest
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import choicemodels as cm
from choicemodels.datasets import load_danish_couples
from tests.contract import all_cases
from tests.core.toys import logit_data

X, y = load_danish_couples("senior")
HAZARDS = cm.BMPHRegressor(interval=1, random_state=0, n_jobs=2)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options)
    with cluster, Client(cluster) as client:
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def bootstrap():
    model = clone(HAZARDS).set_params(cov_type="bootstrap", n_bootstrap=8, joint=False)
    return model.fit(X, y).bootstrap_params_


def restarts():
    case = next(case for case in all_cases() if getattr(case.estimator, "n_types", 1) > 1)
    return clone(case.estimator).set_params(n_init=3, n_jobs=2).fit(*case.data()).params_


def monte_carlo():
    model = clone(HAZARDS).fit(X, y)
    design = partial(model.simulate, X)
    return cm.monte_carlo(
        HAZARDS, design, model.params_, n_replications=4, n_jobs=2, random_state=0
    ).estimates


def grid_search():
    search = GridSearchCV(HAZARDS, {"joint": [False, True]}, cv=2, n_jobs=2)
    return search.fit(X, y).cv_results_["mean_test_score"]


@pytest.mark.parametrize("work", [bootstrap, restarts, monte_carlo, grid_search])
def test_results_equal_the_serial_run(client, work):
    with joblib.parallel_config(backend="sequential"):
        serial = work()
    before = tasks_run(client)
    with joblib.parallel_config(backend="dask"):
        assert_allclose(work(), serial, rtol=1e-7)
    assert tasks_run(client) > before


def design_that_kills_its_worker(marker, victim, random_state):
    """Kill the worker that first draws the sample ``victim``."""
    if random_state == victim and not marker.exists():
        marker.write_text(str(get_worker().address))
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    X, outcome = logit_data(random_state=random_state)
    return X[["a"]], X[["b"]].gt(0).assign(outcome=outcome > 0)


def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    def study(victim):
        design = partial(design_that_kills_its_worker, tmp_path / "killed", victim)
        options = {"n_replications": 12, "n_jobs": 2, "random_state": 0}
        return cm.monte_carlo(cm.SchmidtStrauss(), design, {"rho": 0.0}, **options)

    with joblib.parallel_config(backend="sequential"):
        serial = study(None)
    with joblib.parallel_config(backend="dask"):
        survived = study(serial.replications["seed"][6])
    assert (tmp_path / "killed").read_text().startswith("tcp://127.0.0.1")
    assert_allclose(survived.estimates, serial.estimates, rtol=1e-7)
