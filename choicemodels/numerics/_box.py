"""The region and the geometry in which parameters move."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Box:
    """Bounds on a parameter vector, and a metric that makes its scale irrelevant.

    Attributes
    ----------
    lower, upper : ndarray
        Bounds, infinite where there are none.
    closed : ndarray of bool
        Whether a parameter may sit on its bounds.
    free : ndarray of bool
        False for parameters that do not move.
    metric : ndarray
        Positive definite on the free parameters. A step ``d`` has length ``sqrt(d' metric d)``,
        and a length of one is a large change. For regression coefficients it is the covariates'
        second-moment matrix, so working in it is the same as standardising them.
    leader : ndarray of int, optional
        Where some parameters are tied to one value: for each, the first of its group.
    """

    lower: FloatArray
    upper: FloatArray
    closed: BoolArray
    free: BoolArray
    metric: FloatArray
    leader: IntArray | None = None

    @classmethod
    def unbounded(cls, n: int, metric: FloatArray | None = None) -> "Box":
        """Return a box of ``n`` free parameters without bounds."""
        edge = np.full(n, np.inf)
        metric = np.eye(n) if metric is None else metric
        return Box(-edge, edge, np.zeros(n, bool), np.ones(n, bool), metric)

    @property
    def scale(self) -> FloatArray:
        """The change in each parameter alone that has length one."""
        return 1.0 / np.sqrt(np.maximum(np.diag(self.metric), 1e-300))

    def holding(self, held: BoolArray) -> Self:
        """Return a copy in which the marked parameters do not move either."""
        return replace(self, free=self.free & (self.pooled(held.astype(float)) == 0))

    def pooled(self, values: FloatArray) -> FloatArray:
        """Return for each parameter the sum of ``values`` over those that it is tied to."""
        if self.leader is None:
            return values
        return np.bincount(self.leader, values, len(values))[self.leader].astype(float)

    def groups(self) -> FloatArray:
        """Return a 0/1 column for each free parameter, or group of them that moves as one."""
        leader = np.arange(len(self.free)) if self.leader is None else self.leader
        return (leader[:, None] == np.unique(leader[self.free])).astype(float)

    def basis(self) -> FloatArray:
        """Return directions of unit length, one a column, that span the free parameters."""
        if self.leader is not None:
            groups = self.groups()
            return groups @ Box.unbounded(groups.shape[1], groups.T @ self.metric @ groups).basis()
        index = np.flatnonzero(self.free)
        basis = np.zeros((len(self.free), len(index)))
        if len(index):
            scale = self.scale[index]
            unit = self.metric[np.ix_(index, index)] * scale[:, None] * scale
            basis[index] = scale[:, None] * lapack.dtrtri(np.linalg.cholesky(unit), lower=1)[0].T
        return basis

    def contains(self, theta: FloatArray) -> BoolArray:
        """Return whether each value is allowed."""
        inside = (theta > self.lower) & (theta < self.upper)
        return inside | (self.closed & np.isfinite(theta) & self.on_bound(theta, 0.0))

    def on_bound(self, theta: FloatArray, within: float = 1e-7) -> BoolArray:
        """Return whether each value is within a length ``within`` of a bound."""
        gap = np.minimum(np.abs(theta - self.lower), np.abs(self.upper - theta))
        return gap <= within * self.scale
