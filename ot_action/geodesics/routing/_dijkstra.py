"""Shortest paths from single waypoints. Unlike SciPy's search, this lets other threads run."""

import numpy as np
from numpy.typing import NDArray

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled

Unsigned = NDArray[np.uint32]
Links = NDArray[np.int32]


@compiled
def search_from(
    sources: Indices,
    first: Unsigned,
    heads: Unsigned,
    lengths: Array,
    distance: Array,
    previous: Links,
) -> None:
    """Fill the rows `sources` of both tables. Waypoint v has edges ``first[v]:first[v + 1]``."""
    size = len(distance)
    waiting, known = np.empty(size, np.uint32), np.empty(size)  # a binary heap, and its distances
    place = np.empty(size, np.uint32)  # of each waypoint in that heap
    for source in sources:
        best, before = distance[source], previous[source]
        for v in range(size):
            best[v], before[v] = np.inf, -1
        best[source], waiting[0], known[0], count = 0.0, source, 0.0, 1
        while count:
            # Take the nearest off the heap.
            tail, reached, count = waiting[0], known[0], count - 1
            moved, length, hole = waiting[count], known[count], 0
            while 2 * hole + 1 < count:
                child = 2 * hole + 1 + (known[2 * hole + 2] < known[2 * hole + 1])
                if known[child] >= length:
                    break
                waiting[hole], known[hole] = waiting[child], known[child]
                place[waiting[hole]], hole = hole, child
            waiting[hole], known[hole], place[moved] = moved, length, hole
            # Move up, or add, the neighbours that it brings closer.
            for edge in range(first[tail], first[tail + 1]):
                head, length = heads[edge], reached + lengths[edge]
                if length < best[head]:
                    hole = count if best[head] == np.inf else int(place[head])
                    count += hole == count
                    best[head], before[head] = length, tail
                    while hole and known[(hole - 1) >> 1] > length:
                        parent = (hole - 1) >> 1
                        waiting[hole], known[hole] = waiting[parent], known[parent]
                        place[waiting[hole]], hole = hole, parent
                    waiting[hole], known[hole], place[head] = head, length, hole
