"""Simulated couples from the mixed proportional hazards model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number, check_option
from choicemodels.core._frames import as_list
from choicemodels.core._parallel import as_generator
from choicemodels.duration._bmph import BMPHRegressor

# By hazard: the Weibull shape, the integrated hazard at time 10, and the slopes, which repeat.
_HAZARDS = {
    "1": (1.6, 1.5, (0.8, -0.5, 0.3)),
    "2": (1.3, 1.2, (-0.4, 0.8, 0.3)),
    "joint": (2.0, 1.0, (0.6, 0.6, -0.4)),
}
_SPILLOVERS = {"1": 0.7, "2": 0.4}


def _frailty_params(frailty: str | None, joint: bool) -> dict[str, float]:
    values: dict[str, float] = {}
    if frailty == "shared":
        values = {"sd": 0.8}
    elif frailty == "gamma":
        values = {"variance": 0.6}
    elif frailty == "lognormal":
        values = {"sd_1": 0.9, "sd_2": 0.8, "sd_joint": 0.7}
        values |= {"corr_1_2": 0.5, "corr_1_joint": 0.3, "corr_2_joint": 0.2}
    elif frailty == "discrete":
        values = {"gap_1": 2.5, "gap_2": 2.2, "gap_joint": 2.0}
        masses = [0.22, 0.1, 0.08, 0.1, 0.1, 0.08, 0.1, 0.22] if joint else [0.35, 0.15, 0.15, 0.35]
        for point, mass in enumerate(masses):
            digits = f"{point:0{2 + joint}b}".replace("1", "2").replace("0", "1")
            values[f"prob_{digits}"] = mass
    return {f"frailty_{k}": v for k, v in values.items() if joint or "joint" not in k}


def make_bmph(
    n: int = 1000,
    *,
    n_features: int = 2,
    n_varying: int = 0,
    joint: bool = True,
    baseline: str = "weibull",
    frailty: str | None = None,
    spillover: bool = False,
    entry: str | Sequence[str] | None = None,
    interval: float | None = 1.0,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Simulate couples from `BMPHRegressor`, followed until time 10.

    Parameters
    ----------
    n : int, default=1000
        The number of couples.
    n_features : int, default=2
        The number of constant covariates ``x1``, ``x2``, ..., which are standard normal.
    n_varying : int, default=0
        The number of time-varying covariates ``z1``, ``z2``, ..., which are autocorrelated and
        standard normal. ``z1`` has the columns ``z1_t1`` to ``z1_t10``, one for each unit of time.
    joint, baseline, frailty, spillover
        As in `BMPHRegressor`. The piecewise baseline has ten intervals and a peak in the seventh.
    entry : str or pair of str, optional
        The names of one or two more columns, with times of entry that are uniform between 0 and 4.
        Both spells are followed until one of their clocks shows 10.
    interval : float or None, default=1.0
        The width to which times are rounded up; None gives exact times. For any width but 1, fit
        a piecewise baseline or time-varying covariates with ``breaks=range(1, 11)``.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X, y : pandas.DataFrame
        The covariates, which enter every hazard, and the durations.
    params : dict
        The true values, if ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    check_number("n_features", n_features, at_least=0, integer=True)
    check_number("n_varying", n_varying, at_least=0, integer=True)
    check_option("joint", joint, (True, False))
    rng = as_generator(random_state)
    ends = np.arange(1, 11)
    columns = {f"x{j + 1}": rng.standard_normal(n) for j in range(n_features)}
    time_varying = {f"z{j + 1}": [f"z{j + 1}_t{p}" for p in ends] for j in range(n_varying)}
    covariates = [*columns, *time_varying]
    for names in time_varying.values():
        value = rng.standard_normal(n)
        for name in names:
            columns[name] = value = 0.6 * value + 0.8 * rng.standard_normal(n)

    params: dict[str, float] = {}
    for k, (alpha, total, slopes) in list(_HAZARDS.items())[: 2 + joint]:
        if baseline == "piecewise":
            increments = total * np.diff((ends / 10) ** alpha, prepend=0) * (1 + (ends == 7))
            params |= {f"gamma_{k}[{p}]": float(np.log(increments[p - 1])) for p in ends}
        elif baseline == "weibull":
            params |= {
                f"alpha_{k}": alpha,
                f"beta_{k}[intercept]": float(np.log(total / 10**alpha)),
            }
        elif baseline == "gompertz":
            growth = alpha / 10
            level = total * growth / np.expm1(10 * growth)
            params |= {f"growth_{k}": growth, f"beta_{k}[intercept]": float(np.log(level))}
        else:
            params[f"beta_{k}[intercept]"] = float(np.log(total / 10))
        shrink = min(1.0, 3 / max(len(covariates), 1)) ** 0.5
        params |= {f"beta_{k}[{name}]": shrink * slopes[j % 3] for j, name in enumerate(covariates)}
        if spillover and k != "joint":
            params[f"spillover_{k}"] = _SPILLOVERS[k]
    params |= _frailty_params(frailty, joint)
    entries = {name: rng.uniform(0, 4, n) for name in as_list(entry)}
    censoring: Any = 10
    if entries:
        at_entry = np.column_stack(list(entries.values()))
        censoring = np.minimum(at_entry + (10 - at_entry.max(axis=1, keepdims=True)), 10)
    model = BMPHRegressor.from_params(
        params,
        time_varying=time_varying,
        interval=interval,
        breaks=ends,
        joint=joint,
        baseline=baseline,
        frailty=frailty,
        spillover=spillover,
        entry=entry,
    )
    X = pd.DataFrame(columns | entries, pd.RangeIndex(n))
    X, y = model.simulate(X, random_state=rng, censoring=censoring)
    return (X, y, params) if return_params else (X, y)
