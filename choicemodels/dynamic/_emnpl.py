"""The estimator of dynamic discrete choice models and games with latent types."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import field
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import ClassifierTags, Tags

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._estimator import estimator
from choicemodels.core._parameters import Parameter
from choicemodels.dynamic._agent._engine import agent_engine
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._estimation._types import SHARE_BLOCK, Types
from choicemodels.dynamic._fitting import FittingMixin, check_shares, state_columns
from choicemodels.dynamic._game import DynamicGame
from choicemodels.dynamic._games._engine import game_engine
from choicemodels.dynamic._layout import DynamicLayout
from choicemodels.dynamic._life_cycle._engine import LifeCycleEngine
from choicemodels.dynamic._model import DynamicModel
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._forecast import ForecastMixin
from choicemodels.dynamic._policy._welfare import WelfareMixin
from choicemodels.dynamic._space._description import Description
from choicemodels.dynamic._space._variables import Clock, Lag
from choicemodels.numerics._types import FloatArray

# Up to this many states, starting BLAS's threads costs more than they save.
_FEW_STATES = 2_000


@estimator
class EMNPL(ForecastMixin, WelfareMixin, FittingMixin):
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
        keeps the best of short runs from many groupings.
    n_init : int, default=1
        The number of starts; the best is kept. The default start also runs
        beside one given in ``start``.
    initial_state : {None, "stationary"}, default=None
        "stationary" treats each unit's first state as a draw from its type's long-run
        distribution. It changes ``score_kind_``.
    estimate_discount : bool, default=False
        Whether to add the parameter ``discount``: between 0 and 1, common to all types, and
        started at the model's value. For a single agent.
    type_features : list of str, or formula, default=()
        The types' shares are a logit in these columns, read in each unit's first row. Then
        ``type_k:share[intercept]`` and ``type_k:share[column]``, for k from 2, replace
        ``type_k:share``, and the types are numbered by mean share.
    transition_errors : bool, default=True
        Whether analytic standard errors, and the draws for counterfactuals, include the sampling
        error of transitions that `fit` estimates. False treats those as known.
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

    References
    ----------
    Chen, Kasahara and Shimotsu (2026), "Sequential estimation of dynamic discrete choice models
    with unobserved heterogeneity".
    Full entries are in [docs/references.md][bibliography].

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
    estimate_discount: bool = False
    type_features: Any = ()
    transition_errors: bool = True

    _roles = ("unit", "time")

    @property
    def _engine(self) -> Engine:
        if "_cached_engine" not in vars(self):
            if isinstance(self.model, DynamicGame):
                self._cached_engine = game_engine(self)
            elif self.model._is_product:
                self._cached_engine = agent_engine(self)
            else:
                self._cached_engine = LifeCycleEngine(self)
        return self._cached_engine

    @property
    def _own_threads(self) -> bool:  # type: ignore[override]
        """Types and games have their own threads, and small products gain nothing from BLAS's."""
        is_small = getattr(self.model, "n_states", 0) <= _FEW_STATES
        return self.n_types != 1 or is_small or isinstance(self.model, DynamicGame)

    def _make_types(self) -> Types:
        layout = vars(self).get("_layout") or DynamicLayout()
        return Types(
            self.model.parameter_names,
            self.n_types,
            _frames.as_list(self.common),
            estimates_discount=bool(self.estimate_discount),
            share_terms=layout.terms.get(SHARE_BLOCK, ()) if self._shares_vary else (),
            population=layout.share_population,
        )

    @property
    def _shares_vary(self) -> bool:
        return self.n_types > 1 and len(_frames.as_list(self.type_features)) > 0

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
        check_number("n_init", self.n_init, at_least=1, integer=True, optional=True)
        check_option("mapping", self.mapping, ("policy", "bellman", "euler", "epl"))
        check_option("update", self.update, ("auto", "plain", "relaxed", "spectral"))
        check_option("init", self.init, ("auto", "kmeans", "random", "sieve", "frequency", "npl"))
        check_option("initial_state", self.initial_state, (None, "stationary"))
        check_option("estimate_discount", self.estimate_discount, (True, False))
        check_option("transition_errors", self.transition_errors, (True, False))
        if self.estimate_discount and isinstance(self.model, DynamicGame):
            raise ValueError(
                "estimate_discount is for a single agent. For a game, compare fits over "
                "model__discount."
            )
        if self.unit is None and self.time is not None:
            raise ValueError("time= needs unit=, the column that says whose periods they are.")
        self._engine.check_arguments()

    def _name_states(self, X: pd.DataFrame) -> None:
        """Take an array's columns without a role to be the states, in the model's order."""
        names = list(state_columns(self.model))
        unnamed = list(X.columns) == [f"x{j}" for j in range(X.shape[1])]
        if unnamed and not set(names) <= set(X.columns):
            roles = self._role_columns(X)
            covariates = self._feature_columns(X, self.type_features or (), "type_features")
            if len(X.columns) - len(set(roles)) > len(names):
                roles += covariates
            others = [column for column in X.columns if column not in roles]
            ages = [name for name, state in self.model.states.items() if isinstance(state, Clock)]
            if ages and self.time is not None and len(others) == len(names) - 1:
                others.insert(names.index(ages[0]), self._column(X, self.time, "time"))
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
        if self._shares_vary:
            self._learn_terms(X, SHARE_BLOCK, self.type_features)
            self._engine.types = self._make_types()

    def _layout_from_names(self, names: Sequence[str]) -> None:
        if self._shares_vary and SHARE_BLOCK not in self._layout.terms:
            raise ValueError(f"With type_features, params needs '{SHARE_BLOCK}[intercept]'.")
        self._engine.types = self._make_types()

    def _read_X(self, X: Any) -> pd.DataFrame:
        frame = super()._read_X(X)
        self._name_states(frame)
        return frame

    def _parameters(self) -> list[Parameter]:
        return self._engine.types.parameters

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> MixtureSample:
        engine = self._engine
        sample = engine.sample(X, y)
        sample.frames = (X, y)
        sample.share_design = engine.share_design(X, sample.panel)
        if sample.share_design is not None:
            sample.designs = {SHARE_BLOCK: sample.share_design}
        return sample

    def _check_estimable(self, sample: MixtureSample, weights: FloatArray) -> None:
        if sample.n_units < self.n_types:
            raise ValueError(f"n_types={self.n_types} is more than the {sample.n_units} units.")
        self._layout.transitions = self._engine.learn(sample, weights)
        if sample.share_design is not None:
            first = sample.frames[0].iloc[sample.panel.order[sample.panel.starts[:-1]]]
            design = self._plain_design(first, self._terms(SHARE_BLOCK))
            rows, kind = np.unique(design, axis=0, return_inverse=True)
            population = np.column_stack([rows, np.bincount(kind, weights) / weights.sum()])
            self._layout.share_population = self._engine.types.population = population

    def _score_kind(self) -> str:
        return self._engine.score_kind()

    def _on_params(self) -> None:
        check_shares(self._theta[self._engine.types.share_index])
        self.classes_ = self._engine.classes()
        self.transitions_ = dict(self._layout.transitions)

    def _state_grids(self) -> dict[str, Sequence[Any] | None]:
        grids: dict[str, Sequence[Any] | None] = dict.fromkeys(state_columns(self.model))
        for name, state in self.model.states.items():
            if isinstance(state, Lag) and isinstance(self.model, DynamicGame):
                grids[name] = list(self.classes_[self.model.players.index(state.player)])
            elif isinstance(state, Lag):
                grids[name] = list(self.classes_)
            elif isinstance(state, Clock):
                grids[name] = list(range(state.first, state.last + 1))
            elif hasattr(state, "grid"):
                grids[name] = state.grid.tolist()
        return grids

    # scikit-learn's tools.

    def __sklearn_tags__(self) -> Tags:
        """Be a classifier once fitted for a single agent; scikit-learn has no games."""
        tags = super().__sklearn_tags__()
        if hasattr(self, "classes_") and isinstance(self.model, DynamicModel):
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags()
        return tags

    def _misreadings(self, y: Any) -> tuple[str, str]:
        if isinstance(self.model, DynamicGame):
            return "a game has probabilities for each player", "y has a column for each player"
        actions = list(self.model.actions)
        if actions == list(range(len(actions))):
            return "", ""
        recoding = f"its actions are {actions}"
        with suppress(TypeError):
            if actions == sorted(actions):
                return "", recoding
        return f"its probabilities follow the actions {actions}, which are not sorted", recoding

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments; with ``deep``, also the model's, such as ``model__discount``.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include the arguments of the call that built the model.

        Returns
        -------
        dict
            The values by name.
        """
        params = super().get_params(deep=False)
        if deep and isinstance(self.model, Description):
            params |= {f"model__{name}": value for name, value in self.model._to_spec()[1].items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change arguments. One such as ``model__discount`` builds the model again with it.

        Parameters
        ----------
        **params
            The new values by name.

        Returns
        -------
        self
            The estimator.
        """
        nested = [name for name in params if name.startswith("model__")]
        changes = {name.removeprefix("model__"): params.pop(name) for name in nested}
        super().set_params(**params)
        if changes:
            self.model = _rebuilt(self.model, changes)
        return self


def _rebuilt(model: Description, changes: dict[str, Any]) -> Any:
    """Repeat the call that built a model, with some other arguments."""
    builder, arguments = model._to_spec()
    if unknown := [name for name in changes if name not in arguments]:
        raise ValueError(
            f"model__{unknown[0]} is not an argument of {builder}, which has {list(arguments)}."
        )
    if all(value is arguments[name] for name, value in changes.items()):
        return model
    return getattr(import_module("choicemodels.dynamic"), builder)(**arguments | changes)
