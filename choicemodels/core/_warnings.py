"""The package's warnings, and one way to issue them or to hold them back."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class IdentificationWarning(UserWarning):
    """The data do not pin down some parameters, which the message names."""


class DataWarning(UserWarning):
    """The data can be used, but probably not in the way that was meant."""


class MisfitWarning(UserWarning):
    """The fitted model misses a feature of the data, by more than chance and enough to matter."""


_held: ContextVar[list[Warning] | None] = ContextVar("held_warnings", default=None)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    level = 2
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("choicemodels."):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def hold_warnings() -> Iterator[list[Warning]]:
    """Collect in a list, and do not show, what `warn` is given on this thread.

    ``warnings.catch_warnings`` cannot serve, since it changes the filters of every thread.
    """
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
