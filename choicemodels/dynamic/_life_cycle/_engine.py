"""`EMNPL` for a life-cycle model: from frames to sites and solutions, and back."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._problem import Estimate, Problem
from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._estimation._pseudo_likelihood import posterior_types
from choicemodels.dynamic._estimation._search import Method, Outcome
from choicemodels.dynamic._life_cycle._economy import LifeEconomy
from choicemodels.dynamic._life_cycle._graph import Graph
from choicemodels.dynamic._life_cycle._initial import log_masses, nearest_states
from choicemodels.dynamic._life_cycle._method import LifeMethod
from choicemodels.dynamic._life_cycle._sample import LifeSample
from choicemodels.dynamic._life_cycle._simulation import LifeSimulator
from choicemodels.dynamic._life_cycle._solution import Preferences, Solution
from choicemodels.dynamic._life_cycle._variables import Rows, Variables
from choicemodels.dynamic._policy._simulation import draw_rows
from choicemodels.dynamic._space._blocks import distinct_rows
from choicemodels.dynamic._space._product import Observed
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._types import FloatArray, IntArray


class LifeCycleEngine(Engine):
    """The engine of a `DynamicModel` whose states are not one product of independent grids."""

    layout: Graph

    def __init__(self, estimator: Any) -> None:
        super().__init__(estimator)
        self.layout = Graph(Variables(self.model))

    @cached_property
    def variables(self) -> Variables:
        """The state variables, with the transitions that `fit` estimated."""
        return Variables(self.model, self.estimator._layout.transitions)

    def check_arguments(self) -> None:
        estimator = self.estimator
        if estimator.mapping == "epl" or estimator.init == "npl":
            raise ValueError(
                "mapping='epl' and init='npl' are for games. With a single agent the other "
                "mappings already give the maximum-likelihood estimate."
            )
        if estimator.initial_state is not None and (reason := self.model._why_units_leave()):
            raise ValueError(
                f"initial_state='stationary' does not apply to this model, since {reason}. Set "
                "initial_state=None, and let the types depend on the first state with "
                "type_features=."
            )

    def sample(self, X: pd.DataFrame, y: pd.DataFrame) -> LifeSample:
        return LifeSample(self, X, y)

    def learn(self, sample: LifeSample, weights: FloatArray) -> dict[str, Any]:
        observed = Observed(0 * sample.action, sample.rows.points, sample.y.index)
        independent = self.layout.numbering.independent
        return independent.learn(observed, sample.panel, sample.action, weights)

    def method(self, sample: LifeSample) -> Method:
        _ = sample.data.graph.layers  # Faults in the user's functions are not a start's failure.
        if sample.data.first is not None:
            self._require_long_run_starts(sample, sample.data.first)
        return LifeMethod(sample.data, self.estimator.cov_type in ("auto", "hessian", "robust"))

    def _require_long_run_starts(self, sample: LifeSample, first: IntArray) -> None:
        """Which states have a long-run probability depends only on the actions available."""
        graph = sample.data.graph
        theta = np.array(self.model._start)

        def no_preference(i: int) -> FloatArray:
            return np.where(np.isfinite(graph.layers[i].payoffs.utility(theta)), 0.0, -np.inf)

        policy = Solution.myopic(graph, Preferences(no_preference, 0.0))
        if not policy.has_one_long_run():
            raise ValueError(
                "initial_state='stationary' needs one long run for each row of the Permanent "
                "columns, but some states never lead to others. Set initial_state=None."
            )
        sample.require_possible(np.isfinite(log_masses(policy, first)))

    def complete(self, estimate: Estimate, problem: Problem, outcome: Outcome) -> None:
        sample: Any = problem.sample
        sites = sample.sites
        independent = self.variables.independent
        self._remember_states(sample, outcome.found.posterior * problem.weights)
        facts = estimate.facts
        facts |= self._describe(independent)
        facts["States"] = facts["States"].replace(
            f"{independent.size:,}", f"{sample.data.graph.size:,} solved", 1
        )
        if self.variables.permanent:
            facts["Distinct permanent rows"] = f"{sites.block[-1] + 1:,}"
        facts.pop("Inner solver", None)
        for name, count in sample.n_clipped.items():
            if count:
                facts[f"Past an end of the grid of {name}"] = (
                    f"{count:,} of {len(sample.action):,} rows, kept at that end"
                )
        if independent.continuous:
            facts["Clamped to the grid"] = (
                f"continuation values of {sites.outside.sum():,} of {len(sites.outside):,} rows"
            )
        facts["Distance to the maximum"] = f"{outcome.distance:.1e} standard errors"

    def _remember_states(self, sample: LifeSample, weights: FloatArray) -> None:
        """Keep the training rows' frequencies, with continuous states spread over their grid."""
        mass = np.array([sample.data.choices.mass(own) for own in weights])
        columns = sample.sites.columns
        if self.variables.independent.continuous:
            mass = mass @ sample.data.graph.placed_sites()
            columns = sample.data.graph.columns()
        self.estimator._layout.remember_states(columns, mass)

    def covariance(self, problem: Problem, outcome: Outcome, kind: str) -> FloatArray:
        return outcome.mixture.covariance(problem, outcome.found, kind)

    def economy(self, theta: FloatArray) -> LifeEconomy:
        """Return the model on its whole grid, for the training rows' permanent columns."""
        blocks = None
        if self.variables.permanent and (states := self.estimator._layout.states) is not None:
            permanent = {name: states[name] for name in self.variables.permanent}
            blocks = distinct_rows(permanent, len(next(iter(states.values()))))[1]
        return LifeEconomy(Graph(self.variables, blocks=blocks), self.types, theta)

    def classes(self) -> np.ndarray:
        return self.layout.numbering.labels.copy()

    def _solve_at(self, X: pd.DataFrame) -> tuple[list[tuple[Solution, FloatArray]], IntArray]:
        """Return each type's solution with its flow utility at the sites, and each row's site."""
        theta = self.estimator._theta
        sites = self.variables.sites(self.variables.read(X))
        payoffs = Payoffs(self.model, sites.columns)
        by_type = theta[self.types.index][:, : self.types.n_payoffs]
        with self.estimator._thread_limit():
            solutions = LifeEconomy(Graph(self.variables, sites), self.types, theta).fitted()
        utilities = [payoffs.utility(own)[:, 0] for own in by_type]
        return list(zip(solutions, utilities, strict=True)), sites.of_row

    def predict_proba(self, X: pd.DataFrame, mix: FloatArray | None = None) -> FloatArray:
        solved, site = self._solve_at(X)
        by_type = [softmax(solution.at_sites(utility))[0] for solution, utility in solved]
        mix = self.row_shares(X) if mix is None else mix
        if mix is not None:
            return np.einsum("rm,mar->ra", mix, np.take(by_type, site, axis=2))
        return np.tensordot(self.types.shares(self.estimator._theta), by_type, 1).T[site]

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.variables.labels[self.predict_proba(X).argmax(axis=1)]

    def value_function(self, X: pd.DataFrame | None) -> pd.DataFrame:
        if X is None:
            economy = self.economy(self.estimator._theta)
            with self.estimator._thread_limit():
                values = [solution.values for solution in economy.fitted()]
            return pd.DataFrame(np.column_stack(values), economy.space.index(), self.types.labels)
        solved, site = self._solve_at(X)
        values = [solution.values_at_sites(utility)[site] for solution, utility in solved]
        return pd.DataFrame(np.column_stack(values), X.index, self.types.labels)

    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, pd.Series]:
        theta = self.estimator._theta
        variables = self.variables
        panel = self.panel(X)
        first_rows = X.iloc[panel.order[panel.starts[:-1]]]
        evidence: FloatArray = np.zeros((self.types.n, panel.n_units))
        if self.estimator.initial_state is not None and not stationary:
            solved, site = self._solve_at(first_rows)
            states = nearest_states(solved[0][0].graph, site)
            evidence = np.array([log_masses(solution, states) for solution, _ in solved])
        kinds = draw_rows(posterior_types(evidence, self.unit_shares(X, panel))[0], rng)
        first = (
            self._draw_first(first_rows, kinds, rng) if stationary else variables.read(first_rows)
        )
        simulator = LifeSimulator(variables, list(theta[self.types.index]), kinds, first, rng)
        rows, columns, actions = simulator.roll(panel)
        order = np.argsort(rows)
        frame = X.iloc[rows[order]].copy()
        for name, values in columns.items():
            if stationary or name not in variables.permanent:
                frame[name] = values[order]
        name = (self.estimator._layout.outcomes or ["action"])[0]
        return frame, pd.Series(variables.labels[actions[order]], index=frame.index, name=name)

    def _draw_first(self, X: pd.DataFrame, kinds: IntArray, rng: np.random.Generator) -> Rows:
        """Draw states from the long run. Units keep the permanent columns that they have."""
        variables = self.variables
        if reason := self.model._why_units_leave():
            raise ValueError(
                f"There is no long run to draw the first states from, since {reason}. Give X, "
                "with each unit's first state, and leave stationary=False."
            )
        theta = self.estimator._theta
        block: IntArray = np.zeros(len(X), np.int64)
        if variables.permanent and all(name in X for name in variables.permanent):
            permanent = {name: state._read(X, name) for name, state in variables.permanent.items()}
            block, blocks = distinct_rows(permanent, len(X))
            economy = LifeEconomy(Graph(variables, blocks=blocks), self.types, theta)
            masses = economy.long_run_by_block()
        else:
            economy = self.economy(theta)
            masses = [mass[None] for mass in self.estimator._long_run_masses(economy)]
        position = np.empty(len(X), np.int64)
        for m, mass in enumerate(masses):
            mine = kinds == m
            # Each row sums to one, so a block's number plus a uniform draw finds a state in it.
            drawn = np.searchsorted(np.cumsum(mass), block[mine] + rng.random(mine.sum()), "right")
            width = mass.shape[1]
            position[mine] = np.clip(drawn, block[mine] * width, (block[mine] + 1) * width - 1)
        columns = economy.space.columns()
        return variables.read(pd.DataFrame({n: values[position] for n, values in columns.items()}))
