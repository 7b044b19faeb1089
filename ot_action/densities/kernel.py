"""A density estimated from samples, and its default bandwidths."""

import copy
import math
from typing import Literal, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._core.arrays import (
    CACHED,
    TINY,
    Array,
    Indices,
    Nearest,
    distinct_rows,
    draw_by_mass,
    farthest_first,
    in_batches,
    inner,
    neighbour_graph,
    norm,
    totals,
)
from ot_action._core.progress import warn
from ot_action._inputs.points import as_masses, as_points, check_fill_values
from ot_action._inputs.values import as_number, check_choice
from ot_action.densities._products import KernelSum
from ot_action.densities._student import TAIL, StudentSum, log_volume
from ot_action.densities.base import Skeleton
from ot_action.densities.mixture import GaussianMixture

Kernel = Literal["gaussian", "student"]

NEIGHBOUR_PROBES = 5000  # samples whose neighbours are searched: plenty for one quantile
COVERED = 0.9  # share of the samples that must reach their neighbours; the rest may be strays
REACH = 3  # bandwidths, within which a kernel still counts

MATTERS = 2  # ratio of two bandwidths, beyond which a guess between them is worth a warning

IN_BALL = 8  # samples to each ball of a cover, so an eighth of them may be outliers
MOST_BALLS = 300  # enough to show the shape of the data
REGION = 0.2  # share of the balls that make a region; distant clusters then do not widen it
FINEST = 0.03  # of a region's radius
LEFT_OUT = 300  # samples whose likelihood is measured
WIDENINGS = 2 ** np.arange(0, 5, 0.5)  # of the spacing; the likelihood is flat near its peak


