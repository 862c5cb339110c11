"""The state variables from which a user builds a model, and how data map to their grids."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory, check_number, check_option
from choicemodels.dynamic._frozen import read_only
from choicemodels.dynamic._space import _grids
from choicemodels.dynamic._space._axes import Axis, GridAxis
from choicemodels.dynamic._space._variables import Chain, Lag, Moves, read_labels
from choicemodels.numerics._fixed_point import SMALL
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class LaggedAction(Lag):
    """The state variable that holds last period's action. Its column has the actions' labels.

    Parameters
    ----------
    player : str, optional
        In a game, whose action it is.
    """

    def __init__(self, player: Any = None) -> None:
        self._set(player=player)
        self._built_by("LaggedAction", player=player)


class Markov(Chain):
    """A state variable that moves on a finite grid.

    Parameters
    ----------
    grid : sequence
        Its distinct values: numbers or labels. A number in the data maps to the nearest point.
        One far outside is an error: a whole step beyond a grid of consecutive integers, or half
        the span beyond any other.
    transition : matrix, dict, callable or None, default=None
        Row ``i`` gives next period's distribution from ``grid[i]``; dense or SciPy sparse. A dict
        gives a matrix for each action. None has `fit` estimate it by the frequencies in the
        training rows. A function ``transition(s, a)``, of any of the states, returns the
        probabilities of the next value, with the grid on the last axis.
    by_action : bool, default=True
        Whether an estimated transition may depend on the action. Set it to False for a state
        that choices do not move: that is more precise, and faster.
    player : str, optional
        In a game, whose action moves it.
    """

    grid: np.ndarray
    transition: Any
    by_action: bool
    _whole_steps: bool

    def __init__(
        self, grid: Any, transition: Any = None, *, by_action: bool = True, player: Any = None
    ) -> None:
        check_option("by_action", by_action, (True, False))
        points = _grids.check_grid(grid)
        if isinstance(transition, Mapping):
            transition = {
                action: check_transition(matrix, len(points), f"The transition under {action!r}")
                for action, matrix in transition.items()
            }
        elif transition is not None and not callable(transition):
            transition = check_transition(transition, len(points), "The transition")
        whole = _grids.is_numeric(points) and bool(
            (np.diff(np.sort(points.astype(float))) == 1).all()
        )
        self._set(grid=points, transition=transition, by_action=by_action, player=player)
        self._set(_size=len(points), _estimated=transition is None, _whole_steps=whole)
        self._set(_reads_states=callable(transition))
        self._built_by(
            "Markov", grid=points, transition=transition, by_action=by_action, player=player
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 kept a grid in the type that it came in, however narrow."""
        self._set(**state)
        self._set(grid=_grids.check_grid(self.grid))

    def _example(self, name: str) -> dict[str, np.ndarray]:
        return {name: self.grid[[0, -1]]}

    def _read(self, X: pd.DataFrame, name: str) -> np.ndarray:
        if not _grids.is_numeric(self.grid):
            return read_labels(_frames.get_column(X, name), self.grid.tolist(), "on the grid")
        values = _frames.numeric(X, name)
        points = np.sort(self.grid).astype(float)
        reach = 1.0 if self._whole_steps else (points[-1] - points[0]) / 2
        if not points[0] - reach < values.min() <= values.max() < points[-1] + reach:
            _frames.require(
                _frames.get_column(X, name),
                (values > points[0] - reach) & (values < points[-1] + reach),
                f"is far off its grid, which runs from {points[0]:g} to {points[-1]:g},",
                f"Widen the grid, or clip the column if that is meant. {_frames.SCALER_HINT}",
            )
        return _grids.nearest(self.grid, values)

    def _frame(self, name: str, points: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self.grid[points]}

    def _next(
        self,
        name: str,
        s: Mapping[str, np.ndarray],
        arguments: tuple[Any, ...],
        needed: BoolArray | None,
    ) -> tuple[IntArray, FloatArray]:
        """Return the next positions and their probabilities, if the transition is a function."""
        what = f"The transition of {name!r} under {arguments[-1]!r}"
        values = _grids.call(self.transition, what, s, arguments)
        p = _grids.distribution_after(self._size, values, what, s, needed)
        return np.broadcast_to(np.arange(self._size), p.shape), p

    def _check_actions(self, name: str, actions: Sequence[Any]) -> None:
        if isinstance(self.transition, dict) and set(self.transition) != set(actions):
            raise ValueError(
                f"The state {name!r} has transitions for {list(self.transition)}, but the actions "
                f"are {list(actions)}. Give a matrix for each action."
            )

    def _learn(self, name: str, moves: Moves, actions: Sequence[Any]) -> Any:
        """Return frequencies. A row without data takes the pooled ones, or else stays put."""
        n = self._size
        n_tables = len(actions) if self.by_action else 1
        remedy = "Give its transition as a sparse matrix, or use a coarser grid."
        check_memory(32.0 * n_tables * n * n, f"Estimating the transition of {name!r}", remedy)
        cell = ((moves.action if self.by_action else 0) * n + moves.before) * n + moves.after
        counts = np.bincount(cell, moves.weight, n_tables * n * n).reshape(n_tables, n, n)
        pooled = counts.sum(axis=0)
        pooled += np.diag(~pooled.any(axis=1))
        empty = ~counts.any(axis=2, keepdims=True)
        counts = np.where(empty, pooled, counts)
        matrices = counts / counts.sum(axis=2, keepdims=True)
        return {
            "transition": matrices if self.by_action else matrices[0],
            "unseen": int(empty.sum()),
        }

    def _axis(self, name: str, actions: Sequence[Any], learned: Any) -> Axis:
        given = learned["transition"] if self._estimated else self.transition
        if isinstance(given, dict):
            return GridAxis(name, self.grid, [given[action] for action in actions])
        return GridAxis(name, self.grid, list(given) if given.ndim == 3 else [given] * len(actions))

    def _describe(self, learned: Any) -> str:
        if learned is None:
            return ""
        text = "estimated by frequencies"
        if self.by_action:
            text += ", for each action"
        if learned["unseen"]:
            text += f"; {learned['unseen']:,} rows had no data"
        return text


