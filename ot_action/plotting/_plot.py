"""A whole result in one picture, whatever its dimension; and the flows between labels."""

import math
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, draw_by_mass, fair_order, norm
from ot_action._inputs.points import as_labels
from ot_action._inputs.values import Columns
from ot_action.courses.result import TimeCourse
from ot_action.densities.base import BaseDensity
from ot_action.densities.mixture import GaussianMixture
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.plotting._draw import FRACTIONS, POINTS, TIMES, draw_density, draw_paths, draw_points
from ot_action.transports.result import Transport

MOST_PATHS = 200  # of the plans in one picture; more would hide one another
MOST_TICKS = 12  # names of times along a colour bar or an axis
MARGIN = 0.1  # round the data, as a share of their longer side
ROUNDING = 1e-12  # relative: data that span less are one point
TIE_BREAK = 1e-3  # the say of the clouds' shape in the view, beside that of their motion
INK, SMALLEST, LARGEST = 6000, 1.5, 30  # areas in square points: of all the markers, and of one

BAR = 0.12  # the width of a bar, where times are 1 apart
GAPS = 0.15  # the space between the bars of one time, in all, beside their height of 1
LETTERS = 40  # in the names of all the times, that fit side by side


class Scene(NamedTuple):
    """What any result has to show: clouds at some times, and paths from each to the next."""

    L: BaseLagrangian | None
    columns: Columns
    times: Array
    clouds: list[Array]
    paths: list[Array]  # for each interval, (k, POINTS, d)


class Slice(NamedTuple):
    """A density on the plane through `centre` that the rows of `axes` span."""

    density: BaseDensity
    centre: Array
    axes: Array

    def log_density(self, w: Array) -> Array:
        return self.density.log_density(self.centre + (w - self.axes @ self.centre) @ self.axes)


def plot(
    result: Geodesic | Transport | TimeCourse,
    ax: Axes | None = None,
    *,
    view: Sequence[Hashable] | None = None,
) -> Axes:
    """Draw the points and paths of a result over its background density, if it has one.

    Of large plans, about 200 paths in all are drawn, chosen by mass. Points without mass are left
    out. A time course has all its intervals solved, and its points coloured by time.

    Parameters
    ----------
    result : Geodesic, Transport or TimeCourse
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Its limits are set to hold the data.
    view : (column, column), optional
        The names or numbers of the two columns to show. By default, data beyond the plane are
        projected on the two directions in which they move most, and data on a line are drawn
        against time. The shade is the projection of a kernel estimate or a mixture, and of any
        other density its slice through the middle of the paths.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from ot_action.plotting import plot
    >>> L = ota.DensityLagrangian(ota.Ring(0.1, dim=5))
    >>> ax = plot(ota.geodesic(L, [1, 0, 0, 0, 0], [0, 1, 0, 0, 0]), view=(0, 1))
    >>> ax.get_xlabel()
    'column 0'
    """
    scene = _scene(result)
    axes, names = _view(scene, view)
    is_line = axes.shape[1] == 1
    clock = np.array([is_line, 0])  # adds the time to the first coordinate, on a line
    clouds = [X @ axes.T + t * clock for X, t in zip(scene.clouds, scene.times, strict=True)]
    moments = np.linspace(scene.times[:-1], scene.times[1:], POINTS, axis=1)[..., None]
    paths = np.vstack([w @ axes.T + t * clock for w, t in zip(scene.paths, moments, strict=True)])

    shown = np.vstack([*clouds, paths.reshape(-1, 2)])
    low, high = shown.min(axis=0), shown.max(axis=0)
    sides = high - low if is_line else np.full(2, np.max(high - low))
    margin = MARGIN * np.where(sides > ROUNDING * abs(high), sides, 1 + abs(high))
    extent = np.column_stack([low - margin, high + margin]).ravel()

    ax = ax or plt.subplots(layout="constrained")[1]
    if density := getattr(scene.L, "density", None):
        draw_density(ax, _seen_along(axes, density, scene), extent, power=0.5)
    size = np.clip(INK / sum(map(len, clouds)), SMALLEST, LARGEST)
    # Over the points, if those are so many that they would hide the paths.
    draw_paths(ax, paths, alpha=0.6, zorder=4 if size == SMALLEST else 2)
    if isinstance(result, TimeCourse):
        _draw_times(ax, result, clouds, size)
    else:
        draw_points(ax, clouds[0], color="C0", s=size, linewidth=0, label="source")
        draw_points(ax, clouds[1], color="C1", s=size, linewidth=0, marker="s", label="target")
        ax.legend(loc="best", markerscale=(LARGEST / size) ** 0.5, handletextpad=0.1)
    ax.set(xlim=extent[:2], ylim=extent[2:], aspect="auto" if is_line else "equal")
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def _time_ticks(course: TimeCourse) -> tuple[slice, list[str]]:
    """As many of the times as there is room to name, and their names."""
    names = course._timeline.names
    some = slice(None, None, math.ceil(len(names) / MOST_TICKS))
    return some, [str(name).removesuffix(" 00:00:00") for name in names[some]]


