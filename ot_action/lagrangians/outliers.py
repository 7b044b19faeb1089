"""Endpoints so far from the background that its tails set the cost, or put it beyond float64."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import (
    TINY,
    Array,
    Indices,
    Mask,
    Nearest,
    distinct_rows,
    farthest_first,
    norm,
    totals,
)
from ot_action._core.progress import OutlierWarning, warn
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.statistics import FAINT, PROBES, statistics_of_draws
from ot_action.lagrangians.base import BaseLagrangian, remembered
from ot_action.lagrangians.density import DensityLagrangian

Suspect = tuple[float, float, str]  # an endpoint to warn of: its depth, its edge and its name

LISTED = 5  # rows that a warning names
STRAY = 24.0  # nats under the edge of the data: about seven bandwidths from the nearest sample
REMOTE = 4.5  # three standard deviations' worth
FEW = 0.1  # of the mass; more than this is a population, not outliers
DOMINANT = 1e3  # factor on L beyond which the rest of a path hardly counts
EDGE = 0.01  # share of the background that lies beyond its edge

# An outlier in the background has a kernel of its own, so it shows by the moat around it.
TOGETHER, ISLET = 12, 0.08  # samples, and share of the mass; more than either is a cluster
MOAT = math.sqrt(2 * STRAY)  # bandwidths, as for a point that is not in the background
ABRUPT = 4  # times the depth of a crowd of samples beyond it; a tail has no such gaps
COSTLY = 10  # factor on L in the moat, which is long enough for that to dominate

LOG_HUGE = math.log(np.finfo(float).max)
HOPELESS = 1.5 * LOG_HUGE  # of |log L| at an endpoint, past which even the shortest step is lost
SAFE = LOG_HUGE / 2  # of |log L|: what a remedy aims for, leaving the rest to the distances
MOST_PAIRS, STATIONS = 200, 33  # straight lines that are looked along, and points on each
LANDMARKS = 500  # samples among which gaps are sought; one that overflows is far wider than theirs
CROSSABLE = 4.0  # bandwidths from the nearest sample, at which a path costs e^8 as much


class Depths(NamedTuple):
    """For each endpoint, how far the log density falls below an edge, at it or on the way to it."""

    depth: Array
    edge: Array
    moated: Mask


def warn_of_stray_endpoints(L: BaseLagrangian, **clouds: Array) -> None:
    """Warn of points deep in a kernel's tail, which says nothing about the data."""
    if L._flat or not (isinstance(L, DensityLagrangian) and isinstance(L.density, KernelDensity)):
        return
    suspects = list[Suspect]()
    for name, points in clouds.items():
        found = _depths(L, points)
        deep = (found.depth > STRAY) & (L.alpha * found.depth > math.log(DOMINANT))
        suspects += _suspects(name, found, np.flatnonzero(deep | found.moated))
    if suspects:
        _warn(L, suspects, "it dominates its paths' costs")


def warn_of_dominant_endpoints(
    L: BaseLagrangian, mass: Array, cost: Array, **clouds: tuple[Array, Indices]
) -> None:
    """Warn if a few remote points make most of a plan's total.

    Each entry of the plan has a `mass`, a `cost` and a row in each cloud, given beside its points.
    """
    if not isinstance(L, DensityLagrangian) or not 0 < (total := mass @ cost) < np.inf:
        return
    suspects, blamed = list[Suspect](), np.zeros(len(mass), dtype=bool)
    for name, (points, rows) in clouds.items():
        found = _depths(L, points)
        carried, spent = (totals(rows, values, len(points)) for values in (mass, mass * cost))
        remote = (found.depth > REMOTE) & (carried > 0)
        named = remote & ((found.depth > STRAY) | found.moated)
        if named.any() or carried[remote].sum() <= FEW:
            blamed |= remote[rows]
            named[np.argmax(spent * remote)] |= spent[remote].sum() > total / 2
            suspects += _suspects(name, found, np.flatnonzero(named))
    share = mass[blamed] @ cost[blamed] / total
    if suspects and share > 0.5:
        _warn(L, suspects, f"such points make {share:.0%} of the cost")


@remembered
def edge_of(L: DensityLagrangian) -> float:
    """The log density at the edge of the background."""
    drawn = None if L._flat else statistics_of_draws(L.density)
    return -np.inf if drawn is None else _edge_among(L, drawn.levels)


