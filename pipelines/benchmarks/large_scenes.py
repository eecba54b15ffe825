"""Large int16 scenes with 200 bands, made of turned crops of Indian Pines."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

from dbs.demo import indian_pines

BANDS, BLOCK, CROP = 200, 256, 128
TILED = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK}

_BIGTIFF_ENTRY = np.dtype([("tag", "<u2"), ("type", "<u2"), ("count", "<u8"), ("offset", "<u8")])
_BLOCK_OFFSETS, _BLOCK_LENGTHS = 324, 325
_TIFF_INTEGERS = {3: "<u2", 4: "<u4", 16: "<u8"}


def make_scene(folder: Path, side: int) -> Path:
    """The path of a tiled GeoTIFF, which is written unless it is already there."""
    path = folder / f"tiled-{side}.tif"
    if path.exists():
        return path
    pines, random = indian_pines(), np.random.default_rng(0)
    values = pines.values.astype(np.int16)
    profile = {"driver": "GTiff", "crs": pines.rio.crs, "transform": pines.rio.transform()} | TILED

    def crop() -> np.ndarray:
        top, left = random.integers(values.shape[1] - CROP + 1, size=2)
        return np.rot90(values[:, top : top + CROP, left : left + CROP], random.integers(4), (1, 2))

    try:
        with rasterio.open(
            path, "w", width=side, height=side, count=BANDS, dtype="int16", **profile
        ) as file:
            for top in range(0, side, BLOCK):
                strip = np.block(
                    [[crop() for _ in range(side // CROP)] for _ in range(BLOCK // CROP)]
                )
                file.write(strip, window=Window(0, top, side, BLOCK))
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return path


def make_thin_scene(folder: Path, side: int, bands: int) -> Path:
    """The tiled scene with only a few of its bands, evenly spaced."""
    path = folder / f"thin-{bands}-{side}.tif"
    if not path.exists():
        numbers = np.linspace(1, BANDS, bands).astype(int).tolist()
        with rasterio.open(make_scene(folder, side)) as source:
            values, profile = source.read(numbers), source.profile | {"count": bands}
        with rasterio.open(path, "w", **profile) as file:
            file.write(values)
    return path


def write_hollow_scene(path: Path, side: int) -> None:
    """A tiled GeoTIFF of any size that stores one block, to which all its blocks point.

    The unwritten blocks of a sparse file would read as zeros, and dbs refuses a constant scene.
    """
    pines = indian_pines()
    grid = {"crs": pines.rio.crs, "transform": pines.rio.transform()}
    layout = TILED | {"sparse_ok": True, "bigtiff": "yes", "endianness": "little"}
    with rasterio.open(
        path, "w", "GTiff", side, side, BANDS, dtype="int16", **grid, **layout
    ) as file:
        crop = pines.values[:, :CROP, :CROP].astype(np.int16)
        file.write(np.tile(crop, (BLOCK // CROP,) * 2), window=Window(0, 0, BLOCK, BLOCK))

    directory = int(np.fromfile(path, "<u8", 1, offset=8)[0])
    entry_count = int(np.fromfile(path, "<u8", 1, offset=directory)[0])
    entries = np.fromfile(path, _BIGTIFF_ENTRY, entry_count, offset=directory + 8)
    for tag, kind, count, offset in entries.tolist():
        if tag in (_BLOCK_OFFSETS, _BLOCK_LENGTHS):
            table = np.memmap(path, _TIFF_INTEGERS[kind], "r+", offset, count)
            table[:] = table[0]
            table.flush()
