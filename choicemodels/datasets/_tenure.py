"""Simulated jobs and careers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._parallel import as_generator
from choicemodels.tenure import FirstPassageTenure, TenureWageFGNLS

_LENGTHS = {
    "omega[intercept]": -1.2,
    "omega[schooling]": 0.03,
    "pi[intercept]": 0.14,
    "pi[schooling]": 0.01,
}
_WAGES = {"mu_0": 0.02, "gamma": 0.7, "sigma_bar": 0.1, "sigma_z": 0.1, "sigma_u": 0.08}


def _with_effects(params: Mapping[str, float] | None) -> tuple[dict[str, float], bool]:
    """Return the changes, with both standard deviations if they have either."""
    changes = dict({} if params is None else params)
    effects = {"sigma_omega": 0.0, "sigma_pi": 0.0}
    wanted = not effects.keys().isdisjoint(changes)
    return (effects | changes if wanted else changes), wanted


def make_jobs(
    n: int = 2000,
    *,
    jobs_per_worker: int = 3,
    delayed_share: float = 0.3,
    follow_up: float = 12.0,
    interval: float | None = None,
    params: Mapping[str, float] | None = None,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Draw job lengths for ``FirstPassageTenure(entry="entry", unit="worker")``.

    The coefficients on the intercept and on schooling are -1.2 and 0.03 in ``omega``, and 0.14 and
    0.01 in ``pi``. Schooling is centred and normal, with a standard deviation of 2.5.

    Parameters
    ----------
    n : int, default=2000
        The number of workers.
    jobs_per_worker : int, default=3
        The number of jobs of each.
    delayed_share : float, default=0.3
        The share of jobs that are first seen at a tenure uniform on (0, 5), not at their start.
    follow_up : float, default=12.0
        The time from entry to censoring.
    interval : float, optional
        The time between the visits at which jobs are seen. By default lengths are exact.
    params : dict, optional
        Changes to the parameters. ``sigma_omega`` or ``sigma_pi`` adds worker effects.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        A row for each job, with the columns ``worker``, ``entry`` and ``schooling``.
    y : pandas.DataFrame
        The columns ``length`` and ``completed``; with ``interval``, ``lower`` and ``upper``.
    params : dict
        Only with ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    check_number("jobs_per_worker", jobs_per_worker, at_least=1, integer=True)
    if not 0 <= delayed_share <= 1:
        raise ValueError(f"delayed_share={delayed_share!r} must be from 0 to 1.")
    rng = as_generator(random_state)
    worker = np.repeat(np.arange(n), jobs_per_worker)
    entry = rng.uniform(0, 5, len(worker)) * (rng.random(len(worker)) < delayed_share)
    X = pd.DataFrame({"worker": worker, "entry": entry, "schooling": rng.normal(0, 2.5, n)[worker]})
    changes, effects = _with_effects(params)
    model = FirstPassageTenure.from_params(
        _LENGTHS | changes, entry="entry", unit="worker", random_effects=effects
    )
    data = model.simulate(X, random_state=rng, follow_up=follow_up, interval=interval)
    return (*data, model.params_.to_dict()) if return_params else data


def make_careers(
    n: int = 3000,
    *,
    years: Any = 12,
    params: Mapping[str, float] | None = None,
    random_state: Any = None,
    return_params: bool = False,
) -> tuple[Any, ...]:
    """Draw careers for ``TenureWageFGNLS(features=["schooling"], wage_features=[])``.

    Job lengths are those of `make_jobs`. The wage parameters are ``mu_0`` 0.02, ``gamma`` 0.7,
    ``sigma_bar`` 0.1, ``sigma_z`` 0.1 and ``sigma_u`` 0.08. At the first interview, experience is
    uniform on (0, 10) and tenure is a uniform share of it.

    Parameters
    ----------
    n : int, default=3000
        The number of workers.
    years : int or list of float, default=12
        The number of yearly interviews, or their times.
    params : dict, optional
        Changes to the parameters. ``mu[experience]`` makes wage growth depend on experience, and
        ``sigma_omega`` or ``sigma_pi`` adds worker effects.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        A row for each worker and interview, with the columns ``worker``, ``year``, ``job``,
        ``tenure``, ``length``, ``completed``, ``schooling`` and ``experience``.
    y : pandas.Series
        The log wage.
    params : dict
        Only with ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    if np.ndim(years) == 0:
        check_number("years", years, at_least=1, integer=True)
        years = np.arange(years)
    rng = as_generator(random_state)
    worker = np.repeat(np.arange(n), len(years))
    year = np.tile(years, n)
    experience = rng.uniform(0, 10, n)
    schooling = rng.normal(0, 2.5, n)[worker]
    X = pd.DataFrame({"worker": worker, "year": year, "job": 1})
    X = X.assign(tenure=(experience * rng.random(n))[worker], length=0.0, completed=0)
    X = X.assign(schooling=schooling, experience=experience[worker] + year - year.min())
    changes, effects = _with_effects(params)
    first = FirstPassageTenure(random_effects=effects)
    model = TenureWageFGNLS.from_params(_LENGTHS | _WAGES | changes, tenure_model=first)
    wage = 2 + 0.07 * schooling + rng.normal(0, 0.3, n)[worker]
    data = model.simulate(X, random_state=rng, initial_wage=wage)
    return (*data, model.params_.to_dict()) if return_params else data
