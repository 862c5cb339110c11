from tests.contract import Case
from tests.core.toys import Logit, Tobit, logit_data, tobit_data

CASES = [
    Case("toy-logit", Logit(), logit_data, covariate="a"),
    Case("toy-tobit", Tobit(random_state=0), tobit_data, covariate="a"),
]
