"""Timings of `BMPHRegressor`, with standard errors."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.specs import Benchmark
from choicemodels import BMPHRegressor
from choicemodels.datasets import make_bmph


def independent_data(scale):
    n = int(100_000 * scale)
    return make_bmph(n, n_features=3, joint=False, interval=None, random_state=0)


def independent(scale):
    X, y = independent_data(scale)
    return lambda: BMPHRegressor(joint=False).fit(X, y)


def lifelines_weibull(scale):
    from lifelines import WeibullAFTFitter

    X, y = independent_data(scale)
    frames = [X.assign(time=y[f"time_{k}"], event=y[f"event_{k}"]) for k in (1, 2)]
    return lambda: [WeibullAFTFitter().fit(frame, "time", "event") for frame in frames]


def agrees_with_lifelines(ours, theirs):
    """Compare after turning accelerated failure time into proportional hazards."""
    values = {}
    for k, fit in enumerate(theirs, 1):
        alpha = values[f"alpha_{k}"] = np.exp(fit.params_["rho_"]["Intercept"])
        for name, value in fit.params_["lambda_"].items():
            values[f"beta_{k}[{name.lower()}]"] = -alpha * value
    return float((ours.params_ - pd.Series(values)).abs().max(skipna=False))


def grouped_data(n, scale, **model):
    """Ten intervals, and ten covariates in each hazard, of which five vary over time."""
    X, y = make_bmph(int(n * scale), n_features=5, n_varying=5, random_state=0, **model)
    return X, y, {f"z{j}": [f"z{j}_t{p}" for p in range(1, 11)] for j in range(1, 6)}


def grouped(n, scale, **model):
    X, y, time_varying = grouped_data(n, scale, **model)
    return lambda: BMPHRegressor(interval=1, time_varying=time_varying, **model).fit(X, y)


def cloglog(scale):
    import statsmodels.api as sm

    X, y, time_varying = grouped_data(5000, scale, baseline="piecewise", joint=False)
    family, models = sm.families.Binomial(sm.families.links.CLogLog()), []
    for k in (1, 2):
        time, event = y[f"time_{k}"].to_numpy(), y[f"event_{k}"].to_numpy()
        row, period = np.nonzero(np.arange(10) < time[:, None])
        paths = [X[columns].to_numpy()[row, period] for columns in time_varying.values()]
        design = np.column_stack([np.eye(10)[period], X.to_numpy()[row, :5], *paths])
        models.append((event[row] * (period + 1 == time[row]), design))
    return lambda: [sm.GLM(*data, family=family).fit() for data in models]


def agrees_with_cloglog(ours, theirs):
    return float(np.abs(ours.params_ - np.concatenate([fit.params for fit in theirs])).max())


DESIGN = "ten intervals, five constant and five time-varying covariates"

BENCHMARKS = [
    Benchmark(
        "bmph-independent-100k",
        "BMPHRegressor(joint=False): 100,000 couples, exact times, three covariates",
        independent,
        baseline=lifelines_weibull,
        baseline_name="two lifelines WeibullAFTFitter fits",
        speedup=10,
        agree=agrees_with_lifelines,
    ),
    Benchmark(
        "bmph-5k",
        f"BMPHRegressor, Weibull: 5,000 couples, {DESIGN}",
        partial(grouped, 5000),
        seconds=0.2,
    ),
    Benchmark(
        "bmph-piecewise-5k",
        f"BMPHRegressor, piecewise: 5,000 couples, {DESIGN}",
        partial(grouped, 5000, baseline="piecewise"),
        seconds=0.2,
    ),
    Benchmark(
        "bmph-cloglog-5k",
        f"BMPHRegressor(joint=False), piecewise: 5,000 couples, {DESIGN}",
        partial(grouped, 5000, baseline="piecewise", joint=False),
        seconds=0.2,
        baseline=cloglog,
        baseline_name="two statsmodels complementary log-log fits on person-period data",
        agree=agrees_with_cloglog,
    ),
    Benchmark(
        "bmph-lognormal-5k",
        f"BMPHRegressor, piecewise with log-normal frailty: 5,000 couples, {DESIGN}",
        partial(grouped, 5000, baseline="piecewise", frailty="lognormal"),
        seconds=5,
    ),
    Benchmark(
        "bmph-piecewise-100k",
        f"BMPHRegressor, piecewise: 100,000 couples, {DESIGN}",
        partial(grouped, 100_000, baseline="piecewise"),
        seconds=4,
        megabytes=1000,
    ),
    Benchmark(
        "bmph-lognormal-100k",
        f"BMPHRegressor, piecewise with log-normal frailty: 100,000 couples, {DESIGN}",
        partial(grouped, 100_000, baseline="piecewise", frailty="lognormal"),
        seconds=100,
        megabytes=1000,
    ),
]
