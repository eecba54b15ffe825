"""Read the blocks of a pixel-interleaved TIFF as whole spectra.

GDAL goes over such a block once for each band, which takes longer than to decompress it. Here it
only says where each block lies, and lends its codecs.
"""

import math
import struct
from dataclasses import dataclass
from itertools import product
from typing import IO, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import Interleaving
from rasterio.io import MemoryFile

from dbs.scene.tiles import Window, spans
from dbs.storage.gdal import quietly

# TIFF's numbers for the codecs that turn any bytes back into the same bytes.
_CODECS = {None: 1, "LZW": 5, "DEFLATE": 8, "ZSTD": 50000}
# A smaller block stays in the processor's cache, where GDAL is quick.
_DECODED_BYTES = range(2**21, 2**30)
# Small enough to be still in that cache when bands are taken from it.
_SLAB_BYTES = 2**20


class BlockPart(NamedTuple):
    """What a window needs of one block."""

    block: Window
    wanted: Window
    offset: int  #: of the block in the file
    size: int


@dataclass(frozen=True)
class PixelBlocks:
    band_count: int
    dtype: np.dtype[Any]
    codec: int
    is_differenced: bool  #: each pixel is stored less the one to its left

    @classmethod
    def of(cls, dataset: Any, *, is_local: bool) -> Self | None:
        """None for a file that is better left to GDAL."""
        structure, dtype = dataset.tags(ns="IMAGE_STRUCTURE"), np.dtype(dataset.dtypes[0])
        codec, predictor = structure.get("COMPRESSION"), structure.get("PREDICTOR", "1")
        block_bytes = math.prod(dataset.block_shapes[0]) * dataset.count * dtype.itemsize
        is_plain = (
            dataset.driver == "GTiff"
            and dataset.interleaving == Interleaving.pixel
            and "NBITS" not in dataset.tags(1, ns="IMAGE_STRUCTURE")
            and "SOURCE_COLOR_SPACE" not in structure
            and codec in _CODECS
            and predictor in ("1", "2")
        )
        if not (is_plain and (block_bytes in _DECODED_BYTES if codec else is_local)):
            return None
        return cls(dataset.count, dtype, _CODECS[codec], bool(codec) and predictor == "2")

    @property
    def _is_raw(self) -> bool:
        return self.codec == _CODECS[None]

    @property
    def _pixel_bytes(self) -> int:
        return self.band_count * self.dtype.itemsize

    def locate(self, dataset: Any, window: Window) -> list[BlockPart] | None:
        """None if a block is absent or may be too short."""
        (height, width), parts = dataset.block_shapes[0], []
        for rows, columns in product(spans(window.rows, height), spans(window.columns, width)):
            i, j = rows.start // height, columns.start // width
            offset, size = (
                int(dataset.get_tag_item(f"BLOCK_{item}_{j}_{i}", "TIFF", bidx=1) or 0)
                for item in ("OFFSET", "SIZE")
            )
            block = Window.at((i * height, j * width), (height, width))
            if self._is_raw:
                is_whole = size >= (rows.stop - i * height) * width * self._pixel_bytes
            else:
                # A last strip is cut short and a tile is not, and GDAL does not say which this is.
                is_whole = size > 0 and (
                    width != dataset.width or block.rows.stop <= dataset.height
                )
            if not is_whole:
                return None
            parts.append(BlockPart(block, Window(rows, columns), offset, size))
        return parts

    def read(
        self, file: IO[bytes], parts: list[BlockPart], bands: NDArray, window: Window
    ) -> NDArray:
        """As (band, y, x)."""
        order = "<" if file.read(2) == b"II" else ">"
        values = np.empty((*window.shape, len(bands)), self.dtype).transpose(2, 0, 1)
        for part in parts:
            target = values[part.wanted.slices(window.corner)].transpose(1, 2, 0)
            if self._is_raw:
                self._copy(file, order, part, bands, target)
                continue
            decoded = self._decode(file, order, part)[part.wanted.slices(part.block.corner)]
            if decoded.shape == values.shape:
                return decoded
            spectra = decoded.transpose(1, 2, 0)
            target[...] = spectra if len(bands) == len(decoded) else spectra.take(bands, axis=2)
        return values

    def _copy(
        self, file: IO[bytes], order: str, part: BlockPart, bands: NDArray, target: NDArray
    ) -> None:
        top, left = np.subtract(part.wanted.corner, part.block.corner).tolist()
        width = len(part.block.columns)
        first = part.offset + (top * width + left) * self._pixel_bytes
        _fill_window(target, file, first, (width, self.band_count), bands)
        if (order == "<") != np.little_endian:
            target.byteswap(inplace=True)

    def _decode(self, file: IO[bytes], order: str, part: BlockPart) -> NDArray:
        """The block, which GDAL is shown as one band that is as wide as a row of spectra."""
        height, width = part.block.shape
        file.seek(part.offset)
        if len(data := file.read(part.size)) != part.size:
            raise EOFError("the file ends early")
        header = _header(
            order, (height, width * self.band_count), self.dtype, self.codec, part.size
        )
        with MemoryFile(ext=".tif") as memory:
            memory.write(header)
            memory.write(data)
            del data
            with quietly():
                image = memory.open()
            with image:
                spectra = image.read(1).reshape(height, width, -1)
        if self.is_differenced:
            # Several times quicker than cumsum, which takes one band at a time.
            for column in range(1, width):
                spectra[:, column] += spectra[:, column - 1]
        return spectra.view(self.dtype).transpose(2, 0, 1)


def _header(
    order: str, shape: tuple[int, int], dtype: np.dtype[Any], codec: int, size: int
) -> bytes:
    """Of a TIFF of unsigned integers in one strip, which follows it."""
    height, width = shape
    entry, count = struct.Struct(f"{order}HHII"), 8
    tags = {
        256: width,
        257: height,
        258: 8 * dtype.itemsize,
        259: codec,
        262: 1,  # Grey.
        273: 10 + count * entry.size + 4,  # Where the strip starts.
        278: height,  # Rows per strip.
        279: size,
    }
    start = struct.pack(f"{order}2sHIH", b"II" if order == "<" else b"MM", 42, 8, count)
    return start + b"".join(entry.pack(tag, 4, 1, value) for tag, value in tags.items()) + bytes(4)


def _fill_window(
    part: NDArray, file: IO[bytes], first: int, row_shape: tuple[int, int], bands: NDArray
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


def _read_into(values: NDArray, file: Any, position: int) -> None:
    file.seek(position)
    if file.readinto(values) != values.nbytes:
        raise EOFError("the file ends early")
