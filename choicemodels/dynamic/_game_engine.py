"""`EMNPL` for a `DynamicGame`: from frames to choices, starts and equilibria, and back."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core import _frames
from choicemodels.core._covariance import NotAMaximumError
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._parallel import run_tasks, spawn_seeds
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._warnings import warn
from choicemodels.dynamic._diagnostics import diagnose, record_starts
from choicemodels.dynamic._engine import Engine, MixtureSample
from choicemodels.dynamic._equilibrium import (
    JUMPED,
    Game,
    NoEquilibriumError,
    Play,
    continued,
    from_indifference,
)
from choicemodels.dynamic._game_covariance import expected_derivative, observed_derivative
from choicemodels.dynamic._game_data import GameData, log_mass
from choicemodels.dynamic._game_iteration import GameIteration, GamePlan, run_start
from choicemodels.dynamic._game_space import GameSpace
from choicemodels.dynamic._logit import Logit
from choicemodels.dynamic._mixture import posterior_types
from choicemodels.dynamic._simulation import Simulator, draw_rows
from choicemodels.numerics._types import FloatArray, IntArray

# A standard error that moves the choice values by more than this is noted in the summary.
_WIDE = 0.2
_METHODS = {
    "policy": "NPL, policy valuation mapping",
    "bellman": "NPL, Bellman mapping",
    "epl": "efficient pseudo-likelihood",
}


def _mentions(column: str, player: str) -> bool:
    """Return whether the player's name is a word in the column's."""
    return bool(re.search(rf"(?<![^\W_]){re.escape(player)}(?![^\W_])", column, re.IGNORECASE))


class GameSample(MixtureSample):
    """A panel of markets, with each row's state and profile of actions."""

    def __init__(self, engine: "GameEngine", X: pd.DataFrame, y: pd.DataFrame) -> None:
        super().__init__(engine.panel(X), engine.types)
        space, order = engine.layout, self.panel.order
        self.engine, self.columns = engine, [y[name] for name in engine.outcomes(list(y.columns))]
        self.observed, self.profile = space.read(X), space.encode(self.columns)
        for j, name in enumerate(space.lag_names):
            lag, action = space.digits[j, self.observed.lag], space.digits[j, self.profile]
            self.panel.check_lag(X[name], lag[order], action[order])

    @cached_property
    def data(self) -> GameData:
        """The choices by cell. They need the transitions, so they are built late."""
        game = self.engine.game
        state = game.space.positions(self.observed)
        for j, column in enumerate(self.columns):
            allowed = game.payoffs.mask[j, game.space.digits[j, self.profile], state] == 0
            remedy = "Mend the row, or the game's available=."
            _frames.require(column, allowed, "is an action unavailable in its state", remedy)
        stationary = self.engine.estimator.initial_state is not None
        return GameData.of(game, self.panel, state, self.profile, stationary)

    def by_type(self, theta: FloatArray) -> FloatArray:
        return np.array([self.data.log_likelihood(play) for play in self.engine.solutions(theta)])


class _MarketSimulator(Simulator):
    """Draws a profile of actions where a single agent's simulator draws an action."""

    space: GameSpace

    def __init__(self, plays: Any, kinds: IntArray, rng: np.random.Generator) -> None:
        self.solutions, self.kinds, self.rng, self.space = plays, kinds, rng, plays[0].game.space
        self._p = np.stack([play.probabilities for play in plays], axis=2)

    def stationary(self) -> Any:
        flat = np.empty(len(self.kinds), dtype=np.int64)
        for m, play in enumerate(self.solutions):
            mine = self.kinds == m
            flat[mine] = self.rng.choice(self.space.size, mine.sum(), p=play.stationary)
        return self.space.states_at(flat)

    def _choose(self, state: Any, kinds: IntArray) -> IntArray:
        own = [draw_rows(p[:, kinds, self.space.positions(state)], self.rng) for p in self._p]
        return np.ravel_multi_index(own, self._p.shape[1:2] * len(own))


