"""The shortcuts in a game's linear equations, against the plain calculations that they replace."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from choicemodels.dynamic import DynamicGame, Permanent, entry_game
from choicemodels.dynamic._games._equilibrium import Strategies, from_indifference
from choicemodels.dynamic._games._multiplicity import has_others, surely_unique
from choicemodels.dynamic._games._response import invert_blocks
from choicemodels.numerics._fixed_point import solve
from tests.dynamic.games import ENTRY, SIZE, ladder

NAMED = "choicemodels.dynamic._games._spaces._named"
FIVE = entry_game(list("abcde"), [1, 2, 4], SIZE)
GAMES = {
    "three": ENTRY,
    "five": FIVE,
    "symmetric": entry_game(list("abcde"), [1, 2, 4], SIZE, symmetric=True),
    "ladder": ladder()[0],
}


def random_strategies(model):
    rng = np.random.default_rng(0)
    game = model._game(None)
    utility = game.payoffs.utility(rng.uniform(0.5, 1.5, len(model.parameter_names)))
    return Strategies(game, utility, game.space.relative(rng.normal(size=game.space.by_role)))


def respond(strategies, flows, damping=0.0):
    equation = strategies.response(flows, damping)
    return equation.changes(solve(equation, 0 * equation.constant, "gmres").x)


def test_blocks_are_inverted_whether_or_not_they_need_pivoting():
    blocks = np.random.default_rng(0).normal(size=(5, 5, 200))
    blocks[:, :, :100] += 6 * np.eye(5)[:, :, None]
    blocks[0, 0, -2:] = [0.0, 1e-14]
    expected = np.linalg.inv(blocks.transpose(2, 0, 1)).transpose(1, 2, 0)
    assert_allclose(invert_blocks(blocks), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("damping", [0.0, 0.7])
@pytest.mark.parametrize("name", GAMES)
def test_the_response_solves_the_linearised_equation(name, damping):
    strategies = random_strategies(GAMES[name])
    space = strategies.space
    flows = np.random.default_rng(1).normal(size=(1, *space.by_role))
    change = respond(strategies, flows, damping)[0]
    up, down = (strategies.at(strategies.choice_values + h * change).gap for h in (1e-6, -1e-6))
    assert_allclose((down - up) / 2e-6 + damping * change, space.relative(flows[0]), atol=1e-6)


def test_threads_and_parts_change_nothing(monkeypatch):
    flows = np.random.default_rng(1).normal(size=(3, 5, 2, FIVE.n_states))
    whole = respond(random_strategies(FIVE), flows)
    limits = {"_LONGEST_PRODUCT": 8, "_THREADED": 0, "_LAGS_AT_ONCE": 10}
    for name, limit in limits.items():
        monkeypatch.setattr(f"{NAMED}.{name}", limit)
    by_threads = []
    for n_threads in (1, 2):
        monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", n_threads)
        by_threads.append(respond(random_strategies(FIVE), flows))
    assert_allclose(by_threads[0], whole, atol=1e-9)
    assert_array_equal(*by_threads)


@pytest.mark.parametrize(("players", "n_proved"), [("ab", 2), ("abc", 1)])
def test_only_markets_with_one_equilibrium_are_spared_the_search(players, n_proved):
    def features(s, a, rivals, player):
        return {"together": a * s["pull"] * sum(b - 0.5 for b in rivals.values())}

    model = DynamicGame(list(players), [0, 1], {"pull": Permanent()}, features, discount=0)
    # Equal probabilities are always an equilibrium, and others appear once this passes 4.
    pull = np.array([1.0, 3.9, 5.0, 7.0]) / (len(players) - 1)
    game = model._game(pd.DataFrame({"pull": pull}))
    theta = np.ones(1)
    equilibrium = from_indifference(game, game.payoffs.utility(theta))
    assert list(has_others(equilibrium, theta)) == [False, False, True, True]
    assert list(surely_unique(game, equilibrium.utility)) == list(np.arange(4) < n_proved)
