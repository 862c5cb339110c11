"""Distant starts, ties, and worker effects that are hard to integrate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import logsumexp

from benchmarks.robustness._judge import draw
from benchmarks.robustness.tenure import STRESSES
from choicemodels import FirstPassageTenure, IdentificationWarning
from choicemodels.datasets import make_careers, make_jobs
from choicemodels.tenure._jobs import _fit
from choicemodels.tenure._process._passage import log_density, log_survivor
from tests.tenure.test_first_passage import EFFECTS, jobs_model
from tests.tenure.test_tenure_wage import wage_model

DISTANT = [{"omega[intercept]": -40.0}, {"omega[intercept]": 6.0, "pi[intercept]": 50.0}]


@pytest.mark.parametrize("start", DISTANT)
def test_a_distant_start_does_not_lose_the_maximum(start):
    X, y = make_jobs(300, delayed_share=1.0, params={"omega[intercept]": 0.0}, random_state=0)
    model = jobs_model(start=start).fit(X, y)
    assert model.converged_ and model.loglik_ == pytest.approx(jobs_model().fit(X, y).loglik_)


def attempt(name, number):
    found = draw(next(stress for stress in STRESSES if stress.name == name), number)
    return found.estimator, found.X, found.y


def test_a_second_maximum_in_omega_is_found_where_all_jobs_are_old():
    model, X, y = attempt("tenure-jobs", 118)
    assert model.set_params(n_init=1).fit(X, y).loglik_ == pytest.approx(-429.174, abs=1e-3)
    assert model.set_params(n_init=None).fit(X, y).loglik_ == pytest.approx(-427.642, abs=1e-3)
    assert "another maximum, only 1.5 lower" in " ".join(model.summary().notes)


def test_slopes_that_run_off_do_not_displace_a_regular_maximum():
    model = wage_model().fit(*make_careers(60, years=3, random_state=1))
    assert model.converged_ and abs(model.params_["omega[schooling]"]) < 5
    assert "This is a local maximum" in " ".join(model.summary().notes)


def test_an_omega_that_vanishes_is_named_and_the_drift_keeps_its_error():
    model, X, y = attempt("tenure-jobs", 0)
    with pytest.warns(IdentificationWarning, match="no job is seen from its start") as caught:
        model.set_params(features=[]).fit(X, y)
    assert len(caught) == 1 and model.converged_
    assert list(model.std_errors_.isna()) == [True, False]


@pytest.mark.filterwarnings("ignore::choicemodels.DataWarning")
def test_fgnls_converges_where_gauss_newton_steps_crawl():
    model, X, y = attempt("tenure-real-panel", 13)
    assert model.fit(X, y).converged_ and model.n_iter_ > 40


def test_each_step_keeps_its_own_best_start():
    X, y = make_careers(300, years=5, random_state=0)
    default = wage_model().fit(X, y)
    start = {"omega[intercept]": -40.0, "sigma_bar": -3.0, "gamma": 9.0, "sigma_u": 2.0}
    model = wage_model(start=start, n_init=4, random_state=0).fit(X, y)
    assert_allclose(model.params_, default.params_, atol=1e-6)
    table = model.starts_
    assert list(table["origin"]) == ["start=", "default", "random", "random"]
    assert table["loglik"][table["kept"]].item() == model.loglik_
    assert table["objective"][table["kept"]].item() == pytest.approx(table["objective"].max())
    assert table["loglik_jobs"][table["kept_jobs"]].item() == model.tenure_model_.loglik_
    assert table["loglik_jobs"][1] < table["loglik_jobs"][2] - 1
    assert "For job lengths: The values in start=" in " ".join(model.summary().notes)


@pytest.mark.parametrize(
    "tied",
    [
        ["omega[schooling]", "pi[schooling]"],
        ["sigma_omega", "sigma_pi"],
        ["pi[intercept]", "sigma_pi"],
    ],
)
def test_tied_parameters_are_at_the_restricted_maximum(tied):
    X, y = make_jobs(100, params=EFFECTS, random_state=0)
    model = jobs_model(random_effects=True, n_nodes=6, equal=[tied]).fit(X, y)
    assert model.params_[tied[0]] == model.params_[tied[1]] > 0
    assert model.std_errors_[tied[0]] == pytest.approx(model.std_errors_[tied[1]])
    sample, names = model._make_sample(X, y), list(model.params_.index)
    copies = np.eye(6)
    copies[names.index(tied[0]), names.index(tied[1])] = 1.0
    copies = np.delete(copies, names.index(tied[1]), axis=0)

    def loss(free):
        values, scores = sample.scores(free @ copies)
        return -values.sum(), -copies @ scores.sum(axis=0)

    best = optimize.minimize(loss, np.full(5, 0.1), jac=True)
    assert model.loglik_ == pytest.approx(-best.fun, abs=1e-6)


def test_ties_in_the_first_step_are_refused():
    first = FirstPassageTenure(equal=[["omega[schooling]", "pi[schooling]"]])
    with pytest.raises(ValueError, match="tenure_model cannot have equal="):
        wage_model(tenure_model=first).fit(*make_careers(50, random_state=0))


def test_effects_are_never_below_the_model_without_them(monkeypatch):
    """A first search that ends somewhere poor gives way to one from the nested model."""
    X, y = make_jobs(100, random_state=0)
    finish, poor = _fit._Climb.finish, [True]

    def first_ends_low(self, problem):
        found = finish(self, problem)
        if poor and poor.pop():
            found.theta = found.theta + 1.0
            found.at = problem.derivatives(found.theta)
        return found

    monkeypatch.setattr(_fit._Climb, "finish", first_ends_low)
    model = jobs_model(random_effects=True, n_nodes=6).fit(X, y)
    assert model.converged_ and model.loglik_ >= jobs_model().fit(X, y).loglik_ - 1e-6


@pytest.mark.parametrize("sigma_omega, sigma_pi", [(1.5, 0.3), (3.0, 1.0)])
def test_quadrature_is_accurate_where_workers_differ_much(sigma_omega, sigma_pi):
    effects = {"sigma_omega": sigma_omega, "sigma_pi": sigma_pi, "pi[intercept]": -0.3}
    X, y, truth = make_jobs(
        4, jobs_per_worker=12, delayed_share=0, params=effects, random_state=0, return_params=True
    )
    model = FirstPassageTenure.from_params(truth, unit="worker", random_effects=True)
    a, b = np.linspace(-5, 5, 401)[:, None], np.linspace(-5, 5, 101)
    total = np.zeros((4, 401, 101)) - (a * a + b * b) / 2 + np.log(0.025 * 0.1 / (2 * np.pi))
    for worker, s, t, ended in zip(X["worker"], X["schooling"], *y.to_numpy().T, strict=True):
        omega, pi = np.exp(-1.2 + 0.03 * s + sigma_omega * a), -0.3 + 0.01 * s + sigma_pi * b
        total[worker] += (log_density if ended else log_survivor)(t, omega, pi)
    assert_allclose(model.log_likelihood(X, y), logsumexp(total, axis=(1, 2)), atol=2e-3)


def test_large_effects_are_fitted_at_the_default_nodes():
    X, y = make_jobs(60, jobs_per_worker=10, params={"sigma_omega": 1.2}, random_state=0)
    model = jobs_model(random_effects=True).fit(X, y)
    finer = FirstPassageTenure.from_params(
        model.params_, entry="entry", unit="worker", random_effects=True, n_nodes=48
    )
    assert model.converged_
    assert model.loglik_ == pytest.approx(finer.log_likelihood(X, y).sum(), abs=0.01)
