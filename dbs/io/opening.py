"""`open_scene`, and its form for commands and jobs."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.aliases import AnyArray, PathOrUrl
from dbs.errors import InputError
from dbs.execution.executors import current_memory_per_thread
from dbs.io.aligned import open_layer
from dbs.io.formats import archive
from dbs.io.formats.base import Hints, StoredScene, opening_errors
from dbs.io.formats.envi import SPECTRA_NAMES
from dbs.io.wavelength_lists import read_wavelengths
from dbs.scene.band_metadata import BandMetadata, band_table
from dbs.scene.nodata import storable_nodata
from dbs.scene.scene import PROVENANCE_ENCODING, Extent, Scene
from dbs.scene.source import GivenBands, Origin, lazy_array, with_nodata
from dbs.scene.tiles import Window, find_extent, spans, tile_shape
from dbs.storage.location import Location

# A format that loads whole is in memory twice for a moment: as decoded, and as tiles.
_MEMORY_SHARE_FOR_WHOLE_FILES = 0.4


def open_scene(
    path: PathOrUrl,
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    wavelengths: PathOrUrl | Sequence[float | None] | AnyArray | None = None,
    nodata: float | None = None,
    mask: PathOrUrl | AnyArray | None = None,
    window: Sequence[int] | None = None,
    bbox: Sequence[float] | None = None,
    tile: int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open a scene as a lazy (band, y, x) DataArray of its stored values; no pixel is read.

    Parameters
    ----------
    path : path or URL
        A file, a header or other metadata file, a folder, an archive, or an fsspec URL of any of
        them; see docs/files.md. A CSV or TSV is a table of spectra, and is read at once.
    variable : str, optional
        Which array of a container is the scene, where the file does not make that plain.
    band_axis : int, optional
        Which of that array's axes holds the bands, likewise.
    wavelengths : path or list of float, optional
        A text file that lists them, or the values in nm. Replaces the file's own.
    nodata : float, optional
        Replaces the file's own. NaN and infinity are always invalid.
    mask : path or array, optional
        A one-band raster, or a (y, x) array: only pixels where it is not zero count. It becomes
        the coordinate ``valid``, which outputs keep.
    window, bbox : four numbers, optional
        Only this part: (column, row, width, height) in pixels, or (least x, least y, greatest x,
        greatest y) in the scene's CRS.
    tile : int, optional
        The side of a tile in pixels; by default, to suit the file's blocks and the workers.
    storage_options : dict, optional
        Passed to fsspec.

    Returns
    -------
    xarray.DataArray
        Backed by dask. Its coordinate ``band`` holds the source's numbers, from 1, and
        ``wavelength``, where known, is in nm.

    Raises
    ------
    InputError
        If the file is missing, damaged or of an unknown format, or an argument does not fit
        it.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> np.save("scene.npy", np.ones((20, 30, 3)))
    >>> scene = dbs.open_scene("scene.npy", band_axis=2, wavelengths=[450, 550, 650])
    >>> scene.shape, scene["wavelength"].values.tolist()
    ((3, 20, 30), [450.0, 550.0, 650.0])
    """
    return _open(
        path,
        variable=variable,
        band_axis=band_axis,
        wavelengths=wavelengths,
        nodata=nodata,
        mask=mask,
        window=window,
        bbox=bbox,
        tile=tile,
        storage_options=storage_options,
    )[0]


def open_within_file(path: PathOrUrl, **reading: Any) -> Scene:
    """With `open_scene`'s keywords. The scene knows its window, so truth may cover the file."""
    array, extent = _open(path, **reading)
    scene = Scene.of(array)
    return scene if extent.shape == scene.shape else replace(scene, cut_from=extent)


