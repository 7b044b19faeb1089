"""The routes worth refining between two points: the graph's best, and its near ties.

A geodesic is a local minimum, over points v, of d(x, v) + d(v, y). Each such node of the graph
gives a route, which is kept if it loses to the best by less than the graph's own error along
the stretch where the two differ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import compiled, subroutine
from ot_action.geodesics._graph import Access, Graph
from ot_action.geodesics._paths import Paths, offsets, polylines

MAX_ROUTES = 12
DOUBT = 0.05  # relative error of a graph length where nodes are one width apart
SCATTERED_DOUBT = 0.4  # and where they are samples, between which a route zigzags
TIE = 1e-12


class Routes(NamedTuple):
    """Route r joins `pair[r]` through the graph's nodes ``stops[first[r]:first[r + 1]]``."""

    pair: Indices  # non-decreasing; a pair's first route is the graph's best
    first: Indices
    stops: Indices

    def of(self, route: int) -> list[int]:
        return self.stops[self.first[route] : self.first[route + 1]].tolist()

    def lines(self, x: Array, y: Array, points: Array) -> Paths:
        """The routes as polylines, given each pair's ends and the places of the stops."""
        return polylines(x[self.pair], y[self.pair], self.first, points.take(self.stops, axis=0))


def straight(n: int) -> Routes:
    return Routes(np.arange(n), np.zeros(n + 1, dtype=np.int64), np.empty(0, dtype=np.int64))


def find_routes(graph: Graph, X: Array, Y: Array, i: Indices, j: Indices, *, wary: bool) -> Routes:
    """Routes from ``X[i]`` to ``Y[j]``. If `wary`, the graph is only a hint: keep every route."""
    (rows, i), (columns, j) = (np.unique(index, return_inverse=True) for index in (i, j))
    X, Y = X[rows], Y[columns]
    source, target = graph.access(X), graph.access(Y)
    direct = _direct_lengths(graph, X, Y, source, target, i, j, always=wary)
    doubt = np.minimum(DOUBT * np.maximum(graph.radius / graph.width, 0.7) ** 2, 1.0)
    if graph.rank == 0:
        doubt = np.maximum(doubt, SCATTERED_DOUBT)
    return Routes(
        *_search(
            graph.distance,
            graph.previous,
            graph.neighbours,
            doubt + 1e3 * wary,
            (*source[:2], _fields(graph.distance, *source[:2])),
            (*target[:2], _fields(graph.distance, *target[:2])),
            i,
            j,
            direct,
            graph.pulls,
        )
    )


def estimate_lengths(graph: Graph, X: Array, Y: Array, source: Access, target: Access) -> Array:
    """The length of the best route between every row of `X` and every row of `Y`."""
    lengths = _fields(np.ascontiguousarray(_fields(graph.distance, *source[:2]).T), *target[:2]).T
    gaps = np.sqrt(sum((X[:, None, a] - Y[:, a]) ** 2 for a in range(X.shape[1])))
    i, j = np.nonzero(_is_near(graph, gaps, source.radius[:, None], target.radius))
    direct = graph.lengths(X[i], Y[j], source.price[i], target.price[j])
    lengths[i, j] = np.minimum(lengths[i, j], direct)
    return lengths


def combine_detours(routes: Routes, value: Array, tol: float) -> Routes:
    """Where separate detours each beat a pair's first route, the route that takes them all."""
    leader = np.searchsorted(routes.pair, routes.pair)
    better = np.flatnonzero(value < value[leader] - tol * np.abs(value))
    pairs, combined = [], []
    for pair in np.flatnonzero(np.bincount(routes.pair[better]) > 1):
        own = better[routes.pair[better] == pair]
        base, detours = routes.of(leader[own[0]]), list[tuple[int, int, list[int]]]()
        for route in own[np.argsort(value[own])]:
            stops = routes.of(route)
            head = _shared(base, stops)
            tail = _shared(base[head:][::-1], stops[head:][::-1])
            if all(head > end or len(base) - tail < begin for begin, end, _ in detours):
                detours.append((head, len(base) - tail, stops[head : len(stops) - tail]))
        if len(detours) > 1:
            for begin, end, stops in sorted(detours, reverse=True):
                base[begin:end] = stops
            pairs.append(pair)
            combined.append(base)
    first = offsets(np.array([len(stops) for stops in combined], dtype=np.int64))
    flat = [stop for stops in combined for stop in stops]
    return Routes(np.array(pairs, dtype=np.int64), first, np.array(flat, dtype=np.int64))


def _shared(one: list[int], other: list[int]) -> int:
    differing = (k for k, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differing, min(len(one), len(other)))


def _is_near(graph: Graph, gap: Array, source_radius: Array, target_radius: Array) -> Mask:
    """Where the straight line may beat the graph: between close points, or among samples."""
    return (gap < source_radius + target_radius) | (graph.rank < min(graph.points.shape[1], 2))


def _direct_lengths(
    graph: Graph,
    X: Array,
    Y: Array,
    source: Access,
    target: Access,
    i: Indices,
    j: Indices,
    *,
    always: bool,
) -> Array:
    gap = np.linalg.norm(X[i] - Y[j], axis=1)
    near = _is_near(graph, gap, source.radius[i], target.radius[j]) | always
    i, j, direct = i[near], j[near], np.full(len(gap), np.inf)
    direct[near] = graph.lengths(X[i], Y[j], source.price[i], target.price[j])
    return direct


