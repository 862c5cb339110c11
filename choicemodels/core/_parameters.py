"""Named parameters, their bounds, and the values that users give for them."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from choicemodels.core._checks import check_number
from choicemodels.core._design import check_collinearity
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

_COEFFICIENT = re.compile(r"([^\[]+)\[(.*)\]", re.DOTALL)
_TYPED = re.compile(r"type_(\d+):(.*)", re.DOTALL)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model, on its natural scale.

    Parameters
    ----------
    name : str
        Its label in ``params_``.
    lower, upper : float
        Its bounds.
    closed : bool, default=False
        Whether it may equal a bound, as a variance may be zero.
    scale : float, default=1.0
        The size of a large change; for a coefficient, of a large change in its index.
    block : str, optional
        The design matrix that it multiplies.
    derived : bool, default=False
        Whether the other parameters determine it, as they do the last of some shares. It then
        does not count towards AIC, BIC or degrees of freedom.
    """

    name: str
    lower: float = -np.inf
    upper: float = np.inf
    closed: bool = False
    scale: float = 1.0
    block: str | None = None
    derived: bool = False


class Positions:
    """Where each parameter, and each block of coefficients, is in the vector ``theta``.

    ``theta[positions["sigma"]]`` is one value, and ``theta[positions.block("beta")]`` a block's.

    Parameters
    ----------
    names : list of str
        The parameters' names, in order.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._position = {name: j for j, name in enumerate(names)}

    def __getitem__(self, name: str) -> int:
        return self._position[name]

    def __contains__(self, name: str) -> bool:
        return name in self._position

    def __len__(self) -> int:
        return len(self._position)

    def of(self, names: Iterable[str]) -> IntArray:
        """Return the positions of several parameters."""
        return np.array([self._position[name] for name in names], dtype=np.intp)

    def block(self, block: str) -> IntArray:
        """Return the positions of ``block[...]``, and of an intercept named ``block``."""
        return self.of(n for n in self._position if n == block or n.startswith(f"{block}["))


def terms_by_block(names: Sequence[str]) -> dict[str, list[str]]:
    """Read ``{"beta": ["intercept", "age"]}`` off names such as ``beta[age]``."""
    terms: dict[str, list[str]] = {}
    for name in names:
        if match := _COEFFICIENT.fullmatch(name):
            terms.setdefault(match[1], []).append(match[2])
    return terms


def make_box(
    parameters: Sequence[Parameter],
    fixed: BoolArray | None = None,
    moments: Mapping[str, FloatArray] | None = None,
) -> Box:
    """Return the parameters' bounds and metric, given each block's mean outer product.

    Raises a ValueError if the free coefficients of a block are collinear.
    """
    free = np.ones(len(parameters), bool) if fixed is None else ~fixed
    metric = np.eye(len(parameters))
    for block, matrix in (moments or {}).items():
        index = np.array([j for j, p in enumerate(parameters) if p.block == block], dtype=int)
        if len(index):
            keep = free[index]
            check_collinearity(matrix[keep][:, keep], [parameters[j].name for j in index[keep]])
            metric[np.ix_(index[keep], index[keep])] = matrix[keep][:, keep]
    scale = np.array([p.scale for p in parameters])
    return Box(
        np.array([p.lower for p in parameters], dtype=float),
        np.array([p.upper for p in parameters], dtype=float),
        np.array([p.closed for p in parameters], dtype=bool),
        free,
        metric / scale[:, None] / scale,
    )


def read_values(values: Any, parameters: Sequence[Parameter], argument: str) -> FloatArray:
    """Return a user's dict of values as a vector, with NaN where it gives none."""
    vector = np.full(len(parameters), np.nan)
    if values is None:
        return vector
    if not isinstance(values, Mapping | pd.Series):
        raise ValueError(f"{argument} must be a dict from parameter name to value, not {values!r}.")
    position = {p.name: j for j, p in enumerate(parameters)}
    for name, value in values.items():
        if name not in position:
            raise ValueError(unknown_name(name, list(position), argument))
        check_number(f"{argument}[{name!r}]", value)
        p = parameters[position[name]]
        if not (p.lower < value < p.upper or (p.closed and value in (p.lower, p.upper))):
            left, right = "[]" if p.closed else "()"
            raise ValueError(
                f"{argument} gives {name}={value:g}, outside {left}{p.lower:g}, {p.upper:g}{right}."
            )
        vector[position[name]] = value
    return vector


def unknown_name(name: Any, names: Sequence[str], argument: str) -> str:
    """Return the message for a parameter name that the model does not have."""
    close = difflib.get_close_matches(str(name), names, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return f"{argument} names {name!r}, which is not a parameter.{guess} They are {list(names)}."


def _by_type(values: pd.Series) -> pd.DataFrame:
    """Return the ``type_k:name`` values with a row for each type and a column for each name."""
    cells = {(m[1], m[2]): v for name, v in values.items() if (m := _TYPED.fullmatch(name))}
    return pd.Series(cells, dtype=float).unstack() if cells else pd.DataFrame()


def match_types(
    params: pd.Series, reference: pd.Series, errors: pd.Series | None = None
) -> list[str]:
    """Return new names for ``params`` that number its latent types as ``reference`` does.

    Types are paired to minimise the squared distance between the ``type_k:name`` values that both
    have. Each name is measured in its ``errors``, so that one which is mostly noise cannot decide,
    or else by its size.
    """
    mine, theirs = _by_type(params), _by_type(reference)
    if mine.empty or theirs.empty or not theirs.index.isin(mine.index).all():
        return list(params.index)
    a, b = mine.to_numpy(), theirs.reindex_like(mine).to_numpy()
    unit = np.sqrt(np.nanmean(np.vstack([a, b]) ** 2, axis=0)) + 1e-300
    if errors is not None:
        noise = np.sqrt((_by_type(errors).reindex_like(mine) ** 2).mean().to_numpy(dtype=float))
        unit = np.where(np.isnan(noise), unit, np.maximum(noise, 1e-6 * unit))
    rows, columns = linear_sum_assignment(np.nansum(((a[:, None] - b) / unit) ** 2, axis=2))
    label = dict(zip(mine.index[rows], mine.index[columns], strict=True))
    names = [
        f"type_{label[m[1]]}:{m[2]}" if (m := _TYPED.fullmatch(name)) else name
        for name in params.index
    ]
    # Coefficients of shares are relative to type 1, so renaming alone cannot move that type.
    return names if set(names) == set(params.index) else list(params.index)


def errors_of_types(draws: Sequence[pd.Series]) -> pd.Series | None:
    """Return the ``errors`` for `match_types` from estimates whose types are in any order."""
    ranked = []
    for draw in draws:
        table = _by_type(draw)
        if not table.empty:
            values = np.sort(table.to_numpy(), axis=0).ravel()
            ranked.append(pd.Series(values, [f"type_{k}:{n}" for k in table.index for n in table]))
    return pd.DataFrame(ranked).std() if len(ranked) > 1 else None
