"""Time one benchmark in this process, and print the figures as JSON."""

import gc
import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from numba.core import event


def warm_time(call: Callable[[], Any], budget: float = 3.0) -> tuple[float, Any]:
    """Return the median of up to nine runs within about ``budget`` seconds, and the last result."""
    times: list[float] = []
    while len(times) < 9 and sum(times) < budget:
        began = time.perf_counter()
        result = call()
        times.append(result if isinstance(result, float) else time.perf_counter() - began)
    return statistics.median(times), result


def in_turns(ours: Callable[[], Any], theirs: Callable[[], Any]) -> tuple[float, float]:
    """Return both calls' medians over seven turns, so that a machine's drift slows both alike."""
    turns = [(warm_time(ours, 0.3)[0], warm_time(theirs, 0.3)[0]) for _ in range(7)]
    return statistics.median(t[0] for t in turns), statistics.median(t[1] for t in turns)


def restart_peak() -> None:
    """Forget the memory that simulating the data took and gave back. Only Linux can."""
    gc.collect()
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")


def peak_megabytes() -> float:
    """Return the process's peak resident memory, data and libraries included."""
    if sys.platform == "linux":
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(module: str, name: str, baseline: bool) -> dict[str, Any]:
    """Run the small size first, which pays for compilation, and then the stated size."""
    benchmark = next(b for b in import_module(module).BENCHMARKS if b.name == name)
    compiling = event.TimingListener()
    with event.install_listener("numba:compile", compiling):
        call = benchmark.setup(0.1 if benchmark.scalable else 1.0)
        call()
    figures: dict[str, Any] = {"compile": compiling.duration if compiling.done else 0.0}
    if benchmark.scalable:
        figures["small"] = warm_time(call)[0]
        call = benchmark.setup(1.0)
    restart_peak()
    figures["seconds"], ours = warm_time(call)
    figures["megabytes"] = peak_megabytes()
    figures["converged"] = bool(getattr(ours, "converged_", True))
    if baseline and benchmark.baseline is not None:
        try:
            other = benchmark.baseline(1.0)
            began = time.perf_counter()
            theirs = other()
            figures["baseline"] = time.perf_counter() - began
        except ImportError as error:
            return {**figures, "missing": error.name}
        if figures["baseline"] < 3:
            figures["seconds"], figures["baseline"] = in_turns(call, other)
        elif figures["baseline"] < 15:
            figures["baseline"], theirs = warm_time(other)
        if benchmark.agree is not None:
            figures["difference"] = float(benchmark.agree(ours, theirs))
    return figures


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], "--no-baseline" not in sys.argv)))
