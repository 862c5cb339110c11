"""Time-varying covariates, and building them from person-period data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicemodels import BMPHRegressor
from choicemodels.datasets import make_bmph
from choicemodels.duration import widen_periods

PATHS = {"z1": [f"z1_t{p}" for p in range(1, 11)]}


def blank_after(X, times):
    return X.assign(**{name: X[name].where(times > p) for p, name in enumerate(PATHS["z1"])})


def test_values_after_exit_may_be_missing():
    X, y = make_bmph(400, n_varying=1, random_state=0)
    last, first = np.maximum(y.time_1, y.time_2), np.minimum(y.time_1, y.time_2)
    only_own = {"features_2": ["x1"], "features_joint": []}
    for arguments, times in [({}, last), ({"censor_at_first": True}, first), (only_own, y.time_1)]:
        model = BMPHRegressor(interval=1, time_varying=PATHS, **arguments)
        expected, blank = model.fit(X, y).params_, blank_after(X, times)
        assert_allclose(model.fit(blank, y).params_, expected)
        assert_allclose(model.predict(blank), model.predict(blank.ffill(axis=1)))
        assert model.fit(*model.simulate(blank, random_state=0)).converged_
    with pytest.raises(ValueError, match="'z1_t2' has a missing value"):
        BMPHRegressor(interval=1, time_varying=PATHS).fit(blank_after(X, first), y)
    with pytest.raises(ValueError, match="'z1_t4' has a missing value"):
        model.predict(X.assign(z1_t4=np.nan))


def test_a_path_that_does_not_vary_is_a_constant_covariate():
    X, y = make_bmph(300, random_state=0)
    varying = BMPHRegressor(interval=1, time_varying={"path": ["x2"] * 10}).fit(X, y)
    constant = BMPHRegressor(interval=1).fit(X, y)
    assert_allclose(varying.params_, constant.params_, atol=1e-6)
    assert_allclose(varying.std_errors_, constant.std_errors_, rtol=1e-5)


def test_paths_must_cover_the_spells_and_differ_between_couples():
    X, y = make_bmph(300, n_varying=1, random_state=0)
    with pytest.raises(ValueError, match="beyond the last of the 5 intervals"):
        BMPHRegressor(interval=1, time_varying={"z": PATHS["z1"][:5]}).fit(X, y)
    X[PATHS["z1"]] = np.arange(10.0)
    with pytest.raises(ValueError, match=r"beta_1\[z1\] is not identified.*gamma_1"):
        BMPHRegressor(interval=1, baseline="piecewise", time_varying=PATHS).fit(X, y)


def test_couple_periods_give_the_fit_of_the_wide_data():
    X, y = make_bmph(300, n_varying=1, random_state=0)
    row, period = np.nonzero(
        np.arange(10) < y[["time_1", "time_2"]].max(axis=1).to_numpy()[:, None]
    )
    long = X[["x1", "x2"]].join(y).iloc[row]
    long = long.assign(id=row, year=1980 + row % 4 + period, z1=X.to_numpy()[row, 2 + period])
    wide, paths = widen_periods(
        long.sample(frac=1, random_state=0), unit="id", time="year", varying="z1"
    )
    assert paths == PATHS
    model = BMPHRegressor(interval=1, time_varying=paths)
    expected = model.fit(X, y).params_
    assert_allclose(model.fit(wide.drop(columns=y.columns), wide[y.columns]).params_, expected)


def people():
    return pd.DataFrame(
        {
            "couple": list("aaabb"),
            "who": list("hhwhw"),
            "year": [1990, 1991, 1990, 1995, 1995],
            "income": [1.0, 2, 3, 4, 5],
            "rate": [7.0, 8, 7, 9, 9],
            "skill": [1, 1, 0, 0, 0],
            "region": ["n", "n", "n", "s", "s"],
        }
    )


def test_a_row_for_each_spouse():
    X, paths = widen_periods(
        people(), unit="couple", time="year", varying=["income", "rate"], spouse="who"
    )
    assert list(paths) == ["income_h", "income_w", "rate"] and X.index.tolist() == ["a", "b"]
    assert X.loc["a", ["skill_h", "skill_w", "region"]].tolist() == [1, 0, "n"]
    assert_allclose(X[paths["income_w"]], [[3, np.nan], [5, np.nan]])
    assert_allclose(X[paths["rate"]], [[7, 8], [9, np.nan]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (people().assign(year=[1990, 1992, 1990, 1995, 1995]), "follows a gap at row 1"),
        (people().assign(year=[1990, 1990, 1990, 1995, 1995]), "repeats a period at row 1"),
        (people().assign(skill=[1, 0, 0, 0, 0]), "'skill' varies at row 1"),
        (people().iloc[:4], "has only one spouse at row 3"),
        (people().assign(who="h"), "must have two values"),
    ],
)
def test_bad_person_periods_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        widen_periods(data, unit="couple", time="year", varying=["income", "rate"], spouse="who")
