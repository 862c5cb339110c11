"""The same series model, with abilities relabelled so that they lie among the incomes.

A tax moves abilities off the range on which the series' polynomials are orthogonal, where a high
degree loses all its digits. Dividing every net-of-tax rate by a typical one brings them back, and
changes no parameter but the shape, whose polynomial is translated.
"""

from dataclasses import replace

import numpy as np

from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink._fit._climb import GeneralProblem
from choicemodels.piecewise._kink._fit._general import GeneralSample
from choicemodels.piecewise._kink._model._ability import SeriesLaw


class Centring:
    """The centred ``problem``, and the maps to and from its parameters.

    They change nothing for a log-normal law, or if part of the shape is held, given or tied.
    """

    def __init__(self, problem: GeneralProblem, given: FloatArray | None = None) -> None:
        sample = problem.sample
        box = problem.box if given is None else problem.box.holding(~np.isnan(given))
        self.problem = problem
        self._law = None
        self._elasticity = problem.positions["elasticity"]
        self._shape = problem.positions.block("shape")
        self._log_net = float(np.mean(sample.log_net_range))
        moves_alone = box.free & (box.pooled(np.ones(len(box.free))) == 1)
        if isinstance(sample.model.law, SeriesLaw) and moves_alone[self._shape].all():
            self._law = sample.model.law
            schedule = sample.reports.schedule.relative_to(np.exp(self._log_net))
            reports = replace(sample.reports, schedule=schedule)
            centred = GeneralSample(sample.model, sample.parameters, reports)
            self.problem = replace(problem, sample=centred)

    def _translated(self, theta: FloatArray, sign: int) -> FloatArray:
        theta = theta.copy()
        if self._law is not None:
            distance = sign * theta[self._elasticity] * self._log_net
            theta[self._shape] = self._law.translation(distance) @ theta[self._shape]
        return theta

    def to_point(self, theta: FloatArray) -> FloatArray:
        """Return the centred problem's parameters."""
        return self._translated(theta, -1)

    def to_theta(self, point: FloatArray) -> FloatArray:
        """Return the model's own parameters."""
        return self._translated(point, 1)

    def jacobian(self, point: FloatArray) -> FloatArray:
        """Return the derivative of `to_theta`."""
        jacobian = np.eye(len(point))
        if self._law is not None:
            translation = self._law.translation(point[self._elasticity] * self._log_net)
            slope = self._law.slope(translation @ point[self._shape])
            jacobian[np.ix_(self._shape, self._shape)] = translation
            jacobian[self._shape, self._elasticity] = self._log_net * slope
        return jacobian
