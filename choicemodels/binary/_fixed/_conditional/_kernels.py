"""Sums over all the histories that share a sufficient statistic, by recursion in logs."""

import math

import numpy as np

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._subroutine import LEAN
from choicemodels.numerics._types import FloatArray, IntArray

# A node of the dynamic recursion describes a set of histories: the log of their total weight, the
# means of the four statistics that multiply the gammas, and their covariance's triangle.
NODE = 1 + 4 + 10
LOG_WEIGHT, MEANS, TRIANGLE = 0, slice(1, 5), slice(5, NODE)


def static_work(lengths: IntArray, totals: IntArray, size: int) -> tuple[FloatArray, ...]:
    """Return work space for `static_conditional` on units with these lengths and two totals."""
    pairs = (totals + 2).prod(axis=0)
    entries = ((lengths + 1) * pairs).max()
    tables = np.empty(entries), np.empty(4 * entries), np.empty(2 * pairs.max() * (size + 1))
    return *tables, np.empty((4, size)), np.empty((4, size)), np.empty(4), np.empty(4)


@kernel(**LEAN)
def static_conditional(
    starts: IntArray,
    cell: IntArray,
    index: FloatArray,
    design: FloatArray,
    edges: IntArray,
    weights: FloatArray,
    values: FloatArray,
    scores: FloatArray,
    information: FloatArray,
    expected: FloatArray,
    all_rest: FloatArray,
    all_move: FloatArray,
    all_mass: FloatArray,
    step: FloatArray,
    before: FloatArray,
    logs: FloatArray,
    share: FloatArray,
) -> None:
    """Fill in each unit's likelihood given its two totals, and add up the information.

    ``index`` has the columns ``z1, z2, rho``, and ``edges`` splits ``design`` among them. A
    backward pass finds the weight of all the ways to reach the totals from each pair of counts.
    That makes the counts a Markov chain, and a forward pass finds the statistics' moments on it,
    and each row's ``expected`` cell. The arguments after that are from `static_work`.
    """
    size = design.shape[1]
    for i in range(len(starts) - 1):
        first = starts[i]
        length = starts[i + 1] - first
        n1 = n2 = 0
        observed = 0.0
        for row in range(first, first + length):
            y1, y2 = cell[row] >> 1, cell[row] & 1
            n1 += y1
            n2 += y2
            observed += y1 * index[row, 0] + y2 * index[row, 1] + y1 * y2 * index[row, 2]

        # `rest` is the log-weight of the ways on from the counts (a, b), and `move` their shares.
        rest = all_rest[: (length + 1) * (n1 + 2) * (n2 + 2)].reshape((length + 1, n1 + 2, n2 + 2))
        for k in range(rest.size):
            all_rest[k] = -np.inf
        pairs = (n1 + 1) * (n2 + 1)
        move = all_move[: length * pairs * 4].reshape((length, n1 + 1, n2 + 1, 4))
        rest[length, n1, n2] = 0.0
        for t in range(length - 1, -1, -1):
            z1, z2, rho = index[first + t, 0], index[first + t, 1], index[first + t, 2]
            for a in range(max(0, n1 - length + t), min(t, n1) + 1):
                for b in range(max(0, n2 - length + t), min(t, n2) + 1):
                    logs[0] = rest[t + 1, a, b]
                    logs[1] = rest[t + 1, a, b + 1] + z2
                    logs[2] = rest[t + 1, a + 1, b] + z1
                    logs[3] = rest[t + 1, a + 1, b + 1] + z1 + z2 + rho
                    top = max(logs[0], logs[1], logs[2], logs[3])
                    total = 0.0
                    for c in range(4):
                        share[c] = math.exp(logs[c] - top) if logs[c] > -np.inf else 0.0
                        total += share[c]
                    for c in range(4):
                        move[t, a, b, c] = share[c] / total
                    rest[t, a, b] = top + math.log(total)
        values[i] = observed - rest[0, 0, 0]

        # Statistics are measured from the observed ones, so their mean is minus the score. The
        # last entry of `mass` is a pair of counts' probability; the others, that times the means.
        mass = all_mass[: 2 * pairs * (size + 1)].reshape((2, n1 + 1, n2 + 1, size + 1))
        for k in range(mass.size):
            all_mass[k] = 0.0
        mass[0, 0, 0, size] = 1.0
        for t in range(length):
            row = first + t
            now = t % 2
            y = cell[row]
            for c in range(4):
                share[c] = 0.0
                change = ((c >> 1) - (y >> 1), (c & 1) - (y & 1), int(c == 3) - int(y == 3))
                for part in range(3):
                    for k in range(edges[part], edges[part + 1]):
                        step[c, k] = change[part] * design[row, k]
                        before[c, k] = 0.0
            for a in range(max(0, n1 - length + t), min(t, n1) + 1):
                for b in range(max(0, n2 - length + t), min(t, n2) + 1):
                    for c in range(4):
                        p = move[t, a, b, c]
                        if p > 0:
                            a2, b2 = a + (c >> 1), b + (c & 1)
                            flow = p * mass[now, a, b, size]
                            share[c] += flow
                            mass[1 - now, a2, b2, size] += flow
                            for k in range(size):
                                carried = p * mass[now, a, b, k]
                                before[c, k] += carried
                                mass[1 - now, a2, b2, k] += carried + flow * step[c, k]
                    for k in range(size + 1):
                        mass[now, a, b, k] = 0.0
            for c in range(4):
                expected[row, c] = share[c]
                if c != y:
                    for k in range(size):
                        factor = weights[i] * step[c, k]
                        for m in range(size):
                            information[k, m] += factor * (2 * before[c, m] + share[c] * step[c, m])
        for k in range(size):
            scores[i, k] = -mass[length % 2, n1, n2, k]
        for k in range(size):
            for m in range(size):
                information[k, m] -= weights[i] * scores[i, k] * scores[i, m]