class KernelDensity(GaussianMixture):
    """A kernel density estimate.

    Parameters
    ----------
    points : array_like or data frame, shape (n, d)
        The samples. Later data frames are aligned with this one's column names.
    bandwidth : float, optional
        The Gaussian kernel's standard deviation, in the units of `points`. The default suits
        paths: it is a fixed part of the distance within which nine points in ten find their
        ``sqrt(n)`` nearest neighbours, so it follows the width of the data's filaments and not
        the size of the holes between them. Rows that repeat with jitter count as one place,
        and a track that mostly stands still gets the bandwidth of its moving part.
        Either is a guess, and gets a warning that gives the alternative.
    weights : array_like, shape (n,), optional
        Non-negative, and normalised for you. Equal by default.
    kernel : {"gaussian", "student"}
        Student's kernel is ``(1 + r**2 / (8 * bandwidth**2))**-4`` at a distance r. It matches
        the Gaussian near its centre, but has heavy tails, so gaps need no floor. Its default
        bandwidth makes left-out samples likeliest, and is never under their spacing. From eight
        columns on it has no finite integral: it then has the Gaussian's peak, and no `sample`.

    Examples
    --------
    >>> rho = ota.KernelDensity([[-1.0], [1.0]], bandwidth=1)
    >>> print(f"{np.exp(rho.log_density([0.0])):.4f}")
    0.2420
    """

    _smoothing = "widen the bandwidth"

    def __init__(
        self,
        points: ArrayLike,
        bandwidth: float | None = None,
        weights: ArrayLike | None = None,
        *,
        kernel: Kernel = "gaussian",
    ) -> None:
        check_choice(kernel, "kernel", Kernel)
        samples = as_points(points, "points")
        masses, _ = samples.masses(weights, "weights")
        width = None if bandwidth is None else as_number(bandwidth, "bandwidth")
        check_fill_values(samples.values, masses, "points", width)
        self._bandwidth = width or default_bandwidth(samples.values, masses, kernel)
        self._kernel = kernel
        self._columns = samples.columns
        identity = np.eye(samples.values.shape[1])[None]
        self._set_up(samples.values, self._bandwidth**2 * identity, masses)

    @property
    def bandwidth(self) -> float:
        """The width of the kernel: for a Gaussian, its standard deviation."""
        return self._bandwidth

    @property
    def kernel(self) -> Kernel:
        """The name of the kernel."""
        return self._kernel

    def __repr__(self) -> str:
        size = f"{len(self.means)} points, dim={self.dim}"
        power = self._log_total / math.log(10)
        factor = f"10^{power:.0f}" if abs(power) > 3 else f"{10**power:.3g}"
        total = f", times {factor}" if power else ""
        kernel = "" if self.kernel == "gaussian" else f", kernel={self.kernel!r}"
        return f"KernelDensity({size}, bandwidth={self.bandwidth:.4g}{kernel}{total})"

    def _sum_over(self, whitened: Array) -> KernelSum | StudentSum:
        if self.kernel == "gaussian":
            return super()._sum_over(whitened)
        return StudentSum(whitened, self._log_heights - log_volume(self.dim))

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        if self.kernel == "gaussian":
            return super()._noise(n, rng)
        if self.dim >= TAIL:
            raise ValueError(
                f"Student's kernel has no finite integral in {self.dim} columns, so it cannot be "
                "sampled; draw from its means, or use kernel='gaussian'."
            )
        return super()._noise(n, rng) * np.sqrt(TAIL / rng.chisquare(TAIL - self.dim, (n, 1)))

    def _draws(self, n: int) -> Array:
        if self.kernel == "gaussian":
            return super()._draws(n)
        return self._origin + self._centres[draw_by_mass(self._centres, self._masses, n)]

    def _skeleton(self) -> Skeleton:
        return super()._skeleton()._replace(is_roadmap=self.kernel == "student")

    @property
    def _log_peak(self) -> float:
        """Of a kernel that had all the weight."""
        peak = self._log_total - self.dim * math.log(self.bandwidth * math.sqrt(math.tau))
        return peak if self.kernel == "gaussian" else peak - log_volume(self.dim)

    def _with_total(self, log_total: float) -> Self:
        """A multiple of this density, whose integral has the given logarithm."""
        if log_total == self._log_total:
            return self
        multiple = copy.copy(self)
        multiple._log_total = log_total
        multiple._set_up(self.means, self._covariances, self.weights)
        return multiple

    def _of(self, points: Array, weights: Array, bandwidth: float) -> "KernelDensity":
        """An estimate with the same columns and total, from checked samples."""
        other, (masses, _) = copy.copy(self), as_masses(weights, "weights", len(points))
        other._bandwidth = bandwidth
        other._set_up(points, bandwidth**2 * np.eye(self.dim)[None], masses)
        return other


def default_bandwidth(points: Array, weights: Array, kernel: Kernel) -> float:
    """By the rule for that kernel."""
    points, masses = distinct_rows(points, weights)
    if len(points) < 2:
        raise ValueError("points has one distinct point, which gives no scale; pass a bandwidth.")
    rule = _gaussian_bandwidth if kernel == "gaussian" else _student_bandwidth
    return as_number(rule(points, masses), "bandwidth")


def _least_scale(points: Array, masses: Array) -> float:
    """The spacing of the samples, or more if paths among them would be too fine to follow.

    Both are read from a few balls that cover the samples. The many rows of a stop on a track need
    no more balls than one row does, and an outlier takes only its own, so neither sets the scale.
    """
    count = min(math.ceil(len(points) / IN_BALL), MOST_BALLS)
    outermost = int(norm(points - np.average(points, 0, masses)).argmax())
    centres = points[farthest_first(points, count + 1, outermost)]
    gaps = scipy.spatial.distance.cdist(centres, centres)
    spacing = gaps[-1, :-1].min() / IN_BALL ** (1 / points.shape[1])
    regions = np.quantile(gaps, REGION, axis=1)
    return max(spacing, FINEST * np.quantile(regions, REGION))


