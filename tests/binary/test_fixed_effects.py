"""Estimates and standard errors under fixed effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import choicemodels as cm
from choicemodels.binary._fixed._moments._six_moments import SixMoments
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from tests.binary.brute_force import GAMMAS, PAIRS, all_histories, as_panel, dynamic, probabilities

pytestmark = pytest.mark.filterwarnings("ignore:The covariates .* are the same for all units")
GAMMA, KAPPA, RHO = [2.4, -1.5, -1.2, 2.0], 0.5, 1.2
six_moment_warning = pytest.mark.filterwarnings("ignore:The six-moment estimate of rho is biased")


def population(effects, n_periods, *, x=(None,), beta=(0, 0), gamma=GAMMA, rho=RHO, size=1e6):
    """Return every history, weighted by its probability under effects that are far from normal."""
    frames, weights = [], []
    for path in x:
        for j, initial in enumerate(PAIRS):
            columns = {} if path is None else {"x": path}
            X, y = as_panel(initial, all_histories(n_periods), columns)
            frames.append(X.assign(couple=X["couple"] + 1000 * len(frames)).join(y))
            index = np.outer(np.zeros(n_periods) if path is None else path, beta)
            shifts = [(a, a + KAPPA if effects == "household" else -a / 2) for a in (j - 3, j / 2)]
            p = sum(probabilities(initial, index + shift, gamma, rho) for shift in shifts)
            weights.append(np.repeat(p * size / 8 / len(x), n_periods))
    data = pd.concat(frames, ignore_index=True)
    return data.drop(columns=["y_1", "y_2"]), data[["y_1", "y_2"]], np.concatenate(weights)


def fit_population(model, *data):
    with pytest.warns(cm.DataWarning, match="not whole numbers"):
        return model.fit(*data)


def truth(effects):
    return GAMMA + [KAPPA] * (effects == "household") + [RHO]


@six_moment_warning
@pytest.mark.parametrize(
    ("effects", "n_periods", "method"),
    [
        ("household", 3, "projected"),
        ("household", 3, "six_moments"),
        ("household", 4, "projected"),
        ("household", 4, "six_moments"),
        ("individual", 4, "projected"),
    ],
)
def test_the_population_gives_the_truth(effects, n_periods, method):
    model = dynamic(effects, rho_method=method, cov_type=None)
    fit_population(model, *population(effects, n_periods))
    assert_allclose(model.params_, truth(effects), atol=1e-6)


@pytest.mark.parametrize(
    ("effects", "n_periods"), [("household", 3), ("individual", 4), ("individual", 3)]
)
def test_the_population_gives_the_truth_with_covariates(effects, n_periods):
    paths = 2000 + np.random.default_rng(0).normal(size=(2, n_periods))
    X, y, w = population(effects, n_periods, x=paths - 2000, beta=(0.8, -0.5))
    identified = effects == "household" or n_periods == 4
    model = dynamic(effects, rho_method="projected" if identified else None)
    fit_population(model, X.assign(x=X["x"] + 2000), y, w)
    expected = dict(zip(GAMMAS, GAMMA, strict=True), kappa=KAPPA + 2000 * 1.3, rho=RHO)
    expected = pd.Series(expected | {"beta_1[x]": 0.8, "beta_2[x]": -0.5})[model.params_.index]
    assert (np.abs(model.params_ - expected) < 1e-3 * model.std_errors_).all()
    assert ("rho" in model.params_) == identified and np.isnan(model.loglik_)
    for method in (model.score, model.log_likelihood):
        with pytest.raises(ValueError, match="no conditional likelihood"):
            method(X, y)


def test_gamma_kappa_and_rho_may_depend_on_a_constant_covariate():
    other = [1.4, -0.5, -1.0, 2.5]
    groups = [population("household", 3), population("household", 3, gamma=other, rho=0.2)]
    X = pd.concat(
        [
            g[0].assign(kids=z, couple=g[0]["couple"] + len(z) * 10**5)
            for g, z in zip(groups, ("no", "yes"), strict=True)
        ]
    )
    y, w = pd.concat([g[1] for g in groups]), np.concatenate([g[2] for g in groups])
    model = fit_population(
        dynamic("household", gamma_features="kids", rho_features="kids"), X, y, w
    )
    assert_allclose(model.params_[::2], truth("household"), atol=1e-6)
    assert_allclose(model.params_[1::2], [-1, 1, 0.2, 0.5, 0, -1], atol=1e-6)
    assert list(model.params_.index[-3:]) == ["kappa[kids=yes]", "rho", "rho[kids=yes]"]


@six_moment_warning
@pytest.mark.parametrize(
    ("method", "x"), [("projected", None), ("six_moments", None), ("projected", [1.0, -1.0, 0.5])]
)
def test_covariance_is_that_of_the_influence_function(method, x):
    """Refits with one history's weight raised give the influence of both steps together."""
    X, y, w = (part[: 64 * 3] for part in population("household", 3, x=(x,), beta=(0.8, -0.5)))
    model = dynamic("household", rho_method=method, cov_type="robust", tol=1e-7)
    cov, theta = fit_population(model, X, y, w).cov_, model.params_
    model.set_params(cov_type=None)
    moves = [
        fit_population(model, X, y, w + 0.05 * np.sqrt(w) * (X["couple"] == i)).params_ - theta
        for i in range(64)
    ]
    moves = np.array(moves) / 0.05
    errors = np.sqrt(np.diag(cov))
    assert_allclose((moves.T @ moves - cov) / np.outer(errors, errors), 0, atol=0.01)


