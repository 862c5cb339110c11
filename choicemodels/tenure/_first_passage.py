"""The estimator of job lengths."""

from collections.abc import Iterable, Sequence
from dataclasses import field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from choicemodels.core import Parameter, Problem, StructuralEstimator, estimator, require
from choicemodels.core._checks import check_memory, check_number, check_option
from choicemodels.core._design import INTERCEPT
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._frames import get_column
from choicemodels.core._missing import nan_where_missing
from choicemodels.core._panel import factorize
from choicemodels.core._parallel import as_generator, simulation_generator
from choicemodels.core._problem import Estimate
from choicemodels.core._starts import DEFAULT, Start, keep_best, rank_starts, run_starts
from choicemodels.core._state import State
from choicemodels.core._warnings import IdentificationWarning
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._inputs import notice_scaler, read_duration, read_times, read_values_by_row
from choicemodels.tenure._jobs._effects import (
    LEAST_ADAPTIVE_NODES,
    Rule,
    hermite_rule,
    simulated_rule,
)
from choicemodels.tenure._jobs._fit import check_jobs_end, fit_jobs, random_job_start, start_jobs
from choicemodels.tenure._jobs._hazard import hazard_checks
from choicemodels.tenure._jobs._lengths import Lengths, draw_lengths_after
from choicemodels.tenure._jobs._likelihood import JobSample
from choicemodels.tenure._jobs._old_jobs import (
    further_starts,
    notice_vanishing_omega,
    rival_maximum,
    set_aside_runaways,
)
from choicemodels.tenure._jobs._outcomes import (
    BOUNDS,
    notice_ignored_columns,
    outcome_columns,
    read_ends,
)
from choicemodels.tenure._layout import TenureLayout, migrate_layout


