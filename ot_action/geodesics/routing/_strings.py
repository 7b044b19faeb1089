"""Pulling routes taut under a metric, in a way that does not depend on the coordinates.

A string is a polyline whose segment s, with middle m, has the length sqrt(s' G(m) s). To second
order that is the length of the geodesic between its ends. The length of the chord is not: where
one direction is far cheaper than the others, a chord may be many times longer.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import TINY, Array, Indices, Mask
from ot_action._compiled import StaticDim, compiled, static_dim
from ot_action.geodesics.routing._spacing import respace, spacing
from ot_action.geodesics.routing._string_steps import steps
from ot_action.lagrangians.metric import Field, size_of

# A string's extent is its Euclidean length.
STEPS = 60  # a string that still moves after these is left with a large gain
SETTLED, ROUNDING = 1e-4, 1e-10  # relative savings: too small to rank by, and to see
STILL = 3e-3  # of its extent; a string must stop moving too, since cheap directions save little
LEAST_DAMPING = 1e-3  # some is needed to keep cheap stretches from sliding far
MAX_DAMPING = 1e4  # a string that needs more is stuck
EASING, SETBACK, STIFFENING = 1 / 3, 1.5, 6  # on it: the least, the least on failing, the most
GOOD, POOR = 0.7, 0.2  # shares of its promised saving, at which a step needs less damping, and more
TRIALS, BACKTRACK = 3, 0.35  # of one step; then more damping is the better cure
REACH = 0.15  # of its extent, that a corner may move at once: further, it could leap a barrier
TIGHT, LOOSE = 0.4, 1.6  # a segment's share over the mean, beyond which the corners are respaced
TANGLED = 2  # times its first length; steps that leap features, then respacing, can ratchet it up
MERGED = 0.04  # of their extent, between two strings that will end on one path


class Measured(NamedTuple):
    """Strings with one number of segments."""

    corners: Array  # (n, k + 1, d), the ends included
    G: Array  # (n, k, d, d), the metric in the middle of each segment
    lengths: Array  # (n, k)
    at_ends: Array  # (n, 2, d, d), the metric there

    @property
    def length(self) -> Array:
        return self.lengths.sum(axis=1)

    def take(self, rows: Indices | Mask) -> "Measured":
        return Measured._make(field[rows] for field in self)

    def put(self, rows: Indices, other: "Measured") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs


def measure(metric: Field, corners: Array, at_ends: Array | None = None) -> Measured:
    spans = np.diff(corners, axis=1)
    G = _at(metric, corners[:, :-1] + spans / 2)
    at_ends = _at(metric, corners[:, [0, -1]]) if at_ends is None else at_ends
    return Measured(np.ascontiguousarray(corners), G, _lengths(G, spans), at_ends)


def evened(strings: Measured, segments: int) -> Array:
    """The corners of the same curves, cut afresh into this many `segments`."""
    return respace(strings.corners, *spacing(*strings), segments)


def pull(metric: Field, strings: Measured, damping: float) -> Array:
    """Shorten `strings` in place; the share of its length that each one's last step promised."""
    rows = np.flatnonzero(np.isfinite(strings.length))
    gain, drag = np.ones(len(strings.G)), np.full(strings.lengths.shape, damping)
    limit = TANGLED * strings.length
    for _ in range(STEPS):
        old = strings.take(rows)
        _even_out(metric, old)
        if (tangled := old.length > limit[rows]).any():
            rows, old = rows[~tangled], old.take(~tangled)
        if len(rows) == 0:
            break
        new, saving, far, factor = _advance(metric, old, drag[rows])
        strings.put(rows, new)
        gain[rows], drag[rows] = saving / old.length, np.maximum(factor * drag[rows], LEAST_DAMPING)
        moving = gain[rows] > np.where(far > STILL, ROUNDING, SETTLED)
        rows = rows[moving & (drag[rows].min(axis=1) < MAX_DAMPING)]
    return gain


