"""The likelihood with a normal effect in each unit's target.

A unit's likelihood is the product over its rows, integrated over the standardised effect ``z``.
The rule is the trapezoid on a lattice of the unit's own. Its step is about the smallest standard
deviation that the posterior of ``z`` could have, and it runs as far as the integrand matters, so it
follows a posterior that is skewed or has two peaks, as under t errors.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from choicemodels.numerics._threads import map_threads
from choicemodels.numerics._truncated_normal import LOG_ROOT_TWO_PI
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._shared import rank_within
from choicemodels.piecewise._ss._fit._sample import SsSample
from choicemodels.piecewise._ss._model._decisions import Staying, given_gap
from choicemodels.piecewise._ss._model._kernels import EFFECT, MEAN
from choicemodels.piecewise._ss._model._rule import Rule

# A step of 1.25 standard deviations integrates a normal density to within 7e-6.
_STEP = 1.15
_LONGEST_STEP = 1.25
# A lattice reaches this far below the log integrand's peak, and is kept while it reaches the least.
_DEPTH = 15.0
_LEAST_DEPTH = 12.0
_MOST_NODES = 600
_ROWS_IN_A_BLOCK = 1500


@dataclass(frozen=True)
class _Nodes:
    """``count[i]`` values of ``z`` for each unit in turn, which are ``step[i]`` apart."""

    z: FloatArray
    count: IntArray
    step: FloatArray

    @classmethod
    def lattice(cls, low: IntArray, high: IntArray, step: FloatArray) -> "_Nodes":
        count = high - low + 1
        return cls(
            np.repeat(step, count) * (np.repeat(low, count) + rank_within(count)), count, step
        )

    @cached_property
    def first(self) -> IntArray:
        return np.cumsum(self.count) - self.count

    def peaks(self, values: FloatArray) -> FloatArray:
        """Return each unit's highest value."""
        return np.maximum.reduceat(values, self.first)

    def depths_at_ends(self, values: FloatArray) -> FloatArray:
        """Return how far each unit's first and last value lie below its peak."""
        return self.peaks(values) - values[[self.first, self.first + self.count - 1]]


@dataclass(frozen=True)
class _Block:
    """Consecutive units: the rows that adjust and the rows that stay, with the owner of each."""

    units: slice
    rows: tuple[IntArray, IntArray]
    owners: tuple[IntArray, IntArray]

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(np.concatenate(self.owners))


