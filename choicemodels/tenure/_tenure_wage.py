"""The estimator of job lengths and wage growth."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from choicemodels.core import Problem, estimator, numeric
from choicemodels.core._design import INTERCEPT
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._frames import get_column
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._panel import Panel, factorize
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._problem import Estimate
from choicemodels.core._starts import Start
from choicemodels.core._state import Report
from choicemodels.core._warnings import DataWarning, hold_warnings
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._career_model import CareerModel
from choicemodels.tenure._inputs import read_duration, read_times, read_values_by_row
from choicemodels.tenure._jobs._fit import random_job_start, start_jobs
from choicemodels.tenure._wages._checks import career_checks
from choicemodels.tenure._wages._contradictions import panel_facts
from choicemodels.tenure._wages._covariance import two_step_covariance
from choicemodels.tenure._wages._equations import mean_surplus_growth
from choicemodels.tenure._wages._parameters import SIGMA_BAR, to_coefficients
from choicemodels.tenure._wages._simulation import (
    draw_histories,
    draw_wage_changes,
    history_columns,
    since_first,
)
from choicemodels.tenure._wages._two_steps import SecondStep, first_problem, random_wage_start


@estimator
class TenureWageFGNLS(CareerModel):
    """Job lengths and wage growth in two steps (Buhai and Teulings 2013).

    A job ends when its surplus ``X`` reaches zero, as in `FirstPassageTenure`, and the next starts
    at once. The log wage is ``r + sigma_bar X`` plus noise of size ``sigma_u``. The outside wage
    ``r`` moves by ``mu_z dt - gamma sigma_bar dX + sigma_z dB``. The first step fits the job
    lengths. The second fits the means, squares and lagged products of wage changes, given the job
    histories, by iterated feasible generalised nonlinear least squares (FGNLS).

    ``X`` has a row for each worker and interview, and ``y`` is the log wage. Only wage changes are
    modelled: `score` and ``loglik_`` are their Gaussian quasi-likelihood.

    Parameters
    ----------
    unit, time : str or int, default="worker", "year"
        The columns with the worker and the time of the interview. Gaps may be uneven. Time has the
        unit of tenure; dates count in years.
    job : str, int or None, default="job"
        The column with the job's id, which may restart for each worker. With None, a job continues
        if tenure has not fallen and exceeds the time since the previous interview.
    tenure : str or int, default="tenure"
        The column with the time since the job began.
    length, completed : str or int, default="length", "completed"
        The columns with the job's final length, and with 1 if it ended then or 0 if it is censored.
        With ``length=None`` jobs' ends are not observed, and ``completed`` is not read: both steps
        average over when each job ended.
    features : list of str or int, or str, optional
        The covariates of the initial surplus and its drift, constant for each worker. None is every
        column without a role that is not in ``wage_features``.
    wage_features : list of str or int, or str, optional
        The covariates of wage growth ``mu_z``, such as experience, which gives a quadratic profile
        in levels. Each is averaged over the two interviews. None is every column left over.
    use_move : str or int, optional
        A column that is 0 on a new job's first row where the move to it is to be left out, as after
        time out of work, and 1 otherwise. None uses every move.
    gap_tolerance : float, default=0.005
        Two jobs adjoin if the time between them is at most this. A longer gap holds unseen jobs.
        Set it to the precision of the job dates; the default is about two days, in years.
    tenure_model : FirstPassageTenure, optional
        The options of the first step, such as ``random_effects``. A copy is always fitted anew, on
        jobs, entries and workers taken from the panel.
    first_step_error : bool, default=True
        Whether the standard errors of the wage parameters include the error of the first step
        (Murphy-Topel), or are conditional on it. The bootstrap always repeats both steps.
    specification : {"exact", "published"}, default="exact"
        "published" is the authors' likelihood and equations as printed. They assume uniform start
        dates and no unseen jobs, and are biased under the model itself.
    {shared_parameters}

    Attributes
    ----------
    tenure_model_ : FirstPassageTenure
        The first step, for its survivor and hazard curves.
    {shared_attributes}

    References
    ----------
    Buhai and Teulings (2013), web appendix to "Tenure profiles and efficient separation in a
    stochastic productivity model".
    Full entries are in [docs/references.md][bibliography].

    Examples
    --------
    >>> from choicemodels import TenureWageFGNLS
    >>> from choicemodels.datasets import make_careers
    >>> X, y = make_careers(500, random_state=0)
    >>> model = TenureWageFGNLS(features=["schooling"], wage_features=["experience"]).fit(X, y)
    >>> list(model.params_.index[4:])
    ['mu_0', 'mu[experience]', 'gamma', 'sigma_bar', 'sigma_z', 'sigma_u']
    """

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        """Fill in the first step. The second fills in its own, which depend on the first."""
        sample = problem.sample
        return np.r_[start_jobs(first_problem(problem), given[sample.first]), given[sample.second]]

    def _random_start(
        self, problem: Problem, default: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        lengths = random_job_start(first_problem(problem), default[problem.sample.first], rng)
        return np.r_[lengths, random_wage_start(problem.sample, rng)]

    def _default_n_init(self) -> int:
        return self._first_step().n_init or 1

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        """Keep the best first step by its likelihood, and then the best second step at that."""
        sample = problem.sample
        starts = self._starts(problem, given)
        first = self._first_step()
        first._report = Report()
        for_jobs = [Start(start.origin, start.theta[sample.first]) for start in starts]
        explore = self.n_init is None and first.n_init is None and not self._is_refit
        lengths = first._search_from(first_problem(problem), for_jobs, explore=explore)
        tol = TOL if self.tol is None else self.tol
        wages = SecondStep(problem, lengths, self.max_iter or MAX_ITER, tol, self.verbose)
        found, self.starts_ = wages.search(starts, first.starts_)

        self._report.notes += first._report.notes
        found.facts |= {"Specification": self.specification, "Jobs": lengths.facts["Jobs"]}
        found.facts |= panel_facts(sample.careers, self.gap_tolerance)
        if self.job is None:
            found.facts["Jobs"] += "; inferred from tenure"
        if found.theta[SIGMA_BAR] < 0:
            self._complain(
                "sigma_bar is negative: wages fall with the surplus, against the model, and gamma "
                "has no meaning. Check the job histories, and leave out moves through unemployment "
                "with use_move=.",
                DataWarning,
            )
        return found

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        ends_seen = self.length is not None
        return career_checks(data, ends_seen=ends_seen, first_step_error=self.first_step_error)

    def _infer(
        self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, estimate: Estimate
    ) -> None:
        super()._infer(X, y, problem, estimate)
        weak = abs(self.params_["sigma_bar"]) < 3 * self.std_errors_["sigma_bar"]
        if weak and "gamma" not in self._with_status("fixed"):
            self._report.notes.append(
                "sigma_bar is within three standard errors of zero, and gamma is a ratio with "
                "sigma_bar below, so gamma's interval is unreliable. Report gamma * sigma_bar."
            )
        first = self.tenure_model_
        part = problem.sample.first
        facts = self._report.facts
        first._report.facts = {name: facts[name] for name in ("Units used", "Units dropped")}
        first._report.n_units = self._report.n_units
        with hold_warnings():  # The whole model has given them already.
            first._record(first_problem(problem), estimate.extra)
        # Its loglik_ is that of the panel's jobs, and only like likelihoods may be compared.
        first.score_kind_ += f"; fitted as a first step, {self._first_likelihood()}"
        first._report.status = {
            name: status for name, status in self._report.status.items() if name in first.params_
        }
        first._report.facts["Standard errors"] = "as in the two-step fit"
        first._set_cov(self.cov_.to_numpy(copy=True)[part, part])

    def _first_likelihood(self) -> str:
        if self.specification == "published":
            return "by the published likelihood"
        if self.length is None:
            jobs = "inferred jobs" if self.job is None else "jobs"
            return f"to {jobs} whose ends are not seen{self._moves_used()}"
        if self.tenure_model_.random_effects:
            return f"to whole jobs and the gaps between them{self._moves_used()}"
        return "given each job's first observed tenure"

    def _moves_used(self) -> str:
        return "" if self.use_move is None else f", with the moves marked in {self.use_move!r}"

    def _auto_cov_type(self) -> str:
        return "robust"

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        return two_step_covariance(problem, estimate, kind, first_step_error=self.first_step_error)

    def _cov_label(self, kind: str) -> str:
        label = "Murphy-Topel" if self.first_step_error else "conditional on the first step"
        if kind != "robust":
            label += ", ignoring the correlation of a worker's wage changes"
        return label

    def _maximises_likelihood(self) -> bool:
        return False

    def _score_kind(self) -> str:
        return f"Gaussian quasi-likelihood of wage changes{self._moves_used()}"

    def predict(self, X: Any) -> FloatArray:
        """Return the expected change in the log wage since the worker's previous interview.

        Parameters
        ----------
        X : DataFrame or array
            Whole job histories, on which the expectation is conditional.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN at a worker's first interview, and for moves that ``use_move`` leaves out.
        """
        frame = self._read_X(X)
        sample = self._make_sample(frame, None)
        expected = np.full(len(frame), np.nan)
        expected[sample.careers.changes] = sample.predict(self._theta)[0]
        return sample.careers.panel.unsort(expected)

    def tenure_profile(self, X: Any, tenures: ArrayLike = range(21)) -> pd.DataFrame:
        """Return the growth of the log wage over the outside wage in jobs that survive.

        Parameters
        ----------
        X : DataFrame or array
            The workers to average over: each once, or each row if there is no ``unit`` column.
        tenures : array of shape (n_tenures,), default=0 to 20
            Where to evaluate the profile.

        Returns
        -------
        pandas.DataFrame
            By tenure. ``total`` is ``sigma_bar`` times the mean growth of the surplus. It is the
            sum of ``drift``, which every job has, and ``selection``, because jobs with bad shocks
            have ended. It is also the sum of ``inside``, the rise of the wage itself over its
            trend, and ``outside``, the fall of the outside wage.
        """
        frame = self._read_X(X)
        times = read_times(tenures, "tenures")
        if (unit := self._column(frame, self.unit, "unit")) in frame.columns:
            frame = frame[~pd.Index(factorize(get_column(frame, unit))[0]).duplicated()]
        gamma = self.params_["gamma"]
        growth = mean_surplus_growth(self.tenure_model_._lengths(frame), times)
        drift, selection = self.params_["sigma_bar"] * growth
        total = drift + selection
        columns = {"total": total, "drift": drift, "selection": selection}
        columns |= {"inside": (1 - gamma) * total, "outside": gamma * total}
        return pd.DataFrame(columns, pd.Index(times, name="tenure"))

    def simulate(
        self, X: Any, *, random_state: Any = None, initial_wage: ArrayLike = 0.0
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Draw whole careers, exactly, from each worker's first interview onwards.

        Careers follow the model whatever the ``specification``, so they have unseen jobs.

        Parameters
        ----------
        X : DataFrame or array
            The workers, interview times and covariates. Of the job history only the tenure at the
            first interview is used; without that column, each worker starts a job then.
        random_state : int or Generator, optional
            The seed.
        initial_wage : float, array of shape (n_rows,) or str, default=0.0
            The log wage at the first interview; a string names a column. Values on a worker's
            later rows are ignored, so ``y`` itself can be passed.

        Returns
        -------
        X : pandas.DataFrame
            A copy with new job histories. Each worker's jobs are numbered from 1, and the last is
            censored at the last interview.
        y : pandas.Series
            The log wage.
        """
        frame = self._read_X(X)
        rng = simulation_generator(random_state)
        # Columns that are not read are redrawn too, or they would describe other careers.
        names = self._names(frame) | self._unread_history(frame)
        panel = Panel.read(frame, names["unit"], names["time"], continuous=True)
        self._worker_designs(frame, panel)
        firsts = panel.order[panel.starts[:-1]]
        wages = read_values_by_row(frame, initial_wage, "initial_wage", allow_missing=True)
        first_wage = numeric(wages.iloc[firsts].to_frame(), str(wages.name))
        workers = frame.iloc[firsts]
        known = names["tenure"] in frame.columns
        tenure = read_duration(workers, names["tenure"]) if known else np.zeros(panel.n_units)
        omega, pi = self.tenure_model_._draw_indices(workers, np.arange(panel.n_units), rng)
        drawn = draw_histories(panel.time, panel.starts, tenure, omega, pi, rng)

        coefficients = to_coefficients(self._theta[len(self.tenure_model_.params_) :])[0]
        drift = self._drift_design(frame, panel, np.arange(len(frame)))
        excess = pi - self.params_[f"pi[{INTERCEPT}]"]
        change = draw_wage_changes(drawn, panel, drift, omega, excess, coefficients, rng)

        result = frame.copy()
        columns = history_columns(drawn, panel)
        for role in filter(names.__contains__, columns):
            result[names[role]] = columns[role]
        wage = first_wage[panel.unit_of_row] + since_first(change, panel)
        return result, pd.Series(wage, frame.index, name="log_wage")
