"""Parameters that share one value: the argument ``equal``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from choicemodels.core._parameters import Parameter, unknown_name
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import FloatArray, IntArray


def read_ties(equal: Any, parameters: Sequence[Parameter]) -> IntArray | None:
    """Return for each parameter the position of the first one that it equals; None if no ties."""
    names = [p.name for p in parameters]
    leader = np.arange(len(names))
    for group in _groups(equal):
        members = [_positions(name, names) for name in group]
        if len({len(positions) for positions in members}) > 1:
            sizes = ", ".join(f"{n} has {len(m)}" for n, m in zip(group, members, strict=True))
            raise ValueError(
                f"equal ties blocks by position, so they need as many coefficients each: {sizes}."
            )
        for tied in np.transpose(members):
            # Groups that overlap merge into one.
            leader[np.isin(leader, leader[tied])] = leader[tied].min()
    for j, p in enumerate(parameters):
        if p.derived and np.count_nonzero(leader == leader[j]) > 1:
            raise ValueError(f"equal cannot tie {p.name}, which the other parameters determine.")
    return None if (leader == np.arange(len(names))).all() else leader


def _groups(equal: Any) -> list[list[str]]:
    if equal is None:
        return []
    groups = [equal] if isinstance(equal, str) else list(equal)
    if not all(isinstance(g, list | tuple | np.ndarray) and len(set(g)) > 1 for g in groups):
        raise ValueError(
            f"equal={equal!r} must hold lists of two or more names, as [['alpha_1', 'alpha_2']]."
        )
    return [list(group) for group in groups]


def _positions(name: str, names: list[str]) -> list[int]:
    """Return the position of a parameter, or those of a block's coefficients."""
    if name in names:
        return [names.index(name)]
    if block := [j for j, other in enumerate(names) if other.startswith(f"{name}[")]:
        return block
    raise ValueError(unknown_name(name, names, "equal"))


def tied_groups(leader: IntArray | None) -> list[IntArray]:
    """Return the positions of each group of tied parameters."""
    if leader is None:
        return []
    groups = (np.flatnonzero(leader == first) for first in np.unique(leader))
    return [group for group in groups if len(group) > 1]


def share_fixed(fixed: FloatArray, leader: IntArray | None, names: Sequence[str]) -> FloatArray:
    """Extend a fixed value to all the parameters that are tied to it."""
    for group in tied_groups(leader):
        if len(set(fixed[group][~np.isnan(fixed[group])])) > 1:
            tied = ", ".join(names[j] for j in group)
            raise ValueError(f"equal ties {tied}, but fixed gives them different values.")
    return share_values(fixed, leader)


def share_values(theta: FloatArray, leader: IntArray | None) -> FloatArray:
    """Give each tied group the mean of its values that are not NaN."""
    shared = theta.copy()
    for group in tied_groups(leader):
        known = theta[group][~np.isnan(theta[group])]
        if len(known):
            shared[group] = known[0] if (known == known[0]).all() else known.mean()
    return shared


def tie_start(theta: FloatArray, box: Box) -> FloatArray:
    """Give each tied group one starting value: its mean, or else a member that is in bounds."""
    shared = share_values(theta, box.leader)
    for group in tied_groups(box.leader):
        allowed = group[box.contains(theta)[group]]
        if len(allowed) and not box.contains(shared)[group].all():
            shared[group] = theta[allowed[0]]
    return shared


def tie_box(box: Box, leader: IntArray | None) -> Box:
    """Return a box in which tied parameters move together, within all of their bounds."""
    if leader is None:
        return box
    lower = box.lower.copy()
    upper = box.upper.copy()
    closed = box.closed.copy()
    for group in tied_groups(leader):
        lower[group] = lower[group].max()
        upper[group] = upper[group].min()
        closed[group] = closed[group].all()
    return replace(box, lower=lower, upper=upper, closed=closed, leader=leader)
