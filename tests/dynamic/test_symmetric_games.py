"""A symmetric game must equal the same game with its players told apart."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import choicemodels as cm
from choicemodels import EMNPL
from choicemodels.dynamic import (
    Deterministic,
    DynamicGame,
    LaggedAction,
    Markov,
    Permanent,
    entry_game,
)
from tests.dynamic.games import PANEL, SIZE

FIRMS = ["a", "b", "c", "d"]
ENTRY = {"market_size": 1.0, "competition": 1.5, "entry_cost": 1.0, "fixed_cost": 1.7}
LADDER = {"quality": 0.6, "cost": 1.2, "crowding": 0.3}
CLIMB = {
    0: [[1, 0, 0], [0.4, 0.6, 0], [0, 0.4, 0.6]],
    1: [[0.5, 0.5, 0], [0.1, 0.5, 0.4], [0, 0, 1]],
}


def entry(symmetric, known=True):
    game = entry_game(FIRMS, [1, 2, 4], SIZE if known else None, 0.9, symmetric=True)
    if symmetric:
        return game
    return DynamicGame(FIRMS, [0, 1], game.states, game.features, discount=0.9)


def _ladder_features(s, a, rivals, player):
    """Rivals crowd a firm's investment by their own quality, so it matters which ones invest."""
    investing = sum(action * (1 + s[f"q_{rival}"]) for rival, action in rivals.items())
    share = (1 + s[f"q_{player}"]) / (1 + sum(s[f"q_{rival}"] for rival in rivals))
    return {"quality": share * s["demand"], "cost": -a, "crowding": -a * investing}


def ladder(symmetric, known=True):
    states = {f"q_{p}": Markov([0, 1, 2], CLIMB if known else None, player=p) for p in "abc"}
    states["demand"] = Markov([1.0, 2.0], [[0.8, 0.2], [0.3, 0.7]])
    return DynamicGame(
        list("abc"), [0, 1], states, _ladder_features, discount=0.9, symmetric=symmetric
    )


def stock(symmetric):
    """Three actions, and two own states, of which one moves with the rivals' states."""

    def move(player):
        def next_stock(s, a):
            crowded = sum(s[f"stock_{other}"] for other in "abc" if other != player) == 2
            return s[f"stock_{player}"] + (a == "build") - ((a == "sell") | crowded)

        return Deterministic([0, 1], next_stock, player=player)

    def features(s, a, rivals, player):
        sellers = sum(action == "sell" for action in rivals.values())
        return {
            "quality": (a == "sell") * s["demand"] * (1 + s[f"luck_{player}"]),
            "cost": -1.0 * (a == "build"),
            "crowding": (a == "sell") * -sellers,
        }

    states = {f"stock_{p}": move(p) for p in "abc"} | {"demand": Permanent()}
    states |= {f"luck_{p}": Markov([0, 1], [[0.7, 0.3], [0.4, 0.6]], player=p) for p in "cab"}
    return DynamicGame(
        list("abc"),
        ["wait", "build", "sell"],
        states,
        features,
        available=lambda s, a, player: (a != "sell") | (s[f"stock_{player}"] > 0),
        discount=0.8,
        symmetric=symmetric,
    )


GAMES = {"entry": (entry, ENTRY), "ladder": (ladder, LADDER), "stock": (stock, LADDER)}


@cache
def data(name):
    game, params = GAMES[name]
    truth = EMNPL.from_params(params, game(True), **PANEL)
    markets = pd.DataFrame({"market": np.arange(400)})
    if name == "stock":
        markets["demand"] = np.tile([1.0, 3.0], 200)
    return truth.simulate(markets, n_periods=4, stationary=True, random_state=0)


