"""The probabilities of a window's histories, as polynomials in the exponentials of the effects.

In period ``t``, after the cell ``s``, a cell's probability is its odds times a power of the
effects, over the sum ``D[t, s]`` of these. The product of all the ``D`` is a common denominator. A
history's numerator is then its odds, its powers, and the ``D`` of the cells that it did not visit.

A polynomial is an array of coefficients, with the powers of one or two effects flattened.
"""

from functools import cache
from itertools import product

import numpy as np

from choicemodels.binary._fixed._moments._ridge import BLOCK
from choicemodels.binary._fixed._sample import EffectKind
from choicemodels.binary._model._cells import STATISTICS, possible_cells
from choicemodels.numerics._types import FloatArray, IntArray

# The highest power of each effect in a polynomial.
Degrees = tuple[int, ...]


def _powers(degrees: Degrees) -> IntArray:
    """Return a row of exponents for each coefficient."""
    return np.array(list(product(*(range(degree + 1) for degree in degrees))))


def _places(exponents: IntArray, degrees: Degrees) -> IntArray:
    """Return the coefficient that has some exponents; -1 if they are out of range."""
    inside = ((exponents >= 0) & (exponents <= degrees)).all(axis=-1)
    shape = [degree + 1 for degree in degrees]
    flat = np.ravel_multi_index(tuple(np.moveaxis(exponents, -1, 0)), shape, mode="clip")
    return np.where(inside, flat, -1)


@cache
def _convolution(left: Degrees, right: Degrees) -> IntArray:
    """Return, by power of the right factor and of the product, the power of the left one."""
    total = tuple(a + b for a, b in zip(left, right, strict=True))
    return _places(_powers(total) - _powers(right)[:, None], left) % (len(_powers(left)) + 1)


def _with_zero(values: FloatArray) -> FloatArray:
    """Append the zero that stands for the powers that a polynomial lacks."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)


class WindowAlgebra:
    """All the histories of a window, and the layout of their coefficients.

    Attributes
    ----------
    cells : ndarray
        The cells that can occur.
    paths : ndarray
        A row for each history, with its place in ``cells`` in each period.
    place_of_path : ndarray
        The row of ``paths`` for a history, read as a number with the first period highest.
    numbers : ndarray
        Each history's number.
    steps : ndarray
        By period and history: its place in a flattened table by period, lagged cell and cell.
    columns : tuple of ndarray
        The tables of `ridge_residuals`: a column for each power and each of ``n_copies``.
    """

    def __init__(self, kind: EffectKind, n_outcomes: int, length: int, n_copies: int) -> None:
        self.cells = possible_cells(n_outcomes)
        self.length = length
        n_cells = len(self.cells)
        exponents = (STATISTICS[self.cells, :2] @ kind.loadings).astype(int)
        self._one_factor = exponents.max(axis=0)
        self._to_powers = (exponents[:, None] == _powers(self._degrees(1))).all(axis=2) * 1.0

        # Which coefficient of its unvisited denominators gives each power of each history.
        paths = np.array(list(product(range(n_cells), repeat=length)))
        n_unvisited = (length - 1) * (n_cells - 1)
        wanted = _powers(self._degrees(n_unvisited + length))[:, None] - exponents[paths].sum(
            axis=1
        )
        place = _places(wanted, self._degrees(n_unvisited))
        # The denominators do not depend on the last cell.
        n_prefixes = len(paths) // n_cells
        n_powers = len(_powers(self._degrees(n_unvisited)))
        source = place + np.arange(len(paths)) // n_cells * n_powers

        column_order, row_order, reaches = _staircase(place >= 0)
        self.paths = paths[row_order]
        self.place_of_path = np.argsort(row_order)
        self.numbers = row_order
        lags = np.pad(self.paths[:, :-1], ((0, 0), (1, 0)))
        self.steps = np.ascontiguousarray(
            ((np.arange(length) * n_cells + lags) * n_cells + self.paths).T
        )
        ordered = np.ix_(column_order, row_order)
        copies = np.arange(n_copies)[:, None] * n_prefixes * n_powers
        zero = n_copies * n_prefixes * n_powers
        table = np.where(place[ordered][:, None] >= 0, source[ordered][:, None] + copies, zero)
        table = table.reshape(-1, len(paths))
        padding = (0, -len(table) % BLOCK)
        self.columns = (
            np.pad(table, (padding, (0, 0)), constant_values=zero).astype(np.uint32),
            np.pad(np.tile(np.arange(n_copies), len(reaches)), padding).astype(np.uint32),
            np.pad(np.repeat(reaches, n_copies), padding, mode="edge"),
        )

    def _degrees(self, n_factors: int) -> Degrees:
        return tuple((n_factors * self._one_factor).tolist())

    def _multiply(
        self, left: FloatArray, n_left: int, right: FloatArray, n_right: int
    ) -> FloatArray:
        """Multiply each polynomial in ``left`` by each row of the matching matrix in ``right``."""
        table = _convolution(self._degrees(n_left), self._degrees(n_right))
        return right @ _with_zero(left).take(table, axis=-1, mode="clip")

    def unvisited_denominators(self, odds: FloatArray) -> FloatArray:
        """Return a window's polynomials as one row, from ``odds[window, copy, t, lag, cell]``."""
        n_cells = len(self.cells)
        denominators = odds[:, :, 1:] @ self._to_powers
        # By period and lagged cell: the product of the other cells' denominators.
        others = denominators.take(np.arange(n_cells) - 1, axis=3)
        for count in range(1, n_cells - 1):
            factor = denominators.take(np.arange(n_cells)[:, None] - count - 1, axis=3)
            others = self._multiply(others, count, factor, 1)[..., 0, :]
        result = others[:, :, 0]
        for t in range(1, self.length - 1):
            result = self._multiply(result, t * (n_cells - 1), others[:, :, t, None], n_cells - 1)
            result = result.reshape(*odds.shape[:2], -1, result.shape[-1])
        return _with_zero(result.reshape(len(odds), -1))


def _staircase(present: np.ndarray) -> tuple[IntArray, IntArray, IntArray]:
    """Order the powers and the histories so that early powers involve only early histories.

    Extreme powers occur in few histories, so this halves the work of the regression. Returns the
    two orders, and how many histories have been met by each power.
    """
    met = np.zeros(present.shape[1], bool)
    left = list(range(len(present)))
    columns: list[int] = []
    rows: list[int] = []
    reaches = []
    while left:
        column = left.pop(int(np.argmin((present[left] & ~met).sum(axis=1))))
        columns.append(column)
        rows += np.flatnonzero(present[column] & ~met).tolist()
        met |= present[column]
        reaches.append(len(rows))
    # Whole multiples of the processor's vectors leave no slow remainder.
    rounded = np.minimum(-(-np.array(reaches) // 16) * 16, len(rows))
    return np.array(columns), np.array(rows), rounded


window_algebra = cache(WindowAlgebra)
