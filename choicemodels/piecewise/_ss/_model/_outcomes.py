"""What an (S, s) rule predicts: thresholds, choices, their probabilities and the median stock.

Predictions average over the distribution of the unit effect.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._shared import distinct_rows
from choicemodels.piecewise._ss._model import _kernels as kernels
from choicemodels.piecewise._ss._model._decisions import Staying, given_gap
from choicemodels.piecewise._ss._model._rule import Rows, Rule

_MEDIAN_CELLS = 200


def thresholds(
    rows: Rows, theta: FloatArray, shock: FloatArray | float, v: FloatArray | float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the lower threshold, the target and the upper threshold, given both shocks."""
    target = rows.lag - rows.excess(theta) + shock
    with np.errstate(over="ignore"):
        below, above = np.exp(rows.bands(theta) + rows.rule(theta).omega * v)
    return target - below, target, target + above


def draw_choices(
    rows: Rows, theta: FloatArray, unit_of_row: IntArray | None, rng: np.random.Generator
) -> tuple[FloatArray, IntArray]:
    """Draw each row's target and the direction in which it adjusts; units share an effect."""
    rule = rows.rule(theta)
    score, other = rng.standard_normal((2, len(rows.lag)))
    shock = rule.sigma * rule.errors.at_score(score)
    if unit_of_row is not None:
        shock += rule.sigma_unit * rng.standard_normal(unit_of_row.max() + 1)[unit_of_row]
    v = rule.rho * score + rule.unexplained * other
    lower, target, upper = thresholds(rows, theta, shock, v)
    direction = (rows.lag <= lower).astype(np.int64) - (rows.lag >= upper)
    if "free_share" in rows.positions:
        is_free = rng.random(len(target)) < rule.free_share
        direction = np.where(is_free, np.sign(target - rows.lag).astype(np.int64), direction)
    return target, direction


def _without_effects(rule: Rule) -> tuple[Rule, FloatArray, FloatArray]:
    """Return a rule with no effect, and shifts of its target with weights, that average to it."""
    if rule.sigma_unit == 0:
        return rule, np.zeros(1), np.ones(1)
    if rule.errors.tail_weight == 0:
        # A normal shock absorbs the effect.
        sigma = float(np.hypot(rule.sigma, rule.sigma_unit))
        merged = replace(rule, sigma=sigma, rho=rule.rho * rule.sigma / sigma, sigma_unit=0.0)
        return merged, np.zeros(1), np.ones(1)
    detail = rule.sigma * rule.unexplained / np.sqrt(1 + 6 * rule.errors.tail_weight)
    step = max(0.9 / np.hypot(1, rule.sigma_unit / detail), 0.005)
    effect = step * np.arange(-int(6 / step), int(6 / step) + 1)
    weights = np.exp(-0.5 * effect**2)
    return replace(rule, sigma_unit=0.0), rule.sigma_unit * effect, weights / weights.sum()


def probabilities(rule: Rule, excess: FloatArray, bands: FloatArray) -> FloatArray:
    """Return the probabilities of adjusting downward, staying and adjusting upward."""
    rule, shifts, weights = _without_effects(rule)
    span = excess.min() + shifts[0], excess.max() + shifts[-1]

    def inside(bands: FloatArray) -> FloatArray:
        first, kind = distinct_rows(list(bands), len(excess))
        # A single shift is integrated row by row, so that no row's result depends on the others.
        requests = len(excess) * (len(shifts) - 1)
        stays = Staying(replace(rule, free_share=0.0), bands[:, first], span, requests, False)
        each = (np.exp(stays(excess + shift, kind, False)[0]) for shift in shifts)
        return np.minimum(sum(w * chance for w, chance in zip(weights, each, strict=True)), 1.0)

    stay = inside(bands)
    not_up: FloatArray
    if np.isinf(bands[0]).all():
        not_up = np.ones(len(stay))
    elif np.isinf(bands[1]).all():
        not_up = stay
    else:
        not_up = np.clip(inside(np.array([bands[0], np.full(len(stay), np.inf)])), stay, 1)
    chances = (1 - rule.free_share) * np.column_stack([not_up - stay, stay, 1 - not_up])
    if rule.free_share > 0:
        for shift, weight in zip(shifts, weights, strict=True):
            score = rule.errors.score((excess + shift) / rule.sigma)[0]
            chances[:, 0] += rule.free_share * weight * ndtr(score)
            chances[:, 2] += rule.free_share * weight * ndtr(-score)
    return chances


def median_stock(rows: Rows, theta: FloatArray) -> FloatArray:
    """Return the median of the stock after the decision."""
    rule = rows.rule(theta)
    excess = rows.excess(theta)
    bands = rows.bands(theta)
    chances = probabilities(rule, excess, bands)
    median = rows.lag.copy()
    # A downward adjustment is an upward one of the mirrored stock.
    for side, sign in enumerate((1, -1)):
        moves = chances[:, 1 + sign] > 0.5
        mirrored = replace(rule, rho=sign * rule.rho)
        own = sign * excess[moves], bands[side, moves], chances[moves, 1 + sign]
        median[moves] += sign * _median_rise(mirrored, *own)
    return median


def _median_rise(
    rule: Rule, excess: FloatArray, band: FloatArray, chance: FloatArray
) -> FloatArray:
    """Return the gap that half of all rows exceed and close, given the ``chance`` of a rise."""
    rule, shifts, weights = _without_effects(rule)
    if rule.free_share == 0 and rule.errors.tail_weight == 0:
        u = np.empty(len(excess))
        kernels.median_rise(excess / rule.sigma, band - np.log(rule.sigma), rule.omega, rule.rho, u)
        return rule.sigma * u - excess

    def rises() -> Iterator[float]:
        for row, beyond in enumerate(chance - 0.5):
            # The median lies between no change and the mean target, where the cells are finest.
            mean_gap = max(-excess[row], 1e-300)
            last = np.arcsinh(mean_gap / rule.sigma)
            points = mean_gap - rule.sigma * np.sinh(np.linspace(last, 0, 2 * _MEDIAN_CELLS + 1))
            edges = points[::2]
            shifted = excess[row] + shifts[:, None]
            density = np.exp(given_gap(rule, shifted, band[[row, row]], points[1::2], 1, False)[0])
            passed = np.cumsum(np.diff(edges) * (weights @ density))
            yield np.interp(beyond, np.append(0.0, passed), edges)

    return np.fromiter(rises(), float, len(excess))
