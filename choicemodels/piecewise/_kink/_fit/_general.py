"""The likelihood of reported incomes under any combination of options.

A bin, a kink's window and a report at which the distribution function jumps contribute their
probability, and any other report its density. With bins or truncation, each is divided by the
probability that a report lies in the range.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from choicemodels.core import Parameter, Positions, Sample
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray
from choicemodels.piecewise._kink._data import Reports
from choicemodels.piecewise._kink._fit._stencil import VALUES_ONLY, Stencil
from choicemodels.piecewise._kink._fit._terms import Term, density
from choicemodels.piecewise._kink._model._incomes import IncomeModel, Incomes

STEP = 1e-4
"""The step of the differences, as a share of each parameter's scale."""


@dataclass(frozen=True)
class Parameters:
    """Reads the vector ``theta`` as the values that `IncomeModel` takes, and the coefficients."""

    listed: list[Parameter]

    @cached_property
    def positions(self) -> Positions:
        return Positions(p.name for p in self.listed)

    @cached_property
    def beta(self) -> IntArray:
        """The positions of the coefficients."""
        return self.positions.block("beta")

    @cached_property
    def others(self) -> list[Parameter]:
        return [p for j, p in enumerate(self.listed) if j not in self.beta]

    def values(self, theta: FloatArray) -> dict[str, float]:
        return {p.name: theta[self.positions[p.name]] for p in self.others}


