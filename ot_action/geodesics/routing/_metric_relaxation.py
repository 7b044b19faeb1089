"""Relaxing routes under a metric G, in a way that does not depend on the coordinates.

A segment s of a polyline, with middle m, has the length sqrt(s' G(m) s). To second order that is
the length of the geodesic between its ends. The length of the chord is not: where one direction is
far cheaper than the others, a chord may be many times longer.

The step is Gauss and Newton's. Moves p and q of its ends change a segment by
q - p + inv(G) C (p + q), as one who rides on it would see it. Here 2 C is the Christoffel symbol of
the first kind, applied to the segment. The step minimises the squared lengths, each divided by the
present length, which makes it a step for their sum.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import TINY, Array, Mask, norm, put, take
from ot_action._core.compilation import StaticDim, compiled, static_dim, subroutine
from ot_action._core.user_functions import difference_steps
from ot_action.lagrangians.metric import Field, length_under, size_of

LEAST_CHANGE = 0.1  # of the metric over a segment, that is worth more corners
BLUR = 0.04  # of a polyline, over which its spacing may change: a curve through it must be smooth
MOST_BULGE = 4  # times the nearest segments; very uneven arcs would fling a cubic much further
LEAST_ARC = 1e-6  # of the mean, so that corners which coincide can be divided by


class Polylines(NamedTuple):
    """With one number of segments. A polyline's *extent* is its Euclidean length."""

    corners: Array  # (n, k + 1, d), the ends included
    G: Array  # (n, k, d, d), the metric in the middle of each segment
    lengths: Array  # (n, k)
    at_ends: Array  # (n, 2, d, d), the metric there

    @property
    def length(self) -> Array:
        return self.lengths.sum(axis=1)

    def evened(self, segments: int) -> Array:
        """The corners of the same curves, cut afresh into this many `segments`."""
        return _respace(self.corners, *_spacing(*self), segments)


