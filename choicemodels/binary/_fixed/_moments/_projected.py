"""The projected score: moment conditions that hold whatever the fixed effects are.

Over a common denominator, the probability of each history in a window is a polynomial in the
exponentials of the effects. Let ``C`` hold the coefficients (histories by powers), let ``q`` be the
histories' probabilities under a working distribution, and let ``P`` project on the columns of
``q^(-1/2) C``. Then

    psi = q^(-1/2) (I - P) q^(-1/2) dq/dtheta

is orthogonal to ``C``, so its mean is zero for any effects. This is the functional differencing of
Bonhomme (2012), and it is efficient for the window where the working distribution is right.

The rank of ``C`` falls wherever a gamma is zero or a covariate repeats its value, so no rank is
assumed: ``P`` is a ridge regression with penalty ``RIDGE**2`` on columns of length one. They are
not negative, which bounds the mean of ``psi``, given effects under which the histories have the
probabilities ``p``, by ``RIDGE / 2`` times the lengths of both ``q^(-1/2) p`` and
``q^(-1/2) dq/dtheta``.
"""

import numpy as np

from choicemodels.binary._fixed._moments._polynomials import window_algebra
from choicemodels.binary._fixed._moments._ridge import take_out_columns
from choicemodels.binary._fixed._sample import EffectKind
from choicemodels.binary._fixed._working import WorkingDistribution
from choicemodels.binary._model._cells import STATISTICS, add_lag_effects, cell_odds
from choicemodels.binary._model._histories import Histories
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

# Where rho is left out the exact moments do not involve it, but those that the ridge admits may.
# Asking them to hold at values across this range removes that.
_ANY_RHO = np.exp([-1.5, 0.8, 3.0])
_VALUES_AT_ONCE = 2**18


