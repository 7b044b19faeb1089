"""Soft and unbalanced plans: which pairs take part, how far the entropy falls, and the miss."""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ot_action._arrays import TINY, Array, Mask, totals
from ot_action.transports._entropic import Entropic
from ot_action.transports._simplex import Plan, across_scales
from ot_action.transports._tables import COLUMNS, ROWS, Table

UNDERFLOW = 750  # float64 holds no exponential of minus this
DUST = 1e-15  # a flow this small beside its row's, its column's and the dearest is rounding
SHARP = 1e-10  # relative effect of an entropy that stands in for none
COLDEST = 1e-5  # entropy, beside the spread of the potentials, that a start keeps its digits at
SPARE = 0.1  # of `tol`: the aim, where that is tighter than SHARP


class Softness(NamedTuple):
    """The weights of the entropy and of the marginals. An infinite `penalty` balances the plan."""

    reg: float
    penalty: float


EXACT = Softness(reg=0.0, penalty=np.inf)


class Start(NamedTuple):
    """Potentials that are nearly right, and an entropy that hides how far they are off."""

    reg: float
    u: Array
    v: Array


def regularised_plan(
    table: Table,
    a: Array,
    b: Array,
    masses: tuple[float, float],
    softness: Softness,
    tol: float,
    start: Start | None = None,
) -> tuple[Plan, float]:
    """The plan from ``masses[0] * a`` to ``masses[1] * b``, and its relative miss.

    If it is balanced and some mass has no path, it has an infinite cost.
    """
    (reg, penalty), cost = softness, table.cost
    weighty = table.spread(ROWS, a > 0) & table.spread(COLUMNS, b > 0)
    least = float(cost.min(where=weighty, initial=np.inf))
    with np.errstate(all="ignore"):
        if penalty == np.inf:
            dearest = _dearest_needed(table, a, b)
            if dearest.total == np.inf:
                return dearest, np.inf
            first = max(dearest.total - least, reg)
            reach = UNDERFLOW * first * (len(a) + len(b))  # no chain of pairs could repay more
        else:
            first = max(penalty, reg)
            reach = UNDERFLOW * (2 * penalty + reg)  # a pair carries at most exp(-cost / that sum)
        usable = weighty & (cost < np.inf) & (cost - least <= reach)
        if not usable.any():
            nowhere = np.empty(0, dtype=np.int64)
            return Plan(nowhere, nowhere, np.empty(0), np.empty(0), np.zeros(len(b)), 0.0), 0.0
        solve = partial(_solve, table, usable, a, b, softness, min(SHARP, SPARE * tol))
        plan, miss = solve(first, start)
        if start and not miss <= max(SHARP, tol):
            plan, miss = solve(first, None)
        if not reg and len(plan.i) >= len(a) + len(b):
            plan, miss = _without_ties(plan, miss, table)
    return scaled(plan, log_scale(masses, softness, least)), miss if np.isfinite(miss) else np.inf


def log_scale(masses: tuple[float, float], softness: Softness, extra: float) -> float:
    """The totals of the masses, and an `extra` on every cost, only scale the plan: by this."""
    if softness.penalty == np.inf:
        return math.log(masses[0])
    weight = 2 * softness.penalty + softness.reg
    return (1 - softness.penalty / weight) * sum(map(math.log, masses)) - extra / weight


def scaled(plan: Plan, log_factor: float) -> Plan:
    """Without the entries that underflow."""
    with np.errstate(all="ignore"):
        plan.mass[:] = np.exp(np.log(plan.mass) + log_factor)
    if plan.mass.all():
        return plan
    k = plan.mass > 0
    return Plan(plan.i[k], plan.j[k], plan.mass[k], plan.cost[k], plan.potentials, 0.0)


def _dearest_needed(table: Table, a: Array, b: Array) -> Plan:
    """A unit of mass on the exact plan's dearest pair, which sets the scale of the potentials."""
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    exact = table.exact_plan(rows, columns, a[rows], b[columns])
    k = [exact.cost.argmax()]
    i, j = rows[exact.i[k]], columns[exact.j[k]]
    return Plan(i, j, np.ones(1), exact.cost[k], np.zeros(len(b)), 0.0)


def _solve(
    table: Table,
    usable: Mask,
    a: Array,
    b: Array,
    softness: Softness,
    goal: float,
    first: float,
    start: Start | None,
) -> tuple[Plan, float]:
    """For the `usable` costs less the least of them, with an entropy that falls from `first`."""
    (reg, penalty), potentials, guess = softness, np.full(len(b), -np.inf), None
    flipped = len(a) < len(b)  # Newton's system has a row for each column
    part, rows, columns = table.part(usable, flipped=flipped)
    lowered = copy.copy(part)
    lowered.cost = part.cost - part.cost.min()
    sent, received = (b[columns], a[rows]) if flipped else (a[rows], b[columns])
    solver = Entropic(lowered, sent, received, penalty)
    if start:
        guess = start.u[rows] if flipped else start.v[columns]
        first = max(min(max(start.reg, COLDEST * np.ptp(guess)), first), reg) or first
    found = None
    for found in solver.stages(first, reg or TINY, guess):
        if not reg and found.reg <= goal * penalty and solver.blur(found, part.cost) <= goal:
            break
    if found is None:
        return Plan(rows[:0], rows[:0], a[:0], a[:0], potentials, 0.0), np.inf
    found = solver.polish(found, goal)
    miss = found.miss + (found.reg / reg - 1 if reg else solver.blur(found, part.cost))
    (u, v), flow = solver.potentials(found, sharp=not reg), solver.plan(found)
    del solver, lowered  # a dense plan needs their room
    shown = _shown(part, flow)
    (i, j), potentials[columns] = part.pairs(shown)[:: -1 if flipped else 1], u if flipped else v
    return Plan(rows[i], columns[j], flow[shown], part.cost[shown], potentials, 0.0), miss


def _shown(table: Table, flow: Array) -> Mask:
    """The flows that show in a point's mass or in the total cost."""
    spent = np.abs(np.where(flow > 0, table.cost, 0) * flow)
    shown = spent > DUST * spent.max()
    for side in (ROWS, COLUMNS):
        shown |= flow > table.spread(side, DUST * table.gather(side, np.maximum, flow))
    return shown


def _without_ties(plan: Plan, miss: float, table: Table) -> tuple[Plan, float]:
    """Entropy spreads mass over tied pairs. The simplex moves the same masses along few of them."""
    (n, m), moved = table.shape, plan.mass.sum()
    sent, received = totals(plan.i, plan.mass, n) / moved, totals(plan.j, plan.mass, m) / moved
    sparse = across_scales(table.exact_plan, sent, received)
    sparse = sparse._replace(mass=moved * sparse.mass, potentials=plan.potentials)
    change = abs(sparse.total - plan.total) / float(plan.mass @ np.abs(plan.cost) + TINY)
    for index, wanted in ((sparse.i, sent), (sparse.j, received)):
        change += np.abs(totals(index, sparse.mass, len(wanted)) / moved - wanted).sum()
    # The simplex is exact only to rounding of the largest mass, which a dear pair can magnify.
    return (sparse, miss + change) if change <= SHARP else (plan, miss)
