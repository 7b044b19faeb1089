"""The paper's Lagrangian: kinetic energy, more expensive where the density is low."""

import copy
import math
from typing import Any, Literal

import numpy as np

from ot_action._core.archive import Record
from ot_action._core.arrays import TINY, Array, inner, norm
from ot_action._core.compilation import StaticDim, compiled, compiled_sums, static_dim
from ot_action._inputs.values import as_number
from ot_action.densities.base import BaseDensity, LogJet, zero_jet
from ot_action.densities.custom import as_density
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.mixture import Gaussian, GaussianMixture
from ot_action.densities.ring import Ring
from ot_action.densities.statistics import DensityStatistics, statistics_of
from ot_action.lagrangians.base import Advice, Jet, QuadraticLagrangian, remembered

LEAST_ALPHA = 0.7  # valleys widen as alpha falls, but the density's features stay as fine

Setting = float | Literal["auto"]


class DensityLagrangian(QuadraticLagrangian):
    r"""The Lagrangian :math:`L = \tfrac12 \|v\|^2 \rho(w)^{-\alpha}` of Wang and Tabak.

    Parameters
    ----------
    density : density
        One of this package's; a fitted scikit-learn ``GaussianMixture``,
        ``BayesianGaussianMixture`` (its weights, means and covariances) or Gaussian
        ``KernelDensity``; SciPy's ``gaussian_kde`` or frozen ``multivariate_normal``.
    alpha : float or "auto"
        How strongly paths prefer high density; 0 gives the Euclidean cost. ``"auto"`` takes
        the reciprocal of the standard deviation of :math:`\log\rho` over the data, at most 1.
        For a Gaussian that is 1 in the plane and :math:`\sqrt{2/d}` above. It does not ask
        whether there is a hole to avoid; `fit_geometry` does.
    floor : float or "auto"
        A constant added to :math:`\rho`, in its units. It caps the cost of empty space, so
        that an outlier cannot dominate the cost. ``"auto"`` sets it just low enough for paths
        to keep going round the holes.
    ceiling : float or "auto", optional
        After the floor, turns :math:`\rho` into :math:`1 / (1 / \rho + 1 / \text{ceiling})`.
        Holes stay expensive, but crowds no longer attract paths. ``"auto"`` takes the density
        that 95% of the data exceed.

    Notes
    -----
    For ``"auto"``, the data are the samples of a `KernelDensity`, each left out of its own sum,
    or draws from any other density.

    Examples
    --------
    >>> L = ota.DensityLagrangian(ota.Gaussian([0, 0], 1), alpha=1)
    >>> print(f"{L([1, 0], [0, 0]):.4f}")  # at the peak, the density is 1 / (2 pi)
    3.1416
    """

    _reason = ""

    def __init__(
        self,
        density: Any,
        alpha: Setting = 1.0,
        *,
        floor: Setting = 0.0,
        ceiling: Setting | None = None,
    ) -> None:
        self._density = as_density(density)
        settings = _chosen(self._density, alpha=alpha, floor=floor, ceiling=ceiling)
        self._alpha = as_number(settings["alpha"], "alpha", allow_zero=True)
        self._floor = as_number(settings["floor"], "floor", allow_zero=True)
        self._ceiling = None if ceiling is None else as_number(settings["ceiling"], "ceiling")
        self.dim, self._origin = self._density.dim, self._density._origin
        self._columns = self._density._columns
        self._flat = self._alpha == 0
        self._terms = 1 if self._flat else self._density._terms
        self._feature_width = 0.0  # of the density, if known
        if skeleton := self._density._skeleton():  # a higher power narrows the valleys
            self._feature_width = skeleton.width
            width = skeleton.width / max(self._alpha, LEAST_ALPHA) ** 0.5
            self._skeleton = skeleton._replace(width=width)
        self._advice = Advice(
            smooth=f"{self._density._smoothing} or lower alpha",
            connect="connect the density's support, or give DensityLagrangian a floor",
            soften="let the density fall smoothly to zero there",
            rescale=f"lower alpha, {self._density._smoothing}, give DensityLagrangian a floor, or "
            "rescale the points or the density",
        )

    @property
    def density(self) -> BaseDensity:
        """The background density."""
        return self._density

    @property
    def alpha(self) -> float:
        """The exponent, as a number even if it was chosen automatically."""
        return self._alpha

    @property
    def floor(self) -> float:
        """The constant added to the density."""
        return self._floor

    @property
    def ceiling(self) -> float | None:
        """The level at which the density saturates, if there is one."""
        return self._ceiling

    @property
    def reason(self) -> str:
        """How `fit_geometry` came to these settings, in words; empty if you chose them."""
        return self._reason

    @property
    def is_fitted(self) -> bool:
        """Whether it came from `fit_geometry`, and so gets the defaults that suit noisy samples."""
        return self._is_fitted

    def __repr__(self) -> str:
        bounds = {"floor": self.floor, "ceiling": self.ceiling}
        shown = "".join(f", {name}={value:.3g}" for name, value in bounds.items() if value)
        return f"DensityLagrangian({self.density!r}, alpha={self.alpha:.3g}{shown})"

    def _over(self, density: BaseDensity) -> "DensityLagrangian":
        """The same settings, and the reason for them, for another density."""
        other = DensityLagrangian(density, self.alpha, floor=self.floor, ceiling=self.ceiling)
        other._reason = self.reason
        other._is_fitted = self.is_fitted
        return other

    def _record(self, X: Array, Y: Array) -> Record:
        """With all that it takes to make it again, unless some of that is the user's own code."""
        record, density = super()._record(X, Y), _density_record(self.density)
        if type(self) is not DensityLagrangian or density is None:
            return record
        settings = {name: getattr(self, name) for name in ("alpha", "floor", "ceiling", "reason")}
        settings["is_fitted"] = self.is_fitted
        kind = {"kind": type(self.density).__name__, "columns": self._columns}
        return record | settings | {"density": density | kind}

    def _log_jet(self, w: Array, order: int, scale: Array | None = None) -> LogJet:
        """Of the density, after the floor and then the ceiling."""
        if self._flat:
            return zero_jet(w, order)
        jet = self.density._jet(w, order, scale)
        for side, bound in ((1.0, self._floor), (-1.0, self._ceiling)):
            if bound:
                _bound(static_dim(self.dim), side, math.log(bound), *jet)
        return jet

    def _log_density(self, w: Array) -> Array:
        return self._log_jet(w, 0)[0]

    def _log_slowness(self, w: Array, order: int = 0, scale: Array | None = None) -> LogJet:
        """Of the cost of a unit of Euclidean length; NaN outside the domain."""
        jet = self._log_jet(w, order, scale)
        jet[0][np.isinf(jet[0])] = np.nan
        for part in jet:
            np.multiply(part, -self.alpha / 2, out=part)
        return jet

    def _in_single(self) -> "DensityLagrangian":
        return self._single_twin() or self

    @remembered
    def _single_twin(self) -> "DensityLagrangian | None":
        if self._rounding or self._flat or (density := self.density._in_single()) is self.density:
            return None
        twin = copy.copy(self)
        twin._density, twin._rounding = density, max(self.alpha, 1) * density._rounding
        return twin

    @np.errstate(all="ignore")
    def _integrand(self, v: Array, w: Array) -> Array:
        return norm(v) * np.exp(self._log_slowness(w)[0])

    @np.errstate(all="ignore")
    def _slopes(self, v: Array, w: Array, scale: Array | None) -> tuple[Array, Array, Array]:
        level, slope, _ = self._log_slowness(w, 1, scale)
        f = norm(v) * np.exp(level)
        return f, (f / inner(v, v))[:, None] * v, f[:, None] * slope

    @np.errstate(all="ignore")
    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        level, slope, curvature = self._log_slowness(w, 2, scale)
        vv, vw = np.empty((2, *curvature.shape))
        jet = Jet(np.exp(level), np.empty_like(v), slope, vv, vw, curvature)
        _chain_rule(v, *jet)
        return jet

    def _check_endpoints(self, points: Array, name: str) -> None:
        values = self._in_single()._log_density(points)
        doubted = ~np.isfinite(values)  # single precision overflows first
        values[doubted] = self._log_density(points[doubted]) if doubted.any() else 0
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values))
            raise ValueError(
                f"{name} has a point of zero or undefined density in row {row} (log density "
                f"{values[row]}); move it inside the support, or give DensityLagrangian a floor."
            )


