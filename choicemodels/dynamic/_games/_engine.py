"""`EMNPL` for a `DynamicGame`: from frames to choices, starts and equilibria, and back."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core import _frames
from choicemodels.core._covariance import NotAMaximumError
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._warnings import warn
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._errors import JUMPED, NoEquilibriumError
from choicemodels.dynamic._estimation._mixture import posterior_types
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.dynamic._estimation._search import Method, Outcome
from choicemodels.dynamic._games._covariance import expected_derivative, observed_derivative
from choicemodels.dynamic._games._data import GameData
from choicemodels.dynamic._games._economy import GameEconomy
from choicemodels.dynamic._games._equilibrium import (
    Game,
    Strategies,
    continued,
    from_indifference,
    relative,
)
from choicemodels.dynamic._games._methods import (
    BellmanPseudoLikelihood,
    EfficientPseudoLikelihood,
    NestedPseudoLikelihood,
)
from choicemodels.dynamic._games._simulation import MarketSimulator
from choicemodels.dynamic._games._space import GameSpace
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._simulation import draw_rows
from choicemodels.dynamic._space._long_run import log_mass
from choicemodels.numerics._types import FloatArray, IntArray

# A standard error that moves the choice values by more than this is noted in the summary.
_WIDE = 0.2


def _mentions(column: str, player: str) -> bool:
    """Return whether the player's name is a word in the column's."""
    return bool(re.search(rf"(?<![^\W_]){re.escape(player)}(?![^\W_])", column, re.IGNORECASE))


class GameSample(MixtureSample):
    """A panel of markets, with each row's state and profile of actions."""

    def __init__(self, engine: "GameEngine", X: pd.DataFrame, y: pd.DataFrame) -> None:
        super().__init__(engine.panel(X), engine.types)
        space = engine.layout
        order = self.panel.order
        self.engine = engine
        self.columns = [y[name] for name in engine.outcomes(list(y.columns))]
        self.observed = space.read(X)
        self.profile = space.encode(self.columns)
        for j, name in enumerate(space.lag_names):
            lag = space.digits[j, self.observed.lag]
            action = space.digits[j, self.profile]
            self.panel.check_lag(X[name], lag[order], action[order])

    @property
    def actions(self) -> IntArray:
        """The position of each player's action in each row: (players, rows)."""
        return self.engine.layout.digits[:, self.profile]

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
        return np.array(
            [self.data.log_likelihood(strategies) for strategies in self.engine.solutions(theta)]
        )


