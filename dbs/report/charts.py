"""A report's charts, as SVG to embed."""

import base64
import io
import threading
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from dbs import plot
from dbs.errors import warn
from dbs.plot.canvas import CHOSEN, INK, LEFT_OUT, legend_above
from dbs.selection.selection import Selection

# matplotlib's parser of tick labels is shared between threads.
_drawing = threading.Lock()


def draw_charts(selection: Selection) -> dict[str, str]:
    """In base64, by name; none without matplotlib."""
    if not _can_draw():
        return {}
    plots: list[Callable[..., Any]] = [plot.spectrum, plot.noise, plot.rebuilt]
    if selection.guide:
        plots += [plot.relevance, plot.scores]
    if selection.solver is not None:
        plots.append(plot.convergence)
    with _drawing:
        return {draw.__name__: _to_svg(draw, selection) for draw in plots}


def draw_check_charts(bands: list[dict[str, Any]]) -> dict[str, str]:
    """Likewise, for the bands of a `BandCheck`."""
    if not _can_draw():
        return {}
    with _drawing:
        return {"snr": _to_svg(_plot_snr, bands)}


def _can_draw() -> bool:
    if is_missing := find_spec("matplotlib") is None:
        warn("The report has no charts, which need matplotlib; install dbs with its 'plot' extra.")
    return not is_missing


def _plot_snr(bands: list[dict[str, Any]], ax: Any) -> None:
    has_wavelengths = all(entry["wavelength_nm"] is not None for entry in bands)
    along = "wavelength_nm" if has_wavelengths else "band"
    x, snr, good = (np.array([entry[n] for entry in bands], float) for n in (along, "snr", "good"))
    is_known = snr > 0
    ax.plot(x[good > 0], snr[good > 0], ".", color=INK, label="good")
    if (is_bad := is_known & (good == 0)).any():
        ax.plot(x[is_bad], snr[is_bad], "x", color=CHOSEN, label="bad")
    if not is_known.all():
        style = {"color": LEFT_OUT, "linewidth": 3, "zorder": 0, "label": "no ratio"}
        ax.vlines(x[~is_known], 0, 1, transform=ax.get_xaxis_transform(), **style)
    ax.set(xlabel="wavelength (nm)" if has_wavelengths else "band", ylabel="signal-to-noise ratio")
    ax.set_yscale("log" if is_known.any() else "linear")
    ax.spines[["top", "right"]].set_visible(False)
    legend_above(ax)


def _to_svg(draw: Callable[..., Any], subject: Any) -> str:
    # Not through pyplot, which would open windows and keep every figure alive.
    from matplotlib.figure import Figure

    figure, drawing = Figure((9, 3.4), layout="constrained"), io.BytesIO()
    draw(subject, ax=figure.subplots())
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    return base64.b64encode(drawing.getvalue()).decode()
