"""Counting the moment conditions that are free of the fixed effects."""

from typing import NamedTuple

import numpy as np

from choicemodels.core._checks import check_memory, check_number, check_option
from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import IntArray

_PRIME = 2**31 - 1


class MomentCounts(NamedTuple):
    """The numbers of moment conditions: all, those that involve a parameter, and those rho."""

    total: int
    with_parameters: int
    with_rho: int


def count_moment_conditions(
    n_periods: int, fixed_effects: str = "individual", *, covariates: bool = False
) -> MomentCounts:
    """Count the moment conditions of the dynamic model that hold for any fixed effects.

    This is Table 9 of Honoré, Hu, Kyriazidou and Weidner (2022). A moment condition is a function
    of the history whose mean is zero whatever the effects. Rho can be identified only if some of
    them involve it.

    Parameters
    ----------
    n_periods : int
        The number of periods after the one that gives the initial condition. The work grows more
        than tenfold with each.
    fixed_effects : {"individual", "household"}, default="individual"
        Unrestricted effects, or effects that differ by a constant.
    covariates : bool, default=False
        Whether both equations have time-varying covariates.

    Returns
    -------
    total, with_parameters, with_rho : int
        A named tuple: the number of linearly independent conditions for one initial condition, how
        many of them depend on any parameter, and how many depend on rho.

    Notes
    -----
    The probabilities are rational functions, so they can be evaluated modulo a large prime, at
    random arguments. Ranks then need no tolerance.

    Examples
    --------
    >>> count_moment_conditions(3, "household")
    MomentCounts(total=45, with_parameters=42, with_rho=6)
    """
    check_number("n_periods", n_periods, at_least=1, below=32, integer=True)
    check_option("fixed_effects", fixed_effects, ("individual", "household"))
    check_option("covariates", covariates, (False, True))
    n_periods = int(n_periods)
    check_memory(8.0 * 16**n_periods, "Counting the moment conditions", "Use fewer periods.")
    n_histories = 4**n_periods
    rng = np.random.default_rng(0)
    basis = np.zeros((n_histories, n_histories), np.int64)
    pivots = np.zeros(n_histories, np.int64)
    # The exponentials of the effects, rho, kappa, the gammas, and each period's two indices.
    point = rng.integers(1, _PRIME, 8 + 2 * n_periods)
    point[8:] = point[8:] if covariates else 1
    # The span's rank as the effects vary, then rho too, and then every parameter.
    rank = 0
    ranks = []
    for n_varied in (2, 3, len(point) if covariates else 8):
        # A random point that adds nothing to the span shows, almost surely, that none would.
        misses = 0
        while misses < 2 and rank < n_histories:
            point[:n_varied] = rng.integers(1, _PRIME, n_varied)
            row = _history_probabilities(point.tolist(), n_periods, fixed_effects == "household")
            grew = _extend(basis, pivots, rank, row)
            rank += grew
            misses = 0 if grew else misses + 1
            if grew:
                basis[rank - 1] = row * pow(int(row[pivots[rank - 1]]), -1, _PRIME) % _PRIME
        ranks.append(rank)
    return MomentCounts(n_histories - ranks[0], ranks[2] - ranks[0], ranks[1] - ranks[0])


def _history_probabilities(point: list[int], n_periods: int, household: bool) -> IntArray:
    """Return the probability of each history that starts from two zeros, modulo the prime."""
    u, v, rho, kappa, g11, g12, g21, g22, *indices = point
    v = u * kappa if household else v
    result = np.array([[1, 0, 0, 0]])
    for t in range(n_periods):
        rows = []
        for y1, y2 in ((0, 0), (0, 1), (1, 0), (1, 1)):
            a = u * indices[2 * t] * g11**y1 * g12**y2
            b = v * indices[2 * t + 1] * g21**y1 * g22**y2
            odds = (1, b, a, a * b * rho)
            inverse = pow(sum(odds), -1, _PRIME)
            rows.append([weight * inverse % _PRIME for weight in odds])
        result = (result[:, :, None] * np.array(rows) % _PRIME).reshape(-1, 4)
        result = result[:1] if t == 0 else result
    return result.ravel()


@kernel(**LEAN)
def _extend(basis: IntArray, pivots: IntArray, rank: int, row: IntArray) -> int:
    """Reduce ``row`` by an echelon basis; if something is left, note its pivot and return one."""
    for i in range(rank):
        factor = _PRIME - row[pivots[i]]
        for h in range(pivots[i], len(row)):
            row[h] = (row[h] + factor * basis[i, h]) % _PRIME
    for h in range(len(row)):
        if row[h] != 0:
            pivots[rank] = h
            return 1
    return 0
