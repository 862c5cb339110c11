"""Average partial effects of the user's own columns, through any pipeline."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from choicemodels.core import StructuralEstimator, _delta, _frames
from choicemodels.core._containers import from_foreign
from choicemodels.core._formulas import reusing_terms
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.core._weights import read_row_weights
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.workflow._unwrap import unwrap

# A derivative is a central difference over this many standard deviations of the column.
_STEP = 1e-4
_MOST_LEVELS = 60
_KINDS = ("auto", "marginal", "predict", "predict_proba")


def marginal_effects(
    model: Any, X: Any, columns: Any = None, *, of: Any = "auto", sample_weight: Any = None
) -> pd.DataFrame:
    """Return the average effect of each column of ``X`` on the model's predictions.

    The column is changed before any pipeline or formula, so age and its square move together. The
    effect is a derivative for a number, the change from 0 to 1 for a dummy, and the change from
    the first level for each other level of a category. For a state on a grid it is the slope
    between neighbouring points. The distribution of unit effects is held still.

    Parameters
    ----------
    model : estimator, pipeline or search
        Fitted.
    X : DataFrame or array
        The rows to average over.
    columns : str or list of str, optional
        By default, all that the model uses as covariates, lags or states.
    of : {"auto", "marginal", "predict", "predict_proba"} or callable, default="auto"
        What is affected. "auto" is ``predict_proba``, or ``predict`` for a continuous outcome.
        "marginal" is the probability of each of two binary outcomes alone. A function takes
        ``(model, X)`` and returns a value or several for each row, or their average.
    sample_weight : array of shape (n_rows,), optional
        The weights of the average.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``column`` and ``outcome``, with the columns of `delta_method`. Its standard
        errors take the rows of ``X`` as given.
    """
    if not (callable(of) or (isinstance(of, str) and of in _KINDS)):
        raise ValueError(f"of={of!r} must be one of {_KINDS}, or a function of (model, X).")
    X = from_foreign(X)
    data = _Data(model, X)
    target = _Function(model, data, of) if callable(of) else _Prediction(data, of)
    inner = data.inner
    baseline = target.at(inner._theta)(target.prepare(data.frame))
    mean = _Mean(baseline, len(data.frame), read_row_weights(X, sample_weight))

    names = data.default_columns() if columns is None else data.named(columns)
    changes = [change for name in names for change in _changes(data, name, target, mean)]
    inputs = [(target.prepare(change.high), target.prepare(change.low)) for change in changes]

    def effects(theta: FloatArray) -> FloatArray:
        predict = target.at(theta)
        with hold_warnings():  # The baseline has given them once.
            rows = [
                mean(predict(high) - predict(low), change.distance)
                for change, (high, low) in zip(changes, inputs, strict=True)
            ]
        return np.array(rows).reshape(len(changes), baseline.shape[1])

    if columns is None and data.inner is not model:
        # Only trying shows which columns a pipeline passes on.
        shown = [row.any() for row in effects(inner._theta)]
        changes = [change for change, used in zip(changes, shown, strict=True) if used]
        inputs = [pair for pair, used in zip(inputs, shown, strict=True) if used]
    if not changes:
        raise ValueError("The model has no covariate whose effect could be computed.")
    with reusing_terms():
        table = _delta.delta_method(inner, lambda params: effects(params.to_numpy()).ravel())
    labels = [[change.label for change in changes], target.labels]
    table.index = pd.MultiIndex.from_product(labels, names=["column", "outcome"])
    if note := inner._effects_note():
        table.attrs["note"] = note
        warn(note, UserWarning)
    return table


class _Data:
    """The user's table, and the way from a changed copy of it to what the estimator sees."""

    def __init__(self, model: Any, X: Any) -> None:
        self.model = model
        self.inner: StructuralEstimator = unwrap(model)[0]
        self.frame = self.inner._read_X(X) if self.inner is model else _frames.as_frame(X)
        self.is_array = self.inner is not model and not hasattr(X, "columns")

    def as_given(self, frame: pd.DataFrame) -> Any:
        return frame.to_numpy() if self.is_array else frame

    def seen(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.inner._read_X(unwrap(self.model, self.as_given(frame))[1])

    def named(self, columns: Any) -> list[str]:
        listed = _frames.as_list(columns)
        return [_frames.column_name(list(self.frame.columns), c, "columns") for c in listed]

    def default_columns(self) -> list[str]:
        inner = self.inner
        seen = self.seen(self.frame)
        terms = [term for listed in inner._layout.terms.values() for term in listed]
        used = {name for term in terms for name in inner._term_columns(term)}
        lags = _frames.as_list(getattr(inner, "lagged", None))
        changeable = {inner._column(seen, name, "lagged") for name in lags}
        changeable |= set(inner._state_grids())
        ids = {
            inner._column(seen, column, role)
            for role in ("unit", "time")
            if (column := getattr(inner, role, None)) is not None
        }
        if inner is self.model:
            return [name for name in self.frame if name in (used - ids) | changeable]
        roles = (set(inner._role_columns(seen)) - used) | ids
        return [name for name in self.frame if name in changeable or name not in roles]


class _Prediction:
    """One of the estimator's own predictions, as a column for each outcome."""

    def __init__(self, data: _Data, kind: str) -> None:
        self.inner = inner = data.inner
        self.prepare = data.seen
        has_classes = hasattr(inner, "predict_proba")
        if kind == "auto":
            kind = "predict_proba" if has_classes and not inner._continuous_outcome else "predict"
        if kind != "predict" and not has_classes:
            raise ValueError(f"of={kind!r} needs predict_proba, which this model does not have.")
        self.kind = kind
        self.held = None
        if kind != "predict":
            self.held = inner._prediction_for_effects(data.seen(data.frame))
        self.labels: list[Any] = []

    def at(self, theta: FloatArray) -> Callable[[pd.DataFrame], FloatArray]:
        """Return the prediction with these parameter values."""
        if (held := self.held) is not None:
            return lambda frame: self._columns(held(frame, theta))
        method = "predict" if self.kind == "predict" else "predict_proba"
        predict = getattr(_with_values(self.inner, theta), method)
        return lambda frame: self._columns(predict(frame))

    def _columns(self, found: Any) -> FloatArray:
        inner: Any = self.inner
        names = inner._layout.outcomes
        if isinstance(found, list):
            names = names or range(1, len(found) + 1)
            pairs = zip(names, inner.classes_, strict=True)
            self.labels = [f"{name}: {value}" for name, values in pairs for value in values]
            return np.hstack(found)
        values = np.asarray(found, dtype=float).reshape(len(found), -1)
        if self.kind == "predict":
            width = values.shape[1]
            self.labels = names[:width] if len(names or ()) >= width else list(range(1, width + 1))
            return values
        classes = np.asarray(inner.classes_)
        if self.kind == "predict_proba":
            self.labels = [", ".join(map(str, c)) if np.ndim(c) else c for c in classes.tolist()]
            return values
        if not hasattr(inner, "positive_labels_"):
            raise ValueError("of='marginal' is for a model of binary outcomes. Use of='auto'.")
        classes = classes.reshape(len(classes), -1)
        self.labels = names or [f"y_{k + 1}" for k in range(classes.shape[1])]
        return values @ (classes == np.array(inner.positive_labels_, dtype=classes.dtype))


class _Function:
    """The user's function of ``(model, X)``."""

    def __init__(self, model: Any, data: _Data, function: Callable[[Any, Any], Any]) -> None:
        self.model = model
        self.function = function
        self.n_rows = len(data.frame)
        self.prepare = data.as_given
        self.labels: list[Any] = []

    def at(self, theta: FloatArray) -> Callable[[Any], FloatArray]:
        """Return the function with these parameter values."""
        model = _with_values(self.model, theta)
        return lambda X: self._columns(self.function(model, X))

    def _columns(self, found: Any) -> FloatArray:
        if isinstance(found, dict):
            found = pd.DataFrame(found) if np.ndim(next(iter(found.values()))) else pd.Series(found)
        values = np.asarray(found, dtype=float)
        by_row = values.shape[:1] == (self.n_rows,)
        values = values.reshape(self.n_rows if by_row else 1, -1)
        self.labels = list(range(values.shape[1]))
        if isinstance(found, pd.DataFrame) and by_row:
            self.labels = list(found.columns)
        elif isinstance(found, pd.Series) and not by_row:
            self.labels = list(found.index)
        return values


def _with_values(model: Any, theta: FloatArray) -> Any:
    """Return an estimator, pipeline or search whose estimator has other parameter values."""
    if isinstance(model, StructuralEstimator):
        same = np.array_equal(theta, model._theta)
        return model if same else model.with_params(pd.Series(theta, model.params_.index))
    other = copy.copy(model)
    if isinstance(model, Pipeline):
        other.steps = [*model.steps[:-1], (model.steps[-1][0], _with_values(model[-1], theta))]
    else:
        other.best_estimator_ = _with_values(model.best_estimator_, theta)
    return other


class _Mean:
    """The weighted mean over the rows that have a prediction."""

    def __init__(self, baseline: FloatArray, n: int, weights: FloatArray | None) -> None:
        self.rows: BoolArray = np.asarray(~np.isnan(baseline).any(axis=1))
        if not self.rows.any():
            raise ValueError("The model has no prediction for any row of X.")
        self.weights = None if weights is None or len(baseline) != n else weights[self.rows]
        if weights is not None and self.weights is None:
            raise ValueError("sample_weight needs a function in of= with a value for each row.")
        if np.isinf(baseline).any():
            raise ValueError(
                "Some predictions are infinite, so their average effect is not defined. Give of= "
                "a function that returns a probability, such as a survival."
            )

    def __call__(self, values: FloatArray, distance: FloatArray | float = 1.0) -> FloatArray:
        if np.ndim(distance):
            # A function that has averaged its rows already can only take the average distance.
            each = np.reshape(distance, (-1, 1))
            distance = each if len(each) == len(values) else each.mean()
        return np.average((values / distance)[self.rows], axis=0, weights=self.weights)


@dataclass(frozen=True)
class _Change:
    """Two versions of the data, and how far the column is apart in them."""

    label: str
    high: pd.DataFrame
    low: pd.DataFrame
    distance: FloatArray | float = 1.0


def _changes(
    data: _Data, name: str, target: _Prediction | _Function, mean: _Mean
) -> Iterator[_Change]:
    """Yield the contrasts or the one slope that describe a column's effect."""
    column = _frames.get_column(data.frame, name)
    grid = data.inner._state_grids().get(name)

    def with_column(values: Any) -> pd.DataFrame:
        changed = pd.Series(values, column.index)
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and changed.isin(column.cat.categories).all()
        ):
            changed = changed.astype(column.dtype)
        # A row that is missing stays so, and out of the average.
        return data.frame.assign(
            **{name: changed.mask(column.isna()) if column.hasnans else changed}
        )

    def contrasts(levels: Sequence[Any]) -> Iterator[_Change]:
        base = with_column(levels[0])
        for level in levels[1:]:
            yield _Change(f"{name}={level}", with_column(level), base)

    if _frames.is_categorical(column):
        yield from contrasts(_levels(data, column, grid))
        return
    values = _frames.numeric(data.frame, name, allow_missing=True)
    distinct = np.unique(values[~np.isnan(values)] if grid is None else np.asarray(grid, float))
    if np.isin(distinct, (0, 1)).all() and (len(distinct) == 2 or _is_lag(data, name)):
        one, zero = (True, False) if column.dtype.kind == "b" else (1, 0)
        yield _Change(name, with_column(one), with_column(zero))
    elif grid is not None:
        nearest = np.abs(np.nan_to_num(values)[:, None] - distinct).argmin(axis=1)
        high = distinct[np.minimum(nearest + 1, len(distinct) - 1)]
        low = distinct[np.maximum(nearest - 1, 0)]
        yield _Change(
            name, with_column(high), with_column(low), np.where(high > low, high - low, 1)
        )
    else:
        step = _step(values)
        slope = _Change(name, with_column(values + step), with_column(values - step), 2 * step)
        if len(distinct) > _MOST_LEVELS:
            yield slope
            return
        levels = np.sort(column.dropna().unique()).tolist()
        if not _acts_as_levels(data, slope, contrasts(levels), target, mean):
            yield slope
        elif np.isin(distinct, (0, 1)).all():
            yield _Change(name, with_column(1), with_column(0))
        else:
            yield from contrasts(levels)


