"""The Newton system of any integrand in any dimension, from its full `Jet`."""

import math

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled, compiled_sums
from ot_action.geodesics._paths import Paths, States
from ot_action.geodesics.refining._system import BandedSystem, Bands
from ot_action.lagrangians.base import BaseLagrangian

ANCHOR = 10  # stiffness against sliding along a path, without which cheap stretches slide far


class FreeSystem(BandedSystem):
    """Nodes move in every direction."""

    def __init__(self, L: BaseLagrangian, paths: Paths, states: States) -> None:
        super().__init__(paths, states)
        self.jet = L._jet(*states.rows())
        self.integrand = self.jet.f.reshape(states.speed.shape)
        self.curvature = self.jet.ww[:, -1, 0].reshape(states.speed.shape)

    def _frames(self, in_trial: Indices) -> Array:
        _, count, dim = self.paths.nodes.shape
        return np.tile(np.eye(dim), (len(in_trial) * (count - 1), 1, 1))

    def _bands(self, first: Indices, in_trial: Indices) -> Bands:
        frames, rule, jet = self._frames(in_trial), self.paths.rule, self.jet
        (size, free, dim), count = frames.shape, len(rule.nodes)
        piece = in_trial, self.states.duration, rule.weights, rule.derivative
        gradient, mass = np.zeros((2, size * free))
        _add_gradients(first, *piece, jet.v, jet.w, jet.vv, frames, gradient, mass)
        blocks = np.empty((len(in_trial), count * (count + 1) // 2, dim, dim))
        _write_blocks(*piece, jet.vv, jet.vw, jet.ww, blocks)
        hessian = np.zeros((size * free, count * free))
        _project_blocks(first, blocks, frames, hessian)
        return Bands(frames, hessian, gradient, mass)


class CrossSystem(FreeSystem):
    """Nodes move only across the path."""

    def _frames(self, in_trial: Indices) -> Array:
        _, count, dim = self.paths.nodes.shape
        frames = np.empty((len(in_trial) * (count - 1), dim - 1, dim))
        _reflect(self.states.tangents, in_trial, self.paths.rule.nodes, frames)
        return frames


class PacedSystem(FreeSystem):
    """For a length. Nodes move in every direction, but are held to their pace along the path.

    The Hessian is that of f^2 / 2, over the present f. It needs no notion of "across".
    """

    def __init__(self, L: BaseLagrangian, paths: Paths, states: States) -> None:
        super().__init__(L, paths, states)
        f, fv, fw, vv, vw, ww = self.jet
        pace = fv[:, :, None] * (fv / f[:, None])[:, None]
        vv += pace
        vw += fv[:, :, None] * (fw / f[:, None])[:, None]
        ww += fw[:, :, None] * (fw / f[:, None])[:, None] + ANCHOR * pace


@compiled
def _reflect(tangents: Array, in_trial: Indices, places: Array, frames: Array) -> None:
    """Write `frames`: a Householder reflection turns the first axis onto the tangent."""
    dim = tangents.shape[1]
    tangent = np.empty(dim)
    for e in range(len(in_trial)):
        p = in_trial[e]
        for r in range(1, len(places)):
            squared = 0.0
            for a in range(dim):
                tangent[a] = (1 - places[r]) * tangents[0, a, p] + places[r] * tangents[1, a, p]
                squared += tangent[a] ** 2
            size, node = np.sqrt(squared), e * (len(places) - 1) + r - 1
            factor = 1 / (size * (size + abs(tangent[0])))
            tangent[0] += math.copysign(size, tangent[0])
            for b in range(1, dim):
                for a in range(dim):
                    frames[node, b - 1, a] = (a == b) - factor * tangent[a] * tangent[b]


# Below, path k has the pieces ``first[k]:first[k + 1]``. Node j of piece e has the frame
# ``e * (count - 1) + j - 1``, and the row ``in_trial[e] * count + j`` of the jet.


@compiled
def _add_gradients(
    first: Indices,
    in_trial: Indices,
    duration: Array,
    weights: Array,
    derivative: Array,
    fv: Array,
    fw: Array,
    fvv: Array,
    frames: Array,
    gradient: Array,
    mass: Array,
) -> None:
    """Add every piece's terms to `gradient` and `mass`."""
    count, (_, free, dim) = len(weights), frames.shape
    for path in range(len(first) - 1):
        for e in range(first[path], first[path + 1]):
            h, top = duration[in_trial[e]], in_trial[e] * count
            for j in range(int(e == first[path]), count):
                node, share, stiffness = e * (count - 1) + j - 1, weights[j] * h, 0.0
                for a in range(dim):
                    slope = share * fw[top + j, a]
                    for r in range(count):
                        slope += weights[r] * derivative[r, j] * fv[np.uint64(top + r), a]
                    for c in range(free):
                        gradient[node * free + c] += slope * frames[node, c, a]
                    stiffness += fvv[top + j, a, a]
                for c in range(free):
                    mass[node * free + c] += share * abs(stiffness) / free


@compiled
def _write_blocks(
    in_trial: Indices,
    duration: Array,
    weights: Array,
    derivative: Array,
    fvv: Array,
    fvw: Array,
    fww: Array,
    blocks: Array,
) -> None:
    """Write each piece's second derivatives in its nodes i >= j, at ``i (i + 1) / 2 + j``."""
    count, dim = len(weights), fvv.shape[1]
    flat_vv, flat = fvv.reshape(-1, dim * dim), blocks.reshape(len(blocks), -1, dim * dim)
    for e in range(len(in_trial)):
        h, top, k = duration[in_trial[e]], in_trial[e] * count, np.uint64(0)
        for i in range(count):
            for j in range(i + 1):
                at_i, at_j = np.uint64(top + i), np.uint64(top + j)
                forth, back = weights[j] * derivative[j, i], weights[i] * derivative[i, j]
                own = weights[j] * h * (i == j)
                for a in range(dim):
                    for b in range(dim):
                        mixed = forth * fvw[at_j, a, b] + back * fvw[at_i, b, a]
                        blocks[e, k, a, b] = mixed + own * fww[at_j, a, b]
                for r in range(count):
                    factor = weights[r] * derivative[r, i] * derivative[r, j] / h
                    for m in range(dim * dim):
                        flat[e, k, m] += factor * flat_vv[np.uint64(top + r), m]
                k += np.uint64(1)


@compiled_sums
def _project_blocks(first: Indices, blocks: Array, frames: Array, hessian: Array) -> None:
    """Add each block, taken between its two nodes' frames, to the band `hessian`."""
    (_, free, dim), last = frames.shape, hessian.shape[1] - 1
    count, image = (last + 1) // max(free, 1), np.empty(dim)  # on a line, no direction is free
    for path in range(len(first) - 1):
        for e in range(first[path], first[path + 1]):
            base, begin = e * (count - 1) - 1, int(e == first[path])
            for i in range(begin, count):
                for j in range(begin, i + 1):
                    block = np.uint64(i * (i + 1) // 2 + j)
                    left, right = np.uint64(base + i), np.uint64(base + j)
                    for c in range(free):
                        for a in range(dim):
                            total = 0.0
                            for b in range(dim):
                                total += blocks[e, block, a, b] * frames[right, c, b]
                            image[a] = total
                        for k in range(c if i == j else 0, free):
                            total = 0.0
                            for a in range(dim):
                                total += frames[left, np.uint64(k), a] * image[a]
                            line, column = (base + i) * free + k, (j - i) * free + c - k + last
                            hessian[np.uint64(line), np.uint64(column)] += total
