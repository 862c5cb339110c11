"""Rules for integrating over a worker's two effects, which are independent standard normals."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from choicemodels.numerics._types import FloatArray

# A grid of fewer nodes than this is not worth moving to each worker.
LEAST_ADAPTIVE_NODES = 16


@dataclass(frozen=True)
class Rule:
    """Nodes of shape (2, n), and their log weights.

    Every rule is symmetric in each normal, so a likelihood is even in each standard deviation.

    Attributes
    ----------
    adaptive : bool
        Whether a likelihood moves the nodes to where each worker's effects are likely.
    finer : int
        The nodes for each effect of the Gauss-Hermite rule that this one is checked against.
    """

    nodes: FloatArray
    log_weights: FloatArray
    adaptive: bool = False
    finer: int = 48


NO_EFFECTS = Rule(np.zeros((2, 1)), np.zeros(1))


@cache
def hermite_rule(n_nodes: int, *, adaptive: bool = False) -> Rule:
    """Return the product Gauss-Hermite rule without its corners, which have no weight."""
    x, w = np.polynomial.hermite_e.hermegauss(n_nodes)
    weights = np.outer(w, w).ravel() / w.sum() ** 2
    keep = weights > 1e-10
    nodes = np.reshape(np.meshgrid(x, x), (2, -1))
    log_weights = np.log(weights[keep] / weights[keep].sum())
    return Rule(nodes[:, keep], log_weights, adaptive, min(max(32, 2 * n_nodes), 160))


def simulated_rule(n_draws: int, seed: int) -> Rule:
    """Return randomly shifted lattice points, mirrored into each quadrant, of unit variance."""
    n = -(-n_draws // 4)
    shift = np.random.default_rng(seed).random(2)
    k = np.arange(n)
    uniform = np.array([(k + shift[0]) / n, (k * (np.sqrt(5) - 1) / 2 + shift[1]) % 1])
    draws = ndtri((1 + uniform) / 2)
    draws /= np.sqrt(np.mean(draws**2, axis=1, keepdims=True))
    nodes = np.hstack([draws * [[i], [j]] for i in (1, -1) for j in (1, -1)])
    return Rule(nodes, np.full(4 * n, -np.log(4 * n)))


class EffectLaws(NamedTuple):
    """A normal law for each worker's effects: a mean, and the Cholesky factor of a covariance."""

    mean_omega: FloatArray
    mean_pi: FloatArray
    sd_omega: FloatArray
    cross: FloatArray
    rest: FloatArray

    @classmethod
    def from_moments(cls, mean: FloatArray, covariance: FloatArray) -> "EffectLaws":
        """Take rows of the two means, and rows of the variance, covariance and variance."""
        sd_omega = np.sqrt(np.maximum(covariance[0], 1e-12))
        cross = covariance[1] / sd_omega
        rest = np.sqrt(np.maximum(covariance[2] - cross**2, 1e-12))
        return cls(mean[0], mean[1], sd_omega, cross, rest)

    def place(self, nodes: FloatArray, units: slice = slice(None)) -> FloatArray:
        """Move standard normal nodes to each unit's law; the shape is (2, n_units, n_nodes)."""
        mean_omega, mean_pi, sd_omega, cross, rest = (values[units, None] for values in self)
        by_pi = mean_pi + cross * nodes[0] + rest * nodes[1]
        return np.array([mean_omega + sd_omega * nodes[0], by_pi])

    def adapt(self, rule: Rule, units: slice) -> tuple[FloatArray, FloatArray]:
        """Return placed nodes, and log weights that still integrate over standard normals."""
        nodes = self.place(rule.nodes, units)
        log_ratio = 0.5 * (np.sum(rule.nodes**2, axis=0) - np.sum(nodes**2, axis=0))
        log_area = np.log(self.sd_omega[units] * self.rest[units])
        return nodes, rule.log_weights + log_ratio + log_area[:, None]
