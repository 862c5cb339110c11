"""Warnings about the cases in which the dynamic model with fixed effects is slow or unreliable."""

import numpy as np
import pandas as pd
from scipy.linalg import pinvh
from scipy.special import chdtrc

from choicemodels.binary._fixed._conditional._dynamic import SPLIT_SPELLS, DynamicSample
from choicemodels.binary._model._base import BinaryModel
from choicemodels.binary._model._cells import BETAS, GAMMAS
from choicemodels.binary._model._histories import representatives
from choicemodels.core._covariance import identified_directions
from choicemodels.core._panel import Panel
from choicemodels.core._problem import Estimate, Problem
from choicemodels.core._warnings import IdentificationWarning, warn
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import FloatArray

# Steps of the recursion in one evaluation. Each takes about a microsecond. A fit makes about ten
# evaluations, or thirty if an estimate runs off to infinity.
_SLOW = 2e6
_TOO_SLOW = 3e7


def check_work(sample: DynamicSample) -> None:
    """Warn of spells that make the conditional likelihood slow, and refuse the slowest."""
    work = sample.spells.long_work
    if work <= _SLOW:
        return
    cost = (
        "The work for the conditional likelihood grows with the fourth power of a spell's length, "
        f"and with spells of up to {sample.histories.longest_spell} rows this fit would take "
        f"roughly {work * 1e-5:,.0f} to {work * 3e-5:,.0f} seconds. {SPLIT_SPELLS}"
    )
    if work > _TOO_SLOW:
        raise ValueError(cost)
    warn(cost, UserWarning)


def notice_period_effects(model: BinaryModel, X: pd.DataFrame, panel: Panel) -> None:
    """Warn of covariates that depend on the period alone."""
    period = pd.factorize(panel.unsort(panel.time))[0]
    row_of_period = representatives(period)[period]
    terms = [term for block in BETAS for term in model._terms(block)]
    common = []
    for name in dict.fromkeys(name for term in terms for name in model._source_columns(X, term)):
        codes = pd.factorize(X[name])[0]
        if codes.any() and (codes[row_of_period] == codes).all():
            common.append(name)
    if common:
        model._complain(
            f"The covariates {common} are the same for all units in a period. With lags and "
            "fixed effects, a change between the last two periods is weakly identified when it "
            "is small, so the intervals for such coefficients can be too narrow. Do not rely "
            "on them.",
            UserWarning,
        )


def notice_missing_rho(model: BinaryModel) -> None:
    """Warn that the panel is too short for rho."""
    model._complain(
        "rho is not identified, and is left out: with individual effects it needs 5 "
        "consecutive periods, which is 4 rows with their lags. Use a longer panel or "
        "fixed_effects='household'; rho_method=None silences this warning.",
        IdentificationWarning,
    )


def notice_flat_first_step(model: BinaryModel, first: Estimate, box: Box) -> None:
    """Warn if rho rests on parameters that the first step does not identify."""
    assert first.at is not None
    if first.at.finite() and identified_directions(first.at.curvature, box)[1].any():
        model._complain(
            "rho is estimated given parameters that the conditional likelihood does not "
            "identify, and its standard error treats them as known. Do not rely on it.",
            UserWarning,
        )


def notice_six_moment_bias(model: BinaryModel) -> None:
    """Warn of the bias of the paper's estimator."""
    model._complain(
        "The six-moment estimate of rho is biased downwards, badly so with fewer than some "
        "hundreds of thousands of couples, and its interval covers too rarely. Use it to "
        "replicate the paper, and rho_method='projected' otherwise.",
        UserWarning,
    )


def notice_zero_gammas(
    model: BinaryModel, problem: Problem, theta: FloatArray, cov: FloatArray
) -> None:
    """Warn if the gammas may all be zero, where the projected score has no derivative."""
    gammas = np.concatenate([problem.sample.where[block] for block in GAMMAS])
    held = ~problem.box.free[gammas]
    free = gammas[~held]
    errors = np.sqrt(np.abs(np.diag(cov)[free]))
    if held.all() or theta[gammas[held]].any() or not (errors > 0).all():
        return
    z = theta[free] / errors
    correlation = cov[np.ix_(free, free)] / np.outer(errors, errors)
    # Tied gammas make the correlation singular.
    inverse, df = pinvh(correlation, rtol=1e-12, return_rank=True)
    if chdtrc(df, z @ inverse @ z) > 1e-3:
        model._complain(
            "The gammas cannot be told from zero, and near zero the standard errors from the "
            "projected score can be several times too large. If the lags do not matter, hold "
            "the gammas at zero with fixed=, or use SchmidtStrauss.",
            UserWarning,
        )