@dataclass(frozen=True)
class Relaxation:
    metric: Field

    steps = 60  # a polyline that still moves after these is left with a large gain
    settled, rounding = 1e-4, 1e-10  # relative savings: too small to rank by, and to see
    still = 3e-3  # of its extent; it must stop moving too, since cheap directions save little
    least_damping = 1e-3  # some is needed to keep cheap stretches from sliding far
    max_damping = 1e4  # a polyline that needs more is stuck
    easing, setback, stiffening = 1 / 3, 1.5, 6  # on it: the least, the least on failing, the most
    good, poor = 0.7, 0.2  # shares of its promised saving: a step needs less damping, and more
    trials, backtrack = 3, 0.35  # of one step; then more damping is the better cure
    reach = 0.15  # of its extent, that a corner may move at once: further, it could leap a barrier
    tight, loose = 0.4, 1.6  # a segment's share over the mean, beyond which corners are respaced
    tangled = 2  # times its first length; steps that leap features, then respacing, can raise it
    merged = 0.04  # of their extent, between two polylines that will end on one path
    nudge = 1e-2  # of a segment, as a scale for differences, which are one-sided and must be short

    def measure(self, corners: Array, at_ends: Array | None = None) -> Polylines:
        spans = np.diff(corners, axis=1)
        G = self._at(corners[:, :-1] + spans / 2)
        at_ends = self._at(corners[:, [0, -1]]) if at_ends is None else at_ends
        return Polylines(np.ascontiguousarray(corners), G, length_under(G, spans), at_ends)

    def recut(self, lines: Polylines, segments: int) -> Polylines:
        return self.measure(lines.evened(segments), lines.at_ends)

    def relax(self, lines: Polylines, damping: float) -> Array:
        """Shorten `lines` in place; the share of its length that each one's last step promised."""
        rows, limit = np.flatnonzero(np.isfinite(lines.length)), self.tangled * lines.length
        gain, drag = np.ones(len(lines.G)), np.full(lines.lengths.shape, damping)
        for _ in range(self.steps):
            old = self._even_out(take(lines, rows))
            if (tangled := old.length > limit[rows]).any():
                rows, old = rows[~tangled], take(old, ~tangled)
            if len(rows) == 0:
                break
            new, saving, far, factor = self._advance(old, drag[rows])
            put(lines, rows, new)
            gain[rows] = saving / old.length
            drag[rows] = np.maximum(factor * drag[rows], self.least_damping)
            moving = gain[rows] > np.where(far > self.still, self.rounding, self.settled)
            rows = rows[moving & (drag[rows].min(axis=1) < self.max_damping)]
        return gain

    def check(self, lines: Polylines) -> tuple[Array, Array]:
        """The length of the curve through the corners, and the polyline's relative misfit to it.

        A polyline may owe its length to what lies between its corners, so each segment is halved.
        """
        arc, lengths = _spacing(*lines)[0], lines.lengths
        finer = _respace(lines.corners, arc, np.ones_like(arc), 2 * arc.shape[1])
        _, G, halves, at_ends = self.measure(finer, lines.at_ends)
        level, ends = np.log(size_of(G)), np.log(size_of(at_ends))
        joints = np.hstack([ends[:, :1], (level[:, 1:] + level[:, :-1]) / 2, ends[:, 1:]])
        rises = joints[:, 1:] - level, joints[:, :-1] - level
        halves *= scipy.special.exprel(rises).mean(axis=0)
        halved = halves[:, ::2] + halves[:, 1::2]
        grazes = np.isnan(halved)  # the edge of the domain, which may yet be the best way
        length = np.fmin(np.where(grazes, lengths, halved).sum(axis=1), np.inf)
        misfit = np.where(grazes, lengths, np.abs(halved - lengths)).sum(axis=1) / (length + TINY)
        underflows = ((lengths == 0) & (norm(np.diff(lines.corners, axis=1)) > 0)).any(axis=1)
        return length, np.where(underflows | np.isnan(misfit), 1, misfit)

    def alike(self, one: Array, other: Array) -> Mask:
        """Which `evened` corners stay close, both as the coordinates and as the metric see it."""
        gaps, spans = other - one, np.diff(one, axis=1)
        close = norm(gaps).max(axis=1) <= self.merged * norm(spans).sum(axis=1)
        between, own = self._at((one + other)[close] / 2), self.measure(one[close])
        apart = (length_under(between, gaps[close]) / size_of(between)).max(axis=1)
        close[close] = apart <= self.merged * (own.lengths / size_of(own.G)).sum(axis=1)
        return close

    def _even_out(self, lines: Polylines) -> Polylines:
        """Respace in place those that need it, unless that takes them out of the domain."""
        arc, share = _spacing(*lines)
        rows = np.flatnonzero((share.max(axis=1) > self.loose) | (share.min(axis=1) < self.tight))
        corners = _respace(lines.corners[rows], arc[rows], share[rows], arc.shape[1])
        fresh = self.measure(corners, lines.at_ends[rows])
        defined = np.isfinite(fresh.length)
        put(lines, rows[defined], take(fresh, defined))
        return lines

    def _advance(self, old: Polylines, damping: Array) -> tuple[Polylines, Array, Array, Array]:
        """One step: the polylines after it, its promised saving and size, a factor on `damping`."""
        spans, before = np.diff(old.corners, axis=1), old.length
        move, saving, model = self._step(old, spans, damping)
        far = norm(move).max(axis=1) / (norm(spans).sum(axis=1) + TINY)
        t = 1 / np.maximum(far / self.reach, 1)[:, None]
        move, saving = t[..., None] * move, saving * (t * (2 - t))[:, 0]
        new = self.measure(old.corners + move, old.at_ends)

        # A narrow valley needs damping that would stall the rest, so each segment gets its own.
        excess = new.lengths**2 - old.lengths**2 - t * model[0] - t**2 * model[1]
        needed = np.nan_to_num(excess / (t**2 * model[2] * damping), nan=self.stiffening)
        won = ((before - new.length) / saving)[:, None]
        most = np.where(won > self.good, self.easing, np.where(won > self.poor, 1, self.stiffening))
        factor = np.clip(needed, np.where(won > 0, self.easing, self.setback), most)

        rows = np.flatnonzero(~(won[:, 0] > 0))
        for trial in range(1, self.trials):
            corners = old.corners[rows] + self.backtrack**trial * move[rows]
            again = self.measure(corners, old.at_ends[rows])
            put(new, rows, again)
            rows = rows[~(again.length < before[rows])]
        put(new, rows, take(old, rows))
        return new, saving, far, factor

    def _step(self, lines: Polylines, spans: Array, damping: Array) -> tuple[Array, Array, Array]:
        """The move of every corner, what it should save of each length, and its `model`.

        A share t of the move should add ``t * model[0] + t**2 * model[1]`` to each segment's
        squared length. ``model[2]`` is what its `damping` multiplies. If undefined, nothing moves.
        """
        (n, count, dim), middle = spans.shape, lines.corners[:, :-1] + spans / 2
        h = difference_steps(middle, self.nudge * np.abs(spans).max(axis=(1, 2), keepdims=True))
        nudged = np.array([self._at(middle + h * axis) for axis in np.eye(dim)])
        move, saving, model = np.empty((n, count + 1, dim)), np.empty(n), np.zeros((3, n, count))
        parts = spans, lines.G, nudged, h, lines.lengths, damping
        _solve(static_dim(dim), *parts, move.reshape(n, -1), saving, model)
        move[~np.isfinite(saving)] = 0
        return move, np.where(np.isfinite(saving), saving, 0), model

    def _at(self, points: Array) -> Array:
        dim = points.shape[-1]
        rows = self.metric(points.reshape(-1, dim)) if points.size else np.empty((0, dim, dim))
        return np.ascontiguousarray(rows).reshape(*points.shape, dim)


