"""What happens to the units of a sample, period by period.

The distribution of the states moves on by ``m'(x') = sum_x m(x) sum_a P_t(a | x) f(x' | x, a)``,
without simulation. Under a change that lasts from period ``f`` through ``l``, the policy ``P_t``
is found backwards from period ``l + 1``, where the unchanged values hold.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._checks import check_number, check_option
from choicemodels.dynamic._policy._counterfactuals import CounterfactualMixin, action_rows, within
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._population import Population, read_population
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.dynamic._policy._statistics import Statistic
from choicemodels.dynamic._space import _grids
from choicemodels.dynamic._space._base import SolvedModel
from choicemodels.numerics._types import FloatArray


class Forecast(Statistic):
    """The shares of the actions, or the mean of an outcome, in each period."""

    by_player = True

    def __init__(
        self,
        economy: Economy,
        scenario: Scenario,
        origin: Population,
        *,
        n_periods: int,
        during: tuple[int, int] | None,
        outcome: Callable[..., Any] | None,
        by_type: bool,
        difference: bool,
    ) -> None:
        super().__init__(economy, scenario, origin)
        self.n_periods = n_periods
        self.during = during
        self.by_type = by_type
        self.difference = difference
        self._columns = {} if outcome is None else self.economy.space.columns()
        self._outcome = None
        if outcome is not None:
            self._outcome = self.economy.outcome(partial(_evaluate_outcome, outcome))

    def compute(self, theta: FloatArray) -> FloatArray:
        before = self.before(theta)
        unchanged = [[solution] * self.n_periods for solution in before]
        if not self.scenario:
            policies = unchanged
        elif self.during is None:
            policies = [[solution] * self.n_periods for solution in self.after(theta, before)]
        else:
            policies = self._temporary(theta, before, *self.during)
        path = self._path(theta, policies)
        if self.difference:
            path -= self._path(theta, unchanged)
        return path.ravel()

    def _temporary(
        self, theta: FloatArray, before: list[SolvedModel], first: int, last: int
    ) -> list[list[SolvedModel]]:
        """Return each type's policy in each period, when it foresees a change and its end."""
        old = map(self._before, theta[self.types.index])
        new = map(self._after, self.scenario.parameters(self.types, theta))
        by_type = []
        for solution, usual, changed in zip(before, old, new, strict=True):
            policies = [solution] * self.n_periods
            for period in range(last, -1, -1):
                solution = self.economy.earlier(changed if period >= first else usual, solution)
                if period < self.n_periods:
                    policies[period] = solution
            by_type.append(policies)
        return by_type

    def _path(self, theta: FloatArray, policies: list[list[SolvedModel]]) -> FloatArray:
        """Return the results, with the periods on the first axis."""
        shares, starts = self.starts(theta)
        totals = np.array(list(map(self._totals, policies, starts)))
        totals = totals.swapaxes(0, 1) if self.by_type else np.tensordot(shares, totals, 1)
        if self._outcome is None:
            return totals
        with np.errstate(invalid="ignore"):
            return totals[..., 0] / totals[..., 1]

    def _totals(self, policies: Sequence[SolvedModel], mass: FloatArray) -> FloatArray:
        """Return each period's shares, or its sum of the outcome and the mass that remains."""
        rows = []
        for period, policy in enumerate(policies):
            if self._outcome is None:
                rows.append(self.economy.shares(policy, mass))
            else:
                rows.append(self._outcome_total(self._outcome, mass))
            if period + 1 < len(policies):
                mass = self.economy.advance(policy, mass)
        return np.array(rows)

    def _outcome_total(self, outcome: FloatArray, mass: FloatArray) -> FloatArray:
        reached = mass > 0
        if (undefined := reached & ~np.isfinite(outcome)).any():
            state = _grids.describe_state(self._columns, undefined)
            raise ValueError(f"outcome is not finite in the state {state}. Mend the function.")
        return np.array([mass[reached] @ outcome[reached], mass.sum()])


def _evaluate_outcome(outcome: Callable[..., Any], s: Mapping[str, np.ndarray]) -> FloatArray:
    values = _grids.by_state(_grids.call(outcome, "outcome", s, ()), "outcome", s)
    if not _grids.is_numeric(values):
        raise ValueError("outcome must return numbers. For a label's share, use s[name] == label.")
    return values.astype(float)


def _read_during(during: Any, scenario: Scenario) -> tuple[int, int] | None:
    if during is None:
        return None
    if np.shape(during) != (2,):
        raise ValueError(f"during={during!r} must be (first, last): the periods of the change.")
    first, last = during
    check_number("The first period of during", first, at_least=0, integer=True)
    check_number("The last period of during", last, at_least=first, integer=True)
    if not scenario:
        raise ValueError("during= needs a change: give params=, states= or payoffs=.")
    return int(first), int(last)


class ForecastMixin(CounterfactualMixin):
    """The method `forecast`."""

    def forecast(
        self,
        X: Any,
        n_periods: int,
        *,
        params: Mapping[str, Any] | None = None,
        states: Mapping[str, Callable[..., Any]] | None = None,
        payoffs: Callable[..., Any] | None = None,
        during: tuple[int, int] | None = None,
        outcome: Callable[..., Any] | None = None,
        types: pd.DataFrame | None = None,
        difference: bool = False,
        by_type: bool = False,
        sample_weight: Any = None,
        n_draws: int = 0,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Start a unit at each row of ``X``, and return how often each action is taken later.

        The distribution of the states is carried forward exactly. Shares are of all who started,
        so they sum to less than one once some have left. A unit counts in the period of its
        terminal action or last age, and not after.

        Parameters
        ----------
        X : DataFrame or array
            The states in period 0, such as each unit's first row.
        n_periods : int
            The periods are 0 to ``n_periods - 1``.
        params, states, payoffs : optional
            A change, as in `equilibrium`. It is announced in period 0.
        during : (int, int), optional
            The first and last period of a change that is temporary. For single agents only.
        outcome : callable, optional
            ``outcome(s)`` is a function of the states. Its mean over the units who remain is then
            given in place of the shares; NaN once nobody does.
        types : pandas.DataFrame, optional
            Type probabilities by unit, such as ``posterior_``, in place of the prior shares. They
            are held still in the draws.
        difference, by_type, n_draws, random_state
            As in `long_run_shares`.
        sample_weight : array, optional
            A weight for each row of ``X``.

        Returns
        -------
        pandas.DataFrame
            Like that of `long_run_shares`, with ``period`` as the first level of the index.
        """
        economy = self._economy()
        scenario = Scenario.read(economy.types, economy.space, params, states, payoffs)
        check_number("n_periods", n_periods, at_least=1, integer=True)
        check_option("difference", difference, (True, False))
        if outcome is not None and not callable(outcome):
            raise ValueError("outcome must be a function of the states: lambda s: s['schooling'].")
        periods = pd.RangeIndex(n_periods, name="period")
        rows = within(periods, action_rows(economy, by_type))
        if outcome is not None:
            labels = pd.Index(economy.types.labels, name="type")
            rows = within(periods, labels) if by_type else periods
        path = partial(
            Forecast,
            scenario=scenario,
            origin=read_population(self, X, sample_weight, types),
            n_periods=n_periods,
            during=_read_during(during, scenario),
            outcome=outcome,
            by_type=by_type,
            difference=difference,
        )
        return pd.DataFrame(self._evaluate(path, n_draws, random_state), rows)
