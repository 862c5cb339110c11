"""The edge of the model at which a smooth couple hazard is zero."""

import numpy as np

from choicemodels.duration._bmph._baselines import Piecewise
from choicemodels.duration._bmph._hazards import COUPLE, NO_HAZARD
from choicemodels.duration._bmph._likelihood import Likelihood
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Maximum
from choicemodels.numerics._types import BoolArray, FloatArray

# A couple hazard with this much information on its level, about as many exits, is beyond doubt.
_CLEAR = 25.0


class CoupleHazard:
    """Switches the couple hazard off, by an intercept of `NO_HAZARD`.

    Attributes
    ----------
    level : ndarray of bool
        Its intercept. Nothing is marked if it cannot vanish: there is no couple hazard, the
        intercept is fixed or tied, or the baseline is piecewise and `Increments` takes over.
    idle : ndarray of bool
        The free parameters that have no effect while it is off.
    barred : bool
        Whether it must be off. If no two spells can have ended together, only second exits speak
        for it, and a free shape can make it a spike at the last of them, of unbounded likelihood.
    """

    def __init__(self, likelihood: Likelihood, box: Box, any_together: bool) -> None:
        model = likelihood.model
        self.level, self.idle = np.zeros((2, len(box.free)), bool)
        self.neutral = np.zeros(len(box.free))
        self.barred = False
        if len(model.hazards) <= COUPLE or isinstance(model.hazards[COUPLE].baseline, Piecewise):
            return
        block = model.blocks[COUPLE]
        own = np.zeros(len(box.free), bool)
        own[block] = True
        own[model.frailty_block][model.frailty.spread_of("joint")] = True
        alone = box.free & (box.pooled(1.0 * ~own) == 0)
        self.level[model.levels(COUPLE)] = True
        self.level &= alone & (box.pooled(np.ones(len(own))) == 1)
        if not self.level.any():
            return
        self.idle = alone & ~self.level
        if (shape := model.hazards[COUPLE].baseline.flat_shape) is not None:
            self.neutral[block.start] = shape
            self.barred = bool(self.idle[block.start]) and not any_together

    def is_off(self, theta: FloatArray) -> bool:
        """Return whether the couple hazard is zero."""
        return bool((theta[self.level] == NO_HAZARD).any())

    def held(self, theta: FloatArray) -> BoolArray:
        """Return the parameters that the optimiser must leave alone."""
        return (self.level | self.idle) & self.is_off(theta)

    def switch_off(self, theta: FloatArray) -> FloatArray:
        """Return the values without the couple hazard."""
        return np.where(self.level, NO_HAZARD, np.where(self.idle, self.neutral, theta))

    def prepare(self, theta: FloatArray) -> FloatArray:
        """Return a start in which the couple hazard is off if it has to be."""
        return self.switch_off(theta) if self.barred or self.is_off(theta) else theta

    def is_doubtful(self, found: Maximum) -> bool:
        """Return whether a fit with the couple hazard might be no better than one without."""
        if not self.level.any() or self.is_off(found.theta):
            return False
        return not (found.converged and np.diag(found.at.curvature)[self.level][0] > _CLEAR)

    def has_faded(self, likelihood: Likelihood, weights: FloatArray, found: Maximum) -> bool:
        """Return whether the couple hazard is tiny, and the likelihood no lower without it."""
        if not self.is_doubtful(found):
            return False
        gain = weights @ likelihood.log_likelihood(self.switch_off(found.theta)) - found.at.value
        return bool(-1e-8 < gain < 0.01)