def test_the_first_step_keeps_its_own_errors_and_adds_to_those_of_rho():
    X, y, w = population("household", 3)
    both = fit_population(dynamic("household"), X, y, w)
    first = fit_population(dynamic("household", rho_method=None), X, y, w)
    assert_allclose(both.cov_.iloc[:5, :5], first.cov_)
    assert first.summary().facts["Standard errors"] == "inverse Hessian"
    assert both.aic(X, y) == pytest.approx(first.aic(X, y))
    for kind in ("opg", "robust"):
        other = fit_population(dynamic("household", cov_type=kind), X, y, w)
        assert_allclose(other.cov_, both.cov_, rtol=1e-6)
    known = fit_population(dynamic("household", fixed=first.params_.to_dict()), X, y, w)
    assert known.params_["rho"] == pytest.approx(RHO)
    assert known.std_errors_["rho"] < 0.9 * both.std_errors_["rho"]


@pytest.mark.parametrize("effects", ["household", "individual"])
def test_fixed_effects_recover_the_truth_and_pooling_does_not(effects):
    X, y, true = make_dynamic_joint_binary(
        20_000, n_periods=7, fixed_effects=effects, random_state=0, return_params=True
    )
    keep = np.random.default_rng(0).random(len(X)) < 0.9
    ours, pooled = (dynamic(kind).fit(X[keep], y[keep]) for kind in (effects, None))
    assert (np.abs(ours.params_ - pd.Series(true)) / ours.std_errors_).max() < 3.5
    assert pooled.params_["gamma_11"] - true["gamma_11"] > 10 * pooled.std_errors_["gamma_11"]


def test_static_fixed_effects_recover_the_truth_and_pooling_does_not():
    X, y, true = make_joint_binary(
        4000, fixed_effects="individual", random_state=0, return_params=True
    )
    ours, pooled = (
        cm.SchmidtStrauss(fixed_effects=kind, unit="couple", time="period").fit(X, y)
        for kind in ("individual", None)
    )
    assert (np.abs(ours.params_ - pd.Series(true)) / ours.std_errors_).max() < 3.5
    assert (np.abs(pooled.params_ - pd.Series(true)) / pooled.std_errors_).max() > 10


def test_default_rho_has_a_bias_below_0_03_at_20_000_couples():
    X, y, w = population("household", 3, size=1)
    counts = np.random.default_rng(0).multinomial(20_000, w[::3] / w[::3].sum(), size=100)
    model = dynamic("household", cov_type=None)
    errors = np.array([model.fit(X, y, np.repeat(n, 3)).params_["rho"] - RHO for n in counts])
    assert abs(errors.mean()) < 0.03 and errors.std() / 10 < 0.01


def test_six_moments_are_the_papers_gmm_with_its_bootstrap():
    X, y, w = population("household", 3, size=1)
    n = np.repeat(np.random.default_rng(0).multinomial(3_000_000, w[::3] / w[::3].sum()), 3)
    with pytest.warns(UserWarning, match="biased"):
        model = dynamic("household", rho_method="six_moments", random_state=0).fit(X, y, n)
        analytic = dynamic("household", rho_method="six_moments", cov_type="robust").fit(X, y, n)
    assert "influence function" in model.summary().facts["Standard errors"]
    assert "biased" in str(model.summary()) and model.bootstrap_params_.shape == (200, 6)
    assert_allclose(model.std_errors_, analytic.std_errors_, rtol=0.2)

    sample = model._make_sample(X, y)
    a, b = (m[sample.kind] for m in SixMoments(sample.histories)(model._theta))
    variances = np.diag(np.cov(a + b, rowvar=False, fweights=n[::3]))
    grid = np.linspace(-2, 4, 6001)
    objective = [((n[::3] @ (a + np.exp(rho) * b)) ** 2 / variances).sum() for rho in grid]
    assert model.params_["rho"] == pytest.approx(grid[np.argmin(objective)], abs=1e-3)


