"""Windows of an uncompressed, pixel-interleaved TIFF, copied straight from its blocks.

GDAL says where each block lies. Its own read goes through a fresh buffer of a whole block,
and takes several times as long.
"""

from itertools import product
from typing import IO, Any

import numpy as np
from rasterio.enums import Interleaving

from dbs.arrays import Array
from dbs.scene.tiling import spans

# Small enough to be still in the processor's cache when bands are taken from it.
_SLAB_BYTES = 2**20


def is_raw_by_pixel(dataset: Any) -> bool:
    """Whether the blocks hold whole spectra, just as GDAL would return them."""
    return (
        dataset.driver == "GTiff"
        and dataset.compression is None
        and dataset.interleaving == Interleaving.pixel
        and "NBITS" not in dataset.tags(1, ns="IMAGE_STRUCTURE")
        and "SOURCE_COLOR_SPACE" not in dataset.tags(ns="IMAGE_STRUCTURE")
    )


def read_blocks(
    dataset: Any, file: IO[bytes], bands: Array, rows: range, columns: range
) -> Array | None:
    """(band, y, x) values of the dataset in `file`; None if a block is absent or too short."""
    (height, width), dtype = dataset.block_shapes[0], np.dtype(dataset.dtypes[0])
    pixel_bytes = dataset.count * dtype.itemsize
    is_swapped = (file.read(2) == b"II") != np.little_endian
    pixels = np.empty((len(rows), len(columns), len(bands)), dtype)
    for down, across in product(spans(rows, height), spans(columns, width)):
        (i, top), (j, left) = divmod(down.start, height), divmod(across.start, width)
        offset, size = (
            int(dataset.get_tag_item(f"BLOCK_{item}_{j}_{i}", "TIFF", bidx=1) or 0)
            for item in ("OFFSET", "SIZE")
        )
        if size < (top + len(down)) * width * pixel_bytes:
            return None
        part = pixels[down.start - rows.start :, across.start - columns.start :]
        first = offset + (top * width + left) * pixel_bytes
        _fill(part[: len(down), : len(across)], file, first, (width, dataset.count), bands)
    return (pixels.byteswap(inplace=True) if is_swapped else pixels).transpose(2, 0, 1)


def _fill(
    part: Array, file: IO[bytes], first: int, row_shape: tuple[int, int], bands: Array
) -> None:
    """Fill (y, x, band) from stored rows of `row_shape`, starting at the byte `first`."""
    (height, width, _), (stored_width, band_count) = part.shape, row_shape
    if part.shape[1:] == row_shape and part.flags.c_contiguous:
        _read_into(part, file, first)
        return
    row_bytes = stored_width * band_count * part.itemsize
    # Row by row where most of a stored row is not wanted.
    step = max(1, _SLAB_BYTES // row_bytes) if 2 * width > stored_width else 1
    slab = np.empty((step, *row_shape), part.dtype)
    for top in range(0, height, step):
        count = min(step, height - top)
        run = slab.reshape(-1, band_count)[: (count - 1) * stored_width + width]
        _read_into(run, file, first + top * row_bytes)
        if len(bands) == band_count:
            part[top : top + count] = slab[:count, :width]
        else:
            # With "raise", NumPy would fill a temporary array first.
            slab[:count, :width].take(bands, axis=2, out=part[top : top + count], mode="clip")


def _read_into(values: Array, file: Any, position: int) -> None:
    file.seek(position)
    if file.readinto(values) != values.nbytes:
        raise EOFError("the file ends early")
