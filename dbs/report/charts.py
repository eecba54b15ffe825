"""A report's charts, as SVG to embed."""

import base64
import io
import threading
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from dbs import plot
from dbs.errors import warn
from dbs.selection.selection import Selection

# matplotlib's parser of tick labels is shared between threads.
_drawing = threading.Lock()


def draw_charts(selection: Selection) -> dict[str, str]:
    """In base64, by name; none without matplotlib."""
    if find_spec("matplotlib") is None:
        warn("The report has no charts, which need matplotlib; install dbs with its 'plot' extra.")
        return {}
    plots: list[Callable[..., Any]] = [plot.spectrum, plot.noise, plot.rebuilt]
    if selection.guide:
        plots += [plot.relevance, plot.scores]
    if selection.solver is not None:
        plots.append(plot.convergence)
    with _drawing:
        return {draw.__name__: _to_svg(draw, selection) for draw in plots}


def _to_svg(draw: Callable[..., Any], selection: Selection) -> str:
    # Not through pyplot, which would open windows and keep every figure alive.
    from matplotlib.figure import Figure

    figure, drawing = Figure((9, 3.4), layout="constrained"), io.BytesIO()
    draw(selection, ax=figure.subplots())
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    return base64.b64encode(drawing.getvalue()).decode()
