"""The likelihood under random effects, with a quadrature that checks its own accuracy.

A history's likelihood is the integral over its effects of the product of its rows' probabilities.
Each history gets the first rule that agrees with the next finer one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from choicemodels.binary._model._cells import NEVER
from choicemodels.binary._model._effects import posterior_modes
from choicemodels.binary._model._histories import (
    Evaluation,
    Histories,
    HistorySample,
    representatives,
)
from choicemodels.binary._random._quadrature import FIRST_RULE, N_RULES, Batch, Posterior, rule
from choicemodels.core._design import gram
from choicemodels.core._panel import Panel
from choicemodels.core._warnings import warn
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._types import FloatArray, IntArray

R = TypeVar("R")

# Two rules agree if a history's log-likelihood differs by less than this.
TOLERANCE = 3e-6
# Where the finest rule leaves more doubt than this, the user is told.
INEXACT = 1e-3
# The correlation is shrunk by this factor, which keeps the root's derivatives finite at -1 and 1.
_INSIDE = 1 - 5e-7
_VALUES_AT_ONCE = 2**16


def effect_root(spread: FloatArray) -> FloatArray:
    """Return the lower triangular root of the effects' covariance, from ``sd_1, sd_2, corr``."""
    if len(spread) == 1:
        return np.array([[spread[0]], [0.0]])
    sd_1, sd_2, corr = spread
    cosine = _INSIDE * corr
    return np.array([[sd_1, 0.0], [sd_2 * cosine, sd_2 * np.sqrt(1 - cosine**2)]])


