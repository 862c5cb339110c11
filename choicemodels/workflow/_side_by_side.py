"""Several fitted models in one table."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._tables import format_number, html_table, latex_table, text_table
from choicemodels.workflow._unwrap import unwrap


class ModelTable:
    """Estimates with their standard errors, a column for each model; it shows as text and HTML."""

    def __init__(self, numbers: pd.DataFrame, cells: pd.DataFrame, notes: list[str]) -> None:
        self._numbers, self._cells, self._notes = numbers, cells, notes

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, with columns ``(model, "estimate")`` and ``(model, "std_error")``."""
        return self._numbers.copy()

    def to_html(self) -> str:
        """Return the table as HTML, with names escaped."""
        return html_table(self._cells, self._notes)

    def to_latex(self) -> str:
        """Return the table as a LaTeX tabular, with names escaped."""
        return latex_table(self._cells, self._notes)

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        return "\n".join([text_table(self._cells), *(textwrap.fill(n, 96) for n in self._notes)])


def side_by_side(models: Mapping[str, Any], *, digits: int = 3) -> ModelTable:
    """Lay fitted models out as the columns of a results table.

    Parameters
    ----------
    models : dict
        Fitted estimators, pipelines or searches by name.
    digits : int, default=3
        The number of decimals.

    Returns
    -------
    ModelTable
        It shows as text and HTML, and has ``to_frame()``, ``to_html()`` and ``to_latex()``.
    """
    check_number("digits", digits, at_least=1, integer=True)
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict from a name to a fitted estimator.")
    fitted = {name: unwrap(model)[0] for name, model in models.items()}
    summaries = {name: model.summary() for name, model in fitted.items()}
    tables = {name: summary.to_frame() for name, summary in summaries.items()}
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    columns = {}
    for label, model in fitted.items():
        column = []
        for row in tables[label].reindex(names).itertuples():
            below = format_number(row.std_error, digits) or row.status
            shown = isinstance(below, str) and below
            column += [format_number(row.estimate, digits), f"({below})" if shown else ""]
        units = model._report.n_units
        columns[label] = [
            *column,
            "" if np.isnan(units) else f"{units:,.10g}",
            format_number(model.loglik_, 3),
            summaries[label].facts.get("Converged", "").partition(",")[0],
        ]
    rows = [
        *(label for name in names for label in (name, "")),
        "Units",
        "Log-likelihood",
        "Converged",
    ]
    kinds = {name: s.facts.get("Standard errors", "none") for name, s in summaries.items()}
    notes = [f"Standard errors in parentheses: {_describe(kinds)}."]
    if len({model.score_kind_ for model in fitted.values()}) > 1:
        kinds = {name: model.score_kind_ for name, model in fitted.items()}
        notes.append(f"The log-likelihoods are not comparable: {_describe(kinds)}.")
    numbers = pd.concat(
        {k: t[["estimate", "std_error"]].reindex(names) for k, t in tables.items()}, axis=1
    )
    return ModelTable(numbers, pd.DataFrame(columns, index=rows), notes)


def _describe(kinds: Mapping[str, str]) -> str:
    distinct = set(kinds.values())
    return (
        distinct.pop() if len(distinct) == 1 else "; ".join(f"{k}, {v}" for k, v in kinds.items())
    )
