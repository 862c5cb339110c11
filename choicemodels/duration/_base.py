"""What the models of paired durations share: reading ``y``, predicting and simulating."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import StructuralEstimator, _frames, estimator
from choicemodels.core._checks import check_number
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._state import Layout
from choicemodels.duration import _outcomes
from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._types import FloatArray


class PairDistribution:
    """The distribution of two durations for each of ``n`` couples, which a model supplies."""

    n: int
    horizon: float = np.inf
    """The time beyond which the model only extrapolates, and at which `simulate` censors."""

    def survivor(self, time_1: FloatArray, time_2: FloatArray) -> FloatArray:
        """Return ``P(T1 > time_1, T2 > time_2)`` for finite times >= 0, all of shape (n, m)."""
        raise NotImplementedError

    def order(self) -> FloatArray:
        """Return ``P(T1 < T2)``, ``P(T1 = T2)`` and ``P(T1 > T2)``, with shape (n, 3)."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Return exact and uncensored times, with shape (n, 2)."""
        raise NotImplementedError

    def medians(self) -> FloatArray:
        """Return each spouse's median time, with shape (n, 2); infinite if there is none."""
        own = np.eye(2)

        def excess(log_time: FloatArray) -> FloatArray:
            times = np.exp(log_time)
            alive = np.clip(self.survivor(times * own[0], times * own[1]), 1e-300, 1 - 1e-16)
            return np.log(np.log(alive) / np.log(0.5))

        # The log integrated hazard is nearly linear in log time: bracket, then false position.
        low, high = np.full((self.n, 2), -1.0), np.full((self.n, 2), 1.0)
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
        below, above = np.where(found, below, -1.0), np.where(found, above, 1.0)
        side = np.zeros((self.n, 2))
        for _ in range(100):
            point = low + (high - low) * below / np.minimum(below - above, -1e-300)
            value = excess(point)
            if ((np.abs(value) < 1e-10) | (high - low < 1e-10) | ~found).all():
                break
            up = value < 0
            damp = np.where(side == np.sign(value), 0.5, 1.0)  # the Illinois rule
            low, below = np.where(up, point, low), np.where(up, value, damp * below)
            high, above = np.where(up, high, point), np.where(up, damp * above, value)
            side = np.sign(value)
        return np.where(found, np.exp(point), limit)


@dataclass
class DurationLayout(Layout):
    """How the durations were recorded, and the ends of a piecewise baseline's intervals."""

    recording: str = "times"
    breaks: FloatArray = field(default_factory=lambda: np.zeros(0))


