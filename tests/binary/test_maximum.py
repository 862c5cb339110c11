"""Ties, distant starts, separation, and the options that every estimator shares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone

import choicemodels as cm
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from tests.binary.brute_force import GAMMAS, dynamic, wagepan

pytestmark = pytest.mark.filterwarnings("ignore::choicemodels.MisfitWarning")
PANEL = {"unit": "couple", "time": "period"}
BETAS = [["beta_1", "beta_2"]]
LAGS = [["gamma_11", "gamma_22"], ["gamma_12", "gamma_21"]]
LIKELIHOODS = {
    "cross-section": (cm.SchmidtStrauss(), BETAS),
    "static-fixed": (cm.SchmidtStrauss(fixed_effects="individual", **PANEL), BETAS),
    "static-random": (
        cm.SchmidtStrauss(random_effects=True, **PANEL),
        [*BETAS, ["effect_sd_1", "effect_sd_2"]],
    ),
    "pooled": (dynamic(), LAGS),
    "individual": (dynamic("individual"), LAGS),
    "household": (dynamic("household"), LAGS),
}


def data_for(model):
    design = {"fixed_effects": model.fixed_effects, "random_effects": model.random_effects}
    if isinstance(model, cm.SchmidtStrauss):
        return make_joint_binary(200, n_features=1, random_state=0, **design)
    return make_dynamic_joint_binary(800, n_periods=6, random_state=0, **design)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_tied_parameters_maximise_the_likelihood_on_their_line(name):
    model, equal = LIKELIHOODS[name]
    X, y = data_for(model)
    free = clone(model).fit(X, y)
    tied = clone(model).set_params(equal=equal).fit(X, y)
    groups = tied._report.ties
    assert tied.converged_ and tied.loglik_ < free.loglik_
    assert tied.aic(X, y) + 2 * tied.loglik_ == pytest.approx(
        free.aic(X, y) + 2 * free.loglik_ - 2 * len(groups), abs=1e-3
    )
    sample = tied._make_sample(X, y)
    for group in groups:
        assert tied.params_[group].nunique() == 1
        assert_allclose(tied.cov_.loc[group, group], tied.std_errors_[group[0]] ** 2)
        step = tied.params_.index.isin(group) * tied.std_errors_[group[0]] / 20
        down, at, up = (sample.log_likelihood(tied._theta + k * step).sum() for k in (-1, 0, 1))
        assert abs(up - down) < 0.03 * (2 * at - up - down)


def test_tied_errors_equal_those_of_the_model_written_with_one_parameter():
    X, y = data_for(dynamic("household"))
    tied = dynamic("household", equal=LAGS).fit(X, y)
    sample = tied._make_sample(X, y)
    spread = np.eye(4)[[0, 1, 1, 0, 2, 3]][:, :3]

    def loss(values):
        return -sample.log_likelihood(spread @ values).sum()

    found = optimize.minimize(loss, np.zeros(3), method="Nelder-Mead", tol=1e-8).x
    assert_allclose(tied.params_[:5], (spread @ found)[:5], atol=1e-5)
    information = spread.T @ sample.derivatives(tied._theta, np.ones(800)).curvature @ spread
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert_allclose(tied.std_errors_[["gamma_11", "gamma_12", "kappa"]], errors)
    assert 0 < tied.std_errors_["rho"] < 1


def test_ties_without_a_likelihood_are_refused():
    X, y = make_dynamic_joint_binary(300, n_features=1, fixed_effects="household", random_state=0)
    with pytest.raises(ValueError, match="equal= needs a fit that maximises a likelihood"):
        dynamic("household", equal=LAGS).fit(X, y)
    with pytest.raises(ValueError, match="cannot tie rho"):
        dynamic("household", equal=[["rho", "kappa"]]).fit(X.drop(columns="x0"), y)


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("size", [12.0, -400.0])
def test_a_distant_start_ends_where_the_default_does(name, size):
    model = LIKELIHOODS[name][0]
    X, y = data_for(model)
    default = clone(model).fit(X, y)
    start = {n: size for n in default.params_.index if not n.startswith("effect")}
    far = clone(model).set_params(start=start).fit(X, y)
    assert far.converged_ and far.starts_["origin"].tolist() == ["start=", "default"]
    assert (abs(far.params_ - default.params_) < 1e-3 * default.std_errors_).all()


def test_a_start_where_the_moments_have_faded_loses():
    X, y = make_dynamic_joint_binary(300, n_features=1, fixed_effects="household", random_state=0)
    default = dynamic("household").fit(X, y)
    start = dict.fromkeys([*GAMMAS, "rho"], 60.0)
    far = dynamic("household", start=start, n_init=3, random_state=0).fit(X, y)
    assert_allclose(far.params_, default.params_, atol=1e-5)
    assert far.starts_["kept"].tolist() == [False, True, False]
    assert "The values in start= did not lead to the root" in " ".join(far.summary().notes)


@pytest.mark.parametrize("name", ["cross-section", "static-fixed", "static-random"])
def test_separation_is_judged_free_of_scale_and_basis(name):
    model = LIKELIHOODS[name][0]
    X, y = data_for(model)
    rare = (y["y_1"] == 1) & (np.arange(len(y)) % 11 == 0)
    errors = []
    for column in (rare, 1e-7 * rare, 1e7 * (rare + 3.0)):
        with pytest.warns(cm.IdentificationWarning, match=r"beta_1\[rare\]"):
            fit = clone(model).set_params(features_2=["x0"]).fit(X.assign(rare=column), y)
        errors.append(fit.std_errors_["rho"])
    assert_allclose(errors, errors[0], rtol=1e-3)

    age = 45 + 5 * X["x0"]
    powers = [{f"p{k}": (age - centre) ** k for k in (1, 2, 3)} for centre in (0, 45)]
    raw, centred = (clone(model).fit(X.drop(columns="x0").assign(**p), y) for p in powers)
    assert raw.loglik_ == pytest.approx(centred.loglik_, abs=1e-4)
    assert raw.std_errors_["beta_1[p3]"] == pytest.approx(centred.std_errors_["beta_1[p3]"], 1e-3)


def test_state_dependence_under_fixed_effects_uses_the_working_distribution():
    X, y, roles = wagepan()
    model = cm.DynamicSchmidtStrauss(fixed_effects="individual", **roles).fit(X, y)
    with pytest.warns(UserWarning, match="working distribution"):
        effect = cm.marginal_effects(model, X, "union_lag", of="marginal").iloc[0]
    assert (
        effect["estimate"] == pytest.approx(0.16, abs=0.015) and 0.01 < effect["std_error"] < 0.04
    )


@pytest.mark.filterwarnings("ignore:Fixed effects do not identify")
def test_the_error_of_a_partial_effect_does_not_depend_on_a_covariates_origin():
    model = LIKELIHOODS["static-fixed"][0]
    X, y = data_for(model)
    tables = [
        cm.marginal_effects(clone(model).fit(Z, y), Z) for Z in (X, X.assign(x0=X["x0"] + 50))
    ]
    assert_allclose(*tables, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Fixed effects do not identify")
@pytest.mark.parametrize("name", ["cross-section", "static-fixed", "static-random"])
def test_formulas_and_missing_values(name):
    model = LIKELIHOODS[name][0]
    X, y = data_for(model)
    X.loc[[3, 10], "x0"] = np.nan
    complete = X["x0"].notna()
    formula = clone(model).set_params(features_1="~ x0 + I(x0**2)", missing="drop").fit(X, y)
    by_hand = clone(model).set_params(features_2=["x0"])
    by_hand.fit(X.assign(square=X["x0"] ** 2)[complete], y[complete])
    assert_allclose(formula.params_, by_hand.params_, atol=1e-8)
    assert np.isnan(formula.predict_proba(X)[:, 0]).tolist() == (~complete).tolist()
    effects = [cm.marginal_effects(formula, rows) for rows in (X, X[complete])]
    pd.testing.assert_frame_equal(*effects)