class _Integrand:
    """The integrand of one block's units, at one set of parameter values."""

    def __init__(
        self, sample: SsSample, block: _Block, theta: FloatArray, rule: Rule, stays: Staying
    ) -> None:
        movers, stayers = block.rows
        self.block = block
        self.rule = rule
        self._stays = stays
        self._excess = sample.movers.excess(theta, movers), sample.stayers.excess(theta, stayers)
        self._bands = sample.movers.bands(theta, movers)
        self._gaps = sample.gaps[movers]
        self._kind = sample.band_kinds[1][stayers]

    def at(
        self, nodes: _Nodes, gradient: bool = False
    ) -> tuple[FloatArray, list[tuple[FloatArray, IntArray]]]:
        """Return the log integrand, and both groups' terms at each z, with the node of each."""
        total = -0.5 * nodes.z**2 - LOG_ROOT_TWO_PI
        parts: list[tuple[FloatArray, IntArray]] = []
        for adjusts, owner, excess in zip(
            (True, False), self.block.owners, self._excess, strict=True
        ):
            count = nodes.count[owner]
            node = np.repeat(nodes.first[owner], count) + rank_within(count)
            shifted = np.repeat(excess, count) - self.rule.sigma_unit * nodes.z[node]
            if adjusts:
                known = np.repeat(self._bands, count, axis=1), np.repeat(self._gaps, count)
                terms = given_gap(self.rule, shifted, *known, 1, gradient)
            else:
                terms = self._stays(shifted, np.repeat(self._kind, count), gradient)
            total = total + np.bincount(node, terms[0], len(total))
            parts.append((terms, node))
        return total, parts

    def narrowest(self) -> FloatArray:
        """Return the smallest standard deviation that each unit's posterior could have."""
        rule = self.rule
        weight = rule.errors.tail_weight
        # The last term keeps the step well inside the distance to the t density's poles.
        rows = self.block.sizes * (1 + weight) + 6 * weight
        return (1.5 + rows * (rule.sigma_unit / (rule.sigma * rule.unexplained)) ** 2) ** -0.5

    def still_fits(self, nodes: _Nodes, values: FloatArray | None = None) -> bool:
        """Return whether an earlier lattice is fine enough and, given its values, wide enough."""
        if values is not None:
            return not (nodes.depths_at_ends(values) < _LEAST_DEPTH).any()
        ratio = nodes.step / self.narrowest()
        return bool(ratio.max() <= _LONGEST_STEP and ratio.min() >= 0.7 * _STEP)

    def _probes(self) -> _Nodes:
        """Return likely peaks: the effects that fit some quantiles of a unit's rows, and zero."""
        owner = np.concatenate(self.block.owners)
        residual = np.concatenate([self._gaps + self._excess[0], self._excess[1]])
        ordered = residual[np.lexsort((residual, owner))]
        sizes = self.block.sizes[:, None]
        ranks = np.rint((sizes - 1) * np.array([0.15, 0.5, 0.85])).astype(np.intp)
        effects = ordered[np.cumsum(sizes)[:, None] - sizes + ranks]
        shrunk = self.rule.sigma_unit / (self.rule.sigma_unit**2 + self.rule.sigma**2 / sizes)
        z = np.column_stack([effects * shrunk, np.zeros(len(sizes))])
        return _Nodes(z.ravel(), np.full(len(z), z.shape[1]), np.zeros(len(z)))

    def lattice(self) -> _Nodes:
        """Start from the promising probes, extend each end that is still high, and trim."""
        probes = self._probes()
        values = self.at(probes)[0].reshape(len(probes.count), -1)
        z = probes.z.reshape(values.shape)
        promising = ~(values < values.max(axis=1, keepdims=True) - 2 * _DEPTH)
        lowest = np.where(promising, z, np.inf).min(axis=1)
        highest = np.where(promising, z, -np.inf).max(axis=1)
        step = np.maximum(_STEP * self.narrowest(), (highest - lowest) / _MOST_NODES)
        ends = np.rint([lowest / step - 6, highest / step + 6]).astype(np.intp)
        nodes = _Nodes.lattice(ends[0], ends[1], step)
        values = self.at(nodes)[0]
        peak = nodes.peaks(values)
        matters = values > np.repeat(peak, nodes.count) - _DEPTH
        place = np.where(matters, rank_within(nodes.count), np.nan)
        kept = np.array(
            [np.fmin.reduceat(place, nodes.first), np.fmax.reduceat(place, nodes.first)]
        )
        outward = np.array([[-1], [1]])
        is_open = kept == ends - ends[0]
        ends = ends[0] + np.nan_to_num(kept).astype(np.intp) + outward
        stride = 2
        while is_open.any() and stride < _MOST_NODES:
            ends += is_open * outward * stride
            ahead = _Nodes((ends * step).T[is_open.T], is_open.sum(axis=0), step)
            found = np.full(is_open.shape, -np.inf)
            found.T[is_open.T] = self.at(ahead)[0]
            peak = np.maximum(peak, found.max(axis=0))
            is_open &= found > peak - _DEPTH
            stride += 1 + stride // 2
        return _Nodes.lattice(ends[0], ends[1], step)


