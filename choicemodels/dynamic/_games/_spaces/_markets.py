"""The distinct markets of a game with permanent covariates, and equations that split by market."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from choicemodels.core._checks import check_memory
from choicemodels.numerics._fixed_point import Affine, FixedPoint, Product
from choicemodels.numerics._types import FloatArray, IntArray

# Decompositions that need more memory than this are not worth trying.
_LARGEST_DECOMPOSITION = 2**29


@dataclass(frozen=True, eq=False)
class Markets:
    """The values of the permanent covariates. A game without any has a single market."""

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    size: int = 1

    @classmethod
    def of(cls, columns: dict[str, np.ndarray]) -> "Markets":
        """Return a market for each row of some columns."""
        return cls(columns, max(map(len, columns.values()), default=1))

    def take(self, which: IntArray) -> "Markets":
        """Return some of the markets, perhaps with repeats."""
        return Markets({name: values[which] for name, values in self.columns.items()}, len(which))

    def equals(self, other: "Markets") -> bool:
        """Return whether both list the same markets in the same order."""
        alike = self.size == other.size and self.columns.keys() == other.columns.keys()
        return alike and all(
            np.array_equal(values, other.columns[name]) for name, values in self.columns.items()
        )

    def nearest(self, others: "Markets") -> IntArray:
        """Return the position of the market here that is most like each of ``others``.

        Distance is in standard deviations of numbers, and of dummies for labels.
        """
        if not self.columns:
            return np.zeros(others.size, dtype=np.int64)
        both = {n: np.concatenate([v, others.columns[n]]) for n, v in self.columns.items()}
        points = pd.get_dummies(pd.DataFrame(both)).to_numpy(dtype=float)
        spread = points[: self.size].std(axis=0)
        points = points / np.where(spread > 0, spread, 1.0)
        return np.asarray(KDTree(points[: self.size]).query(points[self.size :])[1])


class ByMarket(FixedPoint):
    """An equation with a row for each system and market, the markets changing fastest.

    Markets do not interact, so each gets its own Krylov space, or its own decomposition.
    """

    n_markets: int = 1

    def factorize(self, x: FloatArray) -> Product:
        if self.n_markets == 1:
            return super().factorize(x)
        check_memory(self.factorization_cost()[1], "A direct solve", "Use solver='gmres'.")
        shape = (-1, self.n_markets, self.size)
        identity = np.eye(self.size)
        images = self.jacobian(x)(np.repeat(identity, self.n_markets, axis=0))
        inverse = np.linalg.inv(identity - images.reshape(shape).swapaxes(0, 1))
        return lambda r: (r.reshape(shape).swapaxes(0, 1) @ inverse).swapaxes(0, 1).reshape(r.shape)

    def factorization_cost(self) -> tuple[float, float]:
        operations, n_bytes = (self.n_markets * cost for cost in super().factorization_cost())
        too_large = self.n_markets > 1 and n_bytes > _LARGEST_DECOMPOSITION
        return (np.inf if too_large else operations), n_bytes


class MarketAffine(ByMarket, Affine):
    """The equation ``x = constant + product(x)`` in each market.

    ``rough`` is a faster product, good to a few digits, for the steps between residuals.
    """

    def __init__(
        self,
        constant: FloatArray,
        product: Product,
        cost: float,
        scale: Any,
        n_markets: int,
        rough: Product | None = None,
    ) -> None:
        super().__init__(constant, product, cost / n_markets, scale)
        self.n_markets = n_markets
        self.rough = rough or product

    def jacobian(self, x: FloatArray) -> Product:
        return self.rough
