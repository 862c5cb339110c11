"""Covariance matrices that survive parameters on a bound or without identification."""

import numpy as np

from choicemodels.core._problem import Problem
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, numerical_curvature
from choicemodels.numerics._symmetric import eigh
from choicemodels.numerics._types import BoolArray, FloatArray


class NotAMaximumError(ArithmeticError):
    """The information matrix is not positive definite."""


def identified_directions(curvature: FloatArray, box: Box) -> tuple[FloatArray, BoolArray, float]:
    """Split the free parameters' space by whether the objective curves along it.

    A direction is flat if its standard error would exceed 300 in the box's metric, or if its
    curvature is lost in rounding. Separation shows this way too, far out along the direction.

    Returns
    -------
    directions : ndarray
        Columns that span the rest.
    flat : ndarray of bool
        The parameters that move along a flat direction.
    condition : float
        The condition number of the curvature on the rest.
    """
    basis = box.basis()
    if basis.shape[1] == 0:
        return basis, np.zeros(len(basis), bool), 1.0
    values, vectors = eigh(basis.T @ curvature @ basis)
    values, directions = np.abs(values), basis @ vectors
    curved = values > max(1e-5, 1e-13 * values.max())
    if curved.all():
        return directions, np.zeros(len(basis), bool), float(values.max() / values.min())
    loadings = np.abs(directions[:, ~curved]) / box.scale[:, None]
    flat = (loadings > 1e-3 * loadings.max(axis=0)).any(axis=1)
    condition = values.max() / values[curved].min() if curved.any() else np.inf
    return directions[:, curved], flat, float(condition)


def invert(information: FloatArray, directions: FloatArray) -> FloatArray:
    """Invert an information matrix on the span of ``directions``; it is zero elsewhere."""
    reduced = directions.T @ information @ directions
    if not np.isfinite(reduced).all():
        raise NotAMaximumError
    try:
        root = np.linalg.solve(np.linalg.cholesky(reduced), directions.T)
    except np.linalg.LinAlgError as error:
        raise NotAMaximumError from error
    return root.T @ root


def sandwich(bread: FloatArray, meat: FloatArray, directions: FloatArray) -> FloatArray:
    """Return ``A^-1 meat A^-T`` on the span of ``directions``, for any square Jacobian ``A``."""
    try:
        inverse = directions @ np.linalg.solve(directions.T @ bread @ directions, directions.T)
    except np.linalg.LinAlgError as error:
        raise NotAMaximumError from error
    return inverse @ meat @ inverse.T


def likelihood_covariance(
    problem: Problem, theta: FloatArray, kind: str, at: Derivatives | None = None
) -> FloatArray:
    """Return the ``"hessian"``, ``"opg"`` or ``"robust"`` covariance of a likelihood's maximum."""
    at = problem.derivatives(theta) if at is None else at
    if not at.finite():
        raise NotAMaximumError
    directions = identified_directions(at.curvature, problem.box)[0]
    if kind == "opg":
        return invert(problem.meat(theta), directions)
    curvature = at.curvature
    if not at.exact:
        with np.errstate(all="ignore"):
            curvature = numerical_curvature(problem.derivatives, theta, at, problem.box)
    inverse = invert(curvature, directions)
    return inverse if kind == "hessian" else inverse @ problem.meat(theta) @ inverse
