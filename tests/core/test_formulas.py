"""Formulas give what statsmodels gives, keep what they learnt, and run no code from a file."""

import json
import zipfile
from math import comb

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import choicemodels as cm
from tests.core.toys import Logit, married_women

X, y = married_women()


def years(age):
    return (age - 40) / 10


@pytest.mark.parametrize(
    "formula",
    [
        "~ age + I(age**2) + C(kids)*city",
        "~ np.log(educ) + exper:educ + C(kids, Treatment('none'))",
        "~ bs(age, df=4) + C(kidslt6 > 0) + center(educ)",
        "~ years(age) + kids",
    ],
)
def test_a_formula_equals_statsmodels(formula):
    peer = smf.logit(f"y {formula}", X.assign(y=y)).fit(disp=0, tol=1e-12)
    model = Logit(features=formula).fit(X, y)
    assert model.loglik_ == pytest.approx(peer.llf, abs=1e-8)
    assert_allclose(np.sort(model.params_), np.sort(peer.params), rtol=1e-4, atol=1e-6)
    assert_allclose(np.sort(model.std_errors_), np.sort(peer.bse), rtol=1e-3)
    # A few rows have other knots, means and levels than the training data.
    assert_allclose(model.predict_proba(X[:3])[:, 1], peer.predict(X[:3]), atol=1e-6)


def test_what_was_learnt_is_saved_and_kept_by_the_bootstrap(tmp_path):
    formula = "~ bs(age, df=4) + scale(educ) + poly(exper, 2) + C(city) + kids"
    model = Logit(features=formula, cov_type="bootstrap", n_bootstrap=3, random_state=0).fit(X, y)
    cm.save(model, tmp_path / "m.zip")
    loaded = cm.load(tmp_path / "m.zip", {"Logit": Logit})
    assert_allclose(loaded.predict_proba(X[:2]), model.predict_proba(X)[:2], rtol=1e-12)
    refit = model._refit_template().fit(X[:300], y.sample(frac=1, random_state=0).to_numpy()[:300])
    terms = model._terms("beta")
    assert_allclose(refit._design(X, terms), model._design(X, terms))
    assert np.isfinite(model.predict_proba(X.assign(age=61))).all()


def test_powers_of_small_integers_do_not_overflow():
    narrow = Logit(features="~ age + I(age**2)").fit(X.astype({"age": "int8"}), y)
    assert_allclose(narrow.params_, Logit(features="~ age + I(age**2)").fit(X, y).params_)


def test_values_given_work_with_a_formula_that_learns_nothing():
    model = Logit(features="~ age + I(age**2) + kids").fit(X, y)
    given = Logit.from_params(model.params_, features=model.features)
    assert_allclose(given.predict_proba(X), model.predict_proba(X))
    spline = Logit(features="~ bs(age, df=4)").fit(X, y)
    with pytest.raises(ValueError, match="needs fit"):
        Logit.from_params(spline.params_, features=spline.features).predict(X)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("~ np.log(exper)", r"'np.log\(exper\)' is not finite at row"),
        ("~ agee", "'agee' is missing"),
        ("~ age - 1", "removes the intercept"),
        ("~ age +* educ", "Cannot read"),
        ("~ age | educ", "Cannot read"),
        ("~ unknown_function(age)", "calls unknown_function"),
        ("~ I(age.__class__)", "cannot hold"),
        ("~ __import__('os')", "cannot hold"),
        ("~ eval('age')", "calls eval"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        Logit(features=formula).fit(X, y)


@pytest.mark.parametrize("change", [{"kids": "twins"}, {"city": 2}])
def test_a_new_level_is_refused(change):
    model = Logit(features="~ C(city) + kids").fit(X, y)
    with pytest.raises(ValueError, match="level that fit did not see at row 0"):
        model.predict(X.assign(**change))


def test_load_asks_for_the_users_function_and_refuses_any_other(tmp_path):
    model = Logit(features="~ years(age)").fit(X, y)
    cm.save(model, tmp_path / "m.zip")
    with pytest.raises(ValueError, match="years"):
        cm.load(tmp_path / "m.zip", {"Logit": Logit})
    functions = {"Logit": Logit, "years": years}
    assert_allclose(cm.load(tmp_path / "m.zip", functions).predict_proba(X), model.predict_proba(X))

    with (
        zipfile.ZipFile(tmp_path / "m.zip") as old,
        zipfile.ZipFile(tmp_path / "x.zip", "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            if name == "model.json":
                content = json.dumps(json.loads(content)).replace("~ years(age)", "~ print(age)")
            new.writestr(name, content)
    with pytest.raises(ValueError, match="calls .*print"):
        cm.load(tmp_path / "x.zip", functions)


def test_quoted_names():
    odd = X.rename(columns={"age": "age in years"})
    model = Logit(features="~ I(`age in years`**2) + Q('age in years')").fit(odd, y)
    assert model.loglik_ == pytest.approx(Logit(features="~ age + I(age**2)").fit(X, y).loglik_)
    assert isinstance(model.params_, pd.Series)


@pytest.mark.parametrize("cov_type", ["hessian", "bootstrap"])
def test_a_raw_cubic_in_calendar_years_equals_a_centred_one(cov_type):
    data = X.assign(year=1980 + X["age"] // 4)
    options = {"cov_type": cov_type, "n_bootstrap": 5, "random_state": 0}
    raw, centred = (
        Logit(features=f"~ I({t}) + I({t}**2) + I({t}**3) + educ", **options).fit(data, y)
        for t in ("year", "(year - 1990)")
    )
    assert raw.converged_ and raw.loglik_ == pytest.approx(centred.loglik_, abs=1e-5)
    assert_allclose(raw.predict_proba(data), centred.predict_proba(data), atol=1e-6)
    expand = np.eye(5)
    expand[:4, :4] = [[comb(j, k) * (-1990.0) ** (j - k) for j in range(4)] for k in range(4)]
    assert_allclose(raw.params_, expand @ centred.params_, rtol=1e-3)
    assert_allclose(raw.std_errors_**2, np.diag(expand @ centred.cov_ @ expand.T), rtol=1e-3)


def test_shares_that_sum_to_one_in_single_precision_are_collinear():
    share = (X["educ"] / X["age"]).astype("float32")
    with pytest.raises(ValueError, match="collinear"):
        Logit().fit(pd.DataFrame({"a": share, "b": 1 - share}), y)