class EffectsSample(SsSample):
    """A panel whose units each have an effect."""

    _lattices: dict[int, _Nodes] | None = None

    def for_one_climb(self) -> "EffectsSample":
        """Return a copy that keeps each lattice while it fits, so that its likelihood is smooth."""
        other = copy.copy(self)
        other._lattices = {}
        return other

    @cached_property
    def _blocks(self) -> list[_Block]:
        assert self.unit_of_row is not None
        passed = np.cumsum(np.bincount(self.unit_of_row)) // _ROWS_IN_A_BLOCK
        bounds = np.append(np.unique(passed, return_index=True)[1], self.n_units).tolist()
        groups = []
        for rows in (self.moved, self.stayed):
            owner = self.unit_of_row[rows]
            order = np.argsort(owner, kind="stable")
            parts = np.split(order, np.searchsorted(owner[order], bounds[1:-1]))
            groups.append([(part, owner[part]) for part in parts])
        return [
            _Block(
                slice(start, stop), (movers[0], stayers[0]), (movers[1] - start, stayers[1] - start)
            )
            for start, stop, movers, stayers in zip(bounds, bounds[1:], *groups, strict=False)
        ]

    def _integrands(self, theta: FloatArray, gradient: bool) -> list[_Integrand]:
        rule = self.movers.rule(theta)
        stays = self.staying(rule, theta, 5 * rule.sigma_unit, 20, gradient)
        return [_Integrand(self, block, theta, rule, stays) for block in self._blocks]

    def _on_lattice(
        self, integrand: _Integrand, gradient: bool
    ) -> tuple[_Nodes, FloatArray, list[tuple[FloatArray, IntArray]]]:
        key = integrand.block.units.start
        nodes = None if self._lattices is None else self._lattices.get(key)
        if nodes is not None and integrand.still_fits(nodes):
            values, parts = integrand.at(nodes, gradient)
            if integrand.still_fits(nodes, values):
                return nodes, values, parts
        nodes = integrand.lattice()
        if self._lattices is not None:
            self._lattices[key] = nodes
        return nodes, *integrand.at(nodes, gradient)

    def _terms(self, theta: FloatArray, gradient: bool) -> tuple[FloatArray, FloatArray]:
        """Return terms whose sums by unit are right: a unit's rows share its value equally.

        The gradient is the posterior mean of the gradient given the effect (Fisher's identity).
        """
        size = EFFECT + 1 if gradient else 1
        results = np.zeros((size, len(self.moved))), np.zeros((size, len(self.stayed)))

        def integrate(integrand: _Integrand) -> None:
            block = integrand.block
            with np.errstate(all="ignore"):
                nodes, values, parts = self._on_lattice(integrand, gradient)
                peak = nodes.peaks(values)
                mass = np.exp(values - np.repeat(peak, nodes.count))
                total = np.add.reduceat(mass, nodes.first)
                value = np.where(np.isfinite(peak), peak + np.log(total * nodes.step), -np.inf)
                posterior = mass / np.repeat(total, nodes.count)
                for group, (terms, node) in enumerate(parts):
                    rows = block.rows[group]
                    owner = block.owners[group]
                    if gradient and len(rows):
                        terms[EFFECT] = terms[MEAN] * nodes.z[node]
                        terms *= posterior[node]
                        terms[:, np.flatnonzero(posterior[node] == 0)] = 0.0
                        starts = np.cumsum(nodes.count[owner]) - nodes.count[owner]
                        results[group][:, rows] = np.add.reduceat(terms, starts, axis=1)
                    results[group][0, rows] = (value / block.sizes)[owner]

        map_threads(integrate, self._integrands(theta, gradient))
        return results

    def shifts_of_target(self, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        effects = np.zeros(self.n_units)
        for integrand in self._integrands(theta, gradient=False):
            nodes, values, _ = self._on_lattice(integrand, gradient=False)
            # The largest of the log weights plus Gumbel noise is a draw from those weights.
            noisy = values + rng.gumbel(size=len(values))
            drawn = np.where(noisy == np.repeat(nodes.peaks(noisy), nodes.count), nodes.z, 0.0)
            effects[integrand.block.units] = np.add.reduceat(drawn, nodes.first)
        return theta[self.positions["sigma_unit"]] * effects[self.unit_of_row]
