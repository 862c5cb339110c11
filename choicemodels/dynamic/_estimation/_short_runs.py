"""Short runs of EM from many groupings of the units, to find a mixture's highest maxima.

A few iterations already rank starts well. All the runs share
one type's choice values, so they advance together as matrix products, in single precision. Later
rounds take the best runs so far and give one of their types to a new group of similar units, which
finds the small types that random groupings miss.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._partition import RIDGE, Grouper
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import BoolArray, FloatArray

# A step moves a type's choice values by no more than this, as a root mean square.
_LONGEST_STEP = 2.0
# Above this many numbers, the information is summed over a part of the cells.
_MOST_PRODUCTS = 2e7
# Two runs are at the same maximum if they give no more than this share of the units other types.
_SAME = 0.08
_N_PARENTS = 4


class Runs(NamedTuple):
    """Each run's parameters, its posterior of shape (types, units), and its log-likelihood."""

    theta: FloatArray
    posterior: FloatArray
    value: FloatArray

    def take(self, which: list[int] | np.ndarray) -> "Runs":
        return Runs(*(part[which] for part in self))


class ShortRuns:
    """EM for many mixtures at once. ``alike`` is the vector whose types all have one estimate."""

    def __init__(
        self, mixture: Mixture, linear: LinearValues, alike: FloatArray, free: BoolArray
    ) -> None:
        self.mixture = mixture
        self.alike = alike
        self.free = free
        types = mixture.types
        choices = mixture.choices
        # Values are measured from those at ``alike``, and features in their own spread.
        self.scale = mixture.box.scale
        features = linear.features.transpose(1, 0, 2)
        self.centre = alike[types.index[0]]
        offset = linear.offset.T + features @ self.centre
        features = (features - features.mean(axis=0)) * self.scale[types.index[0]]
        self.offset = np.maximum(offset - offset.max(axis=0), -1e4).astype(np.float32)[..., None]
        self.features = np.ascontiguousarray(features, np.float32)
        self.moments = np.tensordot(features, features, ([0, 1], [0, 1])) / offset.size

        chosen = choices.action * choices.n_cells + choices.cell
        ones = np.ones(len(chosen), np.float32)
        self.counts = sparse.csr_array(
            (ones, chosen, choices.starts), (choices.n_units, offset.size)
        )
        self.transposed = self.counts.T.tocsr()

        # The variance of the features is the sum over pairs of p_a p_b (z_a - z_b) (z_a - z_b)'.
        self.pairs = list(combinations(range(len(features)), 2))
        self.upper = np.triu_indices(features.shape[2])
        self.stride = (
            int(len(self.pairs) * choices.n_cells * len(self.upper[0]) / _MOST_PRODUCTS) + 1
        )
        some = self.features[:, :: self.stride]
        gaps = (some[a] - some[b] for a, b in self.pairs)
        self.products = [gap[:, self.upper[0]] * gap[:, self.upper[1]] for gap in gaps]
        held = ~free
        held[types.mixing_index] = True
        self.groups = mixture.box.holding(held).groups()

    def _probabilities(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return those of shape (actions, cells, runs * types), and each unit's log-likelihood."""
        index = self.mixture.types.index
        own = (theta[:, index] - self.centre) / self.scale[index]
        own = own.reshape(-1, index.shape[1]).astype(np.float32)
        values = (self.features.reshape(-1, own.shape[1]) @ own.T).reshape(
            *self.offset.shape[:2], -1
        )
        values += self.offset
        values -= values.max(axis=0)
        # Smaller probabilities would be slow to compute with.
        p = np.exp(np.maximum(values, np.float32(-30)))
        total = p.sum(axis=0)
        p /= total
        values -= np.log(total)
        return p, self.counts @ values.reshape(-1, len(own))

    def _information(self, p: FloatArray, mass: FloatArray) -> FloatArray:
        p = p[:, :: self.stride]
        weighted = p * (mass[:: self.stride] * self.stride)
        pairs = zip(self.pairs, self.products, strict=True)
        entries = np.sum([(weighted[a] * p[b]).T @ products for (a, b), products in pairs], axis=0)
        information = np.empty((len(entries), *self.moments.shape))
        information[:, *self.upper] = information[:, *self.upper[::-1]] = entries
        return information

    def _newton_step(self, theta: FloatArray, p: FloatArray, posterior: FloatArray) -> FloatArray:
        """Return one step on the types' weighted logits, with a weak pull towards ``alike``."""
        index = self.mixture.types.index
        weights = (posterior * self.mixture.weights).reshape(-1, posterior.shape[2])
        weights = np.ascontiguousarray(weights.T + 1e-8, np.float32)
        counts = (self.transposed @ weights).reshape(p.shape)
        mass = counts.sum(axis=0)
        counts -= p * mass
        slopes = counts.reshape(-1, p.shape[2]).T @ self.features.reshape(-1, index.shape[1])
        slopes = slopes.reshape(len(theta), *index.shape)
        information = self._information(p, mass).reshape(*slopes.shape, -1)

        gradient = -RIDGE * (theta - self.alike) / self.scale
        curvature = np.tile(RIDGE * np.eye(theta.shape[1]), (len(theta), 1, 1))
        for m, own in enumerate(index):
            gradient[:, own] += slopes[:, m]
            curvature[:, own[:, None], own] += information[:, m]
        groups = self.groups / self.scale[:, None]
        moves = np.linalg.solve(groups.T @ curvature @ groups, (gradient @ groups)[..., None])
        step = moves[..., 0] @ groups.T
        lengths = np.einsum("rmj,jk,rmk->rm", step[:, index], self.moments, step[:, index])
        longest = np.sqrt(lengths.max(axis=1, keepdims=True))
        return step * self.scale * (_LONGEST_STEP / np.maximum(longest, _LONGEST_STEP))

    def advance(self, theta: FloatArray, posterior: FloatArray, n_iter: int, held: int = 0) -> Runs:
        """Take EM iterations, in the first ``held`` of which the posterior stays as it is."""
        w = self.mixture.weights
        p = self._probabilities(theta)[0]
        for iteration in range(n_iter):
            theta = theta + self._newton_step(theta, p, posterior)
            p, by_unit = self._probabilities(theta)
            if iteration >= held:
                shares = np.maximum(posterior @ w / w.sum(), 1e-12)
                joint = by_unit.T.reshape(posterior.shape) + np.log(shares)[..., None]
                posterior, values = softmax(joint.swapaxes(0, 1))
                posterior = posterior.swapaxes(0, 1)
        return Runs(theta, posterior, values @ w)

    def from_groupings(self, posteriors: list[FloatArray]) -> Runs:
        """Start a run from each of some groupings of the units."""
        return self.advance(np.tile(self.alike, (len(posteriors), 1)), np.array(posteriors), 7, 2)

    def search(self, grouper: Grouper, n_runs: int, n_rounds: int, n_kept: int) -> Runs:
        """Return the best distinct maxima from ``n_runs`` runs, and as many in each later round."""
        kinds = ["kmeans" if k < 2 else "random" for k in range(n_runs)]
        best = self._best(self.from_groupings([grouper.partition(how) for how in kinds]), n_kept)
        for _ in range(n_rounds):
            parents = best.take(np.arange(n_runs) % min(len(best.value), _N_PARENTS))
            for theta, posterior in zip(parents.theta, parents.posterior, strict=True):
                self._mutate(theta, posterior, grouper)
            children = self.advance(parents.theta, parents.posterior, 6, 1)
            both = Runs(*map(np.concatenate, zip(best, children, strict=True)))
            best = self._best(both, n_kept)
        return best

    def _mutate(self, theta: FloatArray, posterior: FloatArray, grouper: Grouper) -> None:
        """Give one type to a new group, in place. It starts from the type that holds that group."""
        types = self.mixture.types
        members = grouper.neighbours()
        m = grouper.rng.integers(types.n)
        own = types.index[:, types.own]
        holder = posterior[:, members].sum(axis=1).argmax()
        theta[own[m]] = np.where(self.free[own[m]], theta[own[holder]], theta[own[m]])
        theta[:] = self.mixture.tied(theta)
        posterior += 1e-6
        posterior[m] = 0.0
        posterior *= np.where(members, 0.05, 1.0) / posterior.sum(axis=0)
        posterior[m] = 0.95 * members

    def _best(self, runs: Runs, n_kept: int) -> Runs:
        """Take the best distinct runs a little further, and return those that stay distinct."""
        leaders = self._distinct(runs, n_kept + 4)
        return self._distinct(self.advance(leaders.theta, leaders.posterior, 5), n_kept)

    def _distinct(self, runs: Runs, n_kept: int) -> Runs:
        w = self.mixture.weights / self.mixture.weights.sum()
        kept: list[int] = []
        for k in np.argsort(-np.nan_to_num(runs.value, nan=-np.inf)):
            # The share of the units that each type of this run has in common with each of another.
            overlaps = np.minimum(runs.posterior[k][:, None], runs.posterior[kept][:, None]) @ w
            if len(kept) < n_kept and (overlaps.max(axis=2).sum(axis=1) < 1 - _SAME).all():
                kept.append(k)
        return runs.take(kept)

    def starts(self, runs: Runs) -> list[FloatArray]:
        """Return each run's whole parameter vector, with its shares."""
        mixture = self.mixture
        return [
            mixture.tied(mixture.types.with_shares(theta, posterior @ mixture.weights, self.free))
            for theta, posterior in zip(runs.theta, runs.posterior, strict=True)
        ]
