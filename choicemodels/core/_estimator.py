"""The base class of every estimator: the shared arguments, and the steps of `fit`."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np
import pandas as pd

from choicemodels.core._bootstrap import BootstrapMixin
from choicemodels.core._checking import Checker
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._docstrings import SHARED_SECTIONS
from choicemodels.core._hooks import required_when_used
from choicemodels.core._likelihood import maximum_likelihood
from choicemodels.core._missing import nan_where_missing, simulate_where_complete
from choicemodels.core._parallel import as_generator
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._progress import progress, search_progress
from choicemodels.core._recording import COV_LABELS
from choicemodels.core._sklearn_tools import refuse_misreading
from choicemodels.core._starts import (
    DEFAULT,
    RANDOM,
    START_FAILURES,
    YOURS,
    Start,
    keep_best,
    random_start,
    run_starts,
)
from choicemodels.core._ties import (
    tie_start,
)
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.numerics._threads import one_blas_thread
from choicemodels.numerics._types import FloatArray

T = TypeVar("T")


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
        elif name == "simulate" and is_new:
            setattr(cls, name, simulate_where_complete(method))
    return dataclass(cls, kw_only=True, repr=False, eq=False)  # type: ignore[call-overload]


@estimator
class StructuralEstimator(Checker):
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

    def _thread_limit(self) -> AbstractContextManager[None]:
        """Limit BLAS as a fit does. The last digits of a solution depend on its threads."""
        return one_blas_thread() if self._own_threads else nullcontext()

    def _check_arguments(self) -> None:
        check_option("cov_type", self.cov_type, ("auto", *COV_LABELS, "bootstrap", None))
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

    @required_when_used
    @abstractmethod
    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        """Return starting values. Those in ``given`` that are not NaN will replace them."""

    def _completed(self, problem: Problem, given: FloatArray) -> FloatArray:
        """Return ``given`` with the model's own starting values in place of NaN."""
        if np.isnan(given).any():
            given = np.where(np.isnan(given), self._start(problem, given.copy()), given)
        return tie_start(given, problem.box)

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
        try:
            default = self._completed(problem, np.where(problem.box.free, np.nan, given))
        except (NotImplementedError, *START_FAILURES):
            if not starts:
                raise
            return starts  # The user's values may be given because there is no default.
        starts.append(Start(DEFAULT, default))
        if count := max((self.n_init or self._default_n_init()) - len(starts), 0):
            rng = as_generator(self.random_state)
            for _ in range(count):
                drawn = np.where(problem.box.free, self._random_start(problem, default, rng), given)
                starts.append(Start(RANDOM, tie_start(drawn, problem.box)))
        return starts

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        """Estimate from every start, set ``starts_``, and return the best estimate."""
        return keep_best(self, run_starts(self, problem, self._starts(problem, given)))

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        """Run the estimation method from one start."""
        return maximum_likelihood(
            problem, start, max_iter=self.max_iter, tol=self.tol, verbose=self.verbose
        )

    def _misreadings(self, y: Any) -> tuple[str, str]:
        """Say why scikit-learn cannot score ``predict_proba``, and why it must not recode ``y``."""
        if not hasattr(self, "predict_proba") and not hasattr(self, "decision_function"):
            return "it has no probabilities of classes", ""
        if self._continuous_outcome:
            return "predict_proba gives the chances of regimes, not of y", "its y is continuous"
        return "", ""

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
            self._check_arguments()
            refuse_misreading(self, *self._misreadings(y))
            description = f"fitting {type(self).__name__}"
            with self._thread_limit(), search_progress(), progress(False, description):
                self._fit(X, y, sample_weight)
        except BaseException:
            self._forget()
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        frame, outcomes, problem, given = self._set_up(X, y, sample_weight)
        if not self._layout.residuals or getattr(self.start, "residuals", None):
            self._solve(frame, outcomes, problem, given)
            return
        with hold_warnings() as held:
            self._solve(frame, outcomes, problem, given)
            self._restore_basis()
            restored = replace(problem, sample=self._make_sample(frame, outcomes))
            loglik = restored.log_likelihood(self._theta)
        if np.isclose(loglik, self.loglik_, rtol=1e-7, atol=1e-3, equal_nan=True):
            for warning in held:
                warn(str(warning), type(warning))
            return
        # The model uses a term in a way that changing the coefficients back does not undo.
        self._forget()
        self._cached_keep_basis = True
        self._fit(X, y, sample_weight)

    def _solve(self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, given: FloatArray) -> None:
        estimate = self._search(problem, given)
        problem = self._record(problem, estimate)
        self._infer(X, y, problem, estimate)
        if self.checks and not self._is_refit:
            self._record_checks(X, y, problem)


BootstrapMixin.register(StructuralEstimator)  # type: ignore[type-abstract]
