"""Where the graph puts its waypoints: on the ridges first, and sparsely in the void."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import Array, Indices, Mask, lattice
from ot_action._compiled import compiled
from ot_action._nearest import Nearest
from ot_action.densities.base import Skeleton

MAX_FILLED_DIM = 3  # above this, space is too large to fill with waypoints
SPACING = 0.7  # between waypoints, in widths, so that every valley gets some
# The graph's tables grow as the square of these. Samples get fewest, as their edges cost most.
MAX_ON_SKELETON, MAX_IN_BOX, MAX_AMONG_SAMPLES, MAX_MEANS = 4000, 2500, 1200, 400
FEW_IN_PLANE, CLOSER = 300, 0.6  # so few cost nothing to crowd, which tells close routes apart
OVERSUPPLY, MAX_POOL = 4, 20_000  # candidates to thin, so that a choice is left but stays cheap
SPARSEST, NATS_PER_SPACING = 3, 3  # a dear place is seldom crossed, and so gets fewer waypoints
AVERAGED = 12, 48  # samples in a local mean: few to keep a thin ridge, and many to lose the noise
LEAST_GROWTH = 1.05  # of the radii when too many are left, so that thinning ends soon

# Round a skeleton, candidates crowd into a halo, where the ridges are, and then fill a box.
HALO, HALO_EACH, HALO_EXTRA = 2.5, 30, 1000  # its radius in widths; points per seed, and in all
MARGIN = 4  # of the box, in units of the widest component: few endpoints lie further out
THIN_AXIS = 0.05  # a spread of fewer widths than this adds no dimension
TYPICAL_ON_SKELETON = 0.75  # quantile of slowness: most of a skeleton is on the ridges

# Nothing is known of the scale of a user's function, so it is taken from the region searched.
BOX_POOL, SHELL_POOL = 12_000, 3000  # candidates: several for each waypoint
SHELLS, SHELL_THINNING = (2, 4, 8), 1.3  # wider cubes for detours; the power that spaces them out
TYPICAL_IN_BOX = 0.3  # quantile of slowness: most of a box is off the ridges
GUIDE_RADIUS, GUIDE_WIDTH = 1 / 100, 1 / 30  # of the guide points' extent

LogSlowness = Callable[[Array], Array]


class Linking(NamedTuple):
    """How many of the nearest waypoints serve each purpose, and how far the result is trusted."""

    edges: int  # enough directions that a route bends by little
    next_door: int  # itself included: a route must beat those through them to count as new
    access: int  # by which an endpoint joins the graph
    least_allowance: float = 0.0  # for the relative error of a graph length


# By the dimension that the waypoints fill. Between mere samples, a route zigzags by up to 40%.
FILLING = {1: Linking(6, 3, 4), 2: Linking(20, 5, 12), 3: Linking(32, 10, 20)}
SCATTERED = Linking(16, 15, 20, 0.4)


class Waypoints(NamedTuple):
    points: Array  # (k, d)
    radius: Array  # of the ball that each has to itself
    width: float  # of the finest feature that edges must resolve
    linking: Linking
    fills_space: bool = True  # if not, a straight line of any length may beat the graph
    bridges: Indices = np.empty((2, 0), dtype=np.int64)  # edges beside those to the nearest
    is_small: bool = False  # so few in a plane that more starts cost little


def around_skeleton(skeleton: Skeleton, log_slowness: LogSlowness) -> Waypoints:
    """For a density whose support and scale are known."""
    points, width, reach, isotropic = skeleton
    centre, axes = points.mean(axis=0), np.eye(points.shape[1])
    if isotropic and len(axes) > 2:
        variances, vectors = np.linalg.eigh((points - centre).T @ (points - centre))
        axes = vectors.T[variances > len(points) * (THIN_AXIS * width) ** 2]
    rank = len(axes)
    if not 0 < rank <= MAX_FILLED_DIM:
        return among_samples(points, width, log_slowness)
    flat = (points - centre) @ axes.T
    level, apart = np.zeros(len(flat)), np.full(len(flat), width)
    seeds = flat[_thin(flat, level, apart, rank, MAX_ON_SKELETON)[0]]
    halo = (2 * lattice(HALO_EACH * len(seeds) + HALO_EXTRA, rank) - 1) * HALO * width
    low, high = flat.min(axis=0) - MARGIN * reach, flat.max(axis=0) + MARGIN * reach
    room = np.prod((high - low) / width)
    # To fill a vast plane would take the waypoints that its roads need. Long edges span it instead.
    is_vast = rank == 2 and room > MAX_POOL * (SPARSEST * SPACING) ** 2
    fill = FEW_IN_PLANE if is_vast else int(min(OVERSUPPLY * room, MAX_POOL))
    pool = np.vstack(
        [np.resize(seeds, halo.shape) + halo, low + (high - low) * lattice(fill, rank)]
    )
    pool = np.vstack([points[:: math.ceil(len(points) / MAX_POOL)], centre + pool @ axes])
    level = log_slowness(pool)
    typical = np.quantile(log_slowness(centre + seeds @ axes), TYPICAL_ON_SKELETON, method="lower")
    radius = SPACING * width * _sparsity(level, typical)
    kept, growth = _thin(pool, level, radius, rank, MAX_ON_SKELETON)
    if is_vast:
        corners = scipy.spatial.Delaunay((pool[kept] - centre) @ axes.T / width).simplices
        bridges = np.array([corners.ravel(), np.roll(corners, 1, axis=1).ravel()], dtype=np.int64)
        return Waypoints(pool[kept], growth * radius[kept], width, FILLING[rank], bridges=bridges)
    if is_small := rank == 2 and len(kept) < FEW_IN_PLANE:
        radius *= CLOSER
        kept, growth = _thin(pool, level, radius, rank, MAX_ON_SKELETON)
    fills_space = rank > 1 or points.shape[1] == 1
    return Waypoints(
        pool[kept], growth * radius[kept], width, FILLING[rank], fills_space, is_small=is_small
    )


def among_samples(points: Array, width: float, log_slowness: LogSlowness) -> Waypoints:
    """Chosen from the samples and their local means. A `width` of 0 is taken from their extent.

    Noise in many columns puts every sample far from the ridge that they surround.
    """
    points = points[:: math.ceil(len(points) / (OVERSUPPLY * MAX_AMONG_SAMPLES))]
    extent = float(np.ptp(points, axis=0).max()) or 1.0
    least, samples, found = SPACING * width or GUIDE_RADIUS * extent, Nearest(points), []
    near = samples.query(points, min(max(AVERAGED), len(points)))[1].T
    means = np.vstack([sum(points[rows] for rows in near[:k]) / len(near[:k]) for k in AVERAGED])
    means = means[samples.query(means, 1)[0][:, 0] > least]
    # The two are thinned apart: samples may need a radius that would leave hardly any means.
    for pool, most in [(points, MAX_AMONG_SAMPLES), (means, MAX_MEANS)][: 1 + bool(len(means))]:
        kept, growth = _thin(
            pool, log_slowness(pool), np.full(len(pool), least), MAX_FILLED_DIM, most
        )
        found.append((pool[kept], np.full(len(kept), growth * least)))
    points, radius = map(np.concatenate, zip(*found, strict=True))
    gaps = scipy.spatial.distance.cdist(points, points)
    linked = np.zeros(gaps.shape, dtype=bool)
    _link_relative_neighbours(gaps, np.argsort(gaps, axis=1), linked)
    width, bridges = width or GUIDE_WIDTH * extent, np.argwhere(linked).T
    return Waypoints(points, radius, width, SCATTERED, False, bridges)


def in_box(centre: Array, half: float, guide: Array, log_slowness: LogSlowness) -> Waypoints:
    """Filling a cube, and more and more thinly the shells round it."""
    dim = len(centre)
    unit = 2 * lattice(BOX_POOL, dim) - 1
    shell = unit[:SHELL_POOL][np.abs(unit[:SHELL_POOL]).max(axis=1) > 0.5]
    pool = np.vstack([centre + half * np.vstack([unit, *(k * shell for k in SHELLS)]), guide])
    level = log_slowness(pool)
    inner = level[: len(unit)][np.isfinite(level[: len(unit)])]
    typical = np.quantile(inner, TYPICAL_IN_BOX) if len(inner) else 0.0
    remoteness = np.maximum(np.abs(pool - centre).max(axis=1) / half, 1) ** SHELL_THINNING
    spacing = half * (2 / MAX_IN_BOX) ** (1 / dim)
    radius = spacing * _sparsity(level, typical) * remoteness
    kept, growth = _thin(pool, level, radius, dim, MAX_IN_BOX)
    return Waypoints(pool[kept], growth * radius[kept], growth * spacing, FILLING[dim])


def _sparsity(level: Array, typical: float) -> Array:
    return np.clip(np.nan_to_num(1 + (level - typical) / NATS_PER_SPACING, nan=1), 1, SPARSEST)


def _thin(pool: Array, level: Array, radius: Array, rank: int, limit: int) -> tuple[Indices, float]:
    """Keep the lowest points that clear each other's radii, grown until `limit` is met."""
    usable = np.flatnonzero(np.isfinite(level))
    axis = np.ptp(pool, axis=0).argmax()
    usable = usable[np.argsort(pool[usable, axis])]
    points, order, growth = pool[usable], np.argsort(level[usable], kind="stable"), 1.0
    while True:
        radii, (covered, chosen) = growth * radius[usable], np.zeros((2, len(usable)), dtype=bool)
        low, high = (np.searchsorted(points[:, axis], points[:, axis] + s * radii) for s in (-1, 1))
        _clear_balls(points, order, radii, low, high, covered, chosen)
        kept = order[chosen[order]]
        if len(kept) <= limit:
            return usable[kept], growth
        growth *= max((len(kept) / limit) ** (1 / rank), LEAST_GROWTH)


@compiled
def _clear_balls(
    points: Array,
    order: Indices,
    radius: Array,
    low: Indices,
    high: Indices,
    covered: Mask,
    chosen: Mask,
) -> None:
    """In `order`, mark each point not yet `covered` as `chosen`, and those in its ball as covered.

    Only the rows ``low[i]:high[i]`` can lie in the ball of point i.
    """
    for i in order:
        if covered[i]:
            continue
        chosen[i] = True
        for j in range(low[i], high[i]):
            squared = 0.0
            for a in range(points.shape[1]):
                squared += (points[i, a] - points[j, a]) ** 2
            covered[j] |= squared < radius[i] ** 2


@compiled
def _link_relative_neighbours(gaps: Array, order: Indices, linked: Mask) -> None:
    """Mark the pairs with no third point closer to both: the narrow crossings between clusters."""
    for i in range(len(gaps)):
        for j in range(i):
            linked[i, j] = True
            for k in order[i]:
                if gaps[i, k] >= gaps[i, j]:
                    break
                if k != i and gaps[j, k] < gaps[i, j]:
                    linked[i, j] = False
                    break
