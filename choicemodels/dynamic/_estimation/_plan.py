"""What every start of a fit shares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._logit import Choices, LinearValues
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._types import BoolArray, FloatArray


@dataclass(frozen=True)
class Plan:
    """The data and the options of a fit.

    Attributes
    ----------
    weights : ndarray
        One for each unit.
    free, given : ndarray
        Which parameters are estimated, and the values in ``start=`` or ``fixed=``, else NaN.
    update : str
        The estimator's ``update``.
    """

    choices: Choices
    types: Types
    weights: FloatArray
    free: BoolArray
    given: FloatArray
    solver: InnerSolver
    update: str
    max_iter: int
    tol: float

    @property
    def accuracy(self) -> float:
        """The residual at which an inner equation counts as solved."""
        return min(1e-8, max(1e-3 * self.tol, 1e-12))

    @property
    def one_group(self) -> FloatArray:
        """The posterior that puts every unit in a single type."""
        return np.ones((1, len(self.weights)))

    def mixture(self, linear: LinearValues) -> Mixture:
        """Return the mixture of all the types, in the metric of some choice values."""
        return Mixture(self.types, self.choices, self.weights, self.free, linear)

    def pooled_start(self, defaults: Sequence[float]) -> FloatArray:
        """Return one type's starting values: those given for all the types, else ``defaults``."""
        held = self._given_for_all()
        return np.where(np.isnan(held), defaults, held)

    def pooled_mixture(self, linear: LinearValues) -> Mixture:
        """Return the model with one type, which holds the values given for all the types."""
        free = np.isnan(self._given_for_all())
        return Mixture(Types(self.types.names), self.choices, self.weights, free, linear)

    def _given_for_all(self) -> FloatArray:
        return np.where(self.types.own, np.nan, self.given[self.types.index[0]])
