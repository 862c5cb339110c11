"""The one way in which kernels are compiled."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from choicemodels.numerics._kernel_cache import KernelCache


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function with numba on first use, cached on disk and without the GIL.

    Use as ``@kernel`` or ``@kernel(inline="always")``. Division by zero gives an infinity, as
    in NumPy. Where no cache folder can be written, each process compiles for itself.
    """
    if function is None:
        return lambda inner: kernel(inner, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled = numba.njit(**options)(function)
    if hasattr(compiled, "compile"):  # With NUMBA_DISABLE_JIT it is a plain function.
        with suppress(RuntimeError, OSError):
            compiled._cache = KernelCache(function)
        compiled.compile = _without_collection(compiled.compile)
    return compiled


def _without_collection(compile: Callable[..., Any]) -> Callable[..., Any]:
    """Pause the garbage collector, which would spend a tenth of the time on numba's objects."""

    def paused(signature: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return compile(signature)
        finally:
            if was_enabled:
                gc.enable()

    return paused
