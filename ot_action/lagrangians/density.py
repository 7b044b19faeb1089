"""The paper's Lagrangian: kinetic energy, dearer where the density is low."""

import copy
import math
from typing import Any, Literal

import numpy as np

from ot_action._arrays import Array
from ot_action._checks import as_number
from ot_action._compiled import StaticDim, compiled, compiled_sums, static_dim
from ot_action.densities.adapters import as_density
from ot_action.densities.base import SINGLE_ERROR, BaseDensity, LogJet, empty_jet
from ot_action.lagrangians.base import Advice, Jet, QuadraticLagrangian

LEAST_ALPHA = 0.7  # valleys widen as alpha falls, but the density's features stay as fine
TYPICAL_DRAWS = 1000  # give the spread of the log density to a few percent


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
        the reciprocal of the standard deviation of :math:`\log\rho` under :math:`\rho`, at most
        1. For a Gaussian that is 1 in the plane and :math:`\sqrt{2/d}` above.
    floor : float
        A constant added to :math:`\rho`, in its units. It caps the cost of empty space, so
        that an outlier cannot dominate the cost.

    Examples
    --------
    >>> L = ota.DensityLagrangian(ota.Gaussian([0, 0], 1), alpha=1)
    >>> print(f"{L([1, 0], [0, 0]):.4f}")  # at the peak, the density is 1 / (2 pi)
    3.1416
    """

    def __init__(
        self, density: Any, alpha: float | Literal["auto"] = 1.0, *, floor: float = 0.0
    ) -> None:
        self._density = as_density(density)
        if isinstance(alpha, str):
            if alpha != "auto":
                raise ValueError(f"alpha is {alpha!r}; pass a non-negative number or 'auto'.")
            alpha = _automatic_alpha(self._density)
        self._alpha = as_number(alpha, "alpha", allow_zero=True)
        self._floor = as_number(floor, "floor", allow_zero=True)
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

    def __repr__(self) -> str:
        floor = f", floor={self.floor:.3g}" if self.floor else ""
        return f"DensityLagrangian({self.density!r}, alpha={self.alpha:.3g}{floor})"

    def _floored(self, value: Array, slope: Array, curvature: Array) -> LogJet:
        """Turn a `LogJet` of rho into that of rho + floor, in place."""
        if self.floor:
            _add_floor(static_dim(self.dim), math.log(self.floor), value, slope, curvature)
        return value, slope, curvature

    def _log_density(self, w: Array) -> Array:
        if self._flat:
            return np.zeros(len(w))
        return self._floored(self.density._log(w), *empty_jet(w[:0], 0)[1:])[0]

    def _sloped_log_density(self, w: Array, scale: Array | None) -> tuple[Array, Array]:
        if self._flat:
            return np.zeros(len(w)), np.zeros(w.shape)
        return self._floored(*self.density._sloped(w, scale), empty_jet(w[:0], 0)[2])[:2]

    def _log_density_jet(self, w: Array, scale: Array | None) -> LogJet:
        if self._flat:
            return np.zeros(len(w)), np.zeros(w.shape), np.zeros((*w.shape, self.dim))
        return self._floored(*self.density._jet(w, scale))

    def _log_slowness(self, log_density: Array) -> Array:
        return np.where(np.isfinite(log_density), -self.alpha / 2 * log_density, np.nan)

    def _sloped_log_slowness(self, w: Array, scale: Array | None = None) -> tuple[Array, Array]:
        value, slope = self._sloped_log_density(w, scale)
        return self._log_slowness(value), -self.alpha / 2 * slope

    def _in_single(self) -> "DensityLagrangian":
        if self._rounding:
            return self
        if "single" not in self._cache:
            twin = None
            if not self._flat and (density := self.density._in_single()) is not self.density:
                twin = copy.copy(self)
                twin._density, twin._rounding = density, max(self.alpha, 1) * SINGLE_ERROR
            self._cache["single"] = twin
        return self._cache["single"] or self

    def _integrand(self, v: Array, w: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            speed = np.sqrt(np.einsum("na,na->n", v, v))
            return speed * np.exp(self._log_slowness(self._log_density(w)))

    def _slopes(self, v: Array, w: Array, scale: Array | None) -> tuple[Array, Array, Array]:
        value, slope = self._sloped_log_density(w, scale)
        with np.errstate(all="ignore"):
            squared = np.einsum("na,na->n", v, v)
            f = np.sqrt(squared) * np.exp(self._log_slowness(value))
            return f, (f / squared)[:, None] * v, (-self.alpha / 2 * f)[:, None] * slope

    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        value, slope, curvature = self._log_density_jet(w, scale)
        vv, vw = np.empty((2, *v.shape, self.dim))
        with np.errstate(over="ignore"):
            jet = Jet(np.exp(self._log_slowness(value)), np.empty_like(v), slope, vv, vw, curvature)
        _chain_rule(static_dim(self.dim), -self.alpha / 2, v, *jet)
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


def typical_log_densities(density: BaseDensity) -> Array | None:
    """Log density at a fixed sample of the density itself, if it can be sampled."""
    sample = getattr(density, "sample", None)
    return None if sample is None else density.log_density(sample(TYPICAL_DRAWS, 0))


def _automatic_alpha(density: BaseDensity) -> float:
    values = typical_log_densities(density)
    if values is None:
        raise ValueError("alpha='auto' needs samples, which a Density has not; pass a number.")
    return min(1.0, 1 / float(values.std()))


@compiled
def _add_floor(
    static: StaticDim, log_floor: float, value: Array, slope: Array, curvature: Array
) -> None:
    """Overwrites `value` (n,), `slope` (n or 0, d) and `curvature` (n or 0, d, d)."""
    dim = len(static) or slope.shape[1]
    for i in range(len(value)):
        floored = np.logaddexp(value[i], log_floor)
        share, value[i] = math.exp(value[i] - floored), floored
        # The derivatives of a vanishing density may be undefined.
        for a in range(dim if len(curvature) else 0):
            for b in range(dim):
                bend = curvature[i, a, b] + (1 - share) * slope[i, a] * slope[i, b]
                curvature[i, a, b] = share * bend if share else 0.0
        for a in range(dim if len(slope) else 0):
            slope[i, a] = share * slope[i, a] if share else 0.0


@compiled_sums
def _chain_rule(
    static: StaticDim,
    power: float,
    v: Array,
    f: Array,
    fv: Array,
    fw: Array,
    fvv: Array,
    fvw: Array,
    fww: Array,
) -> None:
    """Write the `Jet` of f = |v| rho^power.

    On entry `f` holds rho^power, and `fw` and `fww` the derivatives of log rho.
    """
    dim = len(static) or v.shape[1]
    for i in range(len(f)):
        squared = 0.0
        for a in range(dim):
            squared += v[i, a] ** 2
            fw[i, a] *= power
        f[i] *= math.sqrt(squared)
        stiffness = f[i] / squared
        for a in range(dim):
            fv[i, a] = stiffness * v[i, a]
            for b in range(dim):
                fvv[i, a, b] = stiffness * ((a == b) - v[i, a] * v[i, b] / squared)
                fvw[i, a, b] = fv[i, a] * fw[i, b]
                fww[i, a, b] = f[i] * (power * fww[i, a, b] + fw[i, a] * fw[i, b])
        for a in range(dim):
            fw[i, a] *= f[i]
