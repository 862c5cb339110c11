from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import choicemodels as cm
from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice
from choicemodels.dynamic import (
    DynamicModel,
    LaggedAction,
    Markov,
    brand_choice,
    entry_game,
)
from choicemodels.dynamic._games import _equilibrium
from choicemodels.dynamic._policy import _draws
from tests.dynamic.games import ENTRY, PANEL, SIZE, TRUTH, Dense, entry_fit

MOVES = [[0.7, 0.3], [0.4, 0.6]]
TASTES = {"type_1:price": -1.0, "type_1:taste": 0.5, "type_1:share": 0.7, "loyalty": 1.5}
TASTES |= {"type_2:price": -2.5, "type_2:taste": -0.5, "type_2:share": 0.3}
TAX = {"price_a": lambda price: price + 0.3}


def shop(scale=1.0, tax=0.0, discount=0.9):
    """Two brands and not buying; ``scale`` and ``tax`` change the first brand's grid of prices."""

    def features(s, a):
        if a == "none":
            return {}
        return {"price": s[f"price_{a}"], "taste": float(a == "a"), "loyalty": s["last"] == a}

    states = {
        "price_a": Markov(np.array([1.0, 1.5]) * scale + tax, MOVES),
        "price_b": Markov([0.8, 1.2], MOVES),
        "last": LaggedAction(),
    }
    return DynamicModel(["none", "a", "b"], states, features, discount=discount)


def shoppers(**changes):
    return EMNPL.from_params(TASTES, shop(**changes), n_types=2, common=["loyalty"], **PANEL)


@cache
def fitted_shoppers():
    X, y = shoppers().simulate(n_units=1500, n_periods=15, random_state=0)
    return clone(shoppers()).set_params(random_state=0).fit(X, y), X, y


def simulated_shares(model, n, n_periods=24):
    """Shares after a burn-in from one state, so that the stationary solver plays no part."""
    first = model.stationary_distribution().index[[0] * n].to_frame(index=False)
    X, y = model.simulate(first.assign(market=np.arange(n)), n_periods=n_periods, random_state=0)
    late = pd.DataFrame(y)[X["year"] >= 14].to_numpy()
    classes = model.classes_[0] if late.shape[1] > 1 else model.classes_
    return (late[:, :, None] == classes).mean(axis=0).ravel()


def test_long_run_elasticities_match_differences_of_simulated_shares():
    down, up = (simulated_shares(shoppers(scale=np.exp(h)), 40_000) for h in (-0.08, 0.08))
    matrix = shoppers().elasticities()["estimate"]
    assert list(matrix.columns) == ["price_a", "price_b"] and matrix.loc["a", "price_a"] < -0.5
    assert_allclose(matrix["price_a"], np.log(up / down) / 0.16, atol=0.03)
    taxed = shoppers().long_run_shares(states={"price_a": lambda p: p * np.exp(0.08)})
    assert_allclose(taxed["estimate"], up, atol=0.005)


def test_a_games_elasticities_match_differences_of_simulated_shares():
    games = (
        entry_game(ENTRY.players, np.exp(h) * np.array([1, 2, 4]), SIZE, 0.9) for h in (-0.08, 0.08)
    )
    down, up = (simulated_shares(EMNPL.from_params(TRUTH, g, **PANEL), 30_000, 54) for g in games)
    matrix = EMNPL.from_params(TRUTH, ENTRY).elasticities()["estimate"]
    assert_allclose(matrix["size"], np.log(up / down) / 0.16, atol=0.03)


def test_short_run_elasticities_are_the_logits_own():
    model, expected = shoppers(), []
    found = model.equilibrium()
    for label in ("type_1", "type_2"):
        p, mass = found.probabilities.loc[label], found.distribution.loc[label]
        slope = TASTES[f"{label}:price"] * p.index.get_level_values("price_a").to_numpy()
        expected.append([mass @ (p[a] * ((a == "a") - p["a"]) * slope) for a in p])
    shares = model.long_run_shares(by_type=True)["estimate"].to_numpy().reshape(2, 3)
    by_type = model.elasticities("price_a", horizon="short", by_type=True)["estimate"]
    assert_allclose(by_type["price_a"], np.ravel(expected / shares), atol=1e-7)
    overall = model.elasticities("price_a", horizon="short")["estimate"]["price_a"]
    assert_allclose(overall, np.dot([0.7, 0.3], expected) / np.dot([0.7, 0.3], shares), atol=1e-7)
    assert overall["a"] > model.elasticities()["estimate"].loc["a", "price_a"]