@six_moment_warning
def test_six_moments_stop_at_the_end_of_the_papers_range():
    model = dynamic("household", rho_method="six_moments", cov_type="robust")
    fit_population(model, *population("household", 3, rho=-3.0))
    assert model.params_["rho"] == -2 and model.summary().to_frame()["status"]["rho"] == "at bound"
    assert model.std_errors_.drop("rho").notna().all()


@six_moment_warning
@pytest.mark.parametrize("method", ["projected", "six_moments"])
def test_clusters_of_copies_add_no_information(method):
    X, y = make_dynamic_joint_binary(3000, fixed_effects="household", random_state=0)
    X = X.assign(source=X["couple"])
    model = dynamic(
        "household", rho_method=method, cluster="source", n_bootstrap=30, random_state=0
    )
    once = model.fit(X, y).std_errors_
    twice = model.fit(pd.concat([X, X.assign(couple=X["couple"] + 3000)]), pd.concat([y, y]))
    assert_allclose(twice.std_errors_, once, rtol=1e-3)


def test_rho_is_left_out_with_individual_effects_and_four_periods():
    X, y = make_dynamic_joint_binary(3000, fixed_effects="individual", random_state=0)
    with pytest.warns(cm.IdentificationWarning, match="rho is not identified, and is left out"):
        model = dynamic("individual").fit(X, y)
    assert list(model.params_.index) == GAMMAS and "rho is not identified" in str(model.summary())
    assert_allclose(dynamic("individual", rho_method=None).fit(X, y).params_, model.params_)
    assert abs(model.effects_distribution_["rho"].iloc[0] - 1.2) < 0.5
    assert dynamic("individual", fixed={"rho": 1.0}).fit(X, y).params_["rho"] == 1


def test_the_search_reports_when_it_stops_early_and_ignores_its_start():
    X, y, w = population("household", 3, x=([1.0, -1.0, 0.5],), beta=(0.8, -0.5))
    with pytest.warns(ConvergenceWarning, match="from a root"):
        assert not dynamic("household", max_iter=1).fit(X, y, w.round()).converged_
    default = dynamic("household").fit(X, y, w.round())
    far = dynamic("household", start={"rho": -2.0, "gamma_11": 0.0}).fit(X, y, w.round())
    assert far.history_["rho"].iloc[0] == -2
    assert_allclose(far.params_, default.params_, atol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_gammas_near_zero_are_named_and_holding_them_repairs_the_error_of_rho():
    X, y, w = population("household", 3, gamma=[0, 0, 0, 0], size=5000)
    n = np.repeat(np.random.default_rng(0).multinomial(5000, w[::3] / w[::3].sum()), 3)
    with pytest.warns(UserWarning, match="gammas cannot be told from zero"):
        assert "told from zero" in str(dynamic("household").fit(X, y, n).summary())
    dynamic("household", rho_method=None).fit(X, y, n)
    held = dynamic("household", fixed=dict.fromkeys(GAMMAS, 0.0))
    error = held.fit(X, y, n).std_errors_["rho"]
    assert error == pytest.approx(fit_population(held, X, y, w).std_errors_["rho"], rel=0.1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_lagged_outcome_in_the_static_model_with_effects_is_named():
    X, y = make_dynamic_joint_binary(500, n_features=1, fixed_effects="individual", random_state=0)
    model = cm.SchmidtStrauss(fixed_effects="individual", unit="couple", time="period")
    with pytest.warns(cm.DataWarning, match=r"\['y_1_lag', 'y_2_lag'\].*DynamicSchmidtStrauss"):
        model.fit(X.assign(y_2_lag=3 - 2.0 * X["y_2_lag"]), y)
    model.fit(X[["couple", "period", "x0"]].assign(last=X["period"] == 3), y)


@pytest.mark.filterwarnings("error::UserWarning")
def test_rho_is_flagged_when_the_first_step_is_not_identified():
    X, y, w = population("household", 3)
    ends_in_0_1 = (y["y_1"] < y["y_2"]).groupby(X["couple"]).transform("last")
    with pytest.raises(UserWarning, match="rho is estimated given parameters that"):
        dynamic("household").fit(X, y, w.round() * ~ends_in_0_1)
