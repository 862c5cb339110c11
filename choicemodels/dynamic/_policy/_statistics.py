"""What the counterfactuals compute, as functions of the whole parameter vector.

A statistic is built from an economy, which does the work that all draws share. Called on a
parameter vector, it returns its values and the number of equilibria that jumped on the way.

With ``m`` the long-run distribution, an action's share is ``sum_x m(x) P(a | x)``. A compensating
variation is ``sum_x m(x) (V(x) - V'(x))`` over the marginal utility of money, where ``V'`` is the
value after the change (Small and Rosen 1981).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from choicemodels.dynamic._estimation._mixture import posterior_types
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.dynamic._space._base import SolvedModel
from choicemodels.numerics._types import FloatArray

# The change in the log of a state, each way, whose central difference gives an elasticity.
_STEP = 1e-4


class Comparison:
    """The solutions before and after a change, for each type."""

    def __init__(self, economy: Economy, scenario: Scenario) -> None:
        self.economy = economy
        self.scenario = scenario
        self.types = economy.types
        self._theta = economy.theta
        self._fitted = economy.fitted()
        self._before = economy.utilities(Scenario())
        self._after = economy.utilities(scenario)

    def before(self, theta: FloatArray) -> list[SolvedModel]:
        if np.array_equal(theta, self._theta):
            return self._fitted
        pairs = zip(theta[self.types.index], self._fitted, strict=True)
        return [self.economy.solve(self._before(values), start) for values, start in pairs]

    def after(self, theta: FloatArray, before: list[SolvedModel]) -> list[SolvedModel]:
        pairs = zip(self.scenario.parameters(self.types, theta), before, strict=True)
        return [self.economy.solve(self._after(values), start) for values, start in pairs]


class Statistic(Comparison, ABC):
    """A number or a table that is computed from the solutions."""

    @abstractmethod
    def compute(self, theta: FloatArray) -> FloatArray:
        """Return the values at a parameter vector."""

    def __call__(self, theta: FloatArray) -> tuple[FloatArray, int]:
        self.economy.jumps = 0
        return self.compute(theta), self.economy.jumps


def _shares(probabilities: FloatArray, mass: FloatArray) -> FloatArray:
    return probabilities.reshape(-1, len(mass)) @ mass


def _long_run(solution: SolvedModel) -> FloatArray:
    return _shares(solution.probabilities, solution.stationary)


class Shares(Statistic):
    """The long-run shares of the actions; with ``difference``, their change."""

    def __init__(
        self, economy: Economy, scenario: Scenario, by_type: bool, difference: bool
    ) -> None:
        super().__init__(economy, scenario)
        self.by_type = by_type
        self.difference = difference

    def compute(self, theta: FloatArray) -> FloatArray:
        before = self.before(theta)
        shares = np.array([*map(_long_run, self.after(theta, before) if self.scenario else before)])
        if self.difference:
            shares -= [*map(_long_run, before)]
        return shares.ravel() if self.by_type else self.types.shares(theta) @ shares


def _require_smooth(name: str, centre: FloatArray, up: FloatArray, down: FloatArray) -> None:
    """Raise if payoffs jump or bend sharply within the step of a difference."""
    flows = np.nan_to_num([centre, up, down], neginf=-1e100)
    bend = np.abs(flows[1] + flows[2] - 2 * flows[0])
    if (bend > 0.1 * _STEP * (1 + np.abs(np.where(np.isfinite(centre), centre, 0.0)).max())).any():
        raise ValueError(
            f"The payoffs or the available actions are not smooth in {name!r} at a point of its "
            "grid, so there is no elasticity. Leave it out of states=, or compare long_run_shares "
            "under a change of your own."
        )


class Elasticities(Statistic):
    """The elasticities of the shares in some states, with a column for each state."""

    def __init__(self, economy: Economy, states: Sequence[str], long: bool, by_type: bool) -> None:
        super().__init__(economy, Scenario())
        self.long = long
        self.by_type = by_type
        self._scaled = [
            self.economy.utilities(Scenario(states={name: partial(np.multiply, np.exp(step))}))
            for name in states
            for step in (_STEP, -_STEP)
        ]
        for name, up, down in zip(states, self._scaled[::2], self._scaled[1::2], strict=True):
            for values in self._theta[self.types.index]:
                flows = (self.economy.entries(u(values)) for u in (self._before, up, down))
                _require_smooth(name, *flows)

    def _response(self, utility: Any, start: SolvedModel) -> FloatArray:
        if self.long:
            return _long_run(self.economy.solve(utility, start))
        return _shares(self.economy.surprise(utility, start), start.stationary)

    def compute(self, theta: FloatArray) -> FloatArray:
        pairs = zip(theta[self.types.index], self.before(theta), strict=True)
        shares = np.array([[self._response(u(own), s) for u in self._scaled] for own, s in pairs])
        if not self.by_type:
            shares = np.tensordot(self.types.shares(theta), shares, 1)[None]
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = np.log(shares[:, ::2] / shares[:, 1::2]) / (2 * _STEP)
        return (
            np.where(np.isfinite(slopes), slopes, np.nan)
            .swapaxes(1, 2)
            .reshape(-1, slopes.shape[1])
        )


class Compensation(Statistic):
    """The money that makes up for a change: overall, by type, or by group.

    ``groups`` holds data, and each group's weights on its units, which sum to one.
    """

    def __init__(
        self,
        economy: Economy,
        scenario: Scenario,
        money: Callable[[dict[str, float]], float],
        by_type: bool,
        groups: tuple[MixtureSample, sparse.csr_array] | None,
    ) -> None:
        super().__init__(economy, scenario)
        self.money = money
        self.by_type = by_type
        self._groups = groups

    def marginal_utilities(self, theta: FloatArray) -> FloatArray:
        """Return each type's marginal utility of money."""
        rows = theta[self.types.index].tolist()
        return np.array(
            [self.money(dict(zip(self.types.names, r, strict=True))) for r in rows], float
        )

    def compute(self, theta: FloatArray) -> FloatArray:
        before = self.before(theta)
        worth = self.marginal_utilities(theta)
        pairs = zip(before, self.after(theta, before), strict=True)
        loss = np.array([_shares(old.values - new.values, old.stationary) for old, new in pairs])
        loss /= np.where(worth > 0, worth, np.nan)[:, None]
        if self.by_type:
            return loss.ravel()
        shares = self.types.shares(theta)
        if self._groups is None:
            return shares @ loss
        sample, weights = self._groups
        return (weights @ posterior_types(sample.by_type(theta), shares)[0].T @ loss).ravel()
