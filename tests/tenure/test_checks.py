"""Checks of fit, and data that contradict the model's description."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn import preprocessing
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from choicemodels import DataWarning, FirstPassageTenure, MisfitWarning, TenureWageFGNLS
from choicemodels.core._fit_checks import CheckData
from choicemodels.datasets import make_careers, make_jobs
from choicemodels.numerics._differences import jacobian
from choicemodels.tenure._jobs._hazard import Spells
from choicemodels.tenure._jobs._lengths import Lengths
from choicemodels.tenure._process._endings import Ends
from tests.tenure.test_first_passage import jobs_model
from tests.tenure.test_tenure_wage import wage_model


@pytest.fixture(scope="module")
def careers():
    return make_careers(600, years=6, random_state=0)


def flagged(model):
    return " ".join(model.fit_checks_.index[model.fit_checks_["flagged"]])


def test_endings_in_bands_match_integrals():
    """An exact, a censored and an interval length, all first seen at 0.2."""
    peer = stats.invgauss(1 / 0.48, scale=1.44)
    ends = Ends.between(np.array([1.5, 1.0, 0.7]), np.array([1.5, np.inf, 2.6]))
    lengths = Lengths(np.full(3, np.log(1.2)), np.full(3, -0.4), np.full(3, 0.2))
    spells = Spells.cut(lengths.entry, ends, np.array([0.1, 0.5, 1.0, 2.0]))
    edges = np.array([0.2, 0.5, 1.0, 2.0, 9.0])

    def given_length(t):
        at_risk = np.minimum(edges, t)
        ended = (edges[:-1] < t) & (t <= edges[1:])
        return np.array([ended, -np.diff(peer.logsf(at_risk)), np.diff(at_risk)])

    mixed = integrate.quad_vec(lambda t: given_length(t) * peer.pdf(t), 0.7, 2.6, points=[1, 2])[0]
    censored = given_length(1.0) * [[0], [1], [1]]
    expected = [given_length(1.5)[:, :3], censored[:, :2], mixed / (peer.sf(0.7) - peer.sf(2.6))]
    found = [*spells.endings(lengths), spells.time_at_risk(lengths)]
    assert_allclose(found, np.hstack(expected), atol=1e-7)


@pytest.mark.parametrize("kind", ["jobs", "intervals", "careers", "unseen"])
def test_the_error_of_the_estimates_enters_by_the_right_derivative(kind, monkeypatch):
    """Each table's derivative is that of its expected less its observed totals."""
    if kind in ("jobs", "intervals"):
        X, y = make_jobs(100, interval=0.7 if kind == "intervals" else None, random_state=0)
        model = jobs_model(checks=False).fit(X, y)
    else:
        X, y = make_careers(120, years=5, random_state=0)
        model = wage_model(checks=False, length=None if kind == "unseen" else "length").fit(X, y)
    seen = []

    def record(self, names, totals, expected, *, slope, **options):
        if not names[0].startswith("variance"):
            seen.append((totals.expected - totals.observed, slope, self.problem.box))
        return []

    def gaps(theta):
        seen.clear()
        model.with_params(pd.Series(theta, model.params_.index)).check_fit(X, y)
        return np.concatenate([gap for gap, _, _ in seen])

    monkeypatch.setattr(CheckData, "test", record)
    at = gaps(model._theta)
    slopes = np.vstack([slope() for _, slope, _ in seen])
    expected = jacobian(gaps, model._theta, seen[0][2], step=1e-6, at_theta=at)
    assert_allclose(slopes, expected, rtol=2e-3, atol=2e-3)


def test_the_derivative_of_the_expected_variance(monkeypatch):
    X, y = make_careers(200, years=[0, 1, 3, 3.5], random_state=0)
    model = wage_model(checks=False).fit(X, y)
    slopes = {}

    def record(self, names, totals, expected, *, slope, **options):
        slopes[names[0]] = slope()
        return []

    monkeypatch.setattr(CheckData, "test", record)
    model.check_fit(X, y)
    sample, theta = model._make_sample(X, y.to_frame()), model._theta
    steps = 1e-6 * np.eye(len(theta))[sample.second]
    changes = np.array([sample.predict(theta + h)[1] - sample.predict(theta - h)[1] for h in steps])
    found = slopes["variance of wage growth of stayers"][0, sample.second]
    assert_allclose(found, changes @ ~sample.moved / 2e-6, rtol=1e-6, atol=1e-6)


def test_a_hazard_of_another_shape_is_flagged():
    length = np.random.default_rng(0).weibull(1.0, 2000)
    with pytest.warns(MisfitWarning, match="jobs ending, tenure.*random_effects=True"):
        FirstPassageTenure().fit(pd.DataFrame(index=range(2000)), length)


