"""A converged fit is at the maximum, whatever the start and however the features are written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import choicemodels as cm
from benchmarks.robustness.dynamic import brand_panel
from choicemodels import EMNPL, IdentificationWarning
from choicemodels.core._starts import WarmStart
from choicemodels.dynamic import DynamicModel, Renewal, brand_choice
from tests.dynamic import buses, dense
from tests.dynamic.dense import MIXTURE, PANEL, TWO_TYPES


@pytest.fixture(scope="module")
def rust(reference_data):
    return reference_data("rust_bus.csv")


def mixed(x):
    return {"hyperbolic": 1 / (91 - x), "root": np.sqrt(x)}


@pytest.mark.parametrize("mapping", ["policy", "bellman", "euler"])
def test_rusts_mixed_cost_function(rust, mapping):
    fit = buses.fit(rust, [1, 2, 3], mixed, mapping=mapping)
    assert fit.converged_
    assert fit.loglik_ == pytest.approx(-131.4115, abs=1e-4)
    assert_allclose(fit.params_, [17.5918, -0.6552, 0.1058], atol=1e-4)


@pytest.mark.parametrize("start", [(30, 1), (300, -50), (-20, 400), (1000, 1000)])
def test_the_likelihood_never_falls_from_a_distant_start(rust, start):
    only = WarmStart(replace=start[0], cost=start[1])
    fit = buses.fit(rust, [4], buses.linear, start=only)
    assert fit.converged_
    assert_allclose([fit.loglik_, *fit.params_], [-163.584, 10.075, 2.293], atol=1e-3)
    X, y, increments = buses.read(rust, [4])
    path = [
        buses.log_probabilities(a, b * np.arange(90) / 1000, increments, 0.9999)[
            y, X["state"]
        ].sum()
        for a, b in fit.history_[["replace", "cost"]].to_numpy()
    ]
    assert np.diff(path).min() > -1e-2


def test_steps_are_taken_back_in_a_model_too_large_for_snapshots(rust, monkeypatch):
    monkeypatch.setattr("choicemodels.dynamic._agent._stationary.THREADED", 0)
    fit = buses.fit(rust, [1, 2, 3], mixed)
    assert fit.converged_ and fit.loglik_ == pytest.approx(-131.4115, abs=1e-4)


def test_a_start_that_loses_is_named(rust):
    fit = buses.fit(rust, [4], buses.linear, start={"replace": 1e9, "cost": -1e9}, max_iter=9)
    assert fit.converged_ and list(fit.starts_["origin"]) == ["start=", "default"]
    assert "The values in start=" in str(fit.summary())


@pytest.mark.parametrize(("shift", "unit"), [(0, 100), (-45, 45), (0, 2e-4), (1990, 1)])
def test_a_cubic_is_identified_however_it_is_written(rust, shift, unit):
    def cubic(x):
        return {f"power_{j}": ((x + shift) / unit) ** j for j in (1, 2, 3)}

    fit = buses.fit(rust, [1, 2, 3], cubic)
    assert fit.converged_
    assert fit.loglik_ == pytest.approx(-131.06379, abs=1e-5)
    cube = np.array([fit.params_["power_3"], fit.std_errors_["power_3"]]) * (100 / unit) ** 3
    assert_allclose(cube, [16.628, 34.560], rtol=1e-3)
    assert_allclose(fit.score(*buses.read(rust, [1, 2, 3])[:2]) * 67, fit.loglik_, atol=1e-3)
    if shift == 0:
        assert_allclose([fit.params_["replace"], fit.std_errors_["replace"]], [36.894, 34.5], 2e-3)


def test_collinear_features_are_named_beside_raw_powers(rust):
    def costs(x):
        return {"year": x + 1990.0, "square": (x + 1990.0) ** 2, "a": x % 2, "b": 2 * (x % 2)}

    with pytest.warns(IdentificationWarning, match="do not identify a, b:"):
        fit = buses.fit(rust, [4], costs)
    assert (fit.std_errors_[["replace", "year", "square"]] > 0).all()


def test_a_polynomial_inside_a_utility_function_is_identified(rust):
    def utility(s, a, b):
        x = s["state"] / 100
        return -a * b["replace"] + (a - 1) * (b["p1"] * x + b["p2"] * x**2 + b["p3"] * x**3)

    X, y, increments = buses.read(rust, [1, 2, 3])
    states = {"state": Renewal(90, 1, increments)}
    model = DynamicModel([0, 1], states, utility=utility, discount=0.9999)
    fit = EMNPL(model, **buses.PANEL).fit(X, y)
    assert_allclose([fit.params_["replace"], fit.std_errors_["replace"]], [36.894, 34.5], 5e-3)


@pytest.fixture(scope="module")
def two_types():
    truth = EMNPL.from_params(TWO_TYPES, dense.entry(), **MIXTURE)
    return truth.simulate(n_units=400, n_periods=12, random_state=0)


def test_ties_across_types_equal_a_common_parameter(two_types):
    common = ["entry", "fixed"]
    shared = EMNPL(dense.entry(), **MIXTURE | {"common": common}, checks=False).fit(*two_types)
    tied = EMNPL(dense.entry(), **MIXTURE, equal=[["type_1:fixed", "type_2:fixed"]], checks=False)
    tied.fit(*two_types)
    names = shared.params_.rename({"fixed": "type_2:fixed"}).index
    assert tied.loglik_ == pytest.approx(shared.loglik_, abs=1e-7)
    assert_allclose(tied.params_[names], shared.params_, atol=1e-5)
    assert_allclose(tied.std_errors_[names], shared.std_errors_, rtol=1e-4)


def test_a_tie_within_one_type_is_the_constrained_maximum(two_types):
    X, y = two_types
    fit = EMNPL(dense.entry(), **PANEL, equal=[["fixed", "entry"]], checks=False).fit(X, y)
    free = EMNPL(dense.entry(), **PANEL, checks=False).fit(X, y)
    others = [name for name in fit.params_.index if name != "entry"]

    def loss(point):
        values = dict(zip(others, point, strict=True))
        return (
            -dense.Dense(dense.entry())
            .log_likelihood(values | {"entry": values["fixed"]}, X, y)
            .sum()
        )

    best = minimize(loss, free.params_[others])
    assert fit.params_["fixed"] == fit.params_["entry"]
    assert fit.loglik_ == pytest.approx(-best.fun, abs=1e-5)
    assert cm.lr_test(fit, free).df == 1


@pytest.mark.filterwarnings("ignore::choicemodels.IdentificationWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_types_never_fit_worse_than_one_type():
    truth = EMNPL.from_params(dense.ENTRY, dense.entry(), **PANEL)
    X, y = truth.simulate(n_units=60, n_periods=6, random_state=1)
    one = EMNPL(dense.entry(), **PANEL).fit(X, y)
    for options in ({"max_iter": 8}, {"start": {"type_1:profit": 50, "type_2:profit": -50}}):
        fit = EMNPL(dense.entry(), **PANEL, n_types=2, random_state=0, **options).fit(X, y)
        assert fit.loglik_ >= one.loglik_ - 1e-6


@pytest.mark.filterwarnings("ignore::choicemodels.IdentificationWarning")
def test_the_default_start_finds_the_best_of_four_types():
    """There is a lower maximum at -1717.61."""
    X, y, brands = brand_panel("Cracker")
    options = {"unit": "id", "time": "trip", "common": ["loyalty"], "checks": False}
    fit = EMNPL(brand_choice(brands, n_grid=2), n_types=4, random_state=0, **options).fit(X, y)
    assert fit.converged_ and fit.loglik_ == pytest.approx(-1716.23, abs=0.01)
