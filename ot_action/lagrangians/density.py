"""The paper's Lagrangian: kinetic energy, dearer where the density is low."""

import math
from typing import Any, Literal

import numpy as np

from ot_action._arrays import Array
from ot_action._checks import as_number
from ot_action._compiled import compiled, static_dim
from ot_action.densities.adapters import as_density
from ot_action.densities.base import BaseDensity
from ot_action.lagrangians.base import BaseLagrangian, Jet

_LOG_HUGE = math.log(np.finfo(float).max)


class DensityLagrangian(BaseLagrangian):
    r"""The Lagrangian :math:`L = \tfrac12 \|v\|^2 \rho(w)^{-\alpha}` of Wang and Tabak.

    Parameters
    ----------
    density : density
        One of this package's; a fitted scikit-learn ``GaussianMixture`` or Gaussian
        ``KernelDensity``; SciPy's ``gaussian_kde`` or frozen ``multivariate_normal``.
    alpha : float or "auto"
        How strongly paths prefer high density; 0 gives the Euclidean cost. ``"auto"`` takes
        the reciprocal of the standard deviation of :math:`\log\rho` under :math:`\rho`, at most
        1. For a Gaussian that is 1 in the plane and :math:`\sqrt{2/d}` above.
    floor : float
        A constant added to :math:`\rho`, in its units. It caps the price of empty space, so
        that an outlier cannot dominate the cost.
    """

    _isotropic = True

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
        if skeleton := self._density._skeleton():  # a higher power narrows the valleys
            self._skeleton = skeleton._replace(width=skeleton.width / max(self._alpha, 0.7) ** 0.5)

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

    def _log_density(self, w: Array) -> Array:
        if self._flat:
            return np.zeros(len(w))
        values = self.density._log(w)
        with np.errstate(invalid="ignore"):
            return np.logaddexp(values, math.log(self.floor)) if self.floor else values

    def _integrand(self, v: Array, w: Array) -> Array:
        values = self._log_density(w)
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = np.sqrt(np.einsum("na,na->n", v, v)) * np.exp(-self.alpha / 2 * values)
        return np.where(np.isfinite(values), lengths, np.nan)

    def _rough_price(self, w: Array, sloped: bool) -> tuple[Array, Array]:
        value, slope = self.density._rough(w, sloped)
        if self.floor:
            floored = np.logaddexp(value, math.log(self.floor))
            share = np.exp(value - floored)[: len(slope), None]
            value, slope = floored, np.where(share > 0, share * slope, 0)
        power = -self.alpha / 2
        return np.where(np.isfinite(value), power * value, np.nan), power * slope

    def _priced(self, v: Array, w: Array, scale: Array | None) -> Jet:
        n, dim = w.shape
        if self._flat:
            value, slope, curvature = np.zeros(n), np.zeros((n, dim)), np.zeros((n, dim, dim))
        else:
            value, slope, curvature = self.density._jet(w, scale)
        # The kernel turns the density's three arrays into the jet's, in place.
        log_floor = math.log(self.floor) if self.floor else -np.inf
        _price(static_dim(dim), self.alpha / 2, log_floor, v, value, slope, curvature)
        return Jet(value, slope[:0], slope, curvature[:0], curvature[:0], curvature)

    def _jet(self, v: Array, w: Array, scale: Array | None) -> Jet:
        vv, vw = np.empty((2, *v.shape, self.dim))
        jet = self._priced(v, w, scale)._replace(v=np.empty_like(v), vv=vv, vw=vw)
        _complete(static_dim(self.dim), v, *jet)
        return jet

    def _check_endpoints(self, points: Array, name: str) -> None:
        values = self._log_density(points)
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values))
            raise ValueError(
                f"{name} has a point of zero or undefined density in row {row} (log density "
                f"{values[row]}); move it inside the support, or give DensityLagrangian a floor."
            )
        row = np.argmax(np.abs(values))
        if self.alpha * abs(values[row]) > 1.5 * _LOG_HUGE:
            raise ValueError(
                f"{name} has log density {values[row]:.4g} in row {row}, which puts the cost "
                "beyond float64; lower alpha, widen or normalise the density, or give "
                "DensityLagrangian a floor."
            )


def typical_log_densities(density: BaseDensity) -> Array | None:
    """Log density at a fixed sample of the density itself, if it can be sampled."""
    sample = getattr(density, "sample", None)
    return None if sample is None else density.log_density(sample(1000, 0))


def _automatic_alpha(density: BaseDensity) -> float:
    values = typical_log_densities(density)
    if values is None:
        raise ValueError("alpha='auto' needs samples, which a Density has not; pass a number.")
    return min(1.0, 1 / float(values.std()))


@compiled
def _price(
    plane: tuple[int, ...],
    power: float,
    log_floor: float,
    velocity: Array,
    value: Array,
    slope: Array,
    curvature: Array,
) -> None:
    """Turn the jet of log rho into f = |v| (rho + floor)^-power and the derivatives of log f."""
    dim = len(plane) or velocity.shape[1]
    for i in range(len(value) if log_floor > -np.inf else 0):
        floored = np.logaddexp(value[i], log_floor)
        share, value[i] = math.exp(value[i] - floored), floored
        for a in range(dim):  # the derivatives of a vanishing density may be undefined
            for b in range(dim):
                bend = curvature[i, a, b] + (1 - share) * slope[i, a] * slope[i, b]
                curvature[i, a, b] = share * bend if share else 0.0
        for a in range(dim):
            slope[i, a] = share * slope[i, a] if share else 0.0
    for i in range(len(value)):
        squared = 0.0
        for a in range(dim):
            squared += velocity[i, a] ** 2
        index = math.exp(-power * value[i]) if abs(value[i]) < np.inf else np.nan
        value[i] = index * math.sqrt(squared)
    for part in (slope.reshape(-1), curvature.reshape(-1)):
        for k in range(len(part)):
            part[k] *= -power


@compiled
def _complete(
    plane: tuple[int, ...],
    v: Array,
    f: Array,
    fv: Array,
    fw: Array,
    fvv: Array,
    fvw: Array,
    fww: Array,
) -> None:
    """Turn what `_price` left into the derivatives of f itself."""
    dim = len(plane) or v.shape[1]
    for i in range(len(f)):
        squared = 0.0
        for a in range(dim):
            squared += v[i, a] ** 2
        stiffness = f[i] / squared
        for a in range(dim):
            fv[i, a] = stiffness * v[i, a]
            for b in range(dim):
                fvv[i, a, b] = stiffness * ((a == b) - v[i, a] * v[i, b] / squared)
                fvw[i, a, b] = fv[i, a] * fw[i, b]
                fww[i, a, b] = f[i] * (fww[i, a, b] + fw[i, a] * fw[i, b])
        for a in range(dim):
            fw[i, a] *= f[i]
