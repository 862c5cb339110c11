"""The options and tools that every estimator shares, on each case that the families list."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.inspection import partial_dependence
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import (
    HalvingGridSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
)

import choicemodels as cm
from choicemodels.core._warnings import hold_warnings
from tests.contract import all_cases, assert_same_fit, cases, fitted, unit_of

FIRST_OF_CLASS = {type(case.estimator): case.name for case in reversed(all_cases())}


def is_first(case):
    return case.name in (*FIRST_OF_CLASS.values(), "game-npl") and "toy" not in case.name


def halves(case):
    unit = unit_of(case)
    return cm.PanelKFold(unit, 2) if unit else KFold(2, shuffle=True, random_state=0)


@cases(lambda case: case.covariate and case.name != "toy-tobit")
def test_a_formula_equals_the_column_that_it_computes(case, tmp_path):
    _, X, y = fitted(case)
    arguments = case.estimator.get_params(deep=False)
    name = next(n for n in ("features", "features_1", "target_features") if n in arguments)
    others = {n: [] for n, value in arguments.items() if "features" in n and value is None}
    x = case.covariate
    model = clone(case.estimator).set_params(**others | {name: f"~ {x} + I({x}**2)"}).fit(X, y)
    squared = X.assign(square=X[x] ** 2)
    plain = clone(case.estimator).set_params(**others | {name: [x, "square"]}).fit(squared, y)
    assert any("** 2)" in name for name in model.params_.index)
    assert_same_fit(model, plain, same_rows=True)
    cm.save(model, tmp_path / "m.zip")
    ours = type(model).__module__.startswith("choicemodels.")
    loaded = cm.load(tmp_path / "m.zip", None if ours else {type(model).__name__: type(model)})
    assert_allclose(loaded.score(X, y), plain.score(squared, y), rtol=1e-5)


@cases()
def test_dropping_incomplete_rows_equals_leaving_them_out(case):
    _, X, y = fitted(case)
    column = case.covariate or case.lag
    lost = np.isin(np.arange(len(X)), [5, 42, 43])
    holes_X, holes_y = X, pd.DataFrame(y)
    if column is None:
        holes_y = holes_y.mask(np.broadcast_to(lost[:, None], holes_y.shape))
    else:
        holes_X = X.assign(**{column: X[column].mask(lost)})
    model = clone(case.estimator).set_params(missing="drop").fit(holes_X, holes_y)
    clean = clone(case.estimator).fit(X[~lost], y[~lost])
    assert_same_fit(model, clean, same_rows=True)
    assert "3 (missing values)" in str(model.summary())
    assert model.score(holes_X, holes_y) == pytest.approx(clean.score(X[~lost], y[~lost]), rel=1e-6)
    assert_allclose(model.check_fit(holes_X, holes_y)["observed"], clean.fit_checks_["observed"])
    if column is not None:
        found = np.asarray(model.predict(holes_X), dtype=float)
        assert np.isnan(found[lost]).all()
        assert_allclose(found[~lost], np.asarray(clean.predict(X[~lost]), float), rtol=1e-4)


@cases()
def test_starts_and_checks_are_reported(case):
    model, X, y = fitted(case)
    assert model.starts_["kept"].sum() == 1
    assert list(model.fit_checks_) == ["observed", "expected", "p_value", "flagged"]
    assert not model.fit_checks_["flagged"].any()
    if type(model).__module__.startswith("choicemodels."):
        assert len(model.fit_checks_) and model.fit_checks_.index.is_unique
    pd.testing.assert_frame_equal(model.check_fit(X, y), model.fit_checks_, rtol=1e-3, atol=1e-6)


@cases(is_first)
def test_more_starts_are_never_worse(case):
    model, X, y = fitted(case)
    more = clone(case.estimator).set_params(n_init=3, random_state=0, checks=False).fit(X, y)
    assert len(more.starts_) >= 3 and more.converged_ and more.fit_checks_.empty
    assert more.loglik_ > model.loglik_ - (0.5 if hasattr(model, "mc_errors_") else 0.01)


@cases(is_first)
def test_partial_effects_have_standard_errors(case):
    model, X, _ = fitted(case)
    units = pd.factorize(X[unit_of(case)])[0] if unit_of(case) else np.arange(len(X))
    with hold_warnings():
        table = cm.marginal_effects(model, X[units < 15])
    assert np.isfinite(table["estimate"]).all() and (table["std_error"] > 0).any()
    assert table["estimate"].any()


@cases(is_first)
@pytest.mark.parametrize("scoring", ["neg_log_loss", "roc_auc"])
def test_a_probability_scorer_is_right_or_refused(case, scoring):
    _, X, y = fitted(case)
    try:
        scores = cross_val_score(case.estimator, X, y, cv=halves(case), scoring=scoring)
    except ValueError as error:
        assert "Leave scoring unset" in str(error)
        return
    train, test = next(halves(case).split(X))
    half = clone(case.estimator).fit(X.iloc[train], y.iloc[train])
    p = half.predict_proba(X.iloc[test])
    if scoring == "neg_log_loss":
        assert scores[0] == pytest.approx(-log_loss(y.iloc[test], p))
    elif isinstance(p, list):
        assert scores[0] == pytest.approx(roc_auc_score(y.iloc[test], np.array(p)[..., 1].T))
    else:
        positive = np.reshape(half.classes_, (p.shape[1], -1)) == 1
        assert scores[0] == pytest.approx(roc_auc_score(y.iloc[test], (p @ positive).squeeze()))


@cases(lambda case: is_first(case) and hasattr(case.estimator, "predict_proba"))
def test_held_out_probabilities_are_right_or_refused(case):
    _, X, y = fitted(case)
    ours = cm.cross_val_proba(case.estimator, X, y, cv=halves(case))
    train, test = next(halves(case).split(X))
    expected = clone(case.estimator).fit(X.iloc[train], y.iloc[train]).predict_proba(X.iloc[test])
    assert_allclose(np.asarray(ours)[..., test, :], expected, rtol=1e-6)
    try:
        theirs = cross_val_predict(case.estimator, X, y, cv=halves(case), method="predict_proba")
    except ValueError as error:
        assert "cross_val_proba" in str(error)
    else:
        assert_allclose(theirs, ours, rtol=1e-6)


@cases(lambda case: is_first(case) and (case.covariate or case.lag))
def test_partial_dependence_is_right_or_refused(case):
    model, X, _ = fitted(case)
    column = case.covariate or case.lag
    X = X.astype({column: float})
    try:
        found = partial_dependence(model, X, [column], grid_resolution=3)
    except ValueError as error:
        assert "marginal_effects" in str(error)
        return
    changed = X.assign(**{column: found["grid_values"][0][0]})
    if is_classifier(model):
        expected = model.predict_proba(changed)[:, 1].mean()
    else:
        expected = model.predict(changed).mean(axis=0)
    assert_allclose(found["average"][:, 0], expected)


@cases(is_first)
def test_a_halving_search_scores_by_the_likelihood(case):
    _, X, y = fitted(case)
    grid = {"cov_type": [None], "checks": [False], "max_iter": [400, 500]}
    options = {"resource": "n_bootstrap", "min_resources": 2, "max_resources": 4, "factor": 2}
    search = HalvingGridSearchCV(case.estimator, grid, cv=halves(case), refit=False, **options)
    assert np.isfinite(search.fit(X, y).cv_results_["mean_test_score"]).all()
