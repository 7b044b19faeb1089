"""First guesses for Newton's method, made from polylines or from paths that went wrong."""

import numpy as np
import scipy

from ot_action._arrays import Array, Indices
from ot_action.basis import gauss_legendre
from ot_action.geodesics._newton import relax
from ot_action.geodesics._paths import CHECK_DEGREE, SOLVE_DEGREE, Paths, offsets, polylines
from ot_action.geodesics._taut import Strings
from ot_action.lagrangians.base import BaseLagrangian

START_DEGREE = 3
PIECE = 4.8  # mean length of a piece at the start, in widths of the finest feature
END_PIECE = 0.55  # beside the others: a path bends most where it leaves an endpoint for a ridge
MERGED = 0.15  # widths between two starts that will end on one path
MAX_START_PIECES = 96
SKIPS, ACROSS = (1, 2, 3, 5, 8, 12), 3


def smooth_start(L: BaseLagrangian, lines: Paths, width: float | None, max_order: int) -> Paths:
    """Round the corners with one cheap step at low degree: a kinked start needs more pieces."""
    speeds, splits = lines.speeds(), np.zeros(len(lines.nodes), dtype=np.int64)
    if width is None:
        pieces = np.maximum(lines.sizes / 2, 1 if L._flat else 8)
    else:
        pieces = np.ceil(lines.total(speeds[:, 0]) / (PIECE * width))
    most = min(max_order // CHECK_DEGREE, MAX_START_PIECES)
    splits[lines.first[1:] - 1] = np.clip(pieces, 1, most)
    paths = lines.remesh(speeds, splits, START_DEGREE, 1.0 if width is None else END_PIECE)
    relax(L, paths, 1e-2, 2)
    return paths.remesh(paths.speeds(), np.ones(len(paths.nodes), dtype=np.int64), SOLVE_DEGREE)


def twins(paths: Paths, pair: Indices, width: float | None) -> Indices:
    """For each path, its pair's first path if the two have all but merged, or else itself."""
    same, leader = np.arange(len(pair)), np.searchsorted(pair, pair)
    others = np.flatnonzero(leader < same)
    sizes = 8 * ((paths.sizes[others] + 7) // 8)
    for size in np.unique(sizes) if width else ():
        rows, places = others[sizes == size], np.linspace(0, 1, 4 * size + 2)[1:-1]
        both = paths.take(np.append(rows, leader[rows]))
        own, first = np.split(both.sample(both.steady(), places), 2)
        merged = rows[np.linalg.norm(own - first, axis=2).max(axis=1) < MERGED * (width or 0)]
        same[merged] = leader[merged]
    return same


def contenders(strings: Strings, pair: Indices, width: float) -> tuple[Paths, Indices]:
    """The taut routes that may be their pair's best, that one first, and which they are."""
    length, doubt = strings.estimate, 1 + strings.doubt
    ceiling = np.full(pair.max() + 1, np.inf)
    np.fmin.at(ceiling, pair, length * doubt)
    rows = np.lexsort((length, pair))
    rows = rows[~(length / doubt > ceiling[pair])[rows] | (length[rows] == np.inf)]
    lines = strings.lines().take(rows)
    distinct = np.unique(twins(lines, pair[rows], 2 * width))
    return lines.take(distinct), rows[distinct]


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
    nodes, weights = gauss_legendre(8)
    index = np.arange(len(points))[:, None]
    gaps = np.where(
        index - SKIPS[-1] > index.T, scipy.spatial.distance.cdist(points, points), np.inf
    )
    across = np.argsort(gaps, axis=1)[:, :ACROSS]  # the other leg of a hairpin
    tails = np.maximum(np.hstack([index - SKIPS, np.minimum(across, index - 1)]), 0)
    spans = np.repeat((points[:, None] - points[tails])[:, :, None], len(nodes), axis=2)
    places = points[tails][:, :, None] + nodes[:, None] * spans
    lengths = L._integrand(spans.reshape(-1, L.dim), places.reshape(-1, L.dim))
    lengths = np.nan_to_num(lengths, nan=np.inf).reshape(spans.shape[:-1]) @ weights
    # Each node's best length is kept relative to its forerunner's, so cheap stretches count.
    extra, previous = np.zeros(len(points)), np.zeros(len(points), dtype=np.int64)
    for k in range(1, len(points)):
        options = lengths[k] - [extra[tail + 1 : k].sum() for tail in tails[k]]
        best = np.argmin(np.nan_to_num(options, nan=np.inf))
        extra[k], previous[k] = options[best], tails[k, best]
    kept = [len(points) - 1]
    while kept[-1]:
        kept.append(previous[kept[-1]])
    return points[kept[::-1]]