@remembered
def _samples(L: Any) -> tuple[Nearest, Array]:
    """The distinct ones of its kernel estimate, and their masses."""
    samples, masses = distinct_rows(L.density._centres, L.density._masses)
    return Nearest(samples), masses


def _depths(L: DensityLagrangian, points: Array) -> Depths:
    edge, moated = np.full(len(points), edge_of(L)), np.zeros(len(points), dtype=bool)
    depth = edge - L._in_single()._log_density(points)
    if isinstance(L.density, KernelDensity) and not L._flat:
        rows, middles = moats(L, L.density, points)
        if len(rows):
            # Like the edge, but among the samples, which in many dimensions lie far above any draw.
            samples = L.density._centres[:: math.ceil(len(L.density._centres) / PROBES)]
            shore = _edge_among(L, L.density._log(samples))
            fall = shore - L._log_density(middles)
            counts = (fall > REMOTE) & (L.alpha * fall > math.log(COSTLY))
            rows, fall = rows[counts], fall[counts]
            depth[rows], edge[rows], moated[rows] = np.maximum(fall, depth[rows]), shore, True
    return Depths(depth, edge, moated)


def moats(L: DensityLagrangian, density: KernelDensity, points: Array) -> tuple[Indices, Array]:
    """The rows whose few nearest samples are cut off from the rest, and a point in each gap."""
    search, masses = _samples(L)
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


def _edge_among(L: DensityLagrangian, levels: Array) -> float:
    """Under a low ceiling, every point would otherwise seem to lie far outside.

    A fitted density is 1 where a typical path runs, which among sparse samples is lower still.
    """
    highest = min(L.ceiling or np.inf, 1.0 if L.is_fitted else np.inf)
    return min(float(np.quantile(levels, EDGE)), math.log(highest))


def _suspects(name: str, found: Depths, rows: Indices) -> list[Suspect]:
    return [(found.depth[row], found.edge[row], f"{row} of {name}") for row in rows]


def _warn(L: DensityLagrangian, suspects: list[Suspect], effect: str) -> None:
    (depth, _, worst), *others = sorted(suspects, key=lambda suspect: -suspect[0])
    labels = [f"row {label}" for _, _, label in others[: LISTED - 1]]
    if len(others) > len(labels):
        labels.append(f"and {len(others) - len(labels)} more")
    also = f" Also far outside: {', '.join(labels)}." if others else ""
    floor = math.exp(max(edge for _, edge, _ in suspects)) / FAINT
    offer = f", or set a density floor: DensityLagrangian(..., floor={floor:.1e})"
    warn(
        f"Row {worst} lies far outside the background, where the density falls to "
        f"10^{-depth / math.log(10):.0f} of that at the edge of the data, and {effect}."
        f"{also} Drop such rows{'' if L.is_fitted else offer}.",
        OutlierWarning,
    )


class Diagnosis(NamedTuple):
    """The cause for the worst of some pairs, and a remedy for them all."""

    pair: int
    cause: str  # empty if unknown
    remedy: str

    def __str__(self) -> str:
        because = f" because {self.cause}" if self.cause else ""
        return f"beyond float64{because}; {self.remedy}"


def check_endpoints(L: BaseLagrangian, points: Array, name: str) -> None:
    """Refuse an argument with a row outside the domain, or with no row that can be reached."""
    L._check_endpoints(points, name)
    if isinstance(L, DensityLagrangian):
        values = L._in_single()._log_density(points)
        if (L.alpha * np.abs(values) > HOPELESS).all():
            found = diagnose(L, points, points)
            raise ValueError(
                f"{name} has log density {values[found.pair]:.4g} in row {found.pair}, which puts "
                f"the cost {found}."
            )


