"""Inference on one fitted model: functions of its parameters, and tests of restrictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from choicemodels.core import StructuralEstimator, _delta, _frames
from choicemodels.core._checks import check_number
from choicemodels.core._design import base_levels
from choicemodels.core._parallel import run_tasks
from choicemodels.core._parameters import match_types, unknown_name
from choicemodels.core._weights import read_row_weights
from choicemodels.numerics._types import FloatArray
from choicemodels.workflow._splits import independent_groups, random_folds
from choicemodels.workflow._unwrap import fit_clone, unwrap


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of a test.

    Attributes
    ----------
    name : str
        The test.
    statistic : float
        Its statistic.
    df : int or None
        The number of restrictions, where there is one.
    p_value : float
        The probability of a statistic as extreme under the null.
    note : str
        The distribution behind ``p_value``, and what it does not allow for.
    """

    name: str
    statistic: float
    df: int | None
    p_value: float
    note: str

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df = {self.df}"
        result = f"statistic = {self.statistic:.3f}{df}, p = {self.p_value:.4g}"
        return f"{self.name}: {result}\n{self.note}"


def delta_method(
    model: Any, function: Callable[[pd.Series], Any], alpha: float = 0.05
) -> pd.DataFrame:
    """Return a function of the parameters with its delta-method standard error.

    Parameters
    ----------
    model : estimator, pipeline or search
        Fitted, with a covariance.
    function : callable
        Takes a Series like ``params_`` and returns a number, an array, a dict, a Series or a
        DataFrame. It must be smooth. It may call ``model.with_params``, for a counterfactual.
    alpha : float, default=0.05
        One minus the coverage of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``std_error``, ``lower`` and ``upper`` for each value. Parameters that are
        fixed or on a bound count as known; a value that depends on one that is not identified
        has no standard error.
    """
    return _delta.delta_method(_with_covariance(model), function, alpha)


def _with_covariance(model: Any) -> Any:
    model = unwrap(model)[0]
    if np.isnan(model.summary().to_frame()["std_error"]).all():
        raise ValueError(
            "The model has no standard errors. Fit it with a cov_type other than None."
        )
    return model


def _require_names(names: Any, params: pd.Series, argument: str) -> None:
    for name in names:
        if name not in params.index:
            raise ValueError(unknown_name(name, list(params.index), argument))


def _quadratic_form(gap: FloatArray, cov: FloatArray) -> tuple[float, int]:
    """Return ``gap' cov^- gap`` and the rank of ``cov``, whose range must hold ``gap``."""
    size = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / size[:, None] / size)
    keep = values > 1e-12 * values.max()
    along = gap / size @ vectors
    if np.linalg.norm(along[~keep]) > 1e-4 * max(1.0, float(np.linalg.norm(along))):
        raise ValueError(
            f"The covariance has rank {keep.sum()}, too low to test {len(gap)} restrictions. "
            "Either they contradict each other or the model, or there are too few clusters or "
            "bootstrap replications. Test fewer at once."
        )
    return float(np.sum(along[keep] ** 2 / values[keep])), int(keep.sum())


def wald_test(model: Any, restrictions: Any) -> HypothesisTest:
    """Test restrictions on a fitted model's parameters, with its own covariance.

    Parameters
    ----------
    model : estimator, pipeline or search
        Fitted, with a covariance.
    restrictions : str, list, dict or callable
        Names of parameters that are zero under the null; a dict of their null values; or a
        function of a Series like ``params_`` whose values are zero under the null.

    Returns
    -------
    HypothesisTest
        A chi-squared test. Its note says so if the null lies on a bound.
    """
    model = _with_covariance(model)
    note = "Chi-squared distribution."
    if callable(restrictions):
        gap, cov = _delta.propagate(model, restrictions)
    else:
        given = isinstance(restrictions, Mapping | pd.Series)
        null = dict(restrictions) if given else dict.fromkeys(_frames.as_list(restrictions), 0.0)
        _require_names(null, model.params_, "restrictions")
        for name, value in null.items():
            check_number(f"restrictions[{name!r}]", value)
        names = list(null)
        gap, cov = model.params_[names] - pd.Series(null), model.cov_.loc[names, names].to_numpy()
        inside = {p.name: p.lower < null.get(p.name, np.nan) < p.upper for p in model._parameters()}
        if edge := [name for name in names if not inside[name]]:
            note += (
                f" It does not allow for the null being on the bound of {', '.join(edge)}; "
                "lr_test does."
            )
    if gap.empty:
        raise ValueError("restrictions is empty.")
    if not (usable := np.diag(cov) > 0).all():
        raise ValueError(
            f"The restrictions {list(gap.index[~usable])} have no standard error: their parameters "
            "are fixed, on a bound or not identified. Use lr_test."
        )
    statistic, df = _quadratic_form(gap.to_numpy(), cov)
    return HypothesisTest("Wald test", statistic, df, float(chdtrc(df, statistic)), note)


