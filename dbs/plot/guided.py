"""Plots of why a guided selection has its bands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dbs.errors import InputError, check_type
from dbs.plot.bands import Along
from dbs.plot.canvas import CHOSEN, INK, SECOND, axes_for, legend_above, literal
from dbs.selection.explanation import purpose
from dbs.selection.selection import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_TITLE = 80


def relevance(selection: Selection, ax: "Axes | None" = None) -> "Axes":
    """How much each band tells alone for the guide, with the chosen bands and alternatives.

    Parameters
    ----------
    selection : Selection
        One that was guided by labels, values or a target.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If the selection was not guided, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 2, values=cube[:, :, 4] + cube[:, :, 9])
    >>> dbs.plot.relevance(selection).get_ylabel()
    'relevance of the band alone'
    """
    guide = _guide_of(selection, "a relevance curve")
    along = Along(selection, ax)
    values = along.column("relevance")
    along.line(values, INK, "relevance")
    others = [band for entry in selection.alternatives for band in entry["bands"]]
    if (at := np.isin(along.column("band"), others)).any():
        along.ax.scatter(along.x[at], values[at], 14, SECOND, zorder=3, label="nearly as good")
    along.number_chosen(values)
    _name_purpose(along.ax, guide)
    return along.finish(values, "relevance of the band alone")


def scores(selection: Selection, ax: "Axes | None" = None) -> "Axes":
    """The cross-validated score against k, with its standard error and the chosen k.

    Parameters
    ----------
    selection : Selection
        One that was guided by labels, values or a target.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If the selection was not guided, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 2, values=cube[:, :, 4] + cube[:, :, 9])
    >>> dbs.plot.scores(selection).get_xlabel()
    'bands kept, k'
    """
    guide = _guide_of(selection, "scores against k")
    ax = axes_for(ax)
    style: dict[str, Any] = {"color": INK, "ecolor": SECOND, "linewidth": 1, "marker": "."}
    ax.errorbar(guide["k"], guide["score"], guide["error"], label="± standard error", **style)
    # A line, as the chosen k may lie beyond those that were scored.
    ax.axvline(selection.k, color=CHOSEN, linestyle="--", label=f"chosen: k = {selection.k}")
    ax.set(xlabel="bands kept, k", ylabel=f"cross-validated {literal(guide['measure'])}")
    ax.locator_params("x", integer=True, min_n_ticks=1)
    _name_purpose(ax, guide)
    legend_above(ax)
    return ax


def _guide_of(selection: Selection, wanted: str) -> dict[str, Any]:
    check_type("selection", selection, Selection)
    if not selection.guide:
        raise InputError(
            f"Only a guided selection has {wanted}, and this one is by {selection.method}; "
            "give select_bands labels, values or a target."
        )
    return selection.guide


def _name_purpose(ax: "Axes", guide: dict[str, Any]) -> None:
    title = " ".join(f"For {purpose(guide)}".split())
    if len(title) > _LONGEST_TITLE:
        title = title[: _LONGEST_TITLE - 1] + "…"
    ax.set_title(title, loc="left", pad=24, fontsize="medium", parse_math=False, usetex=False)
