"""Solvers for ``x = G(x)`` that start warm and can stop after a few steps.

The unknown has one row for each system. The systems share their Jacobian, so every product works
on all the rows at once, while each row gets its own Krylov space and its own residual.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from choicemodels.numerics._krylov import DenseProduct, gmres_cycle, longest_cycle
from choicemodels.numerics._types import FloatArray

Product = Callable[[FloatArray], FloatArray]

METHODS = ("gmres", "successive", "anderson", "newton", "direct")
MOST_STEPS = 50_000
SMALL = 256
"""Up to this many unknowns a dense matrix is faster than any structure."""

_ANDERSON_MEMORY = 8


class FixedPoint(ABC):
    """An equation ``x = G(x)`` for ``x`` of shape (n_systems, size).

    Attributes
    ----------
    size : int
        The number of unknowns in each system.
    linear : bool
        Whether ``G`` is affine.
    cost : float
        The floating-point operations of one product with one row.
    scale : float or ndarray
        Each row's natural size. Residuals are root mean squares over this plus the row's own.
    """

    size: int
    linear: bool = True
    cost: float = 0.0
    scale: Any = 1.0

    @abstractmethod
    def residual(self, x: FloatArray) -> FloatArray:
        """Return ``G(x) - x`` as a new array."""

    @abstractmethod
    def jacobian(self, x: FloatArray) -> Product:
        """Return the map from any number of rows ``d`` to a new array ``G'(x) d``."""

    def factorize(self, x: FloatArray) -> Product:
        """Return the map from rows ``r`` to ``(I - G'(x))^-1 r``, by a dense decomposition."""
        product = self.jacobian(x)
        dense = product.matrix if isinstance(product, DenseProduct) else product(np.eye(self.size))
        matrix = np.negative(dense, order="C")
        matrix.flat[:: self.size + 1] += 1.0
        lu, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        return lambda r: lapack.dgetrs(lu, pivots, r.T)[0].T

    def factorization_cost(self) -> tuple[float, float]:
        """Return the operations and the bytes that `factorize` needs."""
        return self.size * self.cost + 2 / 3 * float(self.size) ** 3, 32.0 * float(self.size) ** 2


class Affine(FixedPoint):
    """The equation ``x = constant + product(x)``."""

    def __init__(
        self, constant: FloatArray, product: Product, cost: float = 0.0, scale: Any = 1.0
    ) -> None:
        self.constant = constant
        self.product = product
        self.cost = cost
        self.scale = scale
        self.size = constant.shape[1]

    def residual(self, x: FloatArray) -> FloatArray:
        return self.product(x) + self.constant - x

    def jacobian(self, x: FloatArray) -> Product:
        return self.product


class FunctionEquation(FixedPoint):
    """The equation ``x = function(x)`` for one vector, with derivatives by differences."""

    linear = False

    def __init__(self, function: Product, size: int) -> None:
        self.function = function
        self.size = size
        self.cost = float(size) ** 2

    def residual(self, x: FloatArray) -> FloatArray:
        return np.asarray(self.function(x[0]), dtype=float) - x

    def jacobian(self, x: FloatArray) -> Product:
        point = x[0]
        image = self.function(point)

        def along(direction: FloatArray) -> FloatArray:
            step = 1e-7 * (1 + np.abs(point).max()) / max(np.abs(direction).max(), 1e-290)
            return (self.function(point + step * direction) - image) / step

        return lambda rows: np.array([along(row) for row in rows])


class Solved(NamedTuple):
    """An iterate, the largest relative residual before and after, and the operations spent."""

    x: FloatArray
    before: float
    after: float
    operations: float


def _rms(rows: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows) / max(rows.shape[1], 1))


