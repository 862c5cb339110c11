"""Design matrices: intercepts, categorical covariates and collinearity.

A *term* is one column of a design matrix: ``intercept``, a numeric column's name, or
``column=level`` for a level of a categorical column other than its first, the base.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.numerics._types import FloatArray, IntArray

INTERCEPT = "intercept"


def _label(level: Any) -> str:
    whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return str(int(level) if whole else level)


def _encode(series: pd.Series) -> tuple[IntArray, list[str]]:
    """Return each row's level and the levels present, in the categories' or sorted order."""
    _frames.require_present(series)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        series = series.map(_label) if series.dtype == object else series
    codes, levels = pd.factorize(series, sort=True)
    return codes, [_label(level) for level in levels]


def _reject_two_spellings(series: pd.Series, codes: IntArray, labels: list[str]) -> None:
    first: dict[str, str] = {}
    for code, label in enumerate(labels):
        plain = unicodedata.normalize("NFKC", label).strip().casefold()
        if (other := first.setdefault(plain, label)) != label:
            _frames.require(
                series,
                codes != code,
                f"has another spelling of {other!r}",
                "Use .str.normalize('NFKC').str.strip().str.lower(); or .astype('category') if "
                "they really differ.",
            )


def learn_terms(X: pd.DataFrame, columns: Sequence[str], levels: dict[str, list[str]]) -> list[str]:
    """Return the terms that ``columns`` give, and record their categories in ``levels``."""
    terms = []
    for name in columns:
        series = _frames.get_column(X, name)
        if name == INTERCEPT:
            raise ValueError("Drop or rename the column 'intercept': intercepts are added for you.")
        text = _frames.is_text(series)
        if not (text or isinstance(series.dtype, pd.CategoricalDtype)):
            terms.append(name)
            continue
        if name not in levels:
            if text:
                _frames.reject_numbers_as_text(series)
            codes, levels[name] = _encode(series)
            if text:
                _reject_two_spellings(series, codes, levels[name])
        count = len(levels[name])
        if count == 1:
            raise ValueError(f"Column {name!r} is always {levels[name][0]!r}. Drop it.")
        if count > max(20, len(X) / 2):
            raise ValueError(
                f"Column {name!r} has {count:,} levels in {len(X):,} rows, so it looks like an id. "
                "Drop it, or list the covariates that you mean."
            )
        terms += [f"{name}={level}" for level in levels[name][1:]]
    if len(set(terms)) < len(terms):
        twice = next(term for term in terms if terms.count(term) > 1)
        raise ValueError(f"The covariate {twice!r} is listed twice. List it once.")
    return terms


def base_levels(levels: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return the base of each categorical column."""
    return {name: listed[0] for name, listed in levels.items()}


def design_matrix(
    X: pd.DataFrame,
    terms: Sequence[str],
    levels: Mapping[str, Sequence[str]],
    order: Literal["C", "F"] = "F",
) -> FloatArray:
    """Return the matrix with one column for each term."""
    check_memory(8.0 * len(X) * len(terms), "The design matrix", "Use fewer covariates or rows.")
    matrix = np.empty((len(X), len(terms)), order="F")
    dummies = {f"{name}={level}": (name, level) for name in levels for level in levels[name][1:]}
    encoded: dict[str, tuple[IntArray, list[str]]] = {}
    for j, term in enumerate(terms):
        # A model made from parameter values has only the term's name to go by.
        name, level = dummies.get(term) or term.partition("=")[::2]
        if term == INTERCEPT:
            matrix[:, j] = 1.0
        elif term not in dummies and (term in X.columns or name not in X.columns):
            matrix[:, j] = _frames.numeric(X, term)
        else:
            if name not in encoded:
                encoded[name] = _encode_known(_frames.get_column(X, name), levels.get(name))
            codes, present = encoded[name]
            matrix[:, j] = codes == (present.index(level) if level in present else -1)
    return np.asarray(matrix, order=order)


def _encode_known(series: pd.Series, known: Sequence[str] | None) -> tuple[IntArray, list[str]]:
    codes, present = _encode(series)
    if known is not None:
        seen = np.array([level in known for level in present])
        remedy = f"The levels at fit were {list(known)}. Merge rare levels before fitting."
        _frames.require(series, seen[codes], "has a level that fit did not see", remedy)
    return codes, present


def gram(matrix: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """Return the weighted sum of the rows' outer products, without copying a large matrix."""
    if weights is None or (weights == 1).all():
        return matrix.T @ matrix
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    for start in range(0, len(matrix), 32768):
        rows = slice(start, start + 32768)
        scaled = matrix[rows] * np.sqrt(weights[rows])[:, None]
        total += scaled.T @ scaled
    return total


def check_collinearity(moments: FloatArray, names: Sequence[str]) -> None:
    """Name the first covariate that the ones before it determine, given their second moments."""
    size = np.sqrt(np.diag(moments))
    for name, value in zip(names, size, strict=True):
        if value == 0:
            raise ValueError(f"{name} is not identified: its covariate is always zero. Drop it.")
    unit = moments / size[:, None] / size
    rest = unit.copy()
    for j, name in enumerate(names):
        if rest[j, j] < 1e-12:
            loadings = np.abs(np.linalg.solve(unit[:j, :j], unit[:j, j]))
            others = ", ".join(names[i] for i in range(j) if loadings[i] > 1e-5)
            raise ValueError(
                f"{name} is not identified: its covariate is collinear with {others}. Drop one of "
                "them; or, if it varies by less than a millionth of its mean, centre it."
            )
        rest -= np.outer(rest[j], rest[j]) / rest[j, j]
