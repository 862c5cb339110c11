"""Every estimator gives the clean result on data as people bring it, or names what is wrong."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from tests.contract import assert_same_fit, cases, fitted, unit_of


def through_files(kind):
    def convert(frame, folder):
        getattr(frame, f"to_{kind}")(
            folder / "data", **{"write_index" if kind == "stata" else "index": False}
        )
        return getattr(pd, f"read_{kind}")(folder / "data")

    return convert


def narrowest(frame, folder):
    """Booleans for indicators, and float32 where it loses nothing."""
    kinds = {c: bool for c in frame if set(frame[c].unique()) == {0, 1}}
    exact = {
        c: np.float32
        for c in frame
        if frame[c].dtype.kind in "if" and (frame[c].astype("f4") == frame[c]).all()
    }
    return frame.astype(exact | kinds)


FORMS = {
    "csv": through_files("csv"),
    "stata": through_files("stata"),
    "parquet": through_files("parquet"),
    "polars": lambda frame, folder: pl.from_pandas(frame),
    "nullable": lambda frame, folder: frame.convert_dtypes(),
    "narrow": narrowest,
    "index": lambda frame, folder: frame.set_axis(
        pd.MultiIndex.from_product([["r"] * len(frame), [0]])
    ),
}


@cases()
@pytest.mark.parametrize("form", FORMS)
def test_other_containers_and_types(case, form, tmp_path):
    model, X, y = fitted(case)
    X_other = FORMS[form](X, tmp_path) if X.shape[1] or form == "index" else X
    y_other = FORMS[form](pd.DataFrame(y), tmp_path)
    assert_same_fit(clone(case.estimator).fit(X_other, y_other), model, same_rows=True)
    assert_allclose(
        model.with_params({}).log_likelihood(X_other, y_other), model.log_likelihood(X, y)
    )


@cases()
def test_columns_in_another_order(case):
    model, X, y = fitted(case)
    assert model.score(X.iloc[:, ::-1], pd.DataFrame(y).iloc[:, ::-1]) == model.score(X, y)


@cases(unit_of)
@pytest.mark.parametrize("kind", ["dates", "periods"])
def test_string_ids_and_calendar_times(case, kind):
    model, X, y = fitted(case)
    unit, time = unit_of(case), getattr(case.estimator, "time", None)
    other = X.assign(**{unit: [f"nº {i:07d}" for i in pd.factorize(X[unit], sort=True)[0]]})
    if time is not None:
        years = (X[time] - X[time].min()).astype(int) + 1900
        dates = pd.to_datetime(years.astype(str), format="%Y")
        other[time] = dates if kind == "dates" else dates.dt.to_period("Y")
    assert_same_fit(clone(case.estimator).fit(other, y), model, same_rows=True)


def renamed(case, name):
    """Return the estimator with the covariate called ``name`` in its lists of columns."""
    lists = {
        key: [name if column == case.covariate else column for column in value]
        for key, value in case.estimator.get_params(deep=False).items()
        if "features" in key and isinstance(value, list | tuple)
    }
    return clone(case.estimator).set_params(**lists)


@cases(lambda case: case.covariate)
def test_awkward_names_and_single_precision(case):
    model, X, y = fitted(case)
    name = "épargne [k€] (1=a)"
    other = X.astype({case.covariate: np.float32}).rename(columns={case.covariate: name})
    found = renamed(case, name).fit(other, y)
    assert found.params_.index.str.endswith(f"[{name}]").any()
    assert_same_fit(found, model)
    arguments = found.get_params(deep=False)
    assert type(found).from_params(found.params_, **arguments).params_.equals(found.params_)


@cases(lambda case: case.covariate)
def test_a_text_covariate_equals_its_dummy(case):
    _, X, y = fitted(case)
    high = X[case.covariate] > X[case.covariate].median()
    text = clone(case.estimator).fit(X.assign(**{case.covariate: np.where(high, "yes", "no")}), y)
    assert_same_fit(
        text, clone(case.estimator).fit(X.assign(**{case.covariate: high}), y), same_rows=True
    )
    assert f"Base levels: {case.covariate}=no." in text.summary().notes


@cases()
@pytest.mark.parametrize("value", ["1,5", ".", np.nan])
def test_a_bad_value_in_any_column_is_named_with_its_row(case, value):
    model, X, y = fitted(case)
    y = pd.DataFrame(y).rename(columns=str)
    for frame in (X, y):
        for column in frame:
            if column == unit_of(case) and isinstance(value, str):
                continue
            broken = frame.astype({column: object})
            broken.iloc[5, frame.columns.get_loc(column)] = value
            data = (broken, y) if frame is X else (X, broken)
            try:
                other = clone(case.estimator).fit(*data)
            except ValueError as error:
                assert "row 5" in str(error) and (frame is y or column in str(error)), column
            else:  # the model has no use for this column, or for this cell
                assert_allclose(other.params_, model.params_, err_msg=column)
