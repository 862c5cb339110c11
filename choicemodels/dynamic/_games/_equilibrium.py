"""Markov perfect equilibria, as fixed points of the players' choice values.

The equation is ``v = Phi(v)`` of Dearing and Blevins (2025). For player ``j``,

    Phi_j(v)(x, a) = E[u_j(x, a, rivals) + discount * log sum_b exp(v_j(x', b)) | x, a],

where the rivals choose with the logit probabilities that ``v`` implies. Values are kept relative
to each player's mean, which removes the eigenvalue at the discount factor.
"""

from functools import cached_property
from typing import Any

import numpy as np

from choicemodels.dynamic._errors import NoEquilibriumError
from choicemodels.dynamic._games._payoffs import Flows, GamePayoffs
from choicemodels.dynamic._games._space import Beliefs, GameLongRun, GameSpace
from choicemodels.dynamic._space._description import GameDescription
from choicemodels.numerics._fixed_point import Affine, Product, solve
from choicemodels.numerics._krylov import gmres_cycle, longest_cycle
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray

_TOLERANCE = 1e-12
# A step along a path may move no probability further than this, lest it land on another branch.
_LONGEST_MOVE = 0.2


def relative(values: FloatArray) -> FloatArray:
    """Subtract each player's mean from choice values, in place."""
    values -= values.mean(axis=(-2, -1), keepdims=True)
    return values


def sizes(rows: FloatArray) -> FloatArray:
    """Return the root mean square of each row, or one for a row of zeros."""
    size = np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])
    return np.where(size > 0, size, 1.0)


