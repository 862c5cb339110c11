"""Small games, and a dense solver for them that shares no code with the package."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from choicemodels import EMNPL
from choicemodels.dynamic import (
    Deterministic,
    DynamicGame,
    LaggedAction,
    Markov,
    Permanent,
    entry_game,
)

PANEL = {"unit": "market", "time": "year"}
SIZE = np.array([[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.0, 0.4, 0.6]])
ENTRY = entry_game(["a", "b", "c"], [1, 2, 4], SIZE, discount=0.9)
TRUTH = dict(zip(ENTRY.parameter_names, [1.0, 2.0, 1.0, 1.9, 1.6, 1.3], strict=True))
COMMON = [name for name in TRUTH if name != "market_size"]
TYPES = {"type_1:market_size": 1.2, "type_2:market_size": 0.5, "type_1:share": 0.6}
TYPES |= {"type_2:share": 0.4} | {name: TRUTH[name] for name in COMMON}
STILL = {"z": Markov([0], [[1.0]])}
COORDINATION = DynamicGame(
    ["x", "y"],
    [0, 1],
    STILL,
    lambda s, a, rivals, player: {"base": a, "match": a * sum(rivals.values())},
    discount=0.9,
)


def _ladder_features(s, a, rivals, player):
    (other, move), mine = next(iter(rivals.items())), s[f"quality_{player}"]
    terms = {"quality": mine * s["demand"] * (a != "rest"), "cost": -1.0 * (a == "invest")}
    terms["clash"] = -1.0 * (a == move) * (1 + s[f"quality_{other}"]) * (a != "rest")
    if "x_lag" in s:
        terms["habit"] = (s[f"{player}_lag"] == a) * (1.0 + 0.5 * (move == "rest"))
    return terms


def ladder(lags=True, known=True):
    """Two firms with three actions, one not always available, that move their own quality."""
    moves = {"rest": [[1, 0], [0.5, 0.5]], "sell": [[0.9, 0.1], [0.3, 0.7]]}
    moves["invest"] = [[0.3, 0.7], [0.1, 0.9]]
    states = {f"quality_{p}": Markov([0, 1], moves if known else None, player=p) for p in "xy"}
    states["demand"] = Markov([1.0, 2.0], [[0.8, 0.2], [0.3, 0.7]] if known else None)
    states |= {f"{p}_lag": LaggedAction(p) for p in ("yx" if lags else "")}
    game = DynamicGame(
        ["x", "y"],
        ["rest", "sell", "invest"],
        states,
        _ladder_features,
        available=lambda s, a, player: (a != "invest") | (s["demand"] > 1) | (player == "x"),
        discount=0.9,
    )
    return game, {"quality": 0.6, "cost": 0.8, "clash": 0.7} | ({"habit": 0.5} if lags else {})


@cache
def entry_data(n=600, n_periods=3):
    truth = EMNPL.from_params(TRUTH, ENTRY, **PANEL)
    return truth.simulate(n_units=n, n_periods=n_periods, random_state=0)


@cache
def entry_fit(mapping="policy"):
    return EMNPL(ENTRY, mapping=mapping, **PANEL).fit(*entry_data())


@cache
def typed_data(n=500, n_periods=10):
    truth = EMNPL.from_params(TYPES, ENTRY, n_types=2, common=COMMON, **PANEL)
    return truth.simulate(n_units=n, n_periods=n_periods, random_state=0)


def gradient_and_hessian(fit, X, y):
    """Differentiate the full-solution likelihood along the axes of the covariance."""
    values, vectors = np.linalg.eigh(fit.cov_)
    axes = 0.01 * (vectors * np.sqrt(abs(values))).T[values > 1e-12]

    def loglik(move):
        return fit.with_params(fit.params_ + move).log_likelihood(X, y).sum()

    up, down = (np.array([loglik(sign * axis) for axis in axes]) for sign in (1, -1))
    return (up - down) / 0.02, (2 * fit.loglik_ - up - down) / 1e-4


def _duopoly_features(s, a, rivals, player):
    lag = s[f"{player}_lag"]
    rival = sum(rivals.values())
    return {"market": a, "rival": a * rival, "entry": a * (1 - lag), "scrap": (1 - a) * lag}


DUOPOLY = DynamicGame(
    ["a", "b"], [0, 1], {f"{p}_lag": LaggedAction(p) for p in "ab"}, _duopoly_features, discount=0.9
)


def unstable_data(n, seed=0):
    """Pesendorfer and Schmidt-Dengler's (2008) equilibrium (ii), with logit shocks.

    The truth is market 2.04, rival -4.08, entry -0.34 and scrap 0.17.
    """
    p = np.array([[0.706, 0.315, 0.826, 0.635], [0.422, 0.857, 0.287, 0.552]])
    moves = np.stack([a * b for a in (1 - p[0], p[0]) for b in (1 - p[1], p[1])], axis=1)
    rng = np.random.default_rng(seed)
    x = rng.choice(4, n, p=np.linalg.matrix_power(moves, 999)[0])
    y = pd.DataFrame(1 * (rng.random((2, n)) < p[:, x]).T, columns=["a", "b"])
    return pd.DataFrame({"a_lag": x // 2, "b_lag": x % 2}), y


def _discounter_features(s, a, rivals, player):
    own = ["midwest"] if player == "kmart" else ["distance", "south"]
    terms = {name: a * s[name] for name in ["population", "spending", "urban", *own]}
    return terms | {f"intercept[{player}]": a, "rival": -a * sum(rivals.values())}


def discounters():
    """Jia's (2008) chains in a static game of private information."""
    columns = ["population", "spending", "urban", "midwest", "distance", "south"]
    states = dict.fromkeys(columns, Permanent())
    return DynamicGame(["kmart", "walmart"], [0, 1], states, _discounter_features, discount=0)


