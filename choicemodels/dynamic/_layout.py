"""What a fitted dynamic model keeps besides its parameters."""

from dataclasses import dataclass, field
from typing import Any

from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray


@dataclass
class DynamicLayout(Layout):
    """The transitions that `fit` estimated, and the equilibrium that it selected in a game."""

    transitions: dict[str, Any] = field(default_factory=dict)
    equilibrium: dict[str, FloatArray] | None = None
