"""The moments of wage changes, given the workers' job histories.

Between two interviews ``dt`` apart, within a job or across a move, the log wage changes by

    z'mu dt + inside D + outside J + sigma_z (change in B) + sigma_u (change in noise),

where ``inside = (1 - gamma) sigma_bar`` and ``outside = gamma sigma_bar``. ``D`` is the surplus now
less the surplus then, whichever jobs they belong to. ``J`` is ``omega`` for each job that began in
between, plus ``(pi - pi[intercept]) dt``. The *coefficients* are ``mu``, ``inside``, ``outside``,
``sigma_z^2`` and ``sigma_u^2``.
"""

from dataclasses import dataclass

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._careers import Careers, lag
from choicemodels.tenure._lengths import Lengths
from choicemodels.tenure._passage import survivor_jet
from choicemodels.tenure._surplus import conditional_moments
from choicemodels.tenure._unseen import count_moments


def to_coefficients(theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the coefficients at ``mu, gamma, sigma_bar, sigma_z, sigma_u``, and their Jacobian."""
    gamma, bar, z, u = theta[-4:]
    jacobian = np.diag(np.r_[np.ones(len(theta) - 2), 2 * z, 2 * u])
    jacobian[-4:-2, -4:-2] = [[-bar, 1 - gamma], [bar, gamma]]
    return np.r_[theta[:-4], (1 - gamma) * bar, gamma * bar, z * z, u * u], jacobian


def history_moments(careers: Careers, indices: FloatArray, *, exact: bool) -> FloatArray:
    """Return moments by wage change, given each worker's ``log(omega)`` and ``pi``.

    The rows are: the mean of ``D``; that of ``J`` less its drift; the variances of ``D`` and ``J``;
    and the covariance of ``D`` with the one before, which is valid for ``careers.pairs``.
    """
    c, now = careers, careers.changes
    omega, pi = np.exp(indices[0])[c.panel.unit], indices[1][c.panel.unit]
    earlier = [np.where(c.stay, lag(c.tenure), np.nan)]
    if exact:
        earlier.append(np.where(c.stay, lag(earlier[0]), np.nan))
    mean, variance, *back = conditional_moments(
        c.tenure, np.array(earlier), omega, pi, c.length, c.completed
    )
    result = np.zeros((5, len(now)))
    result[0] = mean[now] - mean[now - 1]
    result[1] = (omega * c.move)[now]
    result[2] = np.maximum(variance[now] + variance[now - 1] - 2 * back[0][now], 0.0)
    if exact:
        result[4] = back[0][now] - back[1][now] - variance[now - 1] + back[0][now - 1]
        gaps = np.flatnonzero(c.gap[now] > 0)
        rows = now[gaps]
        unseen = count_moments(c.gap[rows], omega[rows], pi[rows])
        result[1, gaps] += omega[rows] * unseen[0]
        result[3, gaps] = omega[rows] ** 2 * unseen[1]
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
        elapsed, pairs = careers.elapsed[careers.changes], careers.pairs
        d = moments[:, 0]
        j = moments[:, 1] + excess[:, careers.panel.unit[careers.changes]] * elapsed
        level = np.vstack([drift.T * elapsed, d.mean(axis=0), j.mean(axis=0)])
        spread, overlap = np.zeros((3, len(elapsed))), np.zeros((3, len(pairs)))
        spread[::2], overlap[0] = moments[:, 2:4].mean(axis=0), moments[:, 4, pairs].mean(axis=0)
        if len(moments) > 1:
            d, j = d - level[-2], j - level[-1]
            spread += np.mean([d * d, 2 * d * j, j * j], axis=1)
            d0, j0, d1, j1 = d[:, pairs - 1], j[:, pairs - 1], d[:, pairs], j[:, pairs]
            overlap += np.mean([d0 * d1, d0 * j1 + j0 * d1, j0 * j1], axis=1)
        return cls(level, spread, overlap, elapsed, pairs)

    def moments(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the changes' means and variances, and the covariances of ``pairs``."""
        inside, outside, walk, noise = coefficients[-4:]
        squares = np.array([inside**2, inside * outside, outside**2])
        variance = squares @ self.spread + walk * self.elapsed + 2 * noise
        return coefficients[:-2] @ self.level, variance, squares @ self.overlap - noise


def mean_surplus_growth(lengths: Lengths, tenures: FloatArray) -> FloatArray:
    """Return the parts of ``E[X_t - omega | survival to t]`` due to drift and to selection.

    They are averaged over jobs and worker effects. A change of drift tilts paths by ``exp(pi X)``,
    so the part due to selection is the slope of the log survivor in ``pi``.
    """
    indices = np.array([lengths.log_omega, lengths.pi])
    (log_omega, pi), counts = np.unique(indices, axis=1, return_counts=True)
    selection, later = np.zeros(len(tenures)), np.flatnonzero(tenures)
    nodes, log_weights = lengths.effects
    for (a, b), weight in zip(nodes.T, np.exp(log_weights) / counts.sum(), strict=True):
        omega = np.exp(log_omega + a)
        for k in later:
            selection[k] += weight * counts @ survivor_jet(tenures[k], omega, pi + b)[2]
    return np.array([lengths.pi.mean() * tenures, selection])
