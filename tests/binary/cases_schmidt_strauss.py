from functools import partial

from choicemodels import DynamicSchmidtStrauss, SchmidtStrauss
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from tests.binary.brute_force import dynamic
from tests.contract import Case

CASES = [
    Case(
        "schmidt-strauss",
        SchmidtStrauss(rho_features=["x1"]),
        partial(make_joint_binary, 500, random_state=0),
        covariate="x1",
        by_position=SchmidtStrauss(rho_features=[1]),
    ),
    Case(
        "schmidt-strauss-individual",
        SchmidtStrauss(fixed_effects="individual", unit="couple", time="period"),
        partial(make_joint_binary, 300, fixed_effects="individual", random_state=0),
        covariate="x0",
        by_position=SchmidtStrauss(fixed_effects="individual", unit=0, time=1),
    ),
    Case(
        "schmidt-strauss-pooled",
        dynamic(),
        partial(make_dynamic_joint_binary, 300, n_features=1, random_state=0),
        covariate="x0",
        by_position=DynamicSchmidtStrauss(lagged=[3, 4], unit=0, time=1),
        lag="y_1_lag",
    ),
    Case(
        "schmidt-strauss-household",
        dynamic("household"),
        partial(make_dynamic_joint_binary, 1000, fixed_effects="household", random_state=0),
        by_position=DynamicSchmidtStrauss(lagged=[2, 3], unit=0, time=1, fixed_effects="household"),
        lag="y_2_lag",
    ),
    Case(
        "schmidt-strauss-random",
        dynamic(random_effects=True),
        partial(make_dynamic_joint_binary, 400, n_periods=6, random_effects=True, random_state=0),
        by_position=DynamicSchmidtStrauss(lagged=[2, 3], unit=0, time=1, random_effects=True),
        lag="y_1_lag",
    ),
    Case(
        "logit-random",
        SchmidtStrauss(random_effects=True, unit="couple", time="period"),
        partial(make_joint_binary, 300, random_effects=True, n_outcomes=1, random_state=0),
        by_position=SchmidtStrauss(random_effects=True, unit=0, time=1),
    ),
    Case(
        "logit-dynamic-individual",
        DynamicSchmidtStrauss(
            lagged="y_1_lag", unit="couple", time="period", fixed_effects="individual"
        ),
        partial(
            make_dynamic_joint_binary,
            500,
            n_periods=6,
            fixed_effects="individual",
            n_outcomes=1,
            random_state=0,
        ),
        by_position=DynamicSchmidtStrauss(lagged=2, unit=0, time=1, fixed_effects="individual"),
        lag="y_1_lag",
    ),
]
