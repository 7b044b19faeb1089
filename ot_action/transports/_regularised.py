"""Soft and unbalanced plans: which pairs take part, how far the entropy falls, and the miss."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import TINY, Array, Indices, Mask, totals
from ot_action.transports._entropic import Entropic
from ot_action.transports._simplex import Plan, across_scales, dense_plan

UNDERFLOW = 750  # float64 holds no exponential of minus this
DUST = 1e-15  # a flow this small beside its row's, its column's and the dearest is rounding
SHARP = 1e-10  # relative effect of an entropy that stands in for none
SPARE = 0.1  # of `tol`: the aim, where that is tighter than SHARP


class Softness(NamedTuple):
    """The weights of the entropy and of the marginals. An infinite `penalty` balances the plan."""

    reg: float
    penalty: float


def regularised_plan(
    matrix: Array, a: Array, b: Array, masses: tuple[float, float], softness: Softness, tol: float
) -> tuple[Plan, float]:
    """The plan from ``masses[0] * a`` to ``masses[1] * b``, and its relative miss.

    If it is balanced and some mass has no path, it has an infinite cost.
    """
    reg, penalty = softness
    weighty = (a[:, None] > 0) & (b > 0)
    least = float(matrix.min(where=weighty, initial=np.inf))
    with np.errstate(all="ignore"):
        if penalty == np.inf:
            dearest = _dearest_needed(matrix, a, b)
            if dearest.total == np.inf:
                return dearest, np.inf
            first, log_scale = max(dearest.total - least, reg), np.log(masses[0])
            reach = UNDERFLOW * first * (len(a) + len(b))  # no chain of pairs could repay more
        else:
            first, weight = max(penalty, reg), 2 * penalty + reg
            # The masses' totals, and a constant taken off the cost, only scale the plan.
            log_scale = (1 - penalty / weight) * np.log(masses).sum() - least / weight
            reach = UNDERFLOW * weight  # a pair carries at most exp(-cost / weight)
        usable = weighty & (matrix < np.inf) & (matrix - least <= reach)
        if not usable.any():
            nowhere = np.empty(0, dtype=np.int64)
            return Plan(nowhere, nowhere, np.empty(0), np.empty(0), np.zeros(len(b)), 0.0), 0.0
        plan, miss = _solve(matrix, usable, a, b, softness, first, min(SHARP, SPARE * tol))
        if not reg and len(plan.i) >= len(a) + len(b):
            plan, miss = _without_ties(plan, miss, matrix)
        plan.mass[:] = np.exp(np.log(plan.mass) + log_scale)
    if not plan.mass.all():
        k = plan.mass > 0
        plan = Plan(plan.i[k], plan.j[k], plan.mass[k], plan.cost[k], plan.potentials, 0.0)
    return plan, miss if np.isfinite(miss) else np.inf


def _dearest_needed(matrix: Array, a: Array, b: Array) -> Plan:
    """A unit of mass on the exact plan's dearest pair, which sets the scale of the potentials."""
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    cost = matrix[np.ix_(rows, columns)]
    exact = dense_plan(cost, a[rows], b[columns])
    # The simplex may overlook a very light point, which still needs its cheapest pair.
    i = np.concatenate([exact.i, np.arange(len(rows)), cost.argmin(axis=0)])
    j = np.concatenate([exact.j, cost.argmin(axis=1), np.arange(len(columns))])
    k = cost[i, j].argmax(keepdims=True)
    return Plan(rows[i[k]], columns[j[k]], np.ones(1), cost[i[k], j[k]], np.zeros(len(b)), 0.0)


def _solve(
    matrix: Array, usable: Mask, a: Array, b: Array, softness: Softness, first: float, goal: float
) -> tuple[Plan, float]:
    """For the `usable` costs less the least of them, with an entropy that falls from `first`."""
    (reg, penalty), potentials = softness, np.full(len(b), -np.inf)
    flipped = len(a) < len(b)  # Newton's system has a row for each column
    if flipped:
        matrix, usable, a, b = matrix.T, usable.T, b, a
    rows, columns = np.flatnonzero(usable.any(axis=1)), np.flatnonzero(usable.any(axis=0))
    part = np.ix_(rows, columns)
    cost = np.ascontiguousarray(np.where(usable[part], matrix[part], np.inf))
    cost -= cost.min()
    solver = Entropic(cost, a[rows], b[columns], penalty)
    for found in solver.stages(first, reg or TINY):
        if not reg and found.reg <= goal * penalty and solver.blur(found, matrix[part]) <= goal:
            break
    found = solver.polish(found, goal)
    miss = found.miss + (found.reg / reg - 1 if reg else solver.blur(found, matrix[part]))
    (u, v), flow = solver.potentials(found, sharp=not reg), solver.plan(found)
    del solver, cost  # a dense plan needs their room
    if flipped:
        matrix, flow, rows, columns, v = matrix.T, flow.T, columns, rows, u
    i, j = _entries(flow, matrix[np.ix_(rows, columns)])
    mass, potentials[columns] = flow[i, j], v
    i, j = rows[i], columns[j]
    return Plan(i, j, mass, matrix[i, j], potentials, 0.0), miss


def _entries(flow: Array, cost: Array) -> tuple[Indices, Indices]:
    """The flows that show in a point's mass or in the total cost. It overwrites `cost`."""
    kept = flow > DUST * flow.max(axis=1, keepdims=True)
    kept |= flow > DUST * flow.max(axis=0)
    cost[flow == 0] = 0
    cost *= flow
    np.abs(cost, out=cost)
    i, j = np.nonzero(kept | (cost > DUST * cost.max()))
    return i, j


def _without_ties(plan: Plan, miss: float, matrix: Array) -> tuple[Plan, float]:
    """Entropy spreads mass over tied pairs. The simplex moves the same masses along few of them."""

    def exact(rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        return dense_plan(matrix[np.ix_(rows, columns)], a, b)

    (n, m), moved = matrix.shape, plan.mass.sum()
    sent, received = totals(plan.i, plan.mass, n) / moved, totals(plan.j, plan.mass, m) / moved
    sparse = across_scales(exact, sent, received)
    sparse = sparse._replace(mass=moved * sparse.mass, potentials=plan.potentials)
    change = abs(sparse.total - plan.total) / float(plan.mass @ np.abs(plan.cost) + TINY)
    for index, wanted in ((sparse.i, sent), (sparse.j, received)):
        change += np.abs(totals(index, sparse.mass, len(wanted)) / moved - wanted).sum()
    # The simplex is exact only to rounding of the largest mass, which a dear pair can magnify.
    return (sparse, miss + change) if change <= SHARP else (plan, miss)
