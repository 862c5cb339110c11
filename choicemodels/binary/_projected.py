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
probabilities ``p``, by ``RIDGE / 2`` times the lengths of ``q^(-1/2) p`` and ``q^(-1/2) dq/dtheta``.
"""

import numpy as np

from choicemodels.binary._effects import Effects, odds_of
from choicemodels.binary._histories import Histories
from choicemodels.binary._model import add_lag_effects
from choicemodels.binary._projection_kernels import project_windows
from choicemodels.numerics._jit import map_chunks
from choicemodels.numerics._types import FloatArray


def window_length(n_effects: int) -> int:
    """Return the fewest periods, after the initial one, that identify rho."""
    return 2 + n_effects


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
        raw = np.empty((n, self.n_targets))

        def chunk(start: int, stop: int) -> None:
            rows = slice(start * length, stop * length)
            index = np.repeat(base[:, rows], 4, axis=1)
            lag = np.tile(np.arange(4), index.shape[1] // 4)
            odds = odds_of(add_lag_effects(index, np.repeat(gamma[:, rows], 4, axis=1), lag))
            table = np.ascontiguousarray(odds.T).reshape(-1, length, 4, 4)
            where = (self.groups[start : stop + 1], initial[start:stop])
            project_windows(*where, table, self.history, *grid, self.n_effects == 1, raw)

        map_chunks(chunk, len(patterns), 1024 if self.n_effects == 1 else 16)
        by_base, by_gamma = np.zeros((3, n * length)), np.zeros((4, n * length))
        by_base[2, ::length] = raw[:, 0]
        if self.n_targets > 1:
            by_gamma[:, ::length] = raw[:, 1:5].T
            by_base[0], by_base[1] = raw[:, 5:-length].ravel(), raw[:, -length:].ravel()
            by_base = self.windows.centre(by_base, self.n_effects)
        scores[self.moving] = self.windows.chain(by_base, by_gamma)
        return scores
