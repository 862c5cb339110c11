"""What is known about the end of a job.

Each kind of ending gives its probability or density, for the likelihood of job lengths. For wages
it gives the density of the surplus ``X_b`` at an earlier tenure ``b``, which is proportional to

    phi((y - omega - pi b) / sqrt(b)) (1 - exp(-2 omega y / b)) h(y).

The first two factors are the density of reaching ``y`` without touching zero, and ``h`` is the
probability or density of the ending from there (Buhai and Teulings 2013, web appendix).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.tenure._process._jets import Values, normalise
from choicemodels.tenure._process._passage import (
    density_jet,
    interval_jet,
    log_density,
    log_interval,
    quick_log_survivor,
    survivor_jet,
    unit_rule,
)
from choicemodels.tenure._process._unseen import (
    REACH,
    Counts,
    handover_counts,
    handover_jet,
    log_handover,
    mean_and_variance,
    normal_top,
)

Grid = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class Ending(ABC):
    """Jobs whose ends are known in the same way; every array has a row for each.

    ``reached`` is the tenure that a job is known to have reached, and ``span`` a time after that.
    Both are columns.
    """

    code: ClassVar[int]
    n_nodes: ClassVar[int] = 40  # Of the integral over the surplus.

    reached: FloatArray
    span: FloatArray

    @abstractmethod
    def jet(self, omega: FloatArray, pi: FloatArray) -> FloatArray:
        """Return the jet of the ending's probability or density, for a job seen from its start."""

    @abstractmethod
    def surplus_grid(self, x: FloatArray, b: FloatArray, omega: FloatArray, pi: FloatArray) -> Grid:
        """Spread ``x`` from (0, 1) over where ``X_b`` has mass; return it and ``log(phi h)``."""

    def _bridge(self, b: FloatArray, omega: FloatArray, last: Values = 0.0) -> Grid:
        """Return the mean and the variance at ``b`` of a Brownian bridge to the value ``last``."""
        fraction = b / self.reached
        left = self.reached - b
        return omega * left / self.reached + fraction * last, fraction * left


