"""`fit_geometry`: one rule from samples to a Lagrangian, and its check on times left out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._inputs.options import MAX_MEMORY, as_tolerance
from ot_action._inputs.points import as_points
from ot_action._inputs.times import Timeline, as_timed
from ot_action._parallel import keeps_to_n_jobs
from ot_action._progress import announce, shows_progress
from ot_action.applications._scores import Cloud, Score, score
from ot_action.applications.table import Table
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.survey import Survey, survey
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._quiet import Quiet

RIDGE, PLATEAU, STRAIGHT = "ridge", "plateau", "straight"

# A hole is deeper than this many standard deviations of the log density, and this many nats.
HOLE_SPREADS, HOLE_NATS = 2, 0.5
MOST = 0.9  # quantile over the chords, so that a hole must lie in the way of one in ten
# There is a way round if, of this many paths, some miss a hole or swerve by this part of a chord.
TRIED, SOME, WIDE = 100, 0.03, 0.4
DEAR = 4  # alpha times a hole's depth, at which a step there costs e^2 = 7 times one beside it
STEEPEST = 3  # alpha; beyond it, paths hug the crests
ROOMY = 250  # of |log L| on the data; more would leave too little of float64 for the holes

CHECK_TOL = 1e-2  # leaves the paths far more accurate than the scores can tell
CLEARLY = 0.05  # a lead that is more than the luck of the times and the points drawn
FAR = 0.6  # a lead in energy distance over a ridge, whose road the time left out was part of
FOLDS = 3  # inner times that are left out in turn
MOVED, SCORED = 200, 1000  # points of a time: the check takes seconds, and sees a percent or so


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
    with only gaps between them, and no way round, get straight lines. See :doc:`choosing`.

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
        Printing it shows the settings, and its `reason` gives the evidence. If the density's values
        are beyond float64, as in hundreds of columns, it is multiplied by a constant, also shown.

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
    announce("surveying the data")
    found = survey(density)
    assert found is not None  # a kernel estimate can always be sampled
    chords, threshold = found.chords(), max(HOLE_SPREADS * found.spread, HOLE_NATS)
    depth = float(np.quantile(found.dips(chords), MOST))
    candidates = _candidates(density, found, depth)
    lines = [
        f"Chords dip by {depth:.1f} in log density.",
        f"A hole needs a dip of {threshold:.1f}.",
    ]
    choice = RIDGE if depth > threshold else PLATEAU
    quiet = Quiet(candidates[RIDGE], tol, n_jobs)
    if choice == RIDGE and not _has_way_round(quiet, found, chords[:TRIED], threshold):
        choice = STRAIGHT
        lines.append("Paths find no way round it.")
    lines.append(f"So the rule gives: {choice}.")
    if timeline is not None and len(timeline.times) > 2:
        scores = _scores(candidates, timeline, tol, n_jobs)
        means = np.array([folds.mean(axis=0) for folds in scores.values()])
        table, choice = Table(means, tuple(scores), Score._fields), _checked(choice, scores)
        lines += ["Distance to inner times, left out:", repr(table), f"Chosen: {choice}."]
    candidates[choice]._reason = "\n".join(lines)
    return candidates[choice]


def is_plateau(L: BaseLagrangian) -> bool:
    """Whether `fit_geometry` made it, and gave it a ceiling."""
    return isinstance(L, DensityLagrangian) and bool(L.reason and L.ceiling)


def _candidates(
    density: KernelDensity, found: Survey, depth: float
) -> dict[str, DensityLagrangian]:
    # Noise in many columns widens the kernel, which fills the holes in and flattens the data too.
    alpha = max(1.0, 1 / max(depth / DEAR, found.spread, 1 / STEEPEST))
    shift = -found.rim if alpha * abs(found.rim) > ROOMY else 0.0
    density = density._with_total(shift)
    floor, ceiling = math.exp(found.log_floor() + shift), math.exp(found.rim + shift)
    return {
        RIDGE: DensityLagrangian(density, alpha, floor=floor),
        PLATEAU: DensityLagrangian(density, 1.0, floor=floor, ceiling=ceiling),
        STRAIGHT: DensityLagrangian(density, 0.0),
    }


def _has_way_round(ridge: Quiet, found: Survey, chords: Array, threshold: float) -> bool:
    """False for mere gaps between clouds, where a density would only funnel the paths."""
    origin = found.density._origin
    solved = ridge.geodesic(chords[:, 0] + origin, chords[:, -1] + origin)
    paths = solved.path(np.linspace(0, 1, chords.shape[1]), "arclength") - origin
    avoided = (found.dips(chords) > threshold) & (found.dips(paths) < threshold / 2)
    swerves = np.linalg.norm(paths - chords, axis=2).max(axis=1)
    mean_chord = np.linalg.norm(chords[:, -1] - chords[:, 0], axis=1).mean()
    return bool(avoided.mean() > SOME or np.quantile(swerves, MOST) > WIDE * mean_chord)


def _checked(choice: str, scores: dict[str, Array]) -> str:
    """The best in W1 of `choice` and those that beat it by more than luck."""
    ruled, means = scores[choice], {name: folds.mean(axis=0) for name, folds in scores.items()}
    lead = np.array([CLEARLY, FAR if choice == RIDGE else CLEARLY])
    rivals = [name for name in scores if (means[name] < (1 - lead) * means[choice]).all()]
    if choice == PLATEAU and len(ruled) > 1 and (scores[STRAIGHT] <= ruled).all():
        rivals.append(STRAIGHT)  # they are simpler, and differ little
    return min(rivals or [choice], key=lambda name: means[name][0])


def _scores(
    candidates: dict[str, DensityLagrangian], timeline: Timeline, tol: float, n_jobs: int | None
) -> dict[str, Array]:
    """For each candidate, a row with its `Score` on each of some inner times."""
    density = candidates[RIDGE].density
    assert isinstance(density, KernelDensity)
    masses, inner = density.weights, len(timeline.times) - 2
    snapshots = np.linspace(1, inner, min(FOLDS, inner)).round().astype(int)

    def cloud(snapshot: int, most: int) -> Cloud:
        rows = timeline.rows(snapshot)
        return Cloud(density.means[rows], masses[rows]).thinned(most)

    scores: dict[str, list[Score]] = {name: [] for name in candidates}
    for snapshot in snapshots:
        (X, a), (Y, b) = cloud(snapshot - 1, MOVED), cloud(snapshot + 1, MOVED)
        share = timeline.share(snapshot - 1, timeline.times[snapshot], snapshot + 1)
        background = density._among(timeline.snapshot != snapshot)
        # The same pairs for all: that is quick, and leaves only the paths to differ.
        pairs = Quiet(candidates[STRAIGHT], tol, n_jobs).transport(X, Y, a, b).plan.tocoo()
        for name, L in candidates.items():
            paths = Quiet(L._over(background), tol, n_jobs).geodesic(X[pairs.row], Y[pairs.col])
            predicted = Cloud(paths.path(share, "arclength"), pairs.data)
            scores[name].append(score(predicted, cloud(snapshot, SCORED), MAX_MEMORY))
    return {name: np.array(folds) for name, folds in scores.items()}