class GeneralSample(Sample):
    """Reports, and the terms of their log-likelihood.

    With ``coarse``, an exact income counts only as lying in its own interval of that pair.
    """

    def __init__(
        self,
        model: IncomeModel,
        parameters: Parameters,
        reports: Reports,
        coarse: tuple[FloatArray, FloatArray] | None = None,
    ) -> None:
        self.model = model
        self.parameters = parameters
        self.reports = reports
        self.n_units = len(reports.x)
        self.designs = {"beta": model.law.design(reports.x)}
        self.excluded = reports.excluded
        self.coarse = coarse
        self._frames: dict[float, tuple[FloatArray, dict[str, float]]] = {}
        self._last: tuple[object, FloatArray, Derivatives] | None = None

    @cached_property
    def cells(self) -> tuple[FloatArray, FloatArray]:
        """The interval of each report; both ends are equal where it has a density."""
        return self.reports.cells(self.model)

    @cached_property
    def exact(self) -> BoolArray:
        """Whether each row contributes a density."""
        return self.reports.inside & (self.cells[0] == self.cells[1])

    @cached_property
    def terms(self) -> list[Term]:
        reports = self.reports
        by_row = reports.x, reports.schedule
        terms = []
        if len(rows := np.flatnonzero(self.exact)):
            measure = density if self.coarse is None else Incomes.unrounded
            terms.append(Term(measure, rows, self.coarse or self.cells, *by_row))
        if len(rows := np.flatnonzero(reports.inside & ~self.exact)):
            terms.append(Term(Incomes.probability, rows, self.cells, *by_row))
        if reports.limits is not None and len(rows := np.flatnonzero(reports.inside)):
            terms.append(Term(Incomes.probability, rows, reports.range, *by_row, sign=-1.0))
        return terms

    def _stencil(self, theta: FloatArray, free: BoolArray | None, second: bool) -> Stencil:
        """Return the stencil of the free parameters; the index, last, stands for ``beta``."""
        positions = self.parameters.positions
        values = self.parameters.values(theta)
        scales = self.model.scales(values)
        free = np.ones(len(theta), bool) if free is None else free
        # The law's directions mix its parameters, so all of them move if any does.
        law = [p.name for p in self.model.law.parameters()]
        together = law if free[positions.of(law)].any() else []
        moving = [
            p for p in self.parameters.others if free[positions[p.name]] or p.name in together
        ]
        if free[self.parameters.beta].any():
            moving.append(Parameter("index"))
        offsets = np.empty((2, len(moving)))
        for j, p in enumerate(moving):
            step = STEP * scales[p.name]
            value = values.get(p.name, 0.0)
            if value - step < p.lower:
                offsets[:, j] = step, 2 * step
            elif value + step > p.upper:
                offsets[:, j] = -step, -2 * step
            else:
                offsets[:, j] = step, -step
        names = [p.name for p in moving]
        directions = np.eye(len(names))
        if together:
            block = [names.index(name) for name in together]
            directions[np.ix_(block, block)] = self._frame(values["elasticity"])[0]
        return Stencil(names, offsets[0], offsets[1], directions, second)

    def _frame(self, elasticity: float) -> tuple[FloatArray, dict[str, float]]:
        """Return the law's `AbilityLaw.directions` at an elasticity, rounded so that few differ."""
        key = float(f"{elasticity:.1e}")
        if key not in self._frames:
            low, high = self.log_net_range
            self._frames[key] = self.model.law.directions((-key * high, -key * low))
        return self._frames[key]

    @cached_property
    def log_net_range(self) -> tuple[float, float]:
        """The least and the greatest log net-of-tax rate that a report in the range faces."""
        nets = np.ravel(self.reports.schedule.log_net_at(self.reports.upper))
        nets = np.broadcast_to(nets, self.n_units)[self.reports.inside]
        return (float(nets.min()), float(nets.max())) if len(nets) else (0.0, 0.0)

    def _values(self, theta: FloatArray) -> dict[str, float]:
        values = self.parameters.values(theta)
        return values | self._frame(values["elasticity"])[1]

    def well_scaled(self, box: Box, theta: FloatArray) -> Box:
        """Return the box with a metric in which the law's directions have length one."""
        positions = self.parameters.positions
        law = positions.of(p.name for p in self.model.law.parameters())
        local = np.eye(len(theta))
        local[np.ix_(law, law)] = np.linalg.inv(self._frame(theta[positions["elasticity"]])[0])
        return replace(box, metric=local.T @ box.metric @ local)

    def _by_row(self, theta: FloatArray, stencil: Stencil) -> FloatArray:
        """Return each row's value, and below it the derivative in each name of the stencil."""
        values = self._values(theta)
        total = np.zeros((1 + len(stencil.names), self.n_units))
        for term in self.terms:
            found = np.empty((len(total), len(term.x)))
            for block, at in term.evaluate(
                self.model, values, theta[self.parameters.beta], stencil
            ):
                found[:, block.rows] = [block.to_rows(row) for row in (at.value, *at.gradient)]
            total[:, term.rows] += term.sign * found[:, term.distinct]
        impossible = ~np.isfinite(total[0]) | (self.model.exact_share(values) < -1e-12)
        total[0, impossible] = -np.inf
        return total

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return self._by_row(theta, VALUES_ONLY)[0]

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        stencil = self._stencil(theta, None, second=False)
        with np.errstate(all="ignore"):
            values, *slopes = self._by_row(theta, stencil)
        scores = np.empty((self.n_units, len(theta)))
        for name, slope in zip(stencil.names, slopes, strict=True):
            if name == "index":
                scores[:, self.parameters.beta] = slope[:, None] * self.reports.x
            else:
                scores[:, self.parameters.positions[name]] = slope
        return values, scores

    def derivatives(
        self, theta: FloatArray, weights: FloatArray, free: BoolArray | None = None
    ) -> Derivatives:
        """Return the weighted sums; those of parameters that are not ``free`` may be left out."""
        # One climb often starts where the last one ended.
        key = theta.tobytes(), None if free is None else free.tobytes()
        last = self._last
        if last is None or last[0] != key or last[1] is not weights:
            last = self._last = key, weights, self._derivatives(theta, weights, free)
        return last[2]

    def _derivatives(
        self, theta: FloatArray, weights: FloatArray, free: BoolArray | None
    ) -> Derivatives:
        stencil = self._stencil(theta, free, second=True)
        values = self._values(theta)
        beta = self.parameters.beta
        named = self.parameters.positions.of(name for name in stencil.names if name != "index")
        count = len(named)
        value = 0.0
        gradient = np.zeros(len(theta))
        hessian = np.zeros((len(theta), len(theta)))
        infeasible = Derivatives(-np.inf, gradient, hessian)
        if self.model.exact_share(values) < -1e-12:
            return infeasible
        with np.errstate(all="ignore"):
            for term in self.terms:
                term_weights = term.sign * np.bincount(term.distinct, weights[term.rows])
                for block, at in term.evaluate(self.model, values, theta[beta], stencil):
                    w = term_weights[block.rows]
                    at_nodes = block.to_nodes(w)
                    value += float(at.value @ at_nodes)
                    if not np.isfinite(value):
                        return infeasible
                    gradient[named] += at.gradient[:count] @ at_nodes
                    hessian[named[:, None], named] += at.hessian[:count, :count] @ at_nodes
                    if "index" not in stencil.names:
                        continue
                    # The chain rule from the index to its coefficients.
                    x = term.x[block.rows]
                    by_covariate = np.transpose([block.to_nodes(w * column) for column in x.T])
                    gradient[beta] += at.gradient[count] @ by_covariate
                    mixed = at.hessian[count, :count] @ by_covariate
                    hessian[named[:, None], beta] += mixed
                    hessian[beta[:, None], named] += mixed.T
                    bend = w * block.to_rows(at.hessian[count, count])
                    hessian[beta[:, None], beta] += (x.T * bend) @ x
        return Derivatives(value, gradient, -hessian, exact=True)

    def totals_at(
        self, theta: FloatArray, weights: FloatArray, names: list[str], points: FloatArray
    ) -> FloatArray:
        """Return the log-likelihood where ``names`` take the values in each row of ``points``."""
        values = self._values(theta)
        offsets = points - [values[name] for name in names]
        totals = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for term in self.terms:
                term_weights = term.sign * np.bincount(term.distinct, weights[term.rows])
                index = term.x @ theta[self.parameters.beta]
                for rows in np.array_split(np.arange(len(index)), len(index) // 500 + 1):
                    found = term.at_rows(self.model, values, names, offsets, rows, index)
                    totals += np.log(found) @ term_weights[rows]
        return np.where(np.isfinite(totals), totals, -np.inf)

    def thinned(self, weights: FloatArray, size: int) -> tuple["GeneralSample", FloatArray]:
        """Return about ``size`` rows that stand for the sample, with their weights."""
        if sum(len(term.x) for term in self.terms if term.sign > 0) <= size:
            return self, weights
        # A systematic sample in order of income has nearly the whole sample's histogram.
        order = np.argsort(self.reports.upper)
        passed = np.cumsum(weights[order])
        chosen = order[np.searchsorted(passed, (np.arange(size) + 0.5) / size * passed[-1])]
        rows, counts = np.unique(chosen, return_counts=True)
        coarse = None if self.coarse is None else (self.coarse[0][rows], self.coarse[1][rows])
        thin = GeneralSample(self.model, self.parameters, self.reports.take(rows), coarse)
        return thin, counts * min(passed[-1] / size, 1.0)
