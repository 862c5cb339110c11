"""Dynamic games under NPL and EPL: firms that differ or are alike, and markets that differ."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.specs import CheckStudy, Design
from choicemodels import EMNPL
from choicemodels.datasets import make_entry_game
from choicemodels.datasets._entry_game import paper_game
from choicemodels.dynamic import DynamicGame, Markov, Permanent

METHODS = {"npl": "policy", "epl": "epl"}
COMMON = {"market_size": 1.0, "competition": 2.0, "entry_cost": 1.0}
TYPES = {"type_1:share": 0.6, "type_2:share": 0.4, **COMMON} | {
    f"type_{m}:fixed_cost[firm_{j + 1}]": cost + extra
    for m, extra in ((1, 0.0), (2, 1.0))
    for j, cost in enumerate((1.9, 1.6, 1.3))
}
MIXTURE = {
    "unit": "market",
    "time": "year",
    "n_types": 2,
    "common": list(COMMON),
    "initial_state": "stationary",
}


def typed_markets(random_state):
    truth = EMNPL.from_params(TYPES, paper_game(3), **MIXTURE)
    return truth.simulate(n_units=1000, n_periods=10, random_state=random_state)


DESIGNS = [
    Design(
        f"game-{name}-{label}",
        EMNPL(paper_game(7), mapping=mapping),
        partial(make_entry_game, competition=competition),
        make_entry_game(1, competition=competition, return_params=True)[2],
        check_start=name == "epl",
    )
    for label, competition in (("mild", 2.4), ("unstable", 4.0))
    for name, mapping in METHODS.items()
] + [
    Design(
        f"game-{name}-types", EMNPL(paper_game(3), mapping=mapping, **MIXTURE), typed_markets, TYPES
    )
    for name, mapping in METHODS.items()
]
# Ten times the markets: normal intervals recover where the paper's sample is too small.
DESIGNS.append(
    replace(DESIGNS[1], name="game-epl-mild-16k", generate=partial(DESIGNS[1].generate, 16_000))
)

ALIKE = partial(make_entry_game, fixed_costs=[1.6] * 20, symmetric=True)
DESIGNS += [
    Design(
        f"game-{name}-symmetric",
        EMNPL(paper_game(20, symmetric=True), mapping=mapping),
        ALIKE,
        ALIKE(1, return_params=True)[2],
        check_start=name == "epl",
    )
    for name, mapping in METHODS.items()
]

PANEL = {"unit": "market", "time": "year"}
# One period says little about competition among twenty firms; ten years say much more.
ALIKE_PANEL = partial(ALIKE, n_periods=10, competition=1.0)
DESIGNS.append(
    Design(
        "game-npl-symmetric-panel",
        EMNPL(paper_game(20, symmetric=True), **PANEL),
        ALIKE_PANEL,
        ALIKE_PANEL(1, return_params=True)[2],
        check_start=False,
    )
)

INVESTMENT = {"profit": 1.5, "cost": 2.0, "rival": 0.4}
CLIMB = {
    0: [[1, 0, 0], [0.3, 0.7, 0], [0, 0.3, 0.7]],
    1: [[0.6, 0.4, 0], [0.1, 0.5, 0.4], [0, 0.1, 0.9]],
}


def investment_features(s, a, rivals, player):
    (rival,) = rivals
    return {"profit": s[player], "cost": -a, "rival": -s[player] * s[rival]}


def investment(moves):
    states = {player: Markov([0, 1, 2], moves, player=player) for player in "ab"}
    return DynamicGame(["a", "b"], [0, 1], states, investment_features, discount=0.9)


def investing_markets(random_state):
    truth = EMNPL.from_params(INVESTMENT, investment(CLIMB), **PANEL)
    return truth.simulate(n_units=500, n_periods=5, random_state=random_state)


def static_features(s, a, rivals, player):
    return {"own": a * s[f"x_{player}"], "intercept": a, "rival": -a * sum(rivals.values())}


STATIC = DynamicGame(
    ["a", "b"], [0, 1], {"x_a": Permanent(), "x_b": Permanent()}, static_features, discount=0
)
STATIC_TRUTH = {"own": 1.0, "intercept": 0.5, "rival": 1.5}


def static_markets(n=1000, random_state=None):
    rng = np.random.default_rng(random_state)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x_a", "x_b"])
    return EMNPL.from_params(STATIC_TRUTH, STATIC).simulate(X, random_state=rng)


DESIGNS += [
    Design("game-transitions", EMNPL(investment(None), **PANEL), investing_markets, INVESTMENT),
    Design("game-static", EMNPL(STATIC, mapping="epl"), static_markets, STATIC_TRUTH),
]


def one_type(n, seed):
    return make_entry_game(n, n_periods=5, fixed_costs=[1.9, 1.6, 1.3], random_state=seed)


def two_types(n, seed):
    truth = EMNPL.from_params(TYPES, paper_game(3), **MIXTURE)
    return truth.simulate(n_units=n, n_periods=5, random_state=seed)


def alike_firms(n, seed):
    return make_entry_game(n, fixed_costs=[1.6] * 6, symmetric=True, random_state=seed)


def unlike_firms(n, seed):
    return make_entry_game(n, fixed_costs=np.linspace(1.9, 1.3, 6), random_state=seed)


def bent_markets(n, seed):
    X, y = static_markets(n, seed)
    return np.exp(X), y


CHECK_STUDIES = [
    CheckStudy("game", EMNPL(paper_game(3), **PANEL), one_type, two_types, "two types of market"),
    CheckStudy(
        "game-symmetric",
        EMNPL(paper_game(6, symmetric=True)),
        alike_firms,
        unlike_firms,
        "the firms' fixed costs differ",
    ),
    CheckStudy(
        "game-static", EMNPL(STATIC), static_markets, bent_markets, "covariates act by their logs"
    ),
]
