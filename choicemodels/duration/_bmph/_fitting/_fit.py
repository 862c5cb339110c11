"""From a problem and the values that the user gave to an estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from choicemodels.core import Problem
from choicemodels.core._likelihood import impossible_start
from choicemodels.core._problem import Estimate
from choicemodels.core._ties import share_values, tie_box
from choicemodels.duration._bmph._fitting._climb import Fitter
from choicemodels.duration._bmph._fitting._inference import describe
from choicemodels.duration._bmph._fitting._search import Search, default_start
from choicemodels.duration._bmph._hazards import COUPLE
from choicemodels.duration._bmph._likelihood import BMPHSample
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import BoolArray, FloatArray


@dataclass(frozen=True)
class Options:
    """The estimator's arguments for the search; a ``refit`` tries only the start that it gives."""

    refit: bool
    n_init: int
    max_iter: int
    tol: float
    rng: np.random.Generator
    n_jobs: int | None
    callback: Callable[[], object]


def fit(
    problem: Problem[BMPHSample], given: FloatArray, options: Options
) -> tuple[Estimate, pd.DataFrame]:
    """Return the best estimate, and the table of starts."""
    sample = problem.sample
    unfollowed = _unfollowed_spillovers(sample, problem.box)
    box = _with_least_shapes(sample, problem.box.holding(unfollowed))
    given = np.where(unfollowed, 0.0, given)
    given = np.where(box.free, np.maximum(given, box.lower), given)
    fitter = Fitter(
        sample.distinct,
        np.bincount(sample.copies, problem.weights).astype(float),
        box,
        any_together=len(sample.model.hazards) > COUPLE
        and bool(sample.durations.overlapping.any()),
        max_iter=options.max_iter,
        tol=options.tol,
        callback=options.callback,
    )

    def completed(values: FloatArray) -> FloatArray:
        return share_values(default_start(sample, problem.weights, values), box.leader)

    search = Search(fitter)
    unset = np.isnan(given) | ~box.free
    frailty = sample.model.frailty_block
    if not options.refit:
        yours = None if unset.all() else completed(given)
        default = completed(np.where(box.free, np.nan, given))
        search.run(yours, default, options.n_init, options.rng, options.n_jobs)
    elif box.free[frailty].any() and unset[frailty].all():
        # A refit without values for its frailty needs the simpler models, as a first fit does.
        search.run(None, completed(given))
    else:
        search.run(completed(given), None)
    if search.best.climb is None:
        raise impossible_start(problem, search.completed(completed(given)))

    climb, ranking = search.rank()
    estimate = describe(problem, fitter, climb)
    estimate.theta = np.where(box.free, estimate.theta, given)
    estimate.facts |= ranking.facts
    estimate.notes += ranking.notes
    if options.refit and fitter.couple_hazard.is_off(estimate.theta):
        # An intercept of -9999 must not count as a draw of a bootstrap.
        estimate.unidentified = fitter.couple_hazard.level | estimate.unidentified
    return estimate, ranking.table


def _unfollowed_spillovers(sample: BMPHSample, box: Box) -> BoolArray:
    """Mark each free spillover whose spell is never followed past the other's end."""
    followed = np.ones(len(box.free))
    likelihood = sample.working
    for k, place in enumerate(sample.model.spillovers):
        other_ended = np.isfinite(likelihood.upper[:, 1 - k])
        outlived = likelihood.followed_until(k) > likelihood.lower[:, 1 - k]
        followed[place] = (other_ended & outlived).any()
    return box.free & (box.pooled(followed) == 0)


def _with_least_shapes(sample: BMPHSample, box: Box) -> Box:
    """Give each shape a bound that it can reach, in place of one that it would creep towards."""
    lower = box.lower.copy()
    closed = box.closed.copy()
    for hazard, block in zip(sample.model.hazards, sample.model.blocks, strict=True):
        if hazard.baseline.least_shape is not None and box.free[block.start]:
            lower[block.start] = hazard.baseline.least_shape
            closed[block.start] = True
    return tie_box(replace(box, lower=lower, closed=closed), box.leader)
