"""Rosá and Wei's figures C2 and C3: the spread of the estimates over 40 simulated samples.

Each chain starts at random values, runs 100 iterations and averages the last 50. Run
``python -m benchmarks.replication.bargaining [--couples N] [--samples R] [--steps STEP ...]``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from choicemodels import HDPRetirementSEM
from choicemodels.datasets import make_bargaining_couples

STEPS = ["moments", "augmented", "likelihood"]


def estimate(n, seed, m_step):
    X, y, truth = make_bargaining_couples(n, random_state=seed, return_params=True)
    rng = np.random.default_rng([seed, 1])
    start = {name: value + rng.uniform(-1, 1) for name, value in truth.items()}
    start |= {name: rng.uniform(0.7, 2) for name in ("alpha_1", "alpha_2")}
    start |= {"delta": rng.uniform(1, 2.5), "tau": rng.uniform(0, 2)}
    model = HDPRetirementSEM(
        features_1=["a_1", "b_1"],
        features_2=["a_2", "b_2"],
        m_step=m_step,
        start=start,
        max_iter=100,
        tol=0,
        cov_type=None,
        random_state=rng,
    )
    with warnings.catch_warnings():
        # The paper stops after 100 iterations whatever the Monte Carlo error.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(X, y).params_


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--couples", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    table = {("truth", ""): pd.Series(make_bargaining_couples(1, return_params=True)[2])}
    for step in options.steps:
        tasks = (delayed(estimate)(options.couples, seed, step) for seed in range(options.samples))
        estimates = pd.DataFrame(Parallel(options.jobs)(tasks))
        table |= {(step, "mean"): estimates.mean(), (step, "sd"): estimates.std()}
    print(pd.DataFrame(table).round(3).to_string())


if __name__ == "__main__":
    main()
