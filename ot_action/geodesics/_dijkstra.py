"""Shortest paths from single nodes. Unlike SciPy's search, this one lets other threads run."""

import numpy as np
from numpy.typing import NDArray

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled


@compiled
def search_from(
    sources: Indices,
    first: NDArray[np.uint32],
    heads: NDArray[np.uint32],
    lengths: Array,
    distance: Array,
    previous: NDArray[np.int32],
) -> None:
    """Fill the rows `sources` of both tables; node v has the edges ``first[v]:first[v + 1]``."""
    size = len(distance)
    waiting, known = np.empty(size, np.uint32), np.empty(size)
    place = np.empty(size, np.uint32)  # of each node in the binary heap `waiting`
    best, before = np.empty(size), np.empty(size, np.int32)
    for source in sources:
        for v in range(size):
            best[v], before[v] = np.inf, -1
        best[source], waiting[0], known[0], count = 0.0, source, 0.0, 1
        while count:
            tail, reached, count = waiting[0], known[0], count - 1
            moved, length, hole = waiting[count], known[count], 0
            while 2 * hole + 1 < count:
                child = 2 * hole + 1 + (known[2 * hole + 2] < known[2 * hole + 1])
                if known[child] >= length:
                    break
                waiting[hole], known[hole] = waiting[child], known[child]
                place[waiting[hole]], hole = hole, child
            waiting[hole], known[hole], place[moved] = moved, length, hole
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
        for v in range(size):  # another thread may be reading these rows: write only final values
            distance[source, v], previous[source, v] = best[v], before[v]
