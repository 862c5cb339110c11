"""Splitting data without cutting through a unit, and choosing among a search's results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, check_cv

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.core._panel import factorize
from choicemodels.core._parallel import as_generator, run_tasks
from choicemodels.core._weights import read_row_weights
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.workflow._unwrap import fit_clone, take, template


class PanelKFold(BaseCrossValidator):
    """K-fold cross-validation that keeps all the rows of a unit in one fold.

    Units are dealt to folds at random, whatever the order of the rows.

    Parameters
    ----------
    unit : str or int
        The column of ``X`` that identifies units.
    n_splits : int, default=5
        The number of folds.
    random_state : int or Generator, default=0
        The seed of the deal.
    """

    def __init__(self, unit: str | int, n_splits: int = 5, *, random_state: Any = 0) -> None:
        self.unit = unit
        self.n_splits = n_splits
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of the training and test rows of each fold.

        Parameters
        ----------
        X : DataFrame or array
            The panel.
        y, groups : ignored
        """
        fold = _deal(_codes(X, self.unit), self.n_splits, as_generator(self.random_state))
        for k in range(self.n_splits):
            yield np.flatnonzero(fold != k), np.flatnonzero(fold == k)


def _codes(X: Any, column: Any) -> IntArray:
    frame = _frames.as_frame(X)
    name = _frames.column_name(list(frame.columns), column, "unit")
    return factorize(_frames.get_column(frame, name))[0]


def _deal(groups: IntArray, n_splits: int, rng: np.random.Generator) -> IntArray:
    check_number("The number of folds", n_splits, at_least=2, integer=True)
    count = groups.max() + 1
    if count < n_splits:
        raise ValueError(f"{count} units cannot fill {n_splits} folds. Use fewer folds.")
    return (rng.permutation(count) % n_splits)[groups]


def independent_groups(model: Any, X: Any) -> IntArray | None:
    """Return each row's cluster, or else its panel unit; None if the rows are independent."""
    inner, in_pipeline = template(model)
    column = getattr(inner, "unit", None) if inner.cluster is None else inner.cluster
    if in_pipeline and column is not None and not isinstance(column, str):
        raise ValueError(
            "In a Pipeline, give unit and cluster by name: the earlier steps may move position "
            f"{column}, and the folds must keep that column's groups whole."
        )
    return None if column is None else _codes(X, column)


@dataclass(frozen=True)
class Part:
    """Some rows of a data set, with their weights."""

    rows: IntArray
    weights: FloatArray | None

    def of(self, X: Any, y: Any) -> tuple[Any, Any, FloatArray | None]:
        """Return ``X``, ``y`` and ``sample_weight`` for these rows."""
        return take(X, self.rows), take(y, self.rows), self.weights


def random_folds(
    groups: IntArray, weights: FloatArray | None, n_splits: int, random_state: Any, *, repeats: bool
) -> list[tuple[Part, Part]]:
    """Return training and test parts that keep groups whole.

    With ``repeats`` the weights count copies of a group, and each copy is dealt on its own, so a
    frequency table splits as the rows that it stands for would.
    """
    rng = as_generator(random_state)
    if repeats and weights is not None and (weights % 1 == 0).all():
        check_number("The number of folds", n_splits, at_least=2, integer=True)
        counts = np.zeros(groups.max() + 1, dtype=np.int64)
        counts[groups] = weights
        held = rng.multinomial(counts, np.full(n_splits, 1 / n_splits))[groups].T.astype(float)
        return [(_weighted(weights - test), _weighted(test)) for test in held]
    fold = _deal(groups, n_splits, rng)
    return [
        (part(np.flatnonzero(fold != k), weights), part(np.flatnonzero(fold == k), weights))
        for k in range(n_splits)
    ]


def part(rows: IntArray, weights: FloatArray | None) -> Part:
    """Return the given rows with their share of the weights."""
    return Part(rows, None if weights is None else weights[rows])


def _weighted(weights: FloatArray) -> Part:
    return part(np.flatnonzero(weights), weights)


def cross_val_proba(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    sample_weight: Any = None,
    n_jobs: int | None = None,
) -> Any:
    """Return each row's ``predict_proba`` from a fit that did not see the row.

    It is ``cross_val_predict(method="predict_proba")`` for models whose ``y`` is not one column of
    classes, which scikit-learn would recode.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        It is cloned for each fold.
    X, y : DataFrame or array
        The data.
    cv : int, splitter or iterable of splits, default=5
        A number deals units to folds at random, and keeps clusters whole. Each row must be in
        exactly one test set.
    sample_weight : array of shape (n_rows,), optional
        Passed to ``fit``.
    n_jobs : int, optional
        The number of joblib workers.

    Returns
    -------
    ndarray, or a list of them for a game
        As from ``predict_proba``, in the order of the rows.
    """
    _frames.check_aligned(X, y, "y")
    n_rows = _frames.n_rows(X)
    weights = read_row_weights(X, sample_weight)
    if isinstance(cv, Integral):
        groups = independent_groups(estimator, X)
        fold = _deal(np.arange(n_rows) if groups is None else groups, int(cv), as_generator(0))
        cv = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(int(cv))]
    splits = list(check_cv(cv).split(X, y))
    tested = np.concatenate([test for _, test in splits])
    if not np.array_equal(np.sort(tested), np.arange(n_rows)):
        raise ValueError("cv must put each row in exactly one test set.")
    tasks = [(estimator, part(train, weights).of(X, y), take(X, test)) for train, test in splits]
    found = run_tasks(_held_out_proba, tasks, n_jobs=n_jobs, description="cross-validating")
    order = np.argsort(tested)
    if isinstance(found[0], list):
        return [np.concatenate(player)[order] for player in zip(*found, strict=True)]
    return np.concatenate(found)[order]


def _held_out_proba(estimator: Any, training: tuple[Any, Any, Any], X_test: Any) -> Any:
    return fit_clone(estimator, *training, cov_type=None, checks=False).predict_proba(X_test)


def refit_fastest(cv_results: Mapping[str, Any], *, tolerance: float = 1e-5) -> int:
    """Pick the fastest of the candidates with the best score: a ``refit`` rule for searches.

    Parameters
    ----------
    cv_results : dict
        A search's ``cv_results_``.
    tolerance : float, default=1e-5
        Mean scores within this of the best, relative to its size if that exceeds one, are ties.
        Settings that change only the algorithm give the same score up to their stopping rule.

    Returns
    -------
    int
        The position of the chosen candidate.
    """
    if "mean_test_score" not in cv_results:
        raise ValueError("refit_fastest needs a search with a single score. Leave scoring= unset.")
    scores = np.asarray(cv_results["mean_test_score"], dtype=float)
    if not np.isfinite(scores).any():
        raise ValueError("No candidate has a finite score. Use error_score='raise' to see why.")
    best = np.nanmax(scores)
    tied = scores >= best - tolerance * max(1.0, abs(best))
    return int(np.argmin(np.where(tied, cv_results["mean_fit_time"], np.inf)))
