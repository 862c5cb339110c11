"""Cross-validated comparison of rival models."""

import re
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._parallel import run_tasks
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.core._weights import read_row_weights
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.workflow._paired import (
    mean_and_error,
    require_same_kind,
    require_same_rows,
    require_same_units,
)
from choicemodels.workflow._splits import Part, independent_groups, part, random_folds
from choicemodels.workflow._unwrap import fit_clone, template, unwrap

# A number that stands alone, and is not part of a name such as beta_1[x2].
_NUMBER = re.compile(r"(?<=[\s(])-?\d[\d,.e+-]*|^\d[\d,]*")


def compare_models(
    models: Mapping[str, Any],
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    sample_weight: Any = None,
    return_models: bool = False,
    n_jobs: int | None = None,
    random_state: Any = 0,
    verbose: int = 0,
) -> Any:
    """Rank models by held-out log-likelihood, on the same folds.

    Parameters
    ----------
    models : dict
        Estimators, pipelines or searches by name. They are cloned, not changed.
    X, y : DataFrame or array
        The data.
    cv : int, splitter or iterable of splits, default=5
        A number deals units to folds at random, as `PanelKFold` does, and keeps clusters whole.
        Splits that cut through a unit or a cluster are refused.
    sample_weight : array of shape (n_rows,), optional
        Used in fitting and in scoring.
    return_models : bool, default=False
        Whether to return the models fitted on all the data too.
    n_jobs : int, optional
        The number of joblib workers.
    random_state : int or Generator, default=0
        The seed of the folds.
    verbose : int, default=0
        Whether to show progress bars.

    Returns
    -------
    table : pandas.DataFrame
        A row for each model, best first. ``score`` is the mean held-out log-likelihood of a unit;
        ``difference`` is that less the best model's, and ``std_error`` its paired standard error,
        which takes the fitted models as given. ``aic``, ``bic``, ``n_params`` and ``fit_time``
        (seconds) come from a fit on all the data. ``converged`` covers every fit, and
        ``impossible`` counts held-out units of probability zero. A model whose likelihood is
        unbounded comes last, and has no ``aic`` or ``bic``.
    fitted : dict
        Only if ``return_models``.

    Raises
    ------
    ValueError
        If the models differ in ``score_kind_`` or score different units.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict from a name to an estimator.")
    _frames.check_aligned(X, y, "y")
    weights = read_row_weights(X, sample_weight)
    groups = _coarsest_groups(models, X)
    inner = [template(model)[0] for model in models.values()]
    sampling = inner[0].weight_type == "sampling"
    clustered = any(model.cluster is not None for model in inner)
    if isinstance(cv, Integral):
        repeats = not (sampling or clustered)
        folds = random_folds(groups, weights, int(cv), random_state, repeats=repeats)
    else:
        folds = _given_folds(cv, X, y, groups, weights)

    runner = _Runner(n_jobs, verbose)
    tasks = [(name, model, X, y, weights) for name, model in models.items()]
    whole = dict(zip(models, runner.run(_fit_all, tasks, "fitting"), strict=True))
    kind = require_same_kind({name: unwrap(fit[0])[0] for name, fit in whole.items()})
    require_same_rows({name: fit[2] for name, fit in whole.items()})
    tasks_by_fold = [(name, model, X, y, *fold) for name, model in models.items() for fold in folds]
    held = runner.run(_hold_out, tasks_by_fold, "cross-validating")
    values = {}
    for i, name in enumerate(models):
        each, counts, rows, converged = zip(
            *held[i * len(folds) : (i + 1) * len(folds)], strict=True
        )
        values[name] = np.concatenate(each)
        whole[name][1]["converged"] &= all(converged)
    require_same_units(values)
    w, clusters = np.concatenate(counts), groups[np.concatenate(rows)]
    # Splits that test a unit more than once must not count it as independent evidence.
    repeated = not isinstance(cv, Integral) and len(np.unique(clusters)) < len(clusters)

    def average(each: FloatArray) -> tuple[float, float]:
        return mean_and_error(
            each, w, clusters if clustered or repeated else None, sampling=sampling
        )

    scores = {name: average(each)[0] for name, each in values.items()}
    # A likelihood that can be made as large as one likes must not win.
    unbounded = {name: unwrap(fit[0])[0]._report.unbounded for name, fit in whole.items()}
    order = sorted(scores, key=lambda name: (unbounded[name], -scores[name]))
    rows_out = []
    for name in order:
        with np.errstate(invalid="ignore"):
            difference, error = average(values[name] - values[order[0]])
        rows_out.append(
            {
                "score": scores[name],
                "difference": difference,
                "std_error": error,
                **whole[name][1],
                "impossible": int(np.sum(np.isneginf(values[name]) & (w > 0))),
            }
        )
    table = pd.DataFrame(rows_out, index=pd.Index(order, name="model"))
    table.attrs["score_kind"] = kind
    return (table, {name: whole[name][0] for name in order}) if return_models else table


class _Runner:
    """Runs tasks that start with a model's name, and gives each of a model's warnings once."""

    def __init__(self, n_jobs: int | None, verbose: int) -> None:
        self.options: dict[str, Any] = {"n_jobs": n_jobs, "verbose": verbose}
        self._given: set[tuple[str, str]] = set()

    def run(self, function: Callable[..., Any], tasks: Sequence[Any], what: str) -> list[Any]:
        results = run_tasks(partial(_quietly, function), tasks, description=what, **self.options)
        for task, (_, held) in zip(tasks, results, strict=True):
            for warning in held:
                # The folds repeat the full fit's warnings, with other counts and values.
                key = (task[0], _NUMBER.sub("", str(warning)))
                if key not in self._given:
                    self._given.add(key)
                    warn(str(warning), type(warning))
        return [result for result, _ in results]


def _quietly(function: Callable[..., Any], *task: Any) -> tuple[Any, list[Warning]]:
    with hold_warnings() as held:
        return function(*task), held


def _coarsest_groups(models: Mapping[str, Any], X: Any) -> IntArray:
    found = [g for model in models.values() if (g := independent_groups(model, X)) is not None]
    groups = min(found, key=np.max) if found else np.arange(_frames.n_rows(X))
    for other in found:
        if len(np.unique(other * (groups.max() + 1) + groups)) > other.max() + 1:
            raise ValueError("The models' units or clusters cut across each other. Use one column.")
    return groups


def _given_folds(
    cv: Any, X: Any, y: Any, groups: IntArray, weights: FloatArray | None
) -> list[tuple[Part, Part]]:
    splits = cv.split(X, y) if hasattr(cv, "split") and not isinstance(cv, str) else cv
    if isinstance(splits, str) or not (splits := _frames.as_list(splits)) or np.isscalar(splits[0]):
        raise ValueError(f"cv={cv!r} must be a number of folds, a splitter or a list of splits.")
    folds, rows = [], np.arange(len(groups))
    for train, test in splits:
        train, test = rows[train], rows[test]
        if shared := len(np.intersect1d(groups[train], groups[test])):
            raise ValueError(
                f"A split puts {shared:,} units or clusters in both training and test rows, "
                "so the held-out score would leak. Give cv a number, or a PanelKFold."
            )
        folds.append((part(train, weights), part(test, weights)))
    return folds


def _fit_all(
    name: str, model: Any, X: Any, y: Any, weights: Any
) -> tuple[Any, dict[str, Any], BoolArray | None]:
    """Return the fit on all the data, its columns of the table, and the rows that it used."""
    began = time.perf_counter()
    try:
        fitted = fit_clone(model, X, y, weights)
        seconds = time.perf_counter() - began
        inner, seen = unwrap(fitted, X)
        aic, bic = inner._criteria(seen, y, weights)
        rows_used = None
        if inner._report.n_incomplete:
            rows_used = inner._weighted_log_likelihood(seen, y, weights)[2].rows_used
    except ValueError as error:
        raise ValueError(f"Model {name!r}: {error}") from error
    if inner._report.unbounded:
        aic = bic = np.nan
    columns = {
        "aic": aic,
        "bic": bic,
        "n_params": inner._n_free(),
        "fit_time": seconds,
        "converged": inner.converged_,
    }
    return fitted, columns, rows_used


def _hold_out(
    name: str, model: Any, X: Any, y: Any, train: Part, test: Part
) -> tuple[FloatArray, FloatArray, IntArray, bool]:
    """Return each test unit's log-likelihood, its weight and its first row, in row order."""
    try:
        X_test, y_test, weights = test.of(X, y)
        inner, seen = unwrap(fit_clone(model, *train.of(X, y), cov_type=None, checks=False), X_test)
        values, included, sample = inner._weighted_log_likelihood(seen, y_test, weights)
    except ValueError as error:
        raise ValueError(f"Model {name!r}, in one of the folds: {error}") from error
    first = sample.first_rows()
    # Sampling weights come back rescaled within the fold, so take them from the source.
    w = included if weights is None else weights[first] * (included > 0)
    order = np.argsort(first)
    return values[order], w[order], test.rows[first[order]], inner.converged_
