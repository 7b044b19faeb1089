"""The restricted master problem: the best plan among the pairs offered so far, with its duals.

It may be exact or soft, and may get its first duals from a subsampled problem.
"""

import math

import numpy as np

from ot_action._core.arrays import TINY, Array, Indices, Mask, Nearest, totals
from ot_action.transports._entropic import EXACT, Softness, Start, log_scale, regularised_plan
from ot_action.transports._simplex import (
    Full,
    Listed,
    Plan,
    dense_plan,
    sparse_plan,
    staircase,
    useful_bound,
)
from ot_action.transports.screening._costs import Known, PairCosts
from ot_action.transports.screening._pricing import lowest, price
from ot_action.transports.screening._surrogate import Surrogate

# For each point of one cloud, the partners of least reduced cost; the root of that, or infinity
Tight = tuple[Indices, Array]

HUGE = 1e100  # stands in for an infinite cost

UNSEEN = 0.01  # of `tol`: the share of a point's mass at which a pair is left out


def shares(count: int, n: int, m: int) -> tuple[int, int]:
    """`count` pairs for each point of the larger cloud, and as many in all for the smaller."""
    return min(round(count * max(m / n, 1)), m), min(round(count * max(n / m, 1)), n)


class MasterProblem:
    """It moves `mass` along the pairs `support` for the cost `total`; `u` and `v` are its duals."""

    arcs = 8  # per point, offered to the simplex at once; it slows down with more
    linked = 6  # tightest pairs of each point that make links, whose number goes as the cube

    def __init__(self, a: Array, b: Array, u: Array, v: Array) -> None:
        self.a, self.b, self.u, self.v = a, b, u, v
        self.n, self.m = len(a), len(b)
        self.support, self.mass, self.total = self.staircase(), np.empty(0), np.inf

    def staircase(self) -> Indices:
        """Pairs that can always carry the mass: the costliest sources with the cheapest targets.

        If all paths share a stretch, lengths are sums s + t, and this is the best plan.
        """
        return staircase(self.a, self.b, np.argsort(-self.u), np.argsort(self.v))

    def reduced(self, keys: Indices, costs: Array) -> Array:
        """Negative for a pair that would improve the plan."""
        i, j = np.divmod(keys, self.m)
        return costs - self.u[i] - self.v[j]

    def saving(self, keys: Indices, costs: Array) -> float:
        """By the potentials, the most that these pairs could save."""
        saving = np.zeros(self.n)
        np.maximum.at(saving, keys // self.m, -self.reduced(keys, costs))
        return float(self.a @ saving)

    def shares(self, count: int) -> tuple[int, int]:
        return shares(count, self.n, self.m)

    def improve(self, keys: Indices, costs: Array, also: Mask | bool = False) -> Mask:
        """Solve on the support, the tightest of `keys` and `also`; return which were offered."""
        offered, kept = self._offer(keys, costs, also)
        bound = useful_bound(np.minimum(costs[kept], HUGE), self.n + self.m) or 1.0
        plan, self.u = sparse_plan(keys[offered], costs[offered], bound, self.a, self.b)
        self.support, self.mass, self.total = plan.i * self.m + plan.j, plan.mass, plan.total
        self.v = plan.potentials
        return offered

    def _offer(self, keys: Indices, costs: Array, also: Mask | bool) -> tuple[Mask, Mask]:
        """Which pairs to solve on, and which are in the support."""
        reduced, kept = self.reduced(keys, costs), np.isin(keys, self.support)
        offered, (i, j) = kept | also | (reduced < 0), np.divmod(keys, self.m)
        counts = shares(self.arcs, self.n, self.m)
        for chosen in lowest(i, reduced, self.n, counts[0]), lowest(j, reduced, self.m, counts[1]):
            offered[chosen[chosen >= 0]] = True
        return offered, kept

    def tightest(self, keys: Indices, costs: Array) -> list[Tight]:
        """Among these pairs, for the sources and for the targets."""
        (i, j), slack = np.divmod(keys, self.m), np.sqrt(np.maximum(self.reduced(keys, costs), 0))
        out, back = lowest(i, slack, self.n, self.linked), lowest(j, slack, self.m, self.linked)
        return [(other[k], np.where(k < 0, np.inf, slack[k])) for other, k in ((j, out), (i, back))]

    def links(self, side: int, tight: list[Tight]) -> Indices:
        """Pairs (i, j) with tight (i, j'), (i', j') and (i', j), the tightest first.

        There is a row of them for each source if `side` is 0, or else for each target.
        """
        (out, out_slack), (back, back_slack) = tight[side], tight[1 - side]
        middle = back[out]
        score = (out_slack[..., None] + back_slack[out])[..., None] + out_slack[middle]
        ends, own = out[middle].reshape(len(out), -1), np.arange(len(out))[:, None]
        links = own * self.m + ends if side == 0 else ends * self.m + own
        return np.take_along_axis(links, np.argsort(score.reshape(links.shape), axis=1), axis=1)


class SoftMaster(MasterProblem):
    """Its `a` and `b` are the shares of the mass that moves.

    Entropy gives every pair some mass. So `u` and `v` are raised, until a pair undercuts them only
    if its mass would show.
    """

    warmth = 0.3  # of the usual undercut: the entropy from which a solve starts again
    most_growth = 8  # factor on a round's pairs, as a wide plan needs many

    def __init__(
        self, a: Array, b: Array, u: Array, v: Array, softness: Softness, tol: float
    ) -> None:
        super().__init__(a, b, u, v)
        self._asked, self._softness, self._tol = (a, b), softness, tol
        self._offered: Indices = np.empty(0, np.int64)
        self.potentials, self._log_faint = (u, v), np.log(UNSEEN * tol)  # which are not raised
        self.miss, self._moved, self._least = np.inf, 1.0, 0.0
        self._own = u, v  # with which a pair's share of its source is exp(-reduced / reg)

    def shares(self, count: int) -> tuple[int, int]:
        width = min(max(len(self.support) / (self.n + self.m) / 2, 1), self.most_growth)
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
        self._least, undercut, (u, v) = float(costs.min()), np.zeros(self.n), self.potentials
        np.maximum.at(undercut, i, u[i] + v[j] - costs)
        start = Start(self.warmth * float(np.quantile(undercut, 0.99)), u, v)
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

    def _set_potentials(self, i: Indices, j: Indices, costs: Array, v: Array) -> None:
        """From the targets' own, which are minus infinity for those that are out of reach."""
        reg, u, tight = self._softness.reg, np.full(self.n, HUGE), np.full(self.m, HUGE)
        np.minimum.at(u, i, costs - v[j])
        np.minimum.at(tight, j, costs - u[i])
        v = np.where(v > -np.inf, v, tight)
        self.u, self.v = self.potentials = u, v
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


class SteeredMaster(MasterProblem):
    """An exact plan, between the masses that a blurred unbalanced one would move.

    It has nearly the pairs of the sharp one, which is far slower to find.
    """

    def __init__(self, blurred: SoftMaster) -> None:
        super().__init__(blurred.a, blurred.b, blurred.u, blurred.v)
        self._blurred = blurred

    def improve(self, keys: Indices, costs: Array, also: Mask | bool = False) -> Mask:
        if not np.any(also):  # later calls of a round add little
            also, blurred = self._offer(keys, costs, also)[0], self._blurred
            blurred.solve(keys[also], costs[also])
            self.a, self.b, self.support = blurred.a, blurred.b, blurred.support
        return super().improve(keys, costs, also)


class Subsampled:
    """A dense problem on every so many points, with the mass of those nearest to them."""

    kept, kept_if_soft = 700, 300  # points a side, at which it is still quick
    blur, firm = 1e-3, 10  # entropy beside the typical cost, or beside this many penalties if less
    crowded = 0.25  # share of the pairs with some mass, at which all of them may as well be solved

    def __init__(self, costs: PairCosts, a: Array, b: Array, most: int = kept) -> None:
        rows, columns = (np.arange(0, k, math.ceil(k / most)) for k in costs.cheap.shape)
        a, b = map(_gather_mass, costs.clouds, (a, b), (rows, columns))
        self._costs, self._columns, self._a, self._b = costs, columns[b > 0], a[a > 0], b[b > 0]
        self._matrix = costs.cheap[np.ix_(rows[a > 0], self._columns)].astype(float) ** 2 / 2

    def plan(self, softness: Softness) -> tuple[Plan, Softness]:
        """Exact or, if unbalanced, with just enough entropy to be found quickly; its softness."""
        exact, (reg, penalty) = dense_plan(self._matrix, self._a, self._b), softness
        if penalty == np.inf:
            return exact, EXACT
        typical = float(np.quantile(exact.cost, 0.5, weights=exact.mass, method="inverted_cdf"))
        least = self.blur * min(typical or penalty, self.firm * penalty)
        softness = Softness(max(reg, least), penalty)
        table = Full(self._matrix - self._matrix.min())
        return regularised_plan(table, self._a, self._b, (1, 1), softness, self.blur)[0], softness

    def is_crowded(self, plan: Plan, reg: float) -> bool:
        """Whether this much entropy would spread the `plan` too widely for screening to pay."""
        reduced = self._matrix - plan.potentials
        reach = reduced.min(axis=1, keepdims=True) - reg * math.log(UNSEEN * self._costs.tol)
        return bool((reduced < reach).mean() > self.crowded)

    def potentials(self, plan: Plan) -> tuple[Array, Array]:
        """Those of the `plan`, extended to all points by two c-transforms."""
        (n, m), surrogate = self._costs.cheap.shape, Surrogate(self._costs)
        v, nothing = plan.among(np.arange(n), self._columns, m).potentials, Known(n * m)
        u = price(surrogate, nothing, np.zeros(n), v, 0, (1, 1))[1]
        return u, price(surrogate, nothing, u, np.zeros(m), 0, (1, 1))[2]

    def likely_pairs(self, known: Known, count: int) -> Indices:
        """For each point, this many unknown pairs that look good in this problem's light."""
        u, v = self.potentials(self.plan(EXACT)[0])
        return price(Surrogate(self._costs), known, u, v, 0, shares(count, len(u), len(v)))[0]


def _gather_mass(points: Array, mass: Array, kept: Indices) -> Array:
    """Give each point's mass to the nearest kept one, so that this adds no sampling noise."""
    return totals(Nearest(points[kept]).query(points, 1)[1][:, 0], mass, len(kept))
