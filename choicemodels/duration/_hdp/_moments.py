"""The moment conditions of Rosá and Wei (2025, appendix C.1), and their covariance.

``alpha`` and ``beta`` come from regressing the log of the time at which each spouse would retire
alone on the covariates. For a trial ``delta`` the tastes are recomputed with their place in the
feasible set unchanged, and ``tau`` is what their rank correlation implies. The baseline picks the
``delta`` at which the tastes' third moments are closest to the model's. The augmented step then
picks the one at which the model gives the completed data's share of joint retirements.
"""

from collections.abc import Callable

import numpy as np

from choicemodels.core import Problem
from choicemodels.core._covariance import sandwich
from choicemodels.core._design import gram
from choicemodels.duration._hdp._copula import excess
from choicemodels.duration._hdp._couples import Couples
from choicemodels.duration._hdp._distribution import BargainDistribution
from choicemodels.duration._hdp._posterior import Completed, Draws
from choicemodels.duration._hdp._quadrature import BY_ALPHA, BY_DELTA, BY_RATE, BY_TAU, N_SLOPES
from choicemodels.duration._hdp._sample import BargainSample
from choicemodels.numerics._box import Box
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

_LOG_VARIANCE = np.pi**2 / 6
"""The log of a unit exponential has this variance, and minus Euler's constant as its mean."""
_LARGEST_TASTE = 40.0
_SHARE_TOLERANCE = 1e-2
REACH = 0.5
"""The most by which one step changes ``log(delta)``."""
_COVARIANCE_DRAWS = 50_000


class Retirements:
    """The completed data as times and places, which stay put while the parameters move.

    Attributes
    ----------
    log_alone : ndarray of shape (n, 2)
        The log of the time at which each spouse would retire without complementarity.
    joint : ndarray of bool
        Whether the couple retires jointly.
    w : ndarray
        The weights, which sum to one.
    """

    def __init__(self, completed: Completed, box: Box) -> None:
        sample, theta = completed.sample, completed.theta
        self.couples = couples = sample.couples
        self.w = completed.weights / completed.weights.sum()
        self._tau_is_free = box.free[couples.places.tau]
        alpha = theta[couples.places.alpha]
        bargain = couples.bargain(theta)
        log_rate = couples.log_rate(theta)
        tastes = np.maximum(completed.tastes, 1e-300)
        self.log_alone = (np.log(tastes) - log_rate) / alpha - np.log(couples.rho)
        kappa = tastes / np.exp(log_rate)
        times, f = bargain.solve(kappa)
        self._f = f
        self._rows = np.arange(len(f))
        leader, follower = (self._rows, f), (self._rows, 1 - f)
        self.joint: BoolArray = times[leader] == times[follower]
        self._first = times[leader]
        # A joint retiree keeps a relative position between H and delta H.
        self._position = np.zeros(len(f))
        if bargain.premium > 0:
            above = kappa[leader] / self._first ** alpha[f] - 1
            self._position = self.joint * np.clip(above / bargain.premium, 0.0, 1 - 1e-12)
        # A censored follower keeps an excess over the least taste that the data allow.
        censored = np.isinf(sample.upper[follower]) & ~self.joint
        least = np.maximum(sample.lower[follower], self._first)
        self._last = np.where(censored, least, times[follower])
        bound = np.exp(log_rate[follower]) * bargain.boundary(f, kappa[leader], self._last)
        self._excess = np.where(censored, np.maximum(tastes[follower] - bound, 0.0), 0.0)

    def tastes(self, theta: FloatArray) -> FloatArray:
        """Return the tastes ``k`` that these retirements imply at ``theta``."""
        f = self._f
        bargain = self.couples.bargain(theta)
        alpha = theta[self.couples.places.alpha]
        kappa = np.empty((len(f), 2))
        kappa[self._rows, f] = self._first ** alpha[f] * (1 + bargain.premium * self._position)
        kappa[self._rows, 1 - f] = bargain.boundary(f, kappa[self._rows, f], self._last)
        tastes = kappa * np.exp(self.couples.log_rate(theta))
        tastes[self._rows, 1 - f] += self._excess
        return np.minimum(tastes, _LARGEST_TASTE)

    def with_delta(self, theta: FloatArray, delta: float) -> tuple[FloatArray, FloatArray]:
        """Return ``theta`` with this ``delta`` and the ``tau`` that it implies, and the tastes."""
        places = self.couples.places
        point = theta.copy()
        point[places.delta] = delta
        tastes = self.tastes(point)
        if self._tau_is_free:
            rank = min(max(kendall(tastes, self.w), 0.0), 0.99)
            point[places.tau] = 2 * rank / (1 - rank)
        return point, tastes


def regression(
    log_time: FloatArray, x: FloatArray, w: FloatArray, values: FloatArray, free: BoolArray
) -> FloatArray:
    """Give ``alpha log T + x'beta`` the mean and variance of ``log k``, at any covariates."""
    alpha, beta = values[0], values[1:].copy()
    loose = free[1:]
    targets = np.column_stack([log_time, x[:, ~loose] @ beta[~loose] + np.euler_gamma])
    z = x[:, loose] / np.sqrt(w @ x[:, loose] ** 2)
    fits = np.linalg.solve(gram(z, w), z.T @ (w[:, None] * targets))
    if free[0]:
        # The variance of the residual is quadratic in alpha.
        (a, b), (_, c) = gram(targets - z @ fits, w)
        alpha = (np.sqrt(max(b * b - a * (c - _LOG_VARIANCE), 0.0)) - b) / a
        alpha = min(alpha, 2 * values[0]) if alpha > 0 else values[0] / 2
    beta[loose] = -(fits @ [alpha, 1.0]) / np.sqrt(w @ x[:, loose] ** 2)
    return np.r_[alpha, beta]