class GameEngine(Engine):
    """The engine of a `DynamicGame`.

    `fit` leaves in the layout each type's parameters and choice values. They select the
    equilibrium: at any parameters it is the one reached continuously from there.
    """

    def __init__(self, estimator: Any, names: list[str]) -> None:
        super().__init__(estimator, names)
        self.layout = GameSpace(self.model.states, self.model.players, self.model.actions)
        self._solved: tuple[bytes, list[Play]] = (b"", [])

    def check_arguments(self) -> None:
        if self.estimator.mapping == "euler":
            raise ValueError(
                "mapping='euler' needs finite dependence, which the rivals' reactions destroy in a "
                "game. Use 'policy', 'bellman' or 'epl'."
            )
        if self.estimator.init == "npl" and self.estimator.mapping != "epl":
            raise ValueError("init='npl' starts EPL from the NPL estimate. Set mapping='epl'.")

    @cached_property
    def game(self) -> Game:
        return Game(self.model, self.estimator._layout.transitions)

    def outcomes(self, columns: list[str] | None) -> list[str]:
        """Return each player's column of ``y``: by name, or by position if none is a player's."""
        players = self.layout.players
        if columns is None or set(columns) == set(players):
            return players
        misplaced = any(c in players and c != p for c, p in zip(columns, players, strict=False))
        named = [[p for p in players if _mentions(column, p)] for column in columns]
        if all(named):  # such as "b_active" before "a_active"
            misplaced |= any(p not in own for p, own in zip(players, named, strict=False))
        if len(columns) != len(players) or misplaced:
            raise ValueError(
                f"y must have one column of actions for each of the players {players}, but has "
                f"{columns}. Name the columns after the players."
            )
        return columns

    def sample(self, X: pd.DataFrame, y: pd.DataFrame) -> GameSample:
        return GameSample(self, X, y)

    def learn(self, sample: GameSample, weights: FloatArray) -> dict[str, Any]:
        return self.layout.learn(sample.observed, sample.panel, sample.profile, weights)

    def estimate(self, problem: Problem, given: FloatArray) -> Estimate:
        estimator, init = self.estimator, self.estimator.init
        plan = GamePlan(
            problem.sample.data,
            self.types,
            problem.weights,
            problem.box.free,
            given,
            estimator.mapping,
            init == "npl",
            estimator._inner_solver(),
            estimator.update,
            max_iter=estimator.max_iter or MAX_ITER,
            tol=TOL if estimator.tol is None else max(estimator.tol, 1e-9),
        )
        automatic = init in ("auto", "npl")
        methods = ["given" if not np.isnan(given).any() else "kmeans" if automatic else init]
        methods += ["random" if automatic else init] * (estimator.n_init - 1) * (self.types.n > 1)
        seeds = spawn_seeds(estimator.random_state, len(methods))
        verbose = estimator.verbose if len(methods) == 1 else 0
        fits = run_tasks(
            run_start,
            [(plan, method, seed, verbose) for method, seed in zip(methods, seeds, strict=True)],
            n_jobs=estimator.n_jobs,
            verbose=estimator.verbose * (len(methods) > 1),
            description="starts",
        )
        summaries = [(fit.loglik, fit.converged, len(fit.history)) for fit in fits]
        best, facts = record_starts(estimator, *zip(*summaries, strict=True))
        return self._report(problem, fits[best], facts)

    def _report(self, problem: Problem, fit: GameIteration, facts: dict[str, str]) -> Estimate:
        estimator, space = self.estimator, self.game.space
        fit.sort_types()
        selection = {"params": fit.theta[self.types.index], "choice_values": fit.values}
        estimator._layout.equilibrium = selection
        try:
            plays, loglik = self.solutions(fit.theta), problem.log_likelihood(fit.theta)
            residual = f"{max(play.residual for play in plays):.1e}"
        except NoEquilibriumError:
            plays, loglik, residual = [], np.nan, "no equilibrium was found"
        if loglik == -np.inf:
            unit = problem.sample.panel.ids[np.argmin(problem.sample.log_likelihood(fit.theta))]
            raise ValueError(
                f"Unit {_frames.show(unit)} starts in a state that has no probability in the long "
                "run, so the first states are not draws from the stationary distribution. Set "
                "initial_state=None."
            )
        facts |= estimator._record_inner_solver(fit.solver)
        facts["States"] = f"{space.size:,}, with discount factor {self.model.discount:g}"
        for name, chain in space.chains.items():
            if text := chain._describe(space.learned.get(name)):
                exogenous = space.mover[name] is None
                facts[f"Transition of {name}"] = text.replace(", for each action" * exogenous, "")
        facts["Fixed-point residual"] = f"{fit.errors[-1][0]:.1e}"
        facts["Equilibrium residual"] = residual
        estimator._record_posterior(problem.sample, fit.found.posterior)
        return Estimate(
            fit.theta,
            fit.converged and bool(plays),
            fit.history,
            _METHODS[estimator.mapping],
            fit.advice(),
            loglik=loglik,
            unidentified=diagnose(estimator, fit.mixture, fit.theta, fit.found),
            facts=facts,
            extra=(fit, plays),
        )

    def _expected(self) -> bool:
        """Return whether the covariance uses the expected derivative, as the default does."""
        kind = self.estimator.cov_type
        return kind == "opg" or (kind == "auto" and not self.estimator._needs_sandwich())

    def covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        cov = self._covariance(problem, estimate, kind)
        wide = np.diag(cov) > (_WIDE * estimate.extra[0].mixture.box.scale) ** 2
        wide[self.types.share_index] = False
        if wide.any() and self.layout.n_players > 1:
            self.estimator._report.notes.append(
                f"The estimates of {', '.join(np.array(problem.names)[wide])} are imprecise enough "
                "for the equilibrium to bend within their intervals, which can then cover a few "
                "points less than they state. Test them by lr_test, with mapping='epl' and fixed=."
            )
        return cov

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        (fit, plays), efficient = estimate.extra, self.estimator.mapping == "epl"
        if not plays:
            raise NotAMaximumError
        found = fit.found
        if kind == "opg" and self.types.n == 1:
            logit = Logit(fit.data.choices, fit.indexes[0], fit.theta)
            found = found._replace(products=logit.products(problem.weights))
        if not efficient:
            bread = (expected_derivative if self._expected() else observed_derivative)(fit, plays)
            return fit.mixture.covariance(problem, found, kind, bread)
        if not self._expected():
            hessian = observed_derivative(fit, plays)
            free = np.outer(fit.plan.free, fit.plan.free)
            curvature = np.where(free, (hessian + hessian.T) / 2, found.at.curvature)
            found = found._replace(at=found.at._replace(curvature=curvature))
        return fit.mixture.covariance(problem, found, kind)

    def cov_label(self, label: str) -> str:
        default = self._expected() and self.estimator.cov_type == "auto"
        if self.estimator.mapping == "epl":
            return "inverse information" if default else label
        kind = "information" if default else label.removeprefix("inverse ")
        return f"{kind}, corrected for the equilibrium's response"

    def maximises_likelihood(self) -> bool:
        return self.estimator.mapping == "epl" or self.layout.n_players == 1

    def classes(self) -> list[np.ndarray]:
        return [self.layout.own_labels.copy() for _ in self.layout.players]

    def solutions(self, theta: FloatArray) -> list[Play]:
        """Return each type's equilibrium, from the layout alone, so that copies agree exactly."""
        if self._solved[0] != theta.tobytes():
            plays = [self._reach(m, values) for m, values in enumerate(theta[self.types.index])]
            self._solved = (theta.tobytes(), plays)
        return self._solved[1]

    def _reach(self, m: int, theta: FloatArray) -> Play:
        game, fitted = self.game, self.estimator._layout.equilibrium
        if fitted is None:
            return from_indifference(game, game.payoffs.utility(theta))
        start = Play(game, game.payoffs.utility(fitted["params"][m]), fitted["choice_values"][m])
        play, followed = continued(start, game.payoffs.utility(theta))
        if not followed:
            warn(JUMPED, ConvergenceWarning)
        return play

    def _states(self, X: pd.DataFrame) -> IntArray:
        return self.game.space.positions(self.layout.read(X))

    def predict_proba(self, X: pd.DataFrame, mix: FloatArray | None = None) -> list[FloatArray]:
        """Weight the types by their shares, or by ``mix``, of shape (rows, types)."""
        theta, states = self.estimator._theta, self._states(X)
        by_type = [play.probabilities for play in self.solutions(theta)]
        if mix is not None:
            return list(np.einsum("rm,mjar->jra", mix, np.take(by_type, states, axis=3)))
        return [p.T[states] for p in np.tensordot(self.types.shares(theta), by_type, 1)]

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.layout.own_labels[np.argmax(self.predict_proba(X), axis=2).T]

    def value_function(self, X: pd.DataFrame | None) -> pd.DataFrame:
        values = np.vstack([play.values for play in self.solutions(self.estimator._theta)]).T
        names = [self.types.labels, self.layout.players]
        columns = pd.MultiIndex.from_product(names, names=["type", "player"])
        if X is None:
            return pd.DataFrame(values, self.game.space.index(), columns)
        return pd.DataFrame(values[self._states(X)], X.index, columns)

    def stationary_distribution(self) -> pd.DataFrame:
        masses = [play.stationary for play in self.solutions(self.estimator._theta)]
        return pd.DataFrame(np.column_stack(masses), self.game.space.index(), self.types.labels)

    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        theta, space, panel = self.estimator._theta, self.game.space, self.panel(X)
        plays, first = self.solutions(theta), None
        evidence = np.zeros((self.types.n, panel.n_units))
        if not stationary:
            first = space.read(X.iloc[panel.order[panel.starts[:-1]]])
            if self.estimator.initial_state is not None:
                evidence = np.array([log_mass(play, space.positions(first)) for play in plays])
        kinds = draw_rows(posterior_types(evidence, self.types.shares(theta))[0], rng)
        simulator = _MarketSimulator(plays, kinds, rng)
        states, profiles = simulator.roll(first or simulator.stationary(), panel)
        actions = space.own_labels[space.digits.T[profiles]]
        y = pd.DataFrame(actions, X.index, self.outcomes(self.estimator._layout.outcomes))
        return X.assign(**space.frame(states)), y
