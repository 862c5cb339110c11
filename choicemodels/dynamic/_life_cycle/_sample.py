"""A panel of a life-cycle model's states and actions, checked against the model's description."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core import _frames
from choicemodels.core._panel import Panel
from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._estimation._logit import Choices
from choicemodels.dynamic._estimation._sample import Decisions, MixtureSample, Path, ValueChanges
from choicemodels.dynamic._life_cycle._equations import LifeData
from choicemodels.dynamic._life_cycle._graph import Graph
from choicemodels.dynamic._life_cycle._initial import log_masses, nearest_states
from choicemodels.dynamic._life_cycle._solution import Preferences, Solution
from choicemodels.dynamic._life_cycle._variables import Sites, Variables
from choicemodels.dynamic._life_states import Deterministic
from choicemodels.dynamic._space._blocks import require_constant
from choicemodels.dynamic._space._variables import read_labels
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class LifeSample(MixtureSample):
    """Its sites need the estimated transitions, so they are built late, from ``engine``."""

    def __init__(self, engine: Any, X: pd.DataFrame, y: pd.DataFrame) -> None:
        super().__init__(engine.panel(X), engine.types)
        if y.shape[1] != 1:
            raise ValueError(f"y must be one column of actions, but has {y.shape[1]}.")
        variables: Variables = engine.layout.numbering
        panel = self.panel
        self.engine = engine
        self.y = y.iloc[:, 0]
        self.rows = variables.read(X)
        self.action = read_labels(self.y, variables.actions, "an action")
        for name, values in self.rows.permanent.items():
            require_constant(X, name, values, panel)
        self._require_no_return(variables)
        if variables.lag_name is not None:
            lag = variables.digit(self.rows.code, variables.lag_name)[panel.order]
            panel.check_lag(
                _frames.get_column(X, variables.lag_name), lag, self.action[panel.order]
            )
        if variables.age_name is not None:
            fault = "is an Age, but does not rise from the unit's row before"
            remedy = "Build it from the first age and the periods since, and check unit= and time=."
            rises = self._within_units(lambda before, after: after > before, self.rows.age)
            _frames.require(_frames.get_column(X, variables.age_name), rises, fault, remedy)
        self.n_clipped = {
            name: state._n_clipped(X, name)
            for name, state in variables.moved.items()
            if isinstance(state, Deterministic)
        }
        self._solved: tuple[bytes, list[Solution]] = (b"", [])

    def _within_units(self, holds: Callable[..., BoolArray], values: np.ndarray) -> BoolArray:
        """Mark the rows that are a unit's first, or have some relation to its row before."""
        panel = self.panel
        values = values[panel.order]
        valid = np.append(True, holds(values[:-1], values[1:]))
        valid[panel.starts[:-1]] = True
        return panel.unsort(valid)

    def _require_no_return(self, variables: Variables) -> None:
        if variables.model.terminal is None:
            return
        terminal = variables.terminal(variables.frame(self.rows))
        ends = terminal[self.action, np.arange(len(self.action))]
        _frames.require(
            self.y,
            self._within_units(lambda before, after: ~before, ends),
            "has a row after a terminal action of the same unit",
            "Drop a unit's rows after it leaves, or mend the model's terminal=.",
        )

    @cached_property
    def sites(self) -> Sites:
        return self.engine.variables.sites(self.rows)

    @cached_property
    def data(self) -> LifeData:
        return self._data(self.engine.variables, self.sites)

    def _data(self, variables: Variables, sites: Sites) -> LifeData:
        payoffs = Payoffs(variables.model, sites.columns)
        if payoffs.available is not None:
            allowed = payoffs.available[self.action, 0, sites.of_row]
            remedy = "Mend the row, or the model's available=."
            _frames.require(self.y, allowed, "is an action unavailable in its state", remedy)
        order = self.panel.order
        choices = Choices(
            self.panel.starts, sites.of_row[order], self.action[order], len(sites.age)
        )
        graph = Graph(variables, sites)
        return LifeData(graph, payoffs, choices, self._first_states(graph))

    def _first_states(self, graph: Graph) -> IntArray | None:
        """Return each unit's first state, if the likelihood includes it."""
        if self.engine.estimator.initial_state is None:
            return None
        return nearest_states(graph, self.sites.of_row[self.panel.order[self.panel.starts[:-1]]])

    def solutions(self, theta: FloatArray) -> list[Solution]:
        """Solve each type's problem from a cold start, so that every copy gets the same digits."""
        if self._solved[0] != theta.tobytes():
            graph = self.data.graph
            by_type = theta[self.types.index]
            with self.engine.estimator._thread_limit():
                solved = [Solution.optimal(graph, Preferences.at(graph, own)) for own in by_type]
            self._solved = (theta.tobytes(), solved)
        return self._solved[1]

    def _choice_values(self, theta: FloatArray) -> list[FloatArray]:
        pairs = zip(self.solutions(theta), theta[self.types.index], strict=True)
        return [solution.at_sites(self.data.utility(own)) for solution, own in pairs]

    def by_type(self, theta: FloatArray) -> FloatArray:
        total = self.data.choices.total
        by_type = np.array([total((v - softmax(v)[1]).T) for v in self._choice_values(theta)])
        if (first := self.data.first) is not None:
            by_type += [log_masses(solution, first) for solution in self.solutions(theta)]
        return by_type

    def decisions(self, theta: FloatArray) -> list[Decisions]:
        p = np.array([softmax(values)[0] for values in self._choice_values(theta)])
        return [Decisions(None, self.engine.model.actions, self.action, self.sites.of_row, p)]

    def paths(self) -> dict[str, Path]:
        variables: Variables = self.engine.layout.numbering
        actions = variables.actions
        paths = {
            name: Path(chain, self.rows.points[name], self.action, actions)
            for name, chain in variables.independent.chains.items()
        }
        if not variables.moved:
            return paths
        moves, n_rows = self._listed_moves(variables)
        for name, state in variables.moved.items():
            entries = (moves.probability, (moves.state, variables.digit(moves.code, name)))
            table = sparse.csr_array(entries, shape=(n_rows, state._size))
            point = variables.digit(self.rows.code, name)
            paths[name] = Path(state, point, self.action, actions, table, np.arange(n_rows))
        return paths

    def _listed_moves(self, variables: Variables) -> tuple[Any, int]:
        """Return where each row leads that is followed by the unit's next period."""
        panel: Panel = self.panel
        followed = panel.unsort(np.append(panel.follows[1:], False))
        taken = followed & (self.action == np.arange(len(variables.actions))[:, None])
        return variables.successors(variables.frame(self.rows), taken), len(followed)

    def value_changes(
        self, theta: FloatArray, transitions: Sequence[dict[str, Any]]
    ) -> list[ValueChanges]:
        pairs = list(zip(self.solutions(theta), theta[self.types.index], strict=True))
        nothing = np.zeros((len(self.engine.model.actions), len(self.sites.age)))
        before = np.array([solution.at_sites(nothing) for solution, _ in pairs])
        changes = np.empty((*before.shape, len(transitions)))
        first = self.data.first
        at_first = np.zeros((len(pairs), self.n_units, len(transitions)))
        for j, learned in enumerate(transitions):
            graph = self._graph_under(Variables(self.engine.model, learned))
            for m, (start, own) in enumerate(pairs):
                solution = Solution.optimal(graph, Preferences.at(graph, own), start)
                changes[m, :, :, j] = solution.at_sites(nothing) - before[m]
                if first is not None:
                    with np.errstate(invalid="ignore"):
                        gap = log_masses(solution, first) - log_masses(start, first)
                    at_first[m, :, j] = np.where(np.isfinite(gap), gap, 0.0)
        return [
            ValueChanges(np.ascontiguousarray(own.swapaxes(0, 1)), None if first is None else gap)
            for own, gap in zip(changes, at_first, strict=True)
        ]

    def _graph_under(self, variables: Variables) -> Graph:
        """The states stay as they are, unless the grid itself depends on the estimates."""
        independent = variables.independent
        same = independent.exogenous == self.engine.variables.independent.exogenous
        if same and not independent.continuous:
            return self.data.graph.with_transitions(variables)
        return Graph(variables, variables.sites(self.rows))
