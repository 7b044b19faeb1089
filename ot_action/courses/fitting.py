"""`fit_geometry`: one formula from samples to a Lagrangian."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import (
    Array,
    Nearest,
    distinct_rows,
    draw_by_mass,
    fair_order,
    norm,
    totals,
)
from ot_action._core.progress import shows_progress
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import Points, as_points, check_fill_values
from ot_action._inputs.times import as_timed
from ot_action._inputs.values import as_tolerance
from ot_action.courses.scores import Cloud
from ot_action.densities._student import SPACE
from ot_action.densities.kernel import KernelDensity, default_bandwidth
from ot_action.densities.statistics import DensityStatistics, deviation, left_out, local_means
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._planner import GraphSolver

# Every step of a path sums over the samples that are kept, at a price that grows with the columns.
MOST_IN_SPACE = 3000  # in up to three columns
MOST_BEYOND = 1000
MOST_NUMBERS = 15_000  # samples times columns
ALWAYS_KEPT = 500  # however many columns there are
CROWDED = 0.9  # quantile of the cells' masses, beyond which a cell is no likelier to be kept

PROBES = 300  # samples at which the density is measured: enough for its quantiles
STATIONS = 9  # on a chord

CONTRAST = 1.2  # standard deviation of log L over the samples, that alpha is raised to restore
STEEPEST = 8  # alpha; beyond it, the cost of a wide gap could overflow
DEEPEST = 0.9  # quantile over the chords: what one in ten shows is not luck
PLANAR_LIFT = 10  # of the ceiling: planar samples are often positions, and traffic follows crowds
IDLE = 7.0  # nats over every probe, at which a ceiling changes L by a thousandth
ROUGH_TOL = 1e-2  # ample for costs and paths that only inform a choice
PRICED = 30  # samples between which the costs are measured
CHEAPER = 0.25  # quantile of those costs: pairs within a cluster, if there are only a few clusters


@shows_progress
@keeps_to_n_jobs
def fit_geometry(
    points: ArrayLike,
    times: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    tol: float = ROUGH_TOL,
    n_jobs: int | None = -1,
) -> DensityLagrangian:
    """A geometry for these samples, with every setting chosen from them.

    The density is a `KernelDensity` with heavy tails, so an empty place costs a power of its
    distance from the data. It is scaled so that a path within the data costs about half its
    squared length. A ceiling keeps paths from being drawn into crowds, and is lifted as far as
    the data have holes. See :doc:`choosing`.

    Parameters
    ----------
    points : array_like or data frame, shape (n, d)
        All the samples that show where the data can be. The columns should share a unit.
        The density keeps at most 3,000 of them, or 500 to 1,000 in more than three columns.
    times : array_like, shape (n,), optional
        As in `time_course`. The weights are then normalised within each time.
    weights : array_like, shape (n,), optional
        Non-negative. Equal by default.
    tol, n_jobs
        As in `geodesic`, for the few costs that set the scale.

    Returns
    -------
    DensityLagrangian
        Its `is_fitted` is true. Printing it shows the settings, and its `reason` explains them.

    Examples
    --------
    >>> L = ota.fit_geometry(ota.Ring(0.1).sample(1000, 0))
    >>> middle = ota.geodesic(L, [1, 0], [-0.8, 0.6]).path(0.5)
    >>> print(f"{np.linalg.norm(middle):.1f}")  # on the ring
    1.0
    """
    tol = as_tolerance(tol)
    samples = as_points(points, "points")
    if times is None:
        masses, _ = samples.masses(weights, "weights")
    else:
        samples, _, masses = as_timed(samples, times, weights)
    check_fill_values(samples.values, masses, "points", None)
    return fit_to(samples, masses, tol, n_jobs)


def fit_to(samples: Points, masses: Array, tol: float, n_jobs: int | None) -> DensityLagrangian:
    """`fit_geometry`, for checked input."""
    density = _density_of(samples, masses)
    centres = density._centres
    probes = centres[draw_by_mass(centres, density._masses, PROBES)]
    levels = left_out(density, probes)
    means = local_means(Nearest(centres), probes)
    on_ridge = density._log(means)

    spread = deviation(levels)
    alpha = _alpha(spread, density.dim)
    depth = _depth_of_holes(density, means)
    lift = alpha * depth * (PLANAR_LIFT if density.dim == 2 else 1)
    log_ceiling = float(np.quantile(levels, DensityStatistics.low)) + lift
    if log_ceiling > on_ridge.max() + IDLE:
        log_ceiling = np.inf

    # Costs may be beyond float64 until the density is about 1 on the data.
    level = min(float(np.median(on_ridge)), log_ceiling)
    unscaled = _geometry(density, alpha, log_ceiling, level)
    level -= _log_overcharge(unscaled, tol, n_jobs) / alpha
    L = _geometry(density, alpha, log_ceiling, level)
    L._is_fitted = True
    L._reason = _explanation(L, spread, depth, lift)
    return L


def _density_of(samples: Points, masses: Array) -> KernelDensity:
    """From no more samples than paths can afford."""
    points, masses = distinct_rows(samples.values, masses)
    dim = points.shape[1]
    is_in_space = dim <= SPACE
    affordable = int(np.clip(MOST_NUMBERS / dim, ALWAYS_KEPT, MOST_BEYOND))
    most = MOST_IN_SPACE if is_in_space else affordable
    kept = _drawn(points, masses, masses, most)
    bandwidth = default_bandwidth(*kept, "student")
    if is_in_space and len(points) > most:  # or the stops of a track would crowd out its way
        points, masses = _one_in_each_cell(points, masses, bandwidth)
        kept = _drawn(points, masses, np.minimum(masses, np.quantile(masses, CROWDED)), most)
    table = Points(kept.points, samples.columns, None)
    return KernelDensity(table, bandwidth, kept.weights, kernel="student")


def _drawn(points: Array, masses: Array, chances: Array, most: int) -> Cloud:
    """At most so many of the points, drawn by their `chances`, and weighted to stand for all."""
    if len(points) <= most:
        return Cloud(points, masses)
    rows, counts = np.unique_counts(draw_by_mass(points, chances, most))
    weights = counts * masses[rows] / chances[rows]
    return Cloud(points[rows], weights / weights.sum())


def _one_in_each_cell(points: Array, masses: Array, side: float) -> tuple[Array, Array]:
    """Of a lattice, with the mass of all the points in that cell."""
    order = fair_order(points)
    cells = np.floor((points[order] - points[0]) / side)
    _, first, home = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return points[order[first]], totals(home.ravel(), masses[order], len(first))


def _alpha(spread: float, dim: int) -> float:
    """The paper's 1, or more where noise in many columns flattens the density."""
    most = float(np.clip(dim / 4, 1, STEEPEST))  # a step's price grows as the distance to 4 alpha
    return most if spread * most <= CONTRAST else max(CONTRAST / spread, 1.0)


