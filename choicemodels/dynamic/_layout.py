"""What a fitted dynamic model keeps besides its parameters."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray


@dataclass
class DynamicLayout(Layout):
    """What `fit` learnt besides the parameters.

    Attributes
    ----------
    transitions : dict
        The transitions that it estimated.
    equilibrium : dict or None
        The equilibrium that it selected in a game.
    states, frequencies
        The distinct states of the training rows, by column, and each type's share of its rows in
        each of them. None if the model was not fitted, or was saved by release 0.1.0.
    share_population : ndarray or None
        The distinct rows of ``type_features``, and in a last column their frequencies.
    transition_errors : dict or None
        How the sources of error in the estimated transitions move them and the parameters.
    """

    transitions: dict[str, Any] = field(default_factory=dict)
    equilibrium: dict[str, FloatArray] | None = None
    states: dict[str, np.ndarray] | None = None
    frequencies: FloatArray | None = None
    share_population: FloatArray | None = None
    transition_errors: dict[str, Any] | None = None

    def remember_states(self, columns: dict[str, np.ndarray], mass: FloatArray) -> None:
        """Keep distinct states, given each type's weight on them: (types, states)."""
        seen = mass.any(axis=0)
        # A type that holds no unit takes the states of all the others.
        mass = np.where(mass.any(axis=1, keepdims=True), mass, mass.sum(axis=0))[:, seen]
        self.states = {name: np.asarray(values)[seen] for name, values in columns.items()}
        self.frequencies = mass / mass.sum(axis=1, keepdims=True)
