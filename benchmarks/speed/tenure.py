"""Job lengths and wage growth."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from benchmarks.specs import Benchmark
from choicemodels import FirstPassageTenure, TenureWageFGNLS
from choicemodels.datasets import make_careers, make_jobs


def both_steps(workers, scale, **options):
    X, y = make_careers(round(workers * scale), random_state=0)
    model = TenureWageFGNLS(features=["schooling"], wage_features=[], **options)
    return partial(model.fit, X, y)


def job_lengths(scale):
    X, y = make_jobs(round(10_000 * scale), random_state=0)
    return partial(FirstPassageTenure(entry="entry", unit="worker").fit, X, y)


def log_survivor(omega, pi, t):
    """Return the log of the chance that a job lasts beyond ``t``, and its two derivatives."""
    root = np.sqrt(t)
    z = (pi * t + omega) / root
    image = np.exp(-2 * omega * pi) * ndtr((pi * t - omega) / root)
    survivor = ndtr(z) - image
    by_omega = np.exp(-z * z / 2) * np.sqrt(2 / np.pi) / root + 2 * pi * image
    return np.stack([np.log(survivor), by_omega / survivor, 2 * omega * image / survivor])


def job_lengths_by_numpy(scale):
    X, y = make_jobs(round(10_000 * scale), random_state=0)
    x = np.stack([np.ones(len(X)), X["schooling"]])
    entry, length = X["entry"].to_numpy(), y["length"].to_numpy()
    censored, late = np.flatnonzero(y["completed"] == 0), np.flatnonzero(entry > 0)

    def evaluate(theta):
        omega, pi = np.exp(theta[:2] @ x), theta[2:] @ x
        gap = omega + pi * length
        density = np.log(omega) - gap * gap / (2 * length)
        terms = np.stack([density, 1 / omega - gap / length, -gap])
        terms[:, censored] = log_survivor(omega[censored], pi[censored], length[censored])
        terms[:, late] -= log_survivor(omega[late], pi[late], entry[late])
        return terms[0].sum(), np.vstack([terms[1] * omega * x, terms[2] * x])

    def fit():
        """Climb by the method of Berndt, Hall, Hall and Hausman, halving steps that fall."""
        theta = np.array([-1.0, 0.0, 0.0, 0.0])
        value, scores = evaluate(theta)
        while True:
            gradient = scores.sum(axis=1)
            step = np.linalg.solve(scores @ scores.T, gradient)
            if step @ gradient < 1e-8:
                return theta + step
            while not (there := evaluate(theta + step))[0] >= value:
                step /= 2
            theta, (value, scores) = theta + step, there

    return fit


def worker_effects(scale):
    effects = {"sigma_omega": 0.4, "sigma_pi": 0.2}
    X, y = make_jobs(round(2000 * scale), params=effects, random_state=0)
    return partial(FirstPassageTenure(entry="entry", unit="worker", random_effects=True).fit, X, y)


BENCHMARKS = [
    Benchmark(
        "tenure-wages-3k",
        "TenureWageFGNLS, both steps with Murphy-Topel errors, 3,000 workers over 12 years",
        partial(both_steps, 3000),
        seconds=2.0,
    ),
    Benchmark(
        "tenure-wages-100k",
        "The same for 100,000 workers; the target is that for 3,000, grown linearly",
        partial(both_steps, 100_000),
        seconds=66,
        megabytes=2000,
    ),
    Benchmark(
        "tenure-unseen-8k",
        "TenureWageFGNLS from tenure alone, with Murphy-Topel errors, 8,000 workers over 12 years",
        partial(both_steps, 8000, length=None, job=None),
        seconds=10.0,
    ),
    Benchmark(
        "tenure-jobs-30k",
        "FirstPassageTenure with clustered errors, 30,000 jobs",
        job_lengths,
        baseline=job_lengths_by_numpy,
        baseline_name="BHHH in NumPy, without standard errors or checks",
        agree=lambda ours, theirs: float(np.abs(ours.params_.to_numpy() - theirs).max()),
    ),
    Benchmark(
        "tenure-effects-6k",
        "FirstPassageTenure with worker effects by quadrature, 6,000 jobs",
        worker_effects,
    ),
]
