"""Metrics whose costs are known: simple spaces, seen through changes of coordinates.

`condition` is a metric's condition number: its largest eigenvalue over its smallest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import special_ortho_group

import ot_action as ota

Map = Callable[[np.ndarray], np.ndarray]
Random = np.random.Generator


class Space(NamedTuple):
    metric: Map
    cost: Callable[[np.ndarray, np.ndarray], np.ndarray]
    draw: Callable[[int], np.ndarray]
    L: ota.DensityLagrangian | None = None  # the same space, if its costs have no closed form


class Chart(NamedTuple):
    """Takes the solver's coordinates into a space."""

    forward: Map
    jacobian: Map
    inverse: Map


class Problem(NamedTuple):
    metric: Map
    x: np.ndarray
    y: np.ndarray
    cost: np.ndarray
    space: Space
    chart: Chart

    def errors(self, found: ota.Geodesic) -> np.ndarray:
        """Relative. A truth that is itself a search may take a cheaper route from `found`."""
        cost = self.cost.copy()
        if self.space.L and (under := found.converged & (found.cost < cost * (1 - 1e-6))).any():
            routes = self.chart.forward(found.path(np.linspace(0, 1, 200), "arclength")[under])
            again = ota.geodesic(
                self.space.L, routes[:, 0], routes[:, -1], initial=routes, tol=1e-8
            )
            cost[under] = np.minimum(cost[under], again.cost)
        return found.cost / cost - 1


def _norm(z: np.ndarray) -> np.ndarray:
    return np.linalg.norm(z, axis=-1)


