"""The likelihood of a sample of couples under mixed proportional hazards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from choicemodels.core import Sample
from choicemodels.core._design import gram
from choicemodels.duration import _bmph_kernels as kernels
from choicemodels.duration._bmph_cells import FIRST_SPAN, Cells
from choicemodels.duration._bmph_frailty import Frailty, Rule
from choicemodels.duration._bmph_hazards import NO_HAZARD, Hazard
from choicemodels.duration._bmph_separate import SeparateWeibulls
from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._complex_step import complex_step
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray


def distinct_rows(hazards: Sequence[Hazard], *more: np.ndarray) -> tuple[IntArray, IntArray]:
    """Return one position for each distinct couple, and each couple's rank among those."""
    arrays = {id(a): a for a in (*(h.x for h in hazards), *(h.z for h in hazards), *more)}
    n = len(hazards[0].x)
    table = np.hstack([np.zeros((n, 1)), *(a.reshape(n, -1) for a in arrays.values())])
    keys = np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def as_frailties(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the frailties and masses of `Frailty.points`, as the kernels take them."""
    return np.exp(np.minimum(points[:3], 100.0)), np.array(points[3])


class _Mixture(NamedTuple):
    """The frailty's points as `with_frailty` takes them, and their plain derivatives."""

    v: FloatArray
    mass: FloatArray
    moves: FloatArray
    jacobian: FloatArray


@dataclass(frozen=True)
class Likelihood(Sample):
    """The likelihood in the working parameters: those of each hazard, then the frailty's.

    ``rule`` is held while the optimiser runs, so that it climbs a smooth function.
    """

    hazards: Sequence[Hazard]
    cells: Cells
    frailty: Frailty
    rule: Rule = ()

    @property
    def n_units(self) -> int:  # type: ignore[override]
        """The number of couples."""
        return len(self.cells.code)

    @cached_property
    def offsets(self) -> IntArray:
        """Where each hazard's parameters start, and then the frailty's."""
        return np.cumsum([0, *(hazard.size for hazard in self.hazards)])

    @cached_property
    def _separate(self) -> SeparateWeibulls | None:
        return None if self.frailty.names else SeparateWeibulls.detect(self.hazards, self.cells)

    def take(self, rows: IntArray) -> "Likelihood":
        """Return the likelihood of some couples."""
        hazards = [hazard.take(rows) for hazard in self.hazards]
        return replace(self, hazards=hazards, cells=self.cells.take(rows))

    def suited_to(self, theta: FloatArray, effort: float = 1.0) -> "Likelihood":
        """Return a copy with the quadrature rule that these values need."""
        rule = self.frailty.rule(theta[self.offsets[-1] :], effort)
        return self if rule == self.rule else replace(self, rule=rule)

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        mixture = self._mixture(theta, derive=False)

        def values(rows: slice) -> FloatArray:
            q = self._integrals(theta, rows, derive=False)[0]
            return self._mix(q, rows, mixture, np.zeros(0))[0]

        return np.concatenate(self._map(values, mixture))

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mixture = self._mixture(theta, derive=True)
        parts = self._map(lambda rows: self._scores(theta, rows, mixture), mixture)
        return np.concatenate([p[0] for p in parts]), np.vstack([p[1] for p in parts])

    def outer_product(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        """Return `derivatives` with the scores' outer product in place of the Hessian."""
        mixture = self._mixture(theta, derive=True)

        def sums(rows: slice) -> tuple[Any, ...]:
            with np.errstate(all="ignore"):
                values, scores = self._scores(theta, rows, mixture)
                return weights[rows] @ values, weights[rows] @ scores, gram(scores, weights[rows])

        value, gradient, product = _totals(self._map(sums, mixture))
        return Derivatives(float(value), gradient, product)

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        if self._separate is not None:
            return self._separate.derivatives(theta, weights)
        mixture, end = self._mixture(theta, derive=True), self.offsets[-1]

        def sums(rows: slice) -> tuple[Any, ...]:
            with np.errstate(all="ignore"):
                values, scores, hessian, pull = self._evaluate(theta, rows, mixture, weights)
                return weights[rows] @ values, weights[rows] @ scores, hessian, pull

        value, gradient, hessian, pull = _totals(self._map(sums, mixture))
        if mixture is not None:
            hessian[end:, end:] += self.frailty.curvature(theta[end:], self.rule, pull)
        hessian = np.triu(hessian) + np.triu(hessian, 1).T
        return Derivatives(float(value), gradient, -hessian, exact=True)

    def posterior_means(self, theta: FloatArray) -> FloatArray:
        """Return each couple's expected frailties given its durations, with shape (n, 3)."""
        v, mass = as_frailties(self.frailty.points(theta[self.offsets[-1] :], self.rule))
        # The score of a parameter that moved each mass at the rate of mass times frailty.
        moves = np.hstack([np.zeros((3, 3 * len(mass))), v * mass])
        mixture, ones = _Mixture(v, mass, moves, moves), np.ones(self.n_units)

        def means(rows: slice) -> FloatArray:
            q = self._integrals(theta, rows, derive=False)[0]
            return self._mix(q, rows, mixture, ones[rows])[3][:, 7]

        return np.vstack(self._map(means, mixture))

    def _mixture(self, theta: FloatArray, *, derive: bool) -> _Mixture | None:
        if not self.frailty.names:
            return None
        working = theta[self.offsets[-1] :]
        v, mass = as_frailties(self.frailty.points(working, self.rule))
        jacobian: FloatArray = np.zeros((0, 4, len(mass)))
        if derive:
            jacobian = complex_step(lambda at: self.frailty.points(at, self.rule), working)
        moves = jacobian * np.vstack([mass, mass, mass, np.ones(len(mass))])
        return _Mixture(v, mass, moves.reshape(len(moves), 4 * len(mass)), jacobian)

    def _map(self, function: Callable[[slice], Any], mixture: _Mixture | None) -> list[Any]:
        """Apply a function to an even number of slices, small enough for the cache."""
        n, n_spans = self.cells.stop.shape
        size = max(2**18 // (n_spans * (n_spans + max(h.size for h in self.hazards))), 64)
        if mixture is not None:
            size = min(size, max(2**18 // len(mixture.mass), n // 64, 16))
        if n > size:
            size = -(-n // (2 * -(-n // (2 * size))))
        return map_chunks(lambda start, stop: function(slice(start, stop)), n, size)

    def _integrals(self, theta: FloatArray, rows: slice, *, derive: bool) -> tuple[Any, ...]:
        """Return the arrays that `integrate` fills."""
        start, stop = self.cells.start[rows], self.cells.stop[rows]
        shape = (len(start) * derive, start.shape[1])
        n_pieces = max(len(hazard.breaks) for hazard in self.hazards)
        width = max(hazard.size for hazard in self.hazards)
        arrays = (
            np.zeros(start.shape),
            np.zeros((*shape, width)),
            np.zeros(shape),
            np.zeros((*shape, n_pieces, 2)),
        )
        for k, hazard in enumerate(self.hazards):
            alpha, level, beta = hazard.split(theta[self.offsets[k] : self.offsets[k + 1]])
            kernels.integrate(
                *(hazard.x[rows], hazard.z[rows], beta, alpha, level, hazard.edges),
                *(hazard.n_alpha, hazard.n_gamma, start, stop, FIRST_SPAN[k], FIRST_SPAN[k + 1]),
                *arrays,
            )
        return arrays

    def _mix(
        self, q: FloatArray, rows: slice, mixture: _Mixture | None, weights: FloatArray
    ) -> tuple[Any, ...]:
        """Return the arrays that `with_frailty` fills; without weights, only the values."""
        n, n_spans, code = len(weights), q.shape[1], self.cells.code[rows]
        out = np.zeros(len(q)), np.zeros((n, n_spans)), np.zeros((n, n_spans, n_spans))
        if mixture is None:
            kernels.without_frailty(q, code, *out)
            return *out, None, None
        more = np.zeros((n, 8, len(mixture.moves))), np.zeros((4, 4 * len(mixture.mass)))
        kernels.with_frailty(q, code, *mixture[:3], weights, *out, *more)
        return *out, *more

    def _scores(
        self, theta: FloatArray, rows: slice, mixture: _Mixture | None
    ) -> tuple[FloatArray, FloatArray]:
        q, gradients, _, _ = self._integrals(theta, rows, derive=True)
        weightless, scores = np.zeros(len(q)), np.zeros((len(q), len(theta)))
        values, slope, bend, cross, _ = self._mix(q, rows, mixture, weightless)
        unused = np.zeros((len(theta), len(theta)))
        kernels.accumulate(gradients, slope, bend, weightless, self.offsets, scores, unused)
        if mixture is not None:
            scores[:, self.offsets[-1] :] = cross[:, 7]
        return values, scores

    def _evaluate(
        self, theta: FloatArray, rows: slice, mixture: _Mixture | None, weights: FloatArray
    ) -> tuple[Any, ...]:
        """Return values, scores, the Hessian's upper triangle and the gradient in the points."""
        w = np.array(weights[rows], dtype=float)
        q, gradients, second, shares = self._integrals(theta, rows, derive=True)
        values, slope, bend, cross, table = self._mix(q, rows, mixture, w)
        scores, hessian = np.zeros((len(q), len(theta))), np.zeros((len(theta), len(theta)))
        kernels.accumulate(gradients, slope, bend, w, self.offsets, scores, hessian)
        weighted, end = slope * w[:, None], self.offsets[-1]
        rates, in_alpha = weighted / np.maximum(q, 1e-280), w @ (slope * second)
        if mixture is not None:
            scores[:, end:] = cross[:, 7]
            cross = cross[:, : q.shape[1]] * w[:, None, None]
            cross -= weighted[:, :, None] * scores[:, None, end:]
        for k, hazard in enumerate(self.hazards):
            own, spans = slice(*self.offsets[k : k + 2]), slice(*FIRST_SPAN[k : k + 2])
            hessian[own, own] += _curvature_of_integrals(
                hazard.take(rows), spans, scores[:, own], w, rates, shares
            )
            if hazard.n_alpha:
                hessian[own.start, own.start] += in_alpha[spans].sum()
            if mixture is not None:
                part = gradients[:, spans, : hazard.size]
                hessian[own, end:] = np.tensordot(part, cross[:, spans], ((0, 1), (0, 1)))
        if mixture is None:
            return values, scores, hessian, 0.0
        table = table.reshape(4, 4, -1)
        hessian[end:, end:] = _curvature_of_points(mixture, table)
        hessian[end:, end:] -= (scores[:, end:].T * w) @ scores[:, end:]
        return values, scores, hessian, np.vstack([table[:3, 3] * mixture.mass, table[3, 3]])


def _totals(parts: list[tuple[Any, ...]]) -> list[Any]:
    return [sum(column) for column in zip(*parts, strict=True)]


def _curvature_of_integrals(
    hazard: Hazard,
    spans: slice,
    scores: FloatArray,
    weights: FloatArray,
    rates: FloatArray,
    shares: FloatArray,
) -> FloatArray:
    """Return the upper triangle of ``sum dl/dq d2q`` for one hazard, but for ``alpha``'s own term.

    ``rates`` is ``dl/dq`` times the weights.
    """
    total = np.zeros((hazard.size, hazard.size))
    n_base, n_z = hazard.n_alpha + hazard.n_gamma, hazard.z.shape[2]
    constant, varying = slice(n_base, hazard.size - n_z), slice(hazard.size - n_z, None)
    total[constant] = (hazard.x.T * weights) @ scores
    total[:, constant] = total[constant].T
    if hazard.n_gamma:
        total[:n_base, :n_base] = np.diag(weights @ scores[:, :n_base])
    if n_z:
        room = hazard.z.size // n_z
        arrays = np.empty((n_z, room)), np.empty((2, room)), np.empty(room, np.intp)
        count = kernels.pull_pieces(hazard.z, rates, shares, spans.start, spans.stop, *arrays)
        z, (pull, tilt), piece = (array[..., :count] for array in arrays)
        pulled = z * pull
        total[varying, varying] = pulled @ z.T
        if hazard.n_alpha:
            total[0, varying] = z @ tilt
        elif hazard.n_gamma:
            total[:n_base, varying] = np.transpose([np.bincount(piece, v, n_base) for v in pulled])
    return total


def _curvature_of_points(mixture: _Mixture, table: FloatArray) -> FloatArray:
    """Return ``sum (d2P) / P`` in the frailty parameters, as if the points were linear in them."""
    logs, masses = mixture.jacobian[:, :3], mixture.jacobian[:, 3]
    pulled = np.einsum("kcs,acs->aks", table[:3, :3] * mixture.mass, logs)
    mixed = np.einsum("ks,aks->as", table[:3, 3], logs) @ masses.T
    return np.tensordot(pulled, logs, ((1, 2), (1, 2))) + mixed + mixed.T


class BMPHSample(Sample):
    """The couples' data, with the log-likelihood in the natural parameters.

    Attributes
    ----------
    working : Likelihood
        The same in the working parameters, with derivatives.
    distinct, copies : Likelihood, ndarray
        The distinct couples, where merging them pays, and each couple's position among them.
    """

    def __init__(self, working: Likelihood, durations: Durations) -> None:
        self.working, self.durations, self.n_units = working, durations, working.n_units
        self.distinct = working
        self.copies: IntArray = np.arange(self.n_units)
        if working.frailty.names:
            cells = working.cells
            rows, copies = distinct_rows(working.hazards, cells.start, cells.stop, cells.code)
            if len(rows) < 0.9 * self.n_units:
                self.distinct, self.copies = working.take(rows), copies

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        working = to_working(self.working.hazards, self.working.frailty, theta)
        return self.distinct.suited_to(working).log_likelihood(working)[self.copies]

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        stops = self.working.cells.of_hazard
        return {
            f"hazard {k}": hazard.moments(reduce(np.maximum, stops(k)[1].T), weights)
            for k, hazard in enumerate(self.working.hazards)
        }


def _shift_levels(hazards: Sequence[Hazard], theta: Any, shifts: Any) -> Any:
    at = 0
    for hazard, shift in zip(hazards, shifts, strict=True):
        levels = at + hazard.levels
        theta[levels] += shift * (theta[levels].real != NO_HAZARD)
        at += hazard.size
    return theta


def to_working(hazards: Sequence[Hazard], frailty: Frailty, theta: FloatArray) -> FloatArray:
    """Return the working parameters of the whole model."""
    end = len(theta) - len(frailty.names)
    working = frailty.to_working(theta[end:])
    return _shift_levels(hazards, np.append(theta[:end], working), -frailty.mean_log(working))


def to_natural(hazards: Sequence[Hazard], frailty: Frailty, working: Any) -> Any:
    """Return the natural parameters of the whole model, in which log frailties have mean zero."""
    end = len(working) - len(frailty.names)
    theta = np.append(working[:end], frailty.to_natural(working[end:]))
    return _shift_levels(hazards, theta, frailty.mean_log(working[end:]))
