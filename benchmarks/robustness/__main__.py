"""Fit awkward specifications, compare each with the best of many starts, and print a table."""

import argparse
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

from benchmarks._discover import RESULTS, discover
from benchmarks.robustness._judge import Verdict, judge
from benchmarks.specs import Stress

OUTCOMES = ("best", "below", "not converged", "refused", "crashed")
HEAD = (
    "| Problems | Maxima | Fits | At the best | Converged below it | Not converged | Refused "
    "| Raw exceptions | Median time |\n|---|---|--:|--:|--:|--:|--:|--:|--:|"
)


def row(stress: Stress, verdicts: list[Verdict]) -> str:
    """Format one line of the table."""
    counts = Counter(verdict.outcome for verdict in verdicts)
    seconds = [verdict.seconds for verdict in verdicts if np.isfinite(verdict.seconds)]
    cells = [
        f"`{stress.name}`",
        "one" if stress.one_maximum else "several",
        str(len(verdicts)),
        *(str(counts[outcome]) for outcome in OUTCOMES),
        f"{np.median(seconds):.2f} s" if seconds else "",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Parse the command line and run."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.robustness", description=__doc__)
    parser.add_argument("names", nargs="*", help="names or patterns; by default all")
    parser.add_argument("--fits", type=int, help="instead of each stream's own number")
    parser.add_argument("--jobs", type=int, default=1, help="joblib workers")
    options = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    lines = [HEAD]
    for _, stress in discover("benchmarks.robustness", "STRESSES", options.names):
        numbers = range(options.fits or stress.fits)
        verdicts = Parallel(options.jobs)(delayed(judge)(stress, number) for number in numbers)
        lines.append(row(stress, verdicts))
        details = [
            f"  {number}: {v.outcome}, short by {v.shortfall:.3g}. {v.message[:200]}"
            for number, v in enumerate(verdicts)
            if v.outcome != "best"
        ]
        text = "\n".join([lines[-1], *details])
        (RESULTS / f"robustness-{stress.name}.md").write_text(text + "\n", encoding="utf-8")
        print(text, flush=True)
    print("\n".join(lines))


if __name__ == "__main__":
    main()
