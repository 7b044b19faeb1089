"""What a batch knows: a pair may do better on the route of a pair beside it."""

import numpy as np
import scipy

from ot_action._arrays import Array, Indices, Mask

NEIGHBOURS = 4  # of a pair, so that it has some on each side of a change of route
ROUGHLY = 1.0  # a neighbour may be this much further than the true nearest, which is far quicker
NEAR = 0.3  # of a route's extent: how far a neighbour's ends may lie from its own
CROWDED = 0.1  # of the gap between a pair's ends
OTHER_WAY = 0.08  # of that extent, beyond what the ends explain, between routes that differ
PASSES = 4  # a better route spreads by one neighbour in each


def lenders(corners: Array, lends: Mask) -> tuple[Indices, Indices]:
    """Pairs, rising, and for each a neighbour that `lends` and goes another way.

    A few `corners` (n, k, d) lie evenly along each pair's best route, its ends included.
    """
    ends = corners[:, [0, -1]].reshape(len(corners), -1)
    tree, count = scipy.spatial.KDTree(ends), min(NEIGHBOURS + 1, len(ends))
    apart, near = tree.query(ends, range(1, count + 1), eps=ROUGHLY)
    extent = _norm(np.diff(corners, axis=1)).sum(axis=1)
    pair, column = np.nonzero(lends[near] & (apart > 0) & (apart < NEAR * extent[:, None]))
    lender, bows = near[pair, column], (corners - _chords(corners))[:, 1:-1]
    strays = _norm(bows[pair] - bows[lender]).max(axis=1)
    differs = strays > OTHER_WAY * extent[pair] + apart[pair, column] / 2
    return pair[differs], lender[differs]


def crowded(x: Array, y: Array) -> Mask:
    """The pairs whose neighbours are all so close that any of them can search for it."""
    ends = np.hstack([x, y])
    apart = scipy.spatial.KDTree(ends).query(ends, [NEIGHBOURS + 1])[0][:, 0]
    return (apart > 0) & (apart < CROWDED * np.linalg.norm(x - y, axis=1))


def moved(corners: Array, x: Array, y: Array) -> Array:
    """The same routes, sheared so that they run from `x` to `y`."""
    ends = np.stack([x, y], axis=1)
    return corners - _chords(corners) + _chords(ends, corners.shape[1])


def _chords(corners: Array, count: int | None = None) -> Array:
    t = np.linspace(0, 1, count or corners.shape[1])[:, None]
    return (1 - t) * corners[:, :1] + t * corners[:, -1:]


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("nka,nka->nk", vectors, vectors))
