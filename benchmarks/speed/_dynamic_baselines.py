"""Plain NumPy and SciPy versions of the dynamic estimators."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import expit, log_expit, softmax
from sklearn.cluster import KMeans


def bus_matrices(increments, n=90):
    """Return the transitions after keeping and after replacing."""
    keep = sum(p * np.eye(n)[np.minimum(np.arange(n) + j, n - 1)] for j, p in enumerate(increments))
    return np.array([keep, keep[[0] * n]])


def bus_maximum(counts, costs, increments, beta=0.9999):
    """Rust's nested fixed point, for a matrix of the costs of keeping in each state.

    Inside, Newton steps from the last solution, on values relative to replacement. Outside, BFGS
    with analytic gradients on orthogonalised features. ``counts`` has the keeps and the
    replacements by state. Returns the estimates, their outer-product errors and the likelihood.
    """
    n = len(costs)
    keep = bus_matrices(increments, n)[0]
    moves = beta * (keep - keep[0])
    features = np.column_stack([np.ones(n), -costs])  # of keeping, less those of replacing
    visits = counts.sum(axis=0)
    values = np.zeros(n)
    identity = np.eye(n)

    def solve(theta):
        for _ in range(30):
            gap = features @ theta + moves @ values
            p = expit(gap)
            lu = lu_factor(identity - p[:, None] * moves, check_finite=False)
            residual = np.logaddexp(0, gap) - values
            if np.abs(residual).max() < 1e-10:
                break
            values[:] += lu_solve(lu, residual, check_finite=False)
        else:
            raise ArithmeticError("The inner iteration did not converge.")
        return gap, p, features + moves @ lu_solve(lu, p[:, None] * features, check_finite=False)

    def objective(theta):
        gap, p, slopes = solve(theta)
        loglik = counts[0] @ log_expit(gap) + counts[1] @ log_expit(-gap)
        return -loglik, (visits * p - counts[0]) @ slopes

    # Start at the mean rate of replacement, in coordinates whose information there is one.
    start = np.zeros(features.shape[1])
    start[0] = np.log(counts[0].sum() / counts[1].sum())
    _, p, slopes = solve(start)
    root = np.linalg.qr(slopes * np.sqrt(visits * p * (1 - p))[:, None], mode="r")
    change = np.linalg.inv(root)
    features = features @ change
    found = minimize(objective, root @ start, jac=True, method="BFGS")
    _, p, slopes = solve(found.x)
    products = (slopes.T * (counts[0] * (1 - p) ** 2 + counts[1] * p**2)) @ slopes
    errors = np.sqrt(np.diag(change @ np.linalg.pinv(products) @ change.T))
    return change @ found.x, errors, -found.fun


def nested_fixed_point(state, action, increments, n=90):
    """Fit Rust's linear cost function to rows of data."""
    counts = np.bincount(action * n + state, minlength=2 * n).reshape(2, n)
    return bus_maximum(counts, 0.001 * np.arange(n)[:, None], increments)


def _logit(z, offset, active, weights, theta):
    for _ in range(50):
        p = expit(z @ theta + offset)
        step = np.linalg.solve((z.T * (weights * p * (1 - p))) @ z, z.T @ (weights * (active - p)))
        theta = theta + step
        if np.abs(step).max() < 1e-6:
            break
    return theta


def em_npl(model, X, y, n_types=3, q=4, tol=1e-3):
    """Algorithm 1 of Chen, Kasahara and Shimotsu for `entry_exit`, with their stopping rule."""
    chains, beta = list(model.states.values())[:5], model.discount
    grids = [[0, 1], *(chain.grid for chain in chains)]
    mesh = dict(
        zip(
            ["a_prev", "w", "z1", "z2", "z3", "z4"], np.meshgrid(*grids, indexing="ij"), strict=True
        )
    )
    shape, n = mesh["w"].shape, mesh["w"].size
    phi = np.column_stack(
        [np.broadcast_to(f, shape).ravel() for f in model.features(mesh, 1).values()]
    )
    x = np.ravel_multi_index(
        [np.searchsorted(g, X[c]) for g, c in zip(grids, mesh, strict=True)], shape
    )
    active, firm = y.to_numpy(), X["firm"].to_numpy()

    def expect(values):
        values = values.reshape(shape)
        for axis, chain in enumerate(chains, 1):
            values = np.moveaxis(np.tensordot(chain.transition, values, (1, axis)), 0, axis)
        return np.tile(values.reshape(2, -1), 2)

    def index(p, w, steps):
        def product(values):
            after = expect(values)
            return values - beta * ((1 - p) * after[0] + p * after[1])

        operator = LinearOperator((n, n), product, dtype=float)
        flows = [*(p * phi.T), -p * np.log(p) - (1 - p) * np.log1p(-p)]
        for k, flow in enumerate(flows):
            w[k] = gmres(operator, flow, w[k], rtol=1e-8, **steps)[0]
        gaps = np.array([beta * np.diff(expect(row), axis=0)[0] for row in w])
        return phi + gaps[:-1].T, gaps[-1]

    rates = (np.bincount(firm, active) / np.bincount(firm))[:, None]
    labels = KMeans(n_types, n_init=1, random_state=0).fit_predict(rates)
    posterior = 0.98 * (labels == np.arange(n_types)[:, None]) + 0.02 / n_types
    theta = np.array([_logit(phi[x], 0, active, own[firm], np.zeros(7)) for own in posterior])
    v, w = theta @ phi.T, np.zeros((n_types, 8, n))
    for iteration in range(200):
        before, p = theta.copy(), np.clip(expit(v), 1e-15, 1 - 1e-15)
        by_type = np.array([np.bincount(firm, log_expit((2 * active - 1) * own[x])) for own in v])
        posterior = softmax(by_type + np.log(posterior.mean(axis=1))[:, None], axis=0)
        scores = []
        for m in range(n_types):
            z, offset = index(p[m], w[m], {"restart": q, "maxiter": 1} if iteration else {})
            theta[m] = _logit(z[x], offset[x], active, posterior[m, firm], theta[m])
            v[m] = z @ theta[m] + offset
            scores.append((z, active - expit(v[m, x])))
        if max(np.abs(theta - before).max(), np.abs(expit(v) - p).max()) < tol:
            break
    shares = posterior.mean(axis=1)
    columns = [
        posterior[m] * np.bincount(firm, r * f) for m, (z, r) in enumerate(scores) for f in z[x].T
    ]
    ratios = posterior / shares[:, None]
    stacked = np.vstack([columns, ratios[:-1] - ratios[-1]])
    errors = np.sqrt(np.diag(np.linalg.inv(stacked @ stacked.T)))
    return np.column_stack([theta, shares])[np.argsort(-shares)].ravel(), errors
