"""Immutable descriptions that remember the call that built them."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse


class Frozen:
    """A description that cannot change, so that clones of an estimator share it."""

    _spec: tuple[str, dict[str, Any]]

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _built_by(self, builder: str, /, **arguments: Any) -> Self:
        """Record the public callable and the arguments that rebuild this."""
        self._set(_spec=(builder, arguments))
        return self

    def _to_spec(self) -> tuple[str, dict[str, Any]]:
        return self._spec[0], dict(self._spec[1])

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __repr__(self) -> str:
        builder, arguments = self._spec
        listed = (f"{name}={_brief(v)}" for name, v in arguments.items() if v is not None)
        return f"{builder}({', '.join(listed)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray) or sparse.issparse(value):
        return f"<array {' x '.join(map(str, value.shape))}>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(v)}" for key, v in value.items()) + "}"
    return "<function>" if callable(value) else repr(value)


def read_only(values: Any, dtype: Any = None) -> np.ndarray:
    """Return a copy that cannot be written to."""
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array
