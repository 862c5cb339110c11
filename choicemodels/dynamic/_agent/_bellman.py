"""The fixed-point equations of a single agent.

With logit shocks the value of a state solves the Bellman equation (Rust 1987)

    V(x) = log sum_a exp(u(x, a) + discount * E[V(x') | x, a]),

and the value of following probabilities ``P`` for ever solves (Aguirregabiria and Mira 2002)

    V(x) = sum_a P(a | x) (u(x, a) - log P(a | x) + discount * E[V(x') | x, a]).

The unknown is the discounted post-decision value ``Y[a, z] = discount * E[V(x') | z, a]``, so that
choice values are ``u + Y``. Choices do not change when every action's ``Y`` moves alike, and
removing that freedom removes the root near the discount factor that stalls every solver when the
agent is patient. There are two ways:

- Relative values subtract the overall mean. This is always possible.
- Differenced values subtract one action's ``Y`` at each ``z``. The equation stays closed if that
  action erases the effect of the one before it (finite dependence). The Bellman equation in this
  form is the Euler equation of Aguirregabiria and Magesan.
"""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from choicemodels.dynamic._space._product import StateSpace
from choicemodels.numerics._fixed_point import SMALL, FixedPoint, Product
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._kronecker import Triangular, in_single
from choicemodels.numerics._krylov import DenseProduct, RoughProduct
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray

# From this many unknowns, products are limited by memory, and Krylov steps use single precision.
_LARGE = 100_000


@kernel(fastmath={"contract"}, **LEAN)
def _accumulate(weights: FloatArray, y: FloatArray, out: FloatArray) -> None:
    """Add ``weights[a, l, z] * y[k, a, z]`` over ``a``, reading the weights from memory once."""
    n_actions, n_lags, n_points = weights.shape
    for start in range(0, n_points, 1024):
        stop = min(start + 1024, n_points)
        for k in range(len(y)):
            for lag in range(n_lags):
                row = out[k, lag, start:stop]
                for a in range(n_actions):
                    w, v = weights[a, lag, start:stop], y[k, a, start:stop]
                    for z in range(len(row)):
                        row[z] += w[z] * v[z]


