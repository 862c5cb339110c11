"""Monte Carlo designs for the Schmidt-Strauss estimators.

The fixed effects are skewed and correlated with the first period and the covariates, so the working
distribution is wrong in every design. The random effects follow their model.
"""

from collections import UserDict
from functools import cached_property, partial
from types import SimpleNamespace

import numpy as np

from benchmarks.specs import CheckStudy, Design
from choicemodels import DynamicSchmidtStrauss, SchmidtStrauss, marginal_effects
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary

ROLES = {"lagged": ["y_1_lag", "y_2_lag"], "unit": "couple", "time": "period"}


def design(name, model, make, n, *, replications=400, check_start=True, **options):
    generate = partial(
        make, n, fixed_effects=model.fixed_effects, random_effects=model.random_effects, **options
    )
    truth = generate(random_state=0, return_params=True)[2]
    return Design(f"binary-{name}", model, generate, truth, replications, check_start)


def dynamic(name, n, fixed_effects, arguments=None, **options):
    model = DynamicSchmidtStrauss(fixed_effects=fixed_effects, **ROLES, **(arguments or {}))
    return design(name, model, make_dynamic_joint_binary, n, **options)


def partial_effects(model, X):
    table = marginal_effects(model, X, of="marginal")
    return table.set_axis([f"{column} on {outcome}" for column, outcome in table.index])


class WithPartialEffects(DynamicSchmidtStrauss):
    """A model whose summary, which the study reads, lists its average partial effects."""

    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        self.partial_effects_ = partial_effects(self, X)
        return self

    def summary(self, alpha=0.05):
        return SimpleNamespace(to_frame=lambda: self.partial_effects_)


class PopulationEffects(UserDict):
    """The true average partial effects, from a large sample that is drawn only if needed."""

    def __init__(self, generate):
        self.generate = generate

    @cached_property
    def data(self):
        X, _, truth = self.generate(20_000, random_state=0, return_params=True)
        model = DynamicSchmidtStrauss.from_params(truth, random_effects=True, **ROLES)
        return partial_effects(model, X)["estimate"].to_dict()


random_panel = partial(make_dynamic_joint_binary, n_periods=6, n_features=1, random_effects=True)
PANEL = {"unit": "couple", "time": "period"}
ONE_LAG = {"lagged": "y_1_lag", **PANEL}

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
        replications=100,
        check_start=False,
    ),
    design(
        "static-random",
        SchmidtStrauss(random_effects=True, **PANEL),
        make_joint_binary,
        1000,
        n_periods=4,
        n_features=1,
        replications=200,
    ),
    dynamic("random", 2000, None, {"random_effects": True}, n_periods=6, replications=200),
    Design(
        "binary-random-partial-effects",
        WithPartialEffects(random_effects=True, **ROLES),
        partial(random_panel, 1000),
        PopulationEffects(random_panel),
        replications=100,
        check_start=False,
    ),
    design(
        "logit-random",
        DynamicSchmidtStrauss(random_effects=True, **ONE_LAG),
        make_dynamic_joint_binary,
        1000,
        n_periods=7,
        n_features=1,
        n_outcomes=1,
    ),
    design(
        "logit-dynamic-covariate",
        DynamicSchmidtStrauss(fixed_effects="individual", **ONE_LAG),
        make_dynamic_joint_binary,
        3000,
        n_periods=6,
        n_features=1,
        n_outcomes=1,
        check_start=False,
    ),
    # This one measures a known bias, and is expected to fall outside the bands.
    dynamic("six-moments", 20_000, "household", {"rho_method": "six_moments"}, check_start=False),
]


def study(name, model, make, wrong, fault, sizes=(200, 2000, 20_000), **options):
    """Describe a study; ``wrong`` turns the generator of the true model into that of another."""
    effects = {"fixed_effects": model.fixed_effects, "random_effects": model.random_effects}
    true = partial(draw, partial(make, **effects, **options))
    return CheckStudy(f"binary-{name}", model, true, partial(wrong, true), fault, sizes)


def draw(make, n, seed, **changes):
    return make(n, random_state=seed, **changes)


def exponential(true, n, seed):
    X, y = true(n, seed)
    return X.assign(x0=np.exp(X["x0"])), y


def individual(true, n, seed):
    return true(n, seed, fixed_effects="individual")


def trend(true, n, seed):
    return true(n, seed, params={"beta_2[period]": 0.5})


LOGARITHM = "a covariate should be in logs"
CHECK_STUDIES = [
    study("cross-section", SchmidtStrauss(), make_joint_binary, exponential, LOGARITHM),
    study(
        "static-individual",
        SchmidtStrauss(fixed_effects="individual", **PANEL),
        make_joint_binary,
        exponential,
        LOGARITHM,
    ),
    study(
        "pooled",
        DynamicSchmidtStrauss(**ROLES),
        make_dynamic_joint_binary,
        individual,
        "the units have effects",
        n_features=1,
    ),
    study(
        "random",
        SchmidtStrauss(random_effects=True, **PANEL),
        make_joint_binary,
        exponential,
        LOGARITHM,
        n_outcomes=1,
        sizes=(200, 2000, 10_000),
    ),
    study(
        "household",
        DynamicSchmidtStrauss(fixed_effects="household", rho_method=None, **ROLES),
        make_dynamic_joint_binary,
        individual,
        "each spouse has an effect",
        n_periods=6,
    ),
    study(
        "individual",
        DynamicSchmidtStrauss(fixed_effects="individual", rho_method=None, **ROLES),
        make_dynamic_joint_binary,
        trend,
        "one outcome has a trend",
        n_periods=6,
    ),
    study(
        "projected",
        DynamicSchmidtStrauss(fixed_effects="individual", **ONE_LAG),
        make_dynamic_joint_binary,
        exponential,
        LOGARITHM,
        n_periods=6,
        n_features=1,
        n_outcomes=1,
        sizes=(200, 2000, 5000),
    ),
]
