"""Entry games with standard errors: firms that differ, many alike firms, and a static game."""

from functools import partial

import numpy as np
from scipy.special import expit, xlogy
from scipy.stats import binom

from benchmarks._data import read
from benchmarks.specs import Benchmark
from choicemodels import EMNPL
from choicemodels.datasets import make_entry_game
from choicemodels.datasets._entry_game import paper_game
from choicemodels.dynamic import DynamicGame, Permanent


def data(competition, scale):
    return make_entry_game(round(1600 * scale), competition=competition, random_state=0)


def ours(mapping, competition, scale):
    X, y = data(competition, scale)
    return lambda: EMNPL(paper_game(7), mapping=mapping).fit(X, y)


class Iteration:
    """The baselines' outer loop: Newton's method on the logit, and spectral steps in ``p``.

    It stops as ``EMNPL`` does: the parameters move less than 1e-6 standard errors, and the
    probabilities are within 1e-6 of their best response.
    """

    def __init__(self, visits, active):
        self.visits = visits.ravel()
        self.active = active.ravel()

    def run(self, log_odds, p, n_parameters):
        """``log_odds(p)`` gives each cell's slopes in the parameters, and last its intercept."""
        theta = np.zeros(n_parameters)
        last = None
        for _ in range(2000):
            terms = log_odds(p).reshape(p.size, -1)
            theta, distance = self._logit(terms, theta)
            gap = expit(terms @ np.r_[theta, 1]).reshape(p.shape) - p
            if max(np.abs(gap).max(), distance) < 1e-6:
                return theta
            length = 0.5
            if last is not None and (slope := np.vdot(p - last[0], last[1] - gap)) > 0:
                length = np.clip(np.sum((p - last[0]) ** 2) / slope, 0.1, 1)
            last = p, gap
            p = p + length * gap
        raise RuntimeError("The baseline did not converge.")

    def _logit(self, terms, theta):
        """Return the maximum, and how many standard errors it lies from ``theta``."""
        z = terms[:, :-1]
        distances = []
        # Newton's method squares the distance, so a step this short needs no successor.
        while not distances or distances[-1] > 1e-3:
            best = expit(terms @ np.r_[theta, 1])
            information = z.T @ (z * (self.visits * best * (1 - best))[:, None])
            score = z.T @ (self.active - self.visits * best)
            step = np.linalg.solve(information, score)
            theta = theta + step / max(1, np.abs(step).max())
            distances.append(np.sqrt(step @ score))
        return theta, distances[0]


SIZE_MOVES = paper_game(2).states["size"].transition


def dense_npl(X, y):
    """NPL for seven firms, with a dense transition and one direct solve for them all."""
    profiles = np.indices((2,) * 7).reshape(7, -1)
    size = np.repeat(np.arange(1, 6), 128)
    lag = np.tile(profiles, 5)
    lags = X.filter(like="_lag").to_numpy() @ 2 ** np.arange(7)[::-1]
    state = (X["size"].to_numpy() - 1) * 128 + lags
    visits = np.tile(np.bincount(state, minlength=640), (7, 1))
    active = np.array([np.bincount(state, y[firm], 640) for firm in y])
    moves = 0.95 * np.repeat(SIZE_MOVES, 128, axis=0)[:, :, None]
    crowding = profiles * np.log1p(profiles.sum(axis=0) - profiles)
    firms = np.arange(7)

    def log_odds(p):
        each = np.where(profiles[:, None], p[:, :, None], 1 - p[:, :, None])
        joint = each.prod(axis=0)
        rivals = joint / each
        # The columns are the three common features, the firm's own fixed cost and the entropy.
        flows = np.zeros((7, 640, 5))
        flows[:, :, 0] = size
        flows[:, :, 1] = -np.einsum("jxa,ja->jx", rivals, crowding)
        flows[:, :, 2] = lag - 1
        flows[:, :, 3] = -1
        mean = p[:, :, None] * flows
        mean[:, :, 4] = -xlogy(p, p) - xlogy(1 - p, 1 - p)
        chain = np.eye(640) - (moves * joint[:, None]).reshape(640, 640)
        present = np.linalg.solve(chain, np.hstack(mean)).reshape(5, 128, 7, 5)
        ahead = np.einsum("zs,sajk->jzak", SIZE_MOVES, present)
        signed = (rivals * (2 * profiles[:, None] - 1)).reshape(7, 5, 128, 128)
        own = flows + 0.95 * (signed @ ahead).reshape(7, 640, 5)
        terms = np.zeros((7, 640, 11))
        terms[:, :, [0, 1, 2, 10]] = own[:, :, [0, 1, 2, 4]]
        terms[firms, :, 3 + firms] = own[:, :, 3]
        return terms

    # Each firm starts from its frequencies by market size and its own last action.
    cell = ((firms[:, None] * 5 + size - 1) * 2 + lag).ravel()
    p = (np.bincount(cell, active.ravel()) + 0.5) / (np.bincount(cell, visits.ravel()) + 1)
    return Iteration(visits, active).run(log_odds, p[cell].reshape(7, 640), 10)


