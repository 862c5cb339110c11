"""Fitting the bargaining model: published results, the chains, counterfactuals and bad input."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from choicemodels import (
    DataWarning,
    HDPRetirementSEM,
    IdentificationWarning,
    MisfitWarning,
    delta_method,
)
from choicemodels.core._covariance import likelihood_covariance
from choicemodels.datasets import load_danish_couples, make_bargaining_couples
from choicemodels.duration._hdp._m_steps import M_STEPS
from choicemodels.duration._hdp._moments import Retirements, kendall
from choicemodels.duration._hdp._posterior import Draws
from choicemodels.numerics._box import Box
from tests.duration.test_bargain import PATTERNS, POINTS, RHO, blank, data, model_at

OWN = {"features_1": ["a_1", "b_1"], "features_2": ["a_2", "b_2"]}
DANISH = {"interval": 1, "discount_rate": 0.048}
TRUTH = pd.Series(make_bargaining_couples(1, return_params=True)[2])


@pytest.fixture(scope="module")
def design():
    X, y = make_bargaining_couples(1000, random_state=0)
    return HDPRetirementSEM(method="mle", **OWN).fit(X, y), X, y


@pytest.fixture(scope="module")
def danish():
    X, y = load_danish_couples("early")
    with pytest.warns(MisfitWarning, match=r"spouse 2 ends in \(0, 1\]: observed 0.02469"):
        return HDPRetirementSEM(method="mle", **DANISH).fit(X, y), X, y


def random_start(seed):
    rng = np.random.default_rng(seed)
    start = TRUTH + rng.uniform(-1.5, 1.5, len(TRUTH))
    start[["alpha_1", "alpha_2", "delta", "tau"]] = rng.uniform([0.5, 0.5, 1, 0], [2, 2, 4, 3])
    return start.to_dict()


def distance(model, reference):
    return ((model.params_ - reference.params_) / reference.std_errors_).abs().max()


def test_table_one(danish):
    model = danish[0]
    assert model.loglik_ == pytest.approx(-694.154, abs=1e-3)
    assert_allclose(
        model.params_[["alpha_1", "alpha_2", "delta"]], [3.013, 2.437, 1.618], atol=1e-3
    )
    table = model.summary().to_frame()
    assert table.loc["tau", "status"] == "at bound" and table.loc["tau", "estimate"] == 0
    assert table["std_error"].drop("tau").notna().all()


@pytest.mark.parametrize("as_table", [False, True])
def test_default_chain_finds_table_one(danish, as_table):
    (reference, X, y), weights = danish, None
    if as_table:
        cells = y.value_counts().reset_index()
        X, y, weights = blank(len(cells)), cells[y.columns], cells["count"]
    model = HDPRetirementSEM(checks=False, random_state=0, **DANISH).fit(X, y, weights)
    assert model.converged_ and model.n_iter_ <= 100 and distance(model, reference) < 0.25
    assert model.summary().to_frame().loc["tau", "status"] == "at bound"


def test_maximum_likelihood_recovers_the_design(design):
    model = design[0]
    assert_array_less(abs(model.params_ - TRUTH), 3 * model.std_errors_)


def test_checks_pass_the_design_and_flag_a_jump_in_the_hazard(design):
    model, X, y = design
    assert len(model.fit_checks_) > 16 and not model.fit_checks_["flagged"].any()
    moved = (y["time_1"] > 30) & (y.index % 2 == 0)
    times = y["time_1"].mask(moved, np.linspace(24, 30, len(y)))
    checks = model.check_fit(X, y.assign(time_1=times, event_1=y["event_1"].mask(moved, 1)))
    assert checks.index[checks["flagged"]].str.startswith("spouse 1 ends in").any()


def test_hessian_agrees_with_differences_of_the_whole_gradient(design):
    model, X, y = design
    problem = HDPRetirementSEM(**OWN)._set_up(X, y, None)[2]
    expected = likelihood_covariance(problem, model._theta, "hessian")
    scale = np.outer(model.std_errors_, model.std_errors_)
    assert_allclose(model.cov_ / scale, expected / scale, atol=1e-3)


@pytest.mark.parametrize("interval", [None, 1])
def test_chain_reaches_the_maximum_from_distant_starts(interval):
    X, y = make_bargaining_couples(500, interval=interval, random_state=1)
    reference = HDPRetirementSEM(interval=interval, method="mle", **OWN).fit(X, y)
    flat = dict.fromkeys(TRUTH.index, 0.0) | {"alpha_1": 0.3, "alpha_2": 0.3, "delta": 1.0}
    for start in (flat, random_start(0), random_start(1)):
        model = HDPRetirementSEM(interval=interval, start=start, random_state=0, **OWN).fit(X, y)
        assert model.converged_ and distance(model, reference) < 0.25
        assert distance(model.set_params(method="mle").fit(X, y), reference) < 1e-3


def draws_of(theta, rows, copies):
    X, y = data(rows)
    sample = model_at(theta)._make_sample(X, y)
    problem = HDPRetirementSEM()._set_up(*data([[1, 2, 3, 4]] * len(rows)), None)[2]
    return sample, Draws(replace(problem, sample=sample, weights=np.full(len(rows), 1.0 * copies)))


@pytest.mark.parametrize("theta", [POINTS["paper"], POINTS["strong"]])
def test_completed_score_averages_to_the_score(theta):
    """Fisher's identity holds only if positions are drawn from their exact posterior."""
    theta, rng = np.array(theta), np.random.default_rng(0)
    sample, draws = draws_of(theta, PATTERNS, 200)
    couples, slopes = draws.sample.couples, []
    for _ in range(3):
        position = draws.complete(theta, rng).drawn.position
        held = couples.integrate(draws.sample.pieces, theta, position=position)
        slopes.append(couples.chain_rule(held.slopes, theta).reshape(len(PATTERNS), 200, 6))
    slopes = np.concatenate(slopes, axis=1)
    gap = abs(slopes.mean(axis=1) - sample.scores(theta)[1])
    assert_array_less(gap, 3 * slopes.std(axis=1) / np.sqrt(600) + 1e-9)


