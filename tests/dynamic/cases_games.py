from sklearn.base import clone

from choicemodels import EMNPL
from tests.contract import Case
from tests.dynamic.games import COMMON, ENTRY, PANEL, entry_data, typed_data


def case(name, data, **options):
    estimator = EMNPL(ENTRY, random_state=0, **PANEL, **options)
    by_position = clone(estimator).set_params(unit=0, time=1)
    return Case(name, estimator, data.__wrapped__, None, by_position, "b_lag")


CASES = [
    case("game-npl", entry_data),
    case("game-epl-types", typed_data, mapping="epl", n_types=2, common=COMMON),
]
