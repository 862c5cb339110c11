"""Income under a piecewise linear tax (Saez 2010).

A taxpayer of log ability ``a`` who faces the marginal rate ``t`` earns ``exp(a + e log(1 - t))``,
where ``e`` is the elasticity. Where the rate rises, a whole interval of abilities chooses the kink.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from choicemodels.core import _frames
from choicemodels.numerics._truncated_normal import log_interval_probability
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._shared import ROUNDING

Amount = Any
"""A NumPy scalar, or an array with a value for each row."""


def read_amount(X: pd.DataFrame | None, value: Any, argument: str) -> Amount:
    """Return a number, or the column that a string names; without ``X`` that column is empty."""
    if isinstance(value, str):
        return np.empty(0) if X is None else _frames.numeric(X, value)
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{argument} must hold finite numbers or column names, not {value!r}.")
    return np.float64(float(value))


def require_amounts(
    X: pd.DataFrame | None, valid: Any, fault: str, remedy: str, *shown: tuple[Any, Amount]
) -> None:
    """Raise unless ``valid``, showing each (argument, amount) pair at the first bad row."""
    if np.all(valid):
        return
    row = int(np.argmin(valid))
    parts = [
        f"column {name!r} ({amount[row]:g})" if isinstance(name, str) else f"{amount:g}"
        for name, amount in shown
    ]
    where = f" at row {_frames.show(X.index[row])}" if np.ndim(valid) and X is not None else ""
    raise ValueError(f"{fault}: {' and '.join(parts)}{where}. {remedy}")


def take(amount: Amount, rows: Any) -> Amount:
    """Select rows of an amount that may be the same for all."""
    return amount[rows] if np.ndim(amount) else amount


@dataclass(frozen=True)
class Schedule:
    """Ascending kinks, and the marginal rate of each bracket. No tax is due on no income."""

    kinks: list[Amount]
    rates: list[Amount]

    @classmethod
    def read(cls, X: pd.DataFrame | None, kinks: Any, tax_rates: Any) -> "Schedule":
        """Validate a schedule; without ``X``, only the entries that are numbers."""
        if kinks is None or tax_rates is None:
            raise ValueError(
                "Give the tax schedule, as in kinks=[40_000], tax_rates=[0.2, 0.3]. A string names "
                "a column of X."
            )
        at = [(k, read_amount(X, k, "kinks")) for k in _frames.as_list(kinks)]
        rates = [(t, read_amount(X, t, "tax_rates")) for t in _frames.as_list(tax_rates)]
        if len(rates) != len(at) + 1:
            raise ValueError(
                f"tax_rates needs one rate for each bracket, which is one more than kinks has: "
                f"{len(at) + 1}, not {len(rates)}."
            )
        for kink in at:
            remedy = f"Give them as incomes in levels, not logs. {_frames.SCALER_HINT}"
            require_amounts(X, kink[1] > 0, "kinks must be positive", remedy, kink)
        for low, high in zip(at, at[1:], strict=False):
            fault, remedy = "kinks must be sorted in increasing order", "Sort them, without ties."
            require_amounts(X, low[1] < high[1], fault, remedy, low, high)
        for rate in rates:
            fault = "tax_rates must be below 1, and not below -1"
            remedy = "Give fractions, not percent: 0.25 for 25%."
            require_amounts(X, (rate[1] < 1) & (rate[1] >= -1), fault, remedy, rate)
        levels = [rates[0][1]]
        for low, high in zip(rates, rates[1:], strict=False):
            remedy = (
                "Falling rates leave a hole in the distribution of income instead of bunching, "
                "which is outside this model. Keep the kinks where the rate rises, and set "
                "truncation to stay well clear of the others."
            )
            same = np.abs(high[1] - low[1]) <= ROUNDING * np.abs(low[1])
            valid = same | (low[1] < high[1])
            require_amounts(X, valid, "tax_rates must not fall", remedy, low, high)
            # Rounding must not make a kink out of two equal rates.
            merged: Any = np.where(same, levels[-1], high[1])
            levels.append(merged[()] if np.any(same) else high[1])
        return cls([amount for _, amount in at], levels)

    @property
    def log_net(self) -> list[Amount]:
        """The log net-of-tax rate of each bracket."""
        return [np.log1p(-rate) for rate in self.rates]

    def log_net_at(self, income: Amount) -> Amount:
        """Return the log net-of-tax rate at an income, taking the lower bracket at a kink."""
        result, *higher = self.log_net
        for kink, net in zip(self.kinks, higher, strict=True):
            result = np.where(income > kink, net, result)
        return result

    def income(self, ability: FloatArray, elasticity: float) -> FloatArray:
        """Return the income chosen at each log ability, exactly equal to a kink for bunchers."""
        first, *higher = self.log_net
        income = np.exp(ability + elasticity * first)
        for kink, net in zip(self.kinks, higher, strict=True):
            above = np.maximum(kink, np.exp(ability + elasticity * net))
            income = np.where(income > kink, above, income)
        return income

    def share_below(
        self, income: Amount, mean: FloatArray, elasticity: float, sigma: float
    ) -> FloatArray:
        """Return the probability of earning less than ``income``."""
        with np.errstate(divide="ignore"):
            return ndtr((np.log(income) - elasticity * self.log_net_at(income) - mean) / sigma)

    def cutoffs(
        self, mean: FloatArray, elasticity: float, sigma: float, window: tuple[float, float]
    ) -> list[FloatArray]:
        """Return the standardised abilities that separate brackets and kinks, ends included."""
        net, cuts = self.log_net, [np.full(len(mean), -np.inf)]
        for k, kink in enumerate(self.kinks):
            rises = net[k + 1] < net[k]
            for edge, rate in ((-window[0], net[k]), (window[1], net[k + 1])):
                cuts.append((np.log(kink + edge * rises) - elasticity * rate - mean) / sigma)
        return [*cuts, np.full(len(mean), np.inf)]

    def expectations(
        self, mean: FloatArray, elasticity: float, sigma: float
    ) -> dict[str, FloatArray]:
        """Return expected income, the probability of choosing a kink, and expected revenue."""
        cuts = self.cutoffs(mean, elasticity, sigma, (0.0, 0.0))
        income, bunching, revenue = np.zeros((3, len(mean)))
        floor, due = 0.0, 0.0
        for k, (rate, net) in enumerate(zip(self.rates, self.log_net, strict=True)):
            low, high = cuts[2 * k], cuts[2 * k + 1]
            partial = log_interval_probability(low - sigma, high - sigma)
            earned = np.exp(mean + elasticity * net + sigma**2 / 2 + partial)
            income += earned
            share = np.exp(log_interval_probability(low, high))
            revenue += rate * earned + (due - rate * floor) * share
            if k < len(self.kinks):
                floor, due = self.kinks[k], due + rate * (self.kinks[k] - floor)
                share = np.exp(log_interval_probability(high, cuts[2 * k + 2]))
                bunching += share
                income += floor * share
                revenue += due * share
        return {"income": income, "bunching": bunching, "revenue": revenue}