@compiled
def _solve(
    static: StaticDim,
    spans: Array,
    G: Array,
    nudged: Array,
    h: Array,
    lengths: Array,
    damping: Array,
    move: Array,
    saving: Array,
    model: Array,
) -> None:
    """Write the last three, with each `move` flat. ``nudged[c]`` is G at `h` along c."""
    dim = len(static) or spans.shape[2]
    band, root = np.empty((move.shape[1], 2 * dim)), np.empty((dim, dim))
    pushed, all_rows = np.empty((dim, dim)), np.empty((spans.shape[1], dim, 2 * dim + 1))
    for i in range(len(spans)):
        band[:], move[i] = 0.0, 0.0
        for k in range(spans.shape[1]):
            # With G = R R', each of the `rows` is one of R' times the segment: in p, in q, and now.
            rows = all_rows[k]
            for a in range(dim):
                for c in range(dim):
                    total = 0.0
                    for b in range(dim):
                        in_a = (nudged[a, i, k, c, b] - G[i, k, c, b]) / h[i, k, a]
                        in_b = (nudged[b, i, k, a, c] - G[i, k, a, c]) / h[i, k, b]
                        in_c = (nudged[c, i, k, a, b] - G[i, k, a, b]) / h[i, k, c]
                        total += (in_b + in_c - in_a) * spans[i, k, b] / 4
                    pushed[a, c], root[a, c] = total, 0.0
                for c in range(a + 1):
                    total = G[i, k, a, c]
                    for b in range(c):
                        total -= root[a, b] * root[c, b]
                    root[a, c] = total / root[c, c] if c < a else np.sqrt(total)
            for a in range(dim):
                rows[a, -1] = 0.0
                for c in range(dim):
                    for b in range(a):
                        pushed[a, c] -= root[a, b] * pushed[b, c]
                    pushed[a, c] /= root[a, a]
                    rows[a, c] = pushed[a, c] - root[c, a]
                    rows[a, dim + c] = pushed[a, c] + root[c, a]
                    rows[a, -1] += root[c, a] * spans[i, k, c]
            weight = 1 / lengths[i, k]
            for r in range(2 * dim):
                for a in range(dim):
                    move[i, k * dim + r] -= weight * rows[a, r] * rows[a, -1]
                for c in range(r + 1):
                    total = damping[i, k] / 2 * G[i, k, r % dim, c % dim] * (r // dim == c // dim)
                    for a in range(dim):
                        total += rows[a, r] * rows[a, c]
                    band[k * dim + r, c - r + 2 * dim - 1] += weight * total
        move[i, :dim], move[i, -dim:] = 0.0, 0.0
        saving[i] = _solve_band(band[dim:-dim], move[i, dim:-dim]) / 2
        for k in range(spans.shape[1]):
            for a in range(dim):
                change = 0.0
                for r in range(2 * dim):
                    moved, same_end = move[i, k * dim + r], (k + r // dim) * dim
                    change += all_rows[k, a, r] * moved
                    model[2, i, k] += move[i, same_end + a] * G[i, k, a, r % dim] * moved / 2
                model[0, i, k] += 2 * change * all_rows[k, a, -1]
                model[1, i, k] += change**2


@subroutine
def _solve_band(band: Array, vector: Array) -> float:
    """By Cholesky, in place; `vector` . solution, which is NaN if the matrix is not definite."""
    last, energy = band.shape[1] - 1, 0.0
    for i in range(len(band)):
        reach = max(i - last, 0)
        for j in range(reach, i + 1):
            total = band[i, j - i + last]
            for k in range(reach, j):
                total -= band[i, k - i + last] * band[j, k - j + last]
            band[i, j - i + last] = total * band[j, last] if j < i else 1 / np.sqrt(total)
        for j in range(reach, i):
            vector[i] -= band[i, j - i + last] * vector[j]
        vector[i] *= band[i, last]
        energy += vector[i] ** 2
    for i in range(len(band) - 1, -1, -1):
        vector[i] *= band[i, last]
        for j in range(max(i - last, 0), i):
            vector[j] -= band[i, j - i + last] * vector[i]
    return energy


def _spacing(corners: Array, G: Array, lengths: Array, at_ends: Array) -> tuple[Array, Array]:
    """Each segment's arc, a smooth parameter, and its share of the corners. Both average 1.

    Euclidean length alone would cut the hairpins that warped coordinates make, and the metric's
    alone would skip the cheap stretches. So four measures count equally: those two, the length
    under the metric's shape, and how much the metric changes.
    """
    plain, shaped = norm(np.diff(corners, axis=1)), lengths / size_of(G)
    both = np.sqrt(plain**2 + np.where(shaped < np.inf, shaped, plain) ** 2)
    arc = _averaging_one(both) + LEAST_ARC
    entries = np.concatenate([at_ends[:, :1], G, at_ends[:, 1:]], axis=1)
    trace = np.einsum("nkaa->nk", entries)
    turn = np.diff(entries.reshape(*trace.shape, G.shape[2] ** 2) / trace[..., None], axis=1)
    steps = np.abs(np.diff(np.log(trace))) / 2 + norm(turn)
    change = (steps[:, 1:] + steps[:, :-1]) / 2 + LEAST_CHANGE * arc
    total = _averaging_one(np.array([lengths, shaped, plain, change])).sum(axis=0)
    # It is the corners per unit of arc that must vary smoothly.
    blur = _blur(arc.shape[1])
    return arc, _averaging_one(arc * (total @ blur) / (arc @ blur))


def _averaging_one(measures: Array) -> Array:
    """One that is undefined anywhere, or nothing at all, becomes even."""
    mean = measures.mean(axis=-1, keepdims=True)
    return np.where((mean > 0) & (mean < np.inf), measures / mean, 1.0)


@cache
def _blur(count: int) -> Array:
    """A matrix of four exponential averages, to and fro, which come close to a Gaussian one."""
    rate, lag = 2 / (1 + np.hypot(1, BLUR * count)), np.arange(count) - np.arange(count)[:, None]
    forth = np.triu((1 - rate) ** np.abs(lag))
    forth[1:] *= rate
    return np.linalg.matrix_power(forth @ forth[::-1, ::-1], 2)


def _respace(corners: Array, arc: Array, share: Array, segments: int) -> Array:
    """Corners at even steps of the summed `share`, on a cubic in `arc` through the old ones."""
    fresh = np.empty((len(corners), segments + 1, corners.shape[2]))
    _interpolate(corners, arc, share, fresh)
    fresh[:, [0, -1]] = corners[:, [0, -1]]
    return fresh


@compiled
def _interpolate(corners: Array, arc: Array, share: Array, fresh: Array) -> None:
    """Write `fresh`. On each segment, the cubic blends the parabolas through its neighbours."""
    count = arc.shape[1]
    for i in range(len(corners)):
        k, reached = 0, 0.0
        for n in range(fresh.shape[1]):
            wanted = count * n / (fresh.shape[1] - 1)
            while k < count - 1 and reached + share[i, k] < wanted:
                k, reached = k + 1, reached + share[i, k]
            t = (wanted - reached) / share[i, k]
            left, right = max(k, 1), min(k + 1, count - 1)
            for a in range(corners.shape[2]):
                early, late = _bend(corners, arc, i, left, a), _bend(corners, arc, i, right, a)
                bulge = arc[i, k] ** 2 * ((1 - t) * early + t * late)
                most = 0.0
                for near in range(left - 1, right + 1):
                    most += MOST_BULGE * abs(corners[i, near + 1, a] - corners[i, near, a])
                chord = (1 - t) * corners[i, k, a] + t * corners[i, k + 1, a]
                fresh[i, n, a] = chord - t * (1 - t) * min(max(bulge, -most), most)


@subroutine
def _bend(corners: Array, arc: Array, i: int, k: int, a: int) -> float:
    """The second divided difference at an inner corner."""
    behind = (corners[i, k, a] - corners[i, k - 1, a]) / arc[i, k - 1]
    ahead = (corners[i, k + 1, a] - corners[i, k, a]) / arc[i, k]
    return (ahead - behind) / (arc[i, k - 1] + arc[i, k])
