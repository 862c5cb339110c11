"""Drawing the choices and moves of agents who may leave."""

from collections.abc import Sequence

import numpy as np

from choicemodels.core._panel import Panel
from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._life_cycle._graph import Graph
from choicemodels.dynamic._life_cycle._solution import Preferences, Solution, split_discount
from choicemodels.dynamic._life_cycle._variables import Columns, Rows, Variables
from choicemodels.dynamic._policy._simulation import draw_rows
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class LifeSimulator:
    """Units of the types ``kinds``, which start from the states ``first``."""

    def __init__(
        self,
        variables: Variables,
        thetas: Sequence[FloatArray],
        kinds: IntArray,
        first: Rows,
        rng: np.random.Generator,
    ) -> None:
        self.variables = variables
        self.thetas = thetas
        self.kinds = kinds
        self.first = first
        self.rng = rng
        sites = variables.sites(first)
        self._block = sites.block[sites.of_row]
        # A continuous state can lead where no point of its grid does, so then all are solved.
        continuous = variables.independent.continuous
        self.graph = Graph(variables, None if continuous else sites, sites.blocks)
        self.solutions = [
            Solution.optimal(self.graph, Preferences.at(self.graph, theta)) for theta in thetas
        ]

    def roll(self, panel: Panel) -> tuple[IntArray, Columns, IntArray]:
        """Return the rows that units live to see, with their states and actions, in any order.

        Periods missing from the panel pass unrecorded.
        """
        elapsed = panel.time - panel.time[panel.starts[:-1]][panel.unit]
        length = elapsed[panel.starts[1:] - 1]
        units = np.arange(panel.n_units)
        row = panel.starts[:-1].copy()
        state = self.first
        records = []
        for period in range(length.max() + 1):
            columns = self.variables.frame(state)
            action = self._choose(state, columns, units)
            seen = elapsed[row[units]] == period
            states = {name: values[seen] for name, values in columns.items()}
            records.append((panel.order[row[units[seen]]], states, action[seen]))
            row[units[seen]] += 1
            stay = (length[units] > period) & self._goes_on(state, columns, action)
            if not stay.any():
                break
            units = units[stay]
            state = self._next(state.take(stay), action[stay])
        rows, by_period, actions = zip(*records, strict=True)
        joined = {name: np.concatenate([own[name] for own in by_period]) for name in columns}
        return np.concatenate(rows), joined, np.concatenate(actions)

    def _goes_on(self, state: Rows, columns: Columns, action: IntArray) -> BoolArray:
        variables = self.variables
        goes_on = ~variables.terminal(columns)[action, np.arange(len(action))]
        return goes_on if variables.clock is None else goes_on & (state.age + 1 < variables.n_ages)

    def _choose(self, state: Rows, columns: Columns, units: IntArray) -> IntArray:
        kinds = self.kinds[units]
        if self.variables.independent.continuous:
            p = self._between_points(state, columns, units)
        else:
            position = self.graph.positions(self._block[units], state)
            p = np.array([solution.probabilities[:, position] for solution in self.solutions])
        return draw_rows(p[kinds, :, np.arange(len(units))].T, self.rng)

    def _between_points(self, state: Rows, columns: Columns, units: IntArray) -> FloatArray:
        """Return each type's probabilities at states that are not on the grid."""
        sites = self.variables.sites(state, (self._block[units], self.graph.blocks))
        visited = self.graph.visited_by(sites)
        payoffs = Payoffs(self.variables.model, sites.columns)
        by_type = []
        for theta, solution in zip(self.thetas, self.solutions, strict=True):
            utility = payoffs.utility(split_discount(visited, theta)[0])[:, 0]
            by_type.append(softmax(solution.at_sites(utility, visited))[0][:, sites.of_row])
        return np.array(by_type)

    def _next(self, state: Rows, action: IntArray) -> Rows:
        variables = self.variables
        taken = action == np.arange(len(variables.actions))[:, None]
        moves = variables.successors(variables.frame(state), taken)
        # Each unit's moves are adjacent once sorted, and their probabilities sum to one.
        order = np.argsort(moves.state, kind="stable")
        ends = np.cumsum(np.bincount(moves.state))
        cumulative = np.append(0.0, np.cumsum(moves.probability[order]))
        starts = np.append(0, ends[:-1])
        drawn = cumulative[starts] + self.rng.random(len(action))
        entry = np.clip(np.searchsorted(cumulative, drawn, "right") - 1, starts, ends - 1)
        points = variables.independent.draw_next(state.points, action, self.rng)
        age = state.age + (variables.clock is not None)
        return Rows(state.permanent, age, moves.code[order[entry]], points)
