"""Conditional likelihoods equal what enumerating every history gives, for any effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicemodels import SchmidtStrauss
from choicemodels.binary._fixed._conditional import _static
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from tests.binary.brute_force import (
    GAMMAS,
    PAIRS,
    all_histories,
    as_panel,
    check_derivatives,
    dynamic,
    given,
    probabilities,
)

STATIC = {"fixed_effects": "individual", "unit": "couple", "time": "period"}


def given_statistic(p, statistic):
    groups = np.unique(statistic, axis=0, return_inverse=True)[1].ravel()
    return np.log(p / np.bincount(groups, p)[groups])


@pytest.mark.parametrize("n_periods", [1, 2, 3, 5])
def test_static(n_periods):
    rng, histories = np.random.default_rng(n_periods), all_histories(n_periods)
    x, (b1, b2, rho, slope, *effects) = rng.normal(size=n_periods), rng.normal(size=6)
    params = {"beta_1[x]": b1, "beta_2[x]": b2, "rho": rho, "rho[x]": slope}
    found = SchmidtStrauss.from_params(params, **STATIC).log_likelihood(
        *as_panel((0, 0), histories, {"x": x})
    )
    p = probabilities((0, 0), np.outer(x, [b1, b2]) + effects, np.zeros(4), rho + slope * x)
    assert_allclose(found, given_statistic(p, histories.sum(axis=1)), atol=1e-11)


@pytest.mark.parametrize("effects", ["individual", "household"])
@pytest.mark.parametrize("n_periods", [1, 2, 3, 4, 6])
def test_dynamic(effects, n_periods):
    rng, histories = np.random.default_rng(n_periods), all_histories(n_periods)
    names = GAMMAS + ["kappa"] * (effects == "household")
    early, last = histories[:, :-1], histories[:, -1]
    last = last.sum(axis=1) if effects == "household" else last
    statistic = np.column_stack([early.sum(axis=1), early.prod(axis=2).sum(axis=1), last])
    for initial in PAIRS:
        levels, slopes, (a1, a2, rho, z) = *rng.normal(size=(2, 5)), rng.normal(size=4)
        params = dict(zip(names, levels, strict=False))
        params |= {f"{name}[z]": value for name, value in zip(names, slopes, strict=False)}
        *gamma, kappa = levels + z * slopes
        index = np.tile([a1, a1 + kappa if effects == "household" else a2], (n_periods, 1))
        expected = given_statistic(probabilities(initial, index, gamma, rho), statistic)
        X, y = as_panel(initial, histories, {"z": np.full(n_periods, z)})
        assert_allclose(given(params, effects).log_likelihood(X, y), expected, atol=1e-10)


def ragged(make, **design):
    X, y = make(60, n_periods=9, random_state=0, **design)
    keep = np.random.default_rng(0).random(len(X)) < 0.8
    return X[keep].assign(z=np.sin(X["couple"] // 2)), y[keep]


@pytest.mark.parametrize("effects", ["individual", "household"])
def test_gaps_split_a_unit_into_spells(effects):
    X, y = ragged(make_dynamic_joint_binary, fixed_effects=effects)
    names = GAMMAS + ["kappa"] * (effects == "household")
    names += [f"{name}[z]" for name in names]
    model = given(dict(zip(names, np.cos(np.arange(10)), strict=False)), effects)
    spell = ((X["couple"].diff() != 0) | (X["period"].diff() != 1)).cumsum()
    each = [model.log_likelihood(X[spell == s], y[spell == s])[0] for s in spell.unique()]
    expected = pd.Series(each).groupby(X["couple"].groupby(spell).first().to_numpy()).sum()
    assert_allclose(model.log_likelihood(X, y), expected, atol=1e-12)
    check_derivatives(model, X, y)


def test_static_derivatives():
    X, y = ragged(make_joint_binary, fixed_effects="individual")
    model = SchmidtStrauss(features_2=["x1"], rho_features=["z"], **STATIC).fit(X, y)
    assert list(model.params_.index) == ["beta_1[x0]", "beta_1[x1]", "beta_2[x1]", "rho", "rho[z]"]
    check_derivatives(model.with_params({"rho": -1.0}), X, y)


def test_static_model_with_rho_at_zero_is_two_conditional_logits():
    conditional = pytest.importorskip("statsmodels.discrete.conditional_models")
    X, y = make_joint_binary(100, fixed_effects="individual", random_state=0)
    ours = SchmidtStrauss(fixed={"rho": 0.0}, **STATIC).fit(X, y)
    with pytest.warns(UserWarning, match="Dropped"):
        theirs = conditional.ConditionalLogit(y["y_2"], X[["x0", "x1"]], groups=X["couple"])
    theirs = theirs.fit(method="newton", disp=0)
    assert_allclose(ours.params_[2:4], theirs.params, atol=1e-6)
    assert_allclose(ours.std_errors_[2:4], theirs.bse, atol=1e-5)


def long_panel():
    """Return long histories: ordinary ones, one with a rare outcome, and one that is constant."""
    X, y = make_joint_binary(4, n_periods=110, fixed_effects="individual", random_state=1)
    y.loc[X["couple"] == 3, "y_2"] = 1
    return X, y


@pytest.mark.parametrize("size", [1.0, 8.0, 300.0])
def test_fourier_inversion_equals_the_recursion(size, monkeypatch):
    X, y = long_panel()
    params = {"beta_1[x0]": 0.8, "beta_1[x1]": -0.4, "beta_2[x0]": 0.3, "rho": 0.7, "rho[x1]": -0.5}
    model = SchmidtStrauss.from_params(size * pd.Series(params), **STATIC)
    found = []
    for threshold in (0, np.inf):
        monkeypatch.setattr(_static, "_LONG_RECURSION", threshold)
        sample = model._make_sample(X, y)
        assert sample._movers.is_long.sum() == (3 if threshold == 0 else 0)
        evaluation, cells = sample.evaluate_with_cells(model._theta, np.arange(1.0, 5.0))
        found.append([*evaluation, cells])
    for inverted, recursed in zip(*found, strict=True):
        assert_allclose(inverted, recursed, rtol=1e-8, atol=1e-7)


def test_long_panels_do_not_overflow():
    design = {"n_periods": 40, "fixed_effects": "individual", "random_state": 0}
    for model, make in (
        (dynamic("individual", rho_method=None), make_dynamic_joint_binary),
        (SchmidtStrauss(**STATIC), make_joint_binary),
    ):
        X, y, truth = make(30, return_params=True, **design)
        errors = (model.fit(X, y).params_ - pd.Series(truth)) / model.std_errors_
        assert (errors.dropna().abs() < 4).all() and model.std_errors_.notna().all()
        assert np.isfinite(model.with_params(200 * model.params_).log_likelihood(X, y)).all()


@pytest.mark.parametrize("effects", ["static", "individual", "household"])
def test_units_without_information_are_counted_and_score_zero(effects):
    if effects == "static":
        X, y = make_joint_binary(500, fixed_effects="individual", random_state=0)
        model = SchmidtStrauss(**STATIC).fit(X, y)
    else:
        X, y = make_dynamic_joint_binary(500, n_periods=5, fixed_effects=effects, random_state=0)
        model = dynamic(effects).fit(X, y)
    values, other = (m.log_likelihood(X, y) for m in (model, model.with_params(model.params_ / 2)))
    count = np.isclose(values, other, rtol=0, atol=1e-12).sum()
    assert model.summary().facts["Units with no information"] == f"{count} of 500"
    assert 0 < (np.abs(values) < 1e-12).sum() <= count
    assert model.score_kind_.startswith("conditional log-likelihood")


def cycling(n_couples, n_rows):
    """Return couples who spend equally long in each cell, which is the most work."""
    cells = np.random.default_rng(0).permuted(
        np.tile(np.arange(n_rows) % 4, (n_couples, 1)), axis=1
    )
    return as_panel((0, 0), np.stack([cells >> 1, cells & 1], axis=-1), {})


def test_very_long_spells_are_refused_at_once_and_the_remedy_works():
    X, y = cycling(3, 400)
    with pytest.raises(ValueError, match="spells of up to 400 rows.*at most 50 rows"):
        dynamic("household").fit(X, y)
    parts = X.assign(couple=100 * X["couple"] + X["period"] // 20)
    assert dynamic("household", rho_method=None).fit(parts, y).converged_


@pytest.mark.filterwarnings("error::UserWarning")
def test_long_spells_warn_before_the_work_starts():
    with pytest.raises(UserWarning, match="spells of up to 160 rows"):
        dynamic("household").fit(*cycling(2, 160))
