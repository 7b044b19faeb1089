"""Pulling routes taut under a metric, in a way that does not depend on the coordinates.

A string is a polyline whose segment s, with middle m, has the length sqrt(s' G(m) s). To second
order that is the length of the geodesic between its ends. The length of the chord is not: where
one direction is far cheaper than the others, a chord may be many times longer.

Each step is that of Gauss and Newton for the covariant derivative of the string's velocity.
"""

from functools import partial

import numpy as np
import scipy

from ot_action._arrays import TINY, Array, Indices, Mask
from ot_action._user_function import difference_steps
from ot_action.lagrangians.metric import Field, size_of

# A string's extent is its Euclidean length.
STEPS = 60  # a string that still moves after these is left with a large gain
SETTLED, ROUNDING = 1e-4, 1e-10  # relative savings: too small to rank by, and to see
STILL = 3e-3  # of its extent; a string must stop moving too, since cheap directions save little
LEAST_DAMPING = 1e-3  # some is needed to keep cheap stretches from sliding far
GOOD, POOR, EASING, STIFFENING = 0.7, 0.2, 1 / 3, 4  # shares of the expected saving; their effect
TRIALS, BACKTRACK = 3, 0.35  # of one step; then more damping is the better cure
REACH = 0.15  # of its extent, that a corner may move at once: further, it could leap a barrier
TIGHT, LOOSE = 0.4, 1.6  # a segment's share over the mean, beyond which the corners are respaced
LEAST_RISE = 0.1  # of the log size over a segment, that is worth more corners
BLUR = 0.04  # of a string, over which its spacing may change: a curve through it must be smooth
LEAST_ARC = 1e-6  # of the mean, so that corners which coincide can be divided by
NUDGE = 1e-2  # of a segment, as a scale for differences, which are one-sided and so must be short
CHEATING = 0.05  # misfit beyond which a string may be shortening itself by leaping features
MERGED = 0.04  # of their extent, between two strings that will end on one path


def pull(metric: Field, corners: Array, damping: float, *, wary: bool) -> Array:
    """Shorten strings, moving their `corners` (n, k + 1, d); what one more step would save.

    If `wary`, a step must pass `check` too.
    """
    (G, lengths), at_ends = _measure(metric, corners), _at_ends(metric, corners)
    gain, drag = np.ones(len(corners)), np.full(len(corners), damping)
    rows, checked = np.arange(len(corners)), check(metric, corners)[0] if wary else gain
    for _ in range(STEPS):
        rows = rows[np.isfinite(lengths[rows].sum(axis=1))]
        if len(rows) == 0:
            break
        arc, share = _spacing(corners[rows], G[rows], lengths[rows], at_ends[rows])
        uneven = (share.max(axis=1) > LOOSE) | (share.min(axis=1) < TIGHT)
        if len(some := rows[uneven]):
            fresh = _respace(corners[some], arc[uneven], share[uneven], share.shape[1])
            _adopt(metric, some, fresh, np.inf, corners, G, lengths)
        before = lengths[rows].sum(axis=1)
        step, saving, far = _step(metric, corners[rows], G[rows], lengths[rows], drag[rows])
        gain[rows] = saving / before
        old = (corners[rows], G[rows], lengths[rows]) if wary else None
        won = _advance(metric, rows, step, corners, G, lengths) / saving
        if old is not None:
            length, misfit = check(metric, corners[rows])
            cheats = (misfit > CHEATING) & (length > checked[rows])
            corners[rows[cheats]], G[rows[cheats]], lengths[rows[cheats]] = (o[cheats] for o in old)
            checked[rows[~cheats]], won[cheats] = length[~cheats], 0
        factor = np.where(won > GOOD, EASING, np.where(won > POOR, 1, STIFFENING))
        drag[rows] = np.maximum(factor * drag[rows], LEAST_DAMPING)
        rows = rows[gain[rows] > np.where(far > STILL, ROUNDING, SETTLED)]
    return gain


def evened(metric: Field, corners: Array, segments: int) -> Array:
    """The same curves, cut afresh into this many `segments`."""
    spacing = _spacing(corners, *_measure(metric, corners), _at_ends(metric, corners))
    return _respace(corners, *spacing, segments)


