"""The covariance of a game's estimates.

Both estimators solve ``g(theta) = 0``, where ``g`` sums the scores of a mixture of logits in the
equilibrium at ``theta``. EPL's logits have the equilibrium's own slopes, so ``g`` is the gradient
of the likelihood. NPL's hold the probabilities fixed, so the derivative of ``g`` is not its
information: Theorem 2 of Chen, Kasahara and Shimotsu (2026) puts the latter in a sandwich.
"""

import copy

import numpy as np

from choicemodels.core._covariance import NotAMaximumError
from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._equilibrium import Play, Response, follow, relative
from choicemodels.dynamic._game_iteration import GameIteration
from choicemodels.dynamic._game_mappings import PolicyValuation
from choicemodels.dynamic._logit import Index
from choicemodels.dynamic._mixture import Mixture
from choicemodels.dynamic._types import Types
from choicemodels.numerics._differences import jacobian
from choicemodels.numerics._fixed_point import solve
from choicemodels.numerics._types import FloatArray


def equilibrium_slopes(play: Play, theta: FloatArray, start: FloatArray, tol: float) -> FloatArray:
    """Return the derivatives of an equilibrium's choice values in the parameters."""
    equation = Response(play, play.game.payoffs.terms(theta).expected(play.beliefs))
    solved = solve(equation, relative(start.copy()).reshape(len(theta), -1), "gmres", None, tol)
    if not solved.after <= 100 * tol:
        raise NotAMaximumError
    return solved.x.reshape(start.shape)


def expected_derivative(fit: GameIteration, plays: list[Play]) -> FloatArray:
    """Return minus the derivative of NPL's ``g``, without the terms whose expectation is zero.

    That is the cross information of a mixture whose logits have both kinds of slopes.
    """
    types, k = fit.types, len(fit.types.names)
    common = [str(j) for j in range(2 * k) if types.n > 1 and not types.own[j % k]]
    both = Types([str(j) for j in range(2 * k)], types.n, common)
    indexes = []
    for mapping, play in zip(fit.mappings, plays, strict=True):
        total = equilibrium_slopes(play, mapping.theta, mapping.slopes, 1e-4)
        slopes = np.concatenate([mapping.slopes, total])
        indexes.append(fit.data.index(np.zeros(2 * k), play.choice_values, slopes))
    theta = np.zeros(len(both.parameters))
    theta[both.share_index] = fit.theta[types.share_index]
    mixture = Mixture(both, fit.data.choices, fit.plan.weights, theta == theta, indexes[0])
    rows, columns = np.empty((2, len(fit.theta)), dtype=np.intp)
    rows[types.index], columns[types.index] = both.index[:, :k], both.index[:, k:]
    rows[types.share_index] = columns[types.share_index] = both.share_index
    return mixture.evaluate(indexes, theta).at.curvature[np.ix_(rows, columns)]


def observed_derivative(fit: GameIteration, plays: list[Play]) -> FloatArray:
    """Return minus the derivative of ``g``, by central differences over equilibria."""
    known: dict[tuple[int, bytes], Index] = {}

    def index(m: int, theta: FloatArray) -> Index:
        play, mapping = follow(plays[m], fit.game.payoffs.utility(theta)), fit.mappings[m]
        if play is None:
            raise NotAMaximumError
        if isinstance(mapping, PolicyValuation):
            policy = PolicyValuation(fit.game, theta, play.probabilities)
            policy.present = copy.copy(mapping.present)
            policy.linearise(InnerSolver("gmres", None), 1e-12)
            return fit.data.index(theta, play.choice_values, policy.slopes)
        slopes = equilibrium_slopes(play, theta, mapping.slopes, 1e-11)
        return fit.data.index(theta, play.choice_values, slopes)

    def gradient(theta: FloatArray) -> FloatArray:
        indexes = []
        for m, values in enumerate(theta[fit.types.index]):
            key = (m, values.tobytes())
            indexes.append(known.get(key) or index(m, values))
            if np.array_equal(values, fit.mappings[m].theta):
                known[key] = indexes[-1]
        return fit.mixture.evaluate(indexes, theta).at.gradient

    return -jacobian(gradient, fit.theta, fit.mixture.box, step=1e-4)
