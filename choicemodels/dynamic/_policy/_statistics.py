"""What the counterfactuals compute, as functions of the whole parameter vector.

A statistic is built from an economy, which does the work that all draws share. Called on a
parameter vector, it returns its values and the number of equilibria that jumped on the way.

With ``m`` the long-run distribution, an action's share is ``sum_x m(x) P(a | x)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._population import Population
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.dynamic._space._base import SolvedModel
from choicemodels.numerics._types import FloatArray

# The change in the log of a state, each way, whose central difference gives an elasticity.
_STEP = 1e-4


class Comparison:
    """The solutions before and after a change, for each type.

    ``origin`` holds the rows from which the units start, where that matters. With ``by_player``
    the players of a symmetric game are followed separately from there.
    """

    by_player = False

    def __init__(
        self, economy: Economy, scenario: Scenario, origin: Population | None = None
    ) -> None:
        economy = economy.allowing(scenario)
        if origin is not None:
            at = economy.by_player_at if self.by_player else economy.at
            economy, self._placed = at(origin.rows)
        self.origin = origin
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

    by_type: bool

    @abstractmethod
    def compute(self, theta: FloatArray) -> FloatArray:
        """Return the values at a parameter vector."""

    def __call__(self, theta: FloatArray) -> tuple[FloatArray, int]:
        self.economy.jumps = 0
        return self.compute(theta), self.economy.jumps

    def starts(self, theta: FloatArray) -> tuple[FloatArray, Any]:
        """Return the types' shares, and where each type starts: None without an origin."""
        if self.origin is None:
            shares = np.ones(self.types.n) if self.by_type else self.types.shares(theta)
            return shares, [None] * self.types.n
        return self.origin.starts(theta, self._placed)

    def limit(self, solution: SolvedModel, start: FloatArray | None) -> FloatArray:
        """Return the long-run distribution of the states."""
        return solution.stationary if start is None else self.economy.long_run(solution, start)

    def limit_shares(self, solution: SolvedModel, start: FloatArray | None) -> FloatArray:
        """Return the long-run shares of the actions."""
        return self.economy.shares(solution, self.limit(solution, start))


class Shares(Statistic):
    """The long-run shares of the actions; with ``difference``, their change."""

    def __init__(
        self,
        economy: Economy,
        scenario: Scenario,
        origin: Population | None,
        by_type: bool,
        difference: bool,
    ) -> None:
        super().__init__(economy, scenario, origin)
        self.by_type = by_type
        self.difference = difference

    def compute(self, theta: FloatArray) -> FloatArray:
        mix, starts = self.starts(theta)
        before = self.before(theta)
        after = self.after(theta, before) if self.scenario else before
        shares = np.array(list(map(self.limit_shares, after, starts)))
        if self.difference:
            shares -= list(map(self.limit_shares, before, starts))
        return shares.ravel() if self.by_type else mix @ shares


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

    def __init__(
        self,
        economy: Economy,
        origin: Population | None,
        states: Sequence[str],
        long: bool,
        by_type: bool,
    ) -> None:
        super().__init__(economy, Scenario(), origin)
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

    def _responses(
        self, theta: FloatArray, before: SolvedModel, start: FloatArray | None
    ) -> list[FloatArray]:
        """Return one type's shares with each state raised, and lowered."""
        utilities = (utility(theta) for utility in self._scaled)
        if self.long:
            return [self.limit_shares(self.economy.solve(u, before), start) for u in utilities]
        mass = self.limit(before, start)
        return [self.economy.surprise(u, before).reshape(-1, len(mass)) @ mass for u in utilities]

    def compute(self, theta: FloatArray) -> FloatArray:
        mix, starts = self.starts(theta)
        by_type = map(self._responses, theta[self.types.index], self.before(theta), starts)
        shares = np.array(list(by_type))  # (types, states raised and lowered, actions)
        if not self.by_type:
            shares = np.tensordot(mix, shares, 1)[None]
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = np.log(shares[:, ::2] / shares[:, 1::2]) / (2 * _STEP)
        slopes[~np.isfinite(slopes)] = np.nan
        return slopes.swapaxes(1, 2).reshape(-1, slopes.shape[1])
