"""One route to tolerance: a `Refiner` returns a path, its error, and why it stopped.

It makes a smooth start from a polyline, and `_adaptation` then alternates Newton's method
(`_newton`) with finer meshes. A quadratic Lagrangian minimises a length (`_lengths`). Each step
solves one of three linear systems: `_banded` in general, and under a density `_planar` in the
plane and `_krylov` in many dimensions.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy

from ot_action._core.arrays import Array, Indices, Mask, least_beside, norm, offsets
from ot_action.basis import gauss_legendre, lobatto
from ot_action.geodesics._paths import CHECK_DEGREE, SOLVE_DEGREE, Paths, join, polylines
from ot_action.geodesics.refining._adaptation import Adaptation, Refined, Status
from ot_action.geodesics.refining._banded import CrossSystem, FreeSystem, PacedSystem
from ot_action.geodesics.refining._krylov import KrylovSystem
from ot_action.geodesics.refining._lengths import DirectionalLength, Length
from ot_action.geodesics.refining._newton import SLIGHT_DAMPING, Functional, Phase
from ot_action.geodesics.refining._planar import PlanarSystem
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.metric import DirectionalMetric

__all__ = ["LEAST_ERROR", "Refined", "Refiner", "Status", "functional_for"]

LEAST_ERROR = 1e-13  # relative: what the rounding of a few hundred terms may come to
MAX_BANDED_DIM = 8  # beyond it, a density's banded system costs more than conjugate gradients
JET_WORK, BAND_WORK, KRYLOV_WORK = 200, 3, 200  # of a node, times d^2, d^3 and d, in kernel terms
FUNCTION_WORK = 1000  # times d^2, for the differences of a function along all its routes
COMPARED = 5  # points to a piece, at which two paths are compared
SKIPS = 1, 2, 3, 5, 8, 12  # nodes that a shortcut may span: short loops of every size
ACROSS = 3  # further back, only the nearest are tried: they are the other leg of a hairpin


def functional_for(L: BaseLagrangian) -> Functional:
    """What to minimise, and by which linear system."""
    work = JET_WORK * L.dim**2 + BAND_WORK * L.dim**3
    if isinstance(L, DensityLagrangian) and L.dim > MAX_BANDED_DIM:
        return Length(L, KrylovSystem, KRYLOV_WORK * L.dim)
    if isinstance(L, DirectionalMetric):
        return DirectionalLength(L, PacedSystem, work)
    if isinstance(L, QuadraticLagrangian):
        is_planar = isinstance(L, DensityLagrangian) and L.dim == 2
        return Length(L, PlanarSystem if is_planar else CrossSystem, work)
    return Functional(L, FreeSystem, work + FUNCTION_WORK * L.dim**2)


@dataclass(frozen=True)
class Refiner:
    """Adapts each route from a smooth start, and restarts those that fail."""

    functional: Functional
    tol: float  # relative, of the cost
    max_order: int
    width: float | None  # of the geometry's finest feature, if known
    max_start_pieces: int

    start_degree, start_tol = 3, 1e-2  # just enough to round a corner, or to tell routes apart
    piece = 4.8  # mean length of a piece, in widths, at which most paths need no second mesh
    end_piece = 0.55  # beside the others: a path bends most where it leaves an endpoint for a ridge
    blind_pieces = 8  # with no width to go by, enough to notice a feature
    merged = 0.15  # widths between two starts that will end on one path; in a race, one width

    laps = 9  # Newton iterations in a race; the routes that are left then all go on
    racing_pieces = 1.5  # times the usual length, as most routes are only there to lose
    margin = 0.05  # of its magnitude, by which a route may trail beyond what explains that
    promise = 4  # times the saving that its next step expects, which a route may still make

    # A tangle too cheap to matter can still block every step. So each restart leaves idle the
    # pieces under this share of the tolerance: none at first, and never enough to spoil the result.
    restart_idle = 0.0, 1e-3, 1e-2

    def refine(self, lines: Paths, pair: Indices) -> Refined:
        """Paths for the polylines that may win. A `pair`'s come together, the likeliest first."""
        if self.functional.power == 1 and self.width:  # the routes of an action come unranked
            start = self._coarse_start(lines, self.racing_pieces * self.width)
            start, rows = self._race(start, pair, self.width)
            start = start.at_degree(start.steady(), SOLVE_DEGREE)
        else:
            start, rows = self._smooth_start(lines, self.width), np.arange(len(pair))
        twins = _are_merged(start, pair[rows], np.zeros(len(rows)), self.merged * (self.width or 0))
        if twins.any():
            start, rows = start.take(np.flatnonzero(~twins)), rows[~twins]
        return self._restart(self._adapt(start, pair[rows], 0.0), lines, rows)

    def _restart(self, found: Refined, lines: Paths, rows: Indices) -> Refined:
        """Try again where a path, from one of these `rows` of the `lines`, has failed."""
        for attempt, idle in enumerate(self.restart_idle, 1):
            failed = (found.status != Status.CONVERGED) & ~found.beaten()
            # Rounding a corner can leave the Lagrangian's domain, and cutting one can leave a cusp.
            lost = failed & np.isnan(found.value) & (lines.sizes[rows] > 1) & (attempt == 1)
            tangled = failed & np.isfinite(found.value) & self.functional.allows_shortcuts
            starts = [_cornered_start(lines.take(rows[lost]))] if lost.any() else []
            if tangled.any():
                shortcuts = _untangle(self.functional.L, found.paths.take(np.flatnonzero(tangled)))
                starts.append(self._smooth_start(shortcuts, self.width and self.width / attempt))
            if not starts:
                break
            again, chosen = np.append(*map(np.flatnonzero, (lost, tangled))), np.arange(len(rows))
            other = self._adapt(join(starts), found.pair[again], idle)
            better = ~(other.vouched() >= found.vouched()[again]) & ~np.isnan(other.value)
            chosen[again[better]] = len(rows) + np.flatnonzero(better)
            found = found.extend(other).take(chosen)
        return found

    def _adapt(self, start: Paths, pair: Indices, idle: float) -> Refined:
        # A length's error counts twice in its square.
        tol = max(self.tol - self.functional.L._rounding, LEAST_ERROR) / 2
        return Adaptation(self.functional, tol, self.max_order, idle * tol).run(start, pair)

    def _smooth_start(self, lines: Paths, width: float | None) -> Paths:
        """Round the corners with one cheap step at low degree: a kinked start needs more pieces."""
        if self.functional.is_directional:
            return _interpolated_start(lines, self.max_order // CHECK_DEGREE)
        paths = self._coarse_start(lines, width)
        self.functional.newton(paths, self.start_tol, 2)  # the second takes the step of the first
        return paths.at_degree(paths.speeds(), SOLVE_DEGREE)

    def _coarse_start(self, lines: Paths, width: float | None) -> Paths:
        """The polylines at an even speed, in pieces of a low degree."""
        speeds, most = lines.speeds(), min(self.max_order // CHECK_DEGREE, self.max_start_pieces)
        if width is None:
            pieces = (lines.sizes / 2).clip(1 if self.functional.L._flat else self.blind_pieces)
        else:
            pieces = np.ceil(lines.total(speeds[:, 0]) / (self.piece * width))
        ends = 1.0 if width is None else self.end_piece
        return lines.in_pieces(speeds, np.clip(pieces, 1, most), self.start_degree, ends)

    def _race(self, paths: Paths, pair: Indices, width: float) -> tuple[Paths, Indices]:
        """A few cheap steps, in which routes merge or clearly lose. The rest, and their rows."""
        entered = np.flatnonzero(~_are_merged(paths, pair, np.zeros(len(pair)), width))
        paths, pair, kept = paths.take(entered), pair[entered], np.ones(len(entered), dtype=bool)
        for state in islice(self.functional.iterates(paths, self.start_tol), 1, self.laps):
            if len(rows := np.flatnonzero(kept & (np.bincount(pair, kept) > 1)[pair])):
                racing = paths.take(rows)
                values = self.functional.fine_values(racing)
                doubt = racing.total(np.abs(values - state.value[paths.pieces_of(rows)]))
                high = racing.total(values) + doubt
                slack = paths.total(self.margin * state.magnitude + self.promise * state.gain)[rows]
                is_convex = (state.damping <= SLIGHT_DAMPING) & (state.phase <= Phase.SETTLED)
                trails = high - 2 * doubt - slack > least_beside(pair[rows], high)
                loses = trails & is_convex[rows]
                kept[rows] = ~loses & ~_are_merged(racing, pair[rows], high, width)
            has_won = (np.bincount(pair, kept) == 1)[pair]
            state.phase[~kept | has_won] = Phase.STALLED
        return paths.take(np.flatnonzero(kept)), entered[kept]


def _are_merged(paths: Paths, pair: Indices, value: Array, distance: float) -> Mask:
    """The paths that keep within `distance` of a cheaper one of their pair, or an earlier one."""
    order, merged = np.lexsort((value, pair)), np.zeros(len(pair), dtype=bool)
    if len(order := order[(np.bincount(pair) > 1)[pair[order]]]):
        rivals, pair = paths.take(order), pair[order]
        places = rivals.sample(rivals.steady(), np.linspace(0, 1, COMPARED * rivals.sizes.max()))
        for lag in range(1, np.bincount(pair).max()):
            later = lag + np.flatnonzero(pair[lag:] == pair[:-lag])
            merged[order[later]] |= norm(places[later] - places[later - lag]).max(axis=1) < distance
    return merged & np.isfinite(value)


def _interpolated_start(lines: Paths, most: int) -> Paths:
    """One piece through the corners of every `SOLVE_DEGREE` segments of a smooth polyline."""
    segments = lines.nodes.reshape(-1, SOLVE_DEGREE, *lines.nodes.shape[1:])
    corners = np.concatenate([segments[:, :, 0], segments[:, -1:, 1]], axis=1)
    places = np.linspace(0, 1, SOLVE_DEGREE + 1), lobatto(SOLVE_DEGREE).nodes
    nodes = np.vander(places[1]) @ np.linalg.inv(np.vander(places[0])) @ corners
    nodes[:, [0, -1]] = corners[:, [0, -1]]
    duration = (SOLVE_DEGREE / lines.sizes).repeat(lines.sizes // SOLVE_DEGREE)
    paths = Paths(lines.start, lines.first // SOLVE_DEGREE, nodes, duration)
    if paths.sizes.max() <= most:
        return paths
    return paths.in_pieces(paths.steady(), np.minimum(paths.sizes, most), SOLVE_DEGREE)


def _cornered_start(lines: Paths) -> Paths:
    """The polylines exactly as they are, one piece to a segment."""
    speeds = lines.speeds()
    splits = (speeds[:, 0] > 0).astype(np.int64)
    splits[lines.first[1:] - 1] = 1
    return lines.remesh(speeds, splits, SOLVE_DEGREE)


def _untangle(L: BaseLagrangian, paths: Paths) -> Paths:
    """The shortest polylines through some of each path's nodes: loops and cusps drop out."""
    nodes = np.split(paths.spread(paths.start)[:, None] + paths.nodes[:, :-1:2], paths.first[1:-1])
    walks = (np.vstack([*own, end]) for own, end in zip(nodes, paths.end, strict=True))
    corners = [_shortcut(L, points)[1:-1] for points in walks]
    first = offsets(np.array([len(inside) for inside in corners]))
    return polylines(paths.start, paths.end, first, np.vstack(corners))


def _shortcut(L: BaseLagrangian, points: Array) -> Array:
    (nodes, weights), index = gauss_legendre(CHECK_DEGREE), np.arange(len(points))[:, None]
    gaps = scipy.spatial.distance.cdist(points, points)
    across = np.where(index - SKIPS[-1] > index.T, gaps, np.inf).argsort(axis=1)[:, :ACROSS]
    tails = np.maximum(np.hstack([index - SKIPS, np.minimum(across, index - 1)]), 0)
    spans = np.repeat((points[:, None] - points[tails])[:, :, None], len(nodes), axis=2)
    places = points[tails][:, :, None] + nodes[:, None] * spans
    lengths = L._integrand(spans.reshape(-1, L.dim), places.reshape(-1, L.dim))
    lengths = np.nan_to_num(lengths, nan=np.inf).reshape(spans.shape[:-1]) @ weights
    # Each node's best length is kept relative to its forerunner's, so cheap stretches count.
    extra, routes = np.zeros(len(points)), [[0]]
    for k in range(1, len(points)):
        options = lengths[k] - [extra[tail + 1 : k].sum() for tail in tails[k]]
        best = np.fmin(options, np.inf).argmin()
        extra[k] = options[best]  # NaN never wins
        routes.append([*routes[tails[k, best]], k])
    return points[routes[-1]]
