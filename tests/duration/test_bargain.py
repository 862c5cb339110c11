"""The bargain and its likelihood, against brute force, simulation and finite differences."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import integrate, special, stats

from choicemodels import DataWarning, HDPRetirementSEM
from choicemodels.duration._hdp import _copula as copula
from choicemodels.duration._hdp._bargain import Bargain
from choicemodels.duration._hdp._rules import FINE, NODES, WEIGHTS

INF, RHO = np.inf, 0.05
NAMES = ["alpha_1", "alpha_2", "beta_1[intercept]", "beta_2[intercept]", "delta", "tau"]
POINTS = {
    "paper": [1.24, 1.25, -3.0, -2.7, 1.5, 0.5],
    "strong": [0.8, 2.5, -2.0, -6.0, 2.5, 2.0],
    "weak": [3.0, 2.0, -7.0, -5.0, 1.03, 1e-4],
}
each_point = pytest.mark.parametrize("theta", POINTS.values(), ids=POINTS)

# lower_1, upper_1, lower_2, upper_2: every pairing of exact, grouped and censored times.
PATTERNS = [
    [7, 7, 9, 9],
    [9, 9, 7, 7],
    [8, 8, 8, 8],
    [6, 6, 9, INF],
    [6, 6, 6, INF],
    [4, INF, 8, 8],
    [0, INF, 8, 8],
    [7, 7, 5, 9],
    [3, 6, 8, 8],
    [5, 8, 8, 8],
    [8, INF, 8, INF],
    [4, INF, 9, INF],
    [0, 4, 0, 4],
    [7, 8, 7, 8],
    [3, 9, 3, 9],
    [5, 6, 8, 9],
    [8, 9, 0, 8],
    [2, 8, 5, 12],
    [4, 5, 2, INF],
]


def model_at(theta, **arguments):
    values = dict(zip(NAMES, theta, strict=True))
    return HDPRetirementSEM.from_params(values, discount_rate=RHO, **arguments)


def blank(n):
    return pd.DataFrame(index=range(n))


def data(rows):
    y = pd.DataFrame(rows, columns=["lower_1", "upper_1", "lower_2", "upper_2"], dtype=float)
    return blank(len(y)), y


def chance(theta, rows):
    model = model_at(theta)
    return np.exp(model._make_sample(*data(rows)).log_likelihood(model._theta))


def nash_product(t1, t2, k, theta, share):
    """The paper's equation 7 in its own units, and minus infinity where a surplus is negative."""
    total, delta = 0.0, theta[4]
    for i, t in enumerate([t1, t2]):
        a, phi = theta[i], np.exp(theta[2 + i])

        def retired(s, a=a, phi=phi):
            return phi * special.gamma(a + 1) * special.gammaincc(a + 1, RHO * s) / RHO ** (a + 1)

        solo = (k[i] / phi) ** (1 / a)
        threat = share * (-k[i] * np.expm1(-RHO * solo) / RHO + retired(solo))
        utility = -k[i] * np.expm1(-RHO * t) / RHO + retired(t)
        surplus = utility + (delta - 1) * retired(np.maximum(t1, t2)) - threat
        total = total + np.where(surplus > 0, np.log(np.maximum(surplus, 1e-300)), -INF)
    return total


@each_point
@pytest.mark.parametrize("share", [0.6, 0.1])
def test_solver_agrees_with_brute_force(theta, share):
    alpha, phi = np.array(theta[:2]), np.exp(theta[2:4])
    tastes = np.random.default_rng(0).exponential(size=(12, 2))
    tastes[0] = phi * 8**alpha
    times = Bargain.of(alpha, theta[4] - 1, share).solve(tastes * RHO**alpha / phi)[0] / RHO
    assert times[0, 0] == times[0, 1] and (times[:, 0] != times[:, 1]).any()
    for k, found in zip(tastes, times, strict=True):
        axes = [np.geomspace(1e-4, 400, 120)] * 2
        for _ in range(4):
            values = nash_product(axes[0][:, None], axes[1], k, theta, share)
            best = np.unravel_index(values.argmax(), values.shape)
            pairs = list(zip(axes, best, strict=True))
            brute = [axis[j] for axis, j in pairs]
            axes = [np.linspace(a[max(j - 4, 0)], a[min(j + 4, len(a) - 1)], 60) for a, j in pairs]
        assert nash_product(*found, k, theta, share) >= values.max() - 1e-12
        assert_allclose(found, brute, rtol=2e-3)


