"""What every estimator promises, run on each case that the families list."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import choicemodels as cm
from choicemodels.core import StructuralEstimator
from tests.contract import all_cases, assert_same_fit, cases, fitted, outputs, unit_of


def splitter(case):
    return (
        cm.PanelKFold(unit_of(case), 2) if unit_of(case) else KFold(2, shuffle=True, random_state=0)
    )


def unit_codes(case, X):
    return pd.factorize(X[unit_of(case)], sort=True)[0] if unit_of(case) else np.arange(len(X))


def scaler(columns, **options):
    steps = [("scale", StandardScaler(**options), columns)]
    step = ColumnTransformer(steps, remainder="passthrough", verbose_feature_names_out=False)
    return step.set_output(transform="pandas")


def test_every_public_estimator_has_a_case():
    classes = [getattr(cm, name) for name in cm.__all__]
    public = {c for c in classes if isinstance(c, type) and issubclass(c, StructuralEstimator)}
    assert len(public) == 9 and public <= {type(case.estimator) for case in all_cases()}


@cases()
def test_constructor_only_stores_keyword_arguments(case):
    cls, arguments = type(case.estimator), case.estimator.get_params(deep=False)
    kinds = {
        name: p.kind for name, p in inspect.signature(cls).parameters.items() if name != "model"
    }
    assert set(kinds.values()) == {inspect.Parameter.KEYWORD_ONLY}
    assert set(vars(clone(case.estimator))) == set(arguments)
    markers = {name: object() for name in arguments}
    assert cls(**markers).get_params(deep=False) == markers
    assert clone(case.estimator).set_params(**markers).get_params(deep=False) == markers
    with pytest.raises(NotFittedError):
        clone(case.estimator).predict(fitted(case)[1])
    if cls.__module__.startswith("choicemodels."):
        assert [name for name in arguments if name not in cls.__doc__] == []


@cases()
def test_fitted_members(case):
    model, X, y = fitted(case)
    pd.testing.assert_frame_equal(X, case.data()[0])
    assert y.equals(case.data()[1])
    names = model.params_.index
    assert model.converged_ is True and model.n_iter_ == len(model.history_) >= 1
    assert names.equals(model.std_errors_.index) and names.equals(model.cov_.columns)
    assert_allclose(np.sqrt(np.diag(model.cov_)), model.std_errors_)
    table = model.summary().to_frame()
    assert ((table["std_error"] > 0) == (table["status"] == "")).all()
    assert {"Units used", "Units dropped", "Converged", "Standard errors"} <= set(
        model.summary().facts
    )
    assert "<table>" in model.summary()._repr_html_() and "tabular" in model.summary().to_latex()
    assert model.conf_int().shape == (len(names), 2)

    each = model.log_likelihood(X, y)
    assert isinstance(each, np.ndarray) and each.shape == (unit_codes(case, X).max() + 1,)
    assert model.loglik_ == pytest.approx(np.nansum(each), rel=1e-6)
    assert model.score(X, y) == pytest.approx(np.nanmean(each))
    k = (model.aic(X, y) + 2 * np.nansum(each)) / 2
    assert model.bic(X, y) == pytest.approx(
        k * np.log(np.isfinite(each).sum()) - 2 * np.nansum(each)
    )
    assert isinstance(model.predict(X), np.ndarray) and len(model.predict(X)) == len(X)
    if hasattr(model, "predict_proba"):
        found = model.predict_proba(X)
        several = isinstance(found, list)
        for p, classes in (
            zip(found, model.classes_, strict=True) if several else [(found, model.classes_)]
        ):
            assert p.shape == (len(X), len(classes)) and (p >= 0).all()
            assert_allclose(p.sum(axis=1), 1, atol=1e-6)


@cases()
def test_copies_compute_the_same(case, tmp_path):
    model, X, y = fitted(case)
    cm.save(model, tmp_path / "model.zip")
    ours = type(model).__module__.startswith("choicemodels.")
    loaded = cm.load(tmp_path / "model.zip", None if ours else {type(model).__name__: type(model)})
    assert str(loaded.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(loaded.history_, model.history_)
    assert {name for name in vars(model) if name.endswith("_")} <= set(vars(loaded))
    expected = outputs(model, X, y)
    for other in (
        loaded,
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        model.with_params({}),
    ):
        for mine, theirs in zip(outputs(other, X, y), expected, strict=True):
            assert_array_equal(mine, theirs)


@cases()
def test_changed_values_leave_the_original_alone(case):
    model, X, y = fitted(case)
    before = model.score(X, y)
    name = next(n for n in model.std_errors_.dropna().index if "share" not in n)
    changed = model.with_params({name: model.params_[name] + 0.5 * model.std_errors_[name]})
    assert changed.score(X, y) != before == model.score(X, y)


@cases()
def test_simulated_data_can_be_fitted(case):
    model, X, _ = fitted(case)
    X_new, y_new = model.simulate(X, random_state=1)
    assert y_new.equals(model.simulate(X, random_state=1)[1])
    assert not y_new.equals(model.simulate(X, random_state=2)[1])
    again = clone(case.estimator).fit(X_new, y_new)
    distance = (abs(again.params_ - model.params_) / again.std_errors_).dropna()
    assert len(distance) and (distance < 5).all()


@cases()
def test_arrays_equal_frames(case):
    model, X, y = fitted(case)
    plain = clone(case.by_position or case.estimator).fit(X.to_numpy(), y.to_numpy())
    assert_same_fit(plain, model, same_rows=True)
    assert_allclose(model.log_likelihood(X.to_numpy(), y.to_numpy()), model.log_likelihood(X, y))


@cases()
def test_weights_equal_repeated_units(case):
    _, X, y = fitted(case)
    codes = unit_codes(case, X)
    weights = np.random.default_rng(0).integers(0, 4, codes.max() + 1)[codes]
    rows = np.repeat(np.arange(len(X)), weights)
    X_long, y_long = X.iloc[rows].reset_index(drop=True), y.iloc[rows].reset_index(drop=True)
    if unit_of(case):
        X_long[unit_of(case)] = 4 * codes[rows] + pd.Series(rows).groupby(rows).cumcount()
    weighted, repeated = (
        clone(case.estimator).fit(X, y, weights),
        clone(case.estimator).fit(X_long, y_long),
    )
    assert_same_fit(weighted, repeated)
    assert weighted.score(X, y, weights) == pytest.approx(
        weighted.with_params({}).score(X_long, y_long)
    )


@cases()
def test_row_order_does_not_matter(case):
    model, X, y = fitted(case)
    rows = np.random.default_rng(0).permutation(len(X))
    assert_same_fit(clone(case.estimator).fit(X.iloc[rows], y.iloc[rows]), model)
    mine, theirs = model.predict(X.iloc[rows]), model.predict(X)[rows]
    assert_allclose(mine.astype(float), theirs.astype(float), rtol=1e-9, atol=1e-12)


@cases(lambda case: case.covariate)
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_of_a_covariate_do_not_matter(case, factor):
    model, X, y = fitted(case)
    rescaled = clone(case.estimator).fit(
        X.assign(**{case.covariate: X[case.covariate] * factor}), y
    )
    scale = np.where(model.params_.index.str.endswith(f"[{case.covariate}]"), factor, 1.0)
    assert_same_fit(rescaled, model, scale)


@cases()
def test_fixed_values_are_held(case):
    model, X, y = fitted(case)
    name = next(n for n in model.std_errors_.dropna().index if not n.startswith("type_"))
    value = model.params_[name] + 0.5 * model.std_errors_[name]
    held = clone(case.estimator).set_params(fixed={name: value}).fit(X, y)
    assert held.params_[name] == value and held.summary().to_frame()["status"][name] == "fixed"


@cases()
def test_pipeline_and_cross_validation(case):
    model, X, y = fitted(case)
    pipeline = make_pipeline(
        scaler([case.covariate] if case.covariate else []), clone(case.estimator)
    )
    if X.shape[1]:
        assert pipeline.fit(X, y).score(X, y) == pytest.approx(model.score(X, y), abs=1e-3)
    scores = cross_val_score(case.estimator, X, y, cv=splitter(case), error_score="raise")
    assert not np.isnan(scores).any() and np.isfinite(scores).any()


@cases()
def test_grid_search_in_parallel_with_routed_weights(case):
    _, X, y = fitted(case)
    search = GridSearchCV(
        case.estimator,
        {"cov_type": [None]},
        cv=splitter(case),
        n_jobs=2,
        refit=False,
        error_score="raise",
    )
    weights = 1 + unit_codes(case, X) % 2
    with config_context(enable_metadata_routing=True):
        search.fit(X, y, sample_weight=weights)
    train, test = next(splitter(case).split(X))
    model = (
        clone(case.estimator)
        .set_params(cov_type=None)
        .fit(X.iloc[train], y.iloc[train], weights[train])
    )
    expected = model.score(X.iloc[test], y.iloc[test], weights[test])
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected, rel=1e-6)


@cases()
@pytest.mark.filterwarnings("ignore:.*bootstrap replications failed")
def test_one_seed_gives_one_result_for_any_n_jobs(case):
    _, X, y = fitted(case)
    base = clone(case.estimator).set_params(cov_type="bootstrap", n_bootstrap=3, random_state=7)
    serial, parallel = (clone(base).set_params(n_jobs=n).fit(X, y) for n in (1, 2))
    assert len(serial.bootstrap_params_) >= 2
    assert_allclose(parallel.params_, serial.params_, rtol=1e-6, atol=1e-8)
    assert_allclose(parallel.bootstrap_params_, serial.bootstrap_params_, rtol=1e-5, atol=1e-6)


@cases(lambda case: case.lag)
def test_a_rescaled_role_column_is_caught(case):
    _, X, y = fitted(case)
    with pytest.raises(ValueError, match=case.lag):
        make_pipeline(scaler([case.lag]), clone(case.estimator)).fit(X, y)
