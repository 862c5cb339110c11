"""Units' histories as runs of rows, with equal ones collapsed so that each is computed once."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.binary._model._cells import GAMMAS, Covariates, add_lag_effects
from choicemodels.core._panel import Panel
from choicemodels.core._problem import Sample
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


def distinct(columns: Iterable[np.ndarray], n: int) -> IntArray:
    """Return a code from zero for each of ``n`` rows, equal only where all the columns are.

    If a column has so many values that little would be gained, each row gets its own code.
    """
    # The key has a digit for each column, and is renumbered before it could overflow.
    key = np.zeros(n, np.int64)
    size = 1
    for column in columns:
        if (column == column[:1]).all():
            continue
        if n > 4096 and len(pd.unique(column[:: n // 4096][:4096])) > 4000:
            return np.arange(n)
        codes, values = pd.factorize(column)
        if size * len(values) >= 2**62:
            key = pd.factorize(key)[0]
            size = n
        key = key * len(values) + codes
        size *= len(values)
    return pd.factorize(key)[0] if size > 1 else key


def representatives(codes: IntArray) -> IntArray:
    """Return a position at which each code occurs."""
    found = np.empty(codes.max(initial=-1) + 1, np.int64)
    found[codes] = np.arange(len(codes))
    return found


@dataclass(frozen=True)
class Histories:
    """Runs of rows in time order: whole units, their spells, or windows of those.

    Attributes
    ----------
    starts : ndarray
        History ``i`` has the rows from ``starts[i]`` up to ``starts[i + 1]``.
    cell, lag : ndarray
        Each row's cell and lagged cell; the lag is zero in a static model.
    follows : ndarray of bool
        Whether a row is the period right after the row before it.
    covariates : Covariates
        Each row's covariates.
    origin : ndarray, optional
        For windows: the row of the whole histories that each row was cut from.
    """

    starts: IntArray
    cell: IntArray
    lag: IntArray
    follows: BoolArray
    covariates: Covariates
    origin: IntArray | None = None

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def lengths(self) -> IntArray:
        """The number of rows in each history."""
        return np.diff(self.starts)

    @cached_property
    def owner(self) -> IntArray:
        """Each row's history."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def initial(self) -> IntArray:
        """The cell from which each history starts."""
        return self.lag[self.starts[:-1]]

    @property
    def longest_spell(self) -> int:
        """The most rows that are consecutive periods of one history."""
        return int(self.spells()[0].lengths.max())

    def index(self, theta: FloatArray) -> FloatArray:
        """Return each row's ``z1, z2, rho`` at its observed lags, without unit effects."""
        return add_lag_effects(self.covariates.base(theta), self.covariates.gamma(theta), self.lag)

    def varies(self, matrix: FloatArray) -> BoolArray:
        """Return whether each column changes within some history, by more than rounding."""
        change = np.abs(matrix - matrix[self.starts[self.owner]]).max(axis=0, initial=0.0)
        return change > 1e-14 * np.abs(matrix).max(axis=0, initial=0.0)

    def cut(self, firsts: IntArray, lengths: IntArray) -> "Histories":
        """Return the runs of rows that start at ``firsts``."""
        starts = np.concatenate(([0], np.cumsum(lengths)))
        rows = np.repeat(firsts - starts[:-1], lengths) + np.arange(starts[-1])
        follows = self.follows[rows]
        follows[starts[:-1]] = False
        covariates = self.covariates.take(rows)
        origin = None if self.origin is None else self.origin[rows]
        return Histories(starts, self.cell[rows], self.lag[rows], follows, covariates, origin)

    def take(self, chosen: IntArray) -> "Histories":
        """Return some of the histories."""
        return self.cut(self.starts[chosen], self.lengths[chosen])

    def kinds(self, marks: IntArray) -> IntArray:
        """Return a code for each history, equal only if the covariates and rows' marks are."""
        n = len(self.cell)
        columns = (column for matrix in self.covariates.matrices() for column in matrix.T)
        rows = distinct(columns, n)
        if rows[-1] == n - 1:
            return np.arange(len(self))
        rows = rows * (int(marks.max()) + 1) + marks + 1
        # The key has a digit for each period, which is zero once a history has ended.
        radix = int(rows.max()) + 1
        key = np.zeros(len(self), np.int64)
        size = 1
        active = np.arange(len(self))
        for t in range(self.lengths.max()):
            if size * radix >= 2**62:
                key = pd.factorize(key)[0]
                size = len(self)
            key = key * radix
            size *= radix
            active = active[self.lengths[active] > t]
            key[active] += rows[self.starts[active] + t]
        return pd.factorize(key)[0]

    def collapse(self) -> tuple["Histories", IntArray]:
        """Return the distinct histories, and the place of each history among them."""
        kind = self.kinds(self.cell + 4 * self.lag + 16 * self.follows.view(np.int8))
        return self.take(representatives(kind)), kind

    def spells(self) -> tuple["Histories", IntArray]:
        """Return the runs of consecutive periods, and the history that each is part of."""
        starts = np.append(np.flatnonzero(~self.follows), len(self.cell))
        spells = Histories(starts, self.cell, self.lag, self.follows, self.covariates)
        return spells, self.owner[starts[:-1]]

    def windows(self, length: int) -> tuple["Histories", sparse.csr_array]:
        """Return the distinct runs of ``length`` periods, and their counts in each history."""
        spell = np.cumsum(~self.follows)
        firsts = np.flatnonzero(spell[length - 1 :] == spell[: max(len(spell) - length + 1, 0)])
        numbered = replace(self, origin=np.arange(len(self.cell)))
        windows, kind = numbered.cut(firsts, np.full(len(firsts), length)).collapse()
        entries = (np.ones(len(firsts)), (self.owner[firsts], kind))
        return windows, sparse.csr_array(entries, shape=(len(self), len(windows)))

    def sums(self, values: np.ndarray) -> FloatArray:
        """Add up values, or rows of a matrix, over each history."""
        return self._summer @ values

    def means(self, values: FloatArray) -> FloatArray:
        """Average values, or rows of a matrix, over each history."""
        return (self.sums(values).T / self.lengths).T

    @cached_property
    def _summer(self) -> sparse.csr_array:
        n = len(self.cell)
        return sparse.csr_array((np.ones(n), np.arange(n), self.starts), shape=(len(self), n))

    def centre(self, index: FloatArray, loadings: FloatArray) -> FloatArray:
        """Take out of an index each history's means, as far as its effects would absorb them.

        ``loadings`` say how each effect enters the two equations. The map is symmetric, so it
        also carries derivatives back.
        """
        projector = loadings @ loadings.T / (loadings**2).sum(axis=0).max()
        absorbed = projector @ self.means(index[:2].T).T
        result = index.copy()
        result[:2] -= absorbed[:, self.owner]
        return result

    def by_parameter(
        self, by_base: FloatArray, by_gamma: FloatArray, n_parameters: int
    ) -> FloatArray:
        """Turn derivatives by each row's base and gammas into each history's, by parameter."""
        covariates = self.covariates
        links = {
            "beta_1": (by_base[0], covariates.x1),
            "beta_2": (by_base[1], covariates.x2),
            "kappa": (by_base[1], covariates.x_gamma),
            "rho": (by_base[2], covariates.x_rho),
        }
        for block, derivative in zip(GAMMAS, by_gamma, strict=True):
            links[block] = (derivative, covariates.x_gamma)
        result = np.zeros((len(self), n_parameters))
        for block, (derivative, design) in links.items():
            if len(covariates.where[block]):
                result[:, covariates.where[block]] = self.sums(derivative[:, None] * design)
        return result


