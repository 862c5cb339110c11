"""One latent type during estimation: its inner solution, and the logit that this gives.

Besides the post-decision values, a type carries their derivatives in the parameters, which solve
the policy-valuation equation with the features as flows. Every mapping warm-starts both. So the
M-step is always a linear logit, and at a fixed point its gradient is that of the likelihood,
whatever ``q`` is (Chen, Kasahara and Shimotsu 2026, Theorem 1). With ``z`` the derivatives of the
flow utility,

    dv(x, a) = z(x, a) + discount * E[dV(x') | x, a],    dV(x) = sum_a P(a | x) dv(x, a).

For an estimated discount factor ``z(x, a)`` is ``E[V(x') | x, a]``, which is the same as a flow of
``V(x) / discount``.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.special import xlogy

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._agent._bellman import Bellman, Normalisation, Valuation
from choicemodels.dynamic._agent._payoffs import Payoffs
from choicemodels.dynamic._agent._process import Process, log_probability_slopes, score_products
from choicemodels.dynamic._errors import NonFinitePayoffError
from choicemodels.dynamic._estimation._equations import Equations
from choicemodels.dynamic._estimation._logit import Choices, LinearValues, Logit, Quadratic
from choicemodels.dynamic._space._long_run import NEGLIGIBLE, LongRun
from choicemodels.dynamic._space._product import Cells
from choicemodels.dynamic._space._solve import solve_fully
from choicemodels.numerics._fixed_point import Affine, Solved
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._softmax import softmax
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray, IntArray

# Types run on threads of their own when each has at least this many unknowns.
THREADED = 200_000
# An estimated discount factor of zero is solved as this one, so that values can be divided by it.
_LEAST_DISCOUNT = 1e-12


@dataclass(frozen=True)
class AgentData:
    """What all the types share: the model, and the data as cells.

    ``payoffs`` are those at the cells. ``first`` holds each unit's first state if the likelihood
    includes it.
    """

    process: Process
    normalisation: Normalisation
    mapping: "AgentMapping"
    cells: Cells
    payoffs: Payoffs
    choices: Choices
    first: IntArray | None
    estimates_discount: bool = False


@kernel(**LEAN)
def _add_interpolated(
    x: FloatArray, actions: IntArray, corners: IntArray, weights: FloatArray, out: FloatArray
) -> None:
    for k in range(len(x)):
        for row in range(len(actions)):
            table, a = x[k, row], actions[row]
            for c in range(len(corners)):
                total = 0.0
                for j in range(corners.shape[1]):
                    total += weights[c, j] * table[corners[c, j]]
                out[c, a, k] += total


class StationaryEquations(Equations):
    """One type's parameters and inner solution. Methods replace arrays and never write to them.

    ``x`` has a row for the derivative in each parameter, and then the post-decision values.
    """

    def __init__(self, data: AgentData, theta: FloatArray) -> None:
        self.data = data
        self.theta = theta
        self.x: FloatArray = np.zeros((len(theta) + 1, data.normalisation.size))
        self._long_run: tuple[FloatArray | None, FloatArray | None] = (None, None)

    @property
    def normalisation(self) -> Normalisation:
        """The form of the unknowns, at this type's discount factor."""
        if not self.data.estimates_discount:
            return self.data.normalisation
        return self.data.normalisation.at(max(float(self.theta[-1]), _LEAST_DISCOUNT))

    def moved_to(self, theta: FloatArray) -> Self:
        """Return a copy at other parameters, with its values extrapolated."""
        other = copy.copy(self)
        other.theta = theta
        other.x = self.x.copy()
        other.x[-1] += (theta - self.theta) @ self.x[:-1]
        return other

    @property
    def is_large(self) -> bool:
        return self.x.size >= THREADED

    def choose_solver(self, solver: InnerSolver, p: FloatArray | None = None) -> None:
        if solver.name == "auto":
            self.data.mapping.choose_solver(self, solver, p)

    def log_likelihood(self, tol: float) -> FloatArray:
        solved = copy.copy(self)
        solved.polish(tol)
        return Logit(self.data.choices, solved.linear_values(), self.theta).values

    def probabilities(self) -> FloatArray:
        """Return the choice probabilities on the grid."""
        utility = self.data.process.payoffs.utility(self.theta)
        return self.normalisation.logit(utility, self.x[-1])[0]

    def bellman(self) -> Bellman:
        return Bellman(self.normalisation, self.data.process.payoffs.utility(self.theta))

    def valuation(self, p: FloatArray | None = None) -> Valuation:
        """Return the policy-valuation equation for ``x``, by default under its own policy."""
        normalisation = self.normalisation
        payoffs = self.data.process.payoffs
        if p is None:
            continuation = normalisation.expand(self.x[-1])
            values = payoffs.utility(self.theta)
            values += continuation[:, None]
            p, flow = softmax(values, overwrite=True)
            flow -= np.einsum("alz,az->lz", p, continuation)
        else:
            flow = (p * payoffs.flow(self.theta) - xlogy(p, p)).sum(axis=0)
        slopes, sizes = self._flow_slopes(p, self.x[-1])
        return Valuation(
            normalisation, p, np.concatenate([slopes, flow[None]]), np.append(sizes, 1.0)
        )

    def _flow_slopes(self, p: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the flows whose values are the derivatives of ``y``, and their natural sizes."""
        payoffs = self.data.process.payoffs
        terms = payoffs.terms(self.theta)
        flows = terms.average(p)
        if self.data.estimates_discount:
            normalisation = self.normalisation
            values = normalisation.logit(payoffs.utility(self.theta), y)[1]
            flows[-1] = values / normalisation.discount
        return flows, terms.sizes

    def evaluate_policy(self, solver: InnerSolver, p: FloatArray | None, tol: float) -> Solved:
        """Solve the policy-valuation equation to a tolerance, as the first iteration does."""
        found = solver.run(self.valuation(p), self.x, full=True, tol=tol)
        self.x = found.x
        return found._replace(x=np.empty(0))

    def step(self, solver: InnerSolver, tol: float) -> list[Solved]:
        """Take the inner steps of one outer iteration, and return their residuals."""
        if self.normalisation.discount == 0:
            return []
        results = self.data.mapping.step(self, partial(solver.run, tol=tol))
        return [found._replace(x=np.empty(0)) for found in results]

    def solve_bellman(self, run: Callable[..., Solved]) -> list[Solved]:
        """Work on the Bellman equation, and then on its derivative, with the solver ``run``."""
        values, derivative = self._solve_values(run)
        slopes = run(derivative, self.x[:-1])
        self.x = np.concatenate([slopes.x, values.x])
        return [found._replace(x=np.empty(0)) for found in (values, slopes)]

    def _solve_values(self, run: Callable[..., Solved]) -> tuple[Solved, Valuation]:
        """Return the values, and the equation of their derivatives. The rest is large, and goes."""
        equation = self.bellman()
        values = run(equation, self.x[-1:])
        p = equation.probabilities(values.x)
        return values, Valuation(self.normalisation, p, *self._flow_slopes(p, values.x[0]))

    def polish(self, tol: float) -> float:
        """Solve for the values and their derivatives fully, and return the residual."""
        if not np.isfinite(self.x).all():
            self.x = np.zeros(self.x.shape)
        results = self.solve_bellman(lambda problem, x: solve_fully(problem, x, tol))
        return max(found.after for found in results)

    def linear_values(self, *, initial: bool = True) -> LinearValues:
        """Return the choice values at the cells, as a linear function of the parameters."""
        data = self.data
        cells = self.data.cells
        features = data.payoffs.terms(self.theta).by_state.copy()
        values = data.payoffs.utility(self.theta)[:, 0].T.copy()[:, :, None]
        tables = self.x.reshape(len(self.x), *self.normalisation.shape)
        where = (np.array(data.normalisation.kept), cells.corners, cells.weights)
        _add_interpolated(np.ascontiguousarray(tables[:-1]), *where, features)
        _add_interpolated(np.ascontiguousarray(tables[-1:]), *where, values)
        linear = features.reshape(-1, len(self.theta)) @ self.theta
        extra = self._initial_term(data.first) if initial and data.first is not None else None
        return LinearValues(features, values[:, :, 0] - linear.reshape(values.shape[:2]), extra)

    def _initial_term(self, first: IntArray) -> Quadratic:
        """Expand the log probability of the first states, with its expected curvature."""
        process = self.data.process
        p = self.probabilities()
        chain = LongRun(process.space, p)
        terms = process.payoffs.terms(self.theta)
        mass = chain.distribution(self._long_run[0])
        centred = log_probability_slopes(p, terms, self.normalisation.expand(self.x[:-1]))
        slopes = chain.slopes(mass, centred, terms.sizes, self._long_run[1])
        self._long_run = (mass, slopes)
        floor = NEGLIGIBLE / mass.size
        mass = mass.ravel()
        scores = slopes.reshape(len(slopes), -1) * (mass > floor) / np.maximum(mass, floor)
        values = np.log(np.maximum(mass[first], floor))
        return Quadratic(self.theta, values, scores[:, first].T, (scores * mass) @ scores.T)

    def _initial_curvature(
        self, first: IntArray, p: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the first states' Hessian less its expectation, in two parts.

        The first weights the second derivatives of the choice values, and the outer products of
        the choices' scores, on the grid. The second is the rest.
        """
        process = self.data.process
        normalisation = self.normalisation
        mass, slopes = (np.asarray(part) for part in self._long_run)
        floor = NEGLIGIBLE / mass.size
        flat = mass.ravel()
        slopes = slopes.reshape(len(slopes), -1)
        inverse = (flat > floor) / np.maximum(flat, floor)
        counts = np.bincount(first, weights, mass.size)
        scores = slopes * inverse
        gains = p * LongRun(process.space, p).advantages(counts * inverse)
        terms = process.payoffs.terms(self.theta)
        pairs = zip(
            gains, log_probability_slopes(p, terms, normalisation.expand(self.x[:-1])), strict=True
        )
        cross = sum(slopes @ (gain * centred).reshape(slopes.shape).T for gain, centred in pairs)
        surprise = (scores * (counts - weights.sum() * flat)) @ scores.T
        return mass * gains, cross + np.transpose(cross) - surprise

    def missing_curvature(
        self, linear: LinearValues, weights: FloatArray, tol: float
    ) -> FloatArray:
        """Return what the pseudo-likelihood's information lacks of the likelihood's.

        It is minus the sum of the choices' residuals times the second derivatives of the choice
        values. One solve of the transposed equation gives it for all pairs of parameters. The
        first states' term adds residuals on the grid, and the rest of its observed curvature.
        """
        data = self.data
        normalisation = self.normalisation
        payoffs = self.data.process.payoffs
        choices = data.choices
        cells = data.cells
        p = Logit(choices, linear, self.theta).p
        counts = choices.counts(weights, len(p))
        residuals = counts - p * counts.sum(axis=0)
        total = data.payoffs.second_derivatives(self.theta, residuals[:, None])
        if normalisation.discount == 0 and data.first is None:
            return -total

        p = self.probabilities()
        n = normalisation.shape[1]
        spread = ((residuals[a][:, None] * cells.weights).ravel() for a in normalisation.kept)
        parts = [np.bincount(cells.corners.ravel(), r, n) for r in spread]
        source = np.array(parts, dtype=float).reshape(1, -1)
        on_grid: FloatArray | float = 0.0
        if data.first is not None:
            on_grid, rest = self._initial_curvature(data.first, p, weights)
            source += on_grid.sum(axis=1)[normalisation.kept].ravel()
            total += rest

        def transposed(y: FloatArray) -> FloatArray:
            return np.einsum("alz,klz->kaz", p, normalisation.pull_back(y))[
                :, normalisation.kept
            ].reshape(y.shape)

        equation = Affine(source, transposed, normalisation.cost, source.std() + 1e-300)
        on_states = normalisation.pull_back(solve_fully(equation, source, tol).x)[0]
        mass = p * on_states + on_grid
        total += payoffs.second_derivatives(self.theta, mass)
        terms = payoffs.terms(self.theta)
        slopes = normalisation.expand(self.x[:-1])
        total += score_products(p, terms, slopes, mass)
        if data.estimates_discount:
            # The discount factor multiplies next period's values, which move with every parameter.
            value_slopes = terms.average(p) + np.einsum("alz,kaz->klz", p, slopes)
            cross = np.tensordot(value_slopes, on_states, 2) / normalisation.discount
            total[-1] += cross
            total[:, -1] += cross
        return -total

    def trusts(self, theta: FloatArray) -> bool:
        """Return whether the flow utility at ``theta`` is close to its linear approximation."""
        payoffs = self.data.payoffs
        if payoffs.linear:
            return True
        expected = payoffs.terms(self.theta).dot(theta - self.theta)
        try:
            self.data.process.payoffs.terms(theta)
            error = payoffs.flow(theta) - payoffs.flow(self.theta) - expected
        except NonFinitePayoffError:
            return False
        return bool(np.abs(error).mean() <= 0.25 * np.abs(expected).mean() + 1e-9)


class AgentMapping(ABC):
    """The inner equation on which each iteration takes its ``q`` steps."""

    label: str

    def normalisation(self, process: Process) -> Normalisation:
        """Return the form of the unknowns."""
        return process.normalisation

    @abstractmethod
    def choose_solver(
        self, agent: StationaryEquations, solver: InnerSolver, p: FloatArray | None
    ) -> None:
        """Let the solver choose its method on this equation, under a first stage ``p`` if any."""

    @abstractmethod
    def step(self, agent: StationaryEquations, run: Callable[..., Solved]) -> list[Solved]:
        """Improve ``agent.x`` with the solver ``run``."""


class PolicyMapping(AgentMapping):
    """``V = sum_a P_a (u_a - log P_a + discount F_a V)`` (Aguirregabiria and Mira 2002)."""

    label = "policy valuation"

    def choose_solver(
        self, agent: StationaryEquations, solver: InnerSolver, p: FloatArray | None
    ) -> None:
        solver.choose(agent.valuation(p), agent.x)

    def step(self, agent: StationaryEquations, run: Callable[..., Solved]) -> list[Solved]:
        solved = run(agent.valuation(), agent.x)
        agent.x = solved.x
        return [solved]


class EulerMapping(AgentMapping):
    """The Bellman equation in differences against an action that renews the state."""

    label = "Euler"

    def choose_solver(
        self, agent: StationaryEquations, solver: InnerSolver, p: FloatArray | None
    ) -> None:
        solver.choose(agent.bellman(), agent.x[-1:])

    def step(self, agent: StationaryEquations, run: Callable[..., Solved]) -> list[Solved]:
        return agent.solve_bellman(run)


class BellmanMapping(EulerMapping):
    """``V = log sum_a exp(u_a + discount F_a V)`` (Rust 1987), in values relative to their mean."""

    label = "Bellman"

    def normalisation(self, process: Process) -> Normalisation:
        return process.relative


MAPPINGS = {"policy": PolicyMapping(), "bellman": BellmanMapping(), "euler": EulerMapping()}
