"""`EMNPL` for a `DynamicGame`: from frames to choices, starts and equilibria, and back."""

from typing import Any, cast

import numpy as np
import pandas as pd

from choicemodels.core._covariance import NotAMaximumError
from choicemodels.core._problem import Estimate, Problem
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._errors import NoEquilibriumError
from choicemodels.dynamic._estimation._pseudo_likelihood import posterior_types
from choicemodels.dynamic._estimation._search import Method, Outcome
from choicemodels.dynamic._games._economy import GameEconomy
from choicemodels.dynamic._games._equilibrium import Strategies
from choicemodels.dynamic._games._fitting._covariance import (
    expected_derivative,
    observed_derivative,
)
from choicemodels.dynamic._games._fitting._methods import (
    BellmanPseudoLikelihood,
    EfficientPseudoLikelihood,
    NestedPseudoLikelihood,
)
from choicemodels.dynamic._games._fitting._restarts import is_small
from choicemodels.dynamic._games._multiplicity import describe_multiplicity
from choicemodels.dynamic._games._rules import Game
from choicemodels.dynamic._games._sample import GameSample, outcome_columns
from choicemodels.dynamic._games._selection import Selection, record, training_markets
from choicemodels.dynamic._games._simulation import MarketSimulator
from choicemodels.dynamic._games._spaces._base import GameSpace
from choicemodels.dynamic._games._spaces._board import MARKET, Board
from choicemodels.dynamic._games._spaces._markets import Markets
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._simulation import draw_rows
from choicemodels.dynamic._space._blocks import distinct_rows
from choicemodels.dynamic._space._long_run import log_mass
from choicemodels.numerics._types import FloatArray, IntArray

# A standard error that moves the choice values by more than this is noted in the summary.
_WIDE = 0.2
# The equilibria of this many sets of markets are kept: those of the fit, and those last asked for.
_REMEMBERED = 2