class ProjectedScore:
    """The projected scores of some windows of equal length, as a function of the parameters.

    Windows with the same covariates and initial cell have one *pattern*, and share a projection.

    Parameters
    ----------
    windows : Histories
        The windows.
    kind : EffectKind
        The kind of their effects.
    distribution : WorkingDistribution
        For indices that are centred in each window.
    rho_only : bool
        Whether to leave the scores of the other parameters at zero.
    """

    def __init__(
        self,
        windows: Histories,
        kind: EffectKind,
        distribution: WorkingDistribution,
        *,
        rho_only: bool,
    ) -> None:
        self.kind = kind
        self.distribution = distribution
        self.rho_only = rho_only
        self.length = int(windows.lengths[0])
        self.n_windows = len(windows)
        covariates = windows.covariates
        lacks_rho = covariates.n_outcomes == 2 and not covariates.x_rho.shape[1]
        self.rho_factors = _ANY_RHO if lacks_rho else np.ones(1)
        self.algebra = window_algebra(
            kind, covariates.n_outcomes, self.length, len(self.rho_factors)
        )
        self.grid = distribution.grid(9)
        # The statistics whose scores are wanted: by cell, and by period and history. `_own_means`
        # finds their means after each history's own lag, in a table that has them after every lag.
        algebra = self.algebra
        self._statistics = STATISTICS[algebra.cells].T[2 if rho_only else 0 :]
        self._observed = np.ascontiguousarray(self._statistics[:, algebra.paths.T])
        n_wanted = len(self._statistics)
        rows = algebra.steps // len(algebra.cells) * n_wanted + np.arange(n_wanted)[:, None, None]
        self._own_means = rows * len(algebra.paths) + algebra.numbers

        cells = windows.cell.reshape(-1, self.length)
        # Some extreme effects make these histories certain, so every moment is zero on them.
        stays = (cells == cells[:, :1]).all(axis=1) & np.isin(cells[:, 0], kind.certain_cells)
        moving = np.flatnonzero(~stays)
        pattern = windows.kinds(np.where(windows.follows, 0, windows.lag))[moving]
        self.moving = moving[np.argsort(pattern, kind="stable")]
        firsts = np.unique(np.sort(pattern), return_index=True)[1]
        self.pattern_starts = np.append(firsts, len(moving))
        self.windows = windows.take(self.moving)
        self.patterns = windows.take(self.moving[firsts])
        digits = np.searchsorted(self.algebra.cells, cells[self.moving])
        numbers = digits @ len(self.algebra.cells) ** np.arange(self.length)[::-1]
        self.path = self.algebra.place_of_path[numbers]

    def __call__(self, theta: FloatArray) -> FloatArray:
        """Return a row for each window, and a column for each parameter."""
        scores = np.zeros((self.n_windows, len(theta)))
        if len(self.moving):
            by_base, by_gamma = self.by_index(theta)
            scores[self.moving] = self.windows.by_parameter(by_base, by_gamma, len(theta))
        return scores

    def by_index(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the scores for each row's base and gammas, in the windows that move.

        Those of rho and the gammas, which are constant, stand in a window's first row.
        """
        patterns = self.patterns
        length = self.length
        cells = self.algebra.cells
        base = patterns.centre(patterns.covariates.base(theta), self.kind.loadings)
        base[:2] += self.distribution.mean[patterns.initial[patterns.owner]].T
        gamma = patterns.covariates.gamma(theta)
        initial = np.searchsorted(cells, patterns.initial)

        def chunk(first: int, stop: int) -> FloatArray:
            rows = slice(first * length, stop * length)
            index = np.repeat(base[:, rows, None], len(cells), axis=2)
            odds = cell_odds(add_lag_effects(index, gamma[:, rows, None], cells))[cells]
            odds = np.moveaxis(odds, 0, -1).reshape(-1, length, len(cells), len(cells))
            starts = self.pattern_starts[first : stop + 1]
            pattern = np.repeat(np.arange(stop - first), np.diff(starts))
            return self._project(
                initial[first:stop], odds, pattern, self.path[starts[0] : starts[-1]]
            )

        size = max(_VALUES_AT_ONCE // (len(self.algebra.paths) * (len(self.grid.prior) + 20)), 1)
        found = np.concatenate(map_chunks(chunk, len(patterns), size))
        by_base: FloatArray = np.zeros((3, len(found) * length))
        by_gamma = np.zeros((4, len(found) * length))
        by_base[2, ::length] = found[:, 0]
        if not self.rho_only:
            gammas, first_index, second_index = np.split(found[:, 1:], [4, 4 + length], axis=1)
            by_gamma[:, ::length] = gammas.T
            by_base[0] = first_index.ravel()
            by_base[1] = second_index.ravel()
            by_base = self.windows.centre(by_base, self.kind.loadings)
        return by_base, by_gamma

    def _project(
        self, initial: IntArray, odds: FloatArray, pattern: IntArray, path: IntArray
    ) -> FloatArray:
        """Return ``psi`` by window and target, given ``odds[pattern, t, lag, cell]``."""
        algebra = self.algebra
        # In the first period every lag stands for the initial cell.
        odds[:, 0] = odds[np.arange(len(odds)), 0, initial][:, None]
        roots, targets = self._working_scores(initial, odds)
        tilts = self.rho_factors[:, None] ** STATISTICS[algebra.cells, 2]
        copies = odds[:, None] * tilts[:, None, None]
        scales = copies.reshape(*copies.shape[:2], -1).take(algebra.steps, axis=2).prod(axis=2)
        regressors = (
            algebra.unvisited_denominators(copies),
            scales / roots[:, None],
            algebra.columns,
        )

        # The projector is symmetric. Where a pattern has few windows, as with continuous
        # covariates, it is quicker to project their histories' dummies than all the targets.
        rank = np.arange(len(pattern)) - np.searchsorted(pattern, pattern)
        if rank.max() + 1 < targets.shape[1]:
            dummies = np.zeros((len(odds), rank.max() + 1, len(algebra.paths)))
            dummies[pattern, rank, path] = 1.0
            take_out_columns(*regressors, dummies)
            residuals = (dummies @ targets.transpose(0, 2, 1))[pattern, rank]
        else:
            take_out_columns(*regressors, targets)
            residuals = targets[pattern, :, path]
        return residuals / roots[pattern, path, None]

    def _working_scores(self, initial: IntArray, odds: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the root of each history's probability ``q``, and derivatives of ``q`` over it.

        They are by rho and then, unless ``rho_only``, by the gammas and each period's two indices.
        """
        algebra = self.algebra
        n, length, n_cells, _ = odds.shape
        n_paths = len(algebra.paths)
        factors = self.grid.factors[algebra.cells]
        n_points = factors.shape[1]
        inverse = 1 / (odds.reshape(-1, n_cells) @ factors).reshape(n, length, n_cells, 1, n_points)
        p = odds[..., None] * factors
        p *= inverse

        # By history and point of the grid, in the order of the histories' numbers.
        joint = self.grid.prior * p[:, 0, 0]
        for t in range(1, length):
            joint = joint.reshape(n, -1, n_cells, 1, n_points) * p[:, t, None]
        joint = joint.reshape(n, n_paths, n_points)

        # The derivative by an index is a statistic less its mean, summed with these weights.
        means = (self._statistics @ p).reshape(n, -1, n_points)
        sums = (means @ joint.transpose(0, 2, 1)).reshape(n, -1)
        q = (joint @ np.ones(n_points)).take(algebra.numbers, axis=1)
        errors = q[:, None, None] * self._observed - sums.take(self._own_means, axis=1)
        roots = np.sqrt(q + 1e-280)
        errors *= 1 / roots[:, None, None]

        targets = np.empty((n, 1 if self.rho_only else 5 + 2 * length, n_paths))
        targets[:, 0] = errors[:, -1].sum(axis=1)
        if not self.rho_only:
            targets[:, 5:] = errors[:, :2].reshape(n, -1, n_paths)
            # A gamma's is that of its equation's index, in the periods after a one.
            for m in range(2):
                by_gamma = errors[:, :2, 0] * self._statistics[m, initial, None, None]
                for t in range(1, length):
                    by_gamma += errors[:, :2, t] * self._observed[m, t - 1]
                targets[:, 1 + m : 5 : 2] = by_gamma
        return roots, targets
