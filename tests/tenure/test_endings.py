"""Ends that are not seen, against sums and integrals over when the job ended."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from choicemodels.tenure._process._endings import EndedWithin, Ends, Handover
from choicemodels.tenure._process._moments import conditional_moments
from choicemodels.tenure._process._passage import interval_jet, log_density
from choicemodels.tenure._process._unseen import handover_jet

# The tenure last seen, the time after it, omega and pi.
JOBS = [
    (1.3, 0.7, 0.3, 0.14),
    (0.0, 0.5, 0.3, -0.2),
    (0.02, 1.9, 0.8, 1.5),
    (12.0, 0.05, 0.5, -0.3),
    (2.0, 1.0, 0.03, -0.5),
    (0.5, 1.0, 0.4, -9.0),
    (0.5, 0.5, 12.0, 0.0),
    (3.0, 1.0, 20.0, -6.0),
]


def columns(*values):
    return [np.array([[value]]) for value in values]


def law_of_the_end(kind, a, span, omega, pi):
    """Return further times, counts of unseen jobs, and their joint weights."""
    s = np.linspace(-24, 24, 641)  # The trapezoid rule in the logit of the share of the span.
    e, rest = span / (1 + np.exp(-s)), span / (1 + np.exp(s))
    log_ends = log_density(a + e, omega, pi) + np.log(e * rest / span * (s[1] - s[0]))
    if kind is EndedWithin:
        return e, np.zeros(1), np.exp(log_ends)[:, None]
    k = np.arange(1 + (9 + abs(pi)) * 2 // omega + 3)
    weights = np.zeros((len(e) + 1, len(k)))
    weights[:-1, 1:] = np.exp(log_ends[:, None] + log_density(rest[:, None], k[1:] * omega, pi))
    weights[-1, 0] = np.exp(log_density(a + span, omega, pi))
    return np.r_[e, span], k, weights


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("kind", [EndedWithin, Handover])
def test_an_unseen_end_is_a_mixture_of_exact_ones(kind, job):
    a, span, omega, pi = job
    e, k, weights = law_of_the_end(kind, *job)
    ending = kind(*columns(a, span))
    assert ending.jet(*columns(omega, pi))[0, 0, 0] == pytest.approx(
        np.log(weights.sum()), abs=1e-6
    )
    weights /= weights.sum()
    by_end, ones = weights.sum(axis=1), np.ones(len(e))

    def given_length(b):
        ends = Ends.exact(a + e, ones > 0)
        return conditional_moments(b * ones, [[b / 2]] * ones, omega * ones, pi * ones, ends)

    for b in (a, 0.9 * a, 0.2 * a):
        mean, variance, covariance = given_length(b)
        before = given_length(b / 2)[0]
        deviation = mean - by_end @ mean
        expected = np.array([mean, variance + deviation**2, covariance + deviation * before])
        ends = Ends(np.array([kind.code]), np.array([a]), np.array([span]))
        found = conditional_moments(
            np.array([b]), np.array([[b / 2]]), np.array([omega]), np.array([pi]), ends
        )
        assert_allclose(found[:, 0], expected @ by_end, rtol=1e-4, atol=1e-7)
    if kind is Handover:
        count = weights.sum(axis=0) @ k
        with_surplus = given_length(a)[0] @ weights @ (k - count)
        expected = [count, weights.sum(axis=0) @ (k - count) ** 2, with_surplus]
        assert_allclose(ending.unseen_jobs(*columns(omega, pi))[:, 0], expected, 1e-4, 1e-7)


@pytest.mark.parametrize("kind", [EndedWithin, Handover])
def test_jets_of_unseen_ends_match_finite_differences(kind):
    a, span, omega, pi = np.array([*JOBS, (2.0, 1e-7, 0.3, 0.2), (1.0, 1.0, 1e-5, 0.1)]).T[
        ..., None
    ]
    jet, h = kind(a, span).jet, 1e-4
    by_a = (jet(omega * np.exp(h), pi) - jet(omega * np.exp(-h), pi)) / (2 * h)
    by_pi = (jet(omega, pi + h) - jet(omega, pi - h)) / (2 * h)
    expected = [by_a[0], by_pi[0], by_a[1], by_a[2], by_pi[2]]
    assert_allclose(jet(omega, pi)[1:], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("omega", [1e-3, 1e-6])
def test_handovers_have_their_limit_as_omega_vanishes(omega):
    """Jobs then end at the rate of the local time at zero of a reflected walk, over omega."""

    def density(root):
        rate = 2 * stats.norm.pdf(0) / omega
        return rate * np.exp(log_density(2.0 - root**2, omega, 0.0))

    found = handover_jet(*columns(1.0, 1.0, omega, 0.0))[0, 0, 0]
    assert np.exp(found) == pytest.approx(integrate.quad(density, 0, 1)[0], rel=omega)


@pytest.mark.parametrize(
    "lower, upper, omega, pi",
    [
        (0.01, 0.02, 9.0, 0.1),
        (300.0, 301.0, 0.3, 2.0),
        (300.0, 301.0, 0.3, -3.0),
        (1, 1 + 1e-9, 1, 0),
    ],
)
def test_intervals_keep_their_precision_in_the_tails(lower, upper, omega, pi):
    top = log_density(np.array([lower, upper]), omega, pi).max()
    area = integrate.quad(lambda t: np.exp(log_density(t, omega, pi) - top), lower, upper, epsabs=0)
    found = interval_jet(*columns(lower, upper, omega, pi))[0, 0, 0]
    assert found == pytest.approx(top + np.log(area[0]), abs=1e-6)
