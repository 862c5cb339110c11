import warnings
from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import choicemodels as cm
from choicemodels import EMNPL
from choicemodels.datasets import make_entry_game
from choicemodels.datasets._entry_game import paper_game
from choicemodels.dynamic import DynamicGame, DynamicModel, LaggedAction, Markov, entry_game
from choicemodels.dynamic._games._fitting._mappings import Efficient
from tests.dynamic.games import (
    COMMON,
    COORDINATION,
    ENTRY,
    PANEL,
    TRUTH,
    TYPES,
    Dense,
    entry_data,
    entry_fit,
    gradient_and_hessian,
    ladder,
    typed_data,
)


@pytest.mark.parametrize(
    ("mapping", "published", "within", "loglik"),
    [
        ("epl", [0.105594, 0.136754, 8.855497, 0.136416, 0.129881, 0.197107], 1e-4, -1639.130),
        ("policy", [0.1055, 0.1385, 8.8616, 0.1346, 0.1286, 0.1967], 5e-4, -1639.152),
        ("bellman", [0.1055, 0.1385, 8.8616, 0.1346, 0.1286, 0.1967], 5e-4, -1639.152),
    ],
)
def test_wholesale_clubs_of_dearing_and_blevins(reference_data, mapping, published, within, loglik):
    data, clubs = reference_data("clubstore.csv"), ["sams", "costco", "bjs"]
    counts = reference_data("clubstore_size_transition_counts.csv").to_numpy()[:, 1:]
    game = entry_game(clubs, [1, 2, 3, 4, 5], counts / counts.sum(axis=1, keepdims=True))
    fit = EMNPL(game, mapping=mapping, **PANEL).fit(data.drop(columns=clubs), data[clubs])
    assert_allclose(fit.params_, published, atol=within, rtol=0)
    assert fit.loglik_ == pytest.approx(loglik, abs=1e-3)


@pytest.mark.parametrize("mapping", ["policy", "bellman", "epl"])
@pytest.mark.parametrize("initial_state", [None, "stationary"])
def test_a_one_player_game_is_the_single_agent_model(mapping, initial_state):
    def features(s, a, *others):
        return {"wear": (a == 0) * -s["age"], "cost": -1.0 * (a > 0), "habit": s["last"] == a}

    moves = {
        a: np.roll([[0.6, 0.3, 0.1], [0.1, 0.6, 0.3], [0.1, 0.1, 0.8]], a, 1) for a in range(3)
    }
    states = {"age": Markov([0, 1, 3], moves), "last": LaggedAction()}
    agent = DynamicModel([0, 1, 2], states, features, discount=0.9999)
    truth = EMNPL.from_params({"wear": 0.5, "cost": 1.0, "habit": 0.7}, agent, **PANEL)
    X, y = truth.simulate(n_units=200, n_periods=4, random_state=0)
    options = {"cov_type": "robust", "initial_state": initial_state, "tol": 1e-8, **PANEL}
    single = EMNPL(agent, **options).fit(X, y)
    game = DynamicGame(["firm"], [0, 1, 2], states, features, discount=0.9999)
    fit = EMNPL(game, mapping=mapping, **options).fit(X, y)
    assert_allclose(fit.params_, single.params_, atol=1e-7)
    assert_allclose(fit.std_errors_, single.std_errors_, rtol=1e-4)
    assert_allclose(fit.log_likelihood(X, y), single.log_likelihood(X, y), atol=1e-6)
    assert_allclose(fit.predict_proba(X)[0], single.predict_proba(X), atol=1e-7)
    assert_allclose(fit.value_function(X), single.value_function(X), rtol=1e-6)
    for horizon in ("short", "long"):
        assert_allclose(*(m.elasticities(horizon=horizon) for m in (fit, single)), atol=1e-6)


