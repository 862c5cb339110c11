"""The moment M-steps of Rosá and Wei (2025, appendix C.1), and their covariance.

``alpha`` and ``beta`` come from regressing the log of the time at which each spouse would retire
alone on the covariates. For a trial ``delta`` the tastes are recomputed with their place in the
feasible set unchanged, and ``tau`` is what their rank correlation implies. The baseline picks the
``delta`` at which the tastes' third moments are closest to the model's. The augmented step then
picks the one at which the model gives the completed data's share of joint retirements.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from choicemodels.core import Problem
from choicemodels.core._covariance import sandwich
from choicemodels.core._design import gram
from choicemodels.duration._hdp_copula import excess
from choicemodels.duration._hdp_distribution import BargainDistribution
from choicemodels.duration._hdp_sample import DELTA, TAU, BargainSample, Couples
from choicemodels.duration._hdp_sem import Completed, Draws
from choicemodels.numerics._box import Box
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

_LOG_VARIANCE = np.pi**2 / 6
"""The log of a unit exponential has this variance, and minus Euler's constant as its mean."""
_LARGEST_TASTE = 40.0
_SHARE_TOLERANCE = 1e-2
_REACH = 0.5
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
    """

    def __init__(self, completed: Completed) -> None:
        sample, theta = completed.sample, completed.theta
        self.couples = couples = sample.couples
        bargain, log_rate = couples.bargain(theta), couples.log_rate(theta)
        tastes = np.maximum(completed.tastes, 1e-300)
        self.log_alone = (np.log(tastes) - log_rate) / theta[:2] - np.log(couples.rho)
        kappa = tastes / np.exp(log_rate)
        times, f = bargain.solve(kappa)
        self._f, self._rows = f, np.arange(len(f))
        leader, follower = (self._rows, f), (self._rows, 1 - f)
        self.joint: BoolArray = times[leader] == times[follower]
        self._first = times[leader]
        # A joint retiree keeps a relative position between H and delta H.
        self._position = np.zeros(len(f))
        if bargain.delta > 1:
            above = kappa[leader] / self._first ** theta[f] - 1
            self._position = self.joint * np.clip(above / (bargain.delta - 1), 0.0, 1 - 1e-12)
        # A censored follower keeps an excess over the least taste that the data allow.
        censored = np.isinf(sample.upper[follower]) & ~self.joint
        least = np.maximum(sample.lower[follower], self._first)
        self._last = np.where(censored, least, times[follower])
        bound = np.exp(log_rate[follower]) * bargain.boundary(f, kappa[leader], self._last)
        self._excess = np.where(censored, np.maximum(tastes[follower] - bound, 0.0), 0.0)

    def tastes(self, theta: FloatArray) -> FloatArray:
        """Return the tastes ``k`` that these retirements imply at ``theta``."""
        f, bargain = self._f, self.couples.bargain(theta)
        kappa, out = np.empty((2, len(f), 2))
        kappa[self._rows, f] = self._first ** theta[f] * (1 + (bargain.delta - 1) * self._position)
        kappa[self._rows, 1 - f] = bargain.boundary(f, kappa[self._rows, f], self._last)
        out[:] = kappa * np.exp(self.couples.log_rate(theta))
        out[self._rows, 1 - f] += self._excess
        return np.minimum(out, _LARGEST_TASTE)


def moment_step(completed: Completed, box: Box, *, augmented: bool) -> FloatArray:
    """Return the next parameters: the regressions, then ``delta`` and ``tau``."""
    data, w = Retirements(completed), completed.weights / completed.weights.sum()
    couples, theta = data.couples, completed.theta.copy()
    for k, x in enumerate(couples.x):
        own = np.r_[k, np.arange(len(theta))[couples.block(k)]]
        theta[own] = _regression(data.log_alone[:, k], x, w, theta[own], box.free[own])

    def at(delta: float) -> tuple[FloatArray, FloatArray]:
        point = theta.copy()
        point[DELTA] = delta
        tastes = data.tastes(point)
        if box.free[TAU]:
            rank = min(max(kendall(tastes, w), 0.0), 0.99)
            point[TAU] = 2 * rank / (1 - rank)
        return point, tastes

    delta = theta[DELTA]
    if box.free[DELTA]:
        misfit = _third_moments(couples, w)
        limits = max(np.log(delta) - _REACH, 0.0), np.log(delta) + _REACH
        found = minimize_scalar(
            lambda x: misfit(*at(np.exp(x))), bounds=limits, options={"xatol": 2e-3}
        )
        delta = float(np.exp(found.x))
        if augmented:
            point = at(delta)[0]
            point[DELTA] = theta[DELTA]
            # No joint retirement is drawn at delta = 1, so a chain that got there would never
            # leave. Where grouping may hide ties, a draw without any counts as half a couple.
            share = float(w @ data.joint) or 0.5 / len(w) * bool(completed.sample.coincide.any())
            delta = _match_joint_share(couples, point, w, share)
    return _within_ceiling(completed, at(delta)[0], box)


def _regression(
    log_time: FloatArray, x: FloatArray, w: FloatArray, values: FloatArray, free: BoolArray
) -> FloatArray:
    """Give ``alpha log T + x'beta`` the mean and variance of ``log k``, at any covariates."""
    alpha, beta, loose = values[0], values[1:].copy(), free[1:]
    targets = np.column_stack([log_time, x[:, ~loose] @ beta[~loose] + np.euler_gamma])
    z = x[:, loose] / np.sqrt(w @ x[:, loose] ** 2)
    fits = np.linalg.solve(gram(z, w), z.T @ (w[:, None] * targets))
    if free[0]:
        (a, b), (_, c) = gram(targets - z @ fits, w)
        alpha = (np.sqrt(max(b * b - a * (c - _LOG_VARIANCE), 0.0)) - b) / a
        alpha = min(alpha, 2 * values[0]) if alpha > 0 else values[0] / 2
    beta[loose] = -(fits @ [alpha, 1.0]) / np.sqrt(w @ x[:, loose] ** 2)
    return np.r_[alpha, beta]


