"""`EMNPL` for a `DynamicModel`: from frames to cells, starts and solutions, and back."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.core._problem import Estimate, Problem
from choicemodels.dynamic._agent._economy import AgentEconomy
from choicemodels.dynamic._agent._methods import AgentMethod, TwoStep
from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._agent._process import Process, Solution
from choicemodels.dynamic._agent._sensitivity import Sensitivity, coarser
from choicemodels.dynamic._agent._simulation import AgentSimulator
from choicemodels.dynamic._agent._stationary import MAPPINGS, THREADED, AgentData
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._estimation._logit import Choices
from choicemodels.dynamic._estimation._pseudo_likelihood import posterior_types
from choicemodels.dynamic._estimation._sample import Decisions, MixtureSample, Path, ValueChanges
from choicemodels.dynamic._estimation._search import Method, Outcome
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._simulation import draw_rows
from choicemodels.dynamic._space._long_run import log_mass
from choicemodels.dynamic._space._product import Cells, Observed, StateSpace
from choicemodels.dynamic._space._variables import read_labels
from choicemodels.numerics._fixed_point import SMALL
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._types import FloatArray, IntArray


class AgentSample(MixtureSample):
    """A panel of states and actions. Its cells need the transitions, so they are built late."""

    _sensitivity: tuple[FloatArray, Sensitivity] | None = None
    _known: tuple[bytes, list[FloatArray]] = (b"", [])

    def __init__(self, engine: "SingleAgentEngine", X: pd.DataFrame, y: pd.DataFrame) -> None:
        super().__init__(engine.panel(X), engine.types)
        if y.shape[1] != 1:
            raise ValueError(f"y must be one column of actions, but has {y.shape[1]}.")
        space = engine.layout
        order = self.panel.order
        self.engine = engine
        self.y = y.iloc[:, 0]
        self.observed = space.read(X)
        self.action = read_labels(self.y, space.actions, "an action")
        if space.lag_name is not None:
            self.panel.check_lag(X[space.lag_name], self.observed.lag[order], self.action[order])

    @cached_property
    def cells(self) -> Cells:
        return self.engine.process.space.cells(self.observed)

    @cached_property
    def payoffs(self) -> Payoffs:
        payoffs = Payoffs(self.engine.model, self.cells.columns)
        if payoffs.available is not None:
            allowed = payoffs.available[self.action, 0, self.cells.of_row]
            remedy = "Mend the row, or the model's available=."
            _frames.require(self.y, allowed, "is an action unavailable in its state", remedy)
        return payoffs

    @cached_property
    def choices(self) -> Choices:
        order = self.panel.order
        cells = self.cells
        return Choices(self.panel.starts, cells.of_row[order], self.action[order], len(cells.lag))

    @property
    def first(self) -> IntArray | None:
        """Each unit's first state, if the likelihood includes it."""
        if self.engine.estimator.initial_state is None:
            return None
        cell = self.choices.cell[self.panel.starts[:-1]]
        return self.cells.lag[cell] * self.engine.layout.n_points + self.cells.nearest[cell]

    def remember(self, outcome: Outcome) -> None:
        """Keep a fit's choice values, so that its checks need not solve a large model again."""
        pairs = zip(outcome.linear_values, outcome.theta[self.types.index], strict=True)
        self._known = (outcome.theta.tobytes(), [linear.at(theta) for linear, theta in pairs])

    def _choice_values(self, theta: FloatArray) -> list[FloatArray]:
        if self._known[0] == theta.tobytes():
            return self._known[1]
        return self.engine.choice_values(theta, self.cells, self.payoffs)

    def decisions(self, theta: FloatArray) -> list[Decisions]:
        p = np.array([softmax(values)[0] for values in self._choice_values(theta)])
        return [Decisions(None, self.engine.layout.actions, self.action, self.cells.of_row, p)]

    def paths(self) -> dict[str, Path]:
        space = self.engine.layout
        return {
            name: Path(chain, self.observed.points[name], self.action, space.actions)
            for name, chain in space.chains.items()
        }

    def value_changes(
        self, theta: FloatArray, transitions: Sequence[dict[str, Any]]
    ) -> list[ValueChanges]:
        if self._sensitivity is None or self._sensitivity[0] is not theta:
            engine = self.engine
            thetas = theta[self.types.index]
            if (model := coarser(engine.model)) is engine.model:
                solutions = engine.solutions(theta)
            else:
                process = Process(model, engine.process.space.learned)
                process = process.at(self.types.discount(theta, model.discount))
                solutions = [process.solve(process.utility(own)) for own in thetas]
            first = None if self.first is None else self.choices.cell[self.panel.starts[:-1]]
            self._sensitivity = (theta, Sensitivity(solutions, thetas, self.observed, first))
        return self._sensitivity[1].changes(transitions)

    def by_type(self, theta: FloatArray) -> FloatArray:
        by_type = []
        for values in self._choice_values(theta):
            by_type.append(self.choices.total((values - softmax(values)[1]).T))
        first = self.first
        return np.array(by_type) + (0 if first is None else self.engine.log_mass(theta, first))


