"""Column generation, guided by estimated costs.

The plan is first found on the estimates alone, which tells where to look. From then on it uses
solved pairs only. Each round solves those the estimates rate best, and those that link two
nearly tight pairs: in a valley the costs differ by less than any estimate can see.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from ot_action._arrays import TINY, Array, Indices, Mask, Singles, totals
from ot_action.transports._simplex import Plan, dense_plan
from ot_action.transports.screening._estimates import Estimates
from ot_action.transports.screening._known import Known
from ot_action.transports.screening._pair_costs import BLOCK_ENTRIES, RANGE, PairCosts
from ot_action.transports.screening._ranking import distinct, lowest
from ot_action.transports.screening._scan import scan
from ot_action.transports.screening._working_plan import WorkingPlan

OPTIMISM = 4.0  # uncertainties by which a length is cut before its pair is ruled out
LUCKIEST = 1.5  # the most by which a scan raises that for one pair
SURPRISE = 0.03  # a further cut, for the graph's errors in places that no known pair has shown
SKETCH_SURPRISE = 0.003  # the same, once sketches have replaced the graph's lengths
COARSE = 1000  # points a side in the dense problem that gives the first potentials quickly
# Pairs for each point in one round. Few are solved, as each round's results guide the next.
PROBED, SOLVED, ESTIMATED, SKETCHED = 1, 2, 4, 8
REHEARSAL = 0, 0, OPTIMISM, OPTIMISM  # first find the plan, then test its surroundings
MARGIN, WORST_EXCESS = 1.25, 2  # on the largest overstatement seen at a point, short of a failure
GAP_SHARE, PLAN_SHARE = 1 / 2, 1 / 10  # of `tol`, for the unknown pairs and for the known
RESOLVED = 1e24  # factor from the unit within which a plan's lengths keep clear of `RANGE`
UNIT_CHANGES = 8  # a safeguard: only a plan that crosses a gulf needs even one
ROUNDS = 100  # a safeguard, far above the usual few


def screened_plan(costs: PairCosts, a: Array, b: Array) -> Plan:
    """The optimal plan, with an estimate of its gap. Overwrites ``costs.cheap``."""
    for _ in range(UNIT_CHANGES):
        plan = _search_in_one_unit(costs, a, b)
        dearest = math.sqrt(plan.cost.max())
        if not 0 < dearest < np.inf or 1 / RESOLVED < dearest / costs.unit < RESOLVED:
            return plan
        costs.set_unit(dearest)  # the estimates that mattered were cut off
    return plan._replace(gap=np.inf)


def _search_in_one_unit(costs: PairCosts, a: Array, b: Array) -> Plan:
    plan = WorkingPlan(a, b, *_first_potentials(costs, a, b))
    if costs.needs_sketches:
        _sketch_contenders(costs, plan)
        search = _Search(costs, costs.exact, plan, SKETCH_SURPRISE)
    else:
        search = _Search(costs, costs.exact, plan, SURPRISE)
        search.learn(search.promising(0, PROBED)[0])
    gap = search.converge()
    scale, (i, j) = costs.unit**2, np.divmod(plan.support, plan.m)
    cost = search.known.costs_of(plan.support)
    return Plan(i, j, plan.mass, cost * scale, plan.v * scale, max(gap, 0.0) * scale)


class _Search:
    """Improves a `plan` by the pair costs that `measure` gives, which are of one accuracy."""

    def __init__(
        self,
        costs: PairCosts,
        measure: Callable[[Indices], Array],
        plan: WorkingPlan,
        surprise: float,
    ) -> None:
        self._measure, self._plan, self._surprise, self._tol = measure, plan, surprise, costs.tol
        self.estimates = Estimates(costs.cheap, costs.clouds, costs.access)
        self.known = Known(costs.cheap.size)

    def converge(self) -> float:
        """Leave in the plan only known pairs; return what the others might still save."""
        plan, known = self._plan, self.known
        self.plan_on_estimates()
        self.learn(plan.support, self.promising(0, PROBED)[0])
        self.plan_on_estimates()
        batches, gap, undercuts = (plan.support, self.promising(0, SOLVED)[0]), np.inf, []
        for _ in range(ROUNDS):
            self.learn(*batches)
            undercuts.append(plan.saving(known.keys, known.costs))
            self._plan_on_known()
            # If the likeliest pairs undercut the potentials by little, the rest will by less.
            gap = sum(undercuts[-2:]) if len(undercuts) > 2 else np.inf
            if len(undercuts) > 2 and gap <= GAP_SHARE * self._tol * plan.total:
                break
            batches = self.promising(OPTIMISM, SOLVED)[0], self._linked()
        return gap

    def learn(self, *batches: Indices) -> None:
        keys = distinct(*batches)
        if len(keys := keys[self.known.lacks(keys)]):
            self.known.add(keys, self._measure(keys))
            self.estimates.learn(self.known.keys, self.known.costs)

    def promising(self, optimism: float, count: int) -> tuple[Indices, float]:
        """The best-rated unknown pairs, and a bound on what all unknown pairs could save."""
        plan = self._plan
        keys, by_row, by_column = scan(
            self.estimates, self.known, plan.u, plan.v, optimism, plan.shares(count)
        )
        if optimism:
            keys = keys[plan.reduced(keys, self.estimates.costs(keys, LUCKIEST * optimism)) < 0]
        return keys, float(min(plan.a @ np.maximum(-by_row, 0), plan.b @ np.maximum(-by_column, 0)))

    def hopeful(self, keys: Indices) -> Mask:
        """The pairs that could improve the plan, with optimism and a surprise."""
        least = self.estimates.costs(keys, OPTIMISM) * (1 - self._surprise) ** 2
        return self._plan.reduced(keys, least) < 0

    def plan_on_estimates(self) -> None:
        plan, known = self._plan, self.known
        pool, noise = plan.support, 0.0
        for _ in range(ROUNDS):
            keys, bound = self.promising(0, ESTIMATED)
            if bound <= noise and noise:
                break
            pool = distinct(pool, keys, plan.staircase())
            pool = pool[known.lacks(pool)]
            keys, before = np.append(known.keys, pool), plan.total
            pool = keys[plan.improve(keys, np.append(known.costs, self.estimates.costs(pool)))]
            noise = plan.total * (self.estimates.typical_uncertainty + self._tol)
            if before - plan.total <= noise / 2:
                break
        plan.total = np.inf  # it rests on estimates, so no true plan has to beat it

    def _plan_on_known(self) -> None:
        plan, keys, costs = self._plan, self.known.keys, self.known.costs
        offered = np.zeros(len(keys), dtype=bool)  # it only grows, or ties could cycle
        for _ in range(ROUNDS):
            if plan.saving(keys, costs) <= PLAN_SHARE * self._tol * plan.total < np.inf:
                break
            offered = plan.improve(keys, costs, offered)

    def _linked(self) -> Indices:
        """Each point's tightest links that are unknown and hopeful."""
        plan, found = self._plan, []
        for side, links in enumerate(plan.links(self.known.keys, self.known.costs)):
            keys, first = np.unique(links[self.known.lacks(links)], return_index=True)
            rank = np.where(self.hopeful(keys), first, np.inf)
            chosen = lowest(
                np.divmod(keys, plan.m)[side], rank, len(links), plan.shares(SOLVED)[side]
            )
            found.append(keys[chosen[chosen >= 0]])
        return np.concatenate(found)


