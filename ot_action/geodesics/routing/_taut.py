"""Pulling routes taut: lengths to a few parts in a thousand, from approximate gradients alone.

Beyond the plane a graph's lengths are off by tens of percent, too much to rank its routes. With
p the log slowness, a geodesic bends as the part of grad p across it. Each step moves the corners
of a polyline towards that, with the stiffness of a string for a Hessian.
"""

import math
from typing import NamedTuple

import numpy as np

from ot_action._arrays import TINY, Array, Indices, offsets
from ot_action._compiled import compiled, subroutine
from ot_action.geodesics._paths import Paths, polylines, twins
from ot_action.lagrangians.density import DensityLagrangian

SEGMENT = 1.2  # widths: as long as a cubic can follow p
FEWEST, MOST = 4, 256  # segments: to bend at all, and to bound the work
STEPS = 30  # a string that still moves after these is left with a large `error`
SETTLED = 2e-3  # relative saving that is not worth another step
DAMPING = 0.15  # about the bend of p across a ridge, per square width
MAX_DAMPING = 100  # it doubles with each failed step; by now ten have failed
BACKTRACK = 0.3  # share of a failed step to try next
LEAST_RISE = 1e-6  # of p along a segment; below it the mean of exp(p) would cancel
STEEPNESS = 1 / 30  # weight of a squared rise in the error that a bulge leaves
SKETCH_ERROR = 3e-3  # relative: what segments of that length leave, however taut
USUAL_ERROR = 1e-2  # strings with more are unusual, and their sketches are set low to be safe
MERGED = 0.3  # widths between two strings that will end on one path


class Strings(NamedTuple):
    """Polyline i has the corners ``points[first[i]:first[i + 1]]``, its ends included."""

    first: Indices
    points: Array
    step: Array  # from `points` to the next trial
    length: Array  # infinite if undefined
    gain: Array  # relative: what the step is expected to save
    unresolved: Array  # relative: what the quadrature may have missed
    damping: Array

    @property
    def estimate(self) -> Array:
        """Of the length of the geodesic nearby."""
        return self.length / (1 + self.gain / 2)

    @property
    def error(self) -> Array:
        """Relative, of `estimate`."""
        return SKETCH_ERROR + 2 * self.gain + self.unresolved

    @property
    def sketch(self) -> Array:
        return self.estimate / np.maximum(1 + self.error - USUAL_ERROR, 1)

    def lines(self) -> Paths:
        begin, end = self.first[:-1], self.first[1:] - 1
        corners = np.delete(self.points, np.append(begin, end), axis=0)
        first = self.first - 2 * np.arange(len(self.first))
        return polylines(self.points[begin], self.points[end], first, corners)


def pull_taut(L: DensityLagrangian, lines: Paths, width: float) -> Strings:
    """Shorten polylines, given the `width` of an isotropic geometry's finest feature."""
    speeds, n = lines.speeds(), len(lines.start)
    count = np.ceil(lines.total(speeds[:, 0]) / (SEGMENT * width))
    count = np.clip(count, FEWEST, MOST).astype(np.int64)
    first, owner = offsets(count + 1), np.repeat(np.arange(n), count + 1)
    places = (np.arange(first[-1]) - first[owner]) / count[owner]
    points = lines.locate(speeds, first, places) + lines.start.take(owner, axis=0)
    unknown = np.full(n, np.inf), np.ones(n), np.ones(n)
    strings = Strings(first, points, np.zeros_like(points), *unknown, np.full(n, DAMPING))
    level, slope = np.empty(len(points)), np.empty_like(points)
    active, rows = np.arange(n), np.arange(len(points))
    for _ in range(STEPS):
        found = L._approximate_log_slowness(
            points.take(rows, axis=0) + strings.step.take(rows, axis=0), True
        )
        active, rows = _pull(strings, width, active, rows, *found, level, slope)
        if len(active) == 0:
            break
    return strings


def contenders(strings: Strings, pair: Indices, width: float) -> tuple[Paths, Indices]:
    """The strings that may be their pair's best, the shortest first, and which they are."""
    length, factor = strings.estimate, 1 + strings.error
    ceiling = np.full(pair.max() + 1, np.inf)
    np.fmin.at(ceiling, pair, length * factor)
    rows = np.lexsort((length, pair))
    rows = rows[~(length / factor > ceiling[pair])[rows] | (length[rows] == np.inf)]
    lines = strings.lines().take(rows)
    distinct = np.unique(twins(lines, pair[rows], MERGED * width))
    return lines.take(distinct), rows[distinct]


