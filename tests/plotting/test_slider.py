import matplotlib.pyplot as plt
import pytest
from bs4 import BeautifulSoup

from ot_action.plotting import slider

pytestmark = pytest.mark.minimum


@pytest.fixture
def show(monkeypatch):
    """Run a slider with one face; return what it displayed and the values that it drew."""

    def run(face, values=(0.5, 1.0, 2.0), **options):
        displayed, drawn = [], []

        def draw(value):
            drawn.append(value)
            if value < 0:
                raise ValueError("alpha < 0")
            _, ax = plt.subplots(figsize=(1, 1))
            ax.set_title(value)
            return ax

        monkeypatch.setenv("OT_ACTION_SLIDER", face)
        monkeypatch.setattr("IPython.display.display", lambda item, **_: displayed.append(item))
        slider(draw, values, label="α", alt='A "path" <bends>', **options)
        return *displayed, drawn

    return run


def test_static_face_holds_every_frame_and_shows_the_start(show):
    bundle, _ = show("frames", start=1.0)
    page = BeautifulSoup(bundle["text/html"], "html.parser")
    frames = page.find_all("img")
    assert len({frame["src"] for frame in frames}) == 3
    assert [frame.has_attr("hidden") for frame in frames] == [True, False, True]
    assert frames[2]["alt"] == 'A "path" <bends> (α = 2)'
    assert (page.input["value"], page.input["aria-label"]) == ("1", "α")


def test_live_face_draws_again_at_each_move(show):
    widget, drawn = show("live")
    view, control = widget.children
    control.index = 2
    assert drawn == [0.5, 2.0]
    assert "(α = 2)" in view.value


def test_live_face_replaces_the_picture_by_an_error(show):
    widget, _ = show("live", values=[1, -1])
    view, control = widget.children
    with pytest.raises(ValueError, match="alpha"):
        control.index = 1
    assert view.value == "<pre>ValueError: alpha &lt; 0</pre>"


def test_text_face_draws_once(show):
    assert show("text", start=2.0) == ({"text/plain": "<slider: α from 0.5 to 2>"}, [2.0])


def test_only_the_sliders_own_figures_are_closed(show):
    other = plt.figure()
    show("frames")
    assert plt.get_fignums() == [other.number]


@pytest.mark.parametrize(
    ("face", "options", "message"),
    [
        ("live", {"values": []}, "values is empty"),
        ("live", {"start": 7}, "start must be one of values"),
        ("movie", {}, "OT_ACTION_SLIDER must be"),
    ],
)
def test_bad_input_is_named(show, face, options, message):
    with pytest.raises(ValueError, match=message):
        show(face, **options)


def test_draw_must_return_its_figure():
    with pytest.raises(TypeError, match="must return its figure"):
        slider(lambda value: None, [1], label="n", alt="nothing")
