"""Warnings for endpoints so far from the background that its tails set the cost."""

import math

import numpy as np

from ot_action._arrays import Array
from ot_action._checks import OutlierWarning, warn
from ot_action.densities.kernel import KernelDensity
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian, typical_log_densities

STRAY = 24.0  # nats under the edge of the data: about seven bandwidths from the nearest sample
REMOTE = 4.5  # three standard deviations' worth
FEW = 0.1  # of the mass; more than this is a population, not outliers
DOMINANT = 1e3  # factor on L beyond which the rest of a path hardly counts
EDGE = 0.01  # share of the background that lies beyond its edge


def warn_of_stray_endpoints(L: BaseLagrangian, **clouds: Array) -> None:
    """Warn of points deep in a kernel's tail, which says nothing about the data."""
    if not (isinstance(L, DensityLagrangian) and isinstance(L.density, KernelDensity)):
        return
    for name, points in clouds.items():
        depth = _depth(L, points)
        if depth.max() > STRAY and L.alpha * depth.max() > math.log(DOMINANT):
            _warn(L, name, int(depth.argmax()), depth.max(), "dominates its paths' costs")
            return


def warn_of_dominant_endpoints(
    L: BaseLagrangian, name: str, points: Array, mass: Array, cost: Array
) -> bool:
    """Warn if a few remote points, carrying `mass` and `cost` each, make most of the total."""
    if not isinstance(L, DensityLagrangian) or not 0 < cost.sum() < np.inf:
        return False
    depth = _depth(L, points)
    remote = depth > REMOTE
    share = cost[remote].sum() / cost.sum()
    if share <= 0.5 or (mass[remote].sum() > FEW and depth[mass > 0].max() <= STRAY):
        return False
    row = int(np.argmax(cost * remote))
    _warn(L, name, row, depth[row], f"such points make {share:.0%} of the cost")
    return True


def edge_of(L: DensityLagrangian) -> float:
    """The log density at the edge of the background."""
    if "edge" not in L._cache:
        values = None if L._flat else typical_log_densities(L.density)
        L._cache["edge"] = -np.inf if values is None else float(np.quantile(values, EDGE))
    return L._cache["edge"]


def _depth(L: DensityLagrangian, points: Array) -> Array:
    return edge_of(L) - L._log_density(points)


def _warn(L: DensityLagrangian, name: str, row: int, depth: float, effect: str) -> None:
    warn(
        f"Row {row} of {name} lies far outside the background, where the density is "
        f"10^{-depth / math.log(10):.0f} of that at the edge of the data, and {effect}. Drop it, "
        f"or set a density floor: DensityLagrangian(..., floor={math.exp(edge_of(L)) / 10:.1e}).",
        OutlierWarning,
    )
