"""Where a brand-choice fit spends its time, and how near its Kronecker product is to the limits.

Run as ``python -m benchmarks.kronecker``. All is on one core. The product is one inner step's:
seven factors of size five, on nine right-hand sides for each of six brands.
"""

import argparse
import cProfile
import pstats
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.dynamic import BRANDS, brands
from choicemodels.numerics._kronecker import Kronecker, Triangular
from choicemodels.numerics._threads import single_threaded


def fastest(call, repeats=9):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return min(times)


def limits():
    rng, d = np.random.default_rng(0), len(BRANDS)
    factors, x, square = rng.random((d, 5, 5)), rng.random((54, 5**d)), rng.random((1000, 1000))

    def by_tensordot():
        values = x.reshape(-1, *[5] * d)
        for factor in factors:
            values = np.tensordot(values, factor, (1, 1))

    ar = Kronecker(factors)
    var = Kronecker([Triangular([rng.random((5, 5, 5**k)) for k in range(d - 1, -1, -1)])])
    operations, rate = ar.cost * len(x), 2e9 / fastest(lambda: square @ square)
    times = {
        "independent AR(1)s": fastest(lambda: ar(x)),
        "full VAR(1), real roots": fastest(lambda: var(x)),
        "numpy.tensordot": fastest(by_tensordot),
        f"limit: its operations at BLAS's {rate / 1e9:.0f} GFLOP/s": operations / rate,
        f"limit: copying its {x.nbytes / 1e6:.0f} MB once": fastest(x.copy),
    }
    limit = max(list(times.values())[-2:])
    print("| Product | Time | Times the slower limit |\n|---|--:|--:|")
    for name, seconds in times.items():
        print(f"| {name} | {1e3 * seconds:.1f} ms | {seconds / limit:.1f} |")


def profile(n_types):
    call = brands(n_types)(1.0)
    profiler = cProfile.Profile(time.process_time)
    model = profiler.runcall(call)
    stats = pstats.Stats(profiler)
    print(f"\n{n_types} types: {stats.total_tt:.1f} s in {model.n_iter_} iterations")
    for (path, _, name), row in sorted(stats.stats.items(), key=lambda item: -item[1][2])[:6]:
        print(f"{row[2] / stats.total_tt:6.0%}  {Path(path).stem}.{name}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--types", type=int, nargs="*", default=[1, 2, 5, 10], help="fits to profile"
    )
    options = parser.parse_args()
    with threadpool_limits(1), single_threaded():
        limits()
        brands(2)(1.0)()  # Keeps compilation out of the profiles.
        for n_types in options.types:
            profile(n_types)


if __name__ == "__main__":
    main()
