"""Nearest neighbours in any dimension, in calls short enough to let Ctrl-C through."""

import numpy as np
import scipy

from ot_action._arrays import Array, Indices

MAX_TREE_DIM = 12  # beyond it a k-d tree visits every point, and matrix products are quicker
ENTRIES_AT_ONCE = 4_000_000  # of those products
QUERIES_AT_ONCE = 2000  # of a tree
RESOLVED = 1e-8  # of the squares that cancel in a product: a squared distance with digits to spare


class Nearest:
    """Finds the rows of `points` that are nearest to others."""

    def __init__(self, points: Array) -> None:
        self.points, self._tree = points, scipy.spatial.KDTree(points)
        self._middle = np.median(points, axis=0)

    def query(self, places: Array, count: int) -> tuple[Array, Indices]:
        """The distances and the rows ``(len(places), count)``, the nearest first."""
        by_tree = self.points.shape[1] <= MAX_TREE_DIM
        step = QUERIES_AT_ONCE if by_tree else 1 + ENTRIES_AT_ONCE // len(self.points)
        search = self._by_tree if by_tree else self._by_products
        parts = [
            search(places[top : top + step], count) for top in range(0, len(places) or 1, step)
        ]
        distances, rows = map(np.concatenate, zip(*parts, strict=True))
        return distances, rows

    def _by_tree(self, places: Array, count: int) -> tuple[Array, Indices]:
        distances, rows = self._tree.query(places, range(1, count + 1))
        return distances, rows.astype(np.int64)

    def _by_products(self, places: Array, count: int) -> tuple[Array, Indices]:
        points, local = self.points - self._middle, places - self._middle
        with np.errstate(all="ignore"):
            scores = np.einsum("na,na->n", points, points) - 2 * local @ points.T
            rows = np.argpartition(scores, count - 1, axis=1)[:, :count]
            distances = np.linalg.norm(self.points[rows] - places[:, None], axis=2)
            # Neighbours far closer than the middle is may have been ranked by rounding.
            unsure = ~(distances.max(axis=1) ** 2 > RESOLVED * (local**2).sum(axis=1))
        order = np.argsort(distances, axis=1, kind="stable")
        distances, rows = (np.take_along_axis(part, order, axis=1) for part in (distances, rows))
        distances[unsure], rows[unsure] = self._by_tree(places[unsure], count)
        return distances, rows