def _first_potentials(costs: PairCosts, a: Array, b: Array) -> tuple[Array, Array]:
    """Those of a thinned problem, extended to all points by two c-transforms."""
    n, m = costs.cheap.shape
    rows, columns = (np.arange(0, k, math.ceil(k / COARSE)) for k in (n, m))
    matrix = costs.cheap[np.ix_(rows, columns)].astype(float) ** 2 / 2
    a, b = map(_gather_mass, costs.clouds, (a, b), (rows, columns))
    v = np.full(m, -np.inf)
    v[columns[b > 0]] = dense_plan(matrix[a > 0][:, b > 0], a[a > 0], b[b > 0]).potentials
    unaided = Estimates(costs.cheap, costs.clouds, costs.access), Known(n * m)
    u = scan(*unaided, np.zeros(n), v, 0, (1, 1))[1].copy()
    return u, scan(*unaided, u, np.zeros(m), 0, (1, 1))[2].copy()


def _gather_mass(points: Array, mass: Array, kept: Indices) -> Array:
    """Give each point's mass to the nearest kept one, so that thinning adds no sampling noise."""
    return totals(scipy.spatial.KDTree(points[kept]).query(points)[1], mass, len(kept))


def _sketch_contenders(costs: PairCosts, plan: WorkingPlan) -> None:
    """Rehearse the search on sketches; then put in ``costs.cheap`` a sketch of all that may win."""
    rehearsal = _Search(costs, costs.sketched, plan, SURPRISE)
    for optimism in REHEARSAL:
        rehearsal.learn(plan.support, rehearsal.promising(optimism, SKETCHED)[0])
        rehearsal.plan_on_estimates()

    known, cheap, step = rehearsal.known, costs.cheap.ravel(), BLOCK_ENTRIES // 4
    by_row, by_column = _overstatements(cheap, known, plan)
    for begin in range(0, len(cheap), step):
        keys = np.arange(begin, min(begin + step, len(cheap)))
        (i, j), unknown = np.divmod(keys, plan.m), known.lacks(keys)
        least = (cheap[keys] / np.maximum(by_row[i], by_column[j])) ** 2 / 2
        wanted = unknown & (rehearsal.hopeful(keys) | (plan.reduced(keys, least) < 0))
        better = np.full(len(keys), np.nan)
        better[~unknown] = known.costs_of(keys[~unknown])
        better[wanted] = costs.sketched(keys[wanted])
        better = np.where(np.isfinite(better), better, rehearsal.estimates.costs(keys))
        cheap[keys] = np.clip(np.sqrt(2 * better), *RANGE)


def _overstatements(cheap: Singles, known: Known, plan: WorkingPlan) -> tuple[Array, Array]:
    """For each row and each column, the factor by which one of its lengths may be too long."""
    factor = np.minimum(cheap[known.keys] / np.sqrt(2 * known.costs + TINY), WORST_EXCESS)
    worst = np.ones(plan.n), np.ones(plan.m)
    for side, index in zip(worst, np.divmod(known.keys, plan.m), strict=True):
        np.maximum.at(side, index, 1 + MARGIN * (factor - 1))
    return worst
