"""The pseudo-likelihood of a finite mixture of logits, with the inner solutions held fixed.

    Q(theta) = sum_i w_i log sum_m share_m L_im(theta_m),

where ``L_im`` is the product of unit ``i``'s choice probabilities under type ``m``. The posterior
of a type is its term's part of the inner sum (Chen, Kasahara and Shimotsu 2026).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Logit
from choicemodels.dynamic._estimation._shares import ConstantPrior, LogitPrior, Prior
from choicemodels.dynamic._estimation._types import Types
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._types import FloatArray

T = TypeVar("T")

# The types' logits run on threads of their own when each has at least this many features in all.
_THREADED = 500_000


@dataclass
class FirstStep:
    """What estimating the transitions does to the choices' summed scores.

    The transitions' error is split into sources of unit variance.

    Attributes
    ----------
    slopes : ndarray of shape (parameters, sources)
        The change in the summed scores from each source.
    scores : ndarray of shape (units, parameters)
        Each unit's part in that change.
    response : ndarray or None
        The change in the estimates from each source, which `Mixture.covariance` fills in.
    """

    slopes: FloatArray
    scores: FloatArray
    response: FloatArray | None = None


class Evaluation(NamedTuple):
    """The mixture at a point. Derivatives treat the shares as free, on their natural scale.

    With one type the choices' scores are uncorrelated, and ``products``, if given, is the sum of
    their outer products. It then replaces that of the units in ``"opg"``, as in Rust (1987).
    """

    at: Derivatives
    posterior: FloatArray
    scores: FloatArray
    products: FloatArray | None = None
    first_step: FirstStep | None = None


def posterior_types(by_type: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the posterior types and the log-likelihoods, given those of shape (types, units)."""
    if len(shares) == 1:
        return np.ones_like(by_type), by_type[0]
    possible = np.isfinite(by_type).any(axis=0)
    priors = np.log(shares).reshape(len(shares), -1)
    posterior, total = softmax(np.where(possible, by_type, 0.0) + priors)
    return posterior, np.where(possible, total, -np.inf)


class PseudoLikelihood:
    """The value and the derivatives of ``Q``, given each type's `LinearValues`.

    ``theta`` is always the whole parameter vector, and a posterior has the shape (types, units).
    ``design`` holds the units' ``type_features``.
    """

    def __init__(
        self, types: Types, choices: Choices, weights: FloatArray, design: FloatArray | None
    ) -> None:
        self.types = types
        self.choices = choices
        self.weights = weights
        self.design = design

    def shares(self, theta: FloatArray) -> FloatArray:
        """Return the prior shares: of shape (types,), or with covariates (types, units)."""
        return self.types.shares_at(theta, self.design)

    def _prior(self, theta: FloatArray) -> Prior:
        if self.design is None:
            return ConstantPrior(self.types, theta, len(self.weights))
        return LogitPrior(self.types, theta, self.design)

    def _logits(self, linear_values: Sequence[LinearValues], theta: FloatArray) -> list[Logit]:
        thetas = theta[self.types.index]
        return each_logit(lambda m: Logit(self.choices, linear_values[m], thetas[m]), linear_values)

    def e_step(
        self, linear_values: Sequence[LinearValues], theta: FloatArray
    ) -> tuple[FloatArray, float]:
        """Return the posterior and the log-likelihood, without their derivatives."""
        by_type = np.array([logit.values for logit in self._logits(linear_values, theta)])
        posterior, values = posterior_types(by_type, self.shares(theta))
        return posterior, float(self.weights @ values)

    def evaluate(self, linear_values: Sequence[LinearValues], theta: FloatArray) -> Evaluation:
        """Take the E-step, and return it with the mixture's scores and exact Hessian."""
        types = self.types
        w = self.weights
        if types.n == 1:
            logit = Logit(self.choices, linear_values[0], theta)
            at = Derivatives(float(w @ logit.values), w @ logit.scores, logit.information(w), True)
            return Evaluation(at, np.ones((1, len(w))), logit.scores)
        logits = self._logits(linear_values, theta)
        prior = self._prior(theta)
        by_type = np.array([logit.values for logit in logits])
        posterior, values = posterior_types(by_type, prior.shares)

        # Louis's (1982) identity: the types' mean information, less the variance of their scores.
        scores = np.zeros((len(theta), len(w)))
        curvature = np.zeros((len(theta), len(theta)))
        curvature[types.mixing_index[:, None], types.mixing_index] = prior.information(posterior, w)
        information = each_logit(lambda m: logits[m].information(w * posterior[m]), linear_values)
        for m, (logit, own) in enumerate(zip(logits, types.index, strict=True)):
            mixing, slopes = prior.scores(m)
            moved = np.concatenate([own, mixing])
            known = np.concatenate([logit.scores.T, slopes])  # the scores if the type were known
            weighted = known * posterior[m]
            scores[moved] += weighted
            curvature[moved[:, None], moved] -= (weighted * w) @ known.T
            curvature[own[:, None], own] += information[m]
        curvature += (scores * w) @ scores.T
        at = Derivatives(float(w @ values), scores @ w, curvature, True)
        return Evaluation(at, posterior, scores.T)

    def cross_information(
        self,
        linear_values: Sequence[LinearValues],
        theta: FloatArray,
        slopes: Sequence[FloatArray],
        firsts: Sequence[FloatArray | None] | None = None,
    ) -> FloatArray:
        """Return how fast the summed scores fall as each type's choice values move along slopes.

        Terms whose expectation is zero whatever the types are left out. ``slopes`` holds an array
        of shape (cells, actions, k) for each type, and ``firsts`` one of shape (units, k) for the
        log probability of the first state. The result has the shape (parameters, types, k).
        """
        types = self.types
        found = self.evaluate(linear_values, theta)
        result = np.zeros((len(theta), types.n, slopes[0].shape[-1]))

        def fill(m: int) -> None:
            own = types.index[m]
            logit = Logit(self.choices, linear_values[m], theta[own])
            weights = self.weights * found.posterior[m]
            first = None if firsts is None else firsts[m]
            result[own, m], other_scores = logit.cross_information(weights, slopes[m], first)
            if types.n > 1:
                # The posterior moves too, towards the types whose likelihood rises.
                mixing, mixing_scores = self._prior(theta).scores(m)
                surprise = -found.scores.T
                surprise[own] += logit.scores.T
                surprise[mixing] += mixing_scores
                result[:, m] -= (surprise * weights) @ other_scores

        each_logit(fill, linear_values)
        return result

    def expected_derivative(
        self,
        linear_values: Sequence[LinearValues],
        theta: FloatArray,
        slopes: Sequence[FloatArray],
        firsts: Sequence[FloatArray | None] | None = None,
    ) -> FloatArray:
        """Return minus the scores' derivative, where the choice values truly have ``slopes``."""
        cross = self.cross_information(linear_values, theta, slopes, firsts)
        matrix = self.evaluate(linear_values, theta).at.curvature
        matrix[:, self.types.index] = 0.0
        for m, own in enumerate(self.types.index):
            matrix[:, own] += cross[:, m]
        return matrix


def each_logit(function: Callable[[int], T], linear_values: Sequence[LinearValues]) -> list[T]:
    """Apply a function of the logits to each type's number, on threads if that pays."""
    is_large = linear_values[0].features.size >= _THREADED
    return map_threads(function, range(len(linear_values)), pays=is_large)
