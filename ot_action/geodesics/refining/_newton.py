"""Damped Newton's method on the discrete functional, for every path of a batch at once."""

import math

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import compiled
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.refining._functional import Functional
from ot_action.geodesics.refining._iterate import (
    MAX_DAMPING,
    MOVING,
    SADDLE,
    SETTLED,
    SLIGHT_DAMPING,
    STALLED,
    UNDEFINED,
    Iterate,
    at_rest,
)
from ot_action.geodesics.refining._system import System

ARMIJO = 0.01  # share of its expected saving that a step must deliver
ROUNDING = 1e-12  # relative rise that is put down to rounding
BACKTRACK, LEAST_FRACTION = 0.3, 1e-5  # ten failed trials in a row end the search
TOL_SHARE, SHAPE_SHARE = 1 / 8, 1 / 4  # of the two tolerances; the rest is for the mesh's error
SHAPE_ITERATIONS = 25  # after these, stretches too cheap to matter no longer hold a path up


def relax(
    functional: Functional,
    paths: Paths,
    tol: float,
    iterations: int,
    idle_share: float = 0.0,
    *,
    to_minima: bool = False,
) -> Iterate:
    """Move `paths` in place, and leave in the result the step that would come next.

    A piece with less than `idle_share` of its path's length stays where it is. With
    `to_minima`, a path that settles is tested for a saddle even if that takes more work.
    """
    state, rows = at_rest(paths), np.arange(len(paths.start))
    for iteration in range(iterations):
        system = functional.system(paths, paths.trial(rows, state.step, state.fraction))
        moved = _take_trials(system, rows, state, functional.lower_bound)
        functional.measure(system, moved, state, idle_share)
        moved = moved[state.phase[moved] == MOVING]
        if len(moved):
            system.solve(moved, state)
            shape_tol = functional.shape_tol(tol) if iteration < SHAPE_ITERATIONS else np.inf
            progress = state.gain, state.value, state.magnitude, state.damping, state.phase
            seen = _judge_steps(
                paths.first, moved, tol, functional.cancellation, shape_tol, *progress
            )
            if (to_minima and system.find_saddles(moved, state)) or seen:
                saddles = moved[state.phase[moved] == SADDLE]
                system.leave_saddles(saddles, state)
                state.phase[saddles] = MOVING
            functional.limit_steps(system, moved, state)
        del system  # the next one reuses its memory
        rows = rows[state.phase[rows] == MOVING]
        if len(rows) == 0:
            break
    return state


def _take_trials(system: System, rows: Indices, state: Iterate, lower_bound: float) -> Indices:
    """Move each path to its trial if that is lower, or else shorten its step; those that moved."""
    paths, accepted = system.paths, np.zeros(len(rows), dtype=bool)
    trial = system.states.slot, system.integrand @ paths.rule.weights, system.curvature
    _line_search(paths.first, paths.duration, rows, *trial, lower_bound, state, accepted)
    moved = rows[accepted]
    step, nodes = (array.reshape(len(array), -1) for array in (state.step, paths.nodes))
    _move(paths.first, moved, state.fraction, step, nodes)
    return moved


@compiled
def _line_search(
    first: Indices,
    duration: Array,
    rows: Indices,
    slot: Indices,
    mean: Array,
    curvature: Array,
    lower_bound: float,
    state: Iterate,
    accepted: Mask,
) -> None:
    """Judge each trial by its pieces' `mean` integrand, and mark in `accepted` (rows,) the good.

    Those get their new `value`. The others get a smaller `fraction`, or a final `phase`.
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
        elif fraction:
            fractions[i] *= BACKTRACK
            blocked[i] |= (total != np.inf) & (math.isnan(total) | (not defined))  # not on overflow
            phase[i] = STALLED if fraction < LEAST_FRACTION else MOVING
        else:
            phase[i] = SETTLED if total == 0 else UNDEFINED
            for e in range(first[i], first[i + 1]):
                value[e] = magnitude[e] = gain[e] = total


@compiled
def _move(first: Indices, rows: Indices, fraction: Array, step: Array, nodes: Array) -> None:
    """Add to `nodes` (pieces, k) each path's `fraction` of `step`."""
    for i in rows:
        share = fraction[i]
        for e in range(first[i], first[i + 1] if share else 0):
            for k in range(nodes.shape[1]):
                nodes[e, k] += share * step[e, k]


@compiled
def _judge_steps(
    first: Indices,
    rows: Indices,
    tol: float,
    cancellation: float,
    shape_tol: float,
    gain: Array,
    value: Array,
    magnitude: Array,
    damping: Array,
    phase: Indices,
) -> int:
    """Write the `phase` of the paths whose next step is not worth taking; count the saddles."""
    saddles = 0
    for i in rows:
        saving, net, whole, out_of_shape = 0.0, 0.0, 0.0, False
        for e in range(first[i], first[i + 1]):
            saving, net, whole = saving + gain[e], net + value[e], whole + magnitude[e]
            out_of_shape |= gain[e] > SHAPE_SHARE * shape_tol * magnitude[e]
        if not saving < np.inf or damping[i] >= MAX_DAMPING:
            phase[i] = STALLED
        elif not out_of_shape and saving <= TOL_SHARE * tol * max(abs(net), cancellation * whole):
            phase[i] = SETTLED if damping[i] <= SLIGHT_DAMPING else SADDLE
            saddles += phase[i] == SADDLE
    return saddles
