"""What the model of tenure and wages is given: its arguments, and the panel as a sample."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from choicemodels.core import Parameter, Problem, StructuralEstimator, estimator, numeric
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._design import INTERCEPT
from choicemodels.core._frames import as_list
from choicemodels.core._panel import Panel, time_in_years
from choicemodels.core._state import State
from choicemodels.core._warnings import DataWarning
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._first_passage import FirstPassageTenure
from choicemodels.tenure._inputs import notice_scaler, read_duration
from choicemodels.tenure._layout import TenureLayout, migrate_layout
from choicemodels.tenure._wages._careers import by_worker, read_careers
from choicemodels.tenure._wages._contradictions import contradictions
from choicemodels.tenure._wages._parameters import SCALAR_PARAMETERS
from choicemodels.tenure._wages._sample import CareerSample


@estimator
class CareerModel(StructuralEstimator):
    """The arguments, columns and parameters of `TenureWageFGNLS`, which documents them."""

    unit: str | int = "worker"
    time: str | int = "year"
    job: str | int | None = "job"
    tenure: str | int = "tenure"
    length: str | int | None = "length"
    completed: str | int | None = "completed"
    features: Sequence[str | int] | None = None
    wage_features: Sequence[str | int] | None = None
    use_move: str | int | None = None
    gap_tolerance: float = 0.005
    tenure_model: FirstPassageTenure | None = None
    first_step_error: bool = True
    specification: str = "exact"

    _roles = ("unit", "time", "job", "tenure", "length", "completed", "use_move")

    _own_threads = True
    _layout_type = TenureLayout
    _layout: TenureLayout = field(init=False)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("specification", self.specification, ("exact", "published"))
        check_option("first_step_error", self.first_step_error, (True, False))
        check_number("gap_tolerance", self.gap_tolerance, above=0)
        if self.length is None and self.specification == "published":
            raise ValueError(
                "length=None cannot be combined with specification='published', whose equations "
                "need each job's length. Use specification='exact'."
            )
        if self.completed is None and self.length is not None:
            raise ValueError("completed=None needs length=None. Otherwise name its column.")
        if self.cov_type == "bootstrap" and not self.first_step_error:
            raise ValueError(
                "The bootstrap repeats both steps, so it needs first_step_error=True. To hold the "
                "first step, give its parameters in fixed=."
            )
        if self.tenure_model is not None:
            _check_first_step(self.tenure_model, self.features)

    def _first_step(self) -> FirstPassageTenure:
        """Return an unfitted first step with this model's covariates."""
        first = FirstPassageTenure() if self.tenure_model is None else clone(self.tenure_model)
        inherited = ("features", "max_iter", "tol", "random_state")
        first.set_params(**{n: getattr(self, n) for n in inherited if getattr(first, n) is None})
        shared = ("unit", "cluster", "weight_type", "missing", "n_jobs", "verbose")
        first.set_params(entry=None, **{name: getattr(self, name) for name in shared})
        terms = {block: self._terms(block) for block in ("omega", "pi")}
        first._layout = replace(self._layout, terms=terms, outcomes=None)
        return first

    def _names(self, X: pd.DataFrame) -> dict[str, str]:
        """Return the columns that are read, by role."""
        unread = ["completed"] if self.length is None else []
        roles = [role for role in self._roles if getattr(self, role) is not None]
        return {r: self._column(X, getattr(self, r), r) for r in roles if r not in unread}

    def _unread_history(self, X: pd.DataFrame) -> dict[str, str]:
        """Return by role the columns that record jobs, though None says not to read them."""
        names = {"job": "job", "length": "length", "completed": "completed"}
        if isinstance(self.completed, str):
            names["completed"] = self.completed
        read = self._names(X)
        unread = {role: name for role, name in names.items() if role not in read}
        return {role: n for role, n in unread.items() if n in X and n not in read.values()}

    def _role_columns(self, X: pd.DataFrame) -> list[str]:
        cluster = [self._column(X, column, "cluster") for column in as_list(self.cluster)]
        return [*self._names(X).values(), *cluster]

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        def others(listed: Sequence[str | int] | None) -> list[str]:
            taken = [*self._role_columns(X), *self._unread_history(X).values()]
            taken += self._feature_columns(X, as_list(listed))
            return [name for name in X.columns if name not in taken]

        names = self._names(X)
        notice_scaler(names["time"], time_in_years(X, names["time"]))
        notice_scaler(names["tenure"], read_duration(X, names["tenure"]))
        first = self._first_step()
        features = others(self.wage_features) if first.features is None else first.features
        for block in ("omega", "pi"):
            self._learn_terms(X, block, features)
        listed = others(features) if self.wage_features is None else self.wage_features
        self._learn_terms(X, "mu", listed)
        self._layout.seed = first._draw_seed()

    def _migrate(self, state: State, version: int) -> None:
        migrate_layout(state, version)

    def _layout_from_names(self, names: Sequence[str]) -> None:
        for block in ("omega", "pi", "mu"):
            self._layout.terms[block] = list(dict.fromkeys([INTERCEPT, *self._terms(block)]))
        self._layout.seed = self._first_step()._draw_seed()

    def _parameters(self) -> list[Parameter]:
        return [
            *self._first_step()._parameters(),
            Parameter("mu_0", scale=0.1, block="mu"),
            *self._coefficients("mu", scale=0.1)[1:],
            *SCALAR_PARAMETERS,
        ]

    def _on_params(self) -> None:
        self.tenure_model_ = first = self._first_step()
        first._set_given(self._theta[: len(first._parameters())])

    def _worker_designs(self, X: pd.DataFrame, panel: Panel) -> dict[str, FloatArray]:
        designs = self._designs(X, "omega", "pi")
        return {b: by_worker(x, self._terms(b), X.index, panel) for b, x in designs.items()}

    def _drift_design(self, X: pd.DataFrame, panel: Panel, rows: IntArray) -> FloatArray:
        """Return the wage covariates, averaged over each sorted row and the one before."""
        x = self._designs(X, "mu")["mu"]
        return (x[panel.order[rows]] + x[panel.order[rows - 1]]) / 2

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame | None) -> CareerSample:
        if y is not None and y.shape[1] != 1:
            raise ValueError(f"y must be one column, the log wage, but it has {y.shape[1]}.")
        careers = read_careers(X, self._names(X), self.gap_tolerance)
        panel = careers.panel
        rows = careers.changes
        designs = {**self._worker_designs(X, panel), "mu": self._drift_design(X, panel, rows)}
        wage = np.zeros(len(X)) if y is None else numeric(y, y.columns[0])[panel.order]
        change = wage[rows] - wage[rows - 1]
        exact = self.specification == "exact"
        return CareerSample(careers, designs, change, self._first_step()._rule(), exact=exact)

    def _set_up(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[pd.DataFrame, pd.DataFrame, Problem, FloatArray]:
        try:
            frame, outcomes, problem, given = super()._set_up(X, y, sample_weight)
        except ValueError as error:
            if str(error).startswith(tuple(f"Column {c!r} is missing" for c in ("job", "length"))):
                hint = "If the panel records tenure alone, set job=None and length=None."
                raise ValueError(f"{error} {hint}") from None
            raise
        careers = problem.sample.careers
        for message in contradictions(careers, frame, self._names(frame), self.gap_tolerance):
            self._complain(message, DataWarning)
        return frame, outcomes, problem, given

    def _check_estimable(self, sample: CareerSample, weights: FloatArray) -> None:
        fixed = dict({} if self.fixed is None else self.fixed)
        if fixed.get("sigma_bar") == 0 and "gamma" not in fixed:
            raise ValueError("With sigma_bar fixed at 0, gamma is not identified. Fix it too.")
        sample.check_estimable(variances_free=not {"sigma_z", "sigma_u"} & set(fixed))


def _check_first_step(first: object, features: Sequence[str | int] | None) -> None:
    """Raise unless ``first`` can serve as ``tenure_model``."""
    if not isinstance(first, FirstPassageTenure):
        raise ValueError(f"tenure_model must be a FirstPassageTenure or None, not {first!r}.")
    first._check_arguments()
    if first.start is not None or first.fixed is not None or first.cluster is not None:
        raise ValueError("Give start, fixed and cluster to TenureWageFGNLS, not tenure_model.")
    if as_list(first.equal):
        raise ValueError(
            "tenure_model cannot have equal=. Test the equality with wald_test, or hold the "
            "parameters with fixed=."
        )
    lists = [as_list(f) for f in (features, first.features) if f is not None]
    if lists and lists[0] != lists[-1]:
        raise ValueError("features differs from tenure_model's features. Give only one.")
