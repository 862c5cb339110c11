"""The search for several equilibria, and which markets of a fit have more than one.

After a fit the players adjust gradually from starts that are far apart: all lean to one action, or
one player leans to an action and the rest to the first. A market counts if they come to rest away
from the fitted equilibrium. No search can prove that the other markets have just one.
"""

from collections.abc import Sequence

import numpy as np

from choicemodels.dynamic._games._equilibrium import Strategies, follow, require_solved, settle
from choicemodels.dynamic._games._payoffs import Flows
from choicemodels.dynamic._games._rules import Game
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# The head start, in units of payoff, of an action that a player leans to.
_LEAN = 5.0
# A search solves about this many choice values at once.
_BATCH = 2**17
# Without Permanent states, larger games than this are not searched: it would outlast their fit.
_LARGEST = 256


def from_random_starts(
    game: Game, utility: Flows, n_starts: int, rng: np.random.Generator
) -> list[Strategies]:
    """Return the distinct equilibria reached from equal probabilities, and then random ones."""
    shape = game.space.by_role
    found: list[Strategies] = []
    for count in range(n_starts):
        values = 2 * rng.normal(size=(*shape[:2], 1)) + rng.normal(size=shape)
        p = game.logit(values * (count > 0))[0]
        start = Strategies(game, utility, game.values_of(utility, p) * (count > 0))
        settled = settle(start)
        for strategies in (settled, follow(start, utility)):
            if strategies is None or not strategies.acceptable:
                continue
            gaps = (np.abs(strategies.probabilities - one.probabilities).max() for one in found)
            if min(gaps, default=1.0) > 1e-6:
                found.append(strategies)
    return found or [require_solved(settled)]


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


def surely_unique(game: Game, utility: Flows) -> BoolArray:
    """Return the markets of a static game in which the best responses are a contraction.

    If a rival's log odds move by at most ``d``, at most ``d / 4`` of its probability moves. Each
    unit of that moves a player's log odds by at most their range over what the rivals can do.
    """
    space = game.space
    if game.discount:
        return np.zeros(game.markets.size, dtype=bool)
    widest = np.zeros(space.n_points)
    for table in utility.strategic.values():
        odds = table[:, :, None] - table[:, None]
        widest = np.maximum(widest, np.ptp(odds, axis=3).max(axis=(1, 2, 3)))
    n_rivals = len(game.board.players) - 1
    return np.asarray(n_rivals * space.by_market(widest).max(axis=1) / 4 < 1)


def has_others(equilibrium: Strategies, theta: FloatArray) -> BoolArray:
    """Return whether another equilibrium was found in each market."""
    game = equilibrium.game
    doubtful = np.flatnonzero(~surely_unique(game, equilibrium.utility))
    if not len(doubtful):
        return np.zeros(game.markets.size, dtype=bool)
    leanings = _leanings(*game.space.by_role[:2])
    fitted = game.space.by_market(equilibrium.probabilities)
    # Each pair of a market and a start is solved as a market of its own.
    pairs = np.arange(len(doubtful) * leanings.shape[2])
    n_batches = 1 + len(pairs) * fitted[:, :, 0].size // _BATCH
    found = np.zeros(game.markets.size, dtype=bool)
    for batch in np.array_split(pairs, min(n_batches, len(pairs))):
        market = doubtful[batch // leanings.shape[2]]
        start = batch % leanings.shape[2]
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
