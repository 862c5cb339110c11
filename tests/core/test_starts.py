"""Several starts, and parameters that are tied."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import choicemodels as cm
from choicemodels.core import Parameter, Sample, StructuralEstimator, estimator, numeric
from choicemodels.core._starts import StartResult, rank_starts
from tests.core.toys import Logit, Tobit, logit_data, tobit_data


class CauchySample(Sample):
    def __init__(self, y):
        self.y, self.n_units = y, len(y)

    def log_likelihood(self, theta):
        if theta[0] > 1e3:
            raise FloatingPointError("overflow")
        return -np.log(np.pi * (1 + (self.y - theta[0]) ** 2))


@estimator
class Cauchy(StructuralEstimator):
    """A location whose likelihood has a peak at each cluster of the data."""

    first_guess: float = 0.0

    def _parameters(self):
        return [Parameter("location", scale=20)]

    def _make_sample(self, X, y):
        return CauchySample(numeric(y, y.columns[0]))

    def _start(self, problem, given):
        return np.array([self.first_guess])

    def _score_kind(self):
        return "log density"


CLUSTERS = np.empty((50, 0)), np.r_[np.zeros(30), np.full(20, 20.0)]


def test_a_start_that_loses_is_replaced_and_the_summary_says_so():
    model = Cauchy(start={"location": 20}).fit(*CLUSTERS)
    assert abs(model.params_["location"]) < 0.1
    assert model.starts_["origin"].tolist() == ["start=", "default"]
    assert model.starts_["kept"].tolist() == [False, True]
    assert any("start=" in note and "lower" in note for note in model.summary().notes)


def test_a_start_that_wins_is_kept_without_a_note():
    model = Cauchy(first_guess=20.0, start={"location": 1}).fit(*CLUSTERS)
    assert abs(model.params_["location"]) < 0.1 and model.summary().notes == []


def test_a_start_that_fails_is_dropped_and_counted():
    model = Cauchy(start={"location": 1e4}).fit(*CLUSTERS)
    assert model.converged_ and model.starts_["failure"].iloc[0] != ""
    assert "1 failed" in model.summary().facts["Starts"]


def test_random_starts_find_the_higher_peak_for_any_n_jobs():
    assert Cauchy(first_guess=20.0).fit(*CLUSTERS).params_["location"] > 19
    serial, parallel = (
        Cauchy(first_guess=20.0, n_init=20, random_state=0, n_jobs=n).fit(*CLUSTERS) for n in (1, 2)
    )
    assert abs(serial.params_["location"]) < 0.1 and len(serial.starts_) == 20
    assert serial.starts_.equals(parallel.starts_)


def test_a_saturated_start_is_not_a_maximum():
    X, y = logit_data()
    far = Logit(start={"beta[intercept]": 700, "beta[a]": -900}).fit(X, y)
    assert far.converged_ and far.loglik_ == pytest.approx(Logit().fit(X, y).loglik_, abs=1e-8)


def test_ranking():
    def kept(*results):
        return rank_starts([StartResult("default", *result) for result in results]).kept

    assert kept((-5.0, True), (-4.0, False)) == 1
    assert kept((-4.0, False), (-4.005, True)) == 1
    assert kept((-4.0, True), (-4.0 + 1e-7, True)) == 0
    assert kept((99.0, False, 0, "", True), (-4.0, True)) == 1


@pytest.mark.parametrize("cov_type, peer_type", [("hessian", "nonrobust"), ("robust", "HC0")])
def test_tied_coefficients_equal_a_fit_on_the_sum(cov_type, peer_type):
    X, y = logit_data()
    model = Logit(equal=[["beta[a]", "beta[b]"]], cov_type=cov_type).fit(X, y)
    peer = sm.Logit(y, sm.add_constant(X["a"] + X["b"])).fit(disp=0, cov_type=peer_type)
    assert_allclose(model.params_, peer.params.iloc[[0, 1, 1]], rtol=1e-5)
    assert_allclose(model.std_errors_, peer.bse.iloc[[0, 1, 1]], rtol=1e-4)
    assert model.aic(X, y) == pytest.approx(peer.aic)
    assert cm.lr_test(model, Logit().fit(X, y)).df == 1


def test_ties_with_bounds_fixed_values_and_stochastic_em():
    X, y = tobit_data()
    tied = Tobit(equal=[["beta[a]", "sigma"]], min_sigma=1.5).fit(X, y)
    held = Tobit(fixed={"beta[a]": 1.5, "sigma": 1.5}, method="mle").fit(X, y)
    assert_allclose(tied.params_, held.params_, rtol=1e-5)
    assert "maximised directly" in " ".join(tied.summary().notes)
    fixed = Tobit(equal=[["beta[a]", "sigma"]], fixed={"sigma": 1.5}).fit(X, y)
    assert_allclose(fixed.params_, held.params_, rtol=1e-5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"equal": ["beta[a]", "beta[b]"]}, "lists of two or more"),
        ({"equal": [["beta[a]", "beta[c]"]]}, "not a parameter"),
        ({"equal": [["beta", "sigma"]]}, "as many coefficients"),
        ({"equal": [["beta[a]", "sigma"]], "fixed": {"beta[a]": 1, "sigma": 2}}, "different"),
    ],
)
def test_bad_ties_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Tobit(**options).fit(*tobit_data())
