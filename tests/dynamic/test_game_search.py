"""The best of a game's fixed points, refits that stay there, and the options of estimation."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit, logit

import choicemodels as cm
from choicemodels import EMNPL
from choicemodels.dynamic import DynamicGame, Markov
from tests.dynamic.games import (
    COMMON,
    DUOPOLY,
    ENTRY,
    PANEL,
    TRUTH,
    entry_data,
    entry_fit,
    gradient_and_hessian,
    unstable_data,
)

SCRAP = {"fixed": {"scrap": 0.17}}


@pytest.mark.parametrize("mapping", ["policy", "bellman", "epl"])
def test_the_default_finds_an_equilibrium_that_is_unstable_under_best_responses(mapping):
    fit = EMNPL(DUOPOLY, mapping=mapping, **SCRAP).fit(*unstable_data(20_000))
    assert fit.converged_ and fit.params_["rival"] == pytest.approx(-4.05, abs=0.015)
    assert fit.loglik_ == pytest.approx(-23_333.6, abs=0.15)
    assert fit.summary().facts["Several equilibria"] == "found in 20,000 of 20,000 markets"
    newton = fit.starts_.set_index("origin").loc["newton"]
    assert newton["n_iter"] <= 7 and newton["loglik"] == pytest.approx(fit.loglik_, abs=1e-3)
    if mapping != "epl":
        assert fit.starts_["loglik"].iloc[0] < fit.loglik_ - 370


def duopoly_odds(p):
    """Return the terms of each firm's log odds under the policy ``p``, with the intercept last."""
    lags = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
    moves = np.stack([a * b for a in (1 - p[0], p[0]) for b in (1 - p[1], p[1])], axis=1)
    terms = []
    for own, rival, lag, order in zip(p, p[::-1], lags, [(0, 1, 2), (1, 0, 2)], strict=True):
        active = np.c_[np.ones(4), rival, 1 - lag, np.zeros(4)]
        idle = np.c_[np.zeros((4, 3)), 0.17 * lag]
        flow = own[:, None] * active + (1 - own[:, None]) * idle
        flow[:, 3] -= own * np.log(own) + (1 - own) * np.log(1 - own)
        value = np.linalg.solve(np.eye(4) - 0.9 * moves, flow).reshape(2, 2, 4).transpose(order)
        terms.append(active - idle + 0.9 * np.c_[1 - rival, rival] @ (value[1] - value[0]))
    return np.vstack(terms)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_npl_is_the_best_root_that_an_independent_solver_finds(seed):
    X, y = unstable_data(1000, seed)
    state = 2 * X["a_lag"] + X["b_lag"]
    visits = np.tile(np.bincount(state), 2)
    active = np.concatenate([np.bincount(state, y[firm]) for firm in y])

    def equations(u):
        z = duopoly_odds(expit(u[3:]).clip(1e-9, 1 - 1e-9).reshape(2, 4))
        scores = z[:, :3].T @ (active - visits * expit(u[3:])) / 1000
        return np.r_[scores, z @ np.r_[u[:3], 1] - u[3:]]

    noise = 0.3 * np.random.default_rng(0).normal(size=(20, 11))
    roots = [root(equations, start) for start in np.r_[2, -4, 0, logit(active / visits)] + noise]
    fitted = [expit(found.x[3:]) for found in roots if np.abs(found.fun).max() < 1e-7]
    values = [active @ np.log(p) + (visits - active) @ np.log1p(-p) for p in fitted]
    fit = EMNPL(DUOPOLY, checks=False, cov_type=None, **SCRAP).fit(X, y)
    assert np.ptp(values) > 1 and fit.loglik_ == pytest.approx(max(values), abs=1e-3)


def test_n_init_tries_random_starts_with_one_type():
    fit = EMNPL(ENTRY, n_init=4, random_state=0, cov_type=None, **PANEL).fit(*entry_data())
    assert list(fit.starts_["origin"][:4]) == ["default", "random", "random", "random"]
    assert_allclose(fit.starts_["loglik"], entry_fit().loglik_, atol=1e-3)


@pytest.mark.parametrize("mapping", ["policy", "epl"])
def test_a_bootstrap_stays_in_the_estimates_equilibrium(mapping):
    options = {"cov_type": "bootstrap", "n_bootstrap": 10, "random_state": 0, **SCRAP}
    fit = EMNPL(DUOPOLY, mapping=mapping, **options).fit(*unstable_data(20_000))
    assert_allclose(fit.bootstrap_params_["rival"], -4.05, atol=0.25)


def _investment_features(s, a, rivals, player):
    (rival,) = rivals
    return {"profit": s[player], "cost": -a, "rival": -s[player] * s[rival]}


