"""Which samples make the background: few enough to be quick, and near enough in time."""

import math

import numpy as np

from ot_action._arrays import Array, draw_by_mass, totals
from ot_action._inputs.times import Timeline
from ot_action.applications._scores import CLEARLY, Cloud
from ot_action.densities._bandwidth import neighbour_bandwidth
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.survey import PROBES, Survey, left_out
from ot_action.lagrangians.density import DensityLagrangian

MOST_SAMPLES = 1000  # beyond the plane, where every step of a path sums over them all
TWIN = 0.1  # bandwidths, within which a sample repeats a held-out one and is held out with it


def thinned(found: Survey) -> KernelDensity:
    """Its density from no more samples than paths can afford, at the same level on the data."""
    whole = found.density
    assert isinstance(whole, KernelDensity)
    points, weights = _affordable(Cloud(whole.means, whole.weights))
    if len(points) == len(whole.means):
        return whole
    part = whole._of(points, weights, max(whole.bandwidth, neighbour_bandwidth(points, weights)))
    return _raised(part, found.levels - held_out(part, found.probes + whole._origin, 0))


def near_in_time(
    L: DensityLagrangian, samples: Cloud, timeline: Timeline, interval: int
) -> DensityLagrangian:
    """`L` for the step from the snapshot `interval` to the next, without the samples of far times.

    Its own two times make the background, and then those round them for as long as that makes its
    own samples likelier. The density keeps its level there, so the bounds and the costs do too.
    """
    whole, after = L.density, timeline.snapshot - interval
    assert isinstance(whole, KernelDensity)
    away = np.maximum(-after, after - 1)
    own = samples.take(away == 0)
    probes = own.points[draw_by_mass(*own, PROBES)]

    def within(reach: int) -> tuple[KernelDensity, Array]:
        part = whole._of(*_affordable(samples.take(away <= reach)), whole.bandwidth)
        return part, held_out(part, probes, L.floor)

    reach, (best, levels) = 0, within(0)
    while reach < away.max():
        wider, higher = within(reach := 2 * reach + 1)
        if not is_likelier(higher - levels, probes):
            break
        best, levels = wider, higher
    near = L._over(_raised(best, held_out(whole, probes, L.floor) - levels))
    near._reason = L.reason  # so that its floor is still known to be a fitted one
    return near


def held_out(density: KernelDensity, probes: Array, floor: float) -> Array:
    """The log density at samples, each left out. A `floor` keeps a few strays from deciding."""
    levels = left_out(density, probes - density._origin, TWIN)
    return np.logaddexp(levels, math.log(floor)) if floor else levels


def is_likelier(gains: Array, probes: Array) -> bool:
    """Whether these `gains` in log likelihood are clear ones, even if two standard errors less."""
    error = gains.std() / math.sqrt(len(np.unique(probes, axis=0)))
    return bool(gains.mean() - 2 * error > CLEARLY)


def _raised(density: KernelDensity, shortfalls: Array) -> KernelDensity:
    known = shortfalls[np.isfinite(shortfalls)]  # a lone sample has no level once it is left out
    return density._with_total(density._log_total + (float(np.median(known)) if len(known) else 0))


def _affordable(samples: Cloud) -> Cloud:
    """In the plane a density is tabulated, and any number will do."""
    if samples.points.shape[1] <= 2:
        return samples
    points, which = np.unique(samples.points, axis=0, return_inverse=True)
    masses = totals(which.ravel(), samples.weights, len(points))
    if np.count_nonzero(masses) <= MOST_SAMPLES:
        return samples
    rows, counts = np.unique_counts(draw_by_mass(points, masses, MOST_SAMPLES))
    return Cloud(points[rows], counts / MOST_SAMPLES)
