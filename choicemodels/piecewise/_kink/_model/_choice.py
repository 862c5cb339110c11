"""The income that a taxpayer chooses (Saez 2010; Kleven and Waseem 2013).

With ability ``n = exp(u)`` and elasticity ``e``, the taxpayer maximises

    y - T(y) - n / (1 + 1/e) * (y / n) ** (1 + 1/e).

Inside a bracket with rate ``t`` the best income is ``exp(u + e log(1 - t))``. Income rises with
ability, so the abilities fall into intervals that choose the first bracket, the first kink, the
second bracket and so on. Some may be empty. Where the tax is not convex, one ability is indifferent
between two incomes, and those in between are a hole that nobody chooses.
"""

from functools import lru_cache, reduce

import numpy as np

from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink._model._schedule import Amount, Schedule

Numbers = tuple[float, ...]

# A bracket that nobody prefers within this many log points of ability is never chosen.
_FURTHEST = 32.0
_SMALLEST_ELASTICITY = 1e-9


def ability_cuts(schedule: Schedule, elasticity: Amount) -> list[Amount]:
    """Return the log abilities that separate the brackets and the kinks, with infinite ends.

    Bracket ``k``, counted from zero, is chosen from cut ``2k`` to cut ``2k + 1``, and kink ``k``
    from there to cut ``2k + 2``.
    """
    if schedule.is_convex or schedule.columns or np.size(elasticity) > 200:
        return _cuts(schedule, elasticity)
    # Each term of a likelihood asks for the same few cuts, and they take a search.
    parts = schedule.kinks, schedule.rates, schedule.notches, [elasticity]
    numbers = (tuple(x for amount in part for x in np.ravel(amount).tolist()) for part in parts)
    return list(_remembered(*numbers, np.shape(elasticity)))


@lru_cache(maxsize=8)
def _remembered(
    kinks: Numbers, rates: Numbers, notches: Numbers, elasticities: Numbers, shape: tuple[int, ...]
) -> list[Amount]:
    schedule = Schedule(*(list(np.array(part)) for part in (kinks, rates, notches)))
    return _cuts(schedule, np.reshape(elasticities, shape))


def _cuts(schedule: Schedule, elasticity: Amount) -> list[Amount]:
    cuts: list[Amount] = [-np.inf]
    for k, leaves in enumerate(_leaving_abilities(schedule, elasticity)):
        reaches = np.log(schedule.kinks[k]) - elasticity * schedule.log_net[k]
        leaves = np.maximum(leaves, cuts[-1])
        cuts += [np.minimum(np.maximum(reaches, cuts[-1]), leaves), leaves]
    return [*cuts, np.inf]


def chosen_income(schedule: Schedule, elasticity: float, ability: FloatArray) -> FloatArray:
    """Return the income chosen at each log ability, exactly equal to a kink for bunchers."""
    cuts = ability_cuts(schedule, elasticity)
    income = np.exp(ability + elasticity * schedule.log_net[0])
    for k, kink in enumerate(schedule.kinks):
        above = np.maximum(kink, np.exp(ability + elasticity * schedule.log_net[k + 1]))
        income = np.where(ability > cuts[2 * k + 1], kink, income)
        income = np.where(ability > cuts[2 * k + 2], above, income)
    return income


def holes(schedule: Schedule, elasticity: float) -> list[tuple[float, float]]:
    """Return the intervals of income that nobody chooses, under any row's schedule."""
    found = set()
    for cut in ability_cuts(schedule, elasticity)[2:-1:2]:
        # Those on either side of the ability that leaves a kink behind.
        ability = np.minimum(np.atleast_1d(cut), 600.0)
        low = chosen_income(schedule, elasticity, ability - 1e-9)
        high = np.where(np.isinf(cut), np.inf, chosen_income(schedule, elasticity, ability + 1e-9))
        found |= {
            (float(a), float(b)) for a, b in zip(low, high, strict=True) if b > a * (1 + 1e-6)
        }
    return sorted(found)


def _leaving_abilities(schedule: Schedule, elasticity: Amount) -> list[Amount]:
    """Return, for each kink, the log ability above which an income beyond it is chosen."""
    count = len(schedule.kinks)
    if schedule.is_convex:
        return [_first_inside(schedule, elasticity, k + 1) for k in range(count)]
    with np.errstate(all="ignore"):
        indifferent = {
            (low, high): _indifferent_ability(schedule, elasticity, low, high)
            for high in range(1, count + 1)
            for low in range(high)
        }

    def beats_all_up_to(k: int, high: int) -> Amount:
        return reduce(np.maximum, (indifferent[low, high] for low in range(k + 1)))

    # A bracket may be skipped, so any higher one may be the first to win.
    return [
        reduce(np.minimum, (beats_all_up_to(k, high) for high in range(k + 1, count + 1)))
        for k in range(count)
    ]


def _first_inside(schedule: Schedule, elasticity: Amount, bracket: int) -> Amount:
    """Return the log ability whose best income at a bracket's rate is that bracket's start."""
    return np.log(schedule.kinks[bracket - 1]) - elasticity * schedule.log_net[bracket]


def _best_utility(
    schedule: Schedule, elasticity: Amount, bracket: int, ability: Amount
) -> tuple[Amount, Amount]:
    """Return the highest utility within a bracket, and its derivative in log ability."""
    log_effort = elasticity * schedule.log_net[bracket]
    if bracket > 0:
        log_effort = np.maximum(log_effort, np.log(schedule.kinks[bracket - 1]) - ability)
    if bracket < len(schedule.kinks):
        log_effort = np.minimum(log_effort, np.log(schedule.kinks[bracket]) - ability)
    income = np.exp(ability + log_effort)
    slope = income * np.exp(np.minimum(log_effort / elasticity, 500.0)) / (1 + elasticity)
    net_income = schedule.virtual_incomes[bracket] + (1 - schedule.rates[bracket]) * income
    return net_income - elasticity * slope, slope


def _indifferent_ability(schedule: Schedule, elasticity: Amount, low: int, high: int) -> Amount:
    """Return the log ability above which an income inside bracket ``high`` beats bracket ``low``.

    The gain from moving up rises with ability. Newton's method finds its root, with bisection
    where a step would leave the interval that holds it.
    """
    elasticity = np.maximum(elasticity, _SMALLEST_ELASTICITY)

    def gain(ability: Amount) -> tuple[Amount, Amount]:
        upper, upper_slope = _best_utility(schedule, elasticity, high, ability)
        lower, lower_slope = _best_utility(schedule, elasticity, low, ability)
        return upper - lower, upper_slope - lower_slope

    first = _first_inside(schedule, elasticity, high)
    rounding = 1e-14 * schedule.kinks[high - 1]
    at_once = (gain(first)[0] >= -rounding) | (schedule.rates[low] >= 1)
    never = (gain(first + _FURTHEST)[0] <= 0) & ~at_once | (schedule.rates[high] >= 1)
    left = first
    right = first + _FURTHEST
    ability = first + 0.25
    for _ in range(100):
        value, slope = gain(ability)
        left = np.where(value <= 0, ability, left)
        right = np.where(value > 0, ability, right)
        # The gain is nearly linear in ability itself, so the step is taken in levels.
        newton = ability + np.log1p(-value / slope)
        inside = (newton >= left) & (newton <= right)
        moved = np.where(inside, newton, (left + right) / 2)
        settled = np.abs(moved - ability) < np.where(inside, 1e-9, 1e-14)
        ability = moved
        if np.all(settled | at_once | never):
            break
    return np.where(never, np.inf, np.where(at_once, first, ability))
