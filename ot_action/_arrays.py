"""Array types, and small jobs that several folders share."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

TINY = 1e-300  # keeps a zero out of a denominator or a logarithm


def frozen(array: Any) -> Array:
    result = np.array(array, dtype=float, order="C")
    result.flags.writeable = False
    return result


def totals(group: Indices, values: Array, size: int) -> Array:
    """The sum of `values` in each of `size` groups."""
    return np.asarray(np.bincount(group, values, size), dtype=float)


def least_beside(group: Indices, values: Array) -> Array:
    """For each entry, the least value in its group. NaN counts as infinite."""
    least = np.full(group.max(initial=0) + 1, np.inf)
    np.fmin.at(least, group, values)
    return least[group]


def offsets(sizes: Indices) -> Indices:
    """Where each run begins when runs of these sizes lie end to end, then where the last ends."""
    first = np.zeros(len(sizes) + 1, dtype=np.int64)
    sizes.cumsum(out=first[1:])
    return first


def take_runs(first: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """The `offsets` of the runs ``first[row]:first[row + 1]`` for these rows, and their entries."""
    sizes = first[rows + 1] - first[rows]
    own = offsets(sizes)
    return own, np.arange(own[-1]) + (first[rows] - own[:-1]).repeat(sizes)


def sorted_order(table: Array) -> Indices:
    """Of the rows, by their values alone. Work done in it cannot depend on how they were listed."""
    return np.lexsort(table.T[::-1])


def fair_order(table: Array) -> Indices:
    """The same, shuffled in a fixed way, so that every k-th row is a fair sample."""
    return np.random.default_rng(0).permutation(sorted_order(table))


def draw_by_mass(table: Array, masses: Array, count: int) -> Indices:
    """Rows, each about as often as its mass says, however they were listed.

    They are taken at even steps along the leaves of a k-d tree, so every region gets its share.
    """
    order = sorted_order(table)
    order = order[scipy.spatial.KDTree(table[order], leafsize=2).indices]
    filled = masses[order].cumsum()
    # An irrational start keeps the marks off the edges between equal masses.
    return order[np.searchsorted(filled, (np.arange(count) + 1 / np.e) / count * filled[-1])]


def farthest_first(points: Array, count: int, seed: int) -> Indices:
    """Up to `count` distinct rows, from `seed` on, each as far as can be from those before it."""
    rows, gaps = [seed], ((points - points[seed]) ** 2).sum(axis=1)
    while len(rows) < count and gaps.max() > 0:
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, ((points - points[rows[-1]]) ** 2).sum(axis=1))
    return np.array(rows[:count], dtype=np.int64)


def lattice(n: int, dim: int) -> Array:
    """Evenly spread points of the unit cube: multiples of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):  # a contraction, which has reached rounding by then
        ratio = (1 + ratio) ** (1 / (dim + 1))
    multiples = 0.5 + np.arange(n) / ratio ** np.arange(1, dim + 1)[:, None]
    return np.ascontiguousarray((multiples - np.floor(multiples)).T)
