"""Checks of fit: the share of each cell along the covariates.

The rows are grouped by each covariate in turn, by its values or its fifths. In each group a cell's
share is compared with its mean probability.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.binary._model._base import BinaryModel
from choicemodels.binary._model._cells import BLOCKS, possible_cells
from choicemodels.core import _frames
from choicemodels.core._design import INTERCEPT
from choicemodels.core._fit_checks import CheckData, FitCheck, Totals
from choicemodels.core._problem import Problem
from choicemodels.numerics._types import FloatArray, IntArray

# This many rows show any gap that matters. Of more, only a share of the units is checked.
_ENOUGH_ROWS = 8000
_FEWEST_UNITS = 500
_SMALLEST_SHARE = 0.05
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_MOST_LEVELS = 20
# The derivative of the totals reads at most this many products of a row, a group and a parameter.
_SLOPE_WORK = 4e6


@dataclass(frozen=True)
class Grouping:
    """A division of the rows: each one's group, the groups' names, and the remedy for a misfit."""

    codes: IntArray
    names: list[str]
    advice: str


@dataclass(frozen=True)
class CheckedRows:
    """The rows that the checks read, with each one's unit and weight."""

    X: pd.DataFrame
    y: pd.DataFrame
    unit: IntArray
    weights: FloatArray
    is_whole: bool

    @classmethod
    def of(cls, data: CheckData) -> "CheckedRows":
        """Take all the rows, or those of evenly spread units in a large sample."""
        problem = data.problem
        unit = problem.sample.unit_of_row
        if unit is None:
            unit = np.arange(len(data.X))
        n_units = problem.sample.n_units
        share = max(_ENOUGH_ROWS / len(unit), _FEWEST_UNITS / n_units, _SMALLEST_SHARE)
        if share > 0.8:
            return cls(data.X, data.y, unit, problem.weights[unit], True)
        # Steps of the golden ratio are even, and in step with no pattern in the units' order.
        chosen = np.zeros(n_units, bool)
        steps = np.arange(round(share * n_units)) * _GOLDEN_RATIO % 1
        chosen[(steps * n_units).astype(np.intp)] = True
        rows = np.flatnonzero(chosen[unit])
        unit = unit[rows]
        return cls(data.X.iloc[rows], data.y.iloc[rows], unit, problem.weights[unit], False)

    def take(self, rows: IntArray) -> "CheckedRows":
        """Return some of the rows."""
        X, y = self.X.iloc[rows], self.y.iloc[rows]
        return CheckedRows(X, y, self.unit[rows], self.weights[rows], False)


@dataclass(frozen=True)
class Expectation:
    """What a model expects in the checked rows.

    Attributes
    ----------
    probabilities : ndarray
        A row for each of them, and a column for each of the four cells.
    slopes : callable
        Takes a cell and some rows, and returns the probabilities' derivatives by ``theta``.
    exact : bool
        Whether those are exact, and not estimates that hold only on average.
    """

    probabilities: FloatArray
    slopes: Callable[[int, slice], FloatArray]
    exact: bool

    @classmethod
    def from_scores(
        cls, probabilities: FloatArray, cell: IntArray, scores: Callable[[slice], FloatArray]
    ) -> "Expectation":
        """Use that a derivative is the covariance of the residual with its unit's score."""

        def slopes(which: int, rows: slice) -> FloatArray:
            return ((cell[rows] == which) - probabilities[rows, which])[:, None] * scores(rows)

        return cls(probabilities, slopes, False)


def _source_columns(model: BinaryModel, X: pd.DataFrame, block: str) -> list[str]:
    terms = [term for term in model._terms(block) if term != INTERCEPT]
    return [name for term in terms for name in model._source_columns(X, term)]


def covariate_groupings(model: BinaryModel, rows: CheckedRows) -> list[Grouping]:
    """Group the rows by each column that the model's covariates are made from."""
    by_block = {block: _source_columns(model, rows.X, block) for block in BLOCKS}
    columns = dict.fromkeys(name for names in by_block.values() for name in names)
    groupings = []
    for name in columns:
        advice = f"Let {name!r} enter more flexibly, with a power, a spline or an interaction"
        if model._n_outcomes == 2:
            advice += ", or let rho vary with it through rho_features"
            if (name in by_block["beta_1"]) != (name in by_block["beta_2"]):
                advice = f"Put {name!r} in both features_1 and features_2. {advice}"
        codes, labels = _groups(rows.X[name], rows.weights)
        if 1 < len(labels) <= _MOST_LEVELS:
            groupings.append(Grouping(codes, [f"{name} {label}" for label in labels], f"{advice}."))
    return groupings


def lag_grouping(model: BinaryModel, rows: CheckedRows) -> Grouping:
    """Group the rows by their lagged outcomes."""
    return Grouping(
        np.searchsorted(possible_cells(model._n_outcomes), model._lagged_cells(rows.X)),
        [f"after ({label})" for label in model._cell_names()],
        "The lags act jointly, or differently between units: try gamma_features.",
    )


