"""ENVI, and other pixels that lie in a file as one plain array.

BSQ, BIL and BIP are read here, as GDAL drops long header lines and pads short files. What is
written is band-sequential and little-endian.

Where all bands share a scale that is a power of ten, an output states it twice: as gains, which
GDAL applies, and as ``reflectance scale factor``, which most other programs do.
"""

import gzip
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from rasterio.errors import RasterioIOError

from dbs.errors import InputError, warn
from dbs.io.band_tags import metadata_of_dataset, metadata_of_fields, split_list
from dbs.io.envi_header import (
    DATA_TYPES,
    Layout,
    find_header,
    has_own_format,
    is_envi,
    is_library,
    read_header,
)
from dbs.io.envi_place import grid_fields, read_place, sensor_fields
from dbs.io.formats.base import (
    Hints,
    Reader,
    Sink,
    StoredScene,
    Writer,
    check_size,
    without_half_floats,
)
from dbs.io.formats.containers import read_window
from dbs.io.formats.stacks import alpha_positions, with_alpha
from dbs.io.sidecars import first_fill, ignore_value, known_fill, products_beside
from dbs.scene.axes import Axes
from dbs.scene.band_metadata import BandMetadata, band_table, metadata_of_names
from dbs.scene.bands import BandTable, check_band_count
from dbs.scene.place import POINTS_IN_DEGREES, RPCS, Place
from dbs.scene.scene import Scene
from dbs.scene.table import Table
from dbs.scene.tiles import Tile
from dbs.storage.gdal import open_dataset
from dbs.storage.location import Location
from dbs.storage.remote import retrying

#: Lists the names of a spectral library's spectra, which are the scene's rows.
SPECTRA_NAMES = "spectra_names"

T = TypeVar("T")


# GDAL silently drops a header line of over 10,000 characters, and every key after it.
_VALUES_PER_LINE = 8


