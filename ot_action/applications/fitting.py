"""`fit_geometry`: a rule from samples to a Lagrangian, and its check on times left out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._inputs.options import MAX_MEMORY, as_tolerance
from ot_action._inputs.points import as_points
from ot_action._inputs.times import Timeline, as_timed
from ot_action._parallel import keeps_to_n_jobs
from ot_action._progress import announce, shows_progress
from ot_action.applications._background import near_in_time, thinned
from ot_action.applications._roads import TRIED, are_thin, has_bay, narrow_ridge
from ot_action.applications._scores import CLEARLY, Cloud, Score, score
from ot_action.applications.table import Table
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.survey import PROBES, Survey, survey
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._pairing import Pairing, pairing_solver
from ot_action.transports._quiet import Quiet
from ot_action.transports._simplex import dense_plan

RIDGE, PLATEAU, STRAIGHT = "ridge", "plateau", "straight"

HOLE = 2  # standard deviations of the log density, by which a hole is deeper than the data
MOST = 0.9  # quantile over the chords: what one in ten shows is not luck
WIDE = 0.4  # of a chord, by which a path swerves if it goes round something
DEAR = 4  # alpha times a hole's depth, at which a step there costs e^2 = 7 times one beside it
STEEPEST = 3  # alpha at the default bandwidth; beyond it, paths hug the crests
ROOMY = 250  # of |log L| on the data; more would leave too little of float64 for the holes

CHECK_TOL = 1e-2  # leaves the paths far more accurate than the scores can tell
FOLDS = 3  # inner times that are left out in turn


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
    announce("surveying the data")
    found = survey(density)
    assert found is not None  # a kernel estimate can always be sampled
    # Noise in many columns widens the kernel, which fills the holes in and flattens the data too.
    chords, spread = found.chords(), max(found.spread, 1 / STEEPEST)
    depth, threshold = float(np.quantile(found.dips(chords), MOST)), HOLE * spread
    candidates = _candidates(found, alpha=max(1.0, 1 / max(depth / DEAR, spread)))
    lines = [
        f"Chords dip by {depth:.1f} in log density.",
        f"A hole needs a dip of {threshold:.1f}.",
    ]
    choice = RIDGE if depth > threshold else PLATEAU
    quiet = Quiet(candidates[choice], tol, n_jobs, TRIED / 3)  # or so few would get one worker
    if choice == RIDGE and not _has_way_round(quiet, found, chords[: TRIED // 2], threshold):
        choice = STRAIGHT
        lines.append("Paths find no way round it.")
    lines.append(f"So the rule gives: {choice}.")

    L = candidates[choice]
    if timeline is not None and len(timeline.times) > 2:
        scores = _scores(candidates, Cloud(density.means, density.weights), timeline, quiet)
        L = candidates[choice := _checked(choice, scores)]
        lines += ["Distance to inner times, left out:", repr(scores), f"Chosen: {choice}."]
    elif timeline is None and density.dim == 2:  # these may be positions on tracks
        if choice == RIDGE and are_thin(density, found):
            L = narrow_ridge(density, found, quiet)
            lines += ["Held-out samples show thin roads.", "Chosen: narrow ridge."]
        elif choice == PLATEAU and has_bay(density, chords, quiet):
            L = narrow_ridge(density, found, quiet)
            lines += ["Held-out samples show a bay.", "Chosen: narrow ridge."]
    L._reason = "\n".join(lines)
    return L


def quick_pairing(L: BaseLagrangian) -> Pairing:
    """The quickest pairing that predicts well under a fitted geometry; else the action's."""
    return _pairing_for(L) if isinstance(L, DensityLagrangian) and L.reason else "action"


def _pairing_for(L: DensityLagrangian) -> Pairing:
    return "euclidean" if L.ceiling or L._flat else "graph"


def _candidates(found: Survey, alpha: float) -> dict[str, DensityLagrangian]:
    shift = -found.rim if alpha * abs(found.rim) > ROOMY else 0.0
    density = thinned(found)
    density = density._with_total(density._log_total + shift)
    floor, ceiling = math.exp(found.log_floor + shift), math.exp(found.rim + shift)
    return {
        RIDGE: DensityLagrangian(density, alpha, floor=floor),
        PLATEAU: DensityLagrangian(density, 1.0, floor=floor, ceiling=ceiling),
        STRAIGHT: DensityLagrangian(density, 0.0),
    }


def _has_way_round(ridge: Quiet, found: Survey, chords: Array, threshold: float) -> bool:
    """False for mere gaps between clouds, where a density would only funnel the paths."""
    origin = found.density._origin
    paths, dipping = ridge.beside(chords + origin) - origin, found.dips(chords) > threshold
    avoided = np.sum(found.dips(paths)[dipping] < threshold / 2) > (1 - MOST) * dipping.sum()
    swerves = np.linalg.norm(paths - chords, axis=2).max(axis=1)
    mean_chord = np.linalg.norm(chords[:, -1] - chords[:, 0], axis=1).mean()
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
    """For each candidate, a row with its mean `Score` on some inner times."""
    inner, scores = len(timeline.times) - 2, []
    for snapshot in np.linspace(1, inner, min(FOLDS, inner)).round().astype(int):
        (X, a), (Y, b) = (samples.take(timeline.rows(snapshot + k)).thinned(TRIED) for k in (-1, 1))
        observed = samples.take(timeline.rows(snapshot)).thinned(PROBES)
        share = timeline.share(snapshot - 1, timeline.times[snapshot], snapshot + 1)
        rest = samples.take(timeline.snapshot != snapshot)
        near = near_in_time(candidates[RIDGE], rest, timeline.without(snapshot), snapshot - 1)
        ends = X - near._origin, Y - near._origin
        for L in (candidate._over(near.density) for candidate in candidates.values()):
            costs = pairing_solver(_pairing_for(L), L, *ends, quiet.tol, quiet.n_jobs).matrix()
            plan = dense_plan(costs, a, b)
            paths = quiet._replace(L=L).geodesic(X[plan.i], Y[plan.j])
            predicted = Cloud(paths.path(share, "arclength"), plan.mass)
            scores.append(score(predicted, observed, MAX_MEMORY))
    means = np.reshape(scores, (-1, len(candidates), len(Score._fields))).mean(axis=0)
    return Table(means, tuple(candidates), Score._fields)
