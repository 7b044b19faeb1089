"""One path's Newton system: banded, because a node meets only the nodes of its own pieces.

A node moves within a *frame*. For a length the frame spans the d - 1 directions across the
path, as sliding along it changes nothing; otherwise it spans all d. Node g of a path (g = 0 is
its fixed start) owns unknowns (g - 1) k to g k - 1, k being the size of a frame. Row i of the
matrix keeps column j at ``band[i, j - i + width - 1]``.
"""

import math

import numpy as np

from ot_action._arrays import Array
from ot_action._compiled import subroutine
from ot_action.lagrangians.base import Jet


@subroutine
def set_frames(nodes: Array, places: Array, velocity: Array, frames: Array) -> None:
    """Directions across the path at each node, from a Householder reflection.

    The tangent is smoothed over the pieces' chords. True normals fan out at a corner, and nodes
    that followed them inwards would collide instead of cutting it.
    """
    pieces, count, dim = len(nodes), len(places), velocity.shape[1]
    chords, tangent = np.empty((pieces, dim)), np.empty(dim)
    for e in range(pieces):
        squared = 0.0
        for a in range(dim):
            squared += (nodes[e, -1, a] - nodes[e, 0, a]) ** 2
        for a in range(dim):
            chords[e, a] = (nodes[e, -1, a] - nodes[e, 0, a]) / math.sqrt(squared)
    for row in range(1, len(velocity) - 1):
        piece, r = divmod(row, count)
        if r == 0:
            continue
        before, after, squared = max(piece - 1, 0), min(piece + 1, pieces - 1), 0.0
        for a in range(dim):
            sides = (1 - places[r]) * chords[before, a] + places[r] * chords[after, a]
            tangent[a] = chords[piece, a] + sides
            squared += tangent[a] ** 2
        speed = math.sqrt(squared)
        factor = 1 / (speed * (speed + abs(tangent[0])))
        tangent[0] += math.copysign(speed, tangent[0])
        for a in range(dim):
            for b in range(1, dim):
                frames[row - piece, b - 1, a] = (a == b) - factor * tangent[a] * tangent[b]


@subroutine
def assemble(
    jet: Jet,
    row: int,
    duration: Array,
    weights: Array,
    derivative: Array,
    frames: Array,
    band: Array,
    gradient: Array,
    mass: Array,
) -> None:
    """The gradient, the Hessian and a mass matrix for damping, from jet rows `row` onwards."""
    _, free, dim = frames.shape
    count, width = len(weights), band.shape[1]
    last = len(duration) * (count - 1)
    pulled, moved = np.empty((dim, count)), np.empty(dim)
    for i in range((last - 1) * free):
        gradient[i], mass[i] = 0.0, 0.0
        for j in range(width):
            band[i, j] = 0.0
    fv, fw, fvv, fvw, fww = jet.v, jet.w, jet.vv, jet.vw, jet.ww
    for e in range(len(duration)):
        h, top, node = duration[e], row + e * count, e * (count - 1)
        begin, end = (1 if e == 0 else 0), min(count, last - node)
        for j in range(begin, end):
            stiffness = 0.0
            for a in range(dim):
                stiffness += fvv[top + j, a, a]
            for c in range(free):
                column = (node + j - 1) * free + c
                mass[column] += weights[j] * h * abs(stiffness) / free
                # How the momentum at every node, and the force at node j, answer this unknown.
                slope = 0.0
                for r in range(count):
                    factor = weights[r] * derivative[r, j]
                    for a in range(dim):
                        total = 0.0
                        for b in range(dim):
                            total += fvv[top + r, a, b] * frames[node + j, c, b]
                        pulled[a, r] = factor * total / h
                        slope += factor * fv[top + r, a] * frames[node + j, c, a]
                for a in range(dim):
                    mixed, bend = 0.0, 0.0
                    for b in range(dim):
                        mixed += fvw[top + j, a, b] * frames[node + j, c, b]
                        bend += fww[top + j, a, b] * frames[node + j, c, b]
                    pulled[a, j] += weights[j] * mixed
                    moved[a] = weights[j] * h * bend
                    slope += weights[j] * h * fw[top + j, a] * frames[node + j, c, a]
                gradient[column] += slope
                for i in range(j, end):
                    for a in range(dim):
                        total = moved[a] if i == j else 0.0
                        for r in range(count):
                            total += derivative[r, i] * pulled[a, r]
                        mixed = 0.0
                        for b in range(dim):
                            mixed += fvw[top + i, b, a] * frames[node + j, c, b]
                        total += weights[i] * derivative[i, j] * mixed
                        for k in range(c if i == j else 0, free):
                            line = (node + i - 1) * free + k
                            band[line, column - line + width - 1] += total * frames[node + i, k, a]


@subroutine
def pin(band: Array, gradient: Array, begin: int, end: int) -> None:
    """Hold these unknowns still, by making them all but infinitely stiff."""
    for i in range(begin, end):
        band[i, -1], gradient[i] = 1e250, 0.0


@subroutine
def factorise(band: Array, mass: Array, damping: float, size: int, free: int, lower: Array) -> bool:
    """Cholesky factor of band + damping * mass, with its diagonal inverted; False if indefinite."""
    width = band.shape[1]
    stride = width - free  # unknowns from one joint to the next
    for i in range(size):
        begin = max(i // stride * stride - free, 0)
        for j in range(begin, i + 1):
            total = band[i, j - i + width - 1]
            for k in range(begin, j):
                total -= (
                    lower[i, np.uint64(k - i + width - 1)] * lower[j, np.uint64(k - j + width - 1)]
                )
            if j < i:
                lower[i, j - i + width - 1] = total * lower[j, width - 1]
                continue
            total += damping * mass[i]
            if not total > 0:
                return False
            lower[i, width - 1] = 1 / math.sqrt(total)
    return True


@subroutine
def substitute(lower: Array, size: int, free: int, vector: Array, energy: Array) -> None:
    """Overwrite `vector` with the solution, and split vector . solution among the unknowns."""
    width = lower.shape[1]
    stride = width - free
    for i in range(size):
        total = vector[i]
        for k in range(max(i // stride * stride - free, 0), i):
            total -= lower[i, k - i + width - 1] * vector[k]
        vector[i] = total * lower[i, width - 1]
        energy[i] = vector[i] ** 2
    for i in range(size - 1, -1, -1):
        vector[i] *= lower[i, width - 1]
        for k in range(max(i // stride * stride - free, 0), i):
            vector[k] -= lower[i, k - i + width - 1] * vector[i]
