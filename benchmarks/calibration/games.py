"""Dynamic games under NPL and EPL: the paper's seven firms, and three with two types of market."""

from dataclasses import replace
from functools import partial

from benchmarks.specs import Design
from choicemodels import EMNPL
from choicemodels.datasets import make_entry_game
from choicemodels.datasets._entry_game import paper_game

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