def _scene(result: Any, most: int = MOST_PATHS) -> Scene:
    if isinstance(result, Geodesic):
        paths = _traced(result)
        ends = [paths[:, 0], paths[:, -1]]
        return Scene(result._L, result._columns, np.arange(2.0), ends, [paths])
    if isinstance(result, Transport):
        (L, X, Y, columns, *_), plan = result._problem, result.plan.tocoo()
        entries = np.arange(plan.nnz)
        if plan.nnz > most:
            pairs = np.hstack([X[plan.row], Y[plan.col]])
            entries = np.unique(draw_by_mass(pairs, plan.data, most))
        clouds = [X[np.unique(plan.row)], Y[np.unique(plan.col)]]  # padding may lie anywhere
        return Scene(L, columns, np.arange(2.0), clouds, [_traced(result._paths_of(entries))])
    if isinstance(result, TimeCourse):
        clouds = [points[mass > 0] for points, mass in map(result.at, result.times)]
        each = math.ceil(most / len(result.transports))
        between = [_scene(interval, each).paths[0] for interval in result.transports.values()]
        return Scene(result.L, result._seen.points.columns, result.times, clouds, between)
    raise TypeError(
        f"result is a {type(result).__name__}; pass a Geodesic, a Transport or a TimeCourse."
    )


def _traced(found: Geodesic) -> Array:
    """Points along those of the paths that exist."""
    paths = found.path(FRACTIONS, by="arclength")
    paths = paths.reshape(-1, *paths.shape[-2:])
    if not (exist := np.isfinite(paths).all(axis=(1, 2))).any():
        raise ValueError("result has no path to draw, as none was found.")
    return paths[exist]


def _view(scene: Scene, view: Any) -> tuple[Array, list[str]]:
    """The two axes of the picture as rows, ``(2, d)``, and their names."""
    dim = scene.clouds[0].shape[1]
    names = [str(name) for name in scene.columns or (f"column {k}" for k in range(dim))]
    if view is None and dim == 1:
        return np.array([[0.0], [1.0]]), ["time", *names]
    if view is None and dim > 2:
        return _main_motions(scene), ["main direction of motion", "second direction"]
    wanted = (0, 1) if view is None else [view] if np.ndim(view) == 0 else view
    chosen = [_column(column, scene.columns, dim) for column in wanted]
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise ValueError(f"view is {view!r}; name two different columns.")
    return np.eye(dim)[chosen], [names[k] for k in chosen]


def _column(column: Any, columns: Columns, dim: int) -> int:
    if columns and column in columns:
        return columns.index(column)
    if isinstance(column, Integral) and -dim <= int(column) < dim:
        return int(column) % dim
    names = f"one of {list(columns)}, or " if columns else ""
    raise ValueError(f"view has {column!r}; pass {names}a number from 0 to {dim - 1}.")


def _main_motions(scene: Scene) -> Array:
    """Principal axes of how the mean moves, and of how each path moves about its own middle."""
    paths, points = np.vstack(scene.paths), np.vstack(scene.clouds)
    means = np.array([cloud.mean(axis=0) for cloud in scene.clouds])
    moves = (paths - paths.mean(axis=1, keepdims=True)).reshape(-1, paths.shape[-1])
    scatter = np.cov(means.T, ddof=0) + np.cov(moves.T) + TIE_BREAK * np.cov(points.T)
    axes = np.linalg.eigh(scatter)[1].T[[-1, -2]]
    return axes * np.sign(axes[[0, 1], abs(axes).argmax(axis=1)])[:, None]


