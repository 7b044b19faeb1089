"""What a batch knows: a pair may do better on the route of a pair beside it."""

import numpy as np
import scipy

from ot_action._arrays import Array, Indices, Mask

NEIGHBOURS = 4  # of a pair, so that it has some on each side of a change of route
NEAR = 0.4  # of a route's extent: how far a neighbour's two ends may lie from its own, together
OTHER_WAY = 0.08  # of that extent, beyond what the ends explain, between routes that differ
PASSES = 4  # a better route spreads by one neighbour in each


def borrow(corners: Array, lends: Mask) -> tuple[Indices, Array]:
    """The pairs with a neighbour that `lends` and goes another way; that way, for their ends.

    `corners` (n, k, d) lie evenly along each pair's best route, its ends included.
    """
    n, count, _ = corners.shape
    ends = corners[:, [0, -1]].reshape(n, -1)
    near = scipy.spatial.KDTree(ends).query(ends, range(1, min(NEIGHBOURS + 1, n) + 1))[1]
    pair, column = np.nonzero(lends[near])
    lender, t = near[pair, column], np.linspace(0, 1, count)[:, None]
    gaps = corners[pair] - corners[lender]
    shift = (1 - t) * gaps[:, :1] + t * gaps[:, -1:]
    apart = np.linalg.norm(gaps[:, [0, -1]], axis=2).sum(axis=1)
    extent = np.linalg.norm(np.diff(corners, axis=1), axis=2).sum(axis=1)[pair]
    strays = np.linalg.norm(gaps - shift, axis=2).max(axis=1) > OTHER_WAY * extent + apart / 2
    wanted = strays & (apart < NEAR * extent)
    borrowed = corners[lender[wanted]] + shift[wanted]
    borrowed[:, [0, -1]] = corners[pair[wanted]][:, [0, -1]]
    return pair[wanted], borrowed
