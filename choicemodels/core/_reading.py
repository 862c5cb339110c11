"""How a model reads users' tables: columns by name, roles, covariates and design matrices."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from choicemodels.core import _frames
from choicemodels.core._containers import from_foreign
from choicemodels.core._design import INTERCEPT, check_width, design_matrix, learn_terms
from choicemodels.core._formula_syntax import formula_in, formula_usage
from choicemodels.core._formulas import Formula
from choicemodels.core._parameters import Parameter
from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray


class DataReader(BaseEstimator):
    """The part of a model that turns tables into arrays, by what its `Layout` records."""

    _roles: ClassVar[tuple[str, ...]] = ()
    """The arguments that name columns which are not covariates, besides ``cluster``."""

    _layout_type: ClassVar[type[Layout]] = Layout
    _layout: Layout

    def _read_X(self, X: Any) -> pd.DataFrame:
        """Check that the model is ready, and return ``X`` as a frame."""
        check_is_fitted(self)
        columns = self._layout.columns
        X = from_foreign(X)
        frame = _frames.as_frame(X, "X", columns)
        if columns is not None and not hasattr(X, "columns") and frame.shape[1] != len(columns):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(columns)} features as input. Pass the columns that fit saw."
            )
        return self._with_index_roles(frame)

    def _with_index_roles(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add as columns the levels of the index that are named for a role, such as ``unit``."""
        levels = [name for name in frame.index.names if isinstance(name, str) and name not in frame]
        if not levels:
            return frame
        roles = self._role_columns(frame)
        return frame.assign(**{n: frame.index.get_level_values(n) for n in levels if n in roles})

    def _read_data(self, X: Any, y: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return ``X`` and ``y`` as frames with the same index."""
        frame = self._read_X(X)
        return frame, self._read_y(X, y, frame)

    def _read_y(self, X: Any, y: Any, frame: pd.DataFrame) -> pd.DataFrame:
        known = self._layout.outcomes
        outcomes = _frames.as_frame(y, "y", known)
        _frames.check_aligned(X, y, "y")
        outcomes.index = frame.index
        if known and list(outcomes.columns) != known and set(outcomes.columns) == set(known):
            return outcomes[known]
        return outcomes

    def _column(self, X: pd.DataFrame, column: Any, argument: str) -> str:
        """Return the name of a column given by name, or by its position at `fit`."""
        return _frames.column_name(self._layout.columns or list(X.columns), column, argument)

    def _role_columns(self, X: pd.DataFrame) -> list[str]:
        """Return the columns that are not covariates unless they are listed as such."""
        return [
            self._column(X, column, role)
            for role in (*self._roles, "cluster")
            for column in _frames.as_list(getattr(self, role))
        ]

    def _feature_columns(
        self, X: pd.DataFrame, features: Any, block: str = "features"
    ) -> list[str]:
        """Return the columns that a list or a formula reads; None means all without a role."""
        if (formula := formula_in(features)) is not None:
            return formula_usage(formula).columns
        if features is not None:
            argument = f"The list of covariates for {block}"
            return [self._column(X, column, argument) for column in _frames.as_list(features)]
        roles = self._role_columns(X)
        if "Unnamed: 0" in X.columns and "Unnamed: 0" not in roles:
            raise ValueError(
                "Column 'Unnamed: 0' looks like row numbers from a CSV file, and would become "
                "a covariate. Read the file with index_col=0, or list the covariates."
            )
        return [name for name in X.columns if name not in roles]

    def _learn_terms(
        self, X: pd.DataFrame, block: str, features: Any, *, intercept: bool = True
    ) -> None:
        """Record a block's covariates at `fit`; None means every column without a role."""
        layout = self._layout
        if (text := formula_in(features)) is None:
            terms = learn_terms(X, self._feature_columns(X, features, block), layout.levels)
        else:
            if text not in layout.formulas:
                layout.formulas[text] = Formula.unlearnt(text)
                layout.formulas[text].learn(X)
            terms = list(layout.formulas[text].sources)
        layout.terms[block] = [INTERCEPT, *terms] if intercept else terms
        held = sum(name.startswith(f"{block}[") for name in self._fixed_names())
        check_width(block, len(layout.terms[block]) - held, len(X))

    def _fixed_names(self) -> list[str]:
        fixed = getattr(self, "fixed", None)
        return list(map(str, dict(fixed))) if isinstance(fixed, Mapping | pd.Series) else []

    def _term_columns(self, term: str) -> list[str]:
        """Return the columns of ``X`` that a term is computed from."""
        for formula in self._layout.formulas.values():
            if term in formula.sources:
                return formula.sources[term]
        for name, levels in self._layout.levels.items():
            if term in (f"{name}={level}" for level in levels):
                return [name]
        return [] if term == INTERCEPT else [term]

    def _terms(self, block: str) -> list[str]:
        """Return the names of the columns of a block's design matrix."""
        return self._layout.terms.get(block, [])

    def _coefficients(
        self, block: str, *, scale: float = 1.0, bare: bool = False
    ) -> list[Parameter]:
        """Return a block's parameters; with ``bare``, its intercept is named after the block."""
        return [
            Parameter(
                block if bare and t == INTERCEPT else f"{block}[{t}]", scale=scale, block=block
            )
            for t in self._terms(block)
        ]

    def _design(
        self, X: pd.DataFrame, terms: Sequence[str], order: Literal["C", "F"] = "F"
    ) -> FloatArray:
        """Return the matrix with a column for each term."""
        matrix = self._plain_design(X, terms, order)
        for j, term in enumerate(terms):
            if slopes := self._layout.residuals.get(term):
                matrix[:, j] -= self._plain_design(X, list(slopes)) @ list(slopes.values())
        return matrix

    def _plain_design(
        self, X: pd.DataFrame, terms: Sequence[str], order: Literal["C", "F"] = "F"
    ) -> FloatArray:
        computed: dict[str, pd.Series] = {}
        for formula in self._layout.formulas.values():
            # A formula of a model made from values has no record of its terms.
            wanted = [t for t in terms if t in formula.sources or not formula.sources]
            if any(t != INTERCEPT and t not in computed and t not in X.columns for t in wanted):
                computed |= dict(formula.evaluate(X).items())
        return design_matrix(X, terms, self._layout.levels, order, computed)

    def _designs(self, X: pd.DataFrame, *blocks: str) -> dict[str, FloatArray]:
        """Return the design matrix of each block; blocks with the same terms share one."""
        built: dict[tuple[str, ...], FloatArray] = {}
        for terms in dict.fromkeys(tuple(self._terms(block)) for block in blocks):
            built[terms] = self._design(X, terms)
        return {block: built[tuple(self._terms(block))] for block in blocks}
