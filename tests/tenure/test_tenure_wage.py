import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from sklearn.base import clone

from choicemodels import DataWarning, FirstPassageTenure, TenureWageFGNLS, load, lr_test, save
from choicemodels.datasets import make_careers
from choicemodels.plotting import plot_job_hazard, plot_tenure_profile, plot_wage_growth
from choicemodels.tenure import surplus_moments
from choicemodels.tenure._wages._fgnls import WageSystem
from choicemodels.tenure._wages._parameters import to_coefficients

VALUES = {
    "omega[intercept]": np.log(0.5),
    "pi[intercept]": -0.2,
    "pi[schooling]": -0.05,
    "mu_0": 0.02,
    "gamma": 0.7,
    "sigma_bar": 0.1,
    "sigma_z": 0.1,
    "sigma_u": 0.08,
}
# One worker stays, and then moves after a gap of 0.3 to a job first seen at the last interview.
HISTORY = pd.DataFrame(
    {
        "worker": "a",
        "year": [0, 2, 3],
        "job": [1, 1, 2],
        "tenure": [0.5, 2.5, 0.3],
        "length": [2.9, 2.9, 0.3],
        "completed": [1, 1, 0],
        "schooling": 2.0,
    }
)


def wage_model(**options):
    return TenureWageFGNLS(**{"features": ["schooling"], "wage_features": [], **options})


def assert_recovers(model, truth):
    z = (model.params_ - pd.Series(truth)) / model.std_errors_
    assert model.converged_ and (z.abs() < 3.5).all(), z


def system_of(model, X, y):
    sample, theta = model._make_sample(X, y.to_frame()), model._theta
    regressors = sample.terms(theta).regressors
    system = WageSystem(sample.change, sample.moved, np.ones(len(sample.change)), regressors, True)
    return system, to_coefficients(theta[sample.second])[0]


@pytest.fixture(scope="module")
def design():
    X, y, truth = make_careers(random_state=0, return_params=True)
    return wage_model().fit(X, y), X, y, truth


@pytest.fixture(scope="module")
def small():
    X, y = make_careers(400, years=6, random_state=0)
    return wage_model().fit(X, y), X, y


def test_design_is_recovered(design):
    model, _, _, truth = design
    assert_recovers(model, truth)
    assert model.summary().facts["Standard errors"].startswith("Murphy-Topel, clustered")
    first = model.tenure_model_
    assert first.converged_ and first.std_errors_.equals(model.std_errors_[:4])


def test_the_published_system_overstates_sigma_bar(design):
    _, X, y, _ = design
    model = wage_model(specification="published", cov_type=None).fit(X, y)
    assert model.params_["sigma_bar"] > 0.16 and model.params_["gamma"] > 0.8


def test_uneven_gaps_and_experience_terms():
    X, y, truth = make_careers(
        2000,
        years=[0, 0.5, 1, 3, 4, 7, 9],
        params={"mu[experience]": -0.002, "pi[intercept]": -0.1},
        random_state=1,
        return_params=True,
    )
    seen = X["year"] <= 2 + X["worker"] % 9
    assert_recovers(TenureWageFGNLS(features=["schooling"]).fit(X[seen], y[seen]), truth)


@pytest.mark.parametrize("effects", [{}, {"sigma_omega": 0.3, "sigma_pi": 0.3}])
def test_all_five_equations_hold_in_simulated_careers(effects):
    """With almost no noise, an error in any moment of the surplus shows."""
    quiet = {"sigma_z": 0.005, "sigma_u": 0.005, "gamma": 0.4, **effects}
    X, y, truth = make_careers(
        5000, years=[0, 1, 3, 3.5], params=quiet, random_state=0, return_params=True
    )
    first = FirstPassageTenure(random_effects=bool(effects), n_nodes=10)
    system, coefficients = system_of(TenureWageFGNLS.from_params(truth, tenure_model=first), X, y)
    mean, variance, covariance = system.regressors.moments(coefficients)
    u, pairs = system.change - mean, system.regressors.pairs
    tests = [u[pairs] * u[pairs - 1] - covariance]
    for rows in (system.moved, ~system.moved):
        tests += [u[rows], (u * mean)[rows], (u * u / variance - 1)[rows]]
    assert np.abs([stats.ttest_1samp(values, 0).statistic for values in tests]).max() < 3.5


