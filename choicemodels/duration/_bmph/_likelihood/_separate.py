"""A shortcut for exact times with no couple hazard, frailty, spillover or varying covariate.

The likelihood is then that of two regressions, whose derivatives are matrix products. For each
spouse, with ``d`` the event code and ``B`` the baseline's integral from entry to the time ``t``,

    l = d (log baseline(t) + x'b) - B exp(x'b).
"""

import numpy as np

from choicemodels.duration._bmph._hazards import COUPLE, Hazard, MixedHazards
from choicemodels.duration._bmph._likelihood._segments import LOG_CAP
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import FloatArray

_BLOCK = 8192
_ONE_PIECE = np.zeros(1, int)


class _Regression:
    """One spouse's part. The baseline has one shape parameter, which comes first."""

    def __init__(self, hazard: Hazard, lower: FloatArray, upper: FloatArray) -> None:
        self.baseline = hazard.baseline
        low = np.zeros(1) if hazard.origin is None else hazard.origin
        high = hazard.clock(lower)
        self.rows = slice(None) if (low < high).all() else np.flatnonzero(low < high)
        with np.errstate(divide="ignore"):
            self.low = np.log(low if hazard.origin is None else low[self.rows])
        self.high = np.log(high[self.rows])
        # The first row is room for the derivative in the shape.
        self.design = np.vstack([self.high, hazard.x[self.rows].T])
        self.ended = np.isfinite(upper[self.rows])

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        shape, beta = theta[:1], theta[1:]
        weights = weights[self.rows]
        value = 0.0
        gradient = np.zeros(len(theta))
        curvature = np.zeros((len(theta), len(theta)))
        for start in range(0, len(weights), _BLOCK):
            block = slice(start, start + _BLOCK)
            low = self.low[block] if len(self.low) > 1 else self.low
            high = self.high[block]
            design = self.design[:, block].copy()
            index = beta @ design[1:]
            ended = weights[block] * self.ended[block]
            design[0], bend = self.baseline.rate_slopes(shape, high)
            value += ended @ (index + self.baseline.log_rate(shape, _ONE_PIECE, high))
            gradient += design @ ended
            curvature[0, 0] -= ended @ bend

            index += self.baseline.log_growth(shape, _ONE_PIECE, low, high)
            expected = weights[block] * np.exp(np.minimum(index, LOG_CAP))
            design[0], bend = self.baseline.growth_slopes(shape, low, high)
            value -= expected.sum()
            gradient -= design @ expected
            curvature += (design * expected) @ design.T
            curvature[0, 0] += expected @ bend
        return Derivatives(float(value), gradient, curvature, exact=True)


class SeparateHazards:
    """The two regressions, for calendar bounds without exact ties."""

    def __init__(self, model: MixedHazards, lower: FloatArray, upper: FloatArray) -> None:
        self.blocks = model.blocks
        self.spouses = [_Regression(model.hazards[k], lower[:, k], upper[:, k]) for k in range(2)]

    @staticmethod
    def applies(model: MixedHazards, lower: FloatArray, upper: FloatArray) -> bool:
        """Return whether the model and the data are simple enough."""
        if model.frailty.names or len(model.hazards) > COUPLE:
            return False
        if any(h.baseline.flat_shape is None or h.z.shape[2] or h.spillover for h in model.hazards):
            return False
        return bool(((lower == upper) | np.isinf(upper)).all())

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        """Return the weighted log-likelihood, its gradient and minus its Hessian."""
        value = 0.0
        gradient = np.zeros(len(theta))
        curvature = np.zeros((len(theta), len(theta)))
        for spouse, block in zip(self.spouses, self.blocks, strict=True):
            part = spouse.derivatives(theta[block], weights)
            value += part.value
            gradient[block] = part.gradient
            curvature[block, block] = part.curvature
        return Derivatives(value, gradient, curvature, exact=True)