def _student_bandwidth(points: Array, masses: Array) -> float:
    """That under which left-out samples are likeliest, from the least scale up."""
    spacing = _least_scale(points, masses)

    def likelihoods(probes: Array) -> Array:
        squared = scipy.spatial.distance.cdist(probes / spacing, points / spacing, "sqeuclidean")
        squared[squared == 0] = np.inf
        kernels = (np.square(np.square(1 / (1 + squared / factor**2))) for factor in WIDENINGS)
        return np.column_stack([kernel @ masses for kernel in kernels])

    probes = points[draw_by_mass(points, masses, LEFT_OUT)]
    found = in_batches(likelihoods, CACHED * len(points), probes)
    scores = np.log(found + TINY).mean(axis=0) - points.shape[1] * np.log(WIDENINGS)
    return float(spacing * WIDENINGS[scores.argmax()] / math.sqrt(TAIL))


def _gaussian_bandwidth(points: Array, masses: Array) -> float:
    """That of the rows, or of the places or the track that they stand for if that is wider."""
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
    plain, clumps = neighbour_bandwidth(points, masses), Clumps(points, masses)
    if not clumps.few <= len(clumps.centres) < len(points):
        return plain, plain
    if clumps.are_track():
        moving = ~clumps.stays[clumps.home]
        return max(plain, _guess(points[moving], masses[moving])[0]), plain
    count, are_counts = clumps.bulk(), clumps.are_counts()
    if count < clumps.few and not are_counts:
        return plain, plain
    wide = max(plain, _guess(clumps.centres, clumps.masses)[0])
    return (wide, plain) if are_counts or count >= clumps.many else (plain, wide)


def neighbour_bandwidth(points: Array, masses: Array) -> float:
    """The plain rule, for distinct rows in sorted order."""
    stride = math.ceil(len(points) / NEIGHBOUR_PROBES)
    rank = min(round(math.sqrt(len(points))), len(points) - 1)
    reach = Nearest(points).query(points[::stride], rank + 1)[0][:, -1]
    covering = np.quantile(reach, COVERED, weights=masses[::stride], method="inverted_cdf")
    return float(covering) / REACH


