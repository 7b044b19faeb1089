"""A family of Chebyshev paths, and its mean action.

A family is an array ``(m, order + 1, d)``: for each path its start, its displacement from start
to end, and its coefficients a_2, ..., a_N.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ot_action._arrays import Array, frozen
from ot_action._checks import ConvergenceWarning, OutlierWarning
from ot_action.basis import chebyshev_basis, gauss_legendre
from ot_action.geodesics.pairs import geodesic
from ot_action.geodesics.result import Geodesic
from ot_action.lagrangians.base import BaseLagrangian

ORDERS = (10, 16, 24, 36, 54)
MOST_NODES = 400
ROUGH = 1e-4  # tolerance of the geodesics
FIT = 1e-3  # relative excess of action at which an order is high enough


def design(order: int, s: Array) -> tuple[Array, Array]:
    """The matrices that take a path's row of the family to its positions and velocities at `s`."""
    phi, dphi = chebyshev_basis(order, s)
    one = np.ones_like(s)
    return np.column_stack([one, s, phi]), np.column_stack([0 * one, one, dphi])


@cache
def tabulated(order: int, n_nodes: int) -> tuple[Array, Array]:
    place, pace = design(order, gauss_legendre(n_nodes)[0])
    return frozen(place), frozen(pace)


def ends(family: Array) -> tuple[Array, Array]:
    return family[:, 0], family[:, 0] + family[:, 1]


def nodes_for(order: int) -> int:
    return 2 * order + 10


@contextmanager
def guessing() -> Iterator[None]:
    """Geodesics only supply guesses here, so their warnings do not concern the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", OutlierWarning)
        yield


def routes(L: BaseLagrangian, start: Array, end: Array) -> Geodesic:
    with guessing():
        paths = geodesic(L, start, end, tol=ROUGH)
    if not np.isfinite(paths.cost).all():
        raise ValueError(
            "L has no admissible path between some points of X and Y; widen its domain, or "
            "supply guide points."
        )
    return paths


@dataclass(frozen=True)
class Action:
    """The mean discrete action, with each path on a fixed clock.

    `clock` is dt/ds at the nodes, where s is the argument of the polynomials. The paper's is 1.
    A least-action path lingers where the density is low, which no polynomial of low order can
    imitate; with a clock that does the lingering, the polynomial only has to follow the curve.
    """

    L: BaseLagrangian
    clock: Array  # (m, nodes)

    def each(self, family: Array) -> Array:
        """The action of every path; NaN for one that leaves the domain of L."""
        v, w, shares = self._states(family)
        if not (np.isfinite(v).all() and np.isfinite(w).all()):
            return np.full(len(family), np.nan)
        with np.errstate(all="ignore"):
            rest = self.L(np.zeros(self.L.dim), np.stack(ends(family))).sum(axis=0)
            return np.where(np.isfinite(rest), (shares * self.L(v, w)).sum(axis=1), np.nan)

    def __call__(self, family: Array) -> float:
        return float(self.each(family).mean())

    def gradient(self, family: Array) -> Array:
        v, w, shares = self._states(family)
        return self._pull_back(family, shares, *self.L.gradient(v, w))

    def model(self, family: Array, length: float) -> tuple[Array, Array]:
        """The gradient, and each path's Hessian from differences over a small part of `length`."""
        (m, terms, dim), (v, w, shares) = family.shape, self._states(family)
        step = 1e-5 * length
        pushes = step * np.eye(2 * dim + 1, 2 * dim, -1)[:, None, None]
        slopes = np.concatenate(self.L.gradient(v + pushes[..., :dim], w + pushes[..., dim:]), -1)
        gradient = self._pull_back(family, shares, slopes[0, ..., :dim], slopes[0, ..., dim:])
        second = np.nan_to_num(slopes[1:] - slopes[0]).transpose(1, 0, 3, 2)
        second *= shares[:, None, None] / (m * step)
        second[:, :dim] /= self.clock[:, None, None]
        second[:, :, :dim] /= self.clock[:, None, None]
        second = second.reshape(m, 2, dim, 2, dim, -1).transpose(0, 2, 4, 1, 3, 5)
        hessian = second.reshape(m * dim**2, -1) @ _products(terms - 1, self.clock.shape[1])
        hessian = hessian.reshape(m, dim, dim, terms, terms).transpose(0, 3, 1, 4, 2)
        hessian = hessian.reshape(m, terms * dim, terms * dim)
        return gradient, (hessian + hessian.mT) / 2

    def _states(self, family: Array) -> tuple[Array, Array, Array]:
        """Velocities, positions and the share of time at each node."""
        n_nodes = self.clock.shape[1]
        place, pace = tabulated(family.shape[1] - 1, n_nodes)
        shares = gauss_legendre(n_nodes)[1] * self.clock
        return pace @ family / self.clock[..., None], place @ family, shares

    def _pull_back(self, family: Array, shares: Array, momentum: Array, force: Array) -> Array:
        place, pace = tabulated(family.shape[1] - 1, self.clock.shape[1])
        kinetic = pace.T @ ((shares / self.clock)[..., None] * momentum)
        return (kinetic + place.T @ (shares[..., None] * force)) / len(family)


