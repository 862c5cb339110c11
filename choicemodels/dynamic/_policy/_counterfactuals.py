"""Counterfactuals of a fitted dynamic model, as labelled tables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._warnings import warn
from choicemodels.dynamic._errors import JUMPED
from choicemodels.dynamic._policy._draws import draw_parameters, standard_errors
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._long_run import (
    is_unique,
    long_run_masses,
    long_run_origin,
    notice_distance,
)
from choicemodels.dynamic._policy._population import Population, training_population
from choicemodels.dynamic._policy._scenario import Scenario, check_variable
from choicemodels.dynamic._policy._statistics import (
    Comparison,
    Elasticities,
    Shares,
    Statistic,
)
from choicemodels.dynamic._results import Equilibrium, tabulate
from choicemodels.numerics._types import FloatArray


class CounterfactualMixin(ABC):
    """What a fitted dynamic model implies, before and after a permanent change."""

    _theta: Any
    _thread_limit: Any
    model: Any
    converged_: bool
    n_iter_: int
    weight_type: str

    @abstractmethod
    def _new_economy(self) -> Economy:
        """Return the fitted model as an `Economy`; raise if there are no parameter values."""

    def _economy(self) -> Economy:
        economy = self._new_economy()
        if self.n_iter_ and not self.converged_:
            warn("This counterfactual rests on a fit that did not converge.", ConvergenceWarning)
        return economy

    def _evaluate(
        self, statistic: Callable[..., Statistic], n_draws: int, random_state: Any
    ) -> dict[str, FloatArray]:
        """Return a statistic's estimate, and its standard error if there are draws."""
        check_number("n_draws", n_draws, at_least=0, integer=True)
        if n_draws == 1:
            raise ValueError("n_draws=1 gives no standard error. Use 0, or about 100.")
        economy = self._new_economy()
        draws = draw_parameters(self, economy.types, n_draws, random_state) if n_draws else None
        with self._thread_limit():
            estimate, jumps = statistic(economy)(economy.theta)
            if jumps:
                warn(JUMPED, ConvergenceWarning)
            columns = {"estimate": estimate}
            if draws is not None:
                columns["std_error"] = standard_errors(self, statistic, estimate, draws)
        return columns

    def equilibrium(
        self,
        *,
        params: Mapping[str, Any] | None = None,
        states: Mapping[str, Callable[..., Any]] | None = None,
        payoffs: Callable[..., Any] | None = None,
    ) -> Equilibrium:
        """Solve the model after a permanent, unforeseen change, or as fitted if none is given.

        A game's new equilibrium is the one reached by following the fitted one as the change is
        made gradually. If that path ends, there is a warning.

        Parameters
        ----------
        params : dict, optional
            By name, a new value or a function of the old one. A name without ``type_k:`` changes
            every type.
        states : dict, optional
            By column, a function of the old values that gives those which the payoffs see, such as
            ``lambda price: price + tax``. The state moves between its points as before.
        payoffs : callable, optional
            An addition to the flow payoff, with the arguments of the model's ``features``.

        Returns
        -------
        Equilibrium
            Choice probabilities, values and the long-run distribution, on the unchanged grid.
            The distribution is NaN in a model whose units leave.
        """
        economy = self._economy()
        scenario = Scenario.read(economy.types, economy.space, params, states, payoffs)
        solver = Comparison(economy, scenario)
        solved = solver.after(self._theta, solver.before(self._theta))
        if economy.jumps:
            warn(JUMPED, ConvergenceWarning)
        if self.model._why_units_leave():
            masses = [np.full(economy.space.size, np.nan)] * len(solved)
        else:
            masses = long_run_masses(solver.economy, self._origin_if_any(economy), solved)
        return tabulate(economy.space, solved, economy.types.labels, masses)

    def _origin_if_any(self, economy: Economy) -> Population | None:
        """Return the training rows, if there are any and the long run depends on them."""
        training = training_population(self)
        return None if training is None or is_unique(self, economy) else training

    def stationary_distribution(self) -> pd.DataFrame:
        """Return the long-run probability of each state of the grid, with a column for each type.

        If some states never lead to others, it is the limit from the training rows.
        """
        economy = self._new_economy()
        masses = np.column_stack(self._long_run_masses(economy))
        return pd.DataFrame(masses, economy.space.index(), economy.types.labels)

    def _long_run_masses(self, economy: Economy | None = None) -> list[FloatArray]:
        """Return each type's long-run distribution on the grid."""
        economy = economy or self._new_economy()
        return long_run_masses(economy, long_run_origin(self, economy), economy.fitted())

    def long_run_shares(
        self,
        *,
        params: Mapping[str, Any] | None = None,
        states: Mapping[str, Callable[..., Any]] | None = None,
        payoffs: Callable[..., Any] | None = None,
        difference: bool = False,
        by_type: bool = False,
        n_draws: int = 0,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Return how often each action is taken in the long run.

        Where some states never lead to others, it is the long run from the training rows. There
        is a warning if it is far from them: `forecast` then says more about the sample.

        Parameters
        ----------
        params, states, payoffs : optional
            A change, as in `equilibrium`.
        difference : bool, default=False
            Whether to subtract the shares without the change.
        by_type : bool, default=False
            Whether to give each type's shares, instead of their weighted mean.
        n_draws : int, default=0
            The draws from the estimates' distribution for standard errors; 100 is usual. They run
            on the estimator's ``n_jobs``.
        random_state : int or Generator, optional
            The seed of the draws.

        Returns
        -------
        pandas.DataFrame
            A row for each action, or in a game each (player, action). The columns are ``estimate``
            and, with draws, ``std_error``.
        """
        economy = self._economy()
        scenario = Scenario.read(economy.types, economy.space, params, states, payoffs)
        check_option("difference", difference, (True, False))
        rows = action_rows(economy, by_type)
        origin = long_run_origin(self, economy)
        notice_distance(self, economy, origin)
        shares = partial(
            Shares, scenario=scenario, origin=origin, by_type=by_type, difference=difference
        )
        return pd.DataFrame(self._evaluate(shares, n_draws, random_state), rows)

    def elasticities(
        self,
        states: str | Sequence[str] | None = None,
        *,
        horizon: str = "long",
        by_type: bool = False,
        n_draws: int = 0,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Return the percentage change in each action's share for one percent more of a state.

        Parameters
        ----------
        states : str or list of str, optional
            The columns to raise, such as prices. By default, every numeric state variable.
        horizon : {"long", "short"}, default="long"
            "long" raises the state for good, and compares long-run shares. "short" raises it for
            one period by surprise, and gives the response in that period, starting from the
            long-run distribution. In a game the rivals respond at both horizons.
        by_type, n_draws, random_state
            As in `long_run_shares`.

        Returns
        -------
        pandas.DataFrame
            ``table["estimate"]`` is the matrix, with the rows of `long_run_shares` and a column
            for each state; with draws, so is ``table["std_error"]``. An action that is never taken
            gives NaN.
        """
        economy = self._economy()
        check_option("horizon", horizon, ("long", "short"))
        rows = action_rows(economy, by_type)
        numeric = [n for n, dtype in economy.space.variables().items() if dtype.kind in "iuf"]
        names = numeric if states is None else _frames.as_list(states)
        for name in names:
            check_variable(economy.space, name)
        if not names or not set(names) <= set(numeric):
            raise ValueError(f"Elasticities need numeric state variables. The model has {numeric}.")
        origin = long_run_origin(self, economy)
        notice_distance(self, economy, origin)
        matrix = partial(
            Elasticities, origin=origin, states=names, long=horizon == "long", by_type=by_type
        )
        found = self._evaluate(matrix, n_draws, random_state).items()
        columns = pd.Index(names, name="state")
        return pd.concat({key: pd.DataFrame(v, rows, columns) for key, v in found}, axis=1)


def action_rows(economy: Economy, by_type: bool) -> pd.Index:
    """Label the actions, within each type if asked."""
    check_option("by_type", by_type, (True, False))
    actions = economy.space.action_index()
    if not by_type:
        return actions
    return within(pd.Index(economy.types.labels, name="type"), actions)


def within(outer: pd.Index, inner: pd.Index) -> pd.Index:
    """Repeat the labels of ``inner`` within each of ``outer``."""
    return pd.MultiIndex.from_frame(
        outer.to_frame(index=False).merge(inner.to_frame(index=False), how="cross"),
        names=[*outer.names, *inner.names],
    )
