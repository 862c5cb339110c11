import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from sklearn.base import clone


def distance(model, reference):
    """The largest difference between two fits, in the second one's standard errors."""
    return (abs(model.params_ - reference.params_) / reference.std_errors_).max()


def assert_recovers(model, truth):
    truth = model.with_params({name: truth[name] for name in model.params_.index})
    assert distance(truth, model) < 3.5


def differences(function, theta, step=1e-5):
    steps = step * np.eye(len(theta))
    return np.stack([(function(theta + d) - function(theta - d)) / (2 * step) for d in steps], -1)


def assert_derivatives_are_exact(estimator, X, y, theta):
    weights = np.random.default_rng(0).integers(1, 4, len(X))
    problem = clone(estimator)._set_up(X, y, weights)[2]
    at = problem.derivatives(theta)
    values, scores = problem.scores(theta)
    kept = problem.weights > 0
    assert_allclose(at.value, problem.log_likelihood(theta), rtol=1e-11)
    assert_allclose(values[kept], problem.sample.log_likelihood(theta)[kept])
    slopes = differences(problem.sample.log_likelihood, theta)
    assert_allclose(scores[kept], slopes[kept], rtol=1e-4, atol=1e-4)
    assert_allclose(at.gradient, problem.weights @ scores, atol=1e-7)
    hessian = differences(lambda point: problem.derivatives(point).gradient, theta)
    assert_allclose(at.curvature, -hessian, atol=1e-5 * abs(hessian).max())


def no_columns(y):
    return pd.DataFrame(index=range(len(y)))


def in_bins(income, edges):
    """Count incomes in the bins (lower, upper]."""
    edges = np.round(edges, 10)
    count = np.bincount(np.searchsorted(edges, income), minlength=len(edges) + 1)[1:-1]
    return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "count": count})
