"""Entropic transport, balanced or not: Newton's method in logarithms, as the entropy falls.

Given the columns' potentials, the best plan and the rows' potentials have closed forms. It remains
to make each column receive the mass that its potential asks for. The equations are the logarithms
of those ratios, so a light point is solved as accurately as a heavy one.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import Array
from ot_action._progress import announce
from ot_action.transports._tables import COLUMNS, ROWS, Table
from ot_action.transports._walks import solve_walk

FIRST_FALL, MOST_FALL = 4.0, 32.0  # factors on reg; after more, rounding would exceed SETTLED
LEAST_FALL = 1.01  # a stage that fails even so has met rounding
EASY, HARD, MAX_STEPS = 4, 12, 60  # Newton steps in a stage: go faster, go slower, try again
MAX_STAGES = 2000  # a safeguard: more than the whole range of float64 needs
SETTLED = 1e-10  # residual that ends a stage; a larger one could cost many steps at a lower reg
SWEEPS, BRISK = 30, 0.5  # Sinkhorn's steps are cheap, and serve while they cut the residual so
DAMPING = 0.25  # times the residual, so that no step exceeds reg / DAMPING
EASING, SETBACK = 3, 2  # factors: on the damping after a step, and on the residual of a bad one
JITTER = 1e-14  # keeps the system invertible where shifting an island changes nothing
FAINT = -80.0  # logarithm of a share that no sum can feel; less would breed slow subnormals
GRID = 2.0**-8  # of reg: coarse enough that sums of its multiples are exact


class Iterate(NamedTuple):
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

    def __init__(self, table: Table, a: Array, b: Array, penalty: float) -> None:
        self._table, cost = table, table.cost
        self._log_a, self._log_b, self._penalty = np.log(a), np.log(b), penalty
        barred = np.isinf(cost)
        self._coarse, self._fine = np.where(barred, np.inf, 0.0), cost
        self._fine[barred] = 0
        self._u, self._v, self._offset = np.zeros(len(a)), np.zeros(len(b)), 0.0
        # The plan, scaled so that its rows sum to 1, and so that its columns do.
        self._by_row, self._by_column = np.empty_like(cost), np.empty_like(cost)

    def stages(self, first: float, last: float, guess: Array | None = None) -> Iterator[Iterate]:
        """Solutions for a `reg` that falls from `first` to `last`, or as far as it can.

        From a `guess` at the columns' potentials, there are none if the first is not found.
        """
        shift = np.zeros(len(self._v)) if guess is None else self._levelled(first, guess)
        found, _ = self._solve(first, shift, SETTLED)
        if guess is not None and not found.miss <= SETTLED:
            return
        fall, slope = FIRST_FALL, np.zeros(len(self._v))
        for _ in range(MAX_STAGES):
            yield (found := self._absorb(found))
            while found.reg > last and fall > LEAST_FALL:
                reg = max(found.reg / fall, last)
                guess = found.shift + slope * (reg - found.reg)
                trial, steps = self._solve(reg, guess, SETTLED)
                fall = found.reg / reg
                if steps > HARD or not trial.miss <= SETTLED:
                    fall = math.sqrt(fall)
                elif steps <= EASY:
                    fall = min(fall**2, MOST_FALL)
                if trial.miss <= SETTLED:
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

    def polish(self, found: Iterate, goal: float) -> Iterate:
        """The same stage, with a residual of `goal` if rounding allows."""
        return self._solve(found.reg, found.shift, goal)[0]

    def plan(self, found: Iterate) -> Array:
        """The flows, in an array that the next call of any method may overwrite."""
        logs = self._logs(found.reg, found.shift)
        logs += self._table.spread(ROWS, found.log_sent + found.softmin / found.reg)
        return np.exp(logs, out=logs)

    def blur(self, found: Iterate, cost: Array) -> float:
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

    def potentials(self, found: Iterate, *, sharp: bool) -> tuple[Array, Array]:
        """Of the rows and of the columns, each up to a constant; if `sharp`, for no entropy."""
        if sharp:
            u = self._u + self._table.gather(ROWS, np.minimum, self._reduced(found))
        else:
            u = (self._u + found.softmin) / (1 + found.reg / self._penalty)
        return u, self._v + found.shift

    def _reduced(self, found: Iterate) -> Array:
        reduced = np.add(self._coarse, self._fine, out=self._by_row)
        reduced -= self._table.spread(COLUMNS, found.shift)
        return reduced

    def _solve(self, reg: float, shift: Array, goal: float) -> tuple[Iterate, int]:
        """The best iterate, and the number of Newton steps taken."""
        announce("planning")
        unit = min(reg, self._penalty) / (1 + min(reg / self._penalty, self._penalty / reg))
        now = best = self._evaluate(reg, shift)
        for _ in range(SWEEPS):
            if now.miss <= goal:
                break
            before, now = now, self._evaluate(reg, now.shift - unit * now.residual)
            if 1 > now.miss > BRISK * before.miss:
                break
        damping = DAMPING
        for steps in range(MAX_STEPS):
            best = min(best, now, key=lambda iterate: iterate.miss)
            if not now.miss > goal:
                return best, steps
            step = self._newton_step(now, unit / reg, damping)
            trial = self._evaluate(reg, now.shift - unit * step)
            if damping < DAMPING and not trial.miss < SETBACK * now.miss:
                now, damping = self._evaluate(reg, now.shift), damping * EASING**2
            else:
                now, damping = trial, damping / EASING
        return best, MAX_STEPS

    def _logs(self, reg: float, shift: Array) -> Array:
        """Of the flows, up to a constant in each row."""
        logs = np.add(self._coarse, self._fine, out=self._by_column)
        logs -= self._table.spread(COLUMNS, shift + reg * self._log_b)
        logs /= -reg
        return logs

    def _evaluate(self, reg: float, shift: Array) -> Iterate:
        logs = self._logs(reg, shift)
        log_sums = self._normalise(ROWS, logs, self._by_row)
        softmin = -reg * log_sums
        log_sent = self._log_a - (self._u - self._offset + softmin) / (self._penalty + reg)
        logs += self._table.spread(ROWS, log_sent - log_sums)
        log_asked = self._log_b - (self._v + self._offset + shift) / self._penalty
        return Iterate(
            reg, shift, softmin, log_sent, self._normalise(COLUMNS, logs, logs) - log_asked
        )

    def _newton_step(self, now: Iterate, firmness: float, damping: float) -> Array:
        """For the iterate last evaluated. `firmness` is penalty / (penalty + reg)."""
        # The Jacobian is 1 less a step to a row and back.
        leak = 1 - firmness**2 + damping * now.miss + JITTER
        there, back = map(self._table.matrix, (self._by_column, self._by_row))
        return solve_walk(there, back, firmness**2, leak, now.residual)

    def _normalise(self, side: int, logs: Array, shares: Array) -> Array:
        """Write the exponentials, scaled to sum to 1 at each point; the logs of their sums."""
        table = self._table
        top = table.gather(side, np.maximum, logs)
        np.subtract(logs, table.spread(side, top), out=shares)
        np.exp(np.maximum(shares, FAINT, out=shares), out=shares)
        sums = table.gather(side, np.add, shares)
        shares /= table.spread(side, sums)
        return top + np.log(sums)

    def _absorb(self, found: Iterate) -> Iterate:
        """The same plan, after its potentials have moved into the costs."""
        grid = GRID * 2.0 ** math.floor(math.log2(found.reg))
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
