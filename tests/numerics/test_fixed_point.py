from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import gmres

from choicemodels.numerics._fixed_point import METHODS, Affine, FixedPoint, solve
from choicemodels.numerics._kronecker import Kronecker, Triangular
from choicemodels.numerics._krylov import DenseProduct, RoughProduct, gmres_cycle


def system(n, seed=0):
    rng = np.random.default_rng(seed)
    matrix = 0.9 * rng.dirichlet(np.full(n, 0.05), n)
    constant = np.vstack([rng.normal(size=(2, n)) * [[1], [1e-6]], np.zeros(n)])
    return matrix, Affine(constant, lambda x: x @ matrix.T, 2.0 * n * n, np.array([1, 1e-6, 1]))


class Cosine(FixedPoint):
    linear, size, cost = False, 3, 30.0

    def residual(self, x):
        return np.cos(x) - x

    def jacobian(self, x):
        return lambda d: -np.sin(x) * d


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [20, 300])
def test_each_method_solves_each_row_to_its_own_scale(method, n):
    matrix, problem = system(n)
    start = np.zeros((3, n))
    found = solve(problem, start, method)
    expected = np.linalg.solve(np.eye(n) - matrix, problem.constant.T).T
    assert_allclose(found.x / problem.scale[:, None], expected / problem.scale[:, None], atol=1e-9)
    assert found.after <= 1e-12 < found.before and not start.any()
    assert_allclose(solve(Cosine(), np.array([[0.0, 0.5, 1.0]]), method).x, 0.7390851332151607)


def test_truncated_steps_are_those_of_the_textbook_methods():
    matrix, problem = system(50)
    start, b = np.ones((3, 50)), problem.constant[0]
    expected = gmres(np.eye(50) - matrix, b, start[0], rtol=0, restart=4, maxiter=1)[0]
    found = solve(problem, start, "gmres", 4)
    assert_allclose(found.x[0], expected)
    left = np.sqrt(np.mean(problem.residual(found.x) ** 2, axis=1))
    assert found.after == pytest.approx(np.max(left / (problem.scale + 1)))
    assert_allclose(
        solve(problem, start, "successive", 2).x[0], b + matrix @ (b + matrix @ start[0])
    )
    newton = solve(Cosine(), np.ones((1, 3)), "newton", 1).x
    assert_allclose(newton, 1 + (np.cos(1) - 1) / (1 + np.sin(1)))
    assert solve(problem, start, "anderson", 8).after < solve(problem, start, "successive", 8).after


def test_an_equation_without_a_solution_reports_its_residual():
    problem = Affine(np.ones((1, 5)), lambda x: x.copy())
    assert not solve(problem, np.zeros((1, 5)), "gmres").after < 1e-3


@pytest.mark.parametrize("sizes", [(), (3,), (90,), (600,), (2, 3, 4), (6, 6, 6, 6), (7, 9, 11)])
@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_kronecker_product(sizes, kind):
    rng = np.random.default_rng(0)
    factors = [rng.random((n, n)) for n in sizes]
    full = reduce(np.kron, factors, np.ones((1, 1)))
    operator = Kronecker([f if i % 2 else kind(f) for i, f in enumerate(factors)])
    x = rng.random((2, 30, len(full)))
    assert_allclose(operator(x), x @ full.T)
    assert_allclose(operator.T(x), x @ full)


def test_triangular_transition_between_other_factors():
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.random(shape) for shape in [(3, 3, 80), (4, 4, 20), (4, 4, 5), (5, 5, 1)])
    parts = a.reshape(3, 3, 4, 4, 5), b.reshape(4, 4, 4, 5), c, d[:, :, 0]
    full = np.einsum("aAbcd,bBcd,cCd,dD->abcdABCD", *parts).reshape(240, 240)
    other = rng.random((2, 2))
    operator, full = (
        Kronecker([other, Triangular([a, b, c, d]), other]),
        reduce(np.kron, [other, full, other]),
    )
    x = rng.random((3, 960))
    assert_allclose(operator(x), x @ full.T)
    assert_allclose(operator.T(x), x @ full)


@pytest.mark.parametrize("size", [1, 3, 8, 14])
def test_a_cycle_minimises_the_residual_over_its_krylov_space(size):
    rng = np.random.default_rng(0)
    matrix, r = rng.normal(size=(size, size)) / size, rng.normal(size=(3, size))
    steps = min(size, 3)
    found, left, _ = gmres_cycle(DenseProduct(matrix), r, steps, np.zeros(3))
    for row, correction, norm in zip(r, found, left, strict=True):
        space = np.array([row @ np.linalg.matrix_power(matrix, j) for j in range(steps)])
        best = np.linalg.lstsq((space - space @ matrix).T, row, rcond=None)[0] @ space
        assert_allclose(correction, best, atol=1e-10)
        assert norm == pytest.approx(np.linalg.norm(row - best + best @ matrix), abs=1e-10)


@pytest.mark.parametrize("discount", [0.9, 0.9999])
def test_cycles_in_single_precision_give_a_solution_in_double(discount):
    rng = np.random.default_rng(0)
    factors = [rng.dirichlet(np.full(n, 0.3), n) for n in (7, 9, 8)]
    operator, constant = Kronecker(factors), rng.normal(size=(2, 504))
    precisions = set()

    def product(x):
        precisions.add(x.dtype.name)
        return discount * operator(x)

    problem = Affine(constant, RoughProduct(product), operator.cost)
    exact = np.linalg.solve(np.eye(504) - discount * reduce(np.kron, factors), constant.T).T
    assert_allclose(solve(problem, 0 * constant, tol=1e-14).x, exact, rtol=1e-9, atol=1e-9)
    assert precisions == {"float32", "float64"}


def test_products_keep_single_precision():
    rng = np.random.default_rng(0)
    chain = Triangular([rng.random((3, 3, 20)), rng.random((20, 20, 1))])
    uniform = list(rng.random((5, 5, 5)))
    for factors in (uniform, [sparse.csr_array(rng.random((4, 4))), chain, rng.random((2, 2))]):
        operator = Kronecker(factors)
        x = rng.random((2, operator.size))
        rough = operator(x.astype(np.float32))
        assert rough.dtype == np.float32
        assert_allclose(rough, operator(x), rtol=1e-5)
