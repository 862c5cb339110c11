"""Checks of fit for an (S, s) rule: who adjusts, at what gap, and by how much.

Each row's probabilities are averaged over a few stratified draws of its target, whose noise the
tests count as part of the data's. With unit effects, a row's initial stock says something of its
effect. So each unit gets one effect drawn from its posterior, under which a true model's
comparisons are as they would be with the real effect.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from choicemodels.core import CheckData, FitCheck
from choicemodels.numerics._differences import directional_differences
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._shared import even_selection, weighted_quantiles
from choicemodels.piecewise._ss._fit._sample import SsSample
from choicemodels.piecewise._ss._model._decisions import crossing_index
from choicemodels.piecewise._ss._model._rule import Rows

_DRAWS = 8
_MOST_ROWS = 8000
_GAP_GROUPS = 6

_SHARES = "Try errors='t', free_adjustment=True, or the stock in logs."
_HAZARD = "Try free_adjustment=True, more band_features, or in a panel random_effects=True."
_SMALL = "Set free_adjustment=True for small changes that a fixed cost would prevent."
_HUGE = "Set errors='t' for targets with heavy tails."
_TOO_FEW = "Try more target_features or band_features, or in a panel random_effects=True."


@dataclass(frozen=True)
class _Draws:
    """Normal scores of the target's shock, with a column for each row."""

    rows: Rows
    shifts: FloatArray
    scores: FloatArray
    sizes: FloatArray

    def chances(self, theta: FloatArray) -> FloatArray:
        """Return each row's chances of the outcomes in `_outcomes`."""
        rule = self.rows.rule(theta)
        excess = self.rows.excess(theta) - self.shifts
        gap = rule.sigma * rule.errors.at_score(self.scores, exact=False) - excess
        crosses = ndtr(crossing_index(rule, self.rows.bands(theta), gap, self.scores))
        adjusts = rule.free_share + (1 - rule.free_share) * crosses
        return _outcomes(adjusts, gap, self.sizes).T


def _outcomes(adjusts: FloatArray, gap: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return the means over draws (rows) of: down, staying, up, a small and a huge change."""
    moving = adjusts.mean(axis=0)
    up = (adjusts * (gap > 0)).mean(axis=0)
    small = (adjusts * (np.abs(gap) <= sizes[0])).mean(axis=0)
    huge = (adjusts * (np.abs(gap) > sizes[1])).mean(axis=0)
    return np.array([moving - up, 1 - moving, up, small, huge])


def ss_checks(data: CheckData[SsSample]) -> list[FitCheck]:
    """Compare the directions, the hazard by gap, and the shares of small and huge changes."""
    sample = data.problem.sample
    rng = np.random.default_rng(0)
    count = len(sample.direction)
    chosen = even_selection(np.arange(count), max(_MOST_ROWS, count // 5))
    unit = chosen if sample.unit_of_row is None else sample.unit_of_row[chosen]
    weights = data.problem.weights[unit]
    rows = sample.data.rows(sample.positions, chosen)
    shifts = sample.shifts_of_target(data.theta, rng)[chosen]
    change = sample.data.stock[chosen] - rows.lag
    adjusts = sample.direction[chosen] != 0
    sizes: FloatArray = np.zeros(2)
    if adjusts.any():
        sizes = weighted_quantiles(np.abs(change[adjusts]), weights[adjusts], [0.1, 0.99])
    ranks = (np.arange(_DRAWS)[:, None] + rng.random(len(chosen))) / _DRAWS
    draws = _Draws(rows, shifts, ndtri(ranks), sizes)
    observed = _outcomes(1.0 * adjusts[None], change[None], sizes).T
    expected = draws.chances(data.theta)

    mean_gap = shifts - rows.excess(data.theta)
    cuts = np.unique(weighted_quantiles(mean_gap, weights, np.r_[1:_GAP_GROUPS] / _GAP_GROUPS))
    group = np.searchsorted(cuts, mean_gap)
    slopes = _slopes(data, draws, weights, group)
    ends = ["-inf", *(f"{cut:.4g}" for cut in cuts), "inf"]

    def compare(names: list[str], columns: slice, advice: str) -> list[FitCheck]:
        return data.compare(
            names,
            observed[:, columns],
            lambda theta: expected[:, columns],
            unit=unit,
            advice=advice,
            slope=lambda: slopes[columns],
        )

    checks = compare(["share down", "share staying", "share up"], slice(3), _SHARES)
    checks += data.compare(
        [
            f"share adjusting at mean gaps from {a} to {b}"
            for a, b in zip(ends, ends[1:], strict=False)
        ],
        1.0 * adjusts,
        lambda theta: 1 - expected[:, 1],
        cell=group,
        unit=unit,
        advice=_HAZARD,
        slope=lambda: slopes[len(expected.T) :][: len(cuts) + 1],
    )
    if adjusts.any():
        by_size = compare([f"share with a change of at most {sizes[0]:.4g}"], slice(3, 4), _SMALL)
        by_size += compare([f"share with a change above {sizes[1]:.4g}"], slice(4, 5), _HUGE)
        # Those two options add such changes, so they cannot help where the data have too few.
        checks += [replace(c, advice=_TOO_FEW) if c.observed < c.expected else c for c in by_size]
    return checks


def _slopes(data: CheckData, draws: _Draws, weights: FloatArray, group: IntArray) -> FloatArray:
    """Return the derivatives of the expected totals: of each outcome, then of each group's hazard.

    They widen the tests on new data. On the training data they would narrow them, and are left at
    zero, since their noise would narrow them too much.
    """

    def totals(theta: FloatArray) -> FloatArray:
        chances = draws.chances(theta)
        by_group = np.bincount(group, weights * (1 - chances[:, 1]), _GAP_GROUPS)
        return np.concatenate([weights @ chances, by_group])

    if data.efficient or data.root.shape[1] == 0:
        return np.zeros((5 + _GAP_GROUPS, len(data.theta)))
    # Whole standard errors, as the totals move in steps.
    at = totals(data.theta)
    box = data.problem.box
    moves = directional_differences(totals, data.theta, data.root, box, step=1.0, at_theta=at)
    size = np.maximum(np.linalg.norm(data.root, axis=1), 1e-300)
    return np.nan_to_num(moves) @ np.linalg.pinv(data.root / size[:, None]) / size