def test_in_the_short_run_rivals_respond_and_the_future_is_unchanged():
    model, theta = EMNPL.from_params(TRUTH, ENTRY), np.array(list(TRUTH.values()))
    found = model.equilibrium()
    dense, values = Dense(ENTRY, found.values.index), found.values.to_numpy().T

    def shares(h):
        p, changed = dense.split(found.probabilities), theta * np.r_[np.exp(h), np.ones(5)]
        for _ in range(80):
            facing = (dense.facing(j, p) for j in range(3))
            v = [
                z @ changed + 0.9 * f @ value for (z, f), value in zip(facing, values, strict=True)
            ]
            p = (p + softmax(v, axis=2)) / 2
        return (found.distribution.to_numpy() @ p).ravel()

    expected = np.log(shares(1e-3) / shares(-1e-3)) / 2e-3
    assert_allclose(model.elasticities(horizon="short")["estimate"]["size"], expected, atol=1e-5)


def test_three_ways_to_state_a_change_agree_with_a_model_built_with_it():
    model = shoppers()
    expected = shoppers(tax=0.3).equilibrium()
    shifted = {
        f"type_{m}:taste": TASTES[f"type_{m}:taste"] + 0.3 * TASTES[f"type_{m}:price"] for m in "12"
    }
    for found in (model.equilibrium(states=TAX), model.equilibrium(params=shifted)):
        assert_allclose(found.probabilities, expected.probabilities, atol=1e-10)
        assert_allclose(found.values, expected.values, atol=1e-9)
        assert found.residual < 1e-9
    added = model.long_run_shares(payoffs=lambda s, a: 0.4 * (a == "a"), difference=True)
    changed = model.long_run_shares(params={"taste": lambda taste: taste + 0.4})
    assert_allclose(added, changed - model.long_run_shares(), atol=1e-10)


def test_a_games_new_equilibrium():
    model = entry_fit()
    halved = model.params_["competition"] / 2
    expected = ENTRY.equilibrium(model.params_.to_dict() | {"competition": halved})
    changes = [
        {"params": {"competition": lambda value: value / 2}},
        {"payoffs": lambda s, a, rivals, player: halved * a * np.log1p(sum(rivals.values()))},
    ]
    for change in changes:
        assert_allclose(
            model.equilibrium(**change).probabilities, expected.probabilities, atol=1e-9
        )
    before = model.equilibrium()
    loss = model.compensating_variation(money=2, **changes[0])["estimate"]
    assert_allclose(loss, before.distribution @ (before.values - expected.values) / 2)
    assert list(loss.index) == ["a", "b", "c"] and (loss < 0).all()


def test_compensating_variation_is_the_logit_formula_without_a_future():
    model = shoppers(discount=0.0)
    mass, expected = model.stationary_distribution(), []
    s = mass.index.to_frame()
    for label in mass:
        price = TASTES[f"{label}:price"]
        u = {a: price * s[f"price_{a}"] + 1.5 * (s["last"] == a) for a in "ab"}
        u["a"] += TASTES[f"{label}:taste"]
        surplus = [logsumexp([0 * u["b"], u["a"] + price * t, u["b"]], axis=0) for t in (0, 0.3)]
        expected.append(mass[label] @ (surplus[0] - surplus[1]) / -price)
    assert_allclose(model.compensating_variation(states=TAX, by_type=True)["estimate"], expected)
    overall = model.compensating_variation(states=TAX)["estimate"]["all"]
    assert overall == pytest.approx(np.dot([0.7, 0.3], expected))


def test_a_small_tax_costs_the_present_value_of_what_is_paid():
    X, y = make_brand_choice(60, n_periods=10, brands=[0, 1, 2], process="var", random_state=0)
    brands = EMNPL(brand_choice([0, 1, 2], 4, process="var"), unit="household", time="trip")
    for model, column, action in [(shoppers(), "price_a", "a"), (brands.fit(X, y), "price_1", 1)]:
        loss = model.compensating_variation(states={column: lambda price: price + 1e-5})
        paid = 1e-5 * model.long_run_shares()["estimate"][action] / (1 - model.model.discount)
        assert loss["estimate"]["all"] == pytest.approx(paid, rel=1e-3)


def test_groups_weight_the_types_by_their_posteriors():
    model, X, y = fitted_shoppers()
    X = X.assign(fond=(y == "a").groupby(X["market"]).transform("mean") > 0.5)
    weights = 1 + X["market"] % 3
    table = model.compensating_variation(X, y, weights, states=TAX, groups="fond")
    by_type = model.compensating_variation(states=TAX, by_type=True)["estimate"]
    units = X.assign(w=weights).groupby("market").first()
    each = model.posterior_ @ by_type * units["w"]
    expected = each.groupby(units["fond"]).sum() / units.groupby("fond")["w"].sum()
    assert_allclose(table["estimate"], expected, rtol=1e-6)
    assert table.index.name == "fond" and table["estimate"][True] > table["estimate"][False]
    listed = model.compensating_variation(
        X, y, weights, states=TAX, groups=X["fond"].to_numpy(), n_draws=5, random_state=0
    )
    assert_allclose(listed["estimate"], table["estimate"])
    assert (listed["std_error"] > 0).all()


