"""What the plots share: new axes, colours, and text that stays text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.errors import require

# From Okabe and Ito's palette, which suits colour-blind readers.
INK, CHOSEN, FAULTY, SECOND, LEFT_OUT = "#222222", "#D55E00", "#CC79A7", "#0072B2", "#DDDDDD"
#: Behind redundant bands.
SPARE = "#CDEBE0"
#: The percentiles between which a band's image runs from dark to bright.
STRETCH = (2, 98)
_COLOUR_INFRARED_NM = (850, 660, 560)
_INCHES_PER_LEGEND_ENTRY = 1.5


def axes_for(ax: Any, size: tuple[float, float] = (8, 3.6), columns: int = 1) -> Any:
    """`ax`, or if it is None, the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot", "A plot")
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def width_of(ax: Any) -> float:
    """In inches, with its share of the figure's margins."""
    place = ax.get_subplotspec()
    share = len(place.colspan) / place.get_gridspec().ncols if place else ax.get_position().width
    return share * ax.figure.bbox.width / ax.figure.dpi


def legend_above(ax: Any) -> None:
    """Where it can hide no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, int(width_of(ax) / _INCHES_PER_LEGEND_ENTRY)),
        columnspacing=1,
        handletextpad=0.4,
        frameon=False,
        borderaxespad=0.1,
        fontsize="small",
    )
    ax.spines[["top", "right"]].set_visible(False)


def as_red_green_blue(wavelengths: Sequence[float | None] | NDArray) -> NDArray:
    """The positions of those nearest to colour infrared, or else of three far apart."""
    distances = np.abs(np.subtract.outer(_COLOUR_INFRARED_NM, np.array(wavelengths, float)))
    nearest = np.nan_to_num(distances, nan=np.inf).argmin(axis=1)
    return nearest if len(set(nearest)) == 3 else np.array([5, 3, 1]) * len(wavelengths) // 6


def literal(text: object) -> str:
    """Between dollar signs, matplotlib would read a formula."""
    return str(text).replace("$", r"\$")


def shortened(text: str, most: int) -> str:
    """To one line of at most so many letters."""
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"