@compiled
def _fields(distance: Array, nodes: Indices, lengths: Array) -> Array:
    """Distance from each endpoint, by way of its own nodes, to every column of `distance`."""
    fields, last = np.empty((len(nodes), distance.shape[1])), nodes.shape[1] - 1
    for i in range(len(nodes)):
        field, own, length = fields[i], nodes[i], lengths[i]
        for k in range(0, last + 1, 4):  # four rows to a pass, as memory sets the pace
            q, r, s = min(k + 1, last), min(k + 2, last), min(k + 3, last)
            a, b, c, d = distance[own[k]], distance[own[q]], distance[own[r]], distance[own[s]]
            to_a, to_b, to_c, to_d = length[k], length[q], length[r], length[s]
            for v in range(len(field)):
                best = _less(_less(a[v] + to_a, b[v] + to_b), _less(c[v] + to_c, d[v] + to_d))
                field[v] = _less(best, field[v]) if k else best
    return fields


@subroutine
def _less(a: float, b: float) -> float:
    """Unlike `min`, which minds NaN, this is one vector instruction."""
    return a if a < b else b


@subroutine
def _trace(
    distance: Array,
    previous: NDArray[np.int32],
    nodes: Indices,
    lengths: Array,
    via: int,
    into: Indices,
) -> int:
    """Write the nodes from `via` back to an endpoint, and return their count."""
    best = 0
    for k in range(len(nodes)):
        if lengths[k] + distance[nodes[k], via] < lengths[best] + distance[nodes[best], via]:
            best = k
    into[0], count = via, 1
    while into[count - 1] != nodes[best]:
        into[count] = previous[nodes[best], into[count - 1]]
        count += 1
    return count


@compiled
def _search(
    distance: Array,
    previous: NDArray[np.int32],
    neighbours: Indices,
    doubt: Array,
    source: tuple[Indices, Array, Array],
    target: tuple[Indices, Array, Array],
    rows: Indices,
    columns: Indices,
    direct: Array,
    try_straight: bool,  # even where it loses by far: it is cheap to pull taut
) -> tuple[Indices, Indices, Indices]:
    size, most = len(distance), len(rows) * (MAX_ROUTES + 1)
    pair, first = np.empty(most, dtype=np.int64), np.zeros(most + 1, dtype=np.int64)
    stops, count = np.empty(64 * len(rows) + 2 * size, dtype=np.int64), 0
    total, minima, back = np.empty(size), np.empty(size, np.int64), np.empty(size, np.int64)
    on_best, widest = np.full(size, -1), 0.0
    for v in range(size):
        widest = max(widest, doubt[v])
    for p in range(len(rows)):
        ahead, behind, best = source[2][rows[p]], target[2][columns[p]], direct[p]
        for v in range(size):
            total[v] = ahead[v] + behind[v]
            best = total[v] if total[v] < best else best
        found = 0
        for v in range(size):
            if total[v] < best * (1 + widest):
                level, lowest = total[v] * (1 - TIE), True
                for k in range(1, neighbours.shape[1]):
                    if total[neighbours[v, k]] < level:
                        lowest = False
                        break
                minima[found] = v
                found += lowest
        kept, floor, straight_ties = 0, 0.0, False
        if direct[p] <= best:  # the straight line leads, or there is nothing else to try
            pair[count], first[count + 1] = p, first[count]
            count, kept = count + 1, 1
        while kept < MAX_ROUTES:
            # The next level of the sum; from its middle node both halves keep their digits.
            level, via = np.inf, -1
            for v in minima[:found]:
                level = total[v] if floor < total[v] < level else level
            for v in minima[:found]:
                if level <= total[v] <= level * (1 + TIE) and (
                    via < 0 or max(ahead[v], behind[v]) < max(ahead[via], behind[via])
                ):
                    via = v
            if via < 0:
                break
            floor, begin = level * (1 + TIE), first[count]
            if begin + 2 * size > len(stops):
                grown = np.empty(2 * len(stops), dtype=np.int64)
                for k in range(begin):
                    grown[k] = stops[k]
                stops = grown
            half = _trace(distance, previous, source[0][rows[p]], source[1][rows[p]], via, back)
            for k in range(half):
                stops[begin + k] = back[half - 1 - k]
            end = begin + half - 1
            nodes, lengths = target[0][columns[p]], target[1][columns[p]]
            end += _trace(distance, previous, nodes, lengths, via, stops[end:])
            slack, walked, last = 0.0, 0.0, -1
            for k in range(begin, end + 1):
                v = stops[k] if k < end else -1
                here = level if v < 0 else ahead[v] if k < begin + half else level - behind[v]
                if (v >= 0 and on_best[v] != p) or (last >= 0 and on_best[last] != p):
                    slack += (here - walked) * max(
                        doubt[max(v, last)], doubt[v if last < 0 else last]
                    )
                walked, last = here, v
            if kept == 0:
                for v in stops[begin:end]:
                    on_best[v] = p
                straight_ties = direct[p] - best < slack and slack > 0.1 * best
                straight_ties |= try_straight and direct[p] < np.inf
            if kept == 0 or level - best < slack:
                pair[count], first[count + 1] = p, end
                count, kept = count + 1, kept + 1
        if straight_ties:
            pair[count], first[count + 1] = p, first[count]
            count += 1
    return pair[:count], first[: count + 1], stops[: first[count]]