def _depth_of_holes(density: KernelDensity, means: Array) -> float:
    """How far the log density falls under both ends of a chord. It is zero on a convex blob."""
    partners = np.random.default_rng(0).permutation(means)
    chords = np.linspace(means, partners, STATIONS)
    levels = density._log(chords.reshape(-1, density.dim)).reshape(STATIONS, -1)
    dips = np.minimum(levels[0], levels[-1]) - levels.min(axis=0)
    return float(np.quantile(dips, DEEPEST))


def _geometry(
    density: KernelDensity, alpha: float, log_ceiling: float, level: float
) -> DensityLagrangian:
    """With the density and its ceiling divided by exp(`level`), which changes no path."""
    ceiling = math.exp(log_ceiling - level) if log_ceiling < np.inf else None
    return DensityLagrangian(density._with_total(-level), alpha, ceiling=ceiling)


def _log_overcharge(L: DensityLagrangian, tol: float, n_jobs: int | None) -> float:
    """By how much a typical cost on the roadmap exceeds half the squared distance."""
    density = L.density
    assert isinstance(density, KernelDensity)
    ends = density._centres[:PRICED]  # they are in a fair order
    costs = GraphSolver(L, ends, ends, tol, n_jobs).matrix()
    plain = norm(ends[:, None] - ends) ** 2 / 2
    ratios = costs[plain > 0] / plain[plain > 0]
    return math.log(np.quantile(ratios, CHEAPER, method="lower"))


def _explanation(L: DensityLagrangian, spread: float, depth: float, lift: float) -> str:
    effect = "there is no ceiling"
    if L.ceiling:
        effect = f"the ceiling is {lift:.1f} over the level where the data thin out"
    return (
        f"The log density varies by {spread:.1f} over the samples, so alpha is {L.alpha:.2g}.\n"
        f"It dips by {depth:.1f} along chords between them, so {effect}."
    )
