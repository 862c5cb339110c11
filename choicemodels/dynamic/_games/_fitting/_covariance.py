"""The covariance of a game's estimates.

Both estimators solve ``g(theta) = 0``, where ``g`` sums the scores of a mixture of logits in the
equilibrium at ``theta``. EPL's logits have the equilibrium's own slopes, so ``g`` is the gradient
of the likelihood. NPL's hold the probabilities fixed, so the derivative of ``g`` is not its
information: Theorem 2 of Chen, Kasahara and Shimotsu (2026) puts the latter in a sandwich.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from choicemodels.core._covariance import NotAMaximumError
from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._estimation._logit import LinearValues
from choicemodels.dynamic._estimation._sample import ValueChanges
from choicemodels.dynamic._estimation._search import Outcome
from choicemodels.dynamic._games._equilibrium import Strategies, follow
from choicemodels.dynamic._games._fitting._data import GameData
from choicemodels.dynamic._games._fitting._mappings import PolicyValuation
from choicemodels.dynamic._games._spaces._base import GameLongRun
from choicemodels.dynamic._space._long_run import log_mass
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._fixed_point import solve
from choicemodels.numerics._types import FloatArray

# Changes in the transitions are solved together, up to this many unknowns.
_BATCH = 2**20
# The responses are solved to this residual, and the standard errors are about as accurate.
_ACCURACY = 1e-6


def equilibrium_slopes(
    strategies: Strategies, theta: FloatArray, start: FloatArray, tol: float
) -> FloatArray:
    """Return the derivatives of an equilibrium's choice values in the parameters."""
    terms = strategies.game.payoffs.terms(theta)
    equation = strategies.response(terms.expected(strategies.beliefs))
    solved = solve(equation, equation.start(start), "gmres", None, tol)
    if not solved.after <= 100 * tol:
        raise NotAMaximumError
    return equation.changes(solved.x)


def expected_derivative(fit: Outcome, data: GameData, equilibria: list[Strategies]) -> FloatArray:
    """Return minus the derivative of NPL's ``g``, without the terms whose expectation is zero.

    That is the cross information between the logits' slopes and the equilibrium's own.
    """
    totals = [
        data.linear_values(
            own.theta, one.choice_values, equilibrium_slopes(one, own.theta, own.slopes, _ACCURACY)
        )
        for own, one in zip(fit.equations, equilibria, strict=True)
    ]
    slopes = [total.features for total in totals]
    firsts = [None if total.extra is None else np.asarray(total.extra.slope) for total in totals]
    return fit.mixture.expected_derivative(fit.linear_values, fit.theta, slopes, firsts)


def observed_derivative(fit: Outcome, data: GameData, equilibria: list[Strategies]) -> FloatArray:
    """Return minus the derivative of ``g``, by central differences over equilibria."""
    known: dict[tuple[int, bytes], LinearValues] = {}

    def linear_at(m: int, theta: FloatArray) -> LinearValues:
        strategies = follow(equilibria[m], data.game.payoffs.utility(theta))
        mapping = fit.equations[m]
        if strategies is None:
            raise NotAMaximumError
        if isinstance(mapping, PolicyValuation):
            policy = PolicyValuation(data, theta, strategies.probabilities)
            policy.present = copy.copy(mapping.present)
            policy.step(InnerSolver("gmres", None), 1e-12)
            return data.linear_values(theta, strategies.choice_values, policy.slopes)
        slopes = equilibrium_slopes(strategies, theta, mapping.slopes, 1e-11)
        return data.linear_values(theta, strategies.choice_values, slopes)

    def gradient(theta: FloatArray) -> FloatArray:
        linear_values = []
        for m, values in enumerate(theta[fit.mixture.types.index]):
            key = (m, values.tobytes())
            linear_values.append(known.get(key) or linear_at(m, values))
            if np.array_equal(values, fit.equations[m].theta):
                known[key] = linear_values[-1]
        return fit.mixture.evaluate(linear_values, theta).at.gradient

    return -jacobian(gradient, fit.theta, fit.mixture.box, step=1e-4)


def response_to_transitions(
    data: GameData, equilibrium: Strategies, transitions: Sequence[Mapping[str, Any]]
) -> ValueChanges:
    """Return how an equilibrium moves under each of some slightly different transitions.

    They change the continuation values at once, and `Response` adds all the players' reactions.
    """
    game = equilibrium.game
    surplus = equilibrium.surplus[None]
    before = game.continuation(equilibrium.beliefs, surplus)
    batch = max(1, _BATCH // equilibrium.gap.size)
    values = []
    firsts = []
    for start in range(0, len(transitions), batch):
        spaces = [game.space_under(learned) for learned in transitions[start : start + batch]]
        after = [game.continuation(s.beliefs(equilibrium.probabilities), surplus) for s in spaces]
        equation = equilibrium.response(np.concatenate(after) - before)
        solved = solve(equation, equation.constant, "gmres", None, _ACCURACY)
        if not solved.after <= 1e-2:
            raise NotAMaximumError
        changes = equation.changes(solved.x)
        values.append(data.at_cells(changes))
        if data.first is not None:
            for space, change in zip(spaces, changes, strict=True):
                beliefs = space.beliefs(game.logit(equilibrium.choice_values + change)[0])
                mass = GameLongRun(beliefs).reached(equilibrium.stationary)
                firsts.append(log_mass(mass, data.first))
    if data.first is None:
        return ValueChanges(np.concatenate(values, axis=2))
    with np.errstate(invalid="ignore"):  # A type may rule out some units' first states.
        first = np.array(firsts) - log_mass(equilibrium.stationary, data.first)
    return ValueChanges(np.concatenate(values, axis=2), np.where(np.isfinite(first), first, 0.0).T)
