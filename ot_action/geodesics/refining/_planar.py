"""The Newton system of a density's length in the plane, where a node has one unknown.

Loops over the few nodes of a piece are too short to be fast. Here the innermost loop runs over
a block of pieces instead, its *lanes*: piece p is at ``[p // LANES, ..., p % LANES]``. Each piece
eliminates its inner nodes, which leaves a path with a tridiagonal system for its joints.

To that end a piece's first node comes last here: the order is inner nodes, right joint, left joint.
Its *matrix* is the Hessian's lower triangle, then a row with the gradient, then one with the mass.
"""

import math
from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from ot_action._core.arrays import Array, Indices, Mask
from ot_action._core.compilation import compiled
from ot_action.basis import lobatto
from ot_action.geodesics._paths import Paths, States
from ot_action.geodesics.refining._banded import BandedSystem, Bands
from ot_action.geodesics.refining._newton import Iterate
from ot_action.lagrangians.density import DensityLagrangian

LANES = 80  # whole vectors, few enough for a block to fit the first cache, and no power of two
_LANES = np.uint64(LANES)  # unsigned division needs no check of signs
UX, UY, SHARE, RISE, STIFFNESS, BEND = range(6)  # a node's terms


class PlanarSystem(BandedSystem):
    """It needs only the density's derivatives, not the whole `Jet`."""

    def __init__(self, L: DensityLagrangian, paths: Paths, states: States) -> None:
        super().__init__(L, paths, states)
        _, w, scale = states.rows()
        level, self._slope, self._bend = L._log_slowness(w, 2, scale)
        self.integrand = np.exp(level).reshape(states.speed.shape) * states.speed
        self.curvature = self._bend[:, 1, 0].reshape(states.speed.shape)

    def solve(self, rows: Indices, state: Iterate) -> None:
        first, slot, pieces = self.paths.first, self.states.slot, len(self.integrand)
        normals, matrices = self._build(np.arange(pieces))
        _eliminate(matrices, pieces)
        joints, definite = np.empty((pieces, 3)), np.empty(len(rows), dtype=bool)
        _solve_joints(first, rows, slot, matrices, state.idle, joints, definite)
        solved = rows[definite]
        _solve_inner(first, solved, slot, matrices, normals, joints, state.step, state.gain)
        state.damping[solved] = 0
        if len(solved) < len(rows):
            super().solve(rows[~definite], state)

    def _build(self, in_trial: Indices) -> tuple[Array, Array]:
        """For these pieces of the trial, the direction in which each node moves, and the matrix."""
        states, rule = self.states, self.paths.rule
        blocks, count = -(-len(in_trial) // LANES), len(rule.nodes)
        shapes = (2, count), (BEND + 1, count), (count + 2, count + 1)
        normals, terms, matrices = _workspace([(blocks, *shape, LANES) for shape in shapes])
        matrices[:, count, count] = 0
        mesh = rule.nodes, rule.weights, in_trial, states.duration, states.tangents
        jet = states.v.reshape(-1, 2), self.integrand.ravel(), self._slope, self._bend
        _node_terms(*mesh, *jet, normals, terms, matrices)
        _couple(_rolled_derivative(count), normals, terms, len(in_trial), matrices)
        return normals, matrices

    def _bands(self, in_trial: Indices) -> Bands:
        """The same systems, in the form in which they can be damped."""
        block, lane = np.divmod(np.arange(len(in_trial)), LANES)
        normals, matrices = (array[block, ..., lane] for array in self._build(in_trial))
        left = normals.shape[2] - 1  # the joint that belongs to the piece before
        row, column = np.tril_indices(left)
        node = np.arange(left)
        hessian = np.zeros((len(in_trial), left, left + 1))
        hessian[:, row, left - row + column] = matrices[:, row, column]
        hessian[:, node, left - node - 1] = matrices[:, left, :left]
        hessian[:-1, -1, left] += matrices[1:, left, left]
        vectors = matrices[:, -2:, :left]  # the gradient and the mass
        vectors[:-1, :, -1] += matrices[1:, -2:, left]
        frames = np.ascontiguousarray(normals[:, :, :left].swapaxes(1, 2)).reshape(-1, 1, 2)
        gradient, mass = (vectors[:, k].flatten() for k in range(2))
        return Bands(frames, hessian.reshape(-1, left + 1), gradient, mass)


def _workspace(shapes: list[tuple[int, ...]]) -> list[Array]:
    """Empty arrays in one allocation, which the next iteration can reuse without page faults."""
    ends = list(accumulate(map(math.prod, shapes)))
    memory = np.empty(ends[-1])
    runs = pairwise([0, *ends])
    return [memory[a:b].reshape(shape) for (a, b), shape in zip(runs, shapes, strict=True)]


@cache
def _rolled_derivative(count: int) -> Array:
    return np.roll(lobatto(count - 1).derivative, (-1, -1), axis=(0, 1))


@compiled
def _node_terms(
    places: Array,
    weights: Array,
    in_trial: Indices,
    duration: Array,
    tangents: Array,
    v: Array,
    f: Array,
    slope: Array,
    curvature: Array,
    normals: Array,
    terms: Array,
    matrix: Array,
) -> None:
    """Write `normals`, `terms`, and the parts of `matrix` that involve one node alone.

    The integrand is f = |v| exp(p); `slope` and `curvature` are those of p. Those four have a row
    for each node of the trial.
    """
    count = len(weights)
    for block in range(len(matrix)):
        n, own = normals[block], terms[block]
        for r in range(count):
            node = r + 1 if r < count - 1 else 0
            t, weight = places[node], weights[node]
            for b in range(min(LANES, len(in_trial) - block * LANES)):
                p = np.uint64(in_trial[np.uint64(block * LANES + b)])
                nx = -(1 - t) * tangents[0, 1, p] - t * tangents[1, 1, p]
                ny = (1 - t) * tangents[0, 0, p] + t * tangents[1, 0, p]
                scale, h = 1 / np.sqrt(nx * nx + ny * ny), duration[p]
                nx, ny, at = scale * nx, scale * ny, p * np.uint64(count) + np.uint64(node)
                share, inverse = weight * f[at], 1 / (v[at, 0] ** 2 + v[at, 1] ** 2)
                rise = slope[at, 0] * nx + slope[at, 1] * ny
                bend = curvature[at, 0, 0] * nx**2 + curvature[at, 1, 1] * ny**2
                bend += 2 * curvature[at, 0, 1] * nx * ny + rise**2
                n[0, r, b], n[1, r, b] = nx, ny
                own[UX, r, b], own[UY, r, b] = inverse * v[at, 0], inverse * v[at, 1]
                own[SHARE, r, b], own[RISE, r, b] = share, share * rise
                own[STIFFNESS, r, b], own[BEND, r, b] = share / h, share * h * bend
                matrix[block, count, r, b] = share * h * rise
                matrix[block, count + 1, r, b] = share * h * inverse


@compiled
def _couple(derivative: Array, normals: Array, terms: Array, pieces: int, matrices: Array) -> None:
    """Complete `matrices` with the terms that pass through the velocity.

    With u = v / |v|^2, the momentum is f u, and it turns with the part of a change that crosses u.
    """
    count = len(derivative)
    turn = np.empty((count, count, LANES))
    for block in range(len(matrices)):
        n, own, matrix = normals[block], terms[block], matrices[block]
        lanes = min(LANES, pieces - block * LANES)
        for j in range(count):
            for r in range(count):
                d = derivative[r, j]
                for b in range(lanes):
                    nx, ny, x, y = n[0, j, b], n[1, j, b], d * own[UX, r, b], d * own[UY, r, b]
                    turn[j, r, b] = x * ny - y * nx
                    matrix[count, j, b] += own[SHARE, r, b] * (x * nx + y * ny)
            for i in range(j + 1):
                forth, back = derivative[j, i], derivative[i, j]
                for b in range(lanes):
                    one = own[UX, j, b] * n[0, i, b] + own[UY, j, b] * n[1, i, b]
                    two = own[UX, i, b] * n[0, j, b] + own[UY, i, b] * n[1, j, b]
                    mixed = forth * own[RISE, j, b] * one + back * own[RISE, i, b] * two
                    matrix[j, i, b] = mixed + (i == j) * own[BEND, j, b]
                for r in range(count):
                    for b in range(lanes):
                        matrix[j, i, b] += turn[i, r, b] * turn[j, r, b] * own[STIFFNESS, r, b]


@compiled
def _eliminate(matrices: Array, pieces: int) -> None:
    """Cholesky steps on the inner nodes, in place; NaN spreads if their system is indefinite.

    Their pivots end inverted. The gradient counts as one more row, so its own diagonal entry
    ends as minus twice what the inner nodes save while the joints are held.
    """
    count = matrices.shape[1] - 2
    column, root = np.empty((count + 1, LANES)), np.empty(LANES)  # copies let the loops vectorise
    for block in range(len(matrices)):
        lanes, matrix = min(LANES, pieces - block * LANES), matrices[block]
        for k in range(count - 2):
            for b in range(lanes):
                matrix[k, k, b] = inverse = 1 / matrix[k, k, b]
                root[b] = np.sqrt(inverse)
            for j in range(k + 1, count + 1):
                for b in range(lanes):
                    column[j, b] = root[b] * matrix[j, k, b]
                for i in range(k + 1, j + 1):
                    for b in range(lanes):
                        matrix[j, i, b] -= column[j, b] * column[i, b]


@compiled
def _solve_joints(
    first: Indices,
    rows: Indices,
    slot: Indices,
    matrices: Array,
    idle: Mask,
    joints: Array,
    definite: Mask,
) -> None:
    """Sweep forwards through the joints, and mark the paths that need no damping or holding.

    Writes for each piece's left joint its link to the right one, its move were that one held,
    and twice what it saves.
    """
    slopes = matrices.shape[1] - 2
    right, left = slopes - 2, slopes - 1
    for k in range(len(rows)):
        i = rows[k]
        pivot, slope, definite[k] = np.inf, 0.0, True  # the start is fixed
        for e in range(first[i], first[i + 1]):
            p = np.uint64(e + slot[i] - first[i])
            block, b = p // _LANES, p % _LANES
            pivot += matrices[block, left, left, b]
            slope += matrices[block, slopes, left, b]
            definite[k] &= (pivot > 0) & (not idle[e])
            link, move = matrices[block, left, right, b] / pivot, -slope / pivot
            joints[p, 0], joints[p, 1], joints[p, 2] = link, move, -move * slope
            slope = matrices[block, slopes, right, b] - link * slope
            pivot = matrices[block, right, right, b] - link * matrices[block, left, right, b]


@compiled
def _solve_inner(
    first: Indices,
    rows: Indices,
    slot: Indices,
    matrices: Array,
    normals: Array,
    joints: Array,
    step: Array,
    gain: Array,
) -> None:
    """Sweep back through the joints and the inner nodes, and write `step` and `gain`."""
    count = normals.shape[2]
    right, left, move = count - 2, count - 1, np.empty(count)
    for i in rows:
        move[left] = saving = 0.0
        for e in range(first[i + 1] - 1, first[i] - 1, -1):
            p = np.uint64(e + slot[i] - first[i])
            block, b = p // _LANES, p % _LANES
            move[right], move[left] = move[left], joints[p, 1] - joints[p, 0] * move[left]
            gain[e], saving = (saving - matrices[block, count, count, b]) / 2, joints[p, 2]
            for r in range(left, -1, -1):
                own, node = np.uint64(r), np.uint64(r + 1 if r < left else 0)
                if r < right:
                    force = matrices[block, count, own, b]
                    for j in range(left, r, -1):
                        force += matrices[block, np.uint64(j), own, b] * move[np.uint64(j)]
                    move[own] = -force * matrices[block, own, own, b]
                step[e, node, 0] = move[own] * normals[block, 0, own, b]
                step[e, node, 1] = move[own] * normals[block, 1, own, b]