class GameEngine(Engine):
    """The engine of a `DynamicGame`.

    `fit` leaves in the layout each type's parameters and choice values. They select the
    equilibrium: at any parameters it is the one reached continuously from there.
    """

    layout: GameSpace

    def __init__(self, estimator: Any) -> None:
        super().__init__(estimator)
        self.layout = GameSpace(self.model.states, self.model.players, self.model.actions)
        self._solved: tuple[bytes, list[Strategies]] = (b"", [])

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

    def method(self, sample: GameSample) -> Method:
        if self.estimator.mapping == "epl":
            return EfficientPseudoLikelihood(sample.data, npl_first=self.estimator.init == "npl")
        if self.estimator.mapping == "bellman":
            return BellmanPseudoLikelihood(sample.data)
        return NestedPseudoLikelihood(sample.data)

    def complete(self, estimate: Estimate, problem: Problem, outcome: Outcome) -> None:
        """Select the fitted equilibrium, and report the likelihood in it."""
        sample: Any = problem.sample
        theta = outcome.theta
        self.estimator._layout.equilibrium = {
            "params": theta[self.types.index],
            "choice_values": relative(np.array([own.values for own in outcome.equations])),
        }
        try:
            residual = f"{max(one.residual for one in self.solutions(theta)):.1e}"
            estimate.loglik = problem.log_likelihood(theta)
        except NoEquilibriumError:
            residual = "no equilibrium was found"
            estimate.loglik = np.nan
            estimate.converged = False
        if estimate.loglik == -np.inf:
            sample.require_possible(np.isfinite(sample.log_likelihood(theta)))
        estimate.facts |= self._describe(self.game.space)
        estimate.facts["Fixed-point residual"] = f"{outcome.history[-1]['residual']:.1e}"
        estimate.facts["Equilibrium residual"] = residual

    def economy(self, theta: FloatArray) -> Economy:
        return GameEconomy(self.game, self.types, theta, self.solutions)

    def _expected(self) -> bool:
        """Return whether the covariance uses the expected derivative, as the default does."""
        kind = self.estimator.cov_type
        return kind == "opg" or (kind == "auto" and not self.estimator._needs_sandwich())

    def covariance(self, problem: Problem, outcome: Outcome, kind: str) -> FloatArray:
        cov = self._covariance(problem, outcome, kind)
        wide = np.diag(cov) > (_WIDE * outcome.mixture.box.scale) ** 2
        wide[self.types.share_index] = False
        if wide.any() and self.layout.n_players > 1:
            self.estimator._report.notes.append(
                f"The estimates of {', '.join(np.array(problem.names)[wide])} are imprecise enough "
                "for the equilibrium to bend within their intervals, which can then cover a few "
                "points less than they state. Test them by lr_test, with mapping='epl' and fixed=."
            )
        return cov

    def _covariance(self, problem: Problem, outcome: Outcome, kind: str) -> FloatArray:
        try:
            equilibria = self.solutions(outcome.theta)
        except NoEquilibriumError as error:
            raise NotAMaximumError from error
        mixture = outcome.mixture
        found = outcome.found
        data = outcome.equations[0].data
        if self.estimator.mapping != "epl":
            derivative = expected_derivative if self._expected() else observed_derivative
            return mixture.covariance(problem, found, kind, derivative(outcome, data, equilibria))
        if not self._expected():
            hessian = observed_derivative(outcome, data, equilibria)
            free = np.outer(mixture.free, mixture.free)
            curvature = np.where(free, (hessian + hessian.T) / 2, found.at.curvature)
            found = found._replace(at=found.at._replace(curvature=curvature))
        return mixture.covariance(problem, found, kind)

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

    def solutions(self, theta: FloatArray) -> list[Strategies]:
        """Return each type's equilibrium, from the layout alone, so that copies agree exactly."""
        if self._solved[0] != theta.tobytes():
            equilibria = [
                self._reach(m, values) for m, values in enumerate(theta[self.types.index])
            ]
            self._solved = (theta.tobytes(), equilibria)
        return self._solved[1]

    def _reach(self, m: int, theta: FloatArray) -> Strategies:
        game = self.game
        fitted = self.estimator._layout.equilibrium
        if fitted is None:
            return from_indifference(game, game.payoffs.utility(theta))
        start = Strategies(
            game, game.payoffs.utility(fitted["params"][m]), fitted["choice_values"][m]
        )
        strategies, followed = continued(start, game.payoffs.utility(theta))
        if not followed:
            warn(JUMPED, ConvergenceWarning)
        return strategies

    def _states(self, X: pd.DataFrame) -> IntArray:
        return self.game.space.positions(self.layout.read(X))

    def predict_proba(self, X: pd.DataFrame, mix: FloatArray | None = None) -> list[FloatArray]:
        """Weight the types by their shares, or by ``mix``, of shape (rows, types)."""
        theta = self.estimator._theta
        states = self._states(X)
        by_type = [strategies.probabilities for strategies in self.solutions(theta)]
        if mix is not None:
            return list(np.einsum("rm,mjar->jra", mix, np.take(by_type, states, axis=3)))
        return [p.T[states] for p in np.tensordot(self.types.shares(theta), by_type, 1)]

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.layout.own_labels[np.argmax(self.predict_proba(X), axis=2).T]

    def value_function(self, X: pd.DataFrame | None) -> pd.DataFrame:
        values = np.vstack(
            [strategies.values for strategies in self.solutions(self.estimator._theta)]
        ).T
        names = [self.types.labels, self.layout.players]
        columns = pd.MultiIndex.from_product(names, names=["type", "player"])
        if X is None:
            return pd.DataFrame(values, self.game.space.index(), columns)
        return pd.DataFrame(values[self._states(X)], X.index, columns)

    def stationary_distribution(self) -> pd.DataFrame:
        masses = [strategies.stationary for strategies in self.solutions(self.estimator._theta)]
        return pd.DataFrame(np.column_stack(masses), self.game.space.index(), self.types.labels)

    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        theta = self.estimator._theta
        space = self.game.space
        panel = self.panel(X)
        equilibria = self.solutions(theta)
        first = None
        evidence = np.zeros((self.types.n, panel.n_units))
        if not stationary:
            first = space.read(X.iloc[panel.order[panel.starts[:-1]]])
            if self.estimator.initial_state is not None:
                evidence = np.array(
                    [
                        log_mass(strategies.stationary, space.positions(first))
                        for strategies in equilibria
                    ]
                )
        kinds = draw_rows(posterior_types(evidence, self.types.shares(theta))[0], rng)
        simulator = MarketSimulator(equilibria, kinds, rng)
        states, profiles = simulator.roll(first or simulator.stationary(), panel)
        actions = space.own_labels[space.digits.T[profiles]]
        y = pd.DataFrame(actions, X.index, self.outcomes(self.estimator._layout.outcomes))
        return X.assign(**space.frame(states)), y


def game_engine(estimator: Any) -> Engine:
    """Return the engine that suits an estimator's `DynamicGame`."""
    return GameEngine(estimator)