def _open(
    path: PathOrUrl,
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    wavelengths: Any = None,
    nodata: float | None = None,
    mask: Any = None,
    window: Sequence[int] | None = None,
    bbox: Sequence[float] | None = None,
    tile: int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> tuple[xr.DataArray, Extent]:
    location = Location.of(path, storage_options)
    stored = archive.read_anywhere(location, Hints(variable, band_axis))
    with opening_errors(stored.files[-1] if location.in_archive else location):
        if wavelengths is not None:
            stored = _with_wavelengths(stored, wavelengths, storage_options)
        fingerprints = [file.fingerprint() for file in stored.files]
    fingerprint = repr((fingerprints, variable, band_axis))
    fill = _nodata(stored, nodata)
    if nodata is not None and (plain := with_nodata(stored.source, fill)) != stored.source:
        stored, fingerprint = replace(stored, source=plain), f"{fingerprint} as stored"
    beside = [each for each in (wavelengths, mask) if isinstance(each, str | os.PathLike)]
    files = *stored.files, *(Location.of(each, storage_options) for each in beside)
    origin = Origin(tuple(dict.fromkeys(map(str, files))), fingerprint)

    source = stored.source
    shape = source.shape[1:]
    rows, columns = find_extent(shape, stored.grid, window, bbox)
    block = (1, 1) if stored.loads_whole else source.block
    size = tile_shape(
        shape,
        block,
        source.shape[0] * source.dtype.itemsize,
        tile,
        current_memory_per_thread(),
    )
    tiles = spans(rows, size[0]), spans(columns, size[1])

    masks = [] if stored.mask is None else [stored.lazy("mask", origin, *tiles)[0]]
    start = stored.place_of(origin, [range(1)], [range(1)])
    if mask is not None:
        masks.append(open_layer(mask, "mask", start, shape, tiles, storage_options))
    attributes = dict(stored.attributes)
    if isinstance(attributes.get(SPECTRA_NAMES), list):
        attributes[SPECTRA_NAMES] = attributes[SPECTRA_NAMES][rows.start : rows.stop]
    scene = Scene(
        values=_values(stored, origin, tiles),
        bands=stored.bands,
        place=stored.place_of(origin, *tiles),
        nodata=fill,
        mask=(masks[0] != 0) & (masks[-1] != 0) if masks else None,
        attributes=attributes,
        files=origin.files,
        table=stored.table and stored.table.rows(rows),
    ).to_dataarray()
    given = {} if nodata is None else {"nodata": "--nodata"}
    scene.encoding[PROVENANCE_ENCODING] = stored.provenance | given
    return scene, Extent(shape, start, Window(rows, columns))


def _values(
    stored: StoredScene, origin: Origin, tiles: tuple[list[range], list[range]]
) -> da.Array:
    source, bands = stored.source, np.arange(len(stored.bands))
    if not stored.loads_whole:
        return lazy_array(source, origin, bands, *tiles)
    size = math.prod(source.shape) * source.dtype.itemsize
    from distributed.system import memory_limit  # A container's, where it is less than the host's.

    limit = int(_MEMORY_SHARE_FOR_WHOLE_FILES * memory_limit())
    if size > limit:
        raise InputError(
            f"{origin.files[0]} must be loaded whole, and its {size / 1e9:.1f} GB are over the "
            f"{limit / 1e9:.1f} GB allowed here; unpack it, or save it in another format."
        )
    rows, columns = ([range(axis[0].start, axis[-1].stop)] for axis in tiles)
    whole = lazy_array(source, origin, bands, rows, columns)
    return GivenBands(whole, bands).in_tiles([tuple(map(len, axis)) for axis in tiles])


def _nodata(stored: StoredScene, given: Any) -> Any:
    dtype = stored.source.dtype
    if given is None:
        return storable_nodata(stored.nodata, dtype)
    if not isinstance(given, Real):
        raise InputError(f"nodata must be a number, not {given!r}.")
    nodata = storable_nodata(given, dtype)
    # NaN is how to say that an integer scene has no nodata value at all.
    if nodata is None and not math.isnan(given):
        raise InputError(f"The scene holds {dtype}, so no value can be the nodata {given}.")
    return nodata


def _with_wavelengths(
    stored: StoredScene, given: Any, storage_options: dict[str, Any] | None
) -> StoredScene:
    count, files = len(stored.bands), stored.files
    # An alpha band has no wavelength, so a list may leave it out.
    spectral = np.setdiff1d(np.arange(count), stored.alpha)
    if isinstance(given, str | os.PathLike):
        files = (*files, Location.of(given, storage_options))
        metadata, origin = (
            _listed(files[-1], len(spectral), count),
            f"--wavelengths {files[-1].name}",
        )
    elif np.shape(given) in ((count,), spectral.shape):
        metadata, origin = BandMetadata(wavelength=_as_numbers(given), unit="nm"), "wavelengths="
    else:
        raise InputError(
            f"The scene has {count} bands, and {np.size(given)} wavelengths were given."
        )
    table, _ = band_table(len(metadata.wavelength), [metadata])

    def per_band(column: NDArray | None) -> NDArray | None:
        if column is None or len(column) == count:
            return column
        full = np.full(count, np.nan)
        full[spectral] = column
        return full

    fwhm = stored.bands.fwhm if table.fwhm is None else per_band(table.fwhm)
    return replace(
        stored,
        bands=replace(stored.bands, wavelength=per_band(table.wavelength), fwhm=fwhm),
        files=files,
        provenance=stored.provenance | {"wavelengths": origin},
    )


def _listed(file: Location, spectral_count: int, count: int) -> BandMetadata:
    if spectral_count < count:
        with suppress(InputError):
            return read_wavelengths(file, count)
    return read_wavelengths(file, spectral_count)


def _as_numbers(given: Any) -> NDArray:
    numbers = []
    for place, value in enumerate(given, 1):
        try:
            numbers.append(math.nan if value is None else float(value))
        except (TypeError, ValueError):
            raise InputError(f"Wavelength {place}, {value!r}, is not a number.") from None
    return np.array(numbers)
