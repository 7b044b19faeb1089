"""The Newton systems of an isotropic length in the plane, where a node has one unknown.

Loops over the few nodes of a piece are too short to be fast. Here the innermost loop runs over
a block of pieces instead, its *lanes*. Each piece eliminates its inner nodes, which leaves a
path with a tridiagonal system for its joints.
"""

import math
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled, subroutine
from ot_action.basis import Lobatto
from ot_action.geodesics._paths import Paths
from ot_action.lagrangians.base import Jet

LANES = 80
LEFT, RIGHT, SLOPE, SAVING = range(4)


class Systems(NamedTuple):
    """Piece p of the active paths is at ``[p // LANES, :, :, p % LANES]``."""

    normals: Array  # by coordinate and node: the direction in which the node moves
    matrix: Array  # the Hessian's lower triangle, then a row of gradient and one of mass
    reduced: Array  # by node and column, after `_eliminate`


@compiled
def piece_systems(paths: Paths, rule: Lobatto, active: Indices, v: Array, jet: Jet) -> Systems:
    """The system of every piece of the active paths, from a `_priced` jet."""
    places, weights, count = rule.nodes, rule.weights, len(rule.weights)
    pieces = len(v) // count
    blocks = (pieces + LANES - 1) // LANES
    normals, reduced = np.empty((blocks, 2, count, LANES)), np.empty((blocks, count, 4, LANES))
    matrix = np.empty((blocks, count + 2, count, LANES))
    local, work = np.empty((6, count, LANES)), np.empty((count, count + 1, LANES))
    durations, tangents = _along(paths.first, paths.duration, weights, active, v)
    f, slope, curvature = jet.f, jet.w, jet.ww
    for block in range(blocks):
        begin, n, own = block * LANES, normals[block], matrix[block]
        lanes = min(LANES, pieces - begin)
        for r in range(count):
            for b in range(lanes):
                p, t = np.uint64(begin + b), places[r]
                nx = -(1 - t) * tangents[p, 0, 1] - t * tangents[p, 1, 1]
                ny = (1 - t) * tangents[p, 0, 0] + t * tangents[p, 1, 0]
                scale, h = 1 / math.sqrt(nx * nx + ny * ny), durations[p]
                nx, ny, at = scale * nx, scale * ny, np.uint64((begin + b) * count + r)
                share, slowness = weights[r] * f[at], 1 / (v[at, 0] ** 2 + v[at, 1] ** 2)
                ux, uy = slowness * v[at, 0], slowness * v[at, 1]
                rise = slope[at, 0] * nx + slope[at, 1] * ny
                bend = curvature[at, 0, 0] * nx**2 + curvature[at, 1, 1] * ny**2
                bend += 2 * curvature[at, 0, 1] * nx * ny + rise**2
                n[0, r, b], n[1, r, b], local[0, r, b], local[1, r, b] = nx, ny, ux, uy
                local[2, r, b], local[3, r, b] = share, share * rise
                local[4, r, b], local[5, r, b] = share / h, share * h * bend
                own[count, r, b], own[count + 1, r, b] = share * h * rise, share * h * slowness
        _couple(local, n, rule.derivative, lanes, work, own)
        _eliminate(own, lanes, work, local, reduced[block])
    return Systems(normals, matrix, reduced)


