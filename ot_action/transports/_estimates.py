"""Estimates of every pair's length, corrected by the geodesics solved so far."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ot_action._arrays import Array, Indices, Mask, totals
from ot_action._compiled import compiled
from ot_action.geodesics.solver import Solver
from ot_action.transports._ranking import distinct, insert
from ot_action.transports._rough import BLOCK_ENTRIES, RANGE, rough_lengths

REGIONS = 12
UNEXPLORED = 0.004  # the least doubt about a region that a point has no solved pair with
SWEEPS = 20
ROUNDING = 1e-7  # of single precision
GOLDEN = (5**0.5 - 1) / 2


class Side(NamedTuple):
    """One cloud. Its tables have a row for each region of the other, a column for each point."""

    region: Indices  # of each point
    near: Array  # the length below which a point's shift fades
    shift: Array
    doubt: Array  # relative
    explored: Mask


class Estimates:
    """The length of a pair is about its rough length plus a shift for each of its points.

    Paths from one point to one region leave much the same way, so most of the graph's error
    belongs to the point and the region, not to the pair. What is left is the *doubt*. Lengths
    are in multiples of `unit`. A solved pair is marked by a negative entry of `rough`.
    """

    def __init__(self, solver: Solver, rows: Indices, columns: Indices) -> None:
        clouds = solver.X[rows], solver.Y[columns]
        self.rough, self.unit, near = rough_lengths(solver, *clouds)
        self._sides = [_fresh_side(*both) for both in zip(clouds, near, strict=True)]
        self.typical_doubt = UNEXPLORED

    def costs(self, keys: Indices, optimism: float) -> Array:
        """Estimated costs of the pairs i m + j, lengths cut by `optimism` times their doubt."""
        i, j = np.divmod(keys, self.rough.shape[1])
        doubt = sum(side.doubt.ravel()[cell] for side, cell in self._cells(i, j))
        return (
            np.maximum(self._lengths(i, j) - optimism * doubt * abs(self.rough[i, j]), 0) ** 2 / 2
        )

    def unsolved(self, keys: Indices) -> Mask:
        return self.rough.ravel()[keys] > 0

    def _cells(self, i: Indices, j: Indices) -> list[tuple[Side, Indices]]:
        (source, target), (n, m) = self._sides, self.rough.shape
        return [(source, target.region[j] * n + i), (target, source.region[i] * m + j)]

    def _lengths(self, i: Indices, j: Indices) -> Array:
        rough = np.abs(self.rough[i, j]).astype(float)
        shift = sum(side.shift.ravel()[cell] for side, cell in self._cells(i, j))
        return rough + self._fade(rough, i, j) * shift

    def _fade(self, rough: Array, i: Indices, j: Indices) -> Array:
        return np.minimum(rough / (self._sides[0].near[i] + self._sides[1].near[j]), 1)

    def sharpen(self, better: Callable[[Indices], Array]) -> None:
        """Start afresh, from the lengths that `better` gives for keys, wherever it gives one."""
        (n, m), flat = self.rough.shape, self.rough.ravel()
        for begin in range(0, n * m, BLOCK_ENTRIES // 4):
            keys = np.arange(begin, min(begin + BLOCK_ENTRIES // 4, n * m))
            lengths = better(keys)
            lengths = np.where(np.isfinite(lengths), lengths, self._lengths(*np.divmod(keys, m)))
            flat[keys] = np.clip(lengths, *RANGE)
        for side in self._sides:
            side.shift[:], side.doubt[:], side.explored[:] = 0, UNEXPLORED, False
        self.typical_doubt = UNEXPLORED

    def set_aside(self, keys: Indices) -> None:
        """Keep these pairs out of `promising`."""
        self.rough.ravel()[keys] = -np.abs(self.rough.ravel()[keys])

    def learn(self, keys: Indices, length: Array) -> None:
        """Fit the shifts and the doubts to these pairs' lengths, by least squares."""
        i, j = np.divmod(keys, self.rough.shape[1])
        rough = np.abs(self.rough[i, j]).astype(float)
        for side, cell in self._cells(i, j):
            side.explored.ravel()[cell] = True
        usable = (length < 10 * rough) & (length > rough / 10)
        if not usable.any():
            return
        i, j, length, rough = i[usable], j[usable], length[usable], rough[usable]
        cells, reach, miss = self._cells(i, j), self._fade(rough, i, j) / rough, length / rough - 1
        # First one shift for each point; then, held back by half a pair, one for each region.
        own, _ = _fit(miss, reach, [i, j], list(self.rough.shape), 0.0)
        scatter = np.sqrt(np.mean(np.minimum(miss**2, np.quantile(miss**2, 0.99))))
        sizes = [side.shift.size for side in self._sides]
        regional, leverage = _fit(miss, reach, [cell for _, cell in cells], sizes, 0.5)
        unseen = (miss / np.maximum(1 - leverage, 0.25)) ** 2  # had the fit not seen the pair
        self.typical_doubt = float(np.sqrt(2 * np.median(unseen))) + ROUNDING
        for (side, cell), first, second in zip(cells, own, regional, strict=True):
            side.shift[:] = first + second.reshape(side.shift.shape)
            count, squares = (np.bincount(cell, w, side.shift.size) for w in (None, unseen))
            doubt = np.sqrt((squares + 2 * self.typical_doubt**2) / (count + 2)) / 2
            side.doubt[:] = max(UNEXPLORED, scatter)
            np.copyto(side.doubt, doubt.reshape(side.doubt.shape), where=side.explored)

    def promising(
        self, u: Array, v: Array, optimism: float, per_row: int, per_column: int
    ) -> tuple[Indices, Array, Array]:
        """The keys of the unsolved pairs of least reduced cost; that least by row and by column.

        Lengths are first cut by at least `optimism` times their doubt. With any optimism, each
        point also gets its best pair in every unexplored region that then has a negative one.
        """
        (source, target), (n, m) = self._sides, self.rough.shape
        shapes = (n, per_row), (m, per_column), (n, REGIONS), (m, REGIONS)
        best = tuple(np.full(shape, np.inf if k < 2 else 0.0) for k, shape in enumerate(shapes))
        where = tuple(np.full(shape, -1) for shape in shapes)
        step = max(10 * BLOCK_ENTRIES // m, 1)  # short calls let Ctrl-C through
        for top in range(0, n, step):
            _price(self.rough, source, target, u, v, optimism, top, min(top + step, n), best, where)
        keys = []
        for k, partners in enumerate(where if optimism else where[:2]):
            own, slot = np.nonzero(partners >= 0)
            keys.append(partners[own, slot] * m + own if k % 2 else own * m + partners[own, slot])
        return distinct(*keys), best[0][:, 0], best[1][:, 0]


def _fresh_side(points: Array, near: Array) -> Side:
    """Regions about centres that are chosen farthest first."""
    region, gap, centre = np.zeros(len(points), dtype=np.int64), np.full(len(points), np.inf), 0
    for k in range(REGIONS):
        new = np.linalg.norm(points - points[centre], axis=1)
        region[new < gap], gap = k, np.minimum(gap, new)
        centre = int(gap.argmax())
    shape = REGIONS, len(points)
    return Side(region, near, np.zeros(shape), np.full(shape, UNEXPLORED), np.zeros(shape, bool))


def _fit(
    miss: Array, reach: Array, groups: list[Indices], sizes: list[int], ridge: float
) -> tuple[list[Array], Array]:
    """Take ``reach * shift[group]`` off `miss` for both groupings; the shifts and the leverages."""
    shifts, weights, priors = [np.zeros(size) for size in sizes], [], []
    for group, size in zip(groups, sizes, strict=True):
        weight = totals(group, reach**2, size)
        priors.append(ridge * weight / np.maximum(np.bincount(group, minlength=size), 1))
        weights.append(weight + priors[-1] + 1e-300)
    for _ in range(SWEEPS):
        for group, shift, weight, prior in zip(groups, shifts, weights, priors, strict=True):
            change = (np.bincount(group, reach * miss, len(shift)) - prior * shift) / weight
            shift[:] += change
            miss -= reach * change[group]
    return shifts, reach**2 * (1 / weights[0][groups[0]] + 1 / weights[1][groups[1]])


@compiled
def _price(
    rough: NDArray[np.float32],
    source: Side,
    target: Side,
    u: Array,
    v: Array,
    optimism: float,
    top: int,
    bottom: int,
    best: tuple[Array, ...],
    where: tuple[Indices, ...],
) -> None:
    """Keep the lowest reduced costs by row, by column, and by each one's unexplored regions."""
    row_best, column_best, row_scout, column_scout = best
    row_where, column_where, row_scouted, column_scouted = where
    region, near, m = target.region, target.near, len(v)
    reduced, worst, own = np.empty(m), np.empty(m), np.empty((2, REGIONS))
    own_shift, own_doubt, turn = np.empty(m), np.empty(m), np.empty(m)
    for j in range(m):
        worst[j], turn[j] = column_best[j, -1], GOLDEN * (j + 1)
    for i in range(top, bottom):
        home, line, own_near, price = source.region[i], rough[i], source.near[i], u[i]
        shift, doubt, explored = target.shift[home], target.doubt[home], target.explored[home]
        for k in range(REGIONS):
            own[0, k], own[1, k] = source.shift[k, i], source.doubt[k, i]
        for j in range(m):  # apart, so that the next loop vectorises
            far = np.uint64(region[j])
            own_shift[j], own_doubt[j] = own[0, far], own[1, far]
        for j in range(m):
            fade = line[j] / (own_near + near[j])
            length = line[j] + (fade if fade < 1 else 1.0) * (own_shift[j] + shift[j])
            # Uneven hope makes points that nearly coincide try different partners.
            luck = (i + 1) * turn[j]
            luck = 1 + (luck - np.floor(luck)) / 2
            length -= optimism * luck * (own_doubt[j] + doubt[j]) * line[j]
            length = length if length > 0 else 0.0
            value = length * length / 2 - price - v[j]
            reduced[j] = value if line[j] > 0 else np.inf
        bar, scouting = np.inf, 0.0 if optimism > 0 else -np.inf
        for j in range(m):
            value = reduced[j]
            if value >= max(bar, worst[j], scouting):
                continue
            if value < bar:
                insert(row_best[i], row_where[i], value, j)
                bar = row_best[i, -1]
            if value < worst[j]:
                insert(column_best[j], column_where[j], value, i)
                worst[j] = column_best[j, -1]
            if value < scouting:
                k = region[j]
                if not source.explored[k, i] and value < row_scout[i, k]:
                    row_scout[i, k], row_scouted[i, k] = value, j
                if not explored[j] and value < column_scout[j, home]:
                    column_scout[j, home], column_scouted[j, home] = value, i
