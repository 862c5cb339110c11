"""The first-passage distribution and the surplus, against independent computations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from choicemodels.tenure import surplus_moments
from choicemodels.tenure._process import _passage as passage
from choicemodels.tenure._process._endings import Ends
from choicemodels.tenure._process._moments import conditional_moments
from choicemodels.tenure._process._unseen import count_moments, gap_jet
from choicemodels.tenure._wages._simulation import draw_histories

TIMES = np.array([0.01, 0.3, 1.0, 7.0, 40.0])


def inverse_gaussian(omega, pi):
    return stats.invgauss(1 / (omega * abs(pi)), scale=omega**2)


@pytest.mark.parametrize("omega, pi", [(0.3, -0.14), (2.0, -1.5), (0.05, -3.0)])
def test_negative_drift_is_inverse_gaussian(omega, pi):
    peer = inverse_gaussian(omega, pi)
    assert_allclose(passage.log_density(TIMES, omega, pi), peer.logpdf(TIMES), rtol=1e-10)
    assert_allclose(passage.log_survivor(TIMES, omega, pi), peer.logsf(TIMES), rtol=1e-8)


@pytest.mark.parametrize("omega, pi", [(0.3, 0.14), (0.3, 0.0), (1e-8, 0.2), (0.1, 2.0)])
def test_survivor_is_what_remains_of_the_density(omega, pi):
    def density(t):
        return np.exp(passage.log_density(t, omega, pi)) / omega

    later = [omega * integrate.quad(density, t, np.inf, epsrel=1e-10)[0] for t in TIMES]
    expected = np.array(later) - np.expm1(-2 * omega * pi)
    assert_allclose(np.exp(passage.log_survivor(TIMES, omega, pi)), expected, rtol=1e-6)


def test_nothing_overflows():
    t, omega, pi = np.meshgrid([1e-12, 1e-4, 1, 1e4], [1e-8, 0.3, 1e3], [-1e3, -1, 0, 1, 1e3])
    assert np.isfinite(passage.density_jet(t, omega, pi)).all()
    assert np.isfinite(passage.survivor_jet(t, omega, pi)).all()
    assert (passage.log_survivor(t, omega, pi) <= 0).all()
    t, omega, pi = t.ravel(), omega.ravel(), pi.ravel()
    for completed in (True, False):
        ends = Ends.exact(t, np.full(len(t), completed))
        found = conditional_moments(t / 2, t[None] / 4, omega, pi, ends)
        assert np.isfinite(found).all() and (found[:2] > 0).all()
        assert (found[1] <= 1.01 * t / 2).all()


@pytest.mark.parametrize(
    "jet", [passage.density_jet, passage.survivor_jet, passage.mean_survivor_jet, gap_jet]
)
def test_jets_match_finite_differences(jet):
    t, a, pi = np.array([0.2, 1, 5, 9.0]), np.log([0.3, 1.5, 0.4, 2]), np.array([0.1, -1, 0, 2])
    found, h = jet(t, np.exp(a), pi), 1e-5
    by_a = (jet(t, np.exp(a + h), pi) - jet(t, np.exp(a - h), pi)) / (2 * h)
    by_pi = (jet(t, np.exp(a), pi + h) - jet(t, np.exp(a), pi - h)) / (2 * h)
    assert_allclose(found[1:], [by_a[0], by_pi[0], by_a[1], by_a[2], by_pi[2]], atol=1e-6)


def surviving_paths(omega, pi, times, n, rng):
    """Draw paths at ``times``, with the chance that the bridges between them avoid zero."""
    steps = np.diff(times, prepend=0.0)
    paths = omega + np.cumsum(rng.normal(pi * steps, np.sqrt(steps), (n, len(times))), axis=1)
    ends = np.maximum(np.column_stack([np.full(n, omega), paths]), 0.0)
    return paths, np.prod(-np.expm1(-2 * ends[:, 1:] * ends[:, :-1] / steps), axis=1)


@pytest.mark.parametrize("completed", [True, False])
@pytest.mark.parametrize("omega, pi", [(0.3, 0.14), (1.5, -0.6)])
def test_moments_match_simulated_paths(omega, pi, completed):
    times, length = np.array([0.4, 1.4, 2.4]), 3.0
    paths, weights = surviving_paths(
        omega, pi, np.r_[times, length], 600_000, np.random.default_rng(0)
    )
    if completed:
        paths, weights = surviving_paths(omega, pi, times, 600_000, np.random.default_rng(0))
        last = np.maximum(paths[:, -1], 0.0)
        weights *= last * stats.norm.pdf(last, -pi * 0.6, np.sqrt(0.6))
    n = weights.sum() ** 2 / np.sum(weights**2)
    found = surplus_moments(times, omega=omega, pi=pi, length=length, completed=completed)
    error = 4 * np.sqrt(found.variance.max() / n)
    assert_allclose(found.mean, np.average(paths[:, :3], 0, weights), atol=error)
    expected = np.cov(paths[:, :3].T, aweights=weights)
    assert_allclose(found.covariance, expected, atol=4 * found.variance.max() * np.sqrt(2 / n))


@pytest.mark.parametrize("omega, length", [(0.3, 5.0), (30.0, 0.5), (1e-5, 40.0)])
def test_completed_jobs_match_the_noncentral_chi(omega, length):
    times = length * np.array([0.001, 0.5, 0.999])
    found = surplus_moments(times, omega=omega, pi=0.3, length=length, completed=True)
    m, s = omega * (1 - times / length), np.sqrt(times * (1 - times / length))
    mean = (m + s * s / m) * (2 * stats.norm.cdf(m / s) - 1) + 2 * s * stats.norm.pdf(m / s)
    assert_allclose(found.mean, mean, rtol=1e-7)
    assert_allclose(found.variance + found.mean**2, m * m + 3 * s * s, rtol=1e-8)


def test_known_ends_and_any_order():
    found = surplus_moments([2, 1, 0, 1, 0.5], omega=0.3, pi=0.1, length=2, completed=True)
    assert found.mean[0] == 0 and found.mean[2] == 0.3 and not found.covariance[[0, 2]].any()
    assert found.covariance[1, 3] == found.variance[1] > found.covariance[1, 4] > 0
    assert_allclose(found.covariance, found.covariance.T)
    with pytest.raises(ValueError, match="from 0 to the job's length"):
        surplus_moments([3], omega=0.3, pi=0.1, length=2, completed=True)


def test_the_quick_survivor_is_the_careful_one_in_every_tail():
    t, y = np.logspace(-8, 3, 23), np.logspace(-9, 3, 49)
    for pi in (-300.0, -20.0, -1.0, 0.0, 0.14, 50.0):
        grid = t[:, None], np.tile(y, (len(t), 1)), np.full((len(t), 1), pi)
        assert_allclose(
            passage.quick_log_survivor(*grid), passage.log_survivor(*grid), rtol=1e-10, atol=1e-10
        )


def test_default_nodes_are_enough():
    rng, n = np.random.default_rng(0), 2000
    b = rng.uniform(0.1, 30, n)
    a = np.maximum(b - rng.choice([0.25, 1, 2], n), b / 10)
    length = b + rng.choice([0.0, 0.05, 1, 20], n)
    job = (
        np.exp(rng.normal(-1, 1, n)),
        rng.normal(0, 0.5, n),
        Ends.exact(length, rng.random(n) < 0.5),
    )
    fine = conditional_moments(b, a[None], *job, n_nodes=300)
    assert_allclose(conditional_moments(b, a[None], *job), fine, rtol=2e-4, atol=2e-5)


@pytest.mark.parametrize("omega, pi", [(0.3, 0.14), (0.002, -0.5), (0.1, -20.0), (5.0, 0.0)])
def test_unseen_jobs_match_a_long_sum(omega, pi):
    k = np.arange(1, 5000)
    logs = np.log(k * omega) + stats.norm.logpdf(k * omega, -pi * 0.7, np.sqrt(0.7)) - np.log(0.7)
    p = np.exp(logs) / np.exp(logs).sum()
    arguments = np.array([[0.7], [omega], [pi]])
    expected = [p @ k, p @ (k - p @ k) ** 2]
    assert_allclose(count_moments(*arguments)[:, 0], expected, rtol=1e-7, atol=1e-12)
    assert gap_jet(*arguments)[0, 0] == pytest.approx(np.log(np.exp(logs).sum()), abs=1e-7)


@pytest.mark.parametrize("pi", [-0.8, 1e-12, 0.5])
def test_drawn_lengths_follow_the_survivor(pi):
    n = 200_000
    drawn = passage.draw_lengths(np.full(n, 0.7), np.full(n, pi), np.random.default_rng(0))
    expected = np.exp(passage.log_survivor(TIMES, 0.7, pi))
    assert_allclose((drawn[:, None] > TIMES).mean(axis=0), expected, atol=2 / np.sqrt(n))


@pytest.mark.parametrize("omega, pi", [(0.3, 0.14), (1.0, 0.8), (0.5, -0.4)])
def test_careers_match_a_walk_with_bridge_crossings(omega, pi):
    """The walk restarts at the middle of the step in which it crosses zero."""
    rng, n, dt = np.random.default_rng(0), 30_000, 0.01
    x, jobs, seen = np.full(n, omega), np.zeros(n), []
    for step in range(1, 201):
        new = x + rng.normal(pi * dt, np.sqrt(dt), n)
        crossed = rng.random(n) < np.exp(-2 * x * np.maximum(new, 0) / dt)
        new[crossed] = np.abs(omega + rng.normal(pi * dt / 2, np.sqrt(dt / 2), crossed.sum()))
        x, jobs = new, jobs + crossed
        if step % 100 == 0:
            seen.append([x, jobs])
    time, starts = np.tile([0.0, 1.0, 2.0], n), 3 * np.arange(n + 1)
    drawn = draw_histories(time, starts, np.zeros(n), np.full(n, omega), np.full(n, pi), rng)
    mine = [[drawn.surplus[wave::3], drawn.job[wave::3]] for wave in (1, 2)]

    def statistics(waves):
        (x1, k1), (x2, k2) = waves
        return np.array([x1, x2, x1 * x2, x2 * x2, k1, k2, k2 * x2, k1 == k2])

    a, b = statistics(mine), statistics(seen)
    error = np.sqrt((a.var(axis=1) + b.var(axis=1)) / n)
    assert (np.abs(a.mean(axis=1) - b.mean(axis=1)) < 4 * error).all()
