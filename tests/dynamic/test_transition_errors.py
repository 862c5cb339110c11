"""Standard errors that include estimated transitions, against refits with other transitions.

Most units are seen once, so the choices are many and the moves few.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import choicemodels as cm
from choicemodels import EMNPL
from choicemodels.core._warnings import hold_warnings
from choicemodels.dynamic import DynamicModel, Markov, brand_choice, bus_replacement
from choicemodels.dynamic._autoregression import GaussianAxis
from choicemodels.numerics._kronecker import Kronecker
from tests.dynamic.dense import PANEL

OPTIONS = PANEL | {"checks": False}
BUS = {"replacement_cost": 5.0, "maintenance_cost": 60.0}


def few_moves(world, n_units, n_followed, n_periods=2):
    X, y = world.simulate(n_units=n_units, n_periods=n_periods, random_state=0)
    X["t"] = np.where(X["id"] < n_followed, X["t"], 2 * X["t"])
    return X, y


def in_expectation(fit, world, X, y, n_followed, n_copies):
    """Give the next units every sequence of two actions, weighted by its probability.

    Refits give the observed derivative of the scores, and the package uses its expectation. On
    these data the two are equal. ``world`` has the transitions that ``fit`` estimated.
    """
    followed = X["id"] < n_followed
    rows = X[~followed & (X["id"] < n_followed + n_copies) & (X["t"] < 6)]
    period = rows["t"] // 2
    sequences = range(2 ** period.nunique())
    copies = pd.concat([rows.assign(id=rows["id"] + k * n_copies) for k in sequences])
    actions = np.concatenate([k // 2**period % 2 for k in sequences])
    chances = pd.Series(np.exp(world.log_likelihood(copies, actions)), np.unique(copies["id"]))
    weights = np.r_[np.ones(followed.sum()), (1e6 * chances).round()[copies["id"]]]
    X, y = pd.concat([X[followed], copies], ignore_index=True), np.r_[y[followed], actions]
    return clone(fit).fit(X, y, weights), X, y, weights


def added_covariance(fit, X, y, build, estimate, root, weights=None):
    """Return the delta method's term from refits, given a root of the transitions' covariance."""
    slopes = []
    for direction in root.T:
        refit = EMNPL(**fit.get_params(deep=False)).set_params(
            model=build(estimate + 1e-3 * direction), start=fit.params_.to_dict(), cov_type=None
        )
        with hold_warnings():
            slopes.append((refit.fit(X, y, weights).params_ - fit.params_) / 1e-3)
    return np.transpose(slopes) @ slopes


def multinomial_root(p, n):
    return (np.eye(len(p)) - p[:, None]) * np.sqrt(p / n)


def conditional(fit, X, y, weights=None):
    return EMNPL(**fit.get_params(deep=False) | {"transition_errors": False}).fit(X, y, weights)


@pytest.fixture(scope="module")
def buses():
    world = EMNPL.from_params(BUS, bus_replacement(40, 0.95, [0.3, 0.5, 0.2]), **PANEL)
    X, y = few_moves(world, 20_000, 50)
    return X, y, EMNPL(bus_replacement(40, 0.95), **OPTIONS).fit(X, y)


def test_increments(buses):
    X, y, fit = buses
    p = fit.transitions_["state"]["increments"]
    root = multinomial_root(p, 50)
    added = added_covariance(fit, X, y, lambda p: bus_replacement(40, 0.95, p), p, root)
    known = conditional(fit, X, y)
    assert fit.std_errors_["maintenance_cost"] > 1.5 * known.std_errors_["maintenance_cost"]
    assert_allclose(fit.std_errors_**2, np.diag(known.cov_ + added), rtol=0.03)
    assert "including the estimation of the transitions" in str(fit.summary())
    assert "conditional on the estimated transitions" in str(known.summary())


@pytest.mark.parametrize("kind", ["robust", "opg"])
def test_every_kind_of_covariance_includes_them(buses, kind):
    X, y, fit = buses
    other = EMNPL(fit.model, **OPTIONS, cov_type=kind).fit(X, y)
    assert_allclose(other.std_errors_, fit.std_errors_, rtol=0.06)


def test_draws_move_the_transitions_with_the_parameters(buses, tmp_path):
    X, y, fit = buses
    p = fit.transitions_["state"]["increments"]
    known = conditional(fit, X, y)

    def share(model):
        return model.long_run_shares()["estimate"].iloc[1]

    through_transitions = [
        (share(EMNPL(bus_replacement(40, 0.95, p + 1e-3 * d), **OPTIONS).fit(X, y)) - share(fit))
        for d in multinomial_root(p, 50).T
    ]
    given = cm.delta_method(known, lambda b: share(known.with_params(b)))["std_error"].iloc[0]
    expected = np.hypot(given, np.linalg.norm(through_transitions) / 1e-3)
    cm.save(fit, tmp_path / "fit.zip")
    drawn = cm.load(tmp_path / "fit.zip").long_run_shares(n_draws=200, random_state=0)
    assert expected > 1.5 * given
    assert drawn["std_error"].iloc[1] == pytest.approx(expected, rel=0.12)


def test_matrices_by_action_with_two_types():
    def features(s, a):
        return {"work": a, "skill": a * s["z"]}

    def build(matrices):
        given = None if matrices is None else dict(enumerate(matrices.reshape(2, 2, 2)))
        return DynamicModel([0, 1], {"z": Markov([0, 1], given)}, features, discount=0.9)

    values = {"type_1:work": -2.0, "type_1:share": 0.6, "type_2:work": 0.0, "type_2:share": 0.4}
    options = OPTIONS | {"n_types": 2, "common": ["skill"], "random_state": 0}
    truth = build(np.array([0.8, 0.2, 0.4, 0.6, 0.4, 0.6, 0.1, 0.9]))
    X, y = few_moves(EMNPL.from_params(values | {"skill": 1}, truth, **options), 6000, 40, 8)
    fit = EMNPL(build(None), **options).fit(X, y)
    rows = fit.transitions_["z"]["transition"].reshape(4, 2)
    moved = (X["id"] < 40) & (X["t"] < 7)
    counts = np.bincount((2 * y + X["z"])[moved])
    root = np.kron(np.diag(np.sqrt(rows.prod(axis=1) / counts)), [[1], [-1]])
    assert (fit.std_errors_ / conditional(fit, X, y).std_errors_).max() > 2

    world = EMNPL.from_params(values | {"skill": 1}, build(rows.ravel()), **options)
    fit, X, y, weights = in_expectation(fit, world, X, y, 40, 100)
    added = added_covariance(fit, X, y, build, rows.ravel(), root, weights)
    known = conditional(fit, X, y, weights)
    assert_allclose(fit.std_errors_, np.sqrt(np.diag(known.cov_ + added)), rtol=0.005)


def test_an_autoregression_whose_grid_moves():
    def build(v):
        parts = {"intercept": v[:2], "coefficients": np.diag(v[2:4]), "covariance": np.diag(v[4:])}
        return brand_choice([0, 1], 3, 0.95, process=parts)

    truth = {"brand[1]": 0.3, "price": -2.0, "loyalty": 3.0}
    world = EMNPL.from_params(truth, build(np.array([0.4, 0.4, 0.6, 0.6, 0.1, 0.1])), **PANEL)
    X, y = few_moves(world, 10_000, 200)
    fit = EMNPL(brand_choice([0, 1], 3, 0.95), **OPTIONS).fit(X, y)
    process = fit.transitions_["prices"]
    diagonals = [np.diag(process[key]) for key in ("coefficients", "covariance")]
    estimate = np.concatenate([process["intercept"], *diagonals])

    # The influence of each move on least squares.
    influence = np.zeros((200, 6))
    for j in range(2):
        before, after = X[f"price_{j}"].to_numpy()[:400].reshape(200, 2).T
        design = np.column_stack([np.ones(200), before])
        shocks = after - design @ estimate[[j, 2 + j]]
        influence[:, [j, 2 + j]] = (design * shocks[:, None]) @ np.linalg.inv(design.T @ design)
        influence[:, 4 + j] = (shocks**2 - estimate[4 + j]) / 200
    root = np.linalg.cholesky(influence.T @ influence)
    assert (fit.std_errors_ / conditional(fit, X, y).std_errors_).max() > 2

    world = EMNPL.from_params(truth, build(estimate), **PANEL)
    fit, X, y, weights = in_expectation(fit, world, X, y, 200, 200)
    added = added_covariance(fit, X, y, build, estimate, root, weights)
    known = conditional(fit, X, y, weights)
    assert_allclose(fit.std_errors_, np.sqrt(np.diag(known.cov_ + added)), rtol=0.005)
    shares = fit.long_run_shares(n_draws=4, random_state=0)
    assert isinstance(shares, pd.DataFrame) and (shares["std_error"] > 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_grid_of_a_full_autoregression_moves_smoothly(seed):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(4, 4))
    process = {
        "intercept": np.zeros(4),
        "coefficients": 0.5 * np.eye(4) + 0.1 * rng.normal(size=(4, 4)),
        "covariance": shocks @ shocks.T + np.eye(4),
    }
    slopes = process["coefficients"] + 1e-6 * rng.normal(size=(4, 4))
    axis = GaussianAxis("abcd", 3, process)
    moved = GaussianAxis("abcd", 3, process | {"coefficients": slopes, "near": process})
    states = np.arange(81)
    assert_allclose(moved.point(states), axis.point(states), atol=1e-2)
    # Next period's mean at the centre's neighbour is that of the new process.
    points = moved.point(states)
    expected = Kronecker(moved.factors(0))(points.T).T
    assert_allclose(expected[41], slopes @ points[41], atol=1e-8)
