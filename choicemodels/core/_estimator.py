"""The base class of every estimator: the shared arguments, and the steps of `fit`."""

import inspect
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core import _frames
from choicemodels.core._bootstrap import BootstrapMixin
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._covariance import (
    NotAMaximumError,
    identified_directions,
    likelihood_covariance,
)
from choicemodels.core._docstrings import SHARED_SECTIONS
from choicemodels.core._likelihood import maximum_likelihood
from choicemodels.core._model import Model
from choicemodels.core._panel import factorize, per_unit
from choicemodels.core._parameters import make_box, read_values
from choicemodels.core._problem import Estimate, Problem, Sample
from choicemodels.core._split_units import remember_units
from choicemodels.core._warnings import IdentificationWarning, warn
from choicemodels.core._weights import read_weights, unit_weights
from choicemodels.numerics._jit import one_blas_thread
from choicemodels.numerics._types import FloatArray

T = TypeVar("T")

_COV_LABELS = {"hessian": "inverse Hessian", "opg": "outer product of scores", "robust": "sandwich"}


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def estimator(cls: type[T]) -> type[T]:
    """Give an estimator a constructor that stores its annotated attributes and the shared ones.

    The arguments are keyword-only. The lines ``{shared_parameters}`` and ``{shared_attributes}``
    in the docstring are replaced by their descriptions.

    Parameters
    ----------
    cls : type
        A subclass of `StructuralEstimator`.

    Returns
    -------
    type
        The same class.
    """
    doc = inspect.cleandoc(cls.__doc__ or cls.__name__)
    for marker, text in SHARED_SECTIONS.items():
        doc = doc.replace(marker, text)
    cls.__doc__ = doc
    return dataclass(cls, kw_only=True, repr=False, eq=False)  # type: ignore[call-overload]


