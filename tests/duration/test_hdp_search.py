"""The bargaining model's search: tiny premiums, unequal shapes, rival starts and ties."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import choicemodels as cm
from choicemodels import DataWarning, HDPRetirementSEM
from choicemodels.datasets import load_danish_couples, make_bargaining_couples
from choicemodels.duration._hdp._rules import FINE, NODES, quantiles
from choicemodels.duration._hdp._scale import StretchedScale
from choicemodels.duration._hdp._search import on_search_scale
from choicemodels.duration._hdp._starts import rival_starts
from choicemodels.numerics._chains import monte_carlo_error
from tests.duration.test_bargain import INF, NAMES, PATTERNS, blank, chance, data

pytestmark = pytest.mark.filterwarnings("ignore::choicemodels.MisfitWarning")

# Spouse 1's retirement is timed by both shapes, though delta is within 1e-9 of 1.
TINY = dict(zip(NAMES, [6.5, 0.8, -19.0, -2.0, 1 + 1e-10, 0.4], strict=True))
OWN = {"features_1": ["a_1", "b_1"], "features_2": ["a_2", "b_2"]}


@pytest.fixture(scope="module")
def tiny():
    X, y = HDPRetirementSEM.from_params(TINY, interval=2).simulate(blank(1500), random_state=0)
    return HDPRetirementSEM(interval=2, random_state=0).fit(X, y), X, y


def test_a_tiny_premium_is_recovered_and_reported(tiny):
    model = tiny[0]
    table = model.summary().to_frame()
    assert model.converged_ and (table["status"] == "").all()
    assert ((table["lower"] < pd.Series(TINY)) & (pd.Series(TINY) < table["upper"])).all()
    assert 1 < table.loc["delta", "lower"] < table.loc["delta", "upper"] < 1 + 1e-8
    text = " ".join(str(model.summary()).split())
    assert f"delta - 1: {model.params_['delta'] - 1:.3g}" in text and "maximised directly" in text
    assert (model.mc_errors_ == 0).all()


def test_a_tiny_premium_survives_saving_and_the_bootstrap(tiny, tmp_path):
    model, X, y = tiny
    cm.save(model, tmp_path / "model.json")
    for copy in (cm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert copy.score(X, y) * len(X) == pytest.approx(model.loglik_, abs=1e-8)
        pd.testing.assert_frame_equal(copy.conf_int(), model.conf_int(), check_exact=True)
    assert HDPRetirementSEM.from_params(model.params_, interval=2).score(X, y) == model.score(X, y)

    again = HDPRetirementSEM(interval=2, cov_type="bootstrap", n_bootstrap=30, random_state=0)
    draws = again.fit(X, y).bootstrap_params_
    assert again.n_bootstrap_failed_ == 0
    log_error = model.std_errors_["delta"] / (model.params_["delta"] - 1)
    assert np.log(draws["delta"] - 1).std() == pytest.approx(log_error, rel=0.4)
    assert draws["alpha_1"].std() == pytest.approx(model.std_errors_["alpha_1"], rel=0.4)
    lower, upper = again.conf_int().loc["delta"]
    assert 1 < lower < model.params_["delta"] < upper


def test_the_likelihood_at_a_tiny_premium_is_that_of_its_limit():
    """Without discounting, the second spouse works past t if k_s > H_s(t) + b H_f(t)."""
    (a_s, a_f, b_s, b_f, delta, tau), rho = TINY.values(), 0.004
    weight = (delta - 1) * rho ** (a_f - a_s) * special.gamma(a_s + 1) / special.gamma(a_f + 1)

    def survivor(t_s, t_f):
        def slope(k_f):
            # A leader who would work past t_s alone holds nobody back.
            pull = weight * t_s**a_f * (k_f < np.exp(b_f) * t_s**a_f)
            k_s = np.exp(b_s) * (t_s**a_s + pull)
            return np.exp(tau * k_f) * (np.exp(tau * k_f) + np.expm1(tau * k_s)) ** (-1 / tau - 1)

        kink = [np.exp(b_f) * t_s**a_f]
        return integrate.quad(slope, np.exp(b_f) * t_f**a_f, 40, points=kink)[0]

    model = HDPRetirementSEM.from_params(TINY)
    for times in [(15, 3), (18, 10), (12, 1)]:
        assert model.joint_survival(blank(1), *times)[0] == pytest.approx(
            survivor(*times), rel=2e-3
        )


def test_a_fixed_premium_finds_the_shapes_that_suit_it(tiny):
    reference, X, y = tiny
    model = HDPRetirementSEM(interval=2, method="mle", fixed={"delta": reference.params_["delta"]})
    assert model.fit(X, y).loglik_ == pytest.approx(reference.loglik_, abs=1e-6)
    assert model.set_params(fixed={"delta": 1.5}).fit(X, y).converged_


def test_scores_on_the_search_scale_agree_with_differences():
    model = HDPRetirementSEM.from_params(TINY)
    sample = model._make_sample(*data(PATTERNS)).on_scale(StretchedScale(np.log(0.04)))
    point = sample.couples.rescaled(model._theta)
    point[0] += 1.0  # The premium falls to 1e-12.
    assert_allclose(sample.couples.rescaled(sample.couples.natural(point)), point, rtol=1e-3)
    scores = sample.scores(point)[1]
    for j, h in enumerate(1e-6 * np.eye(6)):
        numerical = (sample.log_likelihood(point + h) - sample.log_likelihood(point - h)) / 2e-6
        assert_allclose(scores[:, j], numerical, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "theta",
    [
        [7.0, 6.0, -16.0, -14.0, 1.3, 0.3],
        [0.8, 4.0, -2.0, -9.0, 1.5, 0.0],
        [1.5, 1.4, -3.0, -3.5, 2.0, 60.0],
    ],
    ids=["steep", "thin layer", "ridge"],
)
def test_no_mass_hides_in_wide_intervals(theta):
    def cells(edges):
        pairs = itertools.product(itertools.pairwise(edges), repeat=2)
        return np.array([[*a, *b] for a, b in pairs])

    coarse, fine = cells([0, 5, 11, 200, INF]), cells([0, 2, 5, 8, 11, 14, 20, 50, 200, INF])
    parts = chance(theta, fine)
    holds = (coarse[:, None, ::2] <= fine[:, ::2]) & (fine[:, 1::2] <= coarse[:, None, 1::2])
    assert parts.sum() == pytest.approx(1, abs=1e-6)
    assert_allclose(chance(theta, coarse), holds.all(axis=2) @ parts, rtol=1e-5, atol=1e-30)


@pytest.mark.parametrize("rule", [1, 2])
def test_draws_within_a_panel_follow_its_density(rule):
    uniform = np.linspace(0.001, 0.999, 200)
    values = np.tile(np.exp(-NODES[:FINE]), (200, 1))
    expected = stats.truncexpon(2, loc=-1).ppf(uniform)
    assert_allclose(quantiles(values, np.full(200, rule), uniform), expected, atol=1e-4)


@pytest.mark.parametrize("method", ["mle", "sem"])
def test_viral_shedding_has_its_maximum_at_a_tiny_premium(reference_data, method):
    y = reference_data("actg181.csv")
    X = y.pop("x").to_frame()
    model = HDPRetirementSEM(method=method, random_state=0).fit(X, y)
    # A second maximum, at -522.709, has tau at 0.29.
    assert model.converged_ and model.loglik_ == pytest.approx(-522.641, abs=1e-3)
    assert model.params_["delta"] - 1 == pytest.approx(1.25e-10, rel=0.02)
    assert_allclose(model.conf_int().loc["alpha_1"], [5.3, 7.9], atol=0.25)


@pytest.mark.parametrize("method", ["mle", "sem"])
def test_twins_with_unequal_shapes_beat_the_nested_fit(reference_data, method):
    y = reference_data("menarche.csv")
    model = HDPRetirementSEM(interval=1, discount_rate=0.048, method=method, random_state=0)
    assert model.fit(y[[]], y).converged_ and model.loglik_ == pytest.approx(-3074.018, abs=1e-3)
    assert model.conf_int().loc["delta", "lower"] == 1
    assert model.set_params(start={"delta": 1.5}).fit(y[[]], y).loglik_ > -3074.02

    model.set_params(discount_rate=0.004, start=None)
    with pytest.warns(DataWarning, match=r"higher by 1.29 at delta = 1 \+ 3.5e-19"):
        model.fit(y[[]], y)
    assert model.params_["delta"] == 1 and model.loglik_ == pytest.approx(-3075.3039, abs=1e-3)
    assert model.score(y[[]], y) * len(y) == pytest.approx(model.loglik_)
    assert model.std_errors_.drop("delta").notna().all()


def test_a_premium_of_a_few_floats_is_scored_as_it_is_stored(tiny):
    reference, X, y = tiny
    model = HDPRetirementSEM(interval=2, discount_rate=0.0007).fit(X, y)
    assert 0 < model.params_["delta"] - 1 < 1e-13 and model.converged_
    assert model.score(X, y) * len(X) == pytest.approx(model.loglik_, abs=1e-8)
    assert model.loglik_ == pytest.approx(reference.loglik_, abs=0.1)
    assert model.std_errors_["alpha_1"] == pytest.approx(reference.std_errors_["alpha_1"], rel=0.05)


def test_the_nested_fit_is_offered_only_where_it_is_higher():
    X, y = make_bargaining_couples(300, params={"delta": 1}, interval=12, random_state=0)
    nested = HDPRetirementSEM(interval=12, method="mle", fixed={"delta": 1}, **OWN).fit(X, y)
    model = HDPRetirementSEM(interval=12, **OWN)
    problem, given = model._set_up(X, y, None)[2:]
    default = model._completed(problem, given)
    (start,) = rival_starts(problem, default, default, nested.loglik_ - 0.01, 100)
    assert start.origin == "delta = 1" and start.theta[problem.positions["delta"]] == 1
    assert rival_starts(problem, default, default, nested.loglik_ + 0.01, 100) == []


def test_tied_spouses_have_the_maximum_and_errors_of_the_smaller_model():
    X, y = load_danish_couples("early")
    equal = [["alpha_1", "alpha_2"], ["beta_1", "beta_2"]]
    arguments = {"interval": 1, "discount_rate": 0.048, "fixed": {"tau": 0.0}}
    model = HDPRetirementSEM(equal=equal, **arguments).fit(X, y)
    assert model.params_["alpha_1"] == model.params_["alpha_2"]

    def loglik(shape, intercept, delta):
        values = [shape, shape, intercept, intercept, delta, 0.0]
        return len(X) * model.with_params(dict(zip(NAMES, values, strict=True))).score(X, y)

    names = ["alpha_1", "beta_1[intercept]", "delta"]
    best, steps = model.params_[names].to_numpy(), 1e-4 * np.eye(3)
    assert_allclose([loglik(*best + h) - loglik(*best - h) for h in steps], 0, atol=1e-6)
    hessian = [
        [
            sum(i * j * loglik(*best + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(model.cov_.loc[names, names], -np.linalg.inv(hessian) * 4e-8, rtol=2e-3)


def test_a_tied_or_fixed_delta_stays_on_its_natural_scale():
    X, y = make_bargaining_couples(300, params={"tau": 1.5}, random_state=0)
    model = HDPRetirementSEM(equal=[["delta", "tau"]], **OWN)
    problem = model._set_up(X, y, None)[2]
    assert on_search_scale(problem) is problem
    assert model.fit(X, y).converged_ and model.params_["delta"] == model.params_["tau"]


def test_the_chain_reports_delta_and_its_noise_on_the_natural_scale():
    X, y = make_bargaining_couples(300, params={"delta": 3.0}, random_state=0)
    model = HDPRetirementSEM(random_state=0, **OWN).fit(X, y)
    kept = model.history_.loc[~model.history_["burn_in"], ["alpha_1", "alpha_2", "delta"]]
    scale = StretchedScale(model._layout.log_time)
    z = np.mean([scale.coordinate(row[:2], row[2] - 1) for row in kept.to_numpy()])
    assert model.params_["delta"] == pytest.approx(1 + scale.premium(kept.mean().to_numpy()[:2], z))
    noise = monte_carlo_error(kept.to_numpy())[2]
    assert model.mc_errors_["delta"] == pytest.approx(noise, rel=0.2)


def test_an_interval_that_reaches_one_allows_for_the_error_of_the_stretch():
    scale, alpha = StretchedScale(np.log(0.04)), np.array([6.0, 1.0])
    # Errors of 0.5 in alpha_1 and 0.1 in z, which are independent.
    by_alpha, by_z = scale.slopes(alpha, 0.1)
    root = np.array([[0.5, 0.0], [0.0, 0.0], [0.5 * by_alpha[0], 0.1 * by_z]])
    lower, upper = scale.interval(alpha, scale.premium(alpha, 0.1), root @ root.T, 2.0)
    assert lower == 0
    assert upper == pytest.approx(scale.premium(alpha - [1, 0], 0.3), rel=0.1)
