"""How the points of one cloud join the graph, worked out once for all their pairs."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._shared_work import SharedWork
from ot_action.geodesics.routing._graph import Access, Graph

AT_ONCE = 1024  # points: enough to hide Python's overhead, few enough that threads share them


class Gates:
    """A table of `Access` that is filled on demand, and shared with its parts."""

    def __init__(self, graph: Graph, points: Array) -> None:
        n, shape = len(points), (len(points), graph.gates_each)
        self._graph, self._rows, self._work = graph, np.arange(n), SharedWork(n)
        self._table = Access(points, np.empty(shape, np.int64), np.empty(shape), *np.empty((2, n)))

    def __reduce__(self) -> tuple[type, tuple[Graph, Array]]:
        return Gates, (self._graph, self._table.points[self._rows])

    def part(self, rows: Indices) -> "Gates":
        part = object.__new__(Gates)
        part.__dict__ = self.__dict__ | {"_rows": self._rows[rows]}
        return part

    def access(self, rows: Indices | slice = slice(None)) -> Access:
        self._work.ensure(self._rows[rows], self._fill, AT_ONCE)
        return self._table.take(self._rows[rows])

    def fillers(self) -> list[Callable[[], object]]:
        """Short tasks that together fill the table."""
        tops = range(0, len(self._rows), AT_ONCE)
        return [partial(self.access, slice(top, top + AT_ONCE)) for top in tops]

    def _fill(self, rows: Indices) -> None:
        with np.errstate(all="ignore"):
            found = self._graph.access(self._table.points[rows])
        for column, values in zip(self._table[1:], found[1:], strict=True):
            column[rows] = values
