"""What a model of paired durations must be able to predict."""

from abc import ABC, abstractmethod

import numpy as np

from choicemodels.numerics._types import FloatArray


class PairDistribution(ABC):
    """The distribution of two durations for each of ``n`` couples, given that both reach entry.

    Each spouse's time is on their own clock. A time before entry is outlasted for certain.

    Attributes
    ----------
    entry : ndarray of shape (n, 2), or None
        Each spouse's time when the couple is first seen; None if that is time zero.
    horizon : float or ndarray of shape (n, 2)
        The time beyond which the model only extrapolates, and at which `simulate` censors.
    """

    n: int
    entry: FloatArray | None = None
    horizon: float | FloatArray = np.inf

    @abstractmethod
    def survivor(self, time_1: FloatArray, time_2: FloatArray) -> FloatArray:
        """Return ``P(T1 > time_1, T2 > time_2)`` for finite times >= 0, all of shape (n, m)."""

    @abstractmethod
    def order(self) -> FloatArray:
        """Return the chances that spell 1 ends first, with spell 2, and second; shape (n, 3)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Return exact and uncensored times, with shape (n, 2)."""

    def marginal(self, k: int, times: FloatArray) -> FloatArray:
        """Return the chance that spell ``k``, 0 or 1, outlasts times of shape (n, m)."""
        zero = np.zeros(times.shape)
        return self.survivor(zero, times) if k else self.survivor(times, zero)

    def medians(self) -> FloatArray:
        """Return each spouse's median time, with shape (n, 2); infinite if there is none."""
        own = np.eye(2)
        entry = 0.0 if self.entry is None else self.entry

        def excess(log_wait: FloatArray) -> FloatArray:
            times = entry + np.exp(log_wait)
            alive = np.clip(self.survivor(times * own[0], times * own[1]), 1e-300, 1 - 1e-16)
            return np.log(np.log(alive) / np.log(0.5))

        # The log integrated hazard is nearly linear in log time: bracket, then false position.
        low = np.full((self.n, 2), -1.0)
        high = np.full((self.n, 2), 1.0)
        below, above = excess(low), excess(high)
        for step in 2.0 ** np.arange(8):
            down, up = below > 0, above < 0
            if not (down | up).any():
                break
            point = np.where(down, low - step, high + step)
            value = excess(point)
            low, high = np.select([down, up], [[point, low], [high, point]], [low, high])
            below, above = np.select([down, up], [[value, below], [above, value]], [below, above])
        found = (below <= 0) & (above >= 0)
        limit = np.where(above < 0, np.inf, 0.0)
        below = np.where(found, below, -1.0)
        above = np.where(found, above, 1.0)
        side = np.zeros((self.n, 2))
        for _ in range(100):
            point = low + (high - low) * below / np.minimum(below - above, -1e-300)
            value = excess(point)
            if ((np.abs(value) < 1e-10) | (high - low < 1e-10) | ~found).all():
                break
            up = value < 0
            damp = np.where(side == np.sign(value), 0.5, 1.0)  # the Illinois rule
            low = np.where(up, point, low)
            high = np.where(up, high, point)
            below = np.where(up, value, damp * below)
            above = np.where(up, damp * above, value)
            side = np.sign(value)
        return entry + np.where(found, np.exp(point), limit)
