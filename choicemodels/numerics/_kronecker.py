"""Products with transition matrices that are never multiplied out."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN, subroutine
from choicemodels.numerics._types import FloatArray

# Numbers that pass through all the factors together, so that they stay in the core's own cache.
_BLOCK = 2**15
# The last factors are merged up to this size, since BLAS is slow on very short rows.
_MERGED = 36
# Factors of one size up to this go through a kernel that is compiled for that size.
_UNROLLED = 10
_WORTH_COMPILING = 2_500
# A probability that is lost in single precision.
_NEGLIGIBLE = 1e-12


@subroutine(fastmath={"contract"})
def _rotate(factor: FloatArray, x: FloatArray, out: FloatArray, width: tuple[int, ...]) -> None:
    """Multiply along the slowest axis and make it the fastest.

    The length of ``width`` is the factor's size. As part of the type it lets the compiler unroll
    the inner loops and vectorise the outer one, which is several times as fast as BLAS here.
    """
    n = len(width)
    rest = len(x) // n
    for r in range(rest):
        for i in range(n):
            total = factor[np.uint64(i * n)] * x[np.uint64(r)]
            for j in range(1, n):
                total += factor[np.uint64(i * n + j)] * x[np.uint64(j * rest + r)]
            out[np.uint64(r * n + i)] = total


@kernel(**LEAN)
def _rotate_rows(
    factors: FloatArray, rows: FloatArray, out: FloatArray, work: FloatArray, width: tuple[int, ...]
) -> None:
    last = len(factors) - 1
    for k in range(len(rows)):
        for i in range(last + 1):
            source = rows[k] if i == 0 else work[1 - i % 2]
            _rotate(factors[i], source, out[k] if i == last else work[i % 2], width)


class Kronecker:
    """The Kronecker product of square factors: dense, sparse or `Triangular`.

    The first factor's index changes slowest. Calling it on an array of shape (..., size) applies
    the matrix to each row, and ``cost`` counts the floating-point operations for one row. Rows in
    single precision are multiplied in single precision.
    """

    def __init__(self, factors: Sequence[Any]) -> None:
        self.factors = list(factors)
        self.size = math.prod(f.shape[0] for f in self.factors)
        self._stages = stages = list(self.factors)
        sizes = {f.shape[0] if _dense(f) else np.inf for f in stages}
        uniform = len(sizes) == 1 and sizes.pop() <= _UNROLLED and self.size > _WORTH_COMPILING
        self._uniform = np.reshape(stages, (len(stages), -1)) if uniform else None
        while (
            len(stages) > 1
            and not uniform
            and all(isinstance(f, np.ndarray) for f in stages[-2:])
            and len(stages[-2]) * len(stages[-1]) <= _MERGED
        ):
            stages[-2:] = [np.kron(stages[-2], stages[-1])]
        self.cost = sum(2.0 * f.size * (self.size // f.shape[0]) for f in stages)
        self._last = np.ascontiguousarray(stages[-1].T) if stages and _dense(stages[-1]) else None

    @cached_property
    def T(self) -> "Kronecker":
        """The transpose."""
        return Kronecker([np.ascontiguousarray(f.T) if _dense(f) else f.T for f in self.factors])

    @cached_property
    def _single(self) -> "Kronecker":
        return Kronecker([in_single(factor) for factor in self.factors])

    def __call__(self, x: FloatArray) -> FloatArray:
        if not self._stages:
            return x.copy()
        return (self._single if x.dtype == np.float32 else self)._multiply(x)

    def _multiply(self, x: FloatArray) -> FloatArray:
        rows = np.ascontiguousarray(x).reshape(-1, self.size)
        out = np.empty_like(rows)
        if self._uniform is not None:
            width = (0,) * len(self.factors[0])
            _rotate_rows(self._uniform, rows, out, np.empty((2, self.size), x.dtype), width)
            return out.reshape(x.shape)
        # A single factor has no intermediate results to keep in the cache.
        count = len(rows) if len(self._stages) == 1 else max(1, _BLOCK // self.size)
        n_buffers = min(2, len(self._stages) - 1)
        buffers = np.empty((n_buffers, min(count, len(rows)) * self.size), x.dtype)
        for start in range(0, len(rows), max(count, 1)):
            block = rows[start : start + count]
            after = self.size
            for i, factor in enumerate(self._stages):
                n = factor.shape[0]
                after //= n
                last = i == len(self._stages) - 1
                target = out[start : start + count] if last else buffers[i % 2, : block.size]
                if last and self._last is not None:
                    np.matmul(block.reshape(-1, n), self._last, out=target.reshape(-1, n))
                else:
                    _along_axis(factor, block.reshape(-1, n, after), target.reshape(-1, n, after))
                block = target
        return out.reshape(x.shape)


def _dense(factor: Any) -> bool:
    return isinstance(factor, np.ndarray)


def in_single(factor: Any) -> Any:
    """Return a factor or weights in single precision, without tiny entries, which are slow."""
    if isinstance(factor, Triangular):
        return Triangular([in_single(table) for table in factor._tables], factor._transposed)
    single = factor.astype(np.float32)
    return single * (abs(single) > _NEGLIGIBLE)


def _along_axis(factor: Any, x: FloatArray, out: FloatArray) -> None:
    """Multiply along the middle one of three axes."""
    before, n, after = x.shape
    if _dense(factor):
        np.matmul(factor, x, out=out)
    elif sparse.issparse(factor):
        product = factor @ x.transpose(1, 0, 2).reshape(n, -1)
        out[:] = product.reshape(n, before, after).transpose(1, 0, 2)
    else:
        for i, j in np.ndindex(before, after):
            out[i, :, j] = factor.times(np.ascontiguousarray(x[i, :, j]))


@kernel(fastmath={"reassoc", "contract"}, **LEAN)
def _contract(table: FloatArray, x: FloatArray, out: FloatArray) -> None:
    """Set ``out[p, i, s]`` to the sum over ``j`` of ``table[i, j, s] * x[p, j, s]``."""
    n = len(table)
    for p in range(len(x)):
        for i in range(n):
            row = out[p, i]
            a, b = table[i, 0], x[p, 0]
            for s in range(len(row)):
                row[s] = a[s] * b[s]
            for j in range(1, n - 1, 2):
                a, b, c, d = table[i, j], x[p, j], table[i, j + 1], x[p, j + 1]
                for s in range(len(row)):
                    row[s] += a[s] * b[s] + c[s] * d[s]
            if n % 2 == 0:
                a, b = table[i, n - 1], x[p, n - 1]
                for s in range(len(row)):
                    row[s] += a[s] * b[s]


class Triangular:
    """A transition in which each coordinate's move depends on itself and on later coordinates.

    ``tables[c][i, j, s]`` is the probability that coordinate ``c`` goes from ``i`` to ``j`` when
    the later ones are now at the flat position ``s``. Summing out the last coordinate first, a
    product takes as many operations as a Kronecker product.
    """

    def __init__(self, tables: Sequence[FloatArray], transposed: bool = False) -> None:
        tables = list(tables)
        while len(tables) > 1 and tables[-1].shape[2] == 1 and len(tables[-1]) < 16:
            last = tables.pop()[:, :, 0]
            before = tables.pop()
            n = len(before) * len(last)
            tables.append(np.einsum("ijs,st->isjt", before, last).reshape(n, n, 1))
        self._tables = [np.ascontiguousarray(t) for t in tables]
        self._transposed = transposed
        n = math.prod(len(table) for table in tables)
        self.shape = (n, n)
        self.size = n * sum(len(table) for table in tables)

    @property
    def T(self) -> "Triangular":
        """The transpose."""
        return Triangular([t.transpose(1, 0, 2) for t in self._tables], not self._transposed)

    def times(self, x: FloatArray) -> FloatArray:
        """Return the product with one vector."""
        for table in self._tables if self._transposed else self._tables[::-1]:
            n, _, after = table.shape
            if after == 1:
                x = x.reshape(-1, n) @ table[:, :, 0].T
            else:
                before = x.reshape(-1, n, after)
                x = np.empty_like(before)
                _contract(table, before, x)
        return x.ravel()
