"""The steps of `EMNPL.fit` after the data are read: search, covariance and checks of fit."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from choicemodels.core._conditioning import to_original_basis
from choicemodels.core._covariance import NotAMaximumError
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._inner_solver import InnerSolverMixin
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._starts import WarmStart
from choicemodels.core._warnings import DataWarning, IdentificationWarning
from choicemodels.dynamic._agent._basis import better_basis
from choicemodels.dynamic._checks._choices import ChoiceChecks
from choicemodels.dynamic._checks._comparison import run_tests
from choicemodels.dynamic._checks._moves import MoveChecks
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._estimation._diagnostics import diagnose
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._estimation._search import Outcome, search
from choicemodels.dynamic._estimation._transitions import TransitionErrors
from choicemodels.dynamic._estimation._types import DISCOUNT
from choicemodels.dynamic._layout import DynamicLayout
from choicemodels.dynamic._model import DynamicModel
from choicemodels.dynamic._predictions import PredictionMixin
from choicemodels.numerics._types import FloatArray

# A discount factor whose 95% interval is wider than this is called weakly identified.
_WIDE_INTERVAL = 0.5


class _Fit(NamedTuple):
    """The start that was kept, in the basis of the fit; ``change`` leads back to the user's."""

    engine: Engine
    sample: MixtureSample
    outcome: Outcome
    change: FloatArray | None


def check_shares(shares: FloatArray) -> None:
    if len(shares) and abs(shares.sum() - 1) > 1e-6:
        raise ValueError(f"The types' shares must sum to one, but sum to {shares.sum():.8g}.")


