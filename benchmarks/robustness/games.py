"""Games by EPL, which maximises the likelihood, and by NPL, which takes its best fixed point."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks._data import read
from benchmarks.specs import Attempt, Stress
from choicemodels import EMNPL
from choicemodels.dynamic import DynamicGame, LaggedAction, Permanent, entry_game

PANEL = {"unit": "market", "time": "year"}
CHAINS = ["kmart", "walmart"]
CLUBS = ["sams", "costco", "bjs"]


def distant_start(game, rng):
    """Return, half of the time, values far from any estimate."""
    values = 3 * rng.normal(size=len(game.parameter_names))
    return dict(zip(game.parameter_names, values, strict=True)) if rng.random() < 0.5 else None


def static_features(own, s, a, rivals, player):
    terms = {name: a * s[name] for name in own[player]}
    return terms | {f"intercept[{player}]": a, "rival": -a * sum(rivals.values())}


def static_maximum(X, y, own):
    """Maximise the likelihood by BFGS, with every county's only equilibrium found by bisection."""
    X = (X - X.mean()) / X.std()
    z = np.array([X * X.columns.isin(own[chain]) for chain in CHAINS])
    # Centring a covariate moves only the intercepts, which are free.

    def loss(theta):
        index = z @ theta[3:] + theta[:2, None]
        rival = 4 * np.tanh(theta[2])
        first = np.full(len(X), 0.5)
        for halvings in range(2, 50):
            second = expit(index[1] - rival * first)
            first += np.sign(expit(index[0] - rival * second) - first) / 2**halvings
        p = np.array([first, second])
        return -np.log(np.abs(1 - y.to_numpy().T - p) + 1e-300).sum()

    return -minimize(loss, np.zeros(3 + X.shape[1]), options={"gtol": 1e-2}).fun


def counties(rng):
    """Jia's (2008) counties, resampled, with random covariates in random units."""
    data = read("discounters").sample(600, replace=True, random_state=rng, ignore_index=True)
    optional = ["spending", "urban", "midwest", "distance"]
    own = {c: ["population", *(n for n in optional if rng.random() < 0.6)] for c in CHAINS}
    X = data[sorted({name for names in own.values() for name in names})]
    X = X * 10.0 ** rng.integers(-3, 4, X.shape[1])
    states = dict.fromkeys(X.columns, Permanent())
    game = DynamicGame(CHAINS, [0, 1], states, partial(static_features, own), discount=0)
    model = EMNPL(game, mapping="epl", start=distant_start(game, rng), random_state=0)
    return Attempt(
        model, X, data[CHAINS], independent=partial(static_maximum, X, data[CHAINS], own)
    )


def clubs(rng):
    """The wholesale clubs, with counties resampled, another discount factor and other units."""
    data = read("clubstore")
    clubs = CLUBS if rng.random() < 0.5 else CLUBS[:2]
    weights = rng.poisson(1.0, data["market"].nunique())[pd.factorize(data["market"])[0]]
    unit = 10.0 ** rng.integers(-3, 4)
    discount = rng.choice([0.0, 0.5, 0.9, 0.99])
    game = entry_game(clubs, unit * np.arange(1, 6), None, discount, symmetric=rng.random() < 0.5)
    mapping = rng.choice(["policy", "epl"])
    model = EMNPL(game, mapping=mapping, start=distant_start(game, rng), random_state=0, **PANEL)
    return Attempt(
        model, data.drop(columns=CLUBS).assign(size=unit * data["size"]), data[clubs], weights
    )


def alike_firms(rng):
    """Symmetric entry games of random sizes, with competition up to the paper's unstable one."""
    moves = rng.dirichlet(np.ones(4), 4) / 2 + np.eye(4) / 2
    firms = [f"firm_{j}" for j in range(rng.integers(3, 13))]
    game = entry_game(firms, [1, 2, 3, 4], moves, rng.uniform(0.8, 0.98), symmetric=True)
    values = rng.uniform([0.5, 0.0, 0.5, 1.0], [1.2, 4.0, 2.0, 2.0])
    truth = EMNPL.from_params(dict(zip(game.parameter_names, values, strict=True)), game)
    mapping = rng.choice(["policy", "epl"])
    model = EMNPL(game, mapping=mapping, start=distant_start(game, rng), random_state=0)
    return Attempt(model, *truth.simulate(n_units=1500, random_state=rng))


def duopoly_features(s, a, rivals, player):
    lag = s[f"{player}_lag"]
    rival = sum(rivals.values())
    return {"market": a, "rival": a * rival, "entry": a * (1 - lag), "scrap": (1 - a) * lag}


def several_equilibria(rng):
    """Pesendorfer and Schmidt-Dengler's (2008) duopoly, in any of its equilibria."""
    states = {f"{player}_lag": LaggedAction(player) for player in "ab"}
    game = DynamicGame(["a", "b"], [0, 1], states, duopoly_features, discount=0.9)
    values = rng.uniform(1.6, 1.9) * np.array([1.2, -2.4, -0.2, 0.1])
    params = dict(zip(game.parameter_names, values, strict=True))
    equilibria = game.equilibria(params, n_starts=6, random_state=rng)
    played = equilibria[rng.integers(len(equilibria))]
    n = rng.choice([1000, 5000])
    state = rng.choice(4, n, p=played.distribution)
    active = played.probabilities.xs(1, axis=1, level="action").iloc[state]
    y = (active > rng.random((n, 2))).astype(int).reset_index(drop=True)
    mapping = rng.choice(["policy", "epl"])
    model = EMNPL(game, mapping=mapping, fixed={"scrap": params["scrap"]}, random_state=0)
    return Attempt(model, active.index.to_frame(index=False), y)


STRESSES = [
    Stress("game-counties", counties, fits=60, n_init=2),
    Stress("game-clubs", clubs, fits=60, n_init=3),
    Stress("game-symmetric", alike_firms, fits=60, one_maximum=False, n_init=4),
    Stress("game-equilibria", several_equilibria, fits=30, one_maximum=False, n_init=10),
]
