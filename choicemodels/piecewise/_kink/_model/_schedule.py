"""A piecewise linear tax, with a lump sum that falls due above some of its thresholds."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise._shared import ROUNDING

Amount = Any
"""A number, or an array whose last axis has a value for each row, or one value for all."""

Entries = Any
"""What a user gives for a list of amounts: numbers and names of columns, or one of these."""

# A marginal rate above this is taken for a percentage.
_HIGHEST_RATE = 10.0


def read_amount(X: pd.DataFrame | None, value: object, argument: str) -> Amount:
    """Return a number, or the column that a string names; without ``X`` that column is empty."""
    if isinstance(value, str):
        return np.empty(0) if X is None else _frames.numeric(X, value)
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{argument} must hold finite numbers or column names, not {value!r}.")
    return np.float64(float(value))


def require_amounts(
    X: pd.DataFrame | None, valid: Amount, fault: str, remedy: str, *shown: tuple[object, Amount]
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


def varies(amount: Amount) -> bool:
    """Return whether an amount has a value for each row, and not one for all."""
    return np.shape(amount)[-1:] not in ((), (1,))


def take(amount: Amount, rows: slice | IntArray | BoolArray) -> Amount:
    """Select rows of an amount that may be the same for all."""
    return amount[..., rows] if varies(amount) else amount


@dataclass(frozen=True)
class Schedule:
    """Ascending kinks, each bracket's marginal rate, and the notch due above each kink.

    No tax is due on no income. A kink belongs to the bracket below it.
    """

    kinks: list[Amount]
    rates: list[Amount]
    notches: list[Amount]

    @classmethod
    def read(
        cls, X: pd.DataFrame | None, kinks: Entries, tax_rates: Entries, notches: Entries = None
    ) -> "Schedule":
        """Validate a schedule; without ``X``, only the entries that are numbers."""
        if kinks is None or tax_rates is None:
            raise ValueError(
                "Give the tax schedule, as in kinks=[40_000], tax_rates=[0.2, 0.3]. A string names "
                "a column of X."
            )
        amounts = _read_kinks(X, kinks)
        count = len(amounts)
        return cls(amounts, _read_rates(X, tax_rates, count), _read_notches(X, notches, count))

    def take(self, rows: slice | IntArray) -> "Schedule":
        """Return the schedule of some rows."""
        if not self.columns:
            return self
        parts = (self.kinks, self.rates, self.notches)
        return Schedule(*([take(amount, rows) for amount in part] for part in parts))

    def relative_to(self, net: Amount) -> "Schedule":
        """Return the tax whose net-of-tax rates and notches are divided by ``net``.

        It draws the same incomes from people whose abilities are multiplied by ``net ** e``.
        """
        rates = [1 - (1 - rate) / net for rate in self.rates]
        return Schedule(self.kinks, rates, [notch / net for notch in self.notches])

    @cached_property
    def columns(self) -> list[FloatArray]:
        """The amounts that differ between rows."""
        return [amount for amount in (*self.kinks, *self.rates, *self.notches) if varies(amount)]

    @cached_property
    def log_net(self) -> list[Amount]:
        """Each bracket's log net-of-tax rate; zero where the rate is 100% or more."""
        return [np.log1p(-rate * (rate < 1)) for rate in self.rates]

    @cached_property
    def attracts(self) -> list[Amount]:
        """Whether anyone can choose each kink: it must raise the rate, or have a notch."""
        return [
            ((above > below) | (notch > 0)) & (below < 1)
            for below, above, notch in zip(self.rates, self.rates[1:], self.notches, strict=False)
        ]

    @cached_property
    def is_convex(self) -> bool:
        """Whether every income is someone's choice: no notch, no fall, no rate of 100% or more."""
        steps = zip(self.rates, self.rates[1:], self.notches, strict=False)
        return all(np.all((low <= high) & (high < 1) & (notch == 0)) for low, high, notch in steps)

    @cached_property
    def virtual_incomes(self) -> list[Amount]:
        """In bracket ``k``, net income is ``virtual_incomes[k] + (1 - rates[k]) * income``."""
        intercepts: list[Amount] = [0.0]
        for k, kink in enumerate(self.kinks):
            rise = self.rates[k + 1] - self.rates[k]
            intercepts.append(intercepts[-1] + rise * kink - self.notches[k])
        return intercepts

    def at_income(self, by_bracket: list[Amount], income: Amount) -> Amount:
        """Return the entry of the bracket in which each income lies."""
        result, *higher = by_bracket
        for kink, entry in zip(self.kinks, higher, strict=True):
            result = np.where(income > kink, entry, result)
        return result

    def log_net_at(self, income: Amount) -> Amount:
        """Return the log net-of-tax rate at an income."""
        return self.at_income(self.log_net, income)

    def windows(self, window: tuple[float, float]) -> list[tuple[Amount, Amount]]:
        """Return the lowest and highest income that count as bunching at each kink."""
        below, above = window
        return [
            (np.where(attracts, kink - below, kink), np.where(attracts, kink + above, kink))
            for kink, attracts in zip(self.kinks, self.attracts, strict=True)
        ]


