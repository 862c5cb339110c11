"""The seven-firm entry game of Chen, Kasahara and Shimotsu (2026), with standard errors."""

from functools import partial

import numpy as np
from scipy.special import expit, xlogy

from benchmarks.specs import Benchmark
from choicemodels import EMNPL
from choicemodels.datasets import make_entry_game
from choicemodels.datasets._entry_game import paper_game


def data(competition, scale):
    return make_entry_game(round(1600 * scale), competition=competition, random_state=0)


def ours(mapping, competition, scale):
    X, y = data(competition, scale)
    return lambda: EMNPL(paper_game(7), mapping=mapping).fit(X, y)


def dense_npl(X, y):
    """NPL with a dense transition, a direct solve and half steps; no standard errors."""
    size_moves = paper_game(7).states["size"].transition
    profiles = np.indices((2,) * 7).reshape(7, -1)
    size, lag = np.repeat(np.arange(1, 6), 128), np.tile(profiles, 5)
    state = (X["size"].to_numpy() - 1) * 128 + X.filter(like="_lag").to_numpy() @ 2 ** np.r_[
        6:-1:-1
    ]
    visits = np.bincount(state, minlength=640)
    active = np.array([np.bincount(state, y[firm], 640) for firm in y])
    p, theta = (active + y.to_numpy().mean()) / (visits + 1), np.zeros(10)
    moves = np.repeat(size_moves, 128, axis=0)[:, :, None]
    for _ in range(1000):
        each = np.where(profiles[:, None], p[:, :, None], 1 - p[:, :, None])
        joint, flows = each.prod(axis=0), np.zeros((7, 640, 11))
        rivals = joint / each
        flows[:, :, 0], flows[:, :, 2] = size, lag - 1
        crowding = profiles * np.log1p(profiles.sum(axis=0) - profiles)
        flows[:, :, 1] = -np.einsum("jxa,ja->jx", rivals, crowding)
        flows[np.arange(7), :, 3 + np.arange(7)] = -1
        mean = p[:, :, None] * flows
        mean[:, :, 10] = -xlogy(p, p) - xlogy(1 - p, 1 - p)
        chain = np.eye(640) - 0.95 * (moves * joint[:, None]).reshape(640, 640)
        present = np.linalg.solve(chain, np.hstack(mean)).reshape(5, 128, 7, 11)
        ahead = np.einsum("zs,sajk->jzak", size_moves, present)
        signed = (rivals * (2 * profiles[:, None] - 1)).reshape(7, 5, 128, 128)
        terms = flows + 0.95 * (signed @ ahead).reshape(7, 640, 11)
        z, step = terms[:, :, :10].reshape(-1, 10), np.ones(10)
        while np.abs(step).max() > 1e-8:
            best = expit(terms @ np.r_[theta, 1])
            information = z.T @ (z * (visits * best * (1 - best)).reshape(-1, 1))
            step = np.linalg.solve(information, z.T @ (active - visits * best).ravel())
            theta = theta + step / max(1, np.abs(step).max())
        if np.abs(best - p).max() < 1e-6:
            return theta
        p = (p + best) / 2
    raise RuntimeError("The baseline did not converge.")


def baseline(competition, scale):
    return partial(dense_npl, *data(competition, scale))


DESIGNS = {"mild": 2.4, "unstable": 4.0}
BENCHMARKS = [
    Benchmark(
        f"game-npl-{label}",
        f"NPL, 7 firms, 640 states, 1,600 markets, competition {competition:g}",
        partial(ours, "policy", competition),
        seconds=0.3,
        baseline=partial(baseline, competition),
        baseline_name="dense NumPy NPL with half steps, no standard errors",
        agree=lambda fit, theta: float(np.abs(fit.params_.to_numpy() - theta).max()),
    )
    for label, competition in DESIGNS.items()
] + [
    Benchmark(
        f"game-epl-{label}",
        f"EPL, 7 firms, 640 states, 1,600 markets, competition {competition:g}",
        partial(ours, "epl", competition),
        seconds=1.5,
    )
    for label, competition in DESIGNS.items()
]
