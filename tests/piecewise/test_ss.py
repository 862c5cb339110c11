import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from choicemodels import SsSEM
from choicemodels.datasets import make_ss
from choicemodels.piecewise._ss._fit._draws import draw_gaps
from choicemodels.piecewise._ss._fit._kernels import _log_cdf_and_hazard
from choicemodels.piecewise._ss._fit._steps import SsSteps
from tests.piecewise.helpers import (
    assert_derivatives_are_exact,
    assert_recovers,
    differences,
    distance,
)


def fit(X, y, weights=None, **arguments):
    return SsSEM(**{"lagged": "stock_lag", "random_state": 0, **arguments}).fit(X, y, weights)


def ready(n, **design):
    X, y, truth = make_ss(n, **design, random_state=0, return_params=True)
    return SsSEM.from_params(truth, lagged="stock_lag", sides=design.get("sides", "both")), X, y


def stay_density(gap, model, x, lag):
    """The density of the gap times the chance of inaction given it, as in the paper."""
    b0, b1, l0, l1, u0, u1, sigma, omega, rho = model.params_.to_numpy()
    u = (lag + gap - b0 - b1 * x) / sigma
    band = np.where(gap > 0, l0 + l1 * x, u0 + u1 * x)
    index = ((np.log(abs(gap)) - band) / omega - rho * u) / np.sqrt(1 - rho**2)
    return np.exp(-u * u / 2) / (sigma * np.sqrt(2 * np.pi)) * special.ndtr(-index)


def over_gaps(function):
    """Integrate over the log of the gap on both sides, which the package never does."""
    gap = np.exp(np.linspace(-25, 4, 20_001))
    return integrate.simpson((function(gap) + function(-gap)) * gap, x=np.log(gap))


@pytest.mark.parametrize("m_step", ["likelihood", "sequential"])
def test_the_papers_design_is_recovered_from_a_random_start(m_step):
    X, y, truth = make_ss(random_state=0, return_params=True)
    start = dict(zip(truth, np.random.default_rng(len(m_step)).random(9), strict=True))
    exact, model = fit(X, y, method="mle", start=start), fit(X, y, m_step=m_step, start=start)
    assert_recovers(exact, truth)
    assert distance(model, exact) < 0.25
    assert_allclose(model.std_errors_, exact.std_errors_, rtol=0.1)


@pytest.mark.parametrize(("omega", "rho"), [(1.2, 0.5), (3.0, -0.8), (0.1, 0.0), (1.2, 0.99)])
def test_inaction_is_integrated_to_six_digits(omega, rho):
    model, X, _ = ready(40, omega=omega, rho=rho)
    X.loc[0, "stock_lag"] += 8
    found = model.log_likelihood(X, X["stock_lag"])
    for value, row in zip(found, X.to_numpy(), strict=True):
        expected = over_gaps(lambda gap, row=row: stay_density(gap, model, *row))
        assert value == pytest.approx(np.log(expected), abs=1e-6)


def test_the_density_of_adjusters_and_the_mass_of_stayers_sum_to_one():
    model, X, _ = ready(3)
    for (x, lag), stay in zip(X.to_numpy(), model.predict_proba(X)[:, 1], strict=True):

        def density(gap, x=x, lag=lag):
            rows = pd.DataFrame({"x": x, "stock_lag": np.full(len(gap), lag)})
            return np.exp(model.log_likelihood(rows, np.c_[lag + gap, np.sign(gap)]))

        assert over_gaps(density) + stay == pytest.approx(1, abs=1e-7)


def test_the_probit_table_against_scipy():
    z = np.r_[np.linspace(-9, 9, 1001), -29.0, -31.0, -500.0]
    value, hazard = np.array([_log_cdf_and_hazard(point) for point in z]).T
    assert_allclose(value, special.log_ndtr(z), rtol=1e-12, atol=1e-13)
    assert_allclose(hazard, np.exp(stats.norm.logpdf(z) - special.log_ndtr(z)), 1e-9, 1e-12)


