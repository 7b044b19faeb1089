"""`fit_geometry`: a rule from samples to a Lagrangian, and its checks on samples left out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, Indices, distinct_rows, fair_order, norm
from ot_action._core.progress import announce, shows_progress
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import as_points
from ot_action._inputs.times import Timeline, as_timed
from ot_action._inputs.values import MAX_MEMORY, as_tolerance
from ot_action.courses.scores import (
    CLEARLY,
    Cloud,
    Table,
    affordable_density,
    held_out,
    is_likelier,
    near_in_time,
    score,
)
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.statistics import PROBES, DensityStatistics, statistics_of
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._planner import GraphSolver, Pairing, pairing_solver
from ot_action.transports._simplex import dense_plan
from ot_action.transports.exact import Quiet

HOLE = 2  # standard deviations of the log density, by which a hole is deeper than the data
MOST = 0.9  # quantile over the chords: what one in ten shows is not luck
WIDE = 0.4  # of a chord, by which a path swerves if it goes round something
COSTLY = 4  # alpha times a hole's depth, at which a step there costs e^2 = 7 times one beside it
STEEPEST = 3  # alpha at the default bandwidth; beyond it, paths hug the crests
ROOMY = 250  # of |log L| on the data; more would leave too little of float64 for the holes

CHECK_TOL = 1e-2  # leaves the paths far more accurate than the scores can tell
FOLDS = 3  # inner times that are left out in turn

NARROWING = 4  # of the kernel, and the alpha that goes with it; a roadmap could not follow more
VOID = 0.6  # of the automatic floor's depth under the data, which that alpha makes count for more
TRIED = 150  # pairs that are solved to judge a geometry


@shows_progress
@keeps_to_n_jobs
def fit_geometry(
    points: ArrayLike,
    times: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    tol: float = CHECK_TOL,
    n_jobs: int | None = -1,
) -> DensityLagrangian:
    """A geometry for these samples, with every setting chosen from them.

    The density is a `KernelDensity` with its default bandwidth, and the floor is ``"auto"``. If
    straight lines between the samples cross holes, paths follow the density's *ridge*: there is no
    ceiling, and alpha is 1, or more if the holes are shallow. Otherwise the density is made a
    *plateau*, by ``ceiling="auto"`` and alpha 1, so that paths are not drawn into the crowd. Clouds
    with only gaps between them, and no way round, get straight lines.

    Samples in the plane with no `times` get a *narrow ridge* if held-out ones show thin roads or a
    bay. It has a quarter of the bandwidth and alpha 4, follows tracks closely, and is slower.
    Beyond the plane, the density keeps at most 1,000 of the samples. See :doc:`choosing`.

    Parameters
    ----------
    points : array_like or data frame, shape (n, d)
        All the samples that show where the data can be. The columns should share a unit.
    times : array_like, shape (n,), optional
        As in `time_course`. With three or more, up to three inner times are left out in turn, and
        predicted from their neighbours under the ridge, the plateau and straight lines. The rule's
        choice stands unless another clearly beats it in both the Wasserstein distance
        :math:`W_1` and the energy distance.
    weights : array_like, shape (n,), optional
        Non-negative. Equal by default. With `times`, they are normalised within each time.
    tol, n_jobs
        As in `geodesic`, for the paths that it tries.

    Returns
    -------
    DensityLagrangian
        Printing it shows the settings, and its `reason` gives the evidence. The density may be
        multiplied by a constant, also shown, which sets the scale of costs and changes no path.

    Examples
    --------
    >>> L = ota.fit_geometry(ota.Ring(0.1).sample(1000, 0))
    >>> L.alpha, L.ceiling
    (1.0, None)
    >>> middle = ota.geodesic(L, [1, 0], [-0.8, 0.6]).path(0.5)
    >>> print(f"{np.linalg.norm(middle):.1f}")  # on the ring
    1.0
    """
    tol, samples, timeline = as_tolerance(tol), as_points(points, "points"), None
    if times is not None:
        samples, timeline, weights = as_timed(samples, times, weights)
    density = KernelDensity(samples, weights=weights)
    return fit_to(density, timeline, tol, n_jobs)


def fit_to(
    density: KernelDensity, timeline: Timeline | None, tol: float, n_jobs: int | None
) -> DensityLagrangian:
    """`fit_geometry`, for checked input."""
    announce("measuring the data")
    found = statistics_of(density)
    assert found is not None  # a kernel estimate can always be sampled
    # Noise in many columns widens the kernel, which fills the holes in and flattens the data too.
    chords, spread = found.chords(), max(found.spread, 1 / STEEPEST)
    depth, threshold = float(np.quantile(found.dips(chords), MOST)), HOLE * spread
    candidates = _candidates(found, alpha=max(1.0, 1 / max(depth / COSTLY, spread)))
    lines = [
        f"Chords dip by {depth:.1f} in log density.",
        f"A hole needs a dip of {threshold:.1f}.",
    ]
    choice = "ridge" if depth > threshold else "plateau"
    quiet = Quiet(candidates[choice], tol, n_jobs, TRIED / 3)  # or so few would get one worker
    if choice == "ridge" and not _has_way_round(quiet, found, chords[: TRIED // 2], threshold):
        choice = "straight"
        lines.append("Paths find no way round it.")
    lines.append(f"So the rule gives: {choice}.")

    L = candidates[choice]
    if timeline is not None and len(timeline.times) > 2:
        scores = _scores(candidates, Cloud(density.means, density.weights), timeline, quiet)
        choice = _checked(choice, scores)
        L = candidates[choice]
        lines += ["Distance to inner times, left out:", repr(scores), f"Chosen: {choice}."]
    elif timeline is None and density.dim == 2:  # these may be positions on tracks
        has_roads = choice == "ridge" and _are_thin(density, found)
        if has_roads or (choice == "plateau" and _has_bay(density, chords, quiet)):
            L, shown = _narrow_ridge(density, found, quiet), "thin roads" if has_roads else "a bay"
            lines += [f"Held-out samples show {shown}.", "Chosen: narrow ridge."]
    L._reason = "\n".join(lines)
    return L


def quick_pairing(L: BaseLagrangian) -> Pairing:
    """The quickest pairing that predicts well under a fitted geometry; else the action's."""
    return _pairing_for(L) if isinstance(L, DensityLagrangian) and L.reason else "action"


