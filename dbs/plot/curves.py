"""Plots of how a solve went, how well selections score, and why a guided one has its bands."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dbs.errors import InputError, check_choice, check_type
from dbs.plot.bands import Along
from dbs.plot.canvas import (
    CHOSEN,
    INK,
    LEFT_OUT,
    SECOND,
    axes_for,
    legend_above,
    literal,
    shortened,
    width_of,
)
from dbs.selection.decompose import Decomposition
from dbs.selection.selection import Selection, score_curve
from dbs.selection.summary import purpose

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_TRACES = {
    "change": "max |ΔB|",
    "fit_residual": "fit residual",
    "split_residual": "split residual",
    "objective": "objective",
}
_MEASURES = {
    "overall_accuracy": "overall accuracy (%)",
    "average_accuracy": "average accuracy (%)",
    "kappa": "kappa",
    "r2": "R²",
    "rmse": "RMSE",
    "average_precision": "average precision",
    "rebuilt_signal": "share of the signal rebuilt",
}
_SCORER_DIMENSIONS = ("classifier", "value", "target")
_BASELINES = {"uniform": "--", "all bands": ":"}
_PER_CENT_TICKS = 0, 50, 80, 90, 95, 98, 99, 99.5, 99.9, 99.99, 100
_TITLE_LETTERS_PER_INCH = 10


def convergence(solved: Selection | Decomposition, ax: "Axes | None" = None) -> "Axes":
    """The solver's history, from a `Selection` or a `Decomposition`.

    Parameters
    ----------
    solved : Selection or Decomposition
        A selection must be by ``"thbscur"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If it has no history, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> parts = dbs.decompose(cube, rank=4)
    >>> dbs.plot.convergence(parts).get_xlabel()
    'step'
    """
    history = getattr(solved, "history", None) or (getattr(solved, "solver", None) or {}).get(
        "history"
    )
    if not history:
        raise InputError("Only a decomposition, or a selection by thbscur, has a history to plot.")
    ax, steps = axes_for(ax), [step["iteration"] for step in history]
    for name, label in _TRACES.items():
        ax.semilogy(steps, [step[name] for step in history], ".-", label=label)
    if tolerance := solved.params.get("tol"):
        ax.axhline(tolerance, color="C0", linestyle=":", label="tol")
    ax.set(xlabel="step", ylabel="for the scene scaled to [0, 1]")
    ax.locator_params("x", integer=True)
    legend_above(ax)
    return ax


def accuracy(
    results: xr.Dataset,
    measure: str | None = None,
    classifier: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A measure of `evaluate` against k, with bars of one standard deviation over the repeats.

    Parameters
    ----------
    results : xarray.Dataset
        From `dbs.evaluate`.
    measure : str, optional
        One of its variables. By default ``overall_accuracy`` for classes, ``r2`` for values,
        ``average_precision`` for targets, and otherwise ``rebuilt_signal``.
    classifier : str, optional
        Which classifier, value or target to show; by default the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If the results lack that measure or classifier, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> results = dbs.evaluate(cube, methods="max-info", k=[2, 4])
    >>> dbs.plot.accuracy(results).get_ylabel()
    'share of the signal rebuilt'
    """
    check_type("results", results, xr.Dataset)
    available = [name for name in _MEASURES if name in results]
    if not available or not {"selector", "k"} <= set(results.coords):
        raise InputError("This plot takes the results of evaluate, with their selector and k.")
    measure = measure or available[0]
    check_choice("measure", measure, available)
    values, ax = results[measure], axes_for(ax, (8, 4.2))
    # `sel` with one label leaves a scalar where there was a dimension.
    scalars = [
        n
        for n in ("selector", "k", *_SCORER_DIMENSIONS)
        if n in values.coords and not values[n].ndim
    ]
    values = values.expand_dims(scalars).transpose("selector", "k", ...)
    for dimension in set(_SCORER_DIMENSIONS) & set(values.dims):
        names = values[dimension].values.tolist()
        check_choice(dimension, classifier or names[0], names)
        values = values.sel({dimension: classifier or names[0]})
        ax.set_title(literal(classifier or names[0]))
    handles, markers = [], cycle("osD^v<>Ph*X")
    for name in values["selector"].values.tolist():
        curve = values.sel(selector=name).dropna("k", how="all")
        repeats = curve.values.reshape(len(curve["k"]), curve.sizes.get("repeat", 1))
        spread = repeats.std(axis=1, ddof=1) if repeats.shape[1] > 1 else None
        style: dict[str, Any] = {"marker": next(markers), "markersize": 4}
        if name in _BASELINES:
            style = {"color": INK, "linestyle": _BASELINES[name], "marker": "_", "zorder": 3}
        handles.append(
            ax.errorbar(curve["k"], repeats.mean(axis=1), spread, elinewidth=0.6, **style)
        )
    labels = map(literal, values["selector"].values)
    ax.legend(
        handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    ax.set(xlabel="bands kept, k", ylabel=_MEASURES[measure])
    ax.locator_params("x", integer=True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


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
    guide = _guide_of(selection)
    along = Along(selection, ax)
    values = along.column("relevance")
    along.line(values, INK, "relevance")
    others = [band for entry in selection.alternatives for band in entry["bands"]]
    if (at := np.isin(along.column("band"), others)).any():
        along.ax.scatter(along.x[at], values[at], 14, SECOND, zorder=3, label="nearly as good")
    along.number_chosen(values)
    _name_purpose(along.finish(values, "relevance of the band alone"), guide)
    return along.ax


def scores(selection: Selection, ax: "Axes | None" = None) -> "Axes":
    """How many bands are needed: the score against k, with the chosen k.

    A guide's score is cross-validated, and has its standard error. Without a guide, the score is
    the share of the signal that the bands rebuild.

    Parameters
    ----------
    selection : Selection
        From `dbs.select_bands`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If the selection has no guide and was loaded from a file, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 2, values=cube[:, :, 4] + cube[:, :, 9])
    >>> dbs.plot.scores(selection).get_xlabel()
    'bands kept, k'
    """
    check_type("selection", selection, Selection)
    if (curve := score_curve(selection)) is None:
        raise InputError(
            "A label-free selection that was saved or pickled has no scores against k; "
            "plot the one that select_bands returns."
        )
    ax = axes_for(ax)
    style: dict[str, Any] = {"color": INK, "ecolor": SECOND, "linewidth": 1, "marker": "."}
    label = None if curve.errors is None else "± standard error"
    ax.errorbar(curve.counts, curve.scores, curve.errors, label=label, **style)
    # A line, as the chosen k may lie beyond those that were scored.
    ax.axvline(selection.k, color=CHOSEN, linestyle="--", label=f"chosen: k = {selection.k}")
    measure = "cross-validated " * bool(selection.guide) + literal(curve.measure)
    ax.set(xlabel="bands kept, k", ylabel=measure)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    legend_above(ax)
    if selection.guide:
        _name_purpose(ax, selection.guide)
    else:
        _spread_near_100(ax, curve.scores)
    return ax


def _spread_near_100(ax: Any, shares: list[float]) -> None:
    """Logarithmic in what is left, or 99% and 99.9% would look alike."""
    top = 100.001
    scale = (lambda y: -np.log10(np.maximum(top - y, 1e-9)), lambda place: top - 10.0**-place)
    ax.set_yscale("function", functions=scale)
    # Out to the next ticks, so that even a flat curve has two.
    first = max((tick for tick in _PER_CENT_TICKS if tick < min(shares)), default=0)
    last = min((tick for tick in _PER_CENT_TICKS if tick >= max(shares)), default=100)
    ax.set_yticks(_PER_CENT_TICKS)
    ax.set_ylim(first, last + (top - last) / 4)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(axis="y", color=LEFT_OUT, linewidth=0.5)


def _guide_of(selection: Selection) -> dict[str, Any]:
    check_type("selection", selection, Selection)
    if not selection.guide:
        raise InputError(
            "Only a guided selection has a relevance curve, and this one is by "
            f"{selection.method}; give select_bands labels, values or a target."
        )
    return selection.guide


def _name_purpose(ax: Any, guide: dict[str, Any]) -> None:
    """Above the legend, however many rows that has."""
    title = shortened(f"For {purpose(guide)}", int(_TITLE_LETTERS_PER_INCH * width_of(ax)))
    pad = 8 + 72 * ax.get_legend().get_window_extent().height / ax.figure.dpi
    ax.set_title(title, loc="left", pad=pad, fontsize="medium", parse_math=False, usetex=False)