@pytest.mark.parametrize("specification", ["exact", "published"])
def test_predictions_and_score_by_hand(specification):
    model = TenureWageFGNLS.from_params(VALUES, specification=specification)
    old = surplus_moments([0.5, 2.5], omega=0.5, pi=-0.3, length=2.9, completed=True)
    new = surplus_moments([0.3], omega=0.5, pi=-0.3, length=0.3, completed=False)
    trend = 0.02 + 0.07 * -0.1
    mean = np.array(
        [
            2 * trend + 0.03 * (old.mean[1] - old.mean[0]),
            trend + 0.03 * (new.mean[0] - 0.5 - old.mean[1]) + 0.1 * 0.5,
        ]
    )
    surplus = [old.covariance @ [1, -1] @ [1, -1], old.variance[1] + new.variance[0]]
    variance = 0.01 * np.array([2, 1]) + 2 * 0.08**2 + 0.03**2 * np.array(surplus)
    if specification == "exact":
        k = np.arange(1, 30)
        p = stats.invgauss(1 / (0.15 * k), scale=(0.5 * k) ** 2).pdf(0.3)
        mean[1] += 0.035 * np.average(k, weights=p)
        variance[1] += 0.035**2 * np.cov(k, aweights=p, ddof=0)
    assert_allclose(model.predict(HISTORY), [np.nan, *mean], rtol=1e-6)
    expected = stats.norm.logpdf([0.1, -0.2], mean, np.sqrt(variance)).sum()
    assert model.score(HISTORY, [2.0, 2.1, 1.9]) == pytest.approx(expected)
    assert "quasi-likelihood" in model.score_kind_


@pytest.mark.parametrize("specification", ["exact", "published"])
def test_first_step_likelihood_by_hand(specification):
    model = TenureWageFGNLS.from_params(VALUES, specification=specification)
    peer = stats.invgauss(1 / 0.15, scale=0.25)
    expected = peer.logpdf(2.9) - peer.logsf(0.5)
    if specification == "published":
        expected += peer.logsf(0.3) - np.log(integrate.quad(peer.sf, 0, 1)[0])
    found = model._make_sample(HISTORY, None).jobs.log_likelihood(model._theta[:3])
    assert found[0] == pytest.approx(expected)


def test_estimate_is_a_fixed_point_of_gls(small):
    """With no missing equations the weights are the inverse of the plain residual covariance."""
    model, X, y = small
    system, coefficients = system_of(model, X, y)
    assert_allclose(system.derivatives(coefficients).gradient, 0, atol=1e-2)
    system = replace(system, use_products=False)

    def residuals(values):
        mean, variance, _ = system.regressors.moments(values)
        return np.array([system.change - mean, system.change**2 - mean**2 - variance])

    u, steps = residuals(coefficients), 1e-6 * np.eye(5)
    slopes = np.array([residuals(coefficients - h) - residuals(coefficients + h) for h in steps])
    gradient = 0.0
    for rows in (system.moved, ~system.moved):
        weighted = np.linalg.solve(u[:, rows] @ u[:, rows].T / rows.sum(), u[:, rows])
        gradient += np.einsum("kei,ei->k", slopes[:, :, rows] / 2e-6, weighted)
    assert_allclose(system.derivatives(coefficients).gradient, gradient, rtol=1e-5, atol=1e-4)


def test_murphy_topel_is_the_variance_of_the_response_to_weights():
    """Reweighting a cluster and refitting both steps gives its influence, with no formula."""
    X, y = make_careers(300, years=5, random_state=2)
    X["group"] = X["worker"] % 10
    y = y + 0.02 * X["tenure"] ** 0.5 * X["completed"]  # The equations need not hold.
    with pytest.warns(UserWarning, match="only 10 clusters"):
        model = wage_model(cluster="group", weight_type="sampling", tol=1e-8).fit(X, y)
    again = clone(model).set_params(cov_type=None, start=model.params_)
    influence = [
        (again.fit(X, y, 1 + 1e-3 * (X["group"] == g)).params_ - model.params_) / 1e-3
        for g in range(10)
    ]
    expected = np.sqrt(np.sum(np.square(influence), axis=0) * 10 / 9)
    assert_allclose(model.std_errors_, expected, rtol=5e-3)


