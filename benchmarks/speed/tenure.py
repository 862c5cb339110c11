"""Job lengths and wage growth."""

from functools import partial

import numpy as np
from scipy import optimize, stats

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


def job_lengths_by_scipy(scale):
    X, y = make_jobs(round(10_000 * scale), random_state=0)
    s, entry = X["schooling"].to_numpy(), np.maximum(X["entry"].to_numpy(), 1e-12)
    length, ended = y["length"].to_numpy(), y["completed"].to_numpy() == 1

    def loss(theta):
        omega, pi = np.exp(theta[0] + theta[1] * s), theta[2] + theta[3] * s

        def survivor(t):
            image = np.exp(-2 * omega * pi) * stats.norm.cdf((pi * t - omega) / np.sqrt(t))
            return stats.norm.cdf((pi * t + omega) / np.sqrt(t)) - image

        density = omega / length * stats.norm.pdf(omega + pi * length, scale=np.sqrt(length))
        likelihood = np.where(ended, density, survivor(length)) / survivor(entry)
        return -np.mean(np.log(np.maximum(likelihood, 1e-300)))

    return lambda: optimize.minimize(loss, [-1.0, 0.0, 0.0, 0.0], method="BFGS").x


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
        baseline=job_lengths_by_scipy,
        baseline_name="SciPy's BFGS on the plain likelihood, without standard errors",
        agree=lambda ours, theirs: float(np.abs(ours.params_.to_numpy() - theirs).max()),
    ),
    Benchmark(
        "tenure-effects-6k",
        "FirstPassageTenure with worker effects by quadrature, 6,000 jobs",
        worker_effects,
    ),
]
