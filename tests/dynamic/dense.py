"""A single agent's problem solved with dense matrices, sharing no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logsumexp

from choicemodels.dynamic import DynamicModel, LaggedAction, Markov, tauchen


class Dense:
    """Every state of a model on finite grids, with one full matrix for each action."""

    def __init__(self, model):
        self.model, self.actions = model, list(model.actions)
        grids = [
            self.actions if isinstance(state, LaggedAction) else list(state.grid)
            for state in model.states.values()
        ]
        self.states = pd.DataFrame(itertools.product(*grids), columns=list(model.states))
        self.moves = []
        for a, action in enumerate(self.actions):
            matrix = np.ones((1, 1))
            for state in model.states.values():
                if isinstance(state, LaggedAction):
                    factor = np.eye(len(self.actions))[[a] * len(self.actions)]
                else:
                    factor = state.transition
                    factor = factor[action] if isinstance(factor, dict) else factor
                matrix = np.kron(matrix, factor.toarray() if sparse.issparse(factor) else factor)
            self.moves.append(matrix)
        self.moves = np.array(self.moves)

    def utility(self, params):
        model, s = self.model, {name: column.to_numpy() for name, column in self.states.items()}
        u = np.zeros((len(self.actions), len(self.states)))
        for a, action in enumerate(self.actions):
            if model.utility is not None:
                u[a] = model.utility(s, action, params)
            for name, term in (model.features(s, action) if model.features else {}).items():
                u[a] += params[name] * term
            if model.available is not None:
                u[a] = np.where(model.available(s, action), u[a], -np.inf)
        return u

    def solve(self, params):
        """Return the values, the log choice probabilities and the stationary distribution."""
        u, beta, n = self.utility(params), self.model.discount, len(self.states)
        values = np.zeros(n)
        for _ in range(30):
            v = u + beta * self.moves @ values
            log_p = v - logsumexp(v, axis=0)
            chain = np.einsum("ax,axy->xy", np.exp(log_p), self.moves)
            step = np.linalg.solve(np.eye(n) - beta * chain, logsumexp(v, axis=0) - values)
            values = values + step
            if np.ptp(step) < 1e-12:
                break
        return values, log_p, np.linalg.solve(np.eye(n) - chain.T + 1, np.ones(n))

    def locate(self, X):
        index = pd.MultiIndex.from_frame(self.states)
        return index.get_indexer(pd.MultiIndex.from_frame(X[list(self.states)]))

    def by_type(self, params, X, y, n_types=1, stationary=False):
        """Return each unit's log joint probability of its choices and each type."""
        x, a = self.locate(X), pd.Index(self.actions).get_indexer(y)
        units, first = X["id"].to_numpy(), (X["t"] == X["t"].min()).to_numpy()
        joint = []
        for m in range(1, n_types + 1):
            own = {name.removeprefix(f"type_{m}:"): value for name, value in params.items()}
            _, log_p, mass = self.solve(own)
            rows = log_p[a, x] + (first * np.log(mass[x]) if stationary else 0)
            joint.append(np.bincount(units, rows) + np.log(own.get("share", 1.0)))
        return np.array(joint)

    def log_likelihood(self, *arguments, **options):
        return logsumexp(self.by_type(*arguments, **options), axis=0)


def _three_actions(s, a):
    if a == "rest":
        return {"comfort": s["wear"]}
    cost = {"work": {"pay": s["z"] + 1}, "train": {"fee": -1.0}}[a]
    return cost | {"switch": -1.0 * (s["last"] != a)}


def workshop(discount=0.9):
    """Three named actions, one not always available; a sparse chain that actions move."""
    up = sparse.csr_array([[0.3, 0.7, 0], [0, 0.4, 0.6], [0.1, 0, 0.9]])
    down = np.array([[0.9, 0.1, 0], [0.6, 0.4, 0], [0.2, 0.5, 0.3]])
    return DynamicModel(
        ["work", "rest", "train"],
        {
            "z": tauchen(0.7, 0.5, 4),
            "last": LaggedAction(),
            "wear": Markov([0, 1, 2], {"work": up, "rest": down, "train": np.full((3, 3), 1 / 3)}),
        },
        _three_actions,
        available=lambda s, a: (a != "work") | (s["wear"] < 2),
        discount=discount,
    )


def _curved(s, a, params):
    profit = params["scale"] * np.exp(params["elasticity"] * s["z"])
    return a * (profit - params["fixed"] - params["entry"] * (1 - s["last"]))


def curved(discount=0.9):
    """Utility that is not linear in the parameters."""
    states = {"z": tauchen(0.6, 0.7, 7), "last": LaggedAction()}
    return DynamicModel([0, 1], states, utility=_curved, discount=discount)


def _entry(s, a):
    return {"profit": a * s["z"], "fixed": -a, "entry": -a * (1 - s["last"])}


def entry(discount=0.95):
    states = {"z": tauchen(0.6, 1.0, 6), "last": LaggedAction()}
    return DynamicModel([0, 1], states, _entry, discount=discount)


WORKSHOP = {"pay": 1.0, "switch": 0.8, "comfort": 0.3, "fee": 0.5}
CURVED = {"scale": 1.5, "elasticity": 0.7, "fixed": 2.0, "entry": 1.5}
ENTRY = {"profit": 0.8, "fixed": 0.3, "entry": 2.0}
TWO_TYPES = {
    **{"type_1:profit": 1.2, "type_1:fixed": -0.4, "type_1:share": 0.65},
    **{"type_2:profit": 0.4, "type_2:fixed": 0.9, "type_2:share": 0.35},
    "entry": 1.5,
}
PANEL = {"unit": "id", "time": "t"}
MIXTURE = {**PANEL, "n_types": 2, "common": ["entry"], "random_state": 0}
