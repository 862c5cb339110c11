"""An (S, s) rule, and the rows that it applies to (Rosá and Wei 2025, section 3.2).

A row with the initial stock ``lag`` has

    target = x'beta + sigma_unit * effect + sigma * u,
    lower threshold = target - exp(z'gamma_lower + omega * v),
    upper threshold = target + exp(z'gamma_upper + omega * v).

It moves to the target if its stock is beyond a threshold, and with the probability ``free_share``
whatever its stock. Its *gap* is the target less the stock, and its *excess* the stock less
``x'beta``. Its *bands* are the two indices ``z'gamma``; a missing threshold's is infinite.
"""

from dataclasses import dataclass, field

import numpy as np

from choicemodels.core import Positions
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._ss._model import _kernels as kernels
from choicemodels.piecewise._ss._model._errors import ErrorLaw, NormalErrors, StudentErrors

# Where the derivative for each parameter, or for each block's index, is among a row's terms.
_SLOTS = {
    "beta": kernels.MEAN,
    "gamma_lower": kernels.LOWER,
    "gamma_upper": kernels.UPPER,
    "sigma": kernels.SIGMA,
    "omega": kernels.OMEGA,
    "rho": kernels.RHO,
    "df": kernels.DF,
    "free_share": kernels.FREE,
    "sigma_unit": kernels.EFFECT,
}


@dataclass(frozen=True)
class Rule:
    """The values that all rows share."""

    sigma: float
    omega: float
    rho: float
    errors: ErrorLaw = field(default_factory=NormalErrors)
    free_share: float = 0.0
    sigma_unit: float = 0.0

    @property
    def shocks(self) -> tuple[float, float, float]:
        """``sigma``, ``omega`` and ``rho``, as the kernels take them."""
        return self.sigma, self.omega, self.rho

    @property
    def unexplained(self) -> float:
        """The standard deviation of ``v`` given ``u``."""
        return float(np.sqrt(1 - self.rho**2))


class Rows:
    """Some rows' initial stocks and covariates, and where each parameter enters.

    Entry ``j + 1`` of ``slot_of`` and of ``column_of`` gives parameter ``j``'s slot among a row's
    terms, and its covariate in ``columns``. Entry 0 is for the value itself.
    """

    def __init__(self, x: FloatArray, z: FloatArray, lag: FloatArray, positions: Positions) -> None:
        self.lag = lag
        self.positions = positions
        self.columns = np.empty((1 + x.shape[1] + z.shape[1], len(lag)))
        self.x = self.columns[1 : 1 + x.shape[1]]
        self.z = self.columns[1 + x.shape[1] :]
        self.columns[0] = 1.0
        self.x[:] = x.T
        self.z[:] = z.T
        self._blocks = {name: positions.block(name) for name in _SLOTS}
        self.slot_of = np.zeros(len(positions) + 1, np.intp)
        self.column_of = np.zeros(len(positions) + 1, np.intp)
        first_column = {"beta": 1, "gamma_lower": 1 + len(self.x), "gamma_upper": 1 + len(self.x)}
        for name, block in self._blocks.items():
            self.slot_of[block + 1] = _SLOTS[name]
            self.column_of[block + 1] = first_column.get(name, 0) + np.arange(len(block))

    def take(self, rows: IntArray | slice) -> "Rows":
        """Return some of the rows."""
        return Rows(self.x[:, rows].T, self.z[:, rows].T, self.lag[rows], self.positions)

    def rule(self, theta: FloatArray) -> Rule:
        """Read the values that all rows share."""
        positions = self.positions
        names = ("sigma", "omega", "rho", "free_share", "sigma_unit")
        values = {name: float(theta[positions[name]]) for name in names if name in positions}
        errors = StudentErrors(1 / theta[positions["df"]]) if "df" in positions else NormalErrors()
        return Rule(errors=errors, **values)

    def excess(self, theta: FloatArray, rows: IntArray | slice = slice(None)) -> FloatArray:
        """Return the stock less the mean target."""
        return self.lag[rows] - theta[self._blocks["beta"]] @ self.x[:, rows]

    def bands(self, theta: FloatArray, rows: IntArray | slice = slice(None)) -> FloatArray:
        """Return the logs of the median distances to the lower and to the upper threshold."""
        z = self.z[:, rows]
        bands = np.full((2, z.shape[1]), np.inf)
        for side, name in enumerate(("gamma_lower", "gamma_upper")):
            if len(self._blocks[name]):
                bands[side] = theta[self._blocks[name]] @ z
        return bands

    def by_parameter(self, terms: FloatArray, rows: slice = slice(None)) -> FloatArray:
        """Return each row's value and then its gradient, from its terms by slot."""
        return (terms[self.slot_of] * self.columns[self.column_of, rows]).T
