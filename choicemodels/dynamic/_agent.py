"""One latent type during estimation: its inner solution, and the logit that this gives.

Besides the post-decision values, a type carries their derivatives in the parameters, which solve
the policy-valuation equation with the features as flows. Every mapping warm-starts both. So the
M-step is always a linear logit, and at a fixed point its gradient is that of the likelihood,
whatever ``q`` is.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from choicemodels.core._inner_solver import InnerSolver
from choicemodels.dynamic._equations import Bellman, Form, Valuation, solve_fully
from choicemodels.dynamic._logit import Choices, Index, Logit, Quadratic, softmax
from choicemodels.dynamic._payoffs import NonFinitePayoffError, Payoffs
from choicemodels.dynamic._process import LongRun, Process, log_probability_slopes
from choicemodels.dynamic._space import Cells
from choicemodels.numerics._fixed_point import Affine, Solved
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import FloatArray, IntArray

NEGLIGIBLE = 1e-12
"""A stationary probability below this part of the average one cannot be told from zero."""


@dataclass(frozen=True)
class Setting:
    """What all the types share: the model, and the data as cells.

    ``payoffs`` are those at the cells. ``first`` holds each unit's first state if the likelihood
    includes it. ``bellman`` is false for policy valuation.
    """

    process: Process
    form: Form
    bellman: bool
    cells: Cells
    payoffs: Payoffs
    choices: Choices
    first: IntArray | None


@kernel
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


class Agent:
    """One type's parameters and inner solution. Methods replace arrays and never write to them.

    ``x`` has a row for the derivative in each parameter, and then the post-decision values.
    """

    def __init__(self, setting: Setting, theta: FloatArray) -> None:
        self.setting, self.theta = setting, theta
        self.x: FloatArray = np.zeros((len(theta) + 1, setting.form.size))
        self._long_run: tuple[FloatArray | None, FloatArray | None] = (None, None)

    def moved_to(self, theta: FloatArray) -> "Agent":
        """Return a copy at other parameters, with its values extrapolated."""
        other = copy.copy(self)
        other.theta, other.x = theta, self.x.copy()
        other.x[-1] += (theta - self.theta) @ self.x[:-1]
        return other

    def probabilities(self) -> FloatArray:
        """Return the choice probabilities on the grid."""
        utility = self.setting.process.payoffs.utility(self.theta)
        return softmax(self.setting.form.choice_values(utility, self.x[-1]))[0]

    def bellman(self) -> Bellman:
        return Bellman(self.setting.form, self.setting.process.payoffs.utility(self.theta))

    def valuation(self, p: FloatArray | None = None) -> Valuation:
        """Return the policy-valuation equation for ``x``, by default under its own policy."""
        form, payoffs = self.setting.form, self.setting.process.payoffs
        if p is None:
            continuation = form.expand(self.x[-1])
            p, flow = softmax(payoffs.utility(self.theta) + continuation[:, None])
            flow -= np.einsum("alz,az->lz", p, continuation)
        else:
            flow = (p * payoffs.flow(self.theta) - xlogy(p, p)).sum(axis=0)
        terms = payoffs.terms(self.theta)
        flows = np.concatenate([terms.average(p), flow[None]])
        return Valuation(form, p, flows, np.append(terms.sizes, 1.0))

    def evaluate_policy(self, solver: InnerSolver, p: FloatArray | None, tol: float) -> Solved:
        """Solve the policy-valuation equation to a tolerance, as the first iteration does."""
        found = solver.run(self.valuation(p), self.x, full=True, tol=tol)
        self.x = found.x
        return found._replace(x=np.empty(0))

    def step(self, solver: InnerSolver) -> list[Solved]:
        """Take the inner steps of one outer iteration, and return their residuals."""
        if self.setting.process.discount == 0:
            return []
        if self.setting.bellman:
            results = self._solve_bellman(solver.run)
        else:
            results = [solver.run(self.valuation(), self.x)]
            self.x = results[0].x
        return [found._replace(x=np.empty(0)) for found in results]

    def _solve_bellman(self, run: Callable[..., Solved]) -> list[Solved]:
        equation, terms = self.bellman(), self.setting.process.payoffs.terms(self.theta)
        values = run(equation, self.x[-1:])
        p = equation.probabilities(values.x)
        slopes = run(Valuation(self.setting.form, p, terms.average(p), terms.sizes), self.x[:-1])
        self.x = np.concatenate([slopes.x, values.x])
        return [values, slopes]

    def solve(self, tol: float = 1e-12) -> float:
        """Solve for the values and their derivatives fully, and return the residual."""
        results = self._solve_bellman(lambda problem, x: solve_fully(problem, x, tol))
        return max(found.after for found in results)

    def index(self, *, initial: bool = True) -> Index:
        """Return the choice values at the cells, as a linear function of the parameters."""
        setting, cells = self.setting, self.setting.cells
        features = setting.payoffs.terms(self.theta).by_state.copy()
        values = setting.payoffs.utility(self.theta)[:, 0].T.copy()[:, :, None]
        tables = self.x.reshape(len(self.x), *setting.form.shape)
        where = (np.array(setting.form.kept), cells.corners, cells.weights)
        _add_interpolated(np.ascontiguousarray(tables[:-1]), *where, features)
        _add_interpolated(np.ascontiguousarray(tables[-1:]), *where, values)
        linear = features.reshape(-1, len(self.theta)) @ self.theta
        extra = self._initial_term(setting.first) if initial and setting.first is not None else None
        return Index(features, values[:, :, 0] - linear.reshape(values.shape[:2]), extra)

    def _initial_term(self, first: IntArray) -> Quadratic:
        """Expand the log probability of the first states, with its expected curvature."""
        process, p = self.setting.process, self.probabilities()
        chain, terms = LongRun(process.space, p), process.payoffs.terms(self.theta)
        mass = chain.distribution(self._long_run[0])
        centred = log_probability_slopes(p, terms, self.setting.form.expand(self.x[:-1]))
        slopes = chain.slopes(mass, centred, terms.sizes, self._long_run[1])
        self._long_run = (mass, slopes)
        floor, mass = NEGLIGIBLE / mass.size, mass.ravel()
        scores = slopes.reshape(len(slopes), -1) * (mass > floor) / np.maximum(mass, floor)
        values = np.log(np.maximum(mass[first], floor))
        return Quadratic(self.theta, values, scores[:, first].T, (scores * mass) @ scores.T)

    def _initial_curvature(
        self, first: IntArray, p: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the first states' Hessian less its expectation, after `index`, in two parts.

        The first weights the second derivatives of the choice values, and the outer products of
        the choices' scores, on the grid. The second is the rest.
        """
        process, form = self.setting.process, self.setting.form
        mass, slopes = (np.asarray(part) for part in self._long_run)
        floor, flat, slopes = NEGLIGIBLE / mass.size, mass.ravel(), slopes.reshape(len(slopes), -1)
        inverse = (flat > floor) / np.maximum(flat, floor)
        counts, scores = np.bincount(first, weights, mass.size), slopes * inverse
        gains = p * LongRun(process.space, p).advantages(counts * inverse)
        terms = process.payoffs.terms(self.theta)
        pairs = zip(gains, log_probability_slopes(p, terms, form.expand(self.x[:-1])), strict=True)
        cross = sum(slopes @ (gain * centred).reshape(slopes.shape).T for gain, centred in pairs)
        surprise = (scores * (counts - weights.sum() * flat)) @ scores.T
        return mass * gains, cross + np.transpose(cross) - surprise

    def missing_curvature(self, index: Index, weights: FloatArray, tol: float) -> FloatArray:
        """Return what the pseudo-likelihood's information lacks of the likelihood's.

        It is minus the sum of the choices' residuals times the second derivatives of the choice
        values. One solve of the transposed equation gives it for all pairs of parameters. The
        first states' term adds residuals on the grid, and the rest of its observed curvature.
        """
        setting, form, payoffs = self.setting, self.setting.form, self.setting.process.payoffs
        choices, cells = setting.choices, setting.cells
        p = Logit(choices, index, self.theta).p
        counts = choices.counts(weights, len(p))
        residuals = counts - p * counts.sum(axis=0)
        total = setting.payoffs.second_derivatives(self.theta, residuals[:, None])
        if form.discount == 0 and setting.first is None:
            return -total

        p, n = self.probabilities(), form.shape[1]
        spread = ((residuals[a][:, None] * cells.weights).ravel() for a in form.kept)
        parts = [np.bincount(cells.corners.ravel(), r, n) for r in spread]
        source = np.array(parts, dtype=float).reshape(1, -1)
        on_grid: FloatArray | float = 0.0
        if setting.first is not None:
            on_grid, rest = self._initial_curvature(setting.first, p, weights)
            source += on_grid.sum(axis=1)[form.kept].ravel()
            total += rest

        def transposed(y: FloatArray) -> FloatArray:
            return np.einsum("alz,klz->kaz", p, form.pull_back(y))[:, form.kept].reshape(y.shape)

        equation = Affine(source, transposed, form.cost, source.std() + 1e-300)
        mass = p * form.pull_back(solve_fully(equation, source, tol).x)[0] + on_grid
        total += payoffs.second_derivatives(self.theta, mass)
        slopes = log_probability_slopes(p, payoffs.terms(self.theta), form.expand(self.x[:-1]))
        for weight, centred in zip(mass, slopes, strict=True):
            rows = centred.reshape(len(centred), -1)
            total += (rows * weight.ravel()) @ rows.T
        return -total

    def trusts(self, theta: FloatArray) -> bool:
        """Return whether the flow utility at ``theta`` is close to its linear approximation."""
        payoffs = self.setting.payoffs
        if payoffs.linear:
            return True
        expected = payoffs.terms(self.theta).dot(theta - self.theta)
        try:
            self.setting.process.payoffs.terms(theta)
            error = payoffs.flow(theta) - payoffs.flow(self.theta) - expected
        except NonFinitePayoffError:
            return False
        return bool(np.abs(error).mean() <= 0.25 * np.abs(expected).mean() + 1e-9)


def with_curvature(index: Index, theta: FloatArray, curvature: FloatArray) -> Index:
    """Add a curvature for each unit of weight to an index, leaving its gradient at ``theta``."""
    extra = index.extra or Quadratic(theta, 0.0, 0.0, 0 * curvature)
    return index._replace(extra=extra._replace(curvature=extra.curvature + curvature))
