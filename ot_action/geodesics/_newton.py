"""Damped Newton's method on the discrete action, for every path of a batch at once."""

import math
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import compiled, static_dim, subroutine
from ot_action.basis import Lobatto
from ot_action.geodesics._paths import Paths
from ot_action.geodesics._plane import Systems, copy_band, copy_frames, piece_systems, solve
from ot_action.geodesics._system import (
    assemble,
    factorise,
    pin,
    set_frames,
    substitute,
)
from ot_action.lagrangians.base import BaseLagrangian, Jet

RUNNING, SETTLED, STALLED, DISTORTED, UNDEFINED = range(5)
FLAT = 0.05  # damping this small means a degenerate minimum, not a saddle; pi^2 doubles the
# stiffness of the softest bend
MAX_CONTRAST = math.exp(7)  # of the integrand within a piece, beyond which quadrature is a guess
MAX_UNEVENNESS = 2.5  # of the speed within a piece
ROUNDING = 1e-12
SHAPE_ITERATIONS = 25


class State(NamedTuple):
    """Where the iteration stands. The first three are per path, the rest per piece."""

    status: Indices
    fraction: Array  # of the step to try next
    damping: Array
    step: Array
    value: Array  # the integral of the integrand
    size: Array  # what errors in `value` are measured against
    gain: Array  # what the step is expected to save
    unevenness: Array  # largest over smallest speed
    idle: Mask
    price: Array  # at each node, the integrand; for a length, per unit of speed


def relax(L: BaseLagrangian, paths: Paths, tol: float, iterations: int, idle: float = 0.0) -> State:
    """Move `paths` in place, and leave in the state the step that would come next.

    A piece with less than the share `idle` of its path's length stays where it is.
    """
    state, active = _at_rest(paths), np.arange(len(paths.start))
    plane, rule = _plane(L), paths.rule
    for iteration in range(iterations):
        v, w, scale = _trial_points(plane, paths, rule.derivative, active, state)
        jet = (L._priced if plane else L._jet)(v, w, scale)
        shape_tol = 5 * max(tol, 1e-8) if iteration < SHAPE_ITERATIONS and L._quadratic else np.inf
        planar = piece_systems(paths, rule, active, v, jet) if plane else None
        systems, limits = (None if plane else jet, planar), (tol, shape_tol, idle)
        _advance(plane, L._quadratic, paths, rule, active, v, jet, *systems, *limits, state)
        del v, w, scale, jet, planar, systems  # the next ones reuse their memory
        active = active[state.status[active] == RUNNING]
        if len(active) == 0:
            break
    return state


def at_nodes(L: BaseLagrangian, paths: Paths) -> tuple[Array, Array, Array]:
    """Velocity, position and the length of the piece, at every node."""
    active = np.arange(len(paths.start))
    return _trial_points(_plane(L), paths, paths.rule.derivative, active, _at_rest(paths))


def _plane(L: BaseLagrangian) -> tuple[int, ...]:
    """The kernels' special case is an isotropic length in the plane: one unknown to a node."""
    return static_dim(L.dim) if L._isotropic else ()


def _at_rest(paths: Paths) -> State:
    n, (pieces, count, _) = len(paths.start), paths.nodes.shape
    per_path = np.full(n, RUNNING), np.zeros(n), np.zeros(n)
    value, size, gain = np.full((3, pieces), np.inf)
    step, price = np.zeros_like(paths.nodes), np.ones((pieces, count))
    return State(*per_path, step, value, size, gain, np.ones(pieces), np.zeros(pieces, bool), price)


