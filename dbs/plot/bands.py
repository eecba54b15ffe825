"""Plots along the spectrum."""

from typing import TYPE_CHECKING

import dask
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from dbs.aliases import SceneLike
from dbs.errors import InputError, check_type
from dbs.pages.spectral_axis import SpectralAxis
from dbs.plot.canvas import (
    CHOSEN,
    FAULTY,
    INK,
    LEFT_OUT,
    SECOND,
    SPARE,
    axes_for,
    legend_above,
    width_of,
)
from dbs.scene.nodata import measured
from dbs.scene.scene import Scene
from dbs.selection.selection import Selection, find_chosen
from dbs.statistics.pooled import REDUNDANT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS_PER_INCH = 6.3
_TILES_SAMPLED, _PIXELS_PER_TILE = 12, 4000


def spectrum(selection: Selection, ax: "Axes | None" = None) -> "Axes":
    """The mean spectrum and its spread, with the groups and the chosen and excluded bands.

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
        If `selection` is not one, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 3, method="uniform")
    >>> dbs.plot.spectrum(selection).get_ylabel()
    'value'
    """
    along = Along(selection, ax)
    mean, deviation, group = map(along.column, ("mean", "deviation", "group"))
    x, low, high = along.broken(mean - deviation, mean + deviation)
    along.ax.fill_between(x, low, high, color=SECOND, alpha=0.12, linewidth=0, label="± deviation")
    along.line(mean, INK, "mean")
    if (is_grouped := ~np.isnan(group)).any():
        x, y, shades = along.x[is_grouped], mean[is_grouped], (group[is_grouped] - 1) * 2 % 20
        shades += (group[is_grouped] - 1) // 10 % 2
        along.ax.scatter(x, y, 14, shades, cmap="tab20", vmin=0, vmax=19, zorder=3, label="group")
    # A faulty band's spread may dwarf the whole spectrum.
    is_shown = np.array([not fault for fault in selection.spectrum["fault"]])
    is_shown[selection.indices] = True
    if (is_shown := is_shown & (deviation > 0)).any():
        least, most = (mean - deviation)[is_shown].min(), (mean + deviation)[is_shown].max()
        along.ax.set_ylim(least - (most - least) / 20, most + (most - least) / 20)
    along.number_chosen(mean)
    return along.finish(mean, "value")


def noise(selection: Selection, ax: "Axes | None" = None) -> "Axes":
    """Each band's noise beside its whole spread, both as standard deviations.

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
        If `selection` is not one, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 3, method="uniform")
    >>> dbs.plot.noise(selection).get_ylabel()
    'standard deviation'
    """
    along = Along(selection, ax)
    along.line(along.column("deviation"), SECOND, "spread")
    along.line(along.column("noise"), INK, "noise")
    along.ax.set_yscale("log")
    return along.finish(along.column("noise"), "standard deviation")


def rebuilt(selection: Selection, ax: "Axes | None" = None) -> "Axes":
    """How much of each band's variance the chosen bands rebuild, and how much is not noise.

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
        If `selection` is not one, or matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 3, method="uniform")
    >>> dbs.plot.rebuilt(selection).get_ylabel()
    "% of the band's variance"
    """
    along = Along(selection, ax)
    signal = 1 - (along.column("noise") / along.column("deviation")) ** 2
    along.line(100 * signal, SECOND, "not noise")
    along.line(100 * along.column("rebuilt"), INK, "rebuilt")
    return along.finish(100 * along.column("rebuilt"), "% of the band's variance")


