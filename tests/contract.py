"""How a family describes its estimators to the contract test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Case:
    """An estimator and a small sample on which it converges, also on each half of the units.

    Attributes
    ----------
    name : str
        The test id, and the name of the saved-model fixture.
    estimator : estimator
        Unfitted and seeded, with columns given by name.
    data : callable
        Returns ``(X, y)`` as pandas objects with numeric columns, the same at every call.
    covariate : str or None
        A continuous column of ``X`` whose units must not matter, if there is one.
    by_position : estimator or None
        The same estimator for ``X.to_numpy()``, if ``estimator`` names any columns.
    lag : str or None
        A column with a role, such as a lagged outcome, that a scaler must not change unnoticed.
    """

    name: str
    estimator: Any
    data: Callable[[], tuple[Any, Any]]
    covariate: str | None = None
    by_position: Any = None
    lag: str | None = None
