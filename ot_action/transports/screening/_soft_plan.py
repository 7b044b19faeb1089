"""Working plans under `reg` or `unbalanced`."""

import math

import numpy as np

from ot_action._arrays import TINY, Array, Indices, Mask, totals
from ot_action.transports._regularised import Softness, Start, log_scale, regularised_plan
from ot_action.transports._tables import Listed
from ot_action.transports.screening._thinned import FAINT
from ot_action.transports.screening._working_plan import HUGE, WorkingPlan

WARMTH = 0.3  # of the usual undercut: the entropy from which a solve starts again
MOST_GROWTH = 8  # factor on a round's pairs, as a wide plan needs many


class SoftPlan(WorkingPlan):
    """Its `a` and `b` are the shares of the mass that moves.

    Entropy gives every pair some mass. So `u` and `v` are raised, until a pair undercuts them only
    if its mass would show.
    """

    def __init__(
        self, a: Array, b: Array, u: Array, v: Array, softness: Softness, tol: float
    ) -> None:
        super().__init__(a, b, u, v)
        self._asked, self._softness, self._tol = (a, b), softness, tol
        self._offered: Indices = np.empty(0, np.int64)
        self._potentials, self._log_faint = (u, v), np.log(FAINT * tol)
        self.miss, self._moved, self._least = np.inf, 1.0, 0.0
        self._own = u, v  # with which a pair's share of its source is exp(-reduced / reg)

    def shares(self, count: int) -> tuple[int, int]:
        width = min(max(len(self.support) / (self.n + self.m) / 2, 1), MOST_GROWTH)
        return super().shares(round(count * width))

    def saving(self, keys: Indices, costs: Array) -> float:
        """The most that these pairs would change any point's mass, as a part of `total`."""
        (reg, penalty), new = self._softness, ~np.isin(keys, self._offered)
        keys, costs, size = keys[new], costs[new], self.total if self.total < np.inf else 1.0
        if not reg:
            deepest = -self.reduced(keys, costs).min(initial=0)
            return super().saving(keys, costs) + size * deepest / penalty
        i, j = np.divmod(keys, self.m)
        with np.errstate(all="ignore"):
            logs = (self._own[0][i] + self._own[1][j] - costs) / reg
            arriving = logs + np.log(self.a[i] / self.b[j])
        shares = (
            totals(index, np.exp(np.fmin(log, 0)), count).max()
            for index, log, count in ((i, logs, self.n), (j, arriving, self.m))
        )
        return size * float(max(shares))

    def improve(self, keys: Indices, costs: Array, also: Mask | bool = False) -> Mask:
        offered, _ = self._offer(keys, costs, also)
        self.solve(keys[offered], costs[offered])
        return offered

    def solve(self, keys: Indices, costs: Array) -> None:
        """On just these pairs."""
        (i, j), costs = np.divmod(keys, self.m), np.minimum(costs, HUGE)
        # The least cost comes off, or all the mass could underflow.
        self._least, start = float(costs.min()), self._start(keys, costs)
        table = Listed(i, j, costs - self._least, (self.n, self.m))
        plan, self.miss = regularised_plan(
            table, *self._asked, (1.0, 1.0), self._softness, self._tol, start
        )
        self._moved = float(plan.mass.sum())
        self.support, self.mass = plan.i * self.m + plan.j, plan.mass / self._moved
        self.total, self._offered = float(self.mass @ plan.cost + self._least), keys
        self.a = np.maximum(totals(plan.i, self.mass, self.n), TINY)
        self.b = np.maximum(totals(plan.j, self.mass, self.m), TINY)
        self._set_potentials(i, j, costs, plan.potentials)

    def log_moved(self, masses: tuple[float, float], baseline: float) -> float:
        """Of the mass that moves, given the total `masses` and a `baseline` under all costs."""
        return math.log(self._moved) + log_scale(masses, self._softness, self._least + baseline)

    @property
    def potentials(self) -> Array:
        """The targets' own, which are not raised."""
        return self._potentials[1]

    def _start(self, keys: Indices, costs: Array) -> Start:
        i, j = np.divmod(keys, self.m)
        undercut, (u, v) = np.zeros(self.n), self._potentials
        np.maximum.at(undercut, i, u[i] + v[j] - costs)
        return Start(WARMTH * float(np.quantile(undercut, 0.99)), u, v)

    def _set_potentials(self, i: Indices, j: Indices, costs: Array, v: Array) -> None:
        """From the targets' own, which are minus infinity for those that are out of reach."""
        reg, u, tight = self._softness.reg, np.full(self.n, HUGE), np.full(self.m, HUGE)
        np.minimum.at(u, i, costs - v[j])
        np.minimum.at(tight, j, costs - u[i])
        v = np.where(v > -np.inf, v, tight)
        self.u, self.v = self._potentials = u, v
        if reg:
            weighted = v + reg * np.log(self._asked[1])
            with np.errstate(all="ignore"):
                sums = totals(i, self._asked[1][j] * np.exp((u[i] + v[j] - costs) / reg), self.n)
            self._own = u - reg * np.log(np.clip(sums, TINY, 1)), weighted
            typical = self.a @ self.a
            # A heavy source shows in a target, and any source in a light target.
            heavy, light = np.log(self.a / typical), np.log(typical / self.b)
            self.u = self._own[0] + reg * (np.maximum(heavy, 0) - self._log_faint)
            self.v = weighted + reg * np.maximum(light, 0)


class SteeredPlan(WorkingPlan):
    """An exact plan, between the masses that a blurred unbalanced one would move.

    It has nearly the pairs of the sharp one, which is far slower to find.
    """

    def __init__(self, blurred: SoftPlan) -> None:
        super().__init__(blurred.a, blurred.b, blurred.u, blurred.v)
        self._blurred = blurred

    def improve(self, keys: Indices, costs: Array, also: Mask | bool = False) -> Mask:
        if not np.any(also):  # later calls of a round add little
            also, blurred = self._offer(keys, costs, also)[0], self._blurred
            blurred.solve(keys[also], costs[also])
            self.a, self.b, self.support = blurred.a, blurred.b, blurred.support
        return super().improve(keys, costs, also)
