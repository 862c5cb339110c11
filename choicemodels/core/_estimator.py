"""The base class of every estimator: the shared arguments, and the steps of `fit`."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core import _frames
from choicemodels.core._bootstrap import BootstrapMixin, Resampling
from choicemodels.core._checks import check_memory, check_number, check_option
from choicemodels.core._containers import from_foreign
from choicemodels.core._covariance import (
    NotAMaximumError,
    identified_directions,
    likelihood_covariance,
)
from choicemodels.core._delta import covariance_root
from choicemodels.core._docstrings import SHARED_SECTIONS
from choicemodels.core._fit_checks import CheckData, FitCheck, checks_table, misfit_message
from choicemodels.core._hooks import required_when_used
from choicemodels.core._likelihood import maximum_likelihood
from choicemodels.core._missing import REASON, complete_rows, kept, nan_where_missing
from choicemodels.core._model import Model
from choicemodels.core._panel import factorize, notice_respelt_ids, per_unit
from choicemodels.core._parallel import as_generator
from choicemodels.core._parameters import Parameter, make_box, read_values
from choicemodels.core._problem import Estimate, Problem, Sample
from choicemodels.core._split_units import remember_units
from choicemodels.core._starts import (
    DEFAULT,
    RANDOM,
    YOURS,
    Start,
    WarmStart,
    keep_best,
    random_start,
    run_starts,
)
from choicemodels.core._state import Report, no_checks
from choicemodels.core._ties import read_ties, share_fixed, share_values, tie_box, tied_groups
from choicemodels.core._warnings import IdentificationWarning, MisfitWarning, warn
from choicemodels.core._weights import check_weights, unit_weights, weight_column
from choicemodels.numerics._threads import one_blas_thread
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

T = TypeVar("T")

_COV_LABELS = {"hessian": "inverse Hessian", "opg": "outer product of scores", "robust": "sandwich"}


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def estimator(cls: type[T]) -> type[T]:
    """Give an estimator a constructor that stores its annotated attributes and the shared ones.

    The arguments are keyword-only. The lines ``{shared_parameters}`` and ``{shared_attributes}``
    in the docstring are replaced by their descriptions. Methods whose names start with ``predict``
    give NaN in incomplete rows under ``missing="drop"``.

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
    for name in dir(cls):
        method = inspect.getattr_static(cls, name)
        is_new = inspect.isfunction(method) and not hasattr(method, "_follows_missing")
        if name.startswith("predict") and is_new:
            setattr(cls, name, nan_where_missing(method))
    return dataclass(cls, kw_only=True, repr=False, eq=False)  # type: ignore[call-overload]


