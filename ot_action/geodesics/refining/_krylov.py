"""Newton steps under a density in many dimensions, by conjugate gradients.

No Hessian is formed. With p the log slowness, a product with it needs the change in grad p along
one direction at each node, which is a difference of two gradients. The preconditioner is the
stiffness of a string in a valley, one band for all coordinates. So a node costs d, not d^3.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ot_action._arrays import TINY, Array, Indices, Mask
from ot_action.geodesics._paths import Paths, States
from ot_action.geodesics.refining._iterate import SADDLE, SETTLED, SLIGHT_DAMPING, Iterate
from ot_action.geodesics.refining._system import SADDLE_PUSH, System
from ot_action.lagrangians.density import DensityLagrangian

RESIDUAL = 3e-3  # squared and relative, at which a step saves all but about that share
PROBE_RESIDUAL = 1e-3  # the same for a test of curvature, whose load is spread over all directions
ITERATIONS = 100  # a safeguard, far above the usual few
NUDGE, BLIND_NUDGE = 3e-3, 1e-3  # for a difference: of a width, or if none is known, of a piece
VALLEY = 0.8  # of the most that p can bend, which is about how it does across a sheet of data
JITTER = 1e-12  # on the diagonal, as a dear stretch between cheap ones is all but afloat
FLATTEST = 0.05  # curvature, beside the preconditioner's, that a downhill direction is given


class Solution(NamedTuple):
    move: Array  # (pieces, nodes - 1, d): each piece owns its nodes but the first
    gain: Array  # for each path
    damping: Array  # what would make its most negative curvature positive; 0 if none was met
    downhill: Array  # like `move`, the direction of that curvature


class KrylovSystem(System):
    def __init__(self, L: DensityLagrangian, paths: Paths, states: States) -> None:
        super().__init__(paths, states)
        level, slope = L._sloped_log_slowness(*states.rows()[1:])
        self.L, self.slope = L, slope.reshape(states.w.shape)
        self.integrand = states.speed * np.exp(level.reshape(states.speed.shape))
        self.curvature = self.slope.sum(axis=2)  # the nearest thing that is at hand
        self._downhill = np.zeros_like(self.slope[:, 1:])

    def solve(self, rows: Indices, state: Iterate) -> None:
        first, pieces, in_trial = self.pieces_of(rows)
        model = _Model(self, first, in_trial, state.idle[pieces])
        found = model.minimise(-model.gradient(), RESIDUAL)
        state.step[pieces], state.damping[rows] = _at_nodes(found.move), found.damping
        # Each piece's part of the gain, by the energy of its own move.
        energy = model.energy(found.move) + TINY
        state.gain[pieces] = energy * model.spread(found.gain / np.add.reduceat(energy, first[:-1]))
        self._downhill[in_trial] = found.downhill

    def find_saddles(self, rows: Indices, state: Iterate) -> bool:
        """A symmetric gradient never leads into the direction that breaks the symmetry."""
        if len(rows := rows[state.phase[rows] == SETTLED]) == 0:
            return False
        first, pieces, in_trial = self.pieces_of(rows)
        model = _Model(self, first, in_trial, state.idle[pieces])
        found = model.minimise(model.even_load(), PROBE_RESIDUAL)
        saddles = found.damping > SLIGHT_DAMPING
        state.phase[rows[saddles]], state.damping[rows[saddles]] = SADDLE, found.damping[saddles]
        self._downhill[in_trial] = found.downhill
        return bool(saddles.any())

    def leave_saddles(self, rows: Indices, state: Iterate) -> None:
        first, pieces, in_trial = self.pieces_of(rows)
        model, move = _Model(self, first, in_trial, state.idle[pieces]), self._downhill[in_trial]
        magnitude = np.add.reduceat(state.magnitude[pieces], first[:-1])
        size = SADDLE_PUSH * magnitude / state.damping[rows] / model.dot(move, model.mass * move)
        size = np.copysign(np.sqrt(size), -model.dot(model.gradient(), move))
        state.step[pieces] = _at_nodes(model.spread(size)[:, None, None] * move)


class _Model:
    """The length to second order, in moves across some paths of a system."""

    def __init__(self, system: KrylovSystem, first: Indices, in_trial: Indices, idle: Mask) -> None:
        states, L, rule = system.states, system.L, system.paths.rule
        self._L, self._first, self._derivative = L._in_single(), first, rule.derivative
        self._w, self._slope = states.w[in_trial], system.slope[in_trial]
        self._extent, speed = states.extent[in_trial], states.speed[in_trial][..., None]
        self._along = states.v[in_trial] / speed
        # Each path's terms are in units of its largest, as their squares could overflow.
        duration = states.duration[in_trial][:, None, None]
        share = duration * (rule.weights * system.integrand[in_trial])[..., None]
        self._unit = np.maximum.reduceat(share.max(axis=(1, 2)), first[:-1])
        self._share = np.maximum(share / self.spread(self._unit)[:, None, None], TINY)
        self._span = duration * speed  # Euclidean, per unit of the piece's own parameter
        self.mass = _owned(self._share / speed**2)

        tangents, places = states.tangents[:, :, in_trial].transpose(0, 2, 1), rule.nodes[1:, None]
        blend = (1 - places) * tangents[0, :, None] + places * tangents[1, :, None]
        self._normal = blend / np.linalg.norm(blend, axis=2, keepdims=True)
        self._free = np.repeat(~idle[:, None, None], len(places), axis=1)
        self._free[np.roll(idle, -1), -1] = self._free[first[1:] - 1, -1] = False

        width = L._feature_width
        self._nudge = np.full_like(speed, NUDGE * width) if width else BLIND_NUDGE * self._span
        valley = VALLEY * L.alpha / 2 / width**2 if width else 0.0
        self._pull, self._drag = self._share / self._span**2, valley * self._share
        # A path that is undefined somewhere must not spoil the band that all paths share.
        broken = ~np.isfinite(self._pull + _inner(self._along, self._slope)).all(axis=(1, 2))
        broken |= ~np.isfinite(self._normal).all(axis=(1, 2))
        self._broken = np.logical_or.reduceat(broken, first[:-1])
        self._free[self.spread(self._broken)] = False
        self._factor = self._factorise()

    def spread(self, per_path: NDArray[Any]) -> NDArray[Any]:
        return per_path.repeat(np.diff(self._first))

    def dot(self, one: Array, other: Array) -> Array:
        """For each path, in the units of its value."""
        return self._unit * self._dot(one, other)

    def gradient(self) -> Array:
        return self._gathered(self._share / self._span * self._along, self._share * self._slope)

    def even_load(self) -> Array:
        """It has no symmetry, and bears most on the long bends, which are the first to give."""
        pieces, count, dim = self._normal.shape
        index = np.arange(pieces) - self.spread(self._first[:-1])
        place = np.add.outer(index, np.arange(count) / count)
        place /= self.spread(np.diff(self._first))[:, None]
        axes = np.arange(dim)
        return self._across(self.mass * np.sin(3 * place[..., None] * np.cos(axes) + axes**2))

    def energy(self, move: Array) -> Array:
        """Of each piece, under the preconditioner."""
        shift = _at_nodes(move)
        turn = self._derivative @ shift
        return (self._pull * _inner(turn, turn) + self._drag * _inner(shift, shift)).sum(
            axis=(1, 2)
        )

    def minimise(self, load: Array, accuracy: float) -> Solution:
        """Each path iterates until its residual has fallen by `accuracy`, or it curves down."""
        move, downhill, residual = np.zeros_like(load), np.zeros_like(load), load
        direction = self._precondition(residual)
        size = self._dot(residual, direction)
        goal, live, (gain, damping) = accuracy * size, size > 0, np.zeros((2, len(size)))
        for _ in range(ITERATIONS):
            if not live.any():
                break
            image = self._times(direction, np.flatnonzero(self.spread(live)))
            bend = self._dot(direction, image)
            if (falls := live & ~(bend > 0)).any():
                inertia = self._dot(direction, self.mass * direction)
                damping[falls] = -2 * (bend / inertia)[falls]
                downhill[self.spread(falls)] = direction[self.spread(falls)]
                bend = np.where(falls, np.maximum(-bend, FLATTEST * size), bend)
            stride = np.where(live, size / bend, 0)
            gain += stride * size / 2
            move += self.spread(stride)[:, None, None] * direction
            residual = residual - self.spread(stride)[:, None, None] * image
            smoothed, before = self._precondition(residual), size
            size = self._dot(residual, smoothed)
            live &= ~falls & (size > goal)
            direction = (
                smoothed + self.spread(np.where(live, size / before, 0))[:, None, None] * direction
            )
        # An iteration that ran out has not shown that little is left to gain.
        gain = np.where(live | self._broken, np.inf, self._unit * gain)
        return Solution(move, gain, damping, downhill)

    def _dot(self, one: Array, other: Array) -> Array:
        return np.add.reduceat(np.einsum("era,era->e", one, other), self._first[:-1])

    def _times(self, move: Array, wanted: Indices) -> Array:
        """The Hessian times `move`; right only for the paths of the `wanted` pieces."""
        shift, along, slope = _at_nodes(move), self._along, self._slope
        turn = self._derivative @ shift / self._span
        stretch, rise = _inner(along, turn), _inner(slope, shift)
        force = slope * (stretch + rise) + self._bent(shift, wanted)
        momentum = turn + along * (rise - stretch)
        return self._gathered(self._share / self._span * momentum, self._share * force)

    def _bent(self, shift: Array, wanted: Indices) -> Array:
        """The Hessian of p times `shift`, or zero where the difference leaves the domain."""
        size, bent = np.sqrt(_inner(shift, shift)), np.zeros_like(shift)
        # A joint is evaluated once, as the last node of the piece before it.
        piece, node = np.nonzero(size[wanted, 1:, 0] > 0)
        at = wanted[piece], node + 1
        ratio = size[at] / self._nudge[at]
        _, slope = self._L._sloped_log_slowness(
            self._w[at] + shift[at] / ratio, self._extent[at][:, None]
        )
        change = (slope - self._slope[at]) * ratio
        bent[at] = np.where(np.isfinite(change), change, 0)
        bent[1:, 0] = bent[:-1, -1]
        return bent

    def _gathered(self, momentum: Array, force: Array) -> Array:
        return self._across(_owned(self._derivative.T @ momentum + force))

    def _across(self, vectors: Array) -> Array:
        return np.where(self._free, vectors - self._normal * _inner(self._normal, vectors), 0)

    def _precondition(self, residual: Array) -> Array:
        columns = residual.reshape(-1, residual.shape[2])
        solved = scipy.linalg.cho_solve_banded((self._factor, True), columns, check_finite=False)
        return self._across(solved.reshape(residual.shape))

    def _factorise(self) -> Array:
        """The string's lower band, in which a node that is held stands alone."""
        (pieces, owned, _), D = self._free.shape, self._derivative
        free = _at_nodes(self._free.astype(float)) > 0
        blocks = D.T @ (self._pull * D) + self._drag * np.eye(owned + 1)
        blocks = np.where(free & free.swapaxes(1, 2), blocks, 0)
        band = np.zeros((owned + 1, pieces * owned + 1))  # with a column for the very first node
        for j in range(owned + 1):
            band[: owned + 1 - j, j::owned][:, :pieces] += blocks[:, j:, j].T
        band[0, 1:] = band[0, 1:] * (1 + JITTER) + ~self._free.ravel()
        return scipy.linalg.cholesky_banded(band[:, 1:], lower=True, check_finite=False)


def _inner(one: Array, other: Array) -> Array:
    return np.einsum("era,era->er", one, other)[..., None]


def _at_nodes(owned: Array) -> Array:
    """With each piece's first node too. A path's last is held, so it serves as the next's first."""
    return np.concatenate([np.roll(owned[:, -1:], 1, axis=0), owned], axis=1)


def _owned(terms: Array) -> Array:
    """Give the terms of each piece's first node to the piece before it."""
    owned = terms[:, 1:].copy()
    owned[:-1, -1] += terms[1:, 0]
    return owned
