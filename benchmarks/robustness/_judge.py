"""Fit one awkward problem, and compare the result with the best that is known."""

import dis
import time
import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from benchmarks.specs import Attempt, Stress

SAME_MAXIMUM = 0.01


@dataclass(frozen=True)
class Verdict:
    """How a fit ended: "best", "below", "not converged", "refused" or "crashed"."""

    outcome: str
    shortfall: float = np.nan
    seconds: float = np.nan
    message: str = ""


def draw(stress: Stress, number: int) -> Attempt:
    """Return the stream's attempt with this number; it is the same in every run."""
    return stress.draw(np.random.default_rng([zlib.crc32(stress.name.encode()), number]))


def is_refusal(error: Exception) -> bool:
    """Return whether an error is the package's own message, and not one that escaped from it."""
    trace: Any = error.__traceback__
    while trace.tb_next is not None:
        trace = trace.tb_next
    ours = trace.tb_frame.f_globals["__name__"].startswith("choicemodels.")
    opcode = trace.tb_frame.f_code.co_code[trace.tb_lasti]
    return isinstance(error, ValueError) and ours and dis.opname[opcode] == "RAISE_VARARGS"


def best_known(attempt: Attempt, n_init: int) -> float:
    """Return the highest log-likelihood from many starts and from the independent solver."""
    many = clone(attempt.estimator).set_params(
        n_init=n_init, start=None, cov_type=None, checks=False, random_state=1
    )
    if getattr(many, "method", None) == "sem":
        many.set_params(method="mle")
    values = [] if attempt.independent is None else [attempt.independent()]
    many.fit(attempt.X, attempt.y, attempt.sample_weight)
    if not many._report.unbounded:
        values.append(many.loglik_)
    return max((value for value in values if np.isfinite(value)), default=-np.inf)


def judge(stress: Stress, number: int) -> Verdict:
    """Fit an attempt, and say how it ended."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        attempt = draw(stress, number)
        began = time.perf_counter()
        try:
            fit = clone(attempt.estimator).fit(attempt.X, attempt.y, attempt.sample_weight)
            seconds = time.perf_counter() - began
            shortfall = best_known(attempt, stress.n_init) - fit.loglik_
        except Exception as error:
            outcome = "refused" if is_refusal(error) else "crashed"
            return Verdict(outcome, message=f"{type(error).__name__}: {error}")
    if not fit.converged_:
        return Verdict("not converged", shortfall, seconds, " ".join(fit.summary().notes))
    return Verdict("below" if shortfall > SAME_MAXIMUM else "best", shortfall, seconds)
