"""Predictions, simulations, the working distribution of the effects, and the fit plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import choicemodels as cm
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from choicemodels.plotting import plot_joint_outcomes
from tests.binary.brute_force import GAMMAS, all_histories, as_panel, dynamic, given, probabilities

GAMMA = [1.0, -0.5, 0.4, 0.8]
PARAMS = dict(zip(GAMMAS, GAMMA, strict=True), kappa=0.5, rho=0.7)


def history_probabilities(model, X, y, **options):
    chosen = model.predict_proba(X, **options)[np.arange(len(y)), y @ [2, 1]]
    return chosen.reshape(X["couple"].nunique(), -1).prod(axis=1)


def under_normal_effects(initial, n_periods):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    each = [
        probabilities(initial, np.tile([a, a + 0.5], (n_periods, 1)), GAMMA, 0.7) for a in nodes
    ]
    return weights @ each / weights.sum()


def test_predictions_learn_the_effects_from_the_past_only():
    X, y = as_panel((0, 1), all_histories(3))
    model = given(PARAMS, "household")
    assert_allclose(history_probabilities(model, X, y), under_normal_effects((0, 1), 3), atol=1e-5)
    early = (X["period"] < 2).to_numpy()
    assert_allclose(model.predict_proba(X[early]), model.predict_proba(X)[early])


def test_given_effects_in_each_form():
    X, y = as_panel((1, 1), all_histories(2))
    X["couple"] += 100
    model, by_unit = given(PARAMS, "household"), np.linspace(-1, 1, 16)
    expected = [
        probabilities((1, 1), np.tile([a, a + 0.5], (2, 1)), GAMMA, 0.7)[i]
        for i, a in enumerate(by_unit)
    ]
    X["a"] = np.repeat(by_unit, 2)
    labelled = pd.Series(by_unit, index=X["couple"].unique())[::-1]
    for effects in ("a", ["a"], X["a"], X["a"].to_numpy(), by_unit, list(by_unit), labelled):
        assert_allclose(history_probabilities(model, X, y, effects=effects), expected)
    individual = given({k: v for k, v in PARAMS.items() if k != "kappa"}, "individual")
    assert_allclose(
        individual.predict_proba(X, effects=(1, 1.5)), model.predict_proba(X, effects=1)
    )
    for effects, message in [
        (np.zeros(5), "match neither"),
        (labelled[1:], "match neither"),
        ("period", "varies within a unit"),
        (["a", "a"], "one column"),
        (np.nan, "missing value"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict_proba(X, effects=effects)
    with pytest.raises(ValueError, match="needs a model with fixed_effects"):
        cm.SchmidtStrauss.from_params({"rho": 1.0}).simulate(X, effects=1.0)


@pytest.mark.parametrize("periods", [[0, 1, 2], [0, 2]])
def test_simulated_histories_have_the_right_frequencies_even_across_a_gap(periods):
    X, _ = as_panel((1, 0), np.zeros((30_000, 3, 2), int))
    X = X[X["period"].isin(periods)][::-1]
    before = X.copy()
    X_new, y = given(PARAMS, "household").simulate(X, random_state=0)
    pd.testing.assert_frame_equal(X, before)
    assert X_new.index.equals(X.index) and y.index.equals(X.index)
    given(PARAMS, "household").log_likelihood(X_new, y)  # This checks the lags.
    codes = (y[::-1] @ [2, 1]).to_numpy().reshape(30_000, -1) @ 4 ** np.arange(len(periods))[::-1]
    p = under_normal_effects((1, 0), 3).reshape(4, 4, 4)
    expected = 30_000 * (p if len(periods) == 3 else p.sum(axis=1)).ravel()
    assert stats.chisquare(np.bincount(codes, minlength=len(expected)), expected).pvalue > 1e-3


def test_the_working_distribution_is_recovered_where_it_is_right():
    X, _, truth = make_dynamic_joint_binary(40_000, n_periods=6, random_state=0, return_params=True)
    truth = {name: value for name, value in truth.items() if "[" not in name}
    first = X.loc[X["period"] == 1, ["y_1_lag", "y_2_lag"]].to_numpy()
    noise = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.6], [0.6, 2.25]], 40_000)
    X, y = given(truth, "individual").simulate(X, random_state=2, effects=first - 1 + noise)
    expected = [[a - 1, b - 1, 1, 1.5, 0.4] for a in (0, 1) for b in (0, 1)]
    assert_allclose(dynamic("individual").fit(X, y).effects_distribution_, expected, atol=0.15)


def test_static_predictions_match_the_shares_wherever_a_covariate_is_centred():
    X, y = make_joint_binary(2000, fixed_effects="individual", random_state=0)
    model = cm.SchmidtStrauss(fixed_effects="individual", unit="couple", time="period")
    p = model.fit(X, y).predict_proba(X)
    assert_allclose(p.mean(axis=0), np.bincount(y @ [2, 1]) / len(y), atol=0.01)
    X["x0"] += 2000
    assert_allclose(model.fit(X, y).predict_proba(X), p, atol=1e-6)


def test_a_model_without_a_likelihood_is_saved_and_simulates(tmp_path):
    X, y = make_dynamic_joint_binary(400, n_features=1, fixed_effects="household", random_state=0)
    model = dynamic("household").fit(X, y)
    cm.save(model, tmp_path / "model.zip")
    for copy in (cm.load(tmp_path / "model.zip"), model.with_params({})):
        assert_array_equal(copy.predict_proba(X), model.predict_proba(X))
        assert copy.simulate(X, random_state=0)[1].equals(model.simulate(X, random_state=0)[1])
    assert model.summary().facts["Log-likelihood"] == "none"


def test_fit_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    X, y = make_dynamic_joint_binary(5000, n_features=1, random_state=0)
    model = dynamic().fit(X, y)
    ax = plot_joint_outcomes(model, X, y)
    assert [text.get_text() for text in ax.get_legend().texts] == ["0, 0", "0, 1", "1, 0", "1, 1"]
    for line in ax.lines[1:]:
        assert_allclose(line.get_ydata(), line.get_xdata(), atol=0.04)
    ax.clear()
    assert plot_joint_outcomes(model, X, y, by="period", ax=ax) is ax
    assert_allclose(ax.lines[-2].get_ydata(), y.all(axis=1).groupby(X["period"]).mean())
    pyplot.close(ax.figure)
