import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicemodels import KinkSEM, SsSEM
from choicemodels.datasets import make_kink, make_ss
from choicemodels.plotting import plot_adjustment_hazard, plot_bunching, plot_truncation

ONE = {"kinks": [1.5], "tax_rates": [0.2, 0.3], "method": "mle"}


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