def test_rules_have_their_degree():
    for weights, degree in zip(WEIGHTS, [5, 11, 23], strict=True):
        powers = np.arange(0, degree, 2)
        assert_allclose(weights @ NODES[:FINE, None] ** powers, 1 / (powers + 1), atol=1e-14)


@pytest.mark.parametrize("tau", [0.0, 1e-7, 0.5, 20.0])
def test_copula_draws_have_claytons_survivor(tau):
    k = copula.draw_tastes(100_000, tau, np.random.default_rng(0))
    for a, b in [(0.3, 0.0), (0.0, 1.0), (0.5, 0.7), (2.0, 1.5)]:
        expected = (np.exp(tau * a) + np.expm1(tau * b)) ** (-1 / tau) if tau else np.exp(-a - b)
        assert np.mean((k[:, 0] > a) & (k[:, 1] > b)) == pytest.approx(expected, abs=0.006)
        excess = copula.excess_with_slopes.py_func(a, b, tau)[0]
        assert np.exp(-a - excess) == pytest.approx(expected)


@each_point
def test_cells_sum_to_one_and_agree_with_simulation(theta):
    edges = [0, 2, 4, 6, 7, 8, 10, 14, 25, INF]
    cells = [[*a, *b] for a, b in itertools.product(itertools.pairwise(edges), repeat=2)]
    expected, n = chance(theta, cells), 60_000
    assert expected.sum() == pytest.approx(1, abs=1e-8)
    model = model_at(theta)
    times = model.simulate(blank(n), random_state=0)[1].to_numpy()
    counts = np.histogram2d(times[:, 0], times[:, 1], [edges, edges])[0].ravel()
    assert_array_less(abs(counts - n * expected), 4.5 * np.sqrt(n * expected) + 2)
    order = np.bincount(np.sign(times[:, 0] - times[:, 1]).astype(int) + 1) / n
    assert_allclose(model.predict_proba(blank(1))[0], order, atol=0.008)
    medians = model.predict(blank(1))[0]
    assert_allclose(np.mean(times[:, :2] > medians, axis=0), 0.5, atol=0.008)
    assert_allclose(np.diag(model.marginal_survival(blank(1), medians)[0]), 0.5, atol=1e-7)


@each_point
def test_exact_times_integrate_to_one(theta):
    """Censor at 9: two densities on triangles, one on the diagonal, two on edges, and an atom."""
    s, w = special.roots_sh_legendre(48)
    t, dt = 9 * s**3, 27 * s**2 * w
    first, last = np.outer(t, s**3).ravel(), np.repeat(t, len(s))
    area = np.outer(dt * t, 3 * s**2 * w).ravel()
    ties = dt @ chance(theta, np.column_stack([t] * 4))
    total = ties + chance(theta, [[9, INF, 9, INF]])[0]
    for rows, weights in [
        (np.c_[first, first, last, last], area),
        (np.c_[t, t, 0 * t + 9, t + INF], dt),
    ]:
        total += weights @ (chance(theta, rows) + chance(theta, rows[:, [2, 3, 0, 1]]))
    assert total == pytest.approx(1, abs=2e-5)


@each_point
def test_tie_density_integrates_to_the_chance_of_a_tie(theta):
    s, w = special.roots_sh_legendre(200)
    ties = (400 * s * w) @ chance(theta, np.column_stack([200 * s**2] * 4))
    assert model_at(theta).tie_probability(blank(1))[0] == pytest.approx(ties, abs=1e-6)


@each_point
def test_densities_are_limits_of_narrow_intervals(theta):
    rows = np.array([row for row in PATTERNS if row[0] == row[1] or row[2] == row[3]])
    exact, h = rows[:, ::2] == rows[:, 1::2], 1e-6
    narrow = rows.copy()
    narrow[:, ::2] -= h * exact
    dimension = exact.sum(axis=1) - (rows == rows[:, :1]).all(axis=1)
    assert_allclose(chance(theta, narrow) / h**dimension, chance(theta, rows), rtol=2e-4)


@each_point
def test_intervals_are_rectangles_of_the_survivor(theta):
    rows = np.array([row for row in PATTERNS if row[0] < row[1] and row[2] < row[3]])
    model, far = model_at(theta), np.minimum(rows, 1e5)
    corners = [
        (-1) ** (i + j) * model.joint_survival(blank(1), far[:, i], far[:, 2 + j])[0]
        for i, j in itertools.product(range(2), repeat=2)
    ]
    assert_allclose(chance(theta, rows), np.sum(corners, axis=0), atol=1e-8)


