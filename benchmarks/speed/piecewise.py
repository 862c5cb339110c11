"""Timings of the kink and (S, s) estimators."""

import numpy as np
import pandas as pd

from benchmarks._data import read
from benchmarks.specs import Benchmark
from benchmarks.speed import _piecewise_baselines as plain
from choicemodels import KinkSEM, SsSEM, add_lags
from choicemodels.datasets import make_kink, make_ss


def kink(n, **arguments):
    def setup(scale):
        X, y = make_kink(int(n * scale), random_state=0)
        model = KinkSEM(kinks=[1.5], tax_rates=[0.2, 0.3], random_state=0, **arguments)
        return lambda: model.fit(X, y)

    return setup


def plain_kink(scale):
    X, y = make_kink(int(5000 * scale), random_state=0)
    return lambda: plain.kink_chain(X.to_numpy(), y.to_numpy(), 1.5, [0.2, 0.3], 100)


def ss(**arguments):
    def setup(scale):
        X, y = make_ss(int(5000 * scale), random_state=0)
        return lambda: SsSEM(lagged="stock_lag", random_state=0, **arguments).fit(X, y)

    return setup


def plain_ss(scale):
    X, y = make_ss(int(5000 * scale), random_state=0)
    return lambda: plain.ss_chain(X["x"].to_numpy(), X["stock_lag"].to_numpy(), y.to_numpy(), 500)


DIFFUSE = {"kinks": [300], "tax_rates": [0.1, 0.2], "ability": "series", "degree": 2}


def bins(table, **arguments):
    def setup(scale):
        data = table()
        model = KinkSEM(**arguments)
        return lambda: model.fit(data[[]], data[["lower", "upper"]], data["count"])

    return setup


def plain_bins(scale):
    table = read("bins_diffuse")
    edges = np.r_[table["lower"], table["upper"].iloc[-1]]
    return lambda: plain.kink_bins(edges, table["count"].to_numpy(), 300, DIFFUSE["tax_rates"])


NOTCH = {"kinks": [1.0], "tax_rates": [0.2, 0.2], "notches": [0.04], "inert": True}


def notch_bins():
    truth = {"elasticity": 0.3, "sigma": 0.5, "beta[intercept]": 0.1, "inert_share": 0.3}
    income = KinkSEM.from_params(truth, **NOTCH).simulate(np.empty((50_000, 0)), random_state=0)[1]
    edges = np.arange(25, 101) / 50
    count = np.bincount(np.searchsorted(edges, income))[1 : len(edges)]
    return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "count": count})


def series(scatter, n_covariates):
    def setup(scale):
        options = {"kinks": [1.5], "tax_rates": [0.2, 0.4], "truncation": (0.5, 4)}
        options |= {"ability": "series", "scatter": scatter}
        draws = np.random.default_rng(0).normal(size=(int(1e6 * scale), n_covariates))
        X = pd.DataFrame(draws).add_prefix("x")
        truth = {"elasticity": 0.3, "shape[1]": -0.5, "shape[2]": -0.7, "shape[3]": 0.1}
        truth |= {"scatter_sd": 0.02} | {f"beta[{name}]": 0.4 for name in X}
        X, y = KinkSEM.from_params(truth, **options).simulate(X, random_state=0)
        return lambda: KinkSEM(**options).fit(X, y)

    return setup


def sticky_prices(scale):
    table = add_lags(read("sticky_prices"), ["ln_price"], "id", "quarter")
    model = SsSEM(
        lagged="ln_price_lag",
        target_features=["firm", "ln_materials", "cartel"],
        band_features=["cartel"],
        unit="id",
        random_effects=True,
        fixed={"rho": 0},
    )
    return lambda: model.fit(table, table["ln_price"])


def supermarket(scale):
    table = read("supermarket")
    table = table.assign(price=np.log(table["retail_price"]), cost=np.log(table["wholesale_price"]))
    table = add_lags(table, ["price"], "product", "period")
    model = SsSEM(
        lagged="price_lag",
        target_features=["cost"],
        band_features=[],
        free_adjustment=True,
        errors="t",
        unit="product",
        random_effects=True,
        fixed={"rho": 0},
    )
    return lambda: model.fit(table, table["price"])


def agree(ours, theirs):
    return float(np.abs(ours.params_.to_numpy() - theirs).max())


BENCHMARKS = [
    Benchmark(
        "kink-5k",
        "KinkSEM, 5,000 taxpayers, 100 iterations",
        kink(5000, max_iter=100, tol=0),
        seconds=0.03,
        baseline=plain_kink,
        baseline_name="NumPy chain, without standard errors or checks",
        agree=agree,
    ),
    Benchmark("kink-10m", "KinkSEM, 10 million taxpayers", kink(1e7), seconds=10, megabytes=3000),
    Benchmark(
        "ss-5k",
        "SsSEM, 5,000 units, 500 iterations",
        ss(max_iter=500, tol=0),
        seconds=1,
    ),
    Benchmark(
        "ss-5k-sequential",
        "SsSEM, 5,000 units, 500 iterations of the sequential M-step",
        ss(max_iter=500, tol=0, m_step="sequential"),
        seconds=1,
        baseline=plain_ss,
        baseline_name="NumPy chain, without standard errors or checks",
        agree=agree,
    ),
    Benchmark("ss-5k-mle", "SsSEM, 5,000 units, maximum likelihood", ss(method="mle")),
    Benchmark(
        "kink-bins",
        "KinkSEM, 122 bins, a series and scatter among bunchers",
        bins(lambda: read("bins_diffuse"), **DIFFUSE, scatter="bunchers"),
        seconds=0.1,
        baseline=plain_bins,
        baseline_name="Fisher scoring in NumPy, without standard errors or checks",
        agree=agree,
        scalable=False,
    ),
    Benchmark(
        "kink-bins-everyone",
        "KinkSEM, 122 bins, a series and scatter among everyone",
        bins(lambda: read("bins_diffuse"), **DIFFUSE, scatter="everyone"),
        seconds=0.1,
        scalable=False,
    ),
    Benchmark(
        "kink-bins-notch",
        "KinkSEM, 75 bins, a series, a notch and inertia",
        bins(notch_bins, **NOTCH, ability="series"),
        seconds=0.1,
        scalable=False,
    ),
    Benchmark(
        "kink-series-1m",
        "KinkSEM, a million incomes, a series and scatter among bunchers",
        series("bunchers", 0),
        seconds=10,
        megabytes=1000,
    ),
    Benchmark(
        "kink-series-1m-covariates",
        "KinkSEM, a million incomes, two covariates, a series and scatter among everyone",
        series("everyone", 2),
        seconds=10,
        megabytes=1000,
    ),
    Benchmark(
        "ss-sticky-prices",
        "SsSEM, 150 units in 2,850 rows, unit effects",
        sticky_prices,
        seconds=3,
        scalable=False,
    ),
    Benchmark(
        "ss-supermarket",
        "SsSEM, 534 products in 13,350 rows, free adjustment, t errors and unit effects",
        supermarket,
        seconds=15,
        scalable=False,
    ),
]
