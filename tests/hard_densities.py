"""Seeded densities built to mislead a geodesic solver, and fast marching to judge it by."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import ot_action as ota


def maze(rng, size=5):
    """Corridors along a random spanning tree of a grid, with a few loops."""
    seen, stack, links = {(0, 0)}, [(0, 0)], []
    while stack:
        here = stack[-1]
        around = [(here[0] + a, here[1] + b) for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1))]
        inside = [cell for cell in around if min(cell) >= 0 and max(cell) < size]
        if fresh := [cell for cell in inside if cell not in seen]:
            there = fresh[rng.integers(len(fresh))]
            seen.add(there)
            stack.append(there)
            links.append((here, there))
        elif stack.pop() and rng.random() < 0.2:
            links.append((here, inside[rng.integers(len(inside))]))
    corridors = [np.linspace(*link, 10) for link in links]
    return ota.GaussianMixture(np.vstack(corridors), 0.1**2)


def necklace(rng, beads=4):
    """Loops in a row, each with two sides that nearly tie."""
    angle = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    loop = np.column_stack([np.cos(angle), np.sin(angle)]) / 2
    means = np.vstack([loop + np.array([k, 0]) for k in range(beads)])
    weights = np.concatenate([1 + rng.normal(0, 0.004) * np.sin(angle) for _ in range(beads)])
    return ota.GaussianMixture(means, 0.08**2, weights)


def bridge(rng):
    """Two wide modes, and a thin, faint arch between them."""
    angle = np.linspace(0, np.pi, 90)
    arch = np.column_stack([1.5 * np.cos(angle), rng.uniform(0.8, 1.5) * np.sin(angle)])
    means = np.vstack([[[-1.5, 0], [1.5, 0]], arch])
    return ota.GaussianMixture(means, [0.3**2] * 2 + [0.04**2] * 90, [1, 1] + [3e-4] * 90)


def needles(rng, k=10):
    """Long, thin components at all angles."""
    turns = np.linalg.qr(rng.normal(size=(k, 2, 2)))[0]
    spreads = np.column_stack([rng.uniform(0.3, 0.7, k), rng.uniform(0.06, 0.12, k)])
    covariances = (turns * spreads[:, None] ** 2) @ turns.swapaxes(1, 2)
    return ota.GaussianMixture(rng.uniform(-1.5, 1.5, (k, 2)), covariances, rng.uniform(1, 3, k))


def speckle(rng):
    """An undersmoothed kernel estimate, with a local minimum round every bump."""
    return ota.KernelDensity(rng.uniform(-1.5, 1.5, (150, 2)), 0.09)


FAMILIES = [maze, necklace, bridge, needles, speckle]


def beyond_support(rho, points, rng, deviations=6):
    """Walk each point outwards until its density has fallen as at so many deviations."""
    step = rng.normal(size=points.shape)
    step *= 0.01 / np.linalg.norm(step, axis=1, keepdims=True)
    level, points = np.median(rho.log_density(points)) - deviations**2 / 2, points.copy()
    while (inside := rho.log_density(points) > level).any():
        points[inside] += step[inside]
    return points


def fast_marching(L, x, targets, cells=500):
    """Costs from `x` by fast marching, and the routes down its arrival times."""
    import skfmm  # `make test-minimum-quick` does without it

    corners = np.vstack([L.density.means, x, targets])
    low, high = corners.min(axis=0) - 1, corners.max(axis=0) + 1
    h = (high - low).max() / cells
    axes = [np.arange(a, b, h) for a, b in zip(low, high, strict=True)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    log_speed = L.alpha / 2 * L.density.log_density(grid)
    front = np.linalg.norm(grid - x, axis=-1) - 1.5 * h
    speed = np.exp(np.maximum(log_speed - log_speed.max(), -25))
    times = np.asarray(skfmm.travel_time(front, speed, dx=[h, h])) * np.sign(front)
    slope = RegularGridInterpolator(axes, np.stack(np.gradient(times), axis=-1))
    lengths = RegularGridInterpolator(axes, times)(targets) * np.exp(-log_speed.max())
    lengths += 1.5 * h * np.exp(-L.alpha / 2 * L.density.log_density(x))
    trail = [targets]
    while (away := np.linalg.norm(trail[-1] - x, axis=1) > 3 * h).any() and len(trail) < 8 * cells:
        uphill = slope(trail[-1])
        step = h * uphill / np.linalg.norm(uphill, axis=1, keepdims=True)
        trail.append(trail[-1] - away[:, None] * step)
    return lengths**2 / 2, np.stack(trail[::-1], axis=1)[:, ::6]
