"""The likelihood against its definition, brute force and finite differences."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from choicemodels import BMPHRegressor
from choicemodels.datasets import make_bmph

PATHS = {"z1": [f"z1_t{p}" for p in range(1, 11)]}
HAZARDS = ("1", "2", "joint")


def true_model(n, interval=1.0, changes=(), arguments=(), **design):
    X, y, params = make_bmph(
        n, n_varying=1, interval=interval, random_state=0, return_params=True, **design
    )
    model = BMPHRegressor.from_params(
        params | dict(changes),
        interval=interval,
        time_varying=PATHS,
        breaks=range(1, 11),
        **design,
        **dict(arguments),
    )
    return model, X, y


def integrated(model, row, k, t):
    """Equation 1 of the paper, written out for one couple."""
    if k == "joint" and not model.joint:
        return 0.0
    p, ends = model.params_, np.minimum(np.arange(11.0), t)
    growth = np.diff(ends ** p.get(f"alpha_{k}", 1.0))
    if model.baseline == "piecewise":
        growth *= np.exp(p.filter(like=f"gamma_{k}[").to_numpy())
    index = p.get(f"beta_{k}[intercept]", 0) + sum(
        p[f"beta_{k}[{x}]"] * row[x] for x in ("x1", "x2")
    )
    return growth @ np.exp(index + p[f"beta_{k}[z1]"] * row[PATHS["z1"]].to_numpy())


def rectangle(model, row, l1, u1, l2, u2, v=np.ones((3, 1))):  # noqa: B008
    """The probability of a rectangle, from Lemma 1, for each column of frailties."""

    def survivor(a, b):
        if max(a, b) == np.inf:
            return 0.0
        times = zip(HAZARDS, (a, b, max(a, b)), strict=True)
        return np.exp(-np.array([integrated(model, row, k, t) for k, t in times]) @ v)

    return survivor(l1, l2) + survivor(u1, u2) - survivor(u1, l2) - survivor(l1, u2)


def bounds(rows):
    return pd.DataFrame(rows, columns=["lower_1", "upper_1", "lower_2", "upper_2"])


def repeat(X, n):
    return X.iloc[[0] * n].reset_index(drop=True)


def frailty_draws(model, n):
    rng, p = np.random.default_rng(1), model.params_
    labels = HAZARDS[: 2 + model.joint]
    if model.frailty == "shared":
        logs = np.tile(p["frailty_sd"] * rng.normal(size=n), (3, 1))
    elif model.frailty == "lognormal":
        corr = np.eye(len(labels))
        corr[np.triu_indices(len(labels), 1)] = p.filter(like="corr")
        sd = p.filter(like="sd").to_numpy()
        cov = (corr + np.triu(corr, 1).T) * np.outer(sd, sd)
        logs = rng.multivariate_normal(0 * sd, cov, n).T
    else:
        mass = p.filter(like="prob")
        high = np.array([[digit == "2" for digit in name.split("_")[-1]] for name in mass.index])
        points = (high - mass.to_numpy() @ high) * p.filter(like="gap").to_numpy()
        assert_allclose(model.frailty_support_.iloc[:, :-1], points, atol=1e-12)
        logs = points[rng.choice(len(mass), n, p=mass)].T
    return np.exp(np.vstack([logs, np.zeros(n)])[:3])


@pytest.mark.parametrize(
    ("baseline", "joint"), [("weibull", True), ("piecewise", True), ("exponential", False)]
)
def test_every_arrangement_of_two_intervals_equals_the_rectangle_sum(baseline, joint):
    model, X, _ = true_model(1, None, baseline=baseline, joint=joint)
    spans = [(a, b) for a, b in product([0, 1, 2.5, 4, np.inf], repeat=2) if a < b]
    y = bounds([(*first, *second) for first, second in product(spans, spans)])
    expected = [np.sum(rectangle(model, X.iloc[0], *row)) for row in y.to_numpy()]
    assert_allclose(np.exp(model.log_likelihood(repeat(X, len(y)), y)), expected, rtol=1e-9)


@pytest.mark.parametrize("frailty", [None, "lognormal"])
def test_exact_times_are_the_limit_of_short_intervals(frailty):
    model, X, _ = true_model(1, None, frailty=frailty)
    others = [(1.5, 1.5), (3, 3), (4.2, 4.2), (0, 2), (2, 3), (2, 5), (3, 4), (4, 6)]
    others += [(c, np.inf) for c in (0, 2, 3, 5)]
    rows = [(3, 3, *other) for other in others]
    exact = bounds(rows + [(*row[2:], *row[:2]) for row in rows]).astype(float)
    point = exact.to_numpy()[:, ::2] == exact.to_numpy()[:, 1::2]
    short = exact.copy()
    short[["lower_1", "lower_2"]] -= 1e-7 * point
    dimensions = point.sum(axis=1) - (point.all(axis=1) & (exact.lower_1 == exact.lower_2))
    X = repeat(X, len(exact))
    limit = model.log_likelihood(X, short) - dimensions * np.log(1e-7)
    assert_allclose(model.log_likelihood(X, exact), limit, atol=1e-5)


@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize(
    ("frailty", "integration"),
    [
        ("shared", "quadrature"),
        ("lognormal", "quadrature"),
        ("lognormal", "simulation"),
        ("discrete", "quadrature"),
    ],
)
def test_frailty_likelihood_and_posterior_equal_monte_carlo(frailty, integration, joint):
    arguments = {"integration": integration, "n_draws": 8192}
    model, X, y = true_model(6, frailty=frailty, joint=joint, arguments=arguments)
    v, values, means = frailty_draws(model, 200_000), model.log_likelihood(X, y), []
    for i, (t1, t2, e1, e2) in enumerate(y.to_numpy()):
        box = t1 - e1, t1 if e1 else np.inf, t2 - e2, t2 if e2 else np.inf
        draws = rectangle(model, X.iloc[i], *box, v)
        assert abs(np.exp(values[i]) - draws.mean()) < 4 * draws.std() / np.sqrt(len(draws))
        means.append(v @ draws / draws.sum())
    assert_allclose(model.posterior_frailty(X, y), np.array(means)[:, : 2 + joint], rtol=0.03)


@pytest.mark.parametrize("sd", [0.3, 1.0, 2.0])
@pytest.mark.parametrize("corr", [0.0, 0.6, 1.0])
def test_quadrature_is_accurate_at_any_spread(sd, corr):
    changes = {f"frailty_sd_{k}": sd for k in HAZARDS}
    changes |= {f"frailty_corr_{pair}": corr for pair in ("1_2", "1_joint", "2_joint")}
    model, X, _ = true_model(40, frailty="lognormal", changes=changes)
    y = model.simulate(X, random_state=0)[1]
    likelihood = model._make_sample(X, y).working
    theta = likelihood.model.to_working(model._theta)
    finer = likelihood.suited_to(theta, 3.0).log_likelihood(theta)
    assert_allclose(model.log_likelihood(X, y), finer, atol=2e-3)


@pytest.mark.parametrize("frailty", [None, "shared", "lognormal", "discrete"])
@pytest.mark.parametrize(
    ("baseline", "joint", "interval"),
    [
        ("weibull", True, 1.0),
        ("weibull", True, None),
        ("piecewise", True, 1.0),
        ("exponential", False, None),
    ],
)
def test_derivatives_equal_finite_differences(frailty, baseline, joint, interval):
    # A fixed level makes the discrete points depend on the masses.
    arguments = {"fixed": {"beta_1[intercept]": -3.0}}
    model, X, y = true_model(
        30, interval, arguments=arguments, frailty=frailty, baseline=baseline, joint=joint
    )
    likelihood = model._make_sample(X, y).working
    theta = likelihood.model.to_working(model._theta)
    check_derivatives(likelihood.suited_to(theta, 0.2), theta)


def test_the_shortcut_for_separate_weibulls_equals_the_general_likelihood():
    X, y, params = make_bmph(50, joint=False, interval=None, random_state=0, return_params=True)
    model = BMPHRegressor.from_params(params, joint=False)
    likelihood = model._make_sample(X, y).working
    assert likelihood._separate is not None
    check_derivatives(likelihood, model._theta)


def check_derivatives(likelihood, theta):
    weights = np.random.default_rng(0).uniform(size=likelihood.n_units)
    at, steps = likelihood.derivatives(theta, weights), 1e-5 * np.eye(len(theta))
    values, scores = likelihood.scores(theta)
    assert at.value == pytest.approx(weights @ likelihood.log_likelihood(theta))
    assert at.value == pytest.approx(weights @ values)
    each = [
        likelihood.log_likelihood(theta + h) - likelihood.log_likelihood(theta - h) for h in steps
    ]
    assert_allclose(scores, np.transpose(each) / 2e-5, atol=1e-6)
    assert_allclose(at.gradient, weights @ scores, atol=1e-9)
    slopes = [likelihood.scores(theta + h)[1] - likelihood.scores(theta - h)[1] for h in steps]
    assert_allclose(-at.curvature, weights @ np.array(slopes) / 2e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("baseline", "frailty", "first"),
    [
        ("weibull", None, False),
        ("weibull", "lognormal", True),
        ("piecewise", "discrete", False),
        ("exponential", "shared", True),
    ],
)
def test_likelihood_and_predictions_equal_simulated_frequencies(baseline, frailty, first):
    n, arguments = 40_000, {"censor_at_first": first}
    model, X, _ = true_model(1, 2.0, arguments=arguments, baseline=baseline, frailty=frailty)
    y = model.simulate(repeat(X, n), random_state=0)[1]
    if first:
        stop = np.minimum(y.time_1, y.time_2)
        y = y.assign(event_1=y.event_1 * (y.time_1 == stop), event_2=y.event_2 * (y.time_2 == stop))
        y = y.assign(time_1=stop, time_2=stop)
    counts = y.value_counts()
    cells = counts.index.to_frame(index=False)
    chance = np.exp(model.log_likelihood(repeat(X, len(cells)), cells))
    assert len(cells) == (16 if first else 36) and chance.sum() == pytest.approx(1, abs=1e-12)
    assert (np.abs(counts - n * chance) < 4.5 * np.sqrt(n * chance)).all()

    times = model._distribution(repeat(X, n)).draw(np.random.default_rng(1))
    order = np.bincount(1 + np.sign(times[:, 0] - times[:, 1]).astype(int)) / n
    assert_allclose(model.predict_proba(X)[0], order, atol=0.01)
    assert_allclose((times < model.predict(X)).mean(axis=0), 0.5, atol=0.01)
    both = (times > [2.5, 4]).all(axis=1).mean()
    assert model.joint_survival(X, 2.5, 4)[0] == pytest.approx(both, abs=0.01)
    assert_allclose(model.marginal_survival(X, 12)[0], (times > 12).mean(axis=0), atol=0.01)


def test_tie_probability_equals_the_integral_in_lemma_2():
    params = {"alpha_1": 0.4, "alpha_2": 2.0, "alpha_joint": 9.0}
    params |= {"beta_1[intercept]": -2.0, "beta_2[intercept]": -5.0, "beta_joint[intercept]": -19.0}
    t = np.linspace(0, 20, 200_001)
    total = np.exp(-2) * t**0.4 + np.exp(-5) * t**2 + np.exp(-19) * t**9
    expected = 1e-4 * np.sum(9 * np.exp(-19) * t**8 * np.exp(-total))
    found = BMPHRegressor.from_params(params).tie_probability(pd.DataFrame(index=[0]))
    assert_allclose(found, expected, rtol=1e-5)


def test_tiny_cells_do_not_cancel():
    model, X, _ = true_model(1, None)
    y = bounds([(2 - 1e-9, 2, 5 - 1e-9, 5), (2, 2, 5, 5)])
    short, exact = model.log_likelihood(repeat(X, 2), y)
    assert short - 2 * np.log(1e-9) == pytest.approx(exact, abs=1e-5)
