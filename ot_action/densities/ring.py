"""The paper's ring: a Gaussian blur of a circle, or of an arc of it."""

import math

import numpy as np

from ot_action._core.arrays import Array
from ot_action._core.compilation import StaticDim, compiled_sums, static_dim, subroutine
from ot_action._inputs.values import as_count, as_floats, as_number
from ot_action.basis import gauss_legendre
from ot_action.densities.base import BaseDensity, LogJet, Seed, Skeleton
from ot_action.densities.mixture import GaussianMixture

# The asymptotic series in 1 / z of I0(z) and I1(z), each times sqrt(2 pi z) exp(-z).
SERIES_FROM, SERIES_TERMS = 20, 26  # from this z on, these many terms give full precision
_I0_SERIES, _I1_SERIES = (
    np.cumprod([1.0] + [((2 * k - 1) ** 2 - 4 * order) / (8 * k) for k in range(1, SERIES_TERMS)])
    for order in (0, 1)
)


class Ring(BaseDensity):
    r"""Isotropic Gaussians whose centres are spread evenly along a circle about the origin.

    The full ring in the plane has the closed form

    .. math:: \rho(w) = \frac{1}{2\pi\sigma^2} e^{-(r^2 + R^2) / 2\sigma^2}
              I_0(r R / \sigma^2), \qquad r = \|w\|.

    An arc is summed by Gauss-Legendre quadrature, as in Section 3.2 of Wang and Tabak.

    Parameters
    ----------
    sigma : float
        Standard deviation of each Gaussian.
    radius : float
        The radius :math:`R`.
    arc : (float, float), optional
        The angles ``(Z_min, Z_max)`` in radians. The whole circle by default.
    dim : int
        Dimension of the space; the circle lies in its first two coordinates.
    """

    _panel, _panel_nodes = 8, 32  # standard deviations of an arc, and nodes that sum them in full
    _longest_arc = 1e6  # standard deviations, whose nodes already fill hundreds of megabytes
    _skeleton_density = 8  # points to a standard deviation: far closer than the graph's waypoints
    _fewest_skeleton, _most_skeleton = 16, 20_000  # points: to show a circle, and to bound the work

    def __init__(
        self,
        sigma: float,
        radius: float = 1.0,
        *,
        arc: tuple[float, float] | None = None,
        dim: int = 2,
    ) -> None:
        self._sigma, self._radius = as_number(sigma, "sigma"), as_number(radius, "radius")
        self.dim = as_count(dim, "dim", least=2)
        self._origin = np.zeros(self.dim)
        self._angles, self._mixture = (0.0, math.tau), None
        if arc is not None:
            ends = as_floats(arc, "arc")
            if ends.shape != (2,) or not 0 < ends[1] - ends[0] <= math.tau * (1 + 1e-9):
                raise ValueError(f"arc is {arc}; pass angles with Z_min < Z_max <= Z_min + 2 pi.")
            self._angles = (float(ends[0]), float(ends[1]))
            if self._widths > self._longest_arc:
                raise ValueError(f"sigma is {sigma:g}, too thin for so long an arc; widen it.")
            nodes, weights = gauss_legendre(self._panel_nodes)
            panels = math.ceil(self._widths / self._panel)
            along = (np.arange(panels)[:, None] + nodes).ravel() / panels
            self._mixture = GaussianMixture(
                self._centres(along), self._sigma**2, np.tile(weights, panels)
            )

    @property
    def sigma(self) -> float:
        """Standard deviation of each Gaussian."""
        return self._sigma

    @property
    def radius(self) -> float:
        """Radius of the circle."""
        return self._radius

    def __repr__(self) -> str:
        arc = "" if self._mixture is None else ", arc=({:g}, {:g})".format(*self._angles)
        return f"Ring(sigma={self.sigma:g}, radius={self.radius:g}{arc}, dim={self.dim})"

    def sample(self, n: int, rng: Seed = None) -> Array:
        """Draw `n` points, ``(n, d)``; `rng` is a NumPy generator or a seed."""
        rng = np.random.default_rng(rng)
        centres = self._centres(rng.random(as_count(n, "n", least=0)))
        return centres + self.sigma * rng.standard_normal(centres.shape)

    def _draws(self, n: int) -> Array:
        return self.sample(n, 0)

    @property
    def _widths(self) -> float:
        """Length of the arc, in standard deviations."""
        return (self._angles[1] - self._angles[0]) * self.radius / self.sigma

    def _centres(self, along: Array) -> Array:
        angle = np.interp(along, (0, 1), self._angles)
        centres = np.zeros((len(angle), self.dim))
        centres[:, 0], centres[:, 1] = self.radius * np.cos(angle), self.radius * np.sin(angle)
        return centres

    def _fill(self, points: Array, jet: LogJet) -> None:
        if self._mixture is None:
            _full_ring(static_dim(self.dim), self.sigma, self.radius, points, *jet)
        else:
            self._mixture._fill(points - self._mixture._origin, jet)

    def _skeleton(self) -> Skeleton:
        size = self._fewest_skeleton + int(self._skeleton_density * self._widths)
        along = np.linspace(0, 1, min(size, self._most_skeleton))
        return Skeleton(self._centres(along), self.sigma, self.sigma, isotropic=True)