def _seen_along(axes: Array, density: BaseDensity, scene: Scene) -> GaussianMixture | Slice:
    if isinstance(density, GaussianMixture) and density.dim > 2:
        covariances = axes @ density.covariances @ axes.T
        return GaussianMixture(density.means @ axes.T, covariances, density.weights)
    visited = np.vstack(scene.paths).reshape(-1, density.dim)
    middle = norm(visited - visited.mean(axis=0)).argmin()
    return Slice(density, visited[middle], axes)


def _draw_times(ax: Axes, course: TimeCourse, clouds: list[Array], size: float) -> None:
    times = course.times.repeat([len(cloud) for cloud in clouds])
    points = np.vstack(clouds)
    mixed = fair_order(points)  # or the last time would cover the others
    draw_points(ax, points[mixed], c=times[mixed], cmap=TIMES, s=size, linewidth=0)
    bar = ax.figure.colorbar(ax.collections[-1], ax.inset_axes((1.03, 0, 0.03, 1)), label="time")
    some, names = _time_ticks(course)
    bar.set_ticks(list(course.times[some]), labels=names)


def plot_transitions(course: TimeCourse, labels: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw which labels become which, across all the times of a course.

    Each time has a bar for each label, as tall as its share of the mass. Bands join it to the next
    time, in the proportions of `TimeCourse.transitions`. A band widens where its points multiply
    faster than the rest.

    Parameters
    ----------
    course : TimeCourse
    labels : array_like, shape (n,)
        One for each of all the points.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(course, TimeCourse):
        raise TypeError(f"course is a {type(course).__name__}; pass the result of time_course.")
    names, codes, _ = as_labels(labels, "labels", course._seen.points)
    snapshots, kinds = range(len(course.times)), np.arange(len(names))
    members = [1.0 * (codes[course._timeline.rows(k)][:, None] == kinds) for k in snapshots]
    heights = np.array([course._seen.cloud(k).weights @ members[k] for k in snapshots])
    bottoms = (heights + GAPS / len(names) * (heights > 0)).cumsum(axis=1)
    tops = bottoms - heights - bottoms[:, -1:] / 2  # centred, and measured downwards
    plans = list(course.couplings.values())

    colours = plt.rcParams["axes.prop_cycle"].by_key().get("color", [])
    if len(colours) < len(names):
        colours = list(plt.get_cmap("turbo")(np.linspace(0, 1, len(names))))
    ax = ax or plt.subplots(layout="constrained")[1]
    for kind, name in enumerate(names):
        ax.bar(
            snapshots, heights[:, kind], BAR, tops[:, kind], color=colours[kind], label=str(name)
        )
    ease = (1 - np.cos(np.pi * FRACTIONS))[:, None] / 2
    for k, plan in enumerate(plans):
        flows, x = members[k].T @ (plan @ members[k + 1]), k + BAR / 2 + (1 - BAR) * FRACTIONS
        for i, j in np.argwhere(flows):
            leaving = tops[k, i] + heights[k, i] * _part(flows[i], j)
            arriving = tops[k + 1, j] + heights[k + 1, j] * _part(flows[:, j], i)
            edges = leaving + ease * (arriving - leaving)
            ax.fill_between(x, *edges.T, color=colours[i], alpha=0.4, linewidth=0)

    some, times = _time_ticks(course)
    ax.set_xticks(snapshots[some], times, rotation=90 * (len("".join(times)) > LETTERS))
    ax.set(xlabel="time", yticks=[], ylim=((tops + heights).max(), tops.min()))
    ax.spines[:].set_visible(False)
    ax.legend(
        ax.containers[-len(names) :], map(str, names), loc="center left", bbox_to_anchor=(1, 0.5)
    )
    return ax


def _part(flows: Array, k: int) -> Array:
    """Where the share of flow `k` begins and ends, from 0 to 1."""
    return np.array([flows[:k].sum(), flows[: k + 1].sum()]) / flows.sum()
