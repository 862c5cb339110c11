"""The plain model's log-likelihood with exact second derivatives, summed by compiled loops."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._ss._fit import _kernels as kernels
from choicemodels.piecewise._ss._model._decisions import WIDE_OMEGA, gap_nodes, posterior_of_nodes
from choicemodels.piecewise._ss._model._kernels import room_for_nodes
from choicemodels.piecewise._ss._model._rule import Rows, Rule

Parts = tuple[bool, bool]
"""Whether to include the regression of the target, and the probit of adjusting."""

EVERYTHING = (True, True)
REGRESSION = (True, False)
PROBITS = (False, True)

Fill = Callable[[FloatArray, slice, FloatArray], None]
"""``fill(theta, part, out)`` writes the terms of some rows, as the kernels lay them out."""


@dataclass(frozen=True)
class Terms:
    """A log-likelihood of some rows, evaluated ``chunk`` rows at a time."""

    rows: Rows
    fill: Fill
    chunk: int

    def _map(
        self, theta: FloatArray, use: Callable[[slice, FloatArray], FloatArray], hessian: bool
    ) -> list[FloatArray]:
        def run(start: int, stop: int) -> FloatArray:
            terms = np.empty((kernels.SIZE if hessian else 1, kernels.SIZE, stop - start))
            self.fill(theta, slice(start, stop), terms)
            return use(slice(start, stop), terms)

        return map_chunks(run, len(self.rows.lag), self.chunk)

    def scores(self, theta: FloatArray) -> FloatArray:
        """Return each row's value and then its gradient."""
        parts = self._map(theta, lambda part, terms: self.rows.by_parameter(terms[0], part), False)
        return np.vstack([np.empty((0, len(theta) + 1)), *parts])

    def total(self, theta: FloatArray, weights: FloatArray, hessian: bool = True) -> FloatArray:
        """Return the weighted sums as one matrix, which `unpack` reads."""
        rows = self.rows
        shape = len(theta) + 1, len(theta) + 1

        def add_up(part: slice, terms: FloatArray) -> FloatArray:
            out = np.zeros(shape)
            where = rows.columns, part.start, rows.column_of, rows.slot_of
            kernels.sum_terms(terms, weights[part], *where, out)
            return out

        return sum(self._map(theta, add_up, hessian), np.zeros(shape))


def inaction(rows: Rows) -> Terms:
    """Return the log probability that these rows do not adjust."""

    def fill(theta: FloatArray, part: slice, out: FloatArray) -> None:
        rule = rows.rule(theta)
        indices = rows.excess(theta, part), rows.bands(theta, part)
        if rule.omega > WIDE_OMEGA:
            _inaction_over_gaps(rule, *indices, out)
        else:
            work = kernels.room_for_terms(), room_for_nodes()
            kernels.inaction_terms(*indices, *rule.shocks, *work, out)

    return Terms(rows, fill, 400)


def _inaction_over_gaps(rule: Rule, excess: FloatArray, bands: FloatArray, out: FloatArray) -> None:
    """Write the terms of inaction from those given the gap.

    The gradient is their posterior mean, and the Hessian its posterior mean plus their variance.
    """
    for part, gap, weights in gap_nodes(rule, excess):
        gaps = gap.ravel()
        given = np.zeros((kernels.SIZE, kernels.SIZE, gap.size))
        indices = np.tile(excess[part], len(gap)), np.tile(bands[:, part], len(gap))
        known = gaps, np.log(np.abs(gaps)), np.arange(gap.size + 1)
        work = kernels.room_for_terms()
        kernels.complete_terms(*known, *indices, *rule.shocks, -1.0, EVERYTHING, work, given)
        given = given.reshape(kernels.SIZE, kernels.SIZE, *gap.shape)
        with np.errstate(all="ignore"):
            value, shares = posterior_of_nodes(given[0, 0], weights)
            means = np.einsum("ijkn,kn->ijn", given, shares)
            centred = given[0, 1:] - means[0, 1:, None]
            means[1:, 1:] += np.einsum("ikn,jkn->ijn", centred * shares, centred)
        means[0, 0] = value
        out[:, :, part] = means[: len(out)]


def complete(
    rows: Rows, gaps: FloatArray, first: IntArray, sign: float, parts: Parts = EVERYTHING
) -> Terms:
    """Return the log-likelihood given the targets; arguments as in `complete_terms`."""
    logs = np.log(np.abs(gaps) + 1e-300)

    def fill(theta: FloatArray, part: slice, out: FloatArray) -> None:
        starts = first[part.start : part.stop + 1]
        indices = rows.excess(theta, part), rows.bands(theta, part)
        shocks = rows.rule(theta).shocks
        work = kernels.room_for_terms()
        kernels.complete_terms(gaps, logs, starts, *indices, *shocks, sign, parts, work, out)

    return Terms(rows, fill, 6000)


def unpack(total: FloatArray) -> Derivatives:
    """Read the value, gradient and curvature from the sums of terms."""
    return Derivatives(float(total[0, 0]), total[0, 1:], -total[1:, 1:], exact=True)
