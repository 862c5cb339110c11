"""Life cycles: Keane and Wolpin's young men, long horizons and many permanent covariates."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from benchmarks._data import read
from benchmarks.specs import Benchmark
from choicemodels import EMNPL
from choicemodels.dynamic import Age, Deterministic, DynamicModel, LaggedAction, Permanent

ACTIONS = ["home", "school", "white", "blue", "military"]
INTERCEPTS = ACTIONS[1:]
DISCOUNT = 0.95


def career_features(s: Any, a: str) -> dict[str, Any]:
    """A logit version of the model of Keane and Wolpin (1997), without wages."""
    if a == "home":
        return {}
    terms = {a: 1.0, f"{a}_entry": s["last"] != a}
    if a == "school":
        years = s["schooling"]
        return terms | {"college": years >= 12, "graduate": years >= 16, "age": s["age"] - 16}
    terms[f"{a}_schooling"] = s["schooling"] - 10
    if a == "military":
        return terms
    own = s[f"exp_{a}"]
    other = s["exp_blue" if a == "white" else "exp_white"]
    return terms | {f"{a}_own": own, f"{a}_own_2": own**2 / 10, f"{a}_other": other}


def _rises(column: str, action: Any, s: Any, a: Any) -> Any:
    return s[column] + (a == action)


def _available(s: Any, a: str) -> Any:
    return (a != "school") | (s["schooling"] < 20)


def careers() -> DynamicModel:
    """The model with its 20 parameters."""
    states = {
        "age": Age(16, 65),
        "schooling": Deterministic(range(7, 21), partial(_rises, "schooling", "school")),
        "exp_white": Deterministic(range(11), partial(_rises, "exp_white", "white")),
        "exp_blue": Deterministic(range(11), partial(_rises, "exp_blue", "blue")),
        "last": LaggedAction(),
    }
    return DynamicModel(ACTIONS, states, career_features, available=_available, discount=DISCOUNT)


def _young_men() -> tuple[pd.DataFrame, pd.Series]:
    data = read("keane_wolpin")
    return data.drop(columns=["choice", "wage"]), data["choice"]


def _ours(scale: float, n_types: int = 1) -> Any:
    X, y = _young_men()
    model = careers()
    common = [name for name in model.parameter_names if name not in INTERCEPTS]
    options = {"n_types": n_types, "common": common, "random_state": 0}
    return lambda: EMNPL(model, unit="person", time="age", **options).fit(X, y)


class PlainCareers:
    """Vectorised backward induction on the whole grid, with the gradient by one forward pass.

    Arrays have the shape (actions, last action, points), and each move is an index.
    """

    def __init__(self, X: pd.DataFrame, y: pd.Series) -> None:
        self.names = list(careers().parameter_names)
        shape = (14, 11, 11)
        grid = np.indices(shape).reshape(3, -1)
        n = grid.shape[1]
        steps = {"school": [1, 0, 0], "white": [0, 1, 0], "blue": [0, 0, 1]}
        moved = [grid + np.array(steps.get(a, [0, 0, 0]))[:, None] for a in ACTIONS]
        points = [np.ravel_multi_index(tuple(m), shape, mode="clip") for m in moved]
        self.following = np.array(points) + n * np.arange(5)[:, None]
        columns = dict(zip(["schooling", "exp_white", "exp_blue"], np.tile(grid, 5), strict=True))
        columns["schooling"] = columns["schooling"] + 7
        columns |= {"last": np.repeat(ACTIONS, n), "age": 16}
        features = np.zeros((5, 5 * n, 20))
        for a, action in enumerate(ACTIONS):
            for name, values in career_features(columns, action).items():
                features[a, :, self.names.index(name)] = values
        self.features = features.reshape(-1, 20)
        self.closed = np.zeros((5, 5, n))
        self.closed[1, :, grid[0] == 13] = -np.inf
        seen = (X["schooling"] - 7, X["exp_white"], X["exp_blue"])
        self.counts = np.zeros((X["age"].max() - 15, 5, 5, n))
        labels = pd.Index(ACTIONS)
        where = (X["age"] - 16, labels.get_indexer(y), labels.get_indexer(X["last"]))
        np.add.at(self.counts, (*where, np.ravel_multi_index(seen, shape, mode="clip")), 1.0)

    def loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log-likelihood, and its gradient."""
        age = self.names.index("age")
        flow = (self.features @ theta).reshape(self.closed.shape) + self.closed
        values = np.zeros(flow[0].size)
        p = np.empty((50, *flow.shape))
        total = 0.0
        for t in range(49, -1, -1):
            later = DISCOUNT * values[self.following]
            later[1] += theta[age] * t
            v = flow + later[:, None]
            top = v.max(axis=0)
            np.exp(v - top, out=p[t])
            sums = p[t].sum(axis=0)
            p[t] /= sums
            surplus = top + np.log(sums)
            values = surplus.ravel()
            if t < len(self.counts):
                seen = self.counts[t] > 0
                total += self.counts[t][seen] @ (v - surplus)[seen]
        mass = np.zeros(flow.shape[1:])
        weights = np.zeros(flow.shape)
        by_age = 0.0
        for t in range(50):
            if t < len(self.counts):
                on_values = self.counts[t] + p[t] * (mass - self.counts[t].sum(axis=0))
            else:
                on_values = p[t] * mass
            weights += on_values
            chosen = on_values.sum(axis=1)
            by_age += t * chosen[1].sum()
            moved = np.bincount(self.following.ravel(), chosen.ravel(), mass.size)
            mass = DISCOUNT * moved.reshape(mass.shape)
        gradient = weights.ravel() @ self.features
        gradient[age] = by_age
        return -total, -gradient

    def fit(self) -> pd.DataFrame:
        """Maximise by BFGS, and take the Hessian from differences of the gradient."""
        found = minimize(self.loss, np.zeros(20), jac=True, method="BFGS", options={"gtol": 1e-3})
        slopes = [(self.loss(found.x + step)[1] - found.jac) / 1e-6 for step in 1e-6 * np.eye(20)]
        errors = np.sqrt(np.diag(np.linalg.inv(slopes)))
        return pd.DataFrame({"estimate": found.x, "std_error": errors}, self.names)