MOVES = {
    0: [[1, 0, 0], [0.3, 0.7, 0], [0, 0.3, 0.7]],
    1: [[0.6, 0.4, 0], [0.1, 0.5, 0.4], [0, 0.1, 0.9]],
}


def investment(moves, symmetric=False):
    states = {p: Markov([0, 1, 2], moves, player=p) for p in "ab"}
    return DynamicGame(
        ["a", "b"], [0, 1], states, _investment_features, discount=0.9, symmetric=symmetric
    )


@pytest.mark.parametrize(
    ("symmetric", "options"),
    [(False, {}), (True, {"mapping": "epl"}), (True, {"initial_state": "stationary"})],
)
def test_errors_add_the_variance_that_refits_under_other_transitions_imply(symmetric, options):
    params = {"profit": 1.5, "cost": 2, "rival": 0.4}
    world = EMNPL.from_params(params, investment(MOVES), **PANEL)
    X, y = world.simulate(n_units=2000, n_periods=5, random_state=0)
    options = {"checks": False, "tol": 1e-8, **options, **PANEL}
    fit = EMNPL(investment(None, symmetric), **options).fit(X, y)
    known = {p: fit.transitions_[p]["transition"] for p in "ab"}

    def refit(matrices, **more):
        states = {p: Markov([0, 1, 2], dict(enumerate(matrices[p])), player=p) for p in "ab"}
        game = DynamicGame(
            ["a", "b"], [0, 1], states, _investment_features, discount=0.9, symmetric=symmetric
        )
        return EMNPL(game, update="plain", **options, **more).fit(X, y)

    conditional = refit(known)
    variance = conditional.std_errors_**2
    earlier = X["year"] < 4
    for owners, a, x in [
        (o, a, x) for o in (["ab"] if symmetric else "ab") for a in (0, 1) for x in range(3)
    ]:
        row = known[owners[0]][a, x]
        count = sum((earlier & (X[p] == x) & (y[p] == a)).sum() for p in owners)
        values, vectors = np.linalg.eigh((np.diag(row) - np.outer(row, row)) / count)
        for direction in (vectors * np.sqrt(abs(values))).T[values > 1e-12]:
            moved = copy.deepcopy(known)
            for p in owners:
                moved[p][a, x] = row + 0.01 * direction * (row > 0)
            variance += ((refit(moved, cov_type=None).params_ - fit.params_) / 0.01) ** 2
    assert_allclose(fit.std_errors_, np.sqrt(variance), rtol=0.08)
    assert (fit.std_errors_ / conditional.std_errors_).max() > 1.2


def test_tied_parameters_maximise_the_likelihood():
    X, y = entry_data()
    costs = ["fixed_cost[a]", "fixed_cost[b]"]
    fit = EMNPL(ENTRY, mapping="epl", equal=[costs], checks=False, **PANEL).fit(X, y)
    assert fit.params_[costs].nunique() == 1 and fit.loglik_ < entry_fit("epl").loglik_
    assert_allclose(gradient_and_hessian(fit, X, y)[0], 0, atol=1e-3)


def test_types_follow_a_markets_features():
    params = {"type_1:market_size": 1.3, "type_2:market_size": 0.4}
    params |= {"type_2:share[intercept]": -0.5, "type_2:share[rural]": 1.5}
    params |= {name: TRUTH[name] for name in COMMON}
    options = {"n_types": 2, "common": COMMON, "type_features": ["rural"], **PANEL}
    markets = pd.DataFrame({"market": np.arange(600), "rural": 1.0 * (np.arange(600) % 4 == 0)})
    truth = EMNPL.from_params(params, ENTRY, **options)
    X, y = truth.simulate(markets, n_periods=8, stationary=True, random_state=0)
    fit = EMNPL(ENTRY, mapping="epl", initial_state="stationary", random_state=0, **options)
    fit.fit(X, y)
    assert (abs(fit.params_ - pd.Series(params)) < 3.5 * fit.std_errors_).all()
    assert_allclose(gradient_and_hessian(fit, X, y)[0], 0, atol=1e-3)
    rural, urban = (fit.predict_proba(X.assign(rural=r))[0][:, 1] for r in (1.0, 0.0))
    assert (rural < urban).all()


def test_the_checks_of_fit_notice_markets_that_differ():
    assert not entry_fit().fit_checks_["flagged"].any()
    params = {"type_1:market_size": 1.6, "type_2:market_size": 0.2}
    params |= {"type_1:share": 0.5, "type_2:share": 0.5} | {name: TRUTH[name] for name in COMMON}
    truth = EMNPL.from_params(params, ENTRY, n_types=2, common=COMMON, **PANEL)
    with pytest.warns(cm.MisfitWarning):
        EMNPL(ENTRY, **PANEL).fit(*truth.simulate(n_units=500, n_periods=10, random_state=0))
