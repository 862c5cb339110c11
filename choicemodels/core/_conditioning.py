"""Fitting covariates that are nearly collinear only because of how they are written.

The cube of a calendar year differs from a combination of the year and its square in the ninth
digit, so a Hessian in that basis is all rounding. During a fit such a term is replaced by what is
left of it after a regression on the terms before it. That is the same model, and afterwards the
coefficients are changed back.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.linalg import lapack

from choicemodels.core._parameters import Parameter
from choicemodels.numerics._types import BoolArray, FloatArray

# For each replaced term, the coefficients of the terms that are taken out of it.
Residuals = dict[str, dict[str, float]]

# A term is replaced if the others leave less than this share of its size unexplained.
_POORLY_CONDITIONED = 1e-4
# Below these shares what is left is rounding, in double and in single precision.
_ROUNDING, _SINGLE_ROUNDING = 1e-11, 1e-6


def is_poorly_conditioned(moments: FloatArray) -> bool:
    """Return whether a block's second moments are close to singular."""
    size = np.sqrt(np.diag(moments))
    if len(size) < 2 or not size.all():
        return False
    factor, failed = lapack.dpotrf(moments / size[:, None] / size, lower=1)
    return bool(failed or np.diag(factor).min() < _POORLY_CONDITIONED)


def find_residuals(
    blocks: Mapping[str, Sequence[str]], design: Callable[[Sequence[str]], FloatArray]
) -> Residuals:
    """Choose the terms to replace, given each block's terms that are free to change."""
    residuals: Residuals = {}
    for terms in blocks.values():
        matrix = design(terms)
        size = np.linalg.norm(matrix, axis=0)
        if len(matrix) < len(terms) or not size.all():
            continue
        left = np.abs(np.diag(np.linalg.qr(matrix / size, mode="r")))
        if left.min() < (_SINGLE_ROUNDING if _was_single(matrix) else _ROUNDING):
            return {}  # Truly collinear, which is refused by name.
        for j in np.flatnonzero(left < _POORLY_CONDITIONED).tolist():
            # A term is one column wherever it appears, so each of its blocks needs the others.
            homes = [others for others in blocks.values() if terms[j] in others]
            earlier = [k for k in range(j) if all(terms[k] in others for others in homes)]
            unit = matrix[:, earlier] / size[earlier]
            slopes = np.linalg.lstsq(unit, matrix[:, j], rcond=1e-15)[0] / size[earlier]
            residuals.setdefault(
                terms[j], {terms[k]: float(b) for k, b in zip(earlier, slopes, strict=True)}
            )
    return residuals


def _was_single(matrix: FloatArray) -> bool:
    """Return whether a column of fractions seems to have been stored in single precision."""
    sample = matrix[:1000]
    exact = (sample.astype(np.float32) == sample).all(axis=0)
    return bool((exact & (sample * 64 % 1 != 0).any(axis=0)).any())


def to_original_basis(parameters: Sequence[Parameter], residuals: Residuals) -> FloatArray:
    """Return the matrix that turns coefficients of residuals into those of the user's terms."""
    position = {block_and_term(p): j for j, p in enumerate(parameters)}
    change = np.eye(len(parameters))
    for (block, term), j in position.items():
        for other, slope in residuals.get(term, {}).items():
            if (block, other) in position:
                change[position[block, other], j] -= slope
    return change


def block_and_term(parameter: Parameter) -> tuple[str, str]:
    """Split ``beta[age]``; a coefficient that is named after its block is the intercept."""
    block, bracket, rest = parameter.name.partition("[")
    return block, rest.removesuffix("]") if bracket else "intercept"


def change_covariance(change: FloatArray, cov: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Return the covariance in the new basis, and the parameters that depend on one without any."""
    lost = np.asarray((change[:, np.isnan(np.diag(cov))] != 0).any(axis=1))
    changed = change @ np.nan_to_num(cov) @ change.T
    changed[lost, :] = changed[:, lost] = np.nan
    return changed, lost
