"""The loop on equations of its own: a static logit, with no state space and no inner iteration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._equations import Equations
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Logit
from choicemodels.dynamic._estimation._loop import Stage
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._search import Method, search, verdict
from choicemodels.dynamic._estimation._starts import FirstStage, Guess
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._estimation._updates import ParameterUpdate

N_UNITS, N_PERIODS, N_CELLS = 300, 10, 12
rng = np.random.default_rng(0)
LINEAR = LinearValues(rng.normal(size=(N_CELLS, 3, 2)), np.zeros((N_CELLS, 3)))
CELL = rng.integers(N_CELLS, size=(N_UNITS, N_PERIODS))
TASTES = np.where(rng.random((N_UNITS, 1)) < 0.7, [1.5, -1.0], [-1.0, 0.5])
UTILITY = np.einsum("itak,ik->ita", LINEAR.features[CELL], TASTES)
ACTION = (UTILITY + rng.gumbel(size=UTILITY.shape)).argmax(axis=2)
CHOICES = Choices(N_PERIODS * np.arange(N_UNITS + 1), CELL.ravel(), ACTION.ravel(), N_CELLS)


class Static(Equations):
    def __init__(self, theta):
        self.theta = theta

    def step(self, solver, tol):
        return []

    def linear_values(self):
        return LINEAR

    def trusts(self, theta):
        return True

    def moved_to(self, theta):
        return Static(theta)

    def log_likelihood(self, tol):
        return Logit(CHOICES, LINEAR, self.theta).values


class StaticStart(FirstStage):
    def at(self, theta):
        raise ValueError("no solution here")

    def pooled(self):
        mixture = self.plan.pooled_mixture(LINEAR)
        return mixture.m_step([LINEAR], np.zeros(2), self.plan.one_group), LINEAR

    def separate(self, mixture, alike, apart, linear_values):
        return Guess(apart, [Static(own) for own in apart[self.plan.types.index]])


class StaticMethod(Method):
    choices = CHOICES

    def label(self, init):
        return "static"

    def first_stage(self, plan, solver, init):
        return StaticStart(plan, solver, init)

    def run(self, loop):
        plan = loop.plan
        stage = Stage(ParameterUpdate("auto"), {"distance": plan.tol}, plan.max_iter)
        return verdict(loop, loop.iterate(stage), "")


def fit(inits, max_iter=50):
    types = Types(["first", "second"], 2)
    free, given = np.ones(6, bool), np.full(6, np.nan)
    solver = InnerSolver("gmres", 4)
    plan = Plan(CHOICES, types, np.ones(N_UNITS), free, given, solver, "auto", max_iter, 1e-8)
    return search(StaticMethod(), plan, inits, random_state=0, n_jobs=None, verbose=0)


def plain_loglik(point):
    tastes, shares = [point[:2], point[3:5]], [point[2], 1 - point[2]]
    by_type = [log_softmax(LINEAR.features @ b, axis=1)[CELL, ACTION].sum(axis=1) for b in tastes]
    return logsumexp(np.array(by_type) + np.log(shares)[:, None], axis=0).sum()


def test_new_equations_reach_the_maximum_of_their_mixture():
    outcome, _ = fit(["auto"])
    bounds = [(None, None)] * 2 + [(0.01, 0.99)] + [(None, None)] * 2
    best = minimize(lambda x: -plain_loglik(x), [1.5, -1, 0.7, -1, 0.5], bounds=bounds, tol=1e-13)
    assert outcome.verdict.converged
    assert_allclose(outcome.theta[:5], best.x, atol=1e-4)
    assert outcome.verdict.loglik == pytest.approx(-best.fun, abs=1e-6)


def test_an_unfinished_start_is_ranked_by_its_true_likelihood():
    outcome, _ = fit(["random"], max_iter=1)
    assert not outcome.verdict.converged
    assert outcome.verdict.loglik == pytest.approx(plain_loglik(outcome.theta))


def test_a_start_that_fails_is_dropped_and_counted():
    outcome, ranking = fit(["given", "random"])
    assert outcome.verdict.converged
    assert list(ranking.table["failure"]) == ["no solution here", ""]
    assert "1 failed" in ranking.facts["Starts"]
    with pytest.raises(ValueError, match="no solution here"):
        fit(["given"])
