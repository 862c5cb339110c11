"""Data as people bring it, through the code that every estimator shares."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import choicemodels as cm
from choicemodels.core._checks import check_memory
from choicemodels.core._panel import period_numbers, time_in_years
from tests.core.toys import Logit, logit_data

X, y = logit_data(300)
REGION = np.array(["south", "north", "Zürich"])[np.arange(300) % 3]


@pytest.mark.parametrize(
    "make, base",
    [
        (lambda r: X.assign(region=r), "Zürich"),
        (lambda r: X.assign(region=pd.Series(r, dtype=object)), "Zürich"),
        (
            lambda r: X.assign(region=pd.Categorical(r, ["unused", "south", "north", "Zürich"])),
            "south",
        ),
        (lambda r: pl.from_pandas(X.assign(region=r)), "Zürich"),
        (
            lambda r: pl.from_pandas(X).with_columns(region=pl.Series(r, dtype=pl.Categorical)),
            "Zürich",
        ),
        (
            lambda r: pl.from_pandas(X).with_columns(region=pl.Series(r, dtype=pl.Enum(r[:3]))),
            "south",
        ),
    ],
)
def test_categories_equal_dummies_with_a_stated_base(make, base):
    dummies = pd.get_dummies(REGION).drop(columns=base).add_prefix("region=")
    model, expected = Logit().fit(make(REGION), y), Logit().fit(X.join(dummies), y)
    assert_allclose(model.params_[expected.params_.index], expected.params_, atol=1e-6)
    assert f"Base levels: region={base}." in model.summary().notes
    north = X.assign(region=REGION)[1::3]
    assert_array_equal(model.predict(north), model.predict(make(REGION))[1::3])
    assert Logit.from_params(model.params_).score(north, y[1::3]) == model.score(north, y[1::3])


def test_an_unseen_level_is_named():
    model = Logit().fit(X.assign(region=REGION), y)
    with pytest.raises(ValueError, match=r"'region' has a level .* row 0 \(value 'east'\)"):
        model.predict(X.assign(region="east"))


@pytest.mark.parametrize(
    "value, message",
    [
        ("1,5", r"'a' holds numbers as text at row 'r7' \(value '1,5'\)"),
        (".", r"'a' holds numbers as text at row 'r7' \(value '\.'\)"),
        ("", r"'a' has a missing value \(NaN\) at row 'r7'"),
        ("inf", r"'a' is infinite at row 'r7'"),
    ],
)
def test_a_bad_cell_is_named(value, message):
    cells = X.astype(str).set_axis([f"r{i}" for i in range(300)])
    cells.iloc[7, 0] = value
    with pytest.raises(ValueError, match=message):
        Logit().fit(pd.read_csv(io.StringIO(cells.to_csv()), index_col=0), y.to_numpy())


def test_decimal_commas_do_not_become_categories():
    text = X.round(0).to_csv(sep=";", decimal=",", index=False)
    with pytest.raises(ValueError, match="'a' holds numbers as text at row 0 .*decimal="):
        Logit().fit(pd.read_csv(io.StringIO(text), sep=";"), y)


@pytest.mark.parametrize(
    "column, message",
    [
        (pd.array([1, None] * 150, dtype="Int64"), "'c' has a missing value .* at row 1 "),
        (["x", "y", None] * 100, "'c' has a missing value .* at row 2 "),
        (["x", "y", "."] * 100, "'c' has a code for a missing value at row 2 "),
        (pd.date_range("2000", periods=300), "'c' must hold numbers"),
        ([f"id{i}" for i in range(300)], "'c' has 300 levels .* looks like an id"),
        ("same", "'c' is always 'same'"),
        (0, r"beta\[c\] is not identified: its covariate is always zero"),
    ],
)
def test_an_unusable_column_is_named(column, message):
    with pytest.raises(ValueError, match=message):
        Logit().fit(X.assign(c=column), y)


def test_rows_must_line_up():
    with pytest.raises(
        ValueError, match="different indexes: at position 0, X has row 0 and y has row 299"
    ):
        Logit().fit(X, y[::-1])
    with pytest.raises(ValueError, match="X and sample_weight have different indexes"):
        Logit().fit(X, y, (y + 1)[::-1])
    with pytest.raises(ValueError, match="X has 300 rows but y has 299"):
        Logit().fit(X, y[1:])


def test_columns_go_by_name_or_by_their_position_at_fit():
    model = Logit(features=[1]).fit(X, y)
    assert list(model.params_.index) == ["beta[intercept]", "beta[b]"]
    assert model.score(X[["b", "a"]], y) == model.score(X, y) == model.score(X.to_numpy(), y)
    with pytest.raises(ValueError, match="X has 1 features, but Logit is expecting 2"):
        model.predict(X[["b"]].to_numpy())
    with pytest.raises(ValueError, match="'a' is missing.*verbose_feature_names_out=False"):
        make_pipeline(StandardScaler(), Logit(features=["a"])).fit(X, y)
    assert Logit().fit(X[[]], y).params_.item() == pytest.approx(np.log(y.mean() / (1 - y.mean())))


STEPS = np.array([0, 1, 2, 4])


@pytest.mark.parametrize(
    "times",
    [
        2001 + STEPS,
        2001.0 + STEPS,
        pd.array(STEPS, dtype="Int16"),
        pd.Categorical(2001 + STEPS),
        *(pd.period_range("2001", periods=5, freq=f)[STEPS] for f in ("Y", "Q", "M", "W", "D")),
        *(
            pd.date_range("2001", periods=5, freq=f)[STEPS]
            for f in ("YS", "YE", "QE", "MS", "ME", "BME", "W", "D")
        ),
        pd.date_range("2001", periods=5, freq="MS", tz="Europe/Paris")[STEPS],
        pd.date_range("2001", periods=5, freq="YS").date[STEPS],
        ["1983-11", "1983-12", "1984-01", "1984-03"],
    ],
)
def test_times_count_periods_and_keep_gaps(times):
    numbers = period_numbers(pd.DataFrame({"t": times}), "t")
    assert_array_equal(numbers - numbers[0], STEPS)


def test_times_that_are_not_periods():
    with pytest.raises(ValueError, match="'t' is not a whole period at row 1 .*scaler"):
        period_numbers(pd.DataFrame({"t": [0.0, 0.7]}), "t")
    with pytest.raises(ValueError, match="'t' is not a time at row 0 "):
        period_numbers(pd.DataFrame({"t": ["01/02/2024", "01/03/2024"]}), "t")
    dates = pd.DataFrame({"t": pd.to_datetime(["2001-01-01", "2002-07-01"])})
    assert_allclose(time_in_years(dates, "t"), [2001, 2002.5])


def test_add_lags_skips_first_rows_and_gaps():
    frame = pd.DataFrame(
        {"id": list("babab"), "year": [2, 1, 1, 2, 4], "d": list("vwxyz")}, index=[5, 5, 3, 2, 1]
    )
    lagged = cm.add_lags(frame, "d", "id", "year")
    assert lagged.index.tolist() == [5, 2] and lagged["d_lag"].tolist() == ["x", "w"]
    with pytest.raises(
        ValueError, match="Rows 5 and 1 are duplicates: both have id='b' and year=2"
    ):
        cm.add_lags(frame.assign(year=[2, 1, 1, 2, 2]), "d", "id", "year")
    with pytest.raises(ValueError, match="number them 1, 2, 3"):
        cm.add_lags(frame.assign(year=2 * frame["year"]), "d", "id", "year")


def test_a_problem_too_large_is_refused_with_its_size():
    with pytest.raises(ValueError, match="would need about 1,000,000.0 GB"):
        check_memory(1e15, "This", "Use less.")


@pytest.mark.parametrize(
    "name, values, message",
    [
        ("g", ["north", "south", "south "], "another spelling of 'south' at row 2"),
        ("g", ["north", "south", "South"], "another spelling of 'South' at row 1"),
        ("g", ["north", "s\u00fcd", "su\u0308d"], "another spelling of .* at row 1"),
        ("g", ["1", "-", "-"], "numbers as text at row 1"),
        ("Unnamed: 0", [0, 1, 2], "index_col=0"),
    ],
)
def test_spreadsheet_accidents_do_not_become_covariates(name, values, message):
    frame, outcome = logit_data(90)
    with pytest.raises(ValueError, match=message):
        Logit().fit(frame.assign(**{name: values * 30}), outcome)
    assert "beta[g=-]" in Logit().fit(frame.assign(g=["+", "-"] * 45), outcome).params_
