"""The states that a model must be solved on, in layers.

A layer holds one age of a batch of blocks. With an `Age` it has only the nodes that can be reached
from some sites, and leads to the next layer of the list. Under an infinite horizon it has all the
nodes of its blocks, and leads to itself.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core._checks import check_memory
from choicemodels.dynamic._life_cycle._payoffs import LayerPayoffs
from choicemodels.dynamic._life_cycle._transition import Transition
from choicemodels.dynamic._life_cycle._variables import Columns, Rows, Sites, Successors, Variables
from choicemodels.dynamic._space._base import Space
from choicemodels.dynamic._space._product import Observed
from choicemodels.numerics._kronecker import Kronecker
from choicemodels.numerics._types import FloatArray, IntArray

# Blocks are batched until a layer may have this many states, which then stay in the cache.
_BATCH = 2**15
# Up to this many possible nodes for each one listed, marking them is faster than sorting.
_MARKED = 30


class Visit(NamedTuple):
    """The sites in a layer: their numbers, their corners' states there, and where they lead."""

    sites: IntArray
    states: IntArray
    transition: Transition


@dataclass(frozen=True)
class Layer:
    """Some states, with all the points of each node.

    Attributes
    ----------
    nodes : ndarray
        ``block * n_codes + code``, sorted.
    following : int or None
        The position of the layer that ``transition`` leads to; None if nothing follows.
    """

    age: int
    nodes: IntArray
    size: int
    payoffs: LayerPayoffs
    transition: Transition
    following: int | None
    visit: Visit | None


class _Moves(NamedTuple):
    """Successors whose next nodes are not yet numbered, from ``n_states`` states."""

    n_states: int
    row: IntArray
    node: IntArray
    point: IntArray
    probability: FloatArray


