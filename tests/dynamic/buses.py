"""Rust's buses with any cost function, and a nested fixed point that shares no code with ours."""

import numpy as np
from scipy.special import logsumexp

from choicemodels import EMNPL
from choicemodels.dynamic import DynamicModel, Renewal

N_STATES = 90
PANEL = {"unit": "bus", "time": "month"}


def read(table, groups):
    data = table[table["group"].isin(groups) & (table["month"] > 0)]
    increments = data["increment"].value_counts(normalize=True).sort_index().to_numpy()
    return data[["bus", "month", "state"]], data["replace"], increments


def model(costs, increments, discount=0.9999):
    def features(s, a):
        return {"replace": -a, **{name: (a - 1) * x for name, x in costs(s["state"]).items()}}

    state = Renewal(N_STATES, 1, increments)
    return DynamicModel([0, 1], {"state": state}, features, discount=discount)


def fit(table, groups, costs, **options):
    X, y, increments = read(table, groups)
    return EMNPL(model(costs, increments), **PANEL, **options).fit(X, y)


def linear(x):
    return {"cost": x / 1000}


def log_probabilities(replace, upkeep, increments, discount):
    """Solve by Newton's method on the values relative to that of a new engine."""
    n = len(upkeep)
    rows = np.eye(n)
    keep = sum(p * rows[np.minimum(np.arange(n) + j, n - 1)] for j, p in enumerate(increments))
    moves = discount * (keep - keep[0])
    values = np.zeros(n)
    for _ in range(100):
        v = np.array([-upkeep + moves @ values, np.full(n, -replace)])
        surplus = logsumexp(v, axis=0)
        if np.abs(surplus - values).max() < 1e-12 * (1 + np.abs(values).max()):
            break
        values += np.linalg.solve(rows - np.exp(v[0] - surplus)[:, None] * moves, surplus - values)
    return v - surplus