@pytest.mark.parametrize("sides", ["both", "lower", "upper"])
def test_derivatives(sides):
    model, X, y = ready(150, sides=sides)
    assert_derivatives_are_exact(model, X, y, model.params_.to_numpy() + 0.1)


@pytest.mark.parametrize("sides", ["both", "lower", "upper"])
def test_probabilities_and_medians_match_simulation(sides):
    model = ready(1, sides=sides)[0]
    X = pd.DataFrame({"x": [0.0, 1.0, -1.0, 0.5], "stock_lag": [1.5, 0.5, 3.0, -9.0]})
    stock = model.simulate(X.loc[X.index.repeat(100_000)], random_state=0)[1]
    stock = stock.to_numpy().reshape(4, -1)
    direction = np.sign(stock - X[["stock_lag"]].to_numpy())
    shares = (direction[:, :, None] == model.classes_).mean(axis=1)
    assert_allclose(model.predict_proba(X), shares, atol=0.006)
    assert_allclose(model.predict(X), np.median(stock, axis=1), atol=0.012)


def test_predicted_bands():
    X = pd.DataFrame({"x": [1.0], "stock_lag": [0.0]}, index=["a"])
    bands = ready(1)[0].predict_bands(X)
    assert_allclose(bands.loc["a"], [2 - np.exp(-0.9), 2, 2 + np.exp(-0.7)])
    assert ready(1, sides="lower")[0].predict_bands(X)["upper"]["a"] == np.inf


@pytest.mark.parametrize(("lag", "each"), [(1.0, 1), (1.0, 100), (60.0, 1)])
def test_draws_have_the_posterior_moments_even_where_inaction_is_rare(lag, each):
    model, n = ready(1)[0], 4000 // each
    units = model._rows(pd.DataFrame({"x": np.zeros(n), "stock_lag": lag}))
    gaps = draw_gaps(units, np.full(n, each), model._theta, np.random.default_rng(0))
    grid = np.linspace(-4, 8, 200_000) - lag
    mass = stay_density(grid, model, 0.0, lag)
    assert (
        stats.kstest(gaps, lambda g: np.interp(g, grid, np.cumsum(mass) / mass.sum())).pvalue > 0.01
    )


@pytest.mark.parametrize("sides", ["lower", "upper"])
def test_one_sided_bands_with_depreciation_and_fixed_values(sides):
    X, y, truth = make_ss(1500, sides=sides, depreciation=0.1, random_state=0, return_params=True)
    options = {"sides": sides, "fixed": {"rho": 0.5, "beta[x]": 0.5}}
    exact = fit(X, y[["direction", "stock"]], **options, method="mle")
    assert_recovers(exact, truth)
    assert distance(fit(X, y, **options, tol=0.1), exact) < 0.25
    assert list(exact.simulate(X)[1]) == ["direction", "stock"]


def test_the_sequential_step_is_least_squares_and_a_probit():
    sm = pytest.importorskip("statsmodels.api")
    X, y = make_ss(15_000, random_state=0)
    model = SsSEM(lagged="stock_lag", band_features=[])
    problem = model._set_up(X, y, None)[2]
    steps, theta = SsSteps(problem), np.array([1.5, 0.5, -1.6, -1.3, 0.7, 1.2, 0.5])
    gaps = steps.draw(theta, np.random.default_rng(0))
    for _ in range(10):
        theta = steps.sequential_step(gaps, theta, problem.box)

    gap = problem.sample.in_row_order(problem.sample.gaps, gaps)
    regression = sm.OLS(X["stock_lag"] + gap, sm.add_constant(X["x"])).fit()
    sigma = regression.resid.std(ddof=0)
    columns = np.c_[np.log(abs(gap)), gap > 0, gap < 0, regression.resid / sigma]
    a, lower, upper, b = sm.Probit((y != X["stock_lag"]) * 1, columns).fit(disp=0).params
    r = 1 / np.sqrt(1 + b * b)
    expected = [*regression.params, -lower / a, -upper / a, sigma, 1 / (a * r), -b * r]
    assert_allclose(theta, expected, atol=1e-6)


