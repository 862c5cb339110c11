"""Ways to sort alike players into categories, and the distribution of the counts.

When players fall into categories independently, the counts' distribution is a convolution of
multinomials. It is built one player at a time, from sums of positive terms.
"""

import math
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np

from choicemodels.numerics._types import FloatArray, IntArray


def n_ways(n_players: int, n_categories: int) -> int:
    """Return the number of vectors of counts."""
    return math.comb(n_players + n_categories - 1, n_players) if n_players >= 0 else 0


class Counts:
    """The vectors of counts of ``n`` players in ``k`` categories.

    They are ranked by the combinatorial number system, on the numbers of players beyond each
    category. A player in the first category does not change the rank, so the vectors for fewer
    players are the first ones of the same list.

    Attributes
    ----------
    members : ndarray of shape (n, size)
        Each player's category, in rising order.
    counts : ndarray of shape (size, k)
        The vectors.
    """

    def __init__(self, n: int, k: int) -> None:
        self.n = n
        self.k = k
        self.size = n_ways(n, k)
        below = [[n_ways(beyond - 1, k - i) for beyond in range(n + 1)] for i in range(k - 1)]
        self._below = np.array(below, dtype=np.int64).reshape(k - 1, n + 1)
        listed = list(combinations_with_replacement(range(k), n))
        members = np.array(listed, dtype=np.int64).reshape(self.size, n)
        counts = np.stack([(members == category).sum(axis=1) for category in range(k)], axis=1)
        order = np.argsort(self.rank(counts))
        self.members = members[order].T
        self.counts = counts[order]

    def rank(self, counts: IntArray) -> IntArray:
        """Return the positions of vectors, which are on the last axis."""
        beyond = np.cumsum(counts[..., :0:-1], axis=-1)[..., ::-1]
        return np.asarray(self._below[np.arange(self.k - 1), beyond].sum(axis=-1))

    @cached_property
    def joined(self) -> IntArray:
        """The rank of each vector of ``n - 1`` players once one more joins each category."""
        fewer = self.counts[: n_ways(self.n - 1, self.k)]
        return self.rank(fewer + np.eye(self.k, dtype=np.int64)[:, None])

    def distribution(self, chances: FloatArray, seats: IntArray) -> FloatArray:
        """Return the probabilities of the counts of up to ``n`` players: (points, counts, cases).

        ``chances`` has the shape (k, points, states), and gives the categories' probabilities for
        a player in each state. ``seats`` has each player's state in each case: (players, cases).
        """
        shape = (n_ways(len(seats), self.k), chances.shape[1], seats.shape[1])
        mass = np.zeros(shape)
        mass[0] = 1.0
        moved = np.empty((self.k - 1, *shape))
        for placed, seat in enumerate(seats):
            n = n_ways(placed, self.k)
            own = chances[:, :, seat]
            np.multiply(mass[:n], own[1:, None], out=moved[:, :n])
            mass[:n] *= own[0]
            if self.k == 2:
                mass[1 : n + 1] += moved[0, :n]
            else:
                for category in range(1, self.k):
                    mass[self.joined[category, :n]] += moved[category - 1, :n]
        return np.ascontiguousarray(mass.swapaxes(0, 1))


@lru_cache(maxsize=8)
def counts_of(n: int, k: int) -> Counts:
    """Return the `Counts`, which every space of one game shares."""
    return Counts(n, k)
