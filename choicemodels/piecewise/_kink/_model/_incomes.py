"""The distribution of reported incomes: ability, choice, inertia, scatter and rounding together.

A share ``inert_share`` earns what it would if the first bracket went on (Kleven and Waseem 2013),
and the others choose. Scatter then gives incomes the distribution function ``F``. A share
``rounding[m]`` reports the nearest multiple of ``m``, so that the reports have

    G(y) = (1 - sum rounding[m]) F(y) + sum rounding[m] F(m (floor(y / m) + 1/2)).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from choicemodels.core import Parameter
from choicemodels.piecewise._kink._model._ability import REACH, Ability, AbilityLaw, Values
from choicemodels.piecewise._kink._model._choice import ability_cuts
from choicemodels.piecewise._kink._model._scatter import Atom, Scatter, Stretch, log_of
from choicemodels.piecewise._kink._model._schedule import Amount, Schedule

INERT = "inert_share"


def just_below(income: Amount) -> Amount:
    """Return the lower end of an interval ``(lower, income]`` that holds only that income."""
    return income * (1 - 1e-14) - 1e-300


def rounding_name(multiple: float) -> str:
    """Name the share that rounds to a multiple."""
    return f"rounding[{multiple:.15g}]"


@dataclass(frozen=True)
class IncomeModel:
    """The parts of the model, without values for their parameters."""

    law: AbilityLaw
    scatter: type[Scatter] = Scatter
    round_numbers: tuple[float, ...] = ()
    inert: bool = False

    def parameters(self, coefficients: list[Parameter]) -> list[Parameter]:
        """List all the parameters, given the coefficients ``beta``."""
        shares = [rounding_name(multiple) for multiple in self.round_numbers]
        if self.inert:
            shares.append(INERT)
        return [
            Parameter("elasticity", lower=0.0, closed=True),
            *self.law.parameters(),
            *coefficients,
            *self.scatter.parameters,
            *(Parameter(name, lower=0.0, upper=1.0, closed=True) for name in shares),
        ]

    def exact_share(self, values: Values) -> Amount:
        """Return the share that does not round."""
        return 1 - sum(values[rounding_name(multiple)] for multiple in self.round_numbers)

    def scales(self, values: Values) -> dict[str, float]:
        """Return the change in each parameter, and in the ``index``, that alters a probability."""
        scales = dict.fromkeys(values, 1.0) | self.law.scales(values)
        scales["elasticity"] = 0.3
        for parameter in self.scatter.parameters:
            scales[parameter.name] = values["scatter_sd"]
        return scales

    def at(self, values: Values, index: Amount, schedule: Schedule) -> "Incomes":
        """Return the distribution of reports for rows with these indices and this schedule."""
        return Incomes(self, values, self.law.at(values, index), self.scatter(values), schedule)


@dataclass(frozen=True)
class Incomes:
    """Each row's distribution of reports, up to the factor that its `Ability` leaves open."""

    model: IncomeModel
    values: Values
    ability: Ability
    scatter: Scatter
    schedule: Schedule

    @cached_property
    def _cuts(self) -> list[Amount]:
        return ability_cuts(self.schedule, self.values["elasticity"])

    @cached_property
    def stretches(self) -> list[Stretch]:
        """Those who choose inside each bracket, and then the inert, if there are any."""
        shifts = [self.values["elasticity"] * net for net in self.schedule.log_net]
        inert = self.values.get(INERT, 0.0)
        stretches = [
            Stretch(1 - inert, self._cuts[2 * k], self._cuts[2 * k + 1], shift)
            for k, shift in enumerate(shifts)
        ]
        if self.model.inert:
            stretches.append(Stretch(inert, -np.inf, np.inf, shifts[0]))
        return stretches

    @cached_property
    def atoms(self) -> list[Atom]:
        """Those who choose each kink."""
        responsive = 1 - self.values.get(INERT, 0.0)
        return [
            Atom(responsive, self._cuts[2 * k + 1], self._cuts[2 * k + 2], kink)
            for k, kink in enumerate(self.schedule.kinks)
        ]

    @cached_property
    def _bunchers(self) -> list[tuple[Atom, Amount]]:
        """Each atom with its mass, which is zero where the law of ability does not reach."""
        found = []
        for atom in self.atoms:
            centre = np.log(atom.income) + self.scatter.mean
            margin = (
                REACH * self.scatter.sd + max(self.model.round_numbers, default=0) / atom.income
            )
            high = np.where(self.ability.speaks_of(centre, margin), atom.high, atom.low)
            found.append((atom, atom.share * self.ability.mass(atom.low, high)))
        return found

    def density(self, income: Amount) -> Amount:
        """Return the density of a report that was not rounded, in levels."""
        log_income = np.log(income)
        total = sum(
            stretch.share * self.scatter.stretch_density(self.ability, stretch, log_income)
            for stretch in self.stretches
        )
        if self.scatter.parameters:
            for atom, mass in self._bunchers:
                total = total + mass * self.scatter.atom_density(atom, log_income)
        return total * self.model.exact_share(self.values) / income

    def before_rounding(self, lower: Amount, upper: Amount) -> Amount:
        """Return the probability of an income in ``(lower, upper]``, after any scatter."""
        logs = log_of(lower), log_of(upper)
        total = sum(
            stretch.share * self.scatter.stretch_mass(self.ability, stretch, *logs)
            for stretch in self.stretches
        )
        for atom, mass in self._bunchers:
            total = total + mass * self.scatter.atom_probability(atom, lower, upper)
        return total

    def unrounded(self, lower: Amount, upper: Amount) -> Amount:
        """Return the probability of a report in ``(lower, upper]`` that was not rounded."""
        return self.model.exact_share(self.values) * self.before_rounding(lower, upper)

    def probability(self, lower: Amount, upper: Amount) -> Amount:
        """Return the probability of a report in ``(lower, upper]``."""
        total = self.unrounded(lower, upper)
        for multiple in self.model.round_numbers:
            ends = (multiple * (_whole_multiples(end, multiple) + 0.5) for end in (lower, upper))
            total = total + self.values[rounding_name(multiple)] * self.before_rounding(*ends)
        return total


def _whole_multiples(income: Amount, multiple: float) -> Amount:
    """Return ``floor(income / multiple)``, so that 0.3 holds 0.1 three times."""
    return np.floor(income / multiple * (1 + 2e-15))
