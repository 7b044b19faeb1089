"""Finding the distances that break the triangle inequality, and so belong to a wrong route."""

import numpy as np

from ot_action._arrays import Array, Indices

MAX_THIRDS = 300  # points tried as the third: all n would soon cost more than the geodesics
ENTRIES_AT_ONCE = 30_000  # which stay in cache


def shortcuts(costs: Array, tol: float) -> tuple[Indices, Indices, Indices, Array]:
    """The pairs i < j that a point k joins more cheaply: i, j, k and the cost by way of k."""
    n = len(costs)
    thirds = np.linspace(0, n - 1, min(n, MAX_THIRDS)).astype(np.int64)
    legs, height, found = np.sqrt(costs[thirds]), 1 + ENTRIES_AT_ONCE // n, []
    for top in range(0, n, height):
        rows = slice(top, top + height)
        direct = np.sqrt(costs[rows, top:]) / (1 + 2 * tol)
        least = direct.copy()
        for leg in legs:
            np.minimum(least, leg[rows, None] + leg[top:], out=least)
        found.append(top + np.argwhere(np.triu(least < direct)))
    i, j = np.concatenate(found).T
    ways = legs[:, i] + legs[:, j]
    return i, j, thirds[ways.argmin(axis=0)], ways.min(axis=0) ** 2
