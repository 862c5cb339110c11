"""Checks of fit: quiet under the model, and loud about each kind of misfit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from choicemodels import EMNPL, MisfitWarning
from choicemodels.datasets import make_brand_choice
from choicemodels.dynamic import DynamicModel, Markov, brand_choice, bus_replacement
from tests.dynamic import buses, dense
from tests.dynamic.dense import MIXTURE, PANEL, TWO_TYPES

BUS = {"replacement_cost": 4.0, "maintenance_cost": 60.0}


def bus_data(increments, n_units=200, seed=0):
    world = EMNPL.from_params(BUS, bus_replacement(30, 0.9, increments), **PANEL)
    return world.simulate(n_units=n_units, n_periods=30, random_state=seed)


def flagged(fit):
    return list(fit.fit_checks_.index[fit.fit_checks_["flagged"]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("groups", [[4], [1, 2, 3], [1, 2, 3, 4]])
def test_rusts_buses_are_quiet(reference_data, groups):
    fit = buses.fit(reference_data("rust_bus.csv"), groups, buses.linear)
    assert len(fit.fit_checks_) > 10 and not flagged(fit)


def test_rows_are_means_of_choices_and_of_probabilities():
    X, y = bus_data([0.3, 0.5, 0.2])
    weights = 1 + X["id"] % 3
    fit = EMNPL(bus_replacement(30, 0.9, [0.3, 0.5, 0.2]), **PANEL).fit(X, y, weights)
    table = fit.fit_checks_
    name = next(name for name in table.index if name.startswith("choosing 1, state >="))
    rows = X["state"] >= int(name.split()[-1])
    means = np.average([y[rows], fit.predict_proba(X)[rows, 1]], 1, weights[rows])
    assert_allclose(table.loc[name, ["observed", "expected"]].astype(float), means)
    p = fit.predict_proba(X)[rows, 1]
    variance = max(weights[rows] @ (p * (1 - p)), weights[rows] @ (y[rows] - p) ** 2)
    z = weights[rows] @ (y[rows] - p) / np.sqrt(variance)
    assert table.loc[name, "p_value"] == pytest.approx(2 * norm.sf(abs(z)), rel=1e-8)
    assert table.loc["state staying after 0", "expected"] == pytest.approx(0.3, abs=0.01)
    pd.testing.assert_frame_equal(fit.check_fit(X, y, weights), table)
    assert len(fit.check_fit(X[:1], y[:1])) > 0


def test_the_tests_have_their_size_on_new_data():
    world = EMNPL.from_params(TWO_TYPES, dense.entry(), **MIXTURE)
    samples = (world.simulate(n_units=150, n_periods=8, random_state=s) for s in range(25))
    p_values = np.concatenate([world.check_fit(*sample)["p_value"] for sample in samples])
    assert 0.05 < np.mean(p_values < 0.2) < 0.25


def test_persistence_asks_for_types():
    X, y = EMNPL.from_params(TWO_TYPES, dense.entry(), **MIXTURE).simulate(
        n_units=500, n_periods=12, random_state=0
    )
    with pytest.warns(MisfitWarning, match="repeating .* raise n_types"):
        EMNPL(dense.entry(), **PANEL).fit(X, y)
    assert not flagged(EMNPL(dense.entry(), **MIXTURE).fit(X, y))


@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_bend_in_a_state_and_a_trend_are_found(cluster):
    def model(features):
        return DynamicModel([0, 1], {"z": Markov(range(5))}, features, discount=0.5)

    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(4000) // 4, "t": np.arange(4000) % 4})
    X["z"] = rng.integers(5, size=4000)
    y = 1 * (rng.logistic(size=4000) < 1.5 * (X["z"] == 2) - 1.0 * (X["t"] == 3))
    fit = EMNPL(model(lambda s, a: {"b": a, "z": a * s["z"]}), **PANEL, cluster=cluster)
    with pytest.warns(MisfitWarning, match="Add features that bend"):
        fit.fit(X, y)
    assert {"choosing 1, z = 2", "choosing 1, t = 3"} <= set(flagged(fit))


def test_wrong_transitions_are_found():
    with pytest.warns(MisfitWarning, match="Mend the transition of 'state'"):
        fit = EMNPL(bus_replacement(30, 0.9, [0.5, 0.3, 0.2]), **PANEL)
        fit.fit(*bus_data([0.3, 0.5, 0.2]))
    assert "state staying after 0" in flagged(fit)

    X, y = make_brand_choice(100, n_periods=10, brands=[0, 1], random_state=0)
    options = {"unit": "household", "time": "trip"}
    process = EMNPL(brand_choice([0, 1]), **options).fit(X, y).transitions_["prices"]
    assert not flagged(EMNPL(brand_choice([0, 1], process=process), **options).fit(X, y))
    calm = brand_choice([0, 1], process=process | {"covariance": process["covariance"] / 2})
    with pytest.warns(MisfitWarning, match="squared shock"):
        EMNPL(calm, **options).fit(X, y)


def test_impossible_moves_are_named_even_without_checks():
    X, y = bus_data([0.3, 0.5, 0.2])
    origin = X["state"].where(y == 0, 0).groupby(X["id"]).shift()
    wrong = np.flatnonzero(X["state"] - origin == 2)
    message = f"{len(wrong):,} of the 5,800 moves of 'state' are impossible.* into row {wrong[0]}:"
    with pytest.warns(UserWarning, match=message):
        EMNPL(bus_replacement(30, 0.9, [0.4, 0.6]), **PANEL, checks=False).fit(X, y)
