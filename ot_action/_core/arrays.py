"""Array types, and the jobs on rows that several folders share: batches, groups and neighbours."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A tuple, perhaps named, of arrays that share their rows
Rows = TypeVar("Rows", bound=tuple[Any, ...])

TINY = 1e-300  # keeps a zero out of a denominator or a logarithm
ENTRIES_AT_ONCE = 2_000_000  # of a temporary array, which bounds the memory and Ctrl-C's wait
CACHED = 50  # factor on a row's entries, for a batch that is to stay in the processor's cache


def frozen(array: Any) -> Array:
    result = np.array(array, dtype=float, order="C")
    result.flags.writeable = False
    return result


def batches(n: int, entries_each: float) -> list[slice]:
    """At least one run of `n` rows, each short enough to work on at once."""
    step = max(int(ENTRIES_AT_ONCE / entries_each), 1)
    return [slice(top, top + step) for top in range(0, n or 1, step)]


def in_batches(work: Callable[..., Any], entries_each: float, *arrays: Any) -> Any:
    """``work(*arrays)``, an array or a tuple of them, from a batch of the rows at a time."""
    parts = [work(*(a[rows] for a in arrays)) for rows in batches(len(arrays[0]), entries_each)]
    return stack(parts) if isinstance(parts[0], tuple) else np.concatenate(parts)


def take(table: Rows, rows: Indices | Mask | slice) -> Rows:
    return _like(table, (column[rows] for column in table))


def put(table: Rows, rows: Indices, other: Rows) -> None:
    for column, values in zip(table, other, strict=True):
        column[rows] = values


def stack(tables: Sequence[Rows]) -> Rows:
    """One below the other."""
    return _like(tables[0], map(np.concatenate, zip(*tables, strict=True)))


def _like(table: Any, columns: Iterable[Any]) -> Any:
    return getattr(table, "_make", tuple)(columns)


def inner(one: Array, other: Array) -> Array:
    """Along the last axis. If that is short, this is far quicker than a product and a sum."""
    return np.einsum("...a,...a->...", one, other)


def norm(vectors: Array) -> Array:
    return np.sqrt(inner(vectors, vectors))


def totals(group: Indices, values: Array, size: int) -> Array:
    """The sum of the rows of `values` in each of `size` groups."""
    if values.ndim > 1:
        return np.column_stack([totals(group, column, size) for column in values.T])
    return np.asarray(np.bincount(group, values, size), dtype=float)


def distinct_rows(points: Array, weights: Array) -> tuple[Array, Array]:
    """Those with some weight, in sorted order, and the total weight of each."""
    rows, which = np.unique(points[weights > 0], axis=0, return_inverse=True)
    return rows, totals(which.ravel(), weights[weights > 0], len(rows))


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


def neighbour_graph(gaps: Array, near: Indices) -> Any:
    """A sparse matrix, from each point's distances to its neighbours and their rows."""
    n, count = near.shape
    edges = np.arange(n).repeat(count), near.ravel()
    return scipy.sparse.csr_matrix((gaps.ravel(), edges), (n, n))


class Nearest:
    """Finds the rows of `points` that are nearest to others."""

    max_tree_dim = 12  # beyond it a k-d tree visits every point, and matrix products are quicker
    resolved = 1e-8  # of the squares that cancel in a product: a squared distance with some digits

    def __init__(self, points: Array) -> None:
        self.points, self.tree = points, scipy.spatial.KDTree(points)
        self._middle = np.median(points, axis=0)

    def query(self, places: Array, count: int) -> tuple[Array, Indices]:
        """The distances and the rows ``(len(places), count)``, the nearest first."""
        search = self._by_tree if self.points.shape[1] <= self.max_tree_dim else self._by_products
        return in_batches(lambda some: search(some, count), len(self.points), places)

    def _by_tree(self, places: Array, count: int) -> tuple[Array, Indices]:
        distances, rows = self.tree.query(places, range(1, count + 1))
        return distances, rows.astype(np.int64)

    def _by_products(self, places: Array, count: int) -> tuple[Array, Indices]:
        points, local = self.points - self._middle, places - self._middle
        with np.errstate(all="ignore"):
            scores = inner(points, points) - 2 * local @ points.T
            rows = np.argpartition(scores, count - 1, axis=1)[:, :count]
            distances = norm(self.points[rows] - places[:, None])
            # Neighbours far closer than the middle is may have been ranked by rounding.
            unsure = ~(distances.max(axis=1) ** 2 > self.resolved * (local**2).sum(axis=1))
        order = np.argsort(distances, axis=1, kind="stable")
        distances = np.take_along_axis(distances, order, axis=1)
        rows = np.take_along_axis(rows, order, axis=1)
        distances[unsure], rows[unsure] = self._by_tree(places[unsure], count)
        return distances, rows
