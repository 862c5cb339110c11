"""Which markets have more than one equilibrium.

The players adjust gradually from starts that are far apart: all lean to one action, or one player
leans to an action and the rest to the first. A market counts if they come to rest away from the
fitted equilibrium. No search can prove that the other markets have just one.
"""

from collections.abc import Sequence

import numpy as np

from choicemodels.dynamic._games._equilibrium import Strategies, settle
from choicemodels.dynamic._games._rules import Game
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# The head start, in units of payoff, of an action that a player leans to.
_LEAN = 5.0
# A search solves about this many choice values at once.
_BATCH = 2**17
# Without Permanent states, larger games than this are not searched: it would outlast their fit.
_LARGEST = 256


def _is_searched(game: Game) -> bool:
    """Return whether the search is worth its time."""
    small = game.space.n_roles * game.space.size <= _LARGEST
    return small or bool(game.board.permanent)


def _leanings(n_roles: int, n_own: int) -> FloatArray:
    """Return the starting choice values: (roles, actions, starts)."""
    together = [np.full(n_roles, a) for a in range(n_own)]
    alone = [a * row for row in np.eye(n_roles, dtype=int) for a in range(1, n_own)]
    actions = np.unique(together + alone, axis=0)
    return _LEAN * np.eye(n_own)[actions].transpose(1, 2, 0)


def has_others(equilibrium: Strategies, theta: FloatArray) -> BoolArray:
    """Return whether another equilibrium was found in each market."""
    game = equilibrium.game
    n_markets = game.markets.size
    leanings = _leanings(*game.space.by_role[:2])
    fitted = game.space.by_market(equilibrium.probabilities)
    # Each pair of a market and a start is solved as a market of its own.
    pairs = np.arange(n_markets * leanings.shape[2])
    n_batches = 1 + len(pairs) * fitted[:, :, 0].size // _BATCH
    found = np.zeros(n_markets, dtype=bool)
    for batch in np.array_split(pairs, min(n_batches, len(pairs))):
        market, start = np.divmod(batch, leanings.shape[2])
        copies = Game(game.model, game.learned, game.markets.take(market))
        values = copies.space.relative(copies.space.by_state(leanings[:, :, start]))
        rest = settle(Strategies(copies, copies.payoffs.utility(theta), values), 10, 30)
        apart = rest.probabilities - fitted[:, :, market].reshape(values.shape)
        found[market[rest.within(1e-9) & (copies.space.largest(apart) > 1e-3)]] = True
    return found


def describe_multiplicity(
    equilibria: Sequence[Strategies], params: FloatArray, market_of_unit: IntArray
) -> tuple[dict[str, str], list[str]]:
    """Return the summary's line and notes on how many markets have several equilibria."""
    game = equilibria[0].game
    label = "Several equilibria"
    if len(game.board.players) == 1:
        return {}, []
    if not _is_searched(game):
        return {label: "not looked for in a game this large; see DynamicGame.equilibria"}, []
    several = np.any(list(map(has_others, equilibria, params)), axis=0)
    count = int(several[market_of_unit].sum())
    kind = ", among symmetric ones" if game.model.symmetric else ""
    if not count:
        return {label: f"found in no market{kind}"}, []
    which = "one that the iteration reached from the choice probabilities in the data"
    if game.board.permanent:
        which += ", as a logit in the covariates smooths them"
    note = (
        f"At the estimate, {count:,} of {len(market_of_unit):,} markets have more than one "
        f"equilibrium. The fit, its predictions and its counterfactuals use the {which}. "
        "DynamicGame.equilibria lists the others."
    )
    return {label: f"found in {count:,} of {len(market_of_unit):,} markets{kind}"}, [note]
