"""Damped Newton's method on a discrete functional, for every path of a batch at once.

It is written against two interfaces. A `Functional` says what is minimised, and a `System` gives
its derivatives and solves for the step.

A node moves within a *frame*: the d - 1 directions across the path for a length, as sliding along
it changes nothing, and all d for an action. Each piece owns the unknowns of its nodes but the
first. The last node of a path is fixed, so its unknowns are there but unused.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from ot_action._core.arrays import Array, Indices, Mask, norm, take_runs
from ot_action._core.compilation import compiled
from ot_action.geodesics._paths import CHECK_DEGREE, Paths, States
from ot_action.lagrangians.base import BaseLagrangian


class Phase(IntEnum):
    """Of the iteration on one path."""

    MOVING = auto()
    SETTLED = auto()  # at a minimum
    SADDLE = auto()  # stationary, but about to be pushed off
    STALLED = auto()  # no step goes downhill
    DISTORTED = auto()  # in need of a new mesh
    UNDEFINED = auto()  # where it started
    FOOLED = auto()  # it only exploited the quadrature rule, and was put back


SLIGHT_DAMPING = 0.05  # marks a degenerate minimum, not a saddle; pi^2 doubles the softest bend
MAX_DAMPING = 1e30  # a system that is indefinite even then holds NaN
SADDLE_PUSH = 0.01  # squared size of the push, in units where 1 would change the value by itself
ARMIJO = 0.01  # share of its expected saving that a step must deliver
ROUNDING = 1e-12  # relative rise that is put down to rounding
BACKTRACK, LEAST_FRACTION = 0.3, 1e-5  # ten failed trials in a row end the search
TOL_SHARE, SHAPE_SHARE = 1 / 8, 1 / 4  # of the two tolerances; the rest is for the mesh's error


class Iterate(NamedTuple):
    """Arrays that the phases of an iteration update in place."""

    # For each path:
    phase: Indices
    fraction: Array  # of the step to try next; 0 before the first
    damping: Array  # that made its last system positive definite
    blocked: Mask  # whether a trial step has left the Lagrangian's domain
    # For each piece:
    step: Array  # (pieces, nodes, d)
    value: Array  # the integral of the integrand
    magnitude: Array  # of the terms in `value`, which may cancel
    gain: Array  # what the step is expected to save
    profile: Array  # (pieces, nodes): the slowness for a length, the integrand for an action
    unevenness: Array  # largest over smallest speed, for a length
    idle: Mask  # too cheap to matter, and held still


class System(ABC):
    """A functional to second order about the trial `states` of some of the `paths`."""

    integrand: Array  # (pieces, nodes), laid out as `states`
    curvature: Array  # likewise, one second derivative; it tells where the others are defined

    def __init__(self, L: Any, paths: Paths, states: States) -> None:
        self.L, self.paths, self.states = L, paths, states

    def pieces_of(self, rows: Indices) -> tuple[Indices, Indices, Indices]:
        """The offsets of these paths' pieces, those pieces, and the same among the trial's."""
        first, pieces = take_runs(self.paths.first, rows)
        shift = self.states.slot[rows] - self.paths.first[rows]
        return first, pieces, pieces + shift.repeat(first[1:] - first[:-1])

    def directions(self, in_trial: Indices) -> Array:
        """Unit vectors along the path, at the nodes that these pieces own."""
        ends, places = self.states.tangents[:, :, in_trial].mT, self.paths.rule.nodes[1:, None]
        blend = (1 - places) * ends[0, :, None] + places * ends[1, :, None]
        return blend / norm(blend)[..., None]

    def magnitudes(self) -> Array:
        """Of the terms in `integrand`, which may cancel."""
        return self.integrand

    @abstractmethod
    def solve(self, rows: Indices, state: Iterate) -> None:
        """Write the `step`, `gain` and `damping` of the paths `rows`."""

    @abstractmethod
    def leave_saddles(self, rows: Indices, state: Iterate) -> None:
        """Write as `step` a downhill direction of negative curvature."""

    def find_saddles(self, rows: Indices, state: Iterate) -> bool:
        """Mark those that have settled at a saddle that `solve` could not see; True if any."""
        return False


def at_nodes(moves: Array) -> Array:
    """With each piece's first node too. A path's last is held, so it serves as the next's first."""
    return np.concatenate([np.roll(moves[:, -1:], 1, axis=0), moves], axis=1)


def by_owner(terms: Array) -> Array:
    """Give the terms of each piece's first node to the piece before it."""
    owned = terms[:, 1:].copy()
    owned[:-1, -1] += terms[1:, 0]
    return owned


