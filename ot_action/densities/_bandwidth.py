"""The default bandwidth, which must not mistake the jitter of repeated rows for the data's scale.

Rows that nearly repeat form *clumps*, and so do separate clusters. Only their number and their
arrangement tell the two apart, so the rule guesses, and warns that it has.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import Array, Indices, Mask, totals
from ot_action._nearest import Nearest
from ot_action._warnings import warn

PROBES = 5000  # samples whose neighbours are searched: plenty for one quantile
COVERED = 0.9  # share of the samples that must reach their neighbours; the rest may be strays
REACH = 3  # bandwidths, within which a kernel still counts

# Most rows lie in clumps of some size if a ball that much wider holds hardly any more mass.
MOST, WIDER, HARDLY = 0.6, 3, 1.1
DRAWS, SIZE_STEP = 1000, 1.25  # rows on which sizes are tried, and the ratio of one to the next
APART = 1.5  # radii between clumps; those cut from a continuous tail lie closer

FEW, MANY = 4, 27  # clumps that hold the bulk: fewer are clusters, more are repeated rows
NEARLY_ALL = 0.8  # share of the places that must show a sign
POINTLIKE = 50  # radii between clumps: some 400 standard deviations
UNEVEN = 30  # the heaviest clump over the lightest, as among counts
REGULAR = 0.03  # relative scatter of the spacing on a lattice
MATTERS = 2  # ratio of two bandwidths, beyond which a guess between them is worth a warning

STAY = 5  # rows, and times the mass of a light place
FEWEST_FIXES = 8  # between stays; fewer may line up by chance
THINNING = 2.8  # far over median distance from the one stay: 1.8 on a track, 5 in a heavy tail
STRAIGHT = 0.9  # cosine between the steps to two neighbours, which 3 in 10 scattered points reach
BETWEEN = 0.3  # share with a neighbour on either side; far outliers have both on one
ON_THE_WAY = 0.4  # share of the places that link stays; of scattered ones, about a quarter do
LINKS = 32  # neighbours among which those links are sought


class Places(NamedTuple):
    """Rows gathered into balls of one radius."""

    home: Indices  # of each row
    centres: Array
    masses: Array
    radius: float


def default_bandwidth(points: Array, weights: Array) -> float:
    """That of the rows, or of the places or the track that they stand for if that is wider."""
    # Repeated rows are one place with more weight; sorting them also removes the rows' order.
    points, which = np.unique(points[weights > 0], axis=0, return_inverse=True)
    masses = totals(which.ravel(), weights[weights > 0], len(points))
    if len(points) < 2:
        raise ValueError("points has one distinct point, which gives no scale; pass a bandwidth.")
    chosen, other = _guess(points, masses)
    narrow, wide = sorted([chosen, other])
    if wide > MATTERS * narrow:
        warn(
            f"The default bandwidth, {chosen:.3g}, is a guess: the points lie in tight clumps. If "
            f"those are clusters, pass bandwidth={narrow:.3g} to KernelDensity. If they are "
            f"repeated values with jitter, or the stops of a track, pass bandwidth={wide:.3g}.",
            UserWarning,
        )
    return chosen


def _guess(points: Array, masses: Array) -> tuple[float, float]:
    """The likelier bandwidth, and the one for the other reading of any clumps."""
    plain, places = neighbour_bandwidth(points, masses), _gather(points, masses)
    if not FEW <= len(places.centres) < len(points):
        return plain, plain
    heavy = places.masses > STAY * np.quantile(places.masses, 0.25)
    stays = heavy & (np.bincount(places.home) >= STAY)
    if _is_track(places, stays):
        moving = ~stays[places.home]
        return max(plain, _guess(points[moving], masses[moving])[0]), plain

    spacing = scipy.spatial.KDTree(places.centres).query(places.centres, [2])[0][:, 0]
    apart = spacing > APART * places.radius
    clumps = apart & (np.bincount(places.home) > 1)
    are_counts = _are_counts(places.masses[clumps], spacing[clumps] / places.radius)
    heaviest = np.argsort(-places.masses)
    ahead = places.masses[heaviest].cumsum() - places.masses[heaviest]
    count = apart[heaviest][ahead < COVERED * masses.sum()].sum()  # which leaves strays out
    if count < FEW and not are_counts:
        return plain, plain
    wide = max(plain, _guess(places.centres, places.masses)[0])
    return (wide, plain) if are_counts or count >= MANY else (plain, wide)


def neighbour_bandwidth(points: Array, masses: Array) -> float:
    """The plain rule, for distinct rows in sorted order."""
    stride = math.ceil(len(points) / PROBES)
    rank = min(round(math.sqrt(len(points))), len(points) - 1)
    reach = Nearest(points).query(points[::stride], rank + 1)[0][:, -1]
    covering = np.quantile(reach, COVERED, weights=masses[::stride], method="inverted_cdf")
    return float(covering) / REACH


def _gather(points: Array, masses: Array) -> Places:
    """Into the smallest clumps that hold most of the mass; one cloud is a single clump."""
    rng = np.random.default_rng(0)
    drawn = rng.choice(len(points), DRAWS, p=masses / masses.sum())
    radius = 2 * _clump_size(points[np.unique(drawn)], np.unique_counts(drawn).counts)
    tree, home, count = scipy.spatial.KDTree(points), np.full(len(points), -1), 0
    for row in np.append(drawn, np.arange(len(points))).tolist():  # typical rows make good centres
        if home[row] < 0:
            near = np.array(tree.query_ball_point(points[row], radius))
            home[near[home[near] < 0]] = count
            count += 1
    mass = totals(home, masses, count)
    centres = np.column_stack([totals(home, masses * axis, count) / mass for axis in points.T])
    return Places(home, centres, mass, radius)


def _clump_size(points: Array, counts: Indices) -> float:
    if len(points) < 2:
        return 0.0
    gaps = scipy.spatial.distance.cdist(points, points)
    order = gaps.argsort(axis=1)
    gaps, held = np.take_along_axis(gaps, order, axis=1), counts[order].cumsum(axis=1)
    rows = np.arange(len(points))
    size = float(np.quantile(gaps[:, 1], 0.5, weights=counts, method="inverted_cdf"))
    while size:
        inner, outer = (held[rows, (gaps <= r).sum(axis=1) - 1] for r in (size, WIDER * size))
        if np.average(outer <= HARDLY * inner, weights=counts) >= MOST:
            break
        size *= SIZE_STEP
    return size


def _are_counts(masses: Array, spacing: Array) -> bool:
    """Whether clumps, this many radii apart, lie on a lattice and are uneven or mere points."""
    if len(masses) < FEW:
        return False
    step = np.median(spacing)
    is_regular = np.average(np.abs(spacing / step - 1) < REGULAR, weights=masses) >= NEARLY_ALL
    return bool(is_regular and (masses.max() > UNEVEN * masses.min() or step > POINTLIKE))


def _is_track(places: Places, stays: Mask) -> bool:
    """Whether the other places line up, dwarf the stays, or lead from one stay to another."""
    centres, (n, dim) = places.centres, places.centres.shape
    if not stays.any() or (~stays).sum() < FEWEST_FIXES:
        return False
    away = np.linalg.norm(centres[~stays] - centres[places.masses.argmax()], axis=1)
    alone = places.masses.max() > COVERED * places.masses.sum()
    if alone and np.quantile(away, COVERED) > THINNING * np.median(away):
        return False
    gaps, near = scipy.spatial.KDTree(centres).query(centres, range(2, min(LINKS, n) + 1))
    steps = (centres[near[:, :2]] - centres[:, None]) / gaps[:, :2, None]
    cosines = (steps[:, 0] * steps[:, 1]).sum(axis=1)[~stays]
    in_line, between = np.mean(np.abs(cosines) > STRAIGHT), np.mean(cosines < -STRAIGHT)
    if dim > 1 and in_line >= NEARLY_ALL and between >= BETWEEN:
        return True
    if stays.sum() > 1 and np.median(gaps[:, 0]) > POINTLIKE * places.radius:
        return True
    edges = gaps.ravel() / gaps.max(), (np.arange(n).repeat(near.shape[1]), near.ravel())
    tree = scipy.sparse.csgraph.minimum_spanning_tree(scipy.sparse.coo_matrix(edges, (n, n)))
    order, parent = scipy.sparse.csgraph.breadth_first_order(tree, places.masses.argmax(), False)
    linking = stays.copy()
    for place in order[:0:-1]:
        linking[parent[place]] |= linking[place]
    return bool(linking[~stays].sum() >= max(FEWEST_FIXES, ON_THE_WAY * (~stays).sum()))
