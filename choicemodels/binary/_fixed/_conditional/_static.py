"""The static model's likelihood, conditional on each outcome's total.

These are (4) and (5) of Honoré, Hu, Kyriazidou and Weidner (2022). A history's probability is its
weight ``exp(sum of y1 z1 + y2 z2 + y1 y2 rho)`` over that of all histories with the same totals, so
the effects cancel. With one outcome it is the conditional logit.
"""

from functools import cached_property

import numpy as np

from choicemodels.binary._fixed._conditional._fourier import invert_totals
from choicemodels.binary._fixed._conditional._kernels import static_conditional, static_work
from choicemodels.binary._fixed._sample import FixedEffectsSample
from choicemodels.binary._model._cells import BETAS, outcomes_of
from choicemodels.binary._model._histories import Evaluation, Histories
from choicemodels.core._checks import check_memory
from choicemodels.numerics._threads import map_chunks, map_threads
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# From this many steps of the recursion, a history is quicker by Fourier inversion.
_LONG_RECURSION = 60_000


class StaticSample(FixedEffectsSample):
    """A panel without lags, and with an effect for each outcome."""

    @cached_property
    def informative(self) -> BoolArray:
        """Whether each history's conditional likelihood depends on the parameters."""
        histories = self.histories
        return (
            histories.sums(histories.cell != histories.cell[histories.starts[histories.owner]]) > 0
        )

    @cached_property
    def _movers(self) -> "_Movers":
        x = self.histories.covariates
        rows = self.informative[self.histories.owner]
        blocks = [self.within(x.x1)[rows], self.within(x.x2)[rows], x.x_rho[rows]]
        return _Movers(self.histories.take(np.flatnonzero(self.informative)), blocks)

    def evaluate(self, theta: FloatArray, weights: FloatArray) -> Evaluation:
        return self.evaluate_with_cells(theta, weights)[0]

    def evaluate_with_cells(
        self, theta: FloatArray, weights: FloatArray
    ) -> tuple[Evaluation, FloatArray]:
        """Return also the cells' probabilities, given the totals, in the informative rows."""
        coefficients = [theta[self.where[block]] for block in (*BETAS, "rho")]
        moving, expected = self._movers.evaluate(coefficients, weights[self.informative])
        values = np.zeros(len(weights))
        values[self.informative] = moving.values
        scores = np.zeros((len(weights), len(theta)))
        scores[self.informative] = moving.scores
        return Evaluation(values, scores, moving.information), expected


class _Movers:
    """The histories that change state, with the covariates of ``z1``, ``z2`` and rho."""

    def __init__(self, histories: Histories, blocks: list[FloatArray]) -> None:
        self.histories = histories
        self.design = np.ascontiguousarray(np.hstack(blocks))
        self.edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
        lengths = histories.lengths
        totals = np.stack([histories.sums(y) for y in outcomes_of(histories.cell)])
        self.totals = totals.astype(np.intp)
        # The recursion visits each pair of counts from which the totals can still be reached, and
        # first fills a table of all the counts, at about a tenth of the cost for each.
        widths = np.minimum(totals, lengths - totals) + 1
        entries = lengths * (totals + 2).prod(axis=0)
        steps = lengths * widths.prod(axis=0) + entries / 10
        self.is_long = (steps > _LONG_RECURSION) & (widths > 1).all(axis=0)
        self.table_bytes = 40.0 * entries

    def evaluate(
        self, coefficients: list[FloatArray], weights: FloatArray
    ) -> tuple[Evaluation, FloatArray]:
        histories = self.histories
        blocks = np.split(self.design, self.edges[1:-1], axis=1)
        index = np.column_stack([x @ beta for x, beta in zip(blocks, coefficients, strict=True)])
        size = self.design.shape[1]
        values = np.empty(len(histories))
        scores = np.empty((len(histories), size))
        expected = np.empty((len(index), 4))

        def recurse(first: int, stop: int) -> FloatArray:
            mine = slice(first, stop)
            largest = self.table_bytes[mine].max()
            check_memory(largest, "The conditional likelihood", "Split the longest units.")
            data = (histories.starts[first : stop + 1], histories.cell, index, self.design)
            information = np.zeros((size, size))
            results = (values[mine], scores[mine], information, expected)
            work = static_work(histories.lengths[mine], self.totals[:, mine], size)
            static_conditional(*data, self.edges, weights[mine], *results, *work)
            return information

        def invert(i: int) -> FloatArray:
            rows = slice(*histories.starts[i : i + 2])
            found = invert_totals(index[rows], histories.cell[rows], self.design[rows], self.edges)
            if found is None:
                return recurse(i, i + 1)
            values[i], scores[i], information, expected[rows] = found
            return weights[i] * information

        def chunk(first: int, stop: int) -> FloatArray:
            runs = _runs(~self.is_long[first:stop]) + first
            return sum((recurse(*run) for run in runs), np.zeros((size, size)))

        parts = map_chunks(chunk, len(histories), 2048)
        parts += map_threads(invert, np.flatnonzero(self.is_long).tolist())
        information = sum(parts, np.zeros((size, size)))
        return Evaluation(values, scores, (information + information.T) / 2), expected


def _runs(marked: BoolArray) -> IntArray:
    """Return a row with the start and the end of each run of marks."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
