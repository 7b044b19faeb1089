"""The best plan among the pairs offered so far, with its potentials."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ot_action._arrays import Array, Indices, Mask
from ot_action.transports._simplex import simplex, staircase, useful_bound
from ot_action.transports.screening._ranking import lowest

ARCS = 8  # per point, offered to the simplex at once; it slows down with more
LINKS = 6  # tightest pairs of each point that links are made from: their number goes as the cube
HUGE = 1e100  # stands in for an infinite cost


class Tight(NamedTuple):
    """For each point of one cloud, its pairs of least reduced cost."""

    partner: Indices
    slack: Array  # the root of that cost; infinite where there is no pair


def shares(count: int, n: int, m: int) -> tuple[int, int]:
    """`count` pairs for each point of the larger cloud, and as many in all for the smaller."""
    return min(round(count * max(m / n, 1)), m), min(round(count * max(n / m, 1)), n)


class WorkingPlan:
    """It moves `mass` along the pairs `support` for the cost `total`; `u` and `v` are its duals."""

    def __init__(self, a: Array, b: Array, u: Array, v: Array) -> None:
        self.a, self.b, self.u, self.v = a, b, u, v
        self.n, self.m = len(a), len(b)
        self.support, self.mass, self.total = self.staircase(), np.empty(0), np.inf

    def staircase(self) -> Indices:
        """Pairs that can always carry the mass: the dearest sources with the cheapest targets.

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
        (offered, kept), (i, j) = self._offer(keys, costs, also), np.divmod(keys, self.m)
        upper_bound = useful_bound(np.minimum(costs[kept], HUGE), self.n + self.m)
        arcs = np.minimum(costs[offered], upper_bound or 1.0), (i[offered], j[offered])
        i, j, self.mass, self.u, self.v = simplex(
            coo_array(arcs, shape=(self.n, self.m)), self.a, self.b
        )
        self.support, order = i * self.m + j, np.argsort(keys)
        used = order[np.searchsorted(keys, self.support, sorter=order)]
        self.total = float(self.mass @ costs[used])
        return offered

    def _offer(self, keys: Indices, costs: Array, also: Mask | bool) -> tuple[Mask, Mask]:
        """Which pairs to solve on, and which are in the support."""
        reduced, kept = self.reduced(keys, costs), np.isin(keys, self.support)
        offered, counts = kept | also | (reduced < 0), shares(ARCS, self.n, self.m)
        for index, size, count in zip(
            np.divmod(keys, self.m), (self.n, self.m), counts, strict=True
        ):
            chosen = lowest(index, reduced, size, count)
            offered[chosen[chosen >= 0]] = True
        return offered, kept

    def tightest(self, keys: Indices, costs: Array) -> list[Tight]:
        """Among these pairs, for the sources and for the targets."""
        i, j = np.divmod(keys, self.m)
        reduced, sides = np.maximum(self.reduced(keys, costs), 0), []
        for own, other, size in ((i, j, self.n), (j, i, self.m)):
            chosen = lowest(own, reduced, size, LINKS)
            sides.append(
                Tight(other[chosen], np.where(chosen < 0, np.inf, np.sqrt(reduced[chosen])))
            )
        return sides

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
