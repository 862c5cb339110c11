"""Moment conditions have mean zero whatever the effects, and their number is the paper's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from choicemodels.binary import count_moment_conditions
from choicemodels.binary._fixed._moments._projected import ProjectedScore
from choicemodels.binary._fixed._moments._six_moments import SixMoments
from choicemodels.binary._fixed._sample import HOUSEHOLD
from choicemodels.binary._fixed._working import WorkingDistribution
from tests.binary.brute_force import GAMMAS, PAIRS, all_histories, as_panel, given, probabilities

TABLE_9 = {
    ("individual", False): [(24, 21, 0), (180, 136, 4), (900, 534, 16)],
    ("household", False): [(45, 42, 6), (229, 185, 18), (989, 623, 36)],
    ("individual", True): [(4, 4, 0), (120, 120, 64), (780, 780, 256)],
    ("household", True): [(45, 45, 16), (229, 229, 48), (989, 989, 96)],
}


@pytest.mark.parametrize(("effects", "covariates"), TABLE_9)
def test_table_9(effects, covariates):
    found = [count_moment_conditions(n, effects, covariates=covariates) for n in (3, 4, 5)]
    assert found == TABLE_9[effects, covariates]


def test_counting_checks_its_arguments():
    assert count_moment_conditions(1, "household") == (1, 1, 0)
    with pytest.raises(ValueError, match="n_periods"):
        count_moment_conditions(0)
    with pytest.raises(ValueError, match="fixed_effects"):
        count_moment_conditions(3, None)
    with pytest.raises(ValueError, match="GB of memory"):
        count_moment_conditions(12)


@pytest.mark.parametrize("initial", PAIRS)
def test_six_moments_have_mean_zero_only_at_the_true_rho(initial):
    rng = np.random.default_rng(sum(initial) + initial[0])
    for _ in range(5):
        *gamma, kappa, rho = rng.normal(size=6)
        params = dict(zip(GAMMAS, gamma, strict=True), kappa=kappa, rho=rho)
        model = given(params, "household")
        sample = model._make_sample(*as_panel(initial, all_histories(3)))
        intercepts, slopes = (m[sample.kind] for m in SixMoments(sample.histories)(model._theta))
        p = probabilities(initial, np.full((3, 1), 2 * rng.normal()) + [0, kappa], gamma, rho)
        right, wrong = (intercepts + np.exp(value) * slopes for value in (rho, rho + 1))
        assert sorted(np.count_nonzero(right, axis=0)) == [0] * 18 + [5] * 6
        assert (np.abs(p @ right) <= 1e-12 * (p @ np.abs(right))).all()
        assert np.count_nonzero(np.abs(p @ wrong) > 1e-6 * (p @ np.abs(right))) == 6


def projected_scores(params, effects, initial, x):
    model = given(params, effects)
    sample = model._make_sample(*as_panel(initial, all_histories(len(x)), {"x": x}))
    windows, counts = sample.histories.windows(len(x))
    kind = sample.effect_kind
    score = ProjectedScore(windows, kind, WorkingDistribution.standard(kind), rho_only=False)
    return (counts @ score(model._theta))[sample.kind]


@pytest.mark.parametrize(
    ("effects", "n_periods"), [("household", 3), ("individual", 3), ("individual", 4)]
)
@pytest.mark.parametrize("x_kind", ["none", "continuous", "repeated"])
@pytest.mark.parametrize("gamma_size", [1.5, 0.1, 0.0])
def test_projected_score_has_mean_zero(effects, n_periods, x_kind, gamma_size):
    """Zero gammas and repeated covariates lower the rank of the coefficients."""
    rng, household = np.random.default_rng(n_periods), effects == "household"
    for initial in PAIRS:
        gamma, beta, (kappa, rho) = gamma_size * rng.normal(size=4), *rng.normal(size=(2, 2))
        x = rng.normal(size=n_periods) if x_kind == "continuous" else np.eye(n_periods)[-1]
        params = dict(zip(GAMMAS, gamma, strict=True))
        params |= {"kappa": kappa} if household else {}
        params |= {"rho": rho} if household or n_periods == 4 else {}
        params |= {} if x_kind == "none" else {"beta_1[x]": beta[0], "beta_2[x]": beta[1]}
        scores = projected_scores(params, effects, initial, x)
        assert np.abs(scores).max() > 0.01
        for a1, a2 in 2 * rng.normal(size=(5, 2)):
            index = np.outer(x * (x_kind != "none"), beta) + [a1, a1 + kappa if household else a2]
            assert_allclose(probabilities(initial, index, gamma, rho) @ scores, 0, atol=1e-6)


def test_projected_score_equals_the_exact_projection():
    """Sampled effects span the same 19 dimensions as the coefficients, with no ridge."""
    gamma, rho, initial = [2.4, -1.5, -1.2, 2.0], 1.2, (1, 0)

    def p(effect, rho):
        return probabilities(initial, np.full((3, 1), effect) + [-0.25, 0.25], gamma, rho)

    grid = WorkingDistribution.standard(HOUSEHOLD).grid(9)
    prior, points = grid.prior, grid.shocks
    q, up, down = (prior @ [p(a, rho + step) for a in points[0]] for step in (0, 1e-5, -1e-5))
    columns = np.array([p(a, rho) / np.sqrt(q) for a in np.linspace(-7, 6, 80)])
    rest = np.linalg.svd(columns / np.linalg.norm(columns, axis=1)[:, None])[2][19:]
    expected = rest.T @ rest @ ((up - down) / 2e-5 / np.sqrt(q)) / np.sqrt(q)
    params = dict(zip(GAMMAS, gamma, strict=True), kappa=0.5, rho=rho)
    found = projected_scores(params, "household", initial, np.zeros(3))[:, -1]
    assert_allclose(found, expected, atol=1e-5)
