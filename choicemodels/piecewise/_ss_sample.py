"""The likelihood of the (S, s) model.

An adjuster shows its target, and contributes a normal density times a probit. A unit that stays
contributes the probability that its target is within its band, an integral over the band's shock.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from choicemodels.core._problem import Sample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise import _ss_kernels as kernels

Parts = tuple[bool, bool]
"""Whether to include the regression of the target, and the probit of adjusting."""

EVERYTHING, REGRESSION, PROBITS = (True, True), (True, False), (False, True)

Fill = Callable[[FloatArray, slice, FloatArray], None]
"""``fill(theta, rows, out)`` writes the terms of some units, as `_ss_kernels` lays them out."""


class Units:
    """Some units' initial stocks and covariates, and where each parameter enters.

    The parameters are ``beta``, ``gamma_lower``, ``gamma_upper``, ``sigma``, ``omega``, ``rho``,
    without the coefficients of a threshold that ``sides`` leaves out.
    """

    def __init__(self, x: FloatArray, z: FloatArray, lag: FloatArray, sides: str) -> None:
        self.lag = lag
        self.columns = np.empty((1 + x.shape[1] + z.shape[1], len(lag)))
        self._x, self._z = slice(1, 1 + x.shape[1]), slice(1 + x.shape[1], None)
        self.columns[0], self.columns[self._x], self.columns[self._z] = 1.0, x.T, z.T
        numbered = np.arange(len(self.columns))
        blocks = {0: numbered[:1], kernels.MEAN: numbered[self._x]}
        if sides != "upper":
            blocks[kernels.LOWER] = numbered[self._z]
        if sides != "lower":
            blocks[kernels.UPPER] = numbered[self._z]
        blocks |= dict.fromkeys((kernels.SIGMA, kernels.OMEGA, kernels.RHO), numbered[:1])
        self.column_of = np.concatenate(list(blocks.values()))
        self.slot_of = np.repeat(list(blocks), [len(block) for block in blocks.values()])
        self.slots = self.slot_of[1:]
        self._of = {slot: np.flatnonzero(self.slots == slot) for slot in blocks}

    @property
    def x(self) -> FloatArray:
        """The target's covariates, with a column for each unit."""
        return self.columns[self._x]

    def excess(self, theta: FloatArray, rows: slice = slice(None)) -> FloatArray:
        """Return the stock less the mean target."""
        return self.lag[rows] - theta[self._of[kernels.MEAN]] @ self.x[:, rows]

    def indices(
        self, theta: FloatArray, rows: slice = slice(None)
    ) -> tuple[FloatArray, FloatArray]:
        """Return `excess`, and the logs of the two median band widths."""
        excess = self.excess(theta, rows)
        bands = np.full((2, len(excess)), np.inf)
        for side, slot in enumerate((kernels.LOWER, kernels.UPPER)):
            if slot in self._of:
                bands[side] = theta[self._of[slot]] @ self.columns[self._z, rows]
        return excess, bands

    def inaction(self, *, differentiate: bool = True) -> "Terms":
        """Return the log probability that these units do not adjust."""

        def fill(theta: FloatArray, rows: slice, out: FloatArray) -> None:
            kernels.inaction_terms(*self.indices(theta, rows), *theta[-3:], differentiate, out)

        return Terms(self, fill, 400)

    def complete(
        self, gaps: FloatArray, first: IntArray, sign: float, parts: Parts = EVERYTHING
    ) -> "Terms":
        """Return the log-likelihood given the targets; arguments as in `complete_terms`."""
        logs = np.log(np.abs(gaps) + 1e-300)

        def fill(theta: FloatArray, rows: slice, out: FloatArray) -> None:
            starts, indices = first[rows.start : rows.stop + 1], self.indices(theta, rows)
            kernels.complete_terms(gaps, logs, starts, *indices, *theta[-3:], sign, parts, out)

        return Terms(self, fill, 6000)


@dataclass(frozen=True)
class Terms:
    """A log-likelihood of some units, evaluated ``chunk`` units at a time."""

    units: Units
    fill: Fill
    chunk: int

    def _map(
        self,
        theta: FloatArray,
        use: Callable[[slice, FloatArray], FloatArray],
        hessian: bool = False,
    ) -> list[FloatArray]:
        def run(start: int, stop: int) -> FloatArray:
            terms = np.empty((7 if hessian else 1, 7, stop - start))
            self.fill(theta, slice(start, stop), terms)
            return use(slice(start, stop), terms)

        return map_chunks(run, len(self.units.lag), self.chunk)

    def values(self, theta: FloatArray) -> FloatArray:
        """Return each unit's value."""
        return np.concatenate([np.empty(0), *self._map(theta, lambda _, terms: terms[0, 0].copy())])

    def scores(self, theta: FloatArray) -> FloatArray:
        """Return a row for each unit, with its value and then its gradient."""
        units = self.units

        def expand(rows: slice, terms: FloatArray) -> FloatArray:
            return (terms[0, units.slot_of] * units.columns[units.column_of, rows]).T

        return np.vstack([np.empty((0, len(theta) + 1)), *self._map(theta, expand)])

    def total(self, theta: FloatArray, weights: FloatArray, hessian: bool = True) -> FloatArray:
        """Return the weighted sums as one matrix, which `unpack` reads."""
        units, shape = self.units, (len(theta) + 1, len(theta) + 1)

        def add_up(rows: slice, terms: FloatArray) -> FloatArray:
            out = np.zeros(shape)
            where = units.columns, rows.start, units.column_of, units.slot_of
            kernels.sum_terms(terms, weights[rows], *where, out)
            return out

        return sum(self._map(theta, add_up, hessian), np.zeros(shape))


def unpack(total: FloatArray) -> Derivatives:
    """Read the value, gradient and curvature from the sums of terms."""
    return Derivatives(float(total[0, 0]), total[0, 1:], -total[1:, 1:], exact=True)


class SsSample(Sample):
    """Adjusters with their observed gaps, and the units that stayed."""

    def __init__(
        self,
        designs: dict[str, FloatArray],
        lag: FloatArray,
        stock: FloatArray,
        direction: IntArray,
        sides: str,
    ) -> None:
        self.n_units, self.designs, self.direction = len(lag), designs, direction
        x, z = list(designs.values())[:2]
        self.moved, self.stayed = np.flatnonzero(direction), np.flatnonzero(direction == 0)
        self.movers, self.stayers = (
            Units(x[rows], z[rows], lag[rows], sides) for rows in (self.moved, self.stayed)
        )
        self.gaps = (stock - lag)[self.moved]
        self._first = np.arange(len(self.moved) + 1)

    def adjustment(self, parts: Parts = EVERYTHING) -> Terms:
        """Return the adjusters' log-likelihood."""
        return self.movers.complete(self.gaps, self._first, 1.0, parts)

    def in_row_order(self, movers: FloatArray, stayers: FloatArray) -> FloatArray:
        """Merge results for the two groups."""
        merged = np.empty((self.n_units, *movers.shape[1:]))
        merged[self.moved], merged[self.stayed] = movers, stayers
        return merged

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        inaction = self.stayers.inaction(differentiate=False)
        return self.in_row_order(self.adjustment().values(theta), inaction.values(theta))

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        inaction = self.stayers.inaction()
        merged = self.in_row_order(self.adjustment().scores(theta), inaction.scores(theta))
        return merged[:, 0], merged[:, 1:]

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        return unpack(
            self.adjustment().total(theta, weights[self.moved])
            + self.stayers.inaction().total(theta, weights[self.stayed])
        )
