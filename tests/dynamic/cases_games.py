from sklearn.base import clone

from choicemodels import EMNPL
from choicemodels.dynamic import entry_game
from tests.contract import Case
from tests.dynamic.games import COMMON, ENTRY, PANEL, SIZE, entry_data, typed_data


def case(name, data, game=ENTRY, **options):
    estimator = EMNPL(game, random_state=0, **PANEL, **options)
    by_position = clone(estimator).set_params(unit=0, time=1)
    return Case(name, estimator, data, None, by_position, "b_lag")


ALIKE = entry_game(["a", "b", "c", "d"], [1, 2, 4], SIZE, discount=0.9, symmetric=True)


def alike_data():
    params = {"market_size": 0.6, "competition": 0.8, "entry_cost": 1.0, "fixed_cost": 1.0}
    truth = EMNPL.from_params(params, ALIKE, **PANEL)
    return truth.simulate(n_units=400, n_periods=3, random_state=0)


CASES = [
    case("game-symmetric", alike_data, ALIKE),
    case("game-npl", entry_data.__wrapped__),
    case("game-epl-types", typed_data.__wrapped__, mapping="epl", n_types=2, common=COMMON),
]
