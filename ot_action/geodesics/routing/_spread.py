"""Routes on the graph that differ from each other as much as they plausibly can."""

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled
from ot_action.geodesics.routing._candidates import TIE, Sums, routes_through
from ot_action.geodesics.routing._graph import Graph
from ot_action.geodesics.routing._routes import Routes

THRIFT = 2  # a via that is k times dearer must lie k to this power times as far from the others
DIP_BONUS = 4  # on the distance of a local minimum, which is likelier to be a new way round


def spread_routes(graph: Graph, x: Array, y: Array, ranks: range) -> Routes:
    """For each pair, the routes of these `ranks` in a sequence that starts with the graph's best.

    Each later one runs through a via that is far from the earlier ones, yet not much dearer.
    """
    (X, i), (Y, j) = (np.unique(ends, axis=0, return_inverse=True) for ends in (x, y))
    source, target, i, j = graph.access(X), graph.access(Y), i.ravel(), j.ravel()
    sums = Sums(source.through(graph.distance), target.through(graph.distance), i, j)
    total, vias = sums.ahead[i] + sums.behind[j], np.full((len(x), ranks.stop), -1)
    joined = np.flatnonzero(total.min(axis=1) < np.inf)
    vias[joined, 0] = total[joined].argmin(axis=1)
    best = routes_through(graph, source, target, sums, joined, vias[joined, 0])
    # Further off than this, one place is as new as another.
    radius = np.maximum(np.linalg.norm(x - y, axis=1) / 2, source.radius[i])
    _choose_vias(total, graph.points, graph.next_door, *best[:3], radius, vias)
    pair, column = np.nonzero(vias[:, ranks.start :] >= 0)
    return routes_through(graph, source, target, sums, pair, vias[pair, ranks.start + column])


@compiled
def _choose_vias(
    total: Array,
    points: Array,
    next_door: Indices,
    pair: Indices,
    first: Indices,
    waypoints: Indices,
    radius: Array,
    vias: Indices,
) -> None:
    """Write ``vias[p, 1:]``, given each pair's `total` through every waypoint, and best route."""
    weight, room = np.empty(len(points)), np.empty(len(points))  # both squared
    for r in range(len(pair)):
        p, on_best = pair[r], first[r + 1] - first[r]
        for v in range(len(points)):
            is_dip = True
            for u in next_door[v]:
                is_dip &= total[p, u] >= total[p, v] * (1 - TIE)
            weight[v] = (total[p, vias[p, 0]] / total[p, v]) ** (2 * THRIFT)
            weight[v] *= DIP_BONUS**2 if is_dip else 1
            room[v] = radius[p] ** 2
        # First the best route's waypoints take up room, and then each via as it is chosen.
        for k in range(1 - on_best, vias.shape[1] - 1):
            last, via, most = waypoints[first[r] - k] if k <= 0 else vias[p, k], -1, 0.0
            for v in range(len(points) if last >= 0 else 0):
                squared = 0.0
                for a in range(points.shape[1]):
                    squared += (points[v, a] - points[last, a]) ** 2
                room[v] = min(room[v], squared)
                if room[v] * weight[v] > most:
                    via, most = v, room[v] * weight[v]
            if k >= 0:
                vias[p, k + 1] = via