@cache
def fits(name, mapping="policy", **options):
    game = GAMES[name][0]
    options = {"mapping": mapping, "checks": False, **PANEL, **options}
    return [EMNPL(game(alike), **options).fit(*data(name)) for alike in (True, False)]


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("mapping", ["policy", "epl"])
def test_estimates_and_errors_equal_those_of_the_full_game(name, mapping):
    (ours, full), (X, y) = fits(name, mapping), data(name)
    assert ours.converged_ and ours.model.n_states < full.model.n_states
    assert_allclose(ours.params_, full.params_, atol=1e-5)
    assert_allclose(ours.std_errors_, full.std_errors_, rtol=1e-3)
    assert_allclose(ours.log_likelihood(X, y), full.log_likelihood(X, y), atol=1e-4)
    assert_allclose(ours.predict_proba(X), full.predict_proba(X), atol=1e-5)
    assert_allclose(ours.value_function(X), full.value_function(X), atol=1e-4)
    assert (abs(ours.params_ - pd.Series(GAMES[name][1])) < 4 * ours.std_errors_).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ladder", {"mapping": "epl", "initial_state": "stationary"}),
        ("stock", {"initial_state": "stationary"}),
        ("entry", {"mapping": "bellman", "cov_type": "robust"}),
    ],
)
def test_other_options_equal_those_of_the_full_game(name, options):
    ours, full = fits(name, **options)
    assert_allclose(ours.params_, full.params_, atol=1e-5)
    assert_allclose(ours.std_errors_, full.std_errors_, rtol=1e-3)
    assert ours.loglik_ == pytest.approx(full.loglik_, abs=1e-3)


def test_types_equal_those_of_the_full_game():
    common = [name for name in ENTRY if name != "market_size"]
    params = {"type_1:market_size": 1.3, "type_2:market_size": 0.4}
    params |= {"type_1:share": 0.6, "type_2:share": 0.4} | {name: ENTRY[name] for name in common}
    options = {"n_types": 2, "common": common, "random_state": 0, "checks": False, **PANEL}
    truth = EMNPL.from_params(params, entry(True), **options)
    X, y = truth.simulate(n_units=300, n_periods=8, random_state=0)
    ours, full = (EMNPL(entry(alike), **options).fit(X, y) for alike in (True, False))
    assert_allclose(ours.params_, full.params_, atol=1e-5)
    assert_allclose(ours.std_errors_, full.std_errors_, rtol=1e-3)
    assert_allclose(ours.posterior_, full.posterior_, atol=1e-5)


@pytest.mark.parametrize("name", GAMES)
def test_counterfactuals_equal_those_of_the_full_game(name):
    X = data(name)[0].iloc[:7]
    first = X.columns[-1] if name != "ladder" else "q_b"
    own = [column for column in X if column[-1] in "abcd" and column[-2] == "_" or "_lag" in column]
    change = {"params": {fits(name)[0].params_.index[1]: lambda value: 1.3 * value}}
    tax = {"payoffs": lambda s, a, r, p: -0.1 * sum(action == a for action in r.values())}
    calls = [
        lambda fit: fit.long_run_shares(**change),
        lambda fit: fit.long_run_shares(**tax),
        lambda fit: fit.elasticities("size" if name == "entry" else "demand", horizon="short"),
        lambda fit: fit.forecast(X, 4, **change),
        lambda fit: fit.forecast(X, 4, outcome=lambda s: s[first]),
        lambda fit: fit.forecast(X, 4, outcome=lambda s: sum(s[c] for c in own) ** 2),
        lambda fit: fit.compensating_variation(X, money=1, over="sample", **change),
        lambda fit: fit.compensating_variation(money=1, over="long_run", **change),
    ]
    for call in calls:
        pd.testing.assert_frame_equal(*map(call, fits(name)), atol=1e-4)


def test_tables_are_by_own_state_and_counts():
    table = entry(True).equilibrium(ENTRY)
    assert table.probabilities.index.names == ["size", "own_lag", "rivals[lag=1]"]
    full = entry(False).equilibrium(ENTRY)
    assert_allclose(
        table.probabilities.loc[(2, 1, 2), "c"], full.probabilities.loc[(2, 1, 0, 1, 1), "a"]
    )
    again = entry(True).equilibrium(ENTRY | {"competition": 1.51}, start=table)
    assert_allclose(again.probabilities, table.probabilities, atol=0.01)
    with pytest.raises(ValueError, match="single out one player at most"):
        fits("entry")[0].forecast(data("entry")[0], 2, outcome=lambda s: s["a_lag"] * s["b_lag"])
    with pytest.raises(ValueError, match="not symmetric: the function in payoffs="):
        fits("entry")[0].long_run_shares(payoffs=lambda s, a, rivals, player: a * (player == "c"))


