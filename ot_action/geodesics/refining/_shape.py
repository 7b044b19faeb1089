"""Keeping the mesh of a length in shape: nothing in the length itself does that."""

import math

import numpy as np

from ot_action._arrays import TINY, Array, Indices
from ot_action._compiled import StaticDim, compiled
from ot_action.geodesics.refining._iterate import DISTORTED, Iterate

MAX_CONTRAST = math.exp(7)  # of the slowness within a piece, beyond which quadrature is a guess
MAX_UNEVENNESS = 2.5  # of the speed within a piece, beyond which a cusp is forming
# The most that one step may do at a node, so that the next system still describes the path:
MAX_TURN = 1.2  # change of velocity, over the speed
MAX_SHIFT = 0.2  # distance moved, over the speed, which is about the path's Euclidean length
MAX_SQUEEZE = 0.4  # loss of speed; nodes that move into a bend close up, and could pass each other
MARKOV = 6  # times the squared count of nodes, it bounds a piece's slope by its values, amply


@compiled
def check_shapes(
    first: Indices,
    rows: Indices,
    slot: Indices,
    integrand: Array,
    speed: Array,
    idle_share: float,
    state: Iterate,
) -> None:
    """Write `magnitude`, `profile`, `unevenness`, `idle` and `phase` in the `state` of `rows`."""
    phase, fraction, _, _, _, value, magnitude, _, slowness, unevenness, idle = state
    for i in rows:
        shift, length = slot[i] - first[i], 0.0
        for e in range(first[i], first[i + 1]):
            length += value[e]
        for e in range(first[i], first[i + 1]):
            least, most, slow, fast = np.inf, 0.0, np.inf, 0.0
            for r in range(speed.shape[1]):
                here = speed[e + shift, r]
                slowness[e, r] = level = integrand[e + shift, r] / here
                least, most = min(least, level), max(most, level)
                slow, fast = min(slow, here), max(fast, here)
            magnitude[e], unevenness[e] = value[e], fast / slow
            idle[e] = value[e] < idle_share * length
            uneven = fraction[i] > 0 and fast > MAX_UNEVENNESS * slow
            if not idle[e] and (uneven or most > MAX_CONTRAST * least):
                phase[i] = DISTORTED


@compiled
def limit_steps(
    static: StaticDim,
    first: Indices,
    duration: Array,
    derivative: Array,
    rows: Indices,
    slot: Indices,
    v: Array,
    speed: Array,
    step: Array,
    fraction: Array,
) -> None:
    """Write the `fraction` of each path's `step` that keeps within the three limits."""
    count, dim = len(derivative), len(static) or v.shape[2]
    for i in rows:
        worst = TINY  # squared, as a multiple of its limit
        for e in range(first[i], first[i + 1]):
            p, pace, largest = e + slot[i] - first[i], 1 / duration[e], 0.0
            for r in range(count):
                shift = 0.0
                for a in range(dim):
                    shift += step[e, r, a] ** 2
                largest = max(largest, shift / speed[p, r] ** 2)
            worst = max(worst, largest / MAX_SHIFT**2)
            for r in range(count if largest * (MARKOV * count**2 * pace) ** 2 >= 1 else 0):
                turn = squeeze = 0.0
                for a in range(dim):
                    slope = 0.0
                    for j in range(count):
                        slope += derivative[r, j] * step[e, j, a]
                    turn, squeeze = turn + slope**2, squeeze - v[p, r, a] * slope
                scale = pace / speed[p, r]
                squeeze = max(squeeze, 0.0) / (MAX_SQUEEZE * speed[p, r])
                worst = max(worst, max(turn / MAX_TURN**2, squeeze**2) * scale**2)
        fraction[i] = min(1.0, 1 / np.sqrt(worst))