class GameEngine(Engine):
    """The engine of a `DynamicGame`.

    `fit` leaves in the layout each type's parameters and choice values. They select the
    equilibrium, so that copies of a fitted model agree exactly.
    """

    layout: GameSpace

    def __init__(self, estimator: Any) -> None:
        super().__init__(estimator)
        self.board = Board(self.model.states, self.model.players, self.model.actions)
        self.layout = Game(self.model).space
        self._selections: list[Selection] = []

    def check_arguments(self) -> None:
        if self.estimator.mapping == "euler":
            raise ValueError(
                "mapping='euler' needs finite dependence, which the rivals' reactions destroy in a "
                "game. Use 'policy', 'bellman' or 'epl'."
            )
        if self.estimator.init == "npl" and self.estimator.mapping != "epl":
            raise ValueError("init='npl' starts EPL from the NPL estimate. Set mapping='epl'.")

    def select(self, markets: Markets | None = None) -> Selection:
        """Return the model's equilibria in some markets; by default, in those of the fit."""
        layout = self.estimator._layout
        if markets is None:
            markets = training_markets(layout.equilibrium)
        known = (one for one in self._selections if one.game.markets.equals(markets))
        found = next(known, None)
        others = [one for one in self._selections if one is not found]
        if found is None or found.kept is not layout.equilibrium:
            game = Game(self.model, layout.transitions, markets) if found is None else found.game
            found = Selection(game, layout.equilibrium, self.estimator._thread_limit)
        self._selections = [found, *others][:_REMEMBERED]
        return found

    def _equilibria(self, markets: Markets | None = None) -> list[Strategies]:
        return self.select(markets).at(self.estimator._theta[self.types.index])

    def sample(self, X: pd.DataFrame, y: pd.DataFrame) -> GameSample:
        stationary = self.estimator.initial_state is not None
        return GameSample(self.board, self.panel(X), self.types, X, y, self.select, stationary)

    def learn(self, sample: GameSample, weights: FloatArray) -> dict[str, Any]:
        groups = self.layout.groups
        return self.board.learn(groups, sample.observed, sample.panel, sample.actions, weights)

    def method(self, sample: GameSample) -> Method:
        data = sample.data
        kept = getattr(self.estimator.start, "solution", None)
        earlier = None if kept is None else Selection(data.game, kept)
        if self.estimator.mapping == "epl":
            return EfficientPseudoLikelihood(data, earlier, self.estimator.init == "npl")
        if self.estimator.mapping == "bellman":
            return BellmanPseudoLikelihood(data, earlier)
        return NestedPseudoLikelihood(data, earlier)

    def for_refit(self, refit: Any) -> Any:
        refit.start.solution = self.estimator._layout.equilibrium
        return refit

    def complete(self, estimate: Estimate, problem: Problem, outcome: Outcome) -> None:
        """Select the fitted equilibrium, and report the likelihood in it."""
        sample = cast(GameSample, problem.sample)
        theta = outcome.theta
        self._remember(sample, outcome, problem.weights)
        space = sample.data.game.space
        estimate.facts |= self._describe(space) | sample.describe_grids()
        if self.model.symmetric:
            estimate.facts["States"] += "; symmetric, by own state and rivals' counts"
        if self.board.permanent:
            estimate.facts["Distinct markets"] = f"{space.markets.size:,}"
        estimate.facts["Fixed-point residual"] = f"{outcome.history[-1]['residual']:.1e}"
        try:
            equilibria = sample.equilibria(theta)
        except NoEquilibriumError:
            estimate.facts["Equilibrium residual"] = "no equilibrium was found"
            estimate.loglik = np.nan
            estimate.converged = False
            return
        estimate.facts["Equilibrium residual"] = f"{max(one.residual for one in equilibria):.1e}"
        estimate.loglik = problem.log_likelihood(theta)
        if estimate.loglik == -np.inf:
            sample.require_possible(np.isfinite(sample.log_likelihood(theta)))
        if estimate.converged and not self.estimator._is_refit:
            market = sample.market_of_unit[problem.weights > 0]
            facts, notes = describe_multiplicity(equilibria, theta[self.types.index], market)
            estimate.facts |= facts
            estimate.notes += notes

    def _remember(self, sample: GameSample, outcome: Outcome, weights: FloatArray) -> None:
        """Keep in the layout the fitted equilibria, and the training rows' distinct states."""
        layout = self.estimator._layout
        by_row = (outcome.found.posterior * weights)[:, sample.unit_of_row]
        points = sample.observed.points
        by_market = np.array([np.bincount(points[MARKET], own) for own in by_row], dtype=float)
        values = [own.values for own in outcome.equations]
        params = outcome.theta[self.types.index]
        layout.equilibrium = record(sample.data.game, params, values, by_market)
        # Refits of a large game keep to the iteration that reached its estimate, which is faster.
        if outcome.history[0].get("mapping") == "newton" or is_small(sample.data):
            layout.equilibrium["by_newton"] = True
        state, distinct = distinct_rows(points, by_row.shape[1])
        by_state = np.array([np.bincount(state, own) for own in by_row])
        layout.remember_states(self.board.frame(sample.markets, distinct), by_state)

    def economy(self, theta: FloatArray) -> Economy:
        return GameEconomy(self.select(), self.select, self.types, theta)

    def _expected(self) -> bool:
        """Return whether the covariance uses the expected derivative, as the default does."""
        kind = self.estimator.cov_type
        return kind == "opg" or (kind == "auto" and not self.estimator._needs_sandwich())

    def covariance(self, problem: Problem, outcome: Outcome, kind: str) -> FloatArray:
        cov = self._covariance(problem, outcome, kind)
        wide = np.diag(cov) > (_WIDE * outcome.mixture.box.scale) ** 2
        wide[self.types.mixing_index] = False
        # The equilibrium bends through the parameters that multiply the rivals' actions.
        terms = outcome.equations[0].game.payoffs.terms(outcome.equations[0].theta)
        strategic = self.types.index[:, [k for k, _ in terms.strategic]]
        if wide[strategic].any():
            self.estimator._report.notes.append(
                f"The estimates of {', '.join(np.array(problem.names)[wide])} are imprecise enough "
                "for the equilibrium to bend within their intervals, which can then cover a few "
                "points less than they state. Test them by lr_test, with mapping='epl' and fixed=."
            )
        return cov

    def _covariance(self, problem: Problem, outcome: Outcome, kind: str) -> FloatArray:
        sample = cast(GameSample, problem.sample)
        try:
            equilibria = sample.equilibria(outcome.theta)
        except NoEquilibriumError as error:
            raise NotAMaximumError from error
        mixture = outcome.mixture
        found = outcome.found
        if self.estimator.mapping != "epl":
            derivative = expected_derivative if self._expected() else observed_derivative
            bread = derivative(outcome, sample.data, equilibria)
            return mixture.covariance(problem, found, kind, bread)
        if not self._expected():
            hessian = observed_derivative(outcome, sample.data, equilibria)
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
        return self.estimator.mapping == "epl" or len(self.board.players) == 1

    def classes(self) -> list[np.ndarray]:
        return [labels.copy() for labels in self.board.labels]

    def _at_rows(self, X: pd.DataFrame) -> tuple[list[Strategies], IntArray]:
        """Return each type's equilibrium in the markets of ``X``, and the players' states."""
        markets, observed = self.board.read(X)
        equilibria = self._equilibria(markets)
        return equilibria, equilibria[0].space.seats(observed.points)

    def predict_proba(self, X: pd.DataFrame, mix: FloatArray | None = None) -> list[FloatArray]:
        """Weight the types by their shares, or by ``mix``, of shape (rows, types)."""
        equilibria, seats = self._at_rows(X)
        mix = self.row_shares(X) if mix is None else mix
        if mix is None:
            mix = self.types.shares(self.estimator._theta)[None]
        p = np.array([one.probabilities for one in equilibria])
        players = zip(self.layout.role_of, self.board.actions, seats, strict=True)
        return [np.einsum("rm,mar->ra", mix, p[:, j, : len(own)][..., x]) for j, own, x in players]

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        pairs = zip(self.board.labels, self.predict_proba(X), strict=True)
        chosen = [labels[p.argmax(axis=1)] for labels, p in pairs]
        # Numbers beside another player's words must not turn into text.
        mixed = len({column.dtype.kind in "US" for column in chosen}) > 1
        return np.stack(chosen, axis=1, dtype=object if mixed else None)

    def value_function(self, X: pd.DataFrame | None) -> pd.DataFrame:
        names = [self.types.labels, self.board.players]
        columns = pd.MultiIndex.from_product(names, names=["type", "player"])
        roles = self.layout.role_of
        if X is None:
            equilibria = self._equilibria()
            values = np.vstack([one.values[roles] for one in equilibria])
            return pd.DataFrame(values.T, equilibria[0].space.index(), columns)
        equilibria, seats = self._at_rows(X)
        values = np.vstack([one.values[roles[:, None], seats] for one in equilibria])
        return pd.DataFrame(values.T, X.index, columns)

    def simulate(
        self, X: pd.DataFrame, rng: np.random.Generator, stationary: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        board = self.board
        panel = self.panel(X)
        first_rows = X.iloc[panel.order[panel.starts[:-1]]]
        # New units draw their markets from those of the fit.
        drawn = stationary and bool(board.permanent) and not any(n in X for n in board.permanent)
        markets, market = (None, 0 * panel.starts[1:]) if drawn else board.read_markets(first_rows)
        equilibria = self._equilibria(markets)
        space = equilibria[0].space
        first = None if stationary else board.read(first_rows)[1]
        evidence = np.zeros((self.types.n, panel.n_units))
        if first is not None and self.estimator.initial_state is not None:
            states = space.seats(first.points)[0]
            evidence = np.array([log_mass(one.stationary, states) for one in equilibria])
        kinds = draw_rows(posterior_types(evidence, self.unit_shares(X, panel))[0], rng)
        if drawn:
            for m, weights in enumerate(self.estimator._layout.equilibrium["weights"]):
                market[kinds == m] = rng.choice(len(weights), (kinds == m).sum(), p=weights)

        masses = []
        if stationary and board.permanent:
            masses = [one.stationary for one in equilibria]
        elif stationary:
            masses = self.estimator._long_run_masses()
        simulator = MarketSimulator(equilibria, kinds, market, masses, rng)
        rolled, actions = simulator.roll(first or simulator.stationary(), panel)
        names = outcome_columns(board.players, self.estimator._layout.outcomes)
        y = {name: board.labels[j][actions[:, j]] for j, name in enumerate(names)}
        columns = pd.DataFrame(board.frame(space.markets, rolled.points), X.index)
        order = list(dict.fromkeys([*X.columns, *columns.columns]))
        kept = X.drop(columns=[name for name in columns if name in X])
        return pd.concat([kept, columns], axis=1)[order], pd.DataFrame(y, X.index)


def game_engine(estimator: Any) -> Engine:
    """Return the engine that suits an estimator's `DynamicGame`."""
    return GameEngine(estimator)
