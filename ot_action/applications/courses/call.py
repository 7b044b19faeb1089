"""`time_course`: check a table of points and times, and give it a geometry."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._checks import MAX_MEMORY, as_floats, as_points, check_choice, columns_of
from ot_action._parallel import working
from ot_action._progress import shows_progress
from ot_action.applications._timeline import as_timeline
from ot_action.applications.courses._observations import Observations
from ot_action.applications.courses.result import TimeCourse
from ot_action.geodesics.pairs import columns_for, endpoints
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.transports.exact import check_options

Pairing = Literal["auto", "action", "euclidean"]


@shows_progress
def time_course(
    points: ArrayLike,
    times: ArrayLike,
    L: BaseLagrangian | None = None,
    *,
    growth: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    pairing: Pairing = "auto",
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
        When each point was observed, in any order and at any spacing. Names that differ only in a
        number, such as ``"day 2"`` and ``"day 10"``, stand for those numbers. Other names must
        come as an ordered categorical, and stand for 0, 1, 2 and so on.
    L : DensityLagrangian, MetricLagrangian or Lagrangian, optional
        By default, ``fit_geometry(points, times, weights=weights)``.
    growth : array_like, shape (n,), optional
        The factor by which each point's mass grows in one unit of time: 2 doubles it, and 0
        leaves no descendants. It scales the sources of each interval.
    weights : array_like, shape (n,), optional
        Non-negative, and normalised within each time. Equal by default.
    pairing : {"auto", "action", "euclidean"}
        As in `transport`. ``"auto"`` is ``"action"``, except for exact plans under a plateau from
        `fit_geometry`. With no hole to go round, Euclidean pairs predict as well, and far sooner.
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
        columns = columns_of(points)
        rows = as_points(points, "points")
    else:
        check_lagrangian(L)
        columns = columns_for(L, points)
        rows = as_points(points, "points", L.dim, columns)
    timeline = as_timeline(times, len(rows))
    if len(timeline.times) < 2:
        raise ValueError(f"times has only the one value {timeline.names[0]!r}; pass two or more.")
    seen = Observations(
        rows, columns, timeline, timeline.masses(weights), _rates(growth, len(rows))
    )
    for snapshot, name in enumerate(timeline.names[:-1]):
        if not (seen.growth * seen.weights)[timeline.rows(snapshot)].any():
            raise ValueError(f"growth is zero for all of time {name!r}, which leaves no sources.")

    check_choice(pairing, "pairing", Pairing)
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
    with working(id(L), n_jobs):
        if L is None:
            return TimeCourse(seen, seen.fit(n_jobs), options, refits=True)
        endpoints(L, rows, "points", None)  # so that a refusal names the row in the whole table
    return TimeCourse(seen, L, options, refits=False)


def _rates(growth: ArrayLike | None, n: int) -> Array:
    rates = as_floats(1 if growth is None else growth, "growth")
    if rates.shape not in [(), (n,)]:
        raise ValueError(f"growth has shape {rates.shape}; pass a factor for each of {n} points.")
    if (rates < 0).any():
        raise ValueError(
            f"growth is negative in row {np.argmax(rates < 0)}; it is a factor, so for a net rate "
            "of births less deaths pass exp(rate)."
        )
    return np.full(n, rates)
