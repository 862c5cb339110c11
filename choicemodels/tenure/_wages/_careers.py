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
from choicemodels.tenure._process._endings import Censored, EndedWithin, Ends, Handover

# Times that differ by less than this share differ by rounding.
ROUNDING = 1e-6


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
    ends : Ends
        What is known about the end of the interview's job.
    gap : ndarray
        For a move, the time from the old job's end to the new one's start: zero where they
        adjoin or the end is not seen, negative where they overlap.
    """

    panel: Panel
    tenure: FloatArray
    elapsed: FloatArray
    stay: BoolArray
    move: BoolArray
    ends: Ends
    gap: FloatArray

    @cached_property
    def changes(self) -> IntArray:
        """The interviews whose wage change is modelled."""
        return np.flatnonzero(self.stay | self.move)

    @cached_property
    def pairs(self) -> IntArray:
        """The positions in `changes` that, like the one before, are within one job."""
        return np.flatnonzero((self.stay & lag(self.stay))[self.changes])

    @cached_property
    def after_handover(self) -> BoolArray:
        """Whether the interview is a job's first, and its start bounds an end that is not seen."""
        return self.move & (lag(self.ends.code) == Handover.code)

    @property
    def n_unused_moves(self) -> int:
        """The number of moves that the user left out."""
        return len(self.stay) - self.panel.n_units - len(self.changes)


@dataclass(frozen=True)
class _Columns:
    """The columns that have a role, sorted by worker and time."""

    X: pd.DataFrame
    names: Mapping[str, str]
    panel: Panel

    def refuse(self, role: str, bad: BoolArray, fault: str, remedy: str) -> None:
        """Raise for the user's first row that is ``bad``."""
        require(self.X[self.names[role]], ~self.panel.unsort(bad), fault, remedy)


def read_careers(X: pd.DataFrame, names: Mapping[str, str], tolerance: float) -> Careers:
    """Read the columns that ``names`` gives by role; gaps within ``tolerance`` become zero.

    Without the role "job", jobs are inferred from tenure. Without "length", ends are not seen.
    """
    panel = Panel.read(X, names["unit"], names["time"], continuous=True)
    columns = _Columns(X, names, panel)
    tenure = read_duration(X, names["tenure"])[panel.order]
    later = np.ones(len(X), bool)
    later[panel.starts[:-1]] = False
    elapsed = np.where(later, panel.time - lag(panel.time), 0.0)
    if "job" in names:
        stay = _stays_by_id(columns, tenure, later)
    else:
        stay = later & _continues(tenure, elapsed)
    move = later & ~stay
    if "use_move" in names:
        move &= read_flag(X, names["use_move"], "a move that is to be used")[panel.order]

    gap = np.zeros(len(X))
    if "length" in names:
        ends = _recorded_ends(columns, tenure, stay, move)
        tenure = np.minimum(tenure, ends.reached)
        between = elapsed - tenure - lag(ends.reached - tenure)
        gap = np.where(move & (np.abs(between) > tolerance), between, 0.0)
    else:
        ends = _unseen_ends(tenure, elapsed, stay, move)
    _check_pace(names, (tenure - lag(tenure))[stay], elapsed[stay])
    return Careers(panel, tenure, elapsed, stay, move, ends, gap)


def _continues(tenure: FloatArray, elapsed: FloatArray) -> BoolArray:
    """Mark where tenure has not fallen, and the job is older than the previous interview."""
    before = lag(tenure)
    # A job that began on the very day of the previous interview is the one that was seen then.
    began_then = (before == 0) & (tenure >= elapsed * (1 - ROUNDING))
    return (tenure >= before) & ((tenure > elapsed) | began_then)


def _stays_by_id(columns: _Columns, tenure: FloatArray, later: BoolArray) -> BoolArray:
    panel = columns.panel
    job = factorize(get_column(columns.X, columns.names["job"]))[0][panel.order]
    stay = later & (job == lag(job))
    returns = np.zeros(len(job), bool)
    returns[~stay] = pd.Index((panel.unit * (job.max() + 1) + job)[~stay]).duplicated()
    columns.refuse("job", returns, "returns to an earlier job", "Give each spell its own id.")
    columns.refuse(
        "tenure",
        stay & (tenure < lag(tenure)),
        "falls within a job",
        "Tenure must rise from one interview to the next. If the job changed, give it a new id.",
    )
    return stay


def _check_pace(names: Mapping[str, str], rise: FloatArray, elapsed: FloatArray) -> None:
    """Raise unless tenure rises about as fast as time within jobs."""
    if len(rise) and not 2 / 3 < (pace := rise.sum() / elapsed.sum()) < 3 / 2:
        raise ValueError(
            f"Within jobs, {names['tenure']!r} rises by {pace:.3g} for each unit of "
            f"{names['time']!r}. Give tenure, length and time in one unit; dates count in "
            f"years. {SCALER_HINT}"
        )


def _recorded_ends(columns: _Columns, tenure: FloatArray, stay: BoolArray, move: BoolArray) -> Ends:
    names = columns.names
    length, completed = read_lengths(columns.X, names["length"], names["completed"])
    length = length[columns.panel.order]
    completed = completed[columns.panel.order]
    columns.refuse(
        "tenure",
        tenure > length + ROUNDING * np.maximum(length, 1.0),
        f"is longer than the job, whose length is in {names['length']!r},",
        "The length is the job's whole duration, or its tenure when last seen if it is censored. "
        + SCALER_HINT,
    )
    remedy = "Give every row of a job its final value."
    if "job" not in names:
        remedy += " If the job changed though tenure does not show it, give job=."
    columns.refuse("length", stay & (length != lag(length)), "varies within a job", remedy)
    columns.refuse("completed", stay & (completed != lag(completed)), "varies within a job", remedy)
    columns.refuse(
        "job" if "job" in names else "tenure",
        move & ~lag(completed),
        f"changes, though {names['completed']!r} says that the job before is censored,",
        "Mark that job completed and give its length, or leave the move out with use_move=. If "
        "jobs' ends are not recorded, set length=None.",
    )
    return Ends.exact(length, completed)


def _unseen_ends(tenure: FloatArray, elapsed: FloatArray, stay: BoolArray, move: BoolArray) -> Ends:
    """Describe each job's end by its last interview, and by the worker's next one."""
    last = np.flatnonzero(~np.roll(stay, -1))
    following = (last + 1) % len(stay)
    until_next = elapsed[following]
    wait = until_next - tenure[following]
    dated = move[following] & (wait > ROUNDING * until_next)
    code = np.select([dated, until_next > 0], [Handover.code, EndedWithin.code], Censored.code)
    by_job = Ends(code, tenure[last], np.where(dated, wait, until_next))
    return by_job[np.cumsum(~stay) - 1]


def by_worker(x: FloatArray, terms: Sequence[str], index: pd.Index, panel: Panel) -> FloatArray:
    """Return each worker's row of a design matrix, which must not vary within a worker."""
    first = x[panel.order[panel.starts[:-1]]]
    for j, term in enumerate(terms):
        require(
            pd.Series(x[:, j], index, name=term),
            # A formula's spline may round one value differently in two rows.
            np.abs(x[:, j] - first[panel.unit_of_row, j]) <= 1e-13 * np.abs(x[:, j]).max(),
            "varies within a worker",
            "features must be constant for each worker. List those that are, and put "
            "experience terms in wage_features.",
        )
    return first