class Clumps:
    """Rows gathered into the smallest balls that hold most of the mass. One cloud is one clump.

    Rows that nearly repeat form clumps, and so do separate clusters. Only their number and their
    arrangement tell the two apart, so the bandwidth is then a guess.
    """

    # Most rows lie in clumps of some size if a ball that much wider holds hardly any more mass.
    most, wider, hardly = 0.6, 3, 1.1
    draws, size_step = 1000, 1.25  # rows on which sizes are tried, and the ratio of one to the next
    apart = 1.5  # radii between clumps; those cut from a continuous tail lie closer
    few, many = 4, 27  # clumps that hold the bulk: fewer are clusters, more are repeated rows
    nearly_all = 0.8  # share of the clumps that must show a sign
    pointlike = 50  # radii between clumps: some 400 standard deviations
    uneven = 30  # the heaviest clump over the lightest, as among counts
    regular = 0.03  # relative scatter of the spacing on a lattice

    stay = 5  # rows, and times the mass of a light clump, where a track stands still
    fewest_fixes = 8  # between stays; fewer may line up by chance
    thinning = 2.8  # far over median distance from the one stay: 1.8 on a track, 5 in a heavy tail
    straight = 0.9  # cosine between the steps to two neighbours; 3 in 10 scattered points reach it
    between = 0.3  # share with a neighbour on either side; far outliers have both on one
    on_the_way = 0.4  # share of the clumps that link stays; of scattered ones, about a quarter do
    links = 32  # neighbours among which those links are sought

    def __init__(self, points: Array, masses: Array) -> None:
        drawn = np.random.default_rng(0).choice(len(points), self.draws, p=masses / masses.sum())
        self.radius = 2 * self._size(points[np.unique(drawn)], np.unique_counts(drawn).counts)
        tree, home, count = scipy.spatial.KDTree(points), np.full(len(points), -1), 0
        for row in np.append(drawn, np.arange(len(points))).tolist():  # typical rows centre best
            if home[row] < 0:
                near = np.array(tree.query_ball_point(points[row], self.radius))
                home[near[home[near] < 0]] = count
                count += 1
        self.home, self.masses, self._sizes = home, totals(home, masses, count), np.bincount(home)
        self.centres = totals(home, masses[:, None] * points, count) / self.masses[:, None]
        heavy = self.masses > self.stay * np.quantile(self.masses, 0.25)
        self.stays = heavy & (self._sizes >= self.stay)

    def _size(self, points: Array, counts: Indices) -> float:
        if len(points) < 2:
            return 0.0
        gaps, rows = scipy.spatial.distance.cdist(points, points), np.arange(len(points))
        gaps, held = np.sort(gaps, axis=1), counts[gaps.argsort(axis=1)].cumsum(axis=1)
        size = float(np.quantile(gaps[:, 1], 0.5, weights=counts, method="inverted_cdf"))
        while size:
            own, wide = (held[rows, (gaps <= r).sum(1) - 1] for r in (size, self.wider * size))
            if np.average(wide <= self.hardly * own, weights=counts) >= self.most:
                break
            size *= self.size_step
        return size

    def _spacing(self) -> Array:
        """From each clump to the nearest other, in radii."""
        return scipy.spatial.KDTree(self.centres).query(self.centres, [2])[0][:, 0] / self.radius

    def bulk(self) -> int:
        """How many clumps lie apart, among the heaviest. That leaves strays out."""
        heaviest = np.argsort(-self.masses)
        ahead = self.masses[heaviest].cumsum() - self.masses[heaviest]
        kept = heaviest[ahead < COVERED * self.masses.sum()]
        return int((self._spacing()[kept] > self.apart).sum())

    def are_counts(self) -> bool:
        """Whether they lie on a lattice, and are uneven or mere points."""
        spacing = self._spacing()
        kept = (spacing > self.apart) & (self._sizes > 1)
        if kept.sum() < self.few:
            return False
        step, masses = np.median(spacing[kept]), self.masses[kept]
        regular = np.average(np.abs(spacing[kept] / step - 1) < self.regular, weights=masses)
        is_uneven = masses.max() > self.uneven * masses.min()
        return bool(regular >= self.nearly_all and (is_uneven or step > self.pointlike))

    def are_track(self) -> bool:
        """Whether the other clumps line up, dwarf the stays, or lead from one stay to another."""
        centres, (n, dim), fixes = self.centres, self.centres.shape, ~self.stays
        if fixes.all() or fixes.sum() < self.fewest_fixes:
            return False
        away = norm(centres[fixes] - centres[self.masses.argmax()])
        alone = self.masses.max() > COVERED * self.masses.sum()
        if alone and np.quantile(away, COVERED) > self.thinning * np.median(away):
            return False
        gaps, near = scipy.spatial.KDTree(centres).query(centres, range(2, min(self.links, n) + 1))
        steps = (centres[near[:, :2]] - centres[:, None]) / gaps[:, :2, None]
        cosines = inner(steps[:, 0], steps[:, 1])[fixes]
        in_line, between = np.mean(abs(cosines) > self.straight), np.mean(cosines < -self.straight)
        if dim > 1 and in_line >= self.nearly_all and between >= self.between:
            return True
        if self.stays.sum() > 1 and np.median(gaps[:, 0]) > self.pointlike * self.radius:
            return True
        tree = scipy.sparse.csgraph.minimum_spanning_tree(neighbour_graph(gaps / gaps.max(), near))
        order, parent = scipy.sparse.csgraph.breadth_first_order(tree, self.masses.argmax(), False)
        linking = self.stays.copy()
        for clump in order[:0:-1]:
            linking[parent[clump]] |= linking[clump]
        return bool(linking[fixes].sum() >= max(self.fewest_fixes, self.on_the_way * fixes.sum()))
