"""Newton steps under a density in many dimensions, by conjugate gradients.

No Hessian is formed. With p the log slowness, a product with it needs the change in grad p along
one direction at each node, which is a difference of two gradients. The preconditioner is the
stiffness of an elastic band in a valley, the same for all coordinates. So a node costs d, not d^3.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ot_action._core.arrays import TINY, Array, Indices, inner
from ot_action.geodesics._paths import Paths, States
from ot_action.geodesics.refining._newton import (
    SADDLE_PUSH,
    SLIGHT_DAMPING,
    Iterate,
    Phase,
    System,
    at_nodes,
    by_owner,
)
from ot_action.lagrangians.density import DensityLagrangian


class KrylovSystem(System):
    residual = 3e-3  # squared and relative, at which a step saves all but about that share
    probe_residual = 1e-3  # the same for a test of curvature, whose load is spread over all axes

    def __init__(self, L: DensityLagrangian, paths: Paths, states: States) -> None:
        super().__init__(L, paths, states)
        _, w, scale = states.rows()
        level, slope, _ = L._log_slowness(w, 1, scale)
        self.slope, self._downhill = slope.reshape(states.w.shape), np.zeros_like(states.w[:, 1:])
        self.integrand = states.speed * np.exp(level.reshape(states.speed.shape))
        self.curvature = self.slope.sum(axis=2)  # the nearest thing that is at hand

    def solve(self, rows: Indices, state: Iterate) -> None:
        model = _Model(self, rows, state)
        move, gain, *curving = model.minimise(-model.gradient(), self.residual)
        state.damping[rows], self._downhill[model.in_trial] = curving
        energy = model.energy(move) + TINY  # by which the pieces share the gain
        state.gain[model.pieces] = energy * model.spread(gain / model.total(energy)).ravel()
        state.step[model.pieces] = at_nodes(move)

    def find_saddles(self, rows: Indices, state: Iterate) -> bool:
        """A symmetric gradient never leads into the direction that breaks the symmetry."""
        if len(rows := rows[state.phase[rows] == Phase.SETTLED]) == 0:
            return False
        model = _Model(self, rows, state)
        _, _, damping, downhill = model.minimise(model.even_load(), self.probe_residual)
        self._downhill[model.in_trial] = downhill
        saddles = damping > SLIGHT_DAMPING
        state.phase[rows[saddles]], state.damping[rows[saddles]] = Phase.SADDLE, damping[saddles]
        return bool(saddles.any())

    def leave_saddles(self, rows: Indices, state: Iterate) -> None:
        model = _Model(self, rows, state)
        move, magnitude = self._downhill[model.in_trial], model.total(state.magnitude[model.pieces])
        size = SADDLE_PUSH * magnitude / model.unit / state.damping[rows]
        size = np.sqrt(size / model.dot(move, model.mass * move))
        size = np.copysign(size, -model.dot(model.gradient(), move))
        state.step[model.pieces] = at_nodes(model.spread(size) * move)


class _Model:
    """The length to second order, in moves across some paths of a system.

    A move is ``(pieces, nodes - 1, d)``. Each path's terms are in a `unit` of their own, as their
    squares could overflow.
    """

    iterations = 100  # a safeguard, far above the usual few
    nudge, blind_nudge = 3e-3, 1e-3  # for a difference: of a width, or if none is known, of a piece
    valley = 0.8  # of the most that p can bend, which is about how it does across a sheet of data
    jitter = 1e-12  # on the diagonal, as a costly stretch between cheap ones is all but afloat
    flattest = 0.05  # curvature, beside the preconditioner's, that a downhill direction is given

    def __init__(self, system: KrylovSystem, rows: Indices, state: Iterate) -> None:
        self._first, self.pieces, self.in_trial = first, pieces, own = system.pieces_of(rows)
        states, L, rule, idle = system.states, system.L, system.paths.rule, state.idle[pieces]
        self._L, self._derivative, self._slope = L._in_single(), rule.derivative, system.slope[own]
        self._w, self._extent, speed = states.w[own], states.extent[own], states.speed[own, :, None]
        self._along, self._normal = states.v[own] / speed, system.directions(own)
        duration = states.duration[own, None, None]
        share = duration * (rule.weights * system.integrand[own])[..., None]
        self.unit = np.maximum.reduceat(share.max(axis=(1, 2)), first[:-1])
        self._share = np.maximum(share / self.spread(self.unit), TINY)
        self._span = duration * speed  # Euclidean, per unit of the piece's own parameter
        self.mass = by_owner(self._share / speed**2)

        width = L._feature_width
        self._nudge = np.where(width, self.nudge * width, self.blind_nudge * self._span)
        valley = self.valley * L.alpha / 2 / width**2 if width else 0.0
        self._pull, self._drag = self._share / self._span**2, valley * self._share
        # A path that is undefined somewhere must not spoil the matrix that all paths share.
        terms = self._pull + _inner(self._along, self._slope), self._normal
        self._broken = ~np.isfinite(self.total(sum(part.sum(axis=(1, 2)) for part in terms)))
        held = idle[:, None, None] | self.spread(self._broken)
        self._free = np.repeat(~held, speed.shape[1] - 1, axis=1)
        self._free[np.roll(idle, -1), -1] = self._free[first[1:] - 1, -1] = False
        self._factor = self._factorise()

    def spread(self, per_path: NDArray[Any]) -> NDArray[Any]:
        return per_path.repeat(np.diff(self._first))[:, None, None]

    def total(self, per_piece: Any) -> Array:
        return np.add.reduceat(per_piece, self._first[:-1])

    def dot(self, one: Array, other: Array) -> Array:
        return self.total(np.einsum("era,era->e", one, other))

    def gradient(self) -> Array:
        return self._gathered(self._share / self._span * self._along, self._share * self._slope)

    def even_load(self) -> Array:
        """It has no symmetry, and bears most on the long bends, which are the first to give."""
        (pieces, count, dim), first = self._normal.shape, self._first
        place = np.arange(pieces * count).reshape(-1, count, 1) / count - self.spread(first[:-1])
        phase = 3 * place / self.spread(np.diff(first)) * np.cos(np.arange(dim))
        return self._across(self.mass * np.sin(phase + np.arange(dim) ** 2))

    def energy(self, move: Array) -> Array:
        """Of each piece, under the preconditioner."""
        shift = at_nodes(move)
        turn = self._derivative @ shift
        return (self._pull * _inner(turn, turn) + self._drag * _inner(shift, shift)).sum((1, 2))

    def minimise(self, load: Array, accuracy: float) -> tuple[Array, Array, Array, Array]:
        """Each path iterates until its residual has fallen by `accuracy`, or it curves down.

        Returns the move, each path's gain, the damping that would make its most negative curvature
        positive (0 if none was met), and the direction of that curvature.
        """
        move, downhill, residual = np.zeros_like(load), np.zeros_like(load), load
        direction = self._precondition(residual)
        size = self.dot(residual, direction)
        goal, live, (gain, damping) = accuracy * size, size > 0, np.zeros((2, len(size)))
        for _ in range(self.iterations):
            if not live.any():
                break
            image = self._times(direction, np.flatnonzero(self.spread(live)))
            bend = self.dot(direction, image)
            if (falls := live & ~(bend > 0)).any():
                damping[falls] = -2 * (bend / self.dot(direction, self.mass * direction))[falls]
                downhill = np.where(self.spread(falls), direction, downhill)
                bend = np.where(falls, np.maximum(-bend, self.flattest * size), bend)
            stride = np.where(live, size / bend, 0)
            gain += stride * size / 2
            move += self.spread(stride) * direction
            residual = residual - self.spread(stride) * image
            smoothed = self._precondition(residual)
            size, before = self.dot(residual, smoothed), size
            live &= ~falls & (size > goal)
            direction = smoothed + self.spread(np.where(live, size / before, 0)) * direction
        # An iteration that ran out has not shown that little is left to gain.
        return move, np.where(live | self._broken, np.inf, self.unit * gain), damping, downhill

    def _times(self, move: Array, wanted: Indices) -> Array:
        """The Hessian times `move`; right only for the paths of the `wanted` pieces."""
        shift, along, slope = at_nodes(move), self._along, self._slope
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
        nudged, scale = self._w[at] + shift[at] / ratio, self._extent[at][:, None]
        change = (self._L._log_slowness(nudged, 1, scale)[1] - self._slope[at]) * ratio
        bent[at] = np.where(np.isfinite(change), change, 0)
        bent[1:, 0] = bent[:-1, -1]
        return bent

    def _gathered(self, momentum: Array, force: Array) -> Array:
        return self._across(by_owner(self._derivative.T @ momentum + force))

    def _across(self, vectors: Array) -> Array:
        return np.where(self._free, vectors - self._normal * _inner(self._normal, vectors), 0)

    def _precondition(self, residual: Array) -> Array:
        columns = residual.reshape(-1, residual.shape[2])
        solved = scipy.linalg.cho_solve_banded((self._factor, True), columns, check_finite=False)
        return self._across(solved.reshape(residual.shape))

    def _factorise(self) -> Array:
        """The preconditioner's lower band, in which a node that is held stands alone."""
        (pieces, owned, _), D = self._free.shape, self._derivative
        free = at_nodes(self._free.astype(float)) > 0
        blocks = D.T @ (self._pull * D) + self._drag * np.eye(owned + 1)
        blocks = np.where(free & free.swapaxes(1, 2), blocks, 0)
        band = np.zeros((owned + 1, pieces * owned + 1))  # with a column for the very first node
        for j in range(owned + 1):
            band[: owned + 1 - j, j::owned][:, :pieces] += blocks[:, j:, j].T
        band[0, 1:] = band[0, 1:] * (1 + self.jitter) + ~self._free.ravel()
        return scipy.linalg.cholesky_banded(band[:, 1:], lower=True, check_finite=False)


def _inner(one: Array, other: Array) -> Array:
    return inner(one, other)[..., None]
