"""Warnings for endpoints so far from the background that its tails set the cost."""

import math
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask, totals
from ot_action._nearest import Nearest
from ot_action._warnings import OutlierWarning, warn
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.survey import FAINT, PROBES, distinct_samples, survey_of_draws
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian

STRAY = 24.0  # nats under the edge of the data: about seven bandwidths from the nearest sample
REMOTE = 4.5  # three standard deviations' worth
FEW = 0.1  # of the mass; more than this is a population, not outliers
DOMINANT = 1e3  # factor on L beyond which the rest of a path hardly counts
EDGE = 0.01  # share of the background that lies beyond its edge
LISTED = 5  # rows that a warning names

# An outlier in the background has a kernel of its own, so it shows by the moat around it.
TOGETHER, ISLET = 12, 0.08  # samples, and share of the mass; more than either is a cluster
MOAT = math.sqrt(2 * STRAY)  # bandwidths, as for a point that is not in the background
ABRUPT = 4  # times the depth of a crowd of samples beyond it; a tail has no such gaps
COSTLY = 10  # factor on L in the moat, which is long enough for that to dominate


class Depths(NamedTuple):
    """For each endpoint, how far the log density falls below an edge, at it or on the way to it."""

    depth: Array
    edge: Array
    moated: Mask


class Suspect(NamedTuple):
    """An endpoint to warn of."""

    depth: float
    edge: float
    label: str


def warn_of_stray_endpoints(L: BaseLagrangian, **clouds: Array) -> None:
    """Warn of points deep in a kernel's tail, which says nothing about the data."""
    if L._flat or not (isinstance(L, DensityLagrangian) and isinstance(L.density, KernelDensity)):
        return
    suspects = []
    for name, points in clouds.items():
        found = _depths(L, points)
        deep = (found.depth > STRAY) & (L.alpha * found.depth > math.log(DOMINANT))
        suspects += _suspects(name, found, np.flatnonzero(deep | found.moated))
    if suspects:
        _warn(suspects, "it dominates its paths' costs")


def warn_of_dominant_endpoints(
    L: BaseLagrangian, mass: Array, cost: Array, **clouds: tuple[Array, Indices]
) -> None:
    """Warn if a few remote points make most of a plan's total.

    Each entry of the plan has a `mass`, a `cost` and a row in each cloud, given beside its points.
    """
    if not isinstance(L, DensityLagrangian) or not 0 < (total := mass @ cost) < np.inf:
        return
    is_fitted = bool(L.reason and L.floor)
    # A fitted floor was not the user's answer to an outlier, so it must not hide one.
    judge = _floorless(L) if is_fitted else L
    suspects, blamed = [], np.zeros(len(mass), dtype=bool)
    for name, (points, rows) in clouds.items():
        found = _depths(judge, points)
        carried, spent = (totals(rows, values, len(points)) for values in (mass, mass * cost))
        remote = (found.depth > REMOTE) & (carried > 0)
        named = remote & ((found.depth > STRAY) | found.moated)
        if named.any() or carried[remote].sum() <= FEW:
            blamed |= remote[rows]
            named[np.argmax(spent * remote)] |= spent[remote].sum() > total / 2
            suspects += _suspects(name, found, np.flatnonzero(named))
    share = mass[blamed] @ cost[blamed] / total
    if suspects and share > 0.5:
        _warn(suspects, f"such points make {share:.0%} of the cost", offers_floor=not is_fitted)


def edge_of(L: DensityLagrangian) -> float:
    """The log density at the edge of the background."""
    if "edge" not in L._cache:
        drawn = None if L._flat else survey_of_draws(L.density)
        L._cache["edge"] = -np.inf if drawn is None else _edge_among(L, drawn.levels)
    return L._cache["edge"]


def _floorless(L: DensityLagrangian) -> DensityLagrangian:
    if "floorless" not in L._cache:
        L._cache["floorless"] = DensityLagrangian(L.density, L.alpha)
    return L._cache["floorless"]


