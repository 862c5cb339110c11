"""First guesses at which units belong together, and the parameters that follow from them."""

from collections.abc import Sequence

import numpy as np

from choicemodels.dynamic._estimation._logit import LinearValues, Logit
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# The prior information, in units of the metric, that keeps a separated group's start finite.
RIDGE = 0.05


class Grouper:
    """Draws groupings of the units, given one type's estimate ``pooled``.

    A unit is described by its score per observation under that estimate, which is the direction
    in which it would move the parameters. Scaled by the information, the scores vary most where
    the units differ.
    """

    def __init__(
        self, mixture: Mixture, linear: LinearValues, pooled: FloatArray, rng: np.random.Generator
    ) -> None:
        types = mixture.types
        self.n_types = types.n
        self.weights = mixture.weights
        self.rng = rng
        logit = Logit(mixture.choices, linear, pooled)
        own = np.flatnonzero(types.own)
        scale = mixture.box.scale[types.index[0, own]]
        information = logit.information(self.weights)[np.ix_(own, own)] * scale * scale[:, None]
        values, vectors = np.linalg.eigh(information)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-8 * values[-1] + 1e-300))
        n_choices = np.diff(mixture.choices.starts)
        self._scores = (logit.scores[:, own] * scale) @ whiten / n_choices[:, None]
        # A few units with extreme scores would otherwise take clusters to themselves.
        lengths = np.linalg.norm(self._scores, axis=1) + 1e-300
        self._points = self._scores * np.minimum(1.0, np.quantile(lengths, 0.9) / lengths)[:, None]
        self._points = np.asfortranarray(self._points)  # The products run along the units.
        self._odds = self.weights * np.sqrt(n_choices) * lengths

    def partition(self, how: str) -> FloatArray:
        """Return type probabilities of shape (types, units).

        ``"kmeans"`` clusters the units; ``"random"`` groups them around random ones.
        """
        points = self._points
        weights = self.weights
        n = self.n_types
        if how == "random":
            labels = _nearest(points, _seeds(points, weights, n, self.rng, spread=False))[0]
        else:
            tries = (
                _lloyd(points, weights, _seeds(points, weights, n, self.rng)) for _ in range(3)
            )
            labels = min(tries, key=lambda found: found[1])[0]
        return 0.98 * (labels == np.arange(n)[:, None]) + 0.02 / n

    def neighbours(self) -> BoolArray:
        """Mark a group of random size around a unit, which is likely one that fits badly."""
        centre = self._scores[self.rng.choice(len(self._odds), p=self._odds / self._odds.sum())]
        gaps = ((self._scores - centre) ** 2).sum(axis=1)
        size = int(len(gaps) * np.exp(self.rng.uniform(np.log(0.02), np.log(0.4))))
        return gaps <= np.partition(gaps, size)[size]


def _nearest(points: FloatArray, centres: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return each point's centre, and its squared distance less the point's squared length."""
    distances = (centres**2).sum(axis=1)[:, None] - 2 * centres @ points.T
    return distances.argmin(axis=0), distances.min(axis=0)


def _seeds(
    points: FloatArray, weights: FloatArray, n: int, rng: np.random.Generator, spread: bool = True
) -> FloatArray:
    """Draw distinct points: with ``spread``, by k-means++ (Arthur and Vassilvitskii 2007)."""
    chosen = []
    gaps = np.full(len(points), np.inf)
    odds = weights
    for _ in range(n):
        chosen.append(points[rng.choice(len(points), p=odds / odds.sum())])
        gaps = np.minimum(gaps, ((points - chosen[-1]) ** 2).sum(axis=1))
        odds = weights * (gaps if spread else gaps > 0) if gaps.any() else weights
    return np.array(chosen)


def _lloyd(points: FloatArray, weights: FloatArray, centres: FloatArray) -> tuple[IntArray, float]:
    """Alternate between assigning points and moving centres; return the labels and their cost."""
    labels, distances = _nearest(points, centres)
    for _ in range(15):
        members = (labels == np.arange(len(centres))[:, None]) * weights
        centres = members @ points / np.maximum(members.sum(axis=1), 1e-300)[:, None]
        before = labels
        labels, distances = _nearest(points, centres)
        if np.mean(labels != before) < 0.005:
            break
    return labels, float(weights @ distances)


def spread_over_types(mixture: Mixture, pooled: FloatArray, given: FloatArray) -> FloatArray:
    """Return the whole vector with ``pooled``, one type's or each type's, where none is given."""
    types = mixture.types
    theta = np.full(len(given), 1 / types.n)
    theta[types.index] = pooled
    theta[types.logit_index] = 0.0
    theta = mixture.tied(np.where(np.isnan(given), theta, given))
    if types.has_covariates:
        return theta
    return types.with_shares(theta, types.shares(theta), mixture.free)


def not_given(mixture: Mixture, given: FloatArray) -> BoolArray:
    """Mark the parameters that a start must find for itself."""
    free = np.isnan(given)
    if np.nansum(given[mixture.types.share_index]) >= 1:
        free[mixture.types.share_index] = False
    return free


def from_partition(
    mixture: Mixture,
    linear_values: Sequence[LinearValues],
    pooled: FloatArray,
    given: FloatArray,
    posterior: FloatArray,
) -> FloatArray:
    """Return starting values: a few EM steps from a partition, holding the values ``given``."""
    theta = spread_over_types(mixture, pooled, given)
    free = not_given(mixture, given)
    for step in range(3):
        if step:
            posterior = mixture.e_step(linear_values, theta)[0]
        steps = 2 if step else 4
        theta = mixture.m_step(
            linear_values, theta, posterior, max_iter=steps, tol=1, ridge=RIDGE, free=free
        )
    return theta
