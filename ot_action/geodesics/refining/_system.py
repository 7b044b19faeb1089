"""Newton systems: banded, because a node meets only the nodes of its own pieces.

A node moves within a *frame*: the d - 1 directions across the path for a length, as sliding along
it changes nothing, and all d for an action. Each piece owns the unknowns of its nodes but the
first. The last node of a path is fixed, so its rows are there but unused.

"Across" is judged by a blend of the pieces' chords. True normals fan out at a corner, and nodes
that followed them inwards would collide instead of cutting it.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import compiled, compiled_sums, subroutine
from ot_action.geodesics._paths import Paths, States
from ot_action.geodesics.refining._iterate import MAX_DAMPING, SLIGHT_DAMPING, Iterate

GROUP_ENTRIES = 200_000  # of the bands that are built at once, so that they stay in cache
RIGID = 1e250  # stiffness that holds an unknown still
DAMPING_GROWTH = 4  # between trials: few factorisations, and never far more damping than is needed
DAMPING_MEMORY = 1 / 8  # of a path's last damping, where its next search starts
CLEARANCE = 2  # factor on the first damping that works, whose matrix may be all but singular
INVERSE_ITERATIONS = 12  # the direction off a saddle need not be exact
SADDLE_PUSH = 0.01  # squared size of the push, in units where 1 would change the value by itself


class Bands(NamedTuple):
    """The systems of some paths, one below the other."""

    frames: Array  # (nodes, free, d)
    hessian: Array  # (nodes * free, width); row i keeps column j at ``j - i + width - 1``
    gradient: Array  # (nodes * free,)
    mass: Array  # the diagonal matrix that damping adds a multiple of


class System(ABC):
    """A functional to second order about the trial `states` of some of the `paths`."""

    integrand: Array  # (pieces, nodes), laid out as `states`
    curvature: Array  # likewise, one second derivative; it tells where the others are defined

    def __init__(self, paths: Paths, states: States) -> None:
        self.paths, self.states = paths, states

    def pieces_of(self, rows: Indices) -> tuple[Indices, Indices, Indices]:
        """The offsets of these paths' pieces, those pieces, and the same among the trial's."""
        first = np.empty(len(rows) + 1, dtype=np.int64)
        pieces, in_trial = np.empty((2, len(self.integrand)), dtype=np.int64)
        count = _list_pieces(self.paths.first, self.states.slot, rows, first, pieces, in_trial)
        return first, pieces[:count], in_trial[:count]

    @abstractmethod
    def solve(self, rows: Indices, state: Iterate) -> None:
        """Write the `step`, `gain` and `damping` of the paths `rows`."""

    @abstractmethod
    def leave_saddles(self, rows: Indices, state: Iterate) -> None:
        """Write as `step` a downhill direction of negative curvature."""

    def find_saddles(self, rows: Indices, state: Iterate) -> bool:
        """Mark those that have settled at a saddle that `solve` could not see; True if any."""
        return False


class BandedSystem(System):
    """Solved by Cholesky's method, which fails at any saddle."""

    @abstractmethod
    def _bands(self, first: Indices, in_trial: Indices) -> Bands:
        """For the paths whose pieces are the trial's ``in_trial[first[k]:first[k + 1]]``."""

    def solve(self, rows: Indices, state: Iterate) -> None:
        for group in self._groups(rows):
            first, pieces, bands, factor = self._factorised(group, state)
            move, energy = -bands.gradient, np.zeros(len(bands.gradient))
            _substitute(first, factor, bands.frames.shape[1], move, energy)
            _write_steps(first, pieces, bands.frames, move, state.step)
            state.gain[pieces] = energy.reshape(len(pieces), -1).sum(axis=1) / 2

    def leave_saddles(self, rows: Indices, state: Iterate) -> None:
        """By inverse iteration."""
        for row in rows:
            first, pieces, bands, factor = self._factorised(np.array([row]), state)
            free, magnitude = bands.frames.shape[1], state.magnitude[pieces].sum() or 1.0
            size = math.sqrt(SADDLE_PUSH * magnitude / state.damping[row])
            move = 1 + np.sin(np.arange(len(bands.mass)) ** 2)  # has no symmetry to get caught in
            move[-free:] = 0
            for _ in range(INVERSE_ITERATIONS):
                move *= bands.mass
                _substitute(first, factor, free, move, np.empty_like(move))
                move *= np.copysign(size / np.sqrt(bands.mass @ move**2), -bands.gradient @ move)
            _write_steps(first, pieces, bands.frames, move, state.step)

    def _groups(self, rows: Indices) -> list[Indices]:
        _, count, dim = self.paths.nodes.shape
        most = GROUP_ENTRIES / (count * dim) ** 2  # pieces
        if len(self.integrand) <= most:
            return [rows]
        return np.split(rows, np.flatnonzero(np.diff(self.paths.sizes[rows].cumsum() // most)) + 1)

    def _factorised(self, rows: Indices, state: Iterate) -> tuple[Indices, Indices, Bands, Array]:
        first, pieces, in_trial = self.pieces_of(rows)
        frames, hessian, gradient, mass = bands = self._bands(first, in_trial)
        free, factor = frames.shape[1], np.empty_like(hessian)
        _hold(pieces, state.idle, free, hessian, gradient)
        _factorise(first, rows, hessian, mass, free, state.damping, factor)
        return first, pieces, bands, factor


@compiled
def _list_pieces(
    all_first: Indices,
    slot: Indices,
    rows: Indices,
    first: Indices,
    pieces: Indices,
    in_trial: Indices,
) -> int:
    """Write the last three arguments, and return the number of pieces."""
    first[0] = count = 0
    for k in range(len(rows)):
        i = rows[k]
        for e in range(all_first[i], all_first[i + 1]):
            pieces[count], in_trial[count] = e, slot[i] + e - all_first[i]
            count += 1
        first[k + 1] = count
    return count


@compiled
def _hold(pieces: Indices, idle: Mask, free: int, hessian: Array, gradient: Array) -> None:
    """Make rigid the unknowns of each idle piece, and of the joint before it."""
    stride = hessian.shape[1] - free
    for k in range(len(pieces)):
        for i in range(max(k * stride - free, 0), (k + 1) * stride if idle[pieces[k]] else 0):
            hessian[i, -1], gradient[i] = RIGID, 0.0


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


@compiled
def _write_steps(first: Indices, pieces: Indices, frames: Array, move: Array, step: Array) -> None:
    """Write the `step` of these pieces, from their nodes' `move` within the frames."""
    (_, free, dim), owned = frames.shape, step.shape[1] - 1
    for path in range(len(first) - 1):
        for k in range(first[path], first[path + 1]):
            for r in range(owned + 1):
                node = k * owned + r - 1
                is_inner = first[path] * owned <= node < first[path + 1] * owned - 1
                for a in range(dim):
                    total = 0.0
                    for c in range(free if is_inner else 0):
                        total += frames[node, c, a] * move[node * free + c]
                    step[pieces[k], r, a] = total