@estimator
class StructuralEstimator(Resampling, Model):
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
    equal: Sequence[Sequence[str]] = ()
    n_init: int | None = None
    checks: bool = True
    missing: str = "raise"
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
        check_number("n_init", self.n_init, at_least=1, integer=True, optional=True)
        check_option("missing", self.missing, ("raise", "drop"))
        check_option("checks", self.checks, (True, False))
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

    @required_when_used
    @abstractmethod
    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        """Return starting values. Those in ``given`` that are not NaN will replace them."""

    def _completed(self, problem: Problem, given: FloatArray) -> FloatArray:
        """Return ``given`` with the model's own starting values in place of NaN."""
        if np.isnan(given).any():
            given = np.where(np.isnan(given), self._start(problem, given.copy()), given)
        return share_values(given, problem.box.leader)

    def _random_start(
        self, problem: Problem, default: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Draw one of the further starts that ``n_init`` asks for."""
        return random_start(default, problem.box, rng)

    def _default_n_init(self) -> int:
        """Return the number of starts that ``n_init=None`` stands for."""
        return 1

    def _starts(self, problem: Problem, given: FloatArray) -> list[Start]:
        """List the starts: the user's, the default and random ones. A model may add its own."""
        starts = []
        if self._is_refit or not np.isnan(given[problem.box.free]).all():
            starts.append(Start(YOURS, self._completed(problem, given)))
        if self._is_refit:
            return starts
        default = self._completed(problem, np.where(problem.box.free, np.nan, given))
        starts.append(Start(DEFAULT, default))
        if count := max((self.n_init or self._default_n_init()) - len(starts), 0):
            rng = as_generator(self.random_state)
            for _ in range(count):
                drawn = np.where(problem.box.free, self._random_start(problem, default, rng), given)
                starts.append(Start(RANDOM, share_values(drawn, problem.box.leader)))
        return starts

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        """Estimate from every start, set ``starts_``, and return the best estimate."""
        return keep_best(self, run_starts(self, problem, self._starts(problem, given)))

    @property
    def _is_refit(self) -> bool:
        """Whether this fit is one of many that start from an estimate, as in the bootstrap."""
        return isinstance(self.start, WarmStart)

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        """Run the estimation method from one start."""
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

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        """Compare the data with what the model expects, usually through ``data.compare``."""
        return ()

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
                estimate = self._search(problem, given)
                problem = self._record(problem, estimate)
                self._infer(frame, outcomes, problem, estimate)
                if self.checks and not self._is_refit:
                    self._record_checks(frame, outcomes, problem)
        except BaseException:
            self._forget()
            raise
        return self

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
        frame, outcomes, weights = _rows_with_weight(frame, outcomes, check_weights(weights))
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

    def _forget(self) -> None:
        """Drop what an earlier fit left, but not the attributes that scikit-learn manages."""
        for name in list(vars(self)):
            if name.endswith("_") or name in ("_layout", "_report") or name.startswith("_cached"):
                delattr(self, name)

    def _set_up(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[pd.DataFrame, pd.DataFrame, Problem, FloatArray]:
        """Validate everything, and return the data, the problem and the values given."""
        X = from_foreign(X)
        frame = _frames.as_frame(X)
        named = any(isinstance(name, str) for name in getattr(X, "columns", ()))
        self._layout = layout = self._layout_type(columns=list(frame.columns), named=named)
        frame = self._with_index_roles(frame)
        outcomes = self._read_y(X, from_foreign(y), frame)
        layout.outcomes = list(outcomes.columns)
        if isinstance(self.start, WarmStart):
            layout.formulas = dict(self.start.formulas)
        weights = weight_column(X, frame, sample_weight)
        for name in self._role_columns(frame):
            _frames.get_column(frame, name)
        if self.missing == "raise":
            return self._pose(frame, outcomes, weights)

        def attempt(X: pd.DataFrame, y: pd.DataFrame, weights: pd.Series | None) -> None:
            self._layout = copy.deepcopy(layout)
            try:
                self._pose(X, y, weights)
            finally:
                self._forget()
                self._layout = layout

        keep = complete_rows(attempt, frame, outcomes, weights)
        posed = self._pose(*kept(self, keep, frame, outcomes, weights))
        self._count_incomplete(frame, keep, posed[2].sample)
        return posed

    def _count_incomplete(self, X: pd.DataFrame, keep: BoolArray, sample: Sample) -> None:
        """Put the rows that were left out, and the units that lost them all, in the summary."""
        report = self._report
        report.n_incomplete = lost = int(np.count_nonzero(~keep))
        if lost and sample.unit_of_row is not None:
            report.facts["Rows dropped"] = f"{lost:,} ({REASON})"
            ids = X[self._column(X, getattr(self, "unit", None), "unit")]
            lost = ids.nunique() - ids[keep].nunique()
        if lost:
            line = f"{lost:,} ({REASON})"
            others = report.facts["Units dropped"]
            report.facts["Units dropped"] = line if others == "0" else f"{line}; {others}"

    def _pose(
        self, frame: pd.DataFrame, outcomes: pd.DataFrame, weights: pd.Series | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, Problem, FloatArray]:
        """Learn the layout from complete data, and pose the problem."""
        self._report = Report()
        weights = check_weights(weights)
        for role in ("unit", "cluster"):
            if (column := getattr(self, role, None)) is not None and not self._is_refit:
                notice_respelt_ids(frame[self._column(frame, column, role)])
        dropped = {}
        if weights is not None and not weights.to_numpy().all():
            dropped["zero weight"] = self._count_weightless(frame, weights)
        frame, outcomes, weights = _rows_with_weight(frame, outcomes, weights)

        self._learn_layout(frame, outcomes)
        parameters = self._parameters()
        names = [p.name for p in parameters]
        # The optimiser and the covariance hold about a dozen square matrices at once.
        what = f"A model with {len(names):,} parameters"
        check_memory(12 * 8.0 * len(names) ** 2, what, "Use fewer covariates or levels.")
        leader = self._read_ties(parameters)
        fixed = share_fixed(read_values(self.fixed, parameters, "fixed"), leader, names)
        start = share_values(read_values(self.start, parameters, "start"), leader)
        given = np.where(np.isnan(fixed), start, fixed)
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
        box = tie_box(make_box(parameters, ~np.isnan(fixed), sample.moments(w)), leader)
        problem = Problem(sample, w, names, box, self._clusters(frame, sample), sampling)
        if problem.n_clusters == 1:
            raise ValueError(f"cluster={self.cluster!r} has a single value. Use finer clusters.")
        dropped |= {reason: int(mask.sum()) for reason, mask in sample.excluded.items()}
        self._count_units(problem, len(frame), dropped)
        remember_units(self, frame, sample)
        return frame, outcomes, problem, given

    def _allows_ties(self) -> bool:
        """Return whether the method maximises an objective in which parameters can be tied."""
        return self._maximises_likelihood()

    def _read_ties(self, parameters: Sequence[Parameter]) -> IntArray | None:
        leader = read_ties(self.equal, parameters)
        if leader is None:
            return None
        if not self._allows_ties():
            raise ValueError(
                "equal= needs a fit that maximises a likelihood, which this method does not. "
                "Choose one that does, or test the equality with wald_test."
            )
        self._report.ties = [[parameters[j].name for j in group] for group in tied_groups(leader)]
        listed = "; ".join(" = ".join(group) for group in self._report.ties)
        self._report.notes.append(f"Tied to one value: {listed}.")
        return leader

    def _count_weightless(self, X: pd.DataFrame, weights: pd.Series) -> int:
        unit = getattr(self, "unit", None)
        units = None if unit is None else factorize(X[self._column(X, unit, "unit")])[0]
        return int(np.sum(per_unit(weights, weights.to_numpy(), units) == 0))

    def _clusters(self, X: pd.DataFrame, sample: Sample) -> IntArray | None:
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
        self._report.facts |= {"Units used": used, "Units dropped": lost or "0"}
        self._report.n_units = total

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


BootstrapMixin.register(StructuralEstimator)  # type: ignore[type-abstract]


def _rows_with_weight(
    X: pd.DataFrame, y: pd.DataFrame, weights: pd.Series | None
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series | None]:
    if weights is None or (keep := weights.to_numpy() > 0).all():
        return X, y, weights
    return X[keep], y[keep], weights[keep]
