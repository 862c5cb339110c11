"""A shortcut for exact times with no couple hazard, frailty or time-varying covariate.

The likelihood is then that of two Weibull regressions, whose derivatives are matrix products.
"""

from collections.abc import Sequence

import numpy as np

from choicemodels.duration._bmph_cells import Cells
from choicemodels.duration._bmph_hazards import Hazard
from choicemodels.numerics._optimize import Derivatives
from choicemodels.numerics._types import FloatArray

_BLOCK = 8192


class SeparateWeibulls:
    """Per spouse, ``l = d (log alpha + s - log t) - exp(s)`` with ``s = alpha log t + x'b``."""

    def __init__(self, hazards: Sequence[Hazard], cells: Cells) -> None:
        self.designs = [np.array([cells.stop[:, 2 * k], *h.x.T]) for k, h in enumerate(hazards)]
        self.events = [(cells.stop[:, j] > -np.inf).astype(float) for j in (1, 3)]

    @classmethod
    def detect(cls, hazards: Sequence[Hazard], cells: Cells) -> "SeparateWeibulls | None":
        """Return the shortcut if it applies. The caller has ruled out exact ties."""
        if len(hazards) > 2 or not all(h.n_alpha and not h.z.shape[2] for h in hazards):
            return None
        for k in range(2):
            until, stop = cells.stop[:, 2 * k], cells.stop[:, 2 * k + 1]
            if not ((until > -np.inf) & ((stop == until) | (stop == -np.inf))).all():
                return None
        return cls(hazards, cells)

    def derivatives(self, theta: FloatArray, weights: FloatArray) -> Derivatives:
        """Return the weighted log-likelihood, its gradient and minus its Hessian."""
        split = len(self.designs[0])
        blocks = (slice(0, split), slice(split, None))
        gradient, curvature = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))

        def spouse(k: int) -> float:
            own, design, ended = theta[blocks[k]], self.designs[k], weights * self.events[k]
            count, totals = ended.sum(), design @ ended
            value = count * np.log(own[0]) + totals @ own - totals[0]
            slope, bend = gradient[blocks[k]], curvature[blocks[k], blocks[k]]
            slope += totals
            slope[0], bend[0, 0] = slope[0] + count / own[0], count / own[0] ** 2
            for start in range(0, len(weights), _BLOCK):
                part = design[:, start : start + _BLOCK]
                hazard = weights[start : start + _BLOCK] * np.exp(np.minimum(own @ part, 200.0))
                value -= hazard.sum()
                slope -= part @ hazard
                bend += (part * hazard) @ part.T
            return float(value)

        return Derivatives(spouse(0) + spouse(1), gradient, curvature, exact=True)
