"""Sums over all the histories that share a sufficient statistic, by recursion in logs."""

import math

import numpy as np

from choicemodels.numerics._jit import kernel
from choicemodels.numerics._types import FloatArray, IntArray

# A node of the dynamic recursion describes a set of histories: the log of their total weight, the
# means of the five statistics that multiply the gammas and kappa, and their covariance's triangle.
NODE = 1 + 5 + 15
LOG_WEIGHT, MEANS, TRIANGLE = 0, slice(1, 6), slice(6, NODE)


@kernel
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
) -> None:
    """Fill in each unit's likelihood given its two totals, and add up the information.

    ``index`` has the columns ``z1, z2, rho``, and ``edges`` splits ``design`` among them. A
    backward pass finds the weight of all the ways to reach the totals from each pair of counts.
    That makes the counts a Markov chain, and a forward pass finds the statistics' moments on it,
    and each row's ``expected`` cell.
    """
    size = design.shape[1]
    step = np.empty((4, size))
    before = np.empty((4, size))
    logs = np.empty(4)
    share = np.empty(4)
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
        rest = np.empty((length + 1, n1 + 2, n2 + 2))
        for k in range(rest.size):
            rest.flat[k] = -np.inf
        move = np.empty((length, n1 + 1, n2 + 1, 4))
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
        mass = np.empty((2, n1 + 1, n2 + 1, size + 1))
        for k in range(mass.size):
            mass.flat[k] = 0.0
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


@kernel
def _merge(parts: FloatArray, count: int, merged: FloatArray, into: int) -> None:
    """Write the node of the union of the first ``count`` of ``parts``, which are overwritten."""
    top = -np.inf
    total = 0.0
    for j in range(count):
        top = max(top, parts[j, 0])
    for k in range(NODE):
        merged[into, k] = 0.0
    for j in range(count):
        parts[j, 0] = math.exp(parts[j, 0] - top)
        total += parts[j, 0]
    merged[into, 0] = top + math.log(total)
    for j in range(count):
        parts[j, 0] /= total
        for k in range(1, NODE):
            merged[into, k] += parts[j, 0] * parts[j, k]
    # The law of total variance adds the spread of the parts' means.
    for j in range(count):
        place = 6
        for k in range(1, 6):
            gap = parts[j, 0] * (parts[j, k] - merged[into, k])
            for m in range(1, k + 1):
                merged[into, place] += gap * (parts[j, m] - merged[into, m])
                place += 1


@kernel
def dynamic_conditional(
    groups: IntArray,
    initial: IntArray,
    counts: IntArray,
    last: IntArray,
    coefficients: FloatArray,
    household: bool,
    nodes: FloatArray,
) -> None:
    """Fill in the node of all the histories that share each spell's sufficient statistic.

    ``counts`` are those of the four cells before the last period. The spells between two entries
    of ``groups`` have one initial cell and one row of ``coefficients`` (the gammas and kappa), and
    rise in length. They share a table by counts and current cell, which is updated in place.
    """
    parts = np.empty((4, NODE))
    fresh = np.empty((4, NODE))
    most = np.empty(4, np.int64)
    for group in range(len(groups) - 1):
        spell, stop = groups[group], groups[group + 1]
        theta = coefficients[spell]
        first = initial[spell]
        for c in range(4):
            most[c] = 0
            for i in range(spell, stop):
                most[c] = max(most[c], counts[i, c])
        table = np.empty((most[1] + 1, most[2] + 1, most[3] + 1, 4, NODE))
        t = 0
        while spell < stop:
            for n1 in range(min(t, most[1]), -1, -1):
                for n2 in range(min(t - n1, most[2]), -1, -1):
                    for n3 in range(
                        min(t - n1 - n2, most[3]), max(t - n1 - n2 - most[0], 0) - 1, -1
                    ):
                        # Histories reach cell c from the cell s of the period before.
                        held = (t - n1 - n2 - n3, n1, n2, n3)
                        for c in range(4):
                            count = 0
                            for s in range(4):
                                if held[s] == 0 and (t > 0 or s != first):
                                    continue
                                a, b, d = n1 - int(s == 1), n2 - int(s == 2), n3 - int(s == 3)
                                for k in range(NODE):
                                    parts[count, k] = table[a, b, d, s, k] if t > 0 else 0.0
                                for k in range(4):
                                    if (c >> (1 - k // 2)) & (s >> (1 - k % 2)) & 1:
                                        parts[count, 0] += theta[k]
                                        parts[count, 1 + k] += 1.0
                                count += 1
                            _merge(parts, count, fresh, c)
                        for c in range(4):
                            for k in range(NODE):
                                table[n1, n2, n3, c, k] = fresh[c, k]
            # Read off the spells that have this length.
            while spell < stop:
                n1, n2, n3 = counts[spell, 1], counts[spell, 2], counts[spell, 3]
                if counts[spell, 0] + n1 + n2 + n3 != t:
                    break
                count = 0
                for c in range(4):
                    if c == last[spell] or (household and 0 < c < 3 and c + last[spell] == 3):
                        for k in range(NODE):
                            parts[count, k] = table[n1, n2, n3, c, k]
                        parts[count, 0] += theta[4] * (c & 1)
                        parts[count, 5] = c & 1
                        count += 1
                _merge(parts, count, nodes, spell)
                spell += 1
            t += 1