def check(metric: Field, corners: Array) -> tuple[Array, Array]:
    """The length of the curve through the corners, and the string's relative misfit to it.

    A string may owe its length to what lies between its corners, so each segment is halved.
    """
    (G, lengths), at_ends = _measure(metric, corners), _at_ends(metric, corners)
    arc = _spacing(corners, G, lengths, at_ends)[0]
    G, halves = _measure(metric, _respace(corners, arc, np.ones_like(arc), 2 * arc.shape[1]))
    level = np.log(size_of(G))
    ends = np.log(size_of(at_ends))
    joints = np.hstack([ends[:, :1], (level[:, 1:] + level[:, :-1]) / 2, ends[:, 1:]])
    halves *= sum(scipy.special.exprel(end - level) for end in (joints[:, 1:], joints[:, :-1])) / 2
    halved = halves[:, ::2] + halves[:, 1::2]
    grazes = np.isnan(halved)  # the edge of the domain, which may yet be the best way
    length = np.nan_to_num(np.where(grazes, lengths, halved).sum(axis=1), nan=np.inf, posinf=np.inf)
    misfit = np.where(grazes, lengths, np.abs(halved - lengths)).sum(axis=1) / (length + TINY)
    return length, np.nan_to_num(misfit, nan=1)


def alike(metric: Field, one: Array, other: Array) -> Mask:
    """Which `evened` strings stay close, both as the coordinates and as the metric see it."""
    gaps, spans = other - one, np.diff(one, axis=1)
    close = _norm(gaps).max(axis=1) <= MERGED * _norm(spans).sum(axis=1)
    between = _at(metric, (one + other)[close] / 2)
    G, lengths = _measure(metric, one[close])
    apart = (_lengths(between, gaps[close]) / size_of(between)).max(axis=1)
    close[close] = apart <= MERGED * (lengths / size_of(G)).sum(axis=1)
    return close


def _at(metric: Field, points: Array) -> Array:
    dim = points.shape[-1]
    rows = metric(points.reshape(-1, dim)) if points.size else np.empty((0, dim, dim))
    return rows.reshape(*points.shape, dim)


def _at_ends(metric: Field, corners: Array) -> Array:
    return _at(metric, corners[:, [0, -1]])


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("nka,nka->nk", vectors, vectors))


def _lengths(G: Array, spans: Array) -> Array:
    return np.sqrt(np.einsum("nka,nka->nk", np.einsum("nkab,nkb->nka", G, spans), spans))


def _measure(metric: Field, corners: Array) -> tuple[Array, Array]:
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
    arc = np.nan_to_num(arc / arc.mean(axis=1, keepdims=True), nan=1) + LEAST_ARC
    G = np.concatenate([at_ends[:, :1], G, at_ends[:, 1:]], axis=1).reshape(
        len(G), -1, G.shape[2] ** 2
    )
    scale = G[..., :: at_ends.shape[2] + 1].sum(axis=2)
    rise = np.abs(np.diff(np.log(scale), axis=1)) / 2 + _norm(np.diff(G / scale[..., None], axis=1))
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
    metric: Field, corners: Array, G: Array, lengths: Array, drag: Array
) -> tuple[Array, Array, Array]:
    """The move of every corner, and what it should save of each string's length.

    Moves p and q of its ends change a segment by q - p + inv(G) C (p + q), where 2 C is the
    Christoffel symbol of the first kind, applied to the segment.
    """
    spans, dim = np.diff(corners, axis=1), corners.shape[2]
    middle = (corners[:, :-1] + spans / 2).reshape(-1, dim)
    scale = NUDGE * np.abs(spans).max(axis=(1, 2)).repeat(spans.shape[1])[:, None]
    h = difference_steps(middle, scale)
    slopes = (
        np.stack([metric(middle + h * axis) for axis in np.eye(dim)]).reshape(dim, *G.shape) - G
    )
    slopes /= h.T.reshape(dim, *lengths.shape, 1, 1)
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
    metric: Field, rows: Indices, step: Array, corners: Array, G: Array, lengths: Array
) -> Array:
    """Move the strings `rows` by as much of `step` as shortens them; what all of it would save."""
    savings = []
    for _ in range(TRIALS):
        before = lengths[rows].sum(axis=1)
        savings.append(
            before - _adopt(metric, rows, corners[rows] + step, before, corners, G, lengths)
        )
        rows, step = rows[~(savings[-1] > 0)], BACKTRACK * step[~(savings[-1] > 0)]
    return savings[0]


def _adopt(
    metric: Field,
    rows: Indices,
    trial: Array,
    limit: Array | float,
    corners: Array,
    G: Array,
    lengths: Array,
) -> Array:
    """Write each `trial` that is under `limit` over its string in `rows`; the trials' lengths."""
    new_G, new_lengths = _measure(metric, trial)
    total = new_lengths.sum(axis=1)
    shorter = total < limit
    for old, new in ((corners, trial), (G, new_G), (lengths, new_lengths)):
        old[rows[shorter]] = new[shorter]
    return total
