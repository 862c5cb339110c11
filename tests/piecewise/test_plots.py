import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from choicemodels import KinkSEM, SsSEM
from choicemodels.datasets import make_kink, make_ss
from choicemodels.plotting import (
    plot_adjustment_hazard,
    plot_bunching,
    plot_degree,
    plot_truncation,
)
from tests.piecewise.helpers import in_bins, no_columns

ONE = {"kinks": [1.5], "tax_rates": [0.2, 0.3], "method": "mle"}
EDGES = np.linspace(0.5, 2, 31)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


@pytest.mark.parametrize("options", [{}, {"window": 0.1, "truncation": (0.5, 3)}])
def test_the_fitted_density_follows_the_histogram(ax, options):
    X, y = make_kink(60_000, random_state=0)
    assert plot_bunching(KinkSEM(**ONE, **options).fit(X, y), X, y, ax=ax, bins=30) is ax
    (observed, edges, _), (expected, _, _) = (patch.get_data() for patch in ax.patches)
    assert_allclose(observed * np.diff(edges), expected * np.diff(edges), atol=0.004)
    assert expected @ np.diff(edges) == pytest.approx(1 if options else 0.97, abs=0.005)


def test_each_point_of_the_truncation_plot_is_a_fit(ax):
    X, y = make_kink(random_state=0)
    model, weights = KinkSEM(**ONE).fit(X, y), 1 + np.arange(len(y)) % 3
    plot_truncation(model, X, y, ax=ax, ranges=[(0.5, None), (1.35, 1.65)], sample_weight=weights)
    refit = KinkSEM(**ONE, truncation=(0.5, None)).fit(X, y, weights)
    assert_allclose(ax.lines[1].get_ydata(), [refit.params_["elasticity"]])
    assert ax.lines[2].get_xdata().tolist() == [1]
    ax.clear()
    assert len(plot_truncation(model, X, y, ax=ax).get_xticks()) == 8


def test_the_fitted_hazard_follows_the_data(ax):
    X, y, truth = make_ss(8000, random_state=0, return_params=True)
    plot_adjustment_hazard(SsSEM.from_params(truth, lagged="stock_lag"), X, y, ax=ax, bins=8)
    assert len(ax.lines) == 6
    for model, data in zip(ax.lines[::2], ax.lines[1::2], strict=True):
        assert_allclose(model.get_ydata(), data.get_ydata(), atol=0.05)
    with pytest.raises(ValueError, match="needs a KinkSEM"):
        plot_bunching(SsSEM.from_params(truth, lagged="stock_lag"), X, y, ax=ax)


def test_the_truncation_plot_keeps_each_rows_own_range_and_the_same_covariates(ax):
    X, y = make_kink(random_state=0)
    X = X.assign(least=np.where(X.index % 2, 1.2, 0.1), group=X.index % 40)
    X, y = X[y >= X["least"]], y[y >= X["least"]]
    model = KinkSEM(**ONE, truncation=("least", None), cluster=3).fit(X, y)

    plot_truncation(model, X, y, ax=ax, ranges=[(1.2, 9), (None, 9)])
    refits = [KinkSEM(**ONE, truncation=r).fit(X[["x1", "x2"]], y) for r in [(1.2, 9), (None, 9)]]
    assert_allclose(ax.lines[1].get_ydata(), [refit.params_["elasticity"] for refit in refits])

    ax.clear()
    plot_truncation(model, X, y, ax=ax)
    low = np.quantile(y[y < 1.5], 0.1, method="inverted_cdf")
    high = np.quantile(y[y > 1.5], 0.9, method="inverted_cdf")
    narrower = X[["x1", "x2"]].assign(least=X["least"].clip(low))
    refit = KinkSEM(**ONE, truncation=("least", high)).fit(narrower, y)
    assert ax.lines[1].get_ydata()[1] == pytest.approx(refit.params_["elasticity"], abs=1e-3)


def test_the_truncation_plot_stops_at_a_range_that_cannot_be_fitted(ax):
    X, y = make_kink(2000, random_state=0)
    X["rare"] = 1.0 * y.index.isin([y.idxmax(), (y - y[y > 1.5].quantile(0.75)).abs().idxmin()])
    with pytest.warns(UserWarning, match="leaves out.*rare"):
        plot_truncation(KinkSEM(**ONE).fit(X, y), X, y, ax=ax)
    assert len(ax.get_xticks()) == 3


