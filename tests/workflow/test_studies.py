from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import choicemodels as cm
from tests.core.toys import Logit, TwoTypes, logit_data, two_types_data

TRUTH = {"beta[intercept]": 0.3, "beta[a]": 1.0, "beta[b]": -0.5}
X, y = logit_data(1200)
DATED = X.assign(sex=np.where(X.index % 2, "f", "m"), year=2000 + X.index // 240)


def test_monte_carlo_measures_bias_and_coverage():
    result = cm.monte_carlo(Logit(), logit_data, TRUTH, n_replications=200, random_state=0)
    table = result.table
    assert (
        table["coverage"].between(0.9, 0.99).all()
        and (table["bias"].abs() < 0.25 * table["sd"]).all()
    )
    assert_allclose(table["rmse"] ** 2, table["bias"] ** 2 + table["sd"] ** 2 * 199 / 200)
    again = Logit().fit(*logit_data(random_state=result.replications["seed"][3]))
    assert_allclose(result.estimates.loc[3], again.params_)
    wrong = cm.monte_carlo(Logit(), logit_data, {"beta[a]": 2.0}, n_replications=10, random_state=0)
    assert wrong.table["coverage"].item() == 0 and "10 of 10" in repr(wrong)


def test_monte_carlo_reports_failures():
    def design(random_state):
        X, y = logit_data(random_state=random_state)
        return X.assign(b=X["b"] * (random_state % 2)), y

    with pytest.warns(ConvergenceWarning, match="of 12 replications failed.*always zero"):
        result = cm.monte_carlo(Logit(), design, TRUTH, n_replications=12, random_state=0)
    assert (result.replications["converged"] == result.replications["seed"] % 2).all()
    with pytest.raises(ValueError, match="truth names 'b'"):
        cm.monte_carlo(Logit(), partial(logit_data, 300), {"b": 1}, n_replications=2)


def test_groups_and_windows_equal_separate_fits():
    table = cm.fit_by_group(Logit(), DATED, y, by="sex", time="year", window=3)
    assert len(table) == 2 * 3 * 3 and list(table.columns[:4]) == [
        "sex",
        "window_start",
        "window_end",
        "parameter",
    ]
    rows = (DATED["sex"] == "f") & DATED["year"].between(2001, 2003)
    expected = Logit().fit(X[rows], y[rows])
    found = table.query("sex == 'f' and window_end == 2003")
    assert_allclose(found[["estimate", "std_error"]].T, [expected.params_, expected.std_errors_])
    assert (found["n_units"] == rows.sum()).all()
    parallel = cm.fit_by_group(Logit(), DATED, y, by="sex", time="year", window=3, n_jobs=2)
    pd.testing.assert_frame_equal(parallel, table)


def test_a_group_that_fails_keeps_a_row():
    data = DATED.drop(columns="year").assign(b=X["b"] * (DATED["sex"] == "f"))
    with pytest.warns(ConvergenceWarning, match="1 of 2 fits.*'sex': 'm'.*always zero"):
        table = cm.fit_by_group(Logit(), data, y, by="sex")
    assert table.query("sex == 'm'")["status"].tolist() == ["failed"]


@pytest.mark.parametrize(
    "truth",
    [{"type_1:level": 2, "type_2:level": 1}, {"type_1:level": 2}],
)
def test_monte_carlo_matches_types_to_any_part_of_the_truth(truth):
    study = cm.monte_carlo(
        TwoTypes(cov_type=None), two_types_data, truth, n_replications=10, random_state=0
    )
    assert (study.estimates["type_1:level"] > study.estimates["type_2:level"]).all()


def test_groups_with_different_base_levels_are_reported():
    town = np.array(["a", "b", "c"])[np.maximum(X.index % 3, DATED["sex"] == "m")]
    data = DATED.drop(columns="year").assign(town=town)
    with pytest.warns(UserWarning, match="1 of 2 fits.*'sex': 'm'.*'town' is 'b'.*'a'"):
        cm.fit_by_group(Logit(), data, y, by="sex")


def test_groups_of_an_array_with_an_indexed_outcome():
    data = np.column_stack([X, X.index % 2])
    table = cm.fit_by_group(Logit(), data, y.set_axis(y.index[::-1]), by=2)
    assert_allclose(table["estimate"][:3], Logit().fit(X[::2], y[::2]).params_)