def correlation(
    scene: SceneLike, selection: Selection | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The correlation of each pair of bands, from a sample of the scene's tiles.

    Parameters
    ----------
    scene : DataArray, Dataset or array
        As for `dbs.select_bands`.
    selection : Selection, optional
        Its bands are marked.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If the sampled tiles have no valid pixels, the selection is of other bands, or
        matplotlib is missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> selection = dbs.select_bands(cube, 3, method="uniform")
    >>> dbs.plot.correlation(cube, selection).images[0].get_array().shape
    (12, 12)
    """
    source = Scene.of(scene)
    at = None if selection is None else find_chosen(selection, source)
    ax, numbers = axes_for(ax, (5.6, 4.6)), source.bands.numbers
    image = ax.imshow(_sampled_correlation(source), cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set(xlabel="band", ylabel="band", facecolor="grey")
    ax.figure.colorbar(image, ax=ax, label="correlation")
    for axis in (ax.xaxis, ax.yaxis):
        ticks = np.unique(np.linspace(0, len(numbers) - 1, 6).round().astype(int))
        axis.set_ticks(ticks, map(str, numbers[ticks]))
    if at is not None:
        ax.scatter(at, at, 22, "white", edgecolors=INK, label="chosen")
        legend_above(ax)
    return ax


class Along:
    """Draws a selection's per-band values against wavelength, or else band number."""

    def __init__(self, selection: Selection, ax: "Axes | None") -> None:
        check_type("selection", selection, Selection)
        self.selection, self.ax = selection, axes_for(ax)
        self.axis = SpectralAxis.of(self.column("band"), self.column("wavelength_nm"))
        self.x, self.spacing = self.axis.x, self.axis.spacing

    def column(self, name: str) -> NDArray:
        return np.array(self.selection.spectrum[name], float)

    def broken(self, *columns: NDArray) -> list[NDArray]:
        """x and the columns in rising order of x, with NaN in the gaps."""
        order = np.argsort(self.x, kind="stable")
        gaps = self.axis.gaps(order)
        return [np.insert(values[order], gaps, np.nan) for values in (self.x, *columns)]

    def line(self, values: NDArray, colour: str, label: str) -> None:
        self.ax.plot(*self.broken(values), color=colour, linewidth=1, label=label)

    def number_chosen(self, values: NDArray) -> None:
        """In a row along the top, each moved aside as far as the last one's width demands."""
        places = [at for at in self.selection.indices if not np.isnan(values[at])]
        room = int(_NUMBERS_PER_INCH * width_of(self.ax))
        if not 0 < len(places) <= room + 1:
            return
        places.sort(key=self.x.__getitem__)
        offsets = np.arange(len(places)) * np.ptp(self.x) / max(room, 1)
        spread = isotonic_regression(self.x[places] - offsets).x
        spread = spread.clip(self.x.min(), self.x.max() - offsets[-1]) + offsets
        for at, x in zip(places, spread, strict=True):
            self.ax.annotate(
                str(self.selection.spectrum["band"][at]),
                (self.x[at], values[at]),
                (x, 0.9),
                textcoords=("data", "axes fraction"),
                arrowprops={"arrowstyle": "-", "color": CHOSEN, "alpha": 0.35, "relpos": (0.5, 0)},
                rotation=90,
                ha="center",
                color=CHOSEN,
                fontsize="small",
            )
        low, high = self.ax.get_ylim()
        self.ax.set_ylim(low, high + 0.12 * (high - low))

    def finish(self, values: NDArray, quantity: str) -> "Axes":
        """Mark the chosen, faulty and excluded bands on `values`, and label the axes."""
        ax, selection, x = self.ax, self.selection, self.x
        at = selection.indices
        ax.scatter(
            x[at],
            values[at],
            55,
            "none",
            edgecolors=CHOSEN,
            linewidths=1.8,
            zorder=4,
            label="chosen",
        )
        if at := [n for n, fault in enumerate(selection.spectrum["fault"]) if fault]:
            ax.scatter(
                x[at], values[at], 22, FAULTY, marker="x", zorder=4, label="noisy or damaged"
            )
        for is_redundant, colour, label in (
            (False, LEFT_OUT, "left out"),
            (True, SPARE, "redundant"),
        ):
            bands = [
                entry["band"]
                for entry in selection.excluded
                if entry["reason"].startswith(REDUNDANT) == is_redundant
            ]
            if bands:
                centres = x[np.isin(self.column("band"), bands)]
                spans = [(centre - 0.55 * self.spacing, 1.1 * self.spacing) for centre in centres]
                style = {"color": colour, "linewidth": 0, "zorder": 0, "label": label}
                ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **style)
        ax.set(xlabel=self.axis.label, ylabel=quantity)
        ax.set_xlim(x.min() - 2 * self.spacing, x.max() + 2 * self.spacing)
        ax.locator_params("x", nbins=max(2, int(1.2 * width_of(ax))))
        legend_above(ax)
        return ax


def _sampled_correlation(scene: Scene) -> NDArray:
    """NaN for bands that are empty or constant in the sample."""
    tiles = list(np.ndindex(scene.values.numblocks[1:]))
    drawn = np.random.default_rng(0).permutation(len(tiles))[:_TILES_SAMPLED]
    parts = []
    for tile in (tiles[at] for at in drawn):
        values = scene.values.blocks[(0, *tile)].reshape(len(scene.bands), -1)
        every = -(-values.shape[1] // _PIXELS_PER_TILE)
        is_present = measured(values[:, ::every], scene.nodata)
        if scene.mask is not None:
            is_present &= scene.mask.blocks[tile].ravel()[::every]
        parts.append(np.where(is_present, values[:, ::every], np.nan))
    spectra = np.concatenate(dask.compute(*parts), axis=1) * scene.bands.scale_or_one[:, None]
    counts = np.isfinite(spectra).sum(axis=1)
    spectra = spectra[:, np.isfinite(spectra[counts >= counts.max() / 2]).all(axis=0)]
    if spectra.shape[1] < 2:
        raise InputError("The sampled tiles have no valid pixels; plot a window of the scene.")
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.atleast_2d(np.corrcoef(spectra))
