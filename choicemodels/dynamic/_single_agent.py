"""`EMNPL` for a `DynamicModel`: from frames to cells, starts and solutions, and back."""

from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._parallel import run_tasks, spawn_seeds
from choicemodels.core._problem import Estimate, Problem
from choicemodels.dynamic._agent import NEGLIGIBLE, Setting
from choicemodels.dynamic._diagnostics import diagnose, record_starts
from choicemodels.dynamic._engine import Engine, MixtureSample
from choicemodels.dynamic._iteration import THREADED, Outcome, Plan, run_start
from choicemodels.dynamic._logit import Choices, softmax
from choicemodels.dynamic._mixture import Evaluation, posterior_types
from choicemodels.dynamic._payoffs import Payoffs
from choicemodels.dynamic._process import Process, Solution
from choicemodels.dynamic._simulation import Simulator, draw_rows
from choicemodels.dynamic._space import Cells, Observed, StateSpace
from choicemodels.dynamic._states import read_labels
from choicemodels.numerics._threads import map_threads, one_blas_thread
from choicemodels.numerics._types import FloatArray, IntArray

_MAPPINGS = {"policy": "policy valuation", "bellman": "Bellman", "euler": "Euler"}


def _tabulate_history(
    rows: list[dict[str, Any]], names: list[str], moved: IntArray
) -> pd.DataFrame:
    """Label the iterations; a diagnostic that is named like a parameter gets an underscore."""
    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    values = columns.pop("theta").T[moved]
    diagnostics = {key + "_" * (key in names): column for key, column in columns.items()}
    return pd.DataFrame(diagnostics | dict(zip(names, values, strict=True)))


class AgentSample(MixtureSample):
    """A panel of states and actions. Its cells need the transitions, so they are built late."""

    def __init__(self, engine: "SingleAgentEngine", X: pd.DataFrame, y: pd.DataFrame) -> None:
        super().__init__(engine.panel(X), engine.types)
        if y.shape[1] != 1:
            raise ValueError(f"y must be one column of actions, but has {y.shape[1]}.")
        space, order = engine.layout, self.panel.order
        self.engine, self.y = engine, y.iloc[:, 0]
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
        order, cells = self.panel.order, self.cells
        return Choices(self.panel.starts, cells.of_row[order], self.action[order], len(cells.lag))

    @property
    def first(self) -> IntArray | None:
        """Each unit's first state, if the likelihood includes it."""
        if self.engine.estimator.initial_state is None:
            return None
        cell = self.choices.cell[self.panel.starts[:-1]]
        return self.cells.lag[cell] * self.engine.layout.n_points + self.cells.nearest[cell]

    def by_type(self, theta: FloatArray) -> FloatArray:
        by_type = []
        for values in self.engine.choice_values(theta, self.cells, self.payoffs):
            by_type.append(self.choices.total((values - softmax(values)[1]).T))
        first = self.first
        return np.array(by_type) + (0 if first is None else self.engine.log_mass(theta, first))


