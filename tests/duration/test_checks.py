"""The checks of fit of the duration models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicemodels import BMPHRegressor, MisfitWarning
from choicemodels.datasets import load_danish_couples, make_bmph
from choicemodels.duration._checks import period_residuals

AGES = ("a", "b")


def at_visits(entry, y, rng):
    """Keep only the visits between which each time fell; a couple has visits of its own."""
    waits = y[["time_1", "time_2"]].to_numpy() - entry
    ended = y[["event_1", "event_2"]].to_numpy() == 1
    visits = np.cumsum(np.c_[np.zeros(len(y)), rng.uniform(0.3, 2.5, (len(y), 30))], axis=1)
    end = 10 - entry.max(axis=1, keepdims=True)
    visits = np.minimum(visits, end)
    columns = {}
    for k in range(2):
        before = np.where(visits < waits[:, [k]], visits, 0).max(axis=1)
        after = np.where(visits >= waits[:, [k]], visits, np.inf).min(axis=1)
        columns[f"lower_{k + 1}"] = entry[:, k] + np.where(ended[:, k], before, end[:, 0])
        columns[f"upper_{k + 1}"] = entry[:, k] + np.where(ended[:, k], after, np.inf)
    return pd.DataFrame(columns)


def test_the_weibull_model_misses_year_seven_and_the_piecewise_one_does_not():
    X, y = load_danish_couples()
    with pytest.warns(MisfitWarning, match=r"ends in \(6, 7\]: observed 0.1468.*piecewise"):
        model = BMPHRegressor(interval=1).fit(X, y)
    row = model.fit_checks_.loc["spouse 1 ends in (6, 7]"]
    alive = model.marginal_survival(X[:1], [6, 7])[0, :, 0]
    assert_allclose(row[["observed", "expected"]].tolist(), [36 / 230, 1 - alive[1] / alive[0]])
    pd.testing.assert_frame_equal(model.check_fit(X, y), model.fit_checks_)
    jump = BMPHRegressor(interval=1, baseline="piecewise", breaks=[6, 7, 8, 9]).fit(X, y)
    assert len(jump.fit_checks_) == 24 and not jump.fit_checks_["flagged"].any()


@pytest.mark.parametrize("interval", [1.0, None])
def test_a_missing_couple_hazard_or_spillover_is_flagged(interval):
    X, y = make_bmph(1000, joint=False, spillover=True, interval=interval, random_state=0)
    truth = BMPHRegressor(interval=interval, joint=False, spillover=True).fit(X, y)
    assert not truth.fit_checks_["flagged"].any()
    table = truth.with_params({"spillover_1": -0.5}).check_fit(X, y)
    assert table.filter(like="spouse 1 ends within", axis=0)["flagged"].all()
    if interval:
        with pytest.warns(MisfitWarning, match="ends with spouse.*joint=True"):
            BMPHRegressor(interval=1, joint=False).fit(*make_bmph(1000, random_state=0))


@pytest.mark.parametrize("recording", ["exact", "grouped", "visits", "until the first exit"])
def test_a_true_model_has_no_gap_under_any_recording(recording):
    design = {"frailty": "gamma", "entry": AGES, "interval": 1 if recording == "grouped" else None}
    X, y, truth = make_bmph(20_000, random_state=0, return_params=True, **design)
    if recording == "visits":
        y = at_visits(X[list(AGES)].to_numpy(), y, np.random.default_rng(0))
    first = recording == "until the first exit"
    model = BMPHRegressor.from_params(truth, censor_at_first=first, **design)
    model._checked_couples = len(X)
    table = model.check_fit(X, y)
    assert table["p_value"].min() > 0.01 / len(table) and not table["flagged"].any()
    assert table.index.str.startswith("first exit").any() == first
    assert table.index.str.contains(" with ").sum() == 2
    wrong = model.with_params({"beta_joint[intercept]": truth["beta_joint[intercept]"] - 1.5})
    assert wrong.check_fit(X, y).filter(like=" with ", axis=0)["flagged"].all()


def test_residuals_of_spells_whose_bounds_straddle_a_period():
    edges = np.tile([0.0, 1.0, 2.0], (3, 1))
    lower, upper = np.array([0.5, 0.5, 1.5]), np.array([1.5, np.inf, 1.5])
    found = period_residuals(edges, lower, upper, lambda times, needed: np.exp(-times))
    h = 1 - np.exp(-1)
    early = (np.exp(-0.5) - np.exp(-1)) / (np.exp(-0.5) - np.exp(-1.5))
    expected = [[early - h, (1 - early) * (1 - h)], [1 - np.exp(-0.5) - h, 0], [-h, 1 - h]]
    assert_allclose(found.observed - found.expected, expected)
    assert found.counted.tolist() == [[True, True], [True, False], [True, True]]
