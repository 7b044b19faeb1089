"""Exact transport by POT's network simplex, guarded against its known failures."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from scipy.sparse import coo_array

from ot_action._arrays import TINY, Array, Indices, totals
from ot_action._parallel import interruptibly
from ot_action._progress import announce

DUST = 1e-10  # a flow this small beside both its points' masses is rounding
LIGHTEST = 1e-13  # of all the mass: the least that the simplex carries with digits to spare
SCALE_GAP = 1e-5  # entries this much cheaper than the dearest get a solve of their own
QUICK_POINTS, QUICK_PAIRS = 8000, 2_000_000  # up to both, a plan takes about a second at most
WORTH_CUTTING = 10  # factor by which costs must fall, to gain a digit from solving again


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

    def among(self, rows: Indices, columns: Indices, m: int) -> "Plan":
        """As a plan to `m` targets, if it was found between these `rows` and `columns` alone."""
        potentials = np.full(m, -np.inf)
        potentials[columns] = self.potentials
        return self._replace(i=rows[self.i], j=columns[self.j], potentials=potentials)


Subproblem = Callable[[Indices, Indices, Array, Array], Plan]


@cache
def _pot() -> Any:
    """POT is slow to import, so not before it is needed."""
    # The import and the compiler both save and restore the warning filters, and must not overlap.
    with global_compiler_lock:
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


def across_scales(solve: Subproblem, a: Array, b: Array, above: float = np.inf) -> Plan:
    """Solve, then solve again for the mass whose costs are too small to show in the total.

    `above` is the dearest cost of the scale before. Rounding may leave a trace of mass up there.
    """
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    plan = solve(rows, columns, a[rows], b[columns]).among(rows, columns, len(b))
    dearest = float(np.abs(plan.cost).max())
    cheap = np.abs(plan.cost) < SCALE_GAP * dearest
    if cheap.sum() < 2 or not plan.cost[cheap].any() or dearest >= above:
        return plan
    mass = plan.mass[cheap]
    rest = across_scales(
        solve, totals(plan.i[cheap], mass, len(a)), totals(plan.j[cheap], mass, len(b)), dearest
    )
    if rest.total >= mass @ plan.cost[cheap]:
        return plan
    i, j, mass, cost = (
        np.append(old[~cheap], new) for old, new in zip(plan[:4], rest[:4], strict=True)
    )
    return Plan(i, j, mass, cost, plan.potentials, plan.gap)
