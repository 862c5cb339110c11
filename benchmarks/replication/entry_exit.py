"""Tables 2 to 4 of Chen, Kasahara and Shimotsu (2026): entry and exit with three latent types.

Run as ``python -m benchmarks.replication.entry_exit``. The default grid is the paper's: each method
at q = 4, 6, 8 and 10, and three solved to convergence. All the methods reach the same estimate, so
``--replications`` runs the first method on many samples for the mean squared error, while
``--timed`` runs all of them on the first few. The column "Gap" is the largest distance from the
first method's estimates on those.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from choicemodels import EMNPL
from choicemodels.datasets import make_entry_exit
from choicemodels.dynamic import entry_exit

METHODS = {
    "PV_GMRES": ("policy", "gmres"),
    "PV_SA": ("policy", "successive"),
    "BM_SA": ("bellman", "successive"),
    "BM_AD": ("bellman", "anderson"),
    "BM_NT": ("bellman", "newton"),
    "EE_SA": ("euler", "successive"),
}
TO_CONVERGENCE = ("PV_GMRES", "BM_NT", "EE_SA")
# By discount factor: the table, and its mean squared errors with and without finite dependence.
PUBLISHED = {0.8: (2, 0.024, 0.034), 0.95: (3, 0.024, 0.050), 0.9999: (4, 0.024, 0.061)}


def replicate(design, seed, grid, tol):
    X, y, truth = make_entry_exit(**design, random_state=seed, return_params=True)
    options = {"unit": "firm", "time": "year", "n_types": 3, "tol": tol, "cov_type": None}
    options["checks"] = False
    rows = []
    first = None
    for method, q in grid:
        mapping, solver = METHODS[method]
        if mapping == "euler" and not design["finite_dependence"]:
            continue
        model = EMNPL(entry_exit(**design), **options, mapping=mapping, solver=solver, q=q)
        began = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.set_params(random_state=seed).fit(X, y)
        first = model.params_ if first is None else first
        rows.append(
            {
                "Method": method,
                "q": str(q or "inf"),
                "seconds": time.process_time() - began,
                "error": ((model.params_ - pd.Series(truth)) ** 2).sum(),
                "iterations": model.n_iter_,
                "converged": model.converged_,
                "gap": (model.params_ - first).abs().max(),
            }
        )
    return rows


def summarise(runs):
    def with_spread(mean, spread, digits):
        return f"{mean:.{digits}f}" + ("" if np.isnan(spread) else f" ({spread:.{digits}f})")

    return pd.Series(
        {
            "Runs": str(len(runs)),
            "CT (s)": with_spread(runs["seconds"].mean(), runs["seconds"].std(), 2),
            "MSE": with_spread(runs["error"].mean(), runs["error"].sem(), 3),
            "Avg Iter": f"{runs['iterations'].mean():.1f}",
            "Conv (%)": f"{100 * runs['converged'].mean():.0f}",
            "Gap": f"{runs['gap'].max():.0e}",
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500, help="of the first method")
    parser.add_argument("--timed", type=int, default=1, help="replications of all the methods")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--q", nargs="+", type=int, default=[4, 6, 8, 10])
    parser.add_argument("--discounts", nargs="+", type=float, choices=PUBLISHED, default=PUBLISHED)
    parser.add_argument("--tol", type=float, default=1e-3, help="in standard errors")
    parser.add_argument("--jobs", type=int, default=1, help="joblib workers")
    options = parser.parse_args()
    grid = [(method, q) for method in options.methods for q in options.q]
    grid += [(method, None) for method in options.methods if method in TO_CONVERGENCE]
    for discount in options.discounts:
        number, *published = PUBLISHED[discount]
        halves = {}
        for finite, error in zip((True, False), published, strict=True):
            design = {"discount": discount, "finite_dependence": finite}
            runs = Parallel(options.jobs)(
                delayed(replicate)(
                    design, seed, grid if seed < options.timed else grid[:1], options.tol
                )
                for seed in range(max(options.replications, options.timed))
            )
            if rows := sum(runs, []):
                title = (
                    f"{'Finite' if finite else 'Non-finite'} dependence (paper's MSE {error:.3f})"
                )
                halves[title] = (
                    pd.DataFrame(rows).groupby(["Method", "q"], sort=False).apply(summarise)
                )
        print(f"Table {number}: three types, 5,000 firms, discount factor {discount}")
        print(
            "In brackets: the standard deviation of CPU time, and the Monte Carlo error of the MSE."
        )
        print(pd.concat(halves, axis=1).fillna("").to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
