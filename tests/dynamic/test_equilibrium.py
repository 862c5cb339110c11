import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

import choicemodels.dynamic as dynamic
from choicemodels import EMNPL
from choicemodels.dynamic import DynamicGame, LaggedAction, Markov, entry_game
from choicemodels.dynamic._games import _equilibrium
from tests.dynamic.games import COORDINATION, ENTRY, PANEL, SIZE, STILL, TRUTH, Dense, ladder


@pytest.mark.parametrize(
    ("game", "params"),
    [(ENTRY, TRUTH), (ENTRY, TRUTH | {"competition": 6.0}), ladder(), ladder(lags=False)],
)
def test_an_equilibrium_solves_every_players_own_bellman_equation(game, params):
    found = game.equilibrium(params)
    dense = Dense(game, found.probabilities.index)
    p, theta = dense.split(found.probabilities), [params[name] for name in game.parameter_names]
    for j, player in enumerate(game.players):
        best, value = dense.best_response(j, p, theta)
        assert_allclose(p[j], best, atol=1e-10)
        assert_allclose(found.values[player], value, atol=1e-9)
    chain = np.einsum("xa,xay->xy", p[0], dense.facing(0, p)[1])
    assert_allclose(found.distribution @ chain, found.distribution, atol=1e-12)
    assert found.residual < 1e-10 and found.distribution.sum() == pytest.approx(1)


def test_several_starts_find_stable_and_unstable_equilibria():
    params = {"base": -2.9, "match": 6.0}
    roots = [
        brentq(lambda p: expit(-2.9 + 6 * p) - p, *ends)
        for ends in [(0, 0.3), (0.3, 0.7), (0.7, 1)]
    ]
    found = COORDINATION.equilibria(params, n_starts=30, random_state=0)
    assert_allclose(sorted(e.probabilities["x", 1].item() for e in found), roots, atol=1e-9)
    for known in found:
        again = COORDINATION.equilibrium(params | {"base": -2.91}, start=known)
        assert_allclose(again.probabilities, known.probabilities, atol=0.01)


def test_an_equilibrium_is_followed_until_it_ends_and_then_there_is_a_warning():
    model = EMNPL.from_params({"base": -3.1, "match": 6.0}, COORDINATION)
    assert model.long_run_shares()["estimate"]["x", 1] < 0.1
    assert model.long_run_shares(params={"base": -2.7})["estimate"]["x", 1] < 0.2
    with pytest.warns(ConvergenceWarning, match="could not be followed"):
        assert model.long_run_shares(params={"base": -2.0})["estimate"]["x", 1] > 0.9


def test_no_equilibrium_is_an_error_that_says_what_to_try(monkeypatch):
    monkeypatch.setattr(_equilibrium.Strategies, "step", lambda self, damping=0.0: self)
    with pytest.raises(ValueError, match="No equilibrium was found.*n_starts"):
        ENTRY.equilibrium(TRUTH)
    with pytest.raises(ValueError, match="No equilibrium was found"):
        ENTRY.equilibria(TRUTH, n_starts=2)


def test_simulated_markets_follow_the_dense_chain():
    game, params = ladder()
    model = EMNPL.from_params(params, game, **PANEL)
    X, y = model.simulate(n_units=20_000, n_periods=4, random_state=0)
    found, last = game.equilibrium(params), X["year"] == 3
    mass = found.distribution
    seen = X[last].value_counts(list(mass.index.names)).reindex(mass.index, fill_value=0)
    assert (abs(seen - 20_000 * mass) <= 4.5 * np.sqrt(20_000 * mass) + 1e-6).all()
    for player, p, classes in zip("xy", model.predict_proba(X), model.classes_, strict=True):
        assert_allclose((y[player].to_numpy()[:, None] == classes).mean(0), p.mean(0), atol=0.006)
    assert not ((y["y"] == "invest") & (X["demand"] == 1)).any()


def test_games_are_immutable_and_can_be_rebuilt():
    for game in (ENTRY, ladder()[0]):
        name, arguments = game._to_spec()
        assert repr(getattr(dynamic, name)(**arguments)) == repr(game)
        with pytest.raises(AttributeError):
            game.discount = 0.5
    assert ENTRY._to_spec()[0] == "entry_game"
    copy = pickle.loads(pickle.dumps(ENTRY))
    assert copy.equilibrium(TRUTH).values.equals(ENTRY.equilibrium(TRUTH).values)


def build(states=STILL, features=lambda s, a, rivals, player: {"b": a}, **options):
    return DynamicGame(["x", "y"], [0, 1], states, features, **{"discount": 0.9} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: entry_game("ab", [1, 2, 4], SIZE), "distinct names"),
        (lambda: entry_game(["a", "b"], [1, 2, 4], SIZE.T), "do not sum to one"),
        (lambda: entry_game([f"f{j}" for j in range(40)], [1, 2, 4], SIZE), "GB of memory"),
        (lambda: entry_game(["a"], [1, 2], None).equilibrium({}), "left for fit to estimate"),
        (lambda: build(discount=1), "below 1"),
        (lambda: build({"x_lag": LaggedAction("x")}), "for each of"),
        (lambda: build({"lag": LaggedAction("w")}), "not among"),
        (lambda: build({"z": Markov([0], {0: [[1]], 1: [[1]]})}), "say whose"),
        (lambda: build(features=lambda s, a, r, p: {"b": s["size"]}), "looks up 'size'"),
        (lambda: ENTRY.equilibrium({"competition": 1}), "lacks a value"),
        (lambda: ENTRY.equilibrium(TRUTH, start=[0.5]), "start must be"),
        (lambda: build(available=lambda s, a, p: p == "x").equilibrium({"b": 1}), "to 'y' in"),
        (
            lambda: build(features=lambda s, a, r, p: {"b": np.log(s["z"])}).equilibrium({"b": 1}),
            "'b' is not finite for the action 0 of 'x' in the state z=0",
        ),
        (
            lambda: build(features=lambda s, a, r, p: {"b": s["z"].ravel()}).equilibrium({"b": 1}),
            "element by element",
        ),
    ],
)
def test_bad_descriptions_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
