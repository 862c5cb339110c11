"""A model with parameter values: the hooks that describe it, its state, and its summary."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from sklearn.utils import RegressorTags
from sklearn.utils.validation import check_is_fitted

from choicemodels.core._checks import check_number
from choicemodels.core._design import INTERCEPT, base_levels
from choicemodels.core._formula_syntax import formula_in
from choicemodels.core._formulas import Formula
from choicemodels.core._hooks import required_when_used
from choicemodels.core._parameters import Parameter, Positions, read_values, terms_by_block
from choicemodels.core._problem import Sample
from choicemodels.core._reading import DataReader
from choicemodels.core._sklearn_tools import refuse_partial_dependence
from choicemodels.core._state import (
    FORMAT_VERSION,
    VERSION_KEY,
    Report,
    State,
    Status,
    from_plain,
    no_checks,
    to_plain,
)
from choicemodels.core._summary import Summary
from choicemodels.numerics._types import FloatArray


class Model(DataReader):
    """All that an estimator does once it has parameter values, from `fit` or from the user.

    Its state has three parts, all plain data that `save` can write: the public attributes, a
    `Layout` of what it learnt from the data besides parameters, and a `Report` of the fit. An
    attribute whose name starts with ``_cached`` can be rebuilt, and saved files leave it out.
    """

    _continuous_outcome: ClassVar[bool] = False
    """True where ``predict_proba`` is of regimes, and its columns are not the values of ``y``."""

    weight_type: str
    missing: str
    cluster: str | int | None
    _report: Report

    # What a model supplies.

    def _check_arguments(self) -> None:
        """Raise a ValueError for a bad constructor argument."""

    def _layout_from_names(self, names: Sequence[str]) -> None:
        """Complete ``_layout`` for `from_params`, which has already read the terms in brackets."""

    @required_when_used
    @abstractmethod
    def _parameters(self) -> list[Parameter]:
        """List the parameters, from the arguments and ``_layout``."""

    @required_when_used
    @abstractmethod
    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> Sample:
        """Validate data for fitting or scoring, and return it as arrays."""

    @required_when_used
    @abstractmethod
    def _score_kind(self) -> str:
        """Say what `score` measures. Models whose scores can be ranked give the same words."""

    def _on_params(self) -> None:
        """Check ``params_`` jointly, and set the attributes that follow from them or the layout."""

    def _censoring_argument(self, X: pd.DataFrame, y: pd.DataFrame) -> str | None:
        """Name the argument that ``simulate`` needs to censor its draws as these data are."""
        return None

    def _prediction_for_effects(
        self, original: pd.DataFrame
    ) -> Callable[[pd.DataFrame, FloatArray], Any] | None:
        """Return what stands in for ``predict_proba`` in `marginal_effects`; None if nothing need.

        It takes a changed frame and ``theta``, and holds the distribution of unit effects at what
        ``original`` gives.
        """
        return None

    def _state_grids(self) -> dict[str, Sequence[Any] | None]:
        """Return the columns besides covariates that `marginal_effects` can change.

        Each has the only values that it may take, or None if it may take any.
        """
        return {}

    def _rough_likelihood(self) -> str:
        """Say why the likelihood jumps, if it does, for `profile_interval` to warn of."""
        return ""

    def _effects_note(self) -> str:
        """Return a sentence that a user of `marginal_effects` must read, if there is one."""
        return ""

    def _migrate(self, state: State, version: int) -> None:
        """Change stored attributes of format ``version`` into those of the next version."""

    # What a model can call.

    def _require_values(self) -> None:
        """Raise scikit-learn's NotFittedError unless the model has parameter values."""
        check_is_fitted(self)

    @property
    def _theta(self) -> FloatArray:
        """The parameter values as a new vector."""
        check_is_fitted(self)
        return np.array(self.params_.to_numpy(), dtype=float)

    @property
    def _positions(self) -> Positions:
        """Where each parameter and each block is in ``theta``."""
        return Positions(p.name for p in self._parameters())

    def _with_status(self, status: Status) -> list[str]:
        """Return the parameters that are "fixed", "at bound" or "not identified"."""
        return [name for name, value in self._report.status.items() if value == status]

    def _n_free(self) -> int:
        """Return the number of parameters that were estimated."""
        fixed = self._with_status("fixed")
        followers = [name for group in self._report.ties for name in group[1:]]
        return sum(not p.derived and p.name not in fixed + followers for p in self._parameters())

    def _set_theta(self, theta: FloatArray) -> None:
        """Set the attributes of a model that has values and, so far, no inference."""
        names = pd.Index([p.name for p in self._parameters()], name="parameter")
        self.params_ = pd.Series(np.array(theta, dtype=float), index=names, name="estimate")
        self._set_cov(np.full((len(names), len(names)), np.nan))
        self.score_kind_ = self._score_kind()
        if (columns := self._layout.columns) is not None:
            self.n_features_in_ = len(columns)
            if self._layout.named:
                self.feature_names_in_ = np.array(columns, dtype=object)
        self._on_params()

    def _set_cov(self, cov: FloatArray) -> None:
        names = self.params_.index
        self.cov_ = pd.DataFrame(cov, index=names, columns=names)
        errors = np.sqrt(np.maximum(np.diag(cov), 0.0))
        self.std_errors_ = pd.Series(errors, index=names, name="std_error")

    def _set_given(self, theta: FloatArray) -> None:
        """Take values that the user gave in place of estimates."""
        self._report = Report(facts={"Method": "values given, not estimated"})
        self.loglik_ = np.nan
        self.converged_ = False
        self.n_iter_ = 0
        self.fit_checks_ = no_checks()
        self.history_ = pd.DataFrame()
        self._set_theta(theta)

    def __getstate__(self) -> State:
        return {**to_plain(super().__getstate__()), VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(from_plain(self, state))

    def __sklearn_is_fitted__(self) -> bool:
        refuse_partial_dependence(self)
        return hasattr(self, "params_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = True
        # Only once fitted: partial_dependence asks then, and the checks of regressors, which feed
        # in arbitrary data, ask before.
        continuous = self._continuous_outcome or not hasattr(self, "predict_proba")
        if continuous and hasattr(self, "params_") and tags.estimator_type is None:
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags()
        return tags

    # What a user calls.

    @classmethod
    def from_params(cls, params: Mapping[str, float], *args: Any, **arguments: Any) -> Self:
        """Make a ready model from parameter values, with no fitting.

        Parameters
        ----------
        params : dict or pandas.Series
            A value for every parameter. The names in brackets are the covariates.
        *args, **arguments
            The constructor's arguments.

        Returns
        -------
        estimator
            It predicts, scores and simulates. It has no standard errors.
        """
        model = cls(*args, **arguments)
        model._check_arguments()
        names = [str(name) for name in dict(params)]
        terms = {
            block: sorted(listed, key=lambda term: term != INTERCEPT)
            for block, listed in terms_by_block(names).items()
        }
        model._layout = cls._layout_type(terms=terms)
        for value in model.get_params().values():
            if (text := formula_in(value)) is not None:
                model._layout.formulas[text] = Formula.unlearnt(text)
        model._layout_from_names(names)
        parameters = model._parameters()
        theta = read_values(params, parameters, "params")
        if missing := [
            p.name for p, value in zip(parameters, theta, strict=True) if np.isnan(value)
        ]:
            raise ValueError(f"params lacks a value for {missing}.")
        model._set_given(theta)
        return model

    def with_params(self, changes: Mapping[str, float]) -> Self:
        """Return a copy with some parameter values changed, for counterfactuals.

        Parameters
        ----------
        changes : dict or pandas.Series
            New values by parameter name.

        Returns
        -------
        estimator
            It predicts, scores and simulates. It has no standard errors, since its values are
            not estimates.
        """
        theta = self._theta
        given = read_values(changes, self._parameters(), "changes")
        model = type(self)(**self.get_params(deep=False))
        model._layout = copy.copy(self._layout)
        model._set_given(np.where(np.isnan(given), theta, given))
        return model

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal confidence intervals, cut off at the parameters' bounds.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``; NaN where there is no standard error.
        """
        theta, parameters = self._theta, self._parameters()
        check_number("alpha", alpha, above=0, below=1)
        half = ndtri(1 - alpha / 2) * self.std_errors_
        lower = np.maximum(theta - half, np.array([p.lower for p in parameters]))
        upper = np.minimum(theta + half, np.array([p.upper for p in parameters]))
        return pd.DataFrame({"lower": lower, "upper": upper})

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates with their inference, and an account of the fit.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the coverage of the intervals.

        Returns
        -------
        Summary
            It shows as text and HTML, and has ``to_frame()`` and ``to_latex()``.
        """
        interval = self.conf_int(alpha)
        testable = [p.lower < 0 < p.upper for p in self._parameters()]
        z = (self.params_ / self.std_errors_).where(testable)
        table = pd.DataFrame(
            {
                "estimate": self.params_,
                "std_error": self.std_errors_,
                "z": z,
                "p_value": 2 * ndtr(-np.abs(z)),
                **interval,
                "status": [self._report.status.get(name, "") for name in self.params_.index],
            }
        )
        notes = list(self._report.notes)
        if levels := self._layout.levels:
            bases = ", ".join(f"{name}={base}" for name, base in base_levels(levels).items())
            notes.append(f"Base levels: {bases}.")
        facts = {**self._report.facts, "Score": self.score_kind_}
        misfits = self.fit_checks_[self.fit_checks_["flagged"]]
        return Summary(type(self).__name__, facts, table, notes, 1 - alpha, misfits)
