"""A report's charts, as SVG, and its pictures of the scene, as PNG. They read nothing."""

import base64
import io
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs import plot
from dbs.errors import warn
from dbs.pages.spectral_axis import SpectralAxis
from dbs.plot.canvas import CHOSEN, INK, LEFT_OUT, SPARE, legend_above
from dbs.report.pictures import aspect_of, colours_of, false_colour, name_of, with_values
from dbs.scene.bands import format_bands
from dbs.selection.selection import Selection, score_curve
from dbs.statistics.faults import DEAD_LINES
from dbs.statistics.overview import (
    COUNTED,
    IMPUTED,
    MASKED_OR_BLENDED,
    PIXEL_STATUS,
    UNREAD,
    Overview,
)
from dbs.statistics.screening import rules

# matplotlib's parser of tick labels is shared between threads.
_drawing = threading.Lock()


MOST_THUMBNAILS, MOST_THUMBNAIL_BYTES = 15, 500_000

# From Okabe and Ito's palette, which suits colour-blind readers.
_COLOURS = {
    UNREAD: "#FFFFFF",
    COUNTED: "#D4D4D4",
    IMPUTED: "#009E73",
    rules.MASKED: "#777777",
    rules.NODATA: "#222222",
    rules.INCOMPLETE: "#E69F00",
    rules.FILL: "#0072B2",
    rules.BLENDED: "#56B4E9",
    rules.SATURATED: "#D55E00",
    rules.OUTLYING: "#CC79A7",
    MASKED_OR_BLENDED: "#777777",
}
_WORDS = {
    UNREAD: "not read",
    IMPUTED: "counted, with holes estimated",
    rules.INCOMPLETE: "lacks bands",
    rules.FILL: "undeclared fill",
    rules.BLENDED: "blended at an edge",
    rules.OUTLYING: "far out",
}
# Fewer than 256 shades look the same, and pack far smaller.
_SHADES = 64
# At this size, text is legible on a phone. A wide page puts two side by side.
_CHART_INCHES = 4.6, 3.4


def draw_charts(selection: Selection) -> dict[str, str]:
    """In base64, by name; none without matplotlib."""
    if not _can_draw():
        return {}
    plots: list[Callable[..., Any]] = [plot.spectrum, plot.noise, plot.rebuilt]
    if selection.guide:
        plots.append(plot.relevance)
    if score_curve(selection) is not None:
        plots.append(plot.scores)
    if selection.solver is not None:
        plots.append(plot.convergence)
    named = {draw.__name__: draw for draw in plots} | _prediction_plots(selection.guide or {})
    with _drawing:
        return {name: _to_svg(draw, selection) for name, draw in named.items()}


def _prediction_plots(guide: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    held_out = guide.get("predictions") or {}
    if "confusion" in held_out:
        return {"predictions": plot.predictions}
    values = guide["names"][: len(held_out["measured"])] if held_out else []
    return {f"predictions {name}": partial(plot.predictions, value=name) for name in values}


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
    names = "band", "wavelength_nm", "snr", "good"
    numbers, nm, snr, good = (np.array([entry[n] for entry in bands], float) for n in names)
    x, x_label = SpectralAxis.of(numbers, nm)
    is_known = snr > 0
    ax.plot(x[good > 0], snr[good > 0], ".", color=INK, markersize=3, label="good")
    if (is_bad := is_known & (good == 0)).any():
        ax.plot(x[is_bad], snr[is_bad], "x", color=CHOSEN, markersize=4, label="bad")
    is_redundant = np.array([bool(entry.get("redundant")) for entry in bands])
    unmeasured = (
        (~is_known & ~is_redundant, LEFT_OUT, "no ratio"),
        (is_redundant, SPARE, "redundant"),
    )
    for at, colour, label in unmeasured:
        if at.any():
            style = {"color": colour, "linewidth": 3, "zorder": 0, "label": label}
            ax.vlines(x[at], 0, 1, transform=ax.get_xaxis_transform(), **style)
    ax.set(xlabel=x_label, ylabel="signal-to-noise ratio")
    ax.set_yscale("log" if is_known.any() else "linear")
    ax.spines[["top", "right"]].set_visible(False)
    legend_above(ax)


def _to_svg(draw: Callable[..., Any], subject: Any) -> str:
    # Not through pyplot, which would open windows and keep every figure alive.
    from matplotlib.figure import Figure

    figure, drawing = Figure(_CHART_INCHES, layout="constrained"), io.BytesIO()
    draw(subject, ax=figure.subplots())
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    return base64.b64encode(drawing.getvalue()).decode()


class Picture(NamedTuple):
    png: str  #: in base64
    caption: str


def draw_pictures(
    overview: Overview,
    wavelengths: Mapping[int, float | None],
    sound: Sequence[int],
    faults: Mapping[int, str],
) -> dict[str, Any]:
    """The false-colour view is from the `sound` bands. All go by band number."""

    # Not every method seeks faults, but the scan always finds these.
    faults = dict.fromkeys(overview.dead_bands.tolist(), DEAD_LINES) | dict(faults)
    rows, columns = overview.shape
    view = None
    if candidates := with_values(overview, sound):
        three, caption = false_colour(candidates, wavelengths)
        if any(np.isnan(overview.image(band)).any() for band in three):
            caption += ". Hatching shows where there is no value"
        view = Picture(_png_of(overview, three), caption)
    visible = with_values(overview, sorted(faults))
    thumbnails, spent = {}, 0
    for band in _varied_first({band: faults[band] for band in visible})[:MOST_THUMBNAILS]:
        png = _png_of(overview, [band] * 3)
        if (spent := spent + len(png)) > MOST_THUMBNAIL_BYTES:
            break
        thumbnails[band] = Picture(png, f"{name_of(band, wavelengths)}: {faults[band]}")
    palette = np.array([list(bytes.fromhex(_COLOURS[kind][1:])) for kind in PIXEL_STATUS], np.uint8)
    shown = [PIXEL_STATUS[at] for at in np.unique(overview.status)]
    aspect = aspect_of(overview)
    return {
        "size": f"{rows:,} rows and {columns:,} columns",
        "scenes": overview.scenes,
        "aspect": round(aspect, 3),
        "is_squeezed": aspect != columns / rows,
        "view": view,
        "map": None if shown == [COUNTED] else _encode(palette[overview.status]),
        "legend": [(_COLOURS[kind], _WORDS.get(kind, kind)) for kind in shown],
        "thumbnails": [thumbnails[band] for band in sorted(thumbnails)],
        "not_shown": format_bands([band for band in visible if band not in thumbnails]),
    }


def _varied_first(faults: Mapping[int, str]) -> list[int]:
    """Each kind of fault takes its turn, so that many noisy bands hide no dead line."""
    kinds = {band: reason.rstrip("0123456789") for band, reason in faults.items()}
    turns = {b: sum(kinds[other] == kinds[b] for other in kinds if other < b) for b in kinds}
    return sorted(faults, key=turns.__getitem__)


def _png_of(overview: Overview, three: list[int]) -> str:
    return _encode(colours_of(overview, three, _SHADES))


def _encode(colours: NDArray) -> str:
    from matplotlib.image import imsave

    imsave(file := io.BytesIO(), colours, format="png", origin="upper")
    return base64.b64encode(file.getvalue()).decode()
