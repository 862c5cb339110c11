import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tools.numdiff import approx_hess

from tests.core.toys import Tobit, tobit_data

X, y = tobit_data()


def test_chain_reaches_maximum_likelihood_from_afar():
    exact = Tobit(method="mle").fit(X, y)
    model = Tobit(random_state=0, start={"beta[a]": -5, "sigma": 9}).fit(X, y)
    assert model.converged_
    assert (abs(model.params_ - exact.params_) < 0.25 * exact.std_errors_).all()
    assert np.allclose(model.std_errors_, exact.std_errors_, rtol=0.02)
    assert np.allclose(model.history_.query("~burn_in").iloc[:, :-1].mean(), model.params_)


def test_monte_carlo_error_is_the_spread_across_seeds():
    fits = [Tobit(random_state=s, max_iter=200, tol=0, cov_type=None).fit(X, y) for s in range(40)]
    assert {fit.n_iter_ for fit in fits} == {200}
    spread = np.std([fit.params_ for fit in fits], axis=0, ddof=1)
    assert np.allclose(np.mean([fit.mc_errors_ for fit in fits], axis=0), spread, rtol=0.4)


def test_a_chain_that_cannot_move_is_not_called_converged():
    class Stuck(Tobit):
        def _m_step(self, problem, latent, theta):
            return theta

    with pytest.warns(ConvergenceWarning, match="not stationary"):
        assert not Stuck(max_iter=100, random_state=0).fit(X, y).converged_


def test_a_parameter_pushed_onto_its_bound_is_held_there():
    edge = Tobit(method="mle").fit(X, y).params_["sigma"] + 0.01
    model = Tobit(min_sigma=edge, random_state=0).fit(X, y)
    assert model.params_["sigma"] == edge
    assert model.summary().to_frame()["status"]["sigma"] == "at bound"


def test_the_covariance_adds_the_monte_carlo_error_once():
    chain = Tobit(random_state=0, max_iter=100, tol=0).fit(X, y)
    sample = chain._make_sample(X, y.to_frame())
    hessian = approx_hess(chain.params_.to_numpy(), lambda t: sample.log_likelihood(t).sum())
    added = chain.cov_.to_numpy() - np.linalg.inv(-hessian)
    correlation = chain.history_.query("~burn_in")[chain.params_.index].corr()
    expected = correlation * np.outer(chain.mc_errors_, chain.mc_errors_)
    assert np.allclose(added, expected, rtol=0, atol=0.02 * (chain.mc_errors_**2).min())
