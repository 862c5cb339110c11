"""What a fitted mixture must tell its user: about its starts, its types and its identification."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._warnings import IdentificationWarning
from choicemodels.dynamic._mixture import Evaluation, Mixture
from choicemodels.numerics._types import BoolArray, FloatArray


def record_starts(
    estimator: Any, logliks: Sequence[float], converged: Sequence[bool], n_iters: Sequence[int]
) -> tuple[int, dict[str, str]]:
    """Set ``starts_``, and return the start to keep and a line for the summary.

    The one kept is the first that is as good as any, preferring one that converged.
    """
    values = np.where(np.isfinite(logliks), logliks, -np.inf)
    near = values >= values.max() - 0.01
    pool = near & np.array(converged) if (near & np.array(converged)).any() else near
    best = int(np.argmax(pool & (values >= values[pool].max() - 1e-5)))
    columns = {"loglik": logliks, "converged": converged, "n_iter": n_iters}
    arrays = {name: np.array(column) for name, column in columns.items()}
    arrays["kept"] = np.arange(len(values)) == best
    index = pd.RangeIndex(1, len(values) + 1, name="start")
    estimator.starts_ = table = pd.DataFrame(arrays, index, copy=False)
    if len(table) == 1:
        advice = "1; raise n_init to look for a higher maximum"
        return best, {"Starts": advice} if estimator.n_types > 1 else {}
    return best, {"Starts": f"{len(table)}, of which {near.sum()} reached the best likelihood"}


def emptied(mixture: Mixture, theta: FloatArray) -> BoolArray:
    """Mark the shares that have reached zero."""
    mask = np.zeros(len(theta), bool)
    mask[mixture.types.share_index] = theta[mixture.types.share_index] < 1e-7
    return mask


def diagnose(estimator: Any, mixture: Mixture, theta: FloatArray, found: Evaluation) -> BoolArray:
    """Warn of empty or coinciding types and of flat directions; mark what is not identified."""
    types, labels = mixture.types, mixture.types.labels
    names = np.array([p.name for p in types.parameters], dtype=object)
    lost = np.zeros(len(theta), bool)

    def complain(message: str) -> None:
        estimator._complain(message, IdentificationWarning)

    sizes = found.posterior @ mixture.weights
    empty = sizes < 0.5 if types.n > 1 else np.zeros(1, bool)
    for m in np.flatnonzero(empty):
        lost[types.index[m, types.own]] = True
        complain(
            f"The latent {labels[m]} is empty: it holds {sizes[m]:.2g} units, so its parameters "
            "are not identified. Lower n_types, or try more starts with n_init."
        )
    standard = (theta / mixture.box.scale)[types.index]
    for m, k in combinations(np.flatnonzero(~empty), 2):
        if np.abs(standard[m] - standard[k]).max() < 1e-2:
            lost[types.share_index[[m, k]]] = True
            lost[types.index[[m, k]][:, types.own]] = True
            complain(
                f"The latent {labels[m]} and {labels[k]} coincide, so their shares are not "
                "identified. Lower n_types, or try more starts with n_init."
            )
    lost &= mixture.free
    if found.at.finite():
        flat = mixture.directions(found.at.curvature, emptied(mixture, theta))[1] & ~lost
        if flat.any():
            complain(
                f"The data do not identify {', '.join(names[flat])}: the likelihood is flat along "
                "them. Either features are collinear in their effect on choices, or, if an "
                "estimate is extreme, an action is never or always taken in some states or by a "
                "type. Drop a feature, hold it with fixed=, or list it in common=."
            )
        lost |= flat
    return lost
