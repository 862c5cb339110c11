"""The sampling error of estimated transitions, and how it reaches the parameters.

Every estimated transition ``phi`` is a smooth function of the moves' weights. Its error is split
into uncorrelated sources ``e_j = sum_moves weight * u_j`` of unit variance, such as the count of
one kind of move. Tilting the weights by ``1 + h u_j`` and estimating again moves ``phi`` by ``h``
times the effect of ``e_j``. The choice values follow, and with them the summed scores ``g``:

    theta_hat - theta = A^-1 (g + sum_j (dg / de_j) e_j),

where ``A`` is minus the derivative of ``g`` in ``theta`` (Murphy and Topel 1985).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core._panel import Panel
from choicemodels.dynamic._autoregression import Autoregression
from choicemodels.dynamic._estimation._pseudo_likelihood import FirstStep
from choicemodels.dynamic._estimation._sample import MixtureSample, Path
from choicemodels.dynamic._estimation._search import Outcome
from choicemodels.dynamic._space._variables import Moves
from choicemodels.dynamic._states import Renewal
from choicemodels.numerics._types import FloatArray, IntArray

_TILT = 1e-3
# Sources times the entries of a transition, above which random combinations stand in for them.
_MOST_WORK = 5e7
_N_COMBINATIONS = 400
# The numbers held at once while the sources are worked through.
_BATCH = 1.5e7


@dataclass(frozen=True)
class _Sources:
    """The sources of error in one estimated transition, which the variables ``names`` share.

    ``moves`` are the distinct moves, and ``u`` has a row for each and a column for each source.
    ``unit`` and ``kind`` give each move in the data its unit and its place in ``moves``.
    """

    names: list[str]
    path: Path
    moves: Moves
    u: Any
    unit: IntArray
    kind: IntArray

    def tilted(self) -> Iterator[dict[str, Any]]:
        """Yield the estimate with the weights tilted towards each source in turn."""
        for j in range(self.u.shape[1]):
            tilt = self.u @ (np.arange(self.u.shape[1]) == j).astype(float)
            moves = replace(self.moves, weight=self.moves.weight * (1 + _TILT * tilt))
            yield self.path.chain._learn(self.names[0], moves, self.path.actions)

    def by_unit(self, effects: FloatArray, n_units: int) -> FloatArray:
        """Sum over each unit's moves, given the effects of each source in a row."""
        shape = (n_units, self.u.shape[0])
        counts = sparse.coo_array((np.ones(len(self.unit)), (self.unit, self.kind)), shape)
        return counts @ (self.u @ effects)


def _find_sources(paths: Mapping[str, Path], panel: Panel, weights: FloatArray) -> _Sources:
    later = np.flatnonzero(panel.follows)
    earlier_rows = panel.order[later - 1]
    later_rows = panel.order[later]
    before = np.concatenate([path.point[earlier_rows] for path in paths.values()])
    after = np.concatenate([path.point[later_rows] for path in paths.values()])
    action = np.concatenate([path.action[earlier_rows] for path in paths.values()])
    unit = np.tile(panel.unit[later], len(paths))
    path = next(iter(paths.values()))
    if isinstance(path.chain, Autoregression):
        moves = Moves(before, after, action, weights[unit], pd.RangeIndex(len(unit)))
        u = _regression_sources(moves, jointly=path.chain.process == "var")
        return _Sources(list(paths), path, moves, u, unit, np.arange(len(unit)))

    n = path.chain._size
    kind, codes = pd.factorize((action * n + before) * n + after)
    counts = np.bincount(kind, weights[unit]).astype(float)
    moves = Moves(codes // n % n, codes % n, codes // n**2, counts, pd.RangeIndex(len(codes)))
    return _Sources(list(paths), path, moves, _frequency_sources(moves, path), unit, kind)


def _frequency_sources(moves: Moves, path: Path) -> Any:
    """Return a source for the count of each kind of move that the estimate tells apart."""
    chain: Any = path.chain
    n = chain._size
    counted = moves.weight > 0
    if isinstance(chain, Renewal):
        origin = np.where(moves.action == list(path.actions).index(chain.reset), 0, moves.before)
        group = moves.after - origin
        # As in the estimate, steps from near the top are left out.
        whole = origin + group.max() < n
        counted &= whole | ~whole.any()
    else:
        group = ((moves.action if chain.by_action else 0) * n + moves.before) * n + moves.after
    rows = np.flatnonzero(counted)
    source = pd.factorize(group[rows])[0]
    totals = np.bincount(source, moves.weight[rows])
    shape = (len(group), len(totals))
    u = sparse.csr_array((totals[source] ** -0.5, (rows, source)), shape)
    n_tables = len(path.actions) if chain.by_action else 1
    if len(totals) <= _N_COMBINATIONS or len(totals) * n_tables * n * n <= _MOST_WORK:
        return u
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(totals), _N_COMBINATIONS))
    return u @ signs / np.sqrt(_N_COMBINATIONS)


def _regression_sources(moves: Moves, *, jointly: bool) -> FloatArray:
    """Return orthonormal combinations of the moment conditions of least squares."""
    w = moves.weight / moves.weight.sum()
    x = moves.before - w @ moves.before
    y = moves.after - w @ moves.after
    varying = np.flatnonzero(np.ptp(moves.after, axis=0) > 0)
    conditions = [np.zeros(len(w))]
    for block in [varying] if jointly else varying[:, None]:
        root = np.sqrt(w)[:, None]
        slopes = np.linalg.lstsq(x[:, block] * root, y[:, block] * root, rcond=None)[0]
        shocks = (y[:, block] - x[:, block] @ slopes).T
        for j, shock in enumerate(shocks):
            conditions += [shock, *(shock * x[:, block].T), *(shock * shocks[: j + 1])]
    centred = np.array(conditions).T
    centred -= w @ centred
    centred /= np.sqrt(w @ centred**2) + 1e-300
    values, vectors = np.linalg.eigh((centred.T * moves.weight) @ centred)
    kept = values > 1e-10 * values[-1]
    return centred @ (vectors[:, kept] / np.sqrt(values[kept]))