@dataclass(frozen=True)
class RawSource:
    location: Location
    shape: tuple[int, int, int]
    stored_dtype: np.dtype[Any]
    axes: Axes
    offset: int = 0
    is_gzipped: bool = False

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored_dtype.newbyteorder("=")

    @property
    def block(self) -> tuple[int, int]:
        return (1, self.shape[2]) if self.axes[1] < self.axes[2] else (self.shape[1], 1)

    @property
    def chunk(self) -> tuple[int, int, int] | None:
        if self.is_gzipped:
            return self.shape
        depth = 1 if self.axes[0] == 0 else self.shape[0]
        return None if self.location.is_local else (depth, *self.block)

    @property
    def expected_size(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check_size(self, actual: int) -> None:
        check_size(self.location, self.expected_size, actual, "its header describes")

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        stored_shape = tuple(self.shape[self.axes.index(axis)] for axis in range(3))
        if self.is_gzipped:
            with self.location.open() as file, gzip.open(file) as stream:
                data = stream.read(self.expected_size)
                stream.read(1)  # Reaching the end is what verifies the checksum.
            self.check_size(len(data))
            whole = np.frombuffer(data, self.stored_dtype, offset=self.offset).reshape(stored_shape)
        elif self.location.is_local:
            self.check_size(self.location.size())
            whole = np.memmap(self.location.url, self.stored_dtype, "r", self.offset, stored_shape)
        else:
            return self._read_ranges(stored_shape, bands, [rows, columns])
        return read_window(whole, self.axes, bands, rows, columns)

    def _read_ranges(
        self, stored_shape: tuple[int, ...], bands: NDArray, spans: list[range]
    ) -> NDArray:
        """One request for the window's whole lines; one per band where bands are stored apart."""
        slow = int(self.axes[2] < self.axes[1])
        span, by_band = spans[slow], self.axes[0] == 0
        line = math.prod(stored_shape[1 + by_band :]) * self.dtype.itemsize
        firsts = bands * stored_shape[1] + span.start if by_band else [span.start]
        starts = [self.offset + int(first) * line for first in firsts]
        ends, paths = (
            [start + len(span) * line for start in starts],
            [self.location.path] * len(starts),
        )
        data = retrying(self.location, lambda: self._fetch(paths, starts, ends))
        shape = (len(bands), len(span), -1) if by_band else (len(span), *stored_shape[1:])
        spans[slow] = range(len(span))
        part = np.frombuffer(data, self.stored_dtype).reshape(shape)
        return read_window(part, self.axes, np.arange(len(bands)) if by_band else bands, *spans)

    def _fetch(self, paths: list[str], starts: list[int], ends: list[int]) -> bytes:
        parts = self.location.filesystem.cat_ranges(paths, starts, ends, on_error="raise")
        for part in parts:
            if isinstance(part, Exception):  # Some versions of fsspec ignore on_error.
                raise part
        return b"".join(parts)


def accepts(location: Location, head: bytes) -> bool:
    if has_own_format(head) or not location.is_file():
        return False
    header = find_header(location)
    return header is not None and is_envi(header)


def read(location: Location, hints: Hints) -> StoredScene:
    header = hints.header or find_header(location)
    assert header is not None
    fields = read_header(header)
    layout = Layout.of(fields, header)
    count = layout.shape[0]
    check_band_count(count)

    # The first bytes decide: a header often keeps its flag after the file is unpacked.
    may_be_gzipped = fields.get("file compression", "0") != "0" or location.suffix == ".gz"
    is_gzipped = may_be_gzipped and location.head(3) == b"\x1f\x8b\x08"
    source = RawSource(location, layout.shape, layout.dtype, layout.axes, layout.offset, is_gzipped)
    if not is_gzipped:
        source.check_size(size := location.size())
        if size > source.expected_size:
            warn(
                f"{location} has {size} bytes and its header describes {source.expected_size}; "
                "the rest was ignored. Check that the header belongs to it."
            )

    names, sidecars = (
        split_list(fields.get("band names", "")),
        list(products_beside(location, count, source.dtype, hints.item)),
    )
    names = names if len(names) == count else []
    metadata = [
        metadata_of_fields(fields, count, header),
        *(sidecar.metadata for sidecar in sidecars),
    ]
    if all(source.wavelength is None for source in (*metadata, metadata_of_names(names))):
        metadata += _metadata_of_aux_file(location)
    own_fill = ignore_value(fields, header), header.name
    nodata, fill_origin = first_fill(own_fill, sidecars, known_fill(location, source.dtype, {}))
    bands, origins = band_table(count, metadata, names)
    spectra = [" ".join(name.split()) for name in split_list(fields.get("spectra names", ""))]
    is_named, table = len(spectra) == layout.shape[1], None
    if is_library(fields):
        table = Table.named(spectra) if is_named else Table.bare(layout.shape[1])
    stored = StoredScene(
        source=source,
        bands=bands,
        files=(location, header, *(sidecar.file for sidecar in sidecars)),
        place=Place() if is_library(fields) else read_place(fields, header),
        nodata=nodata,
        attributes={SPECTRA_NAMES: spectra} if is_named else {},
        loads_whole=is_gzipped,
        provenance=origins | fill_origin,
        table=table,
    )
    return _with_aux_file(stored) if hints.is_layer else with_alpha(stored, alpha_positions(names))


def _from_aux_file(location: Location, get: Callable[[Any], T]) -> T | None:
    """What `get` takes from GDAL's dataset, if there is an .aux.xml and GDAL opens the file."""
    if location.sibling(f"{location.name}.aux.xml").is_file():
        with suppress(RasterioIOError), open_dataset(location) as dataset:
            return get(dataset)
    return None


def _with_aux_file(layer: StoredScene) -> StoredScene:
    """A GIS keeps there the nodata that a user sets."""
    if layer.nodata is not None:
        return layer
    return replace(layer, nodata=_from_aux_file(layer.files[0], lambda dataset: dataset.nodata))


def _metadata_of_aux_file(location: Location) -> list[BandMetadata]:
    """Wavelengths only, and only where the header has none: an .aux.xml is often stale."""
    found = _from_aux_file(location, lambda dataset: metadata_of_dataset(dataset, location))
    origin = f"{location.name}.aux.xml"
    return [
        BandMetadata(wavelength=each.wavelength, fwhm=each.fwhm, unit=each.unit, origin=origin)
        for each in found or []
    ]


def files(target: Location) -> list[Location]:
    data = target.sibling(f"{target.stem}.bsq") if target.suffix == ".hdr" else target
    return [data, data.sibling(f"{data.stem}.hdr")]


@contextmanager
def create_envi(scene: Scene, target: Location) -> Iterator[list[Sink]]:
    scene = without_half_floats(scene)
    dtype, (height, width) = scene.values.dtype.newbyteorder("<"), scene.shape
    header = _header(scene)

    def write(tile: Tile) -> None:
        top, left = tile.corner
        for band, image in enumerate(tile.values.astype(dtype, order="C", copy=False)):
            for row, run in enumerate([image] if image.shape[1] == width else image, top):
                file.seek(((band * height + row) * width + left) * dtype.itemsize)
                file.write(run.data)

    # Plain writes: through a memory map, a full disk would kill the process.
    with Path(target.url).open("wb") as file:
        yield [Sink(scene.values, write)]
    Path(files(target)[1].url).write_text(header, encoding="utf-8")


def _type_code(scene: Scene) -> int:
    dtype = without_half_floats(scene).values.dtype
    code = next((code for code, name in DATA_TYPES.items() if name == dtype.str[1:]), None)
    if code is None:
        raise InputError(f"ENVI cannot hold {dtype.name}; write zarr instead.")
    return code


def _check(scene: Scene, target: Location) -> None:
    _type_code(scene)


def _reflectance_scale_factor(bands: BandTable) -> float | None:
    """The divisor, if that is all there is to the calibration and it is a power of ten."""
    scales = set(bands.scale_or_one.tolist())
    if len(scales) > 1 or bands.offset_or_zero.any() or not 0 < (scale := scales.pop()) < 1:
        return None
    factor = 10 ** round(-math.log10(scale))
    return factor if math.isclose(scale * factor, 1, rel_tol=1e-6) else None


def _header(scene: Scene) -> str:
    bands = scene.bands
    names = [f"Band {n}" for n in bands.numbers] if bands.band_name is None else bands.band_name
    scalars = {
        "samples": scene.shape[1],
        "lines": scene.shape[0],
        "bands": len(bands),
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": _type_code(scene),
        "interleave": "bsq",
        "byte order": 0,
        "data ignore value": None if scene.nodata is None else repr(scene.nodata.item()),
        # GDAL applies only the gains, and most other programs only this.
        "reflectance scale factor": _reflectance_scale_factor(bands),
        "wavelength units": None if bands.wavelength is None else "Nanometers",
    }
    lists = {
        # The format has no escapes, so a name must lose the characters that would end it.
        "band names": [
            " ".join(re.sub("[{},;=]", " ", name).split()) or "unnamed" for name in names
        ],
        "source bands": bands.numbers,
        "wavelength": bands.wavelength,
        "fwhm": bands.fwhm,
        "bbl": None if bands.good is None else bands.good.astype(int),
        "data gain values": bands.scale,
        "data offset values": bands.offset,
    } | sensor_fields(scene.place)
    lines = ["ENVI", *(f"{key} = {value}" for key, value in scalars.items() if value is not None)]
    lines += [f"{key} = {{{value}}}" for key, value in grid_fields(scene.grid).items()]
    lines += [
        f"{key} = {{\n{_wrapped(values)}}}" for key, values in lists.items() if values is not None
    ]
    return "\n".join(lines) + "\n"


def _wrapped(values: Any) -> str:
    starts = range(0, len(values), _VALUES_PER_LINE)
    return ",\n".join(", ".join(map(str, values[s : s + _VALUES_PER_LINE])) for s in starts)


READER = Reader(accepts, read)
WRITERS = (
    Writer(
        name="envi",
        suffix=".bsq",
        default_for=(".bsq", ".img", ".dat", ".hdr"),
        create=create_envi,
        holds=(POINTS_IN_DEGREES, RPCS),
        check=_check,
        files=files,
        sidecars=(".aux.xml", ".ovr", ".hdr"),
    ),
)
