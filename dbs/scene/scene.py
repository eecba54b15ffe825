"""A scene taken apart into plain values, and put together again as a DataArray or as JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, some_of, without_secrets
from dbs.scene.axes import DIMENSIONS
from dbs.scene.band_attributes import describes_one_band, is_band_column, of_bands
from dbs.scene.bands import CALIBRATION_ATTRIBUTES, BandTable
from dbs.scene.find_place import GRID_ATTRIBUTES, find_place
from dbs.scene.from_xarray import standardise
from dbs.scene.grid import GRID_MAPPING, Grid
from dbs.scene.nodata import NODATA_ATTRIBUTES, decode_lazily, finish_decoding
from dbs.scene.place import Place
from dbs.scene.source import GivenBands, files_behind, take_bands
from dbs.scene.steps import check_no_steps, steps_of
from dbs.scene.table import TABLE_ATTRIBUTE, Table, is_bare_table, table_as_dataarray
from dbs.scene.tiles import Window, spans_of, tile_shape, whole_chunks

#: The attribute in which a reduced scene keeps its selection, as JSON.
SELECTION_ATTRIBUTE = "dbs_selection"
#: The boolean (y, x) coordinate that limits which pixels count.
MASK_COORDINATE = "valid"

# Held by other fields, or describing single bands and so stale after any subset.
_NOT_CARRIED = {
    *CALIBRATION_ATTRIBUTES,
    TABLE_ATTRIBUTE,
    *GRID_ATTRIBUTES,
    *("grid_mapping", "coordinates", "_CRS"),
}


#: Where `open_scene` notes the provenance: in the encoding, which no writer stores.
PROVENANCE_ENCODING = "dbs_provenance"
# Likewise, that the values are a file's own. Masking an array, or any arithmetic, drops the note.
_AS_STORED = "dbs_as_stored"
_MOST_NAMED = 3
# A scene of more files has one per band, and goes by the name of its folder.
_MOST_OWN_FILES = 6


class Extent(NamedTuple):
    """The pixels that a scene's truth covers, and which of them are the scene's."""

    shape: tuple[int, int]
    place: Place  #: of its first pixel, at least
    window: Window


@dataclass(frozen=True)
class Scene:
    values: da.Array  #: stored values, (band, y, x), all bands in each chunk
    bands: BandTable
    place: Place = field(default_factory=Place)
    nodata: Any = None  #: a scalar of the values' dtype, or None
    mask: da.Array | None = None  #: (y, x), True where a pixel counts; chunked like `values`
    attributes: dict[str, Any] = field(default_factory=dict)
    files: tuple[str, ...] = ()  #: what it is read from, which no output may replace
    table: Table | None = None  #: for a table of spectra, which is one pixel wide
    is_in_memory: bool = False  #: whether `values` only wraps a NumPy array
    is_masked: bool = False  #: whether NaN stands for nodata, as in xarray's arrays of floats
    #: What `values` was, if it has been replaced by the same values from a quicker source.
    unstaged: da.Array | None = None
    #: The whole file, if a command or a job took a window of it.
    cut_from: Extent | None = None
    #: Which step of a fourth dimension it is, as in "time 2024-05-01".
    step: str | None = None

    @classmethod
    def of(cls, scene: Any) -> Self:
        """From a DataArray in any dimension order, a Dataset, a (y, x, band) array or a table."""
        if isinstance(scene, cls):
            return scene
        check_no_steps(scene)
        index = scene.index if isinstance(scene, pd.DataFrame) else None
        scene = standardise(table_as_dataarray(scene) if is_bare_table(scene) else scene)
        if scene.dtype.kind not in "iuf":
            raise InputError(f"A scene holds integers or real numbers, not {scene.dtype}.")
        bands = BandTable.of(scene)
        chunked, tiles = _chunks_and_tiles(scene)
        chunked, rule = finish_decoding(chunked, scene.attrs, scene.encoding)
        chunked, nodata = decode_lazily(chunked, rule, rule.dtype, rule.nodata), rule.nodata
        values = GivenBands(chunked, np.arange(len(chunked))).in_tiles(tiles)
        mask = None
        if MASK_COORDINATE in scene.coords and scene[MASK_COORDINATE].dims == DIMENSIONS[1:]:
            mask = da.asarray(scene[MASK_COORDINATE].data).astype(bool).rechunk(values.chunks[1:])
        files = files_behind(values) | (set() if mask is None else files_behind(mask))
        if isinstance(scene.encoding.get("source"), str):
            files.add(scene.encoding["source"])
        return cls(
            values=values,
            bands=bands,
            place=find_place(scene),
            nodata=nodata,
            mask=mask,
            attributes=_carried(scene.attrs),
            files=tuple(sorted(files)),
            table=_table_of(scene, index),
            is_in_memory=scene.variable._in_memory,
            is_masked=values.dtype.kind == "f" and _AS_STORED not in scene.encoding,
        )

    @classmethod
    def each_of(cls, given: Any) -> list[Self]:
        """From one scene or a list of them. A stack gives a scene for each of its steps."""
        return [
            cls.of(scene) if step is None else replace(cls.of(scene), step=step)
            for each in (given if isinstance(given, list | tuple) and given else [given])
            for step, scene in steps_of(each)
        ]

    @property
    def grid(self) -> Grid:
        return self.place.grid

    @property
    def declared_nodata(self) -> Any:
        """What an output states, as other programs do not take NaN for missing unless told."""
        is_nan = self.nodata is None and self.is_masked
        return self.values.dtype.type(np.nan) if is_nan else self.nodata

    @property
    def is_table(self) -> bool:
        """Whether the rows are separate spectra, with no neighbours."""
        return self.table is not None

    @property
    def table_columns(self) -> pd.DataFrame:
        """The columns beside a table's spectra. A file's are text, with ``attrs["decimal"]``."""
        if self.table is None:
            return pd.DataFrame()
        columns = self.table.columns.copy()
        columns.attrs["decimal"] = self.table.decimal
        return columns

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self.values.shape[1:]

    @property
    def window(self) -> Window:
        """All of it."""
        return Window.at((0, 0), self.shape)

    @property
    def extent(self) -> Extent:
        return self.cut_from or Extent(self.shape, self.place, self.window)

    @property
    def tile_spans(self) -> tuple[list[range], list[range]]:
        """The rows of each row of tiles, and the columns of each column."""
        return spans_of(self.values.chunks[1]), spans_of(self.values.chunks[2])

    @property
    def original(self) -> da.Array:
        """The values in their first source and tiles, which samples and checksums go by."""
        return self.values if self.unstaged is None else self.unstaged

    @property
    def tile_size(self) -> tuple[int, int]:
        """The (rows, columns) of the largest tile."""
        return max(self.values.chunks[1]), max(self.values.chunks[2])

    @property
    def byte_count(self) -> int:
        return self.pixel_bytes * self.window.area

    @property
    def pixel_bytes(self) -> int:
        return len(self.values) * self.values.itemsize

    def take(self, positions: NDArray) -> Self:
        """The bands at these zero-based positions."""
        return replace(
            self,
            values=take_bands(self.values, positions),
            unstaged=None if self.unstaged is None else take_bands(self.unstaged, positions),
            bands=self.bands.take(positions),
            attributes=of_bands(self.attributes, positions, len(self.bands)),
        )

    def with_values(self, values: da.Array) -> Self:
        """With the same values from another source, or in other tiles."""
        mask = None if self.mask is None else self.mask.rechunk(values.chunks[1:])
        unstaged = None if values is self.original else self.original
        return replace(self, values=values, mask=mask, unstaged=unstaged)

    def without_pixels(self) -> Self:
        """With only its shape and bands, so that it holds no memory."""
        nothing = da.zeros(self.values.shape, chunks=-1, dtype=self.values.dtype)
        return type(self)(nothing, self.bands, nodata=self.nodata)

    def to_dataarray(self) -> xr.DataArray:
        coordinates, attributes = self.bands.coordinates_and_attributes()
        coordinates |= self.place.to_coordinates(*self.shape)
        if self.mask is not None:
            coordinates[MASK_COORDINATE] = (DIMENSIONS[1:], self.mask)
        if self.declared_nodata is not None:
            attributes["_FillValue"] = self.declared_nodata
        if self.table is not None:
            coordinates |= self.table.coordinates()
            attributes[TABLE_ATTRIBUTE] = self.table.description()
        scene = xr.DataArray(
            self.values, coordinates, DIMENSIONS, name="data", attrs=self.attributes | attributes
        )
        if GRID_MAPPING in coordinates:
            scene.encoding["grid_mapping"] = GRID_MAPPING
        if not self.is_masked:
            scene.encoding[_AS_STORED] = True
        if self.files:
            scene.encoding["source"] = self.files[0]
        return scene


def name_scenes(scenes: Sequence[Scene], positions: Sequence[int]) -> str:
    """The first few of those at these positions, for a message."""

    def name(at: int) -> str:
        files = scenes[at].files
        file = PurePath(without_secrets(next(iter(files), "")))
        source = scenes[at].step or (file.parent if len(files) > _MOST_OWN_FILES else file).name
        return f"scene {at + 1}" + f" ({source})" * bool(source)

    return some_of(map(name, positions), _MOST_NAMED)


def _carried(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in attributes.items()
        if name not in _NOT_CARRIED
        and str(name).lower() not in NODATA_ATTRIBUTES
        and not (is_band_column(name) or describes_one_band(name, value))
    }


def _table_of(scene: xr.DataArray, index: pd.Index | None) -> Table | None:
    if TABLE_ATTRIBUTE not in scene.attrs or scene.sizes["x"] != 1:
        return None
    arrays = {name: c.values for name, c in scene.coords.items() if c.dims == ("y",)}
    table = Table.restored(scene.attrs[TABLE_ATTRIBUTE], arrays, scene.sizes["y"])
    return replace(table, index=index)


def _chunks_and_tiles(scene: xr.DataArray) -> tuple[da.Array, Sequence[Any]]:
    """The values in the chunks in which they come, and tiles: those chunks, if of all bands."""
    if scene.chunks is not None and len(scene.chunks[0]) == 1:
        return scene.data, scene.chunks[1:]
    shape, stated = (scene.shape[1], scene.shape[2]), scene.encoding.get("preferred_chunks", {})
    stored = {
        name: int(size) for name, size in stated.items() if isinstance(size, int | np.integer)
    }
    block = (stored["y"], stored["x"]) if stored.keys() >= {"y", "x"} else (1, 1)
    if scene.chunks is not None:
        block = scene.chunks[1][0], scene.chunks[2][0]
    tile = tile_shape(shape, block, len(scene) * scene.dtype.itemsize)
    if scene.chunks is not None:
        return scene.data, tile
    if scene.variable._in_memory:
        # A random name: hashing the pixels would take longer than a small solve.
        return da.from_array(scene.values, (-1, *tile), name=False), tile
    sizes = -1, *tile
    if stored.get("band", len(scene)) < len(scene):
        sizes = whole_chunks(scene.shape, (stored["band"], *block), scene.dtype.itemsize)
    return scene.chunk(dict(zip(DIMENSIONS, sizes, strict=True))).data, tile


def describe(scene: Scene, provenance: Mapping[str, str]) -> dict[str, Any]:
    bands, grid = scene.bands, scene.grid
    nodata = None if scene.nodata is None else scene.nodata.item()
    is_stated = {
        "wavelengths": bands.wavelength is not None,
        "scale": (bands.scale_or_one != 1).any() or bands.offset_or_zero.any(),
        "nodata": nodata is not None,
    }
    return {
        "height": scene.shape[0],
        "width": scene.shape[1],
        "band_count": len(bands),
        "dtype": str(scene.values.dtype),
        "crs": None if grid.crs is None else grid.crs.to_string(),
        "transform": None if grid.transform is None else list(grid.transform)[:6],
        "placed_by": ["a grid"] * (grid.transform is not None) + scene.place.parts,
        "has_mask": scene.mask is not None,
        # JSON has no NaN or infinity.
        "nodata": nodata if nodata is None or math.isfinite(nodata) else str(nodata),
        "wavelengths_nm": _listed(bands.wavelength),
        "fwhm_nm": _listed(bands.fwhm),
        "bands": bands.numbers.tolist(),
        "bad_bands": [] if bands.good is None else bands.numbers[~bands.good].tolist(),
        "scale": _shared_or_listed(bands.scale_or_one),
        "offset": _shared_or_listed(bands.offset_or_zero),
        "provenance": {
            name: (provenance.get(name) or "the file") if stated else None
            for name, stated in is_stated.items()
        },
    }


def _listed(column: NDArray | None) -> list[float | None] | None:
    return None if column is None else [v if math.isfinite(v) else None for v in column.tolist()]


def _shared_or_listed(column: NDArray) -> float | list[float]:
    return float(column[0]) if len(set(column)) == 1 else column.tolist()
