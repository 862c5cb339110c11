"""Markov perfect equilibria, as fixed points of the players' choice values.

The equation is ``v = Phi(v)`` of Dearing and Blevins (2025). For player ``j``,

    Phi_j(v)(x, a) = E[u_j(x, a, rivals) + discount * log sum_b exp(v_j(x', b)) | x, a],

where the rivals choose with the logit probabilities that ``v`` implies. Values are kept relative
to each player's mean in each market, which removes the eigenvalue at the discount factor.
"""

from functools import cached_property

import numpy as np

from choicemodels.dynamic._errors import NoEquilibriumError
from choicemodels.dynamic._games._payoffs import Flows
from choicemodels.dynamic._games._response import Multipliers, Response
from choicemodels.dynamic._games._rules import Game
from choicemodels.dynamic._games._spaces._base import GameLongRun
from choicemodels.numerics._fixed_point import Product
from choicemodels.numerics._krylov import gmres_cycle, longest_cycle
from choicemodels.numerics._types import BoolArray, FloatArray

_TOLERANCE = 1e-12
# A step along a path may move no probability further than this, lest it land on another branch.
_LONGEST_MOVE = 0.2
# The most Krylov steps that one Newton step takes.
_KRYLOV_STEPS = 200


class Strategies:
    """All the players' choice values, and how far they are from an equilibrium.

    ``future`` holds the value of next period's states fixed, for an equilibrium of one period.

    Attributes
    ----------
    gap : ndarray
        ``Phi(v) - v``.
    residuals, residual
        Its largest entry in each market, and in all.
    """

    def __init__(
        self, game: Game, utility: Flows, values: FloatArray, future: FloatArray | None = None
    ) -> None:
        self.game = game
        self.space = space = game.space
        self.utility = utility
        self.choice_values = values
        self.future = future
        self.probabilities, self.surplus = game.logit(values)
        self.beliefs = space.beliefs(self.probabilities)
        self._ahead = self.surplus if future is None else future
        image = utility.expected(self.beliefs) + game.continuation(self.beliefs, self._ahead[None])
        self._image = image[0]
        self.gap = space.relative(self._image) - values
        self.residuals = space.largest(self.gap)
        self.residual = float(self.residuals.max())

    @classmethod
    def playing(cls, game: Game, utility: Flows, p: FloatArray) -> "Strategies":
        """Return strategies with the probabilities ``p``."""
        return cls(game, utility, game.values_of(utility, p))

    def at(self, values: FloatArray) -> "Strategies":
        """Return other strategies in the same game."""
        return Strategies(self.game, self.utility, values, self.future)

    def under(self, utility: Flows) -> "Strategies":
        """Return the same strategies under other payoffs."""
        return Strategies(self.game, utility, self.choice_values, self.future)

    def within(self, tolerance: float) -> BoolArray:
        """Return the markets whose residual is within a tolerance, relative to their values."""
        return self.residuals <= tolerance * (1 + self.space.largest(self.choice_values))

    @property
    def solved(self) -> bool:
        return bool(self.within(_TOLERANCE).all())

    @property
    def acceptable(self) -> bool:
        """Whether it is solved as far as rounding may allow."""
        return bool(self.within(1e3 * _TOLERANCE).all())

    @cached_property
    def reactions(self) -> FloatArray:
        """The derivatives through the rivals' choices now, in the log odds of their actions."""
        tables = {role: table for (_, role), table in self.utility.strategic.items()}
        discount = self.game.discount
        return self.beliefs.reactions(tables, discount * self._ahead if discount else None)

    def response(self, flows: FloatArray, damping: FloatArray | float = 0.0) -> Response:
        """Return the equation for how the choice values move with each row of ``flows``."""
        discount = self.game.discount if self.future is None else 0.0
        return Response(self.beliefs, self.reactions, discount, flows, damping)

    def reaction_map(self, damping: float) -> Product:
        """Return the map that adds, to a change in the probabilities, the reactions to it now."""
        multipliers = Multipliers.of(self.space, self.reactions, damping)
        p = self.probabilities

        def with_reactions(change: FloatArray) -> FloatArray:
            values = multipliers.added(change[None] / np.maximum(p, 1e-8))[0]
            return change + p * (values - (p * values).sum(axis=1, keepdims=True))

        return with_reactions

    def step(self, damping: FloatArray | float = 0.0) -> "Strategies":
        """Take a Newton step; with ``damping``, an implicit step of the best-response dynamics.

        The step is solved only as accurately as each market's residual warrants.
        """
        equation = self.response(self.gap[None], damping)
        left = equation.constant
        move = np.zeros_like(left)
        goal = np.minimum(0.03, self.residuals) * np.linalg.norm(left, axis=1)
        goal = np.maximum(goal, 0.1 * _TOLERANCE)
        steps = min(longest_cycle(left.shape), _KRYLOV_STEPS)
        n_cycles = _KRYLOV_STEPS // steps if steps < equation.size else 1
        for _ in range(0 if equation.is_static else n_cycles):
            correction, norm, _ = gmres_cycle(equation.rough, left, steps, goal)
            move += correction
            if (norm <= goal).all():
                break
            left = equation.residual(move)
        return self.at(self.choice_values + equation.changes(move)[0])

    @property
    def values(self) -> FloatArray:
        """Each role's value of each state in an equilibrium, in levels."""
        gain = self.space.level(self._image - self.choice_values)
        return self.surplus + gain / (1 - self.game.discount)

    @cached_property
    def stationary(self) -> FloatArray:
        """The long-run probability of each state, given its market."""
        return GameLongRun(self.beliefs).distribution