def _step(values: FloatArray) -> FloatArray | float:
    """Return half the width of the difference; it keeps a positive column positive, for logs."""
    step = _STEP * float(np.nanstd(values) or np.nanmax(np.abs(values)) or 1.0)
    return np.fmin(step, 1e-3 * values) if np.nanmin(values) > 0 else step


def _is_lag(data: _Data, name: str) -> bool:
    is_binary = hasattr(data.inner, "positive_labels_")
    return is_binary and name in _frames.as_list(getattr(data.inner, "lagged", None))


def _levels(data: _Data, column: pd.Series, grid: Sequence[Any] | None) -> list[Any]:
    """Return a category's levels, the model's base first."""
    if grid is not None:
        return list(grid)
    present = pd.factorize(column.dropna(), sort=True)[1].tolist()
    layout = data.inner._layout
    for known in (layout.levels, *(formula.levels for formula in layout.formulas.values())):
        if data.inner is data.model and column.name in known:
            by_label = {str(level): level for level in present}
            return [by_label.get(label, label) for label in known[str(column.name)]]
    return present


def _acts_as_levels(
    data: _Data,
    slope: _Change,
    levels: Iterable[_Change],
    target: _Prediction | _Function,
    mean: _Mean,
) -> bool:
    """Return whether the model reads a numeric column as codes for levels, and not as a number."""
    at_estimate = target.at(data.inner._theta)

    def predict(frame: pd.DataFrame) -> FloatArray:
        with hold_warnings():
            return at_estimate(target.prepare(frame))

    try:
        high, low, centre = map(predict, (slope.high, slope.low, data.frame))
    except ValueError:  # The model or an encoder knows only the values that it has seen.
        return True
    bend = mean(np.abs(high + low - 2 * centre)).sum()
    rise = mean(np.abs(high - low)).sum()
    if rise == 0:
        # A step such as age > 30 has no slope, but its levels still differ.
        return any(mean(np.abs(predict(level.high) - centre)).any() for level in levels)
    return bool(bend > 0.5 * rise or rise > 0.02 * (1 + mean(np.abs(centre)).sum()))
