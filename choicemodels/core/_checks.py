"""Checks on constructor arguments and on the size of a problem."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from choicemodels.core._memory import available_memory


class ProblemTooLargeError(ValueError, MemoryError):
    """A problem would need more memory than this process may use."""


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    """Raise unless ``value`` is one of ``options``."""
    simple = value is None or isinstance(value, str | bool | np.bool_)
    if not simple or value not in options:
        raise ValueError(f"{name}={value!r} is not one of {', '.join(map(repr, options))}.")


def check_number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    below: float | None = None,
    integer: bool = False,
    optional: bool = False,
) -> None:
    """Raise unless ``value`` is a finite number in the given range, or None if ``optional``."""
    if optional and value is None:
        return
    valid = (
        not isinstance(value, bool)
        and isinstance(value, Integral if integer else Real)
        and math.isfinite(value)  # type: ignore[arg-type]
        and (at_least is None or not value < at_least)  # type: ignore[operator]
        and (above is None or not value <= above)  # type: ignore[operator]
        and (below is None or value < below)  # type: ignore[operator]
    )
    if not valid:
        limits = {"of at least": at_least, "above": above, "below": below}
        wanted = " and".join(f" {word} {x:g}" for word, x in limits.items() if x is not None)
        kind = "an integer" if integer else "a finite number"
        raise ValueError(f"{name}={value!r} must be {kind}{wanted}{', or None' * optional}.")


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse a problem that needs ``n_bytes`` if this process may not use as many."""
    if n_bytes < 2**27:
        return
    limit, source = available_memory()
    if n_bytes > limit:
        raise ProblemTooLargeError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and {source} "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
