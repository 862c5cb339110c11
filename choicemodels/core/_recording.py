"""The last steps of `fit`: the verdict on each parameter, and the covariance."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._bootstrap import Resampling
from choicemodels.core._conditioning import change_covariance, to_original_basis
from choicemodels.core._covariance import (
    NotAMaximumError,
    identified_directions,
    likelihood_covariance,
)
from choicemodels.core._posing import Poser
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._state import no_checks
from choicemodels.core._warnings import IdentificationWarning, warn
from choicemodels.numerics._types import FloatArray

COV_LABELS = {"hessian": "inverse Hessian", "opg": "outer product of scores", "robust": "sandwich"}


class Recorder(Resampling, Poser):
    """The part of an estimator that turns an `Estimate` into fitted attributes."""

    cov_type: str | None

    def _auto_cov_type(self) -> str:
        """Return the kind of covariance that is right for the method."""
        return "robust" if self._needs_sandwich() else "hessian"

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        """Return an analytic covariance; ``problem.box`` holds the parameters on a bound."""
        return likelihood_covariance(problem, estimate.theta, kind, estimate.at)

    def _cov_label(self, kind: str) -> str:
        """Name an analytic covariance for the summary."""
        return COV_LABELS[kind]

    def _record(self, problem: Problem, estimate: Estimate) -> Problem:
        """Set the fitted attributes, and return the problem with its bounds held."""
        estimate.require_finite(problem.names)
        theta = estimate.theta
        box = problem.box
        names = np.array(problem.names, dtype=object)
        if box.leader is not None and not np.allclose(theta, theta[box.leader], rtol=1e-9):
            raise ValueError("This method cannot keep parameters tied. Leave out equal=.")
        self.fit_checks_ = no_checks()
        self._set_theta(theta)
        self.loglik_ = problem.log_likelihood(theta) if estimate.loglik is None else estimate.loglik
        self.history_ = pd.DataFrame(estimate.history)
        self.n_iter_ = len(self.history_)
        self.history_.index = pd.RangeIndex(1, self.n_iter_ + 1, name="iteration")
        self.converged_ = bool(estimate.converged)
        report = self._report
        report.unbounded = estimate.unbounded
        report.facts = {
            "Method": estimate.method,
            **report.facts,
            "Log-likelihood": "none" if np.isnan(self.loglik_) else f"{self.loglik_:,.3f}",
            "Converged": f"{'yes' if self.converged_ else 'NO'}, after {self.n_iter_} iterations",
            **estimate.facts,
        }
        report.notes += estimate.notes
        if not self.converged_:
            self._complain(f"The fit did not converge. {estimate.advice}", ConvergenceWarning)

        bound = (
            box.on_bound(theta) if estimate.held is None else box.on_bound(theta) | estimate.held
        )
        report.status |= dict.fromkeys(names[~box.free], "fixed")
        report.status |= dict.fromkeys(names[box.free & bound], "at bound")
        if listed := self._with_status("at bound"):
            report.notes.append(
                f"On a bound, where the normal approximation fails: {', '.join(listed)}. Analytic "
                "standard errors of the other parameters treat these as known."
            )
        if estimate.unidentified is not None:
            report.status |= dict.fromkeys(names[estimate.unidentified], "not identified")
            bound = bound | estimate.unidentified
        problem = replace(problem, box=box.holding(bound))
        if estimate.at is not None and estimate.at.finite():
            _, flat, condition = identified_directions(estimate.at.curvature, problem.box)
            report.facts["Condition number"] = f"{condition:.1e}"
            if flat.any():
                report.status |= dict.fromkeys(names[flat], "not identified")
                self._complain(
                    f"The data do not identify {', '.join(names[flat])}: the likelihood is flat "
                    "along them. If an estimate is extreme this is separation, where a covariate "
                    "predicts an outcome perfectly. Drop or merge the covariate, or hold the "
                    "parameter with fixed=.",
                    IdentificationWarning,
                )
        return problem

    def _restore_basis(self) -> None:
        """Express all results, and those of a first step, in the terms that the user gave."""
        for part in vars(self).values():
            if isinstance(part, Recorder) and hasattr(part, "params_"):
                part._restore_basis()
        change = to_original_basis(self._parameters(), self._layout.residuals)
        self._layout.residuals = {}
        names = list(self.params_.index)
        cov, lost = change_covariance(change, self.cov_.to_numpy())
        self._set_theta(change @ self._theta)
        self._set_cov(cov)
        if self._with_status("not identified") and self._report.cov_type is not None:
            for name in compress(names, lost):
                self._report.status.setdefault(name, "not identified")
        for table in (self.history_, getattr(self, "bootstrap_params_", None)):
            if table is not None and set(names) <= set(table.columns):
                table[names] = table[names].to_numpy() @ change.T
        if (errors := getattr(self, "mc_errors_", None)) is not None:
            errors[:] = np.sqrt(change**2 @ errors.to_numpy() ** 2)

    def _complain(self, message: str, category: type[Warning]) -> None:
        """Warn during `fit`, and repeat the warning in the summary."""
        self._report.notes.append(message)
        warn(message, category)

    def _infer(
        self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, estimate: Estimate
    ) -> None:
        """Set the covariance, with NaN for each parameter that has a status."""
        kind = self._auto_cov_type() if self.cov_type == "auto" else self.cov_type
        self._report.cov_type = kind
        facts = self._report.facts
        if kind is None:
            facts["Standard errors"] = "not computed"
            return
        if kind == "bootstrap":
            cov = self._bootstrap(X, y, problem)
            label = f"bootstrap, {len(self.bootstrap_params_)} replications"
        else:
            try:
                cov = np.array(self._covariance(problem, estimate, kind))
            except NotAMaximumError:
                facts["Standard errors"] = "none: the information is not positive definite"
                if self.converged_:
                    self.converged_, facts["Converged"] = False, "NO, not a strict maximum"
                    self._complain(
                        "The information matrix is not positive definite at the estimate, so there "
                        "are no standard errors. Try other values in start=, or a simpler model.",
                        ConvergenceWarning,
                    )
                return
            label = self._cov_label(kind)
            if estimate.noise is not None:
                cov, label = cov + estimate.noise, f"{label}, plus Monte Carlo error"
        if count := problem.n_clusters:
            label += f", {count:,} clusters of {self._column(X, self.cluster, 'cluster')}"
            if count < 20:
                message = f"With only {count} clusters the standard errors may be much too small."
                self._complain(message, UserWarning)
        elif kind in ("robust", "bootstrap") and problem.sample.unit_of_row is not None:
            label += ", clustered on the unit"
        facts["Standard errors"] = label
        flagged = self.params_.index.isin(list(self._report.status))
        cov[flagged, :] = cov[:, flagged] = np.nan
        self._set_cov((cov + cov.T) / 2)