def test_murphy_topel_agrees_with_the_bootstrap():
    """Workers start a job at the first interview: otherwise omega is far from normal at this size.

    benchmarks/replication/tenure.py makes the comparison on the full design.
    """
    X, _, truth = make_careers(600, years=4, random_state=0, return_params=True)
    X, y = TenureWageFGNLS.from_params(truth).simulate(X.assign(tenure=0.0), random_state=0)
    analytic = wage_model().fit(X, y)
    drawn = wage_model(cov_type="bootstrap", n_bootstrap=60, random_state=0).fit(X, y)
    assert_allclose(drawn.std_errors_, analytic.std_errors_, rtol=3 / np.sqrt(2 * 60))


def test_conditional_errors_are_those_with_the_first_step_fixed(small):
    model, X, y = small
    conditional = wage_model(first_step_error=False).fit(X, y)
    held = wage_model(fixed=model.params_[:4]).fit(X, y)
    assert_allclose(conditional.std_errors_[4:], held.std_errors_[4:], rtol=1e-4)
    assert "conditional on the first step" in conditional.summary().facts["Standard errors"]
    for kind in ("hessian", "opg"):
        with_error, without = (
            wage_model(cov_type=kind, first_step_error=error).fit(X, y).std_errors_[4:]
            for error in (True, False)
        )
        assert (with_error > without).all()
        assert_allclose(with_error["sigma_bar"], model.std_errors_["sigma_bar"], rtol=0.2)


@pytest.mark.parametrize("name", ["mu_0", "gamma", "sigma_bar", "sigma_z", "sigma_u"])
def test_fixing_a_wage_parameter_at_its_estimate_changes_nothing(small, name):
    model, X, y = small
    held = wage_model(fixed={name: model.params_[name]}).fit(X, y)
    assert_allclose(held.params_, model.params_, atol=1e-6)
    assert held.std_errors_.drop(name).gt(0).all()


@pytest.mark.filterwarnings("ignore::choicemodels.IdentificationWarning")
def test_sigma_bar_keeps_its_error_where_gamma_explodes(small):
    _, X, y = small
    # Remove the jump at each move, bit by bit, until sigma_bar is all but zero.
    jumps = X["job"] - 1.0

    def fit(size):
        return wage_model().fit(X, y - size * jumps)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        size = optimize.brentq(lambda s: fit(s).params_["sigma_bar"] - 2e-6, 0, 0.2, xtol=1e-7)
        flat, near = fit(size), fit(size - 0.001)
    assert abs(flat.params_["gamma"]) > 1000 and "ratio" in str(near.summary())
    assert flat.std_errors_["sigma_bar"] == pytest.approx(near.std_errors_["sigma_bar"], rel=0.05)


def test_worker_effects_are_recovered_in_both_steps():
    effects = {"sigma_omega": 0.3, "sigma_pi": 0.2}
    X, y, truth = make_careers(500, years=6, params=effects, random_state=0, return_params=True)
    first = FirstPassageTenure(random_effects=True, n_nodes=8)
    model = wage_model(tenure_model=first).fit(X, y)
    assert_recovers(model, truth)
    assert not hasattr(first, "params_")


def test_zero_variances_are_flagged_as_bounds(small):
    _, X, y = small
    trends = np.random.default_rng(0).normal(0, 0.2, 400)[X["worker"]] * X["year"]
    table = wage_model().fit(X, y + trends).summary().to_frame()
    assert table["status"]["sigma_u"] == "at bound" and table["estimate"]["sigma_u"] == 0
    assert table["std_error"].drop("sigma_u").gt(0).all()


def test_worker_effects_of_zero_are_flagged_in_both_steps(small):
    """Among workers with three jobs each, lengths are more alike than chance would make them."""
    _, X, y = small
    keep = X.groupby("worker")["job"].transform("max") == 3
    first = FirstPassageTenure(random_effects=True, n_nodes=6)
    model = wage_model(tenure_model=first).fit(X[keep], y[keep])
    for fitted in (model, model.tenure_model_):
        table = fitted.summary().to_frame()
        assert table["status"]["sigma_pi"] == "at bound" and table["estimate"]["sigma_pi"] == 0
        assert (table["std_error"].gt(0) == (table["status"] == "")).all()