def _spread(x: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    low = np.maximum(low, 0.0)
    return low + (high - low) * x


def _log_reaches(y: FloatArray, b: FloatArray, omega: FloatArray, pi: FloatArray) -> FloatArray:
    return -0.5 * (y - omega - pi * b) ** 2 / b


class Censored(Ending):
    """The job was still going at ``reached``."""

    code = 0

    def jet(self, omega: FloatArray, pi: FloatArray) -> FloatArray:
        return survivor_jet(self.reached, omega, pi)

    def surplus_grid(self, x: FloatArray, b: FloatArray, omega: FloatArray, pi: FloatArray) -> Grid:
        # The path is about a bridge to a normal value that is cut off at zero.
        last = omega + pi * self.reached
        centre, variance = self._bridge(b, omega, np.maximum(last, 0.0))
        by_last = b / self.reached * normal_top(last, self.reached)
        reach = np.sqrt(by_last**2 + REACH**2 * variance)
        y = _spread(x, centre - reach, centre + reach)
        logs = _log_reaches(y, b, omega, pi)
        left = self.reached - b
        i = np.flatnonzero(left)
        logs[i] += quick_log_survivor(left[i], y[i], pi[i])
        return y, logs


class Completed(Ending):
    """The job ended at ``reached``."""

    code = 1

    def jet(self, omega: FloatArray, pi: FloatArray) -> FloatArray:
        return density_jet(self.reached, omega, pi)

    def surplus_grid(self, x: FloatArray, b: FloatArray, omega: FloatArray, pi: FloatArray) -> Grid:
        centre, variance = self._bridge(b, omega)
        reach = REACH * np.sqrt(variance)
        y = _spread(x, centre - reach, centre + reach)
        return y, np.log(y) - 0.5 * (y - centre) ** 2 / variance


class _UnseenEnd(Ending):
    """The job ended at most ``span`` after ``reached``."""

    n_nodes = 30

    @abstractmethod
    def _last_range(self, omega: FloatArray, pi: FloatArray) -> Grid:
        """Return the least and the most that the surplus can have been at ``reached``."""

    @abstractmethod
    def _log_h(
        self, y: FloatArray, left: FloatArray, omega: FloatArray, pi: FloatArray
    ) -> FloatArray:
        """Return ``log h(y)`` at a time ``left`` before ``reached``."""

    def surplus_grid(self, x: FloatArray, b: FloatArray, omega: FloatArray, pi: FloatArray) -> Grid:
        least, most = self._last_range(omega, pi)
        low, variance = self._bridge(b, omega, np.maximum(least, 0.0))
        high = self._bridge(b, omega, most)[0]
        reach = REACH * np.sqrt(variance)
        y = _spread(x, low - reach, high + reach)
        return y, _log_reaches(y, b, omega, pi) + self._log_h(y, self.reached - b, omega, pi)


class EndedWithin(_UnseenEnd):
    """The job's length is in ``(reached, reached + span]``."""

    code = 2

    def jet(self, omega: FloatArray, pi: FloatArray) -> FloatArray:
        return interval_jet(self.reached, self.reached + self.span, omega, pi)

    def _last_range(self, omega: FloatArray, pi: FloatArray) -> Grid:
        # The surplus is below that of a job that ends last, and below that of one that may go on.
        fraction = self.span / (self.reached + self.span)
        latest = omega * fraction
        latest_reach = REACH * np.sqrt(self.reached * fraction)
        free = omega - np.abs(pi) * self.reached
        free_top = np.maximum(free, 0.0) + normal_top(free, self.reached)
        least = np.minimum(latest - latest_reach, free - REACH * np.sqrt(self.reached))
        return least, np.minimum(latest + latest_reach, free_top)

    def _log_h(
        self, y: FloatArray, left: FloatArray, omega: FloatArray, pi: FloatArray
    ) -> FloatArray:
        return log_interval(left, left + self.span, y, pi)


class Handover(_UnseenEnd):
    """The next job that is seen began ``span`` after ``reached``, perhaps after unseen ones."""

    code = 3

    def jet(self, omega: FloatArray, pi: FloatArray) -> FloatArray:
        return handover_jet(self.reached, self.span, omega, pi)

    def _counts(self, omega: FloatArray, pi: FloatArray, grid: int = 1) -> Iterator[Counts]:
        return handover_counts(self.reached[:, 0], self.span[:, 0], omega[:, 0], pi[:, 0], grid)

    def _count_laws(
        self, omega: FloatArray, pi: FloatArray
    ) -> Iterator[tuple[IntArray, FloatArray, FloatArray]]:
        """Yield rows, their counts of unseen jobs, and those counts' probabilities."""
        for i, k, log_weights in self._counts(omega, pi):
            logs = log_handover(self.reached[i], self.span[i], omega[i], k * omega[i], pi[i])
            yield i, k, normalise(logs + log_weights)[1]

    def _last_range(self, omega: FloatArray, pi: FloatArray) -> Grid:
        fewest, most = np.empty((2, *omega.shape))
        for i, k, share in self._count_laws(omega, pi):
            likely = share > 1e-12
            fewest[i, 0] = np.where(likely, k, k[:, -1:]).min(axis=1)
            most[i, 0] = np.where(likely, k, k[:, :1]).max(axis=1)
        # Given k unseen jobs, the path is about a bridge to -k omega.
        total = self.reached + self.span
        variance = self.reached * self.span / total
        low, high = (omega * (self.span - k * self.reached) / total for k in (most, fewest))
        return low - REACH * np.sqrt(variance), np.maximum(high, 0.0) + normal_top(high, variance)

    def _log_h(
        self, y: FloatArray, left: FloatArray, omega: FloatArray, pi: FloatArray
    ) -> FloatArray:
        result = np.empty(y.shape)
        for i, k, log_weights in self._counts(omega, pi, y.shape[1]):
            # The axes are the count, the job and the surplus.
            unseen = np.ascontiguousarray((k * omega[i]).T)[:, :, None]
            if left[i].any():
                logs = log_handover(left[i], self.span[i], y[i], unseen, pi[i])
            else:
                logs = log_density(self.span[i], y[i] + unseen, pi[i])
            logs += log_weights.T[:, :, None]
            top = logs.max(axis=0)
            result[i] = top + np.log(np.exp(logs - top).sum(axis=0))
        return result

    def unseen_jobs(self, omega: FloatArray, pi: FloatArray, n_nodes: int = 24) -> FloatArray:
        """Return the mean and variance of their number, and its covariance with ``X_reached``."""
        result = np.zeros((3, len(omega)))
        x, w = unit_rule(n_nodes)
        seen = self.reached > 0  # Otherwise the surplus is known, and has no covariance.
        tenure = np.where(seen, self.reached, self.span)
        y = _spread(x, *Handover(tenure, self.span)._last_range(omega, pi))
        reaches = _log_reaches(y, tenure, omega, pi) + np.log(
            -w * np.expm1(-2 * omega * y / tenure)
        )
        for i, k, share in self._count_laws(omega, pi):
            result[:2, i] = mean_and_variance(k, share)
        for i, k, log_weights in self._counts(omega, pi, n_nodes):
            # The axes are the job, the count and the surplus.
            start = y[i, None] + (k * omega[i])[:, :, None]
            logs = reaches[i, None] + log_density(self.span[i, None], start, pi[i, None])
            joint = normalise((logs + log_weights[:, :, None]).reshape(len(i), -1))[1]
            joint = joint.reshape(logs.shape)
            deviation = k - np.einsum("iky,ik->i", joint, k)[:, None]
            result[2, i] = np.einsum("iky,ik,iy->i", joint, deviation, y[i]) * seen[i, 0]
        return result


_ENDINGS: tuple[type[Ending], ...] = (Censored, Completed, EndedWithin, Handover)


@dataclass(frozen=True)
class Ends:
    """The ends of many jobs: for each, the ``code`` of an `Ending`, and its two times."""

    code: IntArray
    reached: FloatArray
    span: FloatArray

    @classmethod
    def exact(cls, length: FloatArray, completed: BoolArray) -> "Ends":
        """Describe jobs that ended, or were censored, at ``length``."""
        code = np.where(completed, Completed.code, Censored.code)
        return cls(code, length, np.zeros(len(length)))

    @classmethod
    def between(cls, lower: FloatArray, upper: FloatArray) -> "Ends":
        """Describe lengths in ``(lower, upper]``; equal bounds are exact."""
        endless = np.isinf(upper)
        kinds = [Censored.code, Completed.code]
        code = np.select([endless, lower == upper], kinds, EndedWithin.code)
        return cls(code, lower, np.where(endless, 0.0, upper - lower))

    def __len__(self) -> int:
        return len(self.code)

    def __getitem__(self, rows: IntArray | slice) -> "Ends":
        return Ends(self.code[rows], self.reached[rows], self.span[rows])

    @property
    def ended(self) -> BoolArray:
        """Whether each job is known to have ended."""
        return self.code != Censored.code

    @property
    def latest(self) -> FloatArray:
        """The most that each job can have lasted; for a censored job, how long it was watched."""
        return self.reached + self.span

    def by_kind(self, wanted: BoolArray) -> Iterator[tuple[IntArray, Ending]]:
        """Yield the positions of the ``wanted`` jobs of each kind, and their `Ending`."""
        for kind in _ENDINGS:
            if len(rows := np.flatnonzero(wanted & (self.code == kind.code))):
                yield rows, kind(self.reached[rows, None], self.span[rows, None])