def test_mirrored_draws_cancel_noise_in_large_samples(monkeypatch):
    X, y = make_bargaining_couples(500, interval=1, random_state=1)
    reference = HDPRetirementSEM(interval=1, method="mle", **OWN).fit(X, y)
    problem, theta = clone(reference)._set_up(X, y, None)[2], reference._theta
    draws, rng = Draws(problem, antithetic=True), np.random.default_rng(0)
    one, two, three = (draws.complete(theta, rng).drawn.position for _ in range(3))
    assert np.corrcoef(one, two)[0, 1] < -0.5 and abs(np.corrcoef(one, three)[0, 1]) < 0.2

    monkeypatch.setattr("choicemodels.duration._hdp._m_steps._LARGE_SAMPLE", 500)
    model = HDPRetirementSEM(interval=1, random_state=0, **OWN).fit(X, y)
    assert model.converged_ and model.n_iter_ < 30 and distance(model, reference) < 0.15


def test_drawn_tastes_produce_the_data_and_follow_the_posterior():
    theta, rng = np.array(POINTS["paper"]), np.random.default_rng(0)
    draws = draws_of(theta, PATTERNS, 200)[1]
    completed, couples = draws.complete(theta, rng), draws.sample.couples
    rate, bargain = np.exp(couples.log_rate(theta)[0]), couples.bargain(theta)
    times = bargain.solve(completed.tastes / rate)[0]
    assert_array_less(draws.sample.lower - 1e-9, times)
    assert (times <= draws.sample.upper + 1e-9).all()
    retirements = Retirements(completed, Box.unbounded(6))
    assert_allclose(retirements.tastes(theta), completed.tastes, rtol=1e-7)

    # Rejection sampling, from Marshall and Olkin's construction of the copula.
    frailty = rng.gamma(1 / theta[5], size=(100_000, 1))
    prior = np.log1p(rng.exponential(size=(100_000, 2)) / frailty) / theta[5]
    chosen = bargain.solve(prior / rate)[0] / RHO
    for j, row in enumerate(np.array(PATTERNS)):
        if (row[::2] < row[1::2]).all():
            kept = prior[((chosen > row[::2]) & (chosen <= row[1::2])).all(axis=1)]
            for direction in ([1, 0], [0, 1], [1, -1]):
                ours = completed.tastes[draws.unit == j] @ direction
                assert stats.ks_2samp(ours, kept @ direction, method="asymp").pvalue > 1e-3


def test_kendall_agrees_with_scipy():
    rng = np.random.default_rng(0)
    pairs, w = rng.normal(size=(200, 2)) @ [[1, 0.5], [0, 1]], rng.random(200)
    assert kendall(pairs, np.ones(200)) == pytest.approx(stats.kendalltau(*pairs.T).statistic)
    signs = np.sign(pairs[:, None] - pairs).prod(axis=2)
    assert kendall(pairs, w) == pytest.approx(w @ signs @ w / (w @ abs(signs) @ w))


