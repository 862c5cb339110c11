"""Laws of the target's shock ``u``: normal, or Student's t.

The band's shock is correlated with the *normal score* of ``u``, which is ``Phi^-1(T(u))`` for a
distribution function ``T``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, ndtr, ndtri_exp, stdtr, stdtrit

from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._ss._model import _kernels as kernels

Slopes = tuple[FloatArray | float, FloatArray | float]
"""Derivatives in ``u`` and in the degrees of freedom."""


class ErrorLaw(ABC):
    """A symmetric law with a scale of one."""

    tail_weight: float
    """One over the degrees of freedom."""

    @property
    @abstractmethod
    def score_table(self) -> FloatArray | None:
        """The normal scores as the kernels read them; None where they are ``u`` itself."""

    @abstractmethod
    def log_density(self, u: FloatArray) -> FloatArray:
        """Return the log density."""

    @abstractmethod
    def log_density_slopes(self, u: FloatArray) -> Slopes:
        """Return the derivatives of the log density."""

    @abstractmethod
    def score(self, u: FloatArray) -> tuple[FloatArray, Slopes]:
        """Return the normal score and its derivatives."""

    @abstractmethod
    def at_score(self, score: FloatArray, *, exact: bool = True) -> FloatArray:
        """Return the ``u`` that has a normal score; unless ``exact``, to about four digits."""


class NormalErrors(ErrorLaw):
    """The standard normal law."""

    tail_weight = 0.0

    @property
    def score_table(self) -> None:
        return None

    def log_density(self, u: FloatArray) -> FloatArray:
        return -0.5 * u * u - LOG_ROOT_TWO_PI

    def log_density_slopes(self, u: FloatArray) -> Slopes:
        return -u, 0.0

    def score(self, u: FloatArray) -> tuple[FloatArray, Slopes]:
        return u, (1.0, 0.0)

    def at_score(self, score: FloatArray, *, exact: bool = True) -> FloatArray:
        return score


@dataclass(frozen=True)
class StudentErrors(ErrorLaw):
    """Student's t. Derivatives in ``df`` are differenced in ``1 / df``, regular at zero."""

    tail_weight: float

    def _neighbours(self) -> tuple["StudentErrors", "StudentErrors", float]:
        """Return two nearby laws, and the factor that turns their difference into a derivative."""
        weight = self.tail_weight
        step = min(1e-5, weight / 2)
        return StudentErrors(weight + step), StudentErrors(weight - step), -(weight**2) / (2 * step)

    def log_density(self, u: FloatArray) -> FloatArray:
        weight = self.tail_weight
        if weight < 0.02:
            # The difference of the two log gammas would lose its digits.
            constant = -weight / 4 + weight**3 / 24 - weight**5 / 20
        else:
            half = 0.5 / weight
            constant = gammaln(half + 0.5) - gammaln(half) - 0.5 * np.log(half)
        return constant - LOG_ROOT_TWO_PI - (0.5 + 0.5 / weight) * np.log1p(weight * u * u)

    def log_density_slopes(self, u: FloatArray) -> Slopes:
        heavier, lighter, factor = self._neighbours()
        in_u = -(1 + self.tail_weight) * u / (1 + self.tail_weight * u * u)
        return in_u, factor * (heavier.log_density(u) - lighter.log_density(u))

    def _scores_on_grid(self) -> FloatArray:
        """Return the score at each node of a grid in ``asinh(u)``, and its slope there."""
        grid = np.arange(kernels.SCORE_NODES) * kernels.SCORE_STEP
        u = np.sinh(grid)
        log_density = self.log_density(u)
        tail = stdtr(1 / self.tail_weight, -u)
        with np.errstate(divide="ignore"):
            # Mills' ratio serves where the tail underflows.
            far = log_density + np.log(1 / u + self.tail_weight * u)
            score = -ndtri_exp(np.where(tail > 1e-280, np.log(tail), far))
        return np.array(
            [score, np.cosh(grid) * np.exp(log_density + score**2 / 2 + LOG_ROOT_TWO_PI)]
        )

    @cached_property
    def score_table(self) -> FloatArray:
        heavier, lighter, factor = self._neighbours()
        in_df = factor * (heavier._scores_on_grid() - lighter._scores_on_grid())
        return np.ascontiguousarray(np.vstack([self._scores_on_grid(), in_df]).T)

    def score(self, u: FloatArray) -> tuple[FloatArray, Slopes]:
        out = np.empty((3, u.size))
        kernels.normal_scores(np.ravel(u), self.score_table, out)
        score, in_u, in_df = out.reshape(3, *u.shape)
        return score, (in_u, in_df)

    def at_score(self, score: FloatArray, *, exact: bool = True) -> FloatArray:
        if exact:
            return -np.sign(score) * stdtrit(1 / self.tail_weight, ndtr(-np.abs(score)))
        grid = np.arange(kernels.SCORE_NODES) * kernels.SCORE_STEP
        return np.sign(score) * np.sinh(np.interp(np.abs(score), self.score_table[:, 0], grid))
