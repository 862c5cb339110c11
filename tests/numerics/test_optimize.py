import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from choicemodels.numerics._box import Box
from choicemodels.numerics._chains import monte_carlo_error
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._optimize import Derivatives, _Model, maximize


def box(lower, upper, closed=True):
    n = len(lower)
    return Box(
        np.array(lower, float),
        np.array(upper, float),
        np.full(n, closed),
        np.ones(n, bool),
        np.eye(n),
    )


@pytest.mark.parametrize("exact", [True, False])
def test_rosenbrock(exact):
    def derivatives(x):
        curvature = optimize.rosen_hess(x) if exact else np.eye(4)
        return Derivatives(-optimize.rosen(x), -optimize.rosen_der(x), curvature, exact)

    found = maximize(derivatives, np.array([1.2, -1.0, 2.0, 0.5]))
    assert found.converged
    assert_allclose(found.theta, 1, atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_bounded_least_squares_equals_scipy(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(12, 6)) + rng.normal(size=(12, 1)), 3 * rng.normal(size=12)

    def derivatives(x):
        return Derivatives(-0.5 * np.sum((b - a @ x) ** 2), a.T @ (b - a @ x), a.T @ a, True)

    found = maximize(derivatives, np.full(6, 0.3), box([0] * 6, [1] * 6))
    expected = optimize.lsq_linear(a, b, (0, 1), method="bvls")
    assert_allclose(found.theta, expected.x, atol=1e-8)
    assert np.array_equal(np.isin(found.theta, [0, 1]), expected.active_mask != 0)


def test_an_open_bound_is_never_evaluated():
    def derivatives(x):
        assert x[0] > 0
        return Derivatives(np.log(x[0]) - 1e3 * x[0], 1 / x - 1e3, np.diag(x**-2), True)

    assert maximize(derivatives, [5.0], box([0], [np.inf], False)).theta == pytest.approx(1e-3)


def test_an_even_objective_lands_exactly_on_zero():
    def derivatives(x):
        return Derivatives(-np.cosh(x[0]), -np.sinh(x), np.eye(1) * 3)

    assert maximize(derivatives, [1.0], box([0], [np.inf])).theta[0] == 0


def test_a_wrong_gradient_is_not_convergence():
    assert not maximize(lambda x: Derivatives(-x @ x, 2 * x, np.eye(1), True), [1.0]).converged


def test_steps_that_ignore_the_radius_cannot_hang_the_search(monkeypatch):
    calls = iter(range(100))

    def derivatives(x):
        next(calls)
        return Derivatives(-x @ x, -2 * x, 2 * np.eye(1), True)

    monkeypatch.setattr(_Model, "step", lambda self, radius=None: (np.ones(1), 0.1))
    assert not maximize(derivatives, [1.0]).converged


def test_differences_stay_inside_the_bounds():
    def function(x):
        assert x[0] >= 0
        return np.array([x[0] + x[1] ** 2, np.exp(x[1])])

    found = jacobian(function, np.array([0.0, 1.0]), box([0, -np.inf], [np.inf] * 2))
    assert_allclose(found, [[1, 2], [0, np.e]], atol=1e-7)


def test_monte_carlo_error_of_an_autoregression():
    shocks = np.random.default_rng(0).normal(size=(2000, 200))
    for t in range(1, 2000):
        shocks[t] += 0.8 * shocks[t - 1]
    assert np.median(monte_carlo_error(shocks)) == pytest.approx(5 / np.sqrt(2000), rel=0.1)
