"""Ages, deterministic moves, permanent covariates and terminal actions: solutions and fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import choicemodels as cm
from benchmarks.speed.life_cycle import INTERCEPTS, careers
from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice, make_bus_replacement, make_career_choice
from choicemodels.dynamic import (
    Age,
    Autoregression,
    Deterministic,
    DynamicModel,
    Markov,
    Permanent,
    Renewal,
    brand_choice,
    bus_replacement,
    career_choice,
    tauchen,
)
from choicemodels.dynamic._life_cycle import _graph, _recurrent
from tests.dynamic import enumeration as small
from tests.dynamic.enumeration import TRUTH, WORTH_STOPPING, Enumeration, people, records, world

ROLES = {"unit": "id", "time": "t"}
HORIZONS = [(True, True), (True, False), (False, True), (False, False)]


@pytest.mark.parametrize(("finite", "terminal"), HORIZONS)
def test_values_and_probabilities_are_those_of_enumeration(finite, terminal):
    discount = 0.9 if finite else 0.4
    X = people(12, abilities=(-0.5, 1.0) if finite else (0.3,))
    given = world(finite=finite, terminal=terminal, discount=discount)
    exact = Enumeration(TRUTH, terminal=terminal, discount=discount, horizon=28)
    states = records(X, finite)
    assert_allclose(given.predict_proba(X), [exact.probabilities(s) for s in states], atol=1e-10)
    assert_allclose(given.value_function(X)["type_1"], [exact.value(s) for s in states], atol=1e-9)


def test_the_sum_over_all_plans_is_the_value_without_discounting():
    """With known moves and a discount factor of one, exp(V) sums exp(utility) over all plans."""
    states = {"age": Age(1, 6), "stock": Deterministic(range(4), lambda s, a: s["stock"] + a)}
    model = DynamicModel(
        [-1, 0, 1], states, lambda s, a: {"b": a * s["age"] - s["stock"] ** 2}, discount=1
    )
    total = 0.0
    for plan in np.ndindex(*[3] * 6):
        stock, utility = 1, 0.0
        for age, a in enumerate(np.array(plan) - 1, 1):
            utility += 0.2 * (a * age - stock**2)
            stock = min(max(stock + a, 0), 3)
        total += np.exp(utility)
    start = pd.DataFrame({"age": [1], "stock": [1]})
    assert_allclose(EMNPL.from_params({"b": 0.2}, model).value_function(start), np.log(total))


@pytest.mark.parametrize("finite", [True, False])
def test_batches_and_linear_solvers_change_nothing(finite, monkeypatch):
    X, y = world(finite=finite, terminal=finite).simulate(people(150), n_periods=4, random_state=0)
    estimator = EMNPL(small.model(finite=finite, terminal=finite), checks=False, **ROLES)
    whole = pickle.loads(pickle.dumps(estimator.fit(X, y)))
    monkeypatch.setattr(_graph, "_BATCH", 80)
    monkeypatch.setattr(_graph, "_MARKED", 0)
    monkeypatch.setattr(_recurrent, "_FEW_DENSE", 0)
    for entries in [100] if finite else [100, 0]:
        monkeypatch.setattr(_recurrent, "_SPARSE_ROW", entries)
        estimator.fit(X, y)
        assert_allclose(estimator.params_, whole.params_, atol=1e-6)
        assert_allclose(estimator.cov_, whole.cov_, rtol=1e-5, atol=1e-8)


def differences(fit, X, y, step=1e-3):
    """Return the gradient of the true log-likelihood, and its curvature along some directions."""
    names = fit.params_.index
    directions = (
        np.random.default_rng(0).normal(size=(4, len(names))) @ np.linalg.cholesky(fit.cov_).T
    )

    def total(move):
        return fit.with_params(fit.params_ + move).log_likelihood(X, y).sum()

    up, down = (np.array([total(sign * step * d) for d in directions]) for sign in (1, -1))
    expected = np.einsum("ij,ij->i", directions @ np.linalg.inv(fit.cov_), directions)
    return (up - down) / (2 * step), (2 * total(0) - up - down) / step**2 / expected


@pytest.mark.parametrize(("finite", "terminal"), HORIZONS)
@pytest.mark.parametrize("linear", [True, False])
def test_the_estimate_and_its_errors_are_the_likelihoods(finite, terminal, linear):
    options = {"finite": finite, "terminal": terminal, "linear": linear}
    params = WORTH_STOPPING if terminal and not finite else TRUTH
    X, y = world(params, **options).simulate(people(500), n_periods=5, random_state=1)
    fit = EMNPL(small.model(**options), estimate_discount=linear, **ROLES).fit(X, y)
    assert fit.converged_
    errors = np.sqrt(np.diag(fit.cov_))
    truth = pd.Series(params | {"discount": 0.9})[fit.params_.index]
    assert (np.abs(fit.params_ - truth) < 4 * errors).all()
    slopes, ratios = differences(fit, X, y)
    assert_allclose(slopes, 0, atol=1e-4)
    assert_allclose(ratios, 1, atol=2e-5)


def with_permanent(model):
    """The same model with a covariate that does nothing, which the other solver then takes."""
    states = model.states | {"nothing": Permanent()}
    return DynamicModel(model.actions, states, model.features, discount=model.discount)


@pytest.mark.parametrize("kind", ["bus", "brands"])
def test_an_idle_covariate_gives_the_stationary_fit(kind):
    """Both have estimated transitions, and the brands have continuous prices."""
    if kind == "bus":
        costs = {"replacement_cost": 5, "maintenance_cost": 30}
        X, y = make_bus_replacement(60, n_periods=60, n_states=30, random_state=0, **costs)
        model = bus_replacement(30)
    else:
        X, y = make_brand_choice(60, n_periods=15, brands=[0, 1], process="var", random_state=0)
        model = brand_choice([0, 1], n_grid=3, discount=0.9, process="var")
    roles = {"unit": X.columns[0], "time": X.columns[1]}
    X["nothing"] = X[roles["unit"]] % 2
    old = EMNPL(model, **roles).fit(X, y)
    new = EMNPL(with_permanent(model), **roles).fit(X, y)
    assert_allclose(new.params_, old.params_, rtol=1e-5)
    assert_allclose(new.cov_, old.cov_, rtol=1e-3)
    assert_allclose(new.value_function(X), old.value_function(X), rtol=1e-4)
    change = {"params": {old.params_.index[0]: 3.0}}
    assert_allclose(new.long_run_shares(**change), old.long_run_shares(**change), atol=1e-5)
    assert_allclose(new.elasticities(X.columns[2]), old.elasticities(X.columns[2]), atol=1e-4)
    temporary = {"during": (1, 2), **change}
    assert_allclose(new.forecast(X, 5, **temporary), old.forecast(X, 5, **temporary), atol=1e-5)


def test_first_states_from_the_long_run_of_each_permanent_row():
    options = {"finite": False, "terminal": False}
    X, y = world(**options).simulate(people(400), stationary=True, n_periods=2, random_state=0)
    fit = EMNPL(small.model(**options), initial_state="stationary", **ROLES).fit(X, y)
    slopes, ratios = differences(fit, X, y)
    assert_allclose(slopes, 0, atol=1e-4)
    assert_allclose(ratios, 1, atol=1e-4)
    given = EMNPL.from_params(fit.params_, fit.model, **ROLES)
    first = X[X["t"] == 0]
    mass = fit.stationary_distribution()["type_1"]
    mass /= mass.groupby("ability").transform("sum")
    expected = np.log(mass.loc[pd.MultiIndex.from_frame(first[mass.index.names])])
    assert_allclose(fit.log_likelihood(X, y) - given.log_likelihood(X, y), expected, atol=1e-6)
    assert len(fit.simulate(X, random_state=0)[0]) == len(X)


def test_an_idle_covariate_gives_the_same_errors_with_first_states():
    given = EMNPL.from_params(
        {"replacement_cost": 3, "maintenance_cost": 50},
        bus_replacement(15, 0.9, [0.3, 0.7]),
        **ROLES,
    )
    X, y = given.simulate(n_units=300, n_periods=3, random_state=0)
    X["nothing"] = 0
    model = bus_replacement(15, 0.9)
    old = EMNPL(model, initial_state="stationary", **ROLES).fit(X, y)
    new = EMNPL(with_permanent(model), initial_state="stationary", **ROLES).fit(X, y)
    assert_allclose(new.params_, old.params_, rtol=1e-5)
    assert_allclose(new.cov_, old.cov_, rtol=1e-3)


def test_simulated_continuous_states_give_back_the_parameters():
    process = {"intercept": [0.0], "coefficients": [[0.6]], "covariance": [[1.0]]}
    states = {"age": Age(1, 6), "x": Autoregression(["wage"], 9, process), "sex": Permanent()}
    model = DynamicModel(
        [0, 1],
        states,
        lambda s, a: {"stop": a, "wage": (1 - a) * s["wage"], "man": a * (s["sex"] == "m")},
        available=lambda s, a: (a == 0) | (s["wage"] < 1),
        terminal=lambda s, a: a == 1,
        discount=0.9,
    )
    truth = pd.Series({"wage": 0.8, "stop": 0.5, "man": -0.7})
    first = pd.DataFrame({"id": range(3000), "age": 1, "wage": 0.3, "sex": ["m", "f"] * 1500})
    roles = {"unit": "id", "time": "age"}
    X, y = EMNPL.from_params(truth, model, **roles).simulate(first, n_periods=9, random_state=0)
    assert X["age"].max() == 6
    assert not y[X["wage"] >= 1].any()
    fit = EMNPL(model, **roles).fit(X, y)
    assert ((fit.params_ - truth).abs()[fit.params_.index] < 3 * np.sqrt(np.diag(fit.cov_))).all()


def test_types_are_recovered_and_the_builder_is_saved(tmp_path):
    X, y, truth = make_career_choice(
        1500, n_types=2, last_age=30, random_state=0, return_params=True
    )
    common = [name for name in truth if ":" not in name]
    options = {"n_types": 2, "common": common, "random_state": 0}
    fit = EMNPL(career_choice(30), unit="person", time="age", **options).fit(X, y)
    gaps = (fit.params_ - pd.Series(truth))[fit.params_.index] / np.sqrt(np.diag(fit.cov_))
    assert gaps.abs().max() < 3.5
    cm.save(fit, tmp_path / "careers.zip")
    loaded = cm.load(tmp_path / "careers.zip")
    change = {"params": {"college": -1.0}, "money": 1}
    assert_allclose(loaded.compensating_variation(**change), fit.compensating_variation(**change))


def test_a_covariate_first_seen_after_the_fit_is_solved_for():
    X, y = world().simulate(people(200), n_periods=5, random_state=0)
    fit = EMNPL(small.model(), **ROLES).fit(X, y)
    new = people(3, abilities=[2.345])
    exact = Enumeration(fit.params_.to_dict())
    assert_allclose(fit.predict_proba(new), [exact.probabilities(s) for s in records(new)])
    grid = fit.value_function()
    assert len(grid) == 3 * fit.model.n_states
    state = dict(zip(grid.index.names, grid.index[77], strict=True))
    assert_allclose(grid.iloc[77, 0], exact.value(state))


def test_values_past_an_end_stay_there_and_are_counted():
    X, y = make_career_choice(100, n_periods=20, last_age=40, random_state=0)
    uncapped = (y == "work").groupby(X["person"]).cumsum() - (y == "work")
    estimator = EMNPL(career_choice(40), unit="person", time="age")
    capped = estimator.fit(X, y).params_
    fit = estimator.fit(X.assign(experience=uncapped), y)
    assert_allclose(fit.params_, capped)
    assert f"{(uncapped > 10).sum()} of 2,000 rows, kept at that end" in str(fit.summary())


def test_experience_that_counts_this_years_choice_is_noticed():
    X, y = make_career_choice(100, n_periods=8, last_age=25, random_state=0)
    X["experience"] += y == "work"
    with pytest.warns(UserWarning, match="moves of 'experience' are impossible"):
        EMNPL(career_choice(25), unit="person", time="age", checks=False).fit(X, y)


def test_an_array_may_have_one_column_for_time_and_age():
    X, y = make_career_choice(100, n_periods=5, last_age=20, random_state=0)
    named = EMNPL(career_choice(20), unit="person", time="age").fit(X, y)
    plain = EMNPL(career_choice(20), unit=0, time=1).fit(X.to_numpy(), y.to_numpy())
    assert_allclose(plain.params_, named.params_)


def test_a_byte_grid_does_not_overflow():
    ages = np.arange(16, 27, dtype=np.int8)
    model = DynamicModel(
        [0, 1], {"age": Markov(ages, np.eye(11))}, lambda s, a: {"b": a * s["age"] ** 2}, discount=0
    )
    p = EMNPL.from_params({"b": -0.01}, model).predict_proba(pd.DataFrame({"age": ages}))
    assert_allclose(p[:, 1], 1 / (1 + np.exp(0.01 * ages.astype(float) ** 2)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda X, y: (X.assign(age=X["age"] + 1), y),
            r"'age' is outside the range of Age\(3, 7\)",
        ),
        (lambda X, y: (X.assign(age=X["age"] - 0.5), y), "'age' is not a whole number"),
        (lambda X, y: (X.assign(age=5), y), "'age' is an Age, but does not rise"),
        (lambda X, y: (X.assign(ability=X["t"]), y), "'ability' is Permanent, but changes"),
        (lambda X, y: (X.assign(ability=np.nan), y), "'ability'"),
        (lambda X, y: (X, y.mask(X["t"] == 0, "retire")), "row after a terminal action"),
    ],
)
def test_data_that_contradict_the_model_are_refused(spoil, message):
    X, y = world().simulate(people(40), n_periods=5, random_state=0)
    with pytest.raises(ValueError, match=message):
        EMNPL(small.model(), **ROLES).fit(*spoil(X, y))


@pytest.mark.parametrize(
    ("state", "terminal", "message"),
    [
        (Deterministic([0, 1], lambda s, a: [0, 1, 0, 1, 0]), None, "move of 'x'.*gave shape"),
        (Deterministic([0, 1], lambda s, a: s["x"] + 0.5), None, "gave 0.5.*not on its grid"),
        (Deterministic([0, 1], lambda s, a: s["x"] * np.nan), None, "gave nan"),
        (Deterministic([0, 1], lambda s, a: s["z"]), None, "move of 'x'.*looks up 'z'"),
        (Deterministic([0, 1], lambda s, a: None), None, "move of 'x'.*returned None"),
        (Markov([0, 1], lambda s, a: [0.2, 0.3, 0.5]), None, "transition of 'x'.*gave shape"),
        (Markov([0, 1], lambda s, a: [0.5, 0.6]), None, "do not sum to one.*1.1"),
        (Markov([0, 1], lambda s, a: [-0.5, 1.5]), None, "negative or missing"),
        (Markov([0, 1], np.eye(2)), lambda s, a: [True] * 5, "terminal gave shape"),
        (Markov([0, 1], np.eye(2)), lambda s, a: 0.3, "terminal must return true or false"),
    ],
)
def test_a_faulty_function_is_named(state, terminal, message):
    states = {"age": Age(0, 3), "x": state}
    model = DynamicModel([0, 1], states, lambda s, a: {"b": a}, terminal=terminal, discount=0.9)
    with pytest.raises(ValueError, match=message):
        EMNPL(model).fit(pd.DataFrame({"age": [0, 0], "x": [0, 1]}), [0, 1])


def test_what_has_no_meaning_is_refused_by_name():
    X = people(5)
    for call in (world().long_run_shares, world().stationary_distribution, world().elasticities):
        with pytest.raises(ValueError, match="no long run.*last Age.*forecast"):
            call()
    with pytest.raises(ValueError, match="no long run.*terminal"):
        world(finite=False).simulate(n_units=3)
    with pytest.raises(ValueError, match="initial_state='stationary' does not apply"):
        EMNPL(small.model(), initial_state="stationary", **ROLES).fit(X, X["last"])
    with pytest.raises(ValueError, match=r"Permanent columns \['ability'\] have no grid"):
        world().value_function()
    with pytest.raises(ValueError, match="only one Age"):
        DynamicModel([0, 1], {"a": Age(0, 1), "b": Age(0, 1)}, lambda s, a: {"b": a}, discount=0)
    with pytest.raises(ValueError, match="must be below 1"):
        small.model(finite=False, discount=1)


def test_permanent_columns_may_hold_labels_and_positions():
    costs = np.array([1.0, 3.0])
    states = {"group": Permanent(), "town": Permanent(), "z": tauchen(0.5, 1, 3)}

    def features(s, a):
        return {"cost": -a * costs[s["group"]], "rome": a * (s["town"] == "Rome")}

    given = EMNPL.from_params(
        {"cost": 1, "rome": 2}, DynamicModel([0, 1], states, features, discount=0.9)
    )
    X = pd.DataFrame({"group": [1, 0], "town": pd.Categorical(["Rome", "Oslo"]), "z": 0.0})
    assert_allclose(given.predict_proba(X)[:, 1], 1 / (1 + np.e))


def test_units_keep_their_covariates_when_their_first_states_are_drawn():
    given = world(finite=False, terminal=False)
    first = people(4000, abilities=(-2.0, 1.0))
    X, y = given.simulate(first, stationary=True, random_state=0)
    assert (X["ability"] == first["ability"]).all()
    for ability, chosen in y.groupby(X["ability"]):
        limit = given.forecast(first[first["ability"] == ability], 60).loc[59, "estimate"]
        assert_allclose(chosen.value_counts(normalize=True)[limit.index], limit, atol=0.035)


def test_a_renewal_with_a_covariate_reaches_the_bound_of_the_discount(reference_data):
    data = reference_data("rust_bus.csv").query("group <= 4 and month > 0")
    mileage = Renewal(90, 1, data["increment"].value_counts(normalize=True))
    model = DynamicModel([0, 1], {"state": mileage}, bus_replacement().features, discount=0.99)
    X = data[["bus", "month", "state"]].assign(nothing=0)
    fit = EMNPL(with_permanent(model), unit="bus", time="month", estimate_discount=True)
    fit.fit(X, data["replace"])
    assert fit.params_["discount"] == 1
    assert_allclose(fit.loglik_, -300.2438, atol=1e-4)


def test_keane_and_wolpins_young_men(reference_data):
    data = reference_data("keane_wolpin.csv")
    X, y = data.drop(columns=["choice", "wage"]), data["choice"]
    options = {"unit": "person", "time": "age", "checks": False}
    fit = EMNPL(careers(), **options).fit(X, y)
    assert_allclose(fit.loglik_, -11073.494906, atol=1e-6)
    assert_allclose(fit.params_["college"], -2.164588, atol=1e-6)
    assert_allclose(fit.cov_.loc["college", "college"] ** 0.5, 0.135860, atol=1e-6)
    fit = EMNPL(careers(), estimate_discount=True, **options).fit(X, y)
    assert_allclose(fit.loglik_, -11068.448648, atol=1e-6)
    assert_allclose(fit.params_["discount"], 0.956637, atol=1e-6)
    assert_allclose(fit.cov_.loc["discount", "discount"] ** 0.5, 0.002037, atol=1e-6)


def test_keane_and_wolpins_two_types(reference_data):
    data = reference_data("keane_wolpin.csv")
    X, y = data.drop(columns=["choice", "wage"]), data["choice"]
    model = careers()
    common = [name for name in model.parameter_names if name not in INTERCEPTS]
    options = {"n_types": 2, "common": common, "checks": False, "random_state": 0}
    X["ten_years"] = 1 * (X["schooling"] >= 10)
    fit = EMNPL(model, unit="person", time="age", type_features=["ten_years"], **options).fit(X, y)
    assert fit.loglik_ > -10941.7197
