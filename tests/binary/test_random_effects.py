"""Random effects, against direct integration and the reference results on the wage panel."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import choicemodels as cm
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from tests.binary.brute_force import (
    GAMMAS,
    ROLES,
    all_histories,
    as_panel,
    dynamic,
    probabilities,
    wagepan,
)

STATIC = {"random_effects": True, "unit": "couple", "time": "period"}
GAMMA = [1.0, -0.5, 0.4, 0.8]
INITIALS = ["initial_11", "initial_12", "initial_21", "initial_22"]
SPREAD = ["effect_sd_1", "effect_sd_2", "effect_corr"]
X_PATH = np.array([0.5, -1.0, 2.0])


def given(spread):
    params = dict(zip(GAMMAS + SPREAD, [*GAMMA, *spread], strict=True), rho=0.7)
    params |= dict(zip(INITIALS, [0.9, 5.0, -0.3, 5.0], strict=True))
    params |= {"beta_1[intercept]": -0.6, "beta_1[x]": 0.4, "beta_1[mean(x)]": 0.2}
    params |= {"beta_2[intercept]": 0.1, "beta_2[x]": -0.3, "beta_2[mean(x)]": 1.0}
    return cm.DynamicSchmidtStrauss.from_params(params, random_effects=True, **ROLES)


def integrated(spread):
    """Return the probability of each history from (1, 0), by a fine even grid of effects."""
    sd_1, sd_2, corr = spread
    index = np.outer(X_PATH, [0.4, -0.3]) + [-0.6 + 0.9 + 0.2 * 0.5, 0.1 - 0.3 + 1.0 * 0.5]
    axis = np.linspace(-6.5, 6.5, 2 * int(7 + 6.5 * max(sd_1, sd_2)))
    e1, e2 = (mesh.ravel() for mesh in np.meshgrid(axis, axis))
    effects = np.column_stack([sd_1 * e1, sd_2 * (corr * e1 + np.sqrt(1 - corr**2) * e2)])
    y = all_histories(3)
    lags = np.concatenate([np.broadcast_to([1, 0], (64, 1, 2)), y[:, :-1]], axis=1)
    z = index + lags @ np.reshape(GAMMA, (2, 2)).T + effects[:, None, None]
    top = np.exp((y * z).sum(axis=3) + 0.7 * y.prod(axis=2))
    each = (top / (1 + np.exp(z).sum(axis=3) + np.exp(z.sum(axis=3) + 0.7))).prod(axis=2)
    middle = len(each) // 2
    assert_allclose(each[middle], probabilities((1, 0), index + effects[middle], GAMMA, 0.7))
    return np.average(each, axis=0, weights=np.exp(-(e1**2 + e2**2) / 2))


@pytest.mark.parametrize("spread", [(1.2, 0.7, 0.4), (0, 0, 0), (2, 1, -1), (6, 4, 0.8)])
def test_likelihood_and_predictions_equal_direct_integration(spread):
    X, y = as_panel((1, 0), all_histories(3), {"x": X_PATH})
    model = given(spread)
    expected = np.log(integrated(spread))
    # The correlation is shrunk by 5e-7, which shows only where it is extreme.
    assert_allclose(model.log_likelihood(X, y), expected, rtol=0, atol=1e-5)
    chosen = model.predict_proba(X)[np.arange(len(y)), y @ [2, 1]]
    assert_allclose(np.log(chosen).reshape(64, 3).sum(axis=1), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("sd", "n_periods"), [(0.5, 2), (3, 9), (20, 5), (4, 300)])
def test_the_quadrature_is_accurate_wherever_the_search_can_go(sd, n_periods):
    ones = np.array([0, 1, n_periods // 2, n_periods])
    X = pd.DataFrame({"couple": np.repeat(np.arange(4), n_periods)})
    y = (np.arange(n_periods) < ones[:, None]).ravel().astype(int)
    params = {"beta_1[intercept]": 1.0, "effect_sd_1": sd}
    found = cm.SchmidtStrauss.from_params(params, random_effects=True, unit="couple")
    for count, value in zip(ones, found.log_likelihood(X, y), strict=True):

        def ratio(a, count=count, value=value):
            log = count * a - n_periods * np.logaddexp(0, a) + stats.norm.logpdf(a, 1.0, sd)
            return np.exp(log - value)

        edges = np.linspace(-12, 12, 13)
        total = integrate.quad(ratio, -12 - 8 * sd, 12 + 8 * sd, points=edges, limit=200)[0]
        assert total == pytest.approx(1, abs=3e-6)


@pytest.mark.parametrize("spread", [(1.2, 0.7, 0.4), (3, 0.1, -0.9)])
def test_derivatives(spread):
    X, y = make_dynamic_joint_binary(40, n_periods=6, n_features=1, random_state=0)
    keep = np.random.default_rng(0).random(len(X)) < 0.8
    model = given(spread)
    sample = model._make_sample(X[keep].rename(columns={"x0": "x"}), y[keep])
    theta = model._theta
    nodes = sample.check(theta).nodes
    weights = 1.0 + np.arange(len(sample.histories)) % 3
    at = sample.derivatives_at(theta, nodes, weights)
    for j, step in enumerate(1e-5 * np.eye(len(theta))):
        up, down = (sample.derivatives_at(theta + s * step, nodes, weights) for s in (1, -1))
        assert at.gradient[j] == pytest.approx((up.value - down.value) / 2e-5, abs=1e-5)
        assert_allclose(at.curvature[j], (down.gradient - up.gradient) / 2e-5, atol=1e-5)


@pytest.fixture(scope="module")
def men():
    X, y, roles = wagepan()
    return cm.DynamicSchmidtStrauss(random_effects=True, **roles).fit(X, y), X, y


def test_the_wage_panel(men):
    model, X, y = men
    expected = [1.492, 0.409, -0.270, 4.662, 2.686, -0.196, 0.123, 0.338, -0.053]
    assert_allclose(model.params_[[*GAMMAS, *INITIALS, "rho"]], expected, atol=6e-4)
    assert_allclose(model.params_[SPREAD], [1.997, 0.338, 0.238], atol=6e-4)
    assert model.loglik_ == pytest.approx(-2509.415, abs=6e-4)
    assert model.summary().facts["Standard errors"] == "inverse Hessian"
    assert "nodes per effect" in model.summary().facts["Quadrature"]
    pooled = cm.DynamicSchmidtStrauss(**wagepan()[2], checks=False).fit(X, y)
    assert pooled.score_kind_ == model.score_kind_ and pooled.score(X, y) < model.score(X, y)


def test_partial_effects_on_the_wage_panel(men):
    model, X, _ = men
    columns = ["estimate", "std_error"]
    alone = cm.marginal_effects(model, X, of="marginal")[columns]
    assert_allclose(alone.loc["union_lag", "union"], [0.1608, 0.0238], atol=6e-5)
    assert_allclose(alone.loc["married_lag", "married"], [0.7926, 0.0255], atol=6e-5)
    pairs = cm.marginal_effects(model, X, "union_lag")[columns]
    assert_allclose(pairs[2:], [[0.0890, 0.0136], [0.0718, 0.0129]], atol=6e-5)


def test_a_partial_effect_holds_the_unit_means_still():
    X, _ = make_joint_binary(30, n_features=1, n_periods=3, random_state=0)
    params = {"beta_1[intercept]": 0.2, "beta_1[x0]": 0.8, "beta_1[mean(x0)]": -2, "effect_sd_1": 3}
    model = cm.SchmidtStrauss.from_params(params, **STATIC)
    index = 0.2 + 0.8 * X["x0"] - 2 * X.groupby("couple")["x0"].transform("mean")
    e = np.linspace(-7, 7, 301)
    p = expit(index.to_numpy()[:, None] + 3 * e)
    expected = 0.8 * np.average(p * (1 - p), axis=1, weights=stats.norm.pdf(e)).mean()
    assert cm.marginal_effects(model, X)["estimate"].iloc[1] == pytest.approx(expected, abs=1e-6)
    assert_allclose(model.predict_proba(X, effects=1.0)[:, 1], expit(index + 1))


def test_simulated_histories_have_the_right_frequencies():
    X, _ = as_panel((1, 0), np.zeros((20_000, 3, 2), int), {"x": X_PATH})
    y = given((1.2, 0.7, 0.4)).simulate(X, random_state=0)[1]
    codes = (y @ [2, 1]).to_numpy().reshape(-1, 3) @ [16, 4, 1]
    expected = 20_000 * integrated((1.2, 0.7, 0.4))
    assert stats.chisquare(np.bincount(codes, minlength=64), expected).pvalue > 1e-3


def test_means_are_added_only_where_they_are_new():
    X, y = make_dynamic_joint_binary(300, n_features=1, random_effects=True, random_state=0)
    X = X.assign(wave=X["period"].astype("category"), school=X["couple"] % 4)
    options = {"features_2": ["wave"], "random_effects": True, "checks": False}
    model = dynamic(**options).fit(X, y)
    assert [name for name in model.params_.index if "mean" in name] == ["beta_1[mean(x0)]"]
    assert "as collinear: beta_1[mean(wave=2)]" in " ".join(model.summary().notes)
    copy = cm.DynamicSchmidtStrauss.from_params(model.params_, random_effects=True, **ROLES)
    assert_allclose(copy.log_likelihood(X, y), model.log_likelihood(X, y))

    # A gap does not start a new unit, and in an unbalanced panel the waves' means vary.
    keep = (X["period"] != 2) | (X["couple"] % 2 == 0)
    unbalanced = dynamic(**options).fit(X[keep], y[keep])
    assert "beta_2[mean(wave=2)]" in unbalanced.params_
    assert len(unbalanced.log_likelihood(X[keep], y[keep])) == 300


def test_an_initial_outcome_that_is_always_zero_is_left_out():
    X, y = make_dynamic_joint_binary(600, random_effects=True, random_state=0)
    keep = X.groupby("couple")["y_2_lag"].transform("first") == 0
    model = dynamic(random_effects=True).fit(X[keep], y[keep])
    assert [name for name in INITIALS if name in model.params_] == ["initial_11", "initial_21"]


def test_units_and_origin_of_a_covariate_do_not_matter():
    X, y = make_joint_binary(300, n_features=1, random_effects=True, n_outcomes=1, random_state=0)
    plain = cm.SchmidtStrauss(**STATIC).fit(X, y)
    moved = cm.SchmidtStrauss(**STATIC).fit(X.assign(x0=1e6 * (X["x0"] + 2000)), y)
    assert_allclose(moved.params_[1:] * [1e6, 1e6, 1], plain.params_[1:], rtol=1e-5)
    assert_allclose(moved.std_errors_[1:] * [1e6, 1e6, 1], plain.std_errors_[1:], rtol=1e-4)


def test_no_spread_is_a_bound_and_equals_pooling():
    """Each unit's outcomes alternate, which is less alike than chance."""
    X = pd.DataFrame({"couple": np.arange(400) // 4, "period": np.arange(400) % 4})
    cell = np.random.default_rng(0).permuted(np.tile(np.arange(4), (100, 1)), axis=1).ravel()
    y = pd.DataFrame({"a": cell >> 1, "b": cell & 1})
    model = cm.SchmidtStrauss(**STATIC).fit(X, y)
    status = model.summary().to_frame()["status"]
    assert model.converged_ and model.params_[SPREAD[:2]].tolist() == [0, 0]
    assert status[SPREAD].tolist() == ["at bound", "at bound", "not identified"]
    assert model.loglik_ == pytest.approx(400 * np.log(1 / 4))
    assert model.std_errors_["rho"] == pytest.approx(np.sqrt(4 / 100))


def test_the_correlation_reaches_its_bound_from_either_sign():
    params = {"effect_corr": 1.0, "effect_sd_2": 0.5}
    X, y = make_joint_binary(300, n_features=0, random_effects=True, params=params, random_state=3)
    fits = [
        cm.SchmidtStrauss(start={"effect_corr": corr, "effect_sd_2": 0.05}, **STATIC).fit(X, y)
        for corr in (-0.99, 0.5)
    ]
    for fit in fits:
        assert fit.starts_["converged"].all() and np.ptp(fit.starts_["loglik"]) < 1e-3
    held = cm.SchmidtStrauss(fixed={"effect_corr": 1.0}, **STATIC).fit(X, y)
    assert held.converged_ and held.loglik_ <= fits[0].loglik_ + 1e-4


def test_a_spread_that_runs_off_is_named():
    """Within a unit the outcome follows x exactly, at a threshold of the unit's own."""
    X, _ = make_joint_binary(60, n_features=1, n_periods=5, random_state=0)
    y = X["x0"] > np.random.default_rng(1).normal(size=60)[X["couple"]]
    with pytest.warns(ConvergenceWarning, match="effect_sd_1 reached 25"):
        assert not cm.SchmidtStrauss(**STATIC).fit(X, y).converged_


@pytest.mark.parametrize(
    ("arguments", "rows", "message"),
    [
        ({"fixed_effects": "individual"}, slice(None), "random_effects=True and fixed_effects="),
        ({"unit": None, "time": None}, slice(None), "needs unit="),
        ({"random_effects": "yes"}, slice(None), "random_effects='yes'"),
        ({}, slice(None, None, 3), "Too few periods: random effects"),
    ],
)
def test_refusals(arguments, rows, message):
    X, y = make_joint_binary(100, random_effects=True, random_state=0)
    with pytest.raises(ValueError, match=message):
        cm.SchmidtStrauss(**STATIC | arguments).fit(X[rows], y[rows])


def test_an_outcome_that_never_changes_is_refused():
    X, y = make_joint_binary(100, random_effects=True, random_state=0)
    with pytest.raises(ValueError, match="effect_sd_2 is not identified.*'y_2'"):
        cm.SchmidtStrauss(**STATIC).fit(X, y.assign(y_2=X["couple"] % 2))
