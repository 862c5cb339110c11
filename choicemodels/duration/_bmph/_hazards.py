"""The model: two or three proportional hazards, and the frailties that multiply them.

    h_k(t) = v_k baseline_k(t) exp(x'b_k + z(t)'d_k + spillover_k [the other spell has ended])

Hazards 1 and 2 each end one spell, and the couple hazard ends both (An, Christensen and Datta Gupta
2004, equation 1); the spillover is Freund's (1961). Each baseline runs on its own *clock*. The
covariates follow the *calendar*, the time since the couple's entry, which all three share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from choicemodels.core._design import gram
from choicemodels.duration._bmph._baselines import Baseline, Piecewise
from choicemodels.duration._bmph._frailties import Frailty, Values
from choicemodels.numerics._types import FloatArray, IntArray

NO_HAZARD = -9999.0
"""The finite value that stands for the logarithm of a hazard of zero."""

COUPLE = 2
"""The position of the couple hazard, after the spouses' own."""

# A time this close to the end of an interval, relative to it, is at that end.
_ROUNDING = 1e-10


class HazardValues(NamedTuple):
    """One hazard's parameters, in their order. ``spillover`` has one entry or none."""

    baseline: FloatArray
    constant: FloatArray
    varying: FloatArray
    spillover: FloatArray


@dataclass(frozen=True)
class Hazard:
    """The data of one hazard.

    Attributes
    ----------
    baseline : Baseline
        Its dependence on time.
    x : ndarray of shape (n, n_constant)
        The constant covariates, starting with the intercept unless the baseline is piecewise.
    z : ndarray of shape (n, n_periods, n_varying)
        The time-varying covariates. The first period's also hold before entry.
    ends : ndarray of shape (n_periods,)
        The calendar time at which each period ends. The last goes on beyond its end.
    origin : ndarray of shape (n,), or None
        The time on this hazard's clock at entry; None if that is zero.
    spillover : bool
        Whether the other spell's end shifts it.
    """

    baseline: Baseline
    x: FloatArray
    z: FloatArray
    ends: FloatArray
    origin: FloatArray | None = None
    spillover: bool = False

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each field of `HazardValues` is among this hazard's parameters."""
        return _slices([self.baseline.size, self.x.shape[1], self.z.shape[2], int(self.spillover)])

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.blocks[-1].stop

    @property
    def levels(self) -> IntArray:
        """The positions of the parameters that shift the whole hazard when they move together."""
        size = self.baseline.size
        return np.arange(size) if isinstance(self.baseline, Piecewise) else np.array([size])

    def split(self, theta: FloatArray) -> HazardValues:
        """Name the parts of this hazard's parameters."""
        return HazardValues(*(theta[block] for block in self.blocks))

    def take(self, rows: IntArray | slice) -> Self:
        """Return the hazard of some couples."""
        origin = None if self.origin is None else self.origin[rows]
        return replace(self, x=self.x[rows], z=self.z[rows], origin=origin)

    def clock(self, calendar: FloatArray) -> FloatArray:
        """Return the time on this hazard's clock, given a calendar time for each couple."""
        return calendar if self.origin is None else self.origin + calendar

    def covariates_in_piece(self, piece: int, rows: IntArray) -> FloatArray:
        """Return some couples' constant and varying covariates at the start of a piece."""
        period: IntArray | int = min(piece, len(self.ends) - 1)
        if self.origin is not None:
            start = self.baseline.breaks[piece - 1] if piece else 0.0
            period = first_interval(self.ends, start - self.origin[rows])
        return np.hstack([self.x.take(rows, axis=0), self.z[rows, period]])


def first_interval(ends: FloatArray, start: FloatArray) -> IntArray:
    """Return the interval that holds the times just after ``start``."""
    return np.searchsorted(ends[:-1] * (1 - _ROUNDING), start, "right")


def last_interval(ends: FloatArray, stop: FloatArray) -> IntArray:
    """Return the interval that holds ``stop``, which may be its end."""
    return np.searchsorted(ends[:-1] * (1 + _ROUNDING), stop)


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(np.cumsum([0, *sizes]).tolist())]


