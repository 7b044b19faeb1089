"""Where a string under a metric puts its corners.

Euclidean length alone would cut the hairpins that warped coordinates make, and the metric's alone
would skip the cheap stretches. So four measures count equally: those two, the length under the
metric's shape, and how much the metric changes.
"""

import numpy as np

from ot_action._arrays import Array
from ot_action._compiled import StaticDim, compiled, static_dim, subroutine
from ot_action.lagrangians.metric import size_of

LEAST_CHANGE = 0.1  # of the metric over a segment, that is worth more corners
BLUR = 0.04  # of a string, over which its spacing may change: a curve through it must be smooth
MOST_BULGE = 4  # times the nearest segments; very uneven arcs would fling a cubic much further
LEAST_ARC = 1e-6  # of the mean, so that corners which coincide can be divided by


def spacing(corners: Array, G: Array, lengths: Array, at_ends: Array) -> tuple[Array, Array]:
    """Each segment's arc, a smooth parameter, and its share of the measures. Both average 1.

    `G` is the metric at each segment's middle, and `at_ends` at each string's two ends.
    """
    parts = np.empty((len(corners), 4, lengths.shape[1]))
    parts[:, 0], parts[:, 1] = lengths, lengths / size_of(G)
    _measure_changes(static_dim(corners.shape[2]), corners, G, at_ends, parts)
    arc, share = np.empty((2, *lengths.shape))
    _blend(parts, arc, share)
    return arc, share


def respace(corners: Array, arc: Array, share: Array, segments: int) -> Array:
    """Corners at even steps of the summed `share`, on a cubic in `arc` through the old ones."""
    fresh = np.empty((len(corners), segments + 1, corners.shape[2]))
    _interpolate(corners, arc, share, fresh)
    fresh[:, [0, -1]] = corners[:, [0, -1]]
    return fresh


@compiled
def _measure_changes(
    static: StaticDim, corners: Array, G: Array, at_ends: Array, parts: Array
) -> None:
    """Write each segment's Euclidean length in ``parts[:, 2]``, and change in ``parts[:, 3]``."""
    dim, count = len(static) or corners.shape[2], G.shape[1]
    for i in range(len(G)):
        for k in range(count + 1):
            left, right = (
                G[i, k - 1] if k else at_ends[i, 0],
                G[i, k] if k < count else at_ends[i, 1],
            )
            before = after = turn = span = 0.0
            for a in range(dim):
                before, after = before + left[a, a], after + right[a, a]
                span += (corners[i, min(k + 1, count), a] - corners[i, k, a]) ** 2
            for a in range(dim):
                for b in range(dim):
                    turn += (right[a, b] / after - left[a, b] / before) ** 2
            half = (abs(np.log(after / before)) / 2 + np.sqrt(turn)) / 2
            if k < count:
                parts[i, 2, k], parts[i, 3, k] = np.sqrt(span), half
            if k:
                parts[i, 3, k - 1] += half


@compiled
def _blend(parts: Array, arc: Array, share: Array) -> None:
    """Write `arc` and `share` from the four measures, which are overwritten."""
    count = arc.shape[1]
    for i in range(len(parts)):
        own, shaped, plain, change = parts[i, 0], parts[i, 1], parts[i, 2], parts[i, 3]
        for k in range(count):
            arc[i, k] = np.sqrt(
                plain[k] ** 2 + (shaped[k] if shaped[k] < np.inf else plain[k]) ** 2
            )
        _average_to_one(arc[i])
        for k in range(count):
            arc[i, k] += LEAST_ARC
            change[k] += LEAST_CHANGE * arc[i, k]
        for part in range(4):
            _average_to_one(parts[i, part])
        # It is the corners per unit of arc that must vary smoothly.
        for k in range(count):
            share[i, k], own[k] = own[k] + shaped[k] + plain[k] + change[k], arc[i, k]
        _blur(share[i])
        _blur(own)
        for k in range(count):
            share[i, k] *= arc[i, k] / own[k]
        _average_to_one(share[i])


@subroutine
def _average_to_one(values: Array) -> None:
    """A measure that is undefined anywhere, or nothing at all, becomes even."""
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    for k in range(len(values)):
        values[k] = values[k] / total * len(values) if 0 < total < np.inf else 1.0


@subroutine
def _blur(values: Array) -> None:
    """Four exponential averages, to and fro, come close to a Gaussian one."""
    rate = 2 / (1 + np.sqrt(1 + (BLUR * len(values)) ** 2))
    for _ in range(2):
        for k in range(1, len(values)):
            values[k] = values[k - 1] + rate * (values[k] - values[k - 1])
        for k in range(len(values) - 2, -1, -1):
            values[k] = values[k + 1] + rate * (values[k] - values[k + 1])


@compiled
def _interpolate(corners: Array, arc: Array, share: Array, fresh: Array) -> None:
    """Write `fresh`. On each segment, the cubic blends the parabolas through its neighbours."""
    count = arc.shape[1]
    for i in range(len(corners)):
        k, reached = 0, 0.0
        for n in range(fresh.shape[1]):
            wanted = count * n / (fresh.shape[1] - 1)
            while k < count - 1 and reached + share[i, k] < wanted:
                k, reached = k + 1, reached + share[i, k]
            t = (wanted - reached) / share[i, k]
            left, right = max(k, 1), min(k + 1, count - 1)
            for a in range(corners.shape[2]):
                early, late = _bend(corners, arc, i, left, a), _bend(corners, arc, i, right, a)
                bulge = arc[i, k] ** 2 * ((1 - t) * early + t * late)
                most = 0.0
                for near in range(left - 1, right + 1):
                    most += MOST_BULGE * abs(corners[i, near + 1, a] - corners[i, near, a])
                chord = (1 - t) * corners[i, k, a] + t * corners[i, k + 1, a]
                fresh[i, n, a] = chord - t * (1 - t) * min(max(bulge, -most), most)


@subroutine
def _bend(corners: Array, arc: Array, i: int, k: int, a: int) -> float:
    """The second divided difference at an inner corner."""
    behind = (corners[i, k, a] - corners[i, k - 1, a]) / arc[i, k - 1]
    ahead = (corners[i, k + 1, a] - corners[i, k, a]) / arc[i, k]
    return (ahead - behind) / (arc[i, k - 1] + arc[i, k])