@estimator
class PairedDurationEstimator(StructuralEstimator):
    """The base class of the models of two durations.

    A subclass writes ``_distribution`` besides the usual hooks, reads ``y`` with ``_durations``,
    and calls ``super()`` in ``_check_arguments``, ``_learn_layout`` and ``_on_params``.
    """

    _layout_type = DurationLayout
    _layout: DurationLayout = field(init=False)

    interval: float | None = None

    _own_threads = True

    def _distribution(self, X: pd.DataFrame) -> PairDistribution:
        """Return the distribution of the durations of each row, at ``params_``."""
        raise NotImplementedError

    def _censors_at_first(self) -> bool:
        """Return whether the likelihood stops following a couple when one spell ends."""
        return False

    def _as_simulated(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of ``X`` with any values that `simulate` had to supply."""
        return X.copy()

    def _durations(self, y: pd.DataFrame) -> Durations:
        """Return the bounds on the times that the likelihood uses."""
        durations = _outcomes.read_durations(y, self.interval)
        return durations.censored_at_first() if self._censors_at_first() else durations

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("interval", self.interval, above=0, optional=True)

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        durations = _outcomes.read_durations(y, self.interval)
        durations.require_events()
        _outcomes.check_recording(y, durations, self.interval)
        self._layout.recording = _outcomes.recording(y, durations)

    def _score_kind(self) -> str:
        recorded = self._layout.recording
        return _outcomes.score_kind(self.interval, recorded, self._censors_at_first())

    def _censoring_argument(self, X: pd.DataFrame, y: pd.DataFrame) -> str | None:
        return None if _outcomes.read_durations(y, self.interval).event.all() else "censoring"

    def _on_params(self) -> None:
        self.classes_ = np.array(["first", "joint", "second"], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def predict(self, X: Any) -> FloatArray:
        """Return each spouse's median time, in continuous time even if ``interval`` is set.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.

        Returns
        -------
        ndarray of shape (n_couples, 2)
        """
        return self._distribution(self._read_X(X)).medians()

    def predict_proba(self, X: Any) -> FloatArray:
        """Return the probabilities of who retires first, in continuous time.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.

        Returns
        -------
        ndarray of shape (n_couples, 3)
            In the order of ``classes_``: spouse 1 retires "first", retirement is "joint", or
            spouse 1 retires "second".
        """
        return self._distribution(self._read_X(X)).order()

    def tie_probability(self, X: Any) -> FloatArray:
        """Return the probability that both spells end at the same instant.

        Ties that come only from grouping the times do not count.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.

        Returns
        -------
        ndarray of shape (n_couples,)
        """
        return self.predict_proba(X)[:, 1]

    def joint_survival(self, X: Any, time_1: Any, time_2: Any) -> FloatArray:
        """Return the joint survivor function, ``P(T1 > time_1, T2 > time_2)``.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.
        time_1, time_2 : float, or array of shape (n_times,) or (n_couples, n_times)
            They are broadcast against each other.

        Returns
        -------
        ndarray of shape (n_couples,) for two numbers, else (n_couples, n_times)
        """
        frame = self._read_X(X)
        first, second = _read_times(len(frame), time_1=time_1, time_2=time_2)
        values = self._distribution(frame).survivor(first, second)
        return values if np.ndim(time_1) or np.ndim(time_2) else values[:, 0]

    def marginal_survival(self, X: Any, times: Any) -> FloatArray:
        """Return each spouse's survivor function, ``P(T1 > t)`` and ``P(T2 > t)``.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.
        times : float, or array of shape (n_times,) or (n_couples, n_times)
            Where to evaluate them.

        Returns
        -------
        ndarray of shape (n_couples, 2) for a number, else (n_couples, n_times, 2)
        """
        frame = self._read_X(X)
        (at,) = _read_times(len(frame), times=times)
        survivor, zero = self._distribution(frame).survivor, np.zeros(at.shape)
        values = np.stack([survivor(at, zero), survivor(zero, at)], axis=-1)
        return values if np.ndim(times) else values[:, 0]

    def simulate(
        self, X: Any, *, random_state: Any = None, censoring: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw each couple's durations, rounded up to multiples of ``interval`` if that is set.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.
        random_state : int or Generator, optional
            The seed.
        censoring : float, or array of shape (n_couples,) or (n_couples, 2), optional
            When observation stops: for all, for each couple, or for each spouse. With
            ``interval``, it stops at the end of the last whole period.

        Returns
        -------
        X : pandas.DataFrame
            The covariates.
        y : pandas.DataFrame
            The columns ``time_1``, ``time_2``, ``event_1`` and ``event_2``.
        """
        frame = self._read_X(X)
        if isinstance(censoring, pd.Series | pd.DataFrame):
            _frames.check_aligned(X, censoring, "censoring")
        limits = _read_censoring(censoring, len(frame))
        distribution = self._distribution(frame)
        times = distribution.draw(simulation_generator(random_state))
        limits = np.minimum(limits, distribution.horizon)
        y = _outcomes.record_times(times, limits, self.interval, frame.index)
        return self._as_simulated(frame), y


def _as_times(name: str, value: Any, *, finite: bool) -> FloatArray:
    try:
        times = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers.") from error
    if (bad := ~(times >= 0) | (finite & np.isinf(times))).any():
        raise ValueError(
            f"{name} must be {'finite and ' * finite}not negative, but has {times[bad][0]:g}."
        )
    return times


def _read_times(n: int, **given: Any) -> list[FloatArray]:
    arrays = [_as_times(name, value, finite=True) for name, value in given.items()]
    try:
        shape = (n, np.broadcast_shapes((1,), *(times.shape for times in arrays))[-1])
        return [np.broadcast_to(times, shape).copy() for times in arrays]
    except ValueError as error:
        raise ValueError(
            f"{' and '.join(given)} must be numbers, or have shape (n_times,) or ({n}, n_times), "
            f"not {' and '.join(str(times.shape) for times in arrays)}."
        ) from error


def _read_censoring(censoring: Any, n: int) -> FloatArray:
    limits = _as_times("censoring", np.inf if censoring is None else censoring, finite=False)
    if limits.shape not in ((), (n,), (n, 1), (n, 2)):
        raise ValueError(
            f"censoring must be a number, or have shape ({n},) or ({n}, 2), not {limits.shape}."
        )
    return np.broadcast_to(limits[:, None] if limits.ndim == 1 else limits, (n, 2))
