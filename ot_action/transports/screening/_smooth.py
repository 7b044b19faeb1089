"""Estimates for lengths that the graph gives only to tens of percent.

Nearby pairs have nearby errors. So the logarithm of the error is fitted, to the known pairs, as

    source[i] . F(y_j) + target[j] . F(x_i) + F(x_i) . shared F(y_j),

where F holds a point's memberships of a few overlapping regions of its cloud.
"""

import numpy as np
import scipy
from scipy.sparse import csr_array

from ot_action._arrays import Array, Indices, Singles, farthest_first
from ot_action._compiled import compiled_sums
from ot_action.transports.screening._estimates import PLAUSIBLE, Estimates
from ot_action.transports.screening._pair_costs import BLOCK_ENTRIES, RANGE

CENTRES, LLOYD = 20, 8  # of the overlapping regions, and steps that move them into the crowd
OWN, REGIONAL, SHARED = 100.0, 100.0, 400.0  # prior variances of the terms, in that of the noise
SWEEPS = 6  # of each fit, which starts from the last
FADING = 0.5  # weight left to the misses of an earlier round, as the fit has improved since
PRIOR_PAIRS = 3  # pairs' worth of belief that a point has the typical uncertainty
LEAST = 0.001  # added to the typical uncertainty, as sketches themselves scatter
UNEXPLORED = 2.0  # factor on it in a region that the point has no known pair with


class SmoothEstimates(Estimates):
    """It corrects `lengths` in place, and judges itself by what it predicted for each new pair."""

    def __init__(self, lengths: Singles, clouds: tuple[Array, Array], access: list[Array]) -> None:
        super().__init__(lengths, clouds, access)
        self._memberships = _memberships(clouds[0]), _memberships(clouds[1])
        self._shared = np.zeros((self._memberships[0].shape[1], self._memberships[1].shape[1]))
        self._terms = [
            np.zeros((len(a), b.shape[1])) for a, b in (self._memberships, self._memberships[::-1])
        ]
        self._misses = [np.zeros((2, size)) for size in lengths.shape]  # count and sum of squares
        self._seen: Indices = np.empty(0, np.int64)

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
        self.typical_uncertainty = float(np.sqrt(2 * np.median(miss**2))) + LEAST
        for side, index, past in zip((self.source, self.target), (i, j), self._misses, strict=True):
            past[:] = FADING * past + [
                np.bincount(index, weights, past.shape[1]) for weights in (None, miss**2)
            ]
            count, squares = past
            variance = (squares + PRIOR_PAIRS * self.typical_uncertainty**2) / (count + PRIOR_PAIRS)
            side.uncertainty[:] = np.sqrt(variance) / 2 * np.where(side.explored, 1, UNEXPLORED)

    def _fit(self, i: Indices, j: Indices, miss: Array) -> tuple[Array, Array]:
        """Ridge regression, a group of terms at a time; two factors of the change."""
        (left, right), shape = self._memberships, self.lengths.shape
        before = [terms.copy() for terms in (*self._terms, self._shared)]
        pairs = csr_array((np.ones(len(i)), (i, j)), shape=shape)  # in the order of the keys
        grams = [_outer_sums(pairs, right), _outer_sums(pairs.T, left)]
        joint = _shared_gram(left, grams[0]) + np.eye(self._shared.size) / SHARED
        priors = [np.linalg.inv(OWN + REGIONAL * np.eye(gram.shape[1])) for gram in grams]
        inverses = [np.linalg.inv(gram + prior) for gram, prior in zip(grams, priors, strict=True)]
        pairs.data = miss
        for _ in range(SWEEPS):
            pull = left.T @ (pairs @ right) - self._shared / SHARED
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
        n, m = self.lengths.shape
        singles, step = right.T.astype(np.float32), 1 + BLOCK_ENTRIES // (8 * m)
        for rows in (slice(top, top + step) for top in range(0, n, step)):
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


def _memberships(points: Array) -> Array:
    """Of each point in some regions, by its distance from their centres; they sum to 1."""
    centres = points[farthest_first(points, CENTRES, 0)]
    for _ in range(LLOYD):
        home = scipy.spatial.distance.cdist(points, centres).argmin(axis=1)
        centres = np.array([points[home == k].mean(axis=0) for k in np.unique(home)])
    squared = scipy.spatial.distance.cdist(points, centres, "sqeuclidean")
    nearest = squared.min(axis=1, keepdims=True)
    spread = nearest.mean() or 1.0
    return scipy.special.softmax((nearest - squared) / (2 * spread), axis=1)


def _outer_products(memberships: Array) -> Array:
    """Of each row with itself, flattened."""
    return (memberships[:, :, None] * memberships[:, None]).reshape(len(memberships), -1)


def _outer_sums(pairs: csr_array, memberships: Array) -> Array:
    """For each row of `pairs`, the sum of its partners' `memberships` times their transpose."""
    size = memberships.shape[1]
    return (pairs @ _outer_products(memberships)).reshape(-1, size, size)


def _shared_gram(memberships: Array, grams: Array) -> Array:
    """The same sum for the shared terms, given the sources' `memberships` and their `grams`."""
    (n, a), b = memberships.shape, grams.shape[1]
    sums = (_outer_products(memberships).T @ grams.reshape(n, -1)).reshape(a, a, b, b)
    return sums.transpose(0, 2, 1, 3).reshape(a * b, a * b)
