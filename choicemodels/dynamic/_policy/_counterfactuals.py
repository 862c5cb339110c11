"""Counterfactuals of a fitted dynamic model, as labelled tables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._panel import factorize, per_unit
from choicemodels.core._warnings import warn
from choicemodels.core._weights import read_weights, unit_weights
from choicemodels.dynamic._errors import JUMPED
from choicemodels.dynamic._policy._draws import draw_parameters, standard_errors
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._scenario import Scenario, check_variable
from choicemodels.dynamic._policy._statistics import (
    Comparison,
    Compensation,
    Elasticities,
    Shares,
    Statistic,
)
from choicemodels.dynamic._results import Equilibrium, tabulate
from choicemodels.numerics._threads import one_blas_thread
from choicemodels.numerics._types import FloatArray


class CounterfactualMixin(ABC):
    """What a fitted dynamic model implies, before and after a permanent change."""

    _theta: Any
    _own_threads: Any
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
        with one_blas_thread() if self._own_threads else nullcontext():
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
        """
        economy = self._economy()
        scenario = Scenario.read(economy.types, economy.space, params, states, payoffs)
        solver = Comparison(economy, scenario)
        solved = solver.after(self._theta, solver.before(self._theta))
        if economy.jumps:
            warn(JUMPED, ConvergenceWarning)
        return tabulate(economy.space, solved, economy.types.labels)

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
        rows = _action_rows(economy, by_type)
        shares = partial(Shares, scenario=scenario, by_type=by_type, difference=difference)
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
        rows = _action_rows(economy, by_type)
        numeric = [n for n, dtype in economy.space.variables().items() if dtype.kind in "iuf"]
        names = numeric if states is None else _frames.as_list(states)
        for name in names:
            check_variable(economy.space, name)
        if not names or not set(names) <= set(numeric):
            raise ValueError(f"Elasticities need numeric state variables. The model has {numeric}.")
        matrix = partial(Elasticities, states=names, long=horizon == "long", by_type=by_type)
        found = self._evaluate(matrix, n_draws, random_state).items()
        columns = pd.Index(names, name="state")
        return pd.concat({key: pd.DataFrame(v, rows, columns) for key, v in found}, axis=1)

    def compensating_variation(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        states: Mapping[str, Callable[..., Any]] | None = None,
        payoffs: Callable[..., Any] | None = None,
        money: str | float | Callable[[dict[str, float]], float] = "price",
        by_type: bool = False,
        groups: Any = None,
        n_draws: int = 0,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Return the payment, made once, that would make up for a permanent change.

        It is the fall in expected discounted utility, from a state drawn from the long-run
        distribution before the change, over the marginal utility of money. A loss is positive.
        Multiply it by ``1 - discount`` for a payment in every period.

        Parameters
        ----------
        X, y, sample_weight : optional
            With ``groups``: data laid out as for `fit`.
        params, states, payoffs : optional
            The change, as in `equilibrium`.
        money : str, float or callable, default="price"
            The marginal utility of money: the name of a price's coefficient, which is minus it; a
            number, such as 1 for units of payoff; or a function of a dict of one type's parameters
            before the change. A type for which it is not positive gives NaN and a warning.
        by_type : bool, default=False
            Whether to give each type's value, instead of their weighted mean.
        groups : str or array, optional
            A column of ``X``, or a label for each row, that is constant within a unit. Each group
            weights the types by the mean of its units' posterior probabilities.
        n_draws, random_state
            As in `long_run_shares`.

        Returns
        -------
        pandas.DataFrame
            The row ``all``, or one for each type or group; in a game, for each player in it. The
            columns are ``estimate`` and, with draws, ``std_error``.
        """
        economy = self._economy()
        types = economy.types
        scenario = Scenario.read(types, economy.space, params, states, payoffs)
        check_option("by_type", by_type, (True, False))
        if not scenario:
            raise ValueError("Say what changes, with params=, states= or payoffs=.")
        if by_type and groups is not None:
            raise ValueError("Give by_type=True or groups=, not both.")
        if groups is None and not (X is None and y is None and sample_weight is None):
            raise ValueError("X and y are for groups=. Without it, the types' shares are used.")
        rows = pd.Index(types.labels, name="type") if by_type else pd.Index(["all"])
        data = None
        if groups is not None:
            rows, data = _read_groups(self, X, y, sample_weight, groups)
        worth = _read_money(money, types.names)
        for label, values in zip(types.labels, self._theta[types.index].tolist(), strict=True):
            if not (marginal := worth(dict(zip(types.names, values, strict=True)))) > 0:
                warn(
                    f"The marginal utility of money is {marginal:.3g} for {label}, so no payment "
                    "compensates it, and whatever includes it is NaN. Check money=, fit fewer "
                    "types, or list the price coefficient in common=."
                )
        if (players := economy.space.player_index()) is not None:
            rows = _within(rows, players) if by_type or data else players
        loss = partial(Compensation, scenario=scenario, money=worth, by_type=by_type, groups=data)
        return pd.DataFrame(self._evaluate(loss, n_draws, random_state), rows)


def _action_rows(economy: Economy, by_type: bool) -> pd.Index:
    """Label the actions, within each type if asked."""
    check_option("by_type", by_type, (True, False))
    actions = economy.space.action_index()
    if not by_type:
        return actions
    return _within(pd.Index(economy.types.labels, name="type"), actions)


def _within(outer: pd.Index, inner: pd.Index) -> pd.Index:
    return pd.MultiIndex.from_frame(
        outer.to_frame(index=False).merge(inner.to_frame(index=False), how="cross"),
        names=[*outer.names, *inner.names],
    )


def _read_money(money: Any, names: list[str]) -> Callable[[dict[str, float]], float]:
    if callable(money):
        return money
    if not isinstance(money, str):
        check_number("money", money, above=0)
        return lambda params: money
    if money not in names:
        raise ValueError(
            f"money={money!r} is not among the parameters {names}. Name the coefficient of a "
            "price, or give the marginal utility of money: 1 measures welfare in units of payoff."
        )
    return lambda params: -params[money]


def _read_groups(model: Any, X: Any, y: Any, sample_weight: Any, groups: Any) -> tuple[Any, Any]:
    """Return the groups' labels, and the data with each group's weights on the units."""
    if X is None or y is None:
        raise ValueError("groups= needs X and y, whose choices say which types each group holds.")
    frame, outcomes = model._read_data(X, y)
    if np.ndim(groups) == 0:
        column = _frames.get_column(frame, model._column(frame, groups, "groups"))
    else:
        _frames.check_aligned(X, groups, "groups")
        column = _frames.as_frame(groups, "groups", ["group"]).iloc[:, 0].set_axis(frame.index)
    sample = model._make_sample(frame, outcomes)
    (codes, labels) = factorize(column)
    w = unit_weights(read_weights(X, sample_weight), sample, sampling=False)
    kept = np.flatnonzero(w)
    group = per_unit(column, codes, sample.unit_of_row)
    present, row = np.unique(group[kept], return_inverse=True)
    shares = w[kept] / np.bincount(row, w[kept])[row]
    weights = sparse.csr_array((shares, (row, kept)), shape=(len(present), len(w)))
    return labels[present], (sample, weights)