class Game:
    """A `DynamicGame` on its grid. ``learned`` holds the transitions that `fit` estimated."""

    def __init__(self, model: GameDescription, learned: Any = None, columns: Any = None) -> None:
        self.model = model
        self.discount = model.discount
        self.space = space = GameSpace(model.states, model.players, model.actions, learned)
        self.payoffs = GamePayoffs(model, space, columns)
        moves = sum(op.cost for op in space.operators[: 1 if space.exogenous else None])
        self.cost = 2.0 * space.size * len(space.actions) + moves * space.n_lags

    def logit(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities that choice values imply, and each player's surplus."""
        p, surplus = softmax((values + self.payoffs.mask).swapaxes(0, 1))
        return np.ascontiguousarray(p.swapaxes(0, 1)), surplus

    def valuation(self, beliefs: Beliefs, flows: FloatArray) -> Affine:
        """Return the equation for the relative present value of each row of ``flows``."""

        def product(values: FloatArray) -> FloatArray:
            expected = beliefs.transition(values)
            expected -= expected.mean(axis=1, keepdims=True)
            expected *= self.discount
            return expected

        constant = flows - flows.mean(axis=1, keepdims=True)
        return Affine(constant, product, self.cost, sizes(flows))

    def values_of(self, utility: Flows, p: FloatArray) -> FloatArray:
        """Return choice values that imply ``p``, with the surplus that playing it yields."""
        beliefs = Beliefs(self.space, p)
        log_p = np.log(np.maximum(p, 1e-300))
        flows = np.einsum("jax,jax->jx", p, utility.expected(beliefs)[0] - log_p)
        surplus = solve(self.valuation(beliefs, flows), 0 * flows, "gmres", None, 1e-8).x
        return relative(np.where(p > 0, log_p, 0.0) + surplus[:, None])


class Strategies:
    """All the players' choice values, and how far they are from an equilibrium.

    ``gap`` is ``Phi(v) - v``, and ``residual`` its largest entry.
    ``future`` holds the value of next period's states fixed, for an equilibrium of one period.
    """

    def __init__(
        self, game: Game, utility: Flows, values: FloatArray, future: FloatArray | None = None
    ) -> None:
        self.game = game
        self.utility = utility
        self.choice_values = values
        self.future = future
        self.probabilities, self.surplus = game.logit(values)
        self.beliefs = Beliefs(game.space, self.probabilities)
        ahead = game.space.ahead(game.discount * (self.surplus if future is None else future)[None])
        self._tables = [
            table[:, 0, :, :, None] + utility.strategic.get((0, j), 0.0)
            for j, table in enumerate(ahead)
        ]
        means = [self.beliefs.average(j, table) for j, table in enumerate(self._tables)]
        image = utility.direct[0] + np.array(means)
        self._gain = (image - values).mean(axis=(1, 2))
        self.gap = relative(image) - values
        self.residual = float(np.abs(self.gap).max())

    @property
    def solved(self) -> bool:
        return self.residual <= _TOLERANCE * (1 + np.abs(self.choice_values).max())

    @property
    def acceptable(self) -> bool:
        """Whether it is solved as far as rounding may allow."""
        return self.residual <= 1e3 * _TOLERANCE * (1 + np.abs(self.choice_values).max())

    @cached_property
    def reactions(self) -> FloatArray:
        """The derivatives through the rivals' choices now, in the log odds of their actions."""
        n_players, n_own, size = self.game.space.by_player
        out = np.zeros((n_players, n_own, n_players, n_own - 1, size))
        for j, table in enumerate(self._tables):
            out[j][:, np.arange(n_players) != j] = self.beliefs.sensitivities(j, table)[:, :, 1:]
        return out.reshape(n_players, n_own, -1, size)

    def multipliers(self, damping: float = 0.0) -> FloatArray:
        """Return what all the rounds of `reactions` add to the choice values, state by state."""
        reactions = self.reactions / (1 + damping)
        n, size = reactions.shape[2:]
        loop = np.eye(n) - _log_odds(reactions.transpose(2, 0, 1, 3)).transpose(2, 1, 0)
        total = reactions.reshape(-1, n, size).transpose(2, 0, 1) @ np.linalg.inv(loop)
        return np.ascontiguousarray(total.transpose(1, 2, 0))

    def reaction_map(self, damping: float) -> Product:
        """Return the map that adds, to a change in the probabilities, the reactions to it now."""
        multipliers = self.multipliers(damping)
        p = self.probabilities

        def with_reactions(change: FloatArray) -> FloatArray:
            values = _reacted(multipliers, change[None] / np.maximum(p, 1e-8))[0]
            return change + p * (values - (p * values).sum(axis=1, keepdims=True))

        return with_reactions

    def step(self, damping: float = 0.0) -> "Strategies":
        """Take a Newton step; with ``damping``, an implicit step of the best-response dynamics."""
        equation = Response(self, self.gap[None], damping)
        norm = np.linalg.norm(equation.constant, axis=1)
        goal = np.maximum(min(0.03, self.residual) * norm, 0.1 * _TOLERANCE)
        steps = min(longest_cycle(equation.constant.shape), 200)
        move = gmres_cycle(equation.product, equation.constant, steps, goal)[0]
        values = self.choice_values + move.reshape(self.gap.shape)
        return Strategies(self.game, self.utility, values, self.future)

    @property
    def values(self) -> FloatArray:
        """Each player's value of each state in an equilibrium, in levels."""
        return self.surplus + self._gain[:, None] / (1 - self.game.discount)

    @cached_property
    def stationary(self) -> FloatArray:
        """The long-run distribution over the states."""
        return GameLongRun(self.beliefs).distribution().ravel()


class Response(Affine):
    """How the choice values move with each row of ``flows``, once all the players have reacted.

    This is ``d = flows + Phi'(v) d``, whose Jacobian is never formed. Its part within a period is
    a small block for each state, and is solved exactly: that part makes best responses unstable,
    and what remains needs half the Krylov steps.
    """

    def __init__(self, strategies: Strategies, flows: FloatArray, damping: float = 0.0) -> None:
        self.strategies = strategies
        self._weight = 1 / (1 + damping)
        self._multipliers = strategies.multipliers(damping)
        constant = self._multiplied(self._weight * flows)
        cost = strategies.game.space.n_players * strategies.game.cost + 2.0 * self._multipliers.size
        super().__init__(constant, self._through_the_future, cost, sizes(constant))

    def _multiplied(self, change: FloatArray) -> FloatArray:
        change += _reacted(self._multipliers, change)
        return relative(change).reshape(len(change), -1)

    def _through_the_future(self, rows: FloatArray) -> FloatArray:
        strategies = self.strategies
        if strategies.future is not None:
            return np.zeros_like(rows)
        weights = self._weight * strategies.game.discount * strategies.probabilities
        surplus = np.einsum("jax,kjax->kjx", weights, rows.reshape(len(rows), *weights.shape))
        return self._multiplied(strategies.beliefs.continuation(surplus))


def _log_odds(values: FloatArray) -> FloatArray:
    """Difference rows of choice values against each player's first action."""
    return (values[:, :, 1:] - values[:, :, :1]).reshape(len(values), -1, values.shape[-1])


def _reacted(multipliers: FloatArray, change: FloatArray) -> FloatArray:
    return np.einsum("pqx,kqx->kpx", multipliers, _log_odds(change)).reshape(change.shape)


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
        found = _correct(
            Strategies(strategies.game, between, strategies.choice_values, strategies.future)
        )
        if found is not None and t == 1:
            return found
        if found is not None:
            strategies = found
            done = t
            stride = 1.5 * stride
        elif (stride := (t - done) / 2) < 1e-4:
            break
    return None


def settle(strategies: Strategies) -> Strategies:
    """Let the players adjust gradually, and return where that ends, solved or not.

    Damped best responses choose the equilibrium. Implicit steps finish, or take over where those
    cycle; they lengthen as the residual falls, until they are Newton's (Kelley and Keyes 1998).
    """
    length = 0.5
    caution = 1.0
    for _ in range(300):
        if strategies.residual < 1e-3:
            break
        after = Strategies(
            strategies.game,
            strategies.utility,
            strategies.choice_values + length * strategies.gap,
            strategies.future,
        )
        overshot = np.vdot(after.gap, strategies.gap) < 0
        strategies = after
        length = length / 2 if overshot else min(1.1 * length, 1.0)
    for _ in range(400):
        if strategies.solved:
            break
        damping = caution * min(1.0, float(np.sqrt(np.mean(strategies.gap**2))))
        after = strategies.step(damping)
        if np.abs(after.probabilities - strategies.probabilities).max() <= 2 * _LONGEST_MOVE:
            if strategies.acceptable and not after.residual < strategies.residual:
                break
            strategies = after
            caution = max(caution / 1.5, 1.0)
        else:
            caution *= 3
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
    start = Strategies(game, utility, np.zeros(game.space.by_player))
    strategies = settle(start)
    return require_solved(
        strategies if strategies.acceptable else follow(start, utility) or strategies
    )


def continued(strategies: Strategies, utility: Flows) -> tuple[Strategies, bool]:
    """Return the equilibrium that a start leads to under ``utility``, and if along a path."""
    if (found := follow(strategies, utility)) is not None:
        return found, True
    return require_solved(
        settle(Strategies(strategies.game, utility, strategies.choice_values, strategies.future))
    ), False