def _plain(scale: float) -> Any:
    X, y = _young_men()
    return lambda: PlainCareers(X, y).fit()


def _work_features(s: Any, a: int) -> dict[str, Any]:
    terms = {"work": 1.0, "ability": s["ability"], "habit": s["last"], "exp": s["exp"]}
    return terms if a == 1 else {}


def _workers(n: int, horizon: int, n_abilities: int) -> Any:
    states = {
        "age": Age(1, horizon),
        "ability": Permanent(),
        "exp": Deterministic(range(5), partial(_rises, "exp", 1)),
        "last": LaggedAction(),
    }
    model = DynamicModel([0, 1], states, _work_features, discount=0.9)
    truth = {"work": -1.5, "ability": 0.5, "habit": 1.0, "exp": 0.1}
    ability = np.resize(np.random.default_rng(0).normal(size=n_abilities), n)
    first = pd.DataFrame({"id": range(n), "age": 1, "ability": ability, "exp": 0, "last": 0})
    world = EMNPL.from_params(truth, model, unit="id", time="age")
    X, y = world.simulate(first, n_periods=5, random_state=0)
    return lambda: EMNPL(model, unit="id", time="age").fit(X, y)


BENCHMARKS = [
    Benchmark(
        "keane-wolpin",
        "Keane and Wolpin's careers: 20 parameters, 50 ages, with standard errors",
        _ours,
        megabytes=1000,
        baseline=_plain,
        baseline_name="NumPy backward induction, adjoint gradient, BFGS and Hessian; no checks",
        speedup=5,
        agree=lambda ours, theirs: float((ours.params_ - theirs["estimate"]).abs().max()),
        scalable=False,
    ),
    Benchmark(
        "keane-wolpin-types",
        "The same with two types",
        partial(_ours, n_types=2),
        seconds=10,
        megabytes=1000,
        scalable=False,
    ),
    Benchmark(
        "life-cycle-permanent",
        "100,000 workers, each with a permanent covariate of their own, over 10 ages",
        lambda scale: _workers(int(100_000 * scale), 10, int(100_000 * scale)),
    ),
    Benchmark(
        "life-cycle-horizon",
        "5,000 workers with 200 abilities, over 500 ages",
        lambda scale: _workers(5000, max(5, int(500 * scale)), 200),
    ),
]