def check(metric: Field, strings: Measured) -> tuple[Array, Array]:
    """The length of the curve through the corners, and the string's relative misfit to it.

    A string may owe its length to what lies between its corners, so each segment is halved.
    """
    arc, lengths = spacing(*strings)[0], strings.lengths
    finer = respace(strings.corners, arc, np.ones_like(arc), 2 * arc.shape[1])
    _, G, halves, at_ends = measure(metric, finer, strings.at_ends)
    level, ends = np.log(size_of(G)), np.log(size_of(at_ends))
    joints = np.hstack([ends[:, :1], (level[:, 1:] + level[:, :-1]) / 2, ends[:, 1:]])
    halves *= sum(scipy.special.exprel(end - level) for end in (joints[:, 1:], joints[:, :-1])) / 2
    halved = halves[:, ::2] + halves[:, 1::2]
    grazes = np.isnan(halved)  # the edge of the domain, which may yet be the best way
    length = np.nan_to_num(np.where(grazes, lengths, halved).sum(axis=1), nan=np.inf, posinf=np.inf)
    misfit = np.where(grazes, lengths, np.abs(halved - lengths)).sum(axis=1) / (length + TINY)
    underflows = ((lengths == 0) & (_norm(np.diff(strings.corners, axis=1)) > 0)).any(axis=1)
    return length, np.where(underflows | np.isnan(misfit), 1, misfit)


def alike(metric: Field, one: Array, other: Array) -> Mask:
    """Which `evened` corners stay close, both as the coordinates and as the metric see it."""
    gaps, spans = other - one, np.diff(one, axis=1)
    close = _norm(gaps).max(axis=1) <= MERGED * _norm(spans).sum(axis=1)
    between, own = _at(metric, (one + other)[close] / 2), measure(metric, one[close])
    apart = (_lengths(between, gaps[close]) / size_of(between)).max(axis=1)
    close[close] = apart <= MERGED * (own.lengths / size_of(own.G)).sum(axis=1)
    return close


def _even_out(metric: Field, strings: Measured) -> None:
    """Respace in place those that need it, unless that takes them out of the domain."""
    arc, share = spacing(*strings)
    rows = np.flatnonzero((share.max(axis=1) > LOOSE) | (share.min(axis=1) < TIGHT))
    corners = respace(strings.corners[rows], arc[rows], share[rows], arc.shape[1])
    fresh = measure(metric, corners, strings.at_ends[rows])
    defined = np.isfinite(fresh.length)
    strings.put(rows[defined], fresh.take(defined))


def _advance(metric: Field, old: Measured, damping: Array) -> tuple[Measured, Array, Array, Array]:
    """One step: the strings after it, its promised saving, its size, and a factor on `damping`."""
    spans, before = np.diff(old.corners, axis=1), old.length
    middle = old.corners[:, :-1] + spans / 2
    move, saving, model = steps(metric, spans, middle, old.G, old.lengths, damping)
    far = _norm(move).max(axis=1) / (_norm(spans).sum(axis=1) + TINY)
    t = 1 / np.maximum(far / REACH, 1)[:, None]
    move, saving = t[..., None] * move, saving * (t * (2 - t))[:, 0]
    new = measure(metric, old.corners + move, old.at_ends)

    # A narrow valley needs damping that would stall the rest, so each segment gets its own.
    excess = new.lengths**2 - old.lengths**2 - t * model[0] - t**2 * model[1]
    needed = np.nan_to_num(excess / (t**2 * model[2] * damping), nan=STIFFENING)
    won = ((before - new.length) / saving)[:, None]
    most = np.where(won > GOOD, EASING, np.where(won > POOR, 1, STIFFENING))
    factor = np.clip(needed, np.where(won > 0, EASING, SETBACK), most)

    rows = np.flatnonzero(~(won[:, 0] > 0))
    for trial in range(1, TRIALS):
        corners = old.corners[rows] + BACKTRACK**trial * move[rows]
        new.put(rows, again := measure(metric, corners, old.at_ends[rows]))
        rows = rows[~(again.length < before[rows])]
    new.put(rows, old.take(rows))
    return new, saving, far, factor


def _at(metric: Field, points: Array) -> Array:
    dim = points.shape[-1]
    rows = metric(points.reshape(-1, dim)) if points.size else np.empty((0, dim, dim))
    return np.ascontiguousarray(rows).reshape(*points.shape, dim)


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("nka,nka->nk", vectors, vectors))


def _lengths(G: Array, spans: Array) -> Array:
    squares = np.zeros(spans.shape[:2])
    _add_squares(static_dim(spans.shape[2]), G, np.ascontiguousarray(spans), squares)
    return np.sqrt(squares)


@compiled
def _add_squares(static: StaticDim, G: Array, spans: Array, squares: Array) -> None:
    dim = len(static) or spans.shape[2]
    for i in range(len(G)):
        for k in range(G.shape[1]):
            for a in range(dim):
                for b in range(dim):
                    squares[i, k] += spans[i, k, a] * G[i, k, a, b] * spans[i, k, b]
