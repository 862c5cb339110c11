import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from choicemodels import DataWarning, IdentificationWarning, KinkSEM
from choicemodels.datasets import make_kink
from choicemodels.numerics._truncated_normal import log_interval_probability, truncated_quantile
from tests.piecewise.helpers import assert_derivatives_are_exact, assert_recovers, distance

ONE = {"kinks": [1.5], "tax_rates": [0.2, 0.3]}
TWO = {"kinks": [1.5, 2.5], "tax_rates": [0.2, 0.3, 0.5]}
OPTIONS = [
    {},
    {"window": (0.1, 0.05)},
    {"truncation": (0.4, 5)},
    {"truncation": (None, 2.0), "window": 0.05},
    {"truncation": (0.5, None)},
]


def fit(X, y, weights=None, **arguments):
    return KinkSEM(**{**ONE, "random_state": 0, **arguments}).fit(X, y, weights)


@pytest.mark.parametrize(("schedule", "beta"), [(TWO, ()), (ONE, (0.1, 0.3))])
def test_the_papers_designs_are_recovered_from_random_starts(schedule, beta):
    X, y, truth = make_kink(**schedule, beta=beta, random_state=0, return_params=True)
    del truth["beta[intercept]"]
    for seed in range(3):
        start = dict(zip(truth, np.random.default_rng(seed).random(4), strict=False))
        model = fit(X, y, **schedule, fit_intercept=False, start=start, max_iter=100, tol=0)
        assert model.n_iter_ == 100
        assert_recovers(model, truth)


@pytest.mark.parametrize("options", OPTIONS)
def test_sem_with_an_intercept_forgets_its_start_and_matches_maximum_likelihood(options):
    X, y, truth = make_kink(**TWO, intercept=0.4, random_state=1, return_params=True)
    exact = fit(X, y, **TWO, **options, method="mle")
    assert_recovers(exact, truth)
    for start in (0.05, 1.0):
        assert distance(fit(X, y, **TWO, **options, start={"elasticity": start}), exact) < 0.05


@pytest.mark.parametrize("fixed", [{"elasticity": 0.5}, {"sigma": 1.0}, {"beta[x1]": 0.5}])
def test_sem_honours_fixed_values(fixed):
    X, y = make_kink(random_state=0)
    assert distance(fit(X, y, fixed=fixed), fit(X, y, fixed=fixed, method="mle")) < 0.05


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("beta", [(), (0.3,)])
def test_derivatives(options, beta):
    X, y = make_kink(400, **TWO, beta=beta, random_state=0)
    theta = np.array([0.4, 0.7, 0.1, 0.2])[: 3 + len(beta)]
    assert_derivatives_are_exact(KinkSEM(**TWO, **options), X, y, theta)


def test_likelihood_against_log_normal_formulas():
    truth = {"elasticity": 0.3, "sigma": 0.8, "beta[intercept]": 0.1}
    model = KinkSEM.from_params(truth, **ONE, window=(0.1, 0.2), truncation=(0.5, 4))
    low, high = (stats.lognorm(0.8, scale=np.exp(0.1) * net**0.3) for net in (0.8, 0.7))
    mass = high.cdf(1.7) - low.cdf(1.4)
    expected = np.array([np.nan, np.nan, low.pdf(0.5), mass, mass, mass, high.pdf(4), np.nan])
    found = model.log_likelihood(np.empty((8, 0)), [0, 0.4, 0.5, 1.4, 1.5, 1.7, 4, 5])
    assert_allclose(np.exp(found), expected / (high.cdf(4) - low.cdf(0.5)))


def test_schedules_that_differ_by_row_with_a_subsidy_and_an_idle_kink():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=20_000)
    X = pd.DataFrame({"age": rng.normal(size=20_000), "first": 9e3 + 3e3 * group})
    X = X.assign(top=0.21 * group, least=X["first"] / 4)
    schedule = {
        "kinks": ["first", 2e4],
        "tax_rates": [-0.34, 0.0, "top"],
        "truncation": ("least", None),
    }
    truth = {"elasticity": 0.25, "sigma": 0.6, "beta[intercept]": 9.4, "beta[age]": 0.2}
    X, y = KinkSEM.from_params(truth, **schedule).simulate(X, random_state=rng)
    assert not (y[group == 0] == 2e4).any() and (y[group == 1] == 2e4).any()
    model = fit(X, y, **schedule, window=100)
    assert list(model.params_.index) == list(truth)
    assert_recovers(model, truth)
    assert distance(model, fit(X, y, **schedule, window=100, method="mle")) < 0.05


