"""A game's description, laid out on its states."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from choicemodels.core._checks import check_memory
from choicemodels.dynamic._games._payoffs import Flows, GamePayoffs
from choicemodels.dynamic._games._spaces._base import Beliefs, GameSpace
from choicemodels.dynamic._games._spaces._board import Board
from choicemodels.dynamic._games._spaces._exchange import Exchange
from choicemodels.dynamic._games._spaces._markets import MarketAffine, Markets
from choicemodels.dynamic._games._spaces._named import NamedSpace, named_bytes
from choicemodels.dynamic._games._spaces._symmetric import SymmetricSpace, symmetric_size
from choicemodels.dynamic._space._description import GameDescription
from choicemodels.numerics._fixed_point import solve
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray


def sizes(rows: FloatArray) -> FloatArray:
    """Return the root mean square of each row, or one for a row of zeros."""
    size = np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])
    return np.where(size > 0, size, 1.0)


def _counts_rivals(model: GameDescription) -> bool:
    return model.symmetric and len(model.players) > 1


def count_states(model: GameDescription, board: Board, n_markets: int, paired: bool) -> int:
    """Return the number of states; raise if they would not fit in memory."""
    remedy = "Use fewer players, or coarser grids."
    if _counts_rivals(model):
        size, n_bytes = symmetric_size(board, n_markets, paired)
    else:
        size = n_markets * math.prod(len(variable.grid) for variable in board.variables.values())
        n_bytes = named_bytes(board, n_markets)
        remedy += " If the players are alike, set symmetric=True."
    if n_markets > 1:
        remedy += " Rounding the Permanent columns leaves fewer distinct markets."
    check_memory(n_bytes, f"A game of {len(board.players)} players with {size:,} states", remedy)
    return size


class Game:
    """A `DynamicGame` in some markets. ``learned`` holds the transitions that `fit` estimated.

    A game with permanent covariates but no markets can describe its states, but has no payoffs.
    """

    def __init__(
        self,
        model: GameDescription,
        learned: Mapping[str, Any] | None = None,
        markets: Markets | None = None,
    ) -> None:
        self.model = model
        self.discount = model.discount
        self.board = board = Board(model.states, model.players, model.actions)
        self.learned = learned or {}
        self.markets = markets or Markets()
        self._paired = model._paired
        if model.symmetric and self.markets.columns:
            # When it was described, the game could be tried only on made-up markets.
            self._paired |= Exchange(board, self.markets).check_model(model)
        count_states(model, board, self.markets.size, self._paired)
        self.space = self.space_under(self.learned)

    def space_under(self, learned: Mapping[str, Any]) -> GameSpace:
        """Return the states, with some estimate of their transitions."""
        markets = self.markets
        if self._lacks_markets:
            markets = self.board.example_markets()
        if _counts_rivals(self.model):
            return SymmetricSpace(self.board, markets, learned, self._paired)
        return NamedSpace(self.board, markets, learned)

    @property
    def _lacks_markets(self) -> bool:
        return bool(self.board.permanent) and not self.markets.columns

    @cached_property
    def payoffs(self) -> GamePayoffs:
        if self._lacks_markets:
            raise ValueError(
                f"The equilibrium depends on the Permanent states {list(self.board.permanent)}, "
                "and this model has no training rows to take their values from. Give rows X to "
                "forecast, simulate or predict_proba, or call the game's equilibrium with markets=."
            )
        return GamePayoffs(self.model, self.space)

    def logit(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities that choice values imply, and each role's surplus."""
        p, surplus = softmax((values + self.payoffs.mask).swapaxes(0, 1))
        return np.ascontiguousarray(p.swapaxes(0, 1)), surplus

    def continuation(self, beliefs: Beliefs, values: FloatArray) -> FloatArray:
        """Return next period's discounted ``values`` (k, roles, states) after each own action."""
        if not self.discount:
            return np.zeros((len(values), *self.space.by_role))
        return beliefs.continuation(self.discount * values)

    def valuation(self, beliefs: Beliefs, flows: FloatArray) -> MarketAffine:
        """Return the equation for the present value of each row of ``flows``, less its levels."""
        space = self.space

        def product(rows: FloatArray, beliefs: Beliefs) -> FloatArray:
            values = space.from_rows(rows.astype(beliefs.p.dtype, copy=False))
            expected = space.to_rows(space.levels.removed(beliefs.transition(values)))
            expected *= self.discount
            return expected

        rows = space.to_rows(flows)
        return MarketAffine(
            space.levels.removed(rows),
            partial(product, beliefs=beliefs),
            space.cost,
            sizes(rows),
            space.markets.size,
            rough=partial(product, beliefs=beliefs.rough),
        )

    def values_of(self, utility: Flows, p: FloatArray) -> FloatArray:
        """Return choice values that imply ``p``, with the surplus that playing it yields."""
        space = self.space
        beliefs = space.beliefs(p)
        log_p = np.log(np.maximum(p, 1e-300))
        surplus = np.einsum("jax,jax->jx", p, utility.expected(beliefs)[0] - log_p)
        if self.discount:
            equation = self.valuation(beliefs, surplus)
            solved = solve(equation, 0 * equation.constant, "gmres", None, 1e-8)
            surplus += self.discount * beliefs.transition(space.from_rows(solved.x))
            surplus += space.levels.later(surplus, self.discount)
        return space.relative(np.where(p > 0, log_p, 0.0) + surplus[:, None])
