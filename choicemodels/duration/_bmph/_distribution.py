"""The distribution of the two durations under mixed proportional hazards, given entry.

    S(t1, t2) = E_v exp(-v_1 H_1(t1) - v_2 H_2(t2) - v_3 H_3(max(t1, t2)))

is Lemma 1 of An, Christensen and Datta Gupta (2004). With entry it is divided by its value there.
A spillover changes nothing before the first exit; after it, the likelihood's paths give ``S``.
"""

import numpy as np

from choicemodels.duration._bmph._hazards import COUPLE, Hazard, MixedHazards, last_interval
from choicemodels.duration._bmph._likelihood import Likelihood
from choicemodels.duration._distribution import PairDistribution
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# The rounds of rejection sampling for the frailties of couples who last until entry.
_MAX_ROUNDS = 200
_PATH_BATCH = 20_000


class IntegratedHazard:
    """A hazard at given parameters and a frailty of one, integrated from a start on its clock.

    Its methods take and return logs of *waits* since that start.
    """

    def __init__(self, hazard: Hazard, theta: FloatArray, from_entry: bool = True) -> None:
        values = hazard.split(theta)
        self.baseline = hazard.baseline
        self.values = values.baseline
        origin = np.zeros((1, 1)) if hazard.origin is None else hazard.origin[:, None]
        start = origin if from_entry else 0 * origin
        breaks = np.broadcast_to(
            self.baseline.breaks[:-1], (len(origin), *self.baseline.breaks[1:].shape)
        )
        jumps = np.sort(np.hstack([origin + hazard.ends[:-1], breaks]))
        if hazard.origin is None:
            jumps = np.unique(jumps)[None]
        # The stretches in which nothing jumps, for all couples alike or for each.
        stops = np.hstack([np.maximum(jumps, start), np.full(origin.shape, np.inf)])
        self.piece = last_interval(self.baseline.breaks, stops)
        period = last_interval(hazard.ends, stops - origin)
        varying = np.take_along_axis(hazard.z @ values.varying, period, axis=1)
        self.index = (hazard.x @ values.constant)[:, None] + varying
        with np.errstate(divide="ignore"):
            self.log_start = np.log(start)
            self.edges = np.log(np.hstack([start, stops]))
        whole = self._growth(self.index, self.piece, self.edges[:, :-1], self.edges[:, 1:])[:, :-1]
        self.before = np.hstack([np.zeros((len(whole), 1)), np.cumsum(whole, axis=1)])

    def _growth(
        self, index: FloatArray, piece: IntArray, low: FloatArray, high: FloatArray
    ) -> FloatArray:
        with np.errstate(all="ignore"):
            log = index + self.baseline.log_growth(self.values, piece, low, high)
            return np.where(low < high, np.exp(np.minimum(log, 300.0)), 0.0)

    def _in_stretch(self, stretch: IntArray) -> list[np.ndarray]:
        """Return the index, the piece, the start and the integral so far of some stretches."""
        arrays = (self.index, self.piece, self.edges[:, :-1], self.before)
        if self.index.shape[1] == 1:
            return list(arrays)
        return [np.take_along_axis(array, stretch, axis=1) for array in arrays]

    def _locate(self, log_wait: FloatArray) -> tuple[FloatArray, list[np.ndarray]]:
        at = log_wait
        if np.isfinite(self.log_start).any():
            at = np.logaddexp(self.log_start, log_wait)
        if len(self.edges) == 1:
            return at, self._in_stretch(np.searchsorted(self.edges[0, 1:-1], at))
        stretch = np.zeros(at.shape, int)
        for edge in self.edges.T[1:-1]:
            stretch += edge[:, None] < at
        return at, self._in_stretch(stretch)

    def value(self, log_wait: FloatArray) -> FloatArray:
        """Return ``H`` at log waits of shape (n, m)."""
        at, (index, piece, low, before) = self._locate(log_wait)
        return before + self._growth(index, piece, low, at)

    def slope(self, log_wait: FloatArray) -> FloatArray:
        """Return the derivative of `value`."""
        at, (index, piece, _, _) = self._locate(log_wait)
        log = index + self.baseline.log_rate(self.values, piece, at) + log_wait
        return np.exp(np.minimum(log, 300.0))

    def inverse(self, value: FloatArray) -> FloatArray:
        """Return the log waits at which ``H`` reaches positive values of shape (n, m)."""
        stretch = np.zeros(value.shape, int)
        for reached in self.before.T[1:]:
            stretch += reached[:, None] < value
        index, piece, low, before = self._in_stretch(stretch)
        with np.errstate(all="ignore"):
            at = self.baseline.advance(self.values, piece, low, np.log(value - before) - index)
        return self._log_wait(at)

    def _log_wait(self, at: FloatArray) -> FloatArray:
        with np.errstate(invalid="ignore"):
            # A wait is at least what the clock can show.
            return at + np.log(-np.expm1(np.fmin(self.log_start - at, -1e-15)))

    def landmarks(self) -> FloatArray:
        """Return the log waits at which the hazard jumps or dies out, for all couples or each."""
        smooth = np.log(self.baseline.landmarks(self.values))
        return np.hstack(
            [self._log_wait(self.edges[:, 1:-1]), np.tile(smooth, (len(self.edges), 1))]
        )


