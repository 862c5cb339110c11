"""Fitting features that are nearly collinear only because of how they are written.

The cube of a calendar year differs from a combination of the year and its square in the seventh
digit, which the inner solves would lose. During the fit such a feature is replaced by what is left
of it after a regression on the features before it. That is the same model in other coordinates.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._space._description import Description
from choicemodels.numerics._types import BoolArray, FloatArray

# Shares of a feature's size that the earlier ones leave unexplained. Below the first the basis is
# changed, for all features below the second. Below the third what is left is rounding.
_POOR = 1e-3
_REPLACED = 0.1
_ROUNDING = 1e-12
_N_ROWS = 300


@dataclass(frozen=True)
class _Residuals:
    """The user's features times ``change``, less the constants ``shift``."""

    features: Callable[..., Mapping[str, Any]]
    names: tuple[str, ...]
    change: FloatArray
    shift: FloatArray

    def __call__(self, *arguments: Any) -> dict[str, Any]:
        given = self.features(*arguments)
        terms = [np.asarray(given.get(name, 0.0), dtype=float) for name in self.names]
        return {
            name: sum(weights[k] * terms[k] for k in np.flatnonzero(weights)) - shift
            for name, weights, shift in zip(self.names, self.change.T, self.shift, strict=True)
        }


def better_basis(
    model: Description, X: pd.DataFrame, types: Types, changeable: BoolArray
) -> tuple[Description, FloatArray] | None:
    """Return the model in a better basis, and the matrix that turns its parameters into the user's.

    ``changeable`` marks the parameters that are neither fixed nor tied. None if the basis is good.
    """
    loose = np.asarray(changeable[types.index[:, : types.n_payoffs]].all(axis=0))
    if model.features is None or loose.sum() < 2:
        return None
    try:
        flows = _flows(model, X)
    except (ValueError, TypeError):
        return None  # The rows hold values that only make sense once they are on the grids.
    # A constant added to every payoff changes no choice, unless an action ends the problem.
    means = flows.mean(axis=0) if model.terminal is None else np.zeros(len(loose))
    flows = flows - means
    sizes = np.linalg.norm(flows, axis=0)
    columns = np.flatnonzero(loose & (sizes > _ROUNDING * np.abs(means)))
    unit = flows / np.where(sizes > 0, sizes, 1.0)
    if np.abs(np.diag(np.linalg.qr(unit[:, columns], mode="r"))).min(initial=1.0) > _POOR:
        return None

    change = np.eye(len(loose))
    kept: list[int] = []
    for j in columns.tolist():
        # A parameter that differs by type cannot be folded into a common one.
        earlier = [k for k in kept if types.own[k] or not types.own[j]]
        slopes = np.linalg.lstsq(unit[:, earlier], unit[:, j], rcond=1e-15)[0]
        left = np.linalg.norm(unit[:, j] - unit[:, earlier] @ slopes)
        if left > _ROUNDING * (1 + np.abs(slopes).sum()):
            kept.append(j)
            if left < _REPLACED:
                change[earlier, j] = -slopes * sizes[j] / sizes[earlier]
    if np.count_nonzero(change) == len(change):
        return None
    working = copy.copy(model)
    working._set(features=_Residuals(model.features, model.parameter_names, change, means @ change))
    whole = np.eye(len(changeable))
    for own in types.index[:, : types.n_payoffs]:
        whole[own[:, None], own] = change
    return working, whole


def _flows(model: Description, X: pd.DataFrame) -> FloatArray:
    """Return the features in some of the rows, with a row for each available action."""
    rows = np.random.default_rng(0).integers(len(X), size=_N_ROWS)
    columns = {}
    for name, state in model.states.items():
        for column in state._columns(name):
            values = X[column].to_numpy()[rows]
            wide = {"i": np.int64, "u": np.int64, "f": np.float64}.get(values.dtype.kind)
            columns[column] = np.asarray(values, dtype=wide)
    payoffs = Payoffs(model, columns)
    flows = payoffs.terms(np.zeros(len(model.parameter_names))).by_state
    if payoffs.available is None:
        return flows.reshape(-1, flows.shape[-1])
    return flows[payoffs.available[:, 0].T]