def baseline(competition, scale):
    return partial(dense_npl, *data(competition, scale))


def ten_firms(scale):
    costs = np.linspace(1.9, 1.3, 10)
    X, y = make_entry_game(round(1600 * scale), fixed_costs=costs, random_state=0)
    return lambda: EMNPL(paper_game(10)).fit(X, y)


def alike_data(n_firms, scale):
    costs = [1.6] * n_firms
    return make_entry_game(round(1600 * scale), fixed_costs=costs, symmetric=True, random_state=0)


def alike(n_firms, scale):
    X, y = alike_data(n_firms, scale)
    return lambda: EMNPL(paper_game(n_firms, symmetric=True)).fit(X, y)


def rivals_active(p, n):
    """Return the distribution of the active rivals, a sum of two binomials, in each state.

    ``p`` is by size, own last action and rivals active last period. Transforms do the convolution.
    """
    own, count = np.indices((2, n))
    incumbent = p[:, 1, np.clip(count - 1 + own, 0, n - 1)]
    entrant = p[:, 0, np.clip(count + own, 0, n - 1)]
    staying = binom.pmf(np.arange(n), count[..., None], incumbent[..., None])
    entering = binom.pmf(np.arange(n), n - 1 - count[..., None], entrant[..., None])
    return np.fft.irfft(np.fft.rfft(staying) * np.fft.rfft(entering), n).reshape(10 * n, n)


def dense_symmetric_npl(X, y):
    """Symmetric NPL with a dense transition and a direct solve."""
    n = y.shape[1]
    moves = np.repeat(SIZE_MOVES, 2 * n, axis=0)
    lags = X.filter(like="_lag").to_numpy()
    rivals = lags.sum(axis=1, keepdims=True) - lags
    state = (((X[["size"]].to_numpy() - 1) * 2 + lags) * n + rivals).ravel()
    visits = np.bincount(state, minlength=10 * n)
    active = np.bincount(state, y.to_numpy().ravel(), 10 * n)
    size, own, _ = np.indices((5, 2, n)).reshape(3, -1)

    def log_odds(p):
        counts = rivals_active(p.reshape(5, 2, n), n)
        flows = np.c_[size + 1, -counts @ np.log1p(np.arange(n)), own - 1, -np.ones(10 * n), 0 * p]
        mean = p[:, None] * flows
        mean[:, 4] = -xlogy(p, p) - xlogy(1 - p, 1 - p)
        chain = np.einsum("xz,xa,xc->xzac", moves, np.c_[1 - p, p], counts).reshape(10 * n, -1)
        present = np.linalg.solve(np.eye(10 * n) - 0.95 * chain, mean).reshape(5, 2, n, 5)
        gain = np.tensordot(counts, present[:, 1] - present[:, 0], (1, 1))
        return flows + 0.95 * np.einsum("xz,xzk->xk", moves, gain)

    cell = size * 2 + own
    p = (np.bincount(cell, active) + 0.5) / (np.bincount(cell, visits) + 1)
    return Iteration(visits, active).run(log_odds, p[cell], 4)


def alike_baseline(n_firms, scale):
    return partial(dense_symmetric_npl, *alike_data(n_firms, scale))


CHAINS = ["kmart", "walmart"]
COVARIATES = {
    "kmart": ["population", "spending", "urban", "midwest"],
    "walmart": ["population", "spending", "urban", "distance", "south"],
}


def discounter_features(s, a, rivals, player):
    terms = {name: a * s[name] for name in COVARIATES[player]}
    return terms | {f"intercept[{player}]": a, "rival": -a * sum(rivals.values())}


def discounter_game():
    states = {name: Permanent() for own in COVARIATES.values() for name in own}
    return DynamicGame(CHAINS, [0, 1], states, discounter_features, discount=0)