def test_binned_data_with_huge_weights():
    y = make_kink(200_000, beta=(), random_state=0)[1]
    middles, counts = np.unique(np.round(y[y > 0.01] / 0.02) * 0.02, return_counts=True)
    X, options = np.empty((len(middles), 0)), {"window": 0.01, "truncation": (0.01, None)}
    exact = fit(X, middles, 1000 * counts, **options, method="mle")
    assert distance(fit(X, middles, 1000 * counts, **options), exact) < 0.05
    assert exact.params_["elasticity"] == pytest.approx(0.3, abs=0.03)


def test_incomes_stored_in_single_precision_still_bunch():
    schedule = {"kinks": [41_234.56], "tax_rates": [0.2, 0.4]}
    X, y = make_kink(**schedule, intercept=10.6, random_state=0)
    rounded = y.astype("float32")
    assert not (rounded.astype(float) == 41_234.56).any()
    assert distance(fit(X, rounded, **schedule), fit(X, y, **schedule)) < 1e-3


@pytest.mark.parametrize("rate", [0.3, 0.35])  # Single precision rounds one up and one down.
def test_rates_that_differ_only_by_single_precision_are_equal(rate):
    X, y = make_kink(1000, tax_rates=[0.2, rate], random_state=0)
    y[:20] = 2.5
    expected = fit(X, y, tax_rates=[0.2, rate], method="mle")
    X["rate"] = np.float32(rate)
    for rates in ([0.2, "rate", rate], [0.2, rate, "rate"]):
        assert distance(fit(X, y, kinks=[1.5, 2.5], tax_rates=rates, method="mle"), expected) < 1e-3


def test_an_ignored_kink_has_no_mass_in_the_kind_of_score():
    def kind(**schedule):
        return KinkSEM.from_params({"elasticity": 0.3, "sigma": 0.8}, **schedule).score_kind_

    assert kind(kinks=[1.5, 2.5], tax_rates=[0.2, 0.3, 0.3]) == kind(**ONE) != kind(**TWO)
    assert kind(kinks=[1.5, 2.5], tax_rates=[0.2, "top", "top"]) == kind(**ONE)


def test_a_window_recovers_the_elasticity_when_bunchers_miss():
    X, y, truth = make_kink(20_000, random_state=0, return_params=True)
    y += (y == 1.5) * np.random.default_rng(0).uniform(0.001, 0.05, len(y))
    with pytest.raises(ValueError, match="Nobody is at a kink.*window"):
        fit(X, y)
    assert_recovers(fit(X, y, window=0.05), truth)


@pytest.mark.parametrize("method", ["sem", "mle"])
def test_no_excess_mass_puts_the_elasticity_on_its_bound(method):
    X, y = make_kink(elasticity=0.0, random_state=0)
    keep = (abs(y - 1.5) > 0.05) | (np.arange(len(y)) % 2 == 0)
    model = fit(X[keep], y[keep], window=0.05, method=method)
    assert model.params_["elasticity"] == 0 and model.std_errors_.iloc[1:].gt(0).all()


@pytest.mark.parametrize(
    "other",
    [{}, {"kinks": [1.0, 2.0], "tax_rates": [-0.3, 0.1, 0.6]}, {"kinks": [], "tax_rates": [0.3]}],
)
def test_expected_outcomes_are_the_means_of_simulations(other):
    X, _, truth = make_kink(100_000, random_state=0, return_params=True)
    model = KinkSEM.from_params(truth, **ONE)
    y = model.simulate(X, random_state=1, **other)[1].to_numpy()
    kinks, rates = {**ONE, **other}.values()
    edges = [0, *kinks, np.inf]
    tax = sum(t * (y.clip(a, b) - a) for t, a, b in zip(rates, edges, edges[1:], strict=False))
    drawn = np.column_stack([y, np.isin(y, kinks), tax])
    error = drawn - model.predict_outcomes(X, **other).to_numpy()
    assert (abs(error.mean(axis=0)) <= 4 * error.std(axis=0) / len(y) ** 0.5).all()


