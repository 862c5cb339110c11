"""Shares of the types that depend on covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp

import choicemodels as cm
from choicemodels import EMNPL
from tests.dynamic import dense
from tests.dynamic.dense import MIXTURE, TWO_TYPES, Dense

OPTIONS = MIXTURE | {"type_features": ["size"]}
PAYOFFS = {name: value for name, value in TWO_TYPES.items() if "share" not in name}
TRUTH = PAYOFFS | {"type_2:share[intercept]": -1.0, "type_2:share[size]": 1.5}


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    z = rng.choice(dense.entry().states["z"].grid, 800)
    first = pd.DataFrame(
        {"id": range(800), "t": 0, "z": z, "last": 0, "size": rng.normal(size=800)}
    )
    world = EMNPL.from_params(TRUTH, dense.entry(), **OPTIONS)
    X, y = world.simulate(first, n_periods=12, random_state=0)
    return X, y, EMNPL(dense.entry(), **OPTIONS).fit(X, y)


def log_priors(params, X):
    size = X.groupby("id")["size"].first().to_numpy()
    index = params["type_2:share[intercept]"] + params["type_2:share[size]"] * size
    return log_softmax([0 * size, index], axis=0)


def test_the_fit_maximises_a_plain_likelihood(fitted):
    X, y, fit = fitted
    reference = Dense(dense.entry())

    def loglik(params):
        unit_shares = {"type_1:share": 1.0, "type_2:share": 1.0}
        by_type = reference.by_type(pd.concat([params, pd.Series(unit_shares)]), X, y, 2)
        return logsumexp(by_type + log_priors(params, X), axis=0).sum()

    # Along a root of the covariance the likelihood has no slope, and a curvature of one.
    top = loglik(fit.params_)
    assert fit.loglik_ == pytest.approx(top, abs=1e-7)
    for direction in 0.02 * np.linalg.cholesky(fit.cov_).T:
        up, down = loglik(fit.params_ + direction), loglik(fit.params_ - direction)
        assert abs(up - down) / 0.04 < 1e-3
        assert (2 * top - up - down) / 0.02**2 == pytest.approx(1, abs=1e-3)
    assert (abs(fit.params_ - pd.Series(TRUTH)[fit.params_.index]) < 3.5 * fit.std_errors_).all()
    assert not fit.fit_checks_["flagged"].any()


def test_types_are_numbered_by_mean_share(fitted):
    X, y, fit = fitted
    swapped = {n.translate(str.maketrans("12", "21")): value for n, value in PAYOFFS.items()}
    start = swapped | {"type_2:share[intercept]": 1.0, "type_2:share[size]": -1.5}
    other = EMNPL(dense.entry(), **OPTIONS, start=start).fit(X, y)
    assert other.starts_["kept"].iloc[0]
    assert_allclose(other.params_, fit.params_, atol=1e-5)
    assert_allclose(other.cov_, fit.cov_, atol=1e-6)


def test_predictions_use_the_first_row_of_each_unit(fitted, tmp_path):
    X, y, fit = fitted
    priors = np.exp(log_priors(fit.params_, X))
    reference = Dense(dense.entry())
    mixed = 0.0
    for m in range(2):
        own = fit.params_.rename(lambda name, m=m: name.removeprefix(f"type_{m + 1}:"))
        p = np.exp(reference.solve(own)[1]).T[reference.locate(X)]
        mixed += priors[m, X["id"]][:, None] * p
    cm.save(fit, tmp_path / "fit.zip")
    loaded = cm.load(tmp_path / "fit.zip", functions={"features": fit.model.features})
    later = X.assign(size=X["size"].where(X["t"] == 0, 9.0))
    assert_allclose(loaded.predict_proba(later), mixed, atol=1e-10)
    assert_allclose(loaded.posterior_types(X, y), fit.posterior_, atol=1e-6)
    by_type = fit.long_run_shares(by_type=True)["estimate"].to_numpy().reshape(2, 2)
    assert_allclose(loaded.long_run_shares()["estimate"], priors.mean(axis=1) @ by_type)


def test_formulas_ties_and_the_bootstrap(fitted):
    X, y, fit = fitted
    options = OPTIONS | {"type_features": "~ I(size + 2000) + I((size + 2000)**2)"}
    raw = EMNPL(dense.entry(), **options).fit(X, y)
    plain = EMNPL(dense.entry(), **OPTIONS | {"type_features": "~ size + I(size**2)"}).fit(X, y)
    assert raw.loglik_ == pytest.approx(plain.loglik_, abs=1e-5)
    assert raw.std_errors_.iloc[-2] == pytest.approx(plain.std_errors_.iloc[-2], rel=1e-3)
    drawn = EMNPL(dense.entry(), **OPTIONS, cov_type="bootstrap", n_bootstrap=12).fit(X, y)
    assert drawn.n_bootstrap_failed_ == 0
    assert_allclose(np.log(drawn.std_errors_ / fit.std_errors_), 0, atol=0.8)


def test_an_intercept_alone_is_constant_shares(fitted):
    X, y, _ = fitted
    constant = EMNPL(dense.entry(), **MIXTURE).fit(X, y)
    held = EMNPL(dense.entry(), **OPTIONS, fixed={"type_2:share[size]": 0.0}).fit(X, y)
    assert held.loglik_ == pytest.approx(constant.loglik_, abs=1e-7)
