"""The moves of the states between consecutive periods, against transitions that the user gave."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.dynamic._autoregression import Autoregression
from choicemodels.dynamic._checks._comparison import Comparison, Grouping
from choicemodels.dynamic._estimation._sample import MixtureSample, Path
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

_ADVICE = "Mend the transition of {name!r}, or leave it for fit to estimate."
_OUTCOMES = ("staying", "rising", "falling", "moving two points or more")


class _Pairs:
    """The rows before and after each move, and its unit."""

    def __init__(self, panel: Panel) -> None:
        later = np.flatnonzero(panel.follows)
        self.before = panel.order[later - 1]
        self.after = panel.order[later]
        self.unit = panel.unit[later]


class _GridMoves:
    """A variable's moves on a grid, with the distribution that each was to be drawn from."""

    def __init__(self, name: str, path: Path, pairs: _Pairs) -> None:
        chain: Any = path.chain
        self.name = name
        self.path = path
        self.grid = chain.grid
        self.before = path.point[pairs.before]
        self.after = path.point[pairs.after]
        self.action = path.action[pairs.before]
        self.by_action = len(path.actions) > 1
        if path.situation is not None:
            self.table = path.table
            self.situation = path.situation[pairs.before]
            return
        axis = chain._axis(name, path.actions, None)
        self.by_action = not axis.exogenous
        matrices = [axis.factors(a)[0] for a in range(len(path.actions) if self.by_action else 1)]
        if any(map(sparse.issparse, matrices)):
            self.table = sparse.vstack([sparse.csr_array(m) for m in matrices], format="csr")
        else:
            self.table = np.concatenate(matrices)
        self.situation = self.before + (self.action * len(self.grid) if self.by_action else 0)

    def impossible(self) -> BoolArray:
        table = sparse.csr_array(self.table) if sparse.issparse(self.table) else self.table
        return np.asarray(table[self.situation, self.after]).ravel() == 0

    def comparison(self, unit: IntArray) -> Comparison:
        n = len(self.grid)
        ordered = self.grid.dtype.kind in "biuf"
        rank = np.argsort(np.argsort(self.grid)) if ordered else np.arange(n)

        def outcomes(before: IntArray, after: IntArray) -> BoolArray:
            step = rank[after] - rank[before]
            return np.array([step == 0, step > 0, step < 0, abs(step) > 1][: 4 if ordered else 1])

        # The chances are worked out once for each distinct origin.
        origin, codes = pd.factorize(self.situation * n + self.before)
        rows = self.table[codes // n]
        start, end = rows.nonzero()
        mass = np.asarray(rows[start, end]).ravel()
        kinds = outcomes(codes[start] % n, end)
        chances = np.array([np.bincount(start, mass * kind, len(codes)) for kind in kinds])
        observed = outcomes(self.before, self.after)
        happens = np.flatnonzero(chances.any(axis=1) | observed.any(axis=1))
        if self.by_action:
            grouping = Grouping([f" after {a}" for a in self.path.actions], self.action)
        else:
            grouping = Grouping([""], np.zeros(len(unit), np.int32))
        return Comparison(
            [f"{self.name} {_OUTCOMES[k]}" for k in happens],
            observed[happens],
            np.minimum(chances[happens], 1.0).take(origin, axis=1),
            unit,
            [(grouping, _ADVICE.format(name=self.name))],
        )


def _shocks(name: str, path: Path, pairs: _Pairs) -> Comparison:
    """Compare an autoregression's standardised shocks: mean, variance, and slope on the level."""
    chain: Any = path.chain
    process = chain.process
    before: FloatArray = path.point[pairs.before]
    shocks = path.point[pairs.after] - process["intercept"] - before @ process["coefficients"].T
    shocks = (shocks / np.sqrt(np.diag(process["covariance"]))).T
    levels = ((before - before.mean(axis=0)) / (before.std(axis=0) + 1e-300)).T
    kinds = ("shock", "squared shock", "shock times level")
    ones = np.ones(shocks.shape)
    return Comparison(
        [f"{column} {kind}" for kind in kinds for column in chain.columns],
        np.concatenate([shocks, shocks**2, shocks * levels]),
        np.concatenate([0 * ones, ones, 0 * ones]),
        pairs.unit,
        [(Grouping([""], np.zeros(len(before), np.int32)), _ADVICE.format(name=name))],
        np.concatenate([ones, 2 * ones, levels**2]),
    )


def _given_paths(sample: MixtureSample) -> dict[str, Path]:
    if not sample.panel.follows.any():
        return {}
    return {name: path for name, path in sample.paths().items() if not path.chain._estimated}


def move_comparisons(sample: MixtureSample) -> list[Comparison]:
    """Compare the moves of each variable whose transition was given."""
    pairs = _Pairs(sample.panel)
    return [
        _shocks(name, path, pairs)
        if isinstance(path.chain, Autoregression)
        else _GridMoves(name, path, pairs).comparison(pairs.unit)
        for name, path in _given_paths(sample).items()
    ]


def impossible_moves(sample: MixtureSample, X: pd.DataFrame) -> list[str]:
    """Describe the moves to which a given transition gives no probability."""
    pairs = _Pairs(sample.panel)
    messages = []
    for name, path in _given_paths(sample).items():
        if isinstance(path.chain, Autoregression):
            continue
        moves = _GridMoves(name, path, pairs)
        if not len(wrong := np.flatnonzero(moves.impossible())):
            continue
        first = wrong[np.argmin(pairs.after[wrong])]
        before, after = map(_frames.show, moves.grid[[moves.before[first], moves.after[first]]])
        cause = f" after the action {path.actions[moves.action[first]]!r}"
        messages.append(
            f"{len(wrong):,} of the {len(moves.after):,} moves of {name!r} are impossible under "
            f"its transition. The first is into row {_frames.show(X.index[pairs.after[first]])}: "
            f"from {before} to {after}{cause if moves.by_action else ''}. A state must hold its "
            "value before the row's choice, so lag a column that already counts that choice. "
            "Otherwise mend the transition, or leave it for fit to estimate."
        )
    return messages
