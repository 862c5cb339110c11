"""Forecasts from a sample's rows, and the states over which counterfactuals average."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import choicemodels as cm
from choicemodels import EMNPL
from choicemodels.datasets import make_career_choice
from choicemodels.dynamic import (
    Age,
    Deterministic,
    DynamicModel,
    LaggedAction,
    Markov,
    Permanent,
    bus_replacement,
    career_choice,
    entry_game,
)
from choicemodels.plotting import plot_forecast
from tests.dynamic.enumeration import ACTIONS, TRUTH, Enumeration, people, records, world

ROLES = {"unit": "id", "time": "t"}
SUBSIDY = {"params": {"college": lambda b: b + 0.5}}
TAX = {"params": {"work": lambda b: b - 0.5}, "money": 1}


@pytest.mark.parametrize("during", [None, (0, 0), (1, 2), (2, 9)])
def test_a_forecast_sums_over_every_path(during):
    X = people(3)
    weights = np.array([1.0, 0.0, 3.0])
    first, last = during or (0, 99)
    exact = Enumeration(lambda t: TRUTH | {"work": 1.0} if first <= t <= last else TRUTH)
    expected = np.tensordot(weights / 4, [exact.shares(s, 4) for s in records(X)], 1)
    table = world().forecast(X, 4, params={"work": 1.0}, during=during, sample_weight=weights)
    assert table.index.names == ["period", "action"]
    assert_allclose(table["estimate"].unstack()[ACTIONS], expected, atol=1e-12)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_temporary_change_under_an_infinite_horizon(terminal):
    X = people(2, abilities=[0.3])
    options = {"terminal": terminal, "discount": 0.4}
    exact = Enumeration(lambda t: TRUTH | {"work": 1.0} if t == 1 else TRUTH, horizon=25, **options)
    expected = np.mean([exact.shares(s, 3) for s in records(X, finite=False)], axis=0)
    table = world(finite=False, **options).forecast(X, 3, params={"work": 1.0}, during=(1, 1))
    assert_allclose(table["estimate"].unstack()[ACTIONS], expected, atol=1e-9)


@pytest.mark.parametrize("finite", [True, False])
def test_a_forecast_is_the_mean_of_long_simulations(finite):
    given = world(TRUTH if finite else TRUTH | {"retire": 12.0}, finite=finite)
    first = people(60_000)
    X, y = given.simulate(first, n_periods=7, random_state=0)
    seen = pd.crosstab(X["t"], y).reindex(range(7), fill_value=0)[ACTIONS] / len(first)
    assert_allclose(given.forecast(first, 7)["estimate"].unstack()[ACTIONS], seen, atol=0.007)
    means = given.forecast(first, 7, outcome=lambda s: s["exp"])["estimate"]
    assert_allclose(means, X.groupby("t")["exp"].mean().reindex(range(7)), atol=0.025)


def test_buses_and_markets_are_forecast_as_they_are_simulated():
    params = {"replacement_cost": 3, "maintenance_cost": 50}
    buses = EMNPL.from_params(params, bus_replacement(20, 0.95, [0.3, 0.7]), **ROLES)
    first = pd.DataFrame({"id": range(20_000), "t": 0, "state": 3})
    X, y = buses.simulate(first, n_periods=12, random_state=0)
    path = buses.forecast(first, 12)["estimate"].xs(1, level="action")
    assert_allclose(path, y.groupby(X["t"]).mean(), atol=0.01)

    game = entry_game(["a", "b"], [1, 2], [[0.8, 0.2], [0.3, 0.7]])
    markets = EMNPL.from_params(dict.fromkeys(game.parameter_names, 1.0), game, **ROLES)
    first = first.assign(
        **{
            name: state.grid[0] if hasattr(state, "grid") else 0
            for name, state in game.states.items()
        }
    )
    X, y = markets.simulate(first, n_periods=4, random_state=0)
    path = markets.forecast(first, 4)["estimate"].xs(1, level="action").unstack()
    assert_allclose(path, y.groupby(X["t"]).mean(), atol=0.012)
    with pytest.raises(ValueError, match="during= is for a single agent"):
        markets.forecast(first, 4, params={game.parameter_names[0]: 0}, during=(0, 1))


def test_a_change_of_the_states_can_open_actions_that_were_closed():
    def model(earliest):
        states = {"age": Age(0, 4), "n": Deterministic(range(5), lambda s, a: s["n"] + a)}
        return DynamicModel(
            [0, 1],
            states,
            lambda s, a: {"b": a + 0.3 * s["n"]},
            available=lambda s, a: (a == 0) | (s["age"] >= earliest),
            discount=0.9,
        )

    first = pd.DataFrame({"age": [0], "n": [0]})
    late, early = (EMNPL.from_params({"b": 0.4}, model(earliest)) for earliest in (3, 1))
    changed = late.forecast(first, 5, states={"age": lambda age: age + 2})
    assert_allclose(changed, early.forecast(first, 5))


@cache
def careers():
    X, y, truth = make_career_choice(
        600, n_types=2, last_age=28, random_state=0, return_params=True
    )
    options = {"n_types": 2, "common": [name for name in truth if ":" not in name]}
    fit = EMNPL(career_choice(28), unit="person", time="age", random_state=0, **options)
    return fit.fit(X, y), X, y


def test_types_are_mixed_by_their_shares_or_by_a_table():
    fit, X, _ = careers()
    first = X[X["age"] == 16]
    by_type = fit.forecast(first, 5, by_type=True, **SUBSIDY)["estimate"].unstack("type")
    shares = fit.params_[["type_1:share", "type_2:share"]].to_numpy()
    mixed = fit.forecast(first, 5, **SUBSIDY)["estimate"]
    assert_allclose(mixed[by_type.index], by_type @ shares)
    second = fit.posterior_.assign(type_1=0.0, type_2=1.0).iloc[::-1]
    known = fit.forecast(first, 5, types=second, **SUBSIDY)["estimate"]
    assert_allclose(known[by_type.index], by_type["type_2"])
    one = fit.forecast(first.iloc[[7]], 1, types=fit.posterior_)["estimate"]
    own = fit.forecast(first.iloc[[7]], 1, by_type=True)["estimate"].unstack("type")
    assert_allclose(one[own.index], own @ fit.posterior_.iloc[7])


def test_the_draws_give_the_error_of_the_delta_method():
    fit, X, _ = careers()
    first = X[X["age"] == 16]
    effect = {"outcome": lambda s: s["schooling"], "difference": True, **SUBSIDY}
    table = fit.forecast(first, 10, n_draws=150, random_state=0, **effect)
    delta = cm.delta_method(
        fit, lambda m: fit.with_params(m).forecast(first, 10, **effect).iloc[-1, 0]
    )
    assert table.iloc[-1, 0] > 0
    assert_allclose(table["std_error"].iloc[-1], delta["std_error"].iloc[0], rtol=0.25)


def test_the_plot_draws_the_baseline_and_the_change():
    fit, X, _ = careers()
    first = X[X["age"] == 16]
    ax = plot_forecast(fit, first, 6, actions=["school"], n_draws=5, random_state=0, **SUBSIDY)
    for line, change in zip(ax.lines, ({}, SUBSIDY), strict=True):
        path = fit.forecast(first, 6, **change)["estimate"].xs("school", level="action")
        assert_allclose(line.get_ydata(), path)
    assert len(ax.collections) == 1
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_periods": 0}, "n_periods"),
        ({"during": (0, 1)}, "during= needs a change"),
        ({"during": (2, 1), **SUBSIDY}, "last period of during"),
        ({"during": 3, **SUBSIDY}, r"must be \(first, last\)"),
        ({"outcome": "schooling"}, "outcome must be a function"),
        ({"outcome": lambda s: s["last"]}, "must return numbers"),
        ({"outcome": lambda s: np.log(s["experience"])}, "outcome is not finite"),
        ({"types": pd.DataFrame({"type_1": [1.0], "type_2": 0.0})}, "unit that types lacks"),
        ({"types": [0.5, 0.5]}, "types must be a DataFrame"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    fit, X, _ = careers()
    with pytest.raises(ValueError, match=message):
        fit.forecast(X.head(20), **{"n_periods": 3} | arguments)


def test_a_life_cycles_welfare_is_averaged_over_rows():
    X = people(6)
    before, after = Enumeration(TRUTH), Enumeration(TRUTH | {"work": -0.8})
    losses = [before.value(s) - after.value(s) for s in records(X)]
    assert_allclose(world().compensating_variation(X, **TAX), np.mean(losses))
    with pytest.raises(ValueError, match="Pass X"):
        world().compensating_variation(**TAX)
    with pytest.raises(ValueError, match="no long run"):
        world().compensating_variation(X, over="long_run", **TAX)


def test_incomplete_rows_are_left_out_if_the_model_drops_them():
    X, y = world().simulate(people(30), n_periods=3, random_state=0)
    lenient = EMNPL.from_params(TRUTH, world().model, missing="drop", **ROLES)
    holed = X.assign(ability=X["ability"].mask(X["id"] == 4))
    complete = X["id"] != 4
    assert_allclose(lenient.forecast(holed, 2), world().forecast(X[complete], 2))
    expected = world().compensating_variation(X[complete], y[complete], **TAX)
    assert_allclose(lenient.compensating_variation(holed, y, **TAX), expected)


def graduates(college):
    """One in ten has been to college, which never changes."""

    def features(s, a):
        return {"work": a, "college": a * s["college"], "habit": a * s["last"]}

    model = DynamicModel(
        [0, 1], {"college": college, "last": LaggedAction()}, features, discount=0.9
    )
    first = pd.DataFrame(
        {"id": range(2000), "t": 0, "college": 1 * (np.arange(2000) < 200), "last": 0}
    )
    given = EMNPL.from_params({"work": -2, "college": 2, "habit": 1}, model, **ROLES)
    return given, *given.simulate(first, n_periods=30, random_state=0)


@pytest.mark.parametrize("college", [Markov([0, 1], np.eye(2)), Permanent()], ids=repr)
def test_a_long_run_that_is_not_unique_starts_from_the_training_rows(college):
    given, X, y = graduates(college)
    fit = EMNPL(given.model, **ROLES).fit(X, y)
    ends = pd.DataFrame({"college": [0, 0, 1, 1], "last": [0, 1, 0, 1]})
    p = fit.predict_proba(ends)[:, 1].reshape(2, 2)
    working = p[:, 0] / (1 - p[:, 1] + p[:, 0])
    mass = np.column_stack([1 - working, working])
    assert_allclose(fit.long_run_shares().loc[1], working @ [0.9, 0.1])
    for table in (fit.stationary_distribution()["type_1"], fit.equilibrium().distribution):
        assert_allclose(table.sort_index(), (mass * [[0.9], [0.1]]).ravel())
    drawn = fit.simulate(n_units=5000, random_state=0)[0]
    assert_allclose(drawn["college"].mean(), 0.1, atol=0.015)

    taxed = fit.with_params({"work": fit.params_["work"] - 0.5})
    loss = (fit.value_function(ends) - taxed.value_function(ends)).to_numpy().reshape(2, 2)
    limits = fit.compensating_variation(X, y, groups="college", over="long_run", **TAX)
    assert_allclose(limits["estimate"], (mass * loss).sum(axis=1))
    by_row = pd.Series(loss[X["college"], X["last"]])
    rows = fit.compensating_variation(X, y, groups="college", **TAX)
    assert_allclose(rows["estimate"], by_row.groupby(X["college"]).mean())
    assert_allclose(fit.compensating_variation(**TAX), by_row.mean())


def test_without_rows_a_released_model_keeps_its_even_start_and_a_new_one_asks():
    given = graduates(Markov([0, 1], np.eye(2)))[0]
    with pytest.warns(cm.DataWarning, match="even spread"):
        assert_allclose(given.long_run_shares().loc[1], 0.49, atol=0.005)
    with pytest.warns(cm.DataWarning, match="depends on where the units start"):
        given.compensating_variation(**TAX)
    with pytest.raises(ValueError, match="no training rows"):
        graduates(Permanent())[0].long_run_shares()


def test_welfare_is_not_averaged_where_nobody_chooses():
    moves = 0.55 * np.eye(12) + 0.35 * np.eye(12, k=-1) + 0.1 * np.eye(12, k=1)
    moves[0, 0], moves[-1, -1] = 0.9, 0.65
    prices = np.linspace(1, 6, 12)
    done = Markov([0, 1], {0: np.eye(2), 1: [[0, 1], [0, 1]]})
    shared = {"features": lambda s, a: {"adopt": a, "price": -a * s["price"]}, "discount": 0.9}
    states = {"price": Markov(prices, moves)}
    absorbing = DynamicModel(
        [0, 1],
        states | {"done": done},
        available=lambda s, a: (a == 0) | (s["done"] == 0),
        **shared,
    )
    stopping = DynamicModel([0, 1], states, terminal=lambda s, a: a == 1, **shared)
    tax = {"states": {"price": lambda p: p + 1}, "money": 1}
    for model in (stopping, absorbing):
        given = EMNPL.from_params({"adopt": 2, "price": 1}, model)
        for price, cost in ((1.0, 0.705), (6.0, 0.172)):
            X = pd.DataFrame({"price": [price], "done": 0})
            assert_allclose(given.compensating_variation(X, **tax), cost, atol=5e-4)
    with pytest.warns(cm.DataWarning, match="nobody has a choice left"):
        given.compensating_variation(**tax)


def test_a_long_run_far_from_the_sample_points_to_forecast():
    drift = 0.97 * np.eye(5) + 0.03 * np.eye(5, k=1)
    drift[-1, [0, -1]] = 0.001, 0.999
    states = {"size": Markov(range(5), drift)}
    model = DynamicModel([0, 1], states, lambda s, a: {"b": a * (s["size"] - 1)}, discount=0.9)
    given = EMNPL.from_params({"b": 0.5}, model, **ROLES)
    young = pd.DataFrame({"id": range(200), "t": 0, "size": 0})
    fit = EMNPL(model, **ROLES).fit(*given.simulate(young, n_periods=5, random_state=0))
    with pytest.warns(
        cm.DataWarning, match="far from the sample: 9.% of it has size above.*forecast"
    ):
        fit.long_run_shares()


@pytest.mark.filterwarnings("error")
def test_a_unique_long_run_near_the_sample_is_used_in_silence():
    params = {"replacement_cost": 3, "maintenance_cost": 50}
    given = EMNPL.from_params(params, bus_replacement(20, 0.95, [0.3, 0.7]), **ROLES)
    X, y = given.simulate(n_units=50, n_periods=20, random_state=0)
    fit = EMNPL(given.model, **ROLES).fit(X, y)
    change = {"params": {"replacement_cost": 4}, "money": 1}
    loss = fit.value_function() - fit.with_params(change["params"]).value_function()
    assert_allclose(
        fit.compensating_variation(**change), (loss * fit.stationary_distribution()).sum().item()
    )
    assert_allclose(
        fit.compensating_variation(over="sample", **change), loss.loc[X["state"]].mean().item()
    )
    with pytest.warns(cm.DataWarning, match="X is not used"):
        fit.compensating_variation(X, **change)
