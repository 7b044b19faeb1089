"""Which pairs to solve: exact transport from few geodesics, by column generation.

A plan uses fewer pairs than there are points, and another pair can improve it only if its cost is
under the sum of its two potentials. `_costs` gives any pair's cost at three accuracies, and
`_surrogate` corrects the cheapest by those that are known. The plan is first found on that alone,
which tells where to look. From then on the restricted `_master` problem uses known pairs only.

Each round solves the pairs that `_pricing` rates best, and those that link two nearly tight pairs.
Uncertainties are learnt from pairs that looked good, so they cannot show where the roadmap is too
pessimistic; links lead into such places from their edges. What the last few rounds undercut the
potentials by is the reported gap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from ot_action._core.arrays import TINY, Array, Indices
from ot_action.transports._entropic import EXACT, Softness, scaled
from ot_action.transports._simplex import Plan
from ot_action.transports.screening._costs import RANGE, Known, PairCosts
from ot_action.transports.screening._master import (
    MasterProblem,
    SoftMaster,
    SteeredMaster,
    Subsampled,
    Tight,
)
from ot_action.transports.screening._pricing import distinct, lowest, price
from ot_action.transports.screening._surrogate import (
    UNEXPLORED,
    SmoothSurrogate,
    Surrogate,
    regress,
)

OPTIMISM = 4.0  # uncertainties by which a length is cut before its pair is ruled out

RESOLVED = 1e24  # factor from the unit within which a plan's lengths keep clear of `RANGE`
RESTARTS = 8  # a safeguard: only a gulf in the plan, or a cost under the baseline, needs one
LOOSE = 1e-4  # a `tol` that no few pairs can break, so that a search need not wait for the last

__all__ = ["PairCosts", "screened_plan"]


class Effort(NamedTuple):
    """How hard a search looks."""

    share: float  # of `tol`, that it may leave as its gap
    batch: int  # pairs for each point in a round: few, as each round's results guide the next
    surprise: float  # a further cut of a length, for errors in places that no known pair has shown
    optimism: tuple[float, ...] = (OPTIMISM,)  # of the rounds, in turn
    quiet: int = 2  # rounds in a row that must find little, if that is over a turn of optimism
    patience: float = 0.0  # or this share of all rounds, if that is more
    margin: float = 0.0  # share by which a measured cost may well be too high
    tail: float = 0.0  # the surprise is at least this many times the worst overstatements seen
    unexplored: float = UNEXPLORED
    regressed: tuple[int, ...] = ()  # pairs for each point that are measured before each regression


# The first of each is for a tight `tol`, and the second for a loose one. Low optimism finds good
# pairs soonest, and high optimism finds the overlooked. Two searches in a row share the `tol`.
ON_ROADMAP = Effort(share=0.5, batch=2, surprise=0.03), Effort(share=0.5, batch=1, surprise=0.01)
ON_FEATURES = (
    Effort(share=0.5, batch=1, surprise=0.01, optimism=(1, 3), patience=0.25, regressed=(3,)),
    Effort(share=0.5, batch=1, surprise=0.01, optimism=(1, 2), regressed=(3,)),
)
FOR_LOW_FIDELITY = (
    Effort(
        share=0.35,
        batch=2,
        surprise=0.03,
        optimism=(1, 2, 1, 4),
        patience=0.25,
        margin=1e-3,
        regressed=(3, 3),
    ),
    Effort(share=0.6, batch=1, surprise=0.01, optimism=(1, 2), regressed=(3, 3)),
)
ON_LOW_FIDELITY = (
    Effort(share=0.5, batch=1, surprise=0.001, quiet=3, tail=1.25, unexplored=0.0005),
    Effort(share=0.3, batch=1, surprise=0.0, optimism=(1,), quiet=1, unexplored=0.0),
)


@dataclass
class ColumnGeneration:
    """Improves the `master` problem's plan by the costs, of one accuracy, that `measure` gives."""

    costs: PairCosts
    measure: Callable[[Indices], Array]
    surrogate: Surrogate
    known: Known
    master: MasterProblem
    effort: Effort

    luckiest = 1.5  # the most by which pricing raises the optimism for one pair
    probed, estimated = 1, 4  # pairs for each point: to measure at first, and to plan on at once
    plan_share = 1 / 5  # of the gap allowed, for the pairs that are known
    worst = 0.995  # quantile of the overstatements that is taken for the worst
    rounds = 100  # a safeguard, far above the usual few

    def __post_init__(self) -> None:
        self._tol = self.effort.share * self.costs.tol

    def probe(self) -> None:
        self._learn(self._promising(0, self.probed))

    def approach(self) -> Indices:
        """Plan on the surrogate, correct it there, and plan again; the pairs to measure next."""
        self._plan_on_surrogate()
        self._learn(self.master.support, self._promising(0, self.probed))
        self._plan_on_surrogate()
        return self._promising(0, self.effort.batch)

    def resume(self) -> Indices:
        """The same, if another search has left the known pairs."""
        self._plan_on_known(self._tol)
        return self._promising(OPTIMISM, self.effort.batch)

    def converge(self, first: Indices) -> float:
        """Leave in the plan only known pairs; return what the others might still save."""
        plan, known, effort = self.master, self.known, self.effort
        batches, gap, undercuts = [first, plan.support], np.inf, []
        replan = partial(self._plan_on_known, max(self._tol, effort.margin / 10))
        for turn, optimism in zip(range(self.rounds), cycle(effort.optimism), strict=False):
            new = self._measure_new(*batches)
            undercuts.append(plan.saving(new, (1 - effort.margin) * known.costs_of(new)))
            self.costs.together([replan, partial(self._correct, new)])
            # If the likeliest pairs undercut the potentials by little, the rest will by less.
            quiet = max(len(effort.optimism), effort.quiet, round(effort.patience * turn))
            gap = sum(undercuts[-quiet:]) if turn >= quiet else np.inf
            if turn >= quiet and gap <= self._tol * self._size():
                break
            tight = plan.tightest(known.keys, known.costs)
            tasks = [partial(self._linked, side, tight) for side in (0, 1)]
            tasks.append(partial(self._promising, optimism, effort.batch))
            batches = self.costs.together(tasks)
        return gap

    def _size(self) -> float:
        """Of the plan's true total."""
        baseline = self.costs.baseline / self.costs.unit**2
        return abs(self.master.total + baseline * self.master.a.sum())

    def _learn(self, *batches: Indices) -> None:
        self._correct(self._measure_new(*batches))

    def _measure_new(self, *batches: Indices) -> Indices:
        keys = distinct(*batches)
        if len(keys := keys[self.known.lacks(keys)]):
            self.known.add(keys, self.measure(keys))
        return keys

    def _correct(self, new: Indices) -> None:
        if len(new):
            self.surrogate.learn(self.known.keys, self.known.costs)

    def _promising(self, optimism: float, count: int) -> Indices:
        """For each point, the `count` unknown pairs that rate best."""
        plan = self.master
        keys = price(self.surrogate, self.known, plan.u, plan.v, optimism, plan.shares(count))[0]
        if optimism:
            least = self.surrogate.costs(keys, self.luckiest * optimism)
            keys = keys[plan.reduced(keys, least) < 0]
        return keys

    def _surprise(self) -> float:
        """A few low-fidelity costs are of the wrong route, which no typical uncertainty shows."""
        surrogate, known, effort = self.surrogate, self.known, self.effort
        if not effort.tail:
            return effort.surprise
        over = 1 - np.sqrt(2 * known.costs) / surrogate.lengths.ravel()[known.keys]
        worst = effort.tail * float(np.quantile(over, self.worst, method="higher"))
        return min(max(effort.surprise, worst - OPTIMISM * surrogate.typical_uncertainty), 1.0)

    def _plan_on_surrogate(self) -> None:
        plan, known = self.master, self.known
        pool, noise, counts = plan.support, 0.0, plan.shares(self.estimated)
        for _ in range(self.rounds):
            keys, *least = price(self.surrogate, known, plan.u, plan.v, 0, counts)
            bound = min(plan.a @ np.maximum(-least[0], 0), plan.b @ np.maximum(-least[1], 0))
            if bound <= noise and noise:
                break
            pool = distinct(pool, keys, plan.staircase())
            pool = pool[known.lacks(pool)]
            keys, before = np.append(known.keys, pool), plan.total
            pool = keys[plan.improve(keys, np.append(known.costs, self.surrogate.costs(pool)))]
            noise = plan.total * self.surrogate.typical_uncertainty
            if abs(before - plan.total) <= noise / 2:
                break
        plan.total = np.inf  # it rests on estimates, so no true plan has to beat it

    def _plan_on_known(self, tol: float) -> None:
        plan, keys, costs = self.master, self.known.keys, self.known.costs
        offered = np.zeros(len(keys), dtype=bool)  # it only grows, or ties could cycle
        for _ in range(self.rounds):
            if plan.saving(keys, costs) <= self.plan_share * tol * self._size() < np.inf:
                break
            offered, before = plan.improve(keys, costs, offered), offered
            if np.array_equal(offered, before):  # the saving that is left is the duals' rounding
                break

    def _linked(self, side: int, tight: list[Tight]) -> Indices:
        """For each point of one cloud, its tightest links that are unknown but might undercut."""
        plan, links = self.master, self.master.links(side, tight)
        keys, first = np.unique(links[self.known.lacks(links)], return_index=True)
        least = self.surrogate.costs(keys, OPTIMISM) * (1 - self._surprise()) ** 2
        rank = np.where(plan.reduced(keys, least) < 0, first, np.inf)
        counts = plan.shares(self.effort.batch)
        chosen = lowest(np.divmod(keys, plan.m)[side], rank, len(links), counts[side])
        return keys[chosen[chosen >= 0]]


