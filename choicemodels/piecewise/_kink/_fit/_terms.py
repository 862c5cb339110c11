"""One term of the log-likelihood over many rows, at the cost of few.

Equal rows are computed once. Among rows that share a schedule, the term is a function of two
numbers, the log income and the index ``x'beta``. Large groups are therefore cut into patches on
which a Chebyshev polynomial in the two is accurate, and the term is computed only at its nodes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._kink._fit._stencil import VALUES_ONLY, Local, Stencil
from choicemodels.piecewise._kink._model._ability import Values
from choicemodels.piecewise._kink._model._incomes import IncomeModel, Incomes
from choicemodels.piecewise._kink._model._schedule import Amount, Schedule, take
from choicemodels.piecewise._shared import distinct_rows

Measure = Callable[[Incomes, Amount, Amount], Amount]
"""Returns the probability, or the density, of reports from a lower to an upper income."""

# A patch is accurate when its last two coefficients in each direction are below this.
_TOLERANCE = 2e-8
_INCOME_NODES = 14
_INDEX_NODES = (10, 20, 40)
_SMALLEST_PATCH = 400
_LARGEST_PATCH = 131_072
_POINTS_AT_ONCE = 30_000


def density(incomes: Incomes, lower: Amount, upper: Amount) -> Amount:
    """The `Measure` of exact incomes, which are both ends of their interval."""
    return incomes.density(upper)


@cache
def _chebyshev(count: int) -> tuple[FloatArray, FloatArray]:
    """Return nodes on [-1, 1] with both ends, and the map from values there to coefficients."""
    nodes = -np.cos(np.linspace(0, np.pi, count))
    return nodes, np.linalg.inv(chebvander(nodes, count - 1))


@dataclass(frozen=True)
class _Axis:
    """The values of one variable in a patch, and the number of nodes that stand for them."""

    values: FloatArray
    wanted: int

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    @cached_property
    def nodes(self) -> FloatArray:
        low, high = self._ends
        if high - low < 1e-12:
            return np.array([low])
        return low + (high - low) * (_chebyshev(self.wanted)[0] + 1) / 2

    @property
    def to_coefficients(self) -> FloatArray:
        return _chebyshev(len(self.nodes))[1]

    def polynomials(self) -> FloatArray:
        """Return each Chebyshev polynomial (rows) at each value (columns)."""
        low, high = self._ends
        scaled = (2 * self.values - low - high) / max(high - low, 1e-300)
        return chebvander(scaled, len(self.nodes) - 1).T


class _Rows:
    """Rows that are computed one by one, and so are their own nodes."""

    def __init__(self, rows: IntArray | slice) -> None:
        self.rows = rows

    def to_nodes(self, weights: FloatArray) -> FloatArray:
        """Return weights for the nodes that give the same sums as these do for the rows."""
        return weights

    def to_rows(self, values: FloatArray) -> FloatArray:
        """Return each row's value, given the nodes'."""
        return values


class _Patch(_Rows):
    """Rows whose values are interpolated from a grid of log incomes and indices."""

    rows: slice

    def __init__(self, rows: slice, income: _Axis, index: _Axis) -> None:
        super().__init__(rows)
        self.income = income
        self.index = index

    @cached_property
    def _polynomials(self) -> tuple[FloatArray, FloatArray]:
        return self.income.polynomials(), self.index.polynomials()

    def coefficients(self, values: FloatArray) -> FloatArray:
        grid = values.reshape(len(self.income.nodes), len(self.index.nodes))
        return self.income.to_coefficients @ grid @ self.index.to_coefficients.T

    def to_nodes(self, weights: FloatArray) -> FloatArray:
        by_income, by_index = self._polynomials
        moments = by_income @ (by_index * weights).T
        return (self.income.to_coefficients.T @ moments @ self.index.to_coefficients).ravel()

    def to_rows(self, values: FloatArray) -> FloatArray:
        by_income, by_index = self._polynomials
        return np.einsum("kn,kn->n", self.coefficients(values).T @ by_income, by_index)


class Term:
    """The log of a `Measure` for some ``rows`` of a sample, which enters with a ``sign``.

    ``distinct`` gives each of those rows its position among the distinct ones, which are sorted by
    schedule and income. ``x`` and all results are for the distinct rows.
    """

    def __init__(
        self,
        measure: Measure,
        rows: IntArray,
        ends: tuple[Amount, Amount],
        x: FloatArray,
        schedule: Schedule,
        sign: float = 1.0,
    ) -> None:
        self.measure = measure
        self.rows = rows
        self.sign = sign
        lower, upper = (np.broadcast_to(take(end, rows), rows.shape) for end in ends)
        shared = list(schedule.take(rows).columns)
        if measure is not density:
            shared += [lower, upper]
        group = distinct_rows(shared, len(rows))[1]
        first, self.distinct = distinct_rows([group, upper, *x[rows].T], len(rows))
        self.x = x[rows[first]]
        self._schedule = schedule.take(rows[first])
        self._lower = lower[first]
        self._upper = upper[first]
        self._log_income = np.log(self._upper) if measure is density else np.zeros(len(first))
        self._same_index = bool((self.x == self.x[:1]).all())

        bounds = np.concatenate(([0], np.cumsum(np.bincount(group[first]))))
        # A term with one group and no income to vary, as the range's, needs few nodes.
        is_narrow = measure is not density and len(bounds) == 2
        self._smallest = _SMALLEST_PATCH // 10 if is_narrow else _SMALLEST_PATCH
        large = np.diff(bounds) >= self._smallest
        self._single = np.flatnonzero(~large[group[first]])
        self._large = [
            slice(start, min(start + _LARGEST_PATCH, bounds[g + 1]))
            for g in np.flatnonzero(large)
            for start in range(bounds[g], bounds[g + 1], _LARGEST_PATCH)
        ]

    def evaluate(
        self, model: IncomeModel, values: Values, beta: FloatArray, stencil: Stencil
    ) -> Iterator[tuple[_Rows, Local]]:
        """Yield blocks of distinct rows, each with the term's derivatives at its nodes."""
        index = self.x @ beta
        patches, single = self._cut(model, values, index)
        offsets = stencil.offsets()
        size = max(_POINTS_AT_ONCE // len(offsets), 100)
        for first in range(0, len(single), size):
            rows = single[first : first + size]
            found = self.at_rows(model, values, stencil.names, offsets, rows, index)
            yield _Rows(rows), stencil.differentiate(found)
        while patches:
            # A patch's polynomials are large, so each is dropped once it has been used.
            patch = patches.pop()
            yield patch, self._at_nodes(model, values, stencil, patch)

    def at_rows(
        self,
        model: IncomeModel,
        values: Values,
        names: list[str],
        offsets: FloatArray,
        rows: IntArray,
        index: FloatArray,
    ) -> FloatArray:
        """Return the measure of some distinct rows, with a row for each offset in ``names``."""
        moved, shift = _moved(values, names, offsets)
        own_index = index[:1] if self._same_index else index[rows]
        incomes = model.at(moved, own_index + shift, self._schedule.take(rows))
        found = self.measure(incomes, self._lower[rows], self._upper[rows])
        return np.broadcast_to(found, (len(offsets), len(rows)))

    def _at_nodes(
        self, model: IncomeModel, values: Values, stencil: Stencil, patch: _Patch
    ) -> Local:
        offsets = stencil.offsets()
        moved, shift = _moved(values, stencil.names, offsets)
        first = slice(patch.rows.start, patch.rows.start + 1)
        log_income = np.repeat(patch.income.nodes, len(patch.index.nodes))
        index = np.tile(patch.index.nodes, len(patch.income.nodes))
        upper = np.exp(log_income) if self.measure is density else self._upper[first]
        incomes = model.at(moved, index + shift, self._schedule.take(first))
        found = self.measure(incomes, self._lower[first], upper)
        return stencil.differentiate(np.broadcast_to(found, (len(offsets), len(index))))

    def _cut(
        self, model: IncomeModel, values: Values, index: FloatArray
    ) -> tuple[list[_Patch], IntArray]:
        """Return accurate patches, and the rows that none of them holds."""
        patches = []
        single = [self._single]
        pending = [(rows, 0) for rows in self._sections(values)]
        while pending:
            rows, level = pending.pop()
            if rows.stop - rows.start < self._smallest or level == len(_INDEX_NODES):
                single.append(np.arange(rows.start, rows.stop))
                continue
            income = _Axis(self._log_income[rows], _INCOME_NODES)
            patch = _Patch(rows, income, _Axis(index[rows], _INDEX_NODES[level]))
            at_nodes = self._at_nodes(model, values, VALUES_ONLY, patch).value
            sizes = np.abs(patch.coefficients(at_nodes))
            if sizes.shape[0] > 1 and not sizes[-2:].max() < _TOLERANCE:
                middle = (rows.start + rows.stop) // 2
                pending += [(slice(rows.start, middle), level), (slice(middle, rows.stop), level)]
            elif sizes.shape[1] > 1 and not sizes[:, -2:].max() < _TOLERANCE:
                pending.append((rows, level + 1))
            else:
                patches.append(patch)
        return patches, np.concatenate(single)

    def _sections(self, values: Values) -> Iterator[slice]:
        """Cut the large groups at each kink, and where its bunchers are centred.

        Every hole and spike touches one of these, so a node at a patch's end cannot miss it.
        """
        for rows in self._large:
            kinks = np.ravel(self._schedule.take(slice(rows.start, rows.start + 1)).kinks)
            points = np.outer(kinks, [1.0, np.exp(values.get("scatter_mean", 0.0))]).ravel()
            cuts = rows.start + np.searchsorted(self._upper[rows], points, "right")
            bounds = np.unique([rows.start, *cuts, rows.stop]).tolist()
            yield from map(slice, bounds, bounds[1:])


def _moved(values: Values, names: list[str], offsets: FloatArray) -> tuple[Values, Amount]:
    """Return values with a row for each offset, and the offsets of the index."""
    steps = {name: offsets[:, [j]] for j, name in enumerate(names)}
    moved = {name: value + steps.get(name, 0.0) for name, value in values.items()}
    # Every result then has a row for each point, whichever parameters it depends on.
    return moved, steps.get("index", np.zeros((len(offsets), 1)))
