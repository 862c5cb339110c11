import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Logit, Quadratic


@pytest.mark.parametrize("n_actions", [2, 3])
@pytest.mark.parametrize("with_extra", [False, True])
def test_sums_by_cell_and_by_unit_match_a_plain_logit(n_actions, with_extra):
    rng = np.random.default_rng(0)
    cell, action, unit = rng.integers(7, size=60), rng.integers(2, size=60), np.arange(60) // 5
    choices, weights = Choices(np.arange(0, 61, 5), cell, action, 7), rng.random(12)
    features, offset = rng.normal(size=(7, n_actions, 4)), rng.normal(size=(7, n_actions))
    offset[0, 2:] = -np.inf
    extra = Quadratic(rng.normal(size=4), rng.normal(size=12), rng.normal(size=(12, 4)), np.eye(4))

    def plain(theta):
        values = np.bincount(unit, log_softmax(features @ theta + offset, axis=1)[cell, action])
        d = theta - extra.centre
        return weights @ (values + with_extra * (extra.value + extra.slope @ d - d @ d / 2))

    theta, steps = rng.normal(size=4), 1e-4 * np.eye(4)

    def slope(at):
        return np.array([plain(at + h) - plain(at - h) for h in steps]) / 2e-4

    bend = np.array([slope(theta - h) - slope(theta + h) for h in steps]) / 2e-4
    logit = Logit(choices, LinearValues(features, offset, extra if with_extra else None), theta)
    by_cell = logit.summed(weights, choices.counts(weights, n_actions))[:3]
    by_unit = weights @ logit.values, weights @ logit.scores, logit.information(weights)
    for found in (by_cell, by_unit):
        for ours, expected in zip(found, (plain(theta), slope(theta), bend), strict=True):
            assert_allclose(ours, expected, atol=1e-5)
