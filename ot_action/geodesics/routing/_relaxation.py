"""Relaxing routes under a density into discrete geodesics, from approximate gradients alone.

With p the log slowness, a geodesic bends as the part of grad p across it. Each step moves the
corners of a polyline towards that, with the stiffness of an elastic band for a Hessian. That gives
lengths to a few parts in a thousand, for a tenth of the work of a solve.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ot_action._core.arrays import TINY, Array, Indices, least_beside, offsets, take_runs
from ot_action._core.compilation import compiled, subroutine
from ot_action.geodesics._paths import Paths, polylines

SEGMENT = 1.2  # widths: as long as a cubic can follow p
FEWEST, MOST = 4, 256  # segments: to bend at all, and to bound the work
STEPS = 30  # a polyline that still moves after these is left with a large `error`
SETTLED = 2e-3  # relative saving that is not worth another step
DAMPING = 0.15  # about the bend of p across a ridge, per square width
MAX_DAMPING = 100  # it doubles with each failed step; by now ten have failed
BACKTRACK = 0.3  # share of a failed step to try next
STEEPNESS = 1 / 30  # weight of a squared rise in the error that a bulge leaves
LOW_FIDELITY_ERROR = 3e-3  # relative: what segments of that length leave, however relaxed
MOST_SAG = 0.02  # relative; the formula for it holds only while it is small
USUAL_ERROR = 1e-2  # with more, a length is in doubt
MERGED, HASTILY_MERGED = 0.3, 0.6  # widths between two polylines that will end on one path


class Relaxed(NamedTuple):
    """Polyline i has the corners ``points[first[i]:first[i + 1]]``, its ends included."""

    first: Indices
    points: Array
    step: Array  # from `points` to the next trial
    length: Array  # infinite if undefined
    gain: Array  # relative: what the step is expected to save
    sag: Array  # relative: what a curve through the corners would save
    unresolved: Array  # relative: what the quadrature may have missed
    damping: Array
    joined: Indices  # the shorter polyline of its pair that it has merged into, or itself

    @property
    def estimate(self) -> Array:
        """Of the length of the geodesic nearby; infinite if another polyline stands for it."""
        own = self.joined == np.arange(len(self.joined))
        return np.where(own, self.length / (1 + self.gain / 2 + self.sag), np.inf)

    @property
    def error(self) -> Array:
        """Relative, of `estimate`."""
        return LOW_FIDELITY_ERROR + 2 * self.gain + self.unresolved

    def least(self, pair: Indices) -> Array:
        """Each pair's least length; NaN if a polyline that may be the shortest is in doubt."""
        leaders, doubt = np.flatnonzero(np.diff(pair, prepend=-1)), self.error > USUAL_ERROR
        best = np.fmin.reduceat(np.where(doubt, np.inf, self.estimate), leaders)
        hoped = np.fmin.reduceat(np.where(doubt, self.estimate / (1 + self.error), np.inf), leaders)
        return np.where(hoped < best, np.nan, best)

    def contenders(self, pair: Indices) -> tuple[Paths, Indices]:
        """Those that may be their pair's best, the shortest first, and their pairs."""
        length, factor, rows = self.estimate, 1 + self.error, np.lexsort((self.estimate, pair))
        may_win = ~(length / factor > least_beside(pair, length * factor)) | (length == np.inf)
        rows = rows[may_win[rows] & (self.joined[rows] == rows)]
        first, inside = _inner_corners(self.first, rows)
        ends = self.points[self.first[rows]], self.points[self.first[rows + 1] - 1]
        return polylines(*ends, first, self.points[inside]), pair[rows]


def relax(L: Any, lines: Paths, pair: Indices, width: float, *, hasty: bool) -> Relaxed:
    """Shorten polylines of rising `pair`, given the `width` of the density's finest feature.

    To be `hasty` saves a third of the work, but may settle on a slightly longer route.
    """
    lines, near = (_smoothed(lines), HASTILY_MERGED * width) if hasty else (lines, MERGED * width)
    n = len(lines.start)
    speeds, active = lines.speeds(), np.arange(n)
    count = np.ceil(lines.total(speeds[:, 0]) / (SEGMENT * width)).clip(FEWEST, MOST).astype(int)
    first, owner = offsets(count + 1), active.repeat(count + 1)
    places = (np.arange(first[-1]) - first[owner]) / count[owner]
    points = lines.locate(speeds, first, places) + lines.start.take(owner, axis=0)
    unknown = np.full(n, np.inf), np.ones(n), np.zeros(n), np.ones(n), np.full(n, DAMPING)
    relaxed = Relaxed(first, points, np.zeros_like(points), *unknown, np.arange(n))
    level, slope = np.empty(len(points)), np.empty_like(points)
    siblings = np.searchsorted(pair, pair), np.searchsorted(pair, pair, side="right")
    rows = np.append(first[:-1], first[1:] - 1)  # the routes of a pair share their ends
    shared, which = np.unique(rows[np.append(siblings[0], n + siblings[0])], return_inverse=True)
    level[rows], slope[rows] = (part[which] for part in L._log_slowness(points[shared], 1)[:2])
    for _ in range(STEPS):
        rows = _inner_corners(first, active)[1]
        trial = points.take(rows, axis=0) + relaxed.step.take(rows, axis=0)
        level[rows], slope[rows], _ = L._log_slowness(trial, 1)
        active = _merge(relaxed, *siblings, near, _step(relaxed, width, active, level, slope))
        if len(active) == 0:
            break
    _merge(relaxed, *siblings, near, np.flatnonzero(relaxed.joined == np.arange(n)))
    return relaxed