@kernel(**LEAN)
def dynamic_conditional(
    groups: IntArray,
    initial: IntArray,
    counts: IntArray,
    endings: IntArray,
    coefficients: FloatArray,
    most: IntArray,
    table: FloatArray,
    work: FloatArray,
    nodes: FloatArray,
) -> None:
    """Fill in the node of the histories with each spell's counts, for each of its two ``endings``.

    ``counts`` are those of the four cells before the last period. The spells between two entries
    of ``groups`` have one initial cell and one row of ``coefficients``, rise in length, and have
    counts up to their row of ``most``. They share a ``table`` with a node for each set of counts
    and current cell, which is updated in place. ``work`` has room for eight nodes.
    """
    for group in range(len(groups) - 1):
        spell, stop = groups[group], groups[group + 1]
        lead = spell
        # The first row of the table for some counts is n1 * by_1 + n2 * by_2 + n3 * by_3.
        by_3 = 4
        by_2 = by_3 * (most[group, 3] + 1)
        by_1 = by_2 * (most[group, 2] + 1)
        t = 0
        while spell < stop:
            # Counts fall, so that an entry is replaced only after all that need it have read it.
            for n1 in range(min(t, most[group, 1]), -1, -1):
                for n2 in range(min(t - n1, most[group, 2]), -1, -1):
                    for n3 in range(min(t - n1 - n2, most[group, 3]), -1, -1):
                        n0 = t - n1 - n2 - n3
                        if n0 > most[group, 0]:
                            break
                        here = n1 * by_1 + n2 * by_2 + n3 * by_3
                        held = (n0, n1, n2, n3)
                        sources = (here, here - by_1, here - by_2, here - by_3)
                        for c in range(4):
                            # The parts: histories that reach the cell c from each cell s.
                            n_parts = 0
                            top = -np.inf
                            for s in range(4):
                                if held[s] == 0 and (t > 0 or s != initial[lead]):
                                    continue
                                for k in range(NODE):
                                    work[n_parts, k] = table[sources[s] + s, k] if t > 0 else 0.0
                                for k in range(4):
                                    if (c >> (1 - (k >> 1))) & (s >> (1 - (k & 1))) & 1:
                                        work[n_parts, 0] += coefficients[lead, k]
                                        work[n_parts, 1 + k] += 1.0
                                if work[n_parts, 0] > top:
                                    top = work[n_parts, 0]
                                n_parts += 1

                            # Their union has their weighted means, and by the law of total variance
                            # also the spread of those means.
                            union = 4 + c
                            total = 0.0
                            for j in range(n_parts):
                                work[j, 0] = math.exp(work[j, 0] - top)
                                total += work[j, 0]
                            for k in range(1, NODE):
                                work[union, k] = 0.0
                            work[union, 0] = top + math.log(total)
                            for j in range(n_parts):
                                work[j, 0] /= total
                                for k in range(1, NODE):
                                    work[union, k] += work[j, 0] * work[j, k]
                            for j in range(n_parts):
                                place = 5
                                for k in range(1, 5):
                                    gap = work[j, 0] * (work[j, k] - work[union, k])
                                    for m in range(1, k + 1):
                                        work[union, place] += gap * (work[j, m] - work[union, m])
                                        place += 1
                        for c in range(4):
                            for k in range(NODE):
                                table[here + c, k] = work[4 + c, k]
            # Read off the spells that have this length.
            while spell < stop:
                n1, n2, n3 = counts[spell, 1], counts[spell, 2], counts[spell, 3]
                if counts[spell, 0] + n1 + n2 + n3 != t:
                    break
                here = n1 * by_1 + n2 * by_2 + n3 * by_3
                for j in range(2):
                    for k in range(NODE):
                        nodes[j, spell, k] = table[here + endings[spell, j], k]
                spell += 1
            t += 1