def _root_derivatives(spread: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the first and second derivatives of the root's entries, which are the first axis."""
    if len(spread) == 1:
        return np.ones((1, 1)), np.zeros((1, 1, 1))
    _, sd_2, corr = spread
    cosine = _INSIDE * corr
    sine = np.sqrt(1 - cosine**2)
    turn = _INSIDE * np.array([0.0, 1.0, -cosine / sine])
    first = np.column_stack([[1.0, 0.0, 0.0], [0.0, cosine, sine], sd_2 * turn])
    second = np.zeros((3, 3, 3))
    second[:, 1, 2] = second[:, 2, 1] = turn
    second[2, 2, 2] = -sd_2 * _INSIDE**2 / sine**3
    return first, second


@dataclass(frozen=True)
class Equation:
    """The covariates of one index, a row for each of the histories', and their places in theta."""

    design: FloatArray
    positions: IntArray


@dataclass(frozen=True)
class Nodes:
    """Where the quadrature of some histories evaluates their probabilities.

    Attributes
    ----------
    chosen : ndarray
        The histories. The other arrays have an entry for each of these.
    levels, modes, scales : ndarray
        As in `Batch`.
    """

    chosen: IntArray
    levels: IntArray
    modes: FloatArray
    scales: FloatArray

    def take(self, some: IntArray) -> "Nodes":
        """Return those of some of the histories."""
        return Nodes(self.chosen[some], self.levels[some], self.modes[some], self.scales[some])


@dataclass(frozen=True)
class CheckedNodes:
    """Nodes that are accurate enough, each history's value by the next finer rule, and the gap."""

    nodes: Nodes
    values: FloatArray
    errors: FloatArray


class RandomEffectsSample(HistorySample):
    """A panel whose units have normal effects.

    Parameters
    ----------
    units, panel
        The data.
    equations : callable
        Returns the `Equation` of each index for some histories: that of ``z1`` for one outcome, and
        those of ``z1``, ``z2`` and rho for two.
    spread : ndarray
        The positions in ``theta`` of the effects' standard deviations and their correlation.
    """

    def __init__(
        self,
        units: Histories,
        panel: Panel,
        equations: Callable[[Histories, IntArray], list[Equation]],
        spread: IntArray,
    ) -> None:
        super().__init__(units, panel)
        self.equations = equations(self.histories, representatives(self.kind))
        self.spread = spread
        self.n_shocks = units.covariates.n_outcomes
        # Where each of a posterior's derivatives belongs in theta.
        self._order = np.concatenate([*(equation.positions for equation in self.equations), spread])
        self._checked: dict[bytes, CheckedNodes] = {}

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        w = self.by_kind(weights)[self.histories.owner]
        result = {}
        for name, equation in zip(
            ("equation_1", "equation_2", "rho"), self.equations, strict=False
        ):
            order = np.argsort(equation.positions)
            result[name] = gram(equation.design, w / w.sum())[np.ix_(order, order)]
        return result

    def _index(self, theta: FloatArray, rows: IntArray) -> tuple[FloatArray, list[FloatArray]]:
        """Return the index of a table of rows with the effects at their means, and its designs."""
        designs = [equation.design[rows] for equation in self.equations]
        index = np.zeros((3, *rows.shape))
        index[1] = NEVER
        for row, design, equation in zip(index, designs, self.equations, strict=False):
            row[:] = design @ theta[equation.positions]
        return index, designs

    def _map(
        self, function: Callable[[IntArray, IntArray], R], chosen: IntArray, levels: IntArray
    ) -> list[R]:
        """Call ``function(places in chosen, table of rows)`` on batches of one length and rule."""
        lengths = self.histories.lengths[chosen]
        key = lengths * N_RULES + levels
        order = np.argsort(key, kind="stable")
        batches = []
        for group in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
            n_nodes = len(rule(levels[group[0]], self.n_shocks)[1])
            size = max(_VALUES_AT_ONCE // ((lengths[group[0]] + 3) * (n_nodes + 3)), 1)
            batches += [group[first : first + size] for first in range(0, len(group), size)]

        def run(some: IntArray) -> R:
            rows = self.histories.starts[chosen[some], None] + np.arange(lengths[some[0]])
            with np.errstate(all="ignore"):
                return function(some, rows)

        return map_threads(run, batches)

    def adapt(self, theta: FloatArray, chosen: IntArray, levels: IntArray) -> Nodes:
        """Centre and scale the rules on the histories' posteriors."""
        root = effect_root(theta[self.spread])
        modes = np.empty((len(chosen), self.n_shocks))
        curvatures = np.empty((len(chosen), self.n_shocks, self.n_shocks))

        def fill(some: IntArray, rows: IntArray) -> None:
            index = self._index(theta, rows)[0]
            modes[some], curvatures[some] = posterior_modes(index, self.histories.cell[rows], root)

        self._map(fill, chosen, np.zeros_like(levels))
        return Nodes(chosen, levels, modes, np.linalg.cholesky(np.linalg.inv(curvatures)))

    def _posterior(
        self, theta: FloatArray, nodes: Nodes, rows: IntArray
    ) -> tuple[Posterior, list[FloatArray]]:
        index, designs = self._index(theta, rows)
        batch = Batch(index, self.histories.cell[rows], nodes.modes, nodes.scales, nodes.levels[0])
        return Posterior(batch, effect_root(theta[self.spread])), designs

    def _values(self, theta: FloatArray, nodes: Nodes) -> FloatArray:
        values = np.empty(len(nodes.chosen))

        def fill(some: IntArray, rows: IntArray) -> None:
            values[some] = self._posterior(theta, nodes.take(some), rows)[0].values

        self._map(fill, nodes.chosen, nodes.levels)
        return values

    def check(self, theta: FloatArray) -> CheckedNodes:
        """Raise each history's rule until the next one agrees with it."""
        if theta.tobytes() in self._checked:
            return self._checked[theta.tobytes()]
        n = len(self.histories)
        first = FIRST_RULE[self.n_shocks]
        nodes = self.adapt(theta, np.arange(n), np.full(n, first))
        values = self._values(theta, nodes)
        errors = np.full(n, np.inf)
        doubtful = np.arange(n)
        for level in range(first + 1, N_RULES):
            finer = replace(nodes.take(doubtful), levels=np.full(len(doubtful), level))
            better = self._values(theta, finer)
            # The error changes sign now and then, so a small gap after a large one may be chance.
            gap = np.abs(better - values[doubtful])
            before = np.nan_to_num(errors[doubtful], posinf=0.0)
            values[doubtful] = better
            errors[doubtful] = gap
            doubtful = doubtful[np.maximum(gap, before / 300) > TOLERANCE]
            nodes.levels[doubtful] = level
            if not len(doubtful):
                break
        self._checked = {theta.tobytes(): CheckedNodes(nodes, values, errors)}
        return self._checked[theta.tobytes()]

    def evaluate_at(self, theta: FloatArray, nodes: Nodes, weights: FloatArray) -> Evaluation:
        """Evaluate the histories of some nodes, given a weight for each of them."""
        values = np.empty(len(weights))
        scores = np.empty((len(weights), len(theta)))

        def fill(some: IntArray, rows: IntArray) -> FloatArray:
            posterior, designs = self._posterior(theta, nodes.take(some), rows)
            values[some], scores[some], information = posterior.derivatives(designs, weights[some])
            return information

        information = np.sum(self._map(fill, nodes.chosen, nodes.levels), axis=0)

        # The chain rule from the root's entries, which come last, to the sds and the correlation.
        last = slice(-len(self.spread), None)
        first, second = _root_derivatives(theta[self.spread])
        chain = np.eye(len(theta))
        chain[last, last] = first
        information = chain.T @ information @ chain
        information[last, last] -= np.tensordot(weights @ scores[:, last], second, 1)
        scores[:, last] = scores[:, last] @ first
        back = np.argsort(self._order)
        information = information[np.ix_(back, back)]
        return Evaluation(values, scores[:, back], (information + information.T) / 2)

    def derivatives_at(self, theta: FloatArray, nodes: Nodes, weights: FloatArray) -> Derivatives:
        """Return the weighted sums of `evaluate_at`."""
        values, scores, information = self.evaluate_at(theta, nodes, weights)
        return Derivatives(float(weights @ values), weights @ scores, information, True)

    def evaluate(self, theta: FloatArray, weights: FloatArray) -> Evaluation:
        checked = self.check(theta)
        return self.evaluate_at(theta, checked.nodes, weights)._replace(values=checked.values)

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        checked = self.check(theta)
        if (error := checked.errors.max()) > INEXACT:
            warn(
                "The effects are too large for the quadrature: a unit's log-likelihood may be off "
                f"by {error:.1g}. Use smaller values of effect_sd.",
                UserWarning,
            )
        return checked.values[self.kind]
