"""Timings of `BMPHRegressor`, with standard errors."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks._data import read
from benchmarks.specs import Benchmark
from choicemodels import BMPHRegressor
from choicemodels.datasets import make_bmph

AGES = ("age_1", "age_2")


def independent_data(scale, entry):
    n = int(100_000 * scale)
    return make_bmph(n, n_features=3, joint=False, entry=entry, interval=None, random_state=0)


def independent(scale, entry=None):
    X, y = independent_data(scale, entry)
    return lambda: BMPHRegressor(joint=False, entry=entry).fit(X, y)


def lifelines_weibull(scale, entry=None):
    from lifelines import WeibullAFTFitter

    X, y = independent_data(scale, entry)
    frames = []
    for k in (1, 2):
        frame = X[["x1", "x2", "x3"]].assign(time=y[f"time_{k}"], event=y[f"event_{k}"])
        frames.append(frame.assign(entry=X[entry[k - 1]]) if entry else frame)
    entry_col = "entry" if entry else None
    return lambda: [WeibullAFTFitter().fit(f, "time", "event", entry_col=entry_col) for f in frames]


def weibull_by_newton(x, time, event):
    """Return the shape, the coefficients and their covariance. The log-likelihood is concave."""
    columns = np.vstack([np.log(time), np.ones(len(time)), x.T])
    n_events, observed = event.sum(), columns @ event
    theta = np.r_[1.0, np.log(n_events / time.sum()), np.zeros(x.shape[1])]
    while True:
        weighted = columns * np.exp(theta @ columns)
        gradient = observed - weighted.sum(axis=1)
        gradient[0] += n_events / theta[0]
        information = weighted @ columns.T
        information[0, 0] += n_events / theta[0] ** 2
        step = np.linalg.solve(information, gradient)
        theta += step
        if step @ gradient < 1e-8:
            return theta, np.linalg.inv(information)


def numpy_weibull(scale):
    X, y = independent_data(scale, None)
    spells = [y[[f"time_{k}", f"event_{k}"]].to_numpy(float).T for k in (1, 2)]
    return lambda: [weibull_by_newton(X.to_numpy(), *spell) for spell in spells]


def agrees_with_numpy(ours, theirs):
    terms = ("intercept", "x1", "x2", "x3")
    names = [name for k in (1, 2) for name in (f"alpha_{k}", *(f"beta_{k}[{t}]" for t in terms))]
    return float(np.abs(ours.params_[names] - np.concatenate([fit[0] for fit in theirs])).max())


def annuitants(scale, **model):
    data = read("annuitants")
    X, y = data[list(AGES)], data.drop(columns=list(AGES))
    return lambda: BMPHRegressor(joint=False, entry=AGES, baseline="gompertz", **model).fit(X, y)


def spillover(scale):
    model = {"entry": AGES, "spillover": True, "interval": 1}
    X, y = make_bmph(int(5000 * scale), random_state=0, **model)
    return lambda: BMPHRegressor(**model).fit(X, y)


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
        "bmph-independent-100k-numpy",
        "The same, against code written for this one case",
        independent,
        baseline=numpy_weibull,
        baseline_name="Newton's method in NumPy, without checks",
        agree=agrees_with_numpy,
    ),
    Benchmark(
        "bmph-entry-100k",
        "BMPHRegressor(joint=False): 100,000 couples, two entry ages, three covariates",
        partial(independent, entry=AGES),
        baseline=partial(lifelines_weibull, entry=AGES),
        baseline_name="two lifelines WeibullAFTFitter fits with entry_col",
        speedup=10,
        agree=agrees_with_lifelines,
    ),
    Benchmark(
        "bmph-annuitants",
        "BMPHRegressor, Gompertz with entry: 14,889 annuitant couples",
        annuitants,
        seconds=0.2,
        scalable=False,
    ),
    Benchmark(
        "bmph-annuitants-spillover",
        "BMPHRegressor, Gompertz with entry, shared frailty and spillover: the annuitants",
        partial(annuitants, frailty="shared", spillover=True),
        seconds=1.5,
        scalable=False,
    ),
    Benchmark(
        "bmph-spillover-5k",
        "BMPHRegressor with spillover: 5,000 couples, two entry ages, grouped times",
        spillover,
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