def _groups(column: pd.Series, weights: FloatArray) -> tuple[IntArray, list[str]]:
    """Return each row's level, or its fifth of a numeric column, with their descriptions."""
    if _frames.is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = pd.factorize(column, sort=True)
        return codes, [f"= {level}" for level in levels]
    values = column.to_numpy(dtype=float)
    some = slice(None, None, len(values) // 2000 + 1)
    order = np.argsort(values[some])
    ranked = values[some][order]
    levels = ranked[np.append(True, ranked[1:] > ranked[:-1])]
    if len(levels) <= 5 and np.isin(values, levels).all():
        return np.searchsorted(levels, values), [f"= {level:.10g}" for level in levels]
    shares = np.cumsum(weights[some][order])
    edges = np.unique(ranked[np.searchsorted(shares, shares[-1] * np.arange(1, 5) / 5)])
    codes = np.zeros(len(values), np.int8)
    for edge in edges:
        codes += values > edge
    shown = [f"{edge:.4g}" for edge in edges]
    if len(set(shown)) < len(shown):
        shown = [repr(float(edge)) for edge in edges]
    inner = [f"in ({low}, {high}]" for low, high in zip(shown, shown[1:], strict=False)]
    return codes, [f"<= {shown[0]}", *inner, f"> {shown[-1]}"]


def cell_checks(
    model: BinaryModel,
    data: CheckData,
    rows: CheckedRows,
    groupings: Sequence[Grouping],
    expectation: Expectation,
) -> list[FitCheck]:
    """Compare each cell's share with its probability, in every group."""
    if not groupings:
        groupings = [Grouping(np.zeros(len(rows.X), np.int8), ["all rows"], "Add covariates.")]
    # The share of a single outcome's zeros says nothing new.
    cells = [0, 1, 2, 3] if model._n_outcomes == 2 else [2]
    labels = model._cell_names()[-len(cells) :]
    observed = (model._observed_cells(rows.y)[:, None] == cells).astype(float)
    members = _membership(groupings)
    expected = expectation.probabilities[:, cells]
    totals = _totals(data.problem, rows, groupings, members, observed, expected)

    stride = int(members.nnz * len(data.theta) // _SLOPE_WORK) + 1
    if data.efficient and not (expectation.exact and rows.is_whole and stride == 1):
        # Estimation shrinks the gaps. Without an exact allowance for it the test is conservative.
        data = replace(data, root=data.root[:, :0])

    def slope() -> FloatArray:
        some = slice(None, None, stride)
        weighted = stride * rows.weights[some, None]
        by_cell = [members[some].T @ (weighted * expectation.slopes(cell, some)) for cell in cells]
        return np.stack(by_cell, axis=1).reshape(-1, len(data.theta))

    advice = {
        f"share of ({label}), {name}": grouping.advice
        for grouping in groupings
        for name in grouping.names
        for label in labels
    }
    checks = data.test(list(advice), totals, slope=slope)
    return [replace(check, advice=advice[check.name]) for check in checks]


def _membership(groupings: Sequence[Grouping]) -> sparse.csr_array:
    """Return a 0/1 matrix with a row for each checked row and a column for each group."""
    firsts = np.cumsum([0, *(len(grouping.names) for grouping in groupings)], dtype=np.int32)
    columns = np.column_stack([grouping.codes for grouping in groupings]) + firsts[:-1]
    starts = np.arange(0, columns.size + 1, len(groupings))
    entries = (np.ones(columns.size), columns.ravel(), starts)
    return sparse.csr_array(entries, shape=(len(columns), firsts[-1]))


def _totals(
    problem: Problem,
    rows: CheckedRows,
    groupings: Sequence[Grouping],
    members: sparse.csr_array,
    observed: FloatArray,
    expected: FloatArray,
) -> Totals:
    """Return the sums by group and cell, flattened."""
    weights = rows.weights[:, None]
    # A frequency weight repeats a row, and a sampling weight scales it.
    repeats = weights**2 if problem.sampling else weights
    residual = observed - expected
    exposure = members.T @ weights
    seen = members.T @ (weights * observed)
    predicted = members.T @ (weights * expected)
    # The sample's variance is too small where a rare cell happens to be absent, and the model's
    # where it happens to be frequent. The larger is safe in both tails.
    squares = members.T @ (repeats * residual**2)
    variance = np.maximum(squares, members.T @ (repeats * expected * (1 - expected)))
    df = np.inf
    if problem.clusters is not None or problem.sample.unit_of_row is not None:
        owner, scale, count = independent_groups(problem, rows.unit)
        between = np.vstack(list(_squared_sums(groupings, owner, scale[:, None] * residual)))
        # Both are raised by the design effect, which a cell that is absent would otherwise escape.
        between *= count / max(count - 1, 1)
        variance = variance * np.maximum(between / np.maximum(squares, 1e-300), 1.0)
        df = count - 1
    middle = np.clip((seen + predicted) / np.maximum(2 * exposure, 1e-300), 0.0, 1.0)
    spread = np.sqrt(middle * (1 - middle))
    exposure = np.broadcast_to(exposure, seen.shape)
    return Totals(
        seen.ravel(), predicted.ravel(), exposure.ravel(), variance.ravel(), spread.ravel(), df
    )


def independent_groups(problem: Problem, unit: IntArray) -> tuple[IntArray, FloatArray, float]:
    """Return the cluster or unit of some observations, their factors in its sum, and the count."""
    weights = problem.weights[unit]
    owner = pd.factorize(unit if problem.clusters is None else problem.clusters[unit])[0]
    if problem.clusters is not None or problem.sampling:
        return owner, weights, float(owner.max() + 1)
    # A unit that stands for w independent ones adds w times its square.
    count = float((weights / np.bincount(owner)[owner]).sum())
    return owner, np.sqrt(weights), count


def _squared_sums(
    groupings: Sequence[Grouping], owner: IntArray, values: FloatArray
) -> Iterator[FloatArray]:
    """Yield for each grouping the squares of its owners' sums, added up by group and cell."""
    n_owners = int(owner.max()) + 1
    columns = np.ascontiguousarray(values.T)
    for grouping in groupings:
        size = len(grouping.names)
        place = grouping.codes.astype(np.intp) * n_owners + owner
        sums = np.array([np.bincount(place, column, size * n_owners) for column in columns])
        sums = sums.reshape(len(columns), size, n_owners)
        yield np.einsum("cgo,cgo->gc", sums, sums)