class Dense:
    """A game's payoffs and transitions for every state and profile, built one entry at a time."""

    def __init__(self, game, index):
        self.game, self.states = game, index.to_frame(index=False).to_dict("records")
        self.profiles = list(product(range(len(game.actions)), repeat=len(game.players)))
        n, names = len(self.states), game.parameter_names
        self.features = np.zeros((len(game.players), n, len(self.profiles), len(names)))
        self.allowed = np.ones((len(game.players), n, len(game.actions)), bool)
        self.moves = np.ones((n, len(self.profiles), n))
        for (x, s), (i, profile) in product(enumerate(self.states), enumerate(self.profiles)):
            acts = {p: game.actions[a] for p, a in zip(game.players, profile, strict=True)}
            for j, p in enumerate(game.players):
                terms = game.features(s, acts[p], {k: a for k, a in acts.items() if k != p}, p)
                self.features[j, x, i] = [terms.get(name, 0.0) for name in names]
                if game.available:
                    self.allowed[j, x, profile[j]] = game.available(s, acts[p], p)
            for name, state in game.states.items():
                later = [other[name] for other in self.states]
                if isinstance(state, LaggedAction):
                    self.moves[x, i] *= [value == acts[state.player] for value in later]
                    continue
                if isinstance(state, Deterministic):
                    moved = np.clip(state.move(s, acts[state.player]), *state.grid[[0, -1]])
                    self.moves[x, i] *= np.array(later) == moved
                    continue
                matrix = state.transition[acts[state.player]] if state.player else state.transition
                grid = list(state.grid)
                self.moves[x, i] *= matrix[grid.index(s[name]), [grid.index(v) for v in later]]

    def split(self, table):
        """Turn a table of probabilities into an array of shape (players, states, actions)."""
        return np.array([table[player].to_numpy() for player in self.game.players])

    def facing(self, j, p):
        """Return the features and transitions that a player faces after each own action."""
        weights = np.zeros((len(self.states), len(self.game.actions), len(self.profiles)))
        for i, profile in enumerate(self.profiles):
            others = [p[k][:, a] for k, a in enumerate(profile) if k != j]
            weights[:, profile[j], i] = np.prod(others, axis=0)
        return weights @ self.features[j], weights @ self.moves

    def best_response(self, j, p, theta):
        """Solve one player's Bellman equation by iteration; return probabilities and values."""
        (features, moves), value = self.facing(j, p), np.zeros(len(self.states))
        flow = np.where(self.allowed[j], features @ theta, -np.inf)
        for _ in range(320):
            choice = flow + self.game.discount * moves @ value
            value = np.log(np.exp(choice).sum(axis=1))
        return softmax(choice, axis=1), logsumexp(choice, axis=1)

    def valuation(self, j, p):
        """Return the slopes and intercepts of a player's choice values under a fixed policy."""
        features, moves = self.facing(j, p)
        flows = np.concatenate([features, -np.log(p[j])[:, :, None]], axis=2)
        chain = np.eye(len(self.states)) - self.game.discount * np.einsum("xa,xay->xy", p[j], moves)
        ahead = (
            self.game.discount
            * moves
            @ np.linalg.solve(chain, np.einsum("xa,xak->xk", p[j], flows))
        )
        return features + ahead[:, :, :-1], ahead[:, :, -1]
