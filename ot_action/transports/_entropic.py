"""Plans with `reg` or `unbalanced`: Newton's method in logarithms, as the entropy falls.

POT's iterations underflow or crawl when `reg` is small. Given the columns' potentials, the best
plan and the rows' potentials have closed forms. It remains to make each column receive the mass
that its potential asks for. The equations are the logarithms of those ratios, so a light point is
solved as accurately as a heavy one.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array, diags_array

from ot_action._core.arrays import TINY, Array, Mask, totals
from ot_action._core.progress import announce
from ot_action.transports._simplex import COLUMNS, ROWS, Costs, Plan, across_scales

UNDERFLOW = 750  # float64 holds no exponential of minus this
DUST = 1e-15  # a flow this small beside its row's, its column's and the costliest is rounding
SHARP = 1e-10  # relative effect of an entropy that stands in for none
COLDEST = 1e-5  # entropy, beside the spread of the potentials, that a start keeps its digits at
SPARE = 0.1  # of `tol`: the aim, where that is tighter than SHARP

WEAK = 1e-16  # a share that is lost in the jitter
SMALL, SPARSE = 200, 4  # a sparse system pays beyond so many columns, under so many shares a point
TREELIKE = 1.5  # shares a point, under which a factor is small and iterations are slow
ACCURACY, ITERATIONS = 1e-5, 500  # of those iterations; a residual ten times as large will do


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
    table: Costs,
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
            # The exact plan's most expensive pair sets the scale of the potentials.
            rows, columns = np.flatnonzero(a), np.flatnonzero(b)
            exact = table.exact_plan(rows, columns, a[rows], b[columns])
            if (barred := exact.cost == np.inf).any():
                return exact.among(rows, columns, len(b)).only(barred), np.inf
            first = max(exact.cost.max() - least, reg)
            reach = UNDERFLOW * first * (len(a) + len(b))  # no chain of pairs could repay more
        else:
            first = max(penalty, reg)
            reach = UNDERFLOW * (2 * penalty + reg)  # a pair carries at most exp(-cost / that sum)
        usable = weighty & (cost < np.inf) & (cost - least <= reach)
        if not usable.any():
            return _no_plan(np.zeros(len(b))), 0.0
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
    return plan if plan.mass.all() else plan.only(plan.mass > 0)


def _no_plan(potentials: Array) -> Plan:
    nowhere = np.empty(0, dtype=np.int64)
    return Plan(nowhere, nowhere, np.empty(0), np.empty(0), potentials, 0.0)


def _solve(
    table: Costs,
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
        return _no_plan(potentials), np.inf
    found = solver.polish(found, goal)
    miss = found.miss + (found.reg / reg - 1 if reg else solver.blur(found, part.cost))
    (u, v), flow = solver.potentials(found, sharp=not reg), solver.plan(found)
    del solver, lowered  # a dense plan needs their room
    shown = _shown(part, flow)
    (i, j), potentials[columns] = part.pairs(shown)[:: -1 if flipped else 1], u if flipped else v
    return Plan(rows[i], columns[j], flow[shown], part.cost[shown], potentials, 0.0), miss


def _shown(table: Costs, flow: Array) -> Mask:
    """The flows that show in a point's mass or in the total cost."""
    spent = np.abs(np.where(flow > 0, table.cost, 0) * flow)
    shown = spent > DUST * spent.max()
    for side in (ROWS, COLUMNS):
        shown |= flow > table.spread(side, DUST * table.gather(side, np.maximum, flow))
    return shown


