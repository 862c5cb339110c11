"""Where each latent type's parameters and share sit in the parameter vector.

The shares are parameters themselves, or with ``type_features`` a logit in a unit's covariates,

    share_m(z) = exp(z gamma_m) / sum_k exp(z gamma_k),    gamma_1 = 0.
"""

from collections.abc import Sequence

import numpy as np

from choicemodels.core._parameters import Parameter, unknown_name
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

DISCOUNT = "discount"
SHARE_BLOCK = "type_2:share"
"""The block under which the layout lists the terms of the shares' logit."""


class Types:
    """The layout of ``params_``: each type's own parameters and share, then the common ones.

    ``population`` holds the distinct rows of the shares' covariates in the training data, and
    then a column with their frequencies.

    Attributes
    ----------
    n : int
        The number of types.
    names : list of str
        One type's parameters: the ``n_payoffs`` of the model, then an estimated discount factor.
    index : ndarray of shape (n, len(names))
        ``theta[index]`` holds each type's parameters in a row.
    share_index : ndarray
        The positions of the shares; empty with one type, and where they depend on covariates.
    logit_index : ndarray of shape (n - 1, terms)
        The positions of ``gamma``; empty where the shares do not depend on covariates.
    mixing_index : ndarray
        The positions of both.
    parameters : list of Parameter
        The whole vector.
    """

    def __init__(
        self,
        names: Sequence[str],
        n: int = 1,
        common: Sequence[str] = (),
        *,
        estimates_discount: bool = False,
        share_terms: Sequence[str] = (),
        population: FloatArray | None = None,
    ) -> None:
        if estimates_discount and DISCOUNT in names:
            raise ValueError("With estimate_discount, 'discount' names the factor. Rename yours.")
        self.n = n
        self.n_payoffs = len(names)
        self.estimates_discount = estimates_discount
        self.population = population
        self.names = [*names, DISCOUNT] if estimates_discount else list(names)
        for name in common:
            if name not in self.names:
                raise ValueError(unknown_name(name, self.names, "common"))
        own = [name for name in names if n > 1 and name not in common]
        if n > 1 and not own:
            raise ValueError("Every parameter is common, so the types cannot differ. Free one.")
        if "share" in own:
            raise ValueError("With types, 'share' names a type's share. Rename that parameter.")
        self.own = np.array([name in own for name in self.names], dtype=bool)
        self.labels = [f"type_{m + 1}" for m in range(n)]

        self.parameters: list[Parameter] = []
        index = np.empty((n, len(self.names)), dtype=np.intp)
        mixing: list[int] = []
        for m, label in enumerate(self.labels if own else []):
            index[m, self.own] = self._append([Parameter(f"{label}:{name}") for name in own])
            block = f"{label}:share"
            if not share_terms:
                mixing += self._append([Parameter(block, 0.0, 1.0, derived=m == n - 1)])
            elif m > 0:
                mixing += self._append(
                    [Parameter(f"{block}[{t}]", block=block) for t in share_terms]
                )
        shared = [Parameter(name) for name in names if name not in own]
        if estimates_discount:
            shared.append(Parameter(DISCOUNT, 0.0, 1.0, closed=True))
        index[:, ~self.own] = self._append(shared)
        self.index = index
        self.mixing_index = np.array(mixing, dtype=np.intp)
        none = self.mixing_index[:0]
        self.share_index = none if share_terms else self.mixing_index
        in_logit = self.mixing_index if share_terms else none
        self.logit_index = in_logit.reshape(n - 1, len(share_terms))

    def _append(self, parameters: list[Parameter]) -> list[int]:
        """Add parameters to the vector, and return their positions."""
        first = len(self.parameters)
        self.parameters += parameters
        return list(range(first, len(self.parameters)))

    @property
    def has_covariates(self) -> bool:
        """Whether the shares differ between units."""
        return self.logit_index.size > 0

    def discount(self, theta: FloatArray, given: float) -> float:
        """Return the discount factor in the whole vector or one type's, or else ``given``."""
        return float(theta[-1]) if self.estimates_discount else given

    def shares(self, theta: FloatArray) -> FloatArray:
        """Return the types' prior shares; with covariates, their means in the training data."""
        if not self.has_covariates:
            return theta[self.share_index] if self.n > 1 else np.ones(1)
        if self.population is None:
            raise ValueError(
                "The types' shares depend on type_features, and a model made from values has no "
                "training data to average them over. Set by_type=True, or fit the model."
            )
        return self.shares_at(theta, self.population[:, :-1]) @ self.population[:, -1]

    def shares_at(self, theta: FloatArray, design: FloatArray | None) -> FloatArray:
        """Return the shares at rows of covariates, as (types, rows); without any, as (types,)."""
        if design is None:
            return self.shares(theta)
        index = np.zeros((self.n, len(design)))
        index[1:] = theta[self.logit_index] @ design.T
        return np.maximum(softmax(index)[0], 1e-300)

    def with_shares(self, theta: FloatArray, shares: FloatArray, free: BoolArray) -> FloatArray:
        """Return ``theta`` with its free shares proportional to ``shares``, all summing to one.

        With covariates it is the intercepts that take the shares' log odds.
        """
        theta = theta.copy()
        shares = np.maximum(shares, 1e-12 * shares.sum())
        if self.has_covariates:
            movable = free[self.logit_index]
            gamma = np.zeros(self.logit_index.shape)
            gamma[:, 0] = np.log(shares[1:] / shares[0])
            theta[self.logit_index[movable]] = gamma[movable]
        elif (movable := free[self.share_index]).any():
            mass = 1 - theta[self.share_index[~movable]].sum()
            theta[self.share_index[movable]] = mass * shares[movable] / shares[movable].sum()
        return theta

    def order(self, shares: FloatArray, free: BoolArray, leader: IntArray | None) -> IntArray:
        """Return the types by falling share, as far as ``fixed=`` and ``equal=`` allow."""
        if self.n == 1 or not free[self.logit_index].all():
            return np.arange(self.n)

        def sorting(loose: BoolArray) -> IntArray:
            order = np.arange(self.n)
            movable = loose[self.index[:, self.own]].all(axis=1)
            if len(self.share_index):
                movable &= loose[self.share_index]
            order[movable] = order[movable][np.argsort(-shares[movable], kind="stable")]
            return order

        order = sorting(free)
        if leader is None:
            return order
        # A vector that satisfies the ties and no other equality shows whether they survive.
        generic = self.relabelling(order) @ np.sqrt(2.0 + leader)
        if np.allclose(generic, generic[leader], rtol=1e-12):
            return order
        untied = np.bincount(leader)[leader] == 1
        return sorting(free & untied) if untied[self.logit_index].all() else np.arange(self.n)

    def relabelling(self, order: IntArray) -> FloatArray:
        """Return the matrix that puts a parameter vector's types in ``order``."""
        identity = np.eye(len(self.parameters))
        matrix = identity.copy()
        matrix[self.index] = identity[self.index[order]]
        if self.has_covariates:
            gamma = identity[self.logit_index]
            gamma = np.concatenate([0 * gamma[:1], gamma])[order]
            matrix[self.logit_index] = gamma[1:] - gamma[0]
        elif self.n > 1:
            matrix[self.share_index] = identity[self.share_index[order]]
        return matrix
