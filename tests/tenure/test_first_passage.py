import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from choicemodels import FirstPassageTenure
from choicemodels.datasets import make_jobs
from choicemodels.plotting import plot_job_hazard

EFFECTS = {"sigma_omega": 0.4, "sigma_pi": 0.3}
NO_COLUMNS = pd.DataFrame(index=range(1))


def jobs_model(**options):
    return FirstPassageTenure(**{"entry": "entry", "unit": "worker", **options})


def given(omega, pi, **options):
    values = {"omega[intercept]": np.log(omega), "pi[intercept]": pi}
    return FirstPassageTenure.from_params(values, **options)


def assert_recovers(model, truth):
    z = (model.params_ - pd.Series(truth)) / model.std_errors_
    assert model.converged_ and (z.abs() < 3.5).all(), z


def test_complete_lengths_give_the_inverse_gaussian_estimate():
    t = stats.invgauss(0.5, scale=4.0).rvs(500, random_state=0)
    model = FirstPassageTenure().fit(pd.DataFrame(index=range(500)), t)
    omega = np.mean(1 / t - 1 / t.mean()) ** -0.5
    assert_allclose(model.params_, [np.log(omega), -omega / t.mean()], atol=1e-6)


def test_likelihood_curves_and_median_match_scipy():
    model, peer = given(1.2, -0.4, entry="entry"), stats.invgauss(1 / 0.48, scale=1.44)
    X = pd.DataFrame({"entry": [0.0, 0.5, 1.0, 2.0]})
    y = pd.DataFrame({"completed": [1, 1, 0, 0], "length": [1.0, 2.0, 3.0, 2.0]})
    t = y["length"]
    expected = np.where(y["completed"], peer.logpdf(t), peer.logsf(t)) - peer.logsf(X["entry"])
    assert_allclose(model.log_likelihood(X, y), expected, atol=1e-10)
    assert_allclose(model.predict(X), peer.isf(peer.sf(X["entry"]) / 2), rtol=1e-8)
    times = np.array([0.0, 0.5, 4.0])
    assert_allclose(model.survival(NO_COLUMNS, times)[0], peer.sf(times))
    assert_allclose(model.hazard(NO_COLUMNS, times)[0], peer.pdf(times) / peer.sf(times))
    assert model.never_ending_share(NO_COLUMNS) == 0


def test_a_median_that_does_not_exist_is_infinite():
    model = given(0.3, 0.5, entry="entry")
    X = pd.DataFrame({"entry": [0.0, 5.0]})
    assert_allclose(model.never_ending_share(X), 1 - np.exp(-0.3))
    median = model.predict(X)
    assert model.survival(X, median[0])[0] == pytest.approx(0.5) and median[1] == np.inf
    drawn = model.simulate(X.iloc[[0] * 20_000], random_state=0, follow_up=np.inf)[1]
    assert np.isinf(drawn["length"]).mean() == pytest.approx(1 - np.exp(-0.3), abs=0.012)


def test_design_is_recovered_only_with_delayed_entry():
    X, y, truth = make_jobs(5000, random_state=1, return_params=True)
    assert_recovers(jobs_model().fit(X, y), truth)
    naive = FirstPassageTenure(features=["schooling"]).fit(X, y)
    assert naive.params_["omega[intercept]"] > -1.1


def test_random_effects_match_a_fine_grid():
    X, y, truth = make_jobs(5, params=EFFECTS, random_state=0, return_params=True)
    model = FirstPassageTenure.from_params(
        truth, entry="entry", unit="worker", random_effects=True, n_nodes=40
    )
    z = np.linspace(-6, 6, 121)
    weights = np.outer(stats.norm.pdf(z), stats.norm.pdf(z)) * 0.01
    s, t, entry = (v.to_numpy()[:, None, None] for v in (X["schooling"], y["length"], X["entry"]))
    omega, pi = np.exp(-1.2 + 0.03 * s + 0.4 * z[:, None]), 0.14 + 0.01 * s + 0.3 * z

    def survivor(t):
        root = np.sqrt(np.maximum(t, 1e-30))
        image = np.exp(-2 * omega * pi) * stats.norm.cdf((pi * t - omega) / root)
        return stats.norm.cdf((omega + pi * t) / root) - image

    density = omega / t * stats.norm.pdf(omega + pi * t, scale=np.sqrt(t))
    each = np.where(y["completed"].to_numpy()[:, None, None], density, survivor(t))
    by_worker = (each / survivor(entry)).reshape(5, 3, 121, 121).prod(axis=1)
    expected = np.log((by_worker * weights).sum(axis=(1, 2)))
    assert_allclose(model.log_likelihood(X, y), expected, atol=1e-5)
    assert_allclose(model.survival(X, 2.0)[:, 0], (survivor(2.0) * weights).sum((1, 2)), rtol=1e-5)
    around = np.log(model.survival(X, [1.999, 2.001]))
    assert_allclose(model.hazard(X, 2.0), -np.diff(around) / 0.002, rtol=1e-5)