class _Run:
    """The current iterate and its residual, with a count of the work."""

    def __init__(self, problem: FixedPoint, x: FloatArray, tol: float, budget: float) -> None:
        self.problem = problem
        self.tol = tol
        self.budget = budget
        self.operations = 0.0
        self.move_to(x)

    def move_to(self, x: FloatArray) -> None:
        self.x = x
        self.residual = self.problem.residual(x)
        self.unit = self.problem.scale + _rms(x)
        self.error = float((_rms(self.residual) / self.unit).max())
        self.spend(1, 6)

    def spend(self, products: float, passes: float) -> None:
        self.operations += len(self.x) * (products * self.problem.cost + passes * self.problem.size)

    @property
    def done(self) -> bool:
        return not self.error > self.tol or self.operations > self.budget

    def krylov(self, product: Product, r: FloatArray, steps: int, tol: float) -> tuple[Any, float]:
        """Return one cycle's correction, and the relative residual that it leaves."""
        unit = self.unit * np.sqrt(self.problem.size)
        correction, left, used = gmres_cycle(product, r, steps, tol * unit)
        self.spend(used, 2 * used * (used + 4))
        return correction, float((left / unit).max())

    def restarted(self, tol: float) -> FloatArray:
        """Solve the linearised equation, with longer cycles whenever one gains little."""
        product = self.problem.jacobian(self.x)
        longest = longest_cycle(self.x.shape)
        steps = longest if self.problem.size <= SMALL else min(12, longest)
        total = np.zeros_like(self.x)
        r = self.residual
        error = self.error
        stalls = 0
        for _ in range(MOST_STEPS // longest):
            correction, left = self.krylov(product, r, steps, tol)
            total += correction
            stalls += steps == longest and left > 0.999 * error
            if not left > tol or stalls == 3 or self.operations > self.budget:
                break
            steps = min(2 * steps, longest) if left > 0.03 * error else steps
            error = left
            r = self.residual + product(total) - total
            self.spend(1, 2)
        return total


def _successive(run: _Run, steps: int | None) -> None:
    for _ in range(steps or MOST_STEPS):
        if run.done:
            return
        run.move_to(run.x + run.residual)


def _anderson(run: _Run, steps: int | None) -> None:
    """Mix the last images so that their residuals cancel; plain steps follow any setback."""
    memory = min(_ANDERSON_MEMORY, steps or _ANDERSON_MEMORY, longest_cycle(run.x.shape))
    changes, images = np.empty((2, len(run.x), memory, run.problem.size))
    best = run.error
    idle = 0
    plain = 0
    for step in range(steps or MOST_STEPS):
        if run.done:
            return
        residual = run.residual
        image = run.x + run.residual
        point = image
        if (m := min(step, memory)) and step >= plain:
            gram = changes[:, :m] @ changes[:, :m].transpose(0, 2, 1)
            np.einsum("kii->ki", gram)[:] *= 1 + 1e-10
            np.einsum("kii->ki", gram)[:] += 1e-300
            mix = np.linalg.solve(gram, changes[:, :m] @ residual[:, :, None])
            point = image - (mix.transpose(0, 2, 1) @ images[:, :m])[:, 0]
            run.spend(0, 2 * m * (m + 2))
        run.move_to(point)
        changes[:, step % memory] = run.residual - residual
        images[:, step % memory] = run.x + run.residual - image
        best, idle = (run.error, 0) if run.error < 0.9 * best else (best, idle + 1)
        if idle > 2 * memory and step >= plain:
            plain = step + 2 * memory + step // 4
            idle = 0


def _gmres(run: _Run, steps: int | None) -> None:
    """On a nonlinear equation, the steps are spent on its linearisation."""
    if steps is None:
        _newton(run, None, factorize=False)
        return
    while steps > 0 and not run.done:
        cycle = min(steps, longest_cycle(run.x.shape))
        correction, left = run.krylov(run.problem.jacobian(run.x), run.residual, cycle, run.tol)
        correction += run.x
        steps -= cycle
        if run.problem.linear and steps <= 0:
            run.x = correction
            run.error = left
        else:
            run.move_to(correction)


def _newton(run: _Run, steps: int | None, factorize: bool | None = None) -> None:
    problem = run.problem
    operations = problem.factorization_cost()[0]
    if factorize is None:
        factorize = problem.size <= SMALL or operations < 100 * problem.cost
    inverse: Any = None
    for _ in range(steps or 100):
        if run.done:
            return
        before = run.error
        if not factorize:
            forcing = 0.0 if problem.linear else min(1e-2, before)
            run.move_to(run.x + run.restarted(max(0.5 * run.tol, forcing * before)))
        else:
            if inverse is None or not problem.linear:
                inverse = problem.factorize(run.x)
                run.operations += operations
            run.move_to(run.x + inverse(run.residual))
        if run.error > 0.5 * before and (problem.linear or before < 1e-11):
            return


def solve(
    problem: FixedPoint,
    x: FloatArray,
    method: str = "newton",
    steps: int | None = None,
    tol: float = 1e-12,
    budget: float = np.inf,
) -> Solved:
    """Improve ``x`` by ``steps`` steps of a method, or until the residual is below ``tol``.

    ``"newton"`` is the Newton-Kantorovich method, with a decomposition where that is cheap and
    GMRES elsewhere; ``"direct"`` always decomposes. ``x`` is not changed. Nothing is raised when a
    method stalls or exceeds ``budget`` operations: the caller must look at ``after``.
    """
    if x.size == 0:
        return Solved(x, 0.0, 0.0, 0.0)
    run = _Run(problem, x, tol, budget)
    before = run.error
    if method in ("newton", "direct"):
        _newton(run, steps, True if method == "direct" else None)
    else:
        {"gmres": _gmres, "successive": _successive, "anderson": _anderson}[method](run, steps)
    return Solved(run.x, before, run.error, run.operations)
