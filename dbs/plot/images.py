"""Plots of the scene itself. They read one window, so they stay quick however large it is."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, check_type
from dbs.plot.canvas import axes_for
from dbs.scene.scene import Cube
from dbs.scene.validity import measured
from dbs.scene.windows import pixel_window
from dbs.selection.decomposition import Decomposition
from dbs.selection.selection import Selection, check_source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SIDE = 1024
# B is made for all bands of a tile at once, which is slower than reading three.
_USUAL_SIDE_OF_COMPONENTS = 512
_COLOUR_INFRARED_NM = (850, 660, 560)
_STRETCH = (2, 98)


def false_colour(
    scene: Any,
    bands: Selection | Sequence[int] | None = None,
    window: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Three bands as red, green and blue, each stretched between its 2nd and 98th percentile.

    `bands` is three band numbers. From a selection, or from all bands, those nearest to
    colour infrared are taken. `window` is (column, row, width, height); by default the middle
    1024 pixels each way.
    """
    cube = Cube.of(scene)
    view = _View(cube.shape, window, _MOST_SIDE)
    if bands is None:
        bands, layers = _colour_infrared(cube, view, cube.bands.numbers)
    elif isinstance(bands, Selection):
        check_source(bands, cube)
        bands, layers = _colour_infrared(cube, view, np.array(bands.bands))
    elif isinstance(bands, Sequence | np.ndarray) and len(bands) == 3:
        layers = _read(cube, view, bands)
    else:
        raise InputError(f"A false-colour view takes three band numbers, not {bands!r}.")
    colours = [np.interp(v, _limits(v, b), (0, 1)) for v, b in zip(layers, bands, strict=True)]
    ax = axes_for(ax, (5.4, 5.2))
    view.show(ax, np.nan_to_num(np.dstack([*colours, np.isfinite(colours).all(axis=0)])))
    ax.set_title(
        ", ".join(f"{c} {_name(cube, b)}" for c, b in zip("RGB", bands, strict=True)),
        fontsize="small",
    )
    return ax


def components(
    decomposition: Decomposition,
    band: int | None = None,
    window: Sequence[int] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Sequence[Axes]":
    """One band's Y, B and S side by side, on three axes; by default the middle band.

    `window` is (column, row, width, height); by default the middle 512 pixels each way.
    """
    check_type("decomposition", decomposition, Decomposition)
    cubes = [Cube.of(getattr(decomposition, name)) for name in ("observed", "low_rank", "sparse")]
    numbers = cubes[0].bands.numbers
    band = int(numbers[len(numbers) // 2]) if band is None else band
    view, at = _View(cubes[0].shape, window, _USUAL_SIDE_OF_COMPONENTS), _position(cubes[0], band)
    observed, low_rank, sparse = dask.compute(*(view.of(c.take(np.array([at])))[0] for c in cubes))
    low, high = _limits(low_rank, band)  # Impulses would take over Y's own range.
    # Half of that range each way, so that a faint S looks faint.
    scales = [("gray", low, high)] * 2 + [("RdBu_r", (low - high) / 2, (high - low) / 2)]
    titles = f"Y, band {_name(cubes[0], band)}", "B, smooth and low-rank", "S, sparse"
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

    def of(self, cube: Cube) -> Any:
        """Lazy physical values, NaN where there are none."""
        part = tuple(slice(span.start, span.stop, self.step) for span in (self.rows, self.columns))
        stored = cube.values[(slice(None), *part)]
        is_present = measured(stored, cube.nodata) & (
            True if cube.mask is None else cube.mask[part]
        )
        physical = stored * cube.bands.gains[:, None, None] + cube.bands.biases[:, None, None]
        return np.where(is_present, physical, np.nan)

    def show(self, ax: "Axes", image: Array, **style: Any) -> Any:
        ax.set(xlabel="column", ylabel="row")
        extent = self.columns.start, self.columns.stop, self.rows.stop, self.rows.start
        return ax.imshow(image, extent=extent, interpolation="nearest", **style)


def _read(cube: Cube, view: _View, bands: Sequence[int]) -> Array:
    needed, order = np.unique([_position(cube, band) for band in bands], return_inverse=True)
    return view.of(cube.take(needed)).compute()[order]


def _colour_infrared(cube: Cube, view: _View, numbers: Array) -> tuple[list[int], Array]:
    """Three of these bands and their images, passing over bands that turn out to be empty."""
    while True:
        bands = _three_of(cube, numbers)
        layers = _read(cube, view, bands)
        is_empty = np.isnan(layers).all(axis=(1, 2))
        if is_empty.all() or not is_empty.any():
            return bands, layers
        numbers = np.setdiff1d(numbers, np.array(bands)[is_empty])


def _three_of(cube: Cube, numbers: Array) -> list[int]:
    table = cube.bands.take(np.flatnonzero(np.isin(cube.bands.numbers, numbers)))
    if table.wavelength is not None:
        distances = np.nan_to_num(
            np.subtract.outer(_COLOUR_INFRARED_NM, table.wavelength), nan=np.inf
        )
        if len(set(nearest := np.abs(distances).argmin(axis=1))) == 3:
            return table.numbers[nearest].tolist()
    return table.numbers[np.array([5, 3, 1]) * len(table) // 6].tolist()


def _position(cube: Cube, band: int) -> int:
    if np.ndim(band) or band not in cube.bands.numbers:
        raise InputError(f"Band {band!r} is not among the bands here; it may have been left out.")
    return cube.bands.numbers.tolist().index(band)


def _name(cube: Cube, band: int) -> str:
    centres = cube.bands.wavelength
    centre = np.nan if centres is None else centres[_position(cube, band)]
    return str(band) if np.isnan(centre) else f"{band} ({centre:.0f} nm)"


def _limits(image: Array, band: int) -> tuple[float, float]:
    if not np.isfinite(image).any():
        raise InputError(
            f"Band {band} has no valid pixel in this window; give other bands or a window."
        )
    low, high = np.nanpercentile(image, _STRETCH)
    return low, high if high > low else low + 1
