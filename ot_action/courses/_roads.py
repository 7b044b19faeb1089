"""Whether there is a road between the two clouds of an interval, under a fitted geometry.

Without one, paths would only funnel through the narrowest gap. That costs far more than straight
lines do on a road, so the answer is yes only on clear evidence.
"""

import numpy as np

from ot_action._core.arrays import Array, Nearest, norm
from ot_action.courses._observations import Observations
from ot_action.courses.fitting import ROUGH_TOL, fit_to
from ot_action.courses.scores import matched
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.statistics import deviation, local_means
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._planner import flat_lagrangian
from ot_action.transports.exact import Quiet

TRIED = 150  # pairs whose paths are solved and judged
STATIONS = np.linspace(0, 1, 9)  # along each of those paths
RANK = 3  # of the sample whose distance is the gap at a place; one or two may be strays
LEAST_MARGIN = 0.01  # in the logarithm of a gap, so that rounding breaks no tie on a lattice
MOST = 0.55  # of the paths must be on a road: clearly more than half
DETOUR = 1.45  # times the straight plan's moves: a little less than a half circle would take


def geometry_between(
    seen: Observations, L: DensityLagrangian, snapshot: int, n_jobs: int | None
) -> DensityLagrangian:
    """For the interval after that `snapshot`: a fitted geometry if it has a road, else flat."""
    straight = flat_lagrangian(L.dim)
    X = seen.sources(snapshot).drawn(TRIED)
    Y = seen.cloud(snapshot + 1).drawn(TRIED)
    if not (move := norm(X - matched(X, Y)).mean()):
        return straight

    longest = np.inf
    if seen.are_background_of(L):
        # Other times would offer roads that the mass has left behind, or has yet to reach.
        rows = np.isin(seen.timeline.snapshot, [snapshot, snapshot + 1])
        L = fit_to(seen.points.take(rows), seen.weights[rows], ROUGH_TOL, n_jobs)
        # Two long clouds that touch at one end look like a hairpin, but seldom are one.
        longest = DETOUR * move

    trial = Quiet(L, ROUGH_TOL, n_jobs).transport(X, Y, "graph")
    paths = trial.paths.path(STATIONS, "arclength")
    length = norm(np.diff(paths, axis=1)).sum(axis=1).mean()
    assert isinstance(L.density, KernelDensity)
    samples = Nearest(L.density.means)
    return L if length <= longest and _share_on_roads(samples, paths) > MOST else straight


def _share_on_roads(samples: Nearest, paths: Array) -> float:
    """Of the paths ``(n, stations, d)``, those that stay clearly nearer the data than chords do.

    Every path sheds the noise of its ends, so the chords run between the local means there.
    """
    rank = min(RANK, len(samples.points) - 1)

    def widest_gaps(lines: Array) -> Array:
        places = lines[:, 1:-1].reshape(-1, lines.shape[2])
        return samples.query(places, rank)[0][:, -1].reshape(len(lines), -1).max(axis=1)

    start = local_means(samples, paths[:, 0])
    end = local_means(samples, paths[:, -1])
    chords = np.linspace(start, end, len(STATIONS), axis=1)
    usual_gaps = samples.query(samples.points, rank + 1)[0][:, -1]
    margin = np.exp(max(deviation(np.log(usual_gaps)), LEAST_MARGIN))
    return float(np.mean(widest_gaps(chords) > margin * widest_gaps(paths)))
