"""ENVI: band-sequential, little-endian, with a header beside it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.metadata.envi_header import DATA_TYPES
from dbs.io.metadata.map_info import grid_fields
from dbs.io.storage.location import Location
from dbs.io.writers.interface import Sink, Writer, without_half_floats
from dbs.scene.scene import Scene

# GDAL silently drops a header line of over 10,000 characters, and every key after it.
_VALUES_PER_LINE = 8


def files(target: Location) -> list[Location]:
    data = target.sibling(f"{target.stem}.bsq") if target.suffix == ".hdr" else target
    return [data, data.sibling(f"{data.stem}.hdr")]


@contextmanager
def open_envi(scene: Scene, target: Location) -> Iterator[Sink]:
    scene = without_half_floats(scene)
    dtype, (height, width) = scene.values.dtype.newbyteorder("<"), scene.shape
    header = _header(scene, dtype)

    def write(tile: Array, corner: tuple[int, int]) -> None:
        top, left = corner
        for band, image in enumerate(tile.astype(dtype, order="C", copy=False)):
            for row, run in enumerate([image] if image.shape[1] == width else image, top):
                file.seek(((band * height + row) * width + left) * dtype.itemsize)
                file.write(run.data)

    # Plain writes: through a memory map, a full disk would kill the process.
    with Path(target.url).open("wb") as file:
        yield Sink(scene.values, write)
    Path(files(target)[1].url).write_text(header, encoding="utf-8")


def _header(scene: Scene, dtype: Any) -> str:
    code = next((code for code, name in DATA_TYPES.items() if name == dtype.str[1:]), None)
    if code is None:
        raise InputError(f"ENVI cannot hold {dtype.name}; write zarr instead.")
    bands = scene.bands
    names = [f"Band {n}" for n in bands.numbers] if bands.band_name is None else bands.band_name
    scalars = {
        "samples": scene.shape[1],
        "lines": scene.shape[0],
        "bands": len(bands),
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": code,
        "interleave": "bsq",
        "byte order": 0,
        "data ignore value": None if scene.nodata is None else repr(scene.nodata.item()),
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
    }
    lines = ["ENVI", *(f"{key} = {value}" for key, value in scalars.items() if value is not None)]
    lines += [f"{key} = {{{value}}}" for key, value in grid_fields(scene.grid).items()]
    lines += [
        f"{key} = {{\n{_wrapped(values)}}}" for key, values in lists.items() if values is not None
    ]
    return "\n".join(lines) + "\n"


def _wrapped(values: Any) -> str:
    starts = range(0, len(values), _VALUES_PER_LINE)
    return ",\n".join(", ".join(map(str, values[s : s + _VALUES_PER_LINE])) for s in starts)


WRITERS = (
    Writer(
        "envi",
        ".bsq",
        (".bsq", ".img", ".dat", ".hdr"),
        open_envi,
        files,
        (".aux.xml", ".ovr", ".hdr"),
    ),
)
