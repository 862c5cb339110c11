"""What a fitted mixture must tell its user about its types and its identification."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from choicemodels.dynamic._estimation._mixture import Evaluation, Mixture
from choicemodels.numerics._types import BoolArray, FloatArray


def emptied(mixture: Mixture, theta: FloatArray) -> BoolArray:
    """Mark the shares that have reached zero."""
    mask = np.zeros(len(theta), bool)
    mask[mixture.types.share_index] = theta[mixture.types.share_index] < 1e-7
    return mask


def diagnose(
    mixture: Mixture, theta: FloatArray, found: Evaluation, complain: Callable[[str], None]
) -> BoolArray:
    """Warn of empty or coinciding types and of flat directions; mark what is not identified."""
    types = mixture.types
    labels = mixture.types.labels
    names = np.array([p.name for p in types.parameters], dtype=object)
    lost = np.zeros(len(theta), bool)

    sizes = found.posterior @ mixture.weights
    empty = sizes < 0.5 if types.n > 1 else np.zeros(1, bool)
    for m in np.flatnonzero(empty):
        lost[types.index[m, types.own]] = True
        complain(
            f"The latent {labels[m]} is empty: it holds {sizes[m]:.2g} units, so its parameters "
            "are not identified. Lower n_types, or try more starts with n_init."
        )
    # In the metric's units, so that the scale of a feature does not matter.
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
