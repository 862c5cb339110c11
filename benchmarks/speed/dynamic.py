"""Timings of single-agent EM-NPL. Rust's data come from $CHOICEMODELS_DATA."""

import numpy as np

from benchmarks._data import read
from benchmarks.specs import Benchmark
from benchmarks.speed._dynamic_baselines import bus_matrices, em_npl, nested_fixed_point
from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice, make_entry_exit
from choicemodels.dynamic import brand_choice, bus_replacement, entry_exit

BRANDS = list("abcdefg")


def rust_group_4():
    data = read("rust_bus").query("group == 4 and month > 0")
    increments = data["increment"].value_counts(normalize=True).sort_index().to_numpy()
    return data[["bus", "month", "state"]], data["replace"], increments


def rust(scale):
    X, y, increments = rust_group_4()
    model = bus_replacement(increments=increments)
    return lambda: EMNPL(model, unit="bus", time="month", cov_type="opg", checks=False).fit(X, y)


def rust_scipy(scale):
    X, y, increments = rust_group_4()
    return lambda: nested_fixed_point(X["state"].to_numpy(), y.to_numpy(), increments)


def rust_econirl(scale):
    from econirl.datasets import rust_bus_reward_spec
    from econirl.estimators import NFXP

    X, y, increments = rust_group_4()
    data, moves = X.assign(replace=y), bus_matrices(increments)

    def fit():
        peer = NFXP(utility=rust_bus_reward_spec(90), se_method="asymptotic")
        peer.fit(data, state="state", action="replace", id="bus", transitions=moves)
        return [peer.params_["replacement_cost"], 1000 * peer.params_["operating_cost"]], peer.se_

    return fit


def three_types(scale):
    X, y = make_entry_exit(int(5000 * scale), random_state=0)
    return lambda: EMNPL(entry_exit(), unit="firm", time="year", n_types=3, random_state=0).fit(
        X, y
    )


def three_types_numpy(scale):
    X, y = make_entry_exit(int(5000 * scale), random_state=0)
    return lambda: em_npl(entry_exit(), X, y)


def brands(n_types, process="ar"):
    """Here ``scale`` scales the number of types, so that growth shows whether time is linear."""

    def setup(scale):
        design = {"n_types": max(1, round(n_types * scale))}
        X, y = make_brand_choice(brands=BRANDS, process=process, **design, random_state=0)
        options = {"unit": "household", "time": "trip", "common": ["loyalty"], "random_state": 0}
        return lambda: EMNPL(brand_choice(BRANDS, process=process), **options, **design).fit(X, y)

    return setup


def difference(ours, theirs):
    return np.abs(ours.params_.to_numpy() - theirs[0]).max()


BENCHMARKS = [
    Benchmark(
        "rust",
        "Rust's group 4, 4,292 rows, checks=False",
        rust,
        seconds=0.007,
        baseline=rust_scipy,
        baseline_name="NumPy nested fixed point: warm Newton steps, analytic gradients, BFGS",
        speedup=2,
        agree=difference,
        scalable=False,
    ),
    Benchmark(
        "rust-econirl",
        "Rust's group 4, beside a peer",
        rust,
        baseline=rust_econirl,
        baseline_name="econirl NFXP",
        agree=difference,
        scalable=False,
    ),
    Benchmark(
        "entry-three-types",
        "entry and exit, three types, 15,552 states, 100,000 rows",
        three_types,
        seconds=0.12,
        megabytes=500,
        baseline=three_types_numpy,
        baseline_name="NumPy EM-NPL on SciPy's GMRES",
        speedup=5,
        agree=difference,
    ),
    Benchmark(
        "brands-ten-types",
        "brand choice, 546,875 states, 25,000 purchases, ten types (growth is from one type)",
        brands(10),
        seconds=15,
        megabytes=1500,
    ),
    Benchmark(
        "brands-var",
        "brand choice with a full VAR(1), 546,875 states, 25,000 purchases, one type",
        brands(1, "var"),
        scalable=False,
    ),
]