@pytest.mark.parametrize("effects", [False, True])
def test_derivatives_match_finite_differences(effects):
    X, y, truth = make_jobs(20, params=EFFECTS if effects else {}, random_state=0, return_params=1)
    model = FirstPassageTenure.from_params(
        truth, entry="entry", unit="worker", random_effects=effects, n_nodes=5
    )
    sample, theta, w = model._make_sample(X, y), model._theta, np.arange(1.0, 21)
    at = sample.derivatives(theta, w)
    for j, step in enumerate(1e-5 * np.eye(len(theta))):
        up, down = sample.derivatives(theta + step, w), sample.derivatives(theta - step, w)
        assert at.gradient[j] == pytest.approx((up.value - down.value) / 2e-5, rel=1e-5)
        assert_allclose(at.curvature[j], (down.gradient - up.gradient) / 2e-5, rtol=1e-5, atol=1e-4)


def test_random_effects_are_recovered_by_either_integration():
    X, y, truth = make_jobs(400, params=EFFECTS, random_state=1, return_params=True)
    model = jobs_model(random_effects=True, n_nodes=10, start={"sigma_omega": 0.0}).fit(X, y)
    assert_recovers(model, truth)
    simulated = jobs_model(
        random_effects=True, integration="simulation", n_draws=200, start=model.params_
    )
    simulated.set_params(random_state=0).fit(X, y)
    assert (abs(simulated.params_ - model.params_) < 0.3 * model.std_errors_).all()


def test_coarse_integration_is_reported():
    X, y = make_jobs(60, jobs_per_worker=10, params={"sigma_omega": 1.2}, random_state=0)
    with pytest.warns(ConvergenceWarning, match="Raise n_nodes"):
        assert not jobs_model(random_effects=True, n_nodes=3).fit(X, y).converged_


def test_zero_variances_are_flagged_as_bounds():
    X, y = make_jobs(200, delayed_share=0, random_state=0)
    # Dealing sorted jobs out in turn makes workers more alike than chance would.
    X = X[["entry"]].assign(worker=y["length"].rank(method="first") % 200)
    model = jobs_model(random_effects=True, n_nodes=6).fit(X, y)
    table = model.summary().to_frame()
    assert list(table["status"]) == ["", "", "at bound", "at bound"]
    assert not table["estimate"][2:].any() and (table["std_error"][:2] > 0).all()
    assert_allclose(model.params_[:2], jobs_model().fit(X, y).params_, atol=1e-6)


@pytest.mark.parametrize("unit", [365.25, 1e-3])
def test_the_unit_of_time_does_not_matter(unit):
    X, y = make_jobs(300, random_state=0)
    years = jobs_model().fit(X, y)
    X_new = X.assign(entry=X["entry"] * unit)
    other = jobs_model().fit(X_new, y.assign(length=y["length"] * unit))
    assert_allclose(other.predict(X_new), unit * years.predict(X), rtol=1e-4)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda X, y: (X.assign(entry=50.0), y), "tenure cannot be longer than the job"),
        (lambda X, y: (X, y.assign(completed=2)), "'completed' is not 0 or 1 at row 0"),
        (lambda X, y: (X, y.assign(completed=0)), "No job is completed"),
        (lambda X, y: (X, y.assign(length=0.0)), "is zero for a completed job"),
        (lambda X, y: (X, y.assign(length=-1.0)), "'length' is negative"),
        (lambda X, y: (X, y.assign(length=9.0)), "Every completed job has length 9"),
        (lambda X, y: (X.assign(entry=y["length"]), y), "no job is seen to survive"),
    ],
)
def test_bad_data_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        jobs_model().fit(*change(*make_jobs(20, random_state=0)))


def test_random_effects_need_a_worker():
    with pytest.raises(ValueError, match="needs unit="):
        FirstPassageTenure(random_effects=True).fit(*make_jobs(20, random_state=0))


@pytest.mark.parametrize(
    "design",
    [
        {"n": 3},
        {"n": 30, "follow_up": 0.02},
        {"n": 30, "delayed_share": 1.0},
        {"n": 30, "params": {"omega[intercept]": 4.0, "pi[intercept]": -30.0}},
    ],
)
def test_hard_samples_give_numbers_or_a_cause(design):
    for seed in range(5):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = jobs_model().fit(*make_jobs(**design, random_state=seed))
            except ValueError as error:
                assert "completed" in str(error)
                continue
        assert not [w for w in caught if w.category is RuntimeWarning]
        assert np.isfinite(model.params_).all()
        assert caught or np.isfinite(model.std_errors_).all()


def test_fit_plot_agrees_with_data_from_the_model():
    X, y = make_jobs(4000, random_state=0)
    ax = plot_job_hazard(jobs_model().fit(X, y), X, y, bins=8)
    assert_allclose(ax.lines[0].get_ydata(), ax.lines[1].get_ydata().astype(float), rtol=0.1)