def counties(n=None):
    """Return Jia's (2008) counties, or ``n`` drawn from them and made distinct."""
    data = read("discounters")
    if n is not None:
        data = data.sample(n, replace=True, random_state=0, ignore_index=True)
        data["population"] += np.random.default_rng(0).normal(0, 0.01, n)
    return data.drop(columns=CHAINS), data[CHAINS]


def discounters(n, scale):
    X, y = counties(n and round(n * scale))
    return lambda: EMNPL(discounter_game(), mapping="epl").fit(X, y)


def static_nested_fixed_point(X, y):
    """Maximum likelihood by scoring, with Newton steps on every county's equilibrium at once."""
    names = list(discounter_game().parameter_names)
    rival = names.index("rival")
    z = np.zeros((2, len(X), len(names)))
    for j, chain in enumerate(CHAINS):
        z[j][:, [names.index(name) for name in COVARIATES[chain]]] = X[COVARIATES[chain]]
        z[j, :, names.index(f"intercept[{chain}]")] = 1
    active = y.to_numpy().T
    theta = np.zeros(len(names))
    odds = np.zeros(active.shape)
    for iteration in range(200):
        z[:, :, rival] = 0
        index = z @ theta
        for _ in range(50):
            p = expit(odds)
            reaction = (-theta[rival] * p * (1 - p))[::-1]
            gap = index - theta[rival] * p[::-1] - odds
            if np.abs(gap).max() < 1e-10:
                break
            odds = odds + (gap + reaction * gap[::-1]) / (1 - reaction.prod(axis=0))
        z[:, :, rival] = -p[::-1] * (iteration >= 4)  # The first steps fit plain logits.
        slopes = (z + reaction[..., None] * z[::-1]) / (1 - reaction.prod(axis=0))[:, None]
        slopes = slopes.reshape(-1, len(names))
        score = slopes.T @ (active - p).ravel()
        step = np.linalg.lstsq(slopes.T @ (slopes * (p * (1 - p)).reshape(-1, 1)), score)[0]
        theta = theta + step
        if iteration >= 4 and step @ score < 1e-12:
            return theta
    raise RuntimeError("The baseline did not converge.")


def discounters_baseline(n, scale):
    return partial(static_nested_fixed_point, *counties(n and round(n * scale)))


def agree(fit, theta):
    return float(np.abs(fit.params_.to_numpy() - theta).max())


NPL_BASELINE = "dense NumPy NPL with spectral steps; no standard errors or checks"
DESIGNS = {"mild": 2.4, "unstable": 4.0}
BENCHMARKS = [
    Benchmark(
        f"game-npl-{label}",
        f"NPL, 7 firms, 640 states, 1,600 markets, competition {competition:g}",
        partial(ours, "policy", competition),
        seconds=0.3,
        baseline=partial(baseline, competition),
        baseline_name=NPL_BASELINE,
        agree=agree,
    )
    for label, competition in DESIGNS.items()
] + [
    Benchmark(
        f"game-epl-{label}",
        f"EPL, 7 firms, 640 states, 1,600 markets, competition {competition:g}",
        partial(ours, "epl", competition),
        seconds=0.25,
    )
    for label, competition in DESIGNS.items()
]
BENCHMARKS.append(
    Benchmark("game-npl-10", "NPL, 10 firms, 5,120 states, 1,600 markets", ten_firms, seconds=2.0)
)
BENCHMARKS += [
    Benchmark(
        f"game-symmetric-{n_firms}",
        f"NPL, {n_firms} symmetric firms, {10 * n_firms:,} states, 1,600 markets",
        partial(alike, n_firms),
        seconds=seconds,
        megabytes=1000,
        baseline=partial(alike_baseline, n_firms),
        baseline_name=NPL_BASELINE,
        agree=agree,
    )
    for n_firms, seconds in ((20, 0.5), (100, 10.0))
]
BENCHMARKS += [
    Benchmark(
        name,
        f"Kmart and Walmart, a static game by EPL, {n or 2065:,} counties",
        partial(discounters, n),
        seconds=0.5 * (n or 2065) / 2065,
        baseline=partial(discounters_baseline, n),
        baseline_name="NumPy nested fixed point for this one game; no standard errors or checks",
        agree=agree,
        scalable=n is not None,
    )
    for name, n in (("game-static", None), ("game-static-200k", 200_000))
]
