"""Latent types: starts, posteriors, and what happens with too many."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from choicemodels import EMNPL, IdentificationWarning
from choicemodels.core._starts import WarmStart
from choicemodels.datasets import make_entry_exit
from choicemodels.dynamic import entry_exit
from tests.dynamic import dense
from tests.dynamic.dense import MIXTURE, PANEL, TWO_TYPES, Dense


@pytest.fixture(scope="module")
def sample():
    truth = EMNPL.from_params(TWO_TYPES, dense.entry(), **MIXTURE)
    X, y = truth.simulate(n_units=400, n_periods=12, random_state=0)
    return X, y, EMNPL(dense.entry(), **MIXTURE, start=TWO_TYPES).fit(X, y)


@pytest.mark.parametrize("init", ["auto", "kmeans", "random", "sieve", "frequency"])
def test_every_start_finds_the_maximum(sample, init):
    X, y, best = sample
    fit = EMNPL(dense.entry(), **MIXTURE, init=init).fit(X, y)
    assert list(fit.params_.index) == list(TWO_TYPES)
    assert_allclose(fit.params_, best.params_, atol=1e-5)
    assert_allclose(fit.history_.iloc[-1][fit.params_.index], fit.params_)


def test_types_are_sorted_whichever_way_they_start(sample):
    X, y, best = sample
    swapped = {n.translate(str.maketrans("12", "21")): value for n, value in TWO_TYPES.items()}
    fit = EMNPL(dense.entry(), **MIXTURE, start=swapped).fit(X, y)
    assert_allclose(fit.params_, best.params_, atol=1e-5)
    assert_allclose(fit.cov_, best.cov_, atol=1e-6)
    assert_allclose(fit.posterior_, best.posterior_, atol=1e-5)
    assert_allclose(fit.history_.iloc[-1][fit.params_.index], fit.params_)


def test_starts_are_kept_and_do_not_depend_on_the_workers(sample):
    X, y, _ = sample
    serial, parallel = (
        EMNPL(dense.entry(), **MIXTURE, n_init=3, n_jobs=n).fit(X, y) for n in (1, 2)
    )
    assert len(serial.starts_) == 3 and serial.starts_["kept"].sum() == 1
    assert serial.loglik_ == pytest.approx(serial.starts_["loglik"].max())
    pd.testing.assert_frame_equal(serial.starts_, parallel.starts_)
    assert_allclose(serial.params_, parallel.params_, rtol=1e-10)


def test_posterior_types_and_prior_probabilities(sample):
    X, y, fit = sample
    reference = Dense(dense.entry())
    expected = softmax(reference.by_type(fit.params_, X, y, 2), axis=0).T
    assert_allclose(fit.posterior_types(X, y), expected, atol=1e-10)
    assert_allclose(fit.posterior_, expected, atol=1e-7)
    assert_allclose(fit.posterior_.mean(), fit.params_.filter(like="share"), atol=1e-6)
    mixed = 0.0
    for m in ("type_1", "type_2"):
        own = fit.params_.rename(lambda name, m=m: name.removeprefix(f"{m}:"))
        mixed += own["share"] * np.exp(reference.solve(own)[1]).T[reference.locate(X)]
    assert_allclose(fit.predict_proba(X), mixed, atol=1e-10)


def test_fixed_values_keep_their_type(sample):
    X, y, best = sample
    fixed = {"type_1:share": 0.3, "type_1:profit": 0.4}
    fit = EMNPL(dense.entry(), **MIXTURE, fixed=fixed, n_init=4).fit(X, y)
    assert fit.params_[list(fixed)].to_dict() == fixed
    assert fit.params_["type_2:share"] == pytest.approx(0.7)
    assert best.loglik_ - 10 < fit.loglik_ < best.loglik_
    assert fit.std_errors_["type_2:profit"] > 0


def test_types_that_coincide_or_empty_are_reported():
    truth = EMNPL.from_params(dense.ENTRY, dense.entry(), **PANEL)
    X, y = truth.simulate(n_units=200, n_periods=10, random_state=0)
    one = EMNPL(dense.entry(), **PANEL).fit(X, y)
    twins = {f"type_{m}:{n}": v for m in (1, 2) for n, v in {**one.params_, "share": 0.5}.items()}
    start = WarmStart(twins)  # the only start: the default one would tell the types apart
    with pytest.warns(IdentificationWarning, match="type_1 and type_2 coincide"):
        fit = EMNPL(dense.entry(), **PANEL, n_types=2, start=start, cov_type=None).fit(X, y)
    assert fit.summary().to_frame()["status"]["type_1:share"] == "not identified"

    absurd = {"type_2:profit": -5.0, "type_2:fixed": 0.0, "type_2:entry": -8.0}
    with pytest.warns(IdentificationWarning, match="type_2 is empty"):
        fit = EMNPL(dense.entry(), **PANEL, n_types=2, fixed=absurd, random_state=0).fit(X, y)
    assert_allclose(fit.params_.iloc[:3], one.params_, atol=1e-5)
    assert_allclose(fit.std_errors_.iloc[:3], one.std_errors_, rtol=1e-4)


def test_the_first_state_removes_the_bias_of_short_panels():
    """Fit the population: every history of three periods, weighted by its probability."""
    model = dense.entry()
    paths = np.indices((6, 6, 6, 2, 2, 2, 2)).reshape(7, -1).T
    z, actions, n, chain = paths[:, :3], paths[:, 3:], len(paths), model.states["z"]
    X = pd.DataFrame({"id": np.arange(n).repeat(3), "t": np.tile(range(3), n)})
    X, y = X.assign(z=chain.grid[z.ravel()], last=actions[:, :3].ravel()), actions[:, 1:].ravel()
    weights = np.exp(Dense(model).log_likelihood(TWO_TYPES, X, y, 2, stationary=True))
    weights *= chain.transition[z[:, :-1], z[:, 1:]].prod(axis=1)
    assert weights.sum() == pytest.approx(1)
    naive, right = (
        EMNPL(model, **MIXTURE, weight_type="sampling", initial_state=state).fit(
            X, y, weights.repeat(3)
        )
        for state in (None, "stationary")
    )
    assert_allclose(right.params_, list(TWO_TYPES.values()), atol=1e-5)
    assert abs(naive.params_ - right.params_).max() > 0.1
    assert naive.score_kind_ != right.score_kind_


def test_first_states_on_grids_of_different_sizes_cannot_be_ranked():
    params = dict.fromkeys(entry_exit().parameter_names, 0.1)
    for state, n_kinds in [(None, 1), ("stationary", 2)]:
        fits = [
            EMNPL.from_params(params, entry_exit(n_grid=n), initial_state=state) for n in (2, 3)
        ]
        assert len({fit.score_kind_ for fit in fits}) == n_kinds


def test_held_out_score_picks_three_types_on_the_papers_design():
    X, y, truth = make_entry_exit(random_state=0, return_params=True)
    train, options = X["firm"] < 4000, {"unit": "firm", "time": "year", "random_state": 0}
    fits = [EMNPL(entry_exit(), **options, n_types=n).fit(X[train], y[train]) for n in (1, 2, 3)]
    scores = [fit.score(X[~train], y[~train]) for fit in fits]
    assert scores[0] < scores[1] < scores[2]
    assert (abs(fits[2].params_ - pd.Series(truth)) < 4 * fits[2].std_errors_).all()
