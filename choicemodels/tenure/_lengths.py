"""The distribution of job lengths, mixed over worker effects and given survival to entry."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._passage import log_density, log_never_ends, log_survivor, normalise


class Rule(NamedTuple):
    """Nodes of shape (2, n) for two independent standard normals, and their log weights.

    Every rule is symmetric in each normal, so a likelihood is even in each standard deviation.
    """

    nodes: FloatArray
    log_weights: FloatArray


NO_EFFECTS = Rule(np.zeros((2, 1)), np.zeros(1))


def hermite_rule(n_nodes: int) -> Rule:
    """Return the product Gauss-Hermite rule without its corners, which have no weight."""
    x, w = np.polynomial.hermite_e.hermegauss(n_nodes)
    weights = np.outer(w, w).ravel() / w.sum() ** 2
    keep = weights > 1e-10
    nodes = np.reshape(np.meshgrid(x, x), (2, -1))
    return Rule(nodes[:, keep], np.log(weights[keep] / weights[keep].sum()))


def simulated_rule(n_draws: int, seed: int) -> Rule:
    """Return randomly shifted lattice points, mirrored into each quadrant, of unit variance."""
    n, shift = -(-n_draws // 4), np.random.default_rng(seed).random(2)
    k = np.arange(n)
    uniform = np.array([(k + shift[0]) / n, (k * (np.sqrt(5) - 1) / 2 + shift[1]) % 1])
    draws = ndtri((1 + uniform) / 2)
    draws /= np.sqrt(np.mean(draws**2, axis=1, keepdims=True))
    nodes = np.hstack([draws * [[i], [j]] for i in (1, -1) for j in (1, -1)])
    return Rule(nodes, np.full(4 * n, -np.log(4 * n)))


@dataclass(frozen=True)
class Lengths:
    """One distribution for each job.

    ``log_omega`` and ``pi`` are the indices without effects. ``effects`` is a rule whose nodes have
    been multiplied by the standard deviations.
    """

    log_omega: FloatArray
    pi: FloatArray
    entry: FloatArray
    effects: Rule = NO_EFFECTS

    def _map(self, function: Callable[..., FloatArray], values: FloatArray) -> FloatArray:
        """Join ``function(values, omega, pi, log_weights)`` over chunks; nodes are on axis 1."""
        nodes, log_weights = self.effects

        def run(start: int, stop: int) -> FloatArray:
            rows = slice(start, stop), None
            omega, pi = np.exp(self.log_omega[rows] + nodes[0]), self.pi[rows] + nodes[1]
            given = log_weights - log_survivor(self.entry[rows], omega, pi)
            return function(values[start:stop], omega, pi, given)

        return np.concatenate(map_chunks(run, len(self.pi), 1 + 32768 // len(log_weights)))

    def _curve(self, function: Callable[..., FloatArray], times: FloatArray) -> FloatArray:
        def mix(t: FloatArray, omega: FloatArray, pi: FloatArray, given: FloatArray) -> FloatArray:
            return np.column_stack(
                [normalise(given + function(column[:, None], omega, pi))[0] for column in t.T]
            )

        return self._map(mix, np.broadcast_to(times, (len(self.pi), times.shape[-1])))

    def log_survivor(self, times: FloatArray) -> FloatArray:
        """Return the log survivor at ``times`` after entry: shared, or a row for each job."""
        endless = np.isinf(times)
        values = self._curve(log_survivor, np.where(endless, 1.0, times))
        if endless.any():
            limit = self._curve(lambda _, omega, pi: log_never_ends(omega, pi), np.zeros(1))
            values = np.where(endless, limit, values)
        return values

    def hazard(self, times: FloatArray) -> FloatArray:
        """Return the rate at which the jobs that survive to finite ``times`` end."""
        positive = np.where(times > 0, times, 1.0)
        logs = self._curve(log_density, positive) - self.log_survivor(positive)
        return np.where(times > 0, np.exp(logs), 0.0)

    def outlasted_by(self, share: FloatArray) -> FloatArray:
        """Return the length that ``share`` of jobs exceed; infinite if that many never end."""

        def bisect(
            known: FloatArray, omega: FloatArray, pi: FloatArray, given: FloatArray
        ) -> FloatArray:
            target, entry = known.T
            # The bracket is for the logarithm of the time after entry, and halves to 3e-13.
            point, step = np.log(entry + omega.mean(axis=1) ** 2), 40.0
            for _ in range(48):
                t = (entry + np.exp(point))[:, None]
                above = normalise(given + log_survivor(t, omega, pi))[0] > target
                step /= 2
                point += np.where(above, step, -step)
            endless = normalise(given + log_never_ends(omega, pi))[0] >= target
            return np.where(endless, np.inf, entry + np.exp(point))

        return self._map(bisect, np.column_stack([np.log(share), self.entry]))
