"""Timings of the package as a whole: importing it, the demo, and the bootstrap on two cores."""

import os
import subprocess
import sys
import tempfile

from threadpoolctl import threadpool_limits

from benchmarks.specs import Benchmark
from choicemodels import HDPRetirementSEM
from choicemodels.datasets import make_bargaining_couples
from choicemodels.numerics._threads import single_threaded

IMPORT = """
import time, numba, pandas, sklearn
began = time.perf_counter()
import choicemodels
print(time.perf_counter() - began)
"""


def importing(scale):
    """With bytecode, which an installed package has and which the untimed first run writes."""
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    return lambda: float(subprocess.check_output([sys.executable, "-c", IMPORT], env=env))


def demo(first_use):
    def run():
        with tempfile.TemporaryDirectory() as folder:
            env = {**os.environ, "NUMBA_CACHE_DIR": folder} if first_use else None
            command = [sys.executable, "-m", "choicemodels"]
            subprocess.run(command, cwd=folder, env=env, capture_output=True, check=True)

    return lambda scale: run


def bootstrap(n_jobs):
    X, y = make_bargaining_couples(15_000, random_state=0)
    model = HDPRetirementSEM(
        features_1=["a_1", "b_1"],
        features_2=["a_2", "b_2"],
        method="mle",
        cov_type="bootstrap",
        n_bootstrap=100,
        random_state=0,
        n_jobs=n_jobs,
    )

    def run():
        with threadpool_limits(1), single_threaded():
            return model.fit(X, y)

    return run


BENCHMARKS = [
    Benchmark("import", "after scikit-learn, pandas and numba", importing, 0.5, scalable=False),
    Benchmark("demo-first", "the demo, compiling its kernels", demo(True), 10, scalable=False),
    Benchmark("demo", "the demo, with cached kernels", demo(False), 15, scalable=False),
    Benchmark(
        "bootstrap",
        "100 replications of the bargaining model on 15,000 couples, two workers",
        lambda scale: bootstrap(2),
        baseline=lambda scale: bootstrap(1),
        baseline_name="one core",
        speedup=1.6,
        agree=lambda ours, theirs: (ours.std_errors_ - theirs.std_errors_).abs().max(),
        scalable=False,
    ),
]