class TransitionErrors:
    """The sources of error in a fit's estimated transitions, which are ``learned``."""

    def __init__(
        self, sample: MixtureSample, weights: FloatArray, learned: Mapping[str, Any]
    ) -> None:
        pools: dict[str, dict[str, Path]] = {}
        for name, path in sample.paths().items():
            if name in learned:
                pools.setdefault(path.pool or name, {})[name] = path
        self.sample = sample
        self.learned = learned
        self._sources = [_find_sources(pool, sample.panel, weights) for pool in pools.values()]
        # For each variable and each of its arrays: the entries that each source moves, and how far.
        self._effects: dict[str, dict[str, list[FloatArray]]] = {}

    def first_step(self, outcome: Outcome, *, by_unit: bool) -> FirstStep | None:
        """Return the sources' effects on the scores; None if the model cannot say."""
        n_units = self.sample.n_units
        slopes: list[FloatArray] = []
        scores = np.zeros((n_units if by_unit else 1, len(outcome.theta)))
        for sources in self._sources:
            first = sum(part.shape[1] for part in slopes)
            if (own := self._score_slopes(outcome, sources, first)) is None:
                return None
            slopes.append(own)
            if by_unit:
                scores += sources.by_unit(own.T, n_units)
        return FirstStep(np.hstack(slopes), scores) if slopes else None

    def _score_slopes(self, outcome: Outcome, sources: _Sources, first: int) -> FloatArray | None:
        estimate = self.learned[sources.names[0]]
        held = outcome.linear_values[0].offset.size * len(outcome.linear_values)
        held += sum(np.size(values) for values in estimate.values())
        parts = [np.zeros((len(outcome.theta), 0))]
        batch: list[dict[str, Any]] = []
        for j, tilted in enumerate(sources.tilted()):
            self._note_effect(sources.names, first + j, tilted)
            if "coefficients" in estimate:
                tilted = {**tilted, "near": estimate}  # so that its grid moves only a little
            batch.append({**self.learned, **dict.fromkeys(sources.names, tilted)})
            if len(batch) * held < _BATCH and j + 1 < sources.u.shape[1]:
                continue
            if (changes := self.sample.value_changes(outcome.theta, batch)) is None:
                return None
            values, firsts = zip(*changes, strict=True)
            fall = outcome.mixture.cross_information(
                outcome.linear_values, outcome.theta, values, firsts
            )
            parts.append(-fall.sum(axis=1) / _TILT)
            batch = []
        return np.hstack(parts)

    def _note_effect(self, names: Sequence[str], source: int, tilted: Mapping[str, Any]) -> None:
        for key, values in self.learned[names[0]].items():
            if isinstance(values, np.ndarray):
                effect = (tilted[key] - values).ravel() / _TILT
                moved = np.flatnonzero(np.abs(effect) > 1e-11 * np.abs(values.ravel()))
                entries = np.array([moved, np.full(len(moved), source), effect[moved]])
                for name in names:
                    self._effects.setdefault(name, {}).setdefault(key, []).append(entries)

    def record(self, response: FloatArray, scale: float) -> dict[str, Any]:
        """Return as plain data what `drawn_transitions` needs; each source has the s.d. ``scale``.

        ``response`` is the change in the estimates from each source.
        """
        effects = {
            name: {key: np.hstack(parts) for key, parts in arrays.items()}
            for name, arrays in self._effects.items()
        }
        return {"response": response * scale, "effects": effects, "scale": scale}


def drawn_transitions(
    learned: Mapping[str, Any], record: Mapping[str, Any], sources: FloatArray
) -> dict[str, Any]:
    """Return the transitions at a standard normal draw of their sources of error."""
    drawn = dict(learned)
    for name, arrays in record["effects"].items():
        drawn[name] = parts = dict(learned[name])
        for key, (entry, source, effect) in arrays.items():
            moves = record["scale"] * effect * sources[source.astype(int)]
            change = np.bincount(entry.astype(int), moves, parts[key].size)
            parts[key] = parts[key] + change.reshape(parts[key].shape)
        _keep_valid(parts, learned[name])
    return drawn


def _keep_valid(drawn: dict[str, Any], estimate: Mapping[str, Any]) -> None:
    """Keep probabilities positive, and an autoregression stationary with a valid covariance."""
    for key in drawn.keys() & {"transition", "increments"}:
        positive = np.maximum(drawn[key], 1e-3 * estimate[key])
        drawn[key] = positive / positive.sum(axis=-1, keepdims=True)
    while "coefficients" in drawn and not _is_regular(drawn):
        drawn.update({key: 0.8 * drawn[key] + 0.2 * estimate[key] for key in drawn})


def _is_regular(process: Mapping[str, FloatArray]) -> bool:
    variances = np.diag(process["covariance"])
    if variances.min() <= 0 or np.abs(np.linalg.eigvals(process["coefficients"])).max() >= 1:
        return False
    correlation = process["covariance"] / np.sqrt(np.outer(variances, variances))
    return bool(np.linalg.eigvalsh(correlation)[0] > 0)
