"""The moments of one job's surplus, for users."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from choicemodels.core._checks import check_number
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._process._endings import Ends
from choicemodels.tenure._process._moments import conditional_moments


class SurplusMoments(NamedTuple):
    """The conditional moments of one job's surplus at several tenures.

    Attributes
    ----------
    mean, variance : ndarray of shape (n_tenures,)
        At each tenure.
    covariance : ndarray of shape (n_tenures, n_tenures)
        Between each pair of tenures.
    """

    mean: FloatArray
    variance: FloatArray
    covariance: FloatArray


def surplus_moments(
    tenures: ArrayLike, *, omega: float, pi: float, length: float, completed: bool
) -> SurplusMoments:
    """Return the means, variances and covariances of a job's surplus, given its length.

    Parameters
    ----------
    tenures : array of shape (n_tenures,)
        Times since the job began, from 0 to ``length``, in any order.
    omega : float
        The surplus at the start, which is positive.
    pi : float
        Its drift. The moments of a completed job do not depend on it.
    length : float
        How long the job lasted, or has lasted so far.
    completed : bool
        Whether the job ended at ``length``, or is only known to have survived until then.

    Returns
    -------
    SurplusMoments
        A named tuple of ``mean``, ``variance`` and ``covariance``.
    """
    check_number("omega", omega, above=0)
    check_number("pi", pi)
    check_number("length", length, at_least=0)
    if completed not in (0, 1):
        raise ValueError(f"completed={completed!r} must be True or False.")
    if completed and length == 0:
        raise ValueError("A completed job must have a positive length.")
    times = np.atleast_1d(np.asarray(tenures, dtype=float))
    if times.ndim != 1 or not len(times) or not ((times >= 0) & (times <= length)).all():
        raise ValueError(f"tenures must be a list of times from 0 to the job's length, {length:g}.")
    ones = np.ones(len(times))
    ends = Ends.exact(length * ones, np.full(len(times), bool(completed)))
    earlier = np.where(times[:, None] <= times, times[:, None], np.nan)
    found = conditional_moments(times, earlier, omega * ones, pi * ones, ends, n_nodes=128)
    return SurplusMoments(found[0], found[1], np.where(np.isnan(earlier), found[2:].T, found[2:]))
