"""The one way in which work is spread over cores, and BLAS's threads are limited."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_local = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep `map_threads` on the calling thread, for work that is already parallel outside."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = before


@cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread, since its idle threads spin and slow those of `map_threads`.

    The setting is the process's. Undoing the latest limit, whoever set it, leaves the original
    in place after fits that overlap on several threads.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


def map_threads(function: Callable[[T], R], items: Iterable[T], *, pays: bool = True) -> list[R]:
    """Apply a GIL-free function to each item on numba's share of the cores, in order.

    ``NUMBA_NUM_THREADS`` sets that share, and joblib lowers it in its workers. Starting the
    threads costs about 0.1 ms, so a caller with little work sets ``pays=False``.
    """
    items = list(items)
    n_threads = min(len(items), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if not pays or n_threads <= 1 or getattr(_local, "serial", False):
        return [function(item) for item in items]

    def run(item: T) -> R:
        with single_threaded():
            return function(item)

    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(run, items))


def map_chunks(function: Callable[[int, int], R], n: int, size: int) -> list[R]:
    """Call ``function(start, stop)`` on consecutive ranges of ``size`` items out of ``n``.

    The ranges do not depend on the number of threads, so neither do sums of the results.
    """
    return map_threads(lambda start: function(start, min(start + size, n)), range(0, n, size))
