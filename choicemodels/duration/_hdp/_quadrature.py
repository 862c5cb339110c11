"""The likelihood of the bargaining model: adaptive quadrature over each couple's pieces.

A *position* in (0, 1) places the leader's taste within a piece. One kernel integrates over the
position, draws it from its posterior, or holds it at a given value. Panels take nested rules, and
are halved until the last two agree. A panel so steep that mass could hide between its nodes is
halved until it is not, or until a bound shows that its mass is negligible. The boundaries at the
nodes are kept for the next couple with the same times.
"""

import math
from typing import NamedTuple

import numpy as np

from choicemodels.duration._hdp._bargain import Bargain, Spouse
from choicemodels.duration._hdp._integrand import (
    CURVE,
    NODE,
    SPAN,
    Record,
    Records,
    evaluate_nodes,
    highest_exponent,
    set_span,
    trace_curves,
)
from choicemodels.duration._hdp._pieces import (
    AFTER,
    CORNER,
    DENSITY,
    MAX_PIECES,
    NEGLIGIBLE,
    Pieces,
)
from choicemodels.duration._hdp._rules import COARSE, FINE, WEIGHTS, WITH_ENDS, quantiles
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN, subroutine
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

TOLERANCE = 1e-6
"""The relative gap allowed between two rules. The finer one's error is far smaller."""

BY_ALPHA, BY_DELTA, BY_TAU, BY_RATE, N_SLOPES = 0, 2, 3, 4, 6
"""The columns of `Integral.slopes`. Spouse ``k`` has ``BY_ALPHA + k`` and ``BY_RATE + k``."""

_KEPT_PANELS = 16
_MAX_DEPTH = 48
_MAX_PANELS = 1000
_STEEP = 40.0
"""The most by which the log of the integrand may change over a panel whose nodes are trusted."""
_INTEGRATE, _DRAW, _HOLD = range(3)

_FLOATS = ("rate_1", "rate_2", "given", "value", "centre", "length", "least", "width")
_COUPLE = np.dtype([*((name, float) for name in _FLOATS), ("piece", np.intp), ("rule", np.intp)])
"""A couple's rates, its uniform or position, and its result; then the panel that a draw chose."""
_SLOT = np.dtype([("group", np.intp), ("filled", np.intp)])
"""Whose boundaries a kept panel holds, and at how many nodes."""


class Integral(NamedTuple):
    """The result of `integrate`, with a row for each couple.

    Attributes
    ----------
    value : ndarray
        The log of the probability, or of the density in scaled time.
    slopes : ndarray
        Its derivatives by ``alpha_1, alpha_2, delta, tau`` and the two log rates.
    position, kappa, piece : ndarray
        If drawn: the position, the leader's taste there, and the row of the piece.
    """

    value: FloatArray
    slopes: FloatArray
    position: FloatArray
    kappa: FloatArray
    piece: IntArray


