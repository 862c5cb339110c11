"""Checks of fit: their numbers, and that they find wrong models and spare true ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import choicemodels as cm
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from tests.binary.brute_force import dynamic, wagepan

pytestmark = pytest.mark.filterwarnings("error::choicemodels.MisfitWarning")
PANEL = {"unit": "couple", "time": "period"}


def test_a_false_household_effect_is_rejected():
    X, y, roles = wagepan()
    model = cm.DynamicSchmidtStrauss(fixed_effects="household", **roles)
    with pytest.warns(cm.MisfitWarning, match="observed 22.77, expected 4.*'individual'"):
        row = model.fit(X, y).fit_checks_.iloc[0]
    assert row["observed"] == pytest.approx(22.7703, abs=6e-5) and row["flagged"]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(22.7703, 4), rel=1e-4)
    pd.testing.assert_frame_equal(model.check_fit(X, y), model.fit_checks_, rtol=1e-6)
    cm.DynamicSchmidtStrauss(fixed_effects="individual", **roles).fit(X, y)


def test_a_false_household_effect_matters_even_where_the_gammas_move_little():
    design = {"n_periods": 6, "fixed_effects": "individual", "random_state": 0}
    X, y, truth = make_dynamic_joint_binary(20_000, return_params=True, **design)
    with pytest.warns(cm.MisfitWarning, match="household effect"):
        errors = dynamic("household").fit(X, y).params_ - pd.Series(truth)
    assert abs(errors["gamma_11"]) < 0.15 and abs(errors["rho"]) > 0.3


def test_the_household_test_allows_for_weights_and_clusters():
    X, y, roles = wagepan()

    def statistic(X, y, weights=None, **arguments):
        model = cm.DynamicSchmidtStrauss(
            fixed_effects="household", rho_method=None, checks=False, **roles, **arguments
        )
        return model.fit(X, y, weights).check_fit(X, y, weights)["observed"].iloc[0]

    assert statistic(X, y, np.full(len(X), 3)) == pytest.approx(3 * 22.7703, abs=1e-3)
    # Two copies with sampling weights 1 and 3 are worth (1 + 3)^2 / (1 + 9) samples.
    X_twice = pd.concat([X, X.assign(nr=X["nr"] + 10**6)])
    sampled = statistic(
        X_twice, pd.concat([y, y]), np.repeat([1, 3], len(X)), weight_type="sampling"
    )
    assert sampled == pytest.approx(1.6 * 22.7703, abs=1e-3)
    # Copies in one cluster are no new evidence.
    X_all = pd.concat([X.assign(man=X["nr"], nr=X["nr"] + k * 10**6) for k in range(5)])
    assert statistic(X_all, pd.concat([y] * 5), cluster="man") < 2 * 22.7703


def test_shares_and_p_values_of_a_given_model():
    X = pd.DataFrame({"x": np.repeat([0, 1], 100)})
    y = np.r_[np.arange(100) < 70, np.arange(100) < 73].astype(int)
    model = cm.SchmidtStrauss.from_params({"beta_1[intercept]": 0.0, "beta_1[x]": 1.0})
    table = model.check_fit(X, y)
    assert table.index.tolist() == ["share of (1), x = 0", "share of (1), x = 1"]
    assert_allclose(table[["observed", "expected"]], [[0.7, 0.5], [0.73, 0.731059]], atol=1e-6)
    assert table["p_value"].iloc[0] == pytest.approx(2 * stats.norm.sf(4))
    assert table["flagged"].tolist() == [True, False]
    assert len(model.check_fit(X[:1], y[:1])) == 1


def test_p_values_allow_for_estimation():
    """With three values of x a logit has one restriction, so each row is the score test of it."""
    X = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2]})
    y = np.array([0, 1] * 3)
    counts = np.array([600, 400, 400, 600, 480, 520])
    with pytest.warns(cm.MisfitWarning):
        model = cm.SchmidtStrauss().fit(X, y, counts)
    p = model.predict_proba(X)[::2, 1]
    pearson = ((counts[1::2] - 1000 * p) ** 2 / (1000 * p * (1 - p))).sum()
    middle = stats.chi2.isf(model.fit_checks_["p_value"].iloc[1], 1)
    assert middle == pytest.approx(pearson, rel=0.05)
    # On new data the estimates' error adds to the variance: 1 + 1/3 in place of 1 - 1/3.
    new = stats.chi2.isf(model.check_fit(X, y, counts + [1, 0, 0, 0, 0, 0])["p_value"].iloc[1], 1)
    assert new == pytest.approx(pearson / 2, rel=0.05)


def bent(make, n, **design):
    """Return data in which x0 is seen only through a function that folds it."""
    X, y = make(n, random_state=0, params={"beta_1[x0]": 1.5}, **design)
    return X, X.assign(x0=np.where(X["x0"] > 0.8, X["x0"] - 4, X["x0"])), y


@pytest.mark.parametrize(
    ("model", "make", "n", "design"),
    [
        (cm.SchmidtStrauss(), make_joint_binary, 1000, {}),
        (cm.SchmidtStrauss(), make_joint_binary, 40_000, {"n_outcomes": 1}),
        (cm.SchmidtStrauss(fixed_effects="individual", **PANEL), make_joint_binary, 1000, {}),
        (cm.SchmidtStrauss(random_effects=True, **PANEL), make_joint_binary, 400, {}),
        (dynamic(), make_dynamic_joint_binary, 500, {"n_features": 1}),
        (dynamic("household"), make_dynamic_joint_binary, 1200, {"n_features": 1}),
    ],
)
def test_a_wrong_form_of_a_covariate_is_flagged_and_the_right_one_is_not(model, make, n, design):
    effects = {"fixed_effects": model.fixed_effects, "random_effects": model.random_effects}
    X, wrong, y = bent(make, n, **effects, **design)
    assert len(model.fit(X, y).fit_checks_) >= 5
    with pytest.warns(cm.MisfitWarning, match="x0.*more flexibly"):
        model.fit(wrong, y)


def test_a_covariate_that_one_equation_lacks_is_named():
    X, y = make_joint_binary(5000, params={"beta_2[x1]": 2.0}, random_state=0)
    with pytest.warns(cm.MisfitWarning, match="Put 'x1' in both features_1 and features_2"):
        cm.SchmidtStrauss(features_2=list(X.columns.drop("x1"))).fit(X, y)


def test_a_varying_rho_is_flagged_until_the_model_has_it():
    X, y = make_joint_binary(5000, params={"rho[x1]": 2.0}, random_state=0)
    with pytest.warns(cm.MisfitWarning, match="rho_features"):
        cm.SchmidtStrauss().fit(X, y)
    cm.SchmidtStrauss(rho_features=["x1"]).fit(X, y)


def test_a_significant_gap_that_is_small_is_not_flagged():
    X = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2]})
    model = cm.SchmidtStrauss().fit(X, [0, 1] * 3, 10**4 * np.array([50, 50, 48, 52, 50, 50]))
    assert model.fit_checks_["p_value"].max() < 1e-20


def test_pooling_units_that_differ_is_flagged():
    X, y, roles = wagepan()
    with pytest.warns(cm.MisfitWarning, match="after a (rise|fall) in union.*random_effects=True"):
        cm.DynamicSchmidtStrauss(**roles).fit(X, y)


def test_a_trend_is_flagged_under_fixed_effects():
    design = {"fixed_effects": "individual", "random_state": 0}
    X, y = make_dynamic_joint_binary(3000, n_periods=6, params={"beta_2[period]": 0.7}, **design)
    with pytest.warns(cm.MisfitWarning, match="rises among changes in y_2.*trend"):
        table = dynamic("individual", rho_method=None).fit(X, y).fit_checks_
    outcome = y["y_2"].groupby(X["couple"])
    step = outcome.diff()[outcome.shift(-1) == X.groupby("couple")["y_2_lag"].shift()]
    assert table["observed"].iloc[1] == pytest.approx((step > 0).sum() / (step.abs() > 0).sum())


def test_clusters_of_copies_do_not_make_a_gap_significant():
    X, y = make_joint_binary(150, random_state=0)
    copies = np.repeat(np.arange(150), 40)
    X, y = X.assign(source=X.index).iloc[copies], y.iloc[copies]
    with pytest.warns(cm.MisfitWarning):
        cm.SchmidtStrauss().fit(X.drop(columns="source"), y)
    cm.SchmidtStrauss(cluster="source").fit(X, y)
    cm.SchmidtStrauss(unit="source").fit(X, y)