@subroutine
def _along(
    first: Indices, duration: Array, weights: Array, active: Indices, v: Array
) -> tuple[Array, Array]:
    """Each piece's duration, and at its two ends the smoothed tangent of `set_frames`."""
    count, p = len(weights), 0
    durations, tangents = np.empty(len(v) // count), np.empty((len(v) // count, 2, 2))
    for i in active:
        for e in range(first[i], first[i + 1]):
            x, y = 0.0, 0.0
            for r in range(count):
                at = np.uint64(p * count + r)
                x, y = x + weights[r] * v[at, 0], y + weights[r] * v[at, 1]
            for a in range(2):
                chord = (y if a else x) / math.sqrt(x * x + y * y)
                tangents[p, 0, a] = tangents[p, 1, a] = chord
                if e > first[i]:
                    mean = (tangents[p - 1, 1, a] + chord) / 2
                    tangents[p, 0, a] = tangents[p - 1, 1, a] = mean
            durations[p] = duration[e]
            p += 1
    return durations, tangents


@subroutine
def _couple(
    local: Array, n: Array, derivative: Array, lanes: int, turn: Array, matrix: Array
) -> None:
    """Add the terms that pass through the velocity.

    With u = v / |v|^2, the momentum is f u, and it turns with the part of a change that crosses u.
    """
    ux, uy, share, rise = local[0], local[1], local[2], local[3]
    stiffness, bend, count = local[4], local[5], len(derivative)
    for j in range(count):
        for r in range(count):
            d = derivative[r, j]
            for b in range(lanes):
                nx, ny, x, y = n[0, j, b], n[1, j, b], d * ux[r, b], d * uy[r, b]
                turn[j, r, b] = x * ny - y * nx
                matrix[count, j, b] += share[r, b] * (x * nx + y * ny)
        for i in range(j + 1):
            forth, back = derivative[j, i], derivative[i, j]
            for b in range(lanes):
                one = rise[j, b] * (ux[j, b] * n[0, i, b] + uy[j, b] * n[1, i, b])
                other = rise[i, b] * (ux[i, b] * n[0, j, b] + uy[i, b] * n[1, j, b])
                matrix[j, i, b] = forth * one + back * other + (i == j) * bend[j, b]
            for r in range(count):
                for b in range(lanes):
                    matrix[j, i, b] += turn[i, r, b] * turn[j, r, b] * stiffness[r, b]


@subroutine
def _eliminate(matrix: Array, lanes: int, work: Array, spare: Array, reduced: Array) -> None:
    """Gauss-Jordan steps on the inner nodes, of which `reduced` keeps four columns.

    They are the two joints', the gradient's, and twice what each inner node saves while the
    joints are held. That is NaN if the piece's own system is indefinite.
    """
    count = matrix.shape[1]
    factor, pivot = spare[0], spare[1, 0]  # copies: loops within one array would not vectorise
    for i in range(count):
        for j in range(count + 1):
            for b in range(lanes):
                work[i, j, b] = matrix[max(i, j), min(i, j), b]
    for k in range(1, count - 1):
        for b in range(lanes):
            pivot[b] = 1 / work[k, k, b] if work[k, k, b] > 0 else np.nan
            reduced[k, SAVING, b] = pivot[b] * work[k, count, b] * work[k, count, b]
        for i in range(count):
            for b in range(lanes):
                factor[i, b] = pivot[b] * (-1.0 if i == k else work[i, k, b])
        for column in range(k + 1, count + 2):
            j = column if column <= count else 0
            for b in range(lanes):
                pivot[b], work[k, j, b] = work[k, j, b], 0.0
            for i in range(count):
                for b in range(lanes):
                    work[i, j, b] -= factor[i, b] * pivot[b]
    for i in range(count):
        for b in range(lanes):
            reduced[i, LEFT, b], reduced[i, RIGHT, b] = work[i, 0, b], work[i, count - 1, b]
            reduced[i, SLOPE, b] = work[i, count, b]


@subroutine
def solve(reduced: Array, begin: int, end: int, move: Array, energy: Array) -> bool:
    """As `substitute`, for the path with these pieces; False if its system is indefinite."""
    stride = reduced.shape[1] - 1
    pivot, slope = np.inf, 0.0  # the start is fixed
    for p in range(begin, end):
        block, b, at = np.uint64(p // LANES), np.uint64(p % LANES), (p - begin) * stride
        pivot, slope = pivot + reduced[block, 0, LEFT, b], slope + reduced[block, 0, SLOPE, b]
        if not pivot > 0:
            return False
        # Until the way back, the first inner node's place holds the link to the next joint.
        link = reduced[block, 0, RIGHT, b]
        move[at] = link / pivot
        if p > begin:
            move[at - 1], energy[at - 1] = -slope / pivot, slope / pivot * slope
        slope = reduced[block, stride, SLOPE, b] - move[at] * slope
        pivot = reduced[block, stride, RIGHT, b] - move[at] * link
    right = 0.0
    for p in range(end - 1, begin - 1, -1):
        block, b, at = np.uint64(p // LANES), np.uint64(p % LANES), (p - begin) * stride
        left = 0.0
        if p > begin:
            left = move[at - 1] = move[at - 1] - move[at] * right
        for r in range(1, stride):
            pushed = reduced[block, r, LEFT, b] * left + reduced[block, r, RIGHT, b] * right
            k = np.uint64(at + r - 1)
            move[k], energy[k] = -reduced[block, r, SLOPE, b] - pushed, reduced[block, r, SAVING, b]
        right = left
    return True


@subroutine
def copy_frames(normals: Array, begin: int, end: int, frames: Array) -> None:
    """The path's frames, as `set_frames` leaves them."""
    stride = normals.shape[2] - 1
    for p in range(begin, end):
        block, b = np.uint64(p // LANES), np.uint64(p % LANES)
        for r in range(stride):
            node = np.uint64((p - begin) * stride + r)
            frames[node, 0, 0], frames[node, 0, 1] = (
                normals[block, 0, r, b],
                normals[block, 1, r, b],
            )


@subroutine
def copy_band(
    matrix: Array, begin: int, end: int, band: Array, gradient: Array, mass: Array
) -> None:
    """The path's system as `assemble` leaves it, for when it needs damping."""
    count = matrix.shape[2]
    for k in range((end - begin) * (count - 1)):
        gradient[k], mass[k], band[k, count - 1] = 0.0, 0.0, 0.0
    for p in range(begin, end):
        block, b = np.uint64(p // LANES), np.uint64(p % LANES)
        for j in range(p == begin, count):
            line = np.uint64((p - begin) * (count - 1) + j - 1)
            gradient[line] += matrix[block, count, j, b]
            mass[line] += matrix[block, count + 1, j, b]
            band[line, count - 1] += matrix[block, j, j, b]
            for i in range(j):
                band[line, count - 1 + i - j] = matrix[block, j, i, b]
