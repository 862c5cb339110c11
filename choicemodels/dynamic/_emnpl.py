"""The estimator of dynamic discrete choice models and games with latent types."""

from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any, cast

import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._estimator import estimator
from choicemodels.core._inner_solver import InnerSolverMixin
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._parameters import Parameter
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._starts import WarmStart
from choicemodels.core._warnings import IdentificationWarning
from choicemodels.dynamic._agent._engine import agent_engine
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._estimation._diagnostics import diagnose
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._estimation._search import Outcome, search
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._game import DynamicGame
from choicemodels.dynamic._games._engine import game_engine
from choicemodels.dynamic._layout import DynamicLayout
from choicemodels.dynamic._model import DynamicModel
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._forecast import ForecastMixin
from choicemodels.dynamic._policy._welfare import WelfareMixin
from choicemodels.dynamic._predictions import PredictionMixin
from choicemodels.numerics._types import FloatArray

# Up to this many states, starting BLAS's threads costs more than they save.
_FEW_STATES = 2_000


@estimator
class EMNPL(ForecastMixin, WelfareMixin, InnerSolverMixin, PredictionMixin):
    """Dynamic discrete choice with latent types, by EM-NPL(q) (Chen, Kasahara and Shimotsu 2026).

    Each iteration takes ``q`` warm-started steps towards every type's value function, and then
    maximises a mixture of logits. For a single agent the result is the maximum-likelihood
    estimate under every mapping, solver and ``q``: those change only the time. With one type,
    ``max_iter=1, q=None`` is the two-step estimator of Hotz and Miller (1993).

    ``X`` holds a column for each state variable, and ``y`` the action, or one column for each
    player in a game.

    Parameters
    ----------
    model : DynamicModel or DynamicGame
        The actions, states, payoffs and discount factor.
    unit, time : str or int, optional
        The columns that identify a row of the panel. Without ``time`` a unit's rows are
        consecutive periods in their order; without ``unit`` each row is a unit.
    n_types : int, default=1
        The number of permanent latent types. They are numbered by falling share.
    mapping : {"policy", "bellman", "euler", "epl"}, default="policy"
        The inner equation: policy valuation, the Bellman equation, the Euler equation (for a
        single agent with finite dependence), or efficient pseudo-likelihood (for games).
    solver : {"gmres", "successive", "anderson", "newton", "direct", "auto"}, default="gmres"
        The inner solver. "auto" tries each on the first equation and keeps the one that needs
        the fewest operations.
    q : int or None, default=4
        The inner steps in each iteration. It is raised if they fail to halve the residual. None
        solves to convergence.
    common : list of str, default=()
        The parameters that all types share.
    update : {"auto", "plain", "relaxed", "spectral"}, default="auto"
        How far each iteration moves: all the way, part of the way, or by a safeguarded
        Barzilai-Borwein step. "auto" intervenes where the plain iteration is slow or unstable.
    init : {"auto", "kmeans", "random", "sieve", "frequency", "npl"}, default="auto"
        The start. "kmeans" and "random" group the units by their scores under one type. "sieve"
        fits a quadratic logit for each type, and "frequency" takes observed frequencies. "npl"
        starts a game's EPL from its NPL estimate. "auto" uses k-means, and where that is cheap
        keeps the best of several groupings.
    n_init : int, default=1
        The number of starts with several types; the best is kept. Real data often need ten or more.
    initial_state : {None, "stationary"}, default=None
        "stationary" treats each unit's first state as a draw from its type's long-run
        distribution. It changes ``score_kind_``.
    {shared_parameters}

    Attributes
    ----------
    {shared_attributes}
    classes_ : ndarray
        The actions; in a game, a list with an array for each player.
    posterior_ : pandas.DataFrame
        The probability of each type, for each unit of the training data.
    starts_ : pandas.DataFrame
        Each start's log-likelihood, convergence and iterations, and which one was kept.
    transitions_ : dict
        The transitions that `fit` estimated, by state variable.
    solver_, q_, solver_operations_
        The inner solver and its last number of steps, and the counts by which "auto" chose.

    Examples
    --------
    >>> from choicemodels import EMNPL
    >>> from choicemodels.datasets import make_bus_replacement
    >>> from choicemodels.dynamic import bus_replacement
    >>> X, y = make_bus_replacement(random_state=0)
    >>> fit = EMNPL(bus_replacement(), unit="bus", time="month").fit(X, y)
    >>> list(fit.params_.index), fit.converged_
    (['replacement_cost', 'maintenance_cost'], True)
    """

    _layout_type = DynamicLayout
    _layout: DynamicLayout = field(init=False)

    model: DynamicModel | DynamicGame = field(kw_only=False)
    unit: str | int | None = None
    time: str | int | None = None
    n_types: int = 1
    mapping: str = "policy"
    solver: str = "gmres"
    q: int | None = 4
    common: Sequence[str] = ()
    update: str = "auto"
    init: str = "auto"
    n_init: int = 1
    initial_state: str | None = None

    _roles = ("unit", "time")

    @property
    def _engine(self) -> Engine:
        if "_cached_engine" not in vars(self):
            build = game_engine if isinstance(self.model, DynamicGame) else agent_engine
            self._cached_engine = build(self)
        return self._cached_engine

    @property
    def _own_threads(self) -> bool:  # type: ignore[override]
        """Types run on threads of their own, and small products gain nothing from BLAS's."""
        return self.n_types != 1 or getattr(self.model, "n_states", 0) <= _FEW_STATES

    def _make_types(self) -> Types:
        common = _frames.as_list(self.common)
        return Types(self.model.parameter_names, self.n_types, common)

    def _new_economy(self) -> Economy:
        theta = self._theta
        return self._engine.economy(theta)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name != "_cached_engine"}

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if not isinstance(self.model, DynamicModel | DynamicGame):
            raise ValueError(
                f"model must be a DynamicModel or a DynamicGame, not {self.model!r}. The builders "
                "in choicemodels.dynamic, such as bus_replacement(), return one."
            )
        check_number("n_types", self.n_types, at_least=1, integer=True)
        check_number("n_init", self.n_init, at_least=1, integer=True)
        check_option("mapping", self.mapping, ("policy", "bellman", "euler", "epl"))
        check_option("update", self.update, ("auto", "plain", "relaxed", "spectral"))
        check_option("init", self.init, ("auto", "kmeans", "random", "sieve", "frequency", "npl"))
        check_option("initial_state", self.initial_state, (None, "stationary"))
        if self.unit is None and self.time is not None:
            raise ValueError("time= needs unit=, the column that says whose periods they are.")
        self._engine.check_arguments()

    def _name_states(self, X: pd.DataFrame) -> None:
        """Take an array's columns without a role to be the states, in the model's order."""
        names = [c for name, state in self.model.states.items() for c in state._columns(name)]
        unnamed = list(X.columns) == [f"x{j}" for j in range(X.shape[1])]
        if unnamed and not set(names) <= set(X.columns):
            roles = self._role_columns(X)
            others = [column for column in X.columns if column not in roles]
            if len(others) != len(names):
                raise ValueError(
                    f"X has no column names, so its {len(others)} columns besides unit, time and "
                    f"cluster must be the states {names}, in that order. {_frames.PIPELINE_HINT}"
                )
            renamed = dict(zip(others, names, strict=True))
            X.columns = [renamed.get(column, column) for column in X.columns]

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        self._name_states(X)
        self._layout.columns = list(X.columns)

    def _read_X(self, X: Any) -> pd.DataFrame:
        frame = super()._read_X(X)
        self._name_states(frame)
        return frame

    def _parameters(self) -> list[Parameter]:
        return self._engine.types.parameters

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> MixtureSample:
        return self._engine.sample(X, y)

    def _check_estimable(self, sample: MixtureSample, weights: FloatArray) -> None:
        if sample.n_units < self.n_types:
            raise ValueError(f"n_types={self.n_types} is more than the {sample.n_units} units.")
        self._layout.transitions = self._engine.learn(sample, weights)

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        return given

    def _search(self, problem: Problem, start: FloatArray) -> Estimate:
        shares = self._engine.types.share_index
        held = start[shares][~problem.box.free[shares]]
        if 0 < len(held) < len(shares) and held.sum() >= 1:
            raise ValueError("The fixed shares leave nothing for the other types. Lower them.")
        if len(held) == len(shares) > 0:
            _check_shares(held)

        method = self._engine.method(problem.sample)
        plan = Plan(
            method.choices,
            self._engine.types,
            problem.weights,
            problem.box.free,
            start,
            self._inner_solver(),
            self.update,
            max_iter=self.max_iter or MAX_ITER,
            tol=TOL if self.tol is None else max(self.tol, 1e-9),
            leader=problem.box.leader,
            share_design=cast(MixtureSample, problem.sample).share_design,
            discount=self.model.discount,
            is_refit=self._is_refit,
        )
        inits = method.inits(plan, self.init, self.n_init)
        outcome, ranking = search(
            method,
            plan,
            inits,
            random_state=self.random_state,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        estimate = self._describe_outcome(problem, outcome, method.label(outcome.init))
        self.starts_ = ranking.table
        estimate.facts |= ranking.facts
        estimate.notes += ranking.notes
        if len(ranking.table) == 1 and self.n_types > 1:
            estimate.facts["Starts"] = "1; raise n_init to look for a higher maximum"
        return estimate

    def _describe_outcome(self, problem: Problem, outcome: Outcome, label: str) -> Estimate:
        """Turn the start that was kept into an estimate, and warn of what is not identified."""
        estimate = Estimate(
            outcome.theta,
            outcome.verdict.converged,
            outcome.history_table(problem.names),
            label,
            outcome.verdict.advice,
            loglik=outcome.verdict.loglik,
            facts=self._record_inner_solver(outcome.solver),
            extra=outcome,
        )
        self._engine.complete(estimate, problem, outcome)
        self.posterior_ = self._by_unit(
            cast(MixtureSample, problem.sample), outcome.found.posterior
        )
        complain = partial(self._complain, category=IdentificationWarning)
        estimate.unidentified = diagnose(outcome.mixture, outcome.theta, outcome.found, complain)
        return estimate

    def _maximises_likelihood(self) -> bool:
        return self._engine.maximises_likelihood()

    def _auto_cov_type(self) -> str:
        return "robust" if self._needs_sandwich() else self._engine.auto_cov_type()

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        return self._engine.covariance(problem, estimate.extra, kind)

    def _cov_label(self, kind: str) -> str:
        label = self._engine.cov_label(super()._cov_label(kind))
        if self.transitions_:
            label += ", conditional on the estimated transitions"
        return label

    def _for_refit(self) -> Any:
        refit = super()._for_refit().set_params(start=WarmStart(self.params_.to_dict()), n_init=1)
        return self._engine.for_refit(refit)

    def _score_kind(self) -> str:
        return self._engine.score_kind()

    def _on_params(self) -> None:
        _check_shares(self._engine.types.shares(self._theta))
        self.classes_ = self._engine.classes()
        self.transitions_ = dict(self._layout.transitions)


def _check_shares(shares: FloatArray) -> None:
    if abs(shares.sum() - 1) > 1e-6:
        raise ValueError(f"The types' shares must sum to one, but sum to {shares.sum():.8g}.")