class BMPHDistribution(PairDistribution):
    """``T1 = min(Y1, Y3)`` and ``T2 = min(Y2, Y3)``, with the ``Y`` independent given frailties.

    An ``effort`` below one makes the survivor function quicker, and right to about four digits.
    """

    def __init__(self, model: MixedHazards, theta: FloatArray, effort: float = 1.0) -> None:
        self.effort = effort
        self.model = model
        self.frailty = model.frailty
        self.n = model.n_couples
        self.theta = model.to_working(theta)
        self.working = self.theta[model.frailty_block]
        self.curves = self._curves(slice(None))
        self.origin = np.column_stack([h.clock(np.zeros(self.n)) for h in model.hazards[:COUPLE]])
        self.entry = self.origin if model.has_entry else None
        self.horizon = self._horizon()

        # What each hazard has added up to by entry, which has selected the frailties.
        self.at_entry = np.zeros((self.n, 3))
        if model.has_entry and self.frailty.names:
            for k, (hazard, block) in enumerate(zip(model.hazards, model.blocks, strict=True)):
                curve = IntegratedHazard(hazard, self.theta[block], from_entry=False)
                self.at_entry[:, k] = curve.value(_log(hazard.clock(np.zeros(self.n)))[:, None])[
                    :, 0
                ]
        self.reach = float(self.at_entry.sum(axis=1).max())

    def _horizon(self) -> FloatArray:
        horizon = np.full((self.n, 2), np.inf)
        for hazard in self.model.hazards:
            if hazard.z.shape[2]:
                horizon = np.minimum(horizon, self.origin + hazard.ends[-1])
            if len(hazard.baseline.breaks):
                horizon = np.minimum(horizon, hazard.baseline.breaks[-1])
        return horizon

    def _curves(self, rows: IntArray | slice) -> list[IntegratedHazard]:
        pairs = zip(self.model.hazards, self.model.blocks, strict=True)
        return [IntegratedHazard(hazard.take(rows), self.theta[block]) for hazard, block in pairs]

    def _points(self, hazards: tuple[int, ...], effort: float = 1.0) -> FloatArray:
        if self.reach:
            hazards = (0, 1, 2)
        return self.frailty.marginal_points(self.working, hazards, effort, self.reach)

    def _log_entering(self, points: FloatArray) -> FloatArray:
        """Return each couple's log chance of lasting until entry, as far as frailty matters."""
        if not self.reach:
            return np.zeros(self.n)
        return self.frailty.laplace(self.working, self.at_entry, points)[:, 3]

    def survivor(self, time_1: FloatArray, time_2: FloatArray) -> FloatArray:
        wait_1 = np.maximum(time_1 - self.origin[:, :1], 0.0)
        wait_2 = np.maximum(time_2 - self.origin[:, 1:], 0.0)
        if self.theta[self.model.spillovers].any():
            return self._survivor_by_paths(wait_1, wait_2)
        waits = (wait_1, wait_2, np.maximum(wait_1, wait_2))
        grown = [
            curve.value(_log(wait)) if wait.any() else np.zeros(wait.shape)
            for curve, wait in zip(self.curves, waits, strict=False)
        ]
        if not self.frailty.names:
            return np.exp(-sum(grown))
        values = np.ones(wait_1.shape)
        # A marginal survivor needs one dimension of integration less.
        for which, hazards in (
            ((wait_1 > 0) & (wait_2 > 0), (0, 1, 2)),
            ((wait_1 == 0) & (wait_2 > 0), (1, 2)),
            ((wait_1 > 0) & (wait_2 == 0), (0, 2)),
        ):
            if which.any():
                rows = np.nonzero(which)[0]
                total = self.at_entry[rows]
                total[:, : len(grown)] += np.column_stack([part[which] for part in grown])
                points = self._points(hazards, self.effort)
                lasting = self.frailty.laplace(self.working, total, points)[:, 3]
                values[which] = np.exp(lasting - self._log_entering(points)[rows])
        return np.minimum(values, 1.0)

    def _survivor_by_paths(self, wait_1: FloatArray, wait_2: FloatArray) -> FloatArray:
        """Return the survivor function as the likelihood of two censored spells."""
        values = np.ones(wait_1.shape)
        rows, columns = np.nonzero((wait_1 > 0) | (wait_2 > 0))
        for start in range(0, len(rows), _PATH_BATCH):
            batch = rows[start : start + _PATH_BATCH], columns[start : start + _PATH_BATCH]
            lower = np.column_stack([wait_1[batch], wait_2[batch]])
            censored = Likelihood(self.model.take(batch[0]), lower, np.full(lower.shape, np.inf))
            censored = censored.suited_to(self.theta, self.effort)
            values[batch] = np.exp(censored.log_likelihood(self.theta))
        return np.minimum(values, 1.0)

    def order(self) -> FloatArray:
        # Who is first is much smoother in the frailties than the likelihood is.
        points = self._points((0, 1, 2), effort=0.4)
        entering = self._log_entering(points)
        rows, copies = self.model.distinct()

        def shares(start: int, stop: int) -> FloatArray:
            return self._first_to_end(rows[start:stop], points, entering[rows[start:stop]])

        return np.vstack(map_chunks(shares, len(rows), 128))[copies][:, [0, COUPLE, 1]]

    def _first_to_end(self, rows: IntArray, points: FloatArray, entering: FloatArray) -> FloatArray:
        """Return the probability that each latent duration is the shortest, if any ends.

        It is the integral of ``E[v_k h_k exp(-v'H)]`` over time, on panels within which no
        covariate jumps and no integrated hazard that matters grows by more than a set factor.
        """
        curves = self._curves(rows)
        logs = points[:3, points[3] > 1e-6 * points[3].max()]
        low = -3.5 - logs.max()
        high = min(max(3.5 - logs.min(), 5 + np.log1p(self.reach) * (self.reach > 0)), 200.0)
        levels = np.append(low - np.array([12.0, 7.0, 3.0]), np.arange(low, high + 1.4, 1.4))
        marks = [curve.inverse(np.tile(np.exp(levels), (len(rows), 1))) for curve in curves]
        jumps = [np.broadcast_to(j := c.landmarks(), (len(rows), j.shape[1])) for c in curves]
        if not self.model.has_entry:
            jumps = [np.unique(np.hstack(jumps), axis=1)]
        edges = np.hstack([*marks, *jumps])
        first = np.min([mark[:, 0] for mark in marks], axis=0)
        last = np.min([mark[:, -1] for mark in marks], axis=0)
        last = np.minimum(last, np.where(edges < np.inf, edges, -np.inf).max(axis=1))
        edges = np.sort(np.clip(edges, np.minimum(first, last - 20)[:, None], last[:, None]))

        half = np.diff(edges)[:, :, None] / 2
        at = (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(rows), -1)
        weight = (half * _WEIGHTS).reshape(at.shape)
        total, slope, log_means = np.zeros((3, *at.shape, 3))
        for k, curve in enumerate(curves):
            total[..., k] = curve.value(at)
            slope[..., k] = curve.slope(at)
        total += self.at_entry[rows, None]
        used = weight > 0
        log_means[used] = self.frailty.laplace(self.working, total[used], points)[:, :3]
        means = np.exp(np.minimum(log_means - entering[:, None, None], 100.0))
        shares = np.einsum("it,itk,itk->ik", weight, slope, means)
        return shares / shares.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        logs = self._draw_frailties(rng)
        needed = rng.standard_exponential((3, self.n)) * np.exp(np.minimum(-logs, 300.0))
        latent = np.full((self.n, 3), np.inf)
        for k, curve in enumerate(self.curves):
            latent[:, k] = curve.inverse(needed[k][:, None])[:, 0]
        first = latent.min(axis=1)
        for k, spillover in enumerate(self.theta[self.model.spillovers]):
            # What is left of the integrated hazard at the other's exit is used up at a new pace.
            spent = self.curves[k].value(np.minimum(first, 600.0)[:, None])[:, 0]
            left = np.maximum(needed[k] - spent, 0.0) * np.exp(min(-spillover, 300.0))
            sooner = self.curves[k].inverse((spent + left)[:, None])[:, 0]
            latent[:, k] = np.where(
                latent[:, k] > first, np.maximum(sooner, first + 1e-9), latent[:, k]
            )
        with np.errstate(over="ignore"):
            return self.origin + np.exp(np.minimum(latent[:, :COUPLE], latent[:, COUPLE:]))

    def _draw_frailties(self, rng: np.random.Generator) -> FloatArray:
        """Draw the log frailties of couples who last until entry, with shape (3, n)."""
        logs = self.frailty.draw(self.working, self.n, rng)
        rows = np.arange(self.n if self.reach else 0)
        for _ in range(_MAX_ROUNDS if self.reach else 0):
            by_entry = (np.exp(logs[:, rows]).T * self.at_entry[rows]).sum(axis=1)
            rows = rows[rng.standard_exponential(len(rows)) < by_entry]
            if not len(rows):
                break
            logs[:, rows] = self.frailty.draw(self.working, len(rows), rng)
        if len(rows):
            # Hardly anyone lasts until such an entry, so these come from the quadrature's points.
            points = self._points((0, 1, 2))
            for row in rows:
                log_mass = _log(points[3]) - self.at_entry[row] @ np.exp(points[:3])
                logs[:, row] = points[:3, np.argmax(log_mass + rng.gumbel(size=len(log_mass)))]
        return logs


def _log(values: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.log(values)