@estimator
class FirstPassageTenure(StructuralEstimator):
    """Job lengths as the time at which a random surplus first reaches zero.

    The surplus starts at ``exp(x'omega + e_omega)`` and then follows a Brownian motion with drift
    ``x'pi + e_pi`` and unit variance (Buhai and Teulings 2013). Where the drift is positive, some
    jobs never end.

    ``X`` has a row for each job. ``y`` has the columns ``length`` and ``completed``, by name or
    else by position; ``completed`` is 0 for a job that was still going at ``length``. A single
    column means that every job ended. Or ``y`` has the columns ``lower`` and ``upper``, and each
    length is in ``(lower, upper]``: an infinite ``upper`` is censoring, and equal bounds are exact.

    Parameters
    ----------
    features : list of str or int, or str, optional
        The covariates of the initial surplus and the drift, or a formula for them. None is every
        column without a role.
    entry : str or int, optional
        The column with the tenure at which each job was first seen. The likelihood is conditional
        on survival until then. None means that all jobs are seen from their start.
    unit : str or int, optional
        The column that identifies the worker, who is then the independent unit.
    random_effects : bool, default=False
        Whether each worker has independent normal effects, with standard deviations
        ``sigma_omega`` and ``sigma_pi``. They need ``unit``, and are taken to be independent of
        the covariates and of ``entry``.
    integration : {"quadrature", "simulation"}, default="quadrature"
        How the effects are integrated out: by Gauss-Hermite quadrature, or by simulated likelihood
        with quasi-random draws that all workers share. `fit` checks either against a finer rule.
    n_nodes : int, default=16
        The number of quadrature nodes for each effect. From 16 on, they are placed for each worker
        where her effects are likely; fewer form one grid for all.
    n_draws : int, default=500
        The number of draws, rounded up to a multiple of four.
    {shared_parameters}

    Attributes
    ----------
    {shared_attributes}

    See Also
    --------
    TenureWageFGNLS : Job lengths and wage growth together.

    References
    ----------
    Buhai and Teulings (2013), web appendix to "Tenure profiles and efficient separation in a
    stochastic productivity model".
    Full entries are in [docs/references.md][bibliography].

    Examples
    --------
    >>> from choicemodels import FirstPassageTenure
    >>> from choicemodels.datasets import make_jobs
    >>> X, y = make_jobs(random_state=0)
    >>> model = FirstPassageTenure(entry="entry", unit="worker").fit(X, y)
    >>> list(model.params_.index)
    ['omega[intercept]', 'omega[schooling]', 'pi[intercept]', 'pi[schooling]']
    """

    _layout_type = TenureLayout
    _layout: TenureLayout = field(init=False)

    features: Sequence[str | int] | None = None
    entry: str | int | None = None
    unit: str | int | None = None
    random_effects: bool = False
    integration: str = "quadrature"
    n_nodes: int = 16
    n_draws: int = 500

    _roles = ("entry", "unit")

    _own_threads = True

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("random_effects", self.random_effects, (False, True))
        check_option("integration", self.integration, ("quadrature", "simulation"))
        check_number("n_nodes", self.n_nodes, at_least=3, below=129, integer=True)
        check_number("n_draws", self.n_draws, at_least=8, integer=True)

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        notice_ignored_columns(y)
        if self.entry is not None:
            notice_scaler(self._column(X, self.entry, "entry"), self._entry(X))
        for block in ("omega", "pi"):
            self._learn_terms(X, block, self.features)
        self._layout.seed = self._draw_seed()

    def _layout_from_names(self, names: Sequence[str]) -> None:
        for block in ("omega", "pi"):
            self._layout.terms[block] = list(dict.fromkeys([INTERCEPT, *self._terms(block)]))
        self._layout.seed = self._draw_seed()

    def _migrate(self, state: State, version: int) -> None:
        migrate_layout(state, version)

    def _draw_seed(self) -> int:
        """Fix the draws of a simulated likelihood, so that scores do not change between calls."""
        if not (self.random_effects and self.integration == "simulation"):
            return 0
        return int(as_generator(self.random_state).integers(2**32))

    def _parameters(self) -> list[Parameter]:
        parameters = [*self._coefficients("omega"), *self._coefficients("pi")]
        if self.random_effects:
            parameters += [
                Parameter(name, 0.0, closed=True) for name in ("sigma_omega", "sigma_pi")
            ]
        return parameters

    def _rule(self) -> Rule | None:
        if not self.random_effects:
            return None
        if self.integration == "quadrature":
            adaptive = self.n_nodes >= LEAST_ADAPTIVE_NODES and not self._layout.fixed_grid
            return hermite_rule(self.n_nodes, adaptive=adaptive)
        return simulated_rule(self.n_draws, self._layout.seed)

    def _entry(self, X: pd.DataFrame) -> FloatArray:
        if self.entry is None:
            return np.zeros(len(X))
        return read_duration(X, self._column(X, self.entry, "entry"))

    def _workers(self, X: pd.DataFrame) -> IntArray | None:
        if self.unit is not None:
            return factorize(get_column(X, self._column(X, self.unit, "unit")))[0]
        if self.random_effects:
            raise ValueError("random_effects=True needs unit=, the column that names the worker.")
        return None

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> JobSample:
        entry = self._entry(X)
        ends = read_ends(y, entry)
        return JobSample(
            self._designs(X, "omega", "pi"), ends, entry, self._workers(X), self._rule()
        )

    def _check_estimable(self, sample: JobSample, weights: FloatArray) -> None:
        check_jobs_end(sample)

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        return start_jobs(problem, given)

    def _random_start(
        self, problem: Problem, default: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return random_job_start(problem, default, rng)

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        explore = self.n_init is None and not self._is_refit
        return self._search_from(problem, self._starts(problem, given), explore=explore)

    def _search_from(self, problem: Problem, starts: list[Start], *, explore: bool) -> Estimate:
        """Keep the best of ``starts``, and with ``explore`` of further ones where omega is weak."""
        trials = run_starts(self, problem, starts)
        best = trials[rank_starts([trial.result for trial in trials]).kept].estimate
        further = []
        if explore and best is not None:
            default = next(start.theta for start in starts if start.origin == DEFAULT)
            further = further_starts(problem, best, default)
        if best is None or not further:
            return keep_best(self, trials)
        trials += set_aside_runaways(run_starts(self, problem, further, first=False), best)
        found = keep_best(self, trials)
        found.notes += rival_maximum(self.starts_)
        return found

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        found = fit_jobs(problem, start, max_iter=self.max_iter, tol=self.tol, verbose=self.verbose)
        if self.random_effects:
            found.method += f", with worker effects by {self.integration}"
        if message := notice_vanishing_omega(problem, found):
            self._complain(message, IdentificationWarning)
        ends = problem.sample.ends
        found.facts["Jobs"] = f"{len(ends):,}, of which {ends.ended.sum():,} completed"
        if unseen := np.count_nonzero(ends.span):
            found.facts["Jobs"] += f", {unseen:,} of them at a time that is not seen"
        return found

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        advice = ["If workers differ, add features."]
        if not self.random_effects:
            advice = ["If workers differ, add features or set random_effects=True."]
        if not data.problem.sample.ends.span.any():
            advice.append("If lengths are rounded or imputed, give y the columns lower and upper.")
        if self.entry is None:
            advice.append("If jobs were first seen after their start, give entry=.")
        return hazard_checks(data, data.problem.sample, " ".join(advice))

    def _reads_bounds(self) -> bool:
        """Return whether the model was fitted to intervals."""
        names = self._layout.outcomes
        return names is not None and outcome_columns(names) == BOUNDS

    def _auto_cov_type(self) -> str:
        pooled = self.unit is not None and not self.random_effects
        return "robust" if pooled else super()._auto_cov_type()

    def _score_kind(self) -> str:
        given = "" if self.entry is None else ", given survival to entry"
        if self._reads_bounds():
            return f"log probability of the intervals that hold job lengths{given}"
        return f"log density of job lengths{given}"

    def _censoring_argument(self, X: pd.DataFrame, y: pd.DataFrame) -> str | None:
        return "follow_up"

    def _lengths(self, X: pd.DataFrame, *, given_entry: bool = False) -> Lengths:
        entry = self._entry(X) if given_entry else np.zeros(len(X))
        return Lengths.at(self._theta, self._designs(X, "omega", "pi"), entry, self._rule())

    def _curves(self, X: Any, times: FloatArray) -> Lengths:
        frame = self._read_X(X)
        check_memory(32.0 * len(frame) * len(times), "The curves", "Use fewer rows or times.")
        return self._lengths(frame)

    def predict(self, X: Any) -> FloatArray:
        """Return each job's median length, given that it has survived to ``entry``.

        Parameters
        ----------
        X : DataFrame or array
            A row for each job.

        Returns
        -------
        ndarray of shape (n_rows,)
            Infinite where at least half of such jobs never end.
        """
        frame = self._read_X(X)
        return self._lengths(frame, given_entry=True).outlasted_by(np.full(len(frame), 0.5))

    @nan_where_missing
    def survival(self, X: Any, times: ArrayLike) -> FloatArray:
        """Return the probability that a new job lasts beyond each of ``times``.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. ``entry`` is not used, and worker effects are integrated out.
        times : array of shape (n_times,)
            Tenures.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            The survivor curves.
        """
        tenures = read_times(times, "times", allow_infinite=True)
        return np.minimum(np.exp(self._curves(X, tenures).log_survivor(tenures)), 1.0)

    @nan_where_missing
    def hazard(self, X: Any, times: ArrayLike) -> FloatArray:
        """Return the rate at which jobs end, among those that have lasted to each of ``times``.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. ``entry`` is not used, and worker effects are integrated out.
        times : array of shape (n_times,)
            Tenures.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            The hazard curves.
        """
        tenures = read_times(times, "times")
        return self._curves(X, tenures).hazard(tenures)

    @nan_where_missing
    def never_ending_share(self, X: Any) -> FloatArray:
        """Return the share of new jobs that never end.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. ``entry`` is not used, and worker effects are integrated out.

        Returns
        -------
        ndarray of shape (n_rows,)
            Without worker effects, zero wherever the drift is not positive.
        """
        return self.survival(X, np.inf)[:, 0]

    def _draw_indices(
        self, X: pd.DataFrame, workers: IntArray | None, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Return each row's initial surplus and drift, with new worker effects."""
        lengths = self._lengths(X)
        effects = np.zeros((2, 1))
        if self.random_effects and workers is not None:
            draws = rng.standard_normal((2, workers.max() + 1))
            effects = lengths.sigmas[:, None] * draws[:, workers]
        return np.exp(lengths.log_omega + effects[0]), lengths.pi + effects[1]

    def simulate(
        self,
        X: Any,
        *,
        random_state: Any = None,
        follow_up: ArrayLike = 20.0,
        interval: float | None = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw a length for each job, given that it has survived to ``entry``.

        Parameters
        ----------
        X : DataFrame or array
            A row for each job.
        random_state : int or Generator, optional
            The seed.
        follow_up : float, array of shape (n_rows,) or str, default=20.0
            For how long after entry each job is watched before it is censored; a string names a
            column. With ``numpy.inf``, jobs that never end have an infinite length, which `fit`
            does not accept.
        interval : float, optional
            The time between the visits at which a job is seen to have ended, counted from entry.
            By default lengths are exact.

        Returns
        -------
        X, y : pandas.DataFrame
            A copy of ``X``, and the columns ``length`` and ``completed``. With ``interval``, or
            if the model was fitted to bounds, the columns are ``lower`` and ``upper``.
        """
        check_number("interval", interval, above=0, optional=True)
        frame = self._read_X(X)
        rng = simulation_generator(random_state)
        watched = read_values_by_row(frame, follow_up, "follow_up", allow_infinite=True)
        require(watched, watched.to_numpy() >= 0, "is negative", "Give a time of zero or more.")
        entry = self._entry(frame)
        omega, pi = self._draw_indices(frame, self._workers(frame), rng)
        length = draw_lengths_after(entry, omega, pi, rng)
        last = entry + watched.to_numpy()
        if interval is None and not self._reads_bounds():
            y = {"length": np.minimum(length, last), "completed": (length < last).astype(np.int64)}
            return frame.copy(), pd.DataFrame(y, frame.index)
        lower = upper = length
        if interval is not None:
            visits = np.maximum(np.ceil((length - entry) / interval), 1.0)
            lower = entry + (visits - 1) * interval
            upper = entry + visits * interval
        y = {
            "lower": np.minimum(lower, last),
            "upper": np.where(length < last, np.minimum(upper, last), np.inf),
        }
        return frame.copy(), pd.DataFrame(y, frame.index)
