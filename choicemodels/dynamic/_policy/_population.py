"""Whom a counterfactual is about: rows of states, with their weights and their types."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core import _frames
from choicemodels.core._weights import check_weights, weight_column
from choicemodels.dynamic._estimation._pseudo_likelihood import posterior_types
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._types import FloatArray, IntArray


@dataclass(frozen=True)
class Population:
    """Some rows of states.

    Attributes
    ----------
    rows : pandas.DataFrame
        The state columns.
    weights : sparse array of shape (groups, rows)
        Each group's weights on the rows. Without groups there is one.
    mix : callable
        From the parameters to each row's weight on each type, which broadcasts to (types, rows).
    rows_in_unit : ndarray or int
        The number of rows that each row's unit has.
    """

    rows: pd.DataFrame
    weights: sparse.csr_array
    mix: Callable[[FloatArray], FloatArray]
    rows_in_unit: IntArray | int = 1

    def masses(self, theta: FloatArray, placed: sparse.csr_array) -> list[sparse.csr_array]:
        """Return each type's part of each group, by state, given each row's states."""
        return [(self.weights * own).tocsr() @ placed for own in self.mix(theta)]

    def starts(self, theta: FloatArray, placed: sparse.csr_array) -> tuple[FloatArray, FloatArray]:
        """Return the types' shares and their distributions over the states, without groups."""
        mass = np.array([one.toarray()[0] for one in self.masses(theta, placed)])
        shares = mass.sum(axis=1)
        # A type that nobody has is shown as if it were spread like everyone.
        mass[shares == 0] = mass.sum(axis=0)
        return shares, mass / mass.sum(axis=1, keepdims=True)


def training_population(model: Any) -> Population | None:
    """Return the training rows, if the model remembers them."""
    layout = model._layout
    if layout.states is None:
        return None
    rows = pd.DataFrame(layout.states)
    ones = sparse.csr_array(np.ones((1, len(rows))))
    return Population(rows, ones, partial(_by_frequency, model._engine.types, layout.frequencies))


def read_population(model: Any, X: Any, sample_weight: Any, types: Any = None) -> Population:
    """Return the rows of ``X``, with the prior types or with a table of them by unit."""
    frame = model._read_X(X)
    column = weight_column(X, frame, sample_weight)
    if model.missing == "drop":
        used = [_frames.get_column(frame, name) for name in model._engine.layout.names]
        complete = np.all([values.notna() for values in used], axis=0)
        if not complete.any():
            raise ValueError("Every row of X has a missing state.")
        frame = frame[complete]
        column = None if column is None else column[complete]
    column = check_weights(column)
    by_row = np.ones(len(frame)) if column is None else column.to_numpy()
    weights = sparse.csr_array(by_row[None] / by_row.sum())
    if types is not None:
        return Population(frame, weights, partial(_constant, _read_types(model, frame, types)))
    design = model._engine.row_design(frame)
    return Population(frame, weights, partial(_by_prior, model._engine.types, design))


def by_posterior(sample: MixtureSample, theta: FloatArray) -> FloatArray:
    """Return each row's type probabilities, given all of its unit's choices."""
    posterior = posterior_types(sample.by_type(theta), sample.shares(theta))[0]
    return posterior[:, sample.unit_of_row]


def _by_prior(types: Types, design: FloatArray | None, theta: FloatArray) -> FloatArray:
    return types.shares_at(theta, design).reshape(types.n, -1)


def _by_frequency(types: Types, frequencies: FloatArray, theta: FloatArray) -> FloatArray:
    return types.shares(theta)[:, None] * frequencies


def _constant(mix: FloatArray, theta: FloatArray) -> FloatArray:
    return mix


def _read_types(model: Any, frame: pd.DataFrame, table: Any) -> FloatArray:
    """Look up each row's unit in a table of type probabilities."""
    labels: Sequence[str] = model._engine.types.labels
    if not isinstance(table, pd.DataFrame) or set(table.columns) != set(labels):
        raise ValueError(
            f"types must be a DataFrame with a row for each unit and the columns {labels}, such "
            "as posterior_ or the result of posterior_types."
        )
    if table.index.has_duplicates:
        raise ValueError("types has several rows for one unit. Keep one.")
    if model.unit is None:
        units = pd.Series(frame.index, frame.index, name="index")
    else:
        units = _frames.get_column(frame, model._column(frame, model.unit, "unit"))
    position = table.index.get_indexer(units)
    remedy = "Give a row for each unit of X: posterior_types(X, y) makes them."
    _frames.require(units, position >= 0, "has a unit that types lacks", remedy)
    p = table[labels].to_numpy(dtype=float)[position]
    valid = (p >= 0).all(axis=1) & (np.abs(p.sum(axis=1) - 1) < 1e-6)
    fault = "has a unit whose probabilities in types do not sum to one"
    _frames.require(units, valid, fault, "Divide each row by its sum.")
    return p.T