@lru_cache(maxsize=2)
def _products(order: int, n_nodes: int) -> Array:
    both = np.stack(tabulated(order, n_nodes)[::-1])
    return np.einsum("ark,brl->abrkl", both, both).reshape(4 * n_nodes, -1)


def best_clock(L: BaseLagrangian, v: Array, w: Array) -> Array:
    """A multiple of dt/ds for the least action along given curves: constant speed in the metric.

    Only a Lagrangian quadratic in v has such a rule. Any other keeps the clock s.
    """
    if not L._quadratic:
        return np.ones(v.shape[:-1])
    with np.errstate(all="ignore"):
        rate = np.sqrt(L(v, w))
        rate = rate / rate.max(axis=1, keepdims=True)
    return np.where(np.isfinite(rate), np.maximum(rate, 1e-30), 1.0)


def retimed(L: BaseLagrangian, family: Array, n_nodes: int) -> Action:
    """The action on the best clock for `family`."""
    place, pace = tabulated(family.shape[1] - 1, n_nodes)
    clock = best_clock(L, pace @ family, place @ family)
    return Action(L, clock / (clock @ gauss_legendre(n_nodes)[1])[:, None])


def fit(paths: Geodesic, order: int, *, by_length: bool) -> Array:
    """The family nearest to `paths`, with s as their arc length or as their time."""
    nodes, q = gauss_legendre(nodes_for(order))
    points = paths.path(np.r_[0, 1, nodes], "arclength" if by_length else "time")
    start, chord = points[:, :1], points[:, 1:2] - points[:, :1]
    root = np.sqrt(q)[:, None]
    project = np.linalg.pinv(root * tabulated(order, len(nodes))[0][:, 2:]) * root.T
    detours = points[:, 2:] - start - nodes[:, None] * chord
    return np.concatenate([start, chord, project @ detours], axis=1)


def fit_closely(L: BaseLagrangian, paths: Geodesic) -> tuple[Array, Action]:
    """A family near `paths`, of the lowest order that keeps their action."""
    allowed = FIT * np.abs(paths.cost).sum()
    for order in ORDERS:
        family = fit(paths, order, by_length=L._quadratic)
        action = retimed(L, family, nodes_for(order))
        costs = action.each(family)
        # A narrow gap in the density calls for more nodes, not for a higher order.
        while np.abs(costs - paths.cost).sum() > allowed and action.clock.shape[1] < MOST_NODES:
            finer = retimed(L, family, 2 * action.clock.shape[1])
            if np.abs((refined := finer.each(family)) - costs).sum() <= allowed / 2:
                break
            action, costs = finer, refined
        if np.maximum(costs - paths.cost, 0).sum() <= allowed:
            break
    return family, action