def third_moments(couples: Couples, w: FloatArray) -> Callable[[FloatArray, FloatArray], float]:
    """Return the baseline's criterion, in which skewness must not vary with the covariates.

    The paper regresses raw cubes. Their slopes shrink with the tastes, which biases ``delta``
    down, so here the tastes are standardised first, and so are the covariates.
    """
    x = np.column_stack([x[:, 1:] for x in couples.x])
    x = x - w @ x
    spread = np.sqrt(w @ x**2)
    x = x[:, spread > 0] / spread[spread > 0]
    # A covariate of both spouses splits its slope in two, which leaves their sum unchanged.
    projection = np.linalg.pinv(gram(x, w), 1e-12, hermitian=True) @ (x.T * w)

    def misfit(theta: FloatArray, tastes: FloatArray) -> float:
        tau = theta[couples.places.tau]
        first = tastes[:, 0]
        second = (1 + tau) * excess(first, tastes[:, 1], tau)  # Rosenblatt (1952)
        both = np.column_stack([first - second, first + second])
        centred = both - w @ both
        squares = centred * centred
        cubes = squares * centred / (w @ squares) ** 1.5
        return float(np.abs(projection @ cubes).sum() + np.abs(w @ cubes - [0, np.sqrt(2)]).sum())

    return misfit


def _joint_chance(couples: Couples, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    first, slope = BargainDistribution(couples, theta).retires_first(_SHARE_TOLERANCE)
    return 1 - first.sum(axis=1), -slope.sum(axis=1)


def match_joint_share(couples: Couples, theta: FloatArray, w: FloatArray, share: float) -> float:
    """Solve for ``log(delta)`` by Newton's method; the share is nearly linear in it."""
    if share == 0:
        return 1.0
    delta = couples.places.delta
    point = theta.copy()
    start = np.log(theta[delta])
    for _ in range(8):
        chance, slope = (w @ values for values in _joint_chance(couples, point))
        here = np.log(point[delta])
        step = (share - chance) / max(slope * point[delta], 1e-6)
        there = np.clip(here + step, max(start - REACH, here / 10), start + REACH)
        point[delta] = np.exp(there)
        if abs(there - here) < 0.02:
            break
    return float(point[delta])


def kendall(pairs: FloatArray, w: FloatArray) -> float:
    """Return Kendall's rank correlation, with each pair of rows weighted by its two weights."""
    order = np.argsort(pairs[:, 0])
    rank = np.empty(len(w), np.intp)
    rank[np.argsort(pairs[order, 1], kind="stable")] = np.arange(len(w))
    tree = np.zeros(len(w) + 1)
    return float(4 * _concordant(rank, w[order], tree) / (w.sum() ** 2 - w @ w) - 1)


@kernel(**LEAN)
def _concordant(rank: IntArray, w: FloatArray, tree: FloatArray) -> float:
    """Sum the weights of the pairs in rising order, with a Fenwick ``tree`` that starts empty."""
    total = 0.0
    for i in range(len(w)):
        j = rank[i]
        while j > 0:
            total += w[i] * tree[j]
            j -= j & -j
        j = rank[i] + 1
        while j <= len(w):
            tree[j] += w[i]
            j += j & -j
    return total


def augmented_covariance(
    problem: Problem[BargainSample], theta: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Return the sandwich of the conditions that the augmented chain solves on average.

    Each couple contributes the posterior mean of its completed moments. Since that has mean zero
    at the true parameters, its expected Jacobian is minus its covariance with the scores.
    """
    w = problem.weights
    draws = Draws(problem)
    couples = problem.sample.couples
    tau = theta[couples.places.tau]
    # Two independent averages, whose cross product is free of their simulation noise.
    means = np.zeros((2, len(w), N_SLOPES))
    rounds = int(np.clip(_COVARIANCE_DRAWS // len(draws.unit), 8, 100))
    for number in range(2 * rounds):
        completed = draws.complete(theta, rng)
        data = Retirements(completed, problem.box)
        k = np.maximum(completed.tastes, 1e-300)
        residual = np.log(k) + np.euler_gamma
        # The projection of Kendall's statistic on one pair (Hoeffding 1948).
        rank = 8 * np.exp(-k[:, 0] - excess(k[:, 0], k[:, 1], tau)) - 4 * np.exp(-k).sum(axis=1)
        # Each moment stands in the column of the slope whose parameter it determines.
        moments = [*(residual.T**2 - _LOG_VARIANCE), data.joint, rank + 4 / (tau + 2), *residual.T]
        for j, moment in enumerate(moments):
            means[number % 2, :, j] += np.bincount(draws.unit, draws.weights * moment) / w / rounds
    means[:, :, BY_DELTA] -= _joint_chance(couples, theta)[0]

    mean = _by_parameter(couples, means.mean(axis=0))
    noise = _by_parameter(couples, (means[0] - means[1]) / 2)
    meat = problem.meat(theta, mean)
    if problem.clusters is None:
        meat = meat - problem.meat(theta, noise)
    bread = mean.T @ (w[:, None] * problem.scores(theta)[1])
    return sandwich(bread, meat, problem.box.basis())


def _by_parameter(couples: Couples, moments: FloatArray) -> FloatArray:
    """Return a condition for each parameter; a coefficient's is a residual times its covariate."""
    places = couples.places
    conditions = np.empty((len(moments), places.size))
    for k, x in enumerate(couples.x):
        conditions[:, places.alpha[k]] = moments[:, BY_ALPHA + k]
        conditions[:, places.beta[k]] = x * moments[:, [BY_RATE + k]]
    conditions[:, places.delta] = moments[:, BY_DELTA]
    conditions[:, places.tau] = moments[:, BY_TAU]
    return conditions