@pytest.mark.parametrize(
    ("mapping", "options"),
    [
        *[("policy", {"q": q}) for q in (1, None)],
        *[("policy", {"solver": s}) for s in ("successive", "anderson", "direct", "auto")],
        *[("policy", {"update": update}) for update in ("plain", "relaxed", "spectral")],
        *[("policy", {"init": init}) for init in ("sieve", "frequency")],
        ("policy", {"start": TRUTH}),
        *[("bellman", {"solver": s}) for s in ("gmres", "successive", "newton", "direct", "auto")],
        *[("epl", {"q": q}) for q in (1, None)],
        *[("epl", {"solver": s}) for s in ("successive", "anderson", "direct", "auto")],
        *[("epl", {"update": update}) for update in ("relaxed", "spectral")],
        *[("epl", {"init": init}) for init in ("npl", "frequency")],
    ],
)
def test_computational_options_do_not_change_the_estimate(mapping, options):
    reference = entry_fit("epl" if mapping == "epl" else "policy")
    fit = EMNPL(ENTRY, mapping=mapping, **PANEL, **options).fit(*entry_data())
    assert_allclose(fit.params_, reference.params_, atol=5e-6)
    assert_allclose(fit.std_errors_, reference.std_errors_, rtol=1e-3)


def test_npl_is_the_dense_fixed_point_and_has_the_covariance_of_theorem_2():
    fit, (X, y) = entry_fit(), entry_data()
    table, theta = fit.equilibrium().probabilities, fit.params_.to_numpy()
    dense = Dense(ENTRY, table.index)
    states = table.index.get_indexer(pd.MultiIndex.from_frame(X[table.index.names]))

    def odds(p):
        """Return the terms of each player's log odds, with the intercept last."""
        parts = [dense.valuation(j, p) for j in range(3)]
        return np.vstack([np.c_[z[:, 1] - z[:, 0], c[:, 1] - c[:, 0]] for z, c in parts])

    def respond(active):
        p = np.stack([1 - active, active], axis=1).reshape(3, -1, 2)
        return expit(odds(p) @ np.r_[theta, 1])

    p = dense.split(table)
    active, z = p[:, :, 1].ravel(), odds(p)[:, :-1]
    assert_allclose(respond(active), active, atol=1e-9)
    cell = (states[:, None] + len(table) * np.arange(3)).ravel()
    chosen, n = y.to_numpy().ravel(), np.bincount(cell, minlength=len(active))
    assert_allclose(z[cell].T @ (chosen - active[cell]), 0, atol=1e-3)
    assert fit.loglik_ == pytest.approx(np.log(abs(1 - chosen - active[cell])).sum())

    steps = 1e-6 * np.eye(len(active))
    in_p = np.column_stack([(respond(active + h) - respond(active - h)) / 2e-6 for h in steps])
    in_theta = (active * (1 - active))[:, None] * z
    information = z.T @ (n[:, None] * in_theta)
    correction = z.T @ (n[:, None] * in_p) @ np.linalg.solve(np.eye(len(n)) - in_p, in_theta)
    inverse = np.linalg.inv(information + correction)
    assert_allclose(fit.std_errors_**2, np.diag(inverse @ information @ inverse.T), rtol=1e-3)
    assert abs(fit.std_errors_**2 / np.diag(np.linalg.inv(information)) - 1).max() > 0.1


@pytest.mark.parametrize("initial_state", [None, "stationary"])
def test_epl_maximises_the_likelihood_of_a_mixture(initial_state):
    X, y = typed_data()
    options = {"n_types": 2, "common": COMMON, "initial_state": initial_state, "random_state": 0}
    fit = EMNPL(ENTRY, mapping="epl", cov_type="hessian", **options, **PANEL).fit(X, y)
    gradient, curvature = gradient_and_hessian(fit, X, y)
    assert_allclose(gradient, 0, atol=1e-3)
    assert_allclose(curvature, 1, atol=2e-3)
    assert (
        abs(fit.params_ - pd.Series(TYPES)) < 3.5 * fit.std_errors_.reindex(sorted(TYPES))
    ).all()
    assert_allclose(fit.history_.iloc[-1][fit.params_.index].astype(float), fit.params_)
    assert_allclose(fit.posterior_, fit.posterior_types(X, y), atol=1e-5)


