"""Where each latent type's parameters and share sit in the parameter vector."""

from collections.abc import Sequence

import numpy as np

from choicemodels.core._parameters import Parameter, unknown_name
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class Types:
    """The layout of ``params_``: each type's own parameters and share, then the common ones.

    Attributes
    ----------
    n : int
        The number of types.
    names : list of str
        The model's names for one type's parameters.
    index : ndarray of shape (n, len(names))
        ``theta[index]`` holds each type's parameters in a row.
    share_index : ndarray
        The positions of the shares; empty with one type.
    parameters : list of Parameter
        The whole vector.
    """

    def __init__(self, names: Sequence[str], n: int = 1, common: Sequence[str] = ()) -> None:
        for name in common:
            if name not in names:
                raise ValueError(unknown_name(name, names, "common"))
        self.n = n
        self.names = list(names)
        self.own = np.array([n > 1 and name not in common for name in names], dtype=bool)
        own = [name for name, mine in zip(names, self.own, strict=True) if mine]
        if n > 1 and not own:
            raise ValueError("Every parameter is common, so the types cannot differ. Free one.")
        if "share" in own:
            raise ValueError("With types, 'share' names a type's share. Rename that parameter.")
        self.parameters: list[Parameter] = []
        for m in range(n if own else 0):
            self.parameters += [Parameter(f"type_{m + 1}:{name}") for name in own]
            self.parameters.append(Parameter(f"type_{m + 1}:share", 0.0, 1.0, derived=m == n - 1))
        self.parameters += [Parameter(name) for name in names if name not in own]
        # Each type's block holds its own parameters and then its share. The common ones come last.
        first = (len(own) + 1) * np.arange(n)
        self.index = np.empty((n, len(names)), dtype=np.intp)
        self.index[:, self.own] = first[:, None] + np.arange(len(own))
        self.index[:, ~self.own] = np.arange(len(own) - len(names), 0) + len(self.parameters)
        self.share_index = first[: n if own else 0] + len(own)
        self.labels = [f"type_{m + 1}" for m in range(n)]

    def shares(self, theta: FloatArray) -> FloatArray:
        """Return the types' prior shares."""
        return theta[self.share_index] if self.n > 1 else np.ones(1)

    def with_shares(self, theta: FloatArray, shares: FloatArray, free: BoolArray) -> FloatArray:
        """Return ``theta`` with its free shares proportional to ``shares``, all summing to one."""
        theta = theta.copy()
        movable = free[self.share_index]
        if movable.any():
            mass = 1 - theta[self.share_index[~movable]].sum()
            wanted = np.maximum(shares[movable], 1e-12 * shares.sum())
            theta[self.share_index[movable]] = mass * wanted / wanted.sum()
        return theta

    def order(self, theta: FloatArray, free: BoolArray) -> IntArray:
        """Return the types by falling share; one that ``fixed=`` names keeps its number."""
        order = np.arange(self.n)
        if self.n > 1:
            movable = free[self.index[:, self.own]].all(axis=1) & free[self.share_index]
            order[movable] = order[movable][np.argsort(-self.shares(theta)[movable], kind="stable")]
        return order

    def permutation(self, order: IntArray) -> IntArray:
        """Return the positions that put a parameter vector's types in ``order``."""
        positions = np.arange(len(self.parameters))
        if self.n > 1:
            positions[self.index] = self.index[order]
            positions[self.share_index] = self.share_index[order]
        return positions
