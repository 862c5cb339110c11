"""The wage parameters, and the coefficients in which the wage equations are simplest.

The parameters are ``mu, gamma, sigma_bar, sigma_z, sigma_u``. The *coefficients* are ``mu`` and

    inside = (1 - gamma) sigma_bar,    outside = gamma sigma_bar,
    walk = sigma_z^2,                  noise = sigma_u^2.

Both come last in ``theta``, so their positions count from the end.
"""

import numpy as np

from choicemodels.core import Parameter
from choicemodels.numerics._types import FloatArray

GAMMA, SIGMA_BAR, SIGMA_Z, SIGMA_U = range(-4, 0)
INSIDE, OUTSIDE, WALK, NOISE = range(-4, 0)

MU = slice(None, INSIDE)
SCALARS = slice(INSIDE, None)
LOADINGS = slice(INSIDE, WALK)
VARIANCES = slice(WALK, None)
IN_MEAN = slice(None, WALK)

SCALAR_PARAMETERS = (
    Parameter("gamma"),
    Parameter("sigma_bar", scale=0.1),
    Parameter("sigma_z", 0.0, closed=True, scale=0.1),
    Parameter("sigma_u", 0.0, closed=True, scale=0.1),
)

# A large change is 0.1 in a slope of the log wage, and 0.03 in one of its variances.
COEFFICIENT_METRIC = np.diag([1e2, 1e2, 1e3, 1e3])


def to_coefficients(theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the coefficients at the wage parameters, and their Jacobian."""
    gamma, sigma_bar, sigma_z, sigma_u = theta[SCALARS]
    scalars = [(1 - gamma) * sigma_bar, gamma * sigma_bar, sigma_z**2, sigma_u**2]
    jacobian = np.eye(len(theta))
    jacobian[LOADINGS, LOADINGS] = [[-sigma_bar, 1 - gamma], [sigma_bar, gamma]]
    jacobian[VARIANCES, VARIANCES] = np.diag([2 * sigma_z, 2 * sigma_u])
    return np.r_[theta[MU], scalars], jacobian