def _without_ties(plan: Plan, miss: float, table: Costs) -> tuple[Plan, float]:
    """Entropy spreads mass over tied pairs. The simplex moves the same masses along few of them."""
    (n, m), moved = table.shape, plan.mass.sum()
    sent, received = totals(plan.i, plan.mass, n) / moved, totals(plan.j, plan.mass, m) / moved
    sparse = across_scales(table.exact_plan, sent, received)
    sparse = sparse._replace(mass=moved * sparse.mass, potentials=plan.potentials)
    change = abs(sparse.total - plan.total) / float(plan.mass @ np.abs(plan.cost) + TINY)
    for index, wanted in ((sparse.i, sent), (sparse.j, received)):
        change += np.abs(totals(index, sparse.mass, len(wanted)) / moved - wanted).sum()
    # The simplex is exact only to rounding of the largest mass, which a costly pair can magnify.
    return (sparse, miss + change) if change <= SHARP else (plan, miss)


class Stage(NamedTuple):
    """A plan for `reg`. Its rows have the right masses, and its columns miss by `residual`."""

    reg: float
    shift: Array  # of the columns' potentials, beyond what the costs have absorbed
    softmin: Array  # of each row's reduced costs
    log_sent: Array
    residual: Array

    @property
    def miss(self) -> float:
        return float(np.abs(self.residual).max())


