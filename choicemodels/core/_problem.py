"""What a model hands to the shared machinery, and what it gets back."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

from choicemodels.core._design import gram
from choicemodels.core._hooks import required_when_used
from choicemodels.core._parameters import Positions
from choicemodels.numerics._box import Box
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class Sample:
    """Validated data as arrays, with the model's log-likelihood on them.

    A model subclasses this, sets ``n_units`` and writes `log_likelihood`. The other methods are
    optional and make it faster. ``theta`` is always the whole parameter vector on its natural
    scale, in the order of ``params_``.

    Attributes
    ----------
    n_units : int
        The number of independent units.
    unit_of_row : ndarray or None
        Each row's unit in a panel; None where each row is a unit.
    designs : dict of ndarray
        The design matrix of each block of coefficients. They are checked for collinearity, and
        make the fit independent of the covariates' units.
    excluded : dict of ndarray
        Masks of the units that lie outside the model, by reason. These get weight zero, a
        log-likelihood of NaN and a line in the summary.
    """

    n_units: int
    unit_of_row: IntArray | None = None
    designs: Mapping[str, FloatArray] = MappingProxyType({})
    excluded: Mapping[str, BoolArray] = MappingProxyType({})
    # Set by the package where rows with missing values were left out.
    rows_used: BoolArray | None = None

    @required_when_used
    @abstractmethod
    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        """Return each unit's log-likelihood, with all constants; ``-inf`` if it is impossible."""

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Return each unit's log-likelihood and its gradient; None asks for finite differences."""
        return None

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives | None:
        """Return the weighted sums that the optimiser needs; None builds them from `scores`."""
        return None

    def score_products(
        self, theta: FloatArray, weights: FloatArray, clusters: IntArray | None
    ) -> FloatArray | None:
        """Return `sum_of_products` of the scores without storing them; None stores them."""
        return None

    def first_rows(self) -> IntArray:
        """Return the position of each unit's first row."""
        if self.unit_of_row is None:
            return np.arange(self.n_units)
        first = np.empty(self.n_units, dtype=np.intp)
        first[self.unit_of_row[::-1]] = np.arange(len(self.unit_of_row))[::-1]
        return first

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        """Return the mean outer product of the rows of each design matrix."""
        done: dict[int, FloatArray] = {}
        for matrix in self.designs.values():
            if id(matrix) not in done:
                w = weights if len(matrix) == self.n_units and self.unit_of_row is None else None
                done[id(matrix)] = gram(matrix, w) / max(
                    len(matrix) if w is None else w.sum(), 1e-300
                )
        return {block: done[id(matrix)] for block, matrix in self.designs.items()}


def sum_of_products(
    scores: FloatArray, weights: FloatArray, clusters: IntArray | None
) -> FloatArray:
    """Return ``sum w s s'`` over units, or the outer products of ``sum w s`` over clusters."""
    if clusters is None:
        return gram(scores, weights)
    return gram(sparse.csr_array((weights, (clusters, np.arange(len(weights))))) @ scores)


S = TypeVar("S", bound=Sample)


