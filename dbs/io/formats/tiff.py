"""What GDAL does not see in a TIFF: a page per band, and a cut-off end."""

import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import rasterio
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.formats.base import check_size
from dbs.scene.bands import check_band_count
from dbs.storage.gdal import open_dataset, quietly, window_of
from dbs.storage.location import Location

_DOMAINS = (None, "ENVI", "IMAGERY")


_BYTE_ORDERS = {b"II": "<", b"MM": ">"}
# Per TIFF version: where the first directory's offset lies, and the formats of offsets and counts.
_VERSIONS = {42: (4, "I", "H"), 43: (8, "Q", "Q")}
_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
_BLOCK_TAGS = ((273, 279), (324, 325))  # Offsets and byte counts, of strips and of tiles.


@dataclass(frozen=True)
class PagedSource:
    """A TIFF that keeps each band on a page of its own, as cameras and microscopes write it."""

    location: Location
    pages: tuple[int, ...]  #: each band's place among the file's pages
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]
    chunk: tuple[int, int, int] | None

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        values = np.empty((len(bands), len(rows), len(columns)), self.dtype)
        with open_dataset(self.location) as dataset:
            names = _page_names(dataset)
            for image, band in zip(values, bands, strict=True):
                with _open_page(names[self.pages[band]]) as page:
                    page.read(1, window=window_of(rows, columns), out=image)
        return values


class _Page:
    """What is wanted of a page once it is closed."""

    def __init__(self, page: Any) -> None:
        self.layout = page.count, page.height, page.width
        self.dtype, self.block, self.nodata = page.dtypes[0], page.block_shapes[0], page.nodata
        self.is_compressed = page.compression is not None
        self.scale, self.offset, self.name = page.scales[0], page.offsets[0], page.descriptions[0]
        self.file_tags = {domain: page.tags(ns=domain) for domain in _DOMAINS}
        self.band_tags = {domain: page.tags(1, ns=domain) for domain in _DOMAINS}


class PagedDataset:
    """The pages' metadata, as rasterio would give it if they were the bands of one page."""

    def __init__(self, location: Location, pages: dict[int, _Page]) -> None:
        self._pages = chosen = list(pages.values())
        self.count, self.indexes = len(chosen), range(1, len(chosen) + 1)
        self.scales, self.offsets = [p.scale for p in chosen], [p.offset for p in chosen]
        self.descriptions, self.nodata = [p.name for p in chosen], chosen[0].nodata
        # A value that is stated only on the first page holds for all.
        self.nodatavals = [self.nodata if p.nodata is None else p.nodata for p in chosen]
        dtype = np.result_type(*{page.dtype for page in chosen})
        self.dtypes = [dtype.name]
        shape = self.count, *chosen[0].layout[1:]
        block, is_raw = chosen[0].block, location.is_local and not chosen[0].is_compressed
        chunk = None if is_raw else (1, block[0], block[1])
        self.source = PagedSource(location, tuple(pages), shape, dtype, block, chunk)

    def tags(self, band: int = 0, ns: str | None = None) -> dict[str, str]:
        if band:
            return self._pages[band - 1].file_tags[ns] | self._pages[band - 1].band_tags[ns]
        return {
            key: value
            for key, value in self._pages[0].file_tags[ns].items()
            if all(page.file_tags[ns].get(key, value) == value for page in self._pages)
        }


def find_pages(location: Location, dataset: Any) -> PagedDataset | None:
    """None unless the bands lie on several pages. GDAL counts no overview or mask as a page."""
    names = _page_names(dataset) if dataset.driver == "GTiff" else []
    if len(names) < 2:
        return None
    check_band_count(len(names))
    pages = [_Page(dataset)]
    for name in names[1:]:
        with _open_page(name) as page:
            pages.append(_Page(page))
    layout = _fullest_layout(pages)
    chosen = {n: page for n, page in enumerate(pages) if page.layout == layout}
    is_paged = layout[0] == 1 and list(chosen) != [0]
    if not is_paged or len(chosen) < len(pages):
        used = (
            f"the {len(chosen)} of {layout[1]} x {layout[2]} pixels were"
            if is_paged
            else "the first was"
        )
        warn(
            f"{location} has {len(pages)} pages, and only {used} read; take out another with "
            f"gdal_translate GTIFF_DIR:NUMBER:{location.name} page.tif."
        )
    return PagedDataset(location, chosen) if is_paged else None


