"""How incomes miss the choice: normal noise in the log income of bunchers, or of everyone.

Those who choose inside a bracket form a `Stretch`, and those at a kink an `Atom`. A kind of scatter
says how each of the two is spread over log incomes.
"""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr

from choicemodels.core import Parameter
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise._kink._model._ability import (
    REACH,
    Ability,
    Values,
    normal_between,
    normal_density,
)
from choicemodels.piecewise._kink._model._schedule import Amount, take, varies

SMALLEST_SD = 1e-7

# A density is gentle if its log changes by less than this over one standard deviation of noise.
_GENTLE = 2.0

_SD = Parameter("scatter_sd", lower=SMALLEST_SD, closed=True, scale=0.05)
_MEAN = Parameter("scatter_mean", scale=0.05)


@dataclass(frozen=True)
class Stretch:
    """A ``share`` of those with log ability in ``(low, high]`` earn ``exp(ability + shift)``."""

    share: Amount
    low: Amount
    high: Amount
    shift: Amount


@dataclass(frozen=True)
class Atom:
    """A ``share`` of those with log ability in ``(low, high]`` earn ``income``."""

    share: Amount
    low: Amount
    high: Amount
    income: Amount


class Scatter:
    """No scatter, and the base of the other kinds. Incomes are in levels, densities in logs."""

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    blurs_holes: ClassVar[bool] = False

    def __init__(self, values: Values) -> None:
        self.sd = values.get(_SD.name, 0.0)
        self.mean = values.get(_MEAN.name, 0.0)

    def stretch_density(self, ability: Ability, stretch: Stretch, log_income: Amount) -> Amount:
        """Return the density of log income among a stretch's abilities."""
        u = log_income - stretch.shift
        # An income exactly at a kink belongs to the stretch below, whatever the rounding.
        inside = (u > stretch.low + 1e-13) & (u <= stretch.high + 1e-13)
        return np.where(inside, ability.density(u), 0.0)

    def stretch_mass(
        self, ability: Ability, stretch: Stretch, log_lower: Amount, log_upper: Amount
    ) -> Amount:
        """Return the mass of a stretch's abilities whose log income lies in an interval."""
        low = np.maximum(log_lower - stretch.shift, stretch.low)
        high = np.minimum(log_upper - stretch.shift, stretch.high)
        return ability.mass(low, high)

    def atom_density(self, atom: Atom, log_income: Amount) -> Amount:
        """Return the density of a buncher's log income."""
        return 0.0

    def atom_probability(self, atom: Atom, lower: Amount, upper: Amount) -> Amount:
        """Return the probability that a buncher's income lies in ``(lower, upper]``."""
        return (lower < atom.income) & (atom.income <= upper)

    def draw(self, income: FloatArray, bunches: BoolArray, rng: np.random.Generator) -> FloatArray:
        """Scatter chosen incomes."""
        return income


class AmongBunchers(Scatter):
    """A buncher's log income is normal around the log kink."""

    parameters: ClassVar[tuple[Parameter, ...]] = (_SD,)

    def _standardised(self, atom: Atom, log_income: Amount) -> Amount:
        return (log_income - (np.log(atom.income) + self.mean)) / self.sd

    def atom_density(self, atom: Atom, log_income: Amount) -> Amount:
        return normal_density(self._standardised(atom, log_income)) / self.sd

    def atom_probability(self, atom: Atom, lower: Amount, upper: Amount) -> Amount:
        return normal_between(*(self._standardised(atom, log_of(end)) for end in (lower, upper)))

    def draw(self, income: FloatArray, bunches: BoolArray, rng: np.random.Generator) -> FloatArray:
        return income * np.exp(bunches * rng.normal(self.mean, self.sd, len(income)))


class Shifted(AmongBunchers):
    """Bunchers also miss the kink on average."""

    parameters = (_SD, _MEAN)