class Entropic:
    """For masses that sum to 1, and costs from 0 up. An infinite `penalty` balances the plan.

    The potentials may be beyond float64's digits of `reg`. So they are moved into the costs after
    each stage, in multiples of a power of two. The costs are split at that grid, and no digit of
    a pair that matters is lost. It overwrites the table's costs.
    """

    first_fall, most_fall = 4.0, 32.0  # factors on reg; after more, rounding would exceed settled
    least_fall = 1.01  # a stage that fails even so has met rounding
    easy, hard, max_steps = 4, 12, 60  # Newton steps in a stage: go faster, go slower, try again
    max_stages = 2000  # a safeguard: more than the whole range of float64 needs
    settled = 1e-10  # residual that ends a stage; a larger one could cost many steps at a lower reg
    sweeps, brisk = 30, 0.5  # Sinkhorn's steps are cheap, and serve while they cut the residual so
    damping = 0.25  # times the residual, so that no step exceeds reg / damping
    easing, setback = 3, 2  # factors: on the damping after a step, and on the residual of a bad one
    jitter = 1e-14  # keeps the system invertible where shifting an island changes nothing
    faint = -80.0  # logarithm of a share that no sum can feel; less would breed slow subnormals
    grid = 2.0**-8  # of reg: coarse enough that sums of its multiples are exact

    def __init__(self, table: Costs, a: Array, b: Array, penalty: float) -> None:
        self._table, cost = table, table.cost
        self._log_a, self._log_b, self._penalty = np.log(a), np.log(b), penalty
        barred = np.isinf(cost)
        self._coarse, self._fine = np.where(barred, np.inf, 0.0), cost
        self._fine[barred] = 0
        self._u, self._v, self._offset = np.zeros(len(a)), np.zeros(len(b)), 0.0
        # The plan, scaled so that its rows sum to 1, and so that its columns do.
        self._by_row, self._by_column = np.empty_like(cost), np.empty_like(cost)

    def stages(self, first: float, last: float, guess: Array | None = None) -> Iterator[Stage]:
        """Solutions for a `reg` that falls from `first` to `last`, or as far as it can.

        From a `guess` at the columns' potentials, there are none if the first is not found.
        """
        shift = np.zeros(len(self._v)) if guess is None else self._levelled(first, guess)
        found, _ = self._solve(first, shift, self.settled)
        if guess is not None and not found.miss <= self.settled:
            return
        fall, slope = self.first_fall, np.zeros(len(self._v))
        for _ in range(self.max_stages):
            found = self._absorb(found)
            yield found
            while found.reg > last and fall > self.least_fall:
                reg = max(found.reg / fall, last)
                guess = found.shift + slope * (reg - found.reg)
                trial, steps = self._solve(reg, guess, self.settled)
                fall = found.reg / reg
                if steps > self.hard or not trial.miss <= self.settled:
                    fall = math.sqrt(fall)
                elif steps <= self.easy:
                    fall = min(fall**2, self.most_fall)
                if trial.miss <= self.settled:
                    found, slope = trial, (trial.shift - found.shift) / (reg - found.reg)
                    break
            else:
                return

    def _levelled(self, reg: float, shift: Array) -> Array:
        """Plus the constant at which as much mass is sent as is asked for."""
        shift, penalty = shift - np.median(shift), self._penalty
        if penalty == np.inf:
            return shift
        logs = self._evaluate(reg, shift).log_sent, self._log_b - shift / penalty
        excess = scipy.special.logsumexp(logs[0]) - scipy.special.logsumexp(logs[1])
        return shift - excess / (1 / penalty + 1 / (penalty + reg))

    def polish(self, found: Stage, goal: float) -> Stage:
        """The same stage, with a residual of `goal` if rounding allows."""
        return self._solve(found.reg, found.shift, goal)[0]

    def plan(self, found: Stage) -> Array:
        """The flows, in an array that the next call of any method may overwrite."""
        logs = self._logs(found.reg, found.shift)
        logs += self._table.spread(ROWS, found.log_sent + found.softmin / found.reg)
        return np.exp(logs, out=logs)

    def blur(self, found: Stage, cost: Array) -> float:
        """How far the plan is from optimal with no entropy: in its rows' masses, and in its cost.

        The latter is relative to the plan's total of the original `cost`, laid out as the table.
        """
        flow, slack = self.plan(found), self._reduced(found)
        cheapest = self._table.gather(ROWS, np.minimum, slack)
        slack -= self._table.spread(ROWS, cheapest)
        slack *= flow
        excess = slack.sum(where=flow > 0)
        total = np.abs(np.multiply(cost, flow, out=slack), out=slack).sum(where=flow > 0)
        log_asked = self._log_a - (self._u - self._offset + cheapest) / self._penalty
        return float(np.abs(found.log_sent - log_asked).max() + excess / (total or 1.0))

    def potentials(self, found: Stage, *, sharp: bool) -> tuple[Array, Array]:
        """Of the rows and of the columns, each up to a constant; if `sharp`, for no entropy."""
        if sharp:
            u = self._u + self._table.gather(ROWS, np.minimum, self._reduced(found))
        else:
            u = (self._u + found.softmin) / (1 + found.reg / self._penalty)
        return u, self._v + found.shift

    def _reduced(self, found: Stage) -> Array:
        reduced = np.add(self._coarse, self._fine, out=self._by_row)
        reduced -= self._table.spread(COLUMNS, found.shift)
        return reduced

    def _solve(self, reg: float, shift: Array, goal: float) -> tuple[Stage, int]:
        """The best iterate, and the number of Newton steps taken."""
        announce("planning")
        unit = min(reg, self._penalty) / (1 + min(reg / self._penalty, self._penalty / reg))
        now = best = self._evaluate(reg, shift)
        for _ in range(self.sweeps):
            if now.miss <= goal:
                break
            before, now = now, self._evaluate(reg, now.shift - unit * now.residual)
            if 1 > now.miss > self.brisk * before.miss:
                break
        damping = self.damping
        for steps in range(self.max_steps):
            best = min(best, now, key=lambda iterate: iterate.miss)
            if not now.miss > goal:
                return best, steps
            step = self._newton_step(now, unit / reg, damping)
            trial = self._evaluate(reg, now.shift - unit * step)
            if damping < self.damping and not trial.miss < self.setback * now.miss:
                now, damping = self._evaluate(reg, now.shift), damping * self.easing**2
            else:
                now, damping = trial, damping / self.easing
        return best, self.max_steps

    def _logs(self, reg: float, shift: Array) -> Array:
        """Of the flows, up to a constant in each row."""
        logs = np.add(self._coarse, self._fine, out=self._by_column)
        logs -= self._table.spread(COLUMNS, shift + reg * self._log_b)
        logs /= -reg
        return logs

    def _evaluate(self, reg: float, shift: Array) -> Stage:
        logs = self._logs(reg, shift)
        log_sums = self._normalise(ROWS, logs, self._by_row)
        softmin = -reg * log_sums
        log_sent = self._log_a - (self._u - self._offset + softmin) / (self._penalty + reg)
        logs += self._table.spread(ROWS, log_sent - log_sums)
        log_asked = self._log_b - (self._v + self._offset + shift) / self._penalty
        return Stage(
            reg, shift, softmin, log_sent, self._normalise(COLUMNS, logs, logs) - log_asked
        )

    def _newton_step(self, now: Stage, firmness: float, damping: float) -> Array:
        """For the iterate last evaluated. `firmness` is penalty / (penalty + reg)."""
        # The Jacobian is 1 less a step to a row and back.
        leak = 1 - firmness**2 + damping * now.miss + self.jitter
        there, back = map(self._table.matrix, (self._by_column, self._by_row))
        return solve_walk(there, back, firmness**2, leak, now.residual)

    def _normalise(self, side: int, logs: Array, shares: Array) -> Array:
        """Write the exponentials, scaled to sum to 1 at each point; the logs of their sums."""
        table = self._table
        top = table.gather(side, np.maximum, logs)
        np.subtract(logs, table.spread(side, top), out=shares)
        np.exp(np.maximum(shares, self.faint, out=shares), out=shares)
        sums = table.gather(side, np.add, shares)
        shares /= table.spread(side, sums)
        return top + np.log(sums)

    def _absorb(self, found: Stage) -> Stage:
        """The same plan, after its potentials have moved into the costs."""
        grid = self.grid * 2.0 ** math.floor(math.log2(found.reg))
        u, v = (np.round(side / grid) * grid for side in (found.softmin, found.shift))
        whole = np.divide(self._fine, grid, out=self._by_row)
        np.round(whole, out=whole)
        whole *= grid
        self._fine -= whole
        self._coarse += whole
        self._coarse -= np.add(
            self._table.spread(ROWS, u), self._table.spread(COLUMNS, v), out=whole
        )
        common = float(np.median(v))  # kept apart, or it could swamp their differences
        self._u, self._v = self._u + (u + common), self._v + (v - common)
        self._offset += common
        return found._replace(shift=found.shift - v, softmin=found.softmin - u)


