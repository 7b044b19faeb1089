"""A graph whose shortest paths approximate a Lagrangian's geodesics."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import coo_array

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled
from ot_action.geodesics import _waypoints
from ot_action.geodesics._dijkstra import search_from
from ot_action.geodesics._paths import offsets
from ot_action.lagrangians.base import BaseLagrangian

MAX_PANELS = 48
GRAZING = 1.3  # surcharge on an edge next to where the Lagrangian is undefined
SEARCHES_AT_ONCE = 16


class Access(NamedTuple):
    """How some endpoints join the graph."""

    nodes: Indices  # (n, k)
    lengths: Array  # (n, k)
    radius: Array  # (n,), distance to the farthest of those nodes
    price: Array  # (n,), log price at the endpoint

    def take(self, rows: slice) -> "Access":
        return Access(self.nodes[rows], self.lengths[rows], self.radius[rows], self.price[rows])


class Graph:
    """Nodes, edges and, as endpoints come to need them, shortest paths from single nodes."""

    def __init__(self, L: BaseLagrangian, centre: Array, half: float) -> None:
        self._L, self._speed, self._lowest_rest = L, half, 0.0
        self._has_holes = False
        self.pulls = L._isotropic and L.dim > 2  # its routes can be pulled taut, and need it
        skeleton = L._skeleton
        guide = np.empty((0, L.dim)) if skeleton is None else skeleton.points
        if not L._quadratic:
            probes = np.vstack([centre + half * (2 * _waypoints.lattice(500, L.dim) - 1), guide])
            rest = L._integrand(np.zeros_like(probes), probes)
            self._lowest_rest = float(np.nanmin(rest, initial=np.inf))
        if skeleton is not None and skeleton.width:
            waypoints = _waypoints.around_skeleton(skeleton, self.log_price)
        elif L.dim <= _waypoints.MAX_SEARCH_DIM:
            waypoints = _waypoints.in_box(centre, half, guide, self.log_price)
        else:
            waypoints = _waypoints.among_samples(guide, 0.0, self.log_price)
        self.points, self.radius, self.width, self.rank = waypoints
        if len(self.points):
            self._link()
        self._forget()

    def _link(self) -> None:
        size = len(self.points)
        self._has_holes = bool(np.isnan(self.log_price(self.points + self.width)).any())
        self._tree, self._price = scipy.spatial.KDTree(self.points), self.log_price(self.points)
        degree = min({1: 6, 2: 20, 3: 32}.get(self.rank, 16), size - 1)
        near = self._tree.query(self.points, range(1, degree + 2))[1].astype(np.int64)
        # A route must beat those through these, the nodes next door, to count as a new one.
        self.neighbours = np.ascontiguousarray(near[:, : {1: 3, 2: 5, 3: 10}.get(self.rank, 15)])
        tail, head = np.repeat(np.arange(size), degree), near[:, 1:].ravel()
        if self.rank == 0:
            gaps = scipy.spatial.distance.cdist(self.points, self.points)
            bridges = np.nonzero(_relative_neighbours(gaps, np.argsort(gaps, axis=1)))
            tail, head = np.append(tail, bridges[0]), np.append(head, bridges[1])
        tail, head = np.divmod(
            np.unique(np.minimum(tail, head) * size + np.maximum(tail, head)), size
        )
        ends = self.points.take(tail, axis=0), self.points.take(head, axis=0)
        lengths = self.lengths(*ends, self._price[tail], self._price[head])
        usable = lengths < np.inf
        edges = coo_array((lengths[usable], (tail[usable], head[usable])), shape=(size, size))
        both = (edges + edges.T).tocsr()
        self._edges = both.indptr.astype(np.uint32), both.indices.astype(np.uint32), both.data

    def _forget(self) -> None:
        size = len(self.points)
        self._searched = np.zeros(size, dtype=bool)
        # Pages that are never written cost no memory.
        self.distance, self.previous = np.zeros((size, size)), np.zeros((size, size), np.int32)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(("distance", "previous", "_searched"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._forget()

    def access(self, points: Array) -> Access:
        k = min({1: 4, 2: 12}.get(self.rank, 20), len(self.points))
        gaps, nodes = self._tree.query(points, range(1, k + 1))
        nodes, price = nodes.astype(np.int64), self.log_price(points)
        flat = nodes.ravel()
        ends = np.repeat(points, k, axis=0), self.points.take(flat, axis=0)
        lengths = self.lengths(*ends, np.repeat(price, k), self._price[flat])
        self._search(flat)
        return Access(nodes, lengths.reshape(nodes.shape), gaps[:, -1].copy(), price)

    def _search(self, nodes: Indices) -> None:
        """Threads share this work: each takes its nodes in its own order, and skips those done."""
        nodes = nodes[~self._searched[nodes]]
        nodes = nodes[np.sort(np.unique(nodes, return_index=True)[1])]
        while len(nodes):
            search_from(nodes[:SEARCHES_AT_ONCE], *self._edges, self.distance, self.previous)
            self._searched[nodes[:SEARCHES_AT_ONCE]] = True
            nodes = nodes[~self._searched[nodes]]

    def log_price(self, points: Array, direction: Array | None = None) -> Array:
        """Log of the cost of a unit of length, by default along the diagonal."""
        L = self._L
        if L._isotropic:
            return L._rough_price(points, False)[0]
        if direction is None:
            direction = np.full(points.shape, 1 / math.sqrt(L.dim))
        if L._quadratic:
            return np.log(L._integrand(direction, points))
        # Maupertuis: at a fixed energy, mechanical paths are geodesics of sqrt(T (E - V)).
        push = self._speed * direction
        rest = L._integrand(0 * push, points)
        kinetic = (L._integrand(push, points) + L._integrand(-push, points)) / 2 - rest
        return np.log(kinetic * (kinetic + np.maximum(rest - self._lowest_rest, 0))) / 2

    def lengths(self, tail: Array, head: Array, tail_price: Array, head_price: Array) -> Array:
        """Lengths of straight segments; infinite where the Lagrangian is undefined."""
        step = max(20_000_000 // (self._L._terms + 1000), 50)  # bounds memory and Ctrl-C's wait
        parts = (
            self._lengths(*(part[k : k + step] for part in (tail, head, tail_price, head_price)))
            for k in range(0, len(tail), step)
        )
        return np.concatenate([np.empty(0), *parts])

    def _lengths(self, tail: Array, head: Array, tail_price: Array, head_price: Array) -> Array:
        span = head - tail
        norm = np.sqrt(np.einsum("na,na->n", span, span))
        panels = np.clip(np.ceil(norm / (2 * self.width)), 1, MAX_PANELS).astype(np.int64)
        owner = np.repeat(np.arange(len(norm)), 2 * panels - 1)
        step = np.arange(1, len(owner) + 1) - offsets(2 * panels - 1)[owner]
        inside = np.einsum("na,n->na", span.take(owner, axis=0), step / (2 * panels[owner]))
        inside += tail.take(owner, axis=0)
        if self._L._isotropic:
            price = self.log_price(inside)
        else:
            direction = np.where(norm[:, None] > 0, span / norm[:, None], 1)
            price = self.log_price(inside, direction[owner])
            tail_price, head_price = (self.log_price(end, direction) for end in (tail, head))
        lengths = _integrate(norm, panels, tail_price, price, head_price)
        if self._has_holes:  # a segment that grazes one may cross it between two samples
            for shift in np.vstack([np.eye(len(span.T)), -np.eye(len(span.T))]) * self.width / 2:
                lengths[owner[np.isnan(self.log_price(inside + shift))]] *= GRAZING
        return lengths


def graph_for(L: BaseLagrangian, endpoints: Array) -> Graph | None:
    """The graph to route `endpoints` on, or None if only the straight line can be tried."""
    skeleton = L._skeleton
    if L._flat or (L._quadratic and L.dim == 1):
        return None
    if skeleton is None and L.dim > _waypoints.MAX_SEARCH_DIM:
        return None
    points = endpoints if skeleton is None else skeleton.points
    extent = float(np.ptp(points, axis=0).max()) or float(np.ptp(endpoints, axis=0).max())
    if skeleton is not None and skeleton.width:
        extent = skeleton.width
    if not 0 < extent < np.inf:
        return None
    # Rounding the box lets nearby calls share one graph, whatever their order.
    half = 2 ** (math.ceil(2 * math.log2(0.7 * extent)) / 2)
    centre = np.round((points.min(axis=0) + points.max(axis=0)) * 2 / half) * half / 4
    key, graph = L._cache.get("graph", (None, None))
    if key != (half, *centre):
        with np.errstate(all="ignore"):
            graph = Graph(L, centre, half)
        L._cache["graph"] = (half, *centre), graph
    return graph if len(graph.points) else None


@compiled
def _integrate(norm: Array, panels: Indices, tail: Array, inside: Array, head: Array) -> Array:
    """Integrate exp(log price), taken as a parabola on each panel; exact for steep exponentials."""
    lengths, at = np.empty(len(norm)), 0
    for i in range(len(norm)):
        total, left = 0.0, tail[i]
        for panel in range(panels[i]):
            middle, last = inside[at], panel == panels[i] - 1
            right = head[i] if last else inside[at + 1]
            at += 1 if last else 2
            rise, bulge = max(abs(right - left), 1e-3), middle - (left + right) / 2
            fall = math.expm1(-rise)
            mean_bulge = 4 * bulge * (-(2 + fall) / fall - 2 / rise) / rise
            logarithm = max(max(left, right) + mean_bulge, middle - 1 + math.log(max(rise, 1)))
            total += math.exp(logarithm) * -fall / rise if abs(bulge) < np.inf else np.inf
            left = right
        lengths[i] = total * norm[i] / panels[i] if total < np.inf else np.inf
    return lengths


@compiled
def _relative_neighbours(gaps: Array, order: Indices) -> Array:
    """Pairs with no third point closer to both: the narrow crossings between clusters."""
    linked = np.zeros(gaps.shape)
    for i in range(len(gaps)):
        for j in range(i):
            linked[i, j] = 1.0
            for k in order[i]:
                if gaps[i, k] >= gaps[i, j]:
                    break
                if k != i and gaps[j, k] < gaps[i, j]:
                    linked[i, j] = 0.0
                    break
    return linked