def _chosen(density: BaseDensity, **settings: Any) -> dict[str, Any]:
    """The settings, with a number for each "auto"."""
    words = {name: value for name, value in settings.items() if isinstance(value, str)}
    for name, word in words.items():
        if word != "auto":
            raise ValueError(f"{name} is {word!r}; pass a non-negative number or 'auto'.")
    if not words:
        return settings
    if (found := statistics_of(density)) is None:
        name = next(iter(words))
        raise ValueError(f"{name}='auto' needs samples, which a Density has not; pass a number.")
    return settings | {name: _automatic(name, found) for name in words}


def _automatic(name: str, found: DensityStatistics) -> float:
    if name == "alpha":
        return 1 / max(found.spread, 1)
    level = found.log_floor if name == "floor" else found.low_quantile
    if not abs(level) < -math.log(TINY):
        raise ValueError(
            f"{name}='auto' would be 10^{level / math.log(10):.0f}, which is beyond float64; "
            "rescale the points, or use fit_geometry."
        )
    return math.exp(level)


def _density_record(density: Any) -> Record | None:
    if type(density) is Ring:
        arc = None if density._mixture is None else density._angles
        return {"sigma": density.sigma, "radius": density.radius, "arc": arc, "dim": density.dim}
    if type(density) not in (Gaussian, GaussianMixture, KernelDensity):
        return None
    components = {"means": density.means, "weights": density.weights}
    if type(density) is KernelDensity:
        kernel = {"kernel": density.kernel, "bandwidth": density.bandwidth}
        return components | kernel | {"log_total": density._log_total}
    return components | {"covariances": density._covariances}


