"""The estimator against published tables and a dense full-solution likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import log_expit
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from choicemodels import EMNPL, IdentificationWarning
from choicemodels.datasets import make_bus_replacement, make_entry_exit
from choicemodels.dynamic import (
    DynamicModel,
    LaggedAction,
    Markov,
    Renewal,
    bus_replacement,
    entry_exit,
    tauchen,
)
from tests.dynamic import dense
from tests.dynamic.dense import MIXTURE, PANEL, Dense

SOLVERS = ["gmres", "successive", "anderson", "newton", "direct", "auto"]
BUS = {"unit": "bus", "time": "month"}
FIRMS = {"unit": "firm", "time": "year", "random_state": 0}


def draw(model, params, n=300, periods=10, **options):
    truth = EMNPL.from_params(params, model, **(PANEL | options))
    return truth.simulate(n_units=n, n_periods=periods, random_state=0)


def rust(reference_data, groups):
    data = reference_data("rust_bus.csv").query("month > 0 and group in @groups")
    increments = data["increment"].value_counts(normalize=True)
    return bus_replacement(increments=increments), data, data["replace"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("mapping", ["policy", "bellman", "euler"])
def test_rust_table_ix_group_4(reference_data, mapping, solver):
    model, X, y = rust(reference_data, [4])
    fit = EMNPL(model, **BUS, mapping=mapping, solver=solver, cov_type="opg").fit(X, y)
    assert_allclose(fit.params_, [10.0750, 2.2930], rtol=0, atol=1e-3)
    assert_allclose(fit.std_errors_, [1.582, 0.639], rtol=0, atol=1e-3)
    assert fit.loglik_ == pytest.approx(-163.584, abs=1e-3)


def test_rust_table_ix_all_groups(reference_data):
    model, X, y = rust(reference_data, [1, 2, 3, 4])
    fit = EMNPL(model, **BUS, cov_type="opg").fit(X, y)
    assert_allclose(fit.params_, [9.7558, 2.6275], rtol=0, atol=1e-3)
    assert_allclose(fit.std_errors_, [1.227, 0.618], rtol=0, atol=1e-3)
    assert fit.loglik_ == pytest.approx(-300.250, abs=1e-3)
    from_states = EMNPL(bus_replacement(), **BUS).fit(X[X["group"] == 4], y[X["group"] == 4])
    assert_allclose(from_states.params_, [10.09, 2.28], rtol=0, atol=0.01)


CASES = {
    "three actions": (dense.workshop, dense.WORKSHOP, {}),
    "nonlinear": (dense.curved, dense.CURVED, {}),
    "mixture": (dense.entry, dense.TWO_TYPES, MIXTURE),
    "first state": (dense.entry, dense.TWO_TYPES, MIXTURE | {"initial_state": "stationary"}),
}


@pytest.mark.parametrize("case", CASES)
def test_estimate_and_covariance_are_those_of_the_dense_likelihood(case):
    build, params, options = CASES[case]
    model, reference = build(), Dense(build())
    X, y = draw(model, params, 500, **options)
    fit = EMNPL(model, **(PANEL | options)).fit(X, y)
    names = [name for name in fit.params_.index if name != "type_2:share"]

    def by_unit(values):
        point = dict(zip(names, values, strict=True))
        point["type_2:share"] = 1 - point.get("type_1:share", 0.0)
        return reference.log_likelihood(point, X, y, fit.n_types, case == "first state")

    theta = fit.params_[names].to_numpy()
    assert_allclose(fit.log_likelihood(X, y), by_unit(theta), rtol=1e-9)
    assert fit.score(X, y) == pytest.approx(by_unit(theta).mean(), rel=1e-10)
    assert fit.loglik_ == pytest.approx(by_unit(theta).sum(), rel=1e-9)
    scores = approx_fprime(theta, by_unit, centered=True)
    cov = np.linalg.inv(-approx_hess(theta, lambda values: by_unit(values).sum()))
    assert scores.sum(axis=0) @ cov @ scores.sum(axis=0) < 1e-9
    assert_allclose(fit.std_errors_[names], np.sqrt(np.diag(cov)), rtol=1e-4)
    robust = EMNPL(model, **(PANEL | options), cov_type="robust").fit(X, y)
    sandwich = cov @ scores.T @ scores @ cov
    assert_allclose(robust.std_errors_[names], np.sqrt(np.diag(sandwich)), rtol=2e-4)
    assert (abs(fit.params_ - pd.Series(params)) < 4 * fit.std_errors_).all()


@pytest.mark.parametrize(
    ("discount", "mapping"), [(0, "policy"), (0.9, "policy"), (0.9, "bellman")]
)
def test_first_states_that_are_not_stationary_enter_with_their_own_curvature(discount, mapping):
    def utility(s, a, params):
        return -a * params["cost"] * (1 + s["big"]) - (1 - a) * np.exp(params["wear"]) * s["age"]

    # The permanent covariate gives the chain two closed classes.
    states = {"age": Renewal(5, 1, [0.4, 0.6]), "big": Markov([0, 1], np.eye(2))}
    model = DynamicModel([0, 1], states, utility=utility, discount=discount)
    first = pd.DataFrame({"i": range(200), "age": 0, "big": np.arange(200) % 3 // 2})
    truth = EMNPL.from_params({"cost": 1.5, "wear": -0.7}, model, unit="i")
    X, y = truth.simulate(first, n_periods=4, random_state=0)
    fit = EMNPL(model, unit="i", mapping=mapping, initial_state="stationary").fit(X, y)

    def total(values):
        there = fit.with_params(dict(zip(fit.params_.index, values, strict=True)))
        return there.log_likelihood(X, y).sum()

    assert_allclose(np.linalg.inv(fit.cov_), -approx_hess(fit.params_.to_numpy(), total), rtol=1e-4)


def test_simulated_types_do_not_repeat_the_users_draws_from_the_same_seed():
    params = {"type_1:gain": 30, "type_1:share": 0.5, "type_2:gain": -30, "type_2:share": 0.5}
    model = DynamicModel([0, 1], {"last": LaggedAction()}, lambda s, a: {"gain": a}, discount=0.5)
    X = pd.DataFrame({"size": np.random.default_rng(0).random(400)})
    _, y = EMNPL.from_params(params, model, n_types=2).simulate(X, stationary=True, random_state=0)
    assert abs(np.corrcoef(X["size"], y)[0, 1]) < 0.2


@pytest.mark.parametrize("mapping", ["bellman", "euler"])
@pytest.mark.parametrize("solver", ["successive", "anderson", "newton", "gmres"])
def test_truncated_nonlinear_mappings_reach_the_same_estimate(mapping, solver):
    for build, params, options in (CASES["nonlinear"], CASES["mixture"]):
        X, y = draw(build(), params, **options)
        exact = EMNPL(build(), **(PANEL | options), q=None).fit(X, y)
        fit = EMNPL(build(), **(PANEL | options), mapping=mapping, solver=solver, q=2).fit(X, y)
        assert_allclose(fit.params_, exact.params_, atol=1e-5)
        assert_allclose(fit.std_errors_, exact.std_errors_, rtol=1e-4)


@pytest.mark.parametrize("finite_dependence", [True, False])
@pytest.mark.parametrize("discount", [0.95, 0.9999])
def test_truncation_invariance(discount, finite_dependence):
    design = {"discount": discount, "finite_dependence": finite_dependence, "n_grid": 4}
    X, y = make_entry_exit(800, **design, random_state=0)
    options = FIRMS | {"n_types": 3, "tol": 1e-8, "cov_type": None}
    fits = [EMNPL(entry_exit(**design), **options, q=q).fit(X, y) for q in (None, 1, 2, 4)]
    for fit in fits[1:]:
        assert_allclose(fit.params_, fits[0].params_, rtol=0, atol=1e-6)
        assert fit.history_["inner_residual"].iloc[-1] < 1e-8


def test_stalled_gmres_gives_way_to_a_cheaper_direct_solve():
    X, y = make_bus_replacement(40, random_state=0)
    stalled, full = (EMNPL(bus_replacement(), **BUS, q=q).fit(X, y) for q in (4, None))
    assert "solved directly" in stalled.summary().facts["Inner solver"]
    assert "solved directly" not in full.summary().facts["Inner solver"]
    assert_allclose(stalled.params_, full.params_, rtol=0, atol=1e-5)


def test_a_stalled_inner_solver_is_not_convergence(monkeypatch):
    X, y = make_bus_replacement(40, random_state=0)
    estimator = EMNPL(bus_replacement(), **BUS, q=1, solver="successive", tol=1e-2, max_iter=15)
    assert "raised to" in estimator.fit(X, y).summary().facts["Inner solver"] and estimator.q_ > 1
    monkeypatch.setattr("choicemodels.core._inner_solver.InnerSolver.adapt", lambda *_: None)
    with pytest.warns(ConvergenceWarning, match="inner residual.*raise q"):
        estimator.set_params(tol=1e-4).fit(X, y)
    assert not estimator.converged_


def test_a_parameter_may_be_named_like_a_column_of_the_history():
    def features(s, a):
        return {"q": -a, "distance": -0.001 * (1 - a) * s["state"]}

    X, y = make_bus_replacement(40, random_state=0)
    usual = EMNPL(bus_replacement(), **BUS).fit(X, y)
    model = DynamicModel([0, 1], usual.model.states, features, discount=0.9999)
    history = EMNPL(model, **BUS).fit(X, y).history_
    assert list(history) == ["loglik", "distance_", "inner_residual", "q_", "q", "distance"]
    assert_allclose(history, usual.history_)


def test_auto_solver_counts_operations_and_records_its_choice():
    X, y = make_entry_exit(300, n_types=1, n_grid=4, random_state=0)
    first, second = (EMNPL(entry_exit(n_grid=4), **FIRMS, solver="auto").fit(X, y) for _ in "12")
    assert first.solver_ == first.solver_operations_.idxmin() != "direct"
    pd.testing.assert_series_equal(first.solver_operations_, second.solver_operations_)
    assert first.solver_ in first.summary().facts["Inner solver"]
    bus = EMNPL(bus_replacement(), **BUS, solver="auto")
    assert bus.fit(*make_bus_replacement(40, random_state=0)).solver_ == "direct"


@pytest.mark.parametrize("update", ["plain", "relaxed", "spectral"])
def test_updates_reach_the_same_estimate(update):
    X, y = draw(dense.workshop(), dense.WORKSHOP)
    fits = [EMNPL(dense.workshop(), **PANEL, update=u).fit(X, y) for u in ("auto", update)]
    assert_allclose(fits[1].params_, fits[0].params_, atol=1e-6)


def test_one_iteration_is_the_hotz_miller_estimator():
    model = DynamicModel(
        [0, 1],
        {"z": tauchen(0.6, 1.0, 3, width=1), "last": dense.LaggedAction()},
        dense.entry().features,
        discount=0.9,
    )
    X, y = draw(model, dense.ENTRY)
    fit = EMNPL(model, **PANEL, max_iter=1, q=None).fit(X, y)
    assert fit.converged_ and fit.n_iter_ == 1 and "Hotz-Miller" in fit.summary().facts["Method"]

    reference = Dense(model)
    x = reference.locate(X)
    p = pd.crosstab(y.to_numpy(), x, normalize="columns").to_numpy()
    inverse = np.linalg.inv(np.eye(6) - 0.9 * np.einsum("ax,axy->xy", p, reference.moves))

    def objective(theta):
        u = reference.utility(dict(zip(dense.ENTRY, theta, strict=True)))
        v = u + 0.9 * reference.moves @ inverse @ (p * (u - np.log(p))).sum(axis=0)
        return -log_expit((2 * y - 1) * (v[1] - v[0])[x]).mean()

    expected = minimize(objective, np.zeros(3), jac="3-point", options={"gtol": 1e-9}).x
    assert_allclose(fit.params_, expected, atol=1e-6)
    assert abs(fit.params_ - EMNPL(model, **PANEL).fit(X, y).params_).max() > 1e-5
    assert fit.loglik_ == pytest.approx(fit.log_likelihood(X, y).sum())


def test_two_step_with_a_sieve_is_near_the_full_estimate():
    X, y = draw(dense.curved(), dense.CURVED, 1000)
    full = EMNPL(dense.curved(), **PANEL).fit(X, y)
    two_step = EMNPL(dense.curved(), **PANEL, max_iter=1, q=None, init="sieve").fit(X, y)
    assert (abs(two_step.params_ - full.params_) < 0.5 * full.std_errors_).all()


def test_estimated_transitions_are_labelled_and_the_bootstrap_refits_them(monkeypatch):
    known = dense.workshop()
    X, y = draw(known, dense.WORKSHOP, 600)
    unknown = {"z": Markov(known.states["z"].grid, by_action=False), "wear": Markov([0, 1, 2])}
    model = DynamicModel(
        known.actions,
        known.states | unknown,
        known.features,
        available=known.available,
        discount=0.9,
    )
    fit = EMNPL(model, **PANEL).fit(X, y)
    assert "including the estimation of the transitions" in fit.summary().facts["Standard errors"]
    after = X.groupby("id")["wear"].shift(-1)
    counted = pd.crosstab(X["wear"][y == "rest"], after[y == "rest"], normalize="index")
    assert_allclose(fit.transitions_["wear"]["transition"][1], counted)
    assert_allclose(fit.transitions_["z"]["transition"], known.states["z"].transition, atol=0.08)

    seen, learn = [], Markov._learn
    monkeypatch.setattr(Markov, "_learn", lambda *a: seen.append(learn(*a)) or seen[-1])
    boot = EMNPL(
        model,
        **PANEL,
        cov_type="bootstrap",
        transition_errors=False,
        n_bootstrap=25,
        random_state=0,
    ).fit(X, y)
    assert len({learned["transition"].tobytes() for learned in seen}) == 2 * 26
    assert "conditional" not in boot.summary().facts["Standard errors"]
    assert_allclose(boot.std_errors_, fit.std_errors_, rtol=0.45)


@pytest.mark.parametrize("solver", ["gmres", "direct"])
def test_a_large_sparse_chain_matches_its_dense_form(solver):
    design = {"n_states": 300, "increments": [0.1, 0.2, 0.3, 0.4]}
    X, y = make_bus_replacement(40, **design, maintenance_cost=0.8, random_state=0)
    model = bus_replacement(**design)
    fit = EMNPL(model, **BUS, solver=solver).fit(X, y)
    keep = sum(
        p * np.eye(300)[np.minimum(np.arange(300) + j, 299)]
        for j, p in enumerate(design["increments"])
    )
    states = {"state": Markov(np.arange(300), {0: keep, 1: keep[[0] * 300]})}
    plain = DynamicModel([0, 1], states, model.features, discount=0.9999)
    _, log_p, _ = Dense(plain).solve(fit.params_)
    assert fit.loglik_ == pytest.approx(log_p[y, X["state"]].sum(), rel=1e-8)
    assert_allclose(EMNPL(plain, **BUS, solver="direct").fit(X, y).params_, fit.params_, rtol=1e-6)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_of_a_feature_do_not_matter(factor):
    base = dense.entry()
    X, y = draw(base, dense.TWO_TYPES, **MIXTURE)

    def features(s, a):
        return base.features(s, a) | {"profit": a * s["z"] * factor}

    fit = EMNPL(base, **MIXTURE).fit(X, y)
    scaled = EMNPL(DynamicModel([0, 1], base.states, features, discount=0.95), **MIXTURE).fit(X, y)
    scale = np.where(fit.params_.index.str.endswith("profit"), factor, 1.0)
    assert_allclose(scaled.params_ * scale, fit.params_, rtol=1e-5)
    assert_allclose(scaled.std_errors_ * scale, fit.std_errors_, rtol=1e-4)


def test_collinear_features_are_named_and_the_rest_survive():
    base = dense.entry()
    X, y = draw(base, dense.ENTRY)

    def features(s, a):
        return base.features(s, a) | {"twin": 2 * a * s["z"], "constant": 1.0}

    with pytest.warns(IdentificationWarning, match="profit, twin, constant"):
        fit = EMNPL(DynamicModel([0, 1], base.states, features, discount=0.95), **PANEL).fit(X, y)
    expected = EMNPL(base, **PANEL).fit(X, y).std_errors_[["fixed", "entry"]]
    assert_allclose(fit.std_errors_.dropna(), expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::choicemodels.IdentificationWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_hard_samples_give_finite_results_or_say_why(seed):
    samples = [
        (
            bus_replacement(),
            BUS,
            make_bus_replacement(2, n_periods=30 + 30 * seed, random_state=seed),
        ),
        (
            entry_exit(n_grid=3),
            FIRMS | {"n_types": 1 + seed % 3},
            make_entry_exit(8, n_periods=5, n_grid=3, random_state=seed),
        ),
    ]
    for model, options, data in samples:
        fit = EMNPL(model, **options, max_iter=40).fit(*data)
        assert np.isfinite(fit.params_).all() and np.isfinite(fit.loglik_)
        assert (fit.converged_ and np.isfinite(fit.std_errors_).all()) or fit.summary().notes