def test_the_sequential_sandwich_has_the_slope_of_its_equations():
    """The information equality that the sandwich uses, against finite differences."""
    model, X, y = ready(4000)
    problem = SsSEM(lagged="stock_lag")._set_up(X, y, None)[2]
    moments, theta = SsSteps(problem).sequential_moments, model._theta
    slope = moments(theta).T @ problem.scores(theta)[1]
    numeric = -differences(lambda point: moments(point).sum(axis=0), theta, 0.03)
    size = np.sqrt(np.diag(slope))
    assert_allclose(slope / np.outer(size, size), numeric / np.outer(size, size), atol=0.2)


def test_a_start_near_a_degenerate_band_does_not_end_there():
    X, y, truth = make_ss(400, random_state=102, return_params=True)
    start = dict(zip(truth, np.random.default_rng(2).random(9), strict=True))
    model = fit(X, y, method="mle", start=start)
    assert model.starts_["origin"].tolist() == ["start=", "default"]
    assert distance(model, fit(X, y, method="mle", start=truth)) < 1e-4


def test_heavy_frequency_weights_get_enough_draws():
    X, y = make_ss(200, random_state=0)
    weights = np.where(np.arange(200) % 2, 300, 10)
    assert distance(fit(X, y, weights, tol=0.1), fit(X, y, weights, method="mle")) < 0.25


def test_units_of_the_stock_and_single_precision_do_not_matter():
    X, y = make_ss(600, random_state=0)
    base = fit(X, y, method="mle")
    large = fit(X * [1, 1e6], (1e6 * y).astype("float32"), method="mle")
    scale = np.where(base.params_.index.str.match("beta|sigma"), 1e6, 1)
    shift = np.log(1e6) * base.params_.index.str.match("gamma.*intercept")
    assert_allclose(large.params_ / scale - shift, base.params_, atol=1e-4)
    assert_allclose(large.std_errors_ / scale, base.std_errors_, rtol=1e-3)


def test_bad_data_are_named():
    X, y = make_ss(200, depreciation=0.1, random_state=0)
    lag, first = X["stock_lag"], y["direction"].ne(0).idxmax()
    for outcome, arguments, message in [
        (y.assign(direction=-y["direction"]), {}, f"contradicts the stocks at row {first}"),
        (y.assign(direction=2), {}, "not a direction"),
        (y.assign(other=1), {}, "3 columns"),
        (lag, {}, "no adjusters"),
        (y.assign(direction=0), {}, "no adjusters"),
        (y["stock"], {}, "Every unit adjusts.*direction column"),
        (y, {"sides": "lower"}, "rules out downward"),
        (y.assign(direction=y["direction"].clip(0)), {}, "No unit adjusts downward.*'lower'"),
        (lag + (X.index < 2), {"sides": "lower"}, "only 2 adjusters"),
        (y, {"lagged": None}, "must name the column"),
        (y, {"m_step": "sequential", "cov_type": "hessian"}, "wrong with m_step"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(X, outcome, **arguments)


def test_an_adjustment_that_the_model_rules_out_is_impossible():
    _, X, y = ready(50)
    with pytest.warns(UserWarning, match="impossible"):
        values = ready(1, sides="lower")[0].log_likelihood(X, y)
    assert_array_equal(np.isneginf(values), y < X["stock_lag"])


@pytest.mark.parametrize("options", [{"method": "mle"}, {}, {"m_step": "sequential"}])
def test_hard_samples_give_finite_results_or_a_reason(options):
    designs = [{"n": 15}, {"n": 40}, {"n": 80, "rho": 0.99}, {"n": 80, "omega": 0.01}]
    for seed, design in enumerate([*designs, {"n": 80, "sigma": 0.02}, {"n": 80, "sigma": 9}]):
        X, y = make_ss(**design, random_state=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = fit(X * [1e6 ** (-1) ** seed, 1], y, **options, max_iter=40)
            except ValueError as error:
                assert "adjust" in str(error)
                continue
        assert np.isfinite(model.params_).all() and (caught or model.std_errors_["sigma"] > 0)
        assert not [w for w in caught if w.category is RuntimeWarning]
