"""The Newton system of any integrand in any dimension, from its full `Jet`."""

import math

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled, compiled_sums, subroutine
from ot_action.geodesics._paths import Paths, States
from ot_action.geodesics.refining._system import Bands, System
from ot_action.lagrangians.base import BaseLagrangian, Jet


class FreeSystem(System):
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
        frames, rule = self._frames(in_trial), self.paths.rule
        size, free, _ = frames.shape
        hessian = np.zeros((size * free, len(rule.nodes) * free))
        bands = Bands(frames, hessian, np.zeros(size * free), np.zeros(size * free))
        _assemble(
            first, in_trial, self.states.duration, self.jet, rule.weights, rule.derivative, bands
        )
        return bands


class CrossSystem(FreeSystem):
    """Nodes move only across the path."""

    def _frames(self, in_trial: Indices) -> Array:
        _, count, dim = self.paths.nodes.shape
        frames = np.empty((len(in_trial) * (count - 1), dim - 1, dim))
        _reflect(self.states.tangents, in_trial, self.paths.rule.nodes, frames)
        return frames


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
            size, node = math.sqrt(squared), e * (len(places) - 1) + r - 1
            factor = 1 / (size * (size + abs(tangent[0])))
            tangent[0] += math.copysign(size, tangent[0])
            for b in range(1, dim):
                for a in range(dim):
                    frames[node, b - 1, a] = (a == b) - factor * tangent[a] * tangent[b]


@compiled_sums
def _assemble(
    first: Indices,
    in_trial: Indices,
    duration: Array,
    jet: Jet,
    weights: Array,
    derivative: Array,
    bands: Bands,
) -> None:
    """Add every piece's terms to `bands`, which start at zero: a column for each unknown.

    Path k has the pieces ``first[k]:first[k + 1]``, which are `in_trial` for `duration` and `jet`.
    """
    frames, hessian, gradient, mass = bands
    _, fv, fw, fvv, fvw, fww = jet
    count, (_, free, dim), last = len(weights), frames.shape, hessian.shape[1] - 1
    pulled, pushed = np.empty((dim, count)), np.empty(dim)
    for path in range(len(first) - 1):
        for e in range(first[path], first[path + 1]):
            # Node j of this piece has the jet's row top + j, and the frame base + j.
            h, top, base = duration[in_trial[e]], in_trial[e] * count, e * (count - 1) - 1
            end = count - (e == first[path + 1] - 1)
            for j in range(int(e == first[path]), end):
                stiffness = 0.0
                for a in range(dim):
                    stiffness += fvv[top + j, a, a]
                for c in range(free):
                    column = (base + j) * free + c
                    mass[column] += weights[j] * h * abs(stiffness) / free

                    # How the momentum at every node answers this unknown.
                    slope = 0.0
                    for r in range(count):
                        factor = weights[r] * derivative[r, j]
                        for a in range(dim):
                            pulled[a, r] = factor * _dot(fvv, top + r, a, frames, base + j, c) / h
                            slope += factor * fv[top + r, a] * frames[base + j, c, a]

                    # And the momentum and the force at its own node.
                    for a in range(dim):
                        pulled[a, j] += weights[j] * _dot(fvw, top + j, a, frames, base + j, c)
                        pushed[a] = weights[j] * h * _dot(fww, top + j, a, frames, base + j, c)
                        slope += weights[j] * h * fw[top + j, a] * frames[base + j, c, a]
                    gradient[column] += slope

                    # What those do to the unknowns from this one on.
                    for i in range(j, end):
                        for a in range(dim):
                            total, mixed = pushed[a] if i == j else 0.0, 0.0
                            for r in range(count):
                                total += derivative[r, i] * pulled[a, r]
                            for b in range(dim):
                                mixed += fvw[top + i, b, a] * frames[base + j, c, b]
                            total += weights[i] * derivative[i, j] * mixed
                            for k in range(c if i == j else 0, free):
                                line = (base + i) * free + k
                                hessian[line, column - line + last] += (
                                    total * frames[base + i, k, a]
                                )


@subroutine
def _dot(left: Array, i: int, j: int, right: Array, k: int, m: int) -> float:
    """``left[i, j] @ right[k, m]``, without the cost of making the two views."""
    total = 0.0
    for b in range(left.shape[2]):
        total += left[i, j, b] * right[k, m, b]
    return total