class Evaluation(NamedTuple):
    """Each distinct history's log-likelihood and score, and their weighted information."""

    values: FloatArray
    scores: FloatArray
    information: FloatArray


class HistorySample(Sample, ABC):
    """A panel held as its distinct histories.

    Attributes
    ----------
    histories : Histories
        The distinct histories.
    kind : ndarray
        Each unit's place among them.
    """

    def __init__(self, units: Histories, panel: Panel) -> None:
        self.n_units = len(units)
        self.unit_of_row = panel.unit_of_row
        self.panel = panel
        self.histories, self.kind = units.collapse()
        self.where = self.histories.covariates.where

    @abstractmethod
    def evaluate(self, theta: FloatArray, weights: FloatArray) -> Evaluation:
        """Evaluate the likelihood, given a weight for each distinct history."""

    def by_kind(self, weights: FloatArray) -> FloatArray:
        """Return the total weight of the units that have each history."""
        return np.bincount(self.kind, weights, len(self.histories)).astype(float, copy=False)

    def history_rows(self) -> IntArray:
        """Return for each of the user's rows the row of ``histories`` that stands for it."""
        panel = self.panel
        offsets = self.histories.starts[self.kind] - panel.starts[:-1]
        return panel.unsort(np.arange(len(panel.unit)) + offsets[panel.unit])

    def log_likelihood(self, theta: FloatArray) -> FloatArray:
        return self.evaluate(theta, np.zeros(len(self.histories))).values[self.kind]

    def scores(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        found = self.evaluate(theta, np.zeros(len(self.histories)))
        return found.values[self.kind], found.scores[self.kind]

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        totals = self.by_kind(weights)
        values, scores, information = self.evaluate(theta, totals)
        return Derivatives(float(totals @ values), totals @ scores, information, True)
