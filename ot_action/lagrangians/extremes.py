"""Why some costs lie beyond float64, and what would bring them back."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import TINY, Array, Indices, farthest_first
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.survey import FAINT
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.outliers import edge_of, moats

LOG_HUGE = math.log(np.finfo(float).max)
HOPELESS = 1.5 * LOG_HUGE  # of |log L| at an endpoint, past which even the shortest step is lost
SAFE = LOG_HUGE / 2  # of |log L|: what a remedy aims for, leaving the rest to the distances
MOST_PAIRS, STATIONS = 200, 33  # straight lines that are looked along, and points on each
LANDMARKS = 500  # samples among which gaps are sought; one that overflows is far wider than theirs
CROSSABLE = 4.0  # bandwidths from the nearest sample, at which a path costs e^8 as much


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
        pair, cause, bandwidth, is_spiky = _among_samples(L.density, x, y)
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


def _among_samples(density: KernelDensity, x: Array, y: Array) -> tuple[int, str, float, bool]:
    """The pair that must stray furthest from the samples, why, and a bandwidth that spans that.

    Last, whether the bandwidth leaves most samples on their own.
    """
    samples, width = np.unique(density._centres, axis=0), density.bandwidth
    tree = scipy.spatial.KDTree(samples)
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
    direct = np.linalg.norm(samples[start] - samples[end], axis=1)
    return np.where(
        home[start] == home[end], direct, np.minimum(hops[home[start], home[end]], direct)
    )
