"""Estimates of every pair's cost, corrected by the pairs that are known."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._arrays import TINY, Array, Indices, Mask, Singles, farthest_first, totals
from ot_action._compiled import subroutine

REGIONS = 12  # of a cloud: enough to tell its ways out apart, few enough that each gets pairs
UNEXPLORED = 0.004  # the least uncertainty about a region that a point has no known pair with
SWEEPS = 20  # of the fit; more would change the shifts by less than their uncertainty
PLAUSIBLE = 10  # a length off by more than this factor is a failure, and teaches nothing
TRIMMED = 0.99  # quantile at which misses are capped, so that a few cannot set the scatter
RIDGE = 0.5  # pairs' worth of belief that a region needs no shift of its own
PRIOR_PAIRS = 2  # pairs' worth of belief that a region has the typical uncertainty
LEAST_FREEDOM = 0.25  # one less the leverage, which for a lone pair would be zero
ROUNDING = 1e-7  # of single precision


class Side(NamedTuple):
    """One cloud. Its tables have a row for each region of the other, a column for each point."""

    region: Indices  # of each point
    access: Array  # for each point, the length below which its shift fades
    shift: Array
    uncertainty: Array  # relative
    explored: Mask


@subroutine
def estimated_cost(length: Any, access: Any, shift: Any, cut: Any) -> Any:
    """Shift a `length`, then lower it by its share `cut`. Takes numbers or arrays."""
    return (
        np.maximum(length + np.minimum(length / access, 1.0) * shift - cut * length, 0.0) ** 2 / 2
    )


class Estimates:
    """The length of a pair is about its entry of `lengths` plus a shift for each of its points.

    Paths from one point to one region leave much the same way, so most of the graph's error
    belongs to the point and the region, not to the pair. What is left is the *uncertainty*.
    """

    def __init__(
        self,
        lengths: Singles,
        clouds: tuple[Array, Array],
        access: list[Array],
        unexplored: float = UNEXPLORED,
    ) -> None:
        self.lengths, self.typical_uncertainty, self._unexplored = lengths, unexplored, unexplored
        self.source, self.target = map(_fresh_side, clouds, access, (unexplored, unexplored))

    def costs(self, keys: Indices, optimism: float = 0.0) -> Array:
        """With the lengths cut by `optimism` times their uncertainty."""
        i, j = np.divmod(keys, self.lengths.shape[1])
        cells = self._cells(i, j)
        shift = sum(side.shift.ravel()[cell] for side, cell in cells)
        cut = optimism and optimism * sum(side.uncertainty.ravel()[cell] for side, cell in cells)
        access = self.source.access[i] + self.target.access[j]
        return estimated_cost(self.lengths[i, j].astype(float), access, shift, cut)

    def learn(self, keys: Indices, costs: Array) -> None:
        """Fit the shifts and the uncertainties to these pairs' costs, by least squares."""
        i, j = np.divmod(keys, self.lengths.shape[1])
        given, true = self.lengths[i, j].astype(float), np.sqrt(2 * costs)
        self._explore(i, j)
        usable = (true < PLAUSIBLE * given) & (true > given / PLAUSIBLE)
        if not usable.any():
            return
        i, j, miss = i[usable], j[usable], true[usable] / given[usable] - 1
        # What a unit of shift adds to a length, relative to that length.
        reach = 1 / np.maximum(given[usable], self.source.access[i] + self.target.access[j])

        # First one shift for each point, then one for each of its regions.
        own, _ = _fit(miss, reach, [i, j], list(self.lengths.shape), 0.0)
        scatter = np.sqrt(np.mean(np.minimum(miss**2, np.quantile(miss**2, TRIMMED))))
        cells, sizes = self._cells(i, j), [self.source.shift.size, self.target.shift.size]
        regional, leverage = _fit(miss, reach, [cell for _, cell in cells], sizes, RIDGE)

        unseen = (miss / np.maximum(1 - leverage, LEAST_FREEDOM)) ** 2  # had the fit not seen it
        self.typical_uncertainty = float(np.sqrt(2 * np.median(unseen))) + ROUNDING
        for (side, cell), first, second in zip(cells, own, regional, strict=True):
            shape = side.shift.shape
            side.shift[:] = first + second.reshape(shape)
            count, squares = (np.bincount(cell, w, side.shift.size) for w in (None, unseen))
            variance = (squares + PRIOR_PAIRS * self.typical_uncertainty**2) / (count + PRIOR_PAIRS)
            half = np.sqrt(variance).reshape(shape) / 2  # the other side bears the rest
            side.uncertainty[:] = np.where(side.explored, half, max(self._unexplored, scatter))

    def _explore(self, i: Indices, j: Indices) -> None:
        for side, cell in self._cells(i, j):
            side.explored.ravel()[cell] = True

    def _cells(self, i: Indices, j: Indices) -> list[tuple[Side, Indices]]:
        source, target, (n, m) = self.source, self.target, self.lengths.shape
        return [(source, target.region[j] * n + i), (target, source.region[i] * m + j)]


def _fresh_side(points: Array, access: Array, uncertainty: float) -> Side:
    centres, shape = points[farthest_first(points, REGIONS, 0)], (REGIONS, len(points))
    region = scipy.spatial.distance.cdist(points, centres).argmin(axis=1).astype(np.int64)
    return Side(region, access, np.zeros(shape), np.full(shape, uncertainty), np.zeros(shape, bool))


def _fit(
    miss: Array, reach: Array, groups: list[Indices], sizes: list[int], ridge: float
) -> tuple[list[Array], Array]:
    """Take ``reach * shift[group]`` off `miss` for both groupings; the shifts and the leverages."""
    shifts, weights, priors = [np.zeros(size) for size in sizes], [], []
    for group, size in zip(groups, sizes, strict=True):
        weight = totals(group, reach**2, size)
        priors.append(ridge * weight / np.maximum(np.bincount(group, minlength=size), 1))
        weights.append(weight + priors[-1] + TINY)
    for _ in range(SWEEPS):
        for group, shift, weight, prior in zip(groups, shifts, weights, priors, strict=True):
            change = (np.bincount(group, reach * miss, len(shift)) - prior * shift) / weight
            shift[:] += change
            miss -= reach * change[group]
    return shifts, reach**2 * (1 / weights[0][groups[0]] + 1 / weights[1][groups[1]])
