"""Tests between two fitted models: nested and non-nested likelihood ratios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr
from sklearn.utils.validation import check_is_fitted

from choicemodels.core._checks import check_number, check_option
from choicemodels.core._parallel import run_tasks, spawn_seeds
from choicemodels.core._warnings import hold_warnings
from choicemodels.workflow._inference import HypothesisTest
from choicemodels.workflow._paired import (
    mean_and_error,
    require_same_kind,
    require_same_rows,
    require_same_units,
)
from choicemodels.workflow._unwrap import fit_clone, unwrap

# A likelihood this far below that of a model nested in it is a failed search, not rounding or the
# Monte Carlo error of stochastic EM.
_SLACK = 0.05


def lr_test(
    restricted: Any,
    full: Any,
    X: Any = None,
    y: Any = None,
    *,
    n_bootstrap: int = 0,
    simulate_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> HypothesisTest:
    """Test a fitted model against one that it is nested in, by their likelihood ratio.

    With one parameter on its bound under the null, such as a zero variance, the p-value comes from
    an equal mixture of two chi-squared distributions (Self and Liang 1987). With more, or where
    the null removes a whole component such as a latent type or a hazard, it is the plain
    chi-squared one and the note says that it is not reliable: use the bootstrap there.

    Parameters
    ----------
    restricted, full : estimator, pipeline or search
        Fitted on the same data. That the first is nested in the second is yours to ensure.
    X, y : DataFrame or array, optional
        That data. The bootstrap needs it, with one row for each observation and no weights.
    n_bootstrap : int, default=0
        If positive, the p-value comes from refitting both models on so many samples simulated
        from the restricted one.
    simulate_params : dict, optional
        Further arguments of ``simulate``, such as the censoring that the data were subject to.
    n_jobs : int, optional
        The number of joblib workers.
    random_state : int or Generator, optional
        The seed of the bootstrap.
    verbose : int, default=0
        Whether to show a progress bar.

    Returns
    -------
    HypothesisTest
        Its note says which distribution gave the p-value.
    """
    check_number("n_bootstrap", n_bootstrap, at_least=0, integer=True)
    (small, X_small), (large, X_large) = unwrap(restricted, X), unwrap(full, X)
    _check_comparable(small, large)
    df = large._n_free() - small._n_free()
    if df <= 0:
        raise ValueError(
            "The second model must have more free parameters; give the restricted first."
        )
    if large.loglik_ < small.loglik_ - _SLACK:
        raise ValueError(
            f"The full model's log-likelihood is {small.loglik_ - large.loglik_:.3g} below the "
            "restricted one's. Either they are not nested, or its fit is a local maximum: start "
            "it from the restricted estimates."
        )
    statistic = max(2 * (large.loglik_ - small.loglik_), 0.0)
    if n_bootstrap:
        if X is None or y is None:
            raise ValueError("The bootstrap needs the X and y that the models were fitted on.")
        if not np.isclose(small._total(X_small, y, None)[0], small.loglik_, rtol=1e-6):
            raise ValueError("The bootstrap needs the data of the fit, with no sample_weight.")
        needed = small._censoring_argument(*small._read_data(X_small, y))
        if needed is not None and needed not in (simulate_params or {}):
            raise ValueError(
                "The simulated samples must be censored as the data were. Say when observation "
                f"stopped for each row, with simulate_params={{{needed!r}: ...}}."
            )
        shared = (small, large, X_small, X_large, dict(simulate_params or {}))
        tasks = [(*shared, seed) for seed in spawn_seeds(random_state, n_bootstrap)]
        found = run_tasks(
            _replicate, tasks, n_jobs=n_jobs, verbose=verbose, description="bootstrap"
        )
        p_value, note = _bootstrap_p_value(statistic, found)
    else:
        p_value, note = _asymptotic_p_value(statistic, df, small, large)
    if "robust" in (large._auto_cov_type(), large.cov_type):
        note += (
            " It takes the full model's likelihood as exact, with no further dependence within a "
            "unit; wald_test uses the sandwich covariance, which does not."
        )
    return HypothesisTest("Likelihood-ratio test", statistic, df, p_value, note)


def _check_comparable(small: Any, large: Any) -> None:
    for model in (small, large):
        check_is_fitted(model)
        if not (model.converged_ and np.isfinite(model.loglik_)):
            raise ValueError("A likelihood ratio needs two converged fits that have a likelihood.")
        if model._needs_sandwich() or not model._maximises_likelihood():
            raise ValueError(
                "A likelihood ratio is not chi-squared with clusters, sampling weights, a "
                "quasi-likelihood or an estimate that does not maximise it. Use wald_test."
            )
    require_same_kind({"restricted": small, "full": large})
    if small._report.n_incomplete != large._report.n_incomplete:
        raise ValueError(
            "The models dropped different rows for missing values, so their likelihoods are of "
            "different data. Drop the rows that either needs before fitting both."
        )
    if not np.isclose(small._report.n_units, large._report.n_units, rtol=1e-12):
        raise ValueError("The models were fitted on different numbers of units. Use the same data.")


def _asymptotic_p_value(statistic: float, df: int, small: Any, large: Any) -> tuple[float, str]:
    """Classify the null by the parameters that it fixes or leaves out."""
    blocks = {p.block for p in small._parameters()}
    fixed = set(small._with_status("fixed"))
    edge, irregular = [], False
    for p in large._parameters():
        if p.name in large._with_status("fixed"):
            continue
        if p.name in fixed:
            edge += [p.name] * (small.params_[p.name] in (p.lower, p.upper))
        elif p.name not in small.params_.index:
            edge += [p.name] * p.closed
            irregular |= p.name.startswith("type_") or (
                p.block is not None and p.block not in blocks
            )
    irregular |= any(model._with_status("not identified") for model in (small, large))
    p_value = float(chdtrc(df, statistic))
    if irregular or len(edge) > 1:
        return p_value, (
            "Chi-squared distribution. It does not allow for a null on the boundary, as this one "
            "appears to be, and is not reliable: pass X, y and n_bootstrap."
        )
    caveat = ""
    if others := small._with_status("at bound"):
        caveat = f" It is approximate, since the restricted fit has {', '.join(others)} on a bound."
    if edge:
        lower = float(chdtrc(df - 1, statistic)) if df > 1 else float(statistic <= 1e-8)
        return (p_value + lower) / 2, (
            f"Equal mixture of chi-squared with {df - 1} and {df} degrees of freedom, "
            f"because the null puts {edge[0]} on its bound.{caveat}"
        )
    return p_value, f"Chi-squared distribution, for a null inside the parameters' bounds.{caveat}"


def _replicate(
    small: Any, large: Any, X_small: Any, X_large: Any, options: dict[str, Any], seed: int
) -> float | str:
    """Return the statistic on one sample from the null, or why there is none."""
    X_new, y_new = small.simulate(X_small, random_state=seed, **options)
    X_other, before, after = large._read_X(X_large), small._read_X(X_small), small._read_X(X_new)
    if X_other.equals(before):
        X_other = after
    elif not after.equals(before):
        raise ValueError("The bootstrap of a dynamic model needs both models to see the same X.")
    arguments = {"cov_type": None, "n_jobs": 1, "verbose": 0, "random_state": seed % 2**32}
    arguments["checks"] = False
    with hold_warnings(), np.errstate(all="ignore"):
        try:
            null = fit_clone(small, after, y_new, **arguments)
            other = fit_clone(large, X_other, y_new, **arguments)
        except (ValueError, ArithmeticError) as error:
            return str(error)
    if not (null.converged_ and other.converged_):
        return "A fit did not converge."
    if other.loglik_ < null.loglik_ - _SLACK:
        return "The full model stopped at a local maximum below the restricted one."
    return max(2 * (other.loglik_ - null.loglik_), 0.0)


def _bootstrap_p_value(statistic: float, found: list[float | str]) -> tuple[float, str]:
    draws = np.array([value for value in found if not isinstance(value, str)])
    failures = pd.Series([value for value in found if isinstance(value, str)], dtype=object)
    if not len(draws):
        raise ValueError(f"Every bootstrap replication failed: {failures.mode()[0]}")
    note = f"Parametric bootstrap, {len(draws)} replications."
    if len(failures):
        note += f" {len(failures)} more failed and are left out, most often: {failures.mode()[0]}"
    return float((1 + np.sum(draws >= statistic - 1e-8)) / (1 + len(draws))), note


def vuong_test(
    first: Any,
    second: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    correction: str | None = None,
) -> HypothesisTest:
    """Test whether two non-nested models are equally close to the truth (Vuong 1989).

    Parameters
    ----------
    first, second : estimator, pipeline or search
        Fitted, with the same ``score_kind_``. The test is not valid if one is nested in the other
        or both reduce to the true model.
    X, y : DataFrame or array
        The data of the fit, or new data.
    sample_weight : array of shape (n_rows,), optional
        As in ``score``.
    correction : {None, "aic", "bic"}, default=None
        A penalty for the difference in the number of parameters.

    Returns
    -------
    HypothesisTest
        A two-sided normal test, clustered if either model is. A positive statistic favours
        ``first``.
    """
    check_option("correction", correction, (None, "aic", "bic"))
    pairs = {"first": unwrap(first, X), "second": unwrap(second, X)}
    values, rows_used, clusters = {}, {}, None
    for name, (model, seen) in pairs.items():
        each, weights, sample = model._weighted_log_likelihood(seen, y, sample_weight)
        if model._report.unbounded:
            raise ValueError(f"The {name} model's likelihood is unbounded, so it ranks nothing.")
        rows_used[name] = sample.rows_used
        order = np.argsort(sample.first_rows())
        values[name], weights = each[order], weights[order]
        if model.cluster is not None:
            clusters = model._clusters(model._read_X(seen), sample)[order]
    require_same_kind({name: pair[0] for name, pair in pairs.items()})
    require_same_rows(rows_used)
    require_same_units(values)
    with np.errstate(invalid="ignore"):
        gap = values["first"] - values["second"]
    mean, error = mean_and_error(gap, weights, clusters, sampling=model.weight_type == "sampling")
    if not np.isfinite(mean):
        raise ValueError("Some units are impossible under one model, so the test does not apply.")
    if not error * np.sqrt(weights.sum()) > 1e-6:
        raise ValueError(
            "The models give the same likelihood to every unit; there is nothing to test."
        )
    price = {None: 0.0, "aic": 1.0, "bic": np.log(weights.sum()) / 2}[correction]
    extra = pairs["first"][0]._n_free() - pairs["second"][0]._n_free()
    z = float((mean - price * extra / weights.sum()) / error)
    better = "first" if z > 0 else "second"
    note = f"Normal distribution, for models that are not nested. Its sign favours the {better}."
    if not all(model._maximises_likelihood() for model, _ in pairs.values()):
        note += " A model does not maximise this likelihood, so it is valid only on new data."
    return HypothesisTest("Vuong test", z, None, float(2 * ndtr(-abs(z))), note)
