"""The package's warnings, and one way to issue them."""

import sys
import warnings


class IdentificationWarning(UserWarning):
    """The data do not pin down some parameters, which the message names."""


class DataWarning(UserWarning):
    """The data can be used, but probably not in the way that was meant."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("choicemodels."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
