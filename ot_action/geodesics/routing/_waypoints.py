"""Where a roadmap puts its waypoints: on the ridges first, and sparsely in the void."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import Array, Indices, Mask, Nearest, lattice, norm, stack
from ot_action._core.compilation import compiled
from ot_action.densities.base import Skeleton

MAX_FILLED_DIM = 3  # above this, space is too large to fill with waypoints
CLEAR = 0.99  # of a ball's radius: a point further out is on its surface, but for rounding


class Linking(NamedTuple):
    """How many of the nearest waypoints serve each purpose, and how far the result is trusted."""

    edges: int  # enough directions that a route bends by little
    next_door: int  # itself included: a route must beat those through them to count as new
    connections: int  # by which an endpoint joins the roadmap
    least_allowance: float = 0.0  # for the relative error of a length


# By the dimension that the waypoints fill. Between mere samples, a route zigzags by up to 40%.
FILLING = {1: Linking(6, 3, 4), 2: Linking(20, 5, 12), 3: Linking(32, 10, 20)}
SCATTERED = Linking(16, 15, 20, 0.4)
SAMPLES = Linking(16, 15, 8)  # under heavy tails the paths zigzag too, so a length is trusted


class Waypoints(NamedTuple):
    points: Array  # (k, d)
    radius: Array  # of the ball that each has to itself
    width: float  # of the finest feature that edges must resolve
    linking: Linking
    fills_space: bool = True  # if not, a straight line of any length may beat the roadmap
    bridges: Indices = np.empty((2, 0), dtype=np.int64)  # edges beside those to the nearest
    is_small: bool = False  # so few in a plane that more starts cost little


@dataclass
class Placement:
    """Draws many candidates, and keeps the cheapest that lie apart."""

    log_slowness: Callable[[Array], Array]

    spacing = 0.7  # between waypoints, in widths, so that every valley gets some
    # The roadmap's tables grow as the square of these. Samples' edges cost most, so get fewest.
    max_on_skeleton, max_in_box, max_among_samples, max_means = 4000, 2500, 1200, 400
    few_in_plane, closer = 300, 0.6  # so few cost nothing to crowd, which tells close routes apart
    oversupply, max_pool = 4, 20_000  # candidates, so that a choice is left but stays cheap
    sparsest, nats_per_spacing = 3, 3  # an expensive place is seldom crossed, and gets fewer
    averaged = 12, 48  # samples in a local mean: few to keep a thin ridge, many to lose the noise
    least_growth = 1.05  # of the radii when too many are left, so that the choice ends soon

    # Round a skeleton, candidates crowd into a halo, where the ridges are, and then fill a box.
    halo, halo_each, halo_extra = 2.5, 30, 1000  # its radius in widths; points per seed, and in all
    margin = 4  # of the box, in units of the widest component: few endpoints lie further out
    thin_axis = 0.05  # a spread of fewer widths than this adds no dimension
    typical_on_skeleton = 0.75  # quantile of slowness: most of a skeleton is on the ridges

    # Nothing is known of the scale of a user's function, so it is taken from the region searched.
    box_pool, shell_pool = 12_000, 3000  # candidates: several for each waypoint
    shells, shell_power = (2, 4, 8), 1.3  # wider cubes for detours; the power that spaces them out
    typical_in_box = 0.3  # quantile of slowness: most of a box is off the ridges
    guide_radius, guide_width = 1 / 100, 1 / 30  # of the guide points' extent

    def for_geometry(self, skeleton: Any, centre: Array, half: float, guide: Array) -> Waypoints:
        """Round its skeleton, or in the cube of this `centre` and `half` side, or on its guide."""
        if skeleton is not None and skeleton.is_roadmap:
            return self._on_samples(skeleton.points, skeleton.width)
        if skeleton is not None and skeleton.width:
            return self._around(skeleton)
        if len(centre) <= MAX_FILLED_DIM:
            return self._in_box(centre, half, guide)
        return self._among(guide, 0.0)

    def _around(self, skeleton: Skeleton) -> Waypoints:
        """For a density whose support and scale are known."""
        points, width, reach, isotropic, _ = skeleton
        centre, axes, most = points.mean(axis=0), np.eye(points.shape[1]), self.max_on_skeleton
        if isotropic and len(axes) > 2:
            variances, vectors = np.linalg.eigh((points - centre).T @ (points - centre))
            axes = vectors.T[variances > len(points) * (self.thin_axis * width) ** 2]
        if not 0 < (rank := len(axes)) <= MAX_FILLED_DIM:
            return self._among(points, width)
        flat = (points - centre) @ axes.T
        seeds = self._choose(flat, np.zeros(len(flat)), width, rank, most)[0]
        halo = 2 * lattice(self.halo_each * len(seeds) + self.halo_extra, rank) - 1
        low, high = flat.min(axis=0) - self.margin * reach, flat.max(axis=0) + self.margin * reach
        room = np.prod((high - low) / width)
        # To fill a vast plane would take the waypoints that its roads need. Long edges span it.
        is_vast = rank == 2 and room > self.max_pool * (self.sparsest * self.spacing) ** 2
        fill = self.few_in_plane if is_vast else int(min(self.oversupply * room, self.max_pool))
        near = np.resize(seeds, halo.shape) + halo * self.halo * width
        drawn = centre + np.vstack([near, low + (high - low) * lattice(fill, rank)]) @ axes
        pool = np.vstack([points[:: math.ceil(len(points) / self.max_pool)], drawn])
        level, on_seeds = self.log_slowness(pool), self.log_slowness(centre + seeds @ axes)
        typical = np.quantile(on_seeds, self.typical_on_skeleton, method="lower")
        radius = self.spacing * width * self._sparsity(level, typical)
        kept, radii, _ = self._choose(pool, level, radius, rank, most)
        if is_vast:
            corners = scipy.spatial.Delaunay((kept - centre) @ axes.T / width).simplices
            bridges = np.array([corners.ravel(), np.roll(corners, 1, axis=1).ravel()], np.int64)
            return Waypoints(kept, radii, width, FILLING[rank], bridges=bridges)
        if is_small := rank == 2 and len(kept) < self.few_in_plane:
            kept, radii, _ = self._choose(pool, level, self.closer * radius, rank, most)
        fills_space = rank > 1 or points.shape[1] == 1
        return Waypoints(kept, radii, width, FILLING[rank], fills_space, is_small=is_small)

    def _on_samples(self, samples: Array, width: float) -> Waypoints:
        """For a density with heavy tails, whose paths run from sample to sample."""
        dim = samples.shape[1]
        if dim > MAX_FILLED_DIM:
            return self._among(samples, width)._replace(linking=SAMPLES)
        level = self.log_slowness(samples)
        points, radius, _ = self._choose(
            samples, level, self.spacing * width, dim, self.max_on_skeleton
        )
        return Waypoints(points, radius, width, SAMPLES, bridges=_gabriel_edges(points / width))

    def _among(self, points: Array, width: float) -> Waypoints:
        """From the samples and their local means. A `width` of 0 is taken from their extent.

        Noise in many columns puts every sample far from the ridge that they surround.
        """
        points = points[:: math.ceil(len(points) / (self.oversupply * self.max_among_samples))]
        extent, samples = float(np.ptp(points, axis=0).max()) or 1.0, Nearest(points)
        least = self.spacing * width or self.guide_radius * extent
        near = samples.query(points, min(max(self.averaged), len(points)))[1].T
        means = np.vstack([sum(points[k] for k in near[:n]) / len(near[:n]) for n in self.averaged])
        means = means[samples.query(means, 1)[0][:, 0] > least]
        # The two are chosen apart: samples may need a radius that would leave hardly any means.
        pools = [(points, self.max_among_samples), (means, self.max_means)][: 1 + bool(len(means))]
        parts = [self._choose(w, self.log_slowness(w), least, MAX_FILLED_DIM, n) for w, n in pools]
        points, radius = stack([part[:2] for part in parts])
        gaps = scipy.spatial.distance.cdist(points, points)
        linked = np.zeros(gaps.shape, bool)
        _link_relative_neighbours(gaps, gaps.argsort(axis=1), linked)
        width = width or self.guide_width * extent
        return Waypoints(points, radius, width, SCATTERED, False, np.argwhere(linked).T)

    def _in_box(self, centre: Array, half: float, guide: Array) -> Waypoints:
        """Filling a cube, and more and more thinly the shells round it."""
        dim = len(centre)
        unit = 2 * lattice(self.box_pool, dim) - 1
        shell = unit[: self.shell_pool][np.abs(unit[: self.shell_pool]).max(axis=1) > 0.5]
        cubes = np.vstack([unit, *(k * shell for k in self.shells)])
        pool = np.vstack([centre + half * cubes, guide])
        level = self.log_slowness(pool)
        inside = level[: len(unit)][np.isfinite(level[: len(unit)])]
        typical = np.quantile(inside, self.typical_in_box) if len(inside) else 0.0
        remoteness = np.maximum(np.abs(pool - centre).max(axis=1) / half, 1) ** self.shell_power
        spacing = half * (2 / self.max_in_box) ** (1 / dim)
        radius = spacing * self._sparsity(level, typical) * remoteness
        kept, radii, growth = self._choose(pool, level, radius, dim, self.max_in_box)
        return Waypoints(kept, radii, growth * spacing, FILLING[dim])

    def _sparsity(self, level: Array, typical: float) -> Array:
        wanted = np.nan_to_num(1 + (level - typical) / self.nats_per_spacing, nan=1)
        return np.clip(wanted, 1, self.sparsest)

    def _choose(
        self, pool: Array, level: Array, radius: Array | float, rank: int, limit: int
    ) -> tuple[Array, Array, float]:
        """The lowest points that clear each other's radii, those, and the growth `limit` needs."""
        usable, axis = np.flatnonzero(np.isfinite(level)), np.ptp(pool, axis=0).argmax()
        usable = usable[np.argsort(pool[usable, axis])]
        points, order, growth = pool[usable], np.argsort(level[usable], kind="stable"), 1.0
        while True:
            radii = growth * np.broadcast_to(radius, level.shape)[usable]
            low, high = np.searchsorted(points[:, axis], points[:, axis] + [-radii, radii])
            covered, chosen = np.zeros((2, len(usable)), dtype=bool)
            _clear_balls(points, order, radii, low, high, covered, chosen)
            if len(kept := order[chosen[order]]) <= limit:
                return points[kept], radii[kept], growth
            growth *= max((len(kept) / limit) ** (1 / rank), self.least_growth)


def _gabriel_edges(points: Array) -> Indices:
    """The pairs ``(2, k)`` with no third point in the ball between them. They span every gap."""
    n, dim = points.shape
    cells = np.arange(n)[None]
    if n > dim + 1:  # the joggle lets points on a line or a lattice be triangulated
        cells = scipy.spatial.Delaunay(points, qhull_options="QJ").simplices.astype(np.int64)
    tail, head = (cells[:, corners].ravel() for corners in np.triu_indices(cells.shape[1], 1))
    room = Nearest(points).query((points[tail] + points[head]) / 2, 1)[0][:, 0]
    is_clear = room > CLEAR * norm(points[head] - points[tail]) / 2
    return np.array([tail[is_clear], head[is_clear]])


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
