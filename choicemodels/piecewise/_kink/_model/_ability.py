"""Laws of log ability ``u`` given the index ``x'beta``.

    log-normal:  u = x'beta + sigma * N(0, 1)
    series:      log density of u = sum_k shape[k] * P_k(t) + u * x'beta + constant

``P_k`` is a Legendre polynomial, and ``t`` is ``u`` on the scale that maps the log range of incomes
to [-1, 1]. A law has parameters; at their values it gives an `Ability`, the distribution itself.
Values and indices may be arrays that broadcast, with the rows on the last axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr

from choicemodels.core import Parameter
from choicemodels.numerics._truncated_normal import log_interval_probability
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._kink._model._schedule import Amount, take, varies

Values = Mapping[str, Amount]
"""Parameter values by name, but for the coefficients ``beta``."""

Weight = Callable[[FloatArray, IntArray | slice], FloatArray]
"""A factor of an integrand, given log abilities and the rows that they belong to."""

REACH = 6.0
"""Noise is followed for this many standard deviations."""

_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))
_MOST_NODES = 100
_INDEX_STEPS = 64
_WORST_CONDITION = 1e6
_ANCHOR = "anchor"
_MOST_POINTS = 60_000


def normal_density(z: Amount) -> Amount:
    """Return the standard normal density."""
    return np.exp(-0.5 * z * z) / _ROOT_TWO_PI


def normal_between(low: Amount, high: Amount) -> Amount:
    """Return the standard normal probability of an interval; zero if its ends are reversed."""
    # The distribution function keeps its digits in the left tail, so intervals are mirrored there.
    return np.maximum(ndtr(np.minimum(high, -low)) - ndtr(np.minimum(low, -high)), 0.0)


@cache
def _gauss_legendre(count: int) -> tuple[FloatArray, FloatArray]:
    """Return nodes and weights on the unit interval."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class Ability(ABC):
    """A distribution of log ability for each row, up to a factor that conditioning removes."""

    index: Amount

    @abstractmethod
    def take(self, rows: IntArray | slice) -> "Ability":
        """Return the distributions of some rows."""

    @abstractmethod
    def density(self, u: Amount) -> Amount:
        """Return the density."""

    @abstractmethod
    def mass(self, low: Amount, high: Amount) -> Amount:
        """Return the integral of the density over an interval; zero if its ends are reversed."""

    @abstractmethod
    def total_ability(self, low: Amount, high: Amount) -> Amount:
        """Return the integral of ``exp(u)`` times the density over an interval."""

    @abstractmethod
    def at_score(self, score: FloatArray) -> FloatArray:
        """Return the log abilities whose ranks are those of standard normal scores."""

    @abstractmethod
    def steepness(self, low: float, high: float) -> float:
        """Return about the fastest rate at which the log density changes on an interval."""

    def within(self, low: Amount, high: Amount) -> "Ability":
        """Return a distribution that sums to one, given the abilities that the data cover."""
        return self

    def speaks_of(self, log_income: Amount, margin: Amount) -> Amount:
        """Return whether the law says anything of those who earn within a margin of an income."""
        return True

    def blurred_density(self, point: Amount, low: Amount, high: Amount, sd: Amount) -> Amount:
        """Return the density at ``point`` of ``u`` plus normal noise, for ``u`` in an interval."""

        def noise(u: FloatArray, rows: IntArray | slice) -> FloatArray:
            return normal_density((u - take(point, rows)) / sd)

        low = np.maximum(low, point - REACH * sd)
        high = np.minimum(high, point + REACH * sd)
        return self.integrate(low, high, noise, extra_nodes=20) / sd

    def integrate(
        self, low: Amount, high: Amount, weight: Weight | None = None, extra_nodes: int = 0
    ) -> FloatArray:
        """Integrate the density, times a weight, over finite intervals by Gauss-Legendre.

        The number of nodes follows the density's steepness; ``extra_nodes`` are for the weight.
        """
        total = np.zeros(np.broadcast(low, high, self.index, [0]).shape)
        low = low + total
        high = high + total
        filled = high > low
        used = np.flatnonzero(filled.reshape(-1, filled.shape[-1]).any(axis=0))
        if len(used) == 0:
            return total
        # An empty interval is moved to where the density is finite.
        lowest = low[filled].min()
        low = np.where(filled, low, lowest)
        high = np.where(filled, high, lowest)
        widths = high - low
        change = widths.max() * self.steepness(lowest, high.max())
        count = int(np.fmin(3.9 + 2.8 * np.sqrt(change), _MOST_NODES)) + extra_nodes
        nodes, weights = _gauss_legendre(count)
        size = max(_MOST_POINTS * low.shape[-1] // (count * low.size), 1)
        for first in range(0, len(used), size):
            rows = used[first : first + size]
            width = widths[..., rows]
            u = np.multiply.outer(nodes, width)
            u += low[..., rows]
            values = self.take(rows).density(u)
            if weight is not None:
                values *= weight(u, rows)
            total[..., rows] = width * (weights @ values.reshape(count, -1)).reshape(width.shape)
        return total


@dataclass(frozen=True)
class Normal(Ability):
    """Log ability is normal around the index."""

    index: Amount
    sigma: Amount

    def take(self, rows: IntArray | slice) -> "Normal":
        return Normal(take(self.index, rows), self.sigma)

    def _standardised(self, u: Amount) -> Amount:
        return (u - self.index) / self.sigma

    def density(self, u: Amount) -> Amount:
        return normal_density(self._standardised(u)) / self.sigma

    def mass(self, low: Amount, high: Amount) -> Amount:
        return normal_between(self._standardised(low), self._standardised(high))

    def total_ability(self, low: Amount, high: Amount) -> Amount:
        ends = [self._standardised(end) - self.sigma for end in (low, np.maximum(low, high))]
        return np.exp(self.index + self.sigma**2 / 2 + log_interval_probability(*ends))

    def at_score(self, score: FloatArray) -> FloatArray:
        return self.index + self.sigma * score

    def steepness(self, low: float, high: float) -> float:
        return 4 / float(np.min(self.sigma))

    def blurred_density(self, point: Amount, low: Amount, high: Amount, sd: Amount) -> Amount:
        # Given the sum of two normal variables, each of them is normal too.
        spread = np.hypot(self.sigma, sd)
        centre = self.index + (self.sigma / spread) ** 2 * (point - self.index)
        given_sum = Normal(centre, self.sigma * sd / spread)
        return Normal(self.index, spread).density(point) * given_sum.mass(low, high)


@dataclass(frozen=True)
class Series(Ability):
    """The log density is a polynomial in ``t = (u - middle) / half``, tilted by the index.

    ``powers`` are the polynomial's coefficients from the constant up. It is integrated between
    ``lowest`` and ``highest`` only.
    """

    index: Amount
    powers: list[Amount]
    middle: float
    half: float
    lowest: Amount = -np.inf
    highest: Amount = np.inf
    log_total: Amount = 0.0

    def take(self, rows: IntArray | slice) -> "Series":
        by_row = (take(amount, rows) for amount in (self.lowest, self.highest, self.log_total))
        return Series(take(self.index, rows), self.powers, self.middle, self.half, *by_row)

    def log_density(self, u: Amount) -> Amount:
        """Return the log of the density."""
        t = (u - self.middle) * (1 / self.half)
        linear = self.powers[1] + self.half * self.index
        value = np.zeros(np.broadcast(t, linear, self.log_total).shape)
        for power in (*self.powers[:1:-1], linear):
            value += power
            value *= t
        return value + (self.powers[0] - self.log_total)

    def density(self, u: Amount) -> Amount:
        return np.exp(np.minimum(self.log_density(u), 600.0))

    def mass(self, low: Amount, high: Amount) -> Amount:
        return self.integrate(np.maximum(low, self.lowest), np.minimum(high, self.highest))

    def total_ability(self, low: Amount, high: Amount) -> Amount:
        return np.exp(self.middle) * replace(self, index=self.index + 1).mass(low, high)

    def at_score(self, score: FloatArray) -> FloatArray:
        rank = ndtr(score)
        if not any(np.ptp(amount) for amount in (self.index, self.lowest, self.highest)):
            grid, passed = self.take(slice(1))._tabulate(20_000)
            return np.interp(rank, passed[:, 0], grid[:, 0])
        place = self.index * self.half * _INDEX_STEPS
        if not (np.ptp(self.lowest) or np.ptp(self.highest)) and np.ptp(place) < len(rank) / 4:
            return self._between_indices(rank, place)
        result = np.empty(len(rank))
        for first in range(0, len(rank), 200):
            rows = slice(first, first + 200)
            grid, passed = self.take(rows)._tabulate(400)
            cell = np.maximum((passed < rank[rows]).sum(axis=0), 1) + np.array([[-1], [0]])
            start, end = np.take_along_axis(grid, cell, axis=0)
            before, after = np.take_along_axis(passed, cell, axis=0)
            result[rows] = start + (end - start) * (rank[rows] - before) / (after - before + 1e-300)
        return result

    def _between_indices(self, rank: FloatArray, place: FloatArray) -> FloatArray:
        """Return quantiles by interpolating between those at the whole values of ``place``."""
        below = np.floor(place)
        column = below - below.min()
        index = (below.min() + np.arange(column.max() + 2)) / (self.half * _INDEX_STEPS)
        grid, passed = replace(self.take(slice(1)), index=index)._tabulate(800)
        # Adding each column's number to its shares makes one rising curve of them all.
        curve = (passed + 2 * np.arange(len(index))).T.ravel(), grid.T.ravel()
        low, high = (np.interp(rank + 2 * (column + step), *curve) for step in (0, 1))
        return low + (place - below) * (high - low)

    def _tabulate(self, cells: int) -> tuple[FloatArray, FloatArray]:
        """Return a grid and the distribution function on it, with a column for each row."""
        low, high, _ = np.broadcast_arrays(self.lowest, self.highest, np.atleast_1d(self.index))
        grid = np.linspace(low, high, cells + 1)
        passed = np.zeros(grid.shape)
        logs = self.log_density((grid[1:] + grid[:-1]) / 2)
        np.cumsum(np.exp(logs - logs.max(axis=0)), axis=0, out=passed[1:])
        return grid, passed / passed[-1]

    def steepness(self, low: float, high: float) -> float:
        powers = [power.item(0) for power in self.powers]
        tilts = self.half * np.min(self.index).item(), self.half * np.max(self.index).item()
        fastest = 0.0
        for share in (0.0, 0.15, 0.5, 0.85, 1.0):
            t = float(low + share * (high - low) - self.middle) / self.half
            # Horner's rule for the polynomial, its slope and half its second derivative.
            value = slope = bend = 0.0
            for power in reversed(powers):
                bend = bend * t + slope
                slope = slope * t + value
                value = value * t + power
            steepest = max(abs(slope + tilts[0]), abs(slope + tilts[1]))
            fastest = max(fastest, steepest + 2 * abs(2 * bend) ** 0.5)
        return (fastest + len(powers)) / self.half

    def within(self, low: Amount, high: Amount) -> "Series":
        bounded = replace(self, lowest=low, highest=high)
        if not any(varies(amount) and np.ptp(amount) for amount in (self.index, low, high)):
            bounded = bounded.take(slice(1))
        return replace(bounded, log_total=bounded.log_total + np.log(bounded.mass(-np.inf, np.inf)))

    def speaks_of(self, log_income: Amount, margin: Amount) -> Amount:
        return np.abs(log_income - self.middle) <= self.half + margin + 1e-12


class AbilityLaw(ABC):
    """A family of distributions of log ability."""

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """List the law's parameters, but for the coefficients ``beta``."""

    @abstractmethod
    def at(self, values: Values, index: Amount) -> Ability:
        """Return the distribution at these values."""

    @abstractmethod
    def scales(self, values: Values) -> dict[str, float]:
        """Return a large change in each parameter, and in the ``index``."""

    @abstractmethod
    def design(self, x: FloatArray) -> FloatArray:
        """Return the columns whose coefficients are in the block ``beta``."""

    def directions(self, shifts: tuple[float, float]) -> tuple[FloatArray, dict[str, float]]:
        """Return well-scaled changes of the parameters, one a column, and values to go with them.

        ``shifts`` are the least and the greatest distance from a log income up to its ability.
        """
        return np.eye(len(self.parameters())), {}


class LogNormalLaw(AbilityLaw):
    """Log-normal ability."""

    def parameters(self) -> list[Parameter]:
        return [Parameter("sigma", lower=0.0)]

    def at(self, values: Values, index: Amount) -> Normal:
        return Normal(index, values["sigma"])

    def scales(self, values: Values) -> dict[str, float]:
        return {"sigma": values["sigma"], "index": values["sigma"]}

    def design(self, x: FloatArray) -> FloatArray:
        return x


@cache
def _legendre_powers(degree: int) -> FloatArray:
    """Return the coefficient of each power (rows) in ``P_1`` to ``P_degree`` (columns)."""
    table = np.zeros((degree + 1, degree))
    for k in range(1, degree + 1):
        table[: k + 1, k - 1] = legendre.leg2poly(np.eye(k + 1)[k])
    return table


@dataclass(frozen=True)
class SeriesLaw(AbilityLaw):
    """A polynomial log density, on the range of incomes from ``lowest`` to ``highest``."""

    degree: int
    lowest: float
    highest: float

    @property
    def half(self) -> float:
        """Half the width of the log range."""
        return float(np.log(self.highest / self.lowest)) / 2

    @property
    def names(self) -> list[str]:
        """The names of the polynomial's coefficients."""
        return [f"shape[{k}]" for k in range(1, self.degree + 1)]

    def parameters(self) -> list[Parameter]:
        # The linear term does what an intercept in the index would, so it joins that block.
        linear = Parameter(self.names[0], block="beta", scale=1 / self.half)
        return [linear, *map(Parameter, self.names[1:])]

    def at(self, values: Values, index: Amount) -> Series:
        shape = np.array(np.broadcast_arrays(*(values[name] for name in self.names)))
        powers = _legendre_powers(self.degree) @ shape.reshape(self.degree, -1)
        middle = float(np.log(self.lowest)) + self.half
        series = Series(index, list(powers.reshape(-1, *shape.shape[1:])), middle, self.half)
        # The constant is free. A density of one amid the data keeps its derivatives small.
        return replace(series, log_total=series.log_density(values.get(_ANCHOR, middle)))

    def directions(self, shifts: tuple[float, float]) -> tuple[FloatArray, dict[str, float]]:
        # Legendre's polynomials on the range of abilities, which the tax moves off that of incomes.
        centre = np.mean(shifts) / self.half
        width = 1 + np.ptp(shifts) / self.half / 2
        t = np.cos(np.linspace(0, np.pi, self.degree + 1))
        own = legendre.legvander(t, self.degree)
        while True:
            local = legendre.legvander((t - centre) / width, self.degree)
            changes = np.linalg.solve(own, local)[1:, 1:]
            if not np.linalg.cond(changes) > _WORST_CONDITION:
                return changes, {_ANCHOR: np.log(self.lowest) + self.half + np.mean(shifts)}
            centre *= 0.8
            width **= 0.8

    def translation(self, distance: float) -> FloatArray:
        """Return the matrix that turns the shape of ``p(u)`` into that of ``p(u + distance)``."""
        t = np.cos(np.linspace(0, np.pi, self.degree + 1))
        moved = legendre.legvander(t + distance / self.half, self.degree)
        return np.linalg.solve(legendre.legvander(t, self.degree), moved)[1:, 1:]

    def slope(self, shape: FloatArray) -> FloatArray:
        """Return the shape of the polynomial's derivative in ``u``."""
        return np.append(legendre.legder([0.0, *shape])[1:], 0.0) / self.half

    def scales(self, values: Values) -> dict[str, float]:
        return dict.fromkeys(self.names, 1.0) | {"index": 1 / self.half}

    def design(self, x: FloatArray) -> FloatArray:
        return np.column_stack([np.full(len(x), 1 / self.half), x])
