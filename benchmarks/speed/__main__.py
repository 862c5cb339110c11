"""Run the speed benchmarks, each in a new process, and print a table."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from typing import Any

from benchmarks._discover import RESULTS, discover

HEAD = (
    "| Benchmark | Warm time | Target | Peak memory | Compile | Growth at 10x | Baseline | Ratio "
    "| Missed |\n|---|--:|--:|--:|--:|--:|---|--:|---|"
)
# The modules whose first fit may compile for 2 seconds; that of any other may for 5.
DYNAMIC = ("dynamic", "games", "life_cycle")


def run(module: str, name: str, options: argparse.Namespace) -> dict[str, Any]:
    """Measure one benchmark, with an empty compilation cache unless asked otherwise."""
    command = [sys.executable, "-m", "benchmarks.speed._measure", module, name]
    with tempfile.TemporaryDirectory() as cache:
        env = {**os.environ, **({} if options.cached else {"NUMBA_CACHE_DIR": cache})}
        command += ["--no-baseline"] * options.no_baseline
        output = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def row(module: str, benchmark: Any, figures: dict[str, Any]) -> str:
    """Format one line of the table."""
    seconds, other = figures["seconds"], figures.get("baseline")
    missed = {
        "time": benchmark.seconds and seconds > benchmark.seconds,
        "memory": benchmark.megabytes and figures["megabytes"] > benchmark.megabytes,
        "ratio": other and benchmark.speedup and other / seconds < benchmark.speedup,
        "compile": figures["compile"] > (2 if module.endswith(DYNAMIC) else 5),
        "convergence": not figures["converged"],
    }
    targets = [(benchmark.seconds, " s"), (benchmark.megabytes, " MB"), (benchmark.speedup, "x")]
    baseline = f"{benchmark.baseline_name}, {other:.3g} s" if other else ""
    if "difference" in figures:
        baseline += f"; estimates within {figures['difference']:.0e}"
    if "missing" in figures:
        baseline = f"not run: {figures['missing']} is not installed"
    cells = [
        f"`{benchmark.name}`: {benchmark.description}",
        f"{seconds:.3g} s",
        ", ".join(f"{value:,g}{unit}" for value, unit in targets if value),
        f"{figures['megabytes']:,.0f} MB",
        f"{figures['compile']:.1f} s",
        f"{seconds / figures['small']:.1f}x" if "small" in figures else "",
        baseline,
        f"{other / seconds:,.1f}x" if other else "",
        ", ".join(what for what, failed in missed.items() if failed),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Parse the command line and run."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("names", nargs="*", help="names or patterns; by default all")
    parser.add_argument("--cached", action="store_true", help="reuse compiled kernels")
    parser.add_argument("--no-baseline", action="store_true", help="skip peers and baselines")
    options = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    print(HEAD)
    for module, benchmark in discover("benchmarks.speed", "BENCHMARKS", options.names):
        line = row(module, benchmark, run(module, benchmark.name, options))
        (RESULTS / f"speed-{benchmark.name}.md").write_text(line + "\n", encoding="utf-8")
        print(line, flush=True)


if __name__ == "__main__":
    main()