@estimator
class StructuralEstimator(BootstrapMixin, Model):
    """The base class of every estimator; by default it fits by maximum likelihood.

    A subclass writes ``_learn_layout``, ``_parameters``, ``_make_sample``, ``_start`` and
    ``_score_kind``. The manual's page on writing an estimator describes them.

    Parameters
    ----------
    {shared_parameters}

    Attributes
    ----------
    {shared_attributes}
    """

    cov_type: str | None = "auto"
    cluster: str | int | None = None
    n_bootstrap: int = 200
    weight_type: str = "frequency"
    start: Mapping[str, float] | None = None
    fixed: Mapping[str, float] | None = None
    max_iter: int | None = None
    tol: float | None = None
    n_jobs: int | None = None
    random_state: Any = None
    verbose: int = 0

    # With metadata routing on, weights reach both methods without being requested.
    __metadata_request__fit = {"sample_weight": True}
    __metadata_request__score = {"sample_weight": True}

    # True where a fit spreads its own work over the cores, and BLAS's threads would only compete.
    _own_threads = False

    def _check_arguments(self) -> None:
        check_option("cov_type", self.cov_type, ("auto", *_COV_LABELS, "bootstrap", None))
        check_option("weight_type", self.weight_type, ("frequency", "sampling"))
        check_number("n_bootstrap", self.n_bootstrap, at_least=2, integer=True)
        check_number("max_iter", self.max_iter, at_least=1, integer=True, optional=True)
        check_number("tol", self.tol, at_least=0, optional=True)
        check_number("n_jobs", self.n_jobs, integer=True, optional=True)
        if self.cov_type in ("hessian", "opg") and self._needs_sandwich():
            raise ValueError(
                f"cov_type={self.cov_type!r} is wrong with clusters or sampling weights. Use "
                "'auto', 'robust' or 'bootstrap'."
            )

    def _needs_sandwich(self) -> bool:
        return self.cluster is not None or self.weight_type == "sampling"

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        """Record in ``_layout`` what the data decide about the model, such as its covariates."""

    def _check_estimable(self, sample: Any, weights: FloatArray) -> None:
        """Raise a ValueError for data that can be scored but cannot be fitted."""

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        """Return starting values. Those in ``given`` that are not NaN will replace them."""
        raise NotImplementedError

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        """Run the estimation method."""
        return maximum_likelihood(
            problem, start, max_iter=self.max_iter, tol=self.tol, verbose=self.verbose
        )

    def _maximises_likelihood(self) -> bool:
        """Return whether ``loglik_`` is the maximum of a true likelihood, as `lr_test` needs."""
        return True

    def _auto_cov_type(self) -> str:
        """Return the kind of covariance that is right for the method."""
        return "robust" if self._needs_sandwich() else "hessian"

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        """Return an analytic covariance; ``problem.box`` holds the parameters on a bound."""
        return likelihood_covariance(problem, estimate.theta, kind, estimate.at)

    def _cov_label(self, kind: str) -> str:
        """Name an analytic covariance for the summary."""
        return _COV_LABELS[kind]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Estimate the parameters and their covariance.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            All that is known when the choice is made. It may have no columns.
        y : DataFrame, Series or array
            The outcomes, as the class describes them.
        sample_weight : array of shape (n_rows,), optional
            Read according to ``weight_type``, and constant within a unit.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._forget()
        try:
            with one_blas_thread() if self._own_threads else nullcontext():
                self._check_arguments()
                frame, outcomes, problem, given = self._set_up(X, y, sample_weight)
                if np.isnan(given).any():
                    given = np.where(np.isnan(given), self._start(problem, given.copy()), given)
                estimate = self._estimate(problem, given)
                problem = self._record(problem, estimate)
                self._infer(frame, outcomes, problem, estimate)
        except BaseException:
            self._forget()
            raise
        return self

    def _forget(self) -> None:
        """Drop what an earlier fit left, but not the attributes that scikit-learn manages."""
        for name in list(vars(self)):
            if name.endswith("_") or name in ("_layout", "_report") or name.startswith("_cached"):
                delattr(self, name)

    def _set_up(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[pd.DataFrame, pd.DataFrame, Problem, FloatArray]:
        """Validate everything, and return the data, the problem and the values given."""
        frame = _frames.as_frame(X)
        named = any(isinstance(name, str) for name in getattr(X, "columns", ()))
        self._layout = {"columns": list(frame.columns), "named": named, "terms": {}, "levels": {}}
        self._report = {"facts": {}, "notes": [], "status": {}}
        outcomes = self._read_y(X, y, frame)
        self._layout["outcomes"] = list(outcomes.columns)
        weights = read_weights(X, sample_weight)
        for name in self._role_columns(frame):
            _frames.get_column(frame, name)
        dropped = {}
        if weights is not None and not (keep := weights.to_numpy() > 0).all():
            dropped["zero weight"] = self._count_weightless(frame, weights)
            frame, outcomes, weights = frame[keep], outcomes[keep], weights[keep]

        self._learn_layout(frame, outcomes)
        parameters = self._parameters()
        fixed = read_values(self.fixed, parameters, "fixed")
        given = np.where(np.isnan(fixed), read_values(self.start, parameters, "start"), fixed)
        sample = self._make_sample(frame, outcomes)
        sampling = self.weight_type == "sampling"
        w = unit_weights(weights, sample, sampling=sampling)
        if weights is not None and not sampling and (w % 1 != 0).any():
            warn(
                "The weights are not whole numbers, yet weight_type='frequency' counts them as "
                "repeated units. For survey weights, set weight_type='sampling'."
            )
        if np.count_nonzero(w) == 1 and sample.unit_of_row is None:
            raise ValueError("There is only one sample point to fit. Give more rows.")
        self._check_estimable(sample, w)
        box = make_box(parameters, ~np.isnan(fixed), sample.moments(w))
        names = [p.name for p in parameters]
        problem = Problem(sample, w, names, box, self._clusters(frame, sample), sampling)
        if problem.n_clusters == 1:
            raise ValueError(f"cluster={self.cluster!r} has a single value. Use finer clusters.")
        dropped |= {reason: int(mask.sum()) for reason, mask in sample.excluded.items()}
        self._count_units(problem, len(frame), dropped)
        remember_units(self, frame, sample)
        return frame, outcomes, problem, given

    def _count_weightless(self, X: pd.DataFrame, weights: pd.Series) -> int:
        unit = getattr(self, "unit", None)
        units = None if unit is None else factorize(X[self._column(X, unit, "unit")])[0]
        return int(np.sum(per_unit(weights, weights.to_numpy(), units) == 0))

    def _clusters(self, X: pd.DataFrame, sample: Sample) -> Any:
        if self.cluster is None:
            return None
        column = X[self._column(X, self.cluster, "cluster")]
        return per_unit(column, factorize(column)[0], sample.unit_of_row)

    def _count_units(self, problem: Problem, n_rows: int, dropped: dict[str, int]) -> None:
        count, total = int(np.count_nonzero(problem.weights)), float(problem.weights.sum())
        used = f"{count:,}"
        if problem.sample.unit_of_row is not None:
            used += f" in {n_rows:,} rows"
        if problem.sampling:
            used += ", with sampling weights"
        elif total != count:
            used += f", with frequency weights that sum to {total:,.10g}"
        lost = "; ".join(f"{n:,} ({reason})" for reason, n in dropped.items() if n)
        self._report["facts"] |= {"Units used": used, "Units dropped": lost or "0"}
        self._report["n_units"] = total

    def _record(self, problem: Problem, estimate: Estimate) -> Problem:
        """Set the fitted attributes, and return the problem with its bounds held."""
        theta, box, names = estimate.theta, problem.box, np.array(problem.names, dtype=object)
        if not np.isfinite(theta).all():
            raise ValueError(
                f"The estimates of {', '.join(names[~np.isfinite(theta)])} diverged. Give other "
                "values in start=, or fit a simpler model."
            )
        self._set_theta(theta)
        self.loglik_ = problem.log_likelihood(theta) if estimate.loglik is None else estimate.loglik
        self.history_ = pd.DataFrame(estimate.history)
        self.n_iter_ = len(self.history_)
        self.history_.index = pd.RangeIndex(1, self.n_iter_ + 1, name="iteration")
        self.converged_ = bool(estimate.converged)
        report = self._report
        report["facts"] = {
            "Method": estimate.method,
            **report["facts"],
            "Log-likelihood": "none" if np.isnan(self.loglik_) else f"{self.loglik_:,.3f}",
            "Converged": f"{'yes' if self.converged_ else 'NO'}, after {self.n_iter_} iterations",
            **estimate.facts,
        }
        report["notes"] += estimate.notes
        if not self.converged_:
            self._complain(f"The fit did not converge. {estimate.advice}", ConvergenceWarning)

        bound = (
            box.on_bound(theta) if estimate.held is None else box.on_bound(theta) | estimate.held
        )
        report["status"] |= dict.fromkeys(names[~box.free], "fixed")
        report["status"] |= dict.fromkeys(names[box.free & bound], "at bound")
        if listed := self._with_status("at bound"):
            report["notes"].append(
                f"On a bound, where the normal approximation fails: {', '.join(listed)}. Analytic "
                "standard errors of the other parameters treat these as known."
            )
        if estimate.unidentified is not None:
            report["status"] |= dict.fromkeys(names[estimate.unidentified], "not identified")
            bound = bound | estimate.unidentified
        problem = replace(problem, box=box.holding(bound))
        if estimate.at is not None and estimate.at.finite():
            _, flat, condition = identified_directions(estimate.at.curvature, problem.box)
            report["facts"]["Condition number"] = f"{condition:.1e}"
            if flat.any():
                report["status"] |= dict.fromkeys(names[flat], "not identified")
                self._complain(
                    f"The data do not identify {', '.join(names[flat])}: the likelihood is flat "
                    "along them. If an estimate is extreme this is separation, where a covariate "
                    "predicts an outcome perfectly. Drop or merge the covariate, or hold the "
                    "parameter with fixed=.",
                    IdentificationWarning,
                )
        return problem

    def _complain(self, message: str, category: type[Warning]) -> None:
        """Warn during `fit`, and repeat the warning in the summary."""
        self._report["notes"].append(message)
        warn(message, category)

    def _infer(
        self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, estimate: Estimate
    ) -> None:
        """Set the covariance, with NaN for each parameter that has a status."""
        kind = self._auto_cov_type() if self.cov_type == "auto" else self.cov_type
        self._report["cov_type"] = kind
        facts = self._report["facts"]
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
        flagged = self.params_.index.isin(list(self._report["status"]))
        cov[flagged, :] = cov[:, flagged] = np.nan
        self._set_cov((cov + cov.T) / 2)
