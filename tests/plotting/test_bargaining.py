import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from choicemodels import HDPRetirementSEM
from choicemodels.datasets import load_danish_couples, make_bargaining_couples
from choicemodels.plotting import plot_kaplan_meier, plot_retirement_gap, plot_retirement_times


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def true_model(n, interval=None):
    X, y, truth = make_bargaining_couples(n, interval=interval, random_state=0, return_params=True)
    return HDPRetirementSEM.from_params(truth, interval=interval), X, y


@pytest.mark.parametrize("interval", [None, 12])
@pytest.mark.parametrize("plot", [plot_retirement_times, plot_retirement_gap])
def test_histograms_agree_under_the_true_model_only(plot, interval):
    model, X, y = true_model(20_000, interval)
    for world, agrees in [(model, True), (model.with_params({"delta": 1}), False)]:
        seen, expected = (patch.get_data().values for patch in plot(world, X, y).patches)
        assert 0.98 < seen.sum() < 1 + 1e-9
        assert (abs(seen - expected) <= 4.5 * np.sqrt((seen + 1e-4) / 20_000)).all() == agrees


def test_simulations_stop_where_the_survey_does():
    X, y = load_danish_couples("early")
    model = HDPRetirementSEM(interval=1, discount_rate=0.048, method="mle").fit(X, y)
    seen, expected = plot_retirement_times(model, X, y, spouse=2).patches
    assert_allclose(seen.get_data().values, np.bincount(y["time_2"])[1:] / 243)
    last = model.marginal_survival(X[:1], 8)[0, 1]
    assert expected.get_data().values[-1] == pytest.approx(last, abs=0.01)
    assert plot_retirement_gap(model, X, y, within=2).patches[0].get_data().edges[-1] == 2.5


def test_kaplan_meier_agrees_with_scipy():
    model, X, y = true_model(150)
    weights, ax = np.arange(150) % 3, pyplot.subplots()[1]
    assert plot_kaplan_meier(model, X, y, ax=ax, sample_weight=weights) is ax
    repeated = y.iloc[np.repeat(np.arange(150), weights)]
    peer = stats.ecdf(stats.CensoredData.right_censored(repeated.time_1, repeated.event_1 == 0)).cdf
    seen, expected = ax.lines[:2]
    assert_allclose(seen.get_ydata(), peer.evaluate(seen.get_xdata()), atol=1e-12)
    assert_allclose(expected.get_ydata(), peer.evaluate(expected.get_xdata()), atol=0.15)


def test_bounds_are_refused():
    model, X, _ = true_model(2)
    y = pd.DataFrame({"lower_1": [1, 2], "upper_1": 3, "lower_2": 1, "upper_2": 4})
    with pytest.raises(ValueError, match="not lower and upper bounds"):
        plot_kaplan_meier(model, X, y)
