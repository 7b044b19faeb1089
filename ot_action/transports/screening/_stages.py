"""From cheap lengths to a plan: a thinned problem, sketches if they help, and solves."""

import math
from typing import NamedTuple

import numpy as np

from ot_action._arrays import TINY, Array
from ot_action.transports._regularised import EXACT, Softness, scaled
from ot_action.transports._simplex import Plan
from ot_action.transports.screening._estimates import Estimates
from ot_action.transports.screening._known import Known
from ot_action.transports.screening._pair_costs import RANGE, PairCosts
from ot_action.transports.screening._search import Effort, Search
from ot_action.transports.screening._smooth import SmoothEstimates
from ot_action.transports.screening._soft_plan import SoftPlan, SteeredPlan
from ot_action.transports.screening._thinned import KEPT_IF_SOFT, Thinned, likely_pairs
from ot_action.transports.screening._working_plan import WorkingPlan

RESOLVED = 1e24  # factor from the unit within which a plan's lengths keep clear of `RANGE`
RESTARTS = 8  # a safeguard: only a gulf in the plan, or a cost under the baseline, needs one
LOOSE = 1e-4  # a `tol` that no few pairs can break, so that a search need not wait for the last

# The first of each is for a tight `tol`, and the second for a loose one. Low optimism finds good
# pairs soonest, and high optimism finds the overlooked. Two searches in a row share the `tol`.
ON_GRAPH = Effort(share=0.5, batch=2, surprise=0.03), Effort(share=0.5, batch=1, surprise=0.01)
SKETCHING = (
    Effort(
        share=0.35,
        batch=2,
        surprise=0.03,
        optimism=(1, 2, 1, 4),
        patience=0.25,
        margin=1e-3,
        blended=(3, 3),
    ),
    Effort(share=0.6, batch=1, surprise=0.01, optimism=(1, 2), blended=(3, 3)),
)
ON_SKETCHES = (
    Effort(share=0.5, batch=1, surprise=0.001, quiet=3, tail=1.25, unexplored=0.0005),
    Effort(share=0.3, batch=1, surprise=0.0, optimism=(1,), quiet=1, unexplored=0.0),
)
ON_HINTS = (
    Effort(share=0.5, batch=1, surprise=0.01, optimism=(1, 3), patience=0.25, blended=(3,)),
    Effort(share=0.5, batch=1, surprise=0.01, optimism=(1, 2), blended=(3,)),
)


class Found(NamedTuple):
    """What a screening leaves, in the unit of its costs."""

    plan: WorkingPlan
    costs: Array  # of the plan's support
    gap: float


def screened_plan(costs: PairCosts, a: Array, b: Array) -> Plan:
    """The optimal plan, with an estimate of its gap. Overwrites ``costs.cheap``."""
    found, scale = _settled(costs, a, b, EXACT), costs.unit**2
    assert found
    plan, cost = found.plan, costs.restored(found.costs)
    i, j = np.divmod(plan.support, plan.m)
    return Plan(i, j, plan.mass, cost, plan.v * scale, max(found.gap, 0.0) * scale)


def screened_soft_plan(
    costs: PairCosts, a: Array, b: Array, masses: tuple[float, float], softness: Softness
) -> tuple[Plan, float] | None:
    """The same under `softness`, with its relative miss; None if too many pairs carry mass."""
    if (found := _settled(costs, a, b, softness)) is None:
        return None
    plan, cost, scale = found.plan, costs.restored(found.costs), costs.unit**2
    assert isinstance(plan, SoftPlan)
    i, j = np.divmod(plan.support, plan.m)
    miss = plan.miss + found.gap * scale / (float(plan.mass @ np.abs(cost)) or scale)
    shares = Plan(i, j, plan.mass, cost, plan.potentials * scale, 0.0)
    return scaled(shares, plan.log_moved(masses, costs.baseline / scale)), miss


def _settled(costs: PairCosts, a: Array, b: Array, softness: Softness) -> Found | None:
    """Search until the unit and the baseline of the costs suit the plan."""
    for left in range(RESTARTS, -1, -1):
        in_unit = Softness(*(_in_unit(weight, costs.unit) for weight in softness))
        if (found := _search(costs, a, b, in_unit)) is None:
            return None
        dearest = math.sqrt(found.costs.max())
        if left and costs.lower_baseline():
            continue
        if not 0 < dearest < np.inf or 1 / RESOLVED < dearest < RESOLVED:
            break
        if left:
            costs.set_unit(dearest * costs.unit)  # the estimates that mattered were cut off
    assert found
    return found if left else found._replace(gap=np.inf)


def _in_unit(weight: float, unit: float) -> float:
    """Zero and infinity mean other problems, so no weight may round to them."""
    return min(max(weight / unit**2, TINY), 1 / TINY) if 0 < weight < np.inf else weight


def _search(costs: PairCosts, a: Array, b: Array, softness: Softness) -> Found | None:
    is_loose, known = costs.tol >= LOOSE, Known(costs.cheap.size)
    is_sketched = costs.is_coarse and costs.has_sketches
    effort = (SKETCHING if is_sketched else ON_HINTS if costs.is_coarse else ON_GRAPH)[is_loose]
    measure = costs.sketched if is_sketched else costs.exact
    for count in effort.blended:  # some likely pairs show what the hints are worth
        keys = likely_pairs(costs, known, a, b, count)
        known.add(keys, measure(keys))
        costs.blend(known.keys, known.costs)
    if (plan := _first_plan(costs, a, b, softness)) is None:
        return None

    kind = SmoothEstimates if costs.is_coarse else Estimates
    estimates = kind(costs.cheap, costs.clouds, costs.access)
    search = Search(costs, measure, estimates, known, plan, effort)
    if not costs.is_coarse:
        search.probe()
    gap = search.converge(search.approach())
    if softness != EXACT:  # the soft plan lies round the exact one
        plan, exact = SoftPlan(a, b, plan.u, plan.v, softness, costs.tol), plan
        plan.support = exact.support
        search = Search(costs, measure, estimates, known, plan, effort)
        gap = search.converge(search.resume())
    if is_sketched:
        costs.cheap.ravel()[known.keys] = np.clip(np.sqrt(2 * known.costs), *RANGE)
        effort, known = ON_SKETCHES[is_loose], Known(costs.cheap.size)
        estimates = Estimates(costs.cheap, costs.clouds, costs.access, effort.unexplored)
        search = Search(costs, costs.exact, estimates, known, plan, effort)
        gap += search.converge(search.approach())
    return Found(plan, known.costs_of(plan.support), gap)


def _first_plan(costs: PairCosts, a: Array, b: Array, softness: Softness) -> WorkingPlan | None:
    """An exact plan to start from; None if the soft one would be crowded."""
    if softness.penalty == np.inf:
        thinned = Thinned(costs, a, b)
        dense = thinned.exact()
        plan = WorkingPlan(a, b, *thinned.potentials(dense))
    else:
        thinned = Thinned(costs, a, b, KEPT_IF_SOFT)
        dense, blurred = thinned.blurred(softness)
        plan = SteeredPlan(SoftPlan(a, b, *thinned.potentials(dense), blurred, costs.tol))
    return None if softness.reg and thinned.is_crowded(dense, softness.reg) else plan
