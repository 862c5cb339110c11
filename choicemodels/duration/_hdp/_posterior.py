"""The E-step of the bargaining model: draws of the tastes, given what is seen of a couple.

The support of the tastes moves with the parameters, so they cannot be the latent variables of a
likelihood. The leader's *position* within a piece can be. Which piece it is, and the follower's
taste, are summed out. Little information is then missing, and the chain mixes at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._design import gram
from choicemodels.duration._hdp import _copula as copula
from choicemodels.duration._hdp._couples import Couples
from choicemodels.duration._hdp._pieces import CORNER, DENSITY, Pieces
from choicemodels.duration._hdp._quadrature import Integral
from choicemodels.duration._hdp._sample import BargainSample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import FloatArray

_DRAW_TOLERANCE = 1e-3
_EXTRA_DRAWS = 4000


class Draws:
    """The rows of the completed data: a couple with a large weight is drawn several times.

    So is every couple, if that is needed to make ``at_least`` draws. With ``antithetic``, every
    second E-step mirrors the uniforms of the one before, so that their noise largely cancels.

    Attributes
    ----------
    sample, weights
        The couples, repeated, and the weight of each draw.
    unit : ndarray
        The couple of each draw.
    """

    def __init__(
        self, problem: Problem[BargainSample], at_least: int = 0, *, antithetic: bool = False
    ) -> None:
        self.antithetic = antithetic
        self._mirror: FloatArray | None = None
        w = problem.weights
        each = min(np.ceil(max(at_least / w.sum(), 1.0)), (len(w) + _EXTRA_DRAWS) / w.sum())
        counts = np.maximum(np.rint(each * w), 1).astype(int)
        self.unit = np.repeat(np.arange(len(w)), counts)
        self.sample = problem.sample.take(self.unit) if counts.max() > 1 else problem.sample
        self._strata = counts[self.unit]
        self._stratum = np.arange(len(self.unit)) - (np.cumsum(counts) - counts)[self.unit]
        self.weights = w[self.unit] / self._strata

    def complete(self, theta: FloatArray, rng: np.random.Generator) -> "Completed":
        """Draw from the exact posterior, stratified over the draws of one couple."""
        if self._mirror is None:
            within: FloatArray = rng.random(len(self.unit))
            self._mirror = 1 - within if self.antithetic else None
        else:
            within = self._mirror
            self._mirror = None
        uniform = (self._stratum + within) / self._strata
        sample = self.sample
        drawn = sample.couples.integrate(
            sample.pieces, theta, uniform=uniform, tolerance=_DRAW_TOLERANCE
        )
        return Completed(sample, self.weights, theta, drawn, rng)


@dataclass
class Completed:
    """One E-step: the couples, with a piece and a position for each, drawn at ``theta``."""

    sample: BargainSample
    weights: FloatArray
    theta: FloatArray
    drawn: Integral
    rng: np.random.Generator

    def held(self, theta: FloatArray) -> Integral:
        """Return each couple's log density of the data and the position, up to a constant."""
        sample = self.sample
        return sample.couples.integrate(sample.pieces, theta, position=self.drawn.position)

    def derivatives(self, theta: FloatArray) -> Derivatives:
        """Return the weighted sum of `held`, with its gradient and curvature."""
        w = self.weights
        held = self.held(theta)
        scores = self.sample.couples.chain_rule(held.slopes, theta)
        return Derivatives(float(w @ held.value), w @ scores, gram(scores, w))

    @cached_property
    def tastes(self) -> FloatArray:
        """Both spouses' ``k``, with the rest of the draw made on first use."""
        sample = self.sample
        return complete_tastes(sample.couples, self.theta, sample.pieces, self.drawn, self.rng)


def complete_tastes(
    couples: Couples, theta: FloatArray, pieces: Pieces, drawn: Integral, rng: np.random.Generator
) -> FloatArray:
    """Draw both spouses' ``k``, given the piece and the leader's taste that are ``drawn``."""
    tau = theta[couples.places.tau]
    bargain = couples.bargain(theta)
    rate = np.exp(couples.log_rate(theta))
    piece = pieces.table[drawn.piece]
    rows = np.arange(len(couples))
    f = piece["leader"]
    k_f = rate[rows, f] * drawn.kappa
    rate_s = rate[rows, 1 - f]
    low = rate_s * bargain.boundary(f, drawn.kappa, piece["early"])
    high = rate_s * bargain.boundary(f, drawn.kappa, piece["late"])

    # In the corner spouse 1 stands as the leader, and both tastes have only a lower bound.
    corner = piece["kind"] == CORNER
    alpha_s = theta[couples.places.alpha[1]]
    low[corner] = rate_s[corner] * bargain.delta * piece["early"][corner] ** alpha_s
    beyond = copula.excess(low[corner], k_f[corner], tau)
    beyond = beyond + rng.standard_exponential(len(beyond))
    k_f[corner] = copula.from_excess(low[corner], beyond, tau)
    between = copula.draw_between(k_f, low, high, tau, rng.random(len(rows)))

    tastes = np.empty((len(rows), 2))
    tastes[rows, f] = k_f
    tastes[rows, 1 - f] = np.where(piece["kind"] == DENSITY, low, between)
    return tastes
