"""Pictures of results, and the layers that they are made of. Needs the ``plot`` extra."""

try:
    from ot_action.plotting._draw import (
        draw_density,
        draw_pairing,
        draw_paths,
        draw_points,
        use_style,
    )
    from ot_action.plotting._plot import plot, plot_transitions
    from ot_action.plotting._slider import slider
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "matplotlib":
        raise
    raise ModuleNotFoundError(
        "ot_action.plotting needs matplotlib; install ot_action with its 'plot' extra",
        name=error.name,
    ) from error

__all__ = [
    "draw_density",
    "draw_pairing",
    "draw_paths",
    "draw_points",
    "plot",
    "plot_transitions",
    "slider",
    "use_style",
]