@pytest.fixture(scope="module")
def notch():
    tax = {"kinks": [1.0], "tax_rates": [0.2, 0.2], "notches": [0.04], "inert": True}
    truth = {"elasticity": 0.3, "sigma": 0.5, "beta[intercept]": 0.1, "inert_share": 0.3}
    model = KinkSEM.from_params(truth, **tax)
    table = in_bins(model.simulate(no_columns(range(50_000)), random_state=0)[1], EDGES)
    data = {"X": table[[]], "y": table[["lower", "upper"]], "sample_weight": table["count"]}
    return KinkSEM(**tax).fit(**data), data


def test_bins_are_drawn_as_they_are_with_the_counterfactual_and_the_hole(ax, notch):
    model, data = notch
    plot_bunching(model, **data, ax=ax)
    (observed, edges, _), (expected, _, _) = (patch.get_data() for patch in ax.patches[:2])
    assert_allclose(edges, EDGES)
    assert_allclose(observed * 0.05, data["sample_weight"] / data["sample_weight"].sum())
    assert_allclose(expected * 0.05, np.exp(model.log_likelihood(data["X"], data["y"])))

    elasticity, sigma, mean, inert = model.params_
    smooth = np.diff(stats.norm.cdf(np.log(EDGES / 0.8**elasticity), mean, sigma))
    assert_allclose(ax.lines[0].get_ydata() * 0.05, smooth / smooth.sum())
    hole = ax.patches[2].get_x() + np.array([0, ax.patches[2].get_width()])
    chosen = model.with_params({"inert_share": 0}).simulate(
        no_columns(range(20_000)), random_state=0
    )[1]
    assert_allclose(hole, [1, chosen[chosen > 1].min()], atol=1e-3)


def test_the_range_narrows_on_the_bins_edges_and_each_degree_is_a_fit(ax, notch):
    model, data = notch
    plot_truncation(model, **data, ax=ax)
    assert len(ax.get_xticks()) > 5
    assert_allclose(ax.lines[1].get_ydata(), 0.3, atol=0.02)
    ax.clear()
    plot_degree(model, **data, ax=ax, degrees=[1, 2, 3])
    assert ax.lines[1].get_ydata()[1] == pytest.approx(model.params_["elasticity"], abs=1e-5)
    assert ax.lines[3].get_xdata() == [1]


def test_midpoints_are_drawn_in_their_bins_and_show_no_drift(ax):
    edges = np.arange(2000, 3551, 50.0)
    ability = np.log(edges / np.where(edges < 2775, 0.67, 0.2) ** 0.02)
    counts = np.round(5e5 * np.diff(stats.norm.cdf(ability, 7.7, 0.4)))
    data = {"X": no_columns(counts), "y": edges[:-1] + 25, "sample_weight": counts}
    options = {"window": 25, "truncation": (2000, 3550), "method": "mle"}
    model = KinkSEM(kinks=[2775], tax_rates=[0.33, 0.8], **options).fit(**data)
    assert_allclose(plot_bunching(model, **data, ax=ax).patches[0].get_data().edges, edges)
    ax.clear()
    plot_truncation(model, **data, ax=ax)
    ends = [label.get_text().replace(",", "").split()[::2] for label in ax.get_xticklabels()]
    assert np.isin(np.array(ends, float), edges).all()
    assert_allclose(ax.lines[1].get_ydata(), 0.02, atol=2e-5)


def test_the_hazard_of_a_panel_allows_for_its_effects(ax):
    X, y, truth = make_ss(400, n_periods=8, sigma_unit=1.5, random_state=0, return_params=True)
    model = SsSEM.from_params(truth, lagged="stock_lag", unit="unit", random_effects=True)
    plot_adjustment_hazard(model, X, y, ax=ax, bins=4)
    for expected, seen in zip(ax.lines[::2], ax.lines[1::2], strict=True):
        assert_allclose(expected.get_ydata(), seen.get_ydata(), atol=0.05)
