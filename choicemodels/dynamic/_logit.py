"""One type's logit on grouped choices: what the E-step and the M-step are made of."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import FloatArray, IntArray


@dataclass(frozen=True)
class Choices:
    """Observed choices, sorted by unit. Choices made in the same situation share a cell.

    Unit ``i`` made those from ``starts[i]`` up to ``starts[i + 1]``. All arrays are int64.
    """

    starts: IntArray
    cell: IntArray
    action: IntArray
    n_cells: int

    @property
    def n_units(self) -> int:
        return len(self.starts) - 1

    def total(self, table: FloatArray) -> FloatArray:
        """Sum a table of shape (n_cells, n_actions) over each unit's choices."""
        return np.add.reduceat(table[self.cell, self.action], self.starts[:-1])

    def counts(self, weights: FloatArray, n_actions: int) -> FloatArray:
        """Return the weight on each action in each cell, given each unit's."""
        counts = np.zeros(n_actions * self.n_cells)
        chosen = self.action * self.n_cells + self.cell
        _spread(self.starts, chosen, np.ascontiguousarray(weights), counts)
        return counts.reshape(n_actions, -1)

    def mass(self, weights: FloatArray) -> FloatArray:
        """Return the weight in each cell, given each unit's."""
        mass = np.zeros(self.n_cells)
        _spread(self.starts, self.cell, np.ascontiguousarray(weights), mass)
        return mass


class Quadratic(NamedTuple):
    """A further term in each unit's log-likelihood: ``value + slope d - d' curvature d / 2``.

    Here ``d = theta - centre``. ``value`` and ``slope`` have a row for each unit, or are zero.
    """

    centre: FloatArray
    value: FloatArray | float
    slope: FloatArray | float
    curvature: FloatArray


class Index(NamedTuple):
    """One type's choice values, ``features @ theta + offset``, by cell and action.

    Both arrays are C-contiguous. An unavailable action has an offset of ``-inf``.
    """

    features: FloatArray
    offset: FloatArray
    extra: Quadratic | None = None


@kernel
def _spread(starts: IntArray, cell: IntArray, weights: FloatArray, mass: FloatArray) -> None:
    for i in range(len(weights)):
        for row in range(starts[i], starts[i + 1]):
            mass[cell[row]] += weights[i]


@kernel(fastmath={"contract", "reassoc"})
def _centre(features: FloatArray, p: FloatArray, out: FloatArray) -> None:
    n_cells, n_actions, n = features.shape
    for c in range(n_cells):
        for k in range(n):
            mean = 0.0
            for a in range(n_actions):
                mean += p[a, c] * features[c, a, k]
            for a in range(n_actions):
                out[c, a, k] = features[c, a, k] - mean


@kernel
def _by_unit(
    starts: IntArray,
    cell: IntArray,
    action: IntArray,
    log_p: FloatArray,
    centred: FloatArray,
    values: FloatArray,
    scores: FloatArray,
) -> None:
    for i in range(len(values)):
        for row in range(starts[i], starts[i + 1]):
            c, a = cell[row], action[row]
            values[i] += log_p[a, c]
            for k in range(scores.shape[1]):
                scores[i, k] += centred[c, a, k]


def softmax(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return logit probabilities over the first axis, and the log of the sum of exponentials."""
    top = values.max(axis=0)
    p = values - top
    np.exp(p, out=p)
    total = p.sum(axis=0)
    p /= total
    top += np.log(total)
    return p, top


class Logit:
    """An `Index` at one parameter vector: each unit's log-likelihood and its gradient."""

    def __init__(self, choices: Choices, index: Index, theta: FloatArray) -> None:
        self.choices, self.extra = choices, index.extra
        n = len(theta)
        values = (index.features.reshape(-1, n) @ theta).reshape(index.offset.shape)
        values = np.add(values.T, index.offset.T, order="C")
        self.p, surplus = softmax(values)
        values -= surplus
        self.centred = np.empty(index.features.shape)
        _centre(index.features, self.p, self.centred)
        self.values, self.scores = np.zeros(choices.n_units), np.zeros((choices.n_units, n))
        where = (choices.starts, choices.cell, choices.action)
        _by_unit(*where, values, self.centred, self.values, self.scores)
        if (extra := index.extra) is not None:
            d = theta - extra.centre
            self.values += extra.value + np.sum(extra.slope * d, -1) - d @ extra.curvature @ d / 2
            self.scores += extra.slope - extra.curvature @ d

    def products(self, weights: FloatArray) -> FloatArray:
        """Return the weighted sum of the outer products of the single choices' scores."""
        counts = self.choices.counts(weights, len(self.p)).T.reshape(-1, 1)
        centred = self.centred.reshape(len(counts), -1)
        total = centred.T @ (centred * counts)
        if self.extra is not None and isinstance(slope := self.extra.slope, np.ndarray):
            total += (slope.T * weights) @ slope
        return total

    def information(self, weights: FloatArray) -> FloatArray:
        """Return minus the Hessian of the weighted sum over units."""
        mass = (self.p * self.choices.mass(weights)).T.reshape(-1, 1)
        centred = self.centred.reshape(len(mass), -1)
        total = np.zeros(2 * centred.shape[1:])
        for start in range(0, len(mass), 4096):
            block = centred[start : start + 4096]
            total += block.T @ (block * mass[start : start + 4096])
        return total if self.extra is None else total + weights.sum() * self.extra.curvature
