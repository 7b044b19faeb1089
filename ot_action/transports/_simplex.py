"""Exact transport by POT's network simplex, guarded against its known failures.

Its costs are those of all pairs, or of a list. The pair (i, j) of an n by m problem has the *key*
i m + j.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from ot_action._core.arrays import TINY, Array, Indices, Mask, offsets, stack, take, totals
from ot_action._core.compilation import WARNING_FILTERS
from ot_action._core.progress import announce
from ot_action._core.workers import interruptibly

DUST = 1e-10  # a flow this small beside both its points' masses is rounding
LIGHTEST = 1e-13  # of all the mass: the least that the simplex carries with digits to spare
SCALE_GAP = 1e-5  # entries this much cheaper than the most expensive get a solve of their own
QUICK_POINTS, QUICK_PAIRS = 8000, 2_000_000  # up to both, a plan takes about a second at most
WORTH_CUTTING = 10  # factor by which costs must fall, to gain a digit from solving again

Values = NDArray[Any]  # one for each pair, laid out as their `cost`
ROWS, COLUMNS = 0, 1


class Plan(NamedTuple):
    """The entries of a transport plan, with the targets' dual potentials."""

    i: Indices
    j: Indices
    mass: Array
    cost: Array
    potentials: Array
    gap: float  # by how much the best plan might be cheaper

    @property
    def total(self) -> float:
        return float(self.mass @ self.cost)

    def only(self, entries: Mask | Indices) -> "Plan":
        return Plan(*take(self[:4], entries), self.potentials, self.gap)

    def among(self, rows: Indices, columns: Indices, m: int) -> "Plan":
        """As a plan to `m` targets, if it was found between these `rows` and `columns` alone."""
        potentials = np.full(m, -np.inf)
        potentials[columns] = self.potentials
        return self._replace(i=rows[self.i], j=columns[self.j], potentials=potentials)


Subproblem = Callable[[Indices, Indices, Array, Array], Plan]


@cache
def _pot() -> Any:
    """POT is slow to import, so not before it is needed."""
    with WARNING_FILTERS:
        import ot
    return ot


def simplex(cost: Any, a: Array, b: Array) -> tuple[Indices, Indices, Array, Array, Array]:
    """Rows, columns and masses of the plan, then both duals. `cost` is dense or COO, and >= 0."""
    scale = float(cost.max()) or 1.0
    announce("planning")
    options = {"numItermax": 2**62, "log": True, "check_marginals": False}
    # POT loses a mass under 1e-15. Raised, so light a point is still too light to displace
    # another, and its flows are scaled back.
    sent, received = (np.maximum(w / w.sum(), LIGHTEST * (w > 0)) for w in (a, b))
    solve = partial(_pot().emd, sent, received, cost / scale, **options)
    is_quick = len(a) + len(b) <= QUICK_POINTS and cost.size <= QUICK_PAIRS
    flow, log = solve() if is_quick else interruptibly(solve)
    if log["result_code"] != 1:
        raise RuntimeError(f"POT's network simplex failed: {log['warning']}")
    flow = coo_array(flow)
    i, j = flow.row.astype(np.int64), flow.col.astype(np.int64)
    real = flow.data > DUST * np.minimum(sent[i], received[j])
    i, j, mass = i[real], j[real], flow.data[real]
    mass *= np.where(sent[i] > LIGHTEST, b[j] / received[j], a[i] / sent[i])
    return i, j, mass, log["u"] * scale, log["v"] * scale


def staircase(a: Array, b: Array, rows: Indices, columns: Indices) -> Indices:
    """The keys i m + j of the pairs that carry the mass if the points are served in this order."""
    filled = np.append(a[rows].cumsum()[:-1], b[columns].cumsum()[:-1])
    down = np.append(False, np.argsort(filled, kind="stable") < len(a) - 1)
    return rows[down.cumsum()] * len(b) + columns[np.append(0, (~down[1:]).cumsum())]


def useful_bound(plan_costs: Array, n_points: int) -> float:
    """A cost that no better plan can use: a cycle through all points cannot repay it.

    Cutting costs off there spares the simplex the huge entries that swamp its precision.
    """
    return 2.0 * n_points * float(plan_costs.max())