@pytest.mark.parametrize("initial_state", [None, "stationary"])
def test_npl_with_types_from_any_start(initial_state):
    options = {"n_types": 2, "common": COMMON, "initial_state": initial_state, "random_state": 0}
    X, y = typed_data(3000, 6)
    fit = EMNPL(ENTRY, **options, **PANEL).fit(X, y)
    starts = {"init": "random", "n_init": 2} if initial_state else {"start": TYPES}
    other = EMNPL(ENTRY, mapping="bellman", cov_type="robust", **starts, **options, **PANEL)
    assert_allclose(other.fit(X, y).params_, fit.params_, atol=1e-5)
    assert_allclose(other.std_errors_, fit.std_errors_, rtol=0.1)
    assert (
        abs(fit.params_ - pd.Series(TYPES)) < 3.5 * fit.std_errors_.reindex(sorted(TYPES))
    ).all()


@pytest.mark.parametrize("lags", [True, False])
def test_three_actions_with_estimated_transitions(lags):
    game, params = ladder(lags)
    X, y = EMNPL.from_params(params, game, **PANEL).simulate(
        n_units=800, n_periods=8, random_state=0
    )
    fit = EMNPL(ladder(lags, known=False)[0], mapping="epl", **PANEL).fit(X, y[["y", "x"]])
    assert (abs(fit.params_ - pd.Series(params)) < 4 * fit.std_errors_).all()
    assert_allclose(gradient_and_hessian(fit, X, y)[0], 0, atol=1e-3)
    moves = game.states["quality_y"].transition
    assert_allclose(fit.transitions_["quality_y"]["transition"], list(moves.values()), atol=0.05)
    assert "including the estimation of the transitions" in fit.summary().facts["Standard errors"]
    assert fit.summary().facts["Transition of demand"] == "estimated by frequencies"


@pytest.mark.parametrize("mapping", ["policy", "epl"])
def test_nonlinear_payoffs_give_the_same_estimate_on_another_scale(mapping):
    def utility(s, a, rivals, player, params):
        values = {name: params[name] for name in TRUTH}
        values["competition"] = np.exp(values["competition"])
        return sum(values[k] * term for k, term in ENTRY.features(s, a, rivals, player).items())

    game = DynamicGame(ENTRY.players, [0, 1], ENTRY.states, utility=utility, discount=0.9)
    fit, linear = EMNPL(game, mapping=mapping, **PANEL).fit(*entry_data()), entry_fit(mapping)
    slope = np.where(linear.params_.index == "competition", linear.params_, 1.0)
    assert np.exp(fit.params_["competition"]) == pytest.approx(slope[1], abs=1e-5)
    assert_allclose(fit.std_errors_ * slope, linear.std_errors_, rtol=1e-3)


def test_the_papers_unstable_design_needs_more_than_the_plain_update():
    game, (X, y) = paper_game(7), make_entry_game(competition=4, random_state=0)
    with pytest.warns(ConvergenceWarning, match="cycling.*update='spectral'"):
        plain = EMNPL(game, update="plain", max_iter=20, cov_type=None).fit(X, y)
    assert not plain.converged_ and plain.history_["residual"].iloc[-1] > 0.1
    with pytest.warns(ConvergenceWarning, match="rests on a fit that did not converge"):
        plain.long_run_shares()
    npl, epl = (EMNPL(game, mapping=m, cov_type=None).fit(X, y) for m in ("policy", "epl"))
    assert npl.converged_ and epl.converged_ and npl.loglik_ < epl.loglik_
    assert npl.n_iter_ < 26  # 35 if the extrapolation has to learn the reactions within a period
    assert npl.score(X, y) * len(X) == pytest.approx(npl.history_["loglik"].iloc[-1], abs=1e-3)