def _fullest_layout(pages: Sequence[_Page]) -> tuple[int, int, int]:
    """The layout that holds the most values; that of no thumbnail or unmarked overview."""
    counts = Counter(page.layout for page in pages)
    return max(counts, key=lambda layout: counts[layout] * np.prod(layout))


def _page_names(dataset: Any) -> list[str]:
    names = dataset.tags(ns="SUBDATASETS")
    return [names[f"SUBDATASET_{n}_NAME"] for n in range(1, len(names) // 2 + 1)]


@contextmanager
def _open_page(name: str) -> Iterator[Any]:
    # Listing the folder anew for every page would cost more than reading it.
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), quietly():
        page = rasterio.open(name)
    with page:
        yield page


def check_tiff_is_whole(location: Location, *, gaps_allowed: bool = True) -> None:
    """Every directory, tag value and block must lie within the file. Other formats pass.

    GDAL would read a missing end as zeros, or drop the metadata in it.
    """
    head, size = location.head(4), location.size()
    order = _BYTE_ORDERS.get(head[:2])
    version = struct.unpack(f"{order}H", head[2:])[0] if order and len(head) == 4 else None
    if order is None or version not in _VERSIONS:
        return
    with location.open() as file:
        _Walk(location, file, size, order, gaps_allowed).directories(*_VERSIONS[version])


class _Walk:
    def __init__(
        self, location: Location, file: IO[bytes], size: int, order: str, gaps_allowed: bool
    ) -> None:
        self.location, self.file, self.size = location, file, size
        self.order, self.gaps_allowed = order, gaps_allowed

    def directories(self, start: int, offset: str, count: str) -> None:
        entry = struct.Struct(f"{self.order}HH{offset}{struct.calcsize(offset)}s")
        seen, position = {0}, self.number(start, offset)
        while position not in seen:
            seen.add(position)
            first = position + struct.calcsize(count)
            table = self.read(first, self.number(position, count) * entry.size)
            self.check_entries(list(entry.iter_unpack(table)), offset)
            position = self.number(first + len(table), offset)

    def check_entries(self, entries: list[tuple[int, int, int, bytes]], offset: str) -> None:
        arrays = {}
        for tag, kind, count, inline in entries:
            width = _TYPE_BYTES.get(kind, 1)
            is_wanted = any(tag in pair for pair in _BLOCK_TAGS)
            data = inline[: count * width]
            if count * width > len(inline):
                (start,) = struct.unpack(self.order + offset, inline)
                self.reach(start + count * width)
                data = self.read(start, count * width) if is_wanted else b""
            if is_wanted:
                arrays[tag] = np.frombuffer(data, f"{self.order}u{width}").astype(np.uint64)
        for offsets, lengths in _BLOCK_TAGS:
            if offsets in arrays and lengths in arrays:
                self.reach(int((arrays[offsets] + arrays[lengths]).max(initial=0)))
                if not (self.gaps_allowed or arrays[lengths].all()):
                    raise InputError(f"{self.location} has blocks that were never written.")

    def number(self, position: int, kind: str) -> int:
        return int(struct.unpack(self.order + kind, self.read(position, struct.calcsize(kind)))[0])

    def read(self, position: int, length: int) -> bytes:
        self.reach(position + length)
        self.file.seek(position)
        return self.file.read(length)

    def reach(self, end: int) -> None:
        check_size(self.location, end, self.size, "its TIFF directory needs at least")
