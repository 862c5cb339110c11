"""Games whose markets differ, with actions by player, or with states that follow rules."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import clone

import choicemodels as cm
from benchmarks.robustness import games as stresses
from benchmarks.robustness._judge import draw
from choicemodels import EMNPL
from choicemodels.dynamic import (
    Age,
    Deterministic,
    DynamicGame,
    LaggedAction,
    Markov,
    Permanent,
    entry_game,
)
from tests.dynamic.games import PANEL, SIZE, STILL, Dense, discounters, gradient_and_hessian

QUIET = {"checks": False, **PANEL}
PARAMS = {"profit": 0.8, "rival": 1.0, "entry": 1.5, "cost": 1.0}


def test_kmart_and_walmart(reference_data):
    data, chains = reference_data("discounters.csv"), ["kmart", "walmart"]
    X, y = data.drop(columns=chains), data[chains]
    fit = EMNPL(discounters(), mapping="epl", checks=False).fit(X, y)
    names = ["population", "spending", "urban", "rival", "midwest", "distance", "south"]
    published = [3.2861, 2.8003, 2.3241, 1.6530, 0.6522, -1.9036, 1.0953]
    assert_allclose(fit.params_[names], published, atol=1e-4)
    assert fit.loglik_ == pytest.approx(-1280.3347, abs=1e-4)
    assert fit.summary().facts["Several equilibria"] == "found in no market"
    shares = fit.long_run_shares()["estimate"].xs(1, level="action")
    assert_allclose(shares, [p[:, 1].mean() for p in fit.predict_proba(X)])


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_epl_converges_where_the_rivals_effect_is_weakly_identified(
    reference_data, monkeypatch, seed
):
    # Plain scoring steps cycle on these samples.
    monkeypatch.setattr(stresses, "read", lambda name: reference_data(f"{name}.csv"))
    attempt = draw(stresses.STRESSES[0], seed)
    fit = attempt.estimator.set_params(checks=False).fit(attempt.X, attempt.y)
    assert fit.converged_ and fit.loglik_ == pytest.approx(attempt.independent(), abs=1e-3)


def _static_features(s, a, rivals, player):
    return {"x": a * s[f"x_{player}"], "base": a, "rival": -a * sum(rivals.values())}


STATIC = DynamicGame(
    ["a", "b"], [0, 1], {"x_a": Permanent(), "x_b": Permanent()}, _static_features, discount=0
)


def static_markets(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 2)), columns=["x_a", "x_b"])


def test_a_static_game_is_at_the_maximum_of_a_plain_nested_fixed_point():
    truth = EMNPL.from_params({"x": 1.0, "base": 0.5, "rival": 2.0}, STATIC)
    X, y = truth.simulate(static_markets(500), random_state=0)

    def solved(theta, X):
        p = np.zeros((len(X), 2))
        for _ in range(200):
            p = expit(theta[0] * X.to_numpy() + theta[1] - theta[2] * p[:, ::-1])
        return p

    best = minimize(lambda t: -np.log(abs(1 - y.to_numpy() - solved(t, X))).sum(), np.ones(3))
    fit = EMNPL(STATIC, mapping="epl").fit(X, y)
    assert_allclose(fit.params_, best.x, atol=1e-4)
    new = static_markets(50, seed=1) * 3
    assert_allclose(np.array(fit.predict_proba(new))[..., 1].T, solved(fit.params_.array, new))


def test_markets_with_several_equilibria_are_counted():
    X = static_markets(300) * 2
    params = {"x": 1.0, "base": 3.0, "rival": 6.0}
    X, y = EMNPL.from_params(params, STATIC).simulate(X, random_state=0)
    fit = EMNPL(STATIC, fixed={"base": 3.0, "rival": 6.0}, checks=False).fit(X, y)
    index = fit.params_["x"] * X.to_numpy() + 3
    p = np.linspace(0, 1, 2001)[:, None]
    gap = expit(index[:, 0] - 6 * expit(index[:, 1] - 6 * p)) - p
    count = np.sum(np.sum(np.diff(gap > 0, axis=0), axis=0) > 1)
    assert count > 10
    assert fit.summary().facts["Several equilibria"] == f"found in {count} of 300 markets"
    assert "reached from the choice probabilities" in " ".join(str(fit.summary()).split())


def _features(s, a, rivals, player):
    return {
        "profit": a * s["size"] * s["wealth"],
        "rival": -a * sum(rivals.values()),
        "entry": -a * (1 - s[f"{player}_lag"]),
        "cost": -a * (1 + 0.5 * (player == "a") * (s["coast"] == "east")),
    }


def markets_game(wealth=None, known=True):
    """With a grid for ``wealth``, the covariates are Markov states that stay where they are."""
    states = {"wealth": Permanent(), "coast": Permanent()}
    if wealth is not None:
        states["wealth"] = Markov(wealth, np.eye(len(wealth)))
        states["coast"] = Markov(["east", "west"], np.eye(2))
    states["size"] = Markov([1, 2, 4], SIZE if known else None)
    states |= {f"{p}_lag": LaggedAction(p) for p in "ab"}
    return DynamicGame(["a", "b"], [0, 1], states, _features, discount=0.9)


@cache
def markets_data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"market": np.arange(400), "wealth": rng.choice([0.5, 1.0, 1.4], 400)})
    X["coast"] = rng.choice(["east", "west"], 400)
    truth = EMNPL.from_params(PARAMS, markets_game(), **PANEL)
    return truth.simulate(X, n_periods=4, stationary=True, random_state=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"mapping": "epl"}, {"mapping": "bellman", "solver": "direct"}, {"cov_type": "robust"}],
)
def test_permanent_covariates_equal_markov_states_that_never_move(options):
    X, y = markets_data()
    ours = EMNPL(markets_game(), **options, **QUIET).fit(X, y)
    still = EMNPL(markets_game([0.5, 1.0, 1.4]), **options, **QUIET).fit(X, y)
    assert_allclose(ours.params_, still.params_, atol=1e-5)
    assert_allclose(ours.std_errors_, still.std_errors_, rtol=1e-3)
    assert_allclose(ours.value_function(X), still.value_function(X), atol=1e-4)
    richer = {"states": {"wealth": lambda wealth: wealth + 0.2}}
    assert_allclose(
        ours.forecast(X[:9], 3, **richer), still.forecast(X[:9], 3, **richer), atol=1e-5
    )
    assert_allclose(ours.long_run_shares(**richer), still.long_run_shares(**richer), atol=1e-5)


def test_new_markets_are_solved_also_after_loading(tmp_path):
    X, y = markets_data()
    fit = EMNPL(markets_game(), mapping="epl", initial_state="stationary", **QUIET).fit(X, y)
    assert_allclose(gradient_and_hessian(fit, X, y)[0], 0, atol=1e-3)
    new = X[:20].assign(wealth=2.5)
    expected = EMNPL.from_params(fit.params_, markets_game([2.5, 3.0]), **PANEL).predict_proba(new)
    cm.save(fit, tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit", functions={"features": _features})
    for model in (fit, loaded):
        assert_allclose(model.predict_proba(new), expected, atol=1e-9)
    drawn = loaded.simulate(n_units=3000, random_state=0)[0]
    assert drawn["wealth"].mean() == pytest.approx(X["wealth"].mean(), abs=0.03)


def test_markets_work_with_types_estimated_transitions_and_resampling():
    params = {"type_1:profit": 1.0, "type_2:profit": 0.2, "type_1:share": 0.6, "type_2:share": 0.4}
    common = ["rival", "entry", "cost"]
    params |= {name: PARAMS[name] for name in common}
    options = {"n_types": 2, "common": common, "mapping": "epl", "random_state": 0, **QUIET}
    truth = EMNPL.from_params(params, markets_game(), **options)
    X, y = truth.simulate(markets_data()[0], n_periods=8, random_state=0)
    fit = EMNPL(markets_game(known=False), **options).fit(X, y)
    assert (abs(fit.params_ - pd.Series(params)) / fit.std_errors_ < 3.5).all()
    assert_allclose(gradient_and_hessian(fit, X, y)[0], 0, atol=1e-3)
    change = fit.forecast(X[:5], 2, params={"rival": 0}, difference=True, n_draws=3, random_state=0)
    assert (change["std_error"] > 0).all()

    X, y = EMNPL.from_params({"x": 1.0, "base": 0.5, "rival": 2.0}, STATIC).simulate(
        static_markets(500), random_state=0
    )
    resampled = EMNPL(STATIC, cov_type="bootstrap", n_bootstrap=30, random_state=0).fit(X, y)
    assert_allclose(resampled.std_errors_, EMNPL(STATIC).fit(X, y).std_errors_, rtol=0.4)


def _uneven_features(s, a, rivals, player):
    if player == "b":
        return {"profit": s["size"] * {"out": 0, "small": 1, "big": 1.5}[a], "cost": -(a == "big")}
    return {
        "profit": a * s["size"],
        "rival": -a * (rivals["b"] != "out") * (1 + (s["b_lag"] == "big")),
        "entry": -a * (1 - s["a_lag"]),
    }


UNEVEN_ACTIONS = {"a": [0, 1], "b": ["out", "small", "big"]}
UNEVEN = DynamicGame(
    ["a", "b"],
    UNEVEN_ACTIONS,
    {"size": Markov([1, 2, 4], SIZE), "a_lag": LaggedAction("a"), "b_lag": LaggedAction("b")},
    _uneven_features,
    discount=0.9,
)


def test_actions_by_player_equal_one_list_with_some_ruled_out():
    everything = [0, 1, "out", "small", "big"]

    def features(s, a, rivals, player):
        lag = 1 * (s["a_lag"] == 1)
        own = a in UNEVEN_ACTIONS[player]
        return _uneven_features(s | {"a_lag": lag}, a, rivals, player) if own else {}

    def available(s, a, player):
        return a in UNEVEN_ACTIONS[player]

    padded = DynamicGame(
        ["a", "b"], everything, UNEVEN.states, features, available=available, discount=0.9
    )
    X, y = EMNPL.from_params(PARAMS, UNEVEN, **PANEL).simulate(
        n_units=400, n_periods=3, random_state=0
    )
    assert set(y["b"]) == set(UNEVEN_ACTIONS["b"]) and y["a"].dtype.kind == "i"
    for mapping in ("policy", "epl"):
        ours, theirs = (EMNPL(g, mapping=mapping, **QUIET).fit(X, y) for g in (UNEVEN, padded))
        assert_allclose(ours.params_[list(PARAMS)], theirs.params_[list(PARAMS)], atol=1e-5)
        assert_allclose(ours.std_errors_[list(PARAMS)], theirs.std_errors_[list(PARAMS)], rtol=1e-3)
    assert [list(own) for own in ours.classes_] == list(UNEVEN_ACTIONS.values())
    assert_allclose(ours.predict_proba(X)[1], theirs.predict_proba(X)[1][:, 2:], atol=1e-5)
    assert (ours.predict(X) == theirs.predict(X)).all()
    shares = ours.long_run_shares()
    assert len(shares) == 5 and UNEVEN.n_states == 18
    assert_allclose(shares, theirs.long_run_shares().loc[shares.index], atol=1e-5)
    found = UNEVEN.equilibrium(PARAMS)
    assert_allclose(UNEVEN.equilibrium(PARAMS, start=found).probabilities, found.probabilities)


def _experience_features(s, a, rivals, player):
    return {"profit": a * s[f"skill_{player}"], "rival": -a * sum(rivals.values()), "cost": -a}


def _learning(player, rival):
    """Skill grows with use, and decays with idleness if the rival was active."""
    return lambda s, a: s[f"skill_{player}"] + a - (1 - a) * s[f"{rival}_lag"]


def experience():
    states = {
        f"skill_{p}": Deterministic([0, 1, 2], _learning(p, r), player=p) for p, r in ("ab", "ba")
    }
    states |= {f"{p}_lag": LaggedAction(p) for p in "ab"}
    states["season"] = Markov([0, 1], [[0.6, 0.4], [0.3, 0.7]])
    return DynamicGame(["a", "b"], [0, 1], states, _experience_features, discount=0.9)


def test_deterministic_states_solve_the_dense_game_and_are_estimated():
    game, params = experience(), {"profit": 0.4, "rival": 1.0, "cost": 0.8}
    found = game.equilibrium(params)
    dense = Dense(game, found.probabilities.index)
    p = dense.split(found.probabilities)
    for j in range(2):
        assert_allclose(p[j], dense.best_response(j, p, list(params.values()))[0], atol=1e-10)
    chain = np.einsum("xa,xay->xy", p[0], dense.facing(0, p)[1])
    assert_allclose(found.distribution @ chain, found.distribution, atol=1e-12)
    truth = EMNPL.from_params(params, game, **PANEL)
    X, y = truth.simulate(n_units=500, n_periods=4, random_state=0)
    state = found.distribution.index.get_loc(tuple(X.loc[0, found.distribution.index.names]))
    expected = np.linalg.matrix_power(chain, 3)[state] @ p[1]
    assert_allclose(truth.forecast(X[:1], 4).loc[(3, "b"), "estimate"], expected)
    fit = EMNPL(game, mapping="epl", **PANEL).fit(X, y)
    assert_allclose(gradient_and_hessian(fit, X, y)[0], 0, atol=1e-3)
    assert (abs(fit.params_ - pd.Series(params)) < 4 * fit.std_errors_).all()


def test_many_players_are_summed_in_parts(monkeypatch):
    game = entry_game(list("abcd"), [1, 2, 4], SIZE)
    params = dict(zip(game.parameter_names, [1, 2, 1, 1.9, 1.7, 1.5, 1.3], strict=True))
    X, y = EMNPL.from_params(params, game).simulate(n_units=300, random_state=0)
    model = EMNPL(game, initial_state="stationary", checks=False)
    whole = clone(model).fit(X, y)
    monkeypatch.setattr("choicemodels.dynamic._games._spaces._named._LONGEST_PRODUCT", 4)
    model.fit(X, y)
    assert_allclose(model.params_, whole.params_, atol=1e-6)
    assert_allclose(model.std_errors_, whole.std_errors_, rtol=1e-4)


def test_the_wholesale_clubs_without_competition(reference_data):
    data, clubs = reference_data("clubstore.csv"), ["sams", "costco", "bjs"]
    counts = reference_data("clubstore_size_transition_counts.csv").to_numpy()[:, 1:]
    game = entry_game(clubs, [1, 2, 3, 4, 5], counts / counts.sum(axis=1, keepdims=True))
    X = data.drop(columns=clubs)
    fit = EMNPL(game, mapping="epl", **QUIET).fit(X, data[clubs])
    first = X[X["year"] == X["year"].min()]
    for params, expected in ((None, 0.3510), ({"competition": 0}, 0.4000)):
        active = fit.forecast(first, 12, params=params)["estimate"].xs(1, level="action")
        assert active.sum() / 12 == pytest.approx(expected, abs=5e-5)
    with pytest.warns(UserWarning, match="long run is far from the sample.*forecast"):
        fit.long_run_shares()


def build(actions=(0, 1), states=STILL):
    return DynamicGame(["a", "b"], actions, states, lambda s, a, r, p: {"b": a}, discount=0.9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build({"a": [0, 1]}), "a list of actions for each of the players"),
        (lambda: build({"a": [0, 1], "b": [0]}), "two or more"),
        (lambda: build({"a": [0, 1], "b": "in"}), r"actions\['b'\] must list"),
        (lambda: build(states={"age": Age(1, 3)}), "has no Age"),
        (lambda: STATIC.equilibrium({"x": 1, "base": 0, "rival": 1}), "markets="),
        (lambda: build().equilibrium({"b": 1}, markets={"z": [0]}), "has none"),
        (lambda: EMNPL.from_params(PARAMS, markets_game()).simulate(n_units=3), "no training rows"),
        (lambda: EMNPL.from_params(PARAMS, markets_game()).long_run_shares(), "no training rows"),
        (
            lambda: EMNPL(markets_game(), **PANEL).fit(
                markets_data()[0].assign(wealth=np.arange(1600)), markets_data()[1]
            ),
            "'wealth' is Permanent, but changes",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
