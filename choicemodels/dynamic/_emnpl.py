"""The estimator of dynamic discrete choice models and games with latent types."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._estimator import StructuralEstimator, estimator
from choicemodels.core._inner_solver import InnerSolverMixin
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._parameters import Parameter
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._starts import WarmStart
from choicemodels.core._state import Layout
from choicemodels.core._warnings import IdentificationWarning
from choicemodels.dynamic._agent._engine import SingleAgentEngine
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._estimation._diagnostics import diagnose
from choicemodels.dynamic._estimation._mixture import posterior_types
from choicemodels.dynamic._estimation._plan import Plan
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._estimation._search import Outcome, search
from choicemodels.dynamic._game import DynamicGame
from choicemodels.dynamic._games._engine import GameEngine
from choicemodels.dynamic._model import DynamicModel
from choicemodels.dynamic._policy._counterfactuals import CounterfactualMixin
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._space._variables import Chain
from choicemodels.numerics._types import FloatArray

# Up to this many states, starting BLAS's threads costs more than they save.
_FEW_STATES = 2_000


@dataclass
class DynamicLayout(Layout):
    """The transitions that `fit` estimated, and the equilibrium that it selected in a game."""

    transitions: dict[str, Any] = field(default_factory=dict)
    equilibrium: dict[str, FloatArray] | None = None


@estimator
class EMNPL(CounterfactualMixin, InnerSolverMixin, StructuralEstimator):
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
            is_game = isinstance(self.model, DynamicGame)
            self._cached_engine = GameEngine(self) if is_game else SingleAgentEngine(self)
        return self._cached_engine

    @property
    def _own_threads(self) -> bool:  # type: ignore[override]
        """Types run on threads of their own, and small products gain nothing from BLAS's."""
        return self.n_types != 1 or getattr(self.model, "n_states", 0) <= _FEW_STATES

    def _new_economy(self) -> Economy:
        theta = self._theta
        return self._engine.economy(theta)

    def _require_values(self) -> FloatArray:
        """Return the parameters; raise if the model was neither fitted nor given values."""
        return self._theta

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
        states = self.model.states.items()
        names = [c for n, s in states for c in (s._columns(n) if isinstance(s, Chain) else [n])]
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
        if len(inits) == 1 and self.n_types > 1:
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
        self.posterior_ = self._by_unit(problem.sample, outcome.found.posterior)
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

    def _by_unit(self, sample: Any, posterior: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(posterior.T, sample.panel.ids, self._engine.types.labels)

    def predict_proba(self, X: Any) -> Any:
        """Return each action's probability, with the types weighted by their prior shares.

        Parameters
        ----------
        X : DataFrame or array
            The state columns.

        Returns
        -------
        ndarray of shape (n_rows, n_actions)
            In the order of ``classes_``. A game gives a list with an array for each player.
        """
        frame = self._read_X(X)
        return self._engine.predict_proba(frame)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most likely action in each row of ``X``; in a game, of each player."""
        frame = self._read_X(X)
        return self._engine.predict(frame)

    def posterior_types(self, X: Any, y: Any) -> pd.DataFrame:
        """Return the probability of each type, given all of a unit's choices.

        Parameters
        ----------
        X, y : DataFrame or array
            Data laid out as for `fit`. The units need not have been seen there.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, sorted by id, and a column for each type.
        """
        frame, outcomes = self._read_data(X, y)
        sample = self._make_sample(frame, outcomes)
        theta = self._theta
        shares = self._engine.types.shares(theta)
        return self._by_unit(sample, posterior_types(sample.by_type(theta), shares)[0])

    def value_function(self, X: Any = None) -> pd.DataFrame:
        """Return the expected discounted utility of a state, before its shocks are seen.

        The shocks have mean zero, so Euler's constant does not enter.

        Parameters
        ----------
        X : DataFrame or array, optional
            The state columns. By default, every state of the grid.

        Returns
        -------
        pandas.DataFrame
            A column for each type, and in a game for each player.
        """
        self._require_values()
        return self._engine.value_function(None if X is None else self._read_X(X))

    def stationary_distribution(self) -> pd.DataFrame:
        """Return the long-run probability of each state of the grid, with a column for each type.

        If some states never lead to others, it is the limit from an even spread over the states.
        """
        self._require_values()
        return self._engine.stationary_distribution()

    def simulate(
        self,
        X: Any = None,
        *,
        random_state: Any = None,
        stationary: bool = False,
        n_periods: int | None = None,
        n_units: int | None = None,
    ) -> tuple[pd.DataFrame, Any]:
        """Draw a type for each unit, and roll its states and choices forward.

        Parameters
        ----------
        X : DataFrame or array, optional
            The units and periods to fill. Each unit starts from the state in its first row.
        random_state : int or Generator, optional
            The seed.
        stationary : bool, default=False
            Whether to draw the first states from each type's long-run distribution instead.
        n_periods : int, optional
            Gives each unit this many periods from its first row, numbered from 0.
        n_units : int, optional
            In place of ``X``: this many new units, which start from the long-run distribution.

        Returns
        -------
        X, y : pandas objects
            Ready for `fit`.
        """
        self._require_values()
        check_number("n_periods", n_periods, at_least=1, integer=True, optional=True)
        check_number("n_units", n_units, at_least=1, integer=True, optional=True)
        if (X is None) == (n_units is None):
            raise ValueError("Give either X, whose first rows start the units, or n_units.")
        if X is None:
            frame, stationary = pd.DataFrame(index=pd.RangeIndex(n_units)), True
        else:
            frame = self._read_X(X)
        if X is None or n_periods is not None:
            frame = self._periods(frame, n_periods or 1, new=X is None)
        return self._engine.simulate(frame, simulation_generator(random_state), stationary)

    def _periods(self, frame: pd.DataFrame, n_periods: int, *, new: bool) -> pd.DataFrame:
        """Repeat each unit's first row for a number of periods."""
        if self.unit is None:
            if n_periods > 1:
                raise ValueError("Several periods need unit=, a column to say whose they are.")
            return frame
        unit = self._column(frame, self.unit, "unit")
        time = None if self.time is None else self._column(frame, self.time, "time")
        if new:
            frame = frame.assign(**{unit: np.arange(len(frame))})
        _frames.get_column(frame, unit)
        if time is not None and time not in frame:
            frame = frame.assign(**{time: 0})
        panel = self._engine.panel(frame)
        frame = frame.iloc[np.repeat(panel.order[panel.starts[:-1]], n_periods)]
        periods = {} if time is None else {time: np.tile(np.arange(n_periods), panel.n_units)}
        return frame.reset_index(drop=True).assign(**periods)


def _check_shares(shares: FloatArray) -> None:
    if abs(shares.sum() - 1) > 1e-6:
        raise ValueError(f"The types' shares must sum to one, but sum to {shares.sum():.8g}.")
