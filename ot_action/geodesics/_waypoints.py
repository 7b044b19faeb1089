"""Where the route graph puts its nodes: on the ridges first, and sparsely in the void."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled
from ot_action.densities.base import Skeleton

MAX_SEARCH_DIM = 3  # above this, space is too large to fill with nodes
SPACING = 0.7  # between nodes, in widths of the finest feature
MAX_NODES, MAX_SEARCH_NODES, MAX_SAMPLE_NODES = 4000, 2500, 1200

LogPrice = Callable[[Array], Array]  # log of the cost of a unit of length at each point


class Waypoints(NamedTuple):
    points: Array
    radius: Array  # of the ball that each has to itself
    width: float  # of the finest feature that edges must resolve
    rank: int  # dimension of the space they fill; 0 if they are scattered samples


def around_skeleton(skeleton: Skeleton, log_price: LogPrice) -> Waypoints:
    """Nodes for a density whose support and scale are known."""
    points, width, reach, isotropic = skeleton
    centre, axes = points.mean(axis=0), np.eye(points.shape[1])
    if isotropic and len(axes) > 2:
        variances, vectors = np.linalg.eigh((points - centre).T @ (points - centre))
        axes = vectors.T[variances > len(points) * (0.05 * width) ** 2]
    rank = len(axes)
    if not 0 < rank <= MAX_SEARCH_DIM:
        return among_samples(points, width, log_price)
    flat = (points - centre) @ axes.T
    seeds = flat[thin(flat, np.zeros(len(flat)), np.full(len(flat), width), rank, MAX_NODES)[0]]
    halo = (2 * lattice(30 * len(seeds) + 1000, rank) - 1) * 2.5 * width
    low, high = flat.min(axis=0) - 4 * reach, flat.max(axis=0) + 4 * reach
    fill = int(min(4 * np.prod((high - low) / width), 20_000))
    pool = np.vstack(
        [np.resize(seeds, halo.shape) + halo, low + (high - low) * lattice(fill, rank)]
    )
    pool = np.vstack([points[:: math.ceil(len(points) / 20_000)], centre + pool @ axes])
    price = log_price(pool)
    typical = np.quantile(log_price(centre + seeds @ axes), 0.75, method="lower")
    radius = SPACING * width * _sparsity(price, typical)
    kept, growth = thin(pool, price, radius, rank, MAX_NODES)
    return Waypoints(pool[kept], growth * radius[kept], width, rank)


def among_samples(points: Array, width: float, log_price: LogPrice) -> Waypoints:
    """Nodes chosen from the samples themselves. A `width` of 0 is taken from their spacing."""
    points = points[:: math.ceil(len(points) / (4 * MAX_SAMPLE_NODES))]
    extent = float(np.ptp(points, axis=0).max()) or 1.0
    radius = np.full(len(points), SPACING * width or extent / 100)
    kept, growth = thin(points, log_price(points), radius, 3, MAX_SAMPLE_NODES)
    return Waypoints(points[kept], growth * radius[kept], width or extent / 30, 0)


def in_box(centre: Array, half: float, guide: Array, log_price: LogPrice) -> Waypoints:
    """Nodes that fill a cube, and more and more thinly a cube eight times as wide."""
    dim = len(centre)
    unit = 2 * lattice(12_000, dim) - 1
    shells = [size * unit[:3000][np.abs(unit[:3000]).max(axis=1) > 0.5] for size in (2, 4, 8)]
    pool = np.vstack([centre + half * np.vstack([unit, *shells]), guide])
    price = log_price(pool)
    inner = price[: len(unit)][np.isfinite(price[: len(unit)])]
    typical = np.quantile(inner, 0.3) if len(inner) else 0.0
    remoteness = np.maximum(np.abs(pool - centre).max(axis=1) / half, 1) ** 1.3
    spacing = half * (2 / MAX_SEARCH_NODES) ** (1 / dim)
    radius = spacing * _sparsity(price, typical) * remoteness
    kept, growth = thin(pool, price, radius, dim, MAX_SEARCH_NODES)
    return Waypoints(pool[kept], growth * radius[kept], growth * spacing, dim)


def _sparsity(price: Array, typical: float) -> Array:
    return np.clip(np.nan_to_num(1 + (price - typical) / 3, nan=1), 1, 3)


def lattice(n: int, dim: int) -> Array:
    """Evenly spread points of the unit cube: multiples of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return (0.5 + np.arange(n)[:, None] / ratio ** np.arange(1, dim + 1)) % 1


def thin(pool: Array, price: Array, radius: Array, rank: int, limit: int) -> tuple[Indices, float]:
    """Keep the cheapest points that clear each other's radii, grown until `limit` is met."""
    usable = np.flatnonzero(np.isfinite(price))
    axis = np.ptp(pool, axis=0).argmax()
    usable = usable[np.argsort(pool[usable, axis])]
    points, order, growth = pool[usable], np.argsort(price[usable], kind="stable"), 1.0
    while True:
        radii = growth * radius[usable]
        low, high = (np.searchsorted(points[:, axis], points[:, axis] + s * radii) for s in (-1, 1))
        kept = _clear_balls(points, order, radii, low, high)
        if len(kept) <= limit:
            return usable[kept], growth
        growth *= max((len(kept) / limit) ** (1 / rank), 1.05)


@compiled
def _clear_balls(
    points: Array, order: Indices, radius: Array, low: Indices, high: Indices
) -> Indices:
    covered, kept, count = np.zeros(len(points)), np.empty(len(points), dtype=np.int64), 0
    for i in order:
        if covered[i]:
            continue
        kept[count] = i
        count += 1
        for j in range(low[i], high[i]):
            squared = 0.0
            for a in range(points.shape[1]):
                squared += (points[i, a] - points[j, a]) ** 2
            covered[j] += squared < radius[i] ** 2
    return kept[:count]
