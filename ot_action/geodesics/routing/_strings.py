"""Pulling routes taut under a metric, in a way that does not depend on the coordinates.

A string is a polyline whose segment s, with middle m, has the length sqrt(s' G(m) s). To second
order that is the length of the geodesic between its ends. The length of the chord is not: where
one direction is far cheaper than the others, a chord may be many times longer.

Each step is that of Gauss and Newton for the covariant derivative of the string's velocity.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import TINY, Array, Indices, Mask
from ot_action.lagrangians.metric import size_of

Metric = Callable[[Array], Array]  # from rows (n, d) to matrices (n, d, d), NaN where undefined

STEPS = 60  # a string that still moves after these is left with a large `gain`
SETTLED, ROUNDING = 1e-4, 1e-10  # relative savings: too small to rank by, and to see
STILL = 3e-3  # of its extent; a string must stop moving too, since cheap directions save little
LEAST_RISE = 0.1  # of the log slowness over a segment, that is worth more corners
DAMPING, LEAST_DAMPING = 0.3, 1e-3  # some is needed to keep cheap stretches from sliding far
GOOD, POOR, EASING, STIFFENING = 0.7, 0.2, 1 / 3, 4  # shares of the expected saving; their effect
TRIALS, BACKTRACK = 3, 0.35  # of one step; then more damping is the better cure
REACH = 0.15  # of its extent, that a corner may move at once: further, it could leap a barrier
TIGHT, LOOSE = 0.4, 1.6  # a segment's share over the mean, beyond which the corners are respaced
BLUR = 0.04
NUDGE = 1e-6  # of a segment, for the metric's first differences
MERGED = 0.04  # of their extent, between two strings that will end on one path


class Taut(NamedTuple):
    corners: Array  # (n, k + 1, d), the ends included
    length: Array  # infinite if undefined
    gain: Array  # relative: what one more step is expected to save

    def take(self, rows: Indices | Mask) -> "Taut":
        return Taut._make(field[rows] for field in self)


def pull(metric: Metric, corners: Array, damping: float = DAMPING) -> Taut:
    """Shorten strings, whose `corners` (n, k + 1, d) are moved in place."""
    G, lengths = _measure(metric, corners)
    at_ends = np.log(size_of(_at(metric, corners[:, [0, -1]])))
    gain, drag = np.ones(len(corners)), np.full(len(corners), damping)
    rows = np.arange(len(corners))
    for _ in range(STEPS):
        rows = rows[np.isfinite(lengths[rows].sum(axis=1))]
        arc, share = _spacing(corners[rows], G[rows], lengths[rows], at_ends[rows])
        uneven = (share.max(axis=1) > LOOSE) | (share.min(axis=1) < TIGHT)
        if len(moved := rows[uneven]):
            corners[moved] = _respace(corners[moved], arc[uneven], share[uneven], share.shape[1])
            G[moved], lengths[moved] = _measure(metric, corners[moved])
        if len(rows) == 0:
            break
        before = lengths[rows].sum(axis=1)
        step, saving, far = _step(metric, corners[rows], G[rows], lengths[rows], drag[rows])
        gain[rows] = saving / before
        won = _advance(metric, rows, step, corners, G, lengths) / saving
        factor = np.where(won > GOOD, EASING, np.where(won > POOR, 1, STIFFENING))
        drag[rows] = np.maximum(factor * drag[rows], LEAST_DAMPING)
        rows = rows[gain[rows] > np.where(far > STILL, ROUNDING, SETTLED)]
    return Taut(corners, np.nan_to_num(lengths.sum(axis=1), nan=np.inf, posinf=np.inf), gain)


def evened(metric: Metric, corners: Array, segments: int) -> Array:
    """The same curves, cut afresh into this many `segments`."""
    at_ends = np.log(size_of(_at(metric, corners[:, [0, -1]])))
    return _respace(corners, *_spacing(corners, *_measure(metric, corners), at_ends), segments)


def length(metric: Metric, corners: Array) -> Array:
    return np.nan_to_num(_measure(metric, corners)[1].sum(axis=1), nan=np.inf, posinf=np.inf)


def alike(metric: Metric, one: Array, other: Array) -> Mask:
    """Which `evened` strings stay close, both as the coordinates and as the metric see it."""
    gaps, spans = other - one, np.diff(one, axis=1)
    close = _norm(gaps).max(axis=1) <= MERGED * _norm(spans).sum(axis=1)
    between = _at(metric, (one + other)[close] / 2)
    G, lengths = _measure(metric, one[close])
    apart = (_lengths(between, gaps[close]) / size_of(between)).max(axis=1)
    close[close] = apart <= MERGED * (lengths / size_of(G)).sum(axis=1)
    return close


def _at(metric: Metric, points: Array) -> Array:
    dim = points.shape[-1]
    rows = metric(points.reshape(-1, dim)) if points.size else np.empty((0, dim, dim))
    return rows.reshape(*points.shape, dim)


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("nka,nka->nk", vectors, vectors))


def _lengths(G: Array, spans: Array) -> Array:
    return np.sqrt(np.einsum("nka,nka->nk", np.einsum("nkab,nkb->nka", G, spans), spans))


def _measure(metric: Metric, corners: Array) -> tuple[Array, Array]:
    """The metric in the middle of each segment, and the segment's length."""
    spans = np.diff(corners, axis=1)
    G = _at(metric, corners[:, :-1] + spans / 2)
    return G, _lengths(G, spans)


