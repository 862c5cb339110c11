"""An estimated discount factor, in models with an infinite horizon."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import choicemodels as cm
from benchmarks.robustness._judge import draw
from benchmarks.robustness.dynamic import STRESSES
from choicemodels import EMNPL, IdentificationWarning
from choicemodels.datasets import make_bus_replacement
from choicemodels.dynamic import DynamicModel, bus_replacement, entry_game, tauchen
from tests.dynamic import buses

INCREMENTS = [0.3, 0.5, 0.2]
TRUTH = {"replacement_cost": 5.0, "maintenance_cost": 60.0, "discount": 0.85}


def estimator(discount=0.5, **options):
    model = bus_replacement(30, discount, INCREMENTS)
    return EMNPL(model, **buses.PANEL, estimate_discount=True, **options)


@pytest.fixture(scope="module")
def fitted():
    world = EMNPL.from_params(TRUTH, estimator().model, **buses.PANEL, estimate_discount=True)
    X, y = world.simulate(n_units=600, n_periods=100, random_state=0)
    return X, y, estimator().fit(X, y)


def test_estimates_and_errors_match_a_plain_likelihood(fitted):
    X, y, fit = fitted
    counts = np.bincount(30 * y + X["state"], minlength=60).reshape(2, 30)

    def loglik(b):
        table = buses.log_probabilities(b[0], b[1] * np.arange(30) / 1000, INCREMENTS, b[2])
        return (counts * table).sum()

    theta = fit.params_.to_numpy()
    steps = 1e-3 * np.diag(fit.std_errors_)

    def slope(at):
        return np.array([loglik(at + h) - loglik(at - h) for h in steps]) / 2e-3

    bend = np.array([slope(theta - h) - slope(theta + h) for h in steps]) / 2e-3
    assert fit.loglik_ == pytest.approx(loglik(theta), abs=1e-7)
    assert np.abs(slope(theta)).max() < 1e-3
    assert_allclose(np.diag(np.linalg.inv(bend)), 1, rtol=2e-3)
    assert abs(fit.params_["discount"] - 0.85) < 3 * fit.std_errors_["discount"]


@pytest.mark.parametrize(
    "options", [{"discount": 0.0}, {"discount": 0.999}, {"mapping": "bellman"}, {"q": None}]
)
def test_every_route_leads_to_the_same_estimate(fitted, options):
    X, y, fit = fitted
    assert_allclose(estimator(**options).fit(X, y).params_, fit.params_, rtol=1e-5)


def test_counterfactuals_use_the_estimate(fitted):
    _, _, fit = fitted
    payoffs = fit.params_.drop("discount")
    for change, discount in (({}, fit.params_["discount"]), ({"discount": 0.3}, 0.3)):
        given = EMNPL.from_params(payoffs, bus_replacement(30, discount, INCREMENTS))
        assert_allclose(fit.long_run_shares(params=change), given.long_run_shares())
    assert (fit.long_run_shares(n_draws=10, random_state=0)["std_error"] > 0).all()


def test_rusts_discount_factor_is_on_its_bound(reference_data):
    X, y, increments = buses.read(reference_data("rust_bus.csv"), [1, 2, 3, 4])
    model = bus_replacement(increments=increments)
    fit = EMNPL(model, **buses.PANEL, estimate_discount=True).fit(X, y)
    assert fit.converged_ and fit.params_["discount"] == 1
    assert fit.loglik_ == pytest.approx(-300.2438, abs=1e-4)
    assert fit.summary().to_frame()["status"]["discount"] == "at bound"
    assert (fit.std_errors_.iloc[:2] > 0).all()
    assert_allclose(cm.profile_interval(fit, X, y, "discount"), [0.9658, 1], atol=1e-4)
    with pytest.raises(ValueError, match="not finite"):
        fit.value_function()


def test_the_higher_of_two_peaks_is_found(reference_data):
    reference_data("rust_bus.csv")
    attempt = draw(next(stress for stress in STRESSES if stress.name == "emnpl-discount"), 3)
    fit = attempt.estimator.fit(attempt.X, attempt.y, attempt.sample_weight)
    assert fit.loglik_ > fit.starts_["loglik"].iloc[0] + 0.05
    assert fit.loglik_ == pytest.approx(attempt.independent(), abs=1e-3)


@pytest.mark.parametrize("number", [11, 30], ids=["peak at zero", "peak at one"])
def test_a_peak_on_a_bound_is_found_and_converges(reference_data, number):
    reference_data("rust_bus.csv")
    attempt = draw(next(stress for stress in STRESSES if stress.name == "emnpl-discount"), number)
    fit = attempt.estimator.fit(attempt.X, attempt.y, attempt.sample_weight)
    assert fit.converged_
    assert fit.loglik_ == pytest.approx(attempt.independent(), abs=1e-6)


def test_a_weakly_identified_discount_factor_is_reported():
    X, y = make_bus_replacement(
        40,
        n_periods=40,
        n_states=30,
        replacement_cost=3,
        maintenance_cost=100,
        discount=0.5,
        random_state=0,
    )
    fit = EMNPL(bus_replacement(30, 0.5), **buses.PANEL, estimate_discount=True)
    with pytest.warns(IdentificationWarning, match="weakly identified"):
        fit.fit(X, y)


def test_without_a_state_that_choices_move_it_is_not_identified():
    model = DynamicModel(
        [0, 1], {"z": tauchen(0.5, 1, 5)}, lambda s, a: {"b": a * s["z"]}, discount=0.9
    )
    X, y = EMNPL.from_params({"b": 1}, model).simulate(n_units=300, random_state=0)
    with pytest.warns(IdentificationWarning, match="do not identify discount"):
        fit = EMNPL(model, estimate_discount=True).fit(X, y)
    assert fit.std_errors_["b"] > 0


def test_games_refuse_it():
    with pytest.raises(ValueError, match="estimate_discount is for a single agent"):
        EMNPL.from_params({}, entry_game(["a", "b"], [1, 2], np.eye(2)), estimate_discount=True)
