"""The working distribution of the fixed effects: normal, with a mean for each initial cell.

No estimate needs it to be right. It gives the projected score its instruments, and predictions and
simulations their effects.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from choicemodels.binary._effects_kernels import mix_histories, predict_rows
from choicemodels.binary._histories import Histories
from choicemodels.binary._model import add_lag_effects, cell_log_weights
from choicemodels.core import _frames
from choicemodels.core._design import gram
from choicemodels.core._panel import Panel, per_unit
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, maximize
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

_LARGEST_LOADING = 10.0
# A faint pull to the starting values keeps the fit finite where some initial cell never moves.
_PULL = 0.02


def odds_of(index: FloatArray) -> FloatArray:
    """Return the cells' weights from the rows ``z1, z2, rho``, too large for products to vanish."""
    return np.exp(np.maximum(cell_log_weights(index), -100.0))


@cache
def _normal_grid(dimension: int, size: int) -> tuple[FloatArray, FloatArray]:
    """Return weights and two rows of coordinates; even spacing copes with narrow posteriors."""
    axis = np.linspace(-4.2, 4.2, size)
    points = np.stack([m.ravel() for m in np.meshgrid(axis, axis if dimension == 2 else [0.0])])
    points = np.ascontiguousarray(points[:, (points**2).sum(axis=0) < 4.3**2])
    density = np.exp(-0.5 * (points**2).sum(axis=0))
    return density / density.sum(), points


@dataclass(frozen=True)
class Effects:
    """The pair of effects ``mean[initial cell] + root @ e``, for standard normal ``e``.

    ``root`` has two columns for individual effects, and one for a household effect.
    """

    mean: FloatArray
    root: FloatArray

    @classmethod
    def standard(cls, n_effects: int) -> "Effects":
        """Return standard normal effects."""
        return cls(np.zeros((4, 2)), np.eye(2) if n_effects == 2 else np.ones((2, 1)))

    def grid(self, size: int | None = None) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each cell's factor at some values of ``e``, their weights, and those values."""
        dimension = self.root.shape[1]
        prior, points = _normal_grid(dimension, size or (31 if dimension == 1 else 13))
        a1, a2 = self.root @ points[:dimension]
        return np.exp([np.zeros_like(a1), a2, a1, a1 + a2]), prior, points

    def draw(self, initial: IntArray, rng: np.random.Generator) -> FloatArray:
        """Return a column of two effects for each unit."""
        shocks = rng.standard_normal((self.root.shape[1], len(initial)))
        return self.mean[initial].T + self.root @ shocks

    def probabilities(
        self, index: FloatArray, starts: IntArray, initial: IntArray, revealed: IntArray
    ) -> FloatArray:
        """Return each row's cell probabilities, given the cells revealed in its unit's past."""
        index = index.copy()
        index[:2] += np.repeat(self.mean[initial].T, np.diff(starts), axis=1)
        result = np.empty((index.shape[1], 4))
        data = (revealed, odds_of(index), *self.grid()[:2], result)
        map_chunks(lambda a, b: predict_rows(starts[a : b + 1], *data), len(initial), 8192)
        return result

    def describe(self) -> pd.DataFrame:
        """Return the means, standard deviations and correlation, for each initial cell."""
        covariance = self.root @ self.root.T
        sd = np.sqrt(np.diag(covariance))
        table = pd.DataFrame(self.mean, columns=["mean_1", "mean_2"])
        correlation = covariance[0, 1] / sd.prod() if sd.prod() > 0 else 0.0
        return table.assign(sd_1=sd[0], sd_2=sd[1], correlation=correlation)