@cache
def _crossing_rule() -> tuple[FloatArray, FloatArray]:
    """Return Gauss's nodes and weights for an odd function times ``Phi(-z)``, over ``z > 0``.

    They come from the polynomials in ``z^2`` that are orthogonal under the weight ``z Phi(-z)``.
    """
    grid, spacing = legendre.leggauss(100)
    z = 5 * (grid + 1)
    mass = 5 * spacing * z * ndtr(-z)
    basis = np.linalg.qr(np.sqrt(mass)[:, None] * np.vander(z**2, 4, increasing=True))[0]
    squares, vectors = np.linalg.eigh((basis.T * z**2) @ basis)
    return np.sqrt(squares), mass.sum() * vectors[0] ** 2 / np.sqrt(squares)


class AmongEveryone(AmongBunchers):
    """Normal noise is added to every log income."""

    blurs_holes = True

    def stretch_density(self, ability: Ability, stretch: Stretch, log_income: Amount) -> Amount:
        point = log_income - stretch.shift
        return ability.blurred_density(point, stretch.low, stretch.high, self.sd)

    def stretch_mass(
        self, ability: Ability, stretch: Stretch, log_lower: Amount, log_upper: Amount
    ) -> Amount:
        inside = super().stretch_mass(ability, stretch, log_lower, log_upper)
        if any(map(varies, (ability.index, stretch.low, stretch.high, stretch.shift))):
            gained = self._flow_down(ability, stretch, log_upper)
            lost = self._flow_down(ability, stretch, log_lower)
            return np.maximum(inside + gained - lost, 0.0)
        # Rows that differ only in their bins share edges.
        ends = np.array(np.broadcast_arrays(np.atleast_1d(log_lower), log_upper))
        edges, position = np.unique(ends, return_inverse=True)
        lower, upper = position.reshape(ends.shape)
        flow = self._flow_down(ability, stretch, edges)
        return np.maximum(inside + flow[..., upper] - flow[..., lower], 0.0)

    def _flow_down(self, ability: Ability, stretch: Stretch, log_edge: Amount) -> FloatArray:
        """Return the mass that noise carries down across an edge, less what it carries up."""
        edge = np.atleast_1d(log_edge - stretch.shift)
        reach = REACH * self.sd
        is_clear = (edge - reach > stretch.low) & (edge + reach < stretch.high)
        flow = np.zeros(np.broadcast(is_clear, ability.index).shape)
        if is_clear.any():
            clear = (edge + flow)[is_clear & (flow == 0)]
            is_clear &= ability.steepness(clear.min(), clear.max()) * np.max(self.sd) < _GENTLE
        if is_clear.any():
            # Far from the stretch's ends, a few nodes made for this weight are enough.
            z, weights = _crossing_rule()
            centre = np.where(is_clear, edge, clear[0]) + flow
            distance = np.multiply.outer(z, self.sd + flow)
            change = ability.density(centre + distance) - ability.density(centre - distance)
            flow = is_clear * self.sd * np.tensordot(weights, change, 1)

        def crosses(u: FloatArray, rows: IntArray | slice) -> FloatArray:
            return ndtr(np.abs(u - take(edge, rows)) / -self.sd)

        def crossing(low: Amount, high: Amount) -> FloatArray:
            low = np.where(is_clear, np.inf, np.maximum(low, stretch.low))
            return ability.integrate(low, np.minimum(high, stretch.high), crosses, extra_nodes=9)

        return flow + crossing(edge, edge + reach) - crossing(edge - reach, edge)

    def draw(self, income: FloatArray, bunches: BoolArray, rng: np.random.Generator) -> FloatArray:
        return super().draw(income, np.ones(len(income), bool), rng)


SCATTERS: dict[str | None, type[Scatter]] = {
    None: Scatter,
    "bunchers": AmongBunchers,
    "shifted": Shifted,
    "everyone": AmongEveryone,
}


def log_of(income: Amount) -> Amount:
    """Return a log income, which is ``-inf`` at zero and below."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(income, 0.0))