def _spacing(corners: Array, G: Array, lengths: Array, at_ends: Array) -> tuple[Array, Array]:
    """Each segment's arc, and its share of what the corners should be spread evenly in.

    Euclidean length alone would cut the hairpins that warped coordinates make, and the metric's
    alone would skip the cheap stretches. Changes in slowness count too, so that none hides.
    """
    size, plain = size_of(G), _norm(np.diff(corners, axis=1))
    arc = np.hypot(plain, np.where(np.isfinite(lengths / size), lengths / size, plain))
    arc = np.nan_to_num(arc / arc.mean(axis=1, keepdims=True), nan=1) + NUDGE
    rise = np.abs(np.diff(np.log(size), axis=1, prepend=at_ends[:, :1], append=at_ends[:, 1:]))
    rise = LEAST_RISE * arc + (rise[:, 1:] + rise[:, :-1]) / 2
    parts = np.array([plain, lengths / size, lengths, rise])
    share = np.nan_to_num(parts / parts.mean(axis=2, keepdims=True), nan=1).mean(axis=0)
    blur = partial(scipy.ndimage.gaussian_filter1d, sigma=BLUR * arc.shape[1], mode="nearest")
    share = arc * blur(share) / blur(arc)
    return arc, share / share.mean(axis=1, keepdims=True)


def _respace(corners: Array, arc: Array, share: Array, segments: int) -> Array:
    """Corners at even steps of the summed `share`, on a cubic through the old ones."""
    n, count, _ = corners.shape
    along, row = np.pad(share.cumsum(axis=1), ((0, 0), (1, 0))), np.arange(n)[:, None]
    wanted = np.linspace(0, count - 1, segments + 1)
    k = np.searchsorted((along + count * row).ravel(), wanted + count * row, "right") - 1
    k, h = np.clip(k - count * row, 0, count - 2), arc[..., None]
    t = ((wanted - along[row, k]) / share[row, k])[..., None]
    chord = np.diff(corners, axis=1) / h
    inner = (chord[:, 1:] * h[:, :-1] + chord[:, :-1] * h[:, 1:]) / (h[:, 1:] + h[:, :-1])
    ends = 2 * chord[:, :1] - inner[:, :1], 2 * chord[:, -1:] - inner[:, -1:]
    slope = np.concatenate([ends[0], inner, ends[1]], axis=1)
    h, chord = h[row, k], chord[row, k]
    bow = (1 - t) * (slope[row, k] - chord) - t * (slope[row, k + 1] - chord)
    fresh = corners[row, k] + h * t * (chord + (1 - t) * bow)
    fresh[:, [0, -1]] = corners[:, [0, -1]]
    return fresh