def solve_walk(there: Any, back: Any, stay: float, leak: float, load: Array) -> Array:
    """Solve (leak + stay (1 - W)) x = load, for the walk W from a column to a row and back.

    `there` (n, m) has columns that sum to 1, and `back` rows that do. The diagonal is summed from
    the rest, which keeps the digits of weak links.
    """
    (n, m), is_sparse = back.shape, scipy.sparse.issparse(back)
    shares = (there.data, back.data) if is_sparse else (there, back)
    each = max(np.count_nonzero(share > WEAK) for share in shares) / (n + m)
    if m <= SMALL or not (each < SPARSE or is_sparse):
        system = (there.T @ back).toarray() if is_sparse else there.T @ back
        system *= -stay
        np.fill_diagonal(system, 0)
        np.fill_diagonal(system, leak - system.sum(axis=1))
        factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
        return scipy.linalg.lu_solve(factors, load, trans=1, check_finite=False)
    links = stay * (_strong(there).T @ _strong(back))
    links = links - diags_array(links.diagonal())
    system = diags_array(leak + links.sum(axis=1)) - links
    if each >= TREELIKE:
        options = {"rtol": ACCURACY, "maxiter": ITERATIONS, "M": diags_array(1 / system.diagonal())}
        size = np.abs(load).max()  # its tests for a breakdown are absolute
        step = size * scipy.sparse.linalg.bicgstab(system, load / size, **options)[0]
        if np.abs(system @ step - load).max() <= 10 * ACCURACY * size:
            return step
    return scipy.sparse.linalg.splu(system.tocsc(), "MMD_AT_PLUS_A").solve(load)


def _strong(shares: Any) -> csr_array:
    return csr_array(shares > WEAK).multiply(shares).tocsr()
