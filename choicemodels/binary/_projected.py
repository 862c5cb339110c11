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

from choicemodels.binary._effects import Effects, odds_of
from choicemodels.binary._histories import Histories
from choicemodels.binary._model import add_lag_effects
from choicemodels.binary._projection_kernels import coefficients, ridge_residuals, working_scores
from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray

# Where rho is left out the exact moments do not involve it, but those that the ridge admits may.
# Asking them to hold at values across this range removes that.
_ANY_RHO = np.exp([-1.5, 0.8, 3.0])


class ProjectedScore:
    """The projected scores of some windows of equal length, as a function of the parameters.

    Parameters
    ----------
    windows : Histories
        The windows.
    effects : Effects
        The working distribution, for indices that are centred in each window.
    rho_only : bool
        Whether to leave the scores of the other parameters at zero.
    """

    def __init__(self, windows: Histories, effects: Effects, *, rho_only: bool) -> None:
        self.effects, self.n_effects = effects, effects.root.shape[1]
        self.length, self.n_windows = int(windows.lengths[0]), len(windows)
        self.n_targets = 1 if rho_only else 5 + 2 * self.length
        self.tilts = np.ones(1) if windows.covariates.r.shape[1] else _ANY_RHO
        cells = windows.cell.reshape(-1, self.length)
        # Some extreme effects make these histories certain, so every moment is zero on them.
        stays = (cells == cells[:, :1]).all(axis=1)
        moving = np.flatnonzero(~(stays & ((cells[:, 0] % 3 == 0) | (self.n_effects == 2))))
        kind = windows.kinds(np.where(windows.follows, 0, windows.lag))[moving]
        self.moving = moving[np.argsort(kind, kind="stable")]
        firsts = np.unique(np.sort(kind), return_index=True)[1]
        self.groups = np.append(firsts, len(moving))
        self.windows, self.patterns = windows.take(self.moving), windows.take(self.moving[firsts])
        self.history = cells[self.moving] @ 4 ** np.arange(self.length)

    def __call__(self, theta: FloatArray) -> FloatArray:
        """Return a row for each window, and a column for each parameter."""
        patterns, length, n = self.patterns, self.length, len(self.moving)
        scores = np.zeros((self.n_windows, len(theta)))
        if n == 0:
            return scores
        base = patterns.centre(patterns.covariates.base(theta), self.n_effects)
        initial = patterns.initial
        base[:2] += self.effects.mean[initial[patterns.owner]].T
        gamma, grid = patterns.covariates.gamma(theta), self.effects.grid(9)[:2]

        def chunk(start: int, stop: int) -> FloatArray:
            rows = slice(start * length, stop * length)
            index = np.repeat(base[:, rows], 4, axis=1)
            lag = np.tile(np.arange(4), index.shape[1] // 4)
            odds = odds_of(add_lag_effects(index, np.repeat(gamma[:, rows], 4, axis=1), lag))
            table = self._project(initial[start:stop], odds.T.reshape(-1, length, 4, 4), *grid)
            groups = self.groups[start : stop + 1]
            pattern = np.repeat(np.arange(stop - start), np.diff(groups))
            return table[pattern, :, self.history[groups[0] : groups[-1]]]

        raw = np.concatenate(map_chunks(chunk, len(patterns), 128 if self.n_effects == 1 else 4))
        by_base: FloatArray = np.zeros((3, n * length))
        by_gamma = np.zeros((4, n * length))
        by_base[2, ::length] = raw[:, 0]
        if self.n_targets > 1:
            by_gamma[:, ::length] = raw[:, 1:5].T
            by_base[0], by_base[1] = raw[:, 5:-length].ravel(), raw[:, -length:].ravel()
            by_base = self.windows.centre(by_base, self.n_effects)
        scores[self.moving] = self.windows.chain(by_base, by_gamma)
        return scores

    def _project(
        self, initial: IntArray, odds: FloatArray, factors: FloatArray, prior: FloatArray
    ) -> FloatArray:
        """Return ``psi[window, target, history]``, laid out as in `working_scores`."""
        n, n_histories, degree = len(initial), 4**self.length, 4 * self.length - 3
        odds = np.ascontiguousarray(odds)
        p = odds[..., None] * factors / (odds @ factors)[..., None, :]
        stride = 1 if self.n_effects == 1 else degree + 1
        n_powers = degree * (stride + 1) + 1
        n_columns, roots = len(self.tilts) * n_powers, np.empty((n, n_histories))
        rows = np.zeros((n, n_columns + self.n_targets, n_histories))
        working_scores(initial, p, prior, roots, rows, n_columns)
        for j, tilt in enumerate(self.tilts):
            coefficients(initial, odds * [1, 1, 1, tilt], stride, roots, rows, j * n_powers)
        ridge_residuals(rows, n_columns)
        return rows[:, n_columns:] / roots[:, None]
