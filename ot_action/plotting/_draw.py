"""The one look that all figures share, and layers of a picture of the plane, which take axes."""

from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.rcsetup import cycler
from numpy.typing import ArrayLike, NDArray

# Okabe and Ito's palette, without its yellow, which is lost on a light background.
PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]

# Grey, and never dark, so that every colour of the palette stands out on it.
BACKGROUND = LinearSegmentedColormap.from_list("density", ["#FFFFFF", "#B4B8BE"])

# From early to late. It has no green, which is for paths, and no yellow.
TIMES = LinearSegmentedColormap.from_list("time", ["#0D0887", "#B12A90", "#FCA636"])

POINTS = 200  # along a path, and along a side of a density's grid
FRACTIONS = np.linspace(0, 1, POINTS)


def use_style() -> None:
    """Switch Matplotlib to the style of the book.

    The colours ``"C0"`` to ``"C6"`` become blue, vermilion, green, pink, orange, sky blue and
    black, which readers with colour blindness can tell apart. Text stays legible when a figure
    of the default width, 6.4 inches, is shrunk to fit a phone.
    """
    matplotlib.style.use(
        {
            "axes.prop_cycle": cycler(color=PALETTE),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlesize": "medium",
            "figure.constrained_layout.use": True,
            "figure.dpi": 150,
            "figure.facecolor": "white",  # opaque, so that a dark page keeps the contrast
            "figure.figsize": (6.4, 4.0),
            "font.size": 12,
            "image.cmap": "cividis",
            "legend.fontsize": 11,
            "legend.frameon": False,
            "lines.linewidth": 2,
        }
    )


def draw_density(ax: Axes, density: Any, extent: ArrayLike, *, power: float = 0.2) -> Axes:
    """Shade the background by a density in the plane, darker where it is higher.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw. Its limits are set to `extent`, with equal scales.
    density : density
        Anything with ``log_density(w)`` for ``w`` of shape ``(..., 2)``.
    extent : (left, right, bottom, top)
        The rectangle to shade.
    power : float, optional
        The shade follows ``density ** power``. The default is Wang and Tabak's fifth root,
        which keeps the tails visible.

    Returns
    -------
    matplotlib.axes.Axes
        `ax`.
    """
    box = np.asarray(extent, dtype=float)
    if box.shape != (4,) or not np.isfinite(box).all() or (box[::2] >= box[1::2]).any():
        raise ValueError(
            "extent must be (left, right, bottom, top), finite, with left < right and "
            f"bottom < top; got {extent!r}"
        )
    if not power > 0:
        raise ValueError(f"power must be positive; got {power!r}")
    left, right, bottom, top = box
    centres = (np.arange(POINTS) + 0.5) / POINTS
    grid = np.meshgrid(left + (right - left) * centres, bottom + (top - bottom) * centres)
    log_density = np.asarray(density.log_density(np.stack(grid, axis=-1)), dtype=float)
    finite = np.isfinite(log_density)
    if not finite.any():
        raise ValueError("density is zero or undefined all over extent; choose another extent")
    # Relative to the peak, since the density itself may underflow or overflow.
    shade = np.exp(power * np.minimum(log_density - log_density[finite].max(), 0))
    ax.imshow(
        shade,
        extent=(left, right, bottom, top),
        origin="lower",
        cmap=BACKGROUND,
        vmin=0,
        vmax=1,
        interpolation="bilinear",
        zorder=0,
    )
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    return ax


def draw_points(ax: Axes, points: ArrayLike, **style: Any) -> Axes:
    """Draw a cloud of points, above any paths.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    points : array_like, shape (n, 2) or (2,)
        One point per row.
    **style
        Options of `matplotlib.axes.Axes.scatter`, such as ``color``, ``marker`` and ``label``.

    Returns
    -------
    matplotlib.axes.Axes
        `ax`.
    """
    defaults: dict[str, Any] = {"s": 22, "edgecolor": "white", "linewidth": 0.4, "zorder": 3}
    if style.get("marker") in ("x", "+"):  # these are all edge
        defaults = {"s": 30, "zorder": 3}
    x, y = _planar(points, "points", ndim=2).T
    ax.scatter(x, y, **(defaults | normalize_kwargs(style, PathCollection)))
    ax.set_aspect("equal")
    return ax


def draw_paths(ax: Axes, paths: Any, **style: Any) -> Axes:
    """Draw paths in one colour, with one entry in the legend.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    paths : array_like, shape (n, t, 2) or (t, 2), or Geodesic or Transport
        Points along each path, or anything with ``path(t, by="arclength")``.
    **style
        Options of `matplotlib.collections.LineCollection`, such as ``color``, ``linestyle``
        and ``label``.

    Returns
    -------
    matplotlib.axes.Axes
        `ax`.
    """
    paths = getattr(paths, "paths", paths)
    if hasattr(paths, "path"):
        paths = paths.path(FRACTIONS, by="arclength")
    lines = _planar(paths, "paths", ndim=3)
    defaults = {"color": "C2", "linewidth": 2 if len(lines) <= 5 else 0.9, "zorder": 2}
    options: dict[str, Any] = defaults | normalize_kwargs(style, LineCollection)
    ax.add_collection(LineCollection(list(lines), **options))
    ax.autoscale_view()
    ax.set_aspect("equal")
    return ax


def draw_pairing(ax: Axes, sources: ArrayLike, targets: ArrayLike, **style: Any) -> Axes:
    """Join each source to the target in the same row by a straight line.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    sources, targets : array_like, shape (n, 2)
        The pairs. For a transport from ``X`` to ``Y``, pass ``X`` and ``Y[result.matching]``.
    **style
        As for `draw_paths`.

    Returns
    -------
    matplotlib.axes.Axes
        `ax`.
    """
    start, end = _planar(sources, "sources", ndim=2), _planar(targets, "targets", ndim=2)
    if len(start) != len(end):
        raise ValueError(
            f"sources has {len(start)} rows and targets has {len(end)}; pass one target for "
            "each source, such as Y[result.matching]"
        )
    defaults = {"color": "0.3", "linewidth": 0.7}
    style = defaults | normalize_kwargs(style, LineCollection)
    return draw_paths(ax, np.stack([start, end], axis=1), **style)


def _planar(values: Any, name: str, ndim: int) -> NDArray[np.float64]:
    """Coordinates in the plane with `ndim` axes, of which the first may be left out."""
    try:
        array = np.asarray(values, dtype=float)
    except TypeError:
        raise TypeError(f"{name} must be an array of coordinates, not {values!r}") from None
    if array.ndim not in (ndim - 1, ndim) or array.shape[-1] != 2:
        wanted = "(n, 2)" if ndim == 2 else "(n, t, 2)"
        raise ValueError(
            f"{name} must have shape {wanted}, not {array.shape}; to draw data of higher "
            "dimension, pick two coordinates, or pass the whole result to plot"
        )
    return array if array.ndim == ndim else array[None]
