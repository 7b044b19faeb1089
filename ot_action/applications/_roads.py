"""A narrow ridge, for samples in the plane whose shape the default bandwidth blurs."""

import math

import numpy as np

from ot_action._arrays import Array, Indices, fair_order
from ot_action.applications._background import held_out, is_likelier
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.survey import Survey, distinct_samples
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._pairing import GraphSolver
from ot_action.transports._quiet import Quiet

NARROWING = 4  # of the kernel, and the alpha that goes with it; the graph could not follow more
VOID = 0.6  # of the automatic floor's depth under the data, which that alpha makes count for more
TRIED = 150  # pairs that are solved to judge a geometry


def are_thin(density: KernelDensity, found: Survey) -> bool:
    """Whether held-out samples are likelier under the narrow kernel."""
    probes, floor = found.probes + density._origin, math.exp(found.log_floor)
    narrow = density._of(density.means, density.weights, density.bandwidth / NARROWING)
    return is_likelier(held_out(narrow, probes, floor) - held_out(density, probes, floor), probes)


def has_bay(density: KernelDensity, chords: Array, quiet: Quiet) -> bool:
    """Whether a blob is bent: chords dip under their ends by more than chance, and paths need not.

    Each half of the samples finds the deepest dips, and the other half measures them.
    """
    points, masses = distinct_samples(density)
    order = fair_order(points)
    one, other = (
        density._of(points[half], masses[half], density.bandwidth).log_density(chords)
        for half in (order[::2], order[1::2])
    )
    confirmed = np.append(_dips(one, other)[_deepest(other)], _dips(other, one)[_deepest(one)])
    if np.median(confirmed) <= np.median(np.abs(one - other)):
        return False
    chords = chords[_deepest(np.logaddexp(one, other))] + density._origin
    paths = quiet._replace(L=DensityLagrangian(density, NARROWING)).beside(chords)
    straight, curved = map(density.log_density, (chords, paths))
    return bool(_dips(curved, curved).sum() < _dips(straight, straight).sum() / 2)


def narrow_ridge(wide: KernelDensity, found: Survey, quiet: Quiet) -> DensityLagrangian:
    """A narrow kernel and a high alpha, under which lengths are on average those of ``quiet.L``.

    Such a power would let the quiet roads set every cost. So the samples are weighted to leave
    the contrast between whole roads as it is at alpha 1.
    """
    points, masses = wide.means[wide.weights > 0], wide.weights[wide.weights > 0]
    probes, typical = found.probes + wide._origin, float(np.median(found.levels))
    weights = masses * np.exp((1 / NARROWING - 1) * (wide.log_density(points) - typical))
    narrow = wide._of(points, weights, wide.bandwidth / NARROWING)
    own_level = float(np.median(narrow.log_density(probes)))
    depth, ends = VOID * (typical - found.log_floor), probes[fair_order(probes)[:TRIED]]

    def at(level: float) -> DensityLagrangian:
        floor = math.exp(level - depth)
        return DensityLagrangian(narrow._with_total(level - own_level), NARROWING, floor=floor)

    def mean_length(L: BaseLagrangian) -> float:
        X = ends - L._origin
        return float(np.sqrt(GraphSolver(L, X, X, quiet.tol, quiet.n_jobs).matrix()).mean())

    return at(2 * math.log(mean_length(at(0.0)) / mean_length(quiet.L)) / NARROWING)


def _dips(levels: Array, guide: Array) -> Array:
    """For each line, how far its `levels` lie under both its ends where the `guide` is lowest."""
    return levels[:, [0, -1]].min(axis=1) - levels[np.arange(len(levels)), guide.argmin(axis=1)]


def _deepest(levels: Array) -> Indices:
    return np.argsort(-_dips(levels, levels), kind="stable")[:TRIED]
