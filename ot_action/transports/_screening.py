"""Exact transport from few geodesics: column generation, priced by estimated costs.

The plan is first found on the estimates alone, which tells where to look. From then on it uses
solved pairs only. Each round solves those the estimates rate best, and those that link two
nearly tight pairs: in a valley the costs differ by less than any estimate can see.
"""

import math

import numpy as np
import scipy
from scipy.sparse import coo_array

from ot_action._arrays import Array, Indices, Mask, totals
from ot_action.geodesics.solver import Solver
from ot_action.transports._estimates import Estimates
from ot_action.transports._ranking import distinct, lowest
from ot_action.transports._simplex import Plan, dense_plan, simplex, useful_ceiling

OPTIMISM = 4.0  # doubts by which a length is cut before its pair is ruled out
COARSE = 1000  # points a side in the problem that gives the first duals
LINKS = 6  # tightest pairs of each point that links are made from
ARCS = 8  # per point, offered to the simplex at once
REHEARSAL = (0, 8), (0, 8), (OPTIMISM, 8), (OPTIMISM, 8)  # optimism, and pairs for each point
SURPRISE = 0.03  # a further cut, for the graph's errors in places that no solved pair has shown
SKETCH_SURPRISE = 0.003  # the same, once sketches have replaced the graph's lengths
MARGIN = 1.25  # on the worst excess of a graph length that a point has shown
ROUNDS = 100


