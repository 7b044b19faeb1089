"""`time_course`: check a table of points and times, and give it a geometry."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, Mask
from ot_action._core.progress import shows_progress
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import Points, as_points, check_fill_values
from ot_action._inputs.times import as_timed
from ot_action._inputs.values import MAX_MEMORY, check_choice, read_numbers
from ot_action.courses._observations import Observations
from ot_action.courses.fitting import ROUGH_TOL, fit_to
from ot_action.courses.result import CoursePairing, TimeCourse
from ot_action.geodesics.pairs import as_endpoints
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.transports._planner import check_has_roadmap
from ot_action.transports.exact import are_balanced, check_options


@shows_progress
@keeps_to_n_jobs
def time_course(
    points: ArrayLike,
    times: ArrayLike,
    L: BaseLagrangian | None = None,
    *,
    growth: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    pairing: CoursePairing = "auto",
    reg: float | None = None,
    unbalanced: float | None = None,
    normalize: bool = True,
    tol: float = 1e-3,
    n_jobs: int | None = -1,
    max_memory: float = MAX_MEMORY,
) -> TimeCourse:
    """Join the clouds of consecutive times by `transport`. Each interval is solved on first use.

    Parameters
    ----------
    points : array_like or data frame, shape (n, d)
    times : array_like, shape (n,)
        When each point was observed, in any order and at any spacing: numbers, dates, durations,
        bins, or names such as ``"day 2"`` and ``"36h"``. Names that hold no such number must come
        as an ordered categorical, and stand for 0, 1, 2 and so on. See :doc:`inputs`.
    L : DensityLagrangian, MetricLagrangian or Lagrangian, optional
        By default, ``fit_geometry(points, times, weights=weights)``. Under a fitted geometry,
        an interval's paths bend only if there is a road between its two clouds, and
        `TimeCourse.at` smooths. If it was fitted to these points alone, each interval is fitted
        again to its own two clouds. Any other geometry is used as it is.
    growth : array_like, shape (n,), optional
        The factor by which each point's mass grows in one unit of time: 2 doubles it, and 0
        leaves no descendants. It scales the sources of each interval, so it may be missing at
        the last time.
    weights : array_like, shape (n,), optional
        Non-negative, and normalised within each time. Equal by default.
    pairing : {"auto", "action", "graph", "euclidean"}
        As in `transport`. ``"auto"`` is ``"action"``, except for exact plans under a geometry from
        `fit_geometry`. There it is ``"graph"``, which predicts as well, and far sooner.
    reg, unbalanced, normalize, tol, n_jobs, max_memory
        As in `transport`. With ``normalize=False`` the grown sources keep their total, which
        otherwise is scaled to 1.

    Returns
    -------
    TimeCourse

    Examples
    --------
    >>> points, days = [[0.0], [1.0], [4.0], [7.0]], [0, 0, 2, 2]
    >>> flat = ota.DensityLagrangian(ota.Gaussian([0], 1), alpha=0)
    >>> course = ota.time_course(points, days, flat)
    >>> course.at(1)[0].round(3)
    array([[2.],
           [4.]])
    >>> course.push([1, 0], 0, 2)
    array([1., 0.])
    """
    if L is None:
        table = as_points(points, "points")
    else:
        (table,) = as_endpoints(L, {"points": points})
    table, timeline, masses = as_timed(table, times, weights)
    if len(timeline.times) < 2:
        raise ValueError(f"times has only the one value {timeline.names[0]!r}; pass two or more.")
    is_source = (masses > 0) & (timeline.snapshot < len(timeline.times) - 1)
    seen = Observations(table, timeline, masses, _rates(growth, table, is_source))

    check_choice(pairing, "pairing", CoursePairing)
    if pairing == "graph" and L is not None:
        check_has_roadmap(L)
    softness = check_options(reg, unbalanced, normalize, tol, max_memory)
    options: dict[str, Any] = {
        "pairing": pairing,
        "reg": softness.reg,
        "unbalanced": None if unbalanced is None else softness.penalty,
        "normalize": normalize,
        "tol": float(tol),
        "n_jobs": n_jobs,
        "max_memory": float(max_memory),
    }
    _check_growth(seen, options)
    if L is None:
        check_fill_values(table.values, masses, "points", None)
        L = fit_to(table, masses, ROUGH_TOL, n_jobs)
    return TimeCourse(seen, L, options)


def _rates(growth: ArrayLike | None, points: Points, is_source: Mask) -> Array:
    rates, n = read_numbers(1 if growth is None else growth, "growth"), len(is_source)
    if rates.shape not in [(), (n,)]:
        raise ValueError(f"growth has shape {rates.shape}; pass a factor for each of {n} points.")
    if (rates < 0).any():
        raise ValueError(
            f"growth is negative in row {np.argmax(rates < 0)}; it is a factor, so for a net rate "
            "of births less deaths pass exp(rate)."
        )
    return points.needed(np.full(n, rates), growth, "growth", is_source)


def _check_growth(seen: Observations, options: dict[str, Any]) -> None:
    for snapshot, name in enumerate(seen.timeline.names[:-1]):
        if not seen.growth[seen.timeline.rows(snapshot)].any():
            raise ValueError(f"growth is zero for all of time {name!r}, which leaves no sources.")
        total = 1.0 if options["normalize"] else seen.grown(snapshot, relative=False).sum()
        if total == np.inf or not (options["unbalanced"] or are_balanced(total, 1, options["tol"])):
            raise ValueError(
                f"growth turns a mass of 1 at time {name!r} into {total:.7g}, which no plan can "
                "carry to the next time's mass of 1; leave normalize=True or, if that total is "
                "finite, set unbalanced."
            )