def test_draws_agree_with_the_delta_method():
    model = fitted_shoppers()[0]
    table = model.compensating_variation(states=TAX, n_draws=300, random_state=0)
    delta = cm.delta_method(
        model, lambda p: model.with_params(p).compensating_variation(states=TAX)["estimate"]
    )
    assert_allclose(table["std_error"], delta["std_error"], rtol=0.15)
    draws = _draws.draw_parameters(model, model._engine.types, 2000, 0).theta
    shares = draws[:, model.params_.index.str.endswith("share")]
    assert_allclose(shares.sum(axis=1), 1)
    assert_allclose(shares.std(axis=0), model.std_errors_["type_1:share"], rtol=0.06)


def test_one_seed_gives_one_table_for_any_n_jobs():
    model = entry_fit().with_params({})
    vars(model).update(cov_=entry_fit().cov_, std_errors_=entry_fit().std_errors_)
    options = {"params": {"entry_cost": lambda c: 2 * c}, "n_draws": 6, "random_state": 1}
    serial = model.long_run_shares(**options)
    assert_allclose(model.set_params(n_jobs=2).long_run_shares(**options), serial, rtol=1e-9)
    assert (serial["std_error"] > 0).all() and serial.index.names == ["player", "action"]


def test_draws_without_an_equilibrium_are_counted(monkeypatch):
    calls = iter(range(100))

    def fails_sometimes(play, utility):
        if next(calls) % 2:
            raise _equilibrium.NoEquilibriumError
        return _equilibrium.continued(play, utility)

    monkeypatch.setattr("choicemodels.dynamic._games._economy.continued", fails_sometimes)
    with pytest.warns(ConvergenceWarning, match="3 of 6 draws had no equilibrium"):
        entry_fit().long_run_shares(n_draws=6, random_state=0)


def test_a_type_that_likes_high_prices_has_no_compensating_variation():
    model = shoppers().with_params({"type_2:price": 0.2})
    with pytest.warns(cm.DataWarning, match="-0.2 for type_2"):
        table = model.compensating_variation(states=TAX, by_type=True)
    assert list(table["estimate"].isna()) == [False, True]


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("long_run_shares", {"params": {"pric": 1}}, "Did you mean 'price'"),
        ("long_run_shares", {"params": {"type_1:share": 0.5}}, "with_params"),
        ("long_run_shares", {"params": {"price": lambda p: np.nan}}, "finite number"),
        ("long_run_shares", {"states": {"last": lambda a: a}}, "can change only"),
        ("long_run_shares", {"states": {"price_a": 2}}, "must be a function"),
        ("long_run_shares", {"payoffs": lambda s, a: np.log(s["price_a"] - 1)}, "not finite"),
        ("long_run_shares", {"n_draws": 10}, "needs the estimates' covariance"),
        ("elasticities", {"horizon": "medium"}, "horizon"),
        ("elasticities", {"states": "price_c"}, "can change only"),
        ("compensating_variation", {}, "Say what changes"),
        ("compensating_variation", {"states": TAX, "money": "cash"}, "not among the parameters"),
        ("compensating_variation", {"states": TAX, "groups": "age"}, "needs X and y"),
    ],
)
def test_bad_requests_are_refused(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(shoppers(), method)(**arguments)
    with pytest.raises(NotFittedError):
        getattr(clone(shoppers()), method)(**arguments)


def test_a_group_must_not_vary_within_a_unit():
    model, X, y = fitted_shoppers()
    with pytest.raises(ValueError, match="'year'.*varies within a unit"):
        model.compensating_variation(X, y, states=TAX, groups="year")


@pytest.mark.parametrize(
    "options",
    [
        {"features": lambda s, a: {"b": a * (s["z"] == 2)}},
        {"features": lambda s, a: {"b": a * s["z"]}, "available": lambda s, a: a < s["z"]},
    ],
)
def test_there_is_no_elasticity_where_payoffs_jump(options):
    model = DynamicModel([0, 1], {"z": Markov([1, 2], MOVES)}, discount=0.9, **options)
    with pytest.raises(ValueError, match="not smooth in 'z'"):
        EMNPL.from_params({"b": 1.0}, model).elasticities()


def test_an_addition_to_the_payoffs_is_not_a_dict_of_features():
    with pytest.raises(ValueError, match="must return the amount to add"):
        entry_fit().long_run_shares(payoffs=lambda s, a, rivals, player: {"subsidy": a})
