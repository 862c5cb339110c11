"""Simulated pairs of binary outcomes from the Schmidt-Strauss models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from choicemodels.binary import DynamicSchmidtStrauss, SchmidtStrauss
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._parallel import as_generator


def make_joint_binary(
    n: int = 2000,
    *,
    n_features: int = 2,
    n_periods: int | None = None,
    fixed_effects: str | None = None,
    random_effects: bool = False,
    n_outcomes: int = 2,
    params: Mapping[str, float] | None = None,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate couples for `SchmidtStrauss`.

    Parameters
    ----------
    n : int, default=2000
        The number of couples.
    n_features : int, default=2
        The number of normal covariates, ``x0``, ``x1``, ...
    n_periods : int, optional
        The rows for each couple in a panel, which has the columns ``couple`` and ``period``. The
        default is a cross-section, or three rows with effects.
    fixed_effects : {None, "individual"}, default=None
        Individual effects are correlated with each other and with the covariates.
    random_effects : bool, default=False
        Whether the effects are normal, and follow the model of ``random_effects=True``.
    n_outcomes : {1, 2}, default=2
        With one, only the first outcome and its parameters remain.
    params : dict, optional
        Values that replace the defaults, or add terms such as ``rho[x0]``.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X, y : pandas.DataFrame
        The outcomes are ``y_1`` and ``y_2``.
    params : dict
        If ``return_params``.
    """
    check_option("fixed_effects", fixed_effects, (None, "individual"))
    rng = as_generator(random_state)
    if n_periods is None and (fixed_effects is not None or random_effects):
        n_periods = 3
    X, effects = _covariates(
        n, 1 if n_periods is None else n_periods, n_features, fixed_effects, rng
    )
    truth = {**_slopes(n_features, fixed_effects), "rho": 0.7}
    if random_effects:
        truth |= _random_effects(n_features)
    truth = _for_outcomes(truth, n_outcomes, params)
    if n_periods is None:
        X = X.drop(columns=["couple", "period"])
    unit = None if n_periods is None else "couple"
    model = SchmidtStrauss.from_params(
        truth, fixed_effects=fixed_effects, random_effects=random_effects, unit=unit
    )
    effects = effects[:, :n_outcomes]
    X, y = model.simulate(X, random_state=rng, effects=effects if fixed_effects else None)
    return (X, y, truth) if return_params else (X, y)


def make_dynamic_joint_binary(
    n: int = 5000,
    *,
    n_periods: int = 4,
    n_features: int = 0,
    fixed_effects: str | None = None,
    random_effects: bool = False,
    n_outcomes: int = 2,
    params: Mapping[str, float] | None = None,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate a panel of couples for `DynamicSchmidtStrauss`.

    The gammas and rho are close to those that Honoré, Hu, Kyriazidou and Weidner (2022) estimate
    for American couples under a household effect.

    Parameters
    ----------
    n : int, default=5000
        The number of couples.
    n_periods : int, default=4
        The periods in which a couple is seen. The first supplies only the lags, so each couple has
        one row fewer.
    n_features : int, default=0
        The number of normal, time-varying covariates, ``x0``, ``x1``, ...
    fixed_effects : {None, "individual", "household"}, default=None
        The effects are skewed, and correlated with the first period and with the covariates.
    random_effects : bool, default=False
        Whether the effects are normal, and follow the model of ``random_effects=True``.
    n_outcomes : {1, 2}, default=2
        With one, only the first outcome and its parameters remain.
    params : dict, optional
        Values that replace the defaults.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        ``couple``, ``period``, the covariates, ``y_1_lag`` and ``y_2_lag``.
    y : pandas.DataFrame
        ``y_1`` and ``y_2``.
    params : dict
        If ``return_params``.
    """
    check_option("fixed_effects", fixed_effects, (None, "individual", "household"))
    check_number("n_periods", n_periods, at_least=2, integer=True)
    rng = as_generator(random_state)
    X, effects = _covariates(n, n_periods - 1, n_features, fixed_effects, rng)
    truth = _slopes(n_features, fixed_effects)
    truth |= {"gamma_11": 2.4, "gamma_12": -1.5, "gamma_21": -1.5, "gamma_22": 2.3, "rho": 1.2}
    truth |= {"kappa": 0.5} if fixed_effects == "household" else {}
    if random_effects:
        truth |= _random_effects(n_features)
        truth |= {"initial_11": 0.8, "initial_12": -0.3, "initial_21": 0.2, "initial_22": 0.6}
    truth = _for_outcomes(truth, n_outcomes, params)
    lagged = ["y_1_lag", "y_2_lag"][:n_outcomes]
    for name, effect in zip(lagged, effects.T, strict=False):
        X[name] = np.repeat(rng.random(n) < expit(1.5 * effect), n_periods - 1)
    model = DynamicSchmidtStrauss.from_params(
        truth,
        lagged=lagged,
        unit="couple",
        time="period",
        fixed_effects=fixed_effects,
        random_effects=random_effects,
    )
    effects = effects[:, : 1 if fixed_effects == "household" else n_outcomes] - 1
    X, y = model.simulate(X, random_state=rng, effects=effects if fixed_effects else None)
    return (X, y, truth) if return_params else (X, y)


def _covariates(
    n: int, n_rows: int, n_features: int, fixed_effects: str | None, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a balanced panel of covariates, and two effects of mean zero for each couple."""
    check_number("n", n, at_least=1, integer=True)
    check_number("n_periods", n_rows, at_least=1, integer=True)
    check_number("n_features", n_features, at_least=0, integer=True)
    effects = np.zeros((n, 2))
    if fixed_effects is not None:
        effects += (rng.gamma(4.0, size=(n, 1)) - 4) / 2
    if fixed_effects == "individual":
        effects = 0.6 * effects + 0.8 * rng.standard_normal((n, 2))
    values = rng.standard_normal((n_features, n * n_rows))
    values += np.repeat(effects.mean(axis=1) / 2, n_rows)
    X = pd.DataFrame(values.T, columns=[f"x{j}" for j in range(n_features)], copy=False)
    X.insert(0, "couple", np.repeat(np.arange(n), n_rows))
    X.insert(1, "period", np.tile(np.arange(1, n_rows + 1), n))
    return X, effects


def _random_effects(n_features: int) -> dict[str, float]:
    truth = {"effect_sd_1": 1.2, "effect_sd_2": 0.9, "effect_corr": 0.4}
    for j in range(n_features):
        truth |= {f"beta_1[mean(x{j})]": 0.5 / (j + 1), f"beta_2[mean(x{j})]": 0.3 / (j + 1)}
    return truth


def _for_outcomes(
    defaults: dict[str, float], n_outcomes: int, params: Mapping[str, float] | None
) -> dict[str, float]:
    """Return the defaults that a model with so many outcomes has, updated by the user's values."""
    check_number("n_outcomes", n_outcomes, at_least=1, below=3, integer=True)
    first = ("beta_1", "gamma_11", "initial_11", "effect_sd_1")
    truth = {n: value for n, value in defaults.items() if n_outcomes == 2 or n.startswith(first)}
    return truth | ({} if params is None else dict(params))


def _slopes(n_features: int, fixed_effects: str | None) -> dict[str, float]:
    truth = {} if fixed_effects else {"beta_1[intercept]": -0.8, "beta_2[intercept]": -0.4}
    for j in range(n_features):
        size = (-1) ** j / (j + 1)
        truth |= {f"beta_1[x{j}]": 0.8 * size, f"beta_2[x{j}]": -0.5 * size}
    return truth
