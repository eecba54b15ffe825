"""What the plots share: new axes, colours, and text that stays text."""

from typing import Any

from dbs.errors import require

# From Okabe and Ito's palette, which suits colour-blind readers.
INK, CHOSEN, FAULTY, SECOND, LEFT_OUT = "#222222", "#D55E00", "#CC79A7", "#0072B2", "#DDDDDD"
#: Behind redundant bands.
SPARE = "#CDEBE0"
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


def literal(text: object) -> str:
    """Between dollar signs, matplotlib would read a formula."""
    return str(text).replace("$", r"\$")


def shortened(text: str, most: int) -> str:
    """To one line of at most so many letters."""
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"
