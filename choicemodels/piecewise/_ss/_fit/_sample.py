"""The likelihood of a sample of decisions that are independent given the initial stocks.

An adjuster shows its target, and contributes a density times a probit. A row that stays contributes
the probability that its target is within its band.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from choicemodels.core import Positions, Sample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._shared import distinct_rows
from choicemodels.piecewise._ss._data import Decisions
from choicemodels.piecewise._ss._fit import _exact
from choicemodels.piecewise._ss._model._decisions import Staying, given_gap
from choicemodels.piecewise._ss._model._rule import Rows, Rule

EXTENSIONS = ("free_share", "df", "sigma_unit")
"""The parameters that the plain model lacks."""


class SsSample(Sample):
    """Adjusters with their observed gaps, and the rows that stayed."""

    def __init__(self, data: Decisions, positions: Positions) -> None:
        self.data = data
        self.positions = positions
        self.designs = data.designs
        self.direction = data.direction
        self.unit_of_row = data.unit_of_row
        self.n_units = len(data.lag) if data.unit_of_row is None else data.unit_of_row.max() + 1
        self.moved = np.flatnonzero(data.direction)
        self.stayed = np.flatnonzero(data.direction == 0)
        self.movers = data.rows(positions, self.moved)
        self.stayers = data.rows(positions, self.stayed)
        self.gaps = (data.stock - data.lag)[self.moved]
        self.is_plain = not any(name in positions for name in EXTENSIONS)

    def for_one_climb(self) -> "SsSample":
        """Return the sample as an optimiser should use it."""
        return self

    def shifts_of_target(self, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw each row's unit effect, given its unit's data."""
        return np.zeros(len(self.direction))

    def row_weights(self, weights: FloatArray) -> FloatArray:
        """Give each row its unit's weight."""
        return weights if self.unit_of_row is None else weights[self.unit_of_row]

    def in_row_order(self, movers: FloatArray, stayers: FloatArray) -> FloatArray:
        """Merge results for the two groups."""
        merged = np.empty((len(self.direction), *movers.shape[1:]))
        merged[self.moved] = movers
        merged[self.stayed] = stayers
        return merged

    def by_unit(self, movers: FloatArray, stayers: FloatArray) -> FloatArray:
        """Merge results for the two groups, and add up those of each unit."""
        merged = self.in_row_order(movers, stayers)
        return merged if self.unit_of_row is None else self._unit_sums @ merged

    @cached_property
    def _unit_sums(self) -> sparse.csr_array:
        count = len(self.direction)
        return sparse.csr_array((np.ones(count), (self.unit_of_row, np.arange(count))))

    @cached_property
    def band_kinds(self) -> tuple[Rows, IntArray]:
        """One stayer for each distinct row of the bands' covariates, and each stayer's kind."""
        first, kind = distinct_rows(list(self.stayers.z), len(self.stayed))
        return self.stayers.take(first), kind

    def staying(
        self, rule: Rule, theta: FloatArray, reach: float, per_row: int, gradient: bool
    ) -> Staying:
        """Prepare for ``per_row`` requests of each stayer, within ``reach`` of its excess."""
        excess = self.stayers.excess(theta)
        span = (excess.min() - reach, excess.max() + reach) if len(excess) else (0.0, 0.0)
        return Staying(rule, self.band_kinds[0].bands(theta), span, per_row * len(excess), gradient)

    def adjustment(self, parts: _exact.Parts = _exact.EVERYTHING) -> _exact.Terms:
        """Return the adjusters' log-likelihood in the plain model."""
        return _exact.complete(self.movers, self.gaps, np.arange(len(self.moved) + 1), 1.0, parts)

    def _terms(self, theta: FloatArray, gradient: bool) -> tuple[FloatArray, FloatArray]:
        """Return the terms of the adjusters, and of the others."""
        movers = self.movers
        rule = movers.rule(theta)
        stays = self.staying(rule, theta, 0.0, 0 if self.is_plain else 1, gradient)
        return (
            given_gap(rule, movers.excess(theta), movers.bands(theta), self.gaps, 1, gradient),
            stays(self.stayers.excess(theta), self.band_kinds[1], gradient),
        )

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            moving, staying = self._terms(theta, gradient=False)
        return self.by_unit(moving[0], staying[0])

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            moving, staying = self._terms(theta, gradient=True)
            sums = self.by_unit(
                self.movers.by_parameter(moving), self.stayers.by_parameter(staying)
            )
        return sums[:, 0], sums[:, 1:]

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives | None:
        if not self.is_plain:
            return None
        weights = self.row_weights(weights)
        return _exact.unpack(
            self.adjustment().total(theta, weights[self.moved])
            + _exact.inaction(self.stayers).total(theta, weights[self.stayed])
        )
