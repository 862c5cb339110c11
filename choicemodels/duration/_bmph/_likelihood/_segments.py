"""One hazard's integrals over its spans, as sums over *segments* in which nothing jumps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from choicemodels.duration._bmph._hazards import Hazard, first_interval, last_interval
from choicemodels.duration._bmph._likelihood import _kernels as kernels
from choicemodels.duration._bmph._likelihood._cells import EMPTY, Cells
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

LOG_CAP = 200.0
"""Beyond this log hazard every probability is zero or one, and squares must not overflow."""


class BaselineTable(NamedTuple):
    """The baseline's log integral or rate in each distinct stretch, and its two derivatives."""

    log: FloatArray
    slope: FloatArray
    bend: FloatArray


class Masses(NamedTuple):
    """The segments of some rows at given parameters; ``mass`` is each one's integral or rate."""

    row: IntArray
    span: IntArray
    stretch: IntArray
    mass: FloatArray
    table: BaselineTable
    x: FloatArray
    z: FloatArray


def cut(
    low: FloatArray, high: FloatArray, ends: FloatArray
) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """Cut stretches of time at ``ends``; return each part's parent, interval and limits."""
    last = last_interval(ends, high)
    first = np.minimum(first_interval(ends, low), last)
    parent = np.repeat(np.arange(len(low)), last - first + 1)
    stops = np.cumsum(last - first + 1)
    interval = np.arange(len(parent)) - (stops - 1 - last)[parent]
    new_low = ends[interval - 1]
    new_high = ends[interval]
    new_low[stops - 1 - last + first] = low
    new_high[stops - 1] = high
    return parent, interval, new_low, new_high


@dataclass(frozen=True)
class Segments:
    """The segments of one hazard, in the order of the rows of some `Cells`.

    Attributes
    ----------
    row, span : ndarray
        Where each segment belongs.
    x, z : ndarray
        The constant covariates by row, and the varying ones by segment. A spillover counts as a
        varying one that is 1 after the other spell's end.
    stretch : ndarray
        Each segment's position among the distinct stretches of the hazard's clock.
    piece, low, high : ndarray
        Those stretches, in log time. The first ``len(low)`` have a length; the rest are instants.
    """

    hazard: Hazard
    row: IntArray
    span: IntArray
    x: FloatArray
    z: FloatArray
    stretch: IntArray
    piece: IntArray
    low: FloatArray
    high: FloatArray

    def table(self, theta: FloatArray, derive: bool) -> BaselineTable:
        """Evaluate the baseline at the hazard's parameters."""
        baseline = self.hazard.baseline
        values = self.hazard.split(theta).baseline
        n = len(self.low)
        high, instants = self.high[:n], self.high[n:]
        table = np.zeros((3, len(self.high)))
        with np.errstate(all="ignore"):
            table[0, :n] = baseline.log_growth(values, self.piece[:n], self.low, high)
            if derive:
                table[1, :n], table[2, :n] = baseline.growth_slopes(values, self.low, high)
            if len(instants):
                table[0, n:] = baseline.log_rate(values, self.piece[n:], instants)
                table[1, n:], table[2, n:] = baseline.rate_slopes(values, instants)
        return BaselineTable(*table)

    def masses(self, theta: FloatArray, table: BaselineTable, rows: slice) -> Masses:
        """Return the segments of consecutive rows, which are numbered from zero."""
        _, constant, varying, _ = self.hazard.blocks
        own = slice(*self.row.searchsorted((rows.start, rows.stop)))
        row = self.row[own] - rows.start
        stretch = self.stretch[own]
        x, z = self.x[rows], self.z[own]
        index = table.log.take(stretch)
        index += (x @ theta[constant]).take(row)
        if z.shape[1]:
            index += z @ theta[varying.start :]
        mass = np.exp(np.minimum(index, LOG_CAP, out=index), out=index)
        return Masses(row, self.span[own], stretch, mass, table, x, z)

    def integrate(self, masses: Masses, q: FloatArray, gradients: FloatArray) -> None:
        """Add the integrals to ``q``, and put the gradients of their logs in ``gradients``."""
        row, span, stretch, mass, table, x, z = masses
        n_base = self.hazard.baseline.size
        kernels.integrate(
            row, span, stretch, mass, self.piece, table.slope, x, z, n_base, q, gradients
        )

    def curvature(
        self, masses: Masses, rates: FloatArray, scores: FloatArray, weights: FloatArray
    ) -> FloatArray:
        """Return the upper triangle of ``sum dl/dq d2q``; ``rates`` is ``dl/dq`` times weights."""
        base, constant, varying, _ = self.hazard.blocks
        varying = slice(varying.start, None)
        n_base = base.stop
        total = np.zeros((self.hazard.size, self.hazard.size))
        # A constant covariate multiplies every segment of its row alike.
        total[constant] = (masses.x.T * weights) @ scores
        total[:, constant] = total[constant].T
        pull = rates.take(masses.row * rates.shape[1] + masses.span) * masses.mass
        pulled = masses.z.T * pull
        total[varying, varying] = pulled @ masses.z
        if n_base == 1:
            slope = masses.table.slope.take(masses.stretch)
            total[base, base] = pull @ (slope**2 + masses.table.bend.take(masses.stretch))
            total[base, varying] = pulled @ slope
        elif n_base:
            # Several baseline parameters are the levels of pieces, each with a slope of one.
            total[base, base] = np.diag(weights @ scores[:, base])
            piece = self.piece.take(masses.stretch)
            for c, values in enumerate(pulled):
                total[base, varying.start + c] = np.bincount(piece, values, n_base)
        return total


