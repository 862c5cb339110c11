"""Units' histories as runs of rows, with equal ones collapsed so that each is computed once."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.binary._model import GAMMAS, Covariates
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


def distinct(columns: Iterable[np.ndarray], n: int) -> IntArray:
    """Return a code from zero for each of ``n`` rows, equal only where all the columns are.

    If a column has so many values that little would be gained, each row gets its own code.
    """
    key, size = np.zeros(n, np.int64), 1
    for column in columns:
        if (column == column[:1]).all():
            continue
        if n > 4096 and len(pd.unique(column[:: n // 4096][:4096])) > 4000:
            return np.arange(n)
        codes, values = pd.factorize(column)
        if size * len(values) >= 2**62:
            key, size = pd.factorize(key)[0], n
        key, size = key * len(values) + codes, size * len(values)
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
    """

    starts: IntArray
    cell: IntArray
    lag: IntArray
    follows: BoolArray
    covariates: Covariates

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

    def cut(self, firsts: IntArray, lengths: IntArray) -> "Histories":
        """Return the runs of rows that start at ``firsts``."""
        starts = np.concatenate(([0], np.cumsum(lengths)))
        rows = np.repeat(firsts - starts[:-1], lengths) + np.arange(starts[-1])
        follows = self.follows[rows]
        follows[starts[:-1]] = False
        return Histories(
            starts, self.cell[rows], self.lag[rows], follows, self.covariates.take(rows)
        )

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
        radix, size = int(rows.max()) + 1, 1
        key, active = np.zeros(len(self), np.int64), np.arange(len(self))
        for t in range(self.lengths.max()):
            if size * radix >= 2**62:
                key, size = pd.factorize(key)[0], len(self)
            key, size = key * radix, size * radix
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
        breaks = np.cumsum(~self.follows)
        firsts = np.flatnonzero(breaks[length - 1 :] == breaks[: max(len(breaks) - length + 1, 0)])
        windows, kind = self.cut(firsts, np.full(len(firsts), length)).collapse()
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

    def centre(self, index: FloatArray, n_effects: int) -> FloatArray:
        """Take out of the rows ``z1, z2, rho`` the means that a history's effects would absorb.

        The map is symmetric, so it also carries derivatives back.
        """
        means = self.means(index[:2].T).T
        result = index.copy()
        result[:2] -= (means if n_effects == 2 else means.mean(axis=0))[..., self.owner]
        return result

    def chain(self, by_base: FloatArray, by_gamma: FloatArray) -> FloatArray:
        """Turn derivatives by each row's base and gammas into each history's, by parameter."""
        c = self.covariates
        terms = {"beta_1": (by_base[0], c.x1), "beta_2": (by_base[1], c.x2)}
        terms |= {block: (row, c.g) for block, row in zip(GAMMAS, by_gamma, strict=True)}
        terms |= {"kappa": (by_base[1], c.g), "rho": (by_base[2], c.r)}
        result = np.empty((len(self), c.n_parameters))
        for block, (derivative, design) in terms.items():
            if c.where[block].stop > c.where[block].start:
                result[:, c.where[block]] = self.sums(derivative[:, None] * design)
        return result