@compiled
def _pull(
    strings: Strings,
    width: float,
    active: Indices,
    rows: Indices,
    new_level: Array,
    new_slope: Array,
    level: Array,
    slope: Array,
) -> tuple[Indices, Indices]:
    """Take or shorten each trial step, and find the next; the strings and corners still moving.

    `new_level` and `new_slope` are p and its gradient at the trial corners `rows`. They are copied
    into `level` and `slope`, which have a row for every corner. Updates `strings` in place.
    """
    first, points, step, lengths, gain, unresolved, damping = strings
    dim, moving, corners = points.shape[1], np.empty_like(active), np.empty_like(rows)
    for k in range(len(rows)):
        level[rows[k]] = new_level[k]
        for a in range(dim):
            slope[rows[k], a] = new_slope[k, a]
    trial, force = np.empty((MOST + 1, dim)), np.empty((MOST + 1, dim))
    tension, pivot, n_moving, n_corners = np.empty(MOST), np.empty(MOST), 0, 0
    for i in active:
        low, high, shrink = first[i], first[i + 1], BACKTRACK
        for k in range(high - low):
            for a in range(dim):
                trial[k, a] = points[low + k, a] + step[low + k, a]
        length, spacing, missed = _measure(trial, level[low:high], slope[low:high], tension)
        if length < lengths[i]:
            for k in range(high - low):
                for a in range(dim):
                    points[low + k, a] = trial[k, a]
            drag, own = damping[i] * (spacing / width) ** 2, step[low:high]
            saving, far = _solve(trial, slope[low:high], tension, spacing, drag, force, pivot, own)
            lengths[i], unresolved[i] = length, missed / length if missed else 0.0
            gain[i] = saving / length if saving > 0 else 0.0
            shrink = min(1.0, width / far)
        else:
            damping[i] *= 2
        if gain[i] > SETTLED and lengths[i] < np.inf and damping[i] < MAX_DAMPING:
            moving[n_moving], n_moving = i, n_moving + 1
            for k in range(low + 1, high - 1):
                corners[n_corners], n_corners = k, n_corners + 1
                for a in range(dim):
                    step[k, a] *= shrink
    return moving[:n_moving], corners[:n_corners]


@subroutine
def _measure(
    points: Array, level: Array, slope: Array, tension: Array
) -> tuple[float, float, float]:
    """Write `tension`, each segment's slowness; return the length, the mean span and an error."""
    length, extent, missed = 0.0, 0.0, 0.0
    for k in range(len(level) - 1):
        squared, bulge = 0.0, 0.0  # the mean of p over its chord, by Hermite's rule
        for a in range(points.shape[1]):
            span = points[k + 1, a] - points[k, a]
            squared, bulge = squared + span**2, bulge + span * (slope[k, a] - slope[k + 1, a]) / 12
        rise = max(abs(level[k + 1] - level[k]), LEAST_RISE)
        tension[k] = math.exp(max(level[k], level[k + 1]) + bulge) * -math.expm1(-rise) / rise
        part = tension[k] * math.sqrt(squared)
        length, extent = length + part, extent + math.sqrt(squared)
        missed += part * abs(bulge) * (2 * abs(bulge) + STEEPNESS * rise**2)
    return length, extent / (len(level) - 1), missed


@subroutine
def _solve(
    points: Array,
    slope: Array,
    tension: Array,
    spacing: float,
    drag: float,
    force: Array,
    pivot: Array,
    step: Array,
) -> tuple[float, float]:
    """Write `step` (corners, d), from a tridiagonal system; return its saving and largest move.

    `force` and `pivot` are scratch.
    """
    last, dim = len(step) - 1, points.shape[1]
    for k in range(1, last):
        along, squared, own = 0.0, TINY, (tension[k - 1] + tension[k]) / 2
        for a in range(dim):
            tangent = points[k + 1, a] - points[k - 1, a]
            along, squared = along + tangent * slope[k, a], squared + tangent**2
        factor = tension[k - 1] / pivot[k - 1] if k > 1 else 0.0
        pivot[k] = own * (2 + drag) - factor * tension[k - 1]
        for a in range(dim):
            across = slope[k, a] - along / squared * (points[k + 1, a] - points[k - 1, a])
            bend = points[k + 1, a] - 2 * points[k, a] + points[k - 1, a]
            force[k, a] = own * (bend - spacing**2 * across)
            step[k, a] = force[k, a] + factor * step[k - 1, a]
    saving, largest = 0.0, 0.0
    for k in range(last - 1, 0, -1):
        squared = 0.0
        for a in range(dim):
            step[k, a] = (step[k, a] + tension[k] * step[k + 1, a]) / pivot[k]
            saving, squared = saving + step[k, a] * force[k, a], squared + step[k, a] ** 2
        largest = max(largest, squared)
    return saving / spacing if spacing else 0.0, math.sqrt(largest)
