"""Partial effects and profile intervals, against statsmodels and against formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import chi2
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

import choicemodels as cm
from tests.core.test_starts import Cauchy
from tests.core.toys import Logit, Tobit, married_women, tobit_data

X, y = married_women()


def test_slopes_and_dummies_equal_statsmodels():
    numbers = X.drop(columns="kids")
    peer = sm.Logit(y, sm.add_constant(numbers)).fit(disp=0).get_margeff(dummy=True)
    table = cm.marginal_effects(Logit().fit(numbers, y), numbers)
    assert table.index.names == ["column", "outcome"]
    found = table.xs(1, level="outcome")
    assert list(found.index) == list(numbers)
    assert_allclose(found["estimate"], peer.margeff, rtol=1e-5)
    assert_allclose(found["std_error"], peer.margeff_se, rtol=1e-4)


def test_a_square_moves_with_its_column_in_a_formula_a_pipeline_and_a_search():
    model = Logit(features="~ age + I(age**2) + C(kidslt6 > 0)").fit(X, y)
    weights = 1.0 + X["city"]
    p = model.predict_proba(X)[:, 1]
    slope = model.params_["beta[age]"] + 2 * model.params_["beta[I(age ** 2)]"] * X["age"]
    direct = cm.marginal_effects(model, X, "age", sample_weight=weights)
    expected = np.average(p * (1 - p) * slope, weights=weights)
    assert direct.loc[("age", 1), "estimate"] == pytest.approx(expected, rel=1e-6)

    data = X.assign(young=1 * (X["kidslt6"] > 0))
    steps = make_column_transformer(
        (PolynomialFeatures(include_bias=False), ["age"]), ("passthrough", ["young"])
    )
    search = GridSearchCV(make_pipeline(steps, Logit()), {"logit__tol": [1e-8]}, cv=5).fit(data, y)
    piped = cm.marginal_effects(search, data, sample_weight=weights)
    assert list(piped.index.unique("column")) == ["age", "young"]
    assert_allclose(piped.loc["age"], direct.loc["age"], rtol=1e-4)


def test_levels_are_contrasts_even_when_they_are_numbers():
    data = X.assign(little=X["kidslt6"].clip(upper=2))
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    steps = make_column_transformer((encoder, ["kids", "little"]))
    for model in (Logit(features="~ kids + C(little)"), make_pipeline(steps, Logit())):
        found = cm.marginal_effects(model.fit(data, y), data).xs(1, level="outcome")["estimate"]
        assert list(found.index) == ["kids=many", "kids=none", "little=1", "little=2"]
        high, low = (model.predict_proba(data.assign(little=k))[:, 1] for k in (2, 0))
        assert found["little=2"] == pytest.approx(np.mean(high - low))


def test_a_function_and_incomplete_rows():
    holes = X.assign(age=X["age"].mask(X.index < 5))
    model = Logit(features=["age", "city"], missing="drop").fit(holes, y)

    def log_odds(model, X):
        return np.diff(np.log(model.predict_proba(X)))

    table = cm.marginal_effects(model, holes, of=log_odds)
    assert_allclose(table["estimate"], model.params_.iloc[1:], rtol=1e-6)
    assert_allclose(table["std_error"], model.std_errors_.iloc[1:], rtol=1e-4)
    assert_allclose(cm.marginal_effects(model, holes), cm.marginal_effects(model, holes[5:]))


def test_a_profile_interval_equals_one_from_statsmodels_offsets():
    data = X[["educ", "kidslt6"]][::6]
    outcome = y[::6]
    model = Logit().fit(data, outcome)

    def excess(value):
        offset = value * data["kidslt6"]
        held = sm.GLM(outcome, sm.add_constant(data["educ"]), sm.families.Binomial(), offset)
        return 2 * (model.loglik_ - held.fit().llf) - chi2.ppf(0.9, 1)

    estimate = model.params_["beta[kidslt6]"]
    expected = brentq(excess, estimate - 5, estimate), brentq(excess, estimate, estimate + 5)
    found = cm.profile_interval(model, data, outcome, "beta[kidslt6]", alpha=0.1)
    assert_allclose(found, expected, atol=1e-4)
    with pytest.raises(ValueError, match="of the fit"):
        cm.profile_interval(model, data[1:], outcome[1:], "beta[kidslt6]")


def test_a_profile_from_a_bound_and_from_a_chain():
    data = tobit_data(300)
    bound = Tobit(method="mle", min_sigma=1.3).fit(*data)
    lower, upper = cm.profile_interval(bound, *data, "sigma")
    there = Tobit(method="mle", fixed={"sigma": upper}).fit(*data)
    assert lower == 1.3 and 2 * (bound.loglik_ - there.loglik_) == pytest.approx(3.8415, abs=1e-3)
    chain, direct = (Tobit(method=m, random_state=0).fit(*data) for m in ("sem", "mle"))
    assert_allclose(*(cm.profile_interval(m, *data, "sigma") for m in (chain, direct)), rtol=1e-4)


def test_a_profile_that_jumps_warns():
    class Jumping(Cauchy):
        def _make_sample(self, X, y):
            sample = super()._make_sample(X, y)
            smooth = sample.log_likelihood
            sample.log_likelihood = lambda theta: smooth(theta) - (theta[0] > 0.05)
            return sample

    data = np.empty((40, 0)), np.linspace(-1, 1, 40)
    with pytest.warns(UserWarning, match="not smooth.*jumps at 0.0(5|49)"):
        cm.profile_interval(Jumping().fit(*data), *data, "location")


def test_stars_and_chosen_rows():
    model = Logit(features=["educ", "city", "nwifeinc"]).fit(X, y)
    rows = {"beta[educ]": "Schooling", "beta[city]": "City"}
    table = cm.side_by_side({"logit": model}, stars=True, parameters=rows)
    lines = str(table).splitlines()
    assert lines[3].split() == ["Schooling", f"{model.params_['beta[educ]']:.3f}***"]
    assert lines[5].startswith("City") and "*" not in lines[5]
    assert "intercept" not in str(table) and "*** p < 0.01" in str(table)
    assert len(cm.side_by_side({"logit": model}, parameters="beta").to_frame()) == 4