def split_sample_test(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    parameters: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
) -> HypothesisTest:
    """Test whether two random halves of the units give the same estimates (An 2000).

    The statistic is ``d' (V1 + V2)^-1 d``, with ``d`` the difference between the halves' estimates
    and ``V`` their estimated covariances. Both halves estimate the same values even if the model is
    wrong, so the test rejects when the covariance understates the estimates' variation.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        It is cloned and fitted on each half. A pipeline's earlier steps and a search's choice come
        from all the data, so that the parameters mean the same in both halves.
    X, y : DataFrame or array
        The data.
    parameters : list of str, optional
        The parameters to compare; by default all.
    sample_weight : array of shape (n_rows,), optional
        Passed to ``fit``.
    n_jobs : int, optional
        The number of joblib workers.
    random_state : int or Generator, default=0
        The seed of the split.

    Returns
    -------
    HypothesisTest
        A chi-squared test. Its note names the parameters left out for want of a standard error.
    """
    _frames.check_aligned(X, y, "y")
    weights = read_row_weights(X, sample_weight)
    if not isinstance(estimator, StructuralEstimator):
        estimator, X = unwrap(fit_clone(estimator, X, y, weights), X)
    groups = independent_groups(estimator, X)
    halves = random_folds(
        np.arange(_frames.n_rows(X)) if groups is None else groups,
        weights,
        2,
        random_state,
        repeats=not estimator._needs_sandwich(),
    )[0]
    refit = partial(fit_clone, checks=False)
    fits = run_tasks(refit, [(estimator, *half.of(X, y)) for half in halves], n_jobs=n_jobs)
    first, second = (_with_covariance(fit) for fit in fits)
    if not (first.converged_ and second.converged_):
        raise ValueError("The fit on one half did not converge, so the halves cannot be compared.")
    mine, theirs = (base_levels(fit._layout.levels) for fit in (first, second))
    if differ := [name for name in mine if mine[name] != theirs[name]]:
        raise ValueError(
            f"One half lacks the base level of {differ[0]!r}, so the halves' coefficients mean "
            "different things. Make a common level the first category."
        )
    labels = match_types(second.params_, first.params_, first.std_errors_)
    other, other_cov = (
        second.params_.set_axis(labels),
        second.cov_.set_axis(labels).set_axis(labels, axis=1),
    )
    wanted = list(first.params_.index) if parameters is None else _frames.as_list(parameters)
    _require_names(wanted, first.params_, "parameters")
    names = [n for n in wanted if n in labels and first.cov_.at[n, n] + other_cov.at[n, n] > 0]
    if not names:
        raise ValueError("No parameter has a standard error in both halves.")
    statistic, df = _quadratic_form(
        (first.params_[names] - other[names]).to_numpy(),
        (first.cov_.loc[names, names] + other_cov.loc[names, names]).to_numpy(),
    )
    note = "Chi-squared distribution."
    if left := [name for name in wanted if name not in names]:
        note += f" Left out, without a standard error in both halves: {', '.join(left)}."
    return HypothesisTest("Split-sample test", statistic, df, float(chdtrc(df, statistic)), note)
