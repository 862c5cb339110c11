"""Check bias, coverage, convergence and default starts by Monte Carlo, and print a table."""

import argparse
import warnings
import zlib
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from sklearn.base import clone

import choicemodels as cm
from benchmarks._discover import RESULTS, discover
from benchmarks.calibration import _checks

HEAD = (
    "| Design | Replications | Converged | Coverage | Band | Largest bias | Std. error / SD "
    "| Below the truth's start | Outside |\n|---|--:|--:|--:|--:|--:|--:|--:|---|"
)
# The replications that are fitted a second time, from the true values.
N_FROM_TRUTH = 100


def loglik_from_truth(design: Any, seed: int) -> float:
    """Return the log-likelihood that a fit reaches from the true values."""
    model = clone(design.estimator).set_params(
        start=dict(design.truth), cov_type=None, checks=False, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return model.fit(*design.generate(random_state=seed)).loglik_
        except ValueError:
            return np.nan


def calibrate(design: Any, replications: int, n_jobs: int) -> tuple[str, str]:
    """Return the design's line of the table, and its results by parameter."""
    result = cm.monte_carlo(
        design.estimator,
        design.generate,
        design.truth,
        n_replications=replications,
        n_jobs=n_jobs,
        random_state=zlib.crc32(design.name.encode()),
    )
    runs, table = result.replications, result.table.query("n_intervals > 0")
    # All of a design's coverage rates fall in this band with probability at least 0.95.
    tail, n = 0.025 / len(table), table["n_intervals"]
    low, high = (stats.binom.ppf(q, n, 0.95) / n for q in (tail, 1 - tail))
    bias, ratio = table["bias"].abs() / table["sd"], table["std_error"] / table["sd"]
    outside = [f"coverage of {name}" for name in table.index[~table["coverage"].between(low, high)]]
    outside += [f"bias of {name}" for name in table.index[bias >= 0.25]]
    outside += ["convergence"] * bool(runs["converged"].mean() < 0.99)
    below = ""
    if design.check_start:
        first = runs.head(N_FROM_TRUTH)
        best = Parallel(n_jobs)(delayed(loglik_from_truth)(design, seed) for seed in first["seed"])
        share = np.mean(first["loglik"].fillna(-np.inf) < np.array(best) - 0.01)
        below, outside = f"{share:.1%}", outside + ["starts"] * bool(share >= 0.01)
    cells = [
        f"`{design.name}`",
        str(replications),
        f"{runs['converged'].mean():.1%}",
        f"{table['coverage'].min():.3f} to {table['coverage'].max():.3f}",
        f"{low.min():.3f} to {high.max():.3f}",
        f"{bias.max():.2f} SD",
        f"{ratio.min():.2f} to {ratio.max():.2f}",
        below,
        ", ".join(outside),
    ]
    messages = runs["message"][runs["message"] != ""].str[:200].value_counts().head(5)
    return f"| {' | '.join(cells)} |", f"{result}\n{messages.to_string() if len(messages) else ''}"


def study_checks(options: argparse.Namespace) -> None:
    """Print the size and the power of the checks of fit."""
    print(_checks.HEAD)
    for _, study in discover("benchmarks.calibration", "CHECK_STUDIES", options.names):
        line = _checks.row(study, options.replications or _checks.REPLICATIONS, options.jobs)
        (RESULTS / f"checks-{study.name}.md").write_text(line + "\n", encoding="utf-8")
        print(line, flush=True)


def main() -> None:
    """Parse the command line and run."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("names", nargs="*", help="names or patterns; by default all")
    parser.add_argument("--replications", type=int, help="instead of each design's own number")
    parser.add_argument("--jobs", type=int, default=1, help="joblib workers")
    parser.add_argument("--checks", action="store_true", help="study the checks of fit instead")
    options = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    if options.checks:
        study_checks(options)
        return
    lines = [HEAD]
    for _, design in discover("benchmarks.calibration", "DESIGNS", options.names):
        line, details = calibrate(design, options.replications or design.replications, options.jobs)
        text = f"{line}\n{details}\n"
        (RESULTS / f"calibration-{design.name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
        lines.append(line)
    print("\n".join(lines))


if __name__ == "__main__":
    main()
