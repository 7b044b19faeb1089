import subprocess
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import FLAT
from matplotlib.colors import to_hex

import ot_action as ota
from ot_action.plotting import draw_density, draw_pairing, draw_paths, draw_points, use_style

pytestmark = pytest.mark.minimum

BOX = (0, 4, 0, 2)


@pytest.fixture
def ax():
    return plt.subplots()[1]


def bump(offset=0.0):
    return SimpleNamespace(log_density=lambda w: offset - ((w - [3, 0.5]) ** 2).sum(axis=-1))


def brightness(ax, point):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform(point).astype(int)
    return pixels[-row, column, :3].mean()


def test_density_is_darkest_at_its_mode(ax):
    assert draw_density(ax, bump(), BOX) is ax
    mirrored = [brightness(ax, point) for point in [(1, 0.5), (3, 1.5), (1, 1.5)]]
    assert brightness(ax, (3, 0.5)) < min(mirrored)


@pytest.mark.parametrize("offset", [0, -1e4, 1e4])
def test_shade_is_the_fifth_root_whatever_the_normalisation(ax, offset):
    shade = draw_density(ax, bump(offset), BOX).images[0].get_array()
    assert shade[-1, 0] == pytest.approx(np.exp(-(3**2 + 1.5**2) / 5), rel=0.03)


def test_density_may_be_zero_in_places(ax):
    half = SimpleNamespace(log_density=lambda w: np.where(w[..., 0] < 2, -np.inf, 0))
    shade = draw_density(ax, half, BOX).images[0].get_array()
    assert (shade[0, 0], shade[0, -1]) == (0, 1)


def test_layers_keep_the_limits_of_the_density(ax):
    draw_paths(draw_points(draw_density(ax, bump(), BOX), [9, 9]), [[0, 0], [-9, 9]])
    assert ax.axis() == BOX


def test_clouds_take_successive_colours_of_the_style():
    use_style()
    ax = plt.subplots()[1]
    draw_points(draw_points(ax, [[0, 1], [2, 3]]), [4, 5], lw=1)
    assert [to_hex(cloud.get_facecolor()[0]) for cloud in ax.collections] == ["#0072b2", "#d55e00"]
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), [[0, 1], [2, 3]])


def test_many_paths_are_in_view_and_share_one_legend_entry(ax):
    paths = np.random.default_rng(0).normal(10, 1, size=(7, 5, 2))
    assert draw_paths(ax, paths, label="paths", lw=3) is ax
    np.testing.assert_array_equal(ax.collections[0].get_segments(), paths)
    assert ax.get_legend_handles_labels()[1] == ["paths"]
    assert ax.get_xlim()[1] >= paths[..., 0].max()


def test_a_solved_path_is_sampled_by_arc_length(ax):
    def path(t, by="time"):
        return np.outer(t if by == "arclength" else t**9, [1, 2])

    (line,) = draw_paths(ax, SimpleNamespace(path=path)).collections[0].get_segments()
    np.testing.assert_allclose(line, np.linspace([0, 0], [1, 2], len(line)))


def test_a_transport_is_drawn_as_its_paths(ax):
    result = ota.transport(FLAT, [[0, 0], [5, 0]], [[5, 1], [0, 1]])
    lines = np.array(draw_paths(ax, result).collections[0].get_segments())
    np.testing.assert_allclose(lines[:, [0, -1]], [[[0, 0], [0, 1]], [[5, 0], [5, 1]]], atol=1e-9)
    with pytest.raises(TypeError, match="paths must be an array of coordinates, not TimeCourse"):
        draw_paths(ax, ota.time_course([[0, 0], [1, 1]], [0, 1], FLAT))


def test_pairing_joins_equal_rows(ax):
    draw_pairing(ax, [[0, 0], [1, 0]], [[5, 5], [6, 6]])
    expected = [[[0, 0], [5, 5]], [[1, 0], [6, 6]]]
    np.testing.assert_array_equal(ax.collections[0].get_segments(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: draw_density(ax, bump(), (1, 0, 0, 1)), "extent must be"),
        (lambda ax: draw_density(ax, bump(), BOX, power=0), "power must be"),
        (lambda ax: draw_density(ax, bump(-np.inf), BOX), "zero or undefined"),
        (lambda ax: draw_points(ax, np.zeros((4, 3))), "pick two coordinates"),
        (lambda ax: draw_paths(ax, [0, 1]), "paths must have shape"),
        (lambda ax: draw_pairing(ax, np.zeros((2, 2)), np.zeros((3, 2))), "one target for each"),
    ],
)
def test_bad_input_is_named(ax, call, message):
    with pytest.raises(ValueError, match=message):
        call(ax)


def test_the_solver_does_not_import_plotting():
    code = "import sys, ot_action; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"ot_action.plotting", "matplotlib", "ipywidgets"} & set(modules)