class Functional:
    """The integral of a Lagrangian's integrand. Its *value* on a path gives the cost.

    This one is the action itself, in its own time. A quadratic Lagrangian gets a `Length`.
    """

    power = 1  # the cost is the value to this power, divided by it
    lower_bound = -np.inf  # of the value
    cancellation = 1e-3  # a value under this share of its magnitude is judged against that share
    runaway = 1e10  # a value this many times below the size of its start is taken as unbounded
    allows_shortcuts = False  # whether a stretch can be cut out without retiming the rest
    is_directional = False  # whether Euclidean angles and speeds mean little
    shape_iterations = 25  # after these, stretches too cheap to matter no longer hold a path up

    def __init__(self, L: BaseLagrangian, system: type[System], node_work: float) -> None:
        """`node_work` is the time that a node takes, in terms of a kernel sum."""
        self.L, self.system, self.node_work = L, system, node_work

    def newton(self, paths: Paths, tol: float, iterations: int, *options: Any) -> Iterate:
        """The last of at most so many `iterates`."""
        return list(itertools.islice(self.iterates(paths, tol, *options), iterations))[-1]

    def iterates(
        self, paths: Paths, tol: float, idle_share: float = 0.0, probes: bool = False
    ) -> Iterator[Iterate]:
        """Move `paths` in place while any is `MOVING`. Each iterate holds the step to come.

        A piece with less than `idle_share` of its path's length stays where it is. If it `probes`,
        a path that settles is tested for a saddle even if that takes more work.
        """
        state, rows = _at_rest(paths), np.arange(len(paths.start))
        step, nodes = (array.reshape(len(array), -1) for array in (state.step, paths.nodes))
        for iteration in itertools.count():
            system = self.system(self.L, paths, paths.trial(rows, state.step, state.fraction))
            trial = system.states.slot, system.integrand @ paths.rule.weights, system.curvature
            taken = np.zeros(len(rows), dtype=bool)
            mesh = paths.first, paths.duration, step, nodes
            _line_search(*mesh, rows, *trial, self.lower_bound, state, taken)
            self.measure(system, rows[taken], state, idle_share)
            if len(moved := rows[taken & (state.phase[rows] == Phase.MOVING)]):
                system.solve(moved, state)
                shape_tol = self.shape_tol(tol) if iteration < self.shape_iterations else np.inf
                seen = _judge_steps(paths.first, moved, tol, self.cancellation, shape_tol, state)
                if (probes and system.find_saddles(moved, state)) or seen:
                    saddles = moved[state.phase[moved] == Phase.SADDLE]
                    system.leave_saddles(saddles, state)
                    state.phase[saddles] = Phase.MOVING
                self.limit_steps(system, moved, state)
            del system  # the next one reuses its memory
            yield state
            if len(rows := rows[state.phase[rows] == Phase.MOVING]) == 0:
                break

    def costs(self, value: Array, x: Array, y: Array) -> tuple[Array, Mask]:
        """Of paths with these values and ends, and which of them overflow or underflow."""
        return value, value == np.inf

    def fine_values(self, paths: Paths) -> Array:
        """Of each piece, by the rule of the check."""
        fine = paths.at_degree(paths.steady(), CHECK_DEGREE)
        return self.rates(fine) @ fine.rule.weights

    def rates(self, paths: Paths) -> Array:
        """The integrand at each node, per unit of the piece's own parameter."""
        integrand = self.L._integrand(*paths.states().rows()[:2])
        return paths.duration[:, None] * integrand.reshape(paths.nodes.shape[:2])

    def measure(self, system: System, rows: Indices, state: Iterate, idle_share: float) -> None:
        """Complete the `state` of the paths `rows`, which have just moved to the trial."""
        paths, (_, pieces, in_trial) = system.paths, system.pieces_of(rows)
        state.profile[pieces] = system.integrand[in_trial]
        means = system.magnitudes()[in_trial] @ paths.rule.weights
        state.magnitude[pieces] = means * paths.duration[pieces]

    def limit_steps(self, system: System, rows: Indices, state: Iterate) -> None:
        """Write the `fraction` of their new steps that the paths `rows` try first."""
        state.fraction[rows] = 1

    def shape_tol(self, tol: float) -> float:
        """The error allowed in each piece, relative to its own magnitude."""
        return np.inf

    def extent(self, paths: Paths, state: Iterate) -> Array:
        """Each piece's value over the mean of its profile: a duration, or a Euclidean length."""
        return paths.duration

    def runaway_level(self, paths: Paths) -> Array | float:
        """A value that shows a descent from `paths` to be unbounded."""
        v, w, _ = paths.states().rows()
        at_rest = self.L._integrand(np.zeros_like(v), w)
        sizes = np.fmax(np.abs(at_rest), np.abs(self.L._integrand(v, w) - at_rest))
        magnitude = paths.total(sizes.reshape(len(paths.nodes), -1).mean(axis=1) * paths.duration)
        return -self.runaway * np.where(magnitude > 0, magnitude, 1.0)

    def mesh_rate(self, paths: Paths) -> Array:
        """At each node, the rate of the quantity in which a new mesh is to be even."""
        return paths.steady()

    def time_rate(self, paths: Paths) -> Array:
        """At each node, a multiple of the rate of the action's clock."""
        return paths.steady()

    def endpoint_gradients(self, paths: Paths, time_rate: Array) -> list[Array]:
        """Of the discrete cost, in the two ends. Unlike the momenta, they converge as it does."""
        return [self.at_end(paths, node)[0] for node in (0, -1)]

    def at_end(self, paths: Paths, node: int) -> tuple[Array, Array, Array]:
        """At node 0 or -1 of each path: the derivative of the value, velocity and momentum."""
        pieces = paths.first[1:] - 1 if node else paths.first[:-1]
        first, duration = np.arange(len(pieces) + 1), paths.duration[pieces]
        states = Paths(paths.start, first, paths.nodes.take(pieces, axis=0), duration).states()
        fv, fw = (part.reshape(states.v.shape) for part in self.L._slopes(*states.rows())[1:])
        gradient = np.einsum("r,nra->na", paths.rule.weights * paths.rule.derivative[:, node], fv)
        gradient += paths.rule.weights[node] * duration[:, None] * fw[:, node]
        return gradient, states.v[:, node], fv[:, node]


