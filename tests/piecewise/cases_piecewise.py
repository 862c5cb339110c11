import numpy as np
import pandas as pd

from choicemodels import KinkSEM, SsSEM
from choicemodels.datasets import make_kink, make_ss
from tests.contract import Case


def schedules_by_year():
    rng = np.random.default_rng(0)
    later = rng.random(2000) < 0.5
    X = pd.DataFrame(
        {"age": rng.normal(size=2000), "kink": 1 + 0.2 * later, "top": 0.4 + later / 9}
    )
    truth = {"elasticity": 0.4, "sigma": 0.5, "beta[intercept]": 0.2, "beta[age]": 0.2}
    model = KinkSEM.from_params(truth, kinks=["kink"], tax_rates=[0.1, "top"])
    return model.simulate(X, random_state=rng)


def binned():
    truth = {"elasticity": 0.5, "shape[1]": -0.3, "shape[2]": -0.5, "beta[age]": 0.5}
    model = KinkSEM.from_params(truth | {"scatter_sd": 0.05}, **DIFFUSE)
    X = pd.DataFrame({"age": np.arange(1500) % 3 - 1.0})
    income = model.simulate(X, random_state=0)[1]
    return X, pd.DataFrame(
        {"lower": np.floor(income * 32) / 32, "upper": np.ceil(income * 32) / 32}
    )


DIFFUSE = {"kinks": [1.0], "tax_rates": [0.1, 0.5], "truncation": (0.5, 2.0)}
DIFFUSE |= {"ability": "series", "degree": 2, "scatter": "bunchers"}
PANEL = {"lagged": "stock_lag", "unit": "unit", "band_features": [], "random_effects": True}
LOCAL = {"method": "mle", "window": 0.02, "truncation": (0.3, 3.0)}

CASES = [
    Case(
        "kink",
        KinkSEM(kinks=[1.5], tax_rates=[0.2, 0.3], random_state=0),
        lambda: make_kink(2000, random_state=0),
        covariate="x1",
    ),
    Case(
        "kink-columns",
        KinkSEM(kinks=["kink"], tax_rates=[0.1, "top"], **LOCAL),
        schedules_by_year,
        covariate="age",
        by_position=KinkSEM(kinks=["x1"], tax_rates=[0.1, "x2"], **LOCAL),
        lag="kink",
    ),
    Case(
        "ss",
        SsSEM(lagged="stock_lag", method="mle"),
        lambda: make_ss(800, depreciation=0.1, random_state=0),
        covariate="x",
        by_position=SsSEM(lagged=1, method="mle"),
        lag="stock_lag",
    ),
    Case("kink-bins", KinkSEM(**DIFFUSE), binned, covariate="age"),
    Case(
        "ss-panel",
        SsSEM(**PANEL, fixed={"rho": 0.0}),
        lambda: make_ss(60, n_periods=6, sigma_unit=0.6, rho=0.0, omega=0.8, random_state=0),
        covariate="x",
        by_position=SsSEM(**PANEL | {"lagged": 1, "unit": 2}, fixed={"rho": 0.0}),
    ),
]
