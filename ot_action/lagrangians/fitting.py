"""`fit_geometry`: one formula from samples to a Lagrangian. It solves no path."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, Nearest, distinct_rows, draw_by_mass
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import Points, as_points, check_fill_values
from ot_action._inputs.times import as_timed
from ot_action._inputs.values import as_tolerance
from ot_action.densities.kernel import KernelDensity, default_bandwidth
from ot_action.densities.statistics import DensityStatistics, deviation, left_out, local_means
from ot_action.lagrangians.density import DensityLagrangian

# Every step of a path sums over the samples that are kept, at a price that grows with the columns.
MOST_IN_SPACE = 3000
MOST_BEYOND = 1000

PROBES = 300  # samples at which the density is measured: enough for its quantiles
STATIONS = 9  # on a chord

CONTRAST = 1.2  # standard deviation of log L over the samples, that alpha is raised to restore
STEEPEST = 8  # alpha; beyond it, the cost of a wide gap could overflow
DEEPEST = 0.9  # quantile over the chords: what one in ten shows is not luck
PLANAR_LIFT = 10  # of the ceiling: planar samples are often positions, and traffic follows crowds
IDLE = 7.0  # nats over every probe, at which a ceiling changes L by a thousandth
ORDINARY = 0.1  # quantile of the local means: a path has thin stretches, which set its cost


@keeps_to_n_jobs
def fit_geometry(
    points: ArrayLike,
    times: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    tol: float | None = None,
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
        The density keeps at most 3,000 of them, or 1,000 in more than three columns.
    times : array_like, shape (n,), optional
        As in `time_course`. The weights are then normalised within each time.
    weights : array_like, shape (n,), optional
        Non-negative. Equal by default.
    tol, n_jobs
        Neither changes the result, as the fit solves no path.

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
    if tol is not None:
        as_tolerance(tol)
    samples = as_points(points, "points")
    if times is None:
        masses, _ = samples.masses(weights, "weights")
    else:
        samples, _, masses = as_timed(samples, times, weights)
    check_fill_values(samples.values, masses, "points", None)
    return fit_to(samples, masses)


def fit_to(samples: Points, masses: Array) -> DensityLagrangian:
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
    log_ceiling = np.quantile(levels, DensityStatistics.low) + lift
    if log_ceiling > on_ridge.max() + IDLE:
        log_ceiling = np.inf

    log_unit = -np.logaddexp(-np.quantile(on_ridge, ORDINARY), -log_ceiling)
    ceiling = math.exp(log_ceiling - log_unit) if log_ceiling < np.inf else None
    L = DensityLagrangian(density._with_total(-float(log_unit)), alpha, ceiling=ceiling)
    L._is_fitted = True
    L._reason = _explanation(L, spread, depth, lift)
    return L


def _density_of(samples: Points, masses: Array) -> KernelDensity:
    points, masses = distinct_rows(samples.values, masses)
    most = MOST_IN_SPACE if points.shape[1] <= 3 else MOST_BEYOND
    if len(points) > most:
        drawn = draw_by_mass(points, masses, most)
        rows, counts = np.unique_counts(drawn)
        points = points[rows]
        masses = counts / most
    bandwidth = default_bandwidth(points, masses, "student")
    return KernelDensity(Points(points, samples.columns, None), bandwidth, masses, kernel="student")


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


def _explanation(L: DensityLagrangian, spread: float, depth: float, lift: float) -> str:
    effect = "there is no ceiling"
    if L.ceiling:
        effect = f"the ceiling is {lift:.1f} over the level where the data thin out"
    return (
        f"The log density varies by {spread:.1f} over the samples, so alpha is {L.alpha:.2g}.\n"
        f"It dips by {depth:.1f} along chords between them, so {effect}."
    )