def screened_plan(
    costs: PairCosts, a: Array, b: Array, masses: tuple[float, float], softness: Softness
) -> Any:
    """The best plan and, if it is soft, its relative miss; None if too many pairs carry mass.

    It searches until the unit and the baseline of the costs suit the plan.
    """
    for left in range(RESTARTS, -1, -1):
        in_unit = Softness(*(_in_unit(weight, costs.unit) for weight in softness))
        if (found := _search(costs, a, b, in_unit)) is None:
            return None
        master, cost, gap = found
        if left and costs.lower_baseline():
            continue
        if not 0 < (longest := math.sqrt(cost.max())) < np.inf or 1 / RESOLVED < longest < RESOLVED:
            break
        if left:
            costs.set_unit(longest * costs.unit)  # the estimates that mattered were cut off
    scale, (i, j) = costs.unit**2, np.divmod(master.support, master.m)
    cost, gap = cost * scale + costs.baseline, gap * scale if left else np.inf
    if not isinstance(master, SoftMaster):
        return Plan(i, j, master.mass, cost, master.v * scale, max(gap, 0.0)), None
    miss = master.miss + gap / (float(master.mass @ np.abs(cost)) or scale)
    plan = Plan(i, j, master.mass, cost, master.potentials[1] * scale, 0.0)
    return scaled(plan, master.log_moved(masses, costs.baseline / scale)), miss


