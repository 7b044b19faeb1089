"""The costs that a soft plan is found on: of all pairs, or of a list of them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from ot_action._arrays import TINY, Array, Indices, Mask, offsets
from ot_action.transports._simplex import Plan, dense_plan, simplex, staircase, useful_bound

Values = NDArray[Any]  # one for each pair of a table, laid out as its `cost`
ROWS, COLUMNS = 0, 1


class Table(ABC):
    """A `side` is `ROWS` or `COLUMNS`."""

    cost: Array
    shape: tuple[int, ...]

    @abstractmethod
    def spread(self, side: int, each: Values) -> Values:
        """Give every pair the entry of its point."""

    @abstractmethod
    def gather(self, side: int, combine: np.ufunc, values: Values) -> Values:
        """Combine the values of each point, which must have some."""

    @abstractmethod
    def pairs(self, chosen: Mask) -> tuple[Indices, Indices]:
        """The rows and the columns of ``cost[chosen]``."""

    @abstractmethod
    def matrix(self, values: Array) -> Any:
        """The values as a dense or a sparse array."""

    @abstractmethod
    def part(self, usable: Mask, *, flipped: bool) -> tuple["Table", Indices, Indices]:
        """A copy with only these pairs and their points, transposed if `flipped`; those points."""

    @abstractmethod
    def exact_plan(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        """Between some of the points. It has an infinite cost if no other is possible."""


class Full(Table):
    def __init__(self, cost: Array) -> None:
        self.cost, self.shape = cost, cost.shape

    def spread(self, side: int, each: Values) -> Values:
        return each[:, None] if side == ROWS else each

    def gather(self, side: int, combine: np.ufunc, values: Values) -> Values:
        return combine.reduce(values, axis=1 - side)

    def pairs(self, chosen: Mask) -> tuple[Indices, Indices]:
        i, j = np.nonzero(chosen)
        return i, j

    def matrix(self, values: Array) -> Array:
        return values

    def part(self, usable: Mask, *, flipped: bool) -> tuple[Table, Indices, Indices]:
        rows, columns = np.flatnonzero(usable.any(axis=1)), np.flatnonzero(usable.any(axis=0))
        cost = np.where(usable, self.cost, np.inf)[np.ix_(rows, columns)]
        return Full(np.ascontiguousarray(cost.T if flipped else cost)), rows, columns

    def exact_plan(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        return dense_plan(self.cost[np.ix_(rows, columns)], a, b)


class Listed(Table):
    """The pairs that are not listed are barred."""

    def __init__(self, i: Indices, j: Indices, cost: Array, shape: tuple[int, ...]) -> None:
        order = np.argsort(i * shape[1] + j, kind="stable")
        self._points, self.cost, self.shape = (i[order], j[order]), cost[order], shape
        self._first = offsets(np.bincount(i, minlength=shape[0]))

    def spread(self, side: int, each: Values) -> Values:
        return each.take(self._points[side])

    def gather(self, side: int, combine: np.ufunc, values: Values) -> Values:
        if side == ROWS:
            return combine.reduceat(values, self._first[:-1])
        combined = np.zeros(self.shape[1], values.dtype)
        if combine is not np.add:
            combined[self._points[1]] = values
        combine.at(combined, self._points[1], values)
        return combined

    def pairs(self, chosen: Mask) -> tuple[Indices, Indices]:
        return self._points[0][chosen], self._points[1][chosen]

    def matrix(self, values: Array) -> csr_array:
        return csr_array((values, self._points[1], self._first), self.shape)

    def part(self, usable: Mask, *, flipped: bool) -> tuple[Table, Indices, Indices]:
        (rows, i), (columns, j) = (np.unique(k, return_inverse=True) for k in self.pairs(usable))
        if flipped:
            return Listed(j, i, self.cost[usable], (len(columns), len(rows))), rows, columns
        return Listed(i, j, self.cost[usable], (len(rows), len(columns))), rows, columns

    def exact_plan(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        (n, m), (i, j) = (len(rows), len(columns)), self._points
        inside = np.isin(i, rows) & np.isin(j, columns) & (self.cost < np.inf)
        keys = np.searchsorted(rows, i[inside]) * m + np.searchsorted(columns, j[inside])
        # Barred pairs that can always carry the mass keep the simplex from failing.
        spare = np.setdiff1d(staircase(a, b, np.arange(n), np.arange(m)), keys)
        keys, cost = (
            np.append(keys, spare),
            np.append(self.cost[inside], np.full(len(spare), np.inf)),
        )
        above = cost - cost.min(initial=0)
        upper_bound = useful_bound(np.append(above[above < np.inf], TINY), n + m)
        arcs = coo_array((np.minimum(above, upper_bound), np.divmod(keys, m)), shape=(n, m))
        i, j, mass, _, v = simplex(arcs, a, b)
        order = np.argsort(keys)
        return Plan(i, j, mass, cost[order[np.searchsorted(keys, i * m + j, sorter=order)]], v, 0.0)