class SingleAgentEngine(Engine):
    """The engine of a `DynamicModel`."""

    layout: StateSpace

    def __init__(self, estimator: Any) -> None:
        super().__init__(estimator)
        self.layout = StateSpace(self.model.states, self.model.actions)
        self._solved: tuple[bytes, list[Solution]] = (b"", [])

    def check_arguments(self) -> None:
        estimator = self.estimator
        space = self.layout
        if estimator.mapping == "epl" or estimator.init == "npl":
            raise ValueError(
                "mapping='epl' and init='npl' are for games. With a single agent the other "
                "mappings already give the maximum-likelihood estimate."
            )
        # Each type's solution, and the work arrays of the types being solved.
        n = len(space.actions)
        k = len(self.types.names) + 1
        stored = n * space.n_points * k * (self.types.n + 16)
        check_memory(
            8.0 * (stored + space.size * (8 * n + 4 * k + len(space.names))),
            f"A state space of {space.size:,} states",
            "Use coarser grids or fewer state variables.",
        )
        if not any(chain._estimated for chain in space.chains.values()):
            self._check_euler(space)

    def _check_euler(self, space: StateSpace) -> None:
        if self.estimator.mapping == "euler" and space.renewing_action is None:
            moved = [name for name, axis in space.axes.items() if not axis.exogenous]
            raise ValueError(
                "mapping='euler' needs finite dependence, and this model lacks it: actions move "
                f"{', '.join(map(repr, moved))}, and no action resets them all. Use "
                "mapping='policy' or 'bellman', or by_action=False for an estimated transition "
                "that actions do not affect."
            )

    @cached_property
    def process(self) -> Process:
        return Process(self.model, self.estimator._layout.transitions)

    def sample(self, X: pd.DataFrame, y: pd.DataFrame) -> AgentSample:
        return AgentSample(self, X, y)

    def learn(self, sample: AgentSample, weights: FloatArray) -> dict[str, Any]:
        return self.layout.learn(sample.observed, sample.panel, sample.action, weights)

    def method(self, sample: AgentSample) -> Method:
        process = self.process
        self._check_euler(process.space)
        mapping = MAPPINGS[self.estimator.mapping]
        data = AgentData(
            process,
            mapping.normalisation(process),
            mapping,
            sample.cells,
            sample.payoffs,
            sample.choices,
            sample.first,
            self.types.estimates_discount,
        )
        exact_hessian = self.estimator.cov_type in ("auto", "hessian", "robust")
        return (AgentMethod if self.maximises_likelihood() else TwoStep)(data, exact_hessian)

    def complete(self, estimate: Estimate, problem: Problem, outcome: Outcome) -> None:
        sample: Any = problem.sample
        if (first := sample.first) is not None:
            sample.require_possible(np.isfinite(self.log_mass(outcome.theta, first)).any(axis=0))
        is_solved = outcome.verdict.converged and self.maximises_likelihood()
        if is_solved and self.process.normalisation.size > SMALL:
            sample.remember(outcome)
        space = self.process.space
        self._remember_states(sample, outcome.found.posterior * problem.weights)
        facts = estimate.facts
        facts |= self._describe(space)
        if space.continuous and self.model.discount > 0:
            outside = sample.cells.outside
            facts["Clamped to the grid"] = (
                f"continuation values of {outside.sum():,} of {len(outside):,} rows"
            )
        facts["Distance to the maximum"] = f"{outcome.distance:.1e} standard errors"
        facts["Inner residual"] = f"{outcome.inner_residual:.1e}"

    def _remember_states(self, sample: AgentSample, weights: FloatArray) -> None:
        """Keep the training rows' frequencies, with continuous states spread over their grid."""
        space = self.process.space
        by_cell = np.array([sample.choices.mass(own) for own in weights])
        columns = sample.cells.columns
        if space.continuous:
            by_cell = by_cell @ sample.cells.on_states(space.n_points, space.size)
            seen = np.flatnonzero(by_cell.any(axis=0))
            by_cell = by_cell[:, seen]
            columns = space.frame(space.at(*np.divmod(seen, space.n_points)))
        self.estimator._layout.remember_states(columns, by_cell)

    def covariance(self, problem: Problem, outcome: Outcome, kind: str) -> FloatArray:
        return outcome.mixture.covariance(problem, outcome.found, kind)

    def economy(self, theta: FloatArray) -> Economy:
        return AgentEconomy(self.process, self.types, theta, self.solutions)

    def maximises_likelihood(self) -> bool:
        """False for the two-step estimator."""
        options = self.estimator
        one_step = options.max_iter == 1 and options.q is None
        plain = self.types.n == 1 and not self.types.estimates_discount
        return not (one_step and plain and options.initial_state is None)

    def classes(self) -> np.ndarray:
        return self.layout.labels.copy()

    def solutions(self, theta: FloatArray) -> list[Solution]:
        """Solve each type's problem from a cold start, so that every copy gets the same digits."""
        if self._solved[0] != theta.tobytes():
            with self.estimator._thread_limit():
                process = self.process.at(self.types.discount(theta, self.model.discount))
                rows = theta[self.types.index]
                _ = process.payoffs, process.normalisation  # built once, before threads share them
                is_large = 4 * process.normalisation.size >= THREADED
                solved = map_threads(
                    lambda values: process.solve(process.utility(values)), rows, pays=is_large
                )
            self._solved = (theta.tobytes(), solved)
        return self._solved[1]

    def log_mass(self, theta: FloatArray, states: IntArray) -> FloatArray:
        """Return each type's log stationary probability of some states."""
        return np.array([log_mass(one.stationary, states) for one in self.solutions(theta)])

    def choice_values(self, theta: FloatArray, cells: Cells, payoffs: Payoffs) -> list[FloatArray]:
        pairs = zip(self.solutions(theta), theta[self.types.index], strict=True)
        return [s.choice_values(cells, payoffs.utility(values)[:, 0]) for s, values in pairs]

    def _cells(self, X: pd.DataFrame) -> tuple[Cells, Payoffs]:
        cells = self.process.space.cells(self.layout.read(X))
        return cells, Payoffs(self.model, cells.columns)

    def predict_proba(self, X: pd.DataFrame, mix: FloatArray | None = None) -> FloatArray:
        """Weight the types by their shares, or by ``mix``, of shape (rows, types)."""
        theta = self.estimator._theta
        (cells, payoffs) = self._cells(X)
        by_type = [softmax(values)[0] for values in self.choice_values(theta, cells, payoffs)]
        mix = self.row_shares(X) if mix is None else mix
        if mix is not None:
            return np.einsum("rm,mar->ra", mix, np.take(by_type, cells.of_row, axis=2))
        return np.tensordot(self.types.shares(theta), by_type, 1).T[cells.of_row]

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.layout.labels[self.predict_proba(X).argmax(axis=1)]

    def _table(self, columns: list[FloatArray], index: pd.Index | None = None) -> pd.DataFrame:
        index = self.process.space.index() if index is None else index
        return pd.DataFrame(np.column_stack(columns), index, self.types.labels)

    def value_function(self, X: pd.DataFrame | None) -> pd.DataFrame:
        theta = self.estimator._theta
        if X is None:
            return self._table([solution.values for solution in self.solutions(theta)])
        cells, payoffs = self._cells(X)
        pairs = zip(self.solutions(theta), theta[self.types.index], strict=True)
        values = [s.values_at(cells, payoffs.utility(own)[:, 0])[cells.of_row] for s, own in pairs]
        return self._table(values, X.index)

    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, pd.Series]:
        theta = self.estimator._theta
        space = self.process.space
        panel = self.panel(X)
        first: Observed | None = None
        evidence: FloatArray = np.zeros((self.types.n, panel.n_units))
        if not stationary:
            first = space.read(X.iloc[panel.order[panel.starts[:-1]]])
            if self.estimator.initial_state is not None:
                cells = space.cells(first)
                flat = (cells.lag * space.n_points + cells.nearest)[cells.of_row]
                evidence = self.log_mass(theta, flat)
        kinds = draw_rows(posterior_types(evidence, self.unit_shares(X, panel))[0], rng)
        simulator = AgentSimulator(self.solutions(theta), theta[self.types.index], kinds, rng)
        if first is None:
            simulator.long_run = self.estimator._long_run_masses()
            first = simulator.stationary()
        states, actions = simulator.roll(first, panel)
        name = (self.estimator._layout.outcomes or ["action"])[0]
        frame = X.copy()
        for column, values in space.frame(states).items():
            frame[column] = values
        return frame, pd.Series(space.labels[actions], index=X.index, name=name)


def agent_engine(estimator: Any) -> Engine:
    """Return the engine that suits the states of an estimator's `DynamicModel`."""
    return SingleAgentEngine(estimator)