def diagnose(L: BaseLagrangian, x: Array, y: Array) -> Diagnosis:
    """For pairs of rows whose costs overflow or underflow."""
    if not isinstance(L, DensityLagrangian):
        return Diagnosis(0, "", L._advice.rescale)
    ends = np.stack([L._log_density(x), L._log_density(y)])
    some = np.append(np.arange(0, len(x), math.ceil(len(x) / MOST_PAIRS)), ends.min(0).argmin())
    lines = np.linspace(x[some], y[some], STATIONS)
    along = L._log_density(lines.reshape(-1, L.dim)).reshape(STATIONS, -1)
    along = np.where(np.isfinite(along), along, ends[0, some])
    extreme = np.abs(along).max()
    if L.alpha * extreme < SAFE:
        return Diagnosis(0, "of the distance between the points", "rescale the points")

    lower_alpha = f"pass alpha={SAFE / extreme:.2g}"
    edge = edge_of(L) if np.isfinite(edge_of(L)) else ends.max()
    level = along.max() if L.alpha * along.max() > SAFE else edge
    if L.alpha * abs(level) > SAFE:
        cause = f"of the density's scale: it is about {_power(level)}, and alpha is {L.alpha:.3g}"
        return Diagnosis(0, cause, lower_alpha)

    floor = math.exp(min(edge, LOG_HUGE)) / FAINT
    usable = TINY < floor < 1 / TINY and L.alpha * math.log(FAINT) < SAFE / 2
    remedy = f"give DensityLagrangian floor={floor:.1e}" if usable else lower_alpha
    if isinstance(L.density, KernelDensity):
        pair, cause, bandwidth, is_spiky = _among_samples(_samples(L)[0], L.density.bandwidth, x, y)
        thinning = L.dim * math.log(max(bandwidth / L.density.bandwidth, 1))
        if bandwidth > L.density.bandwidth and L.alpha * (thinning + CROSSABLE**2) < SAFE / 2:
            widen = f"give KernelDensity bandwidth={bandwidth:.2g}"
            remedy = widen if is_spiky else f"{remedy}, or {widen}"  # a floor would bury spikes
        outliers = moats(L, L.density, np.stack([x[pair], y[pair]]))[0]
        if len(outliers) and not is_spiky:
            ends_named = " and the ".join(("first", "second")[end] for end in outliers)
            cause += f", which makes an outlier of the {ends_named}"
            remedy = f"drop such rows, or {remedy}"
        return Diagnosis(pair, cause, remedy)
    if L.alpha * (edge - ends.min()) > SAFE:
        cause = f"an endpoint lies far outside the density, which is {_power(ends.min())} there"
        return Diagnosis(int(ends.min(axis=0).argmin()), cause, remedy)
    cause = f"a gap lies between the two points, where the density falls to {_power(along.min())}"
    return Diagnosis(int(some[along.min(axis=0).argmin()]), cause, remedy)


def _power(log_value: float) -> str:
    return f"10^{log_value / math.log(10):.0f}"


def _among_samples(
    search: Nearest, width: float, x: Array, y: Array
) -> tuple[int, str, float, bool]:
    """The pair that must stray furthest from the samples, why, and a bandwidth that spans that.

    Last, whether the bandwidth leaves most samples on their own.
    """
    samples, tree = search.points, search.tree
    outside, nearest = tree.query(np.stack([x, y]))
    outside, gap = outside.max(axis=0), _widest_gaps(samples, *nearest)
    stray = np.maximum(outside, gap / 2)
    pair = int(stray.argmax())
    needed = stray[pair] / CROSSABLE
    spacing = np.median(tree.query(samples[:: math.ceil(len(samples) / LANDMARKS)], [2])[0])
    if is_spiky := bool(len(samples) > 2 and spacing > 2 * CROSSABLE * width):
        cause = (
            f"the bandwidth, {width:.2g}, is too small: it leaves gaps of "
            f"{spacing / width:.0f} bandwidths between neighbouring samples"
        )
    elif outside[pair] > gap[pair] / 2:
        cause = f"an endpoint lies {outside[pair] / width:.0f} bandwidths outside the data"
    else:
        cause = (
            f"a gap in the data, of {gap[pair] / width:.0f} bandwidths ({gap[pair]:.3g} in the "
            "points' units), lies between the two points"
        )
    return pair, cause, float(needed), is_spiky


def _widest_gaps(samples: Array, start: Indices, end: Indices) -> Array:
    """About the longest hop that any walk over the samples must make, between these rows."""
    if len(samples) < 2:
        return np.zeros(len(start))
    landmarks = samples[farthest_first(samples, LANDMARKS, 0)]
    home = scipy.spatial.KDTree(landmarks).query(samples)[1]
    hierarchy = scipy.cluster.hierarchy
    hops = scipy.spatial.distance.squareform(hierarchy.cophenet(hierarchy.single(landmarks)))
    direct = norm(samples[start] - samples[end])
    return np.where(
        home[start] == home[end], direct, np.minimum(hops[home[start], home[end]], direct)
    )
