"""First guesses for Newton's method, made from polylines or from paths that went wrong."""

import numpy as np
import scipy

from ot_action._arrays import Array, offsets
from ot_action.basis import gauss_legendre, lobatto
from ot_action.geodesics._paths import CHECK_DEGREE, SOLVE_DEGREE, Paths, polylines
from ot_action.geodesics.refining._functional import Functional
from ot_action.geodesics.refining._newton import relax
from ot_action.lagrangians.base import BaseLagrangian

START_DEGREE, START_TOL = 3, 1e-2  # just enough to round a corner
PIECE = 4.8  # mean length of a piece, in widths, at which most paths need no second mesh
END_PIECE = 0.55  # beside the others: a path bends most where it leaves an endpoint for a ridge
BLIND_PIECES = 8  # with no width to go by, enough to notice a feature
MAX_START_PIECES = 96  # beyond these, the error should say where more are needed
SKIPS = (1, 2, 3, 5, 8, 12)  # nodes that a shortcut may span: short loops of every size
ACROSS = 3  # further back, only the nearest are tried: they are the other leg of a hairpin
SHORTCUT_NODES = 8  # of the quadrature along one, which only has to rank them


def smooth_start(
    functional: Functional, lines: Paths, width: float | None, max_order: int
) -> Paths:
    """Round the corners with one cheap step at low degree: a kinked start needs more pieces."""
    if functional.starts_from_strings:
        return _interpolated_start(lines, max_order // CHECK_DEGREE)
    paths = coarse_start(functional, lines, width, max_order)
    relax(functional, paths, START_TOL, 2)  # the second iteration takes the step of the first
    return paths.at_degree(paths.speeds(), SOLVE_DEGREE)


def coarse_start(
    functional: Functional, lines: Paths, width: float | None, max_order: int
) -> Paths:
    """The polylines at an even speed, in pieces of a low degree."""
    speeds, splits = lines.speeds(), np.zeros(len(lines.nodes), dtype=np.int64)
    if width is None:
        pieces = np.maximum(lines.sizes / 2, 1 if functional.L._flat else BLIND_PIECES)
    else:
        pieces = np.ceil(lines.total(speeds[:, 0]) / (PIECE * width))
    most = min(max_order // CHECK_DEGREE, MAX_START_PIECES)
    splits[lines.first[1:] - 1] = np.clip(pieces, 1, most)
    return lines.remesh(speeds, splits, START_DEGREE, 1.0 if width is None else END_PIECE)


def _interpolated_start(lines: Paths, most: int) -> Paths:
    """One piece through the corners of every `SOLVE_DEGREE` segments of a smooth polyline."""
    segments = lines.nodes.reshape(-1, SOLVE_DEGREE, *lines.nodes.shape[1:])
    corners = np.concatenate([segments[:, :, 0], segments[:, -1:, 1]], axis=1)
    places = np.linspace(0, 1, SOLVE_DEGREE + 1), lobatto(SOLVE_DEGREE).nodes
    weights = np.vander(places[1]) @ np.linalg.inv(np.vander(places[0]))
    nodes = weights @ corners
    nodes[:, [0, -1]] = corners[:, [0, -1]]
    duration = (SOLVE_DEGREE / lines.sizes).repeat(lines.sizes // SOLVE_DEGREE)
    paths = Paths(lines.start, lines.first // SOLVE_DEGREE, nodes, duration)
    if paths.sizes.max() <= most:
        return paths
    splits = np.zeros(len(nodes), dtype=np.int64)
    splits[paths.first[1:] - 1] = np.minimum(paths.sizes, most)
    return paths.remesh(paths.steady(), splits, SOLVE_DEGREE)


def cornered_start(lines: Paths) -> Paths:
    """The polylines exactly as they are, one piece to a segment."""
    speeds = lines.speeds()
    splits = (speeds[:, 0] > 0).astype(np.int64)
    splits[lines.first[1:] - 1] = 1
    return lines.remesh(speeds, splits, SOLVE_DEGREE)


def untangle(L: BaseLagrangian, paths: Paths) -> Paths:
    """The shortest polylines through some of each path's nodes: loops and cusps drop out."""
    ends, corners = paths.start + paths.nodes[paths.first[1:] - 1, -1], []
    for k, (start, end) in enumerate(zip(paths.start, ends, strict=True)):
        nodes = paths.nodes[paths.first[k] : paths.first[k + 1], :-1:2].reshape(-1, L.dim)
        corners.append(_shortcut(L, np.vstack([start + nodes, end]))[1:-1])
    first = offsets(np.array([len(inner) for inner in corners]))
    return polylines(paths.start, ends, first, np.vstack(corners))


def _shortcut(L: BaseLagrangian, points: Array) -> Array:
    nodes, weights = gauss_legendre(SHORTCUT_NODES)
    index = np.arange(len(points))[:, None]
    gaps = np.where(
        index - SKIPS[-1] > index.T, scipy.spatial.distance.cdist(points, points), np.inf
    )
    across = np.argsort(gaps, axis=1)[:, :ACROSS]
    tails = np.maximum(np.hstack([index - SKIPS, np.minimum(across, index - 1)]), 0)
    spans = np.repeat((points[:, None] - points[tails])[:, :, None], len(nodes), axis=2)
    places = points[tails][:, :, None] + nodes[:, None] * spans
    lengths = L._integrand(spans.reshape(-1, L.dim), places.reshape(-1, L.dim))
    lengths = np.nan_to_num(lengths, nan=np.inf).reshape(spans.shape[:-1]) @ weights
    # Each node's best length is kept relative to its forerunner's, so cheap stretches count.
    extra, previous = np.zeros(len(points)), np.zeros(len(points), dtype=np.int64)
    for k in range(1, len(points)):
        options = lengths[k] - [extra[tail + 1 : k].sum() for tail in tails[k]]
        best = np.fmin(options, np.inf).argmin()  # NaN never wins
        extra[k], previous[k] = options[best], tails[k, best]
    kept = [len(points) - 1]
    while kept[-1]:
        kept.append(previous[kept[-1]])
    return points[kept[::-1]]
