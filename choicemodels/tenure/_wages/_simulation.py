"""Whole careers, drawn without a time grid.

A job's length is drawn first. Given that it ends then, its surplus is the length of a
three-dimensional Brownian bridge to the origin. Given that it never ends, its surplus is the length
of a three-dimensional Brownian motion with drift ``pi``, whose starting direction has a von
Mises-Fisher distribution. Both can be drawn exactly at any times.
"""

from typing import NamedTuple

import numpy as np

from choicemodels.core._panel import Panel
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.tenure._jobs._lengths import draw_lengths_after
from choicemodels.tenure._process._passage import draw_lengths
from choicemodels.tenure._wages._careers import lag
from choicemodels.tenure._wages._parameters import MU, SCALARS

_MOST_JOBS = 20_000


class Histories(NamedTuple):
    """The job held at each interview; ``job`` counts a worker's earlier jobs, seen or not."""

    job: IntArray
    tenure: FloatArray
    length: FloatArray
    completed: BoolArray
    surplus: FloatArray


def _first_position(omega: FloatArray, pi: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw a point at the distance omega from the origin, in a von Mises-Fisher direction."""
    pull = 2 * np.maximum(omega * pi, 1e-12)
    cosine = 1 + 2 * np.log1p(rng.random(len(omega)) * np.expm1(-pull)) / pull
    return omega * np.array([cosine, np.sqrt(np.maximum(1 - cosine**2, 0.0)), 0 * cosine])


def draw_histories(
    time: FloatArray,
    starts: IntArray,
    first_tenure: FloatArray,
    omega: FloatArray,
    pi: FloatArray,
    rng: np.random.Generator,
) -> Histories:
    """Draw careers at sorted interview times, of which worker ``i`` has those from ``starts[i]``.

    A job that has not ended by the worker's last interview is censored there.
    """
    counts = np.diff(starts)
    job = np.zeros(len(time), np.int64)
    tenure, length, surplus = np.zeros((3, len(time)))
    # Each worker's current job: its number, length, and the tenure and position last drawn.
    number = np.zeros(len(counts), np.int64)
    age = np.zeros(len(counts))
    end = draw_lengths_after(first_tenure, omega, pi, rng)
    position = _first_position(omega, pi, rng)
    for wave in range(counts.max()):
        i = np.flatnonzero(counts > wave)
        rows = starts[i] + wave
        now = age[i] + time[rows] - time[rows - 1] if wave else first_tenure.copy()
        moving = moved = np.flatnonzero(now > end[i])
        for _ in range(_MOST_JOBS):
            if not len(moving):
                break
            k = i[moving]
            now[moving] -= end[k]
            end[k] = draw_lengths(omega[k], pi[k], rng)
            number[k] += 1
            moving = moving[now[moving] > end[k]]
        else:
            raise ValueError(
                f"A worker had over {_MOST_JOBS:,} jobs between two interviews. Raise omega or pi, "
                "or check that time and the covariates have the units that the model expects."
            )
        k = i[moved]
        age[k] = 0.0
        position[:, k] = _first_position(omega[k], pi[k], rng)
        # A step of the bridge to the origin, or of the drifting motion if the job never ends.
        step = now - age[i]
        kept = np.maximum(1 - step / np.maximum(end[i] - age[i], 1e-300), 0.0)
        moved_to = kept * position[:, i] + np.sqrt(step * kept) * rng.standard_normal((3, len(i)))
        moved_to[0] += np.where(np.isinf(end[i]), pi[i] * step, 0.0)
        age[i] = tenure[rows] = now
        position[:, i] = moved_to
        job[rows] = number[i]
        length[rows] = end[i]
        surplus[rows] = np.linalg.norm(moved_to, axis=0)
    completed = job < np.repeat(number, counts)
    length = np.where(completed, length, np.repeat(age, counts))
    return Histories(job, tenure, length, completed, surplus)


def draw_wage_changes(
    drawn: Histories,
    panel: Panel,
    drift: FloatArray,
    omega: FloatArray,
    excess: FloatArray,
    coefficients: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Draw the change in the log wage at each interview, which is zero at a worker's first.

    ``drift`` has the wage covariates by interview, and ``excess`` is ``pi - pi[intercept]``.
    """

    def change(values: np.ndarray) -> FloatArray:
        return np.diff(values, prepend=0) * (np.diff(panel.unit, prepend=-1) == 0)

    inside, outside, walk, noise = coefficients[SCALARS]
    elapsed = change(panel.time)
    shocks = rng.standard_normal((2, len(drift)))
    return (
        (drift @ coefficients[MU] + outside * excess[panel.unit]) * elapsed
        + inside * change(drawn.surplus)
        + outside * omega[panel.unit] * change(drawn.job)
        + np.sqrt(walk * elapsed) * shocks[0]
        + np.sqrt(noise) * change(shocks[1])
    )


def since_first(steps: np.ndarray, panel: Panel) -> np.ndarray:
    """Add up sorted steps since each worker's first interview, and return them in row order."""
    total = np.cumsum(steps)
    return panel.unsort(total - total[panel.starts[panel.unit]])


def history_columns(drawn: Histories, panel: Panel) -> dict[str, np.ndarray | int]:
    """Return the columns that record drawn careers, by role and in row order."""
    return {
        "job": 1 + since_first(drawn.job != lag(drawn.job), panel),
        "tenure": panel.unsort(drawn.tenure),
        "length": panel.unsort(drawn.length),
        "completed": panel.unsort(drawn.completed).astype(np.int64),
        "use_move": 1,
    }
