"""Lengths in intervals, and panels that record tenure alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from choicemodels import DataWarning, FirstPassageTenure, TenureWageFGNLS, load, save
from choicemodels.datasets import make_careers, make_jobs
from choicemodels.plotting import plot_job_hazard
from tests.tenure.test_first_passage import given, jobs_model
from tests.tenure.test_tenure_wage import HISTORY, VALUES, assert_recovers, system_of, wage_model

UNSEEN = {"length": None, "job": None}


def test_intervals_match_scipy():
    model, peer = given(1.2, -0.4, entry="entry"), stats.invgauss(1 / 0.48, scale=1.44)
    X = pd.DataFrame({"entry": [0.0, 0.5, 1.0, 2.0, 1.5]})
    y = pd.DataFrame({"upper": [1.0, 3.0, np.inf, 2.5, 2.0], "lower": [0.0, 2.0, 3.0, 2.5, 1.0]})
    each = peer.sf(np.maximum(y["lower"], X["entry"])) - peer.sf(y["upper"])
    each[3] = peer.pdf(2.5)
    assert_allclose(model.log_likelihood(X, y), np.log(each / peer.sf(X["entry"])))


def test_equal_and_infinite_bounds_are_exact_and_censored_lengths():
    X, y = make_jobs(200, random_state=0)
    upper = y["length"].where(y["completed"] == 1, np.inf)
    bounds = pd.DataFrame({"lower": y["length"], "upper": upper})
    model = jobs_model().fit(X, bounds)
    assert_allclose(model.params_, jobs_model().fit(X, y).params_, atol=1e-12)
    assert list(model.simulate(X, random_state=0)[1]) == ["lower", "upper"]


@pytest.mark.parametrize("effects", [{}, {"sigma_omega": 0.4, "sigma_pi": 0.3}])
def test_yearly_intervals_recover_the_design(effects):
    n = 300 if effects else 4000
    X, y, truth = make_jobs(n, interval=1.0, params=effects, random_state=0, return_params=True)
    model = jobs_model(random_effects=bool(effects), n_nodes=8).fit(X, y)
    assert_recovers(model, truth)
    assert not model.fit_checks_["flagged"].any()


@pytest.mark.parametrize(
    "lower, upper, message",
    [
        (2.0, 1.0, "'upper' is less than 'lower' at row 1"),
        (2.0, np.nan, "Use numpy.inf"),
        (-1.0, 1.0, "'lower' is negative at row 1"),
        (0.0, 0.0, "'upper' is zero at row 1"),
        (0.1, 0.5, "not above the tenure at entry at row 1"),
        (0.6, 3.0, "may have length 2 and no job is longer"),
    ],
)
def test_bad_bounds_are_named(lower, upper, message):
    y = pd.DataFrame({"lower": [1.0, lower], "upper": [2.0, upper]})
    with pytest.raises(ValueError, match=message):
        FirstPassageTenure(entry="entry").fit(pd.DataFrame({"entry": [0.0, 0.5]}), y)


def test_intervals_work_with_the_other_members(tmp_path):
    X, y = make_jobs(200, interval=0.25, random_state=0)
    model = jobs_model().fit(X, y)
    save(model, tmp_path / "model")
    assert load(tmp_path / "model").score(X, y.to_numpy()) == pytest.approx(model.loglik_ / 200)
    drawn = jobs_model(cov_type="bootstrap", n_bootstrap=50, random_state=0).fit(X, y)
    assert_allclose(drawn.std_errors_, model.std_errors_, rtol=3 / np.sqrt(2 * 50))
    assert model.score_kind_ != jobs_model().fit(*make_jobs(200, random_state=0)).score_kind_
    with pytest.raises(ValueError, match="name them lower and upper"):
        jobs_model().fit(X, y.to_numpy())


def test_the_first_step_by_hand():
    def length(k):
        return stats.invgauss(1 / (0.15 * k), scale=(0.5 * k) ** 2)

    def first_step(X, **options):
        model = TenureWageFGNLS.from_params(VALUES, length=None, **options)
        return np.exp(model._make_sample(X, None).jobs.log_likelihood(model._theta[:3])[0])

    one, fill = length(1), length(np.arange(1, 15))
    u = (
        one.pdf(3.2)
        + integrate.quad(lambda e: one.pdf(2.5 + e) * fill.pdf(0.7 - e).sum(), 0, 0.7)[0]
    )
    assert first_step(HISTORY) == pytest.approx(u * one.sf(0.3) / one.sf(0.5))
    undated = (one.sf(2.5) - one.sf(3.5)) / one.sf(0.5)
    assert first_step(HISTORY.assign(direct=0), use_move="direct") == pytest.approx(undated)
    assert first_step(HISTORY.assign(tenure=[0.5, 2.5, 1.2])) == pytest.approx(undated)


def test_tenure_alone_recovers_the_design():
    """Ends imputed halfway give a sigma_bar of 0.080 (0.002) on these careers."""
    X, y, truth = make_careers(8000, random_state=0, return_params=True)
    model = wage_model(**UNSEEN).fit(X[["worker", "year", "tenure", "schooling"]], y)
    assert_recovers(model, truth)
    assert_allclose(
        model.params_[["omega[intercept]", "pi[intercept]"]], [-1.189, 0.143], atol=5e-4
    )
    assert not model.fit_checks_["flagged"].any()

    left_out = TenureWageFGNLS.from_params(truth, use_move="use", **UNSEEN)
    first = left_out._make_sample(X.assign(use=0), None).jobs
    y = pd.DataFrame({"lower": first.ends.reached, "upper": first.ends.latest})
    y.loc[~first.ends.ended, "upper"] = np.inf
    X = pd.DataFrame({"entry": first.entry, "schooling": first.designs["pi"][:, 1]})
    intervals = FirstPassageTenure(entry="entry").fit(X, y)
    assert intervals.params_["omega[intercept]"] == pytest.approx(-1.207, abs=5e-4)


@pytest.mark.parametrize("left_out", [0.0, 0.5])
def test_all_five_equations_hold_without_the_ends(left_out):
    """With almost no noise, an error in any moment of the surplus or of the unseen jobs shows."""
    quiet = {"sigma_z": 0.005, "sigma_u": 0.005, "gamma": 0.4, "pi[intercept]": -0.2}
    X, y, truth = make_careers(
        4000, years=[0, 1, 3, 3.5], params=quiet, random_state=0, return_params=True
    )
    X["use"] = np.random.default_rng(0).random(len(X)) >= left_out
    model = TenureWageFGNLS.from_params(truth, use_move="use", **UNSEEN)
    system, coefficients = system_of(model, X, y)
    mean, variance, covariance = system.regressors.moments(coefficients)
    u, pairs = system.change - mean, system.regressors.pairs
    tests = [u[pairs] * u[pairs - 1] - covariance]
    for rows in (system.moved, ~system.moved):
        tests += [u[rows], (u * mean)[rows], (u * u / variance - 1)[rows]]
    assert np.abs([stats.ttest_1samp(values, 0).statistic for values in tests]).max() < 3.5


def test_inferred_jobs_are_the_true_ones_and_their_columns_are_no_covariates():
    """Workers start a job at the first interview, so a stayer's next tenure equals the gap."""
    X, _, truth = make_careers(300, years=4, random_state=0, return_params=True)
    X, y = TenureWageFGNLS.from_params(truth).simulate(X.assign(tenure=0.0), random_state=0)
    assert_allclose(wage_model(job=None).fit(X, y).params_, wage_model().fit(X, y).params_)
    X = X.drop(columns="experience")
    model = TenureWageFGNLS(features=["schooling"], **UNSEEN).fit(X.assign(completed=np.nan), y)
    assert_allclose(model.params_, wage_model(length=None).fit(X, y).params_)
    X_new, y_new = model.simulate(X, random_state=1)
    assert np.isfinite(TenureWageFGNLS.from_params(truth).score(X_new, y_new))


