"""Ways to join and to interpolate two clouds, given background samples."""

from typing import Protocol

import numpy as np
import ot
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree, distance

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
        if self.pairing == "euclidean":
            return ot.dist(X, Y)
        return ota.cost_matrix(self.L, X, Y, tol=1e-3)

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray:
        return ota.geodesic(self.L, X, Y, tol=1e-3).path(t, "arclength")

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
    """Shortest chains of samples, where a hop to a neighbour costs a `power` of its length."""

    def __init__(self, points: np.ndarray, neighbours: int, power: float) -> None:
        self.points = np.unique(points, axis=0)
        gaps = distance.cdist(self.points, self.points)
        linked = gaps <= np.partition(gaps, neighbours, axis=1)[:, neighbours, None]
        if csgraph.connected_components(csr_array(linked), directed=False)[0] > 1:
            linked[csgraph.minimum_spanning_tree(gaps).nonzero()] = True
        self.hops = csr_array(gaps * (linked | linked.T)).power(power)
        self.tree, self.searched = KDTree(self.points), {}

    def _search(self, X: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """From the sample nearest to each point, the lengths to all and their predecessors."""
        starts = self.tree.query(X)[1]
        new = np.setdiff1d(starts, list(self.searched))
        found = csgraph.dijkstra(self.hops, indices=new, return_predecessors=True)
        self.searched |= zip(new, zip(*found, strict=True), strict=True)
        return [self.searched[start] for start in starts]

    def costs(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        ends = self.tree.query(Y)[1]
        squares = np.array([lengths[ends] for lengths, _ in self._search(X)]) ** 2
        return squares / squares.mean()

    def paths(self, X: np.ndarray, Y: np.ndarray, t: np.ndarray) -> np.ndarray:
        found = []
        for x, y, (_, before), end in zip(
            X, Y, self._search(X), self.tree.query(Y)[1], strict=True
        ):
            stops = [end]
            while before[stops[-1]] >= 0:
                stops.append(before[stops[-1]])
            found.append(by_arc_length(np.vstack([x, self.points[stops[::-1]], y]), t))
        return np.array(found)


def fermat_graph(points: np.ndarray) -> OnGraph:
    return OnGraph(points, neighbours=30, power=3)