@dataclass(frozen=True)
class Problem(Generic[S]):
    """A sample to fit, with its weights and its parameters.

    Attributes
    ----------
    sample : Sample
        The model's own data.
    weights : ndarray
        One for each unit; zero for the excluded ones. Sampling weights have a mean of one.
    names : list of str
        The parameters' names.
    box : object
        Arrays by parameter: ``lower``, ``upper``, and ``free``, which is false where an M-step
        or an optimiser must leave the value alone.
    clusters : ndarray or None
        Each unit's cluster, counted from zero.
    sampling : bool
        Whether the weights are sampling weights.
    """

    sample: S
    weights: FloatArray
    names: list[str]
    box: Box
    clusters: IntArray | None = None
    sampling: bool = False

    @cached_property
    def positions(self) -> Positions:
        """Where each parameter and each block is in ``theta``."""
        return Positions(self.names)

    def _included(self, values: FloatArray) -> FloatArray:
        if not self.sample.excluded:
            return values
        return np.where(self.weights > 0, values.T, 0.0).T

    def log_likelihood(self, theta: FloatArray) -> float:
        """Return the weighted sum of the units' log-likelihoods."""
        return float(self.weights @ self._included(self.sample.log_likelihood(theta)))

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each unit's log-likelihood and its gradient, unweighted."""
        if (given := self.sample.scores(theta)) is not None:
            return self._included(given[0]), self._included(given[1])

        def each(point: FloatArray) -> FloatArray:
            return self._included(self.sample.log_likelihood(point))

        values = each(theta)
        if not np.isfinite(values).all():
            return values, np.zeros((len(values), len(theta)))
        return values, jacobian(each, theta, self.box)

    def derivatives(self, theta: FloatArray) -> Derivatives:
        """Return the weighted log-likelihood with its gradient and curvature."""
        if (given := self.sample.derivatives(theta, self.weights)) is not None:
            return given
        values, scores = self.scores(theta)
        w = self.weights
        return Derivatives(float(w @ values), w @ scores, gram(scores, w))

    def meat(self, theta: FloatArray, scores: FloatArray | None = None) -> FloatArray:
        """Return the variance of the summed scores under the weights and clusters.

        ``scores`` replaces the likelihood's by other estimating functions, a row for each unit.
        """
        w = self.weights**2 if self.sampling and self.clusters is None else self.weights
        total = self.sample.score_products(theta, w, self.clusters) if scores is None else None
        if total is None:
            scores = self.scores(theta)[1] if scores is None else scores
            total = sum_of_products(scores, w, self.clusters)
        count = self.n_clusters
        return total * (count / (count - 1)) if count else total

    @property
    def n_clusters(self) -> int:
        """The number of clusters that have weight; zero without clustering."""
        if self.clusters is None:
            return 0
        return int(np.count_nonzero(np.bincount(self.clusters, self.weights)))


@dataclass
class Estimate:
    """The outcome of an estimation method.

    Attributes
    ----------
    theta : ndarray
        The estimate.
    converged : bool
        True only if a gradient, a fixed-point residual or a stationary chain says so.
    history : list of dict, or DataFrame
        A row for each iteration.
    method : str
        The method's name, for the summary.
    advice : str
        What went wrong and what to change, if it did not converge.
    at : Derivatives, optional
        The objective's derivatives at ``theta``. Flat directions of its curvature mark parameters
        as not identified, and the default covariance starts from it.
    loglik : float, optional
        The log-likelihood, if it is already known.
    held : ndarray of bool, optional
        Parameters that inference treats as known, besides those fixed or on a bound.
    unidentified : ndarray of bool, optional
        Parameters that the method itself found to be not identified, and has warned about.
    noise : ndarray, optional
        The covariance of simulation error, which is added to an analytic covariance.
    unbounded : bool
        Whether the likelihood grows without limit where the method went, as ``advice`` explains.
    slack : float
        How far the log-likelihood at ``theta`` may be below the maximum that the method found.
    facts, notes
        Labelled lines for the head of the summary, and sentences for its foot.
    extra : object
        Whatever the model wants to find again when it computes the covariance.
    """

    theta: FloatArray
    converged: bool
    history: Any
    method: str
    advice: str = ""
    at: Derivatives | None = None
    loglik: float | None = None
    held: BoolArray | None = None
    unidentified: BoolArray | None = None
    noise: FloatArray | None = None
    unbounded: bool = False
    slack: float = 0.01
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    extra: Any = None

    def require_finite(self, names: Sequence[str]) -> None:
        """Raise a ValueError that names the parameters whose estimates are not finite."""
        if lost := [n for n, x in zip(names, self.theta, strict=True) if not np.isfinite(x)]:
            raise ValueError(
                f"The estimates of {', '.join(lost)} diverged. Give other values in start=, or "
                "fit a simpler model."
            )
