"""Running a model's checks of fit, in `fit` and on any other data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._delta import covariance_root
from choicemodels.core._fit_checks import CheckData, FitCheck, checks_table, misfit_message
from choicemodels.core._missing import kept
from choicemodels.core._parameters import make_box
from choicemodels.core._posing import rows_with_weight
from choicemodels.core._problem import Problem
from choicemodels.core._recording import Recorder
from choicemodels.core._warnings import MisfitWarning
from choicemodels.core._weights import check_weights, unit_weights, weight_column


class Checker(Recorder):
    """The part of an estimator that runs the comparisons which a model lists in `_fit_checks`."""

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        """Compare the data with what the model expects, usually through ``data.compare``."""
        return ()

    def check_fit(self, X: Any, y: Any, sample_weight: Any = None) -> pd.DataFrame:
        """Compare features of the data with what the model expects of them.

        Parameters
        ----------
        X, y : DataFrame or array
            Data laid out as for `fit`: the training data, or new data.
        sample_weight : array of shape (n_rows,), optional
            As for `fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each check, with ``observed``, ``expected``, ``p_value`` and ``flagged``. A
            row is flagged if its gap is both significant and large enough to matter.
        """
        frame, outcomes = self._read_data(X, y)
        weights = weight_column(X, frame, sample_weight)
        keep = self._complete_rows(frame, outcomes, weights)
        frame, outcomes, weights = kept(self, keep, frame, outcomes, weights)
        frame, outcomes, weights = rows_with_weight(frame, outcomes, check_weights(weights))
        sample = self._make_sample(frame, outcomes)
        sampling = self.weight_type == "sampling"
        parameters = self._parameters()
        problem = Problem(
            sample,
            unit_weights(weights, sample, sampling=sampling),
            [p.name for p in parameters],
            make_box(parameters),
            self._clusters(frame, sample),
            sampling,
        )
        with np.errstate(all="ignore"):
            same_size = np.isclose(problem.weights.sum(), self._report.n_units, rtol=1e-12)
            training = same_size and np.isclose(
                problem.log_likelihood(self._theta), self.loglik_, rtol=1e-7
            )
        return checks_table(self._run_checks(frame, outcomes, problem, bool(training)))

    def _run_checks(
        self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, training: bool
    ) -> list[FitCheck]:
        efficient = training and self._maximises_likelihood() and not self._needs_sandwich()
        root = covariance_root(self)
        if efficient and self._report.cov_type != "hessian":
            # Only the inverse Hessian is precise enough to subtract; nothing is conservative.
            root = root[:, :0]
        with np.errstate(all="ignore"):
            return list(self._fit_checks(CheckData(X, y, problem, self._theta, root, efficient)))

    def _record_checks(self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem) -> None:
        """Set ``fit_checks_``, and warn of a misfit unless the fit itself has failed."""
        if not (checks := self._run_checks(X, y, problem, training=True)):
            return
        self.fit_checks_ = checks_table(checks)
        count = int(self.fit_checks_["flagged"].sum())
        self._report.facts["Checks of fit"] = f"{count or 'none'} of {len(checks)} flagged"
        if count and self.converged_:
            self._complain(misfit_message(checks), MisfitWarning)
