"""An estimator's fitted state as typed records, and the one migration from earlier releases.

Saved files and pickles hold the same plain form of the state, in which a record is a dict of its
fields. So a record's class can move or gain a field with a default, and old files still open.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal

import pandas as pd

from choicemodels.core._formulas import Formula

FORMAT_VERSION = 2
VERSION_KEY = "_format_version"

Status = Literal["fixed", "at bound", "not identified"]
State = dict[str, Any]


@dataclass
class Layout:
    """What a model learnt from the data besides its parameters; a family adds its own fields.

    Attributes
    ----------
    columns, outcomes : list of str, or None
        The columns of ``X`` and of ``y`` at `fit`; None for a model made from values.
    named : bool
        Whether ``X`` came with column names.
    terms : dict
        The columns of each block's design matrix.
    levels : dict
        The levels of each categorical covariate, with the base first.
    formulas : dict
        What each formula learnt, by its text.
    residuals : dict
        Only while a fit runs: the terms that are replaced to keep it well conditioned.
    """

    columns: list[str] | None = None
    outcomes: list[str] | None = None
    named: bool = False
    terms: dict[str, list[str]] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    formulas: dict[str, Formula] = field(default_factory=dict)
    residuals: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass
class Report:
    """What is known about how the estimates were obtained.

    Attributes
    ----------
    facts, notes
        Labelled lines for the head of the summary, and sentences for its foot.
    status : dict
        Why a parameter has no standard error.
    n_units : float
        The sum of the weights of the units used.
    n_incomplete : int
        The number of rows left out for missing values.
    cov_type : str or None
        The kind of covariance in ``cov_``.
    ties : list of list of str
        The groups of parameters that share one value.
    unbounded : bool
        Whether the likelihood grows without limit, so that its value ranks nothing.
    """

    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    status: dict[str, Status] = field(default_factory=dict)
    n_units: float = float("nan")
    n_incomplete: int = 0
    cov_type: str | None = None
    ties: list[list[str]] = field(default_factory=list)
    unbounded: bool = False


def no_checks() -> pd.DataFrame:
    """Return the table of checks of a model that has run none."""
    return _empty_checks().copy()


@cache
def _empty_checks() -> pd.DataFrame:
    """Building a frame takes a noticeable part of a small fit, and copying one does not."""
    dtypes = {"observed": float, "expected": float, "p_value": float, "flagged": bool}
    index = pd.Index([], dtype=object, name="check")
    return pd.DataFrame({name: pd.Series([], index, dtype) for name, dtype in dtypes.items()})


def to_plain(state: Mapping[str, Any]) -> State:
    """Return an estimator's attributes with each record as a dict of its fields."""
    plain = dict(state)
    for name, value in state.items():
        if isinstance(value, Layout | Report):
            plain[name] = dict(vars(value))
        if isinstance(value, Layout):
            plain[name]["formulas"] = [dict(vars(formula)) for formula in value.formulas.values()]
    return plain


def from_plain(model: Any, stored: Mapping[str, Any]) -> State:
    """Return the attributes of ``model`` from what any release stored of it."""
    state = dict(stored)
    version = state.pop(VERSION_KEY, 1)
    for old in range(version, FORMAT_VERSION):
        _MIGRATIONS[old](state)
        model._migrate(state, old)
    for name, default in _defaults(model).items():
        if name not in vars(model):
            state.setdefault(name, default)
    for name, cls in (("_layout", model._layout_type), ("_report", Report)):
        if name in state:
            record = cls()
            vars(record).update(state[name])
            state[name] = record
    if (layout := state.get("_layout")) is not None:
        layout.formulas = {fields["text"]: Formula(**fields) for fields in layout.formulas}
    return state


def _defaults(model: Any) -> State:
    """Return the arguments' defaults, for those that the writing release did not have."""
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    return {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}


def _from_version_1(state: State) -> None:
    """Version 1 ran no checks of fit."""
    if "params_" in state:
        state["fit_checks_"] = no_checks()


_MIGRATIONS: dict[int, Callable[[State], None]] = {1: _from_version_1}
