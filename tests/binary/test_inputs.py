"""Labels, bad input and hard samples."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import choicemodels as cm
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from tests.binary.brute_force import ROLES, dynamic

pytestmark = pytest.mark.filterwarnings("ignore:The covariates .* are the same for all units")
STATIC = cm.SchmidtStrauss(fixed_effects="individual", unit="couple", time="period")


@pytest.fixture(scope="module")
def panel():
    return make_dynamic_joint_binary(1000, fixed_effects="household", random_state=0)


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        ([False, True], bool),
        ([False, True], "boolean"),
        ([1, 2], "Int64"),
        ([-1.0, 1.0], "float32"),
        (["home", "work"], "string"),
        (["out", "employed"], pd.CategoricalDtype(["out", "retired", "employed"])),
    ],
)
def test_outcomes_may_have_any_two_labels(panel, labels, dtype):
    X, y = panel
    reference, names = dynamic("household").fit(X, y), dict(enumerate(labels))
    X = X.assign(y_1_lag=X["y_1_lag"].map(names).astype(dtype))
    y = y.assign(y_1=y["y_1"].map(names).astype(dtype))
    model = dynamic("household").fit(X, y)
    assert_allclose(model.params_, reference.params_)
    assert model.positive_labels_ == [labels[1], 1]
    assert model.summary().facts["Positive labels"] == f"y_1 = {labels[1]!r}, y_2 = 1"
    assert model.classes_.tolist() == [[a, b] for a in labels for b in (0, 1)]
    assert model.predict(X)[:, 0].tolist() == [names[v] for v in reference.predict(panel[0])[:, 0]]
    assert clone(model).fit(*model.simulate(X, random_state=0)).positive_labels_ == [labels[1], 1]


def change(frame, row, **values):
    frame = frame.astype(dict.fromkeys(values, float))
    frame.loc[row, list(values)] = list(values.values())
    return frame


def stayers(X, y):
    return X.assign(y_1_lag=X["couple"] % 2, y_2_lag=X["couple"] // 2 % 2), y.assign(
        y_1=X["couple"] % 2, y_2=X["couple"] // 2 % 2
    )


@pytest.mark.parametrize(
    ("model", "spoil", "message"),
    [
        (dynamic(), lambda X, y: (X, y["y_1"]), "two columns"),
        (dynamic(), lambda X, y: (X, change(y, 7, y_2=2)), "'y_2' has a third value at row 7"),
        (dynamic(), lambda X, y: (X, change(y, 7, y_2=np.nan)), "'y_2' has a missing value"),
        (dynamic(), lambda X, y: (X, y.assign(y_2=1)), "'y_2' is always 1"),
        (dynamic(), lambda X, y: (change(X, 3, y_1_lag=5), y), "'y_1_lag' has an unknown label"),
        (
            dynamic("household"),
            lambda X, y: (change(X, 4, y_2_lag=1 - X["y_2_lag"][4]), y),
            "'y_2_lag' contradicts .* at row 4",
        ),
        (dynamic(), lambda X, y: (X, y[["y_2", "y_1"]]), "'y_1_lag' contradicts"),
        (dynamic("household"), lambda X, y: (X[X["period"] < 3], y[X["period"] < 3]), "Too few"),
        (dynamic("individual"), lambda X, y: (X.assign(period=2 * X["period"]), y), "Too few"),
        (STATIC, lambda X, y: (X[::3], y[::3]), "Too few periods"),
        (dynamic("household"), stayers, "No unit changes state"),
        (STATIC, stayers, "No unit changes state"),
        (STATIC, lambda X, y: (X.assign(z=X["couple"] / 7), y), "'z' is constant within units"),
        (dynamic("household"), lambda X, y: (X.assign(z=X["couple"]), y), "'z' is constant within"),
        (
            dynamic("household", gamma_features=["z"]),
            lambda X, y: (X.assign(z=np.where(X.index == 4, "a", "b")), y),
            "'z' varies within a unit at row 4",
        ),
        (
            STATIC,
            lambda X, y: (
                X[["couple", "period"]].assign(year=X["period"], age=X["period"] + X["couple"] % 9),
                y,
            ),
            r"beta_1\[age\] is not identified.*collinear with beta_1\[year\]",
        ),
        (
            cm.SchmidtStrauss(),
            lambda X, y: (X, y.assign(y_2=y["y_1"] & y["y_2"])),
            r"rho is not identified: no row has the outcomes \(0, 1\)",
        ),
        (
            dynamic("household", rho_method="six_moments"),
            lambda X, y: (X.assign(x=X["period"]), y),
            "every parameter comes from the projected score",
        ),
        (
            dynamic("household", cov_type="hessian"),
            lambda X, y: (X.assign(x=X["period"]), y),
            "cov_type must be",
        ),
    ],
)
def test_bad_data_are_named(panel, model, spoil, message):
    with pytest.raises(ValueError, match=message):
        clone(model).fit(*spoil(*panel))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (cm.SchmidtStrauss(fixed_effects="household"), "fixed_effects="),
        (cm.SchmidtStrauss(fixed_effects="individual"), "needs unit="),
        (cm.DynamicSchmidtStrauss(unit="couple"), "lagged=None must give two columns"),
        (cm.DynamicSchmidtStrauss(lagged=ROLES["lagged"]), "needs unit="),
        (dynamic("household", rho_method="gmm"), "rho_method="),
        (dynamic("individual", rho_method="six_moments"), "only with fixed_effects='household'"),
        (dynamic("household", rho_method=None, rho_features=["z"]), "rho_features needs"),
        (dynamic(features_1=["y_1_lag"]), "is a lagged outcome"),
    ],
)
def test_bad_arguments_are_named(panel, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*panel)


def test_period_effects_get_a_warning(panel):
    X, y = panel
    with pytest.warns(UserWarning, match=r"\['wave'\] are the same for all units"):
        dynamic("household").fit(X.assign(wave=X["period"].astype("category")), y)


def test_separation_is_named():
    X, y = make_joint_binary(500, random_state=0)
    with pytest.warns(cm.IdentificationWarning, match=r"beta_1\[rare\]"):
        model = cm.SchmidtStrauss().fit(X.assign(rare=(y["y_1"] == 1) & (X.index < 30)), y)
    assert model.std_errors_["rho"] > 0


def test_rho_is_named_when_no_unit_changes_both_outcomes():
    X, y = make_joint_binary(500, fixed_effects="individual", random_state=0)
    odd = X["couple"] % 2 == 1
    y = y.assign(y_1=y["y_1"].mask(odd, 1), y_2=y["y_2"].where(odd, 0))
    with pytest.warns(cm.IdentificationWarning, match="do not identify rho"):
        assert clone(STATIC).fit(X, y).std_errors_.isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_of_a_covariate_do_not_matter_to_the_projected_score(factor):
    X, y = make_dynamic_joint_binary(400, n_features=1, fixed_effects="household", random_state=0)
    plain, scaled = (dynamic("household").fit(X.assign(x0=X["x0"] * f), y) for f in (1, factor))
    scale = np.where(plain.params_.index.str.endswith("[x0]"), factor, 1)
    assert_allclose(scaled.params_ * scale, plain.params_, atol=1e-5)
    assert_allclose(scaled.std_errors_ * scale, plain.std_errors_, rtol=1e-3)


HARD = [
    (cm.SchmidtStrauss(), make_joint_binary, {}),
    (STATIC, make_joint_binary, {}),
    (dynamic(), make_dynamic_joint_binary, {"n_features": 1}),
    (dynamic("household"), make_dynamic_joint_binary, {}),
    (dynamic("household", rho_method="six_moments", n_bootstrap=5), make_dynamic_joint_binary, {}),
    (dynamic("household"), make_dynamic_joint_binary, {"n_features": 1}),
    (dynamic("individual"), make_dynamic_joint_binary, {"n_periods": 5}),
]


def hard_fit(model, X, y):
    """Check that a fit is finite, or else says what is wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The six-moment estimate")
        try:
            model = clone(model).set_params(random_state=0).fit(X, y)
        except ValueError as error:
            assert type(error) is ValueError
            assert any(cause in str(error) for cause in ("not identified", "changes state"))
            return
    assert not [w for w in caught if issubclass(w.category, RuntimeWarning)]
    assert np.isfinite(model.params_).all()
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)
    explained = model.summary().to_frame()["status"] != ""
    assert caught or (model.converged_ and ((model.std_errors_ > 0) | explained).all())


@pytest.mark.parametrize(("model", "make", "design"), HARD)
@pytest.mark.parametrize(("n", "rho"), [(3, 1.0), (25, 1.0), (60, -7.0), (60, 7.0)])
def test_hard_samples_give_finite_results_or_a_cause(model, make, design, n, rho):
    design = {"fixed_effects": model.fixed_effects, "params": {"rho": rho}, **design}
    hard_fit(model, *make(n, random_state=0, **design))