class FittingMixin(InnerSolverMixin, PredictionMixin):
    """The part of `EMNPL` that runs the loop and reports on it."""

    _layout: DynamicLayout
    model: Any
    n_types: int
    update: str
    init: str
    transition_errors: bool

    def _variant(self, **attributes: Any) -> Self:
        """Return a copy with an engine of its own, which shares all but ``attributes``."""
        other = object.__new__(type(self))
        other.__dict__ = {k: v for k, v in vars(self).items() if k != "_cached_engine"} | attributes
        return other

    def _solve(self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, given: FloatArray) -> None:
        if not self._is_refit:
            problem.sample.move_checks = MoveChecks(problem.sample)
            for message in problem.sample.move_checks.impossible(X.index):
                self._complain(message, DataWarning)
        super()._solve(X, y, problem, given)

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        return given

    def _search(self, problem: Problem, start: FloatArray) -> Estimate:
        shares = self._engine.types.share_index
        held = start[shares][~problem.box.free[shares]]
        if 0 < len(held) < len(shares) and held.sum() >= 1:
            raise ValueError("The fixed shares leave nothing for the other types. Lower them.")
        if len(held) == len(shares):
            check_shares(held)

        engine, sample, change = self._in_a_good_basis(problem)
        if change is not None:
            start = _in_working_basis(start, change)
        method = engine.method(sample)
        plan = Plan(
            method.choices,
            engine.types,
            problem.weights,
            problem.box.free,
            start,
            self._inner_solver(),
            self.update,
            max_iter=self.max_iter or MAX_ITER,
            tol=TOL if self.tol is None else max(self.tol, 1e-9),
            leader=problem.box.leader,
            share_design=sample.share_design,
            discount=self.model.discount,
            is_refit=self._is_refit,
        )
        inits = method.inits(plan, self.init, self.n_init or 1)
        options = {name: getattr(self, name) for name in ("random_state", "n_jobs", "verbose")}
        outcome, ranking = search(method, plan, inits, n_init=self.n_init or 1, **options)
        fit = _Fit(engine, sample, outcome, change)
        estimate = self._describe_fit(
            replace(problem, sample=sample), fit, method.label(outcome.init)
        )
        self.starts_ = ranking.table
        estimate.facts |= ranking.facts
        estimate.notes += ranking.notes
        if len(ranking.table) == 1 and self.n_types > 1:
            estimate.facts["Starts"] = "1; raise n_init to look for a higher maximum"
        return estimate

    def _in_a_good_basis(self, problem: Problem) -> tuple[Engine, MixtureSample, FloatArray | None]:
        """Return the engine and the sample to fit, and the way back to the user's parameters."""
        sample: MixtureSample = problem.sample
        box = problem.box
        found = None
        if isinstance(self.model, DynamicModel):
            changeable = box.free & (box.pooled(np.ones(len(box.free))) == 1)
            found = better_basis(self.model, sample.frames[0], self._engine.types, changeable)
        if found is None:
            return self._engine, sample, None
        working = self._variant(model=found[0])
        return working._engine, cast(MixtureSample, working._make_sample(*sample.frames)), found[1]

    def _describe_fit(self, problem: Problem, fit: _Fit, label: str) -> Estimate:
        """Turn the start that was kept into an estimate, and warn of what is not identified."""
        outcome = fit.outcome
        shown = outcome
        if fit.change is not None:
            path = outcome.path @ fit.change.T
            shown = replace(outcome, theta=fit.change @ outcome.theta, path=path)
        estimate = Estimate(
            shown.theta,
            outcome.verdict.converged,
            shown.history_table(problem.names),
            label,
            outcome.verdict.advice,
            loglik=outcome.verdict.loglik,
            facts=self._record_inner_solver(outcome.solver),
            extra=fit,
        )
        fit.engine.complete(estimate, problem, outcome)
        self.posterior_ = self._by_unit(fit.sample, outcome.found.posterior)
        complain = partial(self._complain, category=IdentificationWarning)
        estimate.unidentified = diagnose(
            outcome.mixture, outcome.theta, outcome.found, complain, fit.change
        )
        return estimate

    def _maximises_likelihood(self) -> bool:
        return self._engine.maximises_likelihood()

    def _auto_cov_type(self) -> str:
        return "robust" if self._needs_sandwich() else self._engine.auto_cov_type()

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        fit: _Fit = estimate.extra
        outcome = fit.outcome
        w = problem.weights
        first = None
        if self.transition_errors and self._layout.transitions:
            errors = TransitionErrors(fit.sample, w, self._layout.transitions)
            first = errors.first_step(outcome, by_unit=kind == "robust")
            outcome = replace(outcome, found=outcome.found._replace(first_step=first))
        cov = fit.engine.covariance(replace(problem, sample=fit.sample), outcome, kind)
        change = np.eye(len(cov)) if fit.change is None else fit.change
        if first is not None and first.response is not None:
            # Sampling weights make a count noisier than its size says.
            scale = float(np.sqrt(w @ w / w.sum())) if problem.sampling else 1.0
            self._layout.transition_errors = errors.record(change @ first.response, scale)
        return cov if fit.change is None else change @ cov @ change.T

    def _cov_label(self, kind: str) -> str:
        label = self._engine.cov_label(super()._cov_label(kind))
        if not self._layout.transitions:
            return label
        if self._layout.transition_errors is None:
            return f"{label}, conditional on the estimated transitions"
        return f"{label}, including the estimation of the transitions"

    def _infer(
        self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, estimate: Estimate
    ) -> None:
        if self.cov_type == "bootstrap" and self.transition_errors and self._layout.transitions:
            # Counterfactual draws need to know how the transitions move with the parameters.
            with suppress(NotAMaximumError):
                self._covariance(problem, estimate, "hessian")
        super()._infer(X, y, problem, estimate)
        if self._engine.types.estimates_discount:
            self._report_on_discount()

    def _report_on_discount(self) -> None:
        """Say where the normal interval of the discount factor is not to be trusted."""
        estimate = self.params_[DISCOUNT]
        error = self.std_errors_[DISCOUNT]
        remedy = "profile_interval(model, X, y, 'discount') gives the values that the data allow."
        if self._report.status.get(DISCOUNT) == "at bound":
            self._report.notes.append(
                f"The likelihood rises with the discount factor {'up' if estimate else 'down'} to "
                f"its bound of {estimate:g}. {remedy}"
            )
        elif 2 * 1.96 * error > _WIDE_INTERVAL:
            self._complain(
                f"The discount factor is weakly identified: it is {estimate:.3g}, with a standard "
                f"error of {error:.2g}. Only states that move future payoffs, and not present "
                f"ones, pin it down well. {remedy}",
                IdentificationWarning,
            )
        elif 1.96 * error > min(estimate, 1 - estimate):
            self._report.notes.append(
                f"The normal interval of the discount factor passes a bound. {remedy}"
            )

    def _restore_basis(self) -> None:
        if (record := self._layout.transition_errors) is not None:
            change = to_original_basis(self._parameters(), self._layout.residuals)
            record["response"] = change @ record["response"]
        super()._restore_basis()

    def _for_refit(self) -> Any:
        refit = super()._for_refit().set_params(start=WarmStart(self.params_.to_dict()), n_init=1)
        return self._engine.for_refit(refit)

    def _run_checks(
        self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem, training: bool
    ) -> list[FitCheck]:
        problem.sample.is_training = training
        return super()._run_checks(X, y, problem, training)

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        sample: MixtureSample = data.problem.sample
        time = None if self.time is None else self._column(data.X, self.time, "time")
        choices = ChoiceChecks(sample, data.X, state_columns(self.model), time)
        moves = (sample.move_checks or MoveChecks(sample)).comparisons()
        return run_tests(data, lambda theta: choices(theta) + moves, training=sample.is_training)


def state_columns(model: Any) -> Sequence[str]:
    """Return the columns of ``X`` that hold a model's states."""
    return [column for name, state in model.states.items() for column in state._columns(name)]


def _in_working_basis(given: FloatArray, change: FloatArray) -> FloatArray:
    """Convert the values given; one that depends on a value not given is left to the default."""
    depends = np.linalg.matrix_power(change != 0, len(change))
    unknown = depends[:, np.isnan(given)].any(axis=1)
    converted = np.where(unknown, np.nan, np.linalg.solve(change, np.nan_to_num(given)))
    return np.where(depends.sum(axis=1) == 1, given, converted)
