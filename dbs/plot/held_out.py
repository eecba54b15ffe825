"""What a guided selection's bands predicted in the held-out folds, against the truth."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dbs.errors import InputError, check_choice, check_type
from dbs.plot.canvas import INK, SECOND, axes_for, literal, shortened
from dbs.selection.selection import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more classes, the cells have no room for text.
_MOST_NAMED = 20
_LONGEST_CLASS, _LONGEST_VALUE = 12, 28


def predictions(selection: Selection, value: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """From the held-out folds: predicted against measured values, or the confusion matrix.

    Parameters
    ----------
    selection : Selection
        One of up to 30 bands that was guided by labels or values.
    value : str, optional
        Which of the first four values to show; by default the first. Up to 300 samples are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If the selection holds no predictions or no such value, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 2, labels=1 + (cube[:, :, 5] > 3))
    >>> dbs.plot.predictions(selection).get_ylabel()
    'true class'
    """
    check_type("selection", selection, Selection)
    guide = selection.guide or {}
    if not (held_out := guide.get("predictions")):
        raise InputError(
            "This selection holds no predictions; select up to 30 bands with labels or values."
        )
    if "confusion" in held_out:
        if value is not None:
            raise InputError("This selection is for classes; leave `value=` out.")
        return _confusion(axes_for(ax, (5.6, 5.2)), held_out["confusion"], guide["names"])
    names = guide["names"][: len(held_out["measured"])]
    value = names[0] if value is None else value
    check_choice("value", value, names)
    measured, predicted = (held_out[side][names.index(value)] for side in ("measured", "predicted"))
    return _scatter(axes_for(ax, (5, 4.6)), measured, predicted, value)


def _scatter(ax: Any, measured: list[float], predicted: list[float], name: str) -> Any:
    ends = min(measured + predicted, default=0), max(measured + predicted, default=1)
    ax.plot(ends, ends, color=INK, linewidth=0.8)
    ax.scatter(measured, predicted, 12, SECOND, alpha=0.6, linewidths=0)
    name = literal(shortened(name, _LONGEST_VALUE))
    ax.set(xlabel=f"measured {name}", ylabel="predicted when held out")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _confusion(ax: Any, cells: list[list[int]], names: list[str]) -> Any:
    counts = np.zeros((len(names), len(names)))
    for true, predicted, count in cells:
        counts[true, predicted] = count
    shares = 100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=100, aspect="auto", interpolation="none")
    ax.set(xlabel="predicted when held out (% of the true class)", ylabel="true class")
    step = -(-len(names) // _MOST_NAMED)
    labels = [literal(shortened(name, _LONGEST_CLASS)) for name in names[::step]]
    turn = 90 if max(map(len, labels)) > 2 else 0
    ax.set_xticks(range(0, len(names), step), labels, fontsize="small", rotation=turn)
    ax.set_yticks(range(0, len(names), step), labels, fontsize="small")
    if step > 1:
        ax.figure.colorbar(image, ax=ax)
        return ax
    for row, column in np.argwhere(shares.round() > 0):
        share = shares[row, column]
        colour = "white" if share > 55 else INK
        ax.text(column, row, f"{share:.0f}", color=colour, ha="center", va="center", size="small")
    return ax
