"""Predictions and simulations under a schedule.

Predictions are of the incomes that taxpayers choose. Only `draw` adds scatter and rounding.
"""

from dataclasses import replace

import numpy as np

from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink._model._ability import REACH
from choicemodels.piecewise._kink._model._choice import chosen_income
from choicemodels.piecewise._kink._model._incomes import INERT, Incomes, just_below, rounding_name
from choicemodels.piecewise._kink._model._scatter import Scatter, log_of
from choicemodels.piecewise._kink._model._schedule import Amount


def covered_by(incomes: Incomes, lowest: Amount, highest: Amount) -> Incomes:
    """Confine a law that needs it to the abilities which a range of incomes covers."""
    margin = REACH * incomes.scatter.sd if incomes.scatter.blurs_holes else 0.0
    ends = log_of(lowest) - margin, log_of(highest) + margin
    reached = [
        (np.maximum(ends[0] - part.shift, part.low), np.minimum(ends[1] - part.shift, part.high))
        for part in incomes.stretches
    ]
    for atom in incomes.atoms:
        inside = (ends[0] < np.log(atom.income)) & (np.log(atom.income) <= ends[1])
        reached.append((atom.low, np.where(inside, atom.high, atom.low)))
    low: Amount = np.inf
    high: Amount = -np.inf
    for first, last in reached:
        low = np.where(last > first, np.minimum(low, first), low)
        high = np.where(last > first, np.maximum(high, last), high)
    return replace(incomes, ability=incomes.ability.within(low, high))


def _as_chosen(incomes: Incomes) -> Incomes:
    return replace(incomes, scatter=Scatter({}))


def regime_probabilities(incomes: Incomes, window: tuple[float, float]) -> list[Amount]:
    """Return the probability of each bracket and each kink's window, in order of income."""
    schedule = incomes.schedule
    edges: list[Amount] = [0.0]
    for (first, last), attracts in zip(schedule.windows(window), schedule.attracts, strict=True):
        edges += [np.where(attracts, just_below(first), last), last]
    edges.append(np.inf)
    return list(map(_as_chosen(incomes).before_rounding, edges, edges[1:]))


def median_income(incomes: Incomes, n_rows: int) -> FloatArray:
    """Return the median of the chosen income."""
    elasticity = incomes.values["elasticity"]
    ability = incomes.ability.at_score(np.zeros(n_rows))
    median = chosen_income(incomes.schedule, elasticity, ability)
    if not incomes.model.inert:
        return median
    # A mixture's median lies between the medians of its two parts.
    inert = np.exp(ability + incomes.stretches[-1].shift)
    low = just_below(np.minimum(median, inert))
    high = np.maximum(median, inert)
    chosen = _as_chosen(incomes)
    for _ in range(44):
        middle = (low + high) / 2
        enough = chosen.before_rounding(0.0, middle) >= 0.5
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    for kink in incomes.schedule.kinks:
        high = np.where((low < kink) & (kink <= high), kink, high)
    return high


def expectations(incomes: Incomes) -> dict[str, Amount]:
    """Return expected income, the probability of choosing a kink, and expected revenue."""
    schedule = incomes.schedule
    ability = incomes.ability
    edges = [-np.inf, *map(np.log, schedule.kinks), np.inf]
    income: Amount = 0.0
    revenue: Amount = 0.0
    bunching: Amount = 0.0
    for k, (rate, virtual) in enumerate(zip(schedule.rates, schedule.virtual_incomes, strict=True)):
        # The inert come last. They are in every bracket, and pay its true tax.
        for stretch in [incomes.stretches[k], *incomes.stretches[len(schedule.rates) :]]:
            low = np.maximum(stretch.low, edges[k] - stretch.shift)
            high = np.minimum(stretch.high, edges[k + 1] - stretch.shift)
            earned = stretch.share * np.exp(stretch.shift) * ability.total_ability(low, high)
            income = income + earned
            revenue = revenue + rate * earned - virtual * stretch.share * ability.mass(low, high)
        if k < len(schedule.kinks):
            atom = incomes.atoms[k]
            share = atom.share * ability.mass(atom.low, atom.high)
            bunching = bunching + share
            income = income + share * atom.income
            revenue = revenue + share * (rate * atom.income - virtual)
    return {"income": income, "bunching": bunching, "revenue": revenue}


def draw(incomes: Incomes, n_rows: int, rng: np.random.Generator) -> FloatArray:
    """Draw reports. The random numbers used do not depend on the schedule."""
    values = incomes.values
    ability = incomes.ability.at_score(rng.standard_normal(n_rows))
    income = chosen_income(incomes.schedule, values["elasticity"], ability)
    if incomes.model.inert:
        inert = rng.random(n_rows) < values[INERT]
        income = np.where(inert, np.exp(ability + incomes.stretches[-1].shift), income)
    bunches = np.zeros(n_rows, bool)
    for kink in incomes.schedule.kinks:
        bunches |= income == kink
    income = incomes.scatter.draw(income, bunches, rng)
    if not incomes.model.round_numbers:
        return income
    reports = income.copy()
    habit = rng.random(n_rows)
    for multiple in incomes.model.round_numbers:
        share = values[rounding_name(multiple)]
        rounds = (habit >= 0) & (habit < share)
        reports[rounds] = multiple * np.ceil(income[rounds] / multiple - 0.5)
        habit -= share
    return reports
