"""What every start of a fit shares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._logit import Choices, LinearValues
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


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
    leader, share_design : ndarray or None
        The ties, as in a `Box`, and the units' ``type_features``.
    discount : float
        The model's discount factor, from which an estimated one starts.
    is_refit : bool
        Whether the values given are an earlier estimate, and the only start.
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
    leader: IntArray | None = None
    share_design: FloatArray | None = None
    discount: float = np.nan
    is_refit: bool = False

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
        data = (self.choices, self.weights)
        return Mixture(self.types, *data, self.free, linear, self.share_design, self.leader)

    def without_start(self) -> "Plan":
        """Return the plan as it would be without ``start=``."""
        return replace(self, given=np.where(self.free, np.nan, self.given))

    def holding_discount(self) -> "Plan":
        """Return the plan of a first stage, in which the discount factor stays at its start."""
        if not self.types.estimates_discount:
            return self
        given = self.given.copy()
        given[-1] = self.discount if np.isnan(given[-1]) else given[-1]
        return replace(self, given=given, free=np.append(self.free[:-1], False))

    def pooled_start(self, defaults: Sequence[float]) -> FloatArray:
        """Return one type's starting values: those given for all the types, else ``defaults``."""
        held = self._given_for_all()
        values = [*defaults, self.discount][: len(held)]
        return np.where(np.isnan(held), values, held)

    def pooled_mixture(self, linear: LinearValues) -> Mixture:
        """Return the model with one type, which holds the values given for all the types."""
        free = np.isnan(self._given_for_all())
        return Mixture(Types(self.types.names), self.choices, self.weights, free, linear)

    def _given_for_all(self) -> FloatArray:
        return np.where(self.types.own, np.nan, self.given[self.types.index[0]])
