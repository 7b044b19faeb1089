"""Ways to join and to interpolate two clouds, given background samples."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import ot
from fermat import Fermat
from scipy.sparse import csgraph
from scipy.spatial import distance
from sklearn.neighbors import kneighbors_graph

import ot_action as ota

Cloud = tuple[np.ndarray, np.ndarray]  # points and weights


class Method(Protocol):
    def costs(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray: ...

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray: ...

    def between(self, X: np.ndarray, Y: np.ndarray, t: float) -> Cloud:
        """The interpolant."""


def distances(predicted: Cloud, observed: np.ndarray) -> np.ndarray:
    """W1 and the energy distance, by POT and SciPy alone."""
    points, weights = predicted[0], predicted[1] / predicted[1].sum()
    within = weights @ distance.cdist(points, points) @ weights
    within += distance.cdist(observed, observed).mean()
    gaps = distance.cdist(points, observed)
    w1 = ot.emd2(weights, [], gaps, numItermax=10**10)
    return np.array([w1, 2 * weights @ gaps.mean(axis=1) - within])


def by_arc_length(track: np.ndarray, t: np.ndarray) -> np.ndarray:
    along = np.append(0, np.linalg.norm(np.diff(track, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(t * along[-1], along, column) for column in track.T])


class Action:
    def __init__(self, L: ota.DensityLagrangian, pairing: str = "action") -> None:
        self.L, self.pairing = L, pairing

    def costs(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return ota.cost_matrix(self.L, X, Y) if self.pairing == "action" else ot.dist(X, Y)

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return ota.geodesic(self.L, X, Y).path(t, "arclength")

    def between(self, X: np.ndarray, Y: np.ndarray, t: float) -> Cloud:
        result = ota.transport(self.L, X, Y, pairing=self.pairing, tol=1e-3)
        return result.interpolate(t, "arclength")


class Euclidean:
    def costs(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return ot.dist(X, Y)

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return X[:, None] + t[:, None] * (Y - X)[:, None]

    def between(self, X: np.ndarray, Y: np.ndarray, t: float) -> Cloud:
        plan = ot.emd([], [], self.costs(X, Y), numItermax=10**10)
        i, j = np.nonzero(plan)
        return self.paths(X[i], Y[j], np.array([t]))[:, 0], plan[i, j]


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
