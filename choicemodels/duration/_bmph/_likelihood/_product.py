"""The product of `_cells` for each of some rows, averaged over the frailties.

Derivatives follow the chain rule through the spans' integrals ``q``. All parameters are working
ones, and ``rule`` is the frailty's quadrature rule.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from choicemodels.duration._bmph._frailties import Rule
from choicemodels.duration._bmph._frailties._base import as_factors
from choicemodels.duration._bmph._hazards import COUPLE, MixedHazards
from choicemodels.duration._bmph._likelihood import _kernels as kernels
from choicemodels.duration._bmph._likelihood._cells import SPANS, Cells
from choicemodels.duration._bmph._likelihood._segments import Masses, make_segments
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

R = TypeVar("R")

# Where `with_frailty` puts the frailty parameters' scores, after the seven spans.
_FRAILTY_SCORE = 7


class Evaluation(NamedTuple):
    """Each row's log-likelihood and score, and the weighted sum of the rows' Hessians."""

    values: FloatArray
    scores: FloatArray
    hessian: FloatArray


class _Mixture(NamedTuple):
    """The frailty's points as `with_frailty` takes them, and their plain derivatives."""

    v: FloatArray
    mass: FloatArray
    moves: FloatArray
    jacobian: FloatArray


class _Chunk(NamedTuple):
    """Some rows' integrals ``q``, the gradients of their logs, and each hazard's segments."""

    rows: slice
    q: FloatArray
    gradients: FloatArray
    masses: list[Masses]


class _Mixed(NamedTuple):
    """The arrays that `with_frailty` fills."""

    values: FloatArray
    slope: FloatArray
    bend: FloatArray
    cross: FloatArray
    table: FloatArray