def _step(
    metric: Metric, corners: Array, G: Array, lengths: Array, drag: Array
) -> tuple[Array, Array, Array]:
    """The move of every corner, and what it should save of each string's length.

    Moves p and q of its ends change a segment by q - p + inv(G) C (p + q), where 2 C is the
    Christoffel symbol of the first kind, applied to the segment.
    """
    spans, dim = np.diff(corners, axis=1), corners.shape[2]
    middle, h = corners[:, :-1] + spans / 2, NUDGE * np.abs(spans).max(axis=(1, 2), keepdims=True)
    slopes = np.stack([(_at(metric, middle + h * axis) - G) / h[..., None] for axis in np.eye(dim)])
    across = np.einsum("cnkab,nkb->nkac", slopes, spans)
    C = (across - across.mT + np.einsum("bnkac,nkb->nkac", slopes, spans)) / 4
    usable = np.isfinite(C.sum(axis=(1, 2, 3)) + np.log(lengths * size_of(G)).sum(axis=1))
    C[~usable], G[~usable], lengths[~usable] = 0, np.eye(dim), 1

    # Weighting the squared lengths by their reciprocals makes this a step for their sum.
    weight = 1 / lengths[..., None, None]
    both, C, G = C.mT @ np.linalg.solve(G, C) * weight, C * weight, G * weight
    tension, force = np.einsum("nkab,nkb->nka", G, spans), np.einsum("nkac,nka->nkc", C, spans)
    gradient = (force + tension)[:, :-1] + (force - tension)[:, 1:]
    own = G * (1 + drag[:, None, None, None] / 2) + both
    diagonal = (own + C + C.mT)[:, :-1] + (own - C - C.mT)[:, 1:]
    move = -_solve_chains(diagonal, (both - G + C - C.mT)[:, 1:-1], gradient)
    move[~usable] = 0

    far = _norm(move).max(axis=1) / (_norm(spans).sum(axis=1) + TINY)
    fraction = 1 / np.maximum(far / REACH, 1)
    saving = -np.einsum("nka,nka->n", move, gradient) * fraction * (1 - fraction / 2)
    return np.pad(move * fraction[:, None, None], ((0, 0), (1, 1), (0, 0))), saving, far


def _solve_chains(diagonal: Array, below: Array, right: Array) -> Array:
    """Solve symmetric block tridiagonal systems, all as one banded matrix; 0 where singular."""
    n, count, dim = right.shape
    bands = np.zeros((2 * dim, n, count, dim))
    for a, b in np.ndindex(dim, dim):
        bands[dim + a - b, :, :-1, b] = below[..., a, b]
        if a >= b:
            bands[a - b, :, :, b] = diagonal[..., a, b]
    broken = ~np.isfinite(bands.sum(axis=(0, 2, 3)) + right.sum(axis=(1, 2)))
    while True:
        bands[:, broken], bands[0, broken], right[broken] = 0, 1, 0
        _, solution, failed_row = scipy.linalg.lapack.dpbsv(
            bands.reshape(2 * dim, -1), right.ravel(), lower=True
        )
        if failed_row == 0:
            return solution.reshape(right.shape)
        broken[(failed_row - 1) // (count * dim)] = True


def _advance(
    metric: Metric, rows: Indices, step: Array, corners: Array, G: Array, lengths: Array
) -> Array:
    """Move the strings `rows` by as much of `step` as shortens them; what all of it would save."""
    savings = []
    for _ in range(TRIALS):
        trial = corners[rows] + step
        new_G, new_lengths = _measure(metric, trial)
        savings.append(lengths[rows].sum(axis=1) - new_lengths.sum(axis=1))
        shorter = savings[-1] > 0
        for old, new in ((corners, trial), (G, new_G), (lengths, new_lengths)):
            old[rows[shorter]] = new[shorter]
        rows, step = rows[~shorter], BACKTRACK * step[~shorter]
    return savings[0]
