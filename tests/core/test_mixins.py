"""Each mixin serves an estimator that is written with public names only."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, logit

from choicemodels.core import (
    BootstrapMixin,
    InnerSolverMixin,
    Parameter,
    Sample,
    StructuralEstimator,
    estimator,
    numeric,
)

rng = np.random.default_rng(0)
X = pd.DataFrame(index=range(400))
y = pd.Series(1.0 * (rng.random(400) < 0.3))


class Choices(Sample):
    def __init__(self, y, share):
        self.n_units, self.y, self.share = len(y), y, share

    def log_likelihood(self, theta):
        p = self.share(theta[0])
        return np.log(np.where(self.y == 1, p, 1 - p))


class Hooks:
    def _parameters(self):
        return [Parameter("taste")]

    def _make_sample(self, X, y):
        return Choices(numeric(y, y.columns[0]), expit)

    def _start(self, problem, given):
        return np.zeros(1)

    def _score_kind(self):
        return "log probability"


@pytest.mark.parametrize(
    "bases",
    [(BootstrapMixin, StructuralEstimator), (StructuralEstimator, BootstrapMixin)],
)
def test_the_bootstrap_mixin_in_either_order(bases):
    mine = estimator(type("Mine", (Hooks, *bases), {}))
    model = mine(cov_type="bootstrap", n_bootstrap=100, random_state=0).fit(X, y)
    assert model.params_["taste"] == pytest.approx(logit(y.mean()))
    assert_allclose(model.std_errors_, 1 / np.sqrt(400 * y.mean() * (1 - y.mean())), rtol=0.25)
    assert issubclass(StructuralEstimator, BootstrapMixin)


@estimator
class Peers(Hooks, InnerSolverMixin, StructuralEstimator):
    """Each person follows the share of the others: p = expit(taste + 2 p)."""

    def _make_sample(self, X, y):
        solver = self._inner_solver()

        def share(taste):
            return solver.fixed_point(lambda p: expit(taste + 2 * p), [0.5])[0]

        return Choices(numeric(y, y.columns[0]), share)


@pytest.mark.parametrize("solver", ["gmres", "successive", "anderson", "newton", "direct", "auto"])
def test_the_inner_solver_mixin(solver):
    model = Peers(solver=solver).fit(X, y)
    assert model.params_["taste"] == pytest.approx(logit(y.mean()) - 2 * y.mean(), abs=1e-6)
    assert model.solver_ in model.summary().facts["Inner solver"]


def test_truncated_steps_and_bad_arguments():
    solver = Peers(solver="successive", q=2)._inner_solver()
    assert solver.fixed_point(np.cos, [1.0], full=False) == pytest.approx(np.cos(np.cos(1.0)))
    assert solver.fixed_point(np.cos, [1.0]) == pytest.approx(brentq(lambda x: np.cos(x) - x, 0, 1))
    with pytest.raises(ValueError, match="solver='best'"):
        Peers(solver="best").fit(X, y)


def test_a_hook_is_missed_only_when_it_is_needed():
    @estimator
    class Unfinished(StructuralEstimator):
        _parameters, _make_sample = Hooks._parameters, Hooks._make_sample
        _score_kind = Hooks._score_kind

    assert Unfinished.from_params({"taste": 0.0}).score(X, y) == pytest.approx(np.log(0.5))
    assert Unfinished(start={"taste": 1.0}).fit(X, y).converged_
    with pytest.raises(NotImplementedError, match="Unfinished must define _start"):
        Unfinished().fit(X, y)
