"""Simulated couples who bargain over retirement."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._parallel import as_generator
from choicemodels.duration._hdp import HDPRetirementSEM

_APPENDIX_C2 = {
    "alpha_1": 1.24,
    "alpha_2": 1.25,
    "beta_1[intercept]": -5.0,
    "beta_1[a_1]": -1.4,
    "beta_1[b_1]": -0.1,
    "beta_2[intercept]": -4.7,
    "beta_2[a_2]": 1.3,
    "beta_2[b_2]": 0.2,
    "delta": 1.5,
    "tau": 0.5,
}


def make_bargaining_couples(
    n: int = 1000,
    *,
    params: Mapping[str, float] | None = None,
    interval: float | None = None,
    censored_share: float = 0.8,
    random_state: Any = None,
    return_params: bool = False,
) -> Any:
    """Simulate months until retirement, by the design of Rosá and Wei (2025, appendix C.2).

    Spouse 1 is the wife. The paper leaves the covariates open; here they are independent standard
    normals. Fit the data with ``features_1=["a_1", "b_1"]`` and ``features_2=["a_2", "b_2"]``.

    Parameters
    ----------
    n : int, default=1000
        The number of couples.
    params : dict, optional
        Values that replace the design's, such as ``{"delta": 1.0}``.
    interval : float, optional
        Round times up to multiples of this; 1 gives whole months.
    censored_share : float, default=0.8
        The chance that a couple's observation stops, at one of the months 12, 24, ..., 240.
    random_state : int or Generator, optional
        The seed.
    return_params : bool, default=False
        Whether to return the true parameters too.

    Returns
    -------
    X : pandas.DataFrame
        The wife's covariates ``a_1`` and ``b_1``, and the husband's ``a_2`` and ``b_2``.
    y : pandas.DataFrame
        ``time_1``, ``time_2``, ``event_1`` and ``event_2``.
    params : dict
        Only if ``return_params``.
    """
    check_number("n", n, at_least=1, integer=True)
    check_number("censored_share", censored_share, at_least=0)
    if censored_share > 1:
        raise ValueError(f"censored_share={censored_share!r} must be at most 1.")
    model = HDPRetirementSEM.from_params(_APPENDIX_C2, interval=interval)
    model = model.with_params({} if params is None else params)
    rng = as_generator(random_state)
    X = pd.DataFrame(rng.standard_normal((n, 4)), columns=["a_1", "b_1", "a_2", "b_2"])
    censoring = np.where(rng.random(n) < censored_share, 12.0 * rng.integers(1, 21, n), np.inf)
    X, y = model.simulate(X, random_state=rng, censoring=censoring)
    return (X, y, model.params_.to_dict()) if return_params else (X, y)
