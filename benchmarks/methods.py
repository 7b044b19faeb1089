"""Ways to join and to interpolate two clouds, given background samples."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import ot
from fermat import Fermat
from scipy.sparse import csgraph
from scipy.spatial import distance
from sklearn.neighbors import kneighbors_graph

import ot_action as ota

Cloud = tuple[np.ndarray, np.ndarray]  # points and weights


class Method(Protocol):
    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray: ...

    def halfway(self, X: np.ndarray, Y: np.ndarray) -> list[Cloud]:
        """The interpolant by arc length and, if it differs, by time."""


def by_arc_length(track: np.ndarray, t: np.ndarray) -> np.ndarray:
    along = np.append(0, np.linalg.norm(np.diff(track, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(t * along[-1], along, column) for column in track.T])


class Action:
    def __init__(self, L: ota.DensityLagrangian, **options: Any) -> None:
        self.L, self.options = L, options

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return ota.geodesic(self.L, X, Y).path(t, "arclength")

    def halfway(self, X: np.ndarray, Y: np.ndarray) -> list[Cloud]:
        result = ota.transport(self.L, X, Y, **self.options)
        return [result.interpolate(0.5, by) for by in ("arclength", "time")]


class Euclidean:
    def costs(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return ot.dist(X, Y)

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return X[:, None] + t[:, None] * (Y - X)[:, None]

    def halfway(self, X: np.ndarray, Y: np.ndarray) -> list[Cloud]:
        plan = ot.emd([], [], self.costs(X, Y), numItermax=10**8)
        i, j = np.nonzero(plan)
        return [(self.paths(X[i], Y[j], np.array([0.5]))[:, 0], plan[i, j])]


class OnGraph(Euclidean):
    """Shortest paths through the samples, given all their graph distances."""

    def __init__(self, points: np.ndarray, distances: Callable[[np.ndarray], np.ndarray]) -> None:
        self.points = np.unique(points, axis=0)
        self.distances = np.asarray(distances(self.points))

    def _nearest(self, X: np.ndarray) -> np.ndarray:
        return distance.cdist(X, self.points).argmin(axis=1)

    def costs(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return self.distances[np.ix_(self._nearest(X), self._nearest(Y))] ** 2

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray:
        found = []
        for x, y, i, j in zip(X, Y, self._nearest(X), self._nearest(Y), strict=True):
            stops, left = [i], self.distances[j]
            while (here := stops[-1]) != j:  # step to the nearest sample on a shortest path
                ahead = self.distances[here] + left <= left[here] * (1 + 1e-9)
                ahead &= left < left[here]
                stops.append(np.where(ahead, self.distances[here], np.inf).argmin())
            found.append(by_arc_length(np.vstack([x, self.points[stops], y]), t))
        return np.array(found)


def fermat_distances(points: np.ndarray) -> np.ndarray:
    """The fermat package, with its example's exponent, and neighbours enough to connect all."""
    gaps, k = distance.squareform(distance.pdist(points)), 30
    while csgraph.connected_components(kneighbors_graph(points, k), directed=False)[0] > 1:
        k *= 2
    return Fermat(alpha=3, path_method="D", k=k + 1).fit(gaps).get_distances()


def neighbour_distances(points: np.ndarray) -> np.ndarray:
    """Ten nearest neighbours, joined into one graph by the minimum spanning tree."""
    tree = csgraph.minimum_spanning_tree(distance.squareform(distance.pdist(points)))
    return csgraph.dijkstra(kneighbors_graph(points, 10, mode="distance").maximum(tree), False)
