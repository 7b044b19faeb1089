"""The loops behind `Paths`, whose fields give the arguments their names and shapes.

Unsigned indices spare the test for a negative one, which would keep a loop from vectorising.
"""

from typing import TYPE_CHECKING

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import StaticDim, compiled

if TYPE_CHECKING:
    from ot_action.geodesics._paths import Paths, States

ROOT_STEPS = 50  # enough for bisection alone to reach rounding
ROOT_STEP = 1e-6  # a Newton step this small leaves an error of its square


@compiled
def differentiate(
    static: StaticDim,
    paths: "Paths",
    derivative: Array,
    rows: Indices,
    step: Array,
    fraction: Array,
    states: "States",
) -> None:
    """Write the `states` of the paths `rows` after a step, but with the speeds squared."""
    start, first, nodes, duration = paths
    slot, own_duration, v, w, speed, extent, tangents = states
    count, dim, done = len(derivative), len(static) or nodes.shape[2], 0
    local, chord = np.empty(count), np.empty(dim)
    for i in rows:
        slot[i], share = done, fraction[i]
        for e in range(np.uint64(first[i]), np.uint64(first[i + 1])):
            p, reach, span, pace = np.uint64(done), 0.0, 0.0, 1 / duration[e]
            for a in range(dim):
                origin, base = start[i, a], nodes[e, 0, a] + share * step[e, 0, a]
                for r in range(count):
                    moved = nodes[e, r, a] + share * step[e, r, a]
                    w[p, r, a], local[r] = origin + moved, moved - base
                    reach = max(reach, abs(moved - base))
                chord[a], span = local[-1], span + local[-1] ** 2
                for r in range((count + 1) >> 1):  # the rule is symmetric: two nodes at a time
                    slope = mirrored = 0.0
                    for j in range(count):
                        slope += derivative[r, j] * local[j]
                        mirrored -= derivative[r, j] * local[np.uint64(count - 1 - j)]
                    v[p, r, a], v[p, np.uint64(count - 1 - r), a] = pace * slope, pace * mirrored
            for r in range(count):
                squared = 0.0
                for a in range(dim):
                    squared += v[p, r, a] ** 2
                speed[p, r], extent[p, r] = squared, reach
            before = max(done - 1, slot[i])  # at the ends of a path, a chord is its own neighbour
            for a in range(dim):
                tangents[1, a, p] = unit = chord[a] / np.sqrt(span)
                tangents[0, a, p] = tangents[1, a, before] = (tangents[1, a, before] + unit) / 2
            own_duration[p], done = duration[e], done + 1


@compiled
def cut(
    first: Indices,
    measure: Array,
    splits: Indices,
    ends: float,
    places: Array,
    fractions: Array,
    shares: Array,
) -> None:
    """Write each new node's fraction of its path's measure, and each new piece's share."""
    new = 0
    for i in range(len(first) - 1):
        low, high, whole, behind, ahead = first[i], first[i + 1], 0.0, 0.0, 0.0
        for e in range(low, high):
            whole += measure[e]
        for e in range(low, high):
            ahead += measure[e] / whole if whole > 0 else 1 / (high - low)
            ahead = 1.0 if e == high - 1 else ahead
            origin, usual = behind, (ahead - behind) / (splits[e] - 2 + 2 * ends)
            for k in range(splits[e]):
                end = ahead if k == splits[e] - 1 else origin + (k + ends) * usual
                for r in range(len(places)):
                    fractions[new, r] = behind + places[r] * (end - behind)
                fractions[new, -1], shares[new] = end, end - behind
                new, behind = new + 1, end


@compiled
def find_pieces(
    first: Indices, measure: Array, wanted: Indices, fractions: Array, asked: Indices, place: Array
) -> None:
    """Share the fractions among the pieces: piece e gets ``asked[e]:asked[e + 1]``.

    Also writes the `place` of each in its piece's measure, from -1 to 1.
    """
    for i in range(len(first) - 1):
        last, m, end, whole, behind = first[i + 1] - 1, wanted[i], wanted[i + 1], 0.0, 0.0
        for e in range(first[i], last + 1):
            whole += measure[e]
        for e in range(first[i], last + 1):
            asked[e], ahead = m, behind + measure[e]
            while m < end:
                fraction = fractions[m]
                if e < last and (fraction >= 1 or fraction * whole > ahead):
                    break
                inside = 2 * (fraction * whole - behind) / measure[e] - 1
                place[m] = 1.0 if fraction >= 1 or inside > 1 else inside if inside > -1 else -1.0
                m += 1
            behind = ahead
    asked[-1] = len(fractions)


@compiled
def invert_clocks(
    rate: Array, measure: Array, to_powers: Array, even: float, asked: Indices, place: Array
) -> None:
    """Turn each `place` in a piece's measure into one in its parameter, if the two differ."""
    count = len(to_powers)
    pace, clock = np.empty(count), np.empty(count)
    for e in range(len(rate)):
        least, most = np.inf, 0.0
        for r in range(count):
            least, most = min(least, rate[e, r]), max(most, rate[e, r])
        if asked[e] == asked[e + 1] or not most > even * least:
            continue
        origin = 1.0
        for k in range(count):
            total = 0.0
            for r in range(count):
                total += to_powers[k, r] * rate[e, r] / measure[e]
            pace[k], clock[k] = total, total / (k + 1)
            origin += clock[k] if k & 1 else -clock[k]
        for m in range(asked[e], asked[e + 1]):
            z, low, high = place[m], -1.0, 1.0
            for _ in range(ROOT_STEPS if abs(z) < 1 else 0):  # Newton's method, inside a bracket
                value = slope = 0.0
                for k in range(count - 1, -1, -1):
                    value, slope = value * z + clock[k], slope * z + pace[k]
                miss = value * z - origin - place[m]
                move = miss / slope
                if abs(move) < ROOT_STEP:
                    z -= move
                    break
                low, high = low if miss > 0 else z, z if miss > 0 else high
                z = z - move if low < z - move < high else (low + high) / 2
            place[m] = z


@compiled
def evaluate(
    static: StaticDim, nodes: Array, powers: Array, asked: Indices, place: Array, points: Array
) -> None:
    """Write `points`, given the coefficients `powers` (nodes, d, pieces). Joints stay exact."""
    dim = len(static) or nodes.shape[2]
    for e in range(len(nodes)):
        for m in range(np.uint64(asked[e]), np.uint64(asked[e + 1])):
            z = place[m]
            for a in range(dim):
                total = 0.0
                for k in range(len(powers) - 1, -1, -1):
                    total = total * z + powers[np.uint64(k), a, e]
                inside = nodes[e, 0, a] + (total if z > -1 else 0.0)
                points[m, a] = inside if z < 1 else nodes[e, -1, a]
