"""Functions that only kernels call, which compile much faster than kernels of their own."""

from collections.abc import Callable
from typing import Any

from choicemodels.numerics._jit import kernel

LEAN: dict[str, Any] = {"_nrt": False}
"""Options for a kernel that allocates no arrays. Without reference counts it compiles sooner."""


def subroutine(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function that allocates no arrays. Python can call only its ``py_func``."""
    return kernel(function, no_cpython_wrapper=True, **LEAN, **options)