def integrate(
    pieces: Pieces,
    bargain: Bargain,
    tau: float,
    log_rate: FloatArray,
    *,
    uniform: FloatArray | None = None,
    position: FloatArray | None = None,
    tolerance: float = TOLERANCE,
) -> Integral:
    """Return the mass of each couple's pieces, where tastes are ``k = kappa exp(log_rate)``.

    With ``uniform``, also draw a piece and a position in proportion to their mass. With
    ``position``, return the density at that position in place of the integral over all of them.
    """
    n = len(log_rate)
    couples = np.zeros(n, _COUPLE)
    with np.errstate(over="ignore"):
        couples["rate_1"], couples["rate_2"] = np.exp(log_rate).T
    mode = _INTEGRATE
    if position is not None:
        mode = _HOLD
        couples["given"] = position
    elif uniform is not None:
        mode = _DRAW
        couples["given"] = uniform
    slopes = np.zeros((n, N_SLOPES))
    drawn = np.empty((n if mode == _DRAW else 0, FINE))
    shared = (pieces.table, pieces.offsets, couples, slopes, drawn, float(tau), tolerance)

    def run(start: int, stop: int) -> None:
        rows = (pieces.order[start:stop], pieces.group[start:stop])
        _integrate(mode, *rows, *shared, *_workspace(), *bargain)

    map_chunks(run, n, max(512, n // 64))
    place, kappa = couples["given"], couples["least"]
    if mode == _DRAW:
        within = quantiles(drawn, couples["rule"], place)
        place = couples["centre"] + 0.5 * couples["length"] * within
        kappa = kappa + couples["width"] * np.where(kappa == 0, place * place, place)
    return Integral(couples["value"].copy(), slopes, place, kappa, couples["piece"])


def _workspace() -> tuple[Records, Records, Records, Records, IntArray]:
    n_slots = MAX_PIECES * _KEPT_PANELS
    return (
        np.empty((n_slots, WITH_ENDS), CURVE),
        np.zeros(n_slots, _SLOT),
        np.empty(MAX_PIECES, SPAN),
        np.empty(WITH_ENDS, NODE),
        np.empty(_MAX_DEPTH + 2, np.intp),
    )


@subroutine
def _means(nodes: Records, curves: Records, rule: int, scale: float) -> tuple[float, float]:
    """Return a panel's mean by a rule, in units of ``exp(scale)``, and the last rule's error.

    Rule 0 is a single node. Each node's ``factor`` becomes its part in the mean, per unit height.
    """
    mean = coarse = 0.0
    for n in range(1 if rule == 0 else COARSE if rule == 1 else FINE):
        node = nodes[n]
        node.factor = 0.0
        if node.exponent > -math.inf:
            node.factor = math.exp(node.exponent - scale) * curves[n].jacobian
        if rule > 0:
            coarse += WEIGHTS[rule - 1, n] * node.factor * node.height
            node.factor *= WEIGHTS[rule, n]
        mean += node.factor * node.height
    return mean, abs(mean - coarse) if rule > 0 else 0.0


@subroutine
def _steepness(left: Record, right: Record, piece: Record, tau: float) -> tuple[bool, bool]:
    """Return whether the terms of the early and the late time are steep between two nodes."""
    # Beyond this, dependence makes a kink that halving finds at less cost without help.
    limit = _STEEP / (1.0 + (tau if tau < 50.0 else 50.0))
    room = limit - (right.k1 - left.k1)
    has_late = piece.kind != DENSITY and piece.late < math.inf
    return not abs(right.k2 - left.k2) < room, has_late and not abs(right.k3 - left.k3) < room


@subroutine
def _hidden(left: Record, right: Record, early: bool, kind: int, tau: float) -> float:
    """Bound the log of the early or the late term between a panel's ends; ``K`` is monotone."""
    one, two = (left.k2, right.k2) if early else (left.k3, right.k3)
    bound = highest_exponent(left.k1, right.k1, one if one < two else two, tau)
    if kind == DENSITY:
        bound += math.log(left.height + right.height)
    return bound


@subroutine
def _add_slopes(slopes: FloatArray, nodes: Records, size: int, f: int, weight: float) -> None:
    """Add the derivatives of the integrand at a panel's nodes, whose leader is ``f``."""
    by_a = by_b = by_d = by_tau = by_rate_f = by_rate_s = 0.0
    for n in range(size):
        node = nodes[n]
        if node.factor > 0.0:
            by_a += node.factor * node.by_a
            by_b += node.factor * node.by_b
            by_d += node.factor * node.by_d
            by_tau += node.factor * node.by_tau
            by_rate_f += node.factor * node.by_rate_f
            by_rate_s += node.factor * node.by_rate_s
    slopes[BY_ALPHA + f] += weight * by_a
    slopes[BY_ALPHA + 1 - f] += weight * by_b
    slopes[BY_DELTA] += weight * by_d
    slopes[BY_TAU] += weight * by_tau
    slopes[BY_RATE + f] += weight * by_rate_f
    slopes[BY_RATE + 1 - f] += weight * by_rate_s


@subroutine
def _multiply(slopes: FloatArray, factor: float) -> None:
    for j in range(N_SLOPES):
        slopes[j] = slopes[j] * factor if factor > 0.0 else 0.0


@kernel(**LEAN)
def _integrate(
    mode: int,
    order: IntArray,
    group: IntArray,
    table: Records,
    offsets: IntArray,
    couples: Records,
    all_slopes: FloatArray,
    drawn: FloatArray,
    tau: float,
    tolerance: float,
    all_curves: Records,
    slots: Records,
    spans: Records,
    nodes: Records,
    stack: IntArray,
    spouses: tuple[Spouse, Spouse],
    premium: float,
    c: float,
) -> None:
    """Sum over panels in units of ``exp(scale)``. Panel ``j`` has the halves ``2j``, ``2j + 1``."""
    for row in range(len(order)):
        i, g = order[row], group[row]
        couple: Record = couples[i]
        slopes = all_slopes[i]
        rates = (couple.rate_1, couple.rate_2)
        total = 0.0
        scale = -math.inf
        budget = _MAX_PANELS
        for p in range(offsets[g], offsets[g + 1]):
            own = p - offsets[g]
            piece: Record = table[p]
            span: Record = spans[own]
            f = piece.leader
            if row == 0 or g != group[row - 1]:
                set_span(span, piece, spouses[f][0], premium)
            if span.width < 0.0:
                continue
            if piece.kind == AFTER and span.base * rates[f] > NEGLIGIBLE - scale:
                continue
            point = piece.kind == CORNER or piece.t0 == piece.t2
            held = mode == _HOLD and not point

            stack[0] = 1
            depth = 1
            while depth > 0:
                depth -= 1
                budget -= 1
                panel = stack[depth]
                length = 1.0
                while panel * length >= 2.0:
                    length *= 0.5
                centre = couple.given if held else (panel + 0.5) * length - 1.0
                number = own * _KEPT_PANELS + (panel if panel < _KEPT_PANELS else 0)
                slot: Record = slots[number]
                curves = all_curves[number]
                if slot.group != g or panel >= _KEPT_PANELS or held:
                    slot.group = g
                    slot.filled = 0
                unit = 1.0 if piece.kind == CORNER else rates[f] * length
                # A piece without width still adds to the derivative by delta.
                reach = unit * (span.width if span.width > 0.0 else 0.01 * span.width_d)

                # Try one node, or the coarse rule and then the fine one.
                rule = 0 if point or held else 1
                size = 1 if rule == 0 else COARSE
                # Plain literals here would make numba compile the subroutines twice.
                done = int(np.intp(0))
                early = late = np.False_
                while True:
                    if slot.filled < size:
                        new, place = (slot.filled, size), (centre, length)
                        leader, follower = spouses[f], spouses[1 - f]
                        trace_curves(curves, new, place, piece, span, leader, follower, premium, c)
                        slot.filled = size
                    top, peak = evaluate_nodes(
                        nodes, (done, size), curves, piece.kind, rates[f], rates[1 - f], tau
                    )
                    done = size
                    if top > scale:
                        shrink = math.exp(scale - top)
                        total *= shrink
                        _multiply(slopes, shrink)
                        scale = top
                    mean, error = _means(nodes, curves, rule, scale)
                    if rule == 1:
                        early, late = _steepness(nodes[COARSE - 2], nodes[COARSE - 1], piece, tau)
                    elif early or late:
                        bound = _hidden(nodes[FINE], nodes[FINE + 1], early, piece.kind, tau)
                        error += math.exp(bound - scale) if bound > -math.inf else 0.0
                    accepted = not reach * error > tolerance * (total + reach * mean)
                    if rule != 1 or (accepted and mean > 0.0 and not (early or late)):
                        break
                    rule = 2
                    size = WITH_ENDS if early or late else FINE

                if not accepted and budget > 0 and panel < 2**_MAX_DEPTH:
                    # The half with the peak goes first, so that the other may be negligible.
                    stack[depth] = 2 * panel + (1 if peak <= 0.0 else 0)
                    stack[depth + 1] = 2 * panel + (0 if peak <= 0.0 else 1)
                    depth += 2
                    continue
                size = FINE if rule == 2 else size
                mass = unit * span.width * mean
                total += mass
                _add_slopes(slopes, nodes, size, f, unit * span.width)
                slopes[BY_ALPHA + f] += unit * span.width_a * mean
                slopes[BY_DELTA] += unit * span.width_d * mean

                # Each panel takes over the draw with its share of the mass so far, and what is
                # left of the uniform is uniform again.
                if mode == _DRAW and mass > 0.0:
                    share = mass / total
                    if couple.given >= share:
                        couple.given = (couple.given - share) / (1.0 - share)
                        continue
                    couple.given /= share
                    couple.piece = p
                    couple.rule = rule
                    couple.centre = centre
                    couple.length = length
                    couple.least = span.base + span.offset
                    couple.width = 0.0 if point else span.width
                    for n in range(size):
                        drawn[i, n] = nodes[n].factor * nodes[n].height / WEIGHTS[rule, n]
        possible = 0.0 < total < math.inf
        couple.value = math.log(total) + scale if possible else -math.inf
        _multiply(slopes, 1.0 / total if possible else 0.0)
