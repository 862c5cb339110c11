"""Delayed entry and histories in the bargaining model, against couples simulated from time zero."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import stats

from choicemodels import HDPRetirementSEM, delta_method
from choicemodels.datasets import make_bargaining_couples
from tests.duration.cases_bargaining import late_entrants
from tests.duration.test_bargain import INF, PATTERNS, POINTS, blank, data, each_point, model_at

OWN = {"features_1": ["a_1", "b_1"], "features_2": ["a_2", "b_2"]}
TRUTH = pd.Series(make_bargaining_couples(1, return_params=True)[2])
ENTRY = 6.0


def entering(n, entry=ENTRY):
    return pd.DataFrame({"entry": np.full(n, entry)})


def from_time_zero(theta, n):
    return model_at(theta).simulate(blank(n), random_state=0)[1].to_numpy()[:, :2]


@each_point
def test_predictions_agree_with_the_couples_who_last_until_entry(theta):
    times = from_time_zero(theta, 80_000)
    times = times[times.min(axis=1) > ENTRY]
    n, model = len(times), model_at(theta, entry="entry")
    noise = 4 * 0.5 / np.sqrt(n)

    edges = [0, 7, 8, 10, 14, INF]
    cells = [[*a, *b] for a, b in itertools.product(itertools.pairwise(edges), repeat=2)]
    chances = np.exp(model._make_sample(entering(25), data(cells)[1]).log_likelihood(model._theta))
    assert chances.sum() == pytest.approx(1, abs=1e-7)
    counts = np.histogram2d(*times.T, [edges, edges])[0].ravel()
    assert_array_less(abs(counts - n * chances), 4.5 * np.sqrt(n * chances) + 2)

    order = np.bincount(np.sign(times[:, 0] - times[:, 1]).astype(int) + 1, minlength=3) / n
    assert_allclose(model.predict_proba(entering(1))[0], order, atol=noise)
    assert_allclose(np.mean(times > model.predict(entering(1)), axis=0), 0.5, atol=noise)
    seen = np.mean(times[:, 1] > 9)
    assert model.joint_survival(entering(1), 2, 9)[0] == pytest.approx(seen, abs=noise)

    drawn = model.simulate(entering(20_000), random_state=1)[1].to_numpy()[:, :2]
    assert drawn.min() > ENTRY
    for direction in ([1, 0], [0, 1], [1, -1]):
        assert stats.ks_2samp(drawn @ direction, times @ direction).pvalue > 1e-3


def test_an_entry_that_few_reach_can_be_simulated():
    model, X = model_at(POINTS["weak"], entry="entry"), entering(20_000, 30.0)
    assert model_at(POINTS["weak"]).joint_survival(blank(1), 30, 30)[0] < 1e-10
    times = model.simulate(X, random_state=0)[1].to_numpy()[:, :2]
    order = np.bincount(np.sign(times[:, 0] - times[:, 1]).astype(int) + 1) / len(X)
    assert_allclose(model.predict_proba(X[:1])[0], order, atol=0.015)
    assert_allclose(np.mean(times > model.predict(X[:1]), axis=0), 0.5, atol=0.015)


@each_point
def test_every_kind_of_censoring_is_divided_by_the_chance_of_entering(theta):
    theta, y, entry = np.array(theta), data(PATTERNS)[1], 1.5
    sample = model_at(theta, entry="entry")._make_sample(entering(len(y), entry), y)
    plain = model_at(theta)
    expected = plain._make_sample(blank(len(y)), y.clip(lower=entry)).log_likelihood(theta)
    values, scores = sample.scores(theta)
    assert_allclose(values, expected - np.log(plain.joint_survival(blank(1), entry, entry)))
    for j, h in enumerate(1e-6 * np.eye(6)):
        numerical = (sample.log_likelihood(theta + h) - sample.log_likelihood(theta - h)) / 2e-6
        assert_allclose(scores[:, j], numerical, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("interval", [None, 4])
def test_the_design_is_recovered_only_with_entry(interval):
    X, y = late_entrants(2500, TRUTH, np.random.default_rng(0))
    if interval:
        y[["time_1", "time_2"]] = np.ceil(y[["time_1", "time_2"]] / interval) * interval
    model = HDPRetirementSEM(entry="entry", interval=interval, **OWN).fit(X, y)
    assert model.converged_
    assert_array_less(abs(model.params_ - TRUTH), 3 * model.std_errors_)
    assert "does not cover entry" in " ".join(model.summary().notes)
    naive = HDPRetirementSEM(interval=interval, method="mle", checks=False, **OWN).fit(X, y)
    assert naive.params_["alpha_1"] > TRUTH["alpha_1"] + 5 * naive.std_errors_["alpha_1"]


def test_effect_of_complementarity_is_among_those_who_enter():
    X, y = late_entrants(500, TRUTH, np.random.default_rng(1))
    model, X = HDPRetirementSEM(entry="entry", **OWN).fit(X, y), X[:10]
    effect = model.complementarity_effect(X)
    for column, world in [("median", model), ("median_without", model.with_params({"delta": 1}))]:
        working = world.marginal_survival(X, effect[column].to_numpy()).mean(axis=0)
        assert_allclose(np.diag(working), 0.5, atol=1e-7)
    numerical = delta_method(
        model, lambda p: model.with_params(p).complementarity_effect(X)["estimate"]
    )
    assert_allclose(effect["std_error"], numerical["std_error"], rtol=1e-3)


def test_survival_given_the_spouse_agrees_with_simulation():
    theta = POINTS["paper"]
    one, two = from_time_zero(theta, 150_000).T
    histories = {
        (8.0, 10.0, 1, 0): (abs(one - 8) < 0.2) & (two > 10),
        (8.0, 5.0, 1, 0): (abs(one - 8) < 0.2) & (two > 5),
        (10.0, 10.0, 0, 0): (one > 10) & (two > 10),
    }
    y = pd.DataFrame(list(histories), columns=["time_1", "time_2", "event_1", "event_2"])
    for model in (model_at(theta), model_at(theta, entry="entry")):
        chances = model.conditional_survival(entering(3, 4.0), y, 13.0)[:, 1]
        for chance, alike in zip(chances, histories.values(), strict=True):
            assert chance == pytest.approx(np.mean(two[alike] > 13), abs=2 / np.sqrt(alike.sum()))


def test_a_missing_bound_is_an_open_end():
    X, y = data(PATTERNS)
    model = model_at(POINTS["paper"])
    opened = y.replace([0, INF], np.nan)
    assert_allclose(model.log_likelihood(X, opened), model.log_likelihood(X, y))


def test_bad_entry_is_named():
    X, y = late_entrants(100, TRUTH, np.random.default_rng(0))
    with pytest.raises(ValueError, match="one clock"):
        HDPRetirementSEM(entry=["entry", "a_1"]).fit(X, y)
    for value in (-1.0, np.nan, 1e4):
        with pytest.raises(ValueError, match="row 3"):
            HDPRetirementSEM(entry="entry").fit(
                X.assign(entry=X.entry.mask(X.index == 3, value)), y
            )