def test_epl_starts_again_from_npl_where_it_wanders():
    # Left to itself on this sample, EPL cycles or stops 300 below the maximum.
    params = make_entry_game(1, competition=2.4, return_params=True)[2]
    X, y = EMNPL.from_params(params, paper_game(7)).simulate(n_units=1600, random_state=5)
    options = {"mapping": "epl", "tol": 1e-3, "cov_type": None}
    fit = EMNPL(paper_game(7), init="frequency", q=None, **options).fit(X, y)
    stages = [name for name, _ in groupby(fit.history_["mapping"])]
    assert fit.converged_ and stages == ["policy", "epl", "policy", "epl"]
    assert_allclose(fit.params_, EMNPL(paper_game(7), **options).fit(X, y).params_, atol=1e-3)


@pytest.mark.parametrize(("n", "noted"), [(1600, True), (16_000, False)])
def test_the_summary_notes_where_normal_intervals_are_doubtful(n, noted):
    fit = EMNPL(paper_game(7)).fit(*make_entry_game(n, competition=2.4, random_state=0))
    text = " ".join(str(fit.summary()).split())
    assert ("market_size, competition are imprecise" in text) == noted == ("lr_test" in text)


def test_epl_below_the_npl_estimate_has_not_converged(monkeypatch):
    def in_the_other_equilibrium(start):
        start.p = start.p[:, ::-1].copy()
        return Efficient(start)

    monkeypatch.setattr(
        "choicemodels.dynamic._games._fitting._methods.Efficient", in_the_other_equilibrium
    )
    X, y = pd.DataFrame({"z": [0] * 100}), np.repeat([[0, 0], [0, 1], [1, 0]], [86, 7, 7], axis=0)
    model = EMNPL(COORDINATION, mapping="epl", init="npl", fixed={"base": -3.0, "match": 6.0})
    assert clone(model).fit(X, y).starts_["kept"].argmax() > 0  # A further start mends it.
    model.set_params(update="plain")
    with pytest.warns(ConvergenceWarning, match="local maximum.*below.*NPL estimate"):
        assert not model.fit(X, y).converged_


@pytest.mark.parametrize(("update", "length"), [("plain", 1.0), ("relaxed", 0.5)])
def test_the_contraction_rate_is_the_slope_of_the_best_response(update, length):
    X, y = pd.DataFrame({"z": [0] * 4}), np.array([[0, 0], [0, 1], [1, 0], [0, 0]])
    fit = EMNPL(COORDINATION, update=update, fixed={"base": -1.2, "match": 3.0}).fit(X, y)
    p = fit.predict_proba(X)[0][0, 1]
    rate = 1 - length + length * 3.0 * p * (1 - p)
    assert fit.history_["contraction_rate"].iloc[-1] == pytest.approx(rate, abs=1e-4)


def test_score_uses_the_equilibrium_that_the_data_were_in():
    game = DynamicGame(
        ["x", "y"],
        [0, 1],
        {"z": Markov([-0.1, 0.1], np.full((2, 2), 0.5))},
        lambda s, a, rivals, player: {"z": a * s["z"], "match": a * (sum(rivals.values()) - 0.48)},
        discount=0.5,
    )
    params, rng = {"z": 1.0, "match": 6.0}, np.random.default_rng(0)
    low = min(game.equilibria(params, random_state=0), key=lambda e: e.probabilities["x", 1].sum())
    X = pd.DataFrame({"z": rng.choice([-0.1, 0.1], 4000)})
    y = 1 * (rng.random((4000, 2)) < low.probabilities["x", 1].loc[X["z"]].to_numpy()[:, None])
    fit = EMNPL(game, mapping="epl").fit(X, y)
    assert fit.score(X, y) > -0.8 > EMNPL.from_params(fit.params_, game).score(X, y)
    assert fit.with_params({"z": 0.5}).predict_proba(X)[0][:, 1].max() < 0.2


def test_only_epl_serves_a_likelihood_ratio_test():
    X, y = entry_data()
    held = EMNPL(ENTRY, mapping="epl", fixed={"competition": 0}, **PANEL).fit(X, y)
    assert held.loglik_ < entry_fit("epl").loglik_ - 5
    cm.lr_test(held, entry_fit("epl"))
    with pytest.raises(ValueError, match="likelihood"):
        cm.lr_test(held, entry_fit("policy"))