def _pairing_for(L: DensityLagrangian) -> Pairing:
    return "euclidean" if L.ceiling or L._flat else "graph"


def _candidates(found: DensityStatistics, alpha: float) -> dict[str, DensityLagrangian]:
    shift = -found.low_quantile if alpha * abs(found.low_quantile) > ROOMY else 0.0
    density = affordable_density(found)
    density = density._with_total(density._log_total + shift)
    floor, ceiling = math.exp(found.log_floor + shift), math.exp(found.low_quantile + shift)
    return {
        "ridge": DensityLagrangian(density, alpha, floor=floor),
        "plateau": DensityLagrangian(density, 1.0, floor=floor, ceiling=ceiling),
        "straight": DensityLagrangian(density, 0.0),
    }


def _has_way_round(ridge: Quiet, found: DensityStatistics, chords: Array, threshold: float) -> bool:
    """False for mere gaps between clouds, where a density would only funnel the paths."""
    origin = found.density._origin
    paths, dipping = ridge.beside(chords + origin) - origin, found.dips(chords) > threshold
    avoided = np.sum(found.dips(paths)[dipping] < threshold / 2) > (1 - MOST) * dipping.sum()
    swerves = norm(paths - chords).max(axis=1)
    mean_chord = norm(chords[:, -1] - chords[:, 0]).mean()
    return bool(avoided or np.quantile(swerves, MOST) > WIDE * mean_chord)


def _checked(choice: str, scores: Table) -> str:
    """The best in W1 of `choice` and those that beat it in both distances by more than luck."""
    ruled = scores.values[scores.index.index(choice)]
    leads = (scores.values < (1 - CLEARLY) * ruled).all(axis=1)
    rivals = [name for name, is_ahead in zip(scores.index, leads, strict=True) if is_ahead]
    return min(rivals or [choice], key=lambda name: scores[name, "w1"])


def _scores(
    candidates: dict[str, DensityLagrangian], samples: Cloud, timeline: Timeline, quiet: Quiet
) -> Table:
    """For each candidate, a row with its mean `score` on some inner times."""
    inner, scores = len(timeline.times) - 2, []
    for snapshot in np.linspace(1, inner, min(FOLDS, inner)).round().astype(int):
        (X, a), (Y, b) = (
            samples.take(timeline.rows(snapshot + k)).subsampled(TRIED) for k in (-1, 1)
        )
        observed = samples.take(timeline.rows(snapshot)).subsampled(PROBES)
        share = timeline.share(snapshot - 1, timeline.times[snapshot], snapshot + 1)
        rest = samples.take(timeline.snapshot != snapshot)
        near = near_in_time(candidates["ridge"], rest, timeline.without(snapshot), snapshot - 1)
        ends = X - near._origin, Y - near._origin
        for L in (candidate._over(near.density) for candidate in candidates.values()):
            costs = pairing_solver(_pairing_for(L), L, *ends, quiet.tol, quiet.n_jobs).matrix()
            plan = dense_plan(costs, a, b)
            paths = quiet._replace(L=L).geodesic(X[plan.i], Y[plan.j])
            predicted = Cloud(paths.path(share, "arclength"), plan.mass)
            scores.append(score(predicted, observed, MAX_MEMORY))
    means = np.reshape(scores, (-1, len(candidates), 2)).mean(axis=0)
    return Table(means, tuple(candidates), ("w1", "energy"))


def _are_thin(density: KernelDensity, found: DensityStatistics) -> bool:
    """Whether held-out samples are likelier under the narrow kernel."""
    probes, floor = found.probes + density._origin, math.exp(found.log_floor)
    narrow = density._of(density.means, density.weights, density.bandwidth / NARROWING)
    return is_likelier(held_out(narrow, probes, floor) - held_out(density, probes, floor), probes)


def _has_bay(density: KernelDensity, chords: Array, quiet: Quiet) -> bool:
    """Whether a blob is bent: chords dip under their ends by more than chance, and paths need not.

    Each half of the samples finds the deepest dips, and the other half measures them.
    """
    points, masses = distinct_rows(density._centres, density._masses)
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


def _narrow_ridge(wide: KernelDensity, found: DensityStatistics, quiet: Quiet) -> DensityLagrangian:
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
