"""Monte Carlos on the designs of Rosá and Wei (2025), appendix A, and on the further options."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.specs import CheckStudy, Design
from choicemodels import KinkSEM, SsSEM
from choicemodels.datasets import make_kink, make_ss

ONE = {"kinks": [1.5], "tax_rates": [0.2, 0.3]}
TWO = {"kinks": [1.5, 2.5], "tax_rates": [0.2, 0.3, 0.5]}


def design(name, estimator, generate, replications=400):
    truth = generate(return_params=True)[2]
    return Design(name, estimator, generate, truth, replications, estimator.method == "mle")


LOCAL = {"kinks": [1.0], "truncation": (0.5, 2.0), "ability": "series", "degree": 2}
SHAPE = {"elasticity": 0.3, "shape[1]": -0.3, "shape[2]": -0.6}
SCATTERED = {**LOCAL, "tax_rates": [0.1, 0.4], "scatter": "bunchers"}
SCATTERED_TRUTH = {**SHAPE, "scatter_sd": 0.04}
NOTCHED = {**LOCAL, "tax_rates": [0.2, 0.2], "notches": [0.04], "inert": True}
NOTCHED_TRUTH = {**SHAPE, "inert_share": 0.3}
PANEL = {"lagged": "stock_lag", "unit": "unit", "random_effects": True, "band_features": []}
PANEL_TRUTH = {"beta[intercept]": 1.5, "beta[x]": 0.5, "sigma": 0.7, "omega": 0.8, "rho": 0.3}
PANEL_TRUTH |= {"gamma_lower[intercept]": -1.0, "gamma_upper[intercept]": -0.7, "sigma_unit": 0.6}


def people_in_bins(truth, options, n=20_000, random_state=None):
    """Simulate incomes, and report each as its bin of width 0.02."""
    model = KinkSEM.from_params(truth, **options)
    X, income = model.simulate(pd.DataFrame(index=range(n)), random_state=random_state)
    number = np.ceil(np.round(income * 50, 9))
    return X, pd.DataFrame({"lower": (number - 1) / 50, "upper": number / 50})


def counts_in_bins(truth, options, n, seed):
    upper = people_in_bins(truth, options, n, seed)[1]["upper"]
    numbers = np.arange(26, 101)
    counts = np.bincount(np.rint(upper * 50).astype(int), minlength=101)[numbers]
    bins = pd.DataFrame({"lower": (numbers - 1) / 50, "upper": numbers / 50})
    return bins[[]], bins, counts


def missed_kink(n, seed):
    X, y = make_kink(n, tax_rates=(0.2, 0.5), random_state=seed)
    return X, y * np.exp((y == 1.5) * np.random.default_rng(seed).normal(0, 0.1, n))


def ss_panel(n, random_state=None, df=None):
    """Simulate ``n`` rows, six for each unit, of a rule whose bands have no covariate."""
    rng = np.random.default_rng(random_state)
    rule = {name: value for name, value in PANEL_TRUTH.items() if name != "sigma_unit"}
    if df is not None:
        rule["df"] = df
    model = SsSEM.from_params(rule, lagged="stock_lag", errors="normal" if df is None else "t")
    effect = PANEL_TRUTH["sigma_unit"] * rng.standard_normal(n // 6)
    # Stocks are simulated net of the unit's effect, of which the first one is independent.
    stock = rng.normal(1.5, 0.8, len(effect)) - effect
    periods = []
    for _ in range(6):
        X = pd.DataFrame({"x": rng.standard_normal(len(effect)), "stock_lag": stock})
        stock = model.simulate(X, random_state=rng)[1].to_numpy()
        periods.append(X.assign(stock_lag=X["stock_lag"] + effect, stock=stock + effect))
    table = pd.concat(periods).reset_index(names="unit")
    return table.drop(columns="stock"), table["stock"]


DESIGNS = [
    design("kink", KinkSEM(**ONE), make_kink),
    design("kink-two", KinkSEM(**TWO), partial(make_kink, **TWO, beta=())),
    design("kink-local", KinkSEM(**ONE, method="mle", window=0.05, truncation=(0.4, 5)), make_kink),
    design("ss", SsSEM(lagged="stock_lag"), make_ss, 100),
    design("ss-sequential", SsSEM(lagged="stock_lag", m_step="sequential"), make_ss, 100),
    design("ss-mle", SsSEM(lagged="stock_lag", method="mle"), make_ss),
    Design(
        "kink-bins-scatter",
        KinkSEM(**SCATTERED),
        partial(people_in_bins, SCATTERED_TRUTH, SCATTERED),
        SCATTERED_TRUTH,
    ),
    Design(
        "kink-bins-notch",
        KinkSEM(**NOTCHED),
        partial(people_in_bins, NOTCHED_TRUTH, NOTCHED),
        NOTCHED_TRUTH,
    ),
    Design("ss-panel", SsSEM(**PANEL), partial(ss_panel, 1800), PANEL_TRUTH),
    design(
        "ss-free-t",
        SsSEM(lagged="stock_lag", free_adjustment=True, errors="t", method="mle"),
        partial(make_ss, 4000, omega=0.6, free_share=0.2, df=4),
        100,
    ),
]

CHECK_STUDIES = [
    CheckStudy(
        "kink",
        KinkSEM(kinks=[1.5], tax_rates=[0.2, 0.5], window=0.03, method="mle"),
        lambda n, seed: make_kink(n, tax_rates=(0.2, 0.5), random_state=seed),
        missed_kink,
        "bunchers miss the kink by more than the window",
    ),
    CheckStudy(
        "kink-bins",
        KinkSEM(**SCATTERED),
        partial(counts_in_bins, SCATTERED_TRUTH, SCATTERED),
        partial(
            counts_in_bins,
            SCATTERED_TRUTH | {"scatter_mean": 0.05},
            SCATTERED | {"scatter": "shifted"},
        ),
        "bunchers overshoot the kink",
        (2000, 20_000, 200_000),
    ),
    CheckStudy(
        "ss",
        SsSEM(lagged="stock_lag", method="mle"),
        lambda n, seed: make_ss(n, random_state=seed),
        lambda n, seed: make_ss(n, df=2.5, random_state=seed),
        "targets have heavy tails",
        (200, 2000, 10_000),
    ),
    CheckStudy(
        "ss-panel",
        SsSEM(**PANEL, method="mle"),
        ss_panel,
        partial(ss_panel, df=2.5),
        "targets have heavy tails",
        (600, 3000),
    ),
]
