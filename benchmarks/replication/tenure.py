"""Buhai and Teulings' two steps on simulated careers: their bias, and their standard errors.

Run as ``python -m benchmarks.replication.tenure``. The first table compares the exact and the
published specification on a large panel. The second compares Murphy-Topel errors with errors that
are conditional on the first step, and with a bootstrap of both steps.
"""

import argparse

import pandas as pd

from choicemodels import TenureWageFGNLS
from choicemodels.datasets import make_careers


def fit(X, y, **options):
    return TenureWageFGNLS(features=["schooling"], wage_features=[], **options).fit(X, y)


def specifications(workers):
    X, y, truth = make_careers(workers, random_state=0, return_params=True)
    exact, published = fit(X, y), fit(X, y, specification="published", cov_type=None)
    columns = {"exact": exact.params_, "std. error": exact.std_errors_}
    return pd.DataFrame({"truth": truth, **columns, "published": published.params_})


def standard_errors(workers, replications, n_jobs):
    X, y = make_careers(workers, random_state=0)
    bootstrap = {"n_bootstrap": replications, "n_jobs": n_jobs, "random_state": 0}
    options = {
        "conditional": {"first_step_error": False},
        "Murphy-Topel": {},
        "bootstrap": {"cov_type": "bootstrap", **bootstrap},
    }
    table = pd.DataFrame({name: fit(X, y, **given).std_errors_ for name, given in options.items()})
    return table.assign(ratio=table["bootstrap"] / table["Murphy-Topel"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1, help="joblib workers")
    options = parser.parse_args()
    print("30,000 workers over 12 years")
    print(specifications(30_000).round(4), end="\n\n", flush=True)
    print(f"3,000 workers over 12 years, {options.replications} bootstrap replications")
    print(standard_errors(3000, options.replications, options.jobs).round(5))


if __name__ == "__main__":
    main()
