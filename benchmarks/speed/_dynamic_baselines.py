"""Plain NumPy and SciPy versions of the dynamic estimators, as one would first write them."""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import expit, log_expit, logsumexp, softmax
from sklearn.cluster import KMeans


def bus_matrices(increments, n=90):
    """Return the transitions after keeping and after replacing."""
    keep = sum(p * np.eye(n)[np.minimum(np.arange(n) + j, n - 1)] for j, p in enumerate(increments))
    return np.array([keep, keep[[0] * n]])


def nested_fixed_point(state, action, increments, beta=0.9999, n=90):
    """Rust's algorithm: BFGS outside; 20 contractions and then Newton-Kantorovich steps inside."""
    moves, features = bus_matrices(increments, n), np.zeros((2, n, 2))
    features[1, :, 0], features[0, :, 1] = -1.0, -0.001 * np.arange(n)

    def rows(theta):
        u, values = features @ theta, np.zeros(n)
        for _ in range(20):
            values = logsumexp(u + beta * moves @ values, axis=0)
        for _ in range(50):
            v = u + beta * moves @ values
            surplus = logsumexp(v, axis=0)
            p = np.exp(v - surplus)
            matrix = np.eye(n) - beta * np.einsum("ax,axy->xy", p, moves)
            if np.abs(surplus - values).max() < 1e-10:
                break
            values = values + np.linalg.solve(matrix, surplus - values)
        slopes = np.linalg.solve(matrix, np.einsum("ax,axk->xk", p, features))
        z = features + beta * moves @ slopes
        scores = z - np.einsum("ax,axk->xk", p, z)
        return (v - surplus)[action, state], scores[action, state]

    def objective(theta):
        values, scores = rows(theta)
        return -values.sum(), -scores.sum(axis=0)

    theta = minimize(objective, np.zeros(2), jac=True, method="BFGS").x
    scores = rows(theta)[1]
    return theta, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))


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
