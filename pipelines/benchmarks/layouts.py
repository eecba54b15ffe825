"""One scene in nine layouts, each written and decoded by its own library, and its floor.

Nothing here goes through dbs, so that a floor cannot rise with a slow reader.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import rasterio
import xarray as xr
import zarr
from threadpoolctl import threadpool_limits

from dbs.demo import indian_pines
from pipelines.benchmarks.decomposition import make_mosaic
from pipelines.benchmarks.large_scenes import BANDS
from pipelines.benchmarks.runs import Run, gram_of, load_into_file_cache

#: From the rows and columns of a window to its (band, y, x) values.
Read = Callable[[slice, slice], np.ndarray]


@dataclass(frozen=True)
class Layout:
    file_name: str
    write: Callable[[Path, np.ndarray], None]
    open: Callable[[Path, int], Read]
    square: int | None = None  #: the side of the floor's windows; None for strips of 32 rows

    def made_in(self, folder: Path, side: int) -> Path:
        path = folder / f"layouts-{side}" / self.file_name
        if not (finished := path.with_name(f"{path.name}.done")).exists():
            path.parent.mkdir(exist_ok=True)
            self.write(path, mosaic_of_pines(side))
            finished.touch()
        return path

    def floor(self, path: Path, side: int) -> Run:
        """Decode each block once and sum a float32 Gram matrix, on two threads."""
        height, width = (self.square, self.square) if self.square else (32, side)
        corners = [(y, x) for y in range(0, side, height) for x in range(0, side, width)]
        load_into_file_cache(path)
        started = time.perf_counter()
        read = self.open(path, side)

        def gram_at(corner: tuple[int, int]) -> np.ndarray:
            top, left = corner
            return gram_of(read(slice(top, top + height), slice(left, left + width)))

        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            sum(pool.map(gram_at, corners))
        return Run(time.perf_counter() - started)


@cache
def mosaic_of_pines(side: int) -> np.ndarray:
    """As (band, y, x)."""
    pines = indian_pines().transpose("y", "x", "band").values.astype(np.int16)
    return np.ascontiguousarray(make_mosaic(pines, side).transpose(2, 0, 1))


def write_raster(path: Path, cube: np.ndarray, driver: str = "GTiff", **options: Any) -> None:
    pines, (count, height, width) = indian_pines(), cube.shape
    grid = {"crs": pines.rio.crs, "transform": pines.rio.transform()}
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=cube.dtype, **grid, **options
    ) as file:
        file.write(cube)


def _write_zarr(chunks: tuple[int, int, int], path: Path, cube: np.ndarray) -> None:
    scene = xr.Dataset({"data": (("band", "y", "x"), cube)})
    sizes = tuple(
        size if size > 0 else whole for size, whole in zip(chunks, cube.shape, strict=True)
    )
    scene.to_zarr(path, mode="w", encoding={"data": {"chunks": sizes}}, consolidated=False)


def _write_hdf5(path: Path, cube: np.ndarray) -> None:
    filters = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    with h5py.File(path, "w") as file:
        file.create_dataset("cube", data=np.moveaxis(cube, 0, 2), chunks=(64, 64, 25), **filters)
        file["wavelength"] = np.linspace(400, 2500, BANDS)
        file["wavelength"].attrs["units"] = "nm"


def _read_tiff(path: Path, rows: slice, columns: slice, **keywords: Any) -> np.ndarray:
    with rasterio.Env(GTIFF_DIRECT_IO=True), rasterio.open(path) as file:
        return file.read(window=rasterio.windows.Window.from_slices(rows, columns), **keywords)


def _open_by_band(path: Path, side: int) -> Read:
    return partial(_read_tiff, path)


def _open_by_pixel(path: Path, side: int) -> Read:
    def read(rows: slice, columns: slice) -> np.ndarray:
        spectra = np.empty((rows.stop - rows.start, side, BANDS), np.int16)
        return _read_tiff(path, rows, columns, out=np.moveaxis(spectra, 2, 0))

    return read


def _open_cog(path: Path, side: int) -> Read:
    """One band makes GDAL decode a block. Its slow copy of the others is no part of a floor."""
    ones = np.ones((BANDS, 512, 512), np.int16)

    def read(rows: slice, columns: slice) -> np.ndarray:
        _read_tiff(path, rows, columns, indexes=1)
        return ones

    return read


def _slicing(array: Any) -> Read:
    return lambda rows, columns: array[:, rows, columns]


def _open_envi(stored_axes: tuple[int, int, int], path: Path, side: int) -> Read:
    shape = tuple((BANDS, side, side)[axis] for axis in stored_axes)
    return _slicing(np.memmap(path, np.int16, "r", shape=shape).transpose(stored_axes))


def _open_hdf5(path: Path, side: int) -> Read:
    def read(rows: slice, columns: slice) -> np.ndarray:
        with h5py.File(path) as file:
            return np.moveaxis(file["cube"][rows, columns], 2, 0)

    return read


def _tiled(side: int, **options: Any) -> Callable[[Path, np.ndarray], None]:
    return partial(
        write_raster, tiled=True, blockxsize=side, blockysize=side, predictor=2, **options
    )


LAYOUTS = {
    "COG, deflate, blocks of 512²": Layout(
        "cog.tif", _tiled(512, compress="deflate", zlevel=1), _open_cog, 512
    ),
    "TIFF by band, zstd, blocks of 256²": Layout(
        "zstd.tif",
        _tiled(256, compress="zstd", zstd_level=1, interleave="band"),
        _open_by_band,
        256,
    ),
    "TIFF by band, raw strips": Layout(
        "by-band.tif", partial(write_raster, interleave="band"), _open_by_band
    ),
    "TIFF by pixel, raw strips": Layout("by-pixel.tif", write_raster, _open_by_pixel),
    "zarr, a chunk per band": Layout(
        "by-band.zarr",
        partial(_write_zarr, (1, -1, -1)),
        lambda path, side: _slicing(zarr.open_array(path / "data")[:]),
    ),
    "zarr, chunks of 256²": Layout(
        "by-tile.zarr",
        partial(_write_zarr, (-1, 256, 256)),
        lambda path, side: _slicing(zarr.open_array(path / "data")),
        256,
    ),
    "ENVI BIL": Layout(
        "bil.img",
        partial(write_raster, driver="ENVI", interleave="bil"),
        partial(_open_envi, (1, 0, 2)),
    ),
    "ENVI BSQ": Layout(
        "bsq.img", partial(write_raster, driver="ENVI"), partial(_open_envi, (0, 1, 2))
    ),
    "HDF5, gzip, chunks of 64² × 25": Layout("gzip.h5", _write_hdf5, _open_hdf5, 256),
}
