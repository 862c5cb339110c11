"""Monte Carlo designs for the Schmidt-Strauss estimators.

The fixed effects are skewed and correlated with the first period and the covariates, so the working
distribution is wrong in every design.
"""

from functools import partial

from benchmarks.specs import Design
from choicemodels import DynamicSchmidtStrauss, SchmidtStrauss
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary

ROLES = {"lagged": ["y_1_lag", "y_2_lag"], "unit": "couple", "time": "period"}


def design(name, model, make, n, *, replications=400, check_start=True, **options):
    generate = partial(make, n, fixed_effects=model.fixed_effects, **options)
    truth = generate(random_state=0, return_params=True)[2]
    return Design(f"binary-{name}", model, generate, truth, replications, check_start)


def dynamic(name, n, fixed_effects, arguments=None, **options):
    model = DynamicSchmidtStrauss(fixed_effects=fixed_effects, **ROLES, **(arguments or {}))
    return design(name, model, make_dynamic_joint_binary, n, **options)


DESIGNS = [
    design("cross-section", SchmidtStrauss(), make_joint_binary, 2000),
    design(
        "cross-section-bootstrap",
        SchmidtStrauss(cov_type="bootstrap", n_bootstrap=100),
        make_joint_binary,
        1000,
        check_start=False,
    ),
    design(
        "static-individual",
        SchmidtStrauss(fixed_effects="individual", unit="couple", time="period"),
        make_joint_binary,
        2000,
    ),
    dynamic("pooled", 5000, None, n_features=2),
    dynamic("household", 20_000, "household"),
    dynamic("individual", 20_000, "individual", n_periods=5),
    dynamic("household-windows", 2000, "household", n_periods=9),
    dynamic(
        "household-covariate", 5000, "household", n_features=1, replications=100, check_start=False
    ),
    dynamic(
        "pooled-bootstrap",
        500,
        None,
        {"cov_type": "bootstrap", "n_bootstrap": 100},
        n_features=1,
        check_start=False,
    ),
    # This one measures a known bias, and is expected to fall outside the bands.
    dynamic("six-moments", 20_000, "household", {"rho_method": "six_moments"}, check_start=False),
]
