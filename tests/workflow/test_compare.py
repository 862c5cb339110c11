import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import choicemodels as cm
from tests.core.toys import Logit, Tobit, logit_data

X, y = logit_data()
PANEL = X.assign(id=[f"h{i // 4}" for i in range(len(X))])
MODELS = {"small": Logit(features=["b"]), "large": Logit()}


def test_table_equals_a_loop_by_hand():
    cv = KFold(3, shuffle=True, random_state=0)
    table, fitted = cm.compare_models(MODELS, X, y, cv=cv, return_models=True)
    held = {
        name: np.concatenate(
            [
                Logit(features=m.features).fit(X.iloc[a], y[a]).log_likelihood(X.iloc[b], y[b])
                for a, b in cv.split(X)
            ]
        )
        for name, m in MODELS.items()
    }
    gap = held["small"] - held["large"]
    assert list(table.index) == ["large", "small"] and not hasattr(MODELS["large"], "params_")
    assert_allclose(table["score"], [held["large"].mean(), held["small"].mean()])
    assert_allclose(table["difference"], [0, gap.mean()])
    assert_allclose(table["std_error"], [0, gap.std(ddof=1) / np.sqrt(len(gap))])
    assert_allclose(table["bic"], [fitted[name].bic(X, y) for name in table.index])
    assert table["converged"].all() and (table["fit_time"] > 0).all()
    again = cm.compare_models(
        MODELS, X, y, cv=RepeatedKFold(n_splits=3, n_repeats=4, random_state=0)
    )
    assert again["std_error"]["small"] == pytest.approx(table["std_error"]["small"], rel=0.1)


def test_different_kinds_and_units_are_refused():
    with pytest.raises(ValueError, match="different things.*log probability.*log density"):
        cm.compare_models({"a": Logit(), "b": Tobit(method="mle")}, X, y)
    with pytest.raises(ValueError, match="do not score the same units"):
        cm.compare_models({"a": Logit(features=["a"]), "b": Logit(unit="id")}, PANEL, y)


def test_panels_are_split_by_unit_or_refused():
    models = {"m": Logit(unit="id")}
    scores = cross_val_score(models["m"], PANEL, y, cv=cm.PanelKFold("id", 5))
    assert cm.compare_models(models, PANEL, y)["score"].item() == pytest.approx(scores.mean())
    with pytest.raises(ValueError, match="would leak"):
        cm.compare_models(models, PANEL, y, cv=KFold(3, shuffle=True, random_state=0))
    with pytest.warns(cm.DataWarning, match="not a held-out score.*PanelKFold"):
        cross_val_score(models["m"], PANEL, y, cv=KFold(7))


def test_panel_folds_partition_units_whatever_the_row_order():
    def tested(frame):
        return [set(frame["id"].iloc[test]) for _, test in cm.PanelKFold("id", 4).split(frame)]

    folds = tested(PANEL)
    assert sorted(map(len, folds)) == [37, 37, 38, 38] and len(set.union(*folds)) == 150
    assert folds == tested(PANEL.sample(frac=1, random_state=0))


def test_a_frequency_table_splits_as_its_rows_would():
    rows = pd.DataFrame({"a": np.sign(X["a"]), "b": np.sign(X["b"]), "y": y})
    cells = rows.value_counts().reset_index()
    table = cm.compare_models(MODELS, cells[["a", "b"]], cells["y"], sample_weight=cells["count"])
    expected = cm.compare_models(MODELS, rows[["a", "b"]], y)
    assert_allclose(table["score"], expected["score"], atol=0.01)
    assert_allclose(table["std_error"], expected["std_error"], rtol=0.05)
    assert_allclose(table["aic"], expected["aic"])


def test_pipelines_and_searches_stand_in_for_estimators():
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), Logit())
    search = GridSearchCV(Logit(), {"features": [["b"], None]}, cv=2)
    weights = 1 + np.arange(len(X)) % 3
    table = cm.compare_models(
        {"plain": Logit(), "pipeline": pipeline, "search": search},
        X,
        y,
        cv=2,
        sample_weight=weights,
    )
    assert_allclose(table["difference"], 0, atol=1e-7)


def test_refit_fastest_breaks_ties_by_time():
    results = {"mean_test_score": [-2.0, -1.0, -1.0000001, np.nan], "mean_fit_time": [1, 3, 2, 0]}
    assert cm.refit_fastest(results) == 2
    search = GridSearchCV(Logit(), {"features": [[], None]}, refit=cm.refit_fastest).fit(X, y)
    assert search.best_params_ == {"features": None}


def test_units_are_paired_whatever_order_a_model_lists_them_in():
    data, cv = X.assign(id=X.index[::-1]), KFold(2)
    models = {"rows": Logit(features=["a"]), "panel": Logit(features=["a"], unit="id")}
    assert_allclose(cm.compare_models(models, data, y, cv=cv)["std_error"], 0, atol=1e-9)


def test_a_position_inside_a_pipeline_is_not_taken_for_a_column_of_X():
    reorder = FunctionTransformer(lambda frame: frame[["id", "a", "b"]])
    with pytest.raises(ValueError, match="by name"):
        cm.compare_models({"m": make_pipeline(reorder, Logit(unit=0))}, PANEL, y)


def test_dicts_of_columns_are_data():
    table = cm.compare_models(MODELS, X.to_dict("list"), {"y": list(y)}, cv=2)
    assert_allclose(table["score"], cm.compare_models(MODELS, X, y, cv=2)["score"])


@pytest.mark.parametrize("cv", [None, [], 5.0, "5"])
def test_a_bad_cv_is_named(cv):
    with pytest.raises(ValueError, match="must be a number of folds"):
        cm.compare_models(MODELS, X, y, cv=cv)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_each_models_warning_is_given_once_and_not_for_each_fold(n_jobs):
    models = {name: Logit(features=[name], cluster="g") for name in "ab"}
    weights = 0.5 + np.arange(len(X)) % 2
    with pytest.warns(UserWarning) as caught:
        cm.compare_models(models, X.assign(g=X.index % 10), y, sample_weight=weights, n_jobs=n_jobs)
    messages = [str(warning.message) for warning in caught]
    assert sum("not whole numbers" in message for message in messages) == 2
    assert sum("only 10 clusters" in message for message in messages) == 2