def check_transition(matrix: Any, n: int, what: str) -> Any:
    """Return a copy of a transition matrix, with rounding removed from its rows' sums."""
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        entries = matrix.data
    else:
        matrix = entries = np.array(matrix, dtype=float, order="C")
    if matrix.shape != (n, n):
        raise ValueError(f"{what} has shape {matrix.shape}, but the grid needs ({n}, {n}).")
    if not (entries >= 0).all():
        raise ValueError(f"{what} has a negative or missing probability.")
    sums = np.ravel(matrix.sum(axis=1))
    if (wrong := np.abs(sums - 1) > 1e-6).any():
        row = int(np.argmax(wrong))
        raise ValueError(
            f"{what} has rows that do not sum to one: row {row} sums to {sums[row]:.8g}. Each row "
            "is the distribution of the next state; divide it by its sum, or transpose the matrix."
        )
    sums[np.abs(sums - 1) < 1e-14] = 1.0
    entries /= np.repeat(sums, np.diff(matrix.indptr)) if sparse.issparse(matrix) else sums[:, None]
    return matrix if sparse.issparse(matrix) else read_only(matrix)


def tauchen(
    rho: float,
    sigma: float,
    n: int,
    *,
    intercept: float | Mapping[Any, float] = 0.0,
    width: float = 3.0,
) -> Markov:
    """Discretise ``x' = intercept + rho x + sigma e``, with normal ``e``, as in Tauchen (1986).

    Parameters
    ----------
    rho, sigma : float
        The persistence, inside (-1, 1), and the standard deviation of the shock.
    n : int
        The number of evenly spaced points.
    intercept : float or dict, default=0
        A dict gives one for each action. The grid then covers the long-run range under each.
    width : float, default=3
        How many long-run standard deviations the grid reaches from the long-run mean.

    Returns
    -------
    Markov
        The state variable.
    """
    check_number("rho", rho, above=-1, below=1)
    check_number("sigma", sigma, above=0)
    check_number("n", n, at_least=2, integer=True)
    check_number("width", width, above=0)
    drifts = dict(intercept) if isinstance(intercept, Mapping) else {None: intercept}
    for drift in drifts.values():
        check_number("intercept", drift)
    check_memory(32.0 * len(drifts) * n * n, f"A transition on {n:,} points", "Lower n.")
    reach = width * sigma / np.sqrt(1 - rho**2)
    means = [c / (1 - rho) for c in drifts.values()]
    grid = np.linspace(min(means) - reach, max(means) + reach, n)
    edges = np.concatenate(([-np.inf], (grid[1:] + grid[:-1]) / 2, [np.inf]))
    matrices = {
        action: np.diff(ndtr((edges - drift - rho * grid[:, None]) / sigma), axis=1)
        for action, drift in drifts.items()
    }
    state = Markov(grid, matrices if isinstance(intercept, Mapping) else matrices[None])
    state._set(_whole_steps=False)
    intercept = drifts if isinstance(intercept, Mapping) else intercept
    return state._built_by("tauchen", rho=rho, sigma=sigma, n=n, intercept=intercept, width=width)