def fit_effects(
    histories: Histories,
    weights: FloatArray,
    theta: FloatArray,
    box: Box,
    n_effects: int,
    *,
    centred: bool = False,
) -> tuple[Effects, FloatArray]:
    """Fit the working distribution and the parameters that are free in ``box``, by likelihood.

    With ``centred`` the effects also absorb each history's mean index.
    """
    h, c, k = histories, histories.covariates, len(theta)
    spread = np.ones((1, 2)) if n_effects == 1 else np.eye(2)
    roots = np.ones((1, 2, 1)) if n_effects == 1 else np.eye(4)[[0, 2, 3]].reshape(3, 2, 2)
    present, initial = np.unique(h.initial, return_inverse=True)
    dummies = np.eye(len(present))[initial]
    lags = np.stack([h.lag >> 1, h.lag & 1])

    def index_at(theta: FloatArray) -> FloatArray:
        base = h.centre(c.base(theta), n_effects) if centred else c.base(theta)
        return add_lag_effects(base, c.gamma(theta), h.lag)

    def effects_at(point: FloatArray) -> Effects:
        means = point[k : -len(roots)].reshape(len(present), n_effects) @ spread
        mean = np.tile(means.mean(axis=0), (4, 1))
        mean[present] = means
        return Effects(mean, np.tensordot(point[-len(roots) :], roots, 1))

    fixed_index, row_weights = index_at(theta), weights[h.owner]
    level = -(fixed_index[:2] + fixed_index[2] / 2) @ row_weights / row_weights.sum()
    means = np.tile(spread @ level / spread.sum(axis=1), len(present))
    start = np.concatenate([theta, means, [1.0] if n_effects == 1 else [1.0, 0.0, 1.0]])
    limit = np.where(np.arange(len(start)) >= len(start) - len(roots), _LARGEST_LOADING, np.inf)
    free = np.append(box.free, np.ones(len(start) - k, bool))
    wide = Box(
        -limit, limit, np.isfinite(limit), free, block_diag(box.metric, np.eye(len(start) - k))
    )
    pull = _PULL * wide.metric

    def derivatives(point: FloatArray) -> Derivatives:
        effects = effects_at(point)
        index = index_at(point[:k]) if box.free.any() else fixed_index.copy()
        index[:2] += effects.mean[h.initial[h.owner]].T
        values, errors, slopes = np.empty(len(h)), np.empty_like(index), np.empty((len(h), 2, 2))
        data = (h.cell, odds_of(index), *effects.grid())

        def chunk(a: int, b: int) -> None:
            mix_histories(h.starts[a : b + 1], *data, values[a:b], errors, slopes[a:b])

        map_chunks(chunk, len(h), 4096)
        by_level = h.sums(errors[:2].T) @ spread.T
        parts: list[FloatArray] = [
            (dummies[:, :, None] * by_level[:, None]).reshape(len(h), -1),
            slopes[:, :, :n_effects].reshape(len(h), -1) @ roots.reshape(len(roots), -1).T,
        ]
        if box.free.any():
            by_gamma = (errors[:2, None] * lags).reshape(4, -1)
            by_base = h.centre(errors, n_effects) if centred else errors
            parts.insert(0, h.chain(by_base, by_gamma)[:, box.free])
        scores, gap = np.hstack(parts), point - start
        gradient, curvature = -pull @ gap, pull.copy()
        gradient[free] += weights @ scores
        curvature[np.ix_(free, free)] += gram(scores, weights)
        return Derivatives(float(weights @ values - gap @ pull @ gap / 2), gradient, curvature)

    point = maximize(derivatives, start, wide, max_iter=60, tol=0.05).theta
    return effects_at(point), point[:k]


def read_effects(effects: Any, X: pd.DataFrame, panel: Panel, n_effects: int) -> FloatArray:
    """Return the effects that a user gives as a column of two for each unit."""
    names = _frames.as_list(effects) if isinstance(effects, str | list | tuple) else []
    labelled = isinstance(effects, pd.Series | pd.DataFrame)
    if names and all(isinstance(name, str) for name in names):
        table = pd.concat([_frames.get_column(X, name) for name in names], axis=1)
    elif not labelled and np.shape(effects) in ((), (n_effects,)):
        table = pd.DataFrame(np.broadcast_to(effects, (len(X), n_effects)), index=X.index)
    else:
        table = _frames.as_frame(effects, "effects")
        if not labelled and len(table) in (len(X), panel.n_units):
            table.index = X.index if len(table) == len(X) else panel.ids
    if table.shape[1] != n_effects:
        wanted = "one column for a household" if n_effects == 1 else "a column for each outcome"
        raise ValueError(f"effects needs {wanted}, but has {table.shape[1]}.")
    table = table.set_axis([f"effects_{j + 1}" for j in range(n_effects)], axis=1)
    values = [_frames.numeric(table, name) for name in table.columns]
    by_id = labelled and table.index.name == panel.ids.name and table.index.is_unique
    if table.index.equals(X.index) and not by_id:
        columns = zip(table.columns, values, strict=True)
        values = [per_unit(table[name], v, panel.unit_of_row) for name, v in columns]
    elif (
        table.index.is_unique
        and panel.ids.isin(table.index).all()
        and (labelled or len(table) == panel.n_units)
    ):
        values = [v[table.index.get_indexer(panel.ids)] for v in values]
    else:
        raise ValueError(
            f"effects has {len(table):,} rows, which match neither the {len(X):,} rows of X nor "
            f"its {panel.n_units:,} units. Index it like X or by unit id, or name columns of X."
        )
    return np.stack([values[0], values[-1]])