class Normalisation:
    """Post-decision values that are differenced against the action ``base``, or else relative.

    A row of unknowns holds the actions in ``kept``, flattened.
    """

    def __init__(self, space: StateSpace, discount: float, base: int | None) -> None:
        self.space = space
        self.discount = discount
        self.base = base
        self.n_actions = len(space.actions)
        self.kept = [a for a in range(self.n_actions) if a != base]
        self.shape = (len(self.kept), space.n_points)
        self.size = math.prod(self.shape)
        # If choices do not move z, differences can be taken before the expectation.
        self._early = base == 0 and space.exogenous and space.n_lags > 1
        operators = space.operators[1:] if self._early else space.operators
        self.cost = sum(op.cost for op in operators) + 2.0 * self.size * (space.n_lags + 1)
        self.cost = 2.0 * self.size**2 if self.size <= SMALL else self.cost

    def at(self, discount: float) -> "Normalisation":
        """Return the same form with another discount factor."""
        if discount == self.discount:
            return self
        other = copy.copy(self)
        other.discount = discount
        if self.size <= SMALL:
            other.projection = self.projection  # worked out once for all copies
        return other

    def expand(self, y: FloatArray) -> FloatArray:
        """Return rows of unknowns with the shape (..., actions, points)."""
        out = np.zeros((*y.shape[:-1], self.n_actions, self.space.n_points))
        out[..., self.kept, :] = y.reshape(*y.shape[:-1], *self.shape)
        return out

    def choice_values(self, utility: FloatArray, y: FloatArray) -> FloatArray:
        return utility + self.expand(y)[:, None]

    def logit(self, utility: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the choice probabilities and the value of each state, up to the normalisation."""
        return softmax(self.choice_values(utility, y), overwrite=True)

    def reduce(self, values: FloatArray) -> FloatArray:
        """Do the part of `post_decision` that commutes with the sum over actions."""
        if not self._early:
            return np.multiply(values, self.discount, order="C")
        reduced = values[:, 1:] - values[:, :1]
        reduced *= self.discount
        return reduced

    def project(self, reduced: FloatArray) -> FloatArray:
        """Do the rest of `post_decision`."""
        if self.size <= SMALL:
            return reduced.reshape(len(reduced), -1) @ self.projection.reshape(-1, self.size)
        return self._project(reduced)

    @cached_property
    def projection(self) -> FloatArray:
        """`project` as an array of shape (lags, points, unknowns), for small problems."""
        shape = (self.space.n_lags - self._early, self.space.n_points)
        return self._project(np.eye(math.prod(shape)).reshape(-1, *shape)).reshape(*shape, -1)

    def _project(self, reduced: FloatArray) -> FloatArray:
        if self._early:
            return self.space.operators[0](reduced).reshape(len(reduced), -1)
        expected = self.space.expect(reduced)
        if self.base is None:
            expected -= expected.mean(axis=(1, 2), keepdims=True)
        else:
            expected = expected[:, self.kept] - expected[:, self.base, None]
        return expected.reshape(len(reduced), -1)

    def post_decision(self, values: FloatArray) -> FloatArray:
        """Return the unknowns that belong to values of shape (k, lags, points)."""
        return self.project(self.reduce(values))

    def pull_back(self, y: FloatArray) -> FloatArray:
        """Apply the transpose of `post_decision`."""
        mass = self.expand(y)
        if self.base is None:
            mass -= mass.mean(axis=(1, 2), keepdims=True)
        else:
            mass[:, self.base] = -mass.sum(axis=1)
        return self.discount * self.space.advance(mass)

    @cached_property
    def n_entries(self) -> float:
        """The entries of the transition under a policy if it is sparse, else infinity."""
        factors = self.space.operators[0].factors
        if self.size <= SMALL or any(isinstance(f, Triangular) for f in factors):
            return np.inf
        counts = (math.prod((f != 0).sum() for f in op.factors) for op in self.space.operators)
        total = float(sum(counts)) * self.space.n_lags
        return (
            total
            if total < 0.05 * self.space.size**2 and any(map(sparse.issparse, factors))
            else np.inf
        )


class Valuation(FixedPoint):
    """Policy valuation: the post-decision values of flows, one a row, under fixed probabilities."""

    def __init__(
        self, normalisation: Normalisation, p: FloatArray, flows: Any = None, scale: Any = 1.0
    ) -> None:
        self.normalisation = normalisation
        # Only a sparse decomposition needs the probabilities again, and they can be large.
        self._p = p if np.isfinite(normalisation.n_entries) else None
        self.scale = scale
        self.size = normalisation.size
        self.cost = normalisation.cost
        self._weights = normalisation.reduce(
            p[1:] if normalisation.base == 0 else p[normalisation.kept]
        )
        self._flows = None if flows is None else normalisation.reduce(flows)

    @cached_property
    def _single_weights(self) -> Any:
        return in_single(self._weights)

    def _image(self, y: FloatArray, flows: FloatArray | None = None) -> FloatArray:
        weights = self._single_weights if y.dtype == np.float32 else self._weights
        out = np.zeros((len(y), *weights.shape[1:]), y.dtype) if flows is None else flows.copy()
        tables = np.ascontiguousarray(y).reshape(len(y), *self.normalisation.shape)
        _accumulate(weights, tables, out)
        return self.normalisation.project(out)

    @cached_property
    def _dense(self) -> tuple[FloatArray, Any]:
        constant = 0.0 if self._flows is None else self.normalisation.project(self._flows)
        matrix = np.einsum("alz,lzs->azs", self._weights, self.normalisation.projection)
        return matrix.reshape(self.size, self.size), constant

    def residual(self, x: FloatArray) -> FloatArray:
        small = self.size <= SMALL
        image = x @ self._dense[0] + self._dense[1] if small else self._image(x, self._flows)
        image -= x
        return image

    def jacobian(self, x: FloatArray) -> Product:
        if self.size <= SMALL:
            return DenseProduct(self._dense[0])
        return self._image if self.size < _LARGE else RoughProduct(self._image)

    def factorization_cost(self) -> tuple[float, float]:
        return _factorization_cost(self.normalisation, super().factorization_cost())

    def factorize(self, x: FloatArray) -> Product:
        """Where transitions are sparse, decompose ``I - discount * F_P`` on the states."""
        normalisation = self.normalisation
        space = self.normalisation.space
        if (p := self._p) is None:
            return super().factorize(x)
        from scipy.sparse.linalg import splu

        transition = sparse.csr_array((space.size, space.size))
        for a, operator in enumerate(space.operators):
            to_lag = np.zeros((space.n_lags, space.n_lags))
            to_lag[:, a % space.n_lags] = 1.0
            matrix = sparse.csr_array(to_lag)
            for factor in operator.factors:
                matrix = sparse.kron(matrix, sparse.csr_array(factor), format="csr")
            transition = transition + sparse.diags_array(p[a].ravel()) @ matrix
        # Without discounting the matrix is singular. The solver's next steps mend the difference.
        discount = min(normalisation.discount, 1 - 1e-9)
        lu = splu((sparse.eye_array(space.size) - discount * transition).tocsc())

        def inverse(r: FloatArray) -> FloatArray:
            flows = np.einsum("alz,kaz->klz", p, normalisation.expand(r))
            values = lu.solve(flows.reshape(len(r), -1).T).T.reshape(flows.shape)
            return r + normalisation.post_decision(values)

        return inverse


def _factorization_cost(
    normalisation: Normalisation, dense: tuple[float, float]
) -> tuple[float, float]:
    """Allow for a sparse decomposition's fill, which is not known beforehand."""
    return (
        dense
        if np.isinf(normalisation.n_entries)
        else (1000 * normalisation.n_entries, 200 * normalisation.n_entries)
    )


class Bellman(FixedPoint):
    """The Bellman equation, or in differenced form the Euler equation, for one row of unknowns."""

    linear = False

    def __init__(self, normalisation: Normalisation, utility: FloatArray) -> None:
        self.normalisation = normalisation
        self.utility = utility
        self.size = normalisation.size
        self.cost = normalisation.cost + 20.0 * utility.size
        self._last: tuple[Any, Any] = (None, None)

    def probabilities(self, x: FloatArray) -> FloatArray:
        if self._last[0] is not x:
            self._last = (x, self.normalisation.logit(self.utility, x[0])[0])
        return self._last[1]

    def image(self, x: FloatArray) -> FloatArray:
        """Apply the Bellman operator."""
        p, surplus = self.normalisation.logit(self.utility, x[0])
        self._last = (x, p)
        return self.normalisation.post_decision(surplus[None])

    def residual(self, x: FloatArray) -> FloatArray:
        return self.image(x) - x

    def jacobian(self, x: FloatArray) -> Product:
        return Valuation(self.normalisation, self.probabilities(x)).jacobian(x)

    def factorize(self, x: FloatArray) -> Product:
        return Valuation(self.normalisation, self.probabilities(x)).factorize(x)

    def factorization_cost(self) -> tuple[float, float]:
        return _factorization_cost(self.normalisation, super().factorization_cost())
