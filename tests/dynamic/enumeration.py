"""A small life-cycle model solved state by state, with none of the package's numerics."""

import math
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

from choicemodels import EMNPL
from choicemodels.dynamic import Age, Deterministic, DynamicModel, LaggedAction, Markov, Permanent

ACTIONS = ["rest", "work", "retire"]
PRICES = [0.5, 2.0]
PRICE_MOVES = {
    "rest": [[0.8, 0.2], [0.3, 0.7]],
    "work": [[0.4, 0.6], [0.1, 0.9]],
    "retire": [[0.8, 0.2], [0.3, 0.7]],
}
TRUTH = {"work": -0.3, "skill": 0.6, "price": 0.4, "habit": 0.7, "ill": -0.9, "retire": 0.5}
# Under an infinite horizon, retiring must make up for all that would follow.
WORTH_STOPPING = TRUTH | {"retire": 20.0}
FIRST_AGE = 3
LAST_AGE = 7


def features(s, a):
    if a == "work":
        skill = s["ability"] + s["exp"] / 2
        habit = s["last"] == "work"
        return {"work": 1, "skill": skill, "price": s["price"], "habit": habit, "ill": s["ill"]}
    return {"retire": 0.3 * s.get("age", 5) - 1.5 + s["exp"] / 3} if a == "retire" else {}


def available(s, a):
    return (a != "retire") | (s["exp"] >= 1)


def experience(s, a):
    return s["exp"] + (a == "work") * (1 - s["ill"]) - (a == "rest") * (s["price"] > 1)


def health(s, a):
    index = s["ill"] + 0.5 * (a == "work") - s["ability"] + 0.1 * s.get("age", 5) - 1.5
    p = 1 / (1 + np.exp(-index))
    return np.stack([1 - p, p], axis=-1)


def retires(s, a):
    return a == "retire"


def curved(s, a, params):
    """A utility that is not linear in ``skill``."""
    params = {name: params[name] for name in TRUTH} | {"skill": np.exp(params["skill"]) - 1}
    return sum(params[name] * term for name, term in features(s, a).items())


def model(*, finite=True, terminal=True, linear=True, prices=PRICE_MOVES, discount=0.9):
    states = {
        **({"age": Age(FIRST_AGE, LAST_AGE)} if finite else {}),
        "ability": Permanent(),
        "exp": Deterministic(range(3), experience),
        "price": Markov(PRICES, prices),
        "ill": Markov([0, 1], health),
        "last": LaggedAction(),
    }
    payoffs = {"features": features} if linear else {"utility": curved, "parameters": TRUTH}
    ends = retires if terminal else None
    return DynamicModel(
        ACTIONS, states, available=available, terminal=ends, discount=discount, **payoffs
    )


def world(params=TRUTH, **options):
    return EMNPL.from_params(params, model(**options), unit="id", time="t")


def people(n, seed=0, abilities=(-0.5, 0.3, 1.0)):
    rng = np.random.default_rng(seed)
    columns = {
        "age": [FIRST_AGE, FIRST_AGE + 1],
        "ability": abilities,
        "exp": [0, 1],
        "price": PRICES,
        "ill": [0, 1],
        "last": ["rest", "work"],
    }
    drawn = {name: rng.choice(values, n) for name, values in columns.items()}
    return pd.DataFrame({"id": range(n), "t": 0, **drawn})


def moves(s, a):
    """Yield each next state with its probability."""
    for (j, price), ill in product(enumerate(PRICES), (0, 1)):
        chance = PRICE_MOVES[a][PRICES.index(s["price"])][j] * health(s, a)[ill]
        after = {"exp": min(max(experience(s, a), 0), 2), "price": price, "ill": ill, "last": a}
        yield s | after | ({"age": s["age"] + 1} if "age" in s else {}), chance


class Enumeration:
    """``params(period)`` gives the parameters. Without an age, ``horizon`` periods follow."""

    def __init__(self, params, *, terminal=True, discount=0.9, horizon=99):
        self.params = params if callable(params) else lambda period: params
        self.terminal = terminal
        self.discount = discount
        self.horizon = horizon
        self._solve = cache(self._choice_values)

    def goes_on(self, s, a):
        return not (self.terminal and a == "retire") and s.get("age") != LAST_AGE

    def _choice_values(self, items, period):
        s = dict(items)
        values = {}
        for a in filter(lambda a: available(s, a), ACTIONS):
            values[a] = sum(self.params(period)[k] * x for k, x in features(s, a).items())
            if self.goes_on(s, a) and period < self.horizon:
                later = sum(p * self.value(after, period + 1) for after, p in moves(s, a))
                values[a] += self.discount * later
        return values

    def value(self, s, period=0):
        return math.log(sum(map(math.exp, self._solve(tuple(s.items()), period).values())))

    def probabilities(self, s, period=0):
        values = self._solve(tuple(s.items()), period)
        return [math.exp(values.get(a, -math.inf) - self.value(s, period)) for a in ACTIONS]

    def shares(self, s, n_periods, period=0):
        """Follow every path from one state, and sum its probability by period and action."""
        total = np.zeros((n_periods, len(ACTIONS)))
        total[period] = self.probabilities(s, period)
        for a, chosen in zip(ACTIONS, total[period].copy(), strict=True):
            if chosen and self.goes_on(s, a) and period + 1 < n_periods:
                for after, p in moves(s, a):
                    total += chosen * p * self.shares(after, n_periods, period + 1)
        return total


def records(X, finite=True):
    return X.drop(columns=["id", "t"] + ([] if finite else ["age"])).to_dict("records")