def make_segments(
    hazard: Hazard,
    cells: Cells,
    spans: slice,
    couple: IntArray | None = None,
    switch: FloatArray | None = None,
) -> Segments:
    """Cut a hazard's spans wherever a covariate or the baseline jumps.

    ``couple`` is each row's couple, if rows are not couples. ``switch`` is the calendar time in
    each row from which the spillover applies.
    """
    row, span = np.nonzero(cells.stop[:, spans] != EMPTY)
    # The sum is contiguous, unlike what `nonzero` returns, so the kernel has one signature.
    span = span + spans.start
    low, high = cells.start[row, span], cells.stop[row, span]
    instant = low == high
    period = np.zeros(len(row), int)
    after = np.zeros(len(row), bool)

    def inherit(parent: IntArray | BoolArray) -> None:
        nonlocal row, span, instant, period, after
        row, span, instant, period, after = (a[parent] for a in (row, span, instant, period, after))

    if hazard.z.shape[2]:
        parent, interval, low, high = cut(low, high, hazard.ends)
        inherit(parent)
        period = interval
    if switch is not None:
        parent, low, high = _cut_at(low, high, switch[row])
        inherit(parent)
        after = high > switch[row]
    if hazard.origin is not None:
        origin = hazard.origin[row if couple is None else couple[row]]
        low = np.maximum(low + origin, 0.0)
        high = high + origin
    piece = np.zeros(len(row), int)
    if hazard.z.shape[2] and hazard.origin is None and len(hazard.baseline.breaks):
        # Without entry, the baseline's pieces are the covariates' periods.
        piece = period
    elif len(hazard.baseline.breaks):
        parent, piece, low, high = cut(low, high, hazard.baseline.breaks)
        inherit(parent)
    with np.errstate(divide="ignore"):
        low, high = np.log(low), np.log(high)
    if not (kept := instant | (low < high)).all():
        inherit(kept)
        piece, low, high = piece[kept], low[kept], high[kept]

    z: FloatArray = np.zeros((len(row), 0))
    if hazard.z.shape[2]:
        place = (row if couple is None else couple[row]) * len(hazard.ends) + period
        z = hazard.z.reshape(-1, hazard.z.shape[2]).take(place, axis=0)
    if hazard.spillover:
        z = np.column_stack([z, after])
    stretch, examples = _distinct_stretches(low, high, instant)
    lengthy = examples[~instant[examples]]
    x = hazard.x if couple is None else hazard.x[couple]
    return Segments(hazard, row, span, x, z, stretch, piece[examples], low[lengthy], high[examples])


def _cut_at(
    low: FloatArray, high: FloatArray, at: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Cut each stretch at a time of its own; return each part's parent and limits."""
    inside = (low < at) & (at < high)
    parent = np.repeat(np.arange(len(low)), 1 + inside)
    second = np.cumsum(1 + inside)[inside] - 1
    low, high = low[parent], high[parent]
    low[second] = high[second - 1] = at[inside]
    return parent, low, high


def _distinct_stretches(
    low: FloatArray, high: FloatArray, instant: BoolArray
) -> tuple[IntArray, IntArray]:
    """Return each segment's stretch, and a segment for each stretch, with the instants last.

    Grouped times have few distinct stretches, so that the baseline costs almost nothing.
    """
    code = np.arange(len(low))
    examples = code
    if len(low) > 2000 and len(pd.unique(high[:2000])) < 200:
        # A small table suits the few values, where pandas would size it for all the segments.
        ends, distinct = pd.factorize(high, size_hint=512)
        pairs = pd.factorize(low, size_hint=512)[0] * len(distinct) + ends
        code, distinct = pd.factorize(pairs, size_hint=512)
        examples = np.empty(len(distinct), int)
        examples[code] = np.arange(len(low))
    last = instant[examples]
    order = np.append(np.flatnonzero(~last), np.flatnonzero(last))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order))
    return rank[code], examples[order]
