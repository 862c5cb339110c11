"""The E-step of the bargaining model, and the M-step that maximises a likelihood.

The support of the tastes moves with the parameters, so they cannot be the latent variables of a
likelihood. The leader's *position* within a piece can be. Which piece it is, and the follower's
taste, are summed out. Little information is then missing, and the chain mixes at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._design import gram
from choicemodels.duration import _hdp_copula as copula
from choicemodels.duration._hdp_kernels import Integral
from choicemodels.duration._hdp_pieces import CORNER, DENSITY, EARLY, KIND, LATE, LEADER
from choicemodels.duration._hdp_sample import TAU, BargainSample
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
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
            within, self._mirror = self._mirror, None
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
    capped: bool = False
    """Whether a moment step on these draws was cut short to keep every couple possible."""

    def derivatives(self, theta: FloatArray) -> Derivatives:
        """Return the log density of the data and the positions, up to a constant."""
        couples, w = self.sample.couples, self.weights
        held = couples.integrate(self.sample.pieces, theta, position=self.drawn.position)
        scores = couples.chain_rule(held.slopes)
        return Derivatives(float(w @ held.value), w @ scores, gram(scores, w))

    @cached_property
    def tastes(self) -> FloatArray:
        """Both spouses' ``k``, with the rest of the draw made on first use."""
        couples, tau, n = self.sample.couples, self.theta[TAU], len(self.weights)
        piece, kappa = self.sample.pieces.table[self.drawn.piece], self.drawn.kappa
        rows, f = np.arange(n), piece[:, LEADER].astype(np.intp)
        bargain, rate = couples.bargain(self.theta), np.exp(couples.log_rate(self.theta))
        k_f, r_s = rate[rows, f] * kappa, rate[rows, 1 - f]
        low, high = (r_s * bargain.boundary(f, kappa, piece[:, t]) for t in (EARLY, LATE))

        corner = piece[:, KIND] == CORNER
        low[corner] = r_s[corner] * bargain.delta * piece[corner, EARLY] ** self.theta[1]
        beyond = copula.excess(low[corner], k_f[corner], tau)
        beyond = beyond + self.rng.standard_exponential(len(beyond))
        k_f[corner] = copula.from_excess(low[corner], beyond, tau)
        between = copula.draw_between(k_f, low, high, tau, self.rng.random(n))

        tastes = np.empty((n, 2))
        tastes[rows, f] = k_f
        tastes[rows, 1 - f] = np.where(piece[:, KIND] == DENSITY, low, between)
        return tastes


def likelihood_step(completed: Completed, box: Box) -> FloatArray:
    """Maximise the completed likelihood, to within a tenth of a standard error."""
    try:
        found = maximize(completed.derivatives, completed.theta, box, max_iter=1, tol=1e-5)
    except FloatingPointError:
        return completed.theta
    if found.distance > 0.1:
        reached = found

        def derivatives(theta: FloatArray) -> Derivatives:
            same = np.array_equal(theta, reached.theta)
            return reached.at if same else completed.derivatives(theta)

        found = maximize(derivatives, reached.theta, box, max_iter=30, tol=0.1)
    return found.theta