def test_worker_effects_are_recovered_without_the_ends():
    effects = {"sigma_omega": 0.3, "sigma_pi": 0.2}
    X, y, truth = make_careers(400, years=6, params=effects, random_state=0, return_params=True)
    first = FirstPassageTenure(random_effects=True, n_nodes=5)
    # So few workers say almost nothing about sigma_omega, and its estimate is often zero.
    model = wage_model(tenure_model=first, fixed={"sigma_omega": 0.3}, **UNSEEN).fit(X, y)
    z = ((model.params_ - pd.Series(truth)) / model.std_errors_).drop("sigma_omega")
    assert model.converged_ and (z.abs() < 3.5).all(), z


def test_a_panel_without_lengths_is_told_of_the_option():
    with pytest.raises(ValueError, match=r"'length' is missing.*length=None"):
        wage_model().fit(HISTORY.drop(columns="length"), [2.0, 2.1, 1.9])


def test_the_published_system_needs_lengths():
    with pytest.raises(ValueError, match=r"length=None.*specification='published'"):
        wage_model(length=None, specification="published").fit(HISTORY, [2.0, 2.1, 1.9])


@pytest.mark.parametrize("options", [{}, UNSEEN])
def test_tenure_that_rises_faster_than_time_is_counted(options):
    X, y = make_careers(300, years=5, random_state=0)
    rows = X.index[(X["year"] == 4) & (X["tenure"] > 2)][:7]
    X.loc[rows, "tenure"] += 0.5
    X["length"] += 0.5 * (1 - X["completed"])
    with pytest.warns(DataWarning, match=f"In 7 of .* faster than time.* at row {rows[0]} "):
        model = wage_model(**options).fit(X, y)
    assert model.summary().facts["Tenure rises faster than time"] == "in 7 stays"


def test_a_new_job_that_is_older_than_the_previous_interview_is_counted():
    X, y = make_careers(300, years=5, random_state=0)
    rows = X.index[(X["year"] == 4) & (X["tenure"] > 4)][:3]
    X.loc[rows, "tenure"] = 1.5
    with pytest.warns(DataWarning, match=f"In 3 moves the new job began before.* row {rows[0]} "):
        wage_model(**UNSEEN).fit(X, y)


def test_ends_imputed_halfway_are_named():
    X, y = make_careers(300, random_state=0)
    room = (1 - X["tenure"]).groupby(X["worker"]).shift(-1).clip(lower=0).fillna(0)
    X["length"] = (X["tenure"] + room / 2).groupby([X["worker"], X["job"]]).transform("last")
    with pytest.warns(DataWarning, match="look imputed.*length=None"):
        wage_model(checks=False).fit(X, y)


def test_plots_agree_with_data_from_the_model():
    X, y, truth = make_careers(2000, random_state=0, return_params=True)
    fit, data = plot_job_hazard(TenureWageFGNLS.from_params(truth, **UNSEEN), X, y, bins=4).lines
    assert_allclose(fit.get_ydata(), data.get_ydata().astype(float), rtol=0.15)

    # With no covariates and a negligible omega, the hazard is 1 / (2 t) at any drift of zero.
    model = given(0.01, 0.0, entry="entry")
    X, y = model.simulate(pd.DataFrame({"entry": np.ones(8000)}), interval=0.5, random_state=0)
    fit, data = plot_job_hazard(model, X, y, bins=6).lines
    assert_allclose(fit.get_ydata(), 0.5 / fit.get_xdata(), rtol=0.1)
    assert_allclose(fit.get_ydata(), data.get_ydata().astype(float), rtol=0.1)