def _correct(strategies: Strategies) -> Strategies | None:
    """Take Newton steps for as long as they behave as they do next to a root."""
    first = strategies.probabilities
    for count in range(20):
        if strategies.solved:
            return strategies
        before = strategies
        strategies = strategies.step()
        near = np.abs(strategies.probabilities - first).max() <= _LONGEST_MOVE
        allowed = np.linalg.norm(before.gap) * (0.9 if count else 2.0)
        if not (near and np.linalg.norm(strategies.gap) < allowed):
            return before if before.acceptable else None
    return None


def follow(strategies: Strategies, utility: Flows) -> Strategies | None:
    """Follow an equilibrium as the payoffs move along a line to ``utility``; None if it ends.

    The start need not be solved: the path begins at the nearby payoffs under which it is.
    """
    origin = Flows(strategies.utility.direct - strategies.gap, strategies.utility.strategic)
    ends = Flows.stack(origin, utility)
    done = 0.0
    stride = 1.0
    for _ in range(200):
        t = min(done + stride, 1.0)
        between = utility if t == 1 else ends.dot(np.array([1 - t, t]))
        found = _correct(strategies.under(between))
        if found is not None and t == 1:
            return found
        if found is not None:
            strategies = found
            done = t
            stride = 1.5 * stride
        elif (stride := (t - done) / 2) < 1e-4:
            break
    return None


def settle(strategies: Strategies, plain_steps: int = 300, implicit_steps: int = 400) -> Strategies:
    """Let the players adjust gradually, and return where that ends, solved or not.

    Damped best responses choose the equilibrium. Implicit steps finish, or take over where those
    cycle; they lengthen as the residual falls, until they are Newton's (Kelley and Keyes 1998).
    Each market has its own step lengths, so that its result does not depend on the others.
    """
    return _implicit_steps(_best_responses(strategies, plain_steps), implicit_steps)


def _best_responses(strategies: Strategies, n_steps: int) -> Strategies:
    space = strategies.space
    length = np.full(space.markets.size, 0.5)
    for _ in range(n_steps):
        moving = strategies.residuals >= 1e-3
        if not moving.any():
            break
        gap = strategies.gap
        strategies = strategies.at(strategies.choice_values + space.by_state(moving * length) * gap)
        overshot = space.mean(strategies.gap * gap) < 0
        length = np.where(overshot, length / 2, np.minimum(1.1 * length, 1.0))
    return strategies


def _implicit_steps(strategies: Strategies, n_steps: int) -> Strategies:
    space = strategies.space
    caution = np.ones(space.markets.size)
    done = np.zeros(space.markets.size, dtype=bool)
    for _ in range(n_steps):
        done |= strategies.within(_TOLERANCE)
        if done.all():
            break
        after = strategies.step(caution * np.minimum(1.0, np.sqrt(space.mean(strategies.gap**2))))
        near = space.largest(after.probabilities - strategies.probabilities) <= 2 * _LONGEST_MOVE
        at_rounding = strategies.within(1e3 * _TOLERANCE) & ~(
            after.residuals < strategies.residuals
        )
        done |= near & at_rounding
        caution = np.where(near, np.maximum(caution / 1.5, 1.0), 3 * caution)
        taken = space.by_state(near & ~done)
        if taken.all():
            strategies = after
        elif taken.any():
            strategies = strategies.at(
                np.where(taken, after.choice_values, strategies.choice_values)
            )
    return strategies


def require_solved(strategies: Strategies) -> Strategies:
    """Return an equilibrium, or raise the error that says what to try."""
    if not strategies.acceptable:
        raise NoEquilibriumError(
            f"No equilibrium was found: the equations are still off by {strategies.residual:.2g}, "
            "so the players' best responses may cycle. Look for one with DynamicGame.equilibria("
            "params, n_starts=50), or change the parameters or payoffs in smaller steps."
        )
    return strategies


def from_indifference(game: Game, utility: Flows) -> Strategies:
    """Return the equilibrium reached from equal probabilities."""
    start = Strategies(game, utility, np.zeros(game.space.by_role))
    strategies = settle(start)
    return require_solved(
        strategies if strategies.acceptable else follow(start, utility) or strategies
    )


def continued(strategies: Strategies, utility: Flows) -> tuple[Strategies, bool]:
    """Return the equilibrium that a start leads to under ``utility``, and if along a path."""
    if (found := follow(strategies, utility)) is not None:
        return found, True
    return require_solved(settle(strategies.under(utility))), False
