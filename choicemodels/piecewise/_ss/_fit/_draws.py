"""Draws of the targets of rows that did not adjust, in a bounded time."""

import math

import numpy as np

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._truncated_normal import truncated_quantile
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise._shared import GOLDEN, rank_within
from choicemodels.piecewise._ss._model._kernels import integrate, room_for_nodes
from choicemodels.piecewise._ss._model._rule import Rows

MOST_BY_REJECTION = 32


def draw_gaps(
    rows: Rows, counts: IntArray, theta: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draw ``counts`` gaps, target minus stock, for each row given that it did not adjust.

    Rejection is the fastest way, but only where inaction is likely. Rows for which it fails, and
    those with many draws, get a randomised lattice: ``v`` from its posterior, then ``u`` given
    ``v`` by inversion.
    """
    excess = rows.excess(theta)
    bands = rows.bands(theta)
    rule = rows.rule(theta)
    gaps = np.empty(counts.sum())
    pending = np.empty(len(counts), bool)
    _draw_by_rejection(rng, counts, MOST_BY_REJECTION, excess, bands, *rule.shocks, gaps, pending)
    if not pending.any():
        return gaps
    many = counts[pending]
    excess = excess[pending]
    bands = bands.compress(pending, axis=1)
    v = np.empty(many.sum())
    _draw_band_shocks(rng.random(len(many)), many, excess, bands, *rule.shocks, room_for_nodes(), v)
    row = np.repeat(np.arange(len(many)), many)
    centre = rule.sigma * rule.rho * v - excess[row]
    spread = rule.sigma * rule.unexplained
    below, above = np.exp(bands[:, row] + rule.omega * v)
    share = (rng.random(len(many))[row] + GOLDEN * rank_within(many)) % 1
    z = truncated_quantile(share, (-above - centre) / spread, (below - centre) / spread)
    gaps[np.repeat(pending, counts)] = centre + spread * z
    return gaps


@kernel
def _draw_by_rejection(
    rng: np.random.Generator,
    counts: IntArray,
    most: int,
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    gaps: FloatArray,
    pending: BoolArray,
) -> None:
    """Draw the gaps of rows that did not adjust, with a bounded number of trials.

    Rows that want more than ``most`` draws, or that run out of trials, are marked in ``pending``.
    """
    r = math.sqrt(1 - rho * rho)
    at = 0
    for i in range(len(counts)):
        done = 0
        for _ in range(300 * counts[i] if counts[i] <= most else 0):
            u = rng.standard_normal()
            gap = sigma * u - excess[i]
            v = rho * u + r * rng.standard_normal()
            # Writing every trial, accepted or not, saves a branch that cannot be predicted.
            gaps[at + done] = gap
            done += abs(gap) < math.exp(bands[int(gap <= 0), i] + omega * v)
            if done == counts[i]:
                break
        pending[i] = done < counts[i]
        at += counts[i]


@kernel
def _draw_band_shocks(
    uniform: FloatArray,
    counts: IntArray,
    excess: FloatArray,
    bands: FloatArray,
    sigma: float,
    omega: float,
    rho: float,
    nodes: FloatArray,
    out: FloatArray,
) -> None:
    """Draw ``v`` given inaction, by systematic sampling from the nodes of the quadrature.

    The mean of any smooth function of these draws is as accurate as the likelihood is.
    """
    at = 0
    for i in range(len(counts)):
        lower = math.exp(bands[0, i]) / sigma
        upper = math.exp(bands[1, i]) / sigma
        total, step, count = integrate(excess[i] / sigma, lower, upper, omega, rho, None, nodes)
        spacing = total / step / counts[i]
        reach = 0
        for node in range(count):
            reach = max(reach, round(abs(nodes[node, 0]) / step))
        mass = np.zeros(2 * reach + 1)
        for node in range(count):
            mass[reach + round(nodes[node, 0] / step)] = nodes[node, 1]
        node = 0
        passed = mass[0]
        for draw in range(counts[i]):
            while passed < (draw + uniform[i]) * spacing and node < 2 * reach:
                node += 1
                passed += mass[node]
            out[at + draw] = (node - reach) * step if total > 0 else 0.0
        at += counts[i]
