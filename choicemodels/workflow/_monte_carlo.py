"""Monte Carlo studies of an estimator."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._checks import check_number
from choicemodels.core._parallel import run_tasks, spawn_seeds
from choicemodels.core._parameters import errors_of_types, match_types, unknown_name
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.workflow._unwrap import fit_clone, template, unwrap


@dataclass(frozen=True, repr=False)
class MonteCarloResult:
    """The result of `monte_carlo`.

    Attributes
    ----------
    table : pandas.DataFrame
        By parameter, over the replications that converged: ``truth``, ``mean``, ``bias``, ``sd``,
        ``rmse``, the mean ``std_error``, and the ``coverage`` of the ``n_intervals`` intervals
        that exist. An estimate on its bound has none.
    estimates, std_errors : pandas.DataFrame
        By replication and parameter.
    replications : pandas.DataFrame
        By replication: the ``seed`` given to the design, ``converged``, ``loglik``, ``n_iter``,
        the fit's ``seconds``, and the ``message`` of any error or warning.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    replications: pd.DataFrame

    def __repr__(self) -> str:
        runs, table = self.replications, self.table.to_string(float_format="{:.4f}".format)
        return (
            f"{runs['converged'].sum()} of {len(runs)} replications converged, in a median of "
            f"{runs['seconds'].median():.3g} s\n{table}"
        )


def monte_carlo(
    estimator: Any,
    design: Callable[..., tuple[Any, ...]],
    truth: Mapping[str, float],
    *,
    n_replications: int = 100,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> MonteCarloResult:
    """Measure an estimator's bias, root mean squared error, coverage and time.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        It is cloned for each replication, with a new ``random_state``.
    design : callable
        ``design(random_state=seed)`` returns ``(X, y)``, as the ``make_*`` generators and
        ``functools.partial(model.simulate, X)`` do.
    truth : dict or pandas.Series
        The true values of the parameters to report. Latent types are matched to them.
    n_replications : int, default=100
        The number of samples.
    alpha : float, default=0.05
        One minus the nominal coverage.
    n_jobs : int, optional
        The number of joblib workers. It does not change the estimates.
    random_state : int or Generator, optional
        The seed of the whole study.
    verbose : int, default=0
        Whether to show a progress bar.

    Returns
    -------
    MonteCarloResult
        Replications that fail or do not converge are counted, warned about and kept in
        ``replications``, but do not enter ``table``.
    """
    check_number("n_replications", n_replications, at_least=2, integer=True)
    check_number("alpha", alpha, above=0, below=1)
    template(estimator)
    true = pd.Series(dict(truth), dtype=float)
    tasks = [(estimator, design, alpha, s) for s in spawn_seeds(random_state, n_replications)]
    runs, tables = zip(
        *run_tasks(_replicate, tasks, n_jobs=n_jobs, verbose=verbose, description="Monte Carlo"),
        strict=True,
    )
    replications = pd.DataFrame(runs).rename_axis("replication")
    good = replications["converged"]
    if not good.all():
        cause = replications["message"][~good].mode()[0]
        if not good.any():
            raise ValueError(f"No replication converged. The most common cause: {cause}")
        warn(
            f"{np.sum(~good)} of {n_replications} replications failed or did not converge, and are "
            f"left out of the table. The most common cause: {cause}",
            ConvergenceWarning,
        )
    noise = errors_of_types([t["estimate"] for t, ok in zip(tables, good, strict=True) if ok])
    tables = tuple(t.set_axis(match_types(t["estimate"], true, noise)) for t in tables)
    known = list(dict.fromkeys(name for table in tables for name in table.index))
    for name in true.index:
        if name not in known:
            raise ValueError(unknown_name(name, known, "truth"))

    def stack(column: str) -> pd.DataFrame:
        values = [table[column].reindex(known).to_numpy(dtype=float) for table in tables]
        return pd.DataFrame(values, index=replications.index, columns=known)

    estimates, errors = stack("estimate"), stack("std_error")
    used, lower, upper = (
        frame.loc[good, true.index] for frame in (estimates, stack("lower"), stack("upper"))
    )
    table = pd.DataFrame(
        {
            "truth": true,
            "mean": used.mean(),
            "bias": used.mean() - true,
            "sd": used.std(),
            "rmse": np.sqrt(((used - true) ** 2).mean()),
            "std_error": errors.loc[good, true.index].mean(),
            "coverage": ((lower <= true) & (true <= upper)).sum() / lower.count(),
            "n_intervals": lower.count(),
        }
    )
    return MonteCarloResult(table.rename_axis("parameter"), estimates, errors, replications)


def _replicate(
    estimator: Any, design: Callable[..., tuple[Any, ...]], alpha: float, seed: int
) -> tuple[dict[str, Any], pd.DataFrame]:
    data_seed, fit_seed = (s % 2**32 for s in spawn_seeds(seed, 2))
    X, y = design(random_state=data_seed)
    run: dict[str, Any] = {
        "seed": data_seed,
        "converged": False,
        "loglik": np.nan,
        "n_iter": 0,
        "seconds": np.nan,
    }
    with hold_warnings() as caught:
        began = time.perf_counter()
        try:
            model = unwrap(fit_clone(estimator, X, y, random_state=fit_seed, checks=False))[0]
        except (ValueError, ArithmeticError) as error:
            empty = pd.DataFrame(columns=["estimate", "std_error", "lower", "upper"])
            return {**run, "message": str(error)}, empty
    run |= {
        "converged": model.converged_,
        "loglik": model.loglik_,
        "n_iter": model.n_iter_,
        "seconds": time.perf_counter() - began,
        "message": " ".join(dict.fromkeys(str(warning) for warning in caught)),
    }
    return run, model.summary(alpha).to_frame()