def _read_kinks(X: pd.DataFrame | None, entries: Entries) -> list[Amount]:
    kinks = [(entry, read_amount(X, entry, "kinks")) for entry in _frames.as_list(entries)]
    for kink in kinks:
        remedy = f"Give them as incomes in levels, not logs. {_frames.SCALER_HINT}"
        require_amounts(X, kink[1] > 0, "kinks must be positive", remedy, kink)
    for low, high in zip(kinks, kinks[1:], strict=False):
        fault = "kinks must be sorted in increasing order"
        require_amounts(X, low[1] < high[1], fault, "Sort them, without ties.", low, high)
    return [amount for _, amount in kinks]


def _read_rates(X: pd.DataFrame | None, entries: Entries, n_kinks: int) -> list[Amount]:
    rates = [(entry, read_amount(X, entry, "tax_rates")) for entry in _frames.as_list(entries)]
    if len(rates) != n_kinks + 1:
        raise ValueError(
            f"tax_rates needs one rate for each bracket, which is one more than kinks has: "
            f"{n_kinks + 1}, not {len(rates)}."
        )
    remedy = f"Give fractions, not percent: 0.25 for 25%. {_frames.SCALER_HINT}"
    fault = "The first of tax_rates must be below 1"
    require_amounts(X, rates[0][1] < 1, fault, remedy, rates[0])
    for rate in rates:
        fault = f"tax_rates must be below {_HIGHEST_RATE:g}, and not below -1"
        require_amounts(X, (rate[1] < _HIGHEST_RATE) & (rate[1] >= -1), fault, remedy, rate)
    levels = [rates[0][1]]
    for (_, low), (_, high) in zip(rates, rates[1:], strict=False):
        # Rounding must not make a kink out of two equal rates.
        same = np.abs(high - low) <= ROUNDING * np.abs(low)
        merged: Amount = np.where(same, levels[-1], high)
        levels.append(merged[()] if np.any(same) else high)
    return levels


def _read_notches(X: pd.DataFrame | None, entries: Entries, n_kinks: int) -> list[Amount]:
    if entries is None:
        return [np.float64(0.0)] * n_kinks
    notches = [(entry, read_amount(X, entry, "notches")) for entry in _frames.as_list(entries)]
    if len(notches) != n_kinks:
        raise ValueError(
            f"notches needs one lump sum for each of kinks: {n_kinks}, not {len(notches)}. Give 0 "
            "for a plain kink."
        )
    for notch in notches:
        remedy = "A notch is the tax due, or the benefit lost, on incomes above its kink."
        require_amounts(X, notch[1] >= 0, "notches must not be negative", remedy, notch)
    return [amount for _, amount in notches]
