"""How the players' choice values move once all have reacted, now and in the future.

This is the linear equation ``d = flows + Phi'(v) d``, whose Jacobian is never formed. Its part
within a period is a small block for each state, and is solved exactly: that part makes best
responses unstable, and what remains needs half the Krylov steps.
"""

from typing import NamedTuple

import numpy as np

from choicemodels.dynamic._games._rules import sizes
from choicemodels.dynamic._games._spaces._base import Beliefs, GameSpace
from choicemodels.dynamic._games._spaces._markets import MarketAffine
from choicemodels.numerics._fixed_point import Product
from choicemodels.numerics._types import FloatArray

# Elimination may keep its order while no entry below a pivot is this many times the pivot.
_GROWTH = 10.0


def invert_blocks(blocks: FloatArray) -> FloatArray:
    """Invert each matrix of (n, n, blocks), by Gauss-Jordan elimination on all of them at once.

    LAPACK, whose calls cost more than their arithmetic here, takes those that need pivoting.
    """
    inverse = blocks.copy()
    steady = np.ones(blocks.shape[2], dtype=bool)
    with np.errstate(all="ignore"):
        for i in range(len(blocks)):
            column = inverse[:, i].copy()
            steady &= np.abs(column[i:]).max(axis=0) < _GROWTH * np.abs(column[i])
            inverse[:, i] = 0.0
            inverse[i, i] = 1.0
            row = inverse[i] / column[i]
            inverse -= column[:, None] * row
            inverse[i] = row
    if not steady.all():
        others = blocks[:, :, ~steady].transpose(2, 0, 1)
        inverse[:, :, ~steady] = np.linalg.inv(others).transpose(1, 2, 0)
    return inverse


def _log_odds(values: FloatArray) -> FloatArray:
    """Difference rows of choice values against each player's first action."""
    return (values[:, :, 1:] - values[:, :, :1]).reshape(len(values), -1, values.shape[-1])


class Multipliers(NamedTuple):
    """What all the rounds of reactions within a period add, for a change in each log odds.

    ``table`` has the shape (slots, actions, slots * (actions - 1), blocks).
    """

    space: GameSpace
    table: FloatArray

    @classmethod
    def of(
        cls, space: GameSpace, reactions: FloatArray, damping: FloatArray | float
    ) -> "Multipliers":
        """With ``R`` the reactions and ``D`` the map to log odds, return ``R (I - D R)^-1``."""
        n, blocks = reactions.shape[2:]
        reactions = reactions / (1 + np.repeat(damping, blocks // np.size(damping)))
        loop = np.eye(n)[:, :, None] - _log_odds(reactions.transpose(2, 0, 1, 3)).swapaxes(0, 1)
        return cls(space, np.einsum("japx,pqx->jaqx", reactions, invert_blocks(loop)))

    def added(self, change: FloatArray) -> FloatArray:
        """Return what the reactions add to rows of changes in the choice values."""
        odds = _log_odds(self.space.to_blocks(change))
        return self.space.from_blocks(np.einsum("jaqx,kqx->kjax", self.table, odds))

    def on_surplus(self, p: FloatArray) -> Product:
        """Return the map from changes in the choice values to the surplus after the reactions.

        It works in the precision of ``p``.
        """
        space = self.space
        chances = space.to_blocks(p[None])[0]
        slopes = np.einsum("jax,jaqx->jqx", chances, self.table)
        # A player's own log odds move its surplus directly, by the action's probability.
        own = np.arange(len(chances))
        by_slot = slopes.reshape(len(own), len(own), -1, slopes.shape[-1])
        by_slot[own, own] += chances[:, 1:]
        slopes = by_slot.reshape(slopes.shape).astype(p.dtype, copy=False)

        def surplus(change: FloatArray) -> FloatArray:
            blocks = space.to_blocks(change)
            total = np.einsum("jqx,kqx->kjx", slopes, _log_odds(blocks))
            total += blocks[:, :, 0]
            return space.from_blocks(total[:, :, None])[:, :, 0]

        return surplus


class Response(MarketAffine):
    """The response to each row of ``flows``, as an equation for the change in each role's surplus.

    The future acts only through the surplus, which has fewer unknowns than the choice values.
    ``damping`` is one number, or one for each market.
    """

    def __init__(
        self,
        beliefs: Beliefs,
        reactions: FloatArray,
        discount: float,
        flows: FloatArray,
        damping: FloatArray | float = 0.0,
    ) -> None:
        self.beliefs = beliefs
        self.space = space = beliefs.space
        self._multipliers = Multipliers.of(space, reactions, damping)
        weight = 1 / (1 + np.repeat(damping, space.size // np.size(damping)))
        self._flows = weight * flows
        self._discount = discount / (1 + np.asarray(damping))
        self._by_state = discount * weight
        self.is_static = not discount
        n_markets = space.markets.size
        if self.is_static:
            # The reactions within the period are all that there is, so nothing is left to solve.
            nothing = np.zeros((len(flows) * n_markets, space.n_roles * space.size // n_markets))
            super().__init__(nothing, np.zeros_like, 0.0, 1.0, n_markets)
            return
        surplus = self._multipliers.on_surplus(beliefs.p)
        constant = space.to_rows(space.levels.removed(surplus(self._flows)))
        exact = self._through_the_future(beliefs, surplus)
        if beliefs.rough is not beliefs:
            surplus = self._multipliers.on_surplus(beliefs.rough.p)
        rough = self._through_the_future(beliefs.rough, surplus)
        cost = space.n_roles * space.cost + 2.0 * reactions[:, 0].size
        scale = sizes(space.to_rows(self._flows))
        super().__init__(constant, exact, cost, scale, n_markets, rough)

    def start(self, changes: FloatArray) -> FloatArray:
        """Return the solver's rows for a guess at the changes in the choice values."""
        if self.is_static:
            return self.constant
        return self.space.to_rows(self.space.levels.removed(self._surplus(changes)))

    def changes(self, rows: FloatArray) -> FloatArray:
        """Return the changes in the choice values that the solver's rows imply."""
        space = self.space
        if self.is_static:
            return space.relative(self._flows + self._multipliers.added(self._flows))
        changes = self.beliefs.continuation(self._by_state * space.from_rows(rows, space.n_roles))
        changes += self._flows
        changes += self._multipliers.added(changes)
        changes += space.levels.later(self._surplus(changes), self._discount)[:, :, None]
        return space.relative(changes)

    def _surplus(self, changes: FloatArray) -> FloatArray:
        return np.einsum("jax,kjax->kjx", self.beliefs.p, changes)

    def _through_the_future(self, beliefs: Beliefs, surplus: Product) -> Product:
        """Return the product with the Jacobian, in the precision of ``beliefs``."""
        # A product that held this object would keep its arrays until the next garbage collection.
        space = self.space
        discount = self._by_state

        def product(rows: FloatArray) -> FloatArray:
            later = np.multiply(
                space.from_rows(rows, space.n_roles), discount, dtype=beliefs.p.dtype
            )
            return space.to_rows(space.levels.removed(surplus(beliefs.continuation(later))))

        return product