@pytest.mark.parametrize("mapping", ["policy", "epl"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_of_a_state_do_not_matter(mapping, factor):
    (X, y), size, reference = entry_data(), ENTRY.states["size"], entry_fit(mapping)
    game = entry_game(ENTRY.players, size.grid * factor, size.transition, 0.9)
    fit = EMNPL(game, mapping=mapping, **PANEL).fit(X.assign(size=X["size"] * factor), y)
    scale = np.r_[factor, np.ones(5)]
    assert_allclose(fit.params_ * scale, reference.params_, atol=1e-5)
    assert_allclose(fit.std_errors_ * scale, reference.std_errors_, rtol=1e-3)


@pytest.mark.parametrize("mapping", ["policy", "epl"])
@pytest.mark.parametrize("kind", ["tiny", "never active", "one size"])
def test_hard_samples_give_finite_results_or_name_the_cause(mapping, kind):
    X, y = entry_data(4 if kind == "tiny" else 200, 1)
    if kind == "never active":
        X, y = X.assign(a_lag=0), y.assign(a=0)
    if kind == "one size":
        X = X.assign(size=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = EMNPL(ENTRY, mapping=mapping, max_iter=40, **PANEL).fit(X, y)
    assert {w.category for w in caught} <= {ConvergenceWarning, cm.IdentificationWarning}
    assert np.isfinite(fit.params_).all()
    assert caught or (fit.converged_ and np.isfinite(fit.std_errors_).all())
    if kind == "never active":
        assert any("fixed_cost[a]" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X, y: (X, y[["a", "b"]]), {}, "one column of actions for each"),
        (lambda X, y: (X, y.set_axis(["b", "a", "d"], axis=1)), {}, "after the players"),
        (lambda X, y: (X, y.assign(b=2)), {}, "'b'.*is not an action"),
        (lambda X, y: (X.drop(columns="c_lag"), y), {}, "c_lag"),
        (lambda X, y: (X.assign(a_lag=1 - X["a_lag"]), y), {}, "'a_lag'.*contradicts"),
        (lambda X, y: (X, y), {"mapping": "euler"}, "finite dependence"),
        (lambda X, y: (X, y), {"init": "npl"}, "mapping='epl'"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        EMNPL(ENTRY, **PANEL, **options).fit(*change(*entry_data()))


def test_an_unavailable_action_is_refused():
    game, params = ladder(lags=False)
    X, y = EMNPL.from_params(params, game).simulate(n_units=50, random_state=0)
    with pytest.raises(ValueError, match="'y'.*unavailable"):
        EMNPL(game).fit(X, y.assign(y="invest"))


def test_parameters_may_have_the_names_of_the_historys_columns():
    names = {"market_size": "distance", "competition": "residual"}

    def features(*arguments):
        return {names.get(name, name): x for name, x in ENTRY.features(*arguments).items()}

    game = DynamicGame(ENTRY.players, [0, 1], ENTRY.states, features, discount=0.9)
    fit = EMNPL(game, cov_type=None, **PANEL).fit(*entry_data())
    assert (
        fit.summary().facts["Fixed-point residual"] == f"{fit.history_['residual_'].iloc[-1]:.1e}"
    )
    assert_allclose(fit.history_[["distance_", "residual_"]].iloc[-1], 0, atol=1e-6)
    assert_allclose(fit.history_[fit.params_.index].iloc[-1], entry_fit().params_)


def test_columns_whose_names_contradict_their_order_are_refused():
    (X, y), model = entry_data(), EMNPL(ENTRY, cov_type=None)
    with pytest.raises(ValueError, match="Name the columns after the players"):
        model.fit(X, y[["c", "b", "a"]].add_suffix("_active"))
    assert_allclose(model.fit(X, y.add_suffix("_active")).params_, entry_fit().params_, atol=1e-5)
