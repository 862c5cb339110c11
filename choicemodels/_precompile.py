"""Filling the kernel cache, by a small fit of each model that has kernels of its own."""

import io
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import numba
import numpy as np

import choicemodels as cm
from choicemodels import datasets, dynamic
from choicemodels.core._warnings import hold_warnings

# An estimator, and the X and y to fit it on.
Fit = tuple[Any, tuple[Any, ...]]

# The longest wait, in seconds, for another process to compile.
_PATIENCE = 60


def _stocks() -> Iterator[Fit]:
    data = datasets.make_ss(300, random_state=0)
    for m_step in ("likelihood", "sequential"):
        yield cm.SsSEM(lagged="stock_lag", m_step=m_step, max_iter=20, random_state=0), data
    panel = datasets.make_ss(150, n_periods=8, sigma_unit=0.6, random_state=0)
    options: dict[str, Any] = {
        "random_effects": True,
        "free_adjustment": True,
        "errors": "t",
        "max_iter": 2,
    }
    options["band_features"] = []
    yield cm.SsSEM(lagged="stock_lag", unit="unit", **options), panel


def _hazards() -> Iterator[Fit]:
    for interval in (None, 1):
        data = datasets.make_bmph(200, interval=interval, random_state=0)
        for frailty in (None, "shared"):
            yield cm.BMPHRegressor(interval=interval, frailty=frailty, max_iter=5), data
        yield cm.BMPHRegressor(interval=interval, spillover=True, max_iter=2), data


def _bargains() -> Iterator[Fit]:
    for interval in (None, 6):
        data = datasets.make_bargaining_couples(150, interval=interval, random_state=0)
        yield cm.HDPRetirementSEM(interval=interval, method="mle", max_iter=5), data
    for m_step in ("likelihood", "augmented"):
        yield cm.HDPRetirementSEM(interval=6, m_step=m_step, max_iter=3, random_state=0), data


def _binary_outcomes() -> Iterator[Fit]:
    yield cm.SchmidtStrauss(), datasets.make_joint_binary(200, random_state=0)
    roles: dict[str, Any] = {"unit": "couple", "time": "period"}
    data = datasets.make_joint_binary(200, fixed_effects="individual", random_state=0)
    yield cm.SchmidtStrauss(fixed_effects="individual", **roles), data
    roles["lagged"] = ["y_1_lag", "y_2_lag"]
    for n_features in (0, 1):
        data = datasets.make_dynamic_joint_binary(200, n_features=n_features, random_state=0)
        for effects in (None, "household"):
            yield cm.DynamicSchmidtStrauss(fixed_effects=effects, max_iter=3, **roles), data


def _dynamic_choices() -> Iterator[Fit]:
    buses = datasets.make_bus_replacement(random_state=0)
    for mapping in ("policy", "bellman"):
        yield cm.EMNPL(dynamic.bus_replacement(), unit="bus", time="month", mapping=mapping), buses
    firms = datasets.make_entry_exit(200, n_periods=5, n_types=2, random_state=0)
    types: dict[str, Any] = {"n_types": 2, "max_iter": 3, "random_state": 0}
    yield cm.EMNPL(dynamic.entry_exit(), unit="firm", time="year", **types), firms
    for process in ("ar", "var"):
        options: dict[str, Any] = {"brands": [0, 1, 2, 3], "process": process}
        purchases = datasets.make_brand_choice(50, n_periods=10, random_state=0, **options)
        model = dynamic.brand_choice(**options)
        yield cm.EMNPL(model, unit="household", time="trip", **types), purchases
    careers = datasets.make_career_choice(100, n_periods=7, last_age=24, random_state=0)
    yield cm.EMNPL(dynamic.career_choice(24), unit="person", time="age"), careers


# Kinks and tenure have no kernels, and games use those of the single agents.
_FAMILIES: dict[str, Callable[[], Iterator[Fit]]] = {
    "(S, s) rules": _stocks,
    "hazards": _hazards,
    "bargaining": _bargains,
    "binary outcomes": _binary_outcomes,
    "dynamic choices and games": _dynamic_choices,
}


def compile_kernels() -> None:
    """Compile the kernels that fits, predictions and simulations use."""
    for name, fits in _FAMILIES.items():
        print(f"Compiling the kernels for {name}.", flush=True)
        # The fits are tiny and cut short, so their warnings mean nothing.
        with hold_warnings(), np.errstate(all="ignore"):
            for estimator, (X, y) in fits():
                estimator.fit(X, y)
                estimator.predict(X)
                estimator.simulate(X, random_state=0)
    print("Done. The cache holds them until the package or numba changes.")


def _fit_quietly(estimator: Any, data: tuple[Any, ...]) -> None:
    # Whatever goes wrong is reported when the caller fits the model itself.
    with hold_warnings(), redirect_stdout(io.StringIO()), suppress(Exception, KeyboardInterrupt):
        estimator.fit(*data)


@contextmanager
def compiling_aside(estimator: Any, *data: Any) -> Iterator[None]:
    """Fill the cache with the kernels of one fit on another core, while the block runs.

    numba compiles on one thread of a process at a time, so this takes a second process. Only a
    forked one starts soon enough to help, and only on Linux is forking safe.
    """
    worker = None
    if sys.platform == "linux" and numba.config.NUMBA_NUM_THREADS > 1:  # type: ignore[attr-defined]
        with suppress(OSError):  # No more processes are allowed.
            context = multiprocessing.get_context("fork")
            process = context.Process(target=_fit_quietly, args=(estimator, data), daemon=True)
            process.start()
            worker = process
    try:
        yield
        if worker is not None:
            worker.join(_PATIENCE)
    finally:
        if worker is not None:
            worker.kill()