def test_simulated_markets_follow_the_full_games_distribution():
    X, _ = EMNPL.from_params(LADDER, ladder(True), **PANEL).simulate(
        n_units=20_000, n_periods=2, random_state=0
    )
    mass = ladder(False).equilibrium(LADDER).distribution
    for year in (0, 1):
        seen = X[X["year"] == year].value_counts(mass.index.names).reindex(mass.index, fill_value=0)
        assert (abs(seen - 20_000 * mass) <= 4.5 * np.sqrt(20_000 * mass)).all()


def test_own_transitions_are_pooled_over_the_players():
    X, y = data("ladder")
    fit = EMNPL(ladder(True, known=False), **PANEL).fit(X, y)
    counts = np.zeros((2, 3, 3))
    rows = np.flatnonzero(X["year"] < 3)
    for p in "abc":
        quality = X[f"q_{p}"].to_numpy()
        np.add.at(counts, (y[p].to_numpy()[rows], quality[rows], quality[rows + 1]), 1)
    for p in "abc":
        assert_allclose(fit.transitions_[f"q_{p}"]["transition"], counts / counts.sum(2)[..., None])


def test_thirty_firms_are_estimated_and_saved(tmp_path):
    game = entry_game([f"f{j}" for j in range(30)], [1, 2, 4], SIZE, 0.9, symmetric=True)
    X, y = EMNPL.from_params(ENTRY, game).simulate(n_units=1000, random_state=0)
    fit = EMNPL(game, mapping="epl").fit(X, y)
    assert game.n_states == 180
    assert (abs(fit.params_ - pd.Series(ENTRY)) < 4 * fit.std_errors_).all()
    cm.save(fit, tmp_path / "fit")
    assert_allclose(cm.load(tmp_path / "fit").predict_proba(X), fit.predict_proba(X))


def build(features=lambda s, a, r, p: {"b": a}, states=None, actions=(0, 1), **options):
    states = states or {f"{p}_lag": LaggedAction(p) for p in FIRMS}
    return DynamicGame(FIRMS, actions, states, features, discount=0.9, symmetric=True, **options)


def own(**different):
    return {f"q_{p}": different.get(p, Markov([0, 1, 2], CLIMB, player=p)) for p in FIRMS}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(lambda s, a, r, p: {"b": a, f"c[{p}]": a}), r"feature 'c\[a\]' differs"),
        (lambda: build(lambda s, a, r, p: {"b": a * (p == "d")}), "'b' differs.*'a' and 'd'"),
        (lambda: build(lambda s, a, r, p: {"b": a * s["c_lag"]}), "feature 'b'"),
        (lambda: build(lambda s, a, r, p: {"b": a * list(r.values())[-1]}), "feature 'b'"),
        (lambda: build(None, utility=lambda s, a, r, p, b: a * b[p]), "the utility differs"),
        (lambda: build(available=lambda s, a, p: a == 0 or p != "b"), "available= differs"),
        (lambda: build(states=own(c=Markov([0, 1, 2], np.eye(3), player="c"))), "'q_a' and 'q_c'"),
        (lambda: build(states=own(c=Markov([0, 1], np.eye(2)))), r"'c' moves \[\]"),
        (lambda: build(actions={p: [0, 1 + (p == "b")] for p in FIRMS}), "actions differ"),
        (
            lambda: build(
                lambda s, a, r, p: {"b": a * (s["x"] > 5) * (p == "b")}, {"x": Permanent()}
            ).equilibrium({"b": 1}, markets={"x": [1, 7]}),
            "'b' differs",
        ),
    ],
)
def test_a_game_that_is_not_symmetric_is_refused(call, message):
    with pytest.raises(ValueError, match=f"not symmetric.*{message}"):
        call()
