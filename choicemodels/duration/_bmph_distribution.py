"""The distribution of the two durations under mixed proportional hazards."""

from collections.abc import Sequence

import numpy as np

from choicemodels.duration import _bmph_kernels as kernels
from choicemodels.duration._base import PairDistribution
from choicemodels.duration._bmph_frailty import Frailty
from choicemodels.duration._bmph_hazards import Hazard, IntegratedHazard
from choicemodels.duration._bmph_sample import as_frailties, distinct_rows, to_working
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class BMPHDistribution(PairDistribution):
    """``T1 = min(Y1, Y3)`` and ``T2 = min(Y2, Y3)``, with the ``Y`` independent given frailties."""

    def __init__(
        self, hazards: Sequence[Hazard], frailty: Frailty, theta: FloatArray, horizon: float
    ) -> None:
        self.hazards, self.frailty, self.horizon = hazards, frailty, horizon
        self.n = len(hazards[0].x)
        cuts = np.cumsum([hazard.size for hazard in hazards])
        *self.thetas, self.working = np.split(to_working(hazards, frailty, theta), cuts)
        self.curves = self._curves(slice(None))

    def _curves(self, rows: IntArray | slice) -> list[IntegratedHazard]:
        pairs = zip(self.hazards, self.thetas, strict=True)
        return [IntegratedHazard(hazard.take(rows), theta) for hazard, theta in pairs]

    def survivor(self, time_1: FloatArray, time_2: FloatArray) -> FloatArray:
        total = np.zeros((*time_1.shape, 3))
        with np.errstate(divide="ignore"):
            times = np.log([time_1, time_2, np.maximum(time_1, time_2)])
        for k, curve in enumerate(self.curves):
            total[..., k] = curve.value_and_slope(times[k])[0]
        if not self.frailty.names:
            return np.exp(-total.sum(axis=-1))
        # A marginal survivor needs one dimension of integration less.
        values = np.empty(time_1.shape)
        for which, hazards in (
            ((time_1 > 0) & (time_2 > 0), (0, 1, 2)),
            (time_1 == 0, (1, 2)),
            (time_2 == 0, (0, 2)),
        ):
            if which.any():
                points = self.frailty.marginal_points(self.working, hazards)
                values[which] = _laplace(total[which], points)[:, 3]
        return np.minimum(values, 1.0)

    def order(self) -> FloatArray:
        # Who is first is much smoother in the frailties than the likelihood is.
        points = self.frailty.marginal_points(self.working, (0, 1, 2), effort=0.4)
        rows, copies = distinct_rows(self.hazards)
        parts = map_chunks(lambda a, b: self._first_to_end(rows[a:b], points), len(rows), 128)
        return np.vstack(parts)[copies][:, [0, 2, 1]]

    def _first_to_end(self, rows: IntArray, points: FloatArray) -> FloatArray:
        """Return the probability that each latent duration is the shortest.

        It is the integral of ``E[v_k h_k exp(-v'H)]`` over time, on panels within which no
        covariate jumps and no integrated hazard that matters grows by more than a set factor.
        """
        curves, logs = self._curves(rows), points[:3, points[3] > 1e-6 * points[3].max()]
        low, high = -3.5 - logs.max(), min(3.5 - logs.min(), 200.0)
        levels = np.append(low - np.array([12.0, 7.0, 3.0]), np.arange(low, high + 1.4, 1.4))
        marks = [curve.inverse(np.tile(np.exp(levels), (len(rows), 1))) for curve in curves]
        first, last = (np.min([m[:, j] for m in marks], axis=0)[:, None] for j in (0, -1))
        jumps = np.unique(np.concatenate([curve.edges[1:-1] for curve in curves]))
        edges = np.sort(np.clip(np.hstack([*marks, np.tile(jumps, (len(rows), 1))]), first, last))
        half = np.diff(edges)[:, :, None] / 2
        at = (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(rows), -1)
        weight = (half * _WEIGHTS).reshape(at.shape)
        total, slope = np.zeros((2, *at.shape, 3))
        for k, curve in enumerate(curves):
            total[..., k], slope[..., k] = curve.value_and_slope(at)
        means = np.zeros(total.shape)
        means[weight > 0] = _laplace(total[weight > 0], points)[:, :3]
        shares = np.einsum("it,itk,itk->ik", weight, slope, means)
        return shares / shares.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        logs = self.frailty.draw(self.working, self.n, rng)
        needed = rng.standard_exponential((3, self.n)) * np.exp(np.minimum(-logs, 300.0))
        latent = np.full((self.n, 3), np.inf)
        for k, curve in enumerate(self.curves):
            latent[:, k] = curve.inverse(needed[k][:, None])[:, 0]
        with np.errstate(over="ignore"):
            return np.exp(np.minimum(latent[:, :2], latent[:, 2:]))


def _laplace(hazards: FloatArray, points: FloatArray) -> FloatArray:
    """Return ``E v_k exp(-v'H)`` for each ``k`` and then ``E exp(-v'H)``, for each row ``H``."""
    if points.shape[1] == 1:
        return np.broadcast_to(np.exp(-hazards @ np.ones((3, 1))), (len(hazards), 4))
    v, mass = as_frailties(points)
    out = np.empty((len(hazards), 4))
    size = max(2**20 // len(mass), 1)
    map_chunks(lambda a, b: kernels.laplace(hazards[a:b], v, mass, out[a:b]), len(out), size)
    return out
