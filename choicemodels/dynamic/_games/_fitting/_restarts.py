"""When a game's first fixed point may not be its best, and where else to start.

Definition 2 of Chen, Kasahara and Shimotsu (2026) takes the fixed point with the highest
pseudo-likelihood. A better one must fit the observed frequencies better, so further starts are
worth their time where the first fits those badly, or where the players react strongly.
"""

import numpy as np

from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._search import Outcome
from choicemodels.dynamic._games._equilibrium import Strategies
from choicemodels.dynamic._games._fitting._data import GameData
from choicemodels.dynamic._games._fitting._sieve import NEAR_DATA, NEWTON

# Up to this many choice probabilities, a start costs a few hundredths of a second.
_SMALL = 128
# The rise in a player's log odds, for one in its rivals', from which reactions count as strong.
_STRONG = 0.5
# A cell needs this many choices for its frequencies to count.
_ENOUGH = 10


def is_small(data: GameData) -> bool:
    """Return whether Newton's method costs next to nothing."""
    return bool(np.prod(data.game.space.by_role) <= _SMALL)


def further_starts(data: GameData, plan: Plan, best: Outcome) -> list[str]:
    """Name the starts to add to those that led to ``best``."""
    game = data.game
    if len(game.board.players) == 1:
        return []
    small = is_small(data)
    one_type = plan.types.n == 1
    if (small or game.board.permanent) and _reacts_strongly(data, best):
        if small:
            return list(NEAR_DATA) if one_type else [NEWTON]
        return ["sieve", NEWTON] if one_type and _misfits(data, plan, best) else ["sieve"]
    if one_type and (not best.verdict.converged or _misfits(data, plan, best)):
        return [NEWTON]
    return []


def _reacts_strongly(data: GameData, best: Outcome) -> bool:
    game = data.game
    for own in best.equations:
        reactions = Strategies(game, game.payoffs.utility(own.theta), own.values).reactions
        if np.abs(reactions[:, 1:] - reactions[:, :1]).sum(axis=2).max() > _STRONG:
            return True
    return False


def _misfits(data: GameData, plan: Plan, best: Outcome) -> bool:
    """Return whether Pearson's statistic, on the well-filled cells, is far above its mean."""
    counts = data.counts(plan.weights)
    totals = counts.sum(axis=1, keepdims=True)
    expected = totals * best.equations[0].p
    used = (totals >= _ENOUGH) & (expected > 0)
    statistic = np.sum((counts - expected)[used] ** 2 / np.maximum(expected[used], 0.5))
    freedom = used.sum() - used.any(axis=1).sum()
    return bool(statistic > freedom + 3 * np.sqrt(2 * freedom))
