"""Maximum likelihood on a scale on which the edges of the parameter space are regular.

The probit of adjusting has the index ``(log|gap| - z'gamma) / omega``. A hazard that does not rise
with the size of the gap is therefore ``1 / omega = 0`` with a finite ``gamma / omega``, and normal
errors are ``1 / df = 0``. The optimiser works on these ratios, and stops just short of zero.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from choicemodels.core import Estimate, Problem
from choicemodels.core._likelihood import MAX_ITER, TOL, as_estimate, impossible_start
from choicemodels.core._progress import progress
from choicemodels.core._ties import share_values
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum, maximize, numerical_curvature
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise._ss._fit._sample import SsSample
from choicemodels.piecewise._ss._model._decisions import WIDE_OMEGA

LIMITS = {"omega": (1e-3, 1e6), "df": (0.5, 1e6)}
"""The least and the greatest estimate of the parameters whose reciprocals are climbed."""

_AT_LIMIT = {
    ("omega", 0): "omega is at its least value: given the target, the bands have no noise.",
    ("omega", 1): (
        "1/omega is at its bound of 0: the chance of adjusting does not rise with the size of the "
        "gap, as it would under an (S, s) rule. omega is set to 1e6, and only gamma / omega has a "
        "meaning: the chance of staying is the normal distribution function of z'gamma / omega."
    ),
    ("df", 0): "df is at its least value: the targets' tails are heavier than any t that is tried.",
    ("df", 1): "1/df is at its bound of 0, so errors='normal' fits as well. df is set to 1e6.",
}


class WorkingScale:
    """The map between ``theta`` and the point that the optimiser moves.

    A parameter that is fixed, or tied to one of another kind, keeps its natural scale.
    """

    def __init__(self, problem: Problem[SsSample]) -> None:
        box = problem.box
        positions = problem.positions
        self._omega = positions["omega"]
        self._rho = positions["rho"]
        self._alone = box.pooled(np.ones(len(positions))) == 1
        self.inverted = box.free & self._alone & np.isin(problem.names, list(LIMITS))
        in_bands = np.array([name.startswith("gamma_") for name in problem.names])
        self._divided = self._whole_groups(box, in_bands) & box.free & self.inverted[self._omega]

        # Measuring the bands from the typical gap makes the scale free of the stock's units.
        intercepts = np.array([name.endswith("[intercept]") for name in problem.names])
        typical = float(np.mean(np.log(np.abs(problem.sample.gaps))))
        self._origin = typical * (self._whole_groups(box, intercepts) & self._divided)

        lower = box.lower.copy()
        upper = box.upper.copy()
        for j in np.flatnonzero(self.inverted):
            upper[j], lower[j] = 1 / np.array(LIMITS[problem.names[j]])
        metric = box.metric.copy()
        if "df" in positions and self.inverted[positions["df"]]:
            metric[positions["df"], positions["df"]] = 10.0
        self.box = replace(
            box, lower=lower, upper=upper, closed=box.closed | self.inverted, metric=metric
        )

    @staticmethod
    def _whole_groups(box: Box, marked: BoolArray) -> BoolArray:
        return box.pooled((~marked).astype(float)) == 0

    def inner_box(self, point: FloatArray) -> Box:
        """Return the part of the box around a point in which the integrals are quick.

        Early steps are long, so the first climb is kept within it.
        """
        lower = self.box.lower.copy()
        upper = self.box.upper.copy()
        if self.inverted[self._omega]:
            lower[self._omega] = min(1 / WIDE_OMEGA, point[self._omega])
        if self._alone[self._rho]:
            upper[self._rho] = max(0.9, abs(point[self._rho]))
            lower[self._rho] = -upper[self._rho]
        return replace(self.box, lower=lower, upper=upper)

    def to_point(self, theta: FloatArray) -> FloatArray:
        point = theta.copy()
        point[self._divided] = (theta - self._origin)[self._divided] / theta[self._omega]
        point[self.inverted] = 1 / theta[self.inverted]
        return np.where(self.inverted, np.clip(point, self.box.lower, self.box.upper), point)

    def to_theta(self, point: FloatArray) -> FloatArray:
        theta = point.copy()
        theta[self.inverted] = 1 / point[self.inverted]
        theta[self._divided] = (self._origin + point * theta[self._omega])[self._divided]
        return theta

    def _jacobian(self, theta: FloatArray) -> FloatArray:
        """Return the derivative of ``theta`` (rows) in the point (columns)."""
        omega = theta[self._omega]
        jacobian = np.diag(
            np.where(self.inverted, -(theta**2), np.where(self._divided, omega, 1.0))
        )
        jacobian[self._divided, self._omega] = -omega * (theta - self._origin)[self._divided]
        return jacobian

    def at_point(self, at: Derivatives, theta: FloatArray) -> Derivatives:
        """Carry derivatives in ``theta`` over to the working scale."""
        jacobian = self._jacobian(theta)
        gradient = at.gradient @ jacobian
        curvature = jacobian.T @ at.curvature @ jacobian
        if at.exact:
            # The map's own second derivatives, each times the gradient.
            inverted = np.flatnonzero(self.inverted)
            curvature[inverted, inverted] += 2 * (gradient * theta)[inverted]
            mixed = np.where(self._divided, gradient * theta[self._omega], 0.0)
            curvature[self._omega] += mixed
            curvature[:, self._omega] += mixed
        return Derivatives(at.value, gradient, curvature, at.exact)

    def at_theta(self, at: Derivatives, theta: FloatArray) -> Derivatives:
        """Carry the derivatives at a maximum back to the natural scale."""
        inverse = np.linalg.inv(self._jacobian(theta))
        return Derivatives(
            at.value, at.gradient @ inverse, inverse.T @ at.curvature @ inverse, at.exact
        )


def climb(
    problem: Problem[SsSample],
    start: FloatArray,
    max_iter: int,
    tol: float,
    *,
    with_hessian: bool = False,
    verbose: int = 0,
) -> tuple[Maximum, BoolArray]:
    """Return the maximum on the natural scale, and which parameters are at one of `LIMITS`."""
    scale = WorkingScale(problem)
    smooth = replace(problem, sample=problem.sample.for_one_climb())

    def derivatives(point: FloatArray) -> Derivatives:
        theta = scale.to_theta(point)
        with np.errstate(all="ignore"):
            return scale.at_point(smooth.derivatives(theta), theta)

    point = share_values(scale.to_point(start), problem.box.leader)
    with progress(verbose, "maximum likelihood") as bar:
        try:
            run = partial(maximize, derivatives, tol=tol, callback=bar.update)
            inner = scale.inner_box(point)
            found = run(point, inner, max_iter=max_iter)
            if (inner.on_bound(found.theta) & ~scale.box.on_bound(found.theta)).any():
                path = found.path
                found = run(found.theta, scale.box, max_iter=max_iter - len(path))
                found.path[:0] = path
        except FloatingPointError:
            raise impossible_start(problem, start) from None
    at = found.at
    if with_hessian and not at.exact:
        curvature = numerical_curvature(derivatives, found.theta, at, scale.box)
        at = at._replace(curvature=curvature, exact=True) if np.isfinite(curvature).all() else at
    theta = scale.to_theta(found.theta)
    path = [(scale.to_theta(point), value, distance) for point, value, distance in found.path]
    natural = replace(found, theta=theta, at=scale.at_theta(at, theta), path=path)
    return natural, scale.inverted & scale.box.on_bound(found.theta, 1e-9)


def direct_maximum(
    problem: Problem[SsSample],
    start: FloatArray,
    max_iter: int | None,
    tol: float | None,
    *,
    with_hessian: bool,
    verbose: int,
) -> Estimate:
    """Maximise the likelihood, and say which limits the maximum lies on."""
    max_iter = MAX_ITER if max_iter is None else max_iter
    tol = TOL if tol is None else tol
    found, limited = climb(
        problem, start, max_iter, tol, with_hessian=with_hessian, verbose=verbose
    )
    estimate = as_estimate(found, problem.names, max_iter)
    estimate.held = limited
    for j in np.flatnonzero(limited):
        estimate.notes.append(_AT_LIMIT[problem.names[j], int(found.theta[j] > 1)])
    return estimate


def metric_at(problem: Problem[SsSample], theta: FloatArray) -> Box:
    """Return the box with the size of a large change at ``theta``, by which flatness is judged."""
    positions = problem.positions
    size = np.ones(len(theta))
    spread = max(theta[positions["omega"]] / 3, 1.0)
    size[[name.startswith("gamma_") for name in problem.names]] = spread
    size[positions["omega"]] = spread**2
    if "df" in positions:
        size[positions["df"]] = max(theta[positions["df"]] / 3, 1.0) ** 2
    return replace(problem.box, metric=problem.box.metric / size[:, None] / size)
