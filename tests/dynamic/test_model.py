"""Describing a model, solving it, simulating it, and the errors for bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone

from choicemodels import EMNPL, dynamic
from choicemodels.datasets import make_bus_replacement
from choicemodels.dynamic import (
    DynamicModel,
    LaggedAction,
    Markov,
    brand_choice,
    bus_replacement,
    entry_exit,
    tauchen,
)
from tests.dynamic import dense
from tests.dynamic.dense import PANEL, Dense


@pytest.fixture(scope="module")
def workshop():
    truth = EMNPL.from_params(dense.WORKSHOP, dense.workshop(), **PANEL)
    return truth, *truth.simulate(n_units=50, n_periods=6, random_state=0)


def test_tauchen_integrates_the_normal_over_each_cell():
    state = tauchen(0.6, 1.0, 6, intercept={0: 0.2, 1: 0.5})
    assert_allclose(state.grid[[0, -1]], [0.5 - 3.75, 1.25 + 3.75])
    shock, half = stats.norm(0.5 + 0.6 * state.grid[1]), np.diff(state.grid)[0] / 2
    expected = shock.cdf(state.grid + half) - shock.cdf(state.grid - half)
    assert_allclose(state.transition[1][1, 1:-1], expected[1:-1])
    assert entry_exit().n_states == 15_552


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.9999])
@pytest.mark.parametrize("build", ["workshop", "entry"])
def test_solution_equals_the_dense_one(build, discount):
    model, params = getattr(dense, build)(discount), getattr(dense, build.upper())
    given, reference = EMNPL.from_params(params, model), Dense(model)
    values, log_p, mass = reference.solve(params)
    assert_allclose(given.predict_proba(reference.states), np.exp(log_p).T, atol=1e-9)
    assert_allclose(given.value_function(reference.states)["type_1"], values, rtol=1e-9)
    on_grid = given.value_function()
    order = reference.locate(on_grid.index.to_frame())
    assert_allclose(on_grid["type_1"], values[order], rtol=1e-9)
    assert_allclose(given.stationary_distribution()["type_1"], mass[order], atol=1e-11)
    assert_array_equal(given.predict(reference.states), given.classes_[log_p.argmax(axis=0)])


def test_a_permanent_state_keeps_its_share_of_an_even_start():
    base = dense.entry(0.9999)
    states = base.states | {"region": Markov(["north", "south"], np.eye(2))}
    given = EMNPL.from_params(
        dense.ENTRY, DynamicModel([0, 1], states, base.features, discount=0.9999)
    )
    mass = given.stationary_distribution()["type_1"].xs("south", level="region")
    expected = EMNPL.from_params(dense.ENTRY, base).stationary_distribution()["type_1"]
    assert_allclose(mass, expected / 2, atol=1e-11)


def test_simulation_follows_the_dense_chain(workshop):
    truth, reference = workshop[0], Dense(dense.workshop())
    _, log_p, mass = reference.solve(dense.WORKSHOP)
    X, _ = truth.simulate(n_units=20_000, random_state=0)
    counts = np.bincount(reference.locate(X), minlength=len(mass))
    assert stats.chisquare(counts[mass > 1e-12], 20_000 * mass[mass > 1e-12]).pvalue > 1e-3

    # Rows at periods 0 and 3, in reverse order: the two periods between pass unseen.
    rows = reference.states.iloc[[4] * 40_000].assign(id=np.arange(40_000) // 2, t=[3, 0] * 20_000)
    X, y = truth.simulate(rows, random_state=0)
    assert X.index.equals(rows.index) and (reference.locate(X)[1::2] == 4).all()
    chain = np.einsum("ax,axy->xy", np.exp(log_p), reference.moves)
    joint = (np.linalg.matrix_power(chain, 3)[4] * np.exp(log_p)).ravel()
    cells = pd.Index(reference.actions).get_indexer(y) * len(mass) + reference.locate(X)
    counts = np.bincount(cells[::2], minlength=len(joint))
    assert not counts[joint == 0].any()
    groups = np.unique(np.where(20_000 * joint < 5, -1, range(len(joint))), return_inverse=True)[1]
    pooled = np.bincount(groups, counts), np.bincount(groups, 20_000 * joint)  # Rare cells as one.
    assert stats.chisquare(*pooled).pvalue > 1e-3


def test_continuous_values_map_to_the_nearest_point(workshop):
    truth, X, _ = workshop
    noise = np.random.default_rng(0).uniform(-0.69, 0.69, len(X))
    assert_array_equal(truth.predict_proba(X.assign(z=X["z"] + noise)), truth.predict_proba(X))
    uneven = Markov([5.0, 0.0, 1.0], np.eye(3))
    assert_array_equal(uneven._read(pd.DataFrame({"x": [0.4, 0.6, 2.9, 3.1]}), "x"), [1, 2, 2, 0])


def test_increments_are_estimated_from_the_states():
    X, y = make_bus_replacement(n_states=40, random_state=0)
    fit = EMNPL(bus_replacement(40), unit="bus", time="month").fit(X, y)
    assert_allclose(fit.transitions_["state"]["increments"], [0.39, 0.595, 0.015], atol=0.02)
    with pytest.raises(ValueError, match="'state' falls without a reset at row"):
        fit.fit(X, y.shift(fill_value=0))


@pytest.mark.parametrize(
    "model", [bus_replacement(increments=[0.4, 0.6]), entry_exit(), brand_choice(["a", "b", "c"])]
)
def test_builders_pickle_and_are_shared_by_clones(model):
    name, arguments = model._to_spec()
    for other in (pickle.loads(pickle.dumps(model)), getattr(dynamic, name)(**arguments)):
        assert repr(other) == repr(model) and other.parameter_names == model.parameter_names
    assert clone(EMNPL(model)).model is model
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.discount = 0.5


def test_a_users_model_is_rebuilt_from_its_spec(workshop):
    truth, X, y = workshop
    name, arguments = truth.model._to_spec()
    specs = {column: state._to_spec() for column, state in arguments["states"].items()}
    arguments["states"] = {c: getattr(dynamic, n)(**kwargs) for c, (n, kwargs) in specs.items()}
    again = EMNPL.from_params(dense.WORKSHOP, getattr(dynamic, name)(**arguments), **PANEL)
    assert again.score(X, y) == truth.score(X, y)


def changed(**arguments):
    return DynamicModel(**dense.entry()._to_spec()[1] | arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Markov([0, 1], [[0.5, 0.5], [0.6, 0.5]]), "row 1 sums to 1.1"),
        (lambda: Markov([0, 1], {0: sparse.eye_array(2) * 0.5}), "under 0.*row 0 sums to 0.5"),
        (lambda: Markov([0, 1], [[1.5, -0.5], [0, 1]]), "negative"),
        (lambda: Markov([0, 1, 2], np.eye(2)), r"needs \(3, 3\)"),
        (lambda: bus_replacement(increments=[0.5, 0.6]), "sum to one"),
        (lambda: bus_replacement(discount=1), "discount=1 must be below 1"),
        (lambda: changed(states={"z": Markov([0, 1], {0: np.eye(2)})}), "each action"),
        (lambda: changed(states={"last": LaggedAction()}), "looks up 'z'"),
        (lambda: changed(features=None), "either features"),
        (lambda: changed(actions=[0, 0]), "distinct"),
        (lambda: EMNPL.from_params({}, entry_exit(n_grid=60)), "1,555,200,000 states would need"),
        (lambda: EMNPL.from_params({}, entry_exit(0.9, False), mapping="euler"), "finite dep.*'w'"),
        (lambda: EMNPL.from_params({}, entry_exit(), mapping="epl"), "for games"),
        (lambda: EMNPL.from_params({}, entry_exit(), common=["vp0"]), "Did you mean 'vp_0'"),
        (lambda: EMNPL.from_params({}, "bus"), "must be a DynamicModel"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bad_data(workshop):
    truth, X, y = workshop
    worn, final = X.index[X["wear"] == 2].intersection(X.index[X["t"] == 5])[0], X.index == 5
    cases = [
        (X, y.where(~final, "sleep"), "is not an action at row 5.*'sleep'"),
        (X, y.where(X.index != worn, "work"), f"unavailable in its state at row {worn}"),
        (X.assign(z=X["z"].where(~final, 9.0)), y, "'z' is far off its grid.* row 5"),
        (X.assign(wear=X["wear"].where(~final, 3)), y, "'wear' is far off its grid"),
        (X.assign(t=X["t"].where(~final, 4)), y, "Rows 4 and 5 are duplicates"),
        (X.assign(last="rest"), y, "'last' contradicts"),
        (X.drop(columns="z"), y, "'z' is missing"),
        (X, pd.concat([y, y.rename("b")], axis=1), "one column"),
    ]
    for frame, actions, message in cases:
        with pytest.raises(ValueError, match=message):
            clone(truth).fit(frame, actions)


def test_errors_that_need_the_grid_or_the_panel():
    X, y = EMNPL.from_params(dense.ENTRY, dense.entry(), **PANEL).simulate(
        n_units=9, random_state=0
    )
    unknown = dense.entry().states | {"z": Markov(dense.entry().states["z"].grid)}
    for model, message in [
        (changed(features=lambda s, a: {"b": a * np.log(s["z"])}), "'b' is not finite.*z=-"),
        (changed(available=lambda s, a: s["z"] < 3), "No action is available in the state"),
        (changed(states=unknown), "two consecutive periods"),
    ]:
        with pytest.raises(ValueError, match=message):
            EMNPL(model, **PANEL).fit(X, y)
    with pytest.raises(ValueError, match="left for fit to estimate"):
        EMNPL.from_params(dense.ENTRY, changed(states=unknown)).predict(X)
    with pytest.raises(ValueError, match="sum to one"):
        EMNPL.from_params(dense.TWO_TYPES | {"type_1:share": 0.9}, dense.entry(), **dense.MIXTURE)
