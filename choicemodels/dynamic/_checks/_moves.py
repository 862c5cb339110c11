"""The moves of the states between consecutive periods, against transitions that the user gave."""

from collections.abc import Iterator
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
    """A variable's distinct moves on a grid, with the distribution that each was to be drawn from.

    ``kind`` holds the place among them of each move in the data.
    """

    def __init__(self, name: str, path: Path, pairs: _Pairs) -> None:
        chain: Any = path.chain
        self.name = name
        self.path = path
        self.grid = chain.grid
        n = len(self.grid)
        self.by_action = len(path.actions) > 1
        self.table = path.table
        if path.situation is None:
            axis = chain._axis(name, path.actions, None)
            self.by_action = not axis.exogenous
            actions = range(len(path.actions) if self.by_action else 1)
            matrices = [axis.factors(a)[0] for a in actions]
            if any(map(sparse.issparse, matrices)):
                self.table = sparse.vstack([sparse.csr_array(m) for m in matrices], format="csr")
            else:
                self.table = np.concatenate(matrices)
        elif sparse.issparse(self.table):
            self.table = sparse.csr_array(self.table)

        origin = path.action * n + path.point if self.by_action else path.point
        n_origins = len(path.actions) * n
        if path.situation is not None:
            origin = origin + path.situation * n_origins
        self.kind, codes = pd.factorize(origin[pairs.before] * n + path.point[pairs.after])
        origin, self.after = np.divmod(codes, n)
        self.action, self.before = np.divmod(origin % n_origins, n)
        self.situation = origin if path.situation is None else origin // n_origins

    def impossible(self) -> BoolArray:
        """Mark the distinct moves that have no probability."""
        return np.asarray(self.table[self.situation, self.after]).ravel() == 0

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
        labels = [f" after {a}" for a in self.path.actions] if self.by_action else [""]
        return Comparison(
            [f"{self.name} {_OUTCOMES[k]}" for k in happens],
            observed[happens],
            np.minimum(chances[happens], 1.0).take(origin, axis=1),
            unit,
            [(Grouping(labels, self.action), _ADVICE.format(name=self.name))],
            kind=self.kind,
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


class MoveChecks:
    """The moves of each of a sample's variables whose transition was given."""

    def __init__(self, sample: MixtureSample) -> None:
        self.pairs = _Pairs(sample.panel)
        self.continuous: dict[str, Path] = {}
        self.on_grids: list[_GridMoves] = []
        for name, path in sample.paths().items():
            if path.chain._estimated or not len(self.pairs.unit):
                continue
            if isinstance(path.chain, Autoregression):
                self.continuous[name] = path
            else:
                self.on_grids.append(_GridMoves(name, path, self.pairs))

    def comparisons(self) -> list[Comparison]:
        """Compare how often each variable stays, rises and falls, or else its shocks."""
        shocks = [_shocks(name, path, self.pairs) for name, path in self.continuous.items()]
        return [moves.comparison(self.pairs.unit) for moves in self.on_grids] + shocks

    def impossible(self, rows: pd.Index) -> Iterator[str]:
        """Describe the moves to which a transition gives no probability."""
        for moves in self.on_grids:
            if not (impossible := moves.impossible()).any():
                continue
            into = self.pairs.after[impossible[moves.kind]]
            first = moves.kind[np.argmax(self.pairs.after == into.min())]
            before, after = map(_frames.show, moves.grid[[moves.before[first], moves.after[first]]])
            cause = f" after the action {moves.path.actions[moves.action[first]]!r}"
            yield (
                f"{len(into):,} of the {len(moves.kind):,} moves of {moves.name!r} are impossible "
                f"under its transition. The first is into row {_frames.show(rows[into.min()])}: "
                f"from {before} to {after}{cause if moves.by_action else ''}. A state must hold "
                "its value before the row's choice, so lag a column that already counts that "
                "choice. Otherwise mend the transition, or leave it for fit to estimate."
            )
