"""Fitting `BMPHRegressor`: outside results, recovery, bounds and hard samples."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from choicemodels import BMPHRegressor, DataWarning, IdentificationWarning
from choicemodels.datasets import load_danish_couples, make_bmph
from choicemodels.numerics._differences import jacobian

pytestmark = pytest.mark.filterwarnings("ignore::choicemodels.MisfitWarning")

PATHS = {"z1": [f"z1_t{p}" for p in range(1, 11)]}


def status(model):
    return model.summary().to_frame()["status"]


def test_table_one():
    X, y = load_danish_couples("early")
    apart = BMPHRegressor(interval=1, joint=False).fit(X, y)
    assert apart.loglik_ == pytest.approx(-766.847, abs=1e-3)
    assert_allclose(apart.params_.filter(like="alpha"), [4.159, 2.495], atol=1e-3)
    model = BMPHRegressor(interval=1).fit(X, y)
    assert model.loglik_ == pytest.approx(-683.951, abs=1e-3)
    assert_allclose(model.params_, [3.085, -7.791, 1.307, -4.338, 6.258, -14.697], atol=1e-3)


def test_uefa_goals(reference_data):
    y = reference_data("uefa.csv")[["kick_goal_min", "home_goal_min"]] / 100
    with pytest.warns(DataWarning, match="lattice of spacing 0.01"):
        model = BMPHRegressor(baseline="exponential").fit(y[[]], y)
    assert_allclose(np.exp(model.params_), [0.722598, 1.635129, 1.767652], atol=2e-6)
    assert model.loglik_ == pytest.approx(-22.7570, abs=1e-4)


@pytest.mark.parametrize("first", [False, True])
def test_piecewise_baselines_equal_complementary_log_log(first):
    X, y = make_bmph(800, n_varying=1, baseline="piecewise", random_state=0)
    model = BMPHRegressor(
        interval=1, joint=False, baseline="piecewise", time_varying=PATHS, censor_at_first=first
    ).fit(X, y)
    total = 0.0
    for k in (1, 2):
        time, event = y[f"time_{k}"].to_numpy(), y[f"event_{k}"].to_numpy()
        followed = np.minimum(y.time_1, y.time_2).to_numpy() if first else time
        row, period = np.nonzero(np.arange(10) < followed[:, None])
        data = X.to_numpy()
        design = np.column_stack([np.eye(10)[period], data[row, :2], data[row, 2 + period]])
        family = sm.families.Binomial(sm.families.links.CLogLog())
        glm = sm.GLM(event[row] * (period + 1 == time[row]), design, family=family)
        theirs = glm.fit(glm.fit().params, method="newton")
        assert_allclose(model.params_.filter(like=f"_{k}["), theirs.params, atol=1e-6)
        assert_allclose(model.std_errors_.filter(like=f"_{k}["), theirs.bse, rtol=1e-4)
        total += theirs.llf
    assert model.loglik_ == pytest.approx(total)


@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize("baseline", ["weibull", "exponential", "piecewise"])
@pytest.mark.parametrize("frailty", [None, "shared", "lognormal", "discrete"])
def test_simulated_designs_are_recovered(frailty, baseline, joint):
    design = {"frailty": frailty, "baseline": baseline, "joint": joint}
    n = 2500 if frailty in ("lognormal", "discrete") else 1200
    X, y, truth = make_bmph(n, n_varying=1, random_state=0, return_params=True, **design)
    model = BMPHRegressor(interval=1, time_varying=PATHS, n_init=1, **design).fit(X, y)
    distance = ((model.params_ - pd.Series(truth)) / model.std_errors_).dropna()
    assert len(distance) >= len(truth) - 4 and distance.abs().max() < 4
    # Twice the gain over the truth is chi-squared.
    gain = 2 * (model.loglik_ - model.with_params(truth).log_likelihood(X, y).sum())
    assert 0 < gain < len(truth) + 4 * np.sqrt(2 * len(truth))


def test_exact_times_with_pieces_of_uneven_length():
    X, y = make_bmph(3000, baseline="exponential", interval=None, random_state=0)
    model = BMPHRegressor(baseline="piecewise", breaks=[0.5, 4, 10]).fit(X, y)
    gamma = model.params_.filter(like="gamma_1")
    assert (
        abs(gamma - np.log(0.15 * np.array([0.5, 3.5, 6]))) < 3 * model.std_errors_[gamma.index]
    ).all()


def test_simulated_likelihood_is_close_to_quadrature():
    X, y = make_bmph(1000, n_varying=1, frailty="lognormal", random_state=0)
    model = BMPHRegressor(interval=1, time_varying=PATHS, frailty="lognormal")
    exact = model.fit(X, y).summary().to_frame()
    model.set_params(integration="simulation").fit(X, y)
    assert ((model.params_ - exact["estimate"]) / exact["std_error"]).abs().max() < 0.25


@pytest.mark.parametrize("frailty", ["lognormal", "discrete"])
@pytest.mark.parametrize("cov_type", ["hessian", "opg"])
def test_covariance_is_that_of_the_natural_parameters(frailty, cov_type):
    design = {"joint": False, "frailty": frailty}
    X, _, truth = make_bmph(3000, n_features=1, random_state=0, return_params=True, **design)
    model = BMPHRegressor.from_params(truth, interval=1, **design)
    X, y = model.simulate(1.5 * np.sign(X), random_state=0, censoring=10)
    model = BMPHRegressor(interval=1, joint=False, frailty=frailty, cov_type=cov_type, n_init=1)
    problem = model._set_up(X, y, None)[2]
    theta = model.fit(X, y)._theta
    box = problem.box.holding(model.params_.index == "frailty_prob_22")

    def each(point):
        if frailty == "discrete":
            point = np.append(point[:-1], 1 - point[-4:-1].sum())
        return problem.sample.log_likelihood(point)

    def gradient(point):
        return jacobian(lambda at: each(at).sum(), point, box, step=1e-4)

    scores = jacobian(each, theta, box)
    matrix = scores.T @ scores if cov_type == "opg" else -jacobian(gradient, theta, box, step=1e-4)
    expected = np.sqrt(np.diag(np.linalg.inv(matrix[box.free][:, box.free])))
    assert_allclose(model.std_errors_[box.free], expected, rtol=2e-3)


@pytest.mark.parametrize("sample", ["early", "senior"])
@pytest.mark.filterwarnings("ignore::choicemodels.IdentificationWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_richer_models_fit_the_danish_tables_at_least_as_well(sample):
    X, y = load_danish_couples(sample)
    baselines, frailties = (
        ("exponential", "weibull", "piecewise"),
        (None, "shared", "lognormal", "discrete"),
    )
    value = {
        (b, j, f): BMPHRegressor(
            interval=1, baseline=b, joint=j, frailty=f, cov_type=None, checks=False, max_iter=90
        )
        .fit(X, y)
        .loglik_
        for b, j, f in product(baselines, (False, True), frailties)
    }
    simpler = {"weibull": "exponential", "piecewise": "weibull", True: False}
    simpler |= {"shared": None, "lognormal": "shared", "discrete": None}
    for key, loglik in value.items():
        for place in (j for j in range(3) if key[j] in simpler):
            nested = (*key[:place], simpler[key[place]], *key[place + 1 :])
            assert loglik >= value[nested] - 1e-6, (key, nested)


def test_intervals_without_events_are_on_a_bound():
    X, y = make_bmph(800, baseline="piecewise", random_state=0)
    y.loc[y.time_1 == 3, "time_1"] = 4
    model = BMPHRegressor(interval=1, baseline="piecewise").fit(X, y)
    flagged = status(model)[status(model) != ""]
    assert flagged.to_dict() == dict.fromkeys(["gamma_1[3]", "gamma_joint[3]"], "at bound")
    assert (model.std_errors_.drop(flagged.index) < 1).all()
    assert "An increment of zero" in str(model.summary())
    alive = model.marginal_survival(X, [2, 3])
    assert_allclose(alive[:, 0, 0], alive[:, 1, 0])


def test_zero_increments_satisfy_the_first_order_conditions():
    X, y = load_danish_couples("senior")
    model = BMPHRegressor(interval=1, baseline="piecewise").fit(X, y)
    zero = status(model).index[status(model) == "at bound"]
    assert len(zero) and all(
        model.with_params({g: -9.0}).score(X, y) < model.score(X, y) for g in zero
    )
    start = dict.fromkeys(["gamma_1[1]", "gamma_joint[7]"], -9999.0)
    again = BMPHRegressor(interval=1, baseline="piecewise", start=start).fit(X, y)
    assert_allclose(again.params_, model.params_, atol=1e-4)


def test_intervals_that_nobody_outlasts_or_reaches():
    X, y = make_bmph(600, baseline="piecewise", joint=False, random_state=0)
    y = y.assign(time_1=np.minimum(y.time_1, 8), event_1=1)
    model = BMPHRegressor(interval=1, baseline="piecewise", joint=False).fit(X, y)
    flagged = status(model)[status(model) != ""].to_dict()
    unseen = dict.fromkeys(["gamma_1[9]", "gamma_1[10]"], "not identified")
    assert flagged == {"gamma_1[8]": "at bound", **unseen}
    assert model.marginal_survival(X, 8)[:, 0].max() == 0 and model.std_errors_.max() < 1


@pytest.mark.parametrize("frailty", [None, "shared"])
def test_separation_in_the_couple_hazard_names_the_covariate(frailty):
    X, y = make_bmph(800, frailty=frailty, random_state=0)
    tied = (y.time_1 == y.time_2) & (y.event_1 == 1) & (y.event_2 == 1)
    X["renter"] = ~tied & (y.time_1 == y.time_2)
    X["renter"] &= np.arange(len(X)) % 2 == 0
    model = BMPHRegressor(interval=1, frailty=frailty, features_1=["x1"], features_2=["x2"])
    with pytest.warns(IdentificationWarning, match=r"beta_joint\[renter\].*separation"):
        model.fit(X, y)
    assert model.std_errors_.index[model.std_errors_.isna()].tolist() == ["beta_joint[renter]"]


def test_a_couple_hazard_of_zero_is_explained():
    X, y = make_bmph(500, n_features=0, joint=False, interval=None, random_state=0)
    with pytest.warns(IdentificationWarning, match="couple hazard may be zero"):
        model = BMPHRegressor(baseline="exponential").fit(X, y)
    apart = BMPHRegressor(baseline="exponential", joint=False).fit(X, y)
    assert_allclose(model.std_errors_[:2], apart.std_errors_, rtol=1e-5)


@pytest.mark.parametrize("frailty", ["shared", "lognormal"])
def test_a_frailty_variance_of_zero_is_a_bound(frailty):
    X, y = load_danish_couples("senior")
    model = BMPHRegressor(interval=1, frailty=frailty).fit(X, y)
    assert (model.params_.filter(like="sd") == 0).all()
    assert set(status(model).filter(like="sd")) == {"at bound"}
    plain = BMPHRegressor(interval=1).fit(X, y)
    assert_allclose(model.std_errors_.dropna(), plain.std_errors_, rtol=1e-5)


@pytest.mark.parametrize("integration", ["quadrature", "simulation"])
def test_a_correlation_of_one_is_a_bound(integration):
    model = BMPHRegressor(interval=1, joint=False, frailty="lognormal", integration=integration)
    model.fit(*load_danish_couples())
    assert model.params_["frailty_corr_1_2"] == 1 and status(model).iloc[-1] == "at bound"
    assert model.std_errors_.iloc[:-1].notna().all()


@pytest.mark.parametrize("perfect", ["1_2", "2_joint"])
def test_one_perfect_correlation_ties_the_other_two(perfect):
    X, _, truth = make_bmph(
        2000, n_varying=1, frailty="lognormal", random_state=0, return_params=True
    )
    others = [f"frailty_corr_{pair}" for pair in ("1_2", "1_joint", "2_joint") if pair != perfect]
    fixed = {f"frailty_corr_{perfect}": 1.0}
    arguments = {"interval": 1, "time_varying": PATHS, "frailty": "lognormal"}
    source = BMPHRegressor.from_params(truth | fixed | dict.fromkeys(others, 0.0), **arguments)
    model = BMPHRegressor(fixed=fixed, **arguments).fit(*source.simulate(X, random_state=0))
    assert model.params_[others[0]] == pytest.approx(model.params_[others[1]])
    assert_allclose(model.cov_.loc[others, others], model.std_errors_[others[0]] ** 2)
    assert model.std_errors_.drop(list(fixed)).notna().all()


def test_frailties_are_independent_of_covariates_drawn_from_the_same_seed():
    X = pd.DataFrame({"x": np.random.default_rng(0).standard_normal(2000)})
    params = {"beta_1[intercept]": 0, "beta_2[intercept]": 0, "frailty_sd": 1}
    model = BMPHRegressor.from_params(params, joint=False, baseline="exponential", frailty="shared")
    assert abs(np.log(model.simulate(X, random_state=0)[1]["time_1"]).corr(X["x"])) < 0.1


def test_a_runaway_frailty_is_reported():
    with pytest.warns(IdentificationWarning, match="frailty_sd_joint stopped at its limit"):
        BMPHRegressor(interval=1, frailty="lognormal").fit(*load_danish_couples())


@pytest.mark.parametrize(
    ("frailty", "fixed"),
    [
        ("lognormal", {"frailty_corr_2_joint": 0.2}),
        ("lognormal", {"frailty_corr_1_joint": 0.0, "frailty_corr_2_joint": -0.3}),
        ("lognormal", {"frailty_sd_1": 0.0}),
        ("discrete", {"frailty_prob_222": 0.3, "frailty_gap_1": 2.0, "beta_2[intercept]": -2.7}),
    ],
)
def test_fixed_frailty_parameters_leave_a_maximum_in_the_others(frailty, fixed):
    X, y = make_bmph(800, n_varying=1, frailty=frailty, random_state=0)
    model = BMPHRegressor(interval=1, time_varying=PATHS, frailty=frailty, fixed=fixed, n_init=1)
    model.fit(X, y)
    assert model.params_[list(fixed)].to_dict() == fixed
    for name in ("frailty_sd_2", "frailty_gap_2", "beta_1[intercept]", "beta_2[x1]"):
        for step in (-0.05, 0.05) * (name in model.params_):
            moved = model.with_params({name: model.params_[name] + step})
            assert moved.log_likelihood(X, y).sum() < model.loglik_


def test_restarts_do_not_depend_on_n_jobs():
    X, y = make_bmph(400, joint=False, frailty="discrete", random_state=0)
    fits = [
        BMPHRegressor(
            interval=1, joint=False, frailty="discrete", n_init=3, random_state=1, n_jobs=n
        ).fit(X, y)
        for n in (1, 2)
    ]
    assert_allclose(fits[0].params_, fits[1].params_, rtol=1e-8)
    assert fits[0].summary().facts["Starts"].startswith("3, of which")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"baseline": "cox"}, "baseline='cox' is not one of"),
        ({"frailty": "stable"}, "frailty='stable' is not one of"),
        ({"interval": None, "baseline": "piecewise"}, "needs intervals"),
        ({"baseline": "piecewise", "breaks": [0, 5]}, "must list the ends"),
        ({"baseline": "piecewise", "breaks": [2, 5]}, "beyond the last of the 2 intervals"),
        ({"time_varying": {"z": "x1"}}, "must be a dict"),
        ({"time_varying": {"a": ["x1"], "b": ["x1", "x2"]}}, "one entry for each interval"),
        ({"time_varying": {"x1": ["x2"]}}, "both a column and a name"),
        ({"features_joint": ["age"]}, "'age' is missing"),
        (
            {"frailty": "discrete", "fixed": {"frailty_prob_111": 0.7, "frailty_prob_222": 0.7}},
            "sum to 1.4",
        ),
        (
            {
                "frailty": "lognormal",
                "fixed": {
                    "frailty_corr_1_2": -0.9,
                    "frailty_corr_1_joint": 0.9,
                    "frailty_corr_2_joint": 0.9,
                },
            },
            "impossible together",
        ),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    X, y = make_bmph(100, interval=arguments.get("interval", 1), random_state=0)
    with pytest.raises(ValueError, match=message):
        BMPHRegressor(**{"interval": 1, **arguments}).fit(X, y)


@pytest.mark.parametrize("seed", range(24))
def test_hard_samples_give_finite_results_or_a_cause(seed):
    rng = np.random.default_rng(seed)
    design = {
        "baseline": ("weibull", "piecewise", "exponential")[seed % 3],
        "frailty": (None, "shared", None, "discrete")[seed % 4],
        "interval": 1.0 if seed % 3 == 1 or seed % 5 else None,
    }
    X, _, truth = make_bmph(
        int(rng.choice([8, 30, 150])), random_state=seed, return_params=True, **design
    )
    limit = rng.choice([1, 3, 10])
    y = BMPHRegressor.from_params(truth, **design).simulate(X, random_state=seed, censoring=limit)[
        1
    ]
    X = X * [1e6, 1e-6] + [1e8, 0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = BMPHRegressor(n_init=2, max_iter=100, **design).fit(X, y)
        except ValueError as error:
            assert "no events" in str(error) or "not identified" in str(error)
            return
        assert np.isfinite(model.params_).all() and np.isfinite(model.loglik_)
        assert np.isfinite(model.predict_proba(X)).all() and not np.isnan(model.predict(X)).any()
    assert {w.category for w in caught} <= {ConvergenceWarning, IdentificationWarning}
    assert model.converged_ or ConvergenceWarning in {w.category for w in caught}
    assert not model.converged_ or (model.std_errors_.notna() == (status(model) == "")).all()


@pytest.mark.filterwarnings("ignore:.*is censored just when")
def test_bootstrap_errors_survive_resamples_with_zero_or_infinite_increments():
    # One of 200 spells ends in the first interval, and one of 99 outlasts the last.
    time = np.repeat([1, 2, 3], [1, 100, 99])
    y = pd.DataFrame({"time_1": time, "time_2": time, "event_1": time.cumsum() < time.sum()})
    y["event_2"] = np.arange(200) % 2 == 0
    X = pd.DataFrame({"x": 20 + np.random.default_rng(0).standard_normal(200)})
    model = BMPHRegressor(interval=1, joint=False, baseline="piecewise", random_state=0)
    model.set_params(fixed={"beta_1[x]": 0.1})
    analytic = model.fit(X, y).std_errors_
    model.set_params(cov_type="bootstrap", n_bootstrap=30).fit(X, y)
    draws = model.bootstrap_params_
    assert draws["gamma_1[1]"].min() == -9999 and draws["gamma_1[3]"].max() > 100
    assert_allclose(model.std_errors_, analytic, rtol=0.4)
    assert "zero or infinite in some" in str(model.summary())


def test_censoring_at_the_first_exit_needs_common_inspection_times():
    X, y = make_bmph(300, n_features=0, random_state=0)
    bounds = {}
    for k, width in ((1, 1), (2, 2)):
        end, event = np.ceil(y[f"time_{k}"] / width) * width, y[f"event_{k}"]
        bounds |= {f"lower_{k}": end - width * event, f"upper_{k}": end.where(event == 1, np.inf)}
    with pytest.warns(DataWarning, match="censor_at_first.*same times"):
        BMPHRegressor(censor_at_first=True).fit(X, pd.DataFrame(bounds))
    BMPHRegressor().fit(X, pd.DataFrame(bounds))
