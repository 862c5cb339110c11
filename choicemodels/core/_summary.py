"""The summary of a fitted model."""

import html
import textwrap

import pandas as pd

from choicemodels.core._tables import format_number, html_table, latex_table, text_table


class Summary:
    """A model's estimates, with how they were obtained; it shows as text and as HTML.

    Attributes
    ----------
    title : str
        The estimator's name.
    facts : dict of str
        Units used and dropped, convergence, the kind of standard error and the like.
    notes : list of str
        What a reader must know to interpret the table.
    """

    # The most flagged checks to print.
    _MOST_MISFITS = 12
    _misfits: pd.DataFrame | None = None

    def __init__(
        self,
        title: str,
        facts: dict[str, str],
        table: pd.DataFrame,
        notes: list[str],
        level: float,
        misfits: pd.DataFrame | None = None,
    ) -> None:
        self.title = title
        self.facts = facts
        self.notes = notes
        self._table = table
        self._level = level
        self._misfits = misfits

    def to_frame(self) -> pd.DataFrame:
        """Return the table as numbers.

        Returns
        -------
        pandas.DataFrame
            By parameter: ``estimate``, ``std_error``, ``z`` and ``p_value`` against zero (NaN
            where zero is not inside the bounds), the interval's ``lower`` and ``upper`` ends, and
            a ``status`` of ``"fixed"``, ``"at bound"``, ``"not identified"`` or ``""``.
        """
        return self._table.copy()

    def to_html(self) -> str:
        """Return the summary as HTML, with names escaped."""
        facts = html_table(pd.Series(self.facts).to_frame(), header=False)
        table = html_table(self._cells(), self.notes)
        misfits = [html_table(cells) for cells in self._misfit_cells()]
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        return "\n".join([title, facts, table, *misfits])

    def to_latex(self) -> str:
        """Return the summary as a LaTeX tabular, with names escaped."""
        facts = " ".join(f"{label}: {value}." for label, value in self.facts.items())
        return latex_table(self._cells(), [f"{self.title}. {facts}", *self.notes])

    def _cells(self) -> pd.DataFrame:
        table, level = self._table, f"{100 * self._level:g}%"
        cells = pd.DataFrame(
            {
                "estimate": table["estimate"].map(format_number),
                "std. error": table["std_error"].map(format_number),
                "z": table["z"].map("{:.2f}".format).replace("nan", ""),
                "p": table["p_value"].map("{:.3f}".format).replace("nan", ""),
                f"{level} from": table["lower"].map(format_number),
                "to": table["upper"].map(format_number),
            }
        )
        return cells.assign(status=table["status"]) if (table["status"] != "").any() else cells

    def _misfit_cells(self) -> list[pd.DataFrame]:
        """Return the table of the flagged checks, or nothing if there are none."""
        if self._misfits is None or self._misfits.empty:
            return []
        rows = self._misfits.sort_values("p_value", kind="stable")[: self._MOST_MISFITS]
        cells = pd.DataFrame(
            {
                "observed": rows["observed"].map(format_number),
                "expected": rows["expected"].map(format_number),
                "p": rows["p_value"].map("{:.1e}".format),
            }
        )
        return [cells.rename(index="Misfit: {}".format)]

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        facts = [f"{label + ':':<{width}}{value}" for label, value in self.facts.items()]
        notes = [textwrap.fill(note, 96) for note in self.notes]
        misfits = [text_table(cells) for cells in self._misfit_cells()]
        return "\n".join([self.title, *facts, text_table(self._cells()), *notes, *misfits])