@subroutine
def _bessel(z: Array, logarithm: Array, ratio: Array) -> None:
    """log(exp(-z) I0(z)) and I1(z) / (z I0(z)); SciPy's cannot be called from cached code."""
    for i in range(len(z)):  # free of branches and calls, so that it vectorises
        zeroth, first, inverse = 0.0, 0.0, 1 / z[i]
        for k in range(SERIES_TERMS - 1, -1, -1):
            zeroth, first = zeroth * inverse + _I0_SERIES[k], first * inverse + _I1_SERIES[k]
        logarithm[i], ratio[i] = zeroth * zeroth * inverse / math.tau, first * inverse / zeroth
    for i in range(len(z)):
        if not z[i] < SERIES_FROM:
            logarithm[i] = np.log(logarithm[i]) / 2
            continue
        term, zeroth, first, k = 1.0, 1.0, 1.0, 0
        while term > 1e-17 * zeroth:
            k += 1
            term *= z[i] ** 2 / (4 * k * k)
            zeroth, first = zeroth + term, first + term / (k + 1)
        logarithm[i], ratio[i] = np.log(zeroth) - z[i], first / (2 * zeroth)


@compiled_sums
def _full_ring(
    static: StaticDim,
    sigma: float,
    radius: float,
    points: Array,
    value: Array,
    slope: Array,
    curvature: Array,
) -> None:
    """Write the `LogJet` of the closed form at `points` (n, d)."""
    dim, precision = len(static) or points.shape[1], 1 / sigma**2
    rate, level = radius * precision, -dim * np.log(math.tau * sigma**2) / 2
    z, ratios = np.empty(len(points)), np.empty(len(points))
    for i in range(len(points)):
        z[i] = rate * np.sqrt(points[i, 0] ** 2 + points[i, 1] ** 2)
    _bessel(z, value, ratios)
    for i in range(len(points)):
        away = (z[i] / rate - radius) ** 2
        for a in range(2, dim):
            away += points[i, a] ** 2
        value[i] += level - away * precision / 2
    for i in range(len(slope)):
        x, y, ratio = points[i, 0], points[i, 1], ratios[i]
        squared, across = x * x + y * y, rate**2 * ratio
        radial = rate**2 * (1 - 2 * ratio - squared * across * ratio) / squared if squared else 0.0
        for a in range(dim if dim > 2 else 0):
            slope[i, a] = -precision * points[i, a]
            for b in range(dim if len(curvature) else 0):
                curvature[i, a, b] = -precision * (a == b)
        bend = across - precision
        slope[i, 0], slope[i, 1] = bend * x, bend * y
        if len(curvature):
            curvature[i, 0, 0], curvature[i, 1, 1] = bend + radial * x * x, bend + radial * y * y
            curvature[i, 0, 1] = curvature[i, 1, 0] = radial * x * y