class Screening:
    """One problem's search. The pair (i, j) has the key i m + j; costs are in estimated units."""

    def __init__(self, solver: Solver, rows: Indices, columns: Indices, a: Array, b: Array) -> None:
        self._solver, self._rows, self._columns, self._a, self._b = solver, rows, columns, a, b
        self._estimates = Estimates(solver, rows, columns)
        self._n, self._m = len(a), len(b)
        self._keys, self._cost, self._error = np.empty(0, np.int64), np.empty(0), np.empty(0)
        self._u, self._v = self._coarse_duals()
        self._support = self._staircase()
        self._mass, self._total = np.empty(0), math.inf
        self._surprise = SURPRISE

    def run(self) -> tuple[Plan, Array, Indices, Indices]:
        """The plan, then the error, row and column of every geodesic solved."""
        if self._solver.graph is not None and self._solver.L.dim > 2:
            self._sketch()
        else:
            self._solve(self._promising(0, 1)[0])
        self._plan_on_estimates()
        self._solve(np.append(self._support, self._promising(0, 1)[0]))
        self._plan_on_estimates()
        keys, gap = np.append(self._support, self._promising(0, 2)[0]), np.inf
        undercuts: list[float] = []
        for _ in range(ROUNDS):
            self._solve(keys)
            undercuts.append(self._saving(self._keys, self._cost))
            self._plan_on_solved()
            # If the likeliest pairs undercut the duals by little, the rest will by less.
            gap = sum(undercuts[-2:]) if len(undercuts) > 2 else np.inf
            if gap <= self._solver.tol / 2 * self._total:
                break
            keys = np.append(self._promising(OPTIMISM, 2)[0], self._linked(2))
        scale = self._estimates.unit**2
        i, j = np.divmod(self._support, self._m)
        cost = self._cost[np.searchsorted(self._keys, self._support)]
        plan = Plan(i, j, self._mass, cost * scale, self._v * scale, max(gap, 0.0) * scale)
        i, j = np.divmod(self._keys, self._m)
        return plan, self._error, self._rows[i], self._columns[j]

    def _coarse_duals(self) -> tuple[Array, Array]:
        """Duals of a thinned problem, extended to all points by two c-transforms."""
        rows, columns = (np.arange(0, k, math.ceil(k / COARSE)) for k in (self._n, self._m))
        cost = self._estimates.rough[np.ix_(rows, columns)].astype(float) ** 2 / 2
        a = _gather_mass(self._solver.X[self._rows], self._a, rows)
        b = _gather_mass(self._solver.Y[self._columns], self._b, columns)
        v = np.full(self._m, -np.inf)
        v[columns[b > 0]] = dense_plan(cost[a > 0][:, b > 0], a[a > 0], b[b > 0]).prices
        u = self._estimates.promising(np.zeros(self._n), v, 0.0, 1, 1)[1]
        return u, self._estimates.promising(u, np.zeros(self._m), 0.0, 1, 1)[2]

    def _staircase(self) -> Indices:
        """Pairs that can always carry the mass: the dearest sources with the cheapest targets.

        If all paths share a stretch, lengths are sums s + t, and this is the best plan.
        """
        rows, columns = np.argsort(-self._u), np.argsort(self._v)
        filled = np.append(self._a[rows].cumsum()[:-1], self._b[columns].cumsum()[:-1])
        down = np.append(False, np.argsort(filled, kind="stable") < self._n - 1)
        return rows[down.cumsum()] * self._m + columns[np.append(0, (~down[1:]).cumsum())]

    def _solve(self, keys: Indices, *, roughly: bool = False) -> None:
        keys = distinct(keys[self._estimates.unsolved(keys)])
        if len(keys) == 0:
            return
        if roughly:
            cost, error = self._sketches(keys) ** 2 / 2, np.ones(len(keys))
        else:
            i, j = np.divmod(keys, self._m)
            cost, error = self._solver.costs(self._rows[i], self._columns[j])
            cost /= self._estimates.unit**2
        order = np.argsort(np.append(self._keys, keys))
        self._keys = np.append(self._keys, keys)[order]
        self._cost = np.append(self._cost, cost)[order]
        self._error = np.append(self._error, error)[order]
        self._estimates.set_aside(keys)
        self._estimates.learn(self._keys, np.sqrt(2 * self._cost))

    def _sketches(self, keys: Indices) -> Array:
        i, j = np.divmod(keys, self._m)
        return self._solver.sketches(self._rows[i], self._columns[j]) / self._estimates.unit

    def _sketch(self) -> None:
        """Beyond the plane the graph is coarse: rehearse on sketches, then sketch all in doubt."""
        for optimism, count in REHEARSAL:
            self._solve(np.append(self._support, self._promising(optimism, count)[0]), roughly=True)
            self._plan_on_estimates()

        rough, worst = self._estimates.rough.ravel(), self._worst_factors()

        def better(keys: Indices) -> Array:
            lengths, known = np.full(len(keys), np.nan), ~self._estimates.unsolved(keys)
            lengths[known] = np.sqrt(2 * self._cost[np.searchsorted(self._keys, keys[known])])
            i, j = np.divmod(keys, self._m)
            least = rough[keys] / np.maximum(worst[0][i], worst[1][j])
            wanted = self._hopeful(keys, OPTIMISM, SURPRISE)
            wanted = ~known & (wanted | (self._reduced(keys, least**2 / 2) < 0))
            lengths[wanted] = self._sketches(keys[wanted])
            return lengths

        self._estimates.sharpen(better)
        self._surprise = SKETCH_SURPRISE
        self._keys, self._cost, self._error = self._keys[:0], self._cost[:0], self._error[:0]

    def _worst_factors(self) -> tuple[Array, Array]:
        """For each row and each column, how far the graph may overstate one of its lengths."""
        factor = -self._estimates.rough.ravel()[self._keys] / np.sqrt(2 * self._cost + 1e-300)
        worst = np.ones(self._n), np.ones(self._m)
        for side, index in zip(worst, np.divmod(self._keys, self._m), strict=True):
            np.maximum.at(side, index, 1 + MARGIN * (np.minimum(factor, 2) - 1))
        return worst

    def _reduced(self, keys: Indices, cost: Array) -> Array:
        i, j = np.divmod(keys, self._m)
        return cost - self._u[i] - self._v[j]

    def _shares(self, count: int) -> tuple[int, int]:
        """`count` for each point of the larger cloud, and as many in all for the smaller."""
        n, m = self._n, self._m
        return min(round(count * max(m / n, 1)), m), min(round(count * max(n / m, 1)), n)

    def _promising(self, optimism: float, count: int) -> tuple[Indices, float]:
        """The best-rated unsolved pairs, and a bound on what all unsolved pairs could save."""
        keys, by_row, by_column = self._estimates.promising(
            self._u, self._v, float(optimism), *self._shares(count)
        )
        if optimism:
            keys = keys[self._hopeful(keys, 1.5 * optimism)]
        return keys, min(
            float(self._a @ np.maximum(-by_row, 0)), float(self._b @ np.maximum(-by_column, 0))
        )

    def _hopeful(self, keys: Indices, optimism: float, surprise: float = 0.0) -> Mask:
        least = self._estimates.costs(keys, optimism) * (1 - surprise) ** 2
        return self._reduced(keys, least) < 0

    def _plan_on_estimates(self) -> None:
        pool, enough = self._support, 0.0
        for _ in range(ROUNDS):
            keys, bound = self._promising(0, 4)
            if bound <= enough and enough:
                break
            pool = distinct(pool, keys, self._staircase())
            pool = pool[self._estimates.unsolved(pool)]
            keys = np.append(self._keys, pool)
            before = self._total
            used = self._plan(keys, np.append(self._cost, self._estimates.costs(pool, 0)))
            pool = keys[used]
            enough = self._total * (self._estimates.typical_doubt + self._solver.tol)
            if before - self._total <= enough / 2:  # any more would only fit the noise
                break
        self._total = np.inf

    def _plan_on_solved(self) -> None:
        offered = np.zeros(len(self._keys), dtype=bool)  # it only grows, or ties could cycle
        for _ in range(ROUNDS):
            saving = self._saving(self._keys, self._cost)
            if saving <= self._solver.tol / 10 * self._total < np.inf:
                break
            offered = self._plan(self._keys, self._cost, offered)

    def _saving(self, keys: Indices, cost: Array) -> float:
        """By the duals, the most that these pairs could save."""
        saving = np.zeros(self._n)
        np.maximum.at(saving, keys // self._m, -self._reduced(keys, cost))
        return float(self._a @ saving)

    def _plan(self, keys: Indices, cost: Array, also: Mask | bool = False) -> Mask:
        """Solve on the support, the tightest of `keys` and `also`; return which were offered."""
        reduced, kept = self._reduced(keys, cost), np.isin(keys, self._support)
        ceiling = useful_ceiling(np.minimum(cost[kept], 1e100), self._n + self._m)
        i, j = np.divmod(keys, self._m)
        offered = kept | also
        for index, size, count in zip((i, j), (self._n, self._m), self._shares(ARCS), strict=True):
            chosen = lowest(index, reduced, size, count)
            offered[chosen[chosen >= 0]] = True
        offered |= reduced < 0
        arcs = np.minimum(cost[offered], ceiling or 1.0), (i[offered], j[offered])
        i, j, self._mass, self._u, self._v = simplex(
            coo_array(arcs, shape=(self._n, self._m)), self._a, self._b
        )
        self._support, order = i * self._m + j, np.argsort(keys)
        used = order[np.searchsorted(keys, self._support, sorter=order)]
        self._total = float(self._mass @ cost[used])
        return offered

    def _linked(self, count: int) -> Indices:
        """Unsolved pairs (i, j) with tight solved pairs (i, j'), (i', j') and (i', j)."""
        i, j = np.divmod(self._keys, self._m)
        reduced = np.maximum(self._reduced(self._keys, self._cost), 0)
        sides = []
        for own, other, size in ((i, j, self._n), (j, i, self._m)):
            chosen = lowest(own, reduced, size, LINKS)
            sides.append((other[chosen], np.where(chosen < 0, np.inf, np.sqrt(reduced[chosen]))))
        found = []
        for side, share in enumerate(self._shares(count)):
            (out, out_slack), (back, back_slack) = sides[side], sides[1 - side]
            middle = back[out]
            score = (out_slack[..., None] + back_slack[out])[..., None] + out_slack[middle]
            ends, own = out[middle].reshape(len(out), -1), np.arange(len(out))[:, None]
            keys = own * self._m + ends if side == 0 else ends * self._m + own
            keys = np.take_along_axis(keys, np.argsort(score.reshape(keys.shape), axis=1), axis=1)
            keys = keys[self._estimates.unsolved(keys)]
            keys, first = np.unique(keys, return_index=True)
            rank = np.where(self._hopeful(keys, OPTIMISM, self._surprise), first, np.inf)
            chosen = lowest(np.divmod(keys, self._m)[side], rank, len(out), share)
            found.append(keys[chosen[chosen >= 0]])
        return np.concatenate(found)


def _gather_mass(points: Array, mass: Array, kept: Indices) -> Array:
    """Give each point's mass to the nearest kept one, so that thinning adds no sampling noise."""
    return totals(scipy.spatial.KDTree(points[kept]).query(points)[1], mass, len(kept))
