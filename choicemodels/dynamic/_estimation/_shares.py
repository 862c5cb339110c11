"""The prior shares in the mixture's derivatives, and the scale on which they are optimised."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import FloatArray, IntArray

_SMALLEST_LOG_SHARE = -25.0


class Prior(ABC):
    """The shares at one parameter vector, of shape (types,) or (types, units)."""

    shares: FloatArray

    @abstractmethod
    def scores(self, m: int) -> tuple[IntArray, FloatArray]:
        """Return the parameters that move type ``m``'s log share, and its slopes by unit."""

    @abstractmethod
    def information(self, posterior: FloatArray, weights: FloatArray) -> FloatArray:
        """Return minus the Hessian of the posterior mean of the log shares, in ``mixing_index``."""


class ConstantPrior(Prior):
    """Shares that are parameters. The derivatives ignore that they sum to one."""

    def __init__(self, types: Types, theta: FloatArray, n_units: int) -> None:
        self.index = types.share_index
        self.shares = types.shares(theta)
        self.n_units = n_units

    def scores(self, m: int) -> tuple[IntArray, FloatArray]:
        return self.index[m : m + 1], np.full((1, self.n_units), 1 / self.shares[m])

    def information(self, posterior: FloatArray, weights: FloatArray) -> FloatArray:
        return np.diag(posterior @ weights / self.shares**2)


class LogitPrior(Prior):
    """Shares that are a multinomial logit in the rows of ``design``."""

    def __init__(self, types: Types, theta: FloatArray, design: FloatArray) -> None:
        self.index = types.mixing_index
        self.design = design
        self.shares = types.shares_at(theta, design)

    def scores(self, m: int) -> tuple[IntArray, FloatArray]:
        residuals = (np.arange(len(self.shares)) == m)[:, None] - self.shares
        return self.index, (residuals[1:, None] * self.design.T).reshape(len(self.index), -1)

    def information(self, posterior: FloatArray, weights: FloatArray) -> FloatArray:
        total = np.zeros((len(self.index), len(self.index)))
        for m, share in enumerate(self.shares):
            slopes = self.scores(m)[1]
            total += (slopes * (weights * share)) @ slopes.T
        return total


class LogShares:
    """Coordinates in which the free shares are logs relative to the largest of them at ``theta``.

    Attributes
    ----------
    start, box
        ``theta`` and the parameters' box in these coordinates.
    """

    def __init__(self, theta: FloatArray, shares: IntArray, box: Box) -> None:
        self.shares = shares
        self.mass = theta[shares].sum()
        self.start = theta.copy()
        self.box = box
        if len(shares):
            largest = shares[np.argmax(theta[shares])]
            logs = np.log(theta[shares] / theta[largest])
            self.start[shares] = np.maximum(logs, _SMALLEST_LOG_SHARE)
            is_share = np.zeros(len(theta), bool)
            is_share[shares] = True
            self.box = replace(
                box,
                lower=np.where(is_share, _SMALLEST_LOG_SHARE, box.lower),
                upper=np.where(is_share, -_SMALLEST_LOG_SHARE, box.upper),
                closed=is_share | box.closed,
            ).holding(np.arange(len(theta)) == largest)

    def natural(self, point: FloatArray) -> FloatArray:
        """Return the parameters at a point."""
        theta = np.clip(point, self.box.lower, self.box.upper)
        if len(self.shares):
            odds = np.exp(point[self.shares])
            theta[self.shares] = self.mass * odds / odds.sum()
        return theta

    def convert(self, at: Derivatives, theta: FloatArray) -> Derivatives:
        """Apply the chain rule through the softmax of the log shares, to second order."""
        if not len(self.shares):
            return at
        block = (self.shares[:, None], self.shares)
        s = theta[self.shares] / self.mass
        jacobian = np.eye(len(theta))
        jacobian[block] = self.mass * (np.diag(s) - s[:, None] * s)
        gradient = jacobian @ at.gradient
        curvature = jacobian @ at.curvature @ jacobian
        r = gradient[self.shares]
        curvature[block] -= np.diag(r) - r[:, None] * s - s[:, None] * r
        return Derivatives(at.value, gradient, curvature, True)