def _inner_corners(first: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """As `take_runs`, without the ends."""
    own, corners = take_runs(first, rows)
    return own - 2 * np.arange(len(own)), np.delete(corners, np.append(own[:-1], own[1:] - 1))


def _smoothed(lines: Paths) -> Paths:
    """A zigzag costs corners and steps. One pass, as more can move a route past a small hole."""
    nodes, inner = lines.nodes.copy(), np.delete(np.arange(len(lines.nodes)), lines.first[:-1])
    before, after = nodes[inner - 1, 0], nodes[inner, 1]
    nodes[inner, 0] = nodes[inner - 1, 1] = nodes[inner, 0] / 2 + (before + after) / 4
    return lines._replace(nodes=nodes)


@compiled
def _step(relaxed: Relaxed, width: float, active: Indices, level: Array, slope: Array) -> Indices:
    """Take or shorten each trial step, and find the next; the polylines that are still moving.

    `level` and `slope` are p and its gradient at the trial corners. Updates `relaxed` in place.
    """
    first, points, step, lengths, gain, sag, unresolved, damping, _ = relaxed
    dim, moving = points.shape[1], np.empty_like(active)
    trial, force = np.empty((MOST + 1, dim)), np.empty((MOST + 1, dim))
    tension, pivot, n_moving = np.empty(MOST), np.empty(MOST), 0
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
            saving, far, curving = _solve(
                trial, slope[low:high], tension, spacing, drag, force, pivot, own
            )
            sag[i] = min(curving / length, MOST_SAG) if curving > 0 else 0.0
            lengths[i], unresolved[i] = length, missed / length if missed else 0.0
            gain[i] = saving / length if saving > 0 else 0.0
            shrink = min(1.0, width / far)
        else:
            damping[i] *= 2
        if gain[i] > SETTLED and lengths[i] < np.inf and damping[i] < MAX_DAMPING:
            moving[n_moving], n_moving = i, n_moving + 1
            for k in range(low + 1, high - 1):
                for a in range(dim):
                    step[k, a] *= shrink
    return moving[:n_moving]


@compiled
def _merge(
    relaxed: Relaxed, begin: Indices, end: Indices, distance: float, active: Indices
) -> Indices:
    """Write `joined` for each polyline that is heading for one of ``begin[i]:end[i]``; the rest."""
    first, points, step, length = relaxed[:4]
    joined = relaxed.joined
    moving, count = np.empty_like(active), 0
    for i in active:
        for other in range(begin[i], end[i]):
            is_shorter = length[other] < length[i] or (length[other] == length[i] and other < i)
            near = is_shorter and joined[other] == other
            pace = (first[other + 1] - first[other] - 1) / (first[i + 1] - first[i] - 1)
            for k in range(first[i] + 1, first[i + 1] - 1 if near else 0):
                place, squared = (k - first[i]) * pace, 0.0
                left, share = first[other] + int(place), place - int(place)
                for a in range(points.shape[1]):
                    there = (1 - share) * (points[left, a] + step[left, a])
                    there += share * (points[left + 1, a] + step[left + 1, a])
                    squared += (points[k, a] + step[k, a] - there) ** 2
                near &= squared < distance**2
            joined[i] = other if near else joined[i]
        moving[count] = i
        count += joined[i] == i
    return moving[:count]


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
        rise = max(abs(level[k + 1] - level[k]), TINY)
        tension[k] = np.exp(max(level[k], level[k + 1]) + bulge) * -math.expm1(-rise) / rise
        part = tension[k] * np.sqrt(squared)
        length, extent = length + part, extent + np.sqrt(squared)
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
) -> tuple[float, float, float]:
    """Write `step` (corners, d); return its saving, its largest move and what curves would save.

    `force` and `pivot` are scratch.
    """
    last, dim, curving = len(step) - 1, points.shape[1], 0.0
    for k in range(last):  # a chord is longer than its geodesic by a 24th of the squared turn
        along, squared, steep = 0.0, TINY, 0.0
        for a in range(dim):
            span, mean = points[k + 1, a] - points[k, a], (slope[k, a] + slope[k + 1, a]) / 2
            along, squared, steep = along + span * mean, squared + span**2, steep + mean**2
        curving += tension[k] * np.sqrt(squared) * (squared * steep - along**2) / 24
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
    return saving / spacing if spacing else 0.0, np.sqrt(largest), curving