def _outer(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return u[..., :, None] * v[..., None, :]


def _conformal(factor: Map, dim: int) -> Map:
    return lambda z: factor(z)[..., None, None] * np.eye(dim)


def _in_shell(rng: Random, n: int, dim: int, inner: float, outer: float) -> np.ndarray:
    directions = rng.normal(size=(n, dim))
    return directions * (rng.uniform(inner, outer, n) / _norm(directions))[:, None]


def plane(rng: Random, dim: int) -> Space:
    return Space(
        _conformal(lambda z: np.ones(z.shape[:-1]), dim),
        lambda x, y: _norm(x - y) ** 2,
        lambda n: rng.uniform(-2, 2, (n, dim)),
    )


def cone(rng: Random, dim: int, condition: float = 9) -> Space:
    """Cheap round the origin. It unrolls onto a plane, where angles shrink."""

    def metric(z: np.ndarray) -> np.ndarray:
        radial = z / _norm(z)[..., None]
        return np.eye(dim) / condition + (1 - 1 / condition) * _outer(radial, radial)

    def cost(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        r, s = _norm(x), _norm(y)
        u, v = x / r[..., None], y / s[..., None]
        angle = 2 * np.arctan2(_norm(u - v), _norm(u + v)) / np.sqrt(condition)
        return (r - s) ** 2 + 4 * r * s * np.sin(angle / 2) ** 2

    spread = rng.choice([0.02, 0.1, 0.5])
    return Space(metric, cost, lambda n: _in_shell(rng, n, dim, 1 - spread, 1 + spread))


def sphere(rng: Random, dim: int) -> Space:
    """A hemisphere, in stereographic coordinates."""

    def cost(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        half_chord = _norm(x - y) / np.sqrt((1 + _norm(x) ** 2) * (1 + _norm(y) ** 2))
        return (2 * np.arcsin(half_chord)) ** 2

    metric = _conformal(lambda z: 4 / (1 + _norm(z) ** 2) ** 2, dim)
    return Space(metric, cost, lambda n: _in_shell(rng, n, dim, 0.2, 1))


def _of_density(rng: Random, rho: ota.Ring | ota.GaussianMixture, alpha: float) -> Space:
    """The truth is the solver's own, on a geometry that is the same in all directions."""

    def factor(z: np.ndarray) -> np.ndarray:
        return np.exp(-alpha * rho.log_density(z)) / 2

    L = ota.DensityLagrangian(rho, alpha)
    return Space(
        _conformal(factor, rho.dim),
        lambda x, y: ota.geodesic(L, x, y, tol=1e-8).cost,
        lambda n: rho.sample(n, rng),
        L,
    )


def ring(rng: Random, dim: int) -> Space:
    return _of_density(rng, ota.Ring(rng.uniform(0.1, 0.25), dim=dim), rng.uniform(0.3, 1))


def mixture(rng: Random, dim: int) -> Space:
    rho = ota.GaussianMixture(rng.uniform(-1.5, 1.5, (8, dim)), rng.uniform(0.25, 0.4) ** 2)
    return _of_density(rng, rho, rng.uniform(0.3, 1))


def _linear(matrix: np.ndarray) -> Chart:
    inverse = np.linalg.inv(matrix)
    return Chart(
        lambda w: w @ matrix.T,
        lambda w: np.broadcast_to(matrix, (*w.shape, len(matrix))),
        lambda z: z @ inverse.T,
    )


def _slant(condition: float) -> float:
    """Of the shear that has this condition number."""
    return condition**0.25 - condition**-0.25


def stretch(rng: Random, dim: int, condition: float) -> Chart:
    """Other units along each axis."""
    powers = rng.permutation(np.append([0, 1], rng.random(dim - 2)))
    return _linear(np.diag(condition ** (powers / 2)) * 10 ** rng.uniform(-3, 3))


def shear(rng: Random, dim: int, condition: float) -> Chart:
    along, across = special_ortho_group.rvs(dim, random_state=rng)[:2]
    return _linear(np.eye(dim) + _slant(condition) * np.outer(along, across))


def wave(rng: Random, dim: int, condition: float) -> Chart:
    """A shear whose slant swings to and fro."""
    along, across = special_ortho_group.rvs(dim, random_state=rng)[:2]
    rate, phase, slant = rng.uniform(1, 3), rng.uniform(0, 2 * np.pi), _slant(condition)

    def shift(w: np.ndarray) -> np.ndarray:
        return slant / rate * np.sin(rate * w @ across + phase)[..., None] * along

    def jacobian(w: np.ndarray) -> np.ndarray:
        local = slant * np.cos(rate * w @ across + phase)
        return np.eye(dim) + local[..., None, None] * np.outer(along, across)

    return Chart(lambda w: w + shift(w), jacobian, lambda z: z - shift(z))


def swirl(rng: Random, dim: int, condition: float) -> Chart:
    """A turn about an axis, by an angle that fades with the distance from a centre."""
    u, v = special_ortho_group.rvs(dim, random_state=rng)[:2]
    centre, size = rng.uniform(-0.5, 0.5, dim), rng.uniform(1, 2)
    spin, within = np.outer(v, u) - np.outer(u, v), np.outer(u, u) + np.outer(v, v)
    most = _slant(condition) * np.e / 2

    def angle(w: np.ndarray) -> np.ndarray:
        return most * np.exp(-((_norm(w - centre) / size) ** 2))

    def rotation(turn: np.ndarray) -> np.ndarray:
        turn = turn[..., None, None]
        return np.eye(dim) + np.sin(turn) * spin + (np.cos(turn) - 1) * within

    def turned(w: np.ndarray, sign: int) -> np.ndarray:
        return centre + np.einsum("...ab,...b->...a", rotation(sign * angle(w)), w - centre)

    def jacobian(w: np.ndarray) -> np.ndarray:
        slope = -2 * angle(w)[..., None] * (w - centre) / size**2
        return rotation(angle(w)) @ (np.eye(dim) + _outer((w - centre) @ spin.T, slope))

    return Chart(lambda w: turned(w, 1), jacobian, lambda z: turned(z, -1))


def funnel(rng: Random, dim: int, condition: float) -> Chart:
    """The other axes swell exponentially along the first, so the condition number has no bound."""
    rate, swells = np.log(condition) / 8, np.arange(dim) > 0

    def scale(w: np.ndarray) -> np.ndarray:
        return np.exp(-rate * w[..., :1] * swells)

    def jacobian(w: np.ndarray) -> np.ndarray:
        return scale(w)[..., None] * (np.eye(dim) - rate * _outer(w * swells, ~swells))

    return Chart(lambda w: w * scale(w), jacobian, lambda z: z / scale(z))


def logarithm(rng: Random, dim: int, condition: float) -> Chart:
    """Each axis is linear near zero and logarithmic beyond, as in cytometry."""
    linear = 2 / np.sqrt(condition)
    return Chart(
        lambda w: linear * np.sinh(w),
        lambda w: linear * np.cosh(w)[..., None] * np.eye(dim),
        lambda z: np.arcsinh(z / linear),
    )


SPACES = {space.__name__: space for space in (plane, cone, sphere, ring, mixture)}
CHARTS = {chart.__name__: chart for chart in (stretch, shear, wave, swirl, funnel, logarithm)}
FAMILIES = [("cone", "itself"), *((space, chart) for space in SPACES for chart in CHARTS)]


def problem(space: str, chart: str, dim: int, condition: float, n: int, seed: int) -> Problem:
    """`n` pairs under a metric whose greatest condition number is about `condition`."""
    rng = np.random.default_rng(seed)
    own = 1.0
    if space == "cone":
        own = condition if chart == "itself" else 9 * (condition / 9) ** rng.random()
    base = cone(rng, dim, own) if space == "cone" else SPACES[space](rng, dim)
    view = _linear(np.eye(dim)) if chart == "itself" else CHARTS[chart](rng, dim, condition / own)

    def metric(w: np.ndarray) -> np.ndarray:
        jacobian = view.jacobian(w)
        return jacobian.swapaxes(-1, -2) @ base.metric(view.forward(w)) @ jacobian

    x, y = base.draw(n), base.draw(n)
    return Problem(metric, view.inverse(x), view.inverse(y), base.cost(x, y), base, view)
