"""The Newton system of any integrand: banded, as a node meets only the nodes of its own pieces.

"Across" a path is judged by a blend of the pieces' chords. True normals fan out at a corner, and
nodes that followed them inwards would collide instead of cutting it.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ot_action._core.arrays import CACHED, Array, Indices, batches, inner
from ot_action._core.compilation import StaticDim, compiled, compiled_sums, static_dim, subroutine
from ot_action.geodesics._paths import Paths, States
from ot_action.geodesics.refining._newton import (
    MAX_DAMPING,
    SADDLE_PUSH,
    SLIGHT_DAMPING,
    Iterate,
    System,
    at_nodes,
)
from ot_action.lagrangians.base import BaseLagrangian, Jet

DAMPING_GROWTH = 4  # between trials: few factorisations, and never far more damping than is needed
DAMPING_MEMORY = 1 / 8  # of a path's last damping, where its next search starts
CLEARANCE = 2  # factor on the first damping that works, whose matrix may be all but singular


class Bands(NamedTuple):
    """The systems of some paths, one below the other."""

    frames: Array  # (nodes, free, d)
    hessian: Array  # (nodes * free, width); row i keeps column j at ``j - i + width - 1``
    gradient: Array  # (nodes * free,)
    mass: Array  # the diagonal matrix that damping adds a multiple of


class BandedSystem(System):
    """Solved by Cholesky's method, which fails at any saddle."""

    rigid = 1e250  # stiffness that holds an unknown still
    inverse_iterations = 12  # the direction off a saddle need not be exact

    def solve(self, rows: Indices, state: Iterate) -> None:
        _, count, dim = self.paths.nodes.shape
        for group in batches(len(rows), CACHED * count * dim**2 * self.paths.sizes[rows].mean()):
            first, pieces, bands, factor = self._factorised(rows[group], state)
            move, energy = -bands.gradient, np.zeros(len(bands.gradient))
            _substitute(first, factor, bands.frames.shape[1], move, energy)
            state.step[pieces] = _steps(first, bands.frames, move)
            state.gain[pieces] = energy.reshape(len(pieces), -1).sum(axis=1) / 2

    def leave_saddles(self, rows: Indices, state: Iterate) -> None:
        """By inverse iteration."""
        for row in rows:
            first, pieces, bands, factor = self._factorised(np.array([row]), state)
            free, magnitude = bands.frames.shape[1], state.magnitude[pieces].sum() or 1.0
            size = math.sqrt(SADDLE_PUSH * magnitude / state.damping[row])
            move = 1 + np.sin(np.arange(len(bands.mass)) ** 2)  # has no symmetry to get caught in
            move[-free:] = 0
            for _ in range(self.inverse_iterations):
                move *= bands.mass
                _substitute(first, factor, free, move, np.empty_like(move))
                move *= np.copysign(size / np.sqrt(bands.mass @ move**2), -bands.gradient @ move)
            state.step[pieces] = _steps(first, bands.frames, move)

    def _factorised(self, rows: Indices, state: Iterate) -> tuple[Indices, Indices, Bands, Array]:
        first, pieces, in_trial = self.pieces_of(rows)
        frames, hessian, gradient, mass = bands = self._bands(in_trial)
        free, factor = frames.shape[1], np.empty_like(hessian)
        held = state.idle[pieces].repeat(len(mass) // len(pieces))
        held |= np.roll(held, -free)  # the joint before an idle piece too
        hessian[held, -1:], gradient[held] = self.rigid, 0.0
        _factorise(first, rows, hessian, mass, free, state.damping, factor)
        return first, pieces, bands, factor

    @abstractmethod
    def _bands(self, in_trial: Indices) -> Bands:
        """For the paths that have these pieces of the trial."""


def _steps(first: Indices, frames: Array, move: Array) -> Array:
    """Of some paths' nodes, from their `move` within the frames."""
    owned = np.einsum("nca,nc->na", frames, move.reshape(frames.shape[:2]))
    owned = owned.reshape(first[-1], -1, frames.shape[2])
    owned[first[1:] - 1, -1] = 0
    return at_nodes(owned)


@compiled_sums
def _factorise(
    first: Indices,
    rows: Indices,
    hessian: Array,
    mass: Array,
    free: int,
    damping: Array,
    factor: Array,
) -> None:
    """Write each path's `factor`, and ``damping[rows[k]]``: 0, or enough to make it definite."""
    stride = hessian.shape[1] - free
    for k in range(len(rows)):
        begin, end, added = first[k] * stride, first[k + 1] * stride - free, 0.0
        while not _cholesky(hessian, mass, added, begin, end, free, factor) and added < MAX_DAMPING:
            least = max(DAMPING_MEMORY * damping[rows[k]], SLIGHT_DAMPING / CLEARANCE)
            added = max(DAMPING_GROWTH * added, least)
        damping[rows[k]] = CLEARANCE * added
        if added and not _cholesky(hessian, mass, CLEARANCE * added, begin, end, free, factor):
            factor[begin:end] = np.nan  # or what was left in memory would pass for a step


@subroutine
def _cholesky(
    hessian: Array, mass: Array, damping: float, begin: int, end: int, free: int, factor: Array
) -> bool:
    """Write these rows of `factor`, with its diagonal inverted; False if they are indefinite."""
    last = hessian.shape[1] - 1
    stride = last + 1 - free  # unknowns from one joint to the next
    for i in range(begin, end):
        reach = max(i // stride * stride - free, begin)
        for j in range(reach, i + 1):
            total = hessian[i, j - i + last]
            for k in range(reach, j):
                total -= factor[i, np.uint64(k - i + last)] * factor[j, np.uint64(k - j + last)]
            if j < i:
                factor[i, j - i + last] = total * factor[j, last]
            elif total + damping * mass[i] > 0:
                factor[i, last] = 1 / np.sqrt(total + damping * mass[i])
            else:
                return False
    return True


@compiled_sums
def _substitute(first: Indices, factor: Array, free: int, vector: Array, energy: Array) -> None:
    """Overwrite `vector` with the solution; write in `energy` the terms of vector . solution."""
    last = factor.shape[1] - 1
    stride = last + 1 - free
    for path in range(len(first) - 1):
        begin, end = first[path] * stride, first[path + 1] * stride - free
        for i in range(begin, end):
            total = vector[i]
            for k in range(max(i // stride * stride - free, begin), i):
                total -= factor[i, k - i + last] * vector[k]
            vector[i] = total * factor[i, last]
            energy[i] = vector[i] ** 2
        for i in range(end - 1, begin - 1, -1):
            vector[i] = solved = vector[i] * factor[i, last]
            for k in range(max(i // stride * stride - free, begin), i):
                vector[k] -= factor[i, k - i + last] * solved


class FreeSystem(BandedSystem):
    """Nodes move in every direction."""

    def __init__(self, L: BaseLagrangian, paths: Paths, states: States) -> None:
        super().__init__(L, paths, states)
        self.jet = L._jet(*states.rows())
        self.integrand = self.jet.f.reshape(states.speed.shape)
        self.curvature = self.jet.ww[:, -1, 0].reshape(states.speed.shape)

    def magnitudes(self) -> Array:
        """The integrand or its kinetic part, whichever is larger."""
        kinetic = inner(self.states.v, self.jet.v.reshape(self.states.v.shape)) / 2
        return np.fmax(np.abs(self.integrand), np.abs(kinetic))

    def _frames(self, in_trial: Indices) -> Array:
        _, count, dim = self.paths.nodes.shape
        return np.tile(np.eye(dim), (len(in_trial) * (count - 1), 1, 1))

    def _bands(self, in_trial: Indices) -> Bands:
        frames, (_, weights, derivative, *_) = self._frames(in_trial), self.paths.rule
        (size, free, _), count = frames.shape, len(weights)
        bands = Bands(frames, np.zeros((size * free, count * free)), *np.zeros((2, size * free)))
        mesh = in_trial, self.states.duration, weights, derivative
        _add_gradients(*mesh, self.jet, bands)
        _add_hessians(static_dim(self.L.dim), *mesh, self.jet, bands)
        return bands


class CrossSystem(FreeSystem):
    """Nodes move only across the path."""

    def _frames(self, in_trial: Indices) -> Array:
        """A Householder reflection turns the first axis onto the path's direction."""
        mirror = self.directions(in_trial).reshape(-1, self.L.dim)
        mirror[:, 0] += np.copysign(1, mirror[:, 0])
        return np.eye(self.L.dim)[1:] - np.einsum(
            "nb,na->nba", mirror[:, 1:] / abs(mirror[:, :1]), mirror
        )


class PacedSystem(FreeSystem):
    """For a length. Nodes move in every direction, but are held to their pace along the path.

    The Hessian is that of f^2 / 2, over the present f. It needs no notion of "across".
    """

    anchor = 10  # stiffness against sliding along a path, without which cheap stretches slide far

    def __init__(self, L: BaseLagrangian, paths: Paths, states: States) -> None:
        super().__init__(L, paths, states)
        f, fv, fw, vv, vw, ww = self.jet
        pace = fv[:, :, None] * (fv / f[:, None])[:, None]
        vv += pace
        vw += fv[:, :, None] * (fw / f[:, None])[:, None]
        ww += fw[:, :, None] * (fw / f[:, None])[:, None] + self.anchor * pace


# Below, node j of piece e has the frame ``e * (count - 1) + j - 1``, and the row
# ``in_trial[e] * count + j`` of the jet.


@compiled
def _add_gradients(
    in_trial: Indices, duration: Array, weights: Array, derivative: Array, jet: Jet, bands: Bands
) -> None:
    """Add every piece's terms to the `gradient` and the `mass`."""
    (_, fv, fw, vv, _, _), (frames, _, gradient, mass) = jet, bands
    count, (_, free, dim) = len(weights), frames.shape
    for e in range(len(in_trial)):
        h, top = duration[in_trial[e]], in_trial[e] * count
        for j in range(int(e == 0), count):
            node, share = e * (count - 1) + j - 1, weights[j] * h
            for a in range(dim):
                slope = share * fw[top + j, a]
                for r in range(count):
                    slope += weights[r] * derivative[r, j] * fv[np.uint64(top + r), a]
                for c in range(free):
                    gradient[node * free + c] += slope * frames[node, c, a]
                    mass[node * free + c] += share * abs(vv[top + j, a, a]) / free


@compiled_sums
def _add_hessians(
    static: StaticDim,
    in_trial: Indices,
    duration: Array,
    weights: Array,
    derivative: Array,
    jet: Jet,
    bands: Bands,
) -> None:
    """Add to the `hessian` each piece's second derivatives in its nodes i >= j, in their frames."""
    (_, _, _, vv, vw, ww), (frames, hessian, _, _) = jet, bands
    count, free, dim = len(weights), frames.shape[1], len(static) or frames.shape[2]
    flat_vv, flat, image = vv.reshape(-1, dim * dim), np.empty(dim * dim), np.empty(dim)
    for e in range(len(in_trial)):
        h, top, base = duration[in_trial[e]], in_trial[e] * count, e * (count - 1) - 1
        for i in range(int(e == 0), count):
            for j in range(int(e == 0), i + 1):
                at_i, at_j, own = np.uint64(top + i), np.uint64(top + j), weights[j] * h * (i == j)
                forth, back = weights[j] * derivative[j, i], weights[i] * derivative[i, j]
                for a in range(dim):
                    for b in range(dim):
                        mixed = forth * vw[at_j, a, b] + back * vw[at_i, b, a]
                        flat[np.uint64(a * dim + b)] = mixed + own * ww[at_j, a, b]
                for r in range(count):
                    factor = weights[r] * derivative[r, i] * derivative[r, j] / h
                    for m in range(dim * dim):
                        flat[m] += factor * flat_vv[np.uint64(top + r), m]
                left, right = np.uint64(base + i), np.uint64(base + j)
                for c in range(free):
                    for a in range(dim):
                        total = 0.0
                        for b in range(dim):
                            total += flat[np.uint64(a * dim + b)] * frames[right, c, b]
                        image[a] = total
                    for k in range(c if i == j else 0, free):
                        total = 0.0
                        for a in range(dim):
                            total += frames[left, np.uint64(k), a] * image[a]
                        line = (base + i) * free + k
                        column = (j - i) * free + c - k + count * free - 1
                        hessian[np.uint64(line), np.uint64(column)] += total
