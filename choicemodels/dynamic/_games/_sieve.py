"""A game's first-stage choice probabilities, which do not use its payoffs."""

import numpy as np

from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._partition import RIDGE
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._games._data import GameData
from choicemodels.dynamic._games._space import GameSpace
from choicemodels.numerics._types import FloatArray


def _basis(space: GameSpace, quadratic: bool) -> FloatArray:
    """Return a logit's terms, with the shape (terms, players, actions, states).

    Each player has an intercept and slopes in the state variables. The players share the effects
    of their own last action and of the number of rivals who took each.
    """
    states = space.states_at(np.arange(space.size))
    rows = []
    for name, position in states.points.items():
        values = space.axes[name].columns(position)[name]
        values = values if values.dtype.kind in "iuf" else position
        rows += [(values - values.mean()) / values.std()] if values.std() > 0 else []
    x = np.array(rows).reshape(len(rows), space.size)
    if quadratic:
        i, j = np.triu_indices(len(x))
        x = np.vstack([x, x[i] * x[j]])
    x = np.vstack([np.ones(space.size), x])
    terms = [
        np.einsum("ij,kx->ikjx", np.eye(space.n_players), x).reshape(-1, *space.by_player[::2])
    ]
    if space.lag_names:
        own = 1.0 * (space.digits[:, states.lag] == np.arange(1, space.n_own)[:, None, None])
        terms.append(own)
        if space.n_players > 1:
            terms.append(own.sum(axis=1, keepdims=True) - own)
    basis = np.einsum("ab,kjx->akjbx", np.eye(space.n_own)[1:], np.concatenate(terms))
    return basis.reshape(-1, *space.by_player)


def first_stage_probabilities(data: GameData, weights: FloatArray, method: str) -> FloatArray:
    """Return the players' probabilities from a weighted logit, quadratic for ``"sieve"``.

    ``"frequency"`` takes the observed frequencies instead. A state in which some available action
    was never seen adds one observation's worth of the logit's probabilities to its counts.
    """
    basis = _basis(data.game.space, method == "sieve")
    zero = np.zeros(len(basis))
    linear = data.choice_values(zero, 0 * basis[0], basis)
    types = Types([str(k) for k in range(len(basis))])
    logit = Mixture(types, data.choices, weights, np.ones(len(basis), bool), linear)
    fitted = logit.m_step([linear], zero, np.ones((1, len(weights))), tol=1, ridge=RIDGE)
    p = data.game.logit(np.tensordot(fitted, basis, 1))[0]
    if method == "frequency":
        counts = data.counts(weights)
        p = counts + p * ((counts < 1e-8) & (p > 0)).any(axis=1, keepdims=True)
        p /= p.sum(axis=1, keepdims=True)
    return p