class Renewal(Markov):
    """A count, such as mileage or age, that rises by random steps until an action resets it.

    After the reset it moves on from zero in the same period. Overflow stays in the last state.

    Parameters
    ----------
    n_states : int
        Its values are 0 to ``n_states - 1``.
    reset : object
        The action that resets it.
    increments : sequence of float, optional
        The probabilities of rising by 0, 1, 2, and so on. None has `fit` estimate them.
    """

    reset: Any
    increments: Any

    def __init__(self, n_states: int, reset: Any, increments: Any = None) -> None:
        check_number("n_states", n_states, at_least=2, integer=True)
        check_memory(400.0 * n_states, f"A state space of {n_states:,} states", "Lower n_states.")
        if increments is not None:
            if isinstance(increments, pd.Series):  # As value_counts(normalize=True) gives them.
                increments = _by_step(increments)
            increments = read_only(increments, float)
            if increments.ndim != 1 or not (increments >= 0).all():
                raise ValueError("increments must be a flat sequence of probabilities.")
            if abs(increments.sum() - 1) > 1e-3:
                raise ValueError(
                    f"increments must sum to one, but sum to {increments.sum():.8g}. They are a "
                    "row of the transition: divide them by their sum."
                )
        super().__init__(np.arange(n_states))
        self._set(reset=reset, increments=increments, _estimated=increments is None)
        self._built_by("Renewal", n_states=n_states, reset=reset, increments=increments)

    def _check_actions(self, name: str, actions: Sequence[Any]) -> None:
        if self.reset not in actions:
            raise ValueError(f"{name!r} is reset by {self.reset!r}, which is not in {actions}.")

    def _learn(self, name: str, moves: Moves, actions: Sequence[Any]) -> Any:
        origin = np.where(moves.action == list(actions).index(self.reset), 0, moves.before)
        steps = pd.Series(moves.after - origin, index=moves.rows, name=name)
        remedy = "The action in y must be the one taken in the row before the fall."
        _frames.require(steps, moves.after >= origin, "falls without a reset", remedy)
        # Steps from near the top may have been cut short.
        whole = origin + steps.max() < self._size
        counts = np.bincount(steps, moves.weight * whole if whole.any() else moves.weight)
        return {"increments": counts / counts.sum()}

    def _axis(self, name: str, actions: Sequence[Any], learned: Any) -> Axis:
        p = learned["increments"] if self._estimated else self.increments
        n = self._size
        steps = np.flatnonzero(p)
        rows = np.repeat(np.arange(n), len(steps))
        values = np.tile(p[steps] / p.sum(), n)

        def matrix(origin: Any) -> Any:
            columns = np.minimum(origin + np.tile(steps, n), n - 1)
            if n <= SMALL:
                return np.bincount(rows * n + columns, values, n * n).reshape(n, n)
            return sparse.csr_array((values, (rows, columns)), shape=(n, n))

        kept = matrix(rows)
        renewed = matrix(0)
        return GridAxis(name, self.grid, [renewed if a == self.reset else kept for a in actions])

    def _describe(self, learned: Any) -> str:
        return "" if learned is None else "estimated by the frequencies of the increments"


def _by_step(frequencies: pd.Series) -> FloatArray:
    steps = pd.to_numeric(frequencies.index.to_series(), errors="coerce").to_numpy(dtype=float)
    if not ((steps >= 0) & (steps % 1 == 0)).all():
        raise ValueError("A Series of increments must be indexed by the steps 0, 1, 2, and so on.")
    return np.bincount(steps.astype(int), frequencies.to_numpy(dtype=float)) * 1.0
