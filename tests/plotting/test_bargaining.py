import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from choicemodels import BMPHRegressor, HDPRetirementSEM
from choicemodels.datasets import load_danish_couples, make_bargaining_couples
from choicemodels.plotting import plot_kaplan_meier, plot_retirement_gap, plot_retirement_times
from tests.duration.cases_bargaining import late_entrants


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
    model = HDPRetirementSEM(interval=1, discount_rate=0.048, method="mle", checks=False).fit(X, y)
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


def visits(model, X, rng):
    """See each couple at eight visits on dates of its own; R leaves the open ends missing."""
    times = model.simulate(X, random_state=rng)[1].to_numpy()[:, :2]
    dates = np.round(rng.uniform(5, 40, (len(X), 8))).cumsum(axis=1)
    edges = np.pad(dates, ((0, 0), (1, 1)), constant_values=np.nan)
    bounds = {}
    for k in range(2):
        passed = (dates < times[:, [k]]).sum(axis=1)
        bounds[f"lower_{k + 1}"] = edges[np.arange(len(X)), passed]
        bounds[f"upper_{k + 1}"] = edges[np.arange(len(X)), passed + 1]
    return pd.DataFrame(bounds)


def largest_gap_between_curves(ax):
    gaps = []
    for seen, expected in (ax.lines[:2], ax.lines[2:]):
        times, shares = seen.get_data()
        shown = times <= expected.get_xdata()[-1]
        gaps.append(abs(shares - np.interp(times, *expected.get_data()))[shown].max())
    return max(gaps)


def test_plots_of_bounds_tell_the_true_model_from_a_wrong_one():
    model, X, _ = true_model(1000)
    y = visits(model, X, np.random.default_rng(0))
    wrong = model.with_params({"alpha_1": 1.6, "delta": 1.0})
    for world, agrees in [(model, True), (wrong, False)]:
        assert (largest_gap_between_curves(plot_kaplan_meier(world, X, y)) < 0.1) == agrees
        for ax, is_density in [
            (plot_retirement_times(world, X, y, bins=5), True),
            (plot_retirement_gap(world, X, y, bins=5), False),
        ]:
            (seen, edges, _), (expected, _, _) = (patch.get_data() for patch in ax.patches)
            gap = abs(seen - expected) * (np.diff(edges) if is_density else 1)
            assert (gap.max() < 0.06) == agrees


def test_plots_allow_for_entry():
    _, _, truth = make_bargaining_couples(1, return_params=True)
    X, y = late_entrants(6000, truth, np.random.default_rng(0), follow_up=40)
    model = HDPRetirementSEM.from_params(truth, entry="entry")
    wrong = model.with_params({"alpha_1": 1.6, "delta": 1.0})
    for world, agrees in [(model, True), (wrong, False)]:
        assert (largest_gap_between_curves(plot_kaplan_meier(world, X, y)) < 0.04) == agrees
        for plot in (plot_retirement_times, plot_retirement_gap):
            seen, expected = (patch.get_data().values for patch in plot(world, X, y).patches)
            assert (abs(seen - expected) <= 4.5 * np.sqrt((seen + 1e-3) / len(X))).all() == agrees


def test_visits_of_real_patients_can_be_plotted(reference_data):
    y = reference_data("areds.csv").drop(columns="age")
    model = BMPHRegressor(joint=False, checks=False).fit(y[[]], y)
    assert largest_gap_between_curves(plot_kaplan_meier(model, y[[]], y)) < 0.15
    for plot in (plot_retirement_times, plot_retirement_gap):
        assert plot(model, y[[]], y).patches[0].get_data().values.sum() > 0.5
