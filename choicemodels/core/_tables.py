"""A table of strings with notes, shown as text, HTML or LaTeX."""

import html
from collections.abc import Sequence

import numpy as np
import pandas as pd

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def format_number(value: float, digits: int = 4) -> str:
    """Write a number with fixed decimals, or an exponent if that would hide it; NaN is blank."""
    if np.isnan(value):
        return ""
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7
    return f"{value:.{digits}f}" if plain else f"{value:.{max(digits - 1, 1)}e}"


def text_table(cells: pd.DataFrame) -> str:
    """Align a frame of strings, with its index on the left."""
    rows = _rows(cells)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    return "\n".join([rule, lines[0], rule, *lines[1:], rule])


def html_table(cells: pd.DataFrame, notes: Sequence[str] = (), *, header: bool = True) -> str:
    """Write a frame of strings and its notes as HTML, escaping everything."""
    head, *body = ([html.escape(cell) for cell in row] for row in _rows(cells))
    lines = ["<table>"]
    if header:
        lines.append(f"<thead><tr>{''.join(f'<th>{cell}</th>' for cell in head)}</tr></thead>")
    for label, *row in body:
        data = "".join(f"<td>{cell}</td>" for cell in row)
        lines.append(f'<tr><th style="text-align: left">{label}</th>{data}</tr>')
    return "\n".join([*lines, "</table>", *(f"<p>{html.escape(note)}</p>" for note in notes)])


def latex_table(cells: pd.DataFrame, notes: Sequence[str] = ()) -> str:
    """Write a frame of strings and its notes as a LaTeX tabular that needs no package."""
    head, *body = (" & ".join(c.translate(_LATEX) for c in row) + r" \\" for row in _rows(cells))
    span = rf"\multicolumn{{{cells.shape[1] + 1}}}{{p{{0.9\linewidth}}}}"
    foot = [rf"{span}{{\footnotesize {note.translate(_LATEX)}}} \\" for note in notes]
    begin = rf"\begin{{tabular}}{{l{'r' * cells.shape[1]}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", *foot, r"\end{tabular}"])


def _rows(cells: pd.DataFrame) -> list[list[str]]:
    return [["", *map(str, cells.columns)], *([str(c) for c in row] for row in cells.itertuples())]
