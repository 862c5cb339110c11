"""Several fitted models in one table."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number
from choicemodels.core._frames import as_list
from choicemodels.core._parameters import unknown_name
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


def side_by_side(
    models: Mapping[str, Any],
    *,
    digits: int = 3,
    stars: bool | Sequence[float] = False,
    parameters: Any = None,
) -> ModelTable:
    """Lay fitted models out as the columns of a results table.

    Parameters
    ----------
    models : dict
        Fitted estimators, pipelines or searches by name.
    digits : int, default=3
        The number of decimals.
    stars : bool or list of float, default=False
        True adds a star for each of the levels 0.1, 0.05 and 0.01 at which an estimate differs
        from zero; a list gives other levels. Where `summary` shows no test there is no star.
    parameters : list of str or dict, optional
        The rows to show, in order; a block's name stands for its coefficients. A dict also gives
        each parameter a label. By default, all.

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
    labels = _chosen_rows(parameters, names)
    names = list(labels)
    levels = _star_levels(stars)
    columns = {}
    for label, model in fitted.items():
        column = []
        for row in tables[label].reindex(names).itertuples():
            below = _in_decimals(row.std_error, digits) or row.status
            shown = isinstance(below, str) and below
            marks = "*" * sum(row.p_value < level for level in levels)
            column += [_in_decimals(row.estimate, digits) + marks, f"({below})" if shown else ""]
        units = model._report.n_units
        columns[label] = [
            *column,
            "" if np.isnan(units) else f"{units:,.10g}",
            format_number(model.loglik_, 3),
            summaries[label].facts.get("Converged", "").partition(",")[0],
        ]
    rows = [
        *(label for name in names for label in (labels[name], "")),
        "Units",
        "Log-likelihood",
        "Converged",
    ]
    kinds = {name: s.facts.get("Standard errors", "none") for name, s in summaries.items()}
    notes = [f"Standard errors in parentheses: {_describe(kinds)}."]
    if levels:
        key = (f"{'*' * (k + 1)} p < {level:g}" for k, level in enumerate(levels))
        notes.append(f"{', '.join(key)}.")
    if len({model.score_kind_ for model in fitted.values()}) > 1:
        kinds = {name: model.score_kind_ for name, model in fitted.items()}
        notes.append(f"The log-likelihoods are not comparable: {_describe(kinds)}.")
    numbers = pd.concat(
        {k: t[["estimate", "std_error"]].reindex(names) for k, t in tables.items()}, axis=1
    )
    return ModelTable(numbers, pd.DataFrame(columns, index=rows), notes)


def _in_decimals(value: float, digits: int) -> str:
    """Give a small number the decimals for two digits, since a paper's table avoids exponents."""
    if 1e-5 <= abs(value) < 10.0 ** (1 - digits):
        return f"{value:.{1 - int(np.floor(np.log10(abs(value))))}f}"
    return format_number(value, digits)


def _chosen_rows(parameters: Any, names: list[str]) -> dict[str, str]:
    """Return the label of each parameter to show."""
    labels: dict[str, str] = {}
    for wanted in names if parameters is None else as_list(parameters):
        block = [wanted] if wanted in names else [n for n in names if n.startswith(f"{wanted}[")]
        if not block:
            raise ValueError(unknown_name(wanted, names, "parameters"))
        label = parameters[wanted] if isinstance(parameters, Mapping) else wanted
        labels |= {name: f"{label}{name.removeprefix(wanted)}" for name in block}
    return labels


def _star_levels(stars: bool | Sequence[float]) -> list[float]:
    if isinstance(stars, bool | np.bool_):
        return [0.1, 0.05, 0.01] if stars else []
    for level in as_list(stars):
        check_number("A level in stars", level, above=0, below=1)
    return sorted(as_list(stars), reverse=True)


def _describe(kinds: Mapping[str, str]) -> str:
    distinct = set(kinds.values())
    return (
        distinct.pop() if len(distinct) == 1 else "; ".join(f"{k}, {v}" for k, v in kinds.items())
    )
