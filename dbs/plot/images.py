"""Plots of the scene itself. They read one window, so they stay quick however large it is."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from numpy.typing import NDArray

from dbs.aliases import SceneLike
from dbs.errors import InputError, check_type
from dbs.pages.spectral_axis import band_label
from dbs.plot.canvas import STRETCH, as_red_green_blue, axes_for
from dbs.scene.nodata import measured
from dbs.scene.scene import Scene
from dbs.scene.tiles import pixel_window
from dbs.selection.decompose import Decomposition
from dbs.selection.selection import Selection, find_chosen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SIDE = 1024
# B is made for all bands of a tile at once, which is slower than reading three.
_USUAL_SIDE_OF_COMPONENTS = 512


def false_colour(
    scene: SceneLike,
    bands: Selection | Sequence[int] | None = None,
    window: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Three bands as red, green and blue, each stretched between its 2nd and 98th percentile.

    Parameters
    ----------
    scene : DataArray, Dataset or array
        As for `dbs.select_bands`.
    bands : three int or Selection, optional
        Band numbers. From a selection, or by default from all bands, those nearest to colour
        infrared are taken.
    window : four int, optional
        (column, row, width, height); by default the middle 1024 pixels each way.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it drew on.

    Raises
    ------
    InputError
        If a band is not in the scene or has no valid pixel in the window, or matplotlib is
        missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> dbs.plot.false_colour(cube, [9, 5, 2]).get_title()
    'R 9, G 5, B 2'
    """
    source = Scene.of(scene)
    view = _View(source.shape, window, _MOST_SIDE)
    if bands is None:
        bands, layers = _colour_infrared(source, view, source.bands.numbers)
    elif isinstance(bands, Selection):
        chosen = source.bands.numbers[find_chosen(bands, source)]
        bands, layers = _colour_infrared(source, view, chosen)
    elif isinstance(bands, Sequence | np.ndarray) and len(bands) == 3:
        layers = _read(source, view, bands)
    else:
        raise InputError(f"A false-colour view takes three band numbers, not {bands!r}.")
    colours = [np.interp(v, _limits(v, b), (0, 1)) for v, b in zip(layers, bands, strict=True)]
    ax = axes_for(ax, (5.4, 5.2))
    view.show(ax, np.nan_to_num(np.dstack([*colours, np.isfinite(colours).all(axis=0)])))
    ax.set_title(
        ", ".join(f"{c} {_name(source, b)}" for c, b in zip("RGB", bands, strict=True)),
        fontsize="small",
    )
    return ax


def components(
    decomposition: Decomposition,
    band: int | None = None,
    window: Sequence[int] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Sequence[Axes]":
    """One band's Y, B and S side by side.

    Parameters
    ----------
    decomposition : Decomposition
        From `dbs.decompose`.
    band : int, optional
        Its number; by default the middle band.
    window : four int, optional
        (column, row, width, height); by default the middle 512 pixels each way.
    axes : three matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The three axes that it drew on.

    Raises
    ------
    InputError
        If the band was left out or has no valid pixel in the window, or matplotlib is
        missing.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> parts = dbs.decompose(cube, rank=4)
    >>> [ax.get_title() for ax in dbs.plot.components(parts, band=5)]
    ['Y, band 5', 'B, smooth and low-rank', 'S, sparse']
    """
    check_type("decomposition", decomposition, Decomposition)
    scenes = [Scene.of(getattr(decomposition, name)) for name in ("observed", "low_rank", "sparse")]
    numbers = scenes[0].bands.numbers
    band = int(numbers[len(numbers) // 2]) if band is None else band
    view, at = _View(scenes[0].shape, window, _USUAL_SIDE_OF_COMPONENTS), _position(scenes[0], band)
    observed, low_rank, sparse = dask.compute(*(view.of(c.take(np.array([at])))[0] for c in scenes))
    low, high = _limits(low_rank, band)  # Impulses would take over Y's own range.
    # Half of that range each way, so that a faint S looks faint.
    scales = [("gray", low, high)] * 2 + [("RdBu_r", (low - high) / 2, (high - low) / 2)]
    titles = f"Y, band {_name(scenes[0], band)}", "B, smooth and low-rank", "S, sparse"
    axes = axes_for(axes, (11, 3.5), columns=3)
    for ax, image, (colours, least, most), title in zip(
        axes, (observed, low_rank, sparse), scales, titles, strict=True
    ):
        ax.figure.colorbar(
            view.show(ax, image, cmap=colours, vmin=least, vmax=most), ax=ax, shrink=0.8
        )
        ax.set_title(title, fontsize="medium")
    return axes


class _View:
    """A window of the scene, thinned to what a screen can show."""

    def __init__(self, shape: tuple[int, int], window: Sequence[int] | None, side: int) -> None:
        if window is None:
            height, width = (min(side, size) for size in shape)
            window = (shape[1] - width) // 2, (shape[0] - height) // 2, width, height
        self.rows, self.columns = pixel_window(shape, window)
        self.step = -(-max(len(self.rows), len(self.columns)) // _MOST_SIDE)

    def of(self, scene: Scene) -> Any:
        """Lazy physical values, NaN where there are none."""
        part = tuple(slice(span.start, span.stop, self.step) for span in (self.rows, self.columns))
        stored = scene.values[(slice(None), *part)]
        is_present = measured(stored, scene.nodata) & (
            True if scene.mask is None else scene.mask[part]
        )
        physical = (
            stored * scene.bands.scale_or_one[:, None, None]
            + scene.bands.offset_or_zero[:, None, None]
        )
        return np.where(is_present, physical, np.nan)

    def show(self, ax: "Axes", image: NDArray, **style: Any) -> Any:
        ax.set(xlabel="column", ylabel="row")
        extent = self.columns.start, self.columns.stop, self.rows.stop, self.rows.start
        return ax.imshow(image, extent=extent, interpolation="nearest", **style)


def _read(scene: Scene, view: _View, bands: Sequence[int]) -> NDArray:
    needed, order = np.unique([_position(scene, band) for band in bands], return_inverse=True)
    return view.of(scene.take(needed)).compute()[order]


def _colour_infrared(scene: Scene, view: _View, numbers: NDArray) -> tuple[list[int], NDArray]:
    """Three of these bands and their images, passing over bands that turn out to be empty."""
    while True:
        table = scene.bands.take(np.flatnonzero(np.isin(scene.bands.numbers, numbers)))
        bands = table.numbers[as_red_green_blue(table.wavelength_or_nan)].tolist()
        layers = _read(scene, view, bands)
        is_empty = np.isnan(layers).all(axis=(1, 2))
        if is_empty.all() or not is_empty.any():
            return bands, layers
        numbers = np.setdiff1d(numbers, np.array(bands)[is_empty])


def _position(scene: Scene, band: int) -> int:
    if np.ndim(band) or band not in scene.bands.numbers:
        raise InputError(f"Band {band!r} is not among the bands here; it may have been left out.")
    return scene.bands.numbers.tolist().index(band)


def _name(scene: Scene, band: int) -> str:
    return band_label(band, scene.bands.wavelength_or_nan[_position(scene, band)])


def _limits(image: NDArray, band: int) -> tuple[float, float]:
    if not np.isfinite(image).any():
        raise InputError(
            f"Band {band} has no valid pixel in this window; give other bands or a window."
        )
    low, high = np.nanpercentile(image, STRETCH)
    return low, high if high > low else low + 1
