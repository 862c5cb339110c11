"""Notches, falling rates, rates of 100% or more, and inertia."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from benchmarks.calibration.piecewise import NOTCHED, NOTCHED_TRUTH, counts_in_bins
from choicemodels import DataWarning, IdentificationWarning, KinkSEM
from choicemodels.piecewise._kink._model._choice import chosen_income
from choicemodels.piecewise._kink._model._schedule import Schedule
from tests.piecewise.helpers import assert_recovers, in_bins, no_columns

NOTCH = {"kinks": [1.0], "tax_rates": [0.2, 0.2], "notches": [0.04]}
TRUTH = {"elasticity": 0.3, "sigma": 0.5, "beta[intercept]": 0.1}
REFORMS = [
    {"kinks": [1.0], "tax_rates": [0.5, 0.1], "notches": [0]},
    {"kinks": [0.8, 0.9, 1.5], "tax_rates": [0.1, 1.3, 0.3, 0.5], "notches": [0, 0, 0]},
    {"kinks": [1.0, 1.1], "tax_rates": [-0.2, 0.3, 0.1], "notches": [0.1, 0.05]},
    {"kinks": [1.4], "tax_rates": [0.2, 1.0], "notches": [0]},
]


def tax(income, kinks, tax_rates, notches):
    edges = [0, *kinks, np.inf]
    brackets = zip(tax_rates, edges, edges[1:], strict=False)
    due = sum(rate * (income.clip(low, high) - low) for rate, low, high in brackets)
    return due + sum(lump * (income > kink) for lump, kink in zip(notches, kinks, strict=True))


def test_no_income_on_a_grid_beats_the_choice_under_random_schedules():
    rng = np.random.default_rng(0)
    ability = np.exp(np.linspace(-1, 2, 150))
    for _ in range(60):
        count = rng.integers(1, 5)
        kinks = np.sort(rng.uniform(0.6, 2.5, count))
        rates = np.r_[rng.uniform(-0.3, 0.7), rng.choice([0, 0.2, 0.2, 0.6, 1, 1.5], count)]
        notches = rng.choice([0, 0, 0.003, 0.2], count)
        e = rng.choice([0.02, 0.3, 2.0])
        chosen = chosen_income(Schedule.read(None, kinks, rates, notches), e, np.log(ability))
        grid = np.r_[kinks, np.exp(np.linspace(-4, 3, 1500))][:, None]
        best, mine = (
            y - tax(y, kinks, rates, notches) - ability / (1 + 1 / e) * (y / ability) ** (1 + 1 / e)
            for y in (grid, chosen)
        )
        assert (mine >= best.max(axis=0) - 1e-10).all()


@pytest.mark.parametrize("reform", [{}, *REFORMS])
@pytest.mark.parametrize("ability", ["lognormal", "series"])
def test_predictions_are_the_means_of_simulations(ability, reform):
    law = TRUTH if ability == "lognormal" else {"shape[1]": -0.3, "shape[2]": -0.6, "shape[3]": 0.2}
    truth = {**law, "elasticity": 0.3, "beta[x]": 0.3, "inert_share": 0.25}
    options = {"ability": ability, "inert": True, "truncation": (0.5, 2.5)}
    model = KinkSEM.from_params(truth, **NOTCH, **options)
    X = pd.DataFrame({"x": np.full(100_000, 0.5)})
    y = model.simulate(X, random_state=0, **reform)[1].to_numpy()
    schedule = reform or NOTCH
    drawn = np.column_stack([y, np.isin(y, schedule["kinks"]), tax(y, **schedule)])
    error = drawn - model.predict_outcomes(X[:1], **reform).to_numpy()
    assert (abs(error.mean(axis=0)) <= 4 * error.std(axis=0) / len(y) ** 0.5).all()
    if not reform:
        shares = [np.mean(y < 1), np.mean(y == 1), np.mean(y > 1)]
        assert_allclose(model.predict_proba(X[:1])[0], shares, atol=0.006)
        others = pd.DataFrame({"x": [0.5, -3.0]})
        assert model.predict(others)[0] == pytest.approx(np.median(y), rel=0.01)


def simulate(n, seed, inert_share=None, **schedule):
    truth = TRUTH if inert_share is None else TRUTH | {"inert_share": inert_share}
    model = KinkSEM.from_params(truth, **(schedule or NOTCH), inert=inert_share is not None)
    return model.simulate(no_columns(range(n)), random_state=seed)[1], truth


@pytest.mark.parametrize("inert_share", [None, 0.3])
@pytest.mark.parametrize("schedule", [NOTCH, REFORMS[0]])
def test_bins_reach_the_best_of_a_profile(schedule, inert_share):
    y, truth = simulate(6000, 0, inert_share, **schedule)
    table = in_bins(y, np.arange(0.4, 2.5, 0.03))
    data = table[[]], table[["lower", "upper"]], table["count"]
    arguments = {**schedule, "inert": inert_share is not None, "checks": False}
    model = KinkSEM(**arguments).fit(*data)
    assert_recovers(model, truth)
    problem = KinkSEM(**arguments)._set_up(*data)[2]

    def loss(theta):
        return -problem.log_likelihood(theta) if problem.box.contains(theta).all() else np.inf

    for factor in (0.7, 1.0):
        start = model._theta * np.where(model.params_.index == "elasticity", factor, 1)
        simplex = minimize(loss, start, method="Nelder-Mead", options={"maxfev": 150})
        assert -simplex.fun < model.loglik_ + 1e-3


@pytest.mark.parametrize("inert_share", [None, 0.3])
def test_exact_incomes_warn_and_reach_the_highest_jump(inert_share):
    y, truth = simulate(1500, 1, inert_share)
    with pytest.warns(DataWarning, match="no usual interval covers.*bins"):
        model = KinkSEM(**NOTCH, inert=inert_share is not None).fit(no_columns(y), y)
    assert_recovers(model, truth)
    assert model.loglik_ == pytest.approx(model.log_likelihood(no_columns(y), y).sum())
    problem = model._for_refit()._set_up(no_columns(y), y, None)[2]
    grid = np.linspace(0.1, 0.6, 1000)[:, None]
    others = problem.sample.totals_at(model._theta, problem.weights, ["elasticity"], grid)
    assert model.loglik_ - 0.5 < others.max() <= model.loglik_ + 1e-6


def test_scatter_among_everyone_removes_the_jumps():
    truth = TRUTH | {"scatter_sd": 0.04}
    X, y = KinkSEM.from_params(truth, **NOTCH, scatter="everyone").simulate(
        no_columns(range(3000)), random_state=0
    )
    model = KinkSEM(**NOTCH, scatter="everyone").fit(X, y)
    assert_recovers(model, truth)
    assert "jumps" not in str(model.summary())


def test_people_in_a_dominated_stretch_are_named():
    y = simulate(2000, 0, 0.3)[0]
    first = y.index[(y > 1) & (y < 1.05)][0]
    with pytest.raises(ValueError, match=f"at row {first} leaves less after tax.*inert=True"):
        KinkSEM(**NOTCH).fit(no_columns(y), y)


def test_inertia_at_a_plain_kink_is_reported():
    y = simulate(2000, 0, 0.3, kinks=[1.0], tax_rates=[0.1, 0.4])[0]
    with pytest.warns(IdentificationWarning, match="plain kink"):
        KinkSEM(kinks=[1.0], tax_rates=[0.1, 0.4], inert=True).fit(no_columns(y), y)


def test_bad_notches_are_named():
    model = KinkSEM.from_params(TRUTH, **NOTCH)
    for reform, message in [
        ({"notches": [-1]}, "must not be negative"),
        ({"notches": [1, 1]}, "one lump sum for each"),
        ({"kinks": [1, 2], "tax_rates": [0, 0, 0]}, "Give notches too"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict_outcomes(no_columns([0]), **reform)
    assert model.predict_outcomes(no_columns([0]), kinks=[], tax_rates=[0.2])["bunching"][0] == 0


def test_a_narrow_hole_between_equal_rates_is_seen_in_a_large_sample():
    """The density is the same smooth function on both sides, which must not hide the hole."""
    y = simulate(5000, 0, 0.3)[0]
    with pytest.warns(UserWarning, match="impossible"):
        values = KinkSEM.from_params(TRUTH, **NOTCH).log_likelihood(no_columns(y), y)
    chosen = simulate(5000, 0)[0]
    assert np.isneginf(values[(y > 1) & (y < 0.99 * chosen[chosen > 1].min())]).all()
    assert np.isfinite(values[y == chosen]).all()


@pytest.mark.parametrize(("n", "is_near"), [(20_000, True), (400_000, False)])
def test_the_summary_says_when_a_corner_is_within_a_few_errors(n, is_near):
    fit = KinkSEM(**NOTCHED).fit(*counts_in_bins(NOTCHED_TRUTH, NOTCHED, n, 0))
    assert any("has a corner" in note for note in fit.summary().notes) == is_near
