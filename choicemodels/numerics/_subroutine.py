"""Functions that only kernels call, which compile much faster than kernels of their own."""

from collections.abc import Callable
from typing import Any

from choicemodels.numerics._jit import kernel

LEAN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
"""Options for code that allocates no arrays: no reference counts, and no entry point for C."""


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates no arrays. Python can call only its ``py_func``."""
    return kernel(function, no_cpython_wrapper=True, **LEAN)
