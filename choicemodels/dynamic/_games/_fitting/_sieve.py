"""A game's first-stage choice probabilities, which do not use its payoffs."""

import numpy as np
import pandas as pd

from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._partition import RIDGE
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._games._fitting._data import GameData
from choicemodels.dynamic._games._spaces._base import GameSpace
from choicemodels.numerics._types import FloatArray

NEWTON = "newton"
NEAR_DATA = (NEWTON, "newton 2", "newton 3", "newton 4")
"""The starts for Newton's method: the smoothed frequencies, and then fixed draws around them."""

# The observations' worth of the logit's probabilities that smooth each state's frequencies.
_PRIOR = 2.0


def _basis(space: GameSpace, quadratic: bool) -> FloatArray:
    """Return a logit's terms, with the shape (terms, roles, actions, states).

    Each role has an intercept and slopes in the state variables, for every action but the first.
    """
    columns, shared = space.regressors()
    rows = []
    for values in columns.values():
        numbers = values if values.dtype.kind in "iuf" else pd.factorize(values)[0]
        if numbers.std() > 0:
            rows.append((numbers - numbers.mean()) / numbers.std())
    x = np.array(rows).reshape(len(rows), space.size)
    if quadratic:
        i, j = np.triu_indices(len(x))
        x = np.vstack([x, x[i] * x[j]])
    x = np.vstack([np.ones(space.size), x])
    own = np.einsum("ij,kx->ikjx", np.eye(space.n_roles), x).reshape(-1, *shared.shape[1:])
    basis = np.einsum("ab,kjx->akjbx", np.eye(space.n_own)[1:], np.concatenate([own, shared]))
    return basis.reshape(-1, *space.by_role)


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
    if method in NEAR_DATA:
        p = data.counts(weights) + _PRIOR * p
        p /= p.sum(axis=1, keepdims=True)
    return p


def perturbed(
    data: GameData, weights: FloatArray, p: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draw probabilities around ``p``, somewhat further than the sampling error of frequencies."""
    spread = np.clip(1.5 / np.sqrt(data.counts(weights) + 1), 0.2, 0.7)
    p = p * np.exp(spread * rng.normal(size=p.shape))
    return p / p.sum(axis=1, keepdims=True)
