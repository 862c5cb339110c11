"""Random streams and joblib, so that one seed gives one result anywhere."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config

from choicemodels.core._progress import is_watched, progress
from choicemodels.numerics._threads import one_blas_thread, single_threaded

R = TypeVar("R")


def as_generator(random_state: Any) -> np.random.Generator:
    """Return a generator from None, an integer, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_state={random_state!r} must be None, a non-negative integer or a generator."
        ) from error


def simulation_generator(random_state: Any) -> np.random.Generator:
    """Return a generator for `simulate` that does not repeat ``default_rng(random_state)``.

    A user who draws covariates from the same seed would otherwise get shocks equal to them.
    """
    rng = as_generator(random_state)
    return rng.spawn(1)[0] if isinstance(random_state, int | np.integer) else rng


def spawn_seeds(random_state: Any, n: int) -> list[int]:
    """Return a seed for each of ``n`` tasks; a longer list starts with the same seeds."""
    return [int(seed) for seed in as_generator(random_state).integers(2**63, size=n)]


def _in_worker(function: Callable[..., R], task: tuple[Any, ...], config: dict[str, Any]) -> R:
    with config_context(**config), one_blas_thread(), single_threaded():
        return function(*task)


def _parallel(n_jobs: int | None, *, one_by_one: bool) -> Parallel:
    """Return joblib's runner; ``one_by_one`` asks for each result as it comes, for a bar."""
    if one_by_one:
        with suppress(ValueError):  # The multiprocessing backend returns only whole lists.
            return Parallel(n_jobs=n_jobs, return_as="generator")
    return Parallel(n_jobs=n_jobs)


def run_tasks(
    function: Callable[..., R],
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None = None,
    verbose: Any = 0,
    description: str = "",
) -> list[R]:
    """Return ``function(*task)`` for each task, through joblib with one thread for each."""
    results = []
    with progress(verbose, description, len(tasks)) as bar:
        if len(tasks) <= 1 or effective_n_jobs(n_jobs) == 1:
            running: Any = (function(*task) for task in tasks)
        else:
            parallel = _parallel(n_jobs, one_by_one=bool(verbose) or is_watched())
            config = get_config()
            running = parallel(delayed(_in_worker)(function, task, config) for task in tasks)
        for result in running:
            results.append(result)
            bar.update()
    return results
