"""Other ways to get costs on the ring, each with exact derivatives and a start on the ring."""

from collections.abc import Callable

import numpy as np
import skfmm
from scipy import integrate, interpolate, optimize, special

from benchmarks.problems import CENTRES, SIGMA
from ot_action.basis import gauss_legendre
from ot_action.paper.descent import quadrature

Jet = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
PRECISION, LEVEL = SIGMA**-2, -np.log(2 * np.pi * SIGMA**2)


def ring_jet(w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log density, gradient and Hessian, in NumPy."""
    r = np.hypot(w[:, 0], w[:, 1])
    bessel = special.i0e(PRECISION * r)
    ratio, unit = special.i1e(PRECISION * r) / bessel, w / r[:, None]
    across = PRECISION * (ratio / r - 1)
    radial = PRECISION**2 * (1 - ratio**2) - PRECISION * (ratio / r + 1)
    outer = unit[:, :, None] * unit[:, None]
    hessian = across[:, None, None] * np.eye(2) + (radial - across)[:, None, None] * outer
    return LEVEL + np.log(bessel) - PRECISION * (r - 1) ** 2 / 2, across[:, None] * w, hessian


def mixture_jet(w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    exponent = PRECISION * w @ CENTRES.T
    top = exponent.max(axis=1)
    weight = np.exp(exponent - top[:, None])
    total = weight.sum(axis=1)
    mean = weight @ CENTRES / total[:, None]
    second = weight @ (CENTRES[:, :, None] * CENTRES[:, None]).reshape(-1, 4) / total[:, None]
    spread = second.reshape(-1, 2, 2) - mean[:, :, None] * mean[:, None]
    value = LEVEL + top + np.log(total / len(CENTRES)) - PRECISION * (1 + (w**2).sum(axis=1)) / 2
    return value, PRECISION * (mean - w), PRECISION**2 * spread - PRECISION * np.eye(2)


def along_ring(x: np.ndarray, y: np.ndarray, t: np.ndarray) -> np.ndarray:
    """An arc on the ring's crest, joined to the ends by layers of the right thickness."""
    (r0, r1), (z0, z1) = np.hypot(*np.array([x, y]).T), np.arctan2([x[1], y[1]], [x[0], y[0]])
    rate, crest = abs(z1 - z0) / (np.sqrt(2) * SIGMA), 1 - 2.5 * SIGMA**2
    r = crest + (r0 - crest) * np.exp(-rate * t) + (r1 - crest) * np.exp(-rate * (1 - t))
    return r[:, None] * np.column_stack([np.cos(z0 + t * (z1 - z0)), np.sin(z0 + t * (z1 - z0))])


def collocation(jet: Jet, x: np.ndarray, y: np.ndarray) -> float:
    """SciPy's solve_bvp on the Euler-Lagrange equation."""

    def slope(_: np.ndarray, state: np.ndarray) -> np.ndarray:
        v, g = state[2:], jet(state[:2].T)[1].T
        return np.vstack([v, (g * v).sum(axis=0) * v - (v * v).sum(axis=0) * g / 2])

    def jacobian(_: np.ndarray, state: np.ndarray) -> np.ndarray:
        v, (_, g, hessian) = state[2:].T, jet(state[:2].T)
        matrix, vg = np.zeros((len(v), 4, 4)), v[:, :, None] * g[:, None]
        matrix[:, :2, 2:] = np.eye(2)
        squared, along = (v * v).sum(axis=1)[:, None, None], (g * v).sum(axis=1)[:, None, None]
        matrix[:, 2:, :2] = v[:, :, None] * (v[:, None] @ hessian) - squared * hessian / 2
        matrix[:, 2:, 2:] = vg - vg.swapaxes(1, 2) + along * np.eye(2)
        return matrix.transpose(1, 2, 0)

    t = np.linspace(0, 1, 41)
    start = along_ring(x, y, t)
    solution = integrate.solve_bvp(
        slope,
        lambda first, last: np.append(first[:2] - x, last[:2] - y),
        t,
        np.vstack([start.T, np.gradient(start, t, axis=0).T]),
        fun_jac=jacobian,
        bc_jac=lambda *_: (np.diag([1.0, 1, 0, 0]), np.eye(4, k=-2)),
        tol=1e-4,  # at 1e-3, some costs miss 1e-6
    )
    t, q = gauss_legendre(128)
    w, v = solution.sol(t)[:2].T, solution.sol(t, 1)[:2].T
    return float(q @ (np.linalg.norm(v, axis=1) * np.exp(-jet(w)[0] / 2))) ** 2 / 2


def quasi_newton(jet: Jet, x: np.ndarray, y: np.ndarray) -> float:
    """L-BFGS on Chebyshev coefficients of order 32, scaled so that the kinetic part is whitened."""
    (t, q), rule = gauss_legendre(80), quadrature(32, 80)
    phi, dphi = rule.place[:, 2:], rule.pace[:, 2:]
    whiten = np.linalg.inv(np.linalg.cholesky(dphi.T @ (q[:, None] * dphi))).T
    phi, dphi, line = phi @ whiten, dphi @ whiten, x + t[:, None] * (y - x)

    def action(a: np.ndarray) -> tuple[float, np.ndarray]:
        v, (value, g, _) = y - x + dphi @ a.reshape(-1, 2), jet(line + phi @ a.reshape(-1, 2))
        weight = q * np.exp(-np.maximum(value, -300))
        energy = weight * (v * v).sum(axis=1) / 2
        return energy.sum(), (
            dphi.T @ (weight[:, None] * v) - phi.T @ (energy[:, None] * g)
        ).ravel()

    start = np.linalg.lstsq(phi, along_ring(x, y, t) - line, rcond=None)[0].ravel()
    return optimize.minimize(action, start, jac=True, method="L-BFGS-B", tol=1e-9).fun


def splines(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Stochman's energy descent on cubic splines, on one batch of pairs."""
    import torch
    from stochman.curves import CubicSpline
    from stochman.geodesic import geodesic_minimizing_energy
    from stochman.manifold import Manifold

    class Ring(Manifold):
        def metric(self, w: torch.Tensor) -> torch.Tensor:
            r = w.norm(dim=-1, keepdim=True)
            log = LEVEL + torch.special.i0e(PRECISION * r).log() - PRECISION * (r - 1) ** 2 / 2
            return torch.exp(-log).expand(w.shape)

    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    curve, t = CubicSpline(torch.tensor(X), torch.tensor(Y), num_nodes=8), np.linspace(0, 1, 64)
    arcs = np.array([along_ring(x, y, t) for x, y in zip(X, Y, strict=True)])
    count = curve.params.shape[1]  # a spline is linear in its parameters: fit the start exactly
    probe = CubicSpline(*torch.zeros(2, count, 1), num_nodes=8, params=torch.eye(count)[..., None])
    basis = probe(torch.tensor(t)).detach().numpy()[..., 0].T
    bends = arcs - X[:, None] - t[:, None] * (Y - X)[:, None]
    curve.params.data = torch.tensor(np.linalg.pinv(basis) @ bends)
    geodesic_minimizing_energy(curve, Ring(), lambda p, lr: torch.optim.Adam(p, lr / 100), 150, 64)
    w = curve(torch.linspace(0, 1, 2001)).detach().numpy()
    index = np.exp(-ring_jet((w[:, 1:] + w[:, :-1]).reshape(-1, 2) / 2)[0] / 2).reshape(len(w), -1)
    return (np.linalg.norm(np.diff(w, axis=1), axis=2) * index).sum(axis=1) ** 2 / 2


def fast_marching(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """One second-order march on an 801 by 801 grid for each source."""
    axis = np.linspace(-1.6, 1.6, 801)
    h, grid = axis[1] - axis[0], np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    speed = np.exp(ring_jet(grid.reshape(-1, 2) + 1e-12)[0] / 2).reshape(801, 801)
    rows = []
    for x in X:
        times = skfmm.travel_time(np.linalg.norm(grid - x, axis=-1) - 2 * h, speed, dx=[h, h])
        inside = 2 * h * np.exp(-ring_jet(x[None])[0] / 2)
        rows.append(interpolate.interpn((axis, axis), np.asarray(times), Y) + inside)
    return np.array(rows) ** 2 / 2