class Graph(Space):
    """The states that can be reached from ``sites``, or without them all the states of ``blocks``.

    ``seen_as`` changes the columns as a counterfactual does: actions that it makes available are
    followed too. Nothing is listed until it is needed.
    """

    def __init__(
        self,
        variables: Variables,
        sites: Sites | None = None,
        blocks: Columns | None = None,
        seen_as: Callable[[Columns], Columns] | None = None,
    ) -> None:
        self.numbering = variables
        self.names = variables.names
        self.sites = sites
        self.known_blocks = blocks if sites is None else sites.blocks
        self._seen_as = seen_as

    @property
    def blocks(self) -> Columns:
        """The distinct rows of the permanent columns."""
        if self.known_blocks is None and self.numbering.permanent:
            raise ValueError(
                f"The Permanent columns {list(self.numbering.permanent)} have no grid, and this "
                "model has no training rows to take their values from. Use a method that takes X, "
                "such as value_function(X), predict_proba(X) or forecast(X, n_periods)."
            )
        return self.known_blocks or {}

    @cached_property
    def starts(self) -> IntArray:
        """The position of each layer's first state among all, and then their number."""
        return np.cumsum([0] + [layer.size for layer in self.layers])

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return int(self.starts[-1])

    def split(self, values: FloatArray) -> list[FloatArray]:
        """Cut an array over all the states into layers."""
        return np.split(values, self.starts[1:-1])

    def columns(self) -> Columns:
        parts = [self.columns_of(layer.age, layer.nodes) for layer in self.layers]
        return {name: np.concatenate([part[name] for part in parts]) for name in self.names}

    def columns_of(self, age: int, nodes: IntArray) -> Columns:
        """Return the user's columns at the states of some nodes."""
        block, code = np.divmod(nodes, self.numbering.n_codes)
        permanent = {name: values[block] for name, values in self.blocks.items()}
        return self.numbering.frame_of_nodes(permanent, np.full(len(nodes), age), code)

    def variables(self) -> dict[str, np.dtype]:
        numbering = self.numbering
        blocks = self.known_blocks or dict.fromkeys(numbering.permanent, np.zeros(1))
        permanent = {name: values[:1] for name, values in blocks.items()}
        origin = np.zeros(1, np.int64)
        columns = numbering.frame_of_nodes(permanent, origin, origin)
        return {n: values.dtype for n, values in columns.items() if n != numbering.lag_name}

    def action_index(self) -> pd.Index:
        return pd.Index(self.numbering.actions, name="action")

    def placed(self) -> sparse.csr_array:
        """Return each row's weights on the states."""
        assert self.sites is not None
        return self.placed_sites()[self.sites.of_row]

    def placed_sites(self) -> sparse.csr_array:
        """Return each site's weights on the states."""
        assert self.sites is not None
        states = np.empty_like(self.sites.corners)
        for first, layer in zip(self.starts, self.layers, strict=False):
            if layer.visit is not None:
                states[layer.visit.sites] = first + layer.visit.states
        starts = np.arange(len(states) + 1) * states.shape[1]
        entries = (self.sites.weights.ravel(), states.ravel(), starts)
        return sparse.csr_array(entries, shape=(len(states), self.size))

    def positions(self, block: IntArray, rows: Rows) -> IntArray:
        """Return the positions of states that are in the graph, if none is continuous."""
        numbering = self.numbering
        keys, order = self._node_keys
        node = order[
            np.searchsorted(keys, self._key(rows.age, block * numbering.n_codes + rows.code))
        ]
        point = numbering.independent.positions(Observed(0 * block, rows.points))
        return node * numbering.n_points + point

    def _key(self, age: IntArray | int, node: IntArray) -> IntArray:
        return np.asarray(node * self.numbering.n_ages + age)

    @cached_property
    def _node_keys(self) -> tuple[IntArray, IntArray]:
        keys = np.concatenate([self._key(layer.age, layer.nodes) for layer in self.layers])
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    def visited_by(self, sites: Sites) -> "Graph":
        """Return a graph of all the states, with sites that are numbered by its own blocks."""
        n_codes = self.numbering.n_codes
        other = copy.copy(self)
        other.sites = sites
        other.layers = []
        for layer in self.layers:
            span = range(layer.nodes[0], layer.nodes[-1] + 1)
            low, high = np.searchsorted(sites.block, [span.start // n_codes, span.stop // n_codes])
            which = low + np.flatnonzero(sites.age[low:high] == layer.age)
            visit = None
            if len(which):
                ends = layer.following is None
                following = layer.nodes[:0] if ends else layer.nodes
                transition = self._transition(other._moves_of_sites(which, ends), following, span)
                visit = other._visit(which, layer.nodes, transition)
            other.layers.append(replace(layer, visit=visit))
        return other

    def with_transitions(self, variables: Variables) -> "Graph":
        """Return the same states, with other probabilities on the same independent grids."""
        operators = _operators(variables)
        other = copy.copy(self)
        other.numbering = variables
        other.layers = []
        for layer in self.layers:
            visit = layer.visit
            if visit is not None:
                visit = visit._replace(transition=replace(visit.transition, operators=operators))
            transition = replace(layer.transition, operators=operators)
            other.layers.append(replace(layer, transition=transition, visit=visit))
        return other

    @cached_property
    def layers(self) -> list[Layer]:
        numbering = self.numbering
        n_blocks = len(next(iter(self.blocks.values()), [None]))
        per_batch = max(1, _BATCH // (numbering.n_codes * numbering.n_points))
        if self.sites is None or numbering.clock is None:
            self._check_memory(n_blocks * numbering.n_ages * numbering.n_codes)
        layers = list[Layer]()
        for first in range(0, n_blocks, per_batch):
            last = min(first + per_batch, n_blocks)
            layers += self._batch(first, last, len(layers))
            if first == 0 and last < n_blocks:
                n_nodes = sum(len(layer.nodes) for layer in layers)
                self._check_memory(n_nodes * (n_blocks - last) // last)
        return layers

    def _check_memory(self, n_nodes: int) -> None:
        numbering = self.numbering
        n_states = n_nodes * numbering.n_points
        # The transition, two solutions, and the features that vary.
        per_state = 48 * len(numbering.actions) + 8 * len(numbering.model.parameter_names) + 24
        check_memory(
            float(n_states) * per_state,
            f"A state space of {n_states:,} states",
            "Use coarser grids or fewer state variables, or round the Permanent columns.",
        )

    def _batch(self, first: int, last: int, position: int) -> list[Layer]:
        """List the layers of some blocks. The first will have this position in the graph."""
        numbering = self.numbering
        finite = numbering.clock is not None
        span = range(first * numbering.n_codes, last * numbering.n_codes)
        visitors = self._sites_by_age(first, last)
        layers = list[Layer]()
        nodes = self._nodes(span, visitors[0], [])
        for age, sites in enumerate(visitors):
            ends = finite and age + 1 == numbering.n_ages
            later = visitors[age + 1] if finite and not ends else sites[:0]
            if not len(nodes):
                nodes = self._nodes(span, later, [])
                continue
            if len(nodes) * numbering.n_points > _BATCH:
                self._check_memory(len(nodes) * (numbering.n_ages - age))
            columns = self.columns_of(age, nodes)
            moves = [self._moves_of_states(columns, nodes, ends)]
            if len(sites):
                moves.append(self._moves_of_sites(sites, ends))
            following = nodes[:0] if ends else self._nodes(span, later, moves)
            transitions = [self._transition(one, following, span) for one in moves]
            layers.append(
                Layer(
                    age,
                    nodes,
                    len(nodes) * numbering.n_points,
                    LayerPayoffs(numbering.model, columns),
                    transitions[0],
                    position + len(layers) + finite if len(following) else None,
                    self._visit(sites, nodes, transitions[1]) if len(sites) else None,
                )
            )
            nodes = following
        return layers

    def _sites_by_age(self, first: int, last: int) -> list[IntArray]:
        n_ages = self.numbering.n_ages
        if self.sites is None:
            return [np.empty(0, np.int64)] * n_ages
        low, high = np.searchsorted(self.sites.block, [first, last])
        ages = self.sites.age[low:high]
        cuts = np.cumsum(np.bincount(ages, minlength=n_ages))[:-1]
        return np.split(low + np.argsort(ages, kind="stable"), cuts)

    def _site_nodes(self, which: IntArray) -> IntArray:
        assert self.sites is not None
        return self.sites.block[which] * self.numbering.n_codes + self.sites.code[which]

    def _nodes(self, span: range, sites: IntArray, moves: list[_Moves]) -> IntArray:
        """Return the nodes of a layer: those of its sites, and those that some moves reach."""
        if self.sites is None or self.numbering.clock is None:
            return np.arange(span.start, span.stop)
        reached = np.concatenate([self._site_nodes(sites), *(one.node for one in moves)])
        if len(span) > _MARKED * len(reached):
            return np.unique(reached)
        marks = np.zeros(len(span), bool)
        marks[reached - span.start] = True
        return np.flatnonzero(marks) + span.start

    def _successors(self, columns: Columns, ends: bool) -> Successors:
        numbering = self.numbering
        if ends:
            return numbering.successors(columns, np.zeros_like(numbering.available(columns)))
        available = numbering.available(columns)
        if self._seen_as is not None:
            available |= numbering.available(self._seen_as(columns))
        return numbering.successors(columns, available & ~numbering.terminal(columns))

    def _moves_of_states(self, columns: Columns, nodes: IntArray, ends: bool) -> _Moves:
        numbering = self.numbering
        state, action, code, probability = self._successors(columns, ends)
        first_in_block = np.repeat(nodes - nodes % numbering.n_codes, numbering.n_points)
        point = np.tile(np.arange(numbering.n_points), len(nodes))
        row = state * len(numbering.actions) + action
        return _Moves(len(point), row, first_in_block[state] + code, point[state], probability)

    def _moves_of_sites(self, which: IntArray, ends: bool) -> _Moves:
        """The user's functions see a site's own values; only what follows is interpolated."""
        numbering = self.numbering
        sites = self.sites
        assert sites is not None
        columns = {name: values[which] for name, values in sites.columns.items()}
        state, action, code, probability = self._successors(columns, ends)
        site = which[state]
        n_corners = sites.corners.shape[1]
        return _Moves(
            len(which),
            np.repeat(state * len(numbering.actions) + action, n_corners),
            np.repeat(sites.block[site] * numbering.n_codes + code, n_corners),
            sites.corners[site].ravel(),
            (probability[:, None] * sites.weights[site]).ravel(),
        )

    def _transition(self, moves: _Moves, following: IntArray, span: range) -> Transition:
        numbering = self.numbering
        n_actions = len(numbering.actions)
        operators = _operators(numbering)
        n_next = len(following) * numbering.n_points
        if len(span) > _MARKED * len(moves.node):
            rank = np.searchsorted(following, moves.node)
        else:
            ranks = np.empty(len(span), np.int64)
            ranks[following - span.start] = np.arange(len(following))
            rank = ranks[moves.node - span.start]
        column = rank * numbering.n_points + moves.point
        if len(operators) > 1:
            column += moves.row % n_actions * n_next
        shape = (moves.n_states * n_actions, n_next * max(len(operators), 1))
        index = np.int32 if max(*shape, len(column)) < 2**31 else np.int64
        entries = (moves.probability, (moves.row.astype(index), column.astype(index)))
        return Transition(sparse.csr_array(entries, shape=shape), operators, n_actions)

    def _visit(self, which: IntArray, nodes: IntArray, transition: Transition) -> Visit:
        assert self.sites is not None
        rank = np.searchsorted(nodes, self._site_nodes(which))
        states = rank[:, None] * self.numbering.n_points + self.sites.corners[which]
        return Visit(which, states, transition)


def _operators(variables: Variables) -> list[Kronecker]:
    independent = variables.independent
    if not independent.chains:
        return []
    return independent.operators[:1] if independent.exogenous else independent.operators