def _in_unit(weight: float, unit: float) -> float:
    """Zero and infinity mean other problems, so no weight may round to them."""
    return min(max(weight / unit**2, TINY), 1 / TINY) if 0 < weight < np.inf else weight


def _search(
    costs: PairCosts, a: Array, b: Array, softness: Softness
) -> tuple[MasterProblem, Array, float] | None:
    """The plan, the costs of its pairs and its gap, in the unit of `costs`.

    If low-fidelity costs are quicker than solves, it is found on those first. They then take the
    place of the cheap lengths, and a second search solves the few pairs that they cannot rank.
    """
    is_loose, known = costs.tol >= LOOSE, Known(costs.cheap.size)
    has_two = costs.is_coarse and costs.has_low_fidelity
    efforts = FOR_LOW_FIDELITY if has_two else ON_FEATURES if costs.is_coarse else ON_ROADMAP
    effort, measure = efforts[is_loose], costs.low_fidelity if has_two else costs.exact
    for count in effort.regressed:  # some likely pairs show what the features are worth
        keys = Subsampled(costs, a, b).likely_pairs(known, count)
        known.add(keys, measure(keys))
        regress(costs, known)
    if (master := _first_master(costs, a, b, softness)) is None:
        return None

    surrogate = (SmoothSurrogate if costs.is_coarse else Surrogate)(costs)
    search = ColumnGeneration(costs, measure, surrogate, known, master, effort)
    if not costs.is_coarse:
        search.probe()
    gap = search.converge(search.approach())
    if softness != EXACT:  # the soft plan lies round the exact one
        search.master = SoftMaster(a, b, master.u, master.v, softness, costs.tol)
        search.master.support = master.support
        gap = search.converge(search.resume())
    if has_two:
        costs.cheap.ravel()[known.keys] = np.clip(np.sqrt(2 * known.costs), *RANGE)
        effort, known = ON_LOW_FIDELITY[is_loose], Known(costs.cheap.size)
        surrogate = Surrogate(costs, effort.unexplored)
        search = ColumnGeneration(costs, costs.exact, surrogate, known, search.master, effort)
        gap += search.converge(search.approach())
    return search.master, known.costs_of(search.master.support), gap


def _first_master(costs: PairCosts, a: Array, b: Array, softness: Softness) -> MasterProblem | None:
    """An exact problem to start with; None if the soft plan would be crowded."""
    master = MasterProblem(a, b, np.zeros(len(a)), np.zeros(len(b)))
    if softness == EXACT:
        return master
    small = Subsampled(costs, a, b, Subsampled.kept_if_soft)
    dense, blurred = small.plan(softness)
    if softness.penalty < np.inf:
        master = SteeredMaster(SoftMaster(a, b, *small.potentials(dense), blurred, costs.tol))
    return None if softness.reg and small.is_crowded(dense, softness.reg) else master
