"""What a fitted mixture must tell its user about its types and its identification."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from choicemodels.core._covariance import identified_directions
from choicemodels.dynamic._estimation._mixture import Mixture
from choicemodels.dynamic._estimation._pseudo_likelihood import Evaluation
from choicemodels.numerics._types import BoolArray, FloatArray


def emptied(mixture: Mixture, theta: FloatArray) -> BoolArray:
    """Mark the shares that have reached zero."""
    mask = np.zeros(len(theta), bool)
    mask[mixture.types.share_index] = theta[mixture.types.share_index] < 1e-7
    return mask


def pinned(mixture: Mixture, theta: FloatArray, gradient: FloatArray) -> BoolArray:
    """Mark the empty shares, and a discount factor that the gradient presses against its bound."""
    return emptied(mixture, theta) | mixture.pressed(theta, gradient)


def _flat_parameters(
    mixture: Mixture, curvature: FloatArray, held: BoolArray, change: FloatArray | None
) -> BoolArray:
    """Mark the parameters that move along a flat direction, in the basis that the user wrote."""
    box = mixture.box.holding(held)
    curved, flat, _ = identified_directions(curvature, box)
    if change is None or not flat.any():
        return flat
    basis = box.basis()
    directions = basis @ null_space(curved.T @ box.metric @ basis)
    # The user's parameters are measured by their own features' sizes.
    sizes = np.linalg.norm(np.linalg.inv(change) / box.scale[:, None], axis=0)
    loadings = np.abs(change @ directions) * sizes[:, None]
    return (loadings > 1e-3 * loadings.max(axis=0)).any(axis=1)


def diagnose(
    mixture: Mixture,
    theta: FloatArray,
    found: Evaluation,
    complain: Callable[[str], None],
    change: FloatArray | None = None,
) -> BoolArray:
    """Warn of empty or coinciding types and of flat directions; mark what is not identified.

    ``change @ theta`` are the user's parameters, if the fit worked in another basis.
    """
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
            lost[types.mixing_index if types.has_covariates else types.share_index[[m, k]]] = True
            lost[types.index[[m, k]][:, types.own]] = True
            complain(
                f"The latent {labels[m]} and {labels[k]} coincide, so their shares are not "
                "identified. Lower n_types, or try more starts with n_init."
            )
    lost &= mixture.free
    if found.at.finite():
        held = pinned(mixture, theta, found.at.gradient)
        flat = _flat_parameters(mixture, found.at.curvature, held, change) & ~lost
        if flat.any():
            complain(
                f"The data do not identify {', '.join(names[flat])}: the likelihood is flat along "
                "them. Either features are collinear in their effect on choices, or, if an "
                "estimate is extreme, an action is never or always taken in some states or by a "
                "type. Drop a feature, hold it with fixed=, or list it in common=."
            )
        lost |= flat
    return lost
