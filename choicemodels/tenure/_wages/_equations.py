"""The moments of wage changes, given the workers' job histories.

Between two interviews ``dt`` apart, within a job or across a move, the log wage changes by

    z'mu dt + inside D + outside J + sigma_z (change in B) + sigma_u (change in noise),

``D`` is the surplus now less the surplus then, whichever jobs they belong to. ``J`` is ``omega``
for each job that began in between, plus ``(pi - pi[intercept]) dt``. This is system (3) of Buhai
and Teulings (2013, web appendix), with the jobs that were not seen.
"""

from dataclasses import dataclass

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._jobs._lengths import Lengths
from choicemodels.tenure._process._endings import Handover
from choicemodels.tenure._process._moments import conditional_moments
from choicemodels.tenure._process._passage import survivor_jet
from choicemodels.tenure._process._unseen import count_moments
from choicemodels.tenure._wages._careers import Careers, lag
from choicemodels.tenure._wages._parameters import IN_MEAN, SCALARS

# The rows of `history_moments`.
MEAN_D, MEAN_J, VAR_D, COV_DJ, VAR_J, LAG_COV_D = range(6)


def history_moments(careers: Careers, indices: FloatArray, *, exact: bool) -> FloatArray:
    """Return moments by wage change, given each worker's ``log(omega)`` and ``pi``.

    The mean of ``J`` leaves out its drift. The covariance of ``D`` with the one before is valid
    for ``careers.pairs``.
    """
    c = careers
    now = c.changes
    before = now - 1
    omega = np.exp(indices[0])[c.panel.unit]
    pi = indices[1][c.panel.unit]
    earlier = [np.where(c.stay, lag(c.tenure), np.nan)]
    if exact:
        earlier.append(np.where(c.stay, lag(earlier[0]), np.nan))
    # back[0] is the covariance with the surplus one interview ago in this job, and back[1] two.
    mean, variance, *back = conditional_moments(c.tenure, np.array(earlier), omega, pi, c.ends)
    result = np.zeros((6, len(now)))
    result[MEAN_D] = mean[now] - mean[before]
    result[MEAN_J] = (omega * c.move)[now]
    result[VAR_D] = np.maximum(variance[now] + variance[before] - 2 * back[0][now], 0.0)
    if exact:
        result[LAG_COV_D] = back[0][now] - back[1][now] - variance[before] + back[0][before]
        count, count_variance, with_old_surplus = _unseen_jobs(c, omega, pi)[:, now]
        result[MEAN_J] += omega[now] * count
        result[VAR_J] = omega[now] ** 2 * count_variance
        result[COV_DJ] = -omega[now] * with_old_surplus
    return result


def _unseen_jobs(careers: Careers, omega: FloatArray, pi: FloatArray) -> FloatArray:
    """Return the mean and the variance of the number of unseen jobs before each interview.

    A third row has its covariance with the old job's last surplus. That is zero where the old
    job's end is seen, since the gap then says all that there is to know.
    """
    result = np.zeros((3, len(omega)))
    rows = np.flatnonzero(careers.gap > 0)
    result[:2, rows] = count_moments(careers.gap[rows], omega[rows], pi[rows])
    rows = np.flatnonzero(careers.after_handover)
    old = careers.ends[rows - 1]
    handovers = Handover(old.reached[:, None], old.span[:, None])
    result[:, rows] = handovers.unseen_jobs(omega[rows, None], pi[rows, None])
    return result


@dataclass(frozen=True)
class Regressors:
    """All that the moments of the wage changes need besides the coefficients.

    Attributes
    ----------
    level : ndarray
        Rows that multiply ``mu``, ``inside`` and ``outside`` in the mean.
    spread, overlap : ndarray
        Rows that multiply ``inside^2``, ``inside outside`` and ``outside^2``: in the variance of
        each change, and in the covariance of each of ``pairs`` with the change before.
    """

    level: FloatArray
    spread: FloatArray
    overlap: FloatArray
    elapsed: FloatArray
    pairs: IntArray

    @classmethod
    def mix(
        cls, careers: Careers, drift: FloatArray, moments: FloatArray, excess: FloatArray
    ) -> "Regressors":
        """Average `history_moments` over equally likely worker effects, on the first axis.

        ``excess`` is ``pi - pi[intercept]`` by effect and worker; ``drift`` is ``z`` by change.
        """
        elapsed = careers.elapsed[careers.changes]
        pairs = careers.pairs
        d = moments[:, MEAN_D]
        j = moments[:, MEAN_J] + excess[:, careers.panel.unit[careers.changes]] * elapsed
        mean_d = d.mean(axis=0)
        mean_j = j.mean(axis=0)
        level = np.vstack([drift.T * elapsed, mean_d, mean_j])
        spread = moments[:, [VAR_D, COV_DJ, VAR_J]].mean(axis=0) * [[1], [2], [1]]
        overlap = np.zeros((3, len(pairs)))
        overlap[0] = moments[:, LAG_COV_D, pairs].mean(axis=0)
        if len(moments) > 1:
            # The means vary with the effects, which adds to the variances and covariances.
            d = d - mean_d
            j = j - mean_j
            spread += np.mean([d * d, 2 * d * j, j * j], axis=1)
            d0, j0 = d[:, pairs - 1], j[:, pairs - 1]
            d1, j1 = d[:, pairs], j[:, pairs]
            overlap += np.mean([d0 * d1, d0 * j1 + j0 * d1, j0 * j1], axis=1)
        return cls(level, spread, overlap, elapsed, pairs)

    def moments(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the changes' means and variances, and the covariances of ``pairs``."""
        inside, outside, walk, noise = coefficients[SCALARS]
        squares = np.array([inside**2, inside * outside, outside**2])
        variance = squares @ self.spread + walk * self.elapsed + 2 * noise
        return coefficients[IN_MEAN] @ self.level, variance, squares @ self.overlap - noise


def mean_surplus_growth(lengths: Lengths, tenures: FloatArray) -> FloatArray:
    """Return the parts of ``E[X_t - omega | survival to t]`` due to drift and to selection.

    They are averaged over jobs and worker effects. A change of drift tilts paths by ``exp(pi X)``,
    so the part due to selection is the slope of the log survivor in ``pi``.
    """
    indices = np.array([lengths.log_omega, lengths.pi])
    (log_omega, pi), counts = np.unique(indices, axis=1, return_counts=True)
    selection = np.zeros(len(tenures))
    weights = np.exp(lengths.rule.log_weights) / counts.sum()
    for (a, b), weight in zip(lengths.effects.T, weights, strict=True):
        omega = np.exp(log_omega + a)
        for k in np.flatnonzero(tenures):
            selection[k] += weight * counts @ survivor_jet(tenures[k], omega, pi + b)[2]
    return np.array([lengths.pi.mean() * tenures, selection])
