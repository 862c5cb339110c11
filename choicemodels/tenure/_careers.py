"""A panel of interviews, checked and cut into jobs and wage changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from choicemodels.core import require
from choicemodels.core._frames import SCALER_HINT, get_column
from choicemodels.core._panel import Panel, factorize
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.tenure._inputs import read_duration, read_flag, read_lengths


def lag(values: np.ndarray) -> np.ndarray:
    """Return the value on the row before; the first row gets the last one's."""
    return np.roll(values, 1)


@dataclass(frozen=True)
class Careers:
    """Interviews sorted by worker and time; every array has a value for each.

    Attributes
    ----------
    elapsed : ndarray
        The time since the worker's previous interview; zero at the first.
    stay : ndarray of bool
        Whether the job is that of the previous interview.
    move : ndarray of bool
        Whether it is another one, and the move is used.
    gap : ndarray
        For a move, the time from the old job's end to the new one's start: zero where they
        adjoin, negative where they overlap.
    """

    panel: Panel
    tenure: FloatArray
    length: FloatArray
    completed: BoolArray
    elapsed: FloatArray
    stay: BoolArray
    move: BoolArray
    gap: FloatArray

    @cached_property
    def changes(self) -> IntArray:
        """The interviews whose wage change is modelled."""
        return np.flatnonzero(self.stay | self.move)

    @cached_property
    def pairs(self) -> IntArray:
        """The positions in `changes` that, like the one before, are within one job."""
        return np.flatnonzero((self.stay & lag(self.stay))[self.changes])

    @property
    def n_unused_moves(self) -> int:
        """The number of moves that the user left out."""
        return len(self.stay) - self.panel.n_units - len(self.changes)


def read_careers(X: pd.DataFrame, names: Mapping[str, str], tolerance: float) -> Careers:
    """Read the columns that ``names`` gives by role; gaps within ``tolerance`` become zero."""
    panel = Panel.read(X, names["unit"], names["time"], continuous=True)
    order = panel.order

    def check(role: str, bad: BoolArray, fault: str, remedy: str) -> None:
        require(X[names[role]], ~panel.unsort(bad), fault, remedy)

    job = factorize(get_column(X, names["job"]))[0][order]
    tenure = read_duration(X, names["tenure"])[order]
    length, completed = read_lengths(X, names["length"], names["completed"])
    length, completed = length[order], completed[order]
    later = np.ones(len(X), bool)
    later[panel.starts[:-1]] = False
    elapsed = np.where(later, panel.time - lag(panel.time), 0.0)
    stay = later & (job == lag(job))
    move = later & ~stay

    returns = np.zeros(len(X), bool)
    returns[~stay] = pd.Index((panel.unit * (job.max() + 1) + job)[~stay]).duplicated()
    check("job", returns, "returns to an earlier job", "Give each spell its own id.")
    check(
        "tenure",
        stay & (tenure < lag(tenure)),
        "falls within a job",
        "Tenure must rise from one interview to the next. If the job changed, give it a new id.",
    )
    check(
        "tenure",
        tenure > length + 1e-6 * np.maximum(length, 1.0),
        f"is longer than the job, whose length is in {names['length']!r},",
        "The length is the job's whole duration, or its tenure when last seen if it is censored.",
    )
    remedy = "Give every row of a job its final value."
    check("length", stay & (length != lag(length)), "varies within a job", remedy)
    check("completed", stay & (completed != lag(completed)), "varies within a job", remedy)
    if stay.any():
        pace = np.sum((tenure - lag(tenure))[stay]) / np.sum(elapsed[stay])
        if not 2 / 3 < pace < 3 / 2:
            raise ValueError(
                f"Within jobs, {names['tenure']!r} rises by {pace:.3g} for each unit of "
                f"{names['time']!r}. Give tenure, length and time in one unit; dates count in "
                f"years. {SCALER_HINT}"
            )

    if "use_move" in names:
        move &= read_flag(X, names["use_move"], "a move that is to be used")[order]
    check(
        "job",
        move & ~lag(completed),
        f"changes, though {names['completed']!r} says that the job before is censored,",
        "Mark that job completed and give its length, or leave the move out with use_move=.",
    )
    tenure = np.minimum(tenure, length)
    gap = elapsed - tenure - lag(length - tenure)
    gap = np.where(move & (np.abs(gap) > tolerance), gap, 0.0)
    return Careers(panel, tenure, length, completed, elapsed, stay, move, gap)


def by_worker(x: FloatArray, terms: Sequence[str], index: pd.Index, panel: Panel) -> FloatArray:
    """Return each worker's row of a design matrix, which must not vary within a worker."""
    first = x[panel.order[panel.starts[:-1]]]
    for j, term in enumerate(terms):
        require(
            pd.Series(x[:, j], index, name=term),
            x[:, j] == first[panel.unit_of_row, j],
            "varies within a worker",
            "features must be constant for each worker. List those that are, and put "
            "experience terms in wage_features.",
        )
    return first
