"""Table 5 of Chen, Kasahara and Shimotsu (2026): the seven-firm entry game in 1,600 markets.

Run as ``python -m benchmarks.replication.games``. The rows NPL and EPL use every default. The
others use the paper's settings: a frequency start, spectral updates for NPL, a tolerance of 1e-3,
and no standard errors. They share the first samples, and since the estimate depends on neither the
solver nor q, "gap" shows their largest distance from the default estimate.

EPL_Exact decomposes a matrix of 8,960 rows in every iteration, which takes minutes and 3 GB for
each fit, so it runs only when named in ``--methods``.
"""

import argparse
import time
import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from choicemodels import EMNPL
from choicemodels.datasets import make_entry_game
from choicemodels.datasets._entry_game import paper_game

DESIGNS = (2.4, 4.0)
PAPER = {"init": "frequency", "tol": 1e-3, "cov_type": None}
METHODS = {
    "PV_GMRES": {"update": "spectral"},
    "PV_SA": {"update": "spectral", "solver": "successive"},
    "BM_SA": {"update": "spectral", "solver": "successive", "mapping": "bellman"},
    "EPL_GMRES": {"mapping": "epl"},
    "PV_EPL_GMRES": {"mapping": "epl", "init": "npl"},
    "PV_Exact": {"update": "spectral", "solver": "direct"},
    "EPL_Exact": {"mapping": "epl", "solver": "direct"},
}
# The paper's mean squared errors with converged inner solves; for BM_SA, with q = 16.
PUBLISHED = {"policy": (0.615, 0.416), "bellman": (0.646, 0.475), "epl": (0.583, 0.300)}


def rows_of(methods, qs):
    """List the table's rows as (method, q, options), those that solve to convergence last."""
    truncated = [(m, q) for m in methods if "Exact" not in m for q in qs if q is not None]
    full = [(m, None) for m in methods if "SA" not in m and None in qs]
    return [(m, q or "inf", PAPER | METHODS[m] | {"q": q}) for m, q in truncated + full]


@cache
def true_model(competition):
    params = make_entry_game(1, competition=competition, return_params=True)[2]
    return EMNPL.from_params(params, paper_game(7))


def replicate(competition, seed, rows):
    truth = true_model(competition)
    X, y = truth.simulate(n_units=1600, random_state=seed)
    defaults, records = {}, []
    for method, q, options in [("NPL", 4, {}), ("EPL", 4, {"mapping": "epl"}), *rows]:
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = EMNPL(paper_game(7), **options).fit(X, y)
        default = defaults.setdefault(fit.mapping == "epl", fit.params_)
        records.append(
            {
                "competition": competition,
                "method": method,
                "q": q,
                "seconds": time.process_time() - start,
                "error": ((fit.params_ - truth.params_) ** 2).sum(),
                "iterations": fit.n_iter_,
                "converged": fit.converged_,
                "gap": (fit.params_ - default).abs().max(),
                "paper": PUBLISHED[fit.mapping][DESIGNS.index(competition)],
            }
        )
    return records


def summarise(runs):
    mean, spread = runs.mean(), runs.std()
    return pd.Series(
        {
            "runs": len(runs),
            "CT (SD)": f"{mean['seconds']:.2f} ({spread['seconds']:.2f})",
            "MSE (MC error)": f"{mean['error']:.3f} ({spread['error'] / np.sqrt(len(runs)):.3f})",
            "paper": f"{mean['paper']:.3f}",
            "iter": f"{mean['iterations']:.1f}",
            "conv %": f"{100 * mean['converged']:.1f}",
            "gap": f"{runs['gap'].max():.0e}",
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500, help="for NPL and EPL")
    parser.add_argument("--grid-replications", type=int, default=8, help="for the other rows")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS)[:-1])
    parser.add_argument("--q", nargs="+", default=["4", "8", "12", "16", "inf"])
    parser.add_argument("--jobs", type=int, default=1, help="joblib workers")
    options = parser.parse_args()
    rows = rows_of(options.methods, [None if q == "inf" else int(q) for q in options.q])
    replicate(DESIGNS[0], 0, [])  # Compile before timing.
    done = Parallel(options.jobs)(
        delayed(replicate)(competition, seed, rows if seed < options.grid_replications else [])
        for competition in DESIGNS
        for seed in range(max(options.replications, options.grid_replications))
    )
    runs = pd.DataFrame([record for records in done for record in records])
    halves = {
        f"competition = {competition:g}": half.groupby(["method", "q"], sort=False).apply(summarise)
        for competition, half in runs.groupby("competition")
    }
    print(pd.concat(halves, axis=1).to_string())


if __name__ == "__main__":
    main()
