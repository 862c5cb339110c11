"""What the models of paired durations share: reading ``y``, predicting and simulating."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import StructuralEstimator, _frames, estimator
from choicemodels.core._checks import check_number
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._missing import nan_where_missing
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._state import Layout
from choicemodels.duration import _outcomes, _recording
from choicemodels.duration._checks import Advice, Predictions, duration_checks
from choicemodels.duration._distribution import PairDistribution
from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._types import FloatArray, IntArray


@dataclass
class DurationLayout(Layout):
    """How the durations were recorded, and the ends of a piecewise baseline's intervals."""

    recording: str = "times"
    grouped_from_entry: bool = False
    breaks: FloatArray = field(default_factory=lambda: np.zeros(0))


@estimator
class PairedDurationEstimator(StructuralEstimator):
    """The base class of the models of two durations.

    A subclass writes ``_distribution`` besides the usual hooks, reads data with
    ``_read_durations``, and calls ``super()`` in ``_check_arguments``, ``_learn_layout`` and
    ``_on_params``.
    """

    _layout_type = DurationLayout
    _layout: DurationLayout = field(init=False)

    interval: float | None = None
    entry: str | int | Sequence[str | int] | None = None

    _roles = ("entry",)
    _own_threads = True
    _continuous_outcome = True

    # Whether ``entry`` may be a pair of columns, so that each spouse has a clock of their own.
    _own_clocks = False
    # The most couples that a check of fit reads, which keeps it short beside the fit.
    _checked_couples = 1000

    @abstractmethod
    def _distribution(self, X: pd.DataFrame) -> PairDistribution:
        """Return the distribution of the durations of each row, at ``params_`` and given entry."""

    def _history_likelihood(self, X: pd.DataFrame, durations: Durations) -> FloatArray:
        """Return each row's log-likelihood of any bounds on its times, at ``params_``."""
        bounds = np.stack([durations.lower, durations.upper], axis=2).reshape(-1, 4)
        y = pd.DataFrame(bounds, X.index, _outcomes.BOUND_COLUMNS)
        return self._make_sample(X, y).log_likelihood(self._theta)

    def _fit_checks(self, data: CheckData) -> list[FitCheck]:
        durations = data.problem.sample.durations
        model = self._predictions(data)
        return duration_checks(data, durations, model, self._advice(), self.interval)

    def _predictions(self, data: CheckData) -> Predictions:
        """Return what the checks of fit compare the data with."""
        X, y, problem = data.X, data.y, data.problem

        def scores(rows: IntArray) -> FloatArray:
            sample = self._make_sample(X.iloc[rows], y.iloc[rows])
            part = replace(problem, sample=sample, weights=problem.weights[rows], clusters=None)
            return part.scores(data.theta)[1]

        limit = max(self._checked_couples, len(X) // 50)
        return Predictions(
            lambda rows: self._distribution(X.iloc[rows]),
            lambda rows, durations: self._history_likelihood(X.iloc[rows], durations),
            scores,
            n_couples=limit,
            n_exits=limit // 2,
        )

    def _advice(self) -> Advice:
        """Name the options that usually mend each kind of misfit."""
        return Advice(
            hazard="For a hazard with jumps, compare with BMPHRegressor(baseline='piecewise').",
            ties="Check interval=, and compare with BMPHRegressor, which has a common shock.",
            near_ties="Compare with BMPHRegressor(spillover=True), in which exits interact.",
        )

    def _censors_at_first(self) -> bool:
        """Return whether the likelihood stops following a couple when one spell ends."""
        return False

    def _as_simulated(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of ``X`` with any values that `simulate` had to supply."""
        return X.copy()

    def _entry(self, X: pd.DataFrame) -> FloatArray | None:
        """Return each spouse's time at entry, with shape (n, 2); None without ``entry``."""
        columns = [self._column(X, column, "entry") for column in _frames.as_list(self.entry)]
        return _outcomes.read_entry(X, columns)

    def _recorded(self, X: pd.DataFrame, y: pd.DataFrame) -> Durations:
        """Return the bounds on the times as ``y`` has them, with entry."""
        return _outcomes.read_durations(y, self.interval, self._entry(X))

    def _read_durations(self, X: pd.DataFrame, y: pd.DataFrame) -> Durations:
        """Return the bounds on the times that the likelihood uses, with entry."""
        durations = self._recorded(X, y)
        return durations.censored_at_first() if self._censors_at_first() else durations

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("interval", self.interval, above=0, optional=True)
        count = len(_frames.as_list(self.entry))
        if self.entry is not None and not 1 <= count <= 1 + self._own_clocks:
            wanted = "one column of X, since both spouses are on one clock here"
            if self._own_clocks:
                wanted = "one column of X, or a pair with one for each spouse"
            raise ValueError(f"entry must name {wanted}, but it has {count} items.")

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        durations = self._recorded(X, y)
        durations.require_events()
        _recording.check_recording(y, durations, self.interval)
        if not self._censors_at_first():
            _recording.check_follow_up(durations)
        self._layout.recording = _outcomes.recording(y, durations)
        self._layout.grouped_from_entry = _recording.grouped_from_entry(durations, self.interval)

    def _score_kind(self) -> str:
        return _outcomes.score_kind(
            self.interval, self._layout.recording, self._censors_at_first(), self.entry is not None
        )

    def _censoring_argument(self, X: pd.DataFrame, y: pd.DataFrame) -> str | None:
        return None if _outcomes.read_durations(y, self.interval).event.all() else "censoring"

    def _on_params(self) -> None:
        self.classes_ = np.array(["first", "joint", "second"], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def predict(self, X: Any) -> FloatArray:
        """Return each spouse's median time, in continuous time even if ``interval`` is set.

        Like every prediction, it is given that both spells last until ``entry``.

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

    @nan_where_missing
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

    @nan_where_missing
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

    @nan_where_missing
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
        distribution = self._distribution(frame)
        values = np.stack([distribution.marginal(k, at) for k in range(2)], axis=-1)
        return values if np.ndim(times) else values[:, 0]

    def conditional_survival(self, X: Any, y: Any, times: Any) -> FloatArray:
        """Return each spouse's chance of outlasting ``times``, given the couple's history so far.

        Parameters
        ----------
        X : DataFrame or array
            A row for each couple.
        y : DataFrame or array
            The history, laid out as for `fit`. A spell that is still running is censored at the
            present, and one that has ended has its time.
        times : float, or array of shape (n_times,) or (n_couples, n_times)
            Where to evaluate them, on each spouse's own clock.

        Returns
        -------
        ndarray of shape (n_couples, 2) for a number, else (n_couples, n_times, 2)
            One up to the time that a spell is known to have lasted, and zero once it has ended.
            NaN for a history that is impossible under the model.
        """
        frame, outcomes = self._read_data(X, y)
        (at,) = _read_times(len(frame), times=times)
        history = self._recorded(frame, outcomes)
        values = np.empty((*at.shape, 2))
        with np.errstate(all="ignore"):
            so_far = self._history_likelihood(frame, history)
            for k in range(2):
                lower, upper = history.lower[:, [k]], history.upper[:, [k]]
                values[..., k] = at < upper
                rows, columns = np.nonzero((lower < at) & (at < upper))
                if len(rows):
                    longer = history.take(rows)
                    longer.lower[:, k] = at[rows, columns]
                    joint = self._history_likelihood(frame.iloc[rows], longer)
                    values[rows, columns, k] = np.exp(np.minimum(joint - so_far[rows], 0.0))
        values[~np.isfinite(so_far)] = np.nan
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
            ``interval``, it stops at the end of the last whole period. With ``entry``, these are
            times on the spouses' clocks, and the couples drawn are those that last until entry.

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
        entry = self._entry(frame)
        if entry is not None and (early := (limits < entry * (1 - 5e-7)).any(axis=1)).any():
            raise ValueError(
                f"censoring is before entry in {early.sum():,} couples, first at row "
                f"{_frames.show(frame.index[np.argmax(early)])}. It is a time on the spouses' "
                "clocks: add the length of the follow-up to entry."
            )
        distribution = self._distribution(frame)
        times = distribution.draw(simulation_generator(random_state))
        limits = np.minimum(limits, distribution.horizon)
        from_entry = self._layout.grouped_from_entry
        y = _outcomes.record_times(times, limits, self.interval, frame.index, entry, from_entry)
        return self._as_simulated(frame), y


def _as_times(name: str, value: Any, *, finite: bool) -> FloatArray:
    try:
        times = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers.") from error
    if (bad := ~(times >= 0) | (finite & np.isinf(times))).any():
        wanted = "finite and not negative" if finite else "not negative"
        raise ValueError(f"{name} must be {wanted}, but has {times[bad][0]:g}.")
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