def test_first_steps_have_a_likelihood_ratio_only_on_one_likelihood(small, tmp_path):
    model, X, y = small

    def first(**options):
        return wage_model(cov_type=None, **options).fit(X, y).tenure_model_

    full, null = model.tenure_model_, first(fixed={"pi[schooling]": 0})
    assert lr_test(null, full).statistic == pytest.approx(2 * (full.loglik_ - null.loglik_))
    effects = first(tenure_model=FirstPassageTenure(random_effects=True, n_nodes=6))
    save(wage_model(specification="published").fit(X, y), tmp_path / "model")
    for other in (effects, load(tmp_path / "model").tenure_model_):
        with pytest.raises(ValueError, match="as a first step"):
            lr_test(null, other)
    for options in ({"cluster": "worker"}, {"weight_type": "sampling"}):
        weights = 1.0 + X["worker"] % 2
        other = wage_model(cov_type=None, **options).fit(X, y, weights).tenure_model_
        with pytest.raises(ValueError, match="Use wald_test"):
            lr_test(null, other)


def test_scores_of_different_moves_are_of_different_kinds():
    kinds = {TenureWageFGNLS.from_params(VALUES, use_move=c).score_kind_ for c in (None, "a", "b")}
    published = TenureWageFGNLS.from_params(VALUES, specification="published")
    assert len(kinds) == 3 and published.score_kind_ in kinds


def test_ids_and_dates_do_not_matter(small):
    model, X, y = small
    other = X.assign(
        job="j" + (100 * X["worker"] - X["job"]).astype(str),
        year=pd.to_datetime((1990 + X["year"]).astype(str)),
    )
    assert_allclose(wage_model().fit(other, y).params_, model.params_, atol=1e-8)


def test_moves_that_are_left_out_do_not_matter(small):
    _, X, y = small
    moved = X.groupby("worker")["job"].diff() > 0
    X = X.assign(direct=~(moved & (X["worker"] % 2 == 0)))
    model = wage_model(use_move="direct").fit(X, y)
    scarred = y - (~X["direct"]).groupby(X["worker"]).cumsum()
    assert_allclose(clone(model).fit(X, scarred).params_, model.params_, atol=1e-8)
    assert (np.isnan(model.predict(X)) == ((X["year"] == 0) | ~X["direct"])).all()
    assert f"{(~X['direct']).sum()} moves left out" in str(model.summary())


def edit(column, row, value):
    def change(X):
        X = X.copy()
        X.loc[row, column] = value
        return X

    return change


@pytest.mark.parametrize(
    "change, message",
    [
        (edit("tenure", 1, 3.0), "'tenure' is longer than the job.* at row 1"),
        (edit("tenure", 1, 0.1), "'tenure' falls within a job at row 1"),
        (edit("year", 1, 0), "Rows 0 and 1 are duplicates"),
        (edit("length", 1, 3.0), "'length' varies within a job at row 1"),
        (edit("completed", 1, 0), "'completed' varies within a job at row 1"),
        (edit("completed", [0, 1], 0), "the job before is censored, at row 2"),
        (edit("job", [1, 2], [2, 1]), "returns to an earlier job at row 2"),
        (edit("schooling", 2, 3.0), "'schooling' varies within a worker at row 2"),
        (lambda X: X.assign(year=12 * X["year"]), "Give tenure, length and time in one unit"),
        (lambda X: X, "only 1 movers"),
    ],
)
def test_bad_histories_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        wage_model().fit(change(HISTORY), [2.0, 2.1, 1.9])


def test_panels_that_cannot_identify_the_model_are_named(small):
    _, X, y = small
    stays = X.groupby("worker")["job"].transform("max") == 1
    with pytest.raises(ValueError, match="no movers"):
        wage_model().fit(X[stays], y[stays])
    with pytest.raises(ValueError, match="change alike"):
        wage_model().fit(X, 0 * y)
    two = X["year"] < 2
    with pytest.raises(ValueError, match="sigma_z and sigma_u are not identified"):
        wage_model().fit(X[two], y[two])
    assert wage_model(fixed={"sigma_u": 0.08}).fit(X[two], y[two]).converged_