def test_augmented_step_recovers_the_design_from_a_random_start(design):
    reference, X, y = design
    model = HDPRetirementSEM(
        m_step="augmented", start=random_start(2), max_iter=40, random_state=0, **OWN
    ).fit(X, y)
    assert_array_less(abs(model.params_ - TRUTH), 3 * model.std_errors_)
    ratio = model.std_errors_ / reference.std_errors_
    assert ratio.between(1, 1.7).all()
    assert "moment conditions" in str(model.summary())


def test_augmented_step_leaves_a_delta_of_one_on_grouped_times():
    X, y = make_bargaining_couples(300, interval=1, random_state=0)
    model = HDPRetirementSEM(interval=1, m_step="augmented", cov_type=None, random_state=0, **OWN)
    model.set_params(start={"delta": 1}, max_iter=40).fit(X, y)
    assert model.params_["delta"] == pytest.approx(TRUTH["delta"], abs=0.3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_baseline_step_recovers_the_design_from_a_random_start():
    X, y = make_bargaining_couples(5000, random_state=0)
    model = HDPRetirementSEM(
        m_step="moments", start=random_start(3), max_iter=24, cov_type=None, random_state=0, **OWN
    ).fit(X, y)
    assert_allclose(model.params_, TRUTH, atol=0.1, rtol=0.03)


@pytest.mark.parametrize("m_step", ["likelihood", "moments", "augmented"])
def test_every_step_honours_fixed_values_and_weights(m_step):
    X, y = make_bargaining_couples(300, interval=3, random_state=2)
    fixed = ["alpha_2", "beta_1[b_1]", "beta_2[intercept]", "tau"]
    model = HDPRetirementSEM(interval=3, m_step=m_step, fixed=TRUTH[fixed], **OWN)
    problem, theta = model._set_up(X, y, None)[2], TRUTH.to_numpy()
    plain = Draws(problem).complete(theta, np.random.default_rng(0))
    weights = np.where(y["time_1"] == y["time_2"], 3, 1)
    rows = np.repeat(np.arange(300), weights)
    weighted = replace(plain, weights=weights.astype(float))
    drawn = type(plain.drawn)(*(values[rows] for values in plain.drawn))
    repeated = replace(
        plain, sample=plain.sample.take(rows), weights=np.ones(len(rows)), drawn=drawn
    )
    weighted.tastes, repeated.tastes = plain.tastes, plain.tastes[rows]
    step = M_STEPS[m_step](problem)
    steps = [step.update(latent, problem.box) for latent in (weighted, repeated, plain)]
    assert_allclose(steps[0], steps[1], rtol=1e-6)
    assert abs(steps[0] - steps[2]).max() > 0.05
    assert_array_equal(steps[0] == theta, TRUTH.index.isin(fixed))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_moment_step_warns_when_the_ceiling_holds_it_back():
    X, y = make_bargaining_couples(300, random_state=0)
    y.iloc[0] = [2.5, 800.3, 1, 1]
    model = HDPRetirementSEM(m_step="augmented", max_iter=8, cov_type=None, random_state=0, **OWN)
    with pytest.warns(DataWarning, match="M-step was cut short"):
        model.fit(X, y)
    assert "cut short" in " ".join(str(model.summary()).split())


def test_baseline_step_takes_bootstrap_errors():
    X, y = make_bargaining_couples(200, random_state=0)
    model = HDPRetirementSEM(
        m_step="moments", fixed={"delta": 1.5}, max_iter=30, n_bootstrap=4, random_state=0, **OWN
    ).fit(X, y)
    assert len(model.bootstrap_params_) == 4 and (model.std_errors_.drop("delta") > 0).all()


def test_rounding_passes_for_complementarity_unless_it_is_declared():
    X, y = make_bargaining_couples(2000, params={"delta": 1}, interval=1, random_state=0)
    with pytest.warns(DataWarning, match="set interval=1"):
        exact = HDPRetirementSEM(method="mle", **OWN).fit(X, y)
    grouped = HDPRetirementSEM(interval=1, method="mle", **OWN).fit(X, y)
    assert exact.params_["delta"] > 1 + 3 * exact.std_errors_["delta"]
    assert not grouped.params_["delta"] > 1 + 2 * grouped.std_errors_["delta"]


@pytest.mark.parametrize("arguments", [{"method": "mle"}, {}, {"m_step": "augmented"}])
def test_exact_times_without_ties_put_delta_on_its_bound(arguments):
    X, y = make_bargaining_couples(150, params={"delta": 1}, random_state=0)
    model = HDPRetirementSEM(random_state=0, **OWN, **arguments).fit(X, y)
    assert model.summary().to_frame().loc["delta", "status"] == "at bound"
    assert model.std_errors_.drop("delta").notna().all()
    effect = model.complementarity_effect(X)
    assert_allclose(effect["estimate"], 0, atol=1e-6)
    assert effect["std_error"].isna().all()


def test_effect_on_medians_agrees_with_simulation_and_finite_differences(design):
    model, X = design[0], design[1][:40]
    rng = np.random.default_rng(0)
    ages, weights = rng.uniform(700, 730, (40, 2)), rng.integers(1, 4, 40)
    effect = model.complementarity_effect(X, start_age=ages, sample_weight=weights)
    rows = np.repeat(np.arange(40), 1000 * weights)
    for column, world in [("median", model), ("median_without", model.with_params({"delta": 1}))]:
        times = world.simulate(X.iloc[rows], random_state=0)[1].to_numpy()[:, :2]
        assert_allclose(
            np.mean(ages[rows] + times > effect[column].values, axis=0), 0.5, atol=0.007
        )

    def estimate(params):
        moved = model.with_params(params)
        return moved.complementarity_effect(X, start_age=ages, sample_weight=weights)["estimate"]

    assert (effect["estimate"] > 0).all()
    assert_allclose(effect["std_error"], delta_method(model, estimate)["std_error"], rtol=1e-3)
    with pytest.raises(ValueError, match="a column for each spouse"):
        model.complementarity_effect(X, start_age=ages[:, :1])


def with_value(column, value):
    return lambda y: y.assign(**{column: y[column].astype(float).mask(y.index == 3, value)})


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (with_value("time_1", -1), {}, "'time_1' has a negative time at row 3"),
        (with_value("event_2", 2), {}, "'event_2' has an event code other than 0 or 1 at row 3"),
        (with_value("time_2", np.nan), {}, "'time_2' has a missing value"),
        (lambda y: y.assign(event_2=0), {}, "Spouse 2 has no events"),
        (lambda y: y[["time_1", "time_1"]].to_numpy(), {}, "Every couple that retires does so"),
        (None, {"fixed": {"delta": 1}}, "delta fixed at 1 cannot produce ties"),
        (None, {"fixed": {"delta": 30}}, "the second retirement has a ceiling"),
        (None, {"start": {"delta": 0.9}}, "outside"),
        (None, {"discount_rate": 0}, "discount_rate=0 must be"),
        (None, {"threat_share": 1}, "threat_share=1 must be"),
        (None, {"m_step": "ols"}, "m_step='ols' is not one of"),
        (None, {"m_step": "moments", "cov_type": "robust"}, "does not maximise the likelihood"),
        (None, {"m_step": "augmented", "cov_type": "hessian"}, "does not maximise the likelihood"),
    ],
)
def test_bad_input_names_its_cause(design, change, arguments, message):
    _, X, y = design
    with pytest.raises(ValueError, match=message):
        HDPRetirementSEM(**arguments).fit(X, y if change is None else change(y))


HARD = {
    "tiny": {"n": 15},
    "heavy censoring": {"n": 150, "params": {"beta_1[intercept]": -9, "beta_2[intercept]": -9}},
    "strong dependence": {"n": 150, "params": {"tau": 15}},
    "strong complementarity": {"n": 150, "params": {"delta": 6}},
    "near both bounds": {"n": 150, "params": {"delta": 1.01, "tau": 0.01}, "interval": 12},
    "coarse": {"n": 150, "interval": 120},
}


@pytest.mark.parametrize("method", ["mle", "sem"])
@pytest.mark.parametrize("design", HARD.values(), ids=HARD)
def test_hard_samples_give_numbers_or_a_named_cause(design, method):
    X, y = make_bargaining_couples(random_state=0, **design)
    model = HDPRetirementSEM(
        interval=design.get("interval"), method=method, max_iter=60, random_state=0, **OWN
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X * [1e6, 1e-6, 1, 1], y)
    assert all(w.category in (ConvergenceWarning, IdentificationWarning) for w in caught)
    assert np.isfinite(model.params_).all() and np.isfinite(model.loglik_)
    table = model.summary().to_frame()
    assert caught or (table["std_error"].notna() | (table["status"] != "")).all()
