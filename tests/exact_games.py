"""Nash equilibria and ESSs by brute force in fractions. It shares no method with the package."""

import itertools
from fractions import Fraction

import numpy as np


def solution(rows, sides):
    """That of a square system, or None if it is singular."""
    table = [[Fraction(v) for v in (*row, side)] for row, side in zip(rows, sides, strict=True)]
    for k in range(len(table)):
        pivot = next((i for i in range(k, len(table)) if table[i][k]), None)
        if pivot is None:
            return None
        table[k], table[pivot] = table[pivot], table[k]
        top = [v / table[k][k] for v in table[k]]
        table = [[v - row[k] * t for v, t in zip(row, top, strict=True)] for row in table]
        table[k] = top
    return [row[-1] for row in table]


def subsets(items):
    return [s for k in range(1, len(items) + 1) for s in itertools.combinations(items, k)]


def vertices(matrix):
    """Each extreme mixture of the columns, with its support and the rows that are best replies."""
    matrix, found = np.asarray(matrix).tolist(), {}
    rows, columns = range(len(matrix)), range(len(matrix[0]))
    for used in subsets(columns):
        for tight in itertools.combinations(rows, len(used)):
            system = [[*(matrix[i][j] for j in used), -1] for i in tight] + [[1] * len(used) + [0]]
            if (z := solution(system, [0] * len(used) + [1])) and min(z[:-1]) > 0:
                x = tuple(z[used.index(j)] if j in used else Fraction(0) for j in columns)
                earned = [sum(a * b for a, b in zip(row, x, strict=True)) for row in matrix]
                if max(earned) == z[-1]:
                    found[x] = (set(used), {i for i in rows if earned[i] == z[-1]})
    return found


def maximal(sets):
    sets = {frozenset(each) for each in sets if each}
    return [each for each in sets if not any(each < other for other in sets)]


def symmetric_sets(matrix):
    """The corners of each maximal convex set, from every set between support and best replies."""
    found = vertices(matrix)
    return maximal(
        {x for x, (used, best) in found.items() if used <= set(s) <= best}
        for s in subsets(range(len(matrix)))
    )


def bimatrix_sets(row, column):
    first, second = vertices(np.transpose(column)), vertices(row)
    return maximal(
        {
            x + y
            for x, (x_uses, to_x) in first.items()
            if x_uses <= set(s) and set(t) <= to_x
            for y, (y_uses, to_y) in second.items()
            if y_uses <= set(t) and set(s) <= to_y
        }
        for s in subsets(range(len(row)))
        for t in subsets(range(len(row[0])))
    )


def is_ess(matrix, x):
    """Maynard Smith's condition: over the best replies y, (y - x)·A(y - x) is largest at x alone.

    The largest value on a face of the simplex lies at a stationary point of some smaller face, and
    at a regular one on the smallest such face.
    """
    matrix, x = np.array(np.asarray(matrix).tolist(), object), np.array(x, object)
    earned, form = matrix @ x, matrix + matrix.T
    for face in subsets(np.flatnonzero(earned == max(earned)).tolist()):
        system = [[*form[i, list(face)], -1] for i in face] + [[1] * len(face) + [0]]
        if (z := solution(system, [*(form @ x)[list(face)], 1])) and min(z[:-1]) >= 0:
            step = -x
            step[list(face)] += z[:-1]
            if step.any() and step @ matrix @ step >= 0:
                return False
    return True
