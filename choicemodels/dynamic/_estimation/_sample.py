"""The likelihood of a panel with latent types: ``L_i = sum_m share_m L_im``."""

from abc import abstractmethod

import numpy as np

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.core._problem import Sample
from choicemodels.dynamic._estimation._mixture import posterior_types
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._types import BoolArray, FloatArray


class MixtureSample(Sample):
    """A panel whose units each belong to one latent type."""

    def __init__(self, panel: Panel, types: Types) -> None:
        self.panel = panel
        self.types = types
        self.n_units = panel.n_units
        self.unit_of_row = panel.unit_of_row

    @abstractmethod
    def by_type(self, theta: FloatArray) -> FloatArray:
        """Return each unit's log-likelihood under each type, fully solved: (types, units)."""

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return posterior_types(self.by_type(theta), self.types.shares(theta))[1]

    def require_possible(self, possible: BoolArray) -> None:
        """Raise unless every unit's first state has some long-run probability."""
        if not possible.all():
            raise ValueError(
                f"Unit {_frames.show(self.panel.ids[np.argmin(possible)])} starts in a state "
                "that has no probability in the long run, so the first states are not draws from "
                "the stationary distribution. Set initial_state=None."
            )