class SingleAgentEngine(Engine):
    """The engine of a `DynamicModel`."""

    def __init__(self, estimator: Any, names: list[str]) -> None:
        super().__init__(estimator, names)
        self.layout = StateSpace(self.model.states, self.model.actions)
        self._solved: tuple[bytes, list[Solution]] = (b"", [])

    def check_arguments(self) -> None:
        estimator, space = self.estimator, self.layout
        if estimator.mapping == "epl" or estimator.init == "npl":
            raise ValueError(
                "mapping='epl' and init='npl' are for games. With a single agent the other "
                "mappings already give the maximum-likelihood estimate."
            )
        # Each type's solution, and the work arrays of the types being solved.
        n, k = len(space.actions), len(self.types.names) + 1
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

    def _plan(self, problem: Problem, given: FloatArray) -> Plan:
        estimator, process, sample = self.estimator, self.process, problem.sample
        self._check_euler(process.space)
        form = process.relative if estimator.mapping == "bellman" else process.form
        data = (sample.cells, sample.payoffs, sample.choices, sample.first)
        setting = Setting(process, form, estimator.mapping != "policy", *data)
        return Plan(
            setting,
            self.types,
            problem.weights,
            problem.box.free,
            given,
            estimator._inner_solver(),
            estimator.update,
            max_iter=estimator.max_iter or MAX_ITER,
            tol=TOL if estimator.tol is None else max(estimator.tol, 1e-9),
            two_step=not self.maximises_likelihood(),
            exact_hessian=estimator.cov_type in ("auto", "hessian", "robust"),
        )

    def _start_methods(self, plan: Plan) -> list[str]:
        """Name each start. Later ones are random, since the others would repeat themselves."""
        init, n_init = self.estimator.init, self.estimator.n_init if self.types.n > 1 else 1
        if plan.two_step and init not in ("sieve", "frequency"):
            choices, available = plan.setting.choices, plan.setting.payoffs.available
            seen = np.zeros((len(self.layout.actions), choices.n_cells), bool)
            seen[choices.action, choices.cell] = True
            everywhere = choices.n_cells == self.layout.size and not self.process.space.continuous
            dense = everywhere and (seen if available is None else seen | ~available[:, 0]).all()
            return ["frequency" if dense else "sieve"]
        complete = not np.isnan(plan.given).any() and not plan.two_step
        first = "given" if complete else init
        return [first] + ["random" if init == "auto" else init] * (n_init - 1)

    def estimate(self, problem: Problem, given: FloatArray) -> Estimate:
        estimator, plan = self.estimator, self._plan(problem, given)
        methods = self._start_methods(plan)
        seeds = spawn_seeds(estimator.random_state, len(methods))
        verbose = estimator.verbose if len(methods) == 1 else 0
        tasks = [(plan, m, seed, verbose) for m, seed in zip(methods, seeds, strict=True)]
        threaded = plan.setting.form.size * (len(self.types.names) + 1) >= THREADED
        with one_blas_thread() if threaded and self.types.n > 1 else nullcontext():
            outcomes = run_tasks(
                run_start,
                tasks,
                n_jobs=estimator.n_jobs,
                verbose=estimator.verbose * (len(tasks) > 1),
                description="starts",
            )
        summaries = [(o.found.at.value, o.converged, len(o.history)) for o in outcomes]
        best, facts = record_starts(estimator, *zip(*summaries, strict=True))
        estimate = self._report(problem, plan, outcomes[best], methods[best])
        estimate.facts |= facts
        return estimate

    def _report(self, problem: Problem, plan: Plan, kept: Outcome, stage: str) -> Estimate:
        """Sort the types, and describe the start that was kept."""
        estimator, order = self.estimator, self.types.order(kept.theta, plan.free)
        moved, (at, posterior, scores, products) = self.types.permutation(order), kept.found
        at = at._replace(gradient=at.gradient[moved], curvature=at.curvature[np.ix_(moved, moved)])
        theta = kept.theta[moved]
        found = Evaluation(at, posterior[order], scores[:, moved], products)
        if (first := plan.setting.first) is not None:
            self._require_possible(problem.sample, theta, first)
        history = _tabulate_history(kept.history, problem.names, moved)
        method = f"EM-NPL, {_MAPPINGS[estimator.mapping]} mapping"
        if plan.two_step:
            method = f"two-step Hotz-Miller, {stage} first stage"
        facts = estimator._record_inner_solver(kept.solver) | self._describe(plan.setting.cells)
        facts["Distance to the maximum"] = f"{kept.distance:.1e} standard errors"
        facts["Inner residual"] = f"{kept.residual:.1e}"
        estimator._record_posterior(problem.sample, found.posterior)
        last = kept.history[-1]["inner_residual"]
        advice = (
            f"The gradient puts the maximum {kept.distance:.2g} standard errors away, and the "
            f"inner residual was {last:.1e}. Raise max_iter above {plan.max_iter}, raise q or use "
            "solver='newton', or try update='relaxed', other starts or fewer types."
        )
        return Estimate(
            theta,
            kept.converged,
            history,
            method,
            advice,
            loglik=at.value,
            unidentified=diagnose(estimator, kept.mixture, theta, found),
            facts=facts,
            extra=(kept.mixture, found),
        )

    def _require_possible(self, sample: Any, theta: FloatArray, first: IntArray) -> None:
        possible = np.isfinite(self.log_mass(theta, first)).any(axis=0)
        if not possible.all():
            raise ValueError(
                f"Unit {_frames.show(sample.panel.ids[np.argmin(possible)])} starts in a state "
                "that has no probability in the long run, so the first states are not draws from "
                "the stationary distribution. Set initial_state=None."
            )

    def _describe(self, cells: Cells) -> dict[str, str]:
        space = self.process.space
        facts = {"States": f"{space.size:,}, with discount factor {self.model.discount:g}"}
        for name, chain in space.chains.items():
            if text := chain._describe(space.learned.get(name)):
                facts[f"Transition of {name}"] = text
        if space.continuous and self.model.discount > 0:
            facts["Clamped to the grid"] = (
                f"continuation values of {cells.outside.sum():,} of {len(cells.outside):,} rows"
            )
        return facts

    def covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        mixture, found = estimate.extra
        return mixture.covariance(problem, found, kind)

    def maximises_likelihood(self) -> bool:
        """False for the two-step estimator."""
        options = self.estimator
        one_step = options.max_iter == 1 and options.q is None
        return not (one_step and self.types.n == 1 and options.initial_state is None)

    def classes(self) -> np.ndarray:
        return self.layout.labels.copy()

    def solutions(self, theta: FloatArray) -> list[Solution]:
        """Solve each type's problem from a cold start, so that every copy gets the same digits."""
        if self._solved[0] != theta.tobytes():
            process, rows = self.process, theta[self.types.index]
            process.payoffs, process.form  # noqa: B018 (built once, before the threads share them)
            each = map_threads if 4 * process.form.size >= THREADED else map
            solved = list(each(lambda values: process.solve(process.utility(values)), rows))
            self._solved = (theta.tobytes(), solved)
        return self._solved[1]

    def log_mass(self, theta: FloatArray, states: IntArray) -> FloatArray:
        """Return each type's log stationary probability of some states."""
        mass = np.array([solution.stationary[states] for solution in self.solutions(theta)])
        with np.errstate(divide="ignore"):
            return np.log(mass * (mass > NEGLIGIBLE / self.layout.size))

    def choice_values(self, theta: FloatArray, cells: Cells, payoffs: Payoffs) -> list[FloatArray]:
        pairs = zip(self.solutions(theta), theta[self.types.index], strict=True)
        return [s.choice_values(cells, payoffs.utility(values)[:, 0]) for s, values in pairs]

    def _cells(self, X: pd.DataFrame) -> tuple[Cells, Payoffs]:
        cells = self.process.space.cells(self.layout.read(X))
        return cells, Payoffs(self.model, cells.columns)

    def predict_proba(self, X: pd.DataFrame, mix: FloatArray | None = None) -> FloatArray:
        """Weight the types by their shares, or by ``mix``, of shape (rows, types)."""
        theta, (cells, payoffs) = self.estimator._theta, self._cells(X)
        by_type = [softmax(values)[0] for values in self.choice_values(theta, cells, payoffs)]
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

    def stationary_distribution(self) -> pd.DataFrame:
        return self._table([s.stationary for s in self.solutions(self.estimator._theta)])

    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, pd.Series]:
        theta, space, panel = self.estimator._theta, self.process.space, self.panel(X)
        first: Observed | None = None
        evidence: FloatArray = np.zeros((self.types.n, panel.n_units))
        if not stationary:
            first = space.read(X.iloc[panel.order[panel.starts[:-1]]])
            if self.estimator.initial_state is not None:
                cells = space.cells(first)
                flat = (cells.lag * space.n_points + cells.nearest)[cells.of_row]
                evidence = self.log_mass(theta, flat)
        kinds = draw_rows(posterior_types(evidence, self.types.shares(theta))[0], rng)
        simulator = Simulator(self.solutions(theta), theta[self.types.index], kinds, rng)
        states, actions = simulator.roll(first or simulator.stationary(), panel)
        name = (self.estimator._layout.outcomes or ["action"])[0]
        frame = X.copy()
        for column, values in space.frame(states).items():
            frame[column] = values
        return frame, pd.Series(space.labels[actions], index=X.index, name=name)
