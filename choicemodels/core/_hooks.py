"""Abstract methods of the classes that users subclass."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def required_when_used(method: F) -> F:
    """Make an abstract method fail when it is called, and not when its class is instantiated.

    A user's estimator needs only the hooks that it reaches: one that only simulates has no use
    for starting values.
    """

    @functools.wraps(method)
    def missing(self: object, *args: object, **kwargs: object) -> None:
        raise NotImplementedError(
            f"{type(self).__name__} must define {method.__name__}. {method.__doc__}"
        )

    missing.__isabstractmethod__ = False  # type: ignore[attr-defined]
    return cast(F, missing)
