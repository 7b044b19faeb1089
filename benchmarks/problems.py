"""The inputs that several benchmarks share."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import ot_action as ota

Geometry = Callable[[], ota.DensityLagrangian | ota.Lagrangian]
Problem = tuple[Geometry, np.ndarray, np.ndarray]
Course = tuple[np.ndarray, np.ndarray]  # points and times

BEND_ALPHA = {5: 0.7, 40: 0.23, 50: 0.21}  # by dimension
SIGMA, APART = 0.1, 2.4
ANGLES = np.linspace(0, 2 * np.pi, 128, endpoint=False)
CENTRES = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def ring() -> ota.DensityLagrangian:
    return ota.DensityLagrangian(ota.Ring(SIGMA))


def ring_mixture() -> ota.DensityLagrangian:
    return ota.DensityLagrangian(ota.GaussianMixture(CENTRES, SIGMA**2))


def ring_clouds(n: int, dim: int = 2) -> tuple[np.ndarray, np.ndarray]:
    X, Y = SIGMA * np.random.default_rng(0).normal(size=(2, n, dim))
    X[:, 0] += 1
    Y[:, :2] += [np.cos(APART), np.sin(APART)]
    return X, Y


def kernel(points: np.ndarray, alpha: float, bandwidth: float | None = None) -> Geometry:
    return lambda: ota.DensityLagrangian(ota.KernelDensity(points, bandwidth), alpha)


def horseshoe(n: int, dim: int, low: float, high: float, rng: np.random.Generator) -> np.ndarray:
    """Points between two angles. Every column has noise; two have the bend."""
    angle, points = rng.uniform(low, high, n), rng.normal(0, 0.8, (n, dim))
    points[:, :2] += 10 * np.column_stack([np.cos(angle), np.sin(angle)])
    return points


def bend(n: int, size: int, dim: int) -> Problem:
    """From one end of a horseshoe to the other."""
    rng = np.random.default_rng(0)
    parts = (size, 0, 4.5), (n, 0, 0.9), (n, 3.6, 4.5)
    samples, X, Y = (horseshoe(count, dim, low, high, rng) for count, low, high in parts)
    return kernel(samples, BEND_ALPHA[dim]), X, Y


def bend_course(n: int, dim: int, noise: float, overlap: float) -> Course:
    """Five days along the horseshoe's arc, each spread over `overlap` of a day on either side."""
    rng, days = np.random.default_rng(0), np.arange(5).repeat(n)
    turns = np.exp(0.9j * (days + rng.uniform(-overlap, overlap, 5 * n)))
    points = rng.normal(0, noise, (5 * n, dim))
    points[:, :2] += 10 * np.column_stack([turns.real, turns.imag])
    return points, days


def vortex(n: int) -> Course:
    """Nine clouds on their way round a circle, at an uneven pace that is quicker on the inside."""
    rng, angles = np.random.default_rng(0), [0, 0.5, 1.2, 2.2, 3.2, 3.9, 4.6, 5.2, 5.8]
    radii, slips = rng.normal([[1], [0]], 0.04, (2, 9 * n))
    places = radii * np.exp(1j * (np.repeat(angles, n) / radii**1.2 + slips))
    return np.column_stack([places.real, places.imag]), np.arange(9).repeat(n)


def box(n: int) -> Problem:
    """Two strips, and between them a unit square that charges a toll."""

    def function(v: np.ndarray, w: np.ndarray) -> np.ndarray:
        inside = expit(20 * (0.5 - w)) * expit(20 * (0.5 + w))
        return (v**2).sum(axis=-1) / 2 + 10 * inside[..., 0] * inside[..., 1]

    X, Y = np.random.default_rng(0).uniform([1, -1], [1.25, 1], (2, n, 2))
    return lambda: ota.Lagrangian(function, 2), -X, Y


def blood(data: Path) -> list[np.ndarray]:
    """The cells of each time."""
    return _by_time(data / "hematopoiesis.csv", ["x1", "x2"])


def embryoid(data: Path) -> list[np.ndarray]:
    """The cells of each time."""
    return _by_time(data / "eb_full.csv", [f"x{k}" for k in range(1, 6)])


def cite(data: Path) -> list[np.ndarray]:
    """The cells of each day."""
    with np.load(data / "cite.npz") as file:
        days, cells = file["day"], file["pcs"].astype(float)
    return [cells[days == day] for day in np.unique(days)]


def _by_time(file: Path, columns: list[str]) -> list[np.ndarray]:
    return [cells[columns].to_numpy() for _, cells in pd.read_csv(file).groupby("t")]