def test_regime_probabilities_and_median_match_simulation():
    model = KinkSEM.from_params(
        {"elasticity": 0.3, "sigma": 0.8, "beta[intercept]": 0.2}, **TWO, window=0.1
    )
    X, y = model.simulate(np.empty((200_000, 0)), random_state=0)
    shares = np.bincount(np.digitize(y, [1.4, 1.6, 2.4, 2.6])) / len(y)
    assert list(model.classes_) == ["bracket_1", "kink_1", "bracket_2", "kink_2", "bracket_3"]
    assert_allclose(model.predict_proba(X[:1])[0], shares, atol=0.004)
    assert model.predict(X[:1])[0] == pytest.approx(y.median(), rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kinks": None}, "Give the tax schedule"),
        ({"kinks": [2.5, 1.5], "tax_rates": [0.1, 0.2, 0.3]}, "sorted"),
        ({"kinks": [-1.0]}, "positive"),
        ({"kinks": [np.nan]}, "finite"),
        ({"tax_rates": [0.2]}, "one rate for each bracket"),
        ({"tax_rates": [0.2, 1.0]}, "below 1"),
        ({"tax_rates": [20, 30]}, "percent"),
        ({"tax_rates": [-34, 0]}, "percent"),
        ({"tax_rates": [0.3, 0.2]}, "Falling rates"),
        ({"tax_rates": [0.2, "rate"]}, r"below 10.*'rate' \(30\) at row 7"),
        ({"tax_rates": [0.2, 0.2]}, "never rise"),
        ({"kinks": [1.6]}, "window"),
        ({"window": -1}, "window"),
        ({"window": 2}, "reaches zero"),
        ({**TWO, "window": 0.6}, "another window"),
        ({"truncation": 3}, "pair"),
        ({"truncation": (3, 1)}, "lower to a higher"),
        ({"truncation": (1.45, 3), "window": 0.1}, "inside its window"),
        ({"truncation": (2, 9)}, "Nobody is at a kink within truncation"),
        ({"truncation": (1.4999, 1.5001)}, "away from the kinks"),
        ({"fixed": {"elasticity": 0}}, "impossible"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    X, y = make_kink(1000, random_state=0)
    X["rate"] = np.where(X.index == 7, 30, 0.3)
    with pytest.raises(ValueError, match=message):
        fit(X, y, **arguments)


@pytest.mark.parametrize("value", [0.0, -5.0])
def test_incomes_must_be_positive_unless_truncated_away(value):
    X, y = make_kink(1000, random_state=0)
    y[3] = value
    with pytest.raises(ValueError, match="'income' has an income of zero or below at row 3"):
        fit(X, y)
    assert "1 (outside truncation)" in str(fit(X, y, truncation=(1e-3, None)).summary())


def test_an_empty_kink_and_a_narrow_range_are_reported():
    X, y = make_kink(random_state=0)
    with pytest.warns(DataWarning, match="Nobody is at kink 2"):
        fit(X, y, **TWO, truncation=(0.1, 9))
    with pytest.warns(IdentificationWarning) as caught:
        fit(X, y, truncation=(1.35, 1.65))
    assert any("Widen truncation" in str(w.message) for w in caught)


@pytest.mark.parametrize("method", ["sem", "mle"])
def test_hard_samples_give_finite_results_or_a_reason(method):
    rng = np.random.default_rng(0)
    for seed in range(20):
        X, y = make_kink(
            int(rng.choice([12, 60])),
            elasticity=rng.choice([0.05, 3, 20]),
            intercept=0.8,
            random_state=seed,
        )
        options = [{}, {"window": 0.3}, {"truncation": (0.1, 9)}][seed % 3]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = fit(X * [1e6, 1e-6], y, **options, method=method, max_iter=100)
            except ValueError as error:
                assert "Nobody" in str(error) or "too few" in str(error)
                continue
        assert np.isfinite(model.params_).all() and (caught or model.std_errors_["sigma"] > 0)
        assert not [w for w in caught if w.category is RuntimeWarning]


def test_truncated_normal_against_scipy_far_into_the_tails():
    lower = np.array([-np.inf, -1.0, 0.3, 9.0, 50.0, -61.0, -np.inf, 2.0])
    upper = np.array([np.inf, 2.0, 0.3001, 10.0, np.inf, -60.0, -45.0, np.inf])
    reference, share = stats.truncnorm(lower, upper), np.linspace(0.05, 0.95, 8)
    z = truncated_quantile(share, lower, upper)
    assert_allclose(z, reference.ppf(share), rtol=1e-9)
    assert_allclose(
        log_interval_probability(lower, upper),
        stats.norm.logpdf(z) - reference.logpdf(z),
        atol=1e-9,
    )
    assert_array_equal(log_interval_probability(upper[1:4], upper[1:4]), -np.inf)