def dense_plan(matrix: Array, a: Array, b: Array) -> Plan:
    """The optimal plan, with a gap proved by the duals."""
    cost, barred = matrix - min(matrix.min(), 0), np.isinf(matrix)
    cost[barred] = useful_bound(np.append(cost[~barred], TINY), len(a) + len(b))
    while True:
        i, j, mass, _, v = simplex(cost, a, b)
        upper_bound = useful_bound(cost[i, j], len(a) + len(b))
        if not 0 < WORTH_CUTTING * upper_bound < cost.max():
            break
        np.minimum(cost, upper_bound, out=cost)
    cost -= v
    gap = float(mass @ (cost[i, j] - cost.min(axis=1)[i])) if upper_bound else 0.0
    return Plan(i, j, mass, matrix[i, j], v, gap)


def sparse_plan(keys: Indices, cost: Array, bound: float, a: Array, b: Array) -> tuple[Plan, Array]:
    """On these pairs alone, cut off at the `useful_bound`; and the sources' potentials."""
    arcs = np.minimum(cost - cost.min(initial=0), bound), np.divmod(keys, len(b))
    i, j, mass, u, v = simplex(coo_array(arcs, shape=(len(a), len(b))), a, b)
    order = np.argsort(keys)
    used = order[np.searchsorted(keys, i * len(b) + j, sorter=order)]
    return Plan(i, j, mass, cost[used], v, 0.0), u


def across_scales(solve: Subproblem, a: Array, b: Array, above: float = np.inf) -> Plan:
    """Solve, then solve again for the mass whose costs are too small to show in the total.

    `above` is the largest cost of the scale before. Rounding may leave a trace of mass up there.
    """
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    plan = solve(rows, columns, a[rows], b[columns]).among(rows, columns, len(b))
    largest = float(np.abs(plan.cost).max())
    cheap = np.abs(plan.cost) < SCALE_GAP * largest
    if cheap.sum() < 2 or not plan.cost[cheap].any() or largest >= above:
        return plan
    mass = plan.mass[cheap]
    rest = across_scales(
        solve, totals(plan.i[cheap], mass, len(a)), totals(plan.j[cheap], mass, len(b)), largest
    )
    if rest.total >= mass @ plan.cost[cheap]:
        return plan
    return Plan(*stack([plan.only(~cheap)[:4], rest[:4]]), plan.potentials, plan.gap)


class Full:
    """The costs of all pairs. A `side` is `ROWS` or `COLUMNS`."""

    def __init__(self, cost: Array) -> None:
        self.cost, self.shape = cost, cost.shape

    def spread(self, side: int, each: Values) -> Values:
        """Give every pair the entry of its point."""
        return each[:, None] if side == ROWS else each

    def gather(self, side: int, combine: np.ufunc, values: Values) -> Values:
        """Combine the values of each point, which must have some."""
        return combine.reduce(values, axis=1 - side)

    def pairs(self, chosen: Mask) -> tuple[Indices, ...]:
        """The rows and the columns of ``cost[chosen]``."""
        return np.nonzero(chosen)

    def matrix(self, values: Array) -> Array:
        return values

    def part(self, usable: Mask, *, flipped: bool) -> tuple["Full", Indices, Indices]:
        """A copy with only these pairs and their points, transposed if `flipped`; those points."""
        rows, columns = np.flatnonzero(usable.any(axis=1)), np.flatnonzero(usable.any(axis=0))
        cost = np.where(usable, self.cost, np.inf)[np.ix_(rows, columns)]
        return Full(np.ascontiguousarray(cost.T if flipped else cost)), rows, columns

    def exact_plan(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        """Between some of the points. It has an infinite cost if no other is possible."""
        return dense_plan(self.cost[np.ix_(rows, columns)], a, b)


class Listed:
    """The same for some pairs. Those that are not listed are barred."""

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

    def part(self, usable: Mask, *, flipped: bool) -> tuple["Listed", Indices, Indices]:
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
        cost = np.append(self.cost[inside], np.full(len(spare), np.inf))
        bound = useful_bound(np.append(self.cost[inside] - cost.min(initial=0), TINY), n + m)
        return sparse_plan(np.append(keys, spare), cost, bound, a, b)[0]


Costs = Full | Listed