class ProductLikelihood:
    """The log-likelihood of rows of `Cells`.

    ``couple`` is each row's couple, if rows are not couples. ``switch``, of shape (n, 2), is the
    calendar time from which each spouse's spillover applies.
    """

    def __init__(
        self,
        model: MixedHazards,
        cells: Cells,
        couple: IntArray | None = None,
        switch: FloatArray | None = None,
    ) -> None:
        self.model = model
        self.code = cells.code
        self.n_spans = cells.stop.shape[1]
        self.segments = [
            make_segments(
                hazard,
                cells,
                SPANS[k],
                couple,
                None if switch is None or k == COUPLE else switch[:, k],
            )
            for k, hazard in enumerate(model.hazards)
        ]

    def reach(self, theta: FloatArray) -> float:
        """Return the largest integrated hazard that a row outlasts."""
        outlasted = [spans.start for spans in SPANS[: len(self.segments)]]
        parts = self._map(lambda chunk: chunk.q[:, outlasted].sum(axis=1).max(), theta, None, False)
        return float(max(parts, default=0.0))

    def log_likelihood(self, theta: FloatArray, rule: Rule) -> FloatArray:
        """Return each row's log-likelihood."""
        mixture = self._mixture(theta, rule, derive=False)

        def values(chunk: _Chunk) -> FloatArray:
            return self._mix(chunk, mixture, np.zeros(0)).values

        return np.concatenate([np.zeros(0), *self._map(values, theta, mixture, derive=False)])

    def evaluate(self, theta: FloatArray, rule: Rule, weights: FloatArray | None) -> Evaluation:
        """Return the values and their derivatives; without weights, the Hessian is left at zero."""
        mixture = self._mixture(theta, rule, derive=True)
        values = np.empty(len(self.code))
        scores = np.zeros((len(self.code), len(theta)))
        offsets = np.array([0, *(block.stop for block in self.model.blocks)])
        frailty = self.model.frailty_block

        def sums(chunk: _Chunk) -> tuple[FloatArray, FloatArray]:
            rows = chunk.rows
            w = np.zeros(len(chunk.q)) if weights is None else np.array(weights[rows], dtype=float)
            mixed = self._mix(chunk, mixture, w)
            values[rows] = mixed.values
            hessian = np.zeros((len(theta), len(theta)))
            own = scores[rows]
            kernels.accumulate(chunk.gradients, mixed.slope, mixed.bend, w, offsets, own, hessian)
            if mixture is not None:
                own[:, frailty] = mixed.cross[:, _FRAILTY_SCORE]
            if weights is not None:
                self._add_curvature(hessian, chunk, mixed, own, w)
            return hessian, mixed.table

        parts = self._map(sums, theta, mixture, derive=True)
        hessian, table = (reduce(np.add, column) for column in zip(*parts, strict=True))
        if mixture is not None and weights is not None:
            table = table.reshape(4, 4, -1)
            pull = np.vstack([table[:3, 3] * mixture.mass, table[3, 3]])
            hessian[frailty, frailty] += _curvature_of_points(mixture, table)
            hessian[frailty, frailty] += self.model.frailty.curvature(theta[frailty], rule, pull)
        return Evaluation(values, scores, np.triu(hessian) + np.triu(hessian, 1).T)

    def posterior_means(self, theta: FloatArray, rule: Rule) -> FloatArray:
        """Return each row's expected frailties given its durations, with shape (n, 3)."""
        v, mass = as_factors(self.model.frailty.points(theta[self.model.frailty_block], rule))
        # The score of a parameter that moved each mass at the rate of mass times frailty.
        moves = np.hstack([np.zeros((3, 3 * len(mass))), v * mass])
        mixture = _Mixture(v, mass, moves, moves)

        def means(chunk: _Chunk) -> FloatArray:
            return self._mix(chunk, mixture, np.ones(len(chunk.q))).cross[:, _FRAILTY_SCORE]

        return np.vstack(self._map(means, theta, mixture, derive=False))

    def _mixture(self, theta: FloatArray, rule: Rule, *, derive: bool) -> _Mixture | None:
        frailty = self.model.frailty
        if not frailty.names:
            return None
        working = theta[self.model.frailty_block]
        v, mass = as_factors(frailty.points(working, rule))
        jacobian: FloatArray = np.zeros((0, 4, len(mass)))
        if derive:
            jacobian = complex_step(lambda at: frailty.points(at, rule), working)
        moves = jacobian * np.vstack([mass, mass, mass, np.ones(len(mass))])
        return _Mixture(v, mass, moves.reshape(len(moves), 4 * len(mass)), jacobian)

    def _map(
        self,
        function: Callable[[_Chunk], R],
        theta: FloatArray,
        mixture: _Mixture | None,
        derive: bool,
    ) -> list[R]:
        """Apply a function to an even number of chunks, small enough for the cache."""
        n = len(self.code)
        width = max(hazard.size for hazard in self.model.hazards)
        size = max(2**18 // (self.n_spans * (self.n_spans + width)), 64)
        if mixture is not None:
            size = min(size, max(2**18 // len(mixture.mass), n // 64, 16))
        if n > size:
            size = -(-n // (2 * -(-n // (2 * size))))
        parts = [
            (segments, theta[block], segments.table(theta[block], derive))
            for segments, block in zip(self.segments, self.model.blocks, strict=True)
        ]

        def run(start: int, stop: int) -> R:
            q = np.zeros((stop - start, self.n_spans))
            gradients = np.zeros((len(q) if derive else 0, self.n_spans, width))
            chunk = _Chunk(slice(start, stop), q, gradients, [])
            with np.errstate(all="ignore"):
                for segments, own, table in parts:
                    chunk.masses.append(segments.masses(own, table, chunk.rows))
                    segments.integrate(chunk.masses[-1], q, gradients)
                return function(chunk)

        return map_chunks(run, n, size)

    def _mix(self, chunk: _Chunk, mixture: _Mixture | None, weights: FloatArray) -> _Mixed:
        """Average over the frailties; without weights, compute only the values."""
        n = len(weights)
        code = self.code[chunk.rows]
        n_moves, n_columns = (0, 0) if mixture is None else mixture.moves.shape
        out = _Mixed(
            np.zeros(len(code)),
            np.zeros((n, self.n_spans)),
            np.zeros((n, self.n_spans, self.n_spans)),
            np.zeros((n, _FRAILTY_SCORE + 1, n_moves)),
            np.zeros((4, n_columns)),
        )
        if mixture is None:
            work = np.zeros(4), np.zeros((4, 4))
            kernels.without_frailty(chunk.q, code, *work, out.values, out.slope, out.bend)
        else:
            v, mass, moves, _ = mixture
            kernels.with_frailty(chunk.q, code, v, mass, moves, weights, *out)
        return out

    def _add_curvature(
        self,
        hessian: FloatArray,
        chunk: _Chunk,
        mixed: _Mixed,
        scores: FloatArray,
        weights: FloatArray,
    ) -> None:
        """Add the terms from the integrals' second derivatives, and those across to the frailty."""
        frailty = self.model.frailty_block
        weighted = mixed.slope * weights[:, None]
        rates = weighted / np.maximum(chunk.q, 1e-300)
        for segments, masses, own in zip(
            self.segments, chunk.masses, self.model.blocks, strict=True
        ):
            hessian[own, own] += segments.curvature(masses, rates, scores[:, own], weights)
        if not self.model.frailty.names:
            return
        cross = mixed.cross[:, : self.n_spans] * weights[:, None, None]
        cross -= weighted[:, :, None] * scores[:, None, frailty]
        for hazard, spans, own in zip(self.model.hazards, SPANS, self.model.blocks, strict=False):
            part = chunk.gradients[:, spans, : hazard.size]
            hessian[own, frailty] = np.tensordot(part, cross[:, spans], ((0, 1), (0, 1)))
        hessian[frailty, frailty] = -(scores[:, frailty].T * weights) @ scores[:, frailty]


def _curvature_of_points(mixture: _Mixture, table: FloatArray) -> FloatArray:
    """Return ``sum (d2P) / P`` in the frailty parameters, as if the points were linear in them."""
    logs, masses = mixture.jacobian[:, :3], mixture.jacobian[:, 3]
    pulled = np.einsum("kcs,acs->aks", table[:3, :3] * mixture.mass, logs)
    mixed = np.einsum("ks,aks->as", table[:3, 3], logs) @ masses.T
    return np.tensordot(pulled, logs, ((1, 2), (1, 2))) + mixed + mixed.T