def _depths(L: DensityLagrangian, points: Array) -> Depths:
    edge, moated = np.full(len(points), edge_of(L)), np.zeros(len(points), dtype=bool)
    depth = edge - L._in_single()._log_density(points)
    if isinstance(L.density, KernelDensity) and not L._flat:
        rows, middles = moats(L, L.density, points)
        if len(rows):
            shore = _shore(L, L.density)
            fall = shore - L._log_density(middles)
            counts = (fall > REMOTE) & (L.alpha * fall > math.log(COSTLY))
            rows, fall = rows[counts], fall[counts]
            depth[rows], edge[rows], moated[rows] = np.maximum(fall, depth[rows]), shore, True
    return Depths(depth, edge, moated)


def moats(L: DensityLagrangian, density: KernelDensity, points: Array) -> tuple[Indices, Array]:
    """The rows whose few nearest samples are cut off from the rest, and a point in each gap."""
    if "samples" not in L._cache:
        samples, masses = distinct_samples(density)
        L._cache["samples"] = Nearest(samples), masses
    search, masses = L._cache["samples"]
    few, least = math.isqrt(len(masses)), MOAT * density.bandwidth
    if 3 * few >= len(masses):
        return np.arange(0), points[:0]
    most = min(few, TOGETHER)
    rows = np.flatnonzero(search.query(points, most + 1)[0][:, -1] > least)
    away, near = search.query(points[rows], 3 * few + 1)
    inside = masses[near[:, :most]].cumsum(axis=1)
    jumps = np.where(inside < ISLET, np.diff(away[:, : most + 1]), 0)
    last, width = jumps.argmax(axis=1), jumps.max(axis=1)
    # The first crowd is the shallower at the end of a filament, and later ones are in a tail.
    each = np.arange(len(rows))
    first = away[each, last + few] - away[each, last + 1]
    crowd = np.minimum(first, away[:, -1] - away[:, few])
    kept = np.flatnonzero(width > np.maximum(least, ABRUPT * crowd))
    rows, beyond = rows[kept], (kept, last[kept] + 1)
    back = width[kept] / away[beyond] / 2
    shores = search.points[near[beyond]]
    return rows, shores + back[:, None] * (points[rows] - shores)


def _shore(L: DensityLagrangian, density: KernelDensity) -> float:
    """Like the edge, but among the samples, which in many dimensions lie far above any draw."""
    samples = density._centres[:: math.ceil(len(density._centres) / PROBES)]
    return _edge_among(L, density._log(samples))


def _edge_among(L: DensityLagrangian, levels: Array) -> float:
    """Under a low ceiling, every point would otherwise seem to lie far outside."""
    return min(float(np.quantile(levels, EDGE)), math.log(L.ceiling or np.inf))


def _suspects(name: str, found: Depths, rows: Indices) -> list[Suspect]:
    return [Suspect(found.depth[row], found.edge[row], f"{row} of {name}") for row in rows]


def _warn(suspects: list[Suspect], effect: str, *, offers_floor: bool = True) -> None:
    worst, *others = sorted(suspects, key=lambda suspect: -suspect.depth)
    labels = [f"row {other.label}" for other in others[: LISTED - 1]]
    if len(others) > len(labels):
        labels.append(f"and {len(others) - len(labels)} more")
    also = f" Also far outside: {', '.join(labels)}." if others else ""
    floor = math.exp(max(suspect.edge for suspect in suspects)) / FAINT
    offer = f", or set a density floor: DensityLagrangian(..., floor={floor:.1e})"
    warn(
        f"Row {worst.label} lies far outside the background, where the density falls to "
        f"10^{-worst.depth / math.log(10):.0f} of that at the edge of the data, and {effect}."
        f"{also} Drop such rows{offer if offers_floor else ''}.",
        OutlierWarning,
    )
