"""The argument ``effects``: unit effects that a user gives in place of their distribution."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._panel import Panel, per_unit
from choicemodels.numerics._types import FloatArray


def read_effects(effects: Any, X: pd.DataFrame, panel: Panel, n_effects: int) -> FloatArray:
    """Return the effects that a user gives with a column for each unit."""
    names = _frames.as_list(effects) if isinstance(effects, str | list | tuple) else []
    labelled = isinstance(effects, pd.Series | pd.DataFrame)
    if names and all(isinstance(name, str) for name in names):
        table = pd.concat([_frames.get_column(X, name) for name in names], axis=1)
    elif not labelled and np.shape(effects) in ((), (n_effects,)):
        table = pd.DataFrame(np.broadcast_to(effects, (len(X), n_effects)), index=X.index)
    else:
        table = _frames.as_frame(effects, "effects")
        if not labelled and len(table) in (len(X), panel.n_units):
            table.index = X.index if len(table) == len(X) else panel.ids
    if table.shape[1] != n_effects:
        wanted = "one column" if n_effects == 1 else "a column for each outcome"
        raise ValueError(f"effects needs {wanted}, but has {table.shape[1]}.")
    table = table.set_axis([f"effects_{j + 1}" for j in range(n_effects)], axis=1)
    values = [_frames.numeric(table, name) for name in table.columns]
    by_id = labelled and table.index.name == panel.ids.name and table.index.is_unique
    if table.index.equals(X.index) and not by_id:
        columns = zip(table.columns, values, strict=True)
        values = [per_unit(table[name], v, panel.unit_of_row) for name, v in columns]
    elif (
        table.index.is_unique
        and panel.ids.isin(table.index).all()
        and (labelled or len(table) == panel.n_units)
    ):
        values = [v[table.index.get_indexer(panel.ids)] for v in values]
    else:
        raise ValueError(
            f"effects has {len(table):,} rows, which match neither the {len(X):,} rows of X nor "
            f"its {panel.n_units:,} units. Index it like X or by unit id, or name columns of X."
        )
    return np.stack(values)