@compiled
def _bound(
    static: StaticDim, side: float, level: float, value: Array, slope: Array, curvature: Array
) -> None:
    """Add exp(`level`) to the density if `side` is 1, or its reciprocal to the density's if -1.

    Overwrites `value` (n,), `slope` (n or 0, d) and `curvature` (n or 0, d, d).
    """
    dim = len(static) or slope.shape[1]
    for i in range(len(value)):
        bounded = side * np.logaddexp(side * value[i], side * level)
        share, value[i] = np.exp(side * (value[i] - bounded)), bounded
        # The derivatives of a vanishing density may be undefined.
        for a in range(dim if len(curvature) else 0):
            for b in range(dim):
                bend = curvature[i, a, b] + side * (1 - share) * slope[i, a] * slope[i, b]
                curvature[i, a, b] = share * bend if share else 0.0
        for a in range(dim if len(slope) else 0):
            slope[i, a] = share * slope[i, a] if share else 0.0


@compiled_sums
def _chain_rule(v: Array, f: Array, fv: Array, fw: Array, vv: Array, vw: Array, ww: Array) -> None:
    """Write the `Jet` of f = |v| exp(p). On entry `f` is exp(p); `fw` and `ww` are those of p."""
    for i in range(len(f)):
        squared = 0.0
        for a in range(v.shape[1]):
            squared += v[i, a] ** 2
        f[i] *= np.sqrt(squared)
        stiffness = f[i] / squared
        for a in range(v.shape[1]):
            fv[i, a] = stiffness * v[i, a]
            for b in range(v.shape[1]):
                vv[i, a, b] = stiffness * ((a == b) - v[i, a] * v[i, b] / squared)
                vw[i, a, b] = fv[i, a] * fw[i, b]
                ww[i, a, b] = f[i] * (ww[i, a, b] + fw[i, a] * fw[i, b])
        for a in range(v.shape[1]):
            fw[i, a] *= f[i]