def _third_moments(couples: Couples, w: FloatArray) -> Callable[[FloatArray, FloatArray], float]:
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
        first = tastes[:, 0]
        second = (1 + theta[TAU]) * excess(first, tastes[:, 1], theta[TAU])  # Rosenblatt (1952)
        both = np.column_stack([first - second, first + second])
        centred = both - w @ both
        squares = centred * centred
        cubes = squares * centred / (w @ squares) ** 1.5
        return float(np.abs(projection @ cubes).sum() + np.abs(w @ cubes - [0, np.sqrt(2)]).sum())

    return misfit


def _joint_chance(couples: Couples, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    first, slope = BargainDistribution(couples, theta).retires_first(_SHARE_TOLERANCE)
    return 1 - first.sum(axis=1), -slope.sum(axis=1)


def _match_joint_share(couples: Couples, theta: FloatArray, w: FloatArray, share: float) -> float:
    """Solve for ``log(delta)`` by Newton's method; the share is nearly linear in it."""
    if share == 0:
        return 1.0
    point, start = theta.copy(), np.log(theta[DELTA])
    for _ in range(8):
        chance, slope = (w @ values for values in _joint_chance(couples, point))
        here = np.log(point[DELTA])
        step = (share - chance) / max(slope * point[DELTA], 1e-6)
        there = np.clip(here + step, max(start - _REACH, here / 10), start + _REACH)
        point[DELTA] = np.exp(there)
        if abs(there - here) < 0.02:
            break
    return float(point[DELTA])


def _within_ceiling(completed: Completed, theta: FloatArray, box: Box) -> FloatArray:
    """Step back until every couple is possible, or the next E-step would have no solution."""
    sample, position = completed.sample, completed.drawn.position
    for tries in range(30):
        held = sample.couples.integrate(sample.pieces, theta, position=position)
        if np.isfinite(held.value).all():
            return theta
        completed.capped = True
        if box.free[DELTA] and theta[DELTA] > 1 and tries < 20:
            theta[DELTA] = 1 + 0.85 * (theta[DELTA] - 1)
        else:
            theta = (theta + completed.theta) / 2
    return completed.theta


def kendall(pairs: FloatArray, w: FloatArray) -> float:
    """Return Kendall's rank correlation, with each pair of rows weighted by its two weights."""
    order = np.argsort(pairs[:, 0])
    rank = np.empty(len(w), np.intp)
    rank[np.argsort(pairs[order, 1], kind="stable")] = np.arange(len(w))
    return float(4 * _concordant(rank, w[order]) / (w.sum() ** 2 - w @ w) - 1)


@kernel
def _concordant(rank: IntArray, w: FloatArray) -> float:
    """Sum the weights of the pairs in rising order, with a Fenwick tree."""
    tree, total = np.zeros(len(w) + 1), 0.0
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
    sample, w, draws = problem.sample, problem.weights, Draws(problem)
    couples, tau = sample.couples, theta[TAU]
    # Two independent averages, whose cross product is free of their simulation noise.
    means = np.zeros((2, len(w), 6))
    rounds = int(np.clip(_COVARIANCE_DRAWS // len(draws.unit), 8, 100))
    for number in range(2 * rounds):
        completed = draws.complete(theta, rng)
        data, k = Retirements(completed), np.maximum(completed.tastes, 1e-300)
        residual = np.log(k) + np.euler_gamma
        # The projection of Kendall's statistic on one pair (Hoeffding 1948).
        rank = 8 * np.exp(-k[:, 0] - excess(k[:, 0], k[:, 1], tau)) - 4 * np.exp(-k).sum(axis=1)
        moments = [*(residual.T**2 - _LOG_VARIANCE), data.joint, rank + 4 / (tau + 2), *residual.T]
        for j, moment in enumerate(moments):
            means[number % 2, :, j] += np.bincount(draws.unit, draws.weights * moment) / w / rounds
    means[:, :, 2] -= _joint_chance(couples, theta)[0]

    def by_parameter(m: FloatArray) -> FloatArray:
        return np.column_stack(
            [m[:, :2], *(x * m[:, [4 + k]] for k, x in enumerate(couples.x)), m[:, 2:4]]
        )

    mean, noise = by_parameter(means.mean(axis=0)), by_parameter((means[0] - means[1]) / 2)
    meat = problem.meat(theta, mean)
    if problem.clusters is None:
        meat = meat - problem.meat(theta, noise)
    bread = mean.T @ (w[:, None] * problem.scores(theta)[1])
    return sandwich(bread, meat, problem.box.basis())
