"""Covariates from a formula, through formulaic: learning it at `fit`, and applying it later."""

import copy
import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._design import learn_levels, read_levels
from choicemodels.core._formula_syntax import (
    NUMPY_FUNCTIONS,
    factor_usage,
    find_function,
    formula_usage,
    parse,
)

# The most numbers that `reusing_terms` keeps.
_MOST_KEPT = 5e7

_kept: ContextVar[dict[bytes, pd.DataFrame] | None] = ContextVar("kept_terms", default=None)


@contextmanager
def reusing_terms() -> Iterator[None]:
    """Evaluate a formula once on the same data, for work that predicts at many parameter values."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


@dataclass
class Formula:
    """A formula, and what it learnt from the training data, as plain data.

    Attributes
    ----------
    text : str
        As the user wrote it.
    sources : dict
        For each term that it gives, the columns that the term reads. Empty until it is learnt.
    levels : dict
        The levels of the text and categorical columns that it reads.
    categories : dict
        The levels of each categorical factor, such as ``C(year)``.
    transforms : dict
        formulaic's state: the knots of splines, the means of centred columns and the like.
    functions : dict
        The user's own functions that it calls.
    """

    text: str
    sources: dict[str, list[str]] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    categories: dict[str, list[Any]] = field(default_factory=dict)
    transforms: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)

    @classmethod
    def unlearnt(cls, text: str) -> "Formula":
        """Return a formula that has seen no data, with the user's functions that it calls."""
        names = formula_usage(text).functions
        return cls(text, functions={name: find_function(name) for name in names})

    def learn(self, X: pd.DataFrame) -> None:
        """Record the terms, levels and knots that the training data give."""
        if not any(str(term) == "1" for term in parse(self.text)):
            raise ValueError(
                f"The formula {self.text!r} removes the intercept, which the model decides on. "
                "Leave out the 0 or -1; to do without an intercept, hold it at zero with fixed=."
            )
        for name in formula_usage(self.text).columns:
            if _frames.is_categorical(column := _frames.get_column(X, name)):
                self.levels[name] = learn_levels(column)
        spec = self._materialise(X).model_spec
        self.transforms = copy.deepcopy(dict(spec.transform_state))
        self.categories = {
            factor: list(state["categories"])
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        for term, positions in spec.term_indices.items():
            read = [name for factor in term.factors for name in factor_usage(factor).columns]
            if str(term) != "1":
                self.sources |= {spec.column_names[j]: list(dict.fromkeys(read)) for j in positions}

    def evaluate(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return a column for each term."""
        if (kept := _kept.get()) is None:
            return self._evaluate(X)
        key = self._fingerprint(X)
        if key in kept:
            return kept[key].set_axis(X.index)
        values = self._evaluate(X)
        if (len(kept) + 1) * values.size <= _MOST_KEPT:
            kept[key] = values
        return values

    def _fingerprint(self, X: pd.DataFrame) -> bytes:
        """Digest the formula, what it has learnt, and the columns that it reads."""
        learnt = pickle.dumps((self.text, len(X), self.levels, self.categories, self.transforms))
        digest = hashlib.sha256(learnt + repr(self.functions).encode())
        for name in formula_usage(self.text).columns:
            digest.update(pickle.dumps(_frames.get_column(X, name).array))
        return digest.digest()

    def _evaluate(self, X: pd.DataFrame) -> pd.DataFrame:
        matrix = self._materialise(X)
        if not self.sources and any(matrix.model_spec.transform_state.values()):
            raise ValueError(
                f"The formula {self.text!r} learns knots or means from the data, so it needs fit. "
                "Change a fitted model's values with with_params, or compute the terms as columns."
            )
        values = pd.DataFrame(np.asarray(matrix, dtype=float), X.index, list(matrix.columns))
        if not np.isfinite(values.to_numpy()).all():
            for term in values:
                remedy = "Look for the log of a number that is not positive, or a division by zero."
                # An infinity, so that missing="drop" does not take this for a missing value.
                column = values[term].fillna(np.inf)
                _frames.require(column, np.isfinite(column.to_numpy()), "is not finite", remedy)
        return values

    def _materialise(self, X: pd.DataFrame) -> Any:
        from formulaic import ModelSpec
        from formulaic.errors import FormulaicError
        from formulaic.parser.types import Factor

        usage = formula_usage(self.text)
        if unknown := set(usage.functions) - set(self.functions):
            raise ValueError(f"The formula {self.text!r} calls {sorted(unknown)}, which it lacks.")
        data = {name: self._read(X, name) for name in usage.columns}
        spec = ModelSpec(
            formula=parse(self.text),
            na_action="ignore",
            output="pandas",
            transform_state=copy.deepcopy(self.transforms),
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})
                for factor, levels in self.categories.items()
            },
        )
        self._require_known_categories(X, data)
        frame = pd.DataFrame(data, pd.RangeIndex(len(X)))
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(frame, context=_context(self.functions))
        except FormulaicError as error:
            raise ValueError(f"Cannot evaluate the formula {self.text!r}: {error}") from error

    def _read(self, X: pd.DataFrame, name: str) -> Any:
        """Return a column as levels, or as floats, in which powers cannot overflow."""
        column = _frames.get_column(X, name)
        if name in self.levels or (not self.sources and _frames.is_categorical(column)):
            known = self.levels.get(name)
            codes, present = read_levels(column, known)
            return pd.Categorical.from_codes(codes, present).set_categories(known or present)
        return _frames.numeric(X, name)

    def _require_known_categories(self, X: pd.DataFrame, data: Mapping[str, Any]) -> None:
        """Refuse a new value of a numeric column in ``C``, which formulaic would give no dummy."""
        for factor, known in self.categories.items():
            name = factor.removeprefix("C(").removesuffix(")").partition(",")[0].strip("`")
            if name in data and name not in self.levels:
                seen = np.isin(data[name], np.array(known, dtype=float))
                remedy = f"The levels at fit were {known}. Merge rare levels before fitting."
                column = _frames.get_column(X, name)
                _frames.require(column, seen, "has a level that fit did not see", remedy)


def _context(functions: Mapping[str, Callable[..., Any]]) -> dict[str, Any]:
    """Return the names that a formula can call, beside formulaic's own."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    def categorical(data: Any, *args: Any, **options: Any) -> Any:
        """Name whole-numbered levels ``2001`` and not ``2001.0``."""
        if getattr(data, "dtype", None) == np.float64 and (data % 1 == 0).all():
            data = data.astype(np.int64)
        return TRANSFORMS["C"](data, *args, **options)

    @stateful_transform
    def spline(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        """Continue a spline past the training data's range, which a held-out fold may exceed."""
        options = {"extrapolation": "extend", **options}
        return TRANSFORMS["bs"](data, *args, _state=_state, **options)

    context: dict[str, Any] = {name: getattr(np, name) for name in NUMPY_FUNCTIONS}
    context |= {"np": SimpleNamespace(**context), "C": categorical, "bs": spline}
    for name, function in functions.items():
        *modules, last = name.split(".")
        scope = context
        for module in modules:
            scope = vars(scope.setdefault(module, SimpleNamespace()))
        scope[last] = function
    return context
