"""Routes on the graph that differ from each other as much as they plausibly can."""

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled
from ot_action.geodesics.routing._candidates import TIE, Ends, routes_through
from ot_action.geodesics.routing._graph import Graph
from ot_action.geodesics.routing._routes import Routes

DIP_BONUS = 4  # on the merit of a local minimum, which is likelier to be a new way round
CLOSE, APART = 1.1, 1.0  # times the best length, and widths from the other routes
MATTERS = 0.01  # of the best length, that a width must cost; where it costs less, any detour ties
REACH = 2  # times the gap between a pair's ends; further off, one place is as new as another


def spread_routes(graph: Graph, ends: Ends, ranks: range, *, close: bool = False) -> Routes:
    """For each pair, the routes of these `ranks` in a sequence that starts with the graph's best.

    Each runs through the via whose distance from the earlier routes is greatest for its length.
    If `close`, only near ties are taken, and only if they lie apart.
    """
    source, target, sums = ends
    i, j = sums.source, sums.target
    x, y = source.points[i], target.points[j]
    reach = REACH * np.maximum(np.linalg.norm(x - y, axis=1), 2 * source.radius[i])
    total = sums.ahead[i] + sums.behind[j]
    merit, room = np.empty_like(total), np.tile(reach[:, None] ** 2, total.shape[1])
    vias = np.full((len(x), ranks.stop), -1, order="F")
    _weigh(total, graph.next_door, merit, vias[:, 0])
    if close:
        best = total.min(axis=1, keepdims=True)
        matters = graph.width * np.exp(graph.log_slowness) > MATTERS * best
        merit = ((total <= CLOSE * best) & matters).astype(float)
    least = (APART * graph.width) ** 2 if close else 0.0
    for rank in range(1, ranks.stop):
        pair = np.flatnonzero(vias[:, rank - 1] >= 0)
        last = routes_through(graph, ends, pair, vias[pair, rank - 1])
        _next_vias(*last[:4], merit, least, room, vias[:, rank])
    pair, column = np.nonzero(vias[:, ranks.start :] >= 0)
    return routes_through(graph, ends, pair, vias[pair, ranks.start + column])


@compiled
def _weigh(total: Array, next_door: Indices, merit: Array, best: Indices) -> None:
    """From the `total` length through each waypoint, write its squared `merit`, and the `best`."""
    for p in range(len(total)):
        least = np.inf
        for v in range(total.shape[1]):
            if total[p, v] < least:
                least, best[p] = total[p, v], v
        for v in range(total.shape[1]):
            is_dip = True
            for u in next_door[v]:
                is_dip &= total[p, u] >= total[p, v] * (1 - TIE)
            merit[p, v] = (least / total[p, v] * (DIP_BONUS if is_dip else 1)) ** 2


@compiled
def _next_vias(
    pair: Indices,
    first: Indices,
    waypoints: Indices,
    points: Array,
    merit: Array,
    least: float,
    room: Array,
    vias: Indices,
) -> None:
    """Lower `room` to the squared distance from each pair's last route, and write its next via."""
    for r in range(len(pair)):
        p, most = pair[r], least
        for u in waypoints[first[r] : first[r + 1]]:
            for v in range(len(points) if room[p, u] else 0):
                squared = 0.0
                for a in range(points.shape[1]):
                    squared += (points[v, a] - points[u, a]) ** 2
                room[p, v] = min(room[p, v], squared)
        for v in range(len(points)):
            if room[p, v] * merit[p, v] > most:
                vias[p], most = v, room[p, v] * merit[p, v]
