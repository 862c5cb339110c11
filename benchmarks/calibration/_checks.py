"""How often the checks of fit warn under a true model, and under a wrong one."""

import warnings
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone

from benchmarks.specs import CheckStudy

HEAD = (
    "| Model | Units | True model: fits that warn | Wrong model: fits that warn | What is wrong |\n"
    "|---|---|---|---|---|"
)
REPLICATIONS = 200


def warns(estimator: Any, generate: Callable[[int, int], Any], n: int, seed: int) -> float:
    """Return whether a fit flags a check; NaN if the sample is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = clone(estimator).set_params(random_state=seed).fit(*generate(n, seed))
        except ValueError:
            return np.nan
    return float(fit.fit_checks_["flagged"].any())


def row(study: CheckStudy, replications: int, n_jobs: int) -> str:
    """Return the study's line of the table. The wrong model gets a tenth of the replications."""
    rng = np.random.default_rng(zlib.crc32(study.name.encode()))

    def count(generate: Callable[[int, int], Any], n: int, times: int) -> str:
        seeds = rng.integers(2**31, size=times).tolist()
        flags = Parallel(n_jobs)(delayed(warns)(study.estimator, generate, n, s) for s in seeds)
        return f"{np.nansum(flags):.0f} of {np.isfinite(flags).sum()}"

    cells = [
        f"`{study.name}`",
        "; ".join(f"{n:,}" for n in study.sizes),
        "; ".join(count(study.true, n, replications) for n in study.sizes),
        "; ".join(count(study.wrong, n, max(replications // 10, 5)) for n in study.sizes),
        study.fault,
    ]
    return f"| {' | '.join(cells)} |"
