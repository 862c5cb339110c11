"""Choices against their probabilities: by each state, by period, and by a unit's earlier choices.

With latent types a row's probability is the mean over its unit's posterior. Each gap is then the
score of a term that the payoffs leave out, and so has mean zero under the model.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.dynamic._checks._comparison import Comparison, Grouping
from choicemodels.dynamic._estimation._sample import Decisions, MixtureSample
from choicemodels.numerics._types import FloatArray, IntArray

_N_RANGES = 4
_MOST_LEVELS = 8
# Quantiles are read off at most this many rows.
_N_ROWS = 2_000
_SPREAD = np.arange(_N_ROWS) * 0.6180339887498949 % 1

_BY_STATE = "Add features that bend in that state or interact with it, or raise n_types."
_BY_PERIOD = "Make the period a state, or fit a shorter span of periods."
_PERSISTENT = "Units differ in ways that last: raise n_types, or add a LaggedAction."


def _show(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def group_by(column: pd.Series, name: str) -> Grouping:
    """Group rows by a column's values if they are few, and otherwise by its quartiles."""
    values = np.ascontiguousarray(column.to_numpy())
    if values.dtype.kind not in "iuf":
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) <= 3 * _MOST_LEVELS:
            return Grouping([f", {name} = {level}" for level in levels], codes)
        values, shown = codes, list(levels)
    else:
        shown = None
    # Steps of the golden ratio spread over the rows without falling in with a panel's periods.
    some = np.sort(values[(_SPREAD * len(values)).astype(np.intp)])
    edges = np.unique(some if len(values) > _N_ROWS else values)
    few = len(edges) <= _MOST_LEVELS and shown is None and _takes_only(values, edges)
    if few:
        labels = [f", {name} = {_show(edge)}" for edge in edges.tolist()]
        edges = edges[1:]
    else:
        edges = np.unique(some[_N_ROWS // _N_RANGES :: _N_ROWS // _N_RANGES])
        texts = [_show(edge if shown is None else shown[edge]) for edge in edges.tolist()]
        labels = [f", {name} < {texts[0]}"]
        labels += [f", {a} <= {name} < {b}" for a, b in zip(texts, texts[1:], strict=False)]
        labels.append(f", {name} >= {texts[-1]}")
    group = np.zeros(len(values), np.int8)
    for edge in edges:
        group += values >= edge
    return Grouping(labels, group)


def _takes_only(values: np.ndarray, levels: np.ndarray) -> bool:
    return sum(np.count_nonzero(values == level) for level in levels) == len(values)


class ChoiceChecks:
    """The comparisons of a sample's choices. ``time`` names the column of periods, if any."""

    def __init__(
        self, sample: MixtureSample, X: pd.DataFrame, states: Sequence[str], time: str | None
    ) -> None:
        self.sample = sample
        self.panel = sample.panel
        self.groupings = [(group_by(X[name], name), _BY_STATE) for name in states if name in X]
        if time is not None and time not in states:
            self.groupings.append((group_by(_frames.get_column(X, time), time), _BY_PERIOD))
        elif time is None and len(X) > sample.n_units:
            place = np.empty(len(X), np.int64)
            place[self.panel.order] = self._place + 1
            self.groupings.append((group_by(pd.Series(place), "period"), _BY_PERIOD))

    @cached_property
    def _place(self) -> IntArray:
        """How many rows of its unit come before each row, in the panel's order."""
        return np.arange(len(self.panel.order)) - self.panel.starts[self.panel.unit]

    def __call__(self, theta: FloatArray) -> list[Comparison]:
        unit = self.panel.unit_of_row
        posterior = self.sample.posterior(theta)
        outcomes = []
        observed = []
        expected = []
        comparisons = []
        for own in self.sample.decisions(theta):
            p = own.p[0].take(own.cell, axis=1) * posterior[0].take(unit)
            for m in range(1, len(posterior)):
                p += own.p[m].take(own.cell, axis=1) * posterior[m].take(unit)
            who = "" if own.player is None else f"{own.player} "
            # Of two actions, one says it all.
            for a in range(len(own.labels) == 2, len(own.labels)):
                outcomes.append(f"{who}choosing {own.labels[a]}")
                observed.append(own.action == a)
                expected.append(p[a])
            if len(unit) > self.sample.n_units:
                comparisons += self._persistence(own, p, who)
        if not outcomes:
            return []
        by_state = Comparison(
            outcomes, np.array(observed), np.array(expected), unit, self.groupings
        )
        return [by_state, *comparisons]

    def _usual(self, action: IntArray, n_actions: int) -> IntArray:
        """Return the action that each row's unit has taken most often before that row."""
        usual = np.zeros(len(action), np.int64)
        most = np.zeros(len(action), np.int64)
        for a in range(n_actions):
            taken = np.cumsum(action == a) - (action == a)
            count = taken - np.repeat(taken[self.panel.starts[:-1]], np.diff(self.panel.starts))
            usual += (count > most) * (a - usual)
            most = np.maximum(most, count)
        return usual

    def _persistence(self, own: Decisions, p: FloatArray, who: str) -> list[Comparison]:
        """Compare how often a unit repeats its last choice, and those before it."""
        order = self.panel.order
        place = self._place
        action = own.action[order]
        comparisons = []
        for name, needed, guess in (
            ("the last choice", 1, np.roll(action, 1)),
            ("the choice before the last", 2, np.roll(action, 2)),
            ("the unit's usual choice", 3, self._usual(action, len(p))),
        ):
            if not len(rows := np.flatnonzero(place >= needed)):
                continue
            earlier = guess[rows]
            chance = p.take(earlier * p.shape[1] + order[rows])[None]
            everyone = [(Grouping([""], np.zeros(len(rows), np.int8)), _PERSISTENT)]
            repeated = (action[rows] == earlier)[None]
            outcome = [f"{who}repeating {name}"]
            unit = self.panel.unit[rows]
            comparisons.append(
                Comparison(outcome, repeated, chance, unit, everyone, chance * (1 - chance))
            )
        return comparisons
