"""Estimates of every pair's cost, corrected by the pairs that are known."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from ot_action._core.arrays import TINY, Array, Indices, Mask, batches, farthest_first, totals
from ot_action._core.compilation import compiled_sums, subroutine
from ot_action.transports.screening._costs import RANGE, Known, PairCosts

REGIONS = 12  # of a cloud: enough to tell its ways out apart, few enough that each gets pairs
UNEXPLORED = 0.004  # the least uncertainty about a region that a point has no known pair with
SWEEPS = 20  # of the fit; more would change the shifts by less than their uncertainty
PLAUSIBLE = 10  # a length off by more than this factor is a failure, and teaches nothing
FLAT = 1e-3  # spread of a feature within a point, under which it gets little weight
OUTLYING = 0.002  # share of the known pairs at either end of a feature that does not set its range


class Side(NamedTuple):
    """One cloud. Its tables have a row for each region of the other, a column for each point."""

    region: Indices  # of each point
    joining: Array  # for each point, the length below which its shift fades
    shift: Array
    uncertainty: Array  # relative
    explored: Mask


@subroutine
def estimated_cost(length: Any, joining: Any, shift: Any, cut: Any) -> Any:
    """Shift a `length`, then lower it by its share `cut`. Takes numbers or arrays."""
    return (
        np.maximum(length + np.minimum(length / joining, 1.0) * shift - cut * length, 0.0) ** 2 / 2
    )


class Surrogate:
    """The length of a pair is about its entry of `lengths` plus a shift for each of its points.

    Paths from one point to one region leave much the same way, so most of the roadmap's error
    belongs to the point and the region, not to the pair. What is left is the *uncertainty*.
    """

    trimmed = 0.99  # quantile at which misses are capped, so that a few cannot set the scatter
    ridge = 0.5  # pairs' worth of belief that a region needs no shift of its own
    prior_pairs = 2  # pairs' worth of belief that a region has the typical uncertainty
    least_freedom = 0.25  # one less the leverage, which for a lone pair would be zero
    rounding = 1e-7  # of single precision

    def __init__(self, costs: PairCosts, unexplored: float = UNEXPLORED) -> None:
        self.lengths = costs.cheap
        self.typical_uncertainty = self._unexplored = unexplored
        self.source, self.target = map(self._fresh_side, costs.clouds, costs.joining)

    def _fresh_side(self, points: Array, joining: Array) -> Side:
        centres = points[farthest_first(points, REGIONS, 0)]
        zeros = np.zeros((REGIONS, len(points)))
        region = scipy.spatial.distance.cdist(points, centres).argmin(axis=1).astype(np.int64)
        return Side(region, joining, zeros, zeros + self._unexplored, zeros > 0)

    def costs(self, keys: Indices, optimism: float = 0.0) -> Array:
        """With the lengths cut by `optimism` times their uncertainty."""
        i, j = np.divmod(keys, self.lengths.shape[1])
        cells = self._cells(i, j)
        shift = sum(side.shift.ravel()[cell] for side, cell in cells)
        cut = optimism and optimism * sum(side.uncertainty.ravel()[cell] for side, cell in cells)
        joining = self.source.joining[i] + self.target.joining[j]
        return estimated_cost(self.lengths[i, j].astype(float), joining, shift, cut)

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
        reach = 1 / np.maximum(given[usable], self.source.joining[i] + self.target.joining[j])

        # First one shift for each point, then one for each of its regions.
        own, _ = _fit(miss, reach, [i, j], list(self.lengths.shape), 0.0)
        scatter = np.sqrt(np.mean(np.minimum(miss**2, np.quantile(miss**2, self.trimmed))))
        cells, sizes = self._cells(i, j), [self.source.shift.size, self.target.shift.size]
        regional, leverage = _fit(miss, reach, [cell for _, cell in cells], sizes, self.ridge)

        freedom = np.maximum(1 - leverage, self.least_freedom)
        unseen = (miss / freedom) ** 2  # had the fit not seen it
        self.typical_uncertainty = float(np.sqrt(2 * np.median(unseen))) + self.rounding
        for (side, cell), first, second in zip(cells, own, regional, strict=True):
            shape = side.shift.shape
            side.shift[:] = first + second.reshape(shape)
            count, squares = (np.bincount(cell, w, side.shift.size) for w in (None, unseen))
            half = self._half_scatter(count, squares).reshape(shape)
            side.uncertainty[:] = np.where(side.explored, half, max(self._unexplored, scatter))

    def _half_scatter(self, count: Any, squares: Any) -> Array:
        """Of so many misses, drawn towards the typical one. The other side bears the rest."""
        prior = self.prior_pairs * self.typical_uncertainty**2
        return np.sqrt((squares + prior) / (count + self.prior_pairs)) / 2

    def _explore(self, i: Indices, j: Indices) -> None:
        for side, cell in self._cells(i, j):
            side.explored.ravel()[cell] = True

    def _cells(self, i: Indices, j: Indices) -> list[tuple[Side, Indices]]:
        source, target, (n, m) = self.source, self.target, self.lengths.shape
        return [(source, target.region[j] * n + i), (target, source.region[i] * m + j)]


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


def regress(costs: PairCosts, known: Known) -> None:
    """Fill ``costs.cheap`` with the mix of features that best explains the known pairs.

    A roadmap is right about the way round a bend, and a chord about a short hop. Which matters more
    depends on the clouds, so it is fitted, in logarithms and with a shift for each point.
    """
    (i, j), shape = np.divmod(known.keys, costs.cheap.shape[1]), costs.cheap.shape

    def at_known(block: slice) -> Array:
        own = slice(*np.searchsorted(i, [block.start, block.stop]))
        return costs.features(block)[0][:, i[own] - block.start, j[own]]

    features = np.hstack(costs.by_blocks(at_known))
    with np.errstate(all="ignore"):
        columns = np.vstack([features, np.log(2 * known.costs) / 2 - features[0]])
    if not (usable := np.isfinite(columns).all(axis=0)).any():
        return
    columns, groups = columns[:, usable], [i[usable], j[usable]]
    low, high = np.quantile(columns[:-1], [OUTLYING, 1 - OUTLYING], axis=1)  # where the fit holds
    columns[:-1] = np.clip(columns[:-1].T, low, high).T
    middle = np.median(columns, axis=1, keepdims=True)
    columns -= middle
    shifts = [_fit(column, np.ones(len(column)), groups, list(shape), 0)[0] for column in columns]
    gram = columns @ columns.T / usable.sum()
    weights = np.linalg.solve(gram[:-1, :-1] + FLAT**2 * np.eye(len(low)), gram[:-1, -1])
    source, target = (np.append(-weights, 1) @ side for side in zip(*shifts, strict=True))
    source += np.append(-weights, 1) @ middle

    def fill(block: slice) -> None:
        own, upper_bound = costs.features(block)
        clipped = np.fmin(np.fmax(own, low[:, None, None]), high[:, None, None])
        # A feature under its range may still lower a length, or a short hop would go unseen.
        terms = (weights[:, None, None] * part for part in (clipped, np.fmin(own, clipped)))
        mixed = own[0] + source[block, None] + target + np.minimum(*terms).sum(axis=0)
        costs.cheap[block] = np.clip(np.exp(np.fmin(mixed, upper_bound)), *RANGE)

    costs.by_blocks(fill)


class SmoothSurrogate(Surrogate):
    """For lengths that a roadmap gives only to tens of percent.

    Nearby pairs have nearby errors. So the logarithm of the error is fitted, to the known pairs, as

        source[i] . F(y_j) + target[j] . F(x_i) + F(x_i) . shared F(y_j),

    where F holds a point's memberships of a few overlapping regions of its cloud. It corrects
    `lengths` in place, and judges itself by what it predicted for each new pair.
    """

    centres, lloyd = 20, 8  # of the overlapping regions, and steps that move them into the crowd
    own, regional, shared = 100.0, 100.0, 400.0  # prior variances of the terms, in the noise's
    sweeps = 6  # of each fit, which starts from the last
    fading = 0.5  # weight left to the misses of an earlier round, as the fit has improved since
    prior_pairs = 3
    least = 0.001  # added to the typical uncertainty, as low-fidelity costs themselves scatter
    untried = 2.0  # factor on it in a region that the point has no known pair with

    def __init__(self, costs: PairCosts) -> None:
        super().__init__(costs)
        self._memberships = left, right = tuple(map(self._memberships_of, costs.clouds))
        self._shared = np.zeros((left.shape[1], right.shape[1]))
        self._terms = [np.zeros((len(a), b.shape[1])) for a, b in ((left, right), (right, left))]
        self._misses = [np.zeros((2, n)) for n in self.lengths.shape]  # count and sum of squares
        self._seen: Indices = np.empty(0, np.int64)

    def _memberships_of(self, points: Array) -> Array:
        """Of each point in some regions, by its distance from their centres; they sum to 1."""
        centres = points[farthest_first(points, self.centres, 0)]
        for _ in range(self.lloyd):
            home = scipy.spatial.distance.cdist(points, centres).argmin(axis=1)
            centres = np.array([points[home == k].mean(axis=0) for k in np.unique(home)])
        squared = scipy.spatial.distance.cdist(points, centres, "sqeuclidean")
        return scipy.special.softmax(-squared / (2 * squared.min(axis=1).mean() or 2), axis=1)

    def learn(self, keys: Indices, costs: Array) -> None:
        i, j = np.divmod(keys, self.lengths.shape[1])
        self._explore(i, j)
        with np.errstate(all="ignore"):
            miss = np.log(np.sqrt(2 * costs) / self.lengths[i, j])
        usable = np.abs(miss) < np.log(PLAUSIBLE)
        fresh = usable & ~np.isin(keys, self._seen, assume_unique=True)
        self._seen = keys
        if fresh.any():
            self._judge(i[fresh], j[fresh], miss[fresh])
            self._correct(*self._fit(i[usable], j[usable], miss[usable]))

    def _judge(self, i: Indices, j: Indices, miss: Array) -> None:
        self.typical_uncertainty = float(np.sqrt(2 * np.median(miss**2))) + self.least
        for side, index, past in zip((self.source, self.target), (i, j), self._misses, strict=True):
            fresh = [np.bincount(index, weights, past.shape[1]) for weights in (None, miss**2)]
            past[:] = self.fading * past + fresh
            factor = np.where(side.explored, 1, self.untried)
            side.uncertainty[:] = factor * self._half_scatter(*past)

    def _fit(self, i: Indices, j: Indices, miss: Array) -> tuple[Array, Array]:
        """Ridge regression, a group of terms at a time; two factors of the change."""
        (left, right), shape = self._memberships, self.lengths.shape
        before = [terms.copy() for terms in (*self._terms, self._shared)]
        pairs = csr_array((np.ones(len(i)), (i, j)), shape=shape)  # in the order of the keys
        grams = [_outer_sums(pairs, right), _outer_sums(pairs.T, left)]
        joint = np.einsum("na,nb,ncd->acbd", left, left, grams[0], optimize=True)
        joint = joint.reshape(self._shared.size, -1) + np.eye(self._shared.size) / self.shared
        priors = [np.linalg.inv(self.own + self.regional * np.eye(gram.shape[1])) for gram in grams]
        inverses = [np.linalg.inv(gram + prior) for gram, prior in zip(grams, priors, strict=True)]
        pairs.data = miss
        for _ in range(self.sweeps):
            pull = left.T @ (pairs @ right) - self._shared / self.shared
            change = np.linalg.solve(joint, pull.ravel()).reshape(pull.shape)
            self._shared += change
            _take_off(miss, left @ change, i, right, j)
            sides = (pairs, i, right, j), (pairs.T, j, left, i)
            for side, (table, own, other, partner) in enumerate(sides):
                pull = table @ other - self._terms[side] @ priors[side]
                change = np.einsum("nab,nb->na", inverses[side], pull)
                self._terms[side] += change
                _take_off(miss, change, own, other, partner)
        source = self._terms[0] - before[0] + left @ (self._shared - before[2])
        return np.hstack([source, left]), np.hstack([right, self._terms[1] - before[1]])

    def _correct(self, left: Array, right: Array) -> None:
        singles = right.T.astype(np.float32)
        for rows in batches(len(left), 8 * len(right)):
            block, factor = self.lengths[rows], np.exp(left[rows].astype(np.float32) @ singles)
            np.clip(np.multiply(block, factor, out=factor), *RANGE, out=block)


@compiled_sums
def _take_off(miss: Array, one: Array, i: Indices, other: Array, j: Indices) -> None:
    """Subtract from each ``miss[k]`` the product of ``one[i[k]]`` and ``other[j[k]]``."""
    for k in range(len(miss)):
        total, left, right = 0.0, one[i[k]], other[j[k]]
        for a in range(len(left)):
            total += left[a] * right[a]
        miss[k] -= total


def _outer_sums(pairs: csr_array, memberships: Array) -> Array:
    """For each row of `pairs`, the sum of its partners' `memberships` times their transpose."""
    products = memberships[:, :, None] * memberships[:, None]
    return (pairs @ products.reshape(len(products), -1)).reshape(-1, *products.shape[1:])