def hazard_moments(hazard: Hazard, until: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the mean outer product of what each parameter multiplies in the log hazard.

    It is taken over the periods and pieces in which a couple is at risk, up to calendar ``until``.
    """
    base, constant, varying, _ = hazard.blocks
    slopes = np.arange(constant.start, varying.stop)
    total = np.zeros((hazard.size, hazard.size))
    count = 0.0
    if isinstance(hazard.baseline, Piecewise):
        first = first_interval(hazard.baseline.breaks, hazard.clock(np.zeros(len(until))))
        last = last_interval(hazard.baseline.breaks, hazard.clock(until))
        for piece in range(hazard.baseline.size):
            rows = np.flatnonzero((first <= piece) & (piece <= last) & (until > 0))
            design = np.hstack([np.ones((len(rows), 1)), hazard.covariates_in_piece(piece, rows)])
            place = np.append(piece, slopes)
            total[np.ix_(place, place)] += gram(design, weights[rows])
            count += weights[rows].sum()
    elif not hazard.z.shape[2]:
        total[constant, constant] = gram(hazard.x, weights * (until > 0))
        count = float(weights @ (until > 0))
    else:
        last = last_interval(hazard.ends, until)
        for period in range(len(hazard.ends)):
            rows = np.flatnonzero((period <= last) & (until > 0))
            design = np.hstack([hazard.x[rows], hazard.z[rows, period]])
            total[np.ix_(slopes, slopes)] += gram(design, weights[rows])
            count += weights[rows].sum()
    total /= count

    if hazard.baseline.flat_shape is not None:
        # The shape is the coefficient of a function of time, taken as unrelated to the covariates.
        rows = np.flatnonzero(until > 0)
        rows = rows[:: len(rows) // 10_000 + 1]
        mean, variance = hazard.baseline.shape_moments(hazard.clock(until)[rows], weights[rows])
        total[base] = mean * total[constant.start]
        total[:, base] = total[base].T
        total[base, base] = mean**2 + variance
    # A piece in which nobody is at risk, and the spillover, get a scale of one.
    unscaled = np.diag(total) == 0
    unscaled[slopes] = False
    return total + np.diag(unscaled)


@dataclass(frozen=True)
class MixedHazards:
    """The hazards of some couples, with the distribution of their frailties.

    The parameters are those of each hazard, then the frailty's. The optimiser moves *working*
    ones, which differ from the natural ones in the frailty and, through it, in the hazards' levels.
    """

    hazards: Sequence[Hazard]
    frailty: Frailty

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each hazard's parameters are."""
        return _slices([hazard.size for hazard in self.hazards])

    @property
    def frailty_block(self) -> slice:
        """Where the frailty's parameters are."""
        return slice(self.blocks[-1].stop, None)

    @property
    def hazards_block(self) -> slice:
        """Where the parameters of all the hazards are."""
        return slice(0, self.blocks[-1].stop)

    @property
    def n_couples(self) -> int:
        """The number of couples."""
        return len(self.hazards[0].x)

    @property
    def has_entry(self) -> bool:
        """Whether the couples are first seen after time zero."""
        return self.hazards[0].origin is not None

    @property
    def spillovers(self) -> IntArray:
        """The positions of the two spillovers; empty if the model has none."""
        pairs = zip(self.hazards, self.blocks, strict=True)
        return np.array([block.stop - 1 for hazard, block in pairs if hazard.spillover], int)

    def levels(self, k: int) -> IntArray:
        """Return the positions of the parameters that shift the whole of hazard ``k``."""
        return self.blocks[k].start + self.hazards[k].levels

    def take(self, rows: IntArray | slice) -> Self:
        """Return the model of some couples."""
        return replace(self, hazards=[hazard.take(rows) for hazard in self.hazards])

    def to_working(self, theta: FloatArray) -> FloatArray:
        """Return the working parameters."""
        frailty = self.frailty.to_working(theta[self.frailty_block])
        working = np.append(theta[self.hazards_block], frailty)
        return self._shifted(working, -self.frailty.mean_log(frailty))

    def to_natural(self, working: Values) -> Values:
        """Return the natural parameters."""
        frailty = working[self.frailty_block]
        theta = np.append(working[self.hazards_block], self.frailty.to_natural(frailty))
        return self._shifted(theta, self.frailty.mean_log(frailty))

    def _shifted(self, theta: Values, shifts: Values) -> Values:
        for k, shift in enumerate(shifts):
            levels = self.levels(k)
            theta[levels] += shift * (theta[levels].real != NO_HAZARD)
        return theta

    def distinct(self, *more: FloatArray) -> tuple[IntArray, IntArray]:
        """Return one position for each distinct couple, and each couple's rank among those."""
        data = [a for h in self.hazards for a in (h.x, h.z, h.origin) if a is not None]
        arrays = {id(a): a for a in (*data, *more)}
        n = self.n_couples
        table = np.hstack([np.zeros((n, 1)), *(a.reshape(n, -1) for a in arrays.values())])
        keys = np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}").ravel()
        return np.unique(keys, return_index=True, return_inverse=True)[1:]