def test_a_true_model_passes_on_new_data_and_a_wrong_one_does_not():
    model = jobs_model().fit(*make_jobs(1000, random_state=0))
    assert not flagged(model) and len(model.fit_checks_) == 5
    assert not model.check_fit(*make_jobs(5000, random_state=1))["flagged"].any()
    other = make_jobs(1000, params={"pi[intercept]": -0.3}, random_state=1)
    assert model.check_fit(*other)["flagged"].any()


def test_frequency_weights_are_repeated_jobs():
    X, y = make_jobs(150, random_state=0)
    weights = 1 + np.arange(len(X)) % 3
    rows = np.repeat(X.index, weights)
    model = FirstPassageTenure(entry="entry", features=["schooling"])
    weighted = model.fit(X, y, weights).fit_checks_
    pd.testing.assert_frame_equal(weighted, model.fit(X.loc[rows], y.loc[rows]).fit_checks_)


@pytest.mark.parametrize("length", ["length", None])
def test_losses_after_long_jobs_are_flagged(careers, length):
    X, y = careers
    assert not flagged(wage_model(length=length).fit(X, y))
    laid_off = (X.groupby("worker")["job"].diff() > 0) & (X["tenure"].shift() > 3)
    with pytest.warns(MisfitWarning, match="use_move="):
        model = wage_model(length=length).fit(X, y - 0.15 * laid_off.groupby(X["worker"]).cumsum())
    assert "wage growth of movers" in flagged(model) and "jobs ending" not in flagged(model)


def test_a_steep_start_of_wages_is_flagged(careers):
    X, y = careers
    with pytest.warns(MisfitWarning, match="wage growth of stayers"):
        wage_model().fit(X, y + 0.2 * np.minimum(X["tenure"], 2) + 0.2 * X["job"])


@pytest.mark.parametrize(
    "scaler",
    [
        preprocessing.MinMaxScaler(),
        preprocessing.MaxAbsScaler(),
        preprocessing.RobustScaler(),
        preprocessing.StandardScaler(with_mean=False),
    ],
    ids=repr,
)
def test_a_scaled_entry_is_named(scaler):
    X, y = make_jobs(200, random_state=0)
    y["length"] += 9 * (X["entry"] > 0)
    model = FirstPassageTenure(entry="entry", checks=False, cov_type=None)
    with pytest.warns(DataWarning, match="'entry' holds times.*scaler"):
        make_pipeline(scaler, model).set_output(transform="pandas").fit(X[["entry"]], y)


@pytest.mark.parametrize("entry", [[0, 1], [0, 0.25, 0.5, 0.75, 1], [0, 0.1, 0.7, 1, 1]])
def test_entries_that_end_at_one_by_design_are_quiet(entry):
    X = pd.DataFrame({"entry": np.resize(entry, 200)})
    model = FirstPassageTenure.from_params(
        {"omega[intercept]": 0, "pi[intercept]": 0}, entry="entry"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.fit(*model.simulate(X, random_state=0)).converged_


@pytest.mark.parametrize(
    "columns", [["year"], ["tenure"], ["length"], ["year", "tenure"], ["year", "tenure", "length"]]
)
@pytest.mark.parametrize("options", [{}, {"length": None, "job": None}])
def test_scaled_times_in_a_panel_are_named(careers, columns, options):
    X, y = careers
    if options and columns == ["length"]:
        columns = ["tenure", "length"]
    scaler = make_column_transformer(
        (preprocessing.MinMaxScaler(), columns),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(scaler, wage_model(**options)).set_output(transform="pandas")
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        with pytest.raises((DataWarning, ValueError), match="scaler"):
            pipeline.fit(X, y)


def test_columns_of_y_that_are_ignored_are_named():
    X, y = make_jobs(100, random_state=0)
    with pytest.warns(DataWarning, match=r"\['entry'\] are ignored.*entry="):
        FirstPassageTenure(features=[], checks=False).fit(X, y.assign(entry=X["entry"]))


def test_events_may_be_words(careers):
    words = {0: "no", 1: "Yes"}
    X, y = make_jobs(100, random_state=0)
    found = jobs_model().fit(X, y.assign(completed=y["completed"].map(words)))
    assert_allclose(found.params_, jobs_model().fit(X, y).params_)
    X, y = careers
    model = wage_model(cov_type=None).fit(X.assign(completed=X["completed"].map(words)), y)
    assert model.score(X, y) * 600 == pytest.approx(model.loglik_)


def test_formulas_and_missing_rows_reach_both_steps(careers):
    X, y = careers
    X = X.drop(columns="experience")
    plain = wage_model().fit(X.drop(7), y.drop(7))
    model = TenureWageFGNLS(features="~ I(schooling / 2)", missing="drop")
    model.fit(X.assign(tenure=X["tenure"].drop(7)), y)
    assert_allclose(model.params_[4:], plain.params_[4:], rtol=1e-5)
    assert_allclose(model.tenure_model_.survival(X, 2), plain.tenure_model_.survival(X, 2), 1e-6)
