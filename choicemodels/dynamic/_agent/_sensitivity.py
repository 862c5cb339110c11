"""How a single agent's choice values respond to a small change in the transitions.

Let ``r`` be the residual that the old post-decision values leave in the Bellman equation with the
new transitions. To first order the values then change by ``d = r + discount * F_P d``, which is the
policy-valuation equation again.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from choicemodels.dynamic._agent._bellman import Bellman, Normalisation, Valuation
from choicemodels.dynamic._agent._process import Solution
from choicemodels.dynamic._agent._stationary import THREADED
from choicemodels.dynamic._autoregression import Autoregression
from choicemodels.dynamic._estimation._sample import ValueChanges
from choicemodels.dynamic._space._description import Description
from choicemodels.dynamic._space._long_run import log_mass
from choicemodels.dynamic._space._product import Cells, Observed
from choicemodels.dynamic._space._solve import solve_fully
from choicemodels.numerics._fixed_point import Affine
from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._types import FloatArray, IntArray

# Above this many states the response is worked out on coarser grids of the continuous states.
_MOST_STATES = 20_000


def coarser(model: Description) -> Description:
    """Return the model with no more points for its autoregressions than a response needs."""
    while model.n_states > _MOST_STATES:
        states = model.states
        size = model.n_states
        for name, state in states.items():
            if isinstance(state, Autoregression) and state.n_grid > 2:
                states[name] = Autoregression(state.columns, state.n_grid - 1, state.process)
                size = size // state._size * states[name]._size
        if size == model.n_states:
            break
        model = copy.copy(model)
        model._set(_states=states, n_states=size)
    return model


class Sensitivity:
    """Each type's solution at its parameters ``thetas``, and the rows at which it is wanted.

    ``first`` holds the cell of each unit's first row, if the likelihood includes that state.
    """

    def __init__(
        self,
        solutions: Sequence[Solution],
        thetas: FloatArray,
        observed: Observed,
        first: IntArray | None,
    ) -> None:
        self.solutions = solutions
        self.thetas = thetas
        self.observed = observed
        self.first = first
        self.process = solutions[0].process
        self.cells = self.process.space.cells(observed)

    def changes(self, transitions: Sequence[dict[str, Any]]) -> list[ValueChanges]:
        """Return each type's changes under each of some other transitions."""
        process = self.process
        n_types = len(self.solutions)
        shape = (len(transitions), len(process.actions), len(self.cells.lag))
        values = np.zeros((n_types, *shape))
        residuals = np.zeros((n_types, len(transitions), process.normalisation.size))
        firsts = np.zeros((n_types, len(transitions), 0 if self.first is None else len(self.first)))
        unchanged = [self._residual(process.normalisation, s, s.utility) for s in self.solutions]
        continuations = np.array([solution.continuation for solution in self.solutions])

        def disturb(j: int) -> None:
            other = process.with_transitions(transitions[j])
            normalisation = Normalisation(other.space, other.discount, process.normalisation.base)
            # An autoregression's grid moves with its process.
            continuous = other.space.continuous
            cells = other.space.cells(self.observed) if continuous else self.cells
            if continuous:
                values[:, j] = cells.interpolate(continuations)
            for m, solution in enumerate(self.solutions):
                utility = other.payoffs.utility(self.thetas[m]) if continuous else solution.utility
                residuals[m, j] = self._residual(normalisation, solution, utility) - unchanged[m]
                if self.first is not None:
                    firsts[m, j] = self._first_change(solution, other.solve(utility), cells)

        def respond(m: int) -> ValueChanges:
            solution = self.solutions[m]
            response = self._response(solution, residuals[m])
            if process.space.continuous:
                response -= solution.continuation
            values[m] += self.cells.interpolate(response)
            first = None if self.first is None else firsts[m].T
            return ValueChanges(values[m].transpose(2, 1, 0), first)

        is_large = values[:, 0].size >= THREADED
        map_threads(disturb, range(len(transitions)), pays=is_large)
        return map_threads(respond, range(n_types), pays=is_large)

    def _residual(
        self, normalisation: Normalisation, solution: Solution, utility: FloatArray
    ) -> FloatArray:
        return Bellman(normalisation, utility).image(solution.unknowns)[0]

    def _response(self, solution: Solution, residuals: FloatArray) -> FloatArray:
        """Return the changes in the post-decision values: (changes, actions, points)."""
        normalisation = self.process.normalisation
        policy = Valuation(normalisation, solution.probabilities.reshape(solution.utility.shape))
        sizes = np.abs(residuals).max(axis=1, keepdims=True, initial=1e-300)
        source = residuals / sizes
        equation = Affine(source, policy.jacobian(source), policy.cost)
        return normalisation.expand(solve_fully(equation, source, 1e-5).x * sizes)

    def _first_change(self, before: Solution, after: Solution, cells: Cells) -> FloatArray:
        # The nearest point of a grid that has moved a little is taken to be the same one.
        states = (self.cells.lag * self.process.space.n_points + self.cells.nearest)[self.first]
        with np.errstate(invalid="ignore"):
            change = log_mass(after.stationary, states) - log_mass(before.stationary, states)
        return np.where(np.isfinite(change), change, 0.0)