@compiled
def _trial_points(
    plane: tuple[int, ...], paths: Paths, derivative: Array, active: Indices, state: State
) -> tuple[Array, Array, Array]:
    """Velocity, position and the length of the piece, at each node of the active paths."""
    start, first, nodes, duration = paths
    count, dim, step, rows = len(derivative), len(plane) or nodes.shape[2], state.step, 0
    for i in active:
        rows += (first[i + 1] - first[i]) * count
    v, w, scale = np.empty((rows, dim)), np.empty((rows, dim)), np.empty((rows, 1))
    local, row = np.empty(count), 0
    for i in active:
        fraction = state.fraction[i]
        for e in range(np.uint64(first[i]), np.uint64(first[i + 1])):
            extent, pace = 0.0, 1 / duration[e]
            for a in range(dim):
                origin, base = start[i, a], nodes[e, 0, a] + fraction * step[e, 0, a]
                for r in range(count):
                    moved = nodes[e, r, a] + fraction * step[e, r, a]
                    w[np.uint64(row + r), a], local[r] = origin + moved, moved - base
                    extent = max(extent, abs(moved - base))
                for r in range((count + 1) // 2):  # the rule is symmetric: two nodes at a time
                    slope, mirrored = 0.0, 0.0
                    for j in range(count):
                        slope += derivative[r, j] * local[j]
                        mirrored -= derivative[r, j] * local[np.uint64(count - 1 - j)]
                    v[np.uint64(row + r), a] = pace * slope
                    v[np.uint64(row + count - 1 - r), a] = pace * mirrored
            for r in range(count):
                scale[np.uint64(row + r), 0] = extent
            row += count
    return v, w, scale


@compiled
def _advance(
    plane: tuple[int, ...],
    is_length: bool,
    paths: Paths,
    rule: Lobatto,
    active: Indices,
    velocity: Array,
    jet: Jet,
    general: Jet | None,
    planar: Systems | None,
    tol: float,
    shape_tol: float,
    idle: float,
    state: State,
) -> None:
    """Accept or shorten each path's trial step; after an accepted one, find the next.

    Its system comes from `general` or from `planar`. Numba skips the code for the one that is None.
    """
    weights, derivative = rule.weights, rule.derivative
    first, count, dim = paths.first, len(weights), len(plane) or velocity.shape[1]
    free, most = dim - is_length, 0
    for i in active:
        most = max(most, (first[i + 1] - first[i]) * (count - 1) + 1)
    frames, work = np.zeros((most, free, dim)), np.empty((4, most * free))
    band, lower = np.empty((most * free, count * free)), np.empty((most * free, count * free))
    gradient, mass, move, energy = work[0], work[1], work[2], work[3]
    if not is_length:
        for g in range(most):
            for a in range(dim):
                frames[g, a, a] = 1.0
    end = first[0]  # zero, but not a literal, for which callees would compile twice
    for i in active:
        low, high = first[i], first[i + 1]
        row, end = end, end + (high - low) * count
        if not _accept(plane, is_length, paths, weights, i, row, velocity, jet, idle, state):
            continue
        stride = (count - 1) * free
        unknowns = (high - low) * stride - free
        solved, damping = False, 0.0
        if planar is not None:
            pieces = row // count, end // count
            copy_frames(planar.normals, *pieces, frames)
            solved = idle == 0 and solve(planar.reduced, *pieces, move, energy)
            if not solved:
                copy_band(planar.matrix, *pieces, band, gradient, mass)
        if general is not None:
            if is_length:
                set_frames(paths.nodes[low:high], rule.nodes, velocity[row:end], frames)
            duration = paths.duration[low:high]
            assemble(general, row, duration, weights, derivative, frames, band, gradient, mass)
        if not solved:
            for e in range(low, high):
                if state.idle[e]:
                    begin = (e - low) * stride
                    pin(band, gradient, max(begin - free, 0), min(begin + stride, unknowns))
            while not factorise(band, mass, damping, unknowns, free, lower) and damping < 1e30:
                damping = max(4 * damping, state.damping[i] / 8, FLAT / 2)
            if damping > 0:  # stand clear of the singular matrix just found
                damping *= 2
                factorise(band, mass, damping, unknowns, free, lower)
            for k in range(unknowns):
                move[k] = -gradient[k]
            substitute(lower, unknowns, free, move, energy)
        state.damping[i] = damping

        gain, size, in_shape = 0.0, 0.0, True
        for e in range(low, high):
            offset, local = (e - low) * stride, 0.0
            for k in range(offset, min(offset + stride, unknowns)):
                local += energy[k] / 2
            state.gain[e] = local
            gain, size = gain + local, size + state.size[e]
            in_shape = in_shape and not local > shape_tol * state.size[e] / 4
        stationary = in_shape and gain <= tol * size / 8
        if not gain < np.inf or damping >= 1e30:
            state.status[i] = STALLED
            continue
        if stationary and damping <= FLAT:
            state.status[i] = SETTLED
        elif stationary:
            reach = math.sqrt((size if size > 0 else 1.0) / (100 * damping))
            _leave_saddle(lower, unknowns, free, mass, gradient, reach, move, energy)
        limit = _set_step(plane, paths, derivative, i, frames, move, velocity[row:end], state.step)
        state.fraction[i] = min(1.0, limit) if is_length else 1.0


@subroutine
def _accept(
    plane: tuple[int, ...],
    is_length: bool,
    paths: Paths,
    weights: Array,
    i: int,
    row: int,
    velocity: Array,
    jet: Jet,
    idle: float,
    state: State,
) -> bool:
    """Take the trial step if it lowers the action. True if the path then needs a new step."""
    count, dim = len(weights), len(plane) or velocity.shape[1]
    low, high, fraction = paths.first[i], paths.first[i + 1], state.fraction[i]
    f, fv, fww, nodes, step, price = jet.f, jet.v, jet.ww, paths.nodes, state.step, state.price
    value, bound, defined = 0.0, 0.0, True
    for e in range(low, high):
        bound += state.value[e] + ROUNDING * state.size[e] - 0.01 * fraction * state.gain[e]
        for r in range(count):
            at = row + (e - low) * count + r
            value += weights[r] * paths.duration[e] * f[at]
            defined = defined and abs(fww[at, dim - 1, 0]) < np.inf
    if fraction == 0 and (not abs(value) < np.inf or (is_length and value == 0)):
        state.status[i] = SETTLED if value == 0 else UNDEFINED
        for e in range(low, high):
            state.value[e], state.size[e], state.gain[e] = value, value, value
        return False
    if fraction > 0 and not (defined and -np.inf < value <= bound):
        state.fraction[i] *= 0.3
        if fraction < 1e-5:
            state.status[i] = STALLED
        return False
    negligible = idle * value
    for e in range(low, high):
        value, size, least, most, slow, fast = 0.0, 0.0, np.inf, 0.0, np.inf, 0.0
        for r in range(count):
            at, squared, work = row + (e - low) * count + r, 0.0, 0.0
            for a in range(dim):
                nodes[e, r, a] += fraction * step[e, r, a]
                squared += velocity[at, a] ** 2
                work += 0.0 if is_length else velocity[at, a] * fv[at, a]
            value += weights[r] * paths.duration[e] * f[at]
            size += weights[r] * paths.duration[e] * max(abs(f[at]), abs(work) / 2)
            price[e, r] = f[at] / math.sqrt(squared) if is_length else f[at]
            least, most = min(least, price[e, r]), max(most, price[e, r])
            slow, fast = min(slow, squared), max(fast, squared)
        state.value[e], state.size[e], state.unevenness[e] = value, size, math.sqrt(fast / slow)
        uneven = fraction > 0 and fast > MAX_UNEVENNESS**2 * slow
        state.idle[e] = is_length and value < negligible
        if is_length and not state.idle[e] and (uneven or most > MAX_CONTRAST * least):
            state.status[i] = DISTORTED
    return state.status[i] == RUNNING


@subroutine
def _leave_saddle(
    lower: Array,
    size: int,
    free: int,
    mass: Array,
    gradient: Array,
    reach: float,
    move: Array,
    scratch: Array,
) -> None:
    """Make `move` a downhill direction of negative curvature, found by inverse iteration."""
    for k in range(size):
        move[k] = 1 + math.sin(k * k)
    for _ in range(12):
        for k in range(size):
            move[k] *= mass[k]
        substitute(lower, size, free, move, scratch)
        squared, slope = 0.0, 0.0
        for k in range(size):
            squared, slope = squared + mass[k] * move[k] ** 2, slope + gradient[k] * move[k]
        for k in range(size):
            move[k] *= math.copysign(reach / math.sqrt(squared), -slope)


@subroutine
def _set_step(
    plane: tuple[int, ...],
    paths: Paths,
    derivative: Array,
    i: int,
    frames: Array,
    move: Array,
    velocity: Array,
    step: Array,
) -> float:
    """Write the step in coordinates; return the part of it that keeps the path regular."""
    count = len(derivative)
    dim, free = (2, 1) if len(plane) else (frames.shape[2], frames.shape[1])
    low, high, worst = paths.first[i], paths.first[i + 1], 1e-300
    for piece in range(high - low):
        e, largest, slowest = np.uint64(low + piece), 0.0, np.inf
        for r in range(count):
            node, shift, speed = piece * (count - 1) + r, 0.0, 0.0
            inner = 0 < node < (high - low) * (count - 1)
            for a in range(dim):
                total = 0.0
                for c in range(free if inner else 0):
                    total += frames[node, c, a] * move[(node - 1) * free + c]
                step[e, r, a] = total
                shift, speed = shift + total**2, speed + velocity[piece * count + r, a] ** 2
            largest, slowest = max(largest, shift), min(slowest, speed)
        # By Markov's inequality, a step this small cannot turn the path by much.
        if largest * (6 * count**2) ** 2 < slowest * paths.duration[e] ** 2:
            continue
        for r in range(count):
            turn, speed, shift, squeeze = 0.0, 0.0, 0.0, 0.0
            for a in range(dim):
                slope = 0.0
                for j in range(count):
                    slope += derivative[r, j] * step[e, j, a]
                turn, shift = turn + slope**2, shift + step[e, r, a] ** 2
                speed += velocity[piece * count + r, a] ** 2
                squeeze -= velocity[piece * count + r, a] * slope
            worst = max(worst, max(turn / paths.duration[e] ** 2, 36 * shift) / speed)
            # Nodes that move into a bend close up, and would pass each other in a cusp.
            worst = max(worst, (3 * max(squeeze, 0.0) / (paths.duration[e] * speed)) ** 2)
    return 1.2 / math.sqrt(worst)
