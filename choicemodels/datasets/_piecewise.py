"""Simulated data for the kink and (S, s) models, on the designs of Rosá and Wei (2025)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._parallel import as_generator
from choicemodels.piecewise import KinkSEM, SsSEM


def make_kink(
    n: int = 5000,
    *,
    kinks: Sequence[float] = (1.5,),
    tax_rates: Sequence[float] = (0.2, 0.3),
    elasticity: float = 0.3,
    sigma: float = 0.8,
    intercept: float = 0.0,
    beta: Sequence[float] = (0.1, 0.3),
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate incomes under a kinked tax, for `KinkSEM`.

    The defaults are the second design of appendix A.1, with standard normal covariates. The first
    is ``kinks=(1.5, 2.5), tax_rates=(0.2, 0.3, 0.5), beta=()``.

    Parameters
    ----------
    n : int, default=5000
        The number of taxpayers.
    kinks, tax_rates : list of float
        The schedule.
    elasticity, sigma, intercept : float
        The elasticity, and the standard deviation and intercept of log ability.
    beta : list of float, default=(0.1, 0.3)
        The coefficients of the covariates ``x1``, ``x2`` and so on.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        The covariates.
    y : pandas.Series
        Income.
    params : dict
        Only with ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    rng = as_generator(random_state)
    names = [f"x{j + 1}" for j in range(len(beta))]
    params = {"elasticity": elasticity, "sigma": sigma, "beta[intercept]": intercept}
    params |= {f"beta[{name}]": value for name, value in zip(names, beta, strict=True)}
    X = pd.DataFrame(rng.standard_normal((len(names), n)).T, columns=names, copy=False)
    model = KinkSEM.from_params(params, kinks=kinks, tax_rates=tax_rates)
    data = model.simulate(X, random_state=rng)
    return (*data, params) if return_params else data


def make_ss(
    n: int = 5000,
    *,
    sides: str = "both",
    sigma: float = 0.7,
    omega: float = 1.2,
    rho: float = 0.5,
    depreciation: float = 0.0,
    free_share: float | None = None,
    df: float | None = None,
    sigma_unit: float | None = None,
    n_periods: int = 1,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate an (S, s) rule, for ``SsSEM(lagged="stock_lag")``.

    This is the design of appendix A.2: one standard normal covariate, with intercepts and slopes
    of (1.5, 0.5) for the target, (-1.6, 0.7) for the lower band and (-1.3, 0.6) for the upper.
    The paper gives no law for the initial stock. Here it is an independent draw of the target, so
    that about a third of the units go up, a third go down and a third stay.

    Parameters
    ----------
    n : int, default=5000
        The number of units.
    sides : {"both", "lower", "upper"}, default="both"
        The thresholds that exist.
    sigma, omega, rho : float
        The scales of the shocks to the target and the band, and their correlation.
    depreciation : float, default=0
        The share that a stock loses if it is not adjusted.
    free_share, df, sigma_unit : float, optional
        The share of free adjustments, the degrees of freedom of t errors, and the standard
        deviation of unit effects. Each is for the matching option of `SsSEM`.
    n_periods : int, default=1
        The number of rows of each unit. Each starts from the stock that the last one left.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        Columns ``x`` and ``stock_lag``; with several periods or unit effects, also ``unit``.
    y : pandas.Series or pandas.DataFrame
        The ``stock``, and with depreciation its ``direction``.
    params : dict
        Only with ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    check_number("n_periods", n_periods, at_least=1, integer=True)
    check_number("depreciation", depreciation, below=1)
    check_number("sigma_unit", sigma_unit, at_least=0, optional=True)
    rng = as_generator(random_state)
    params = {"beta[intercept]": 1.5, "beta[x]": 0.5}
    if sides != "upper":
        params |= {"gamma_lower[intercept]": -1.6, "gamma_lower[x]": 0.7}
    if sides != "lower":
        params |= {"gamma_upper[intercept]": -1.3, "gamma_upper[x]": 0.6}
    params |= {"sigma": sigma, "omega": omega, "rho": rho}
    extras = {"free_share": free_share, "df": df}
    params |= {name: value for name, value in extras.items() if value is not None}
    options = {"free_adjustment": free_share is not None, "errors": "normal" if df is None else "t"}
    model = SsSEM.from_params(params, lagged="stock_lag", sides=sides, **options)
    x, shock = rng.standard_normal((2, n))
    lag = 1.5 + 0.5 * x + sigma * shock
    effect = np.zeros(n)
    if sigma_unit is not None:
        params["sigma_unit"] = sigma_unit
        effect = sigma_unit * rng.standard_normal(n)

    periods = []
    for period in range(n_periods):
        if period > 0:
            x = rng.standard_normal(n)
        # An effect in the target acts as its negative does in the initial stock.
        shifted = pd.DataFrame({"x": x, "stock_lag": lag - effect})
        target = model.simulate(shifted, random_state=rng)[1].to_numpy()
        direction = np.sign(target - (lag - effect)).astype(np.int64)
        stock = np.where(direction == 0, lag * (1 - depreciation), target + effect)
        columns = {"unit": np.arange(n), "x": x, "stock_lag": lag}
        periods.append(pd.DataFrame(columns | {"stock": stock, "direction": direction}))
        lag = stock
    table = pd.concat(periods).sort_values("unit", kind="stable").reset_index(drop=True)
    is_panel = n_periods > 1 or sigma_unit is not None
    X = table[["x", "stock_lag", "unit"] if is_panel else ["x", "stock_lag"]]
    y = table[["stock", "direction"]] if depreciation else table["stock"]
    return (X, y, params) if return_params else (X, y)