def test_data_against_the_model_get_a_warning(small):
    _, X, y = small
    with pytest.warns(DataWarning, match="sigma_bar is negative"):
        wage_model().fit(X, -y)
    with pytest.warns(DataWarning, match="starts before the old one ends"):
        wage_model().fit(X.assign(length=X["length"] + 0.05 * X["completed"]), y)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"specification": "printed"}, "specification"),
        ({"tenure_model": "effects"}, "must be a FirstPassageTenure"),
        ({"tenure_model": FirstPassageTenure(features=[])}, "features differs"),
        ({"tenure_model": FirstPassageTenure(fixed={})}, "not tenure_model"),
        ({"cov_type": "bootstrap", "first_step_error": False}, "repeats both steps"),
        ({"fixed": {"sigma_bar": 0}}, "gamma is not identified"),
    ],
)
def test_bad_arguments_are_named(small, options, message):
    with pytest.raises(ValueError, match=message):
        wage_model(**options).fit(*small[1:])


@pytest.mark.parametrize(
    "design",
    [
        {"n": 12},
        {"n": 60, "years": 3},
        {"n": 50, "params": {"sigma_bar": 0.0}},
        {"n": 50, "params": {"sigma_z": 0.0, "sigma_u": 0.0}},
        {"n": 50, "years": 4, "params": {"omega[intercept]": -3.0, "pi[intercept]": -1.0}},
    ],
)
def test_hard_samples_give_numbers_or_a_cause(design):
    for seed in range(3):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = wage_model().fit(*make_careers(**design, random_state=seed))
            except ValueError as error:
                assert "The panel has" in str(error) or "not identified apart" in str(error)
                continue
        assert not [w for w in caught if w.category is RuntimeWarning]
        table = model.summary().to_frame()
        assert np.isfinite(table["estimate"]).all() and np.isfinite(model.loglik_)
        assert caught or ((table["std_error"] > 0) | (table["status"] != "")).all()


def test_simulation_starts_from_the_first_interview(small):
    model, X, y = small
    X, y = X.iloc[::-1], y.iloc[::-1]
    X_new, y_new = model.simulate(X, random_state=0, initial_wage=y)
    first = X["year"] == 0
    assert y_new[first].equals(y[first]) and X_new["tenure"][first].equals(X["tenure"][first])
    shifted = model.simulate(X, random_state=0, initial_wage=3.0)[1]
    assert_allclose(shifted - 3, y_new - y.groupby(X["worker"]).transform("last"), atol=1e-12)
    bare = model.simulate(X[["worker", "year", "schooling"]], random_state=0)
    assert not bare[0]["tenure"][first].any() and np.isfinite(model.score(*bare))


def test_tenure_profile_matches_the_wages_of_stayers():
    model = TenureWageFGNLS.from_params(VALUES | {"sigma_z": 0.0, "sigma_u": 0.0})
    n = 60_000
    X = pd.DataFrame({"worker": np.repeat(range(n), 2), "year": [0, 2] * n, "schooling": -6.0})
    X, y = model.simulate(X, random_state=0)
    growth = y[(X["year"] == 2) & (X["job"] == 1)] - 2 * (0.02 + 0.07 * 0.3)
    profile = model.tenure_profile(X, [0, 2])
    assert profile["inside"][2] == pytest.approx(growth.mean(), abs=4 * growth.sem())
    mean = surplus_moments([2], omega=0.5, pi=0.1, length=2, completed=False).mean[0]
    assert_allclose(profile["total"], [0, 0.1 * (mean - 0.5)])
    assert_allclose(profile["drift"], [0, 0.02])
    assert_allclose(profile["drift"] + profile["selection"], profile["inside"] + profile["outside"])


def test_plots_show_the_model_and_the_data(design):
    model, X, y, _ = design
    lines = plot_wage_growth(model, X, y, bins=4).lines
    for fit, data in (lines[:2], lines[2:]):
        assert_allclose(fit.get_ydata(), data.get_ydata().astype(float), atol=0.015)
    fit, data = plot_job_hazard(model, X, y, bins=5).lines
    assert_allclose(fit.get_ydata(), data.get_ydata().astype(float), rtol=0.12)
    total = plot_tenure_profile(model, X, max_tenure=10).lines[1]
    assert total.get_ydata()[-1] == pytest.approx(model.tenure_profile(X)["total"][10])
    with pytest.raises(ValueError, match="needs a TenureWageFGNLS"):
        plot_wage_growth(model.tenure_model_, X, y)