def _at_rest(paths: Paths) -> Iterate:
    n, (pieces, count, _) = len(paths.start), paths.nodes.shape
    each_path = np.full(n, Phase.MOVING), np.zeros(n), np.zeros(n), np.zeros(n, dtype=bool)
    shape = np.ones((pieces, count)), np.ones(pieces), np.zeros(pieces, dtype=bool)
    value, magnitude, gain = np.full((3, pieces), np.inf)
    return Iterate(*each_path, np.zeros(paths.nodes.shape), value, magnitude, gain, *shape)


@compiled
def _line_search(
    first: Indices,
    duration: Array,
    step: Array,
    nodes: Array,
    rows: Indices,
    slot: Indices,
    mean: Array,
    curvature: Array,
    lower_bound: float,
    state: Iterate,
    accepted: Mask,
) -> None:
    """Judge each trial by its pieces' `mean` integrand, and mark in `accepted` (rows,) the good.

    Those get their new `value`, and their `nodes` (pieces, k) move by their `fraction` of `step`.
    The others get a smaller `fraction`, or a final `phase`.
    """
    phase, fractions, _, blocked, _, value, magnitude, gain, _, _, _ = state
    for k in range(len(rows)):
        i = rows[k]
        shift, fraction, total, bound, defined = slot[i] - first[i], fractions[i], 0.0, 0.0, True
        for e in range(first[i], first[i + 1]):
            total += duration[e] * mean[e + shift]
            bound += value[e] + ROUNDING * magnitude[e] - ARMIJO * fraction * gain[e]
            for r in range(curvature.shape[1]):
                defined &= abs(curvature[e + shift, r]) < np.inf
        # Before its first step, a path only has to have a value that could be lowered.
        is_lower = defined & (-np.inf < total <= bound)
        accepted[k] = is_lower if fraction else lower_bound < total < np.inf
        if accepted[k]:
            for e in range(first[i], first[i + 1]):
                value[e] = duration[e] * mean[e + shift]
                for c in range(nodes.shape[1] if fraction else 0):
                    nodes[e, c] += fraction * step[e, c]
        elif fraction:
            fractions[i] *= BACKTRACK
            blocked[i] |= (total != np.inf) & (math.isnan(total) | (not defined))  # not on overflow
            phase[i] = Phase.STALLED if fraction < LEAST_FRACTION else Phase.MOVING
        else:
            phase[i] = Phase.SETTLED if total == 0 else Phase.UNDEFINED
            for e in range(first[i], first[i + 1]):
                value[e] = magnitude[e] = gain[e] = total


@compiled
def _judge_steps(
    first: Indices, rows: Indices, tol: float, cancellation: float, shape_tol: float, state: Iterate
) -> int:
    """Write the `phase` of the paths whose next step is not worth taking; count the saddles."""
    phase = state.phase
    damping = state.damping
    value = state.value
    magnitude = state.magnitude
    gain = state.gain
    saddles = 0
    for i in rows:
        saving, net, whole, out_of_shape = 0.0, 0.0, 0.0, False
        for e in range(first[i], first[i + 1]):
            saving, net, whole = saving + gain[e], net + value[e], whole + magnitude[e]
            out_of_shape |= gain[e] > SHAPE_SHARE * shape_tol * magnitude[e]
        if not saving < np.inf or damping[i] >= MAX_DAMPING:
            phase[i] = Phase.STALLED
        elif not out_of_shape and saving <= TOL_SHARE * tol * max(abs(net), cancellation * whole):
            phase[i] = Phase.SETTLED if damping[i] <= SLIGHT_DAMPING else Phase.SADDLE
            saddles += phase[i] == Phase.SADDLE
    return saddles
