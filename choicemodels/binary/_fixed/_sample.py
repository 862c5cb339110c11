"""The kinds of fixed effects, and a panel that has them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from choicemodels.binary._model._cells import outcomes_of
from choicemodels.binary._model._histories import Evaluation, Histories, HistorySample
from choicemodels.core._design import gram
from choicemodels.core._panel import Panel
from choicemodels.numerics._types import FloatArray

NO_LIKELIHOOD = (
    "With lags, fixed effects and time-varying covariates together, no statistic is sufficient for "
    "the effects, so there is no conditional likelihood to score. The estimates come from moment "
    "conditions: test them with wald_test, or set features_1=() and features_2=()."
)


@dataclass(frozen=True, eq=False)
class EffectKind:
    """How a unit's fixed effects enter the two equations.

    Attributes
    ----------
    loadings : ndarray
        A column for each effect: what it adds to ``z1`` and ``z2``.
    root_basis : ndarray
        The matrices that a root of the effects' covariance is a combination of.
    window : int
        The fewest rows whose moment conditions involve every parameter.
    certain_cells : tuple of int
        The cells in which extreme effects can keep a unit for good.
    """

    loadings: FloatArray
    root_basis: FloatArray
    window: int
    certain_cells: tuple[int, ...]

    @property
    def n_effects(self) -> int:
        """The number of effects that a unit has."""
        return self.loadings.shape[1]


_LOWER_TRIANGLE = np.eye(4)[[0, 2, 3]].reshape(3, 2, 2)
INDIVIDUAL = EffectKind(np.eye(2), _LOWER_TRIANGLE, 4, (0, 1, 2, 3))
HOUSEHOLD = EffectKind(np.ones((2, 1)), np.ones((1, 2, 1)), 3, (0, 3))
ONE_OUTCOME = EffectKind(np.eye(2, 1), np.eye(2, 1)[None], 3, (0, 2))


class FixedEffectsSample(HistorySample):
    """A panel with fixed effects. Its subclasses have a likelihood."""

    def __init__(self, units: Histories, panel: Panel, effect_kind: EffectKind) -> None:
        super().__init__(units, panel)
        self.effect_kind = effect_kind

    def evaluate(self, theta: FloatArray, weights: FloatArray) -> Evaluation:
        raise ValueError(NO_LIKELIHOOD)

    def within(self, x: FloatArray) -> FloatArray:
        """Return covariates less their means in each history."""
        return x - self.histories.means(x)[self.histories.owner]

    def moments(self, weights: FloatArray) -> dict[str, FloatArray]:
        """Return second moments of what the effects leave of the covariates."""
        histories = self.histories
        x = histories.covariates
        w = self.by_kind(weights)[histories.owner]
        w = w / w.sum()
        base = block_diag(gram(self.within(x.x1), w), gram(self.within(x.x2), w))
        if x.has_kappa:
            # A household effect leaves the difference between the two equations' levels.
            levels = histories.means(np.hstack([-x.x1, x.x2, x.x_gamma]))
            base = np.pad(base, (0, x.x_gamma.shape[1])) + gram(levels, histories.sums(w))
        lagged = outcomes_of(histories.lag)[: x.n_outcomes]
        lags = gram(np.hstack([x.x_gamma * lag[:, None] for lag in lagged]), w)
        return {"base": base, "lags_1": lags, "lags_2": lags, "rho": gram(x.x_rho, w)}
