"""The means of the random effects, after Mundlak (1978) and Wooldridge (2005).

Beside the intercept, a unit's effect ``k`` has the mean

    initial_k1 y1_0 + initial_k2 y2_0 + sum over x of beta_k[mean(x)] mean(x),

where ``y_0`` are the lags in its first row, and the means are over its rows. So the effects may be
correlated with the covariates, and with where the unit began.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from choicemodels.binary._model._base import BinaryModel
from choicemodels.binary._model._cells import BETAS, outcomes_of
from choicemodels.binary._model._histories import Histories
from choicemodels.core._panel import Panel
from choicemodels.core._parameters import terms_by_block
from choicemodels.numerics._types import FloatArray, IntArray

INITIALS = ("initial_11", "initial_12", "initial_21", "initial_22")
# A column is collinear if the others leave less than this share of its length.
_COLLINEAR = 2e-6


def mean_names(model: BinaryModel, k: int) -> list[str]:
    """Return the coefficients on the unit means in equation ``k``, counted from zero."""
    return [f"{BETAS[k]}[mean({term})]" for term in model._layout.unit_means.get(BETAS[k], [])]


def initial_names(model: BinaryModel, k: int) -> list[str]:
    """Return the coefficients on the initial outcomes in equation ``k``."""
    return [name for name in INITIALS[2 * k : 2 * k + 2] if name in model._layout.initial_blocks]


def unit_design(
    model: BinaryModel, k: int, means: FloatArray, initial: IntArray
) -> tuple[FloatArray, list[str]]:
    """Return each unit's covariates of the mean of effect ``k``, and their coefficients."""
    names = initial_names(model, k)
    outcomes = outcomes_of(initial)
    began = [outcomes[INITIALS.index(name) % 2] for name in names]
    return np.column_stack([means, *began]), mean_names(model, k) + names


def unit_means(model: BinaryModel, X: pd.DataFrame, panel: Panel, k: int) -> FloatArray:
    """Return each unit's means of the covariates that enter effect ``k``."""
    design = model._design(X, model._layout.unit_means.get(BETAS[k], []))
    return np.add.reduceat(design[panel.order], panel.starts[:-1]) / np.diff(panel.starts)[:, None]


def learn_means(model: BinaryModel, histories: Histories) -> list[str]:
    """Record the means and initial outcomes that enter the effects; return those left out."""
    layout = model._layout
    covariates = histories.covariates
    n_lags = model._n_outcomes if model._has_lags else 0
    initial = outcomes_of(histories.initial[histories.owner])[:n_lags]
    lags = [covariates.x_gamma * lag[:, None] for lag in outcomes_of(histories.lag)[:n_lags]]
    layout.unit_means = {}
    layout.initial_blocks = []
    left_out = []
    for k, x in enumerate((covariates.x1, covariates.x2)[: model._n_outcomes]):
        varies = histories.varies(x)
        terms = [term for term, yes in zip(model._terms(BETAS[k]), varies, strict=True) if yes]
        means = histories.means(x[:, varies])[histories.owner]
        new = _adds_something(np.hstack([x, *lags]), np.column_stack([*initial, means]))
        initials = INITIALS[2 * k : 2 * k + n_lags]
        layout.initial_blocks += [n for n, yes in zip(initials, new, strict=False) if yes]
        layout.unit_means[BETAS[k]] = [t for t, yes in zip(terms, new[n_lags:], strict=True) if yes]
        candidates = [*initials, *(f"{BETAS[k]}[mean({term})]" for term in terms)]
        left_out += [name for name, yes in zip(candidates, new, strict=True) if not yes]
        for term in layout.unit_means[BETAS[k]]:
            if f"mean({term})" in model._terms(BETAS[k]):
                raise ValueError(
                    f"The column 'mean({term})' has the name of a unit mean that random effects "
                    "add. Rename it."
                )
    return left_out


def _adds_something(known: FloatArray, candidates: FloatArray) -> list[bool]:
    """Mark each candidate that the ``known`` columns and the earlier candidates do not span."""
    columns = np.hstack([known, candidates])
    columns /= np.maximum(np.sqrt((columns**2).sum(axis=0)), 1e-300)
    # The triangle of a QR has the columns' lengths and angles, in far fewer rows.
    residuals = np.asarray(np.linalg.qr(columns, mode="r"))
    marks = []
    for j in range(columns.shape[1]):
        length = float(np.linalg.norm(residuals[:, j]))
        marks.append(length > _COLLINEAR)
        if marks[-1]:
            direction = residuals[:, j] / length
            residuals -= np.outer(direction, direction @ residuals)
    return marks[known.shape[1] :]


def means_from_names(model: BinaryModel, names: Sequence[str]) -> None:
    """Move the terms ``mean(...)`` of a model made from values to the effects' means."""
    layout = model._layout
    listed = terms_by_block(names)
    for block in BETAS[: model._n_outcomes]:
        means = [t for t in listed.get(block, []) if t.startswith("mean(") and t.endswith(")")]
        layout.terms[block] = [term for term in model._terms(block) if term not in means]
        layout.unit_means[block] = [term.removeprefix("mean(")[:-1] for term in means]
    possible = INITIALS if model._n_outcomes == 2 else INITIALS[:1]
    layout.initial_blocks = [name for name in possible if name in names and model._has_lags]