def test_quadrature_error_is_controlled_where_a_fixed_rule_fails():
    theta, t = POINTS["strong"], 22.0
    alpha, u, tau = np.array(theta[:2]), RHO * t, theta[5]
    bargain, rate = Bargain.of(alpha, theta[4] - 1, 0.6), np.exp(theta[2:4]) / RHO**alpha

    def slope(kappa, f):
        k, other = rate[f] * kappa, rate[1 - f] * bargain.boundary([f], [kappa], [u])[0]
        base = np.exp(tau * k) + np.expm1(min(tau * other, 700))
        return rate[f] * np.exp(tau * k) * base ** (-1 / tau - 1)

    expected = (np.exp(tau * rate * theta[4] * u**alpha).sum() - 1) ** (-1 / tau)
    for f, h in enumerate(u**alpha):
        expected += integrate.quad(slope, h, theta[4] * h, (f,), epsabs=0, epsrel=1e-12)[0]
    assert chance(theta, [[t, INF, t, INF]])[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "theta",
    [*POINTS.values(), [1.5, 2, -3, -4, 1, 0], [1, 1, -2, -2, 3, 1]],
    ids=[*POINTS, "on both bounds", "where two pieces vanish"],
)
def test_scores_agree_with_finite_differences(theta):
    theta, sample = np.array(theta, float), model_at(theta)._make_sample(*data(PATTERNS))
    values, scores = sample.scores(theta)
    possible = np.isfinite(values)
    assert possible.sum() >= len(PATTERNS) - 1
    for j, h in enumerate(1e-6 * np.eye(6)):
        one, two = (sample.log_likelihood(theta + m * h)[possible] for m in (1, 2))
        numerical = (4 * one - two - 3 * values[possible]) / 2e-6
        assert_allclose(scores[possible, j], numerical, rtol=1e-5, atol=1e-5)


def test_without_complementarity_or_dependence_the_times_are_two_weibulls():
    theta, rows = [1.5, 0.7, -3, -2, 1, 0], np.array(PATTERNS)
    rows = rows[(rows[:, 1] != rows[:, 3]) | (rows[:, 0] < rows[:, 1]) & (rows[:, 2] < rows[:, 3])]
    expected = 1.0
    for i, (low, high) in enumerate([rows.T[:2], rows.T[2:]]):
        law = stats.weibull_min(theta[i], scale=np.exp(-theta[2 + i] / theta[i]))
        expected *= np.where(low == high, law.pdf(np.maximum(low, 1)), law.sf(low) - law.sf(high))
        assert model_at(theta).predict(blank(1))[0, i] == pytest.approx(law.median())
    assert_allclose(chance(theta, rows), expected, rtol=1e-8)
    assert model_at(theta).tie_probability(blank(1)) == 0


def test_far_tails_are_finite():
    model = model_at([2, 2, 3, 3, 1.2, 0.5])
    assert_array_less(-INF, model.log_likelihood(*data(PATTERNS)))
    assert model.log_likelihood(*data([[8, INF, 8, INF]])) < -1000


def test_couples_beyond_the_ceiling_are_counted():
    model = model_at(POINTS["strong"])
    with pytest.warns(DataWarning, match="1 of 2 units are impossible"):
        values = model.log_likelihood(*data([[7, 7, 9, 9], [1, 1, 90, 90]]))
    assert np.isfinite(values[0]) and values[1] == -INF
    kappa = np.array([[RHO**0.8, 1e12]])
    ceiling = Bargain.of(np.array([0.8, 2.5]), 1.5, 0.6).solve(kappa)[0][0, 1] / RHO
    assert 9 < ceiling < 90


def test_time_units_do_not_matter():
    theta = np.array(POINTS["paper"])
    months = model_at(theta)
    shifted = theta + np.r_[0, 0, theta[:2] * np.log(12), 0, 0]
    years = HDPRetirementSEM.from_params(
        dict(zip(NAMES, shifted, strict=True)), discount_rate=12 * RHO
    )
    X, y = data(PATTERNS[10:])
    assert_allclose(years.log_likelihood(X, y / 12), months.log_likelihood(X, y))
    assert_allclose(12 * years.predict(X), months.predict(X))
