"""Design matrices: intercepts, categorical covariates and collinearity.

A *term* is one column of a design matrix: ``intercept``, a numeric column's name, or
``column=level`` for a level of a categorical column other than its first, the base.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.core._warnings import warn
from choicemodels.numerics._types import FloatArray, IntArray

INTERCEPT = "intercept"


def _label(level: Any) -> str:
    whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return str(int(level) if whole else level)


def _encode(series: pd.Series) -> tuple[IntArray, list[str]]:
    """Return each row's level and the levels present, in the categories' or sorted order."""
    _frames.require_present(series)
    if series.dtype == object and pd.api.types.infer_dtype(series) != "string":
        series = series.map(_label)
    codes, levels = pd.factorize(series, sort=True)
    return codes, [_label(level) for level in levels]


def other_spellings(labels: Sequence[str]) -> dict[int, str]:
    """Map the position of each label that respells an earlier one to that earlier label."""
    first: dict[str, str] = {}
    found = {}
    for code, label in enumerate(labels):
        plain = unicodedata.normalize("NFKC", label).strip().casefold()
        if (other := first.setdefault(plain, label)) != label:
            found[code] = other
    return found


def learn_levels(series: pd.Series) -> list[str]:
    """Return the levels of a text or categorical covariate, once they seem to be meant as such."""
    text = _frames.is_text(series)
    if text:
        _frames.reject_numbers_as_text(series)
    codes, labels = _encode(series)
    if text:
        for code, other in other_spellings(labels).items():
            _frames.require(
                series,
                codes != code,
                f"has another spelling of {other!r}",
                "Use .str.normalize('NFKC').str.strip().str.lower(); or .astype('category') if "
                "they really differ.",
            )
    if len(labels) == 1:
        raise ValueError(f"Column {series.name!r} is always {labels[0]!r}. Drop it.")
    if len(labels) > max(20, len(series) / 2):
        raise ValueError(
            f"Column {series.name!r} has {len(labels):,} levels in {len(series):,} rows, so it "
            "looks like an id. Drop it, or list the covariates that you mean."
        )
    _notice_labelled_number(series, codes, labels)
    return labels


def _notice_labelled_number(series: pd.Series, codes: IntArray, labels: list[str]) -> None:
    """Warn of a number that became a category because some of its values have labels."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return
    words = np.array([not _frames.looks_like_number(label) for label in labels])
    # Stata's labels leave the other values as numbers; text of digits was made a category by hand.
    raw = sum(not isinstance(level, str) for level in series.dtype.categories)
    if words.any() and (raw >= 2 or words.sum() <= len(labels) / 5):
        rows = _frames.describe_rows(series, words[codes], "mixes numbers with a label")
        warn(
            f"{rows} It is read as a category, with a dummy for each of {len(labels) - 1} levels. "
            "If it is a number whose codes for missing values have labels, read the file with "
            "convert_categoricals=False and recode them."
        )


def learn_terms(X: pd.DataFrame, columns: Sequence[str], levels: dict[str, list[str]]) -> list[str]:
    """Return the terms that ``columns`` give, and record their categories in ``levels``."""
    terms = []
    for name in columns:
        series = _frames.get_column(X, name)
        if name == INTERCEPT:
            raise ValueError("Drop or rename the column 'intercept': intercepts are added for you.")
        if not _frames.is_categorical(series):
            terms.append(name)
            continue
        if name not in levels:
            levels[name] = learn_levels(series)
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
    computed: Mapping[str, Any] | None = None,
) -> FloatArray:
    """Return the matrix with one column for each term; formulas have ``computed`` some."""
    check_memory(8.0 * len(X) * len(terms), "The design matrix", "Use fewer covariates or rows.")
    matrix = np.empty((len(X), len(terms)), order="F")
    dummies = {f"{name}={level}": (name, level) for name in levels for level in levels[name][1:]}
    encoded: dict[str, tuple[IntArray, list[str]]] = {}
    for j, term in enumerate(terms):
        # A model made from parameter values has only the term's name to go by.
        name, level = dummies.get(term) or term.partition("=")[::2]
        if term == INTERCEPT:
            matrix[:, j] = 1.0
        elif computed and term in computed:
            matrix[:, j] = computed[term]
        elif term not in dummies and (term in X.columns or name not in X.columns):
            matrix[:, j] = _frames.numeric(X, term)
        else:
            if name not in encoded:
                encoded[name] = read_levels(_frames.get_column(X, name), levels.get(name))
            codes, present = encoded[name]
            matrix[:, j] = codes == (present.index(level) if level in present else -1)
    return np.asarray(matrix, order=order)


def read_levels(series: pd.Series, known: Sequence[str] | None) -> tuple[IntArray, list[str]]:
    """Return each row's level and the levels present, which must be among those ``known``."""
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


def check_width(block: str, n_coefficients: int, n_rows: int) -> None:
    """Refuse more coefficients than rows, before anything of that size is computed."""
    if n_coefficients > max(n_rows, 50):
        raise ValueError(
            f"{block} has {n_coefficients:,} coefficients but there are only {n_rows:,} rows, so "
            "the covariates are collinear and not identified. List fewer covariates."
        )


def check_collinearity(moments: FloatArray, names: Sequence[str]) -> None:
    """Name the first covariate that the ones before it determine, given their second moments."""
    size = np.sqrt(np.diag(moments))
    for name, value in zip(names, size, strict=True):
        if value == 0:
            raise ValueError(f"{name} is not identified: its covariate is always zero. Drop it.")
    unit = moments / size[:, None] / size
    # The square of each pivot is the share of a covariate that those before it leave unexplained.
    factor, failed_at = lapack.dpotrf(unit, lower=1)
    for j, name in enumerate(names):
        if j + 1 == failed_at or factor[j, j] ** 2 < 1e-12:
            loadings = np.abs(np.linalg.solve(unit[:j, :j], unit[:j, j]))
            others = ", ".join(names[i] for i in range(j) if loadings[i] > 1e-5)
            raise ValueError(
                f"{name} is not identified: its covariate is collinear with {others}. Drop one of "
                "them; or, if it varies by less than a millionth of its mean, centre it."
            )
