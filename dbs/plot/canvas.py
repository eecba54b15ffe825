"""What the plots share: new axes, colours, and text that stays text."""

from typing import Any

from dbs.errors import require

# From Okabe and Ito's palette, which suits colour-blind readers.
INK, CHOSEN, FAULTY, SECOND, LEFT_OUT = "#222222", "#D55E00", "#CC79A7", "#0072B2", "#DDDDDD"


def axes_for(ax: Any, size: tuple[float, float] = (8, 3.6), columns: int = 1) -> Any:
    """`ax`, or if it is None, the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot", "A plot")
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def legend_above(ax: Any) -> None:
    """Where it can hide no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        borderaxespad=0.1,
        fontsize="small",
    )
    ax.spines[["top", "right"]].set_visible(False)


def literal(text: object) -> str:
    """Between dollar signs, matplotlib would read a formula."""
    return str(text).replace("$", r"\$")
